"""The parts of a report, and writing them as one HTML file that needs nothing else."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from torchfgp._support import atomic_path, progress
from torchfgp._types import FilePath
from torchfgp.analysis.plots.canvas import Sheet

_DPI = 160
_PIXELS_AN_INCH = 105  # on the page, so that a picture of full width fills the column


class Banner(NamedTuple):
    """An answer at the top of the page, and the section that backs it. `good` is None if it is neither good nor bad."""

    good: bool | None
    headline: str
    text: str
    caveat: str
    anchor: str


class Table(NamedTuple):
    """Rows of text that each start with their label."""

    rows: list[list[str]]
    header: bool = False  # whether the first row names the columns, which then hold numbers


@dataclass
class Picture:
    """A plot that is drawn on the figure it is given."""

    name: str
    caption: str
    plot: Callable[[Sheet], Any]
    png: bytes = b""
    size: tuple[int, int] = (0, 0)  # in CSS pixels

    def render(self) -> None:
        """Draw it."""
        sheet = Sheet()
        self.plot(sheet)
        buffer = io.BytesIO()
        sheet.savefig(buffer, format="png", dpi=_DPI, facecolor="white", metadata={"Software": None})
        self.png = buffer.getvalue()
        self.size = round(_PIXELS_AN_INCH * sheet.get_figwidth()), round(_PIXELS_AN_INCH * sheet.get_figheight())

    @property
    def source(self) -> str:
        """The picture as a data URL."""
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass
class Section:
    """A heading, and then whichever of these it has: text, tables, and pictures."""

    anchor: str
    heading: str
    text: str = ""
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)

    def add(self, name: str, caption: str, plot: Callable[[Sheet], Any]) -> None:
        """Append a picture."""
        self.pictures.append(Picture(name, caption, plot))


def write_page(
    path: FilePath,
    folder: FilePath | None,
    title: str,
    banners: list[Banner],
    notes: list[str],
    sections: list[Section],
) -> list[Path]:
    """Write the page, and its pictures into any `folder`. Returns the files, the page first."""
    pictures = [picture for section in sections for picture in section.pictures]
    with progress("Drawing", len(pictures)) as bar:
        for picture in pictures:
            picture.render()
            bar.update()
    template = resources.files("torchfgp.analysis").joinpath("report.html").read_text(encoding="utf-8")
    jinja = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    page = jinja.from_string(template).render(title=title, banners=banners, notes=notes, sections=sections)
    contents = {Path(path): page.encode("utf-8", "replace")}
    if folder is not None:
        contents |= {Path(folder) / f"{picture.name}.png": picture.png for picture in pictures}
    for file, data in contents.items():
        with atomic_path(file) as scratch:
            scratch.write_bytes(data)
    return list(contents)
