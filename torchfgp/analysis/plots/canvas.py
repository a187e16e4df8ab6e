"""Where plots are drawn, and the look that they share. Only `canvas(None, ...)` touches pyplot."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchfgp.errors import InputError

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY = "#1a1a1a", "#8c8c8c"
COLORS = (BLUE, RED, GREEN, ORANGE, PINK, SKY, INK, GREY)
WIDTH = 7.0  # inches: the text width of a two-column page
_LONGEST_NAME = 26
_LONGEST_TITLE = 44  # of an axis, with its unit

Target: TypeAlias = Axes | FigureBase | Sequence[Axes] | np.ndarray | None


def _layout() -> ConstrainedLayoutEngine:
    return ConstrainedLayoutEngine(w_pad=0.07, h_pad=0.07)


class Sheet(Figure):
    """A figure outside pyplot that takes the size of the plot drawn on it."""

    def __init__(self) -> None:
        super().__init__(layout=_layout())


def canvas(target: Any, rows: int, columns: int, size: tuple[float, float], count: int | None = None) -> np.ndarray:
    """A flat array of `count` axes, by default `rows * columns`.

    Args:
        target: The user's axes, a figure or subfigure on which to make them, or None for a new pyplot figure.
        rows: The grid's height, if it is made here.
        columns: Its width.
        size: A new figure's width and height in inches.
        count: How many of the grid's cells are used.
    """
    count = rows * columns if count is None else count
    if target is None:
        from matplotlib import pyplot

        target = pyplot.figure(figsize=size, layout=_layout())
    elif isinstance(target, Sheet):
        target.set_size_inches(size)
    if isinstance(target, FigureBase):
        grid = target.add_gridspec(rows, columns)
        target = [target.add_subplot(grid[cell]) for cell in range(count)]
        for ax in target:
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize="small")
    axes = np.array(target, dtype=object).reshape(-1)
    if len(axes) != count or not all(isinstance(ax, Axes) for ax in axes):
        raise InputError(f"this plot needs {count} matplotlib axes, or a figure to make them on, or None for a new one")
    return axes


def single(target: Any, height: float = 3.4, width: float = WIDTH) -> Axes:
    """One axes."""
    return canvas(target, 1, 1, (width, height))[0]


def panels(target: Any, count: int, most_columns: int, height: float) -> np.ndarray:
    """`count` axes in rows of even length, each row `height` inches tall."""
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    return canvas(target, rows, columns, (WIDTH if count > 1 else 0.65 * WIDTH, rows * height + 0.3), count)


def plain(name: object, longest: int = _LONGEST_NAME) -> str:
    """A user's name as text that matplotlib shows as it is: no mathtext, and not hidden from legends."""
    text = " ".join(str(name).split())
    if len(text) > longest:
        text = f"{text[: longest - 10]}…{text[-9:]}"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def axis_title(name: object) -> str:
    """`plain`, with room for a unit."""
    return plain(name, _LONGEST_TITLE)


def require_result(value: object, kind: type, name: str, maker: str) -> None:
    """Refuse anything but the result of `maker`."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be the result of {maker}, not a {type(value).__name__}")


def title(ax: Axes, text: str) -> None:
    """A panel's heading."""
    ax.set_title(text, loc="left", fontsize="medium")


def legend(ax: Axes, **options: Any) -> None:
    """A light legend of whatever is labelled, each label once."""
    entries: dict[str, Any] = {}
    for artist, label in zip(*ax.get_legend_handles_labels(), strict=True):
        if entries.setdefault(label, artist) is not artist:
            artist.set_label("_repeat")  # hidden from any legend that the user makes later, too
    style: dict[str, Any] = {
        "loc": "best",
        "fontsize": "small",
        "framealpha": 0.8,
        "edgecolor": "none",
        "handlelength": 1.5,
    }
    if entries:
        for handle in ax.legend(list(entries.values()), list(entries), **style | options).legend_handles:
            if isinstance(handle, Line2D) and (handle.get_alpha() or 1) < 0.6:
                handle.set_alpha(0.6)


def few_ticks(ax: Axes, count: int = 4) -> None:
    """Ticks that do not collide on a small panel."""
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10]))
        axis.get_offset_text().set_fontsize("x-small")
    ax.ticklabel_format(style="sci", scilimits=(-4, 5))


def evenly(total: int, most: int) -> np.ndarray:
    """Up to `most` evenly spaced positions among `total`."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)
