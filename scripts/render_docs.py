"""Run the manual's Python blocks, and write what they print and draw into its pages.

A `text` block straight after a Python block holds what that block prints. A figure that a block saves as NAME.png
becomes docs/images/NAME.png.

    python scripts/render_docs.py [PAGE ...]
"""

import argparse
import contextlib
import io
import os
import re
import shutil
import tempfile
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?P<shown>\n```text\n.*?^```\n)?",
    re.DOTALL | re.MULTILINE,
)


def pages() -> list[Path]:
    """The pages that have a Python block."""
    every = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    return [page for page in every if BLOCK.search(page.read_text(encoding="utf-8"))]


def rendered(page: Path) -> str:
    """The page with fresh output. Its blocks run in the present folder, and share their variables."""
    namespace = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], page.name, "exec"), namespace)
        source = f"```python\n{block['code']}```\n"
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        return f"{source}\n```text\n{output}\n```\n" if output else source

    return BLOCK.sub(run, page.read_text(encoding="utf-8"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all of them")
    os.environ["MPLBACKEND"] = "agg"
    warnings.simplefilter("error", UserWarning)  # as in the tests
    for page in [page.resolve() for page in parser.parse_args().pages] or pages():
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            page.write_text(rendered(page), encoding="utf-8")
            for picture in Path().glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "images")


if __name__ == "__main__":
    main()
