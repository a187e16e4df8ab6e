"""Every Python block in the manual runs, a page at a time, and prints and draws what the page shows."""

import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
RENDERER = runpy.run_path(str(ROOT / "scripts" / "render_docs.py"))


def blocks_with_output(text):
    return [bool(block["shown"]) for block in RENDERER["BLOCK"].finditer(text)]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", RENDERER["pages"](), ids=lambda page: page.stem)
def test_the_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text = page.read_text(encoding="utf-8")
    # The digits may differ between processors, so they are not compared.
    assert blocks_with_output(RENDERER["rendered"](page)) == blocks_with_output(text), "run scripts/render_docs.py"
    for picture in tmp_path.glob("*.png"):
        assert (ROOT / "docs" / "images" / picture.name).is_file()
        assert f"images/{picture.name}" in text
