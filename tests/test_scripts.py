"""Every example and script runs at its small size."""

import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(path for folder in ("examples", "scripts") for path in (ROOT / folder).glob("[a-z]*.py"))
SCRIPTS.remove(ROOT / "scripts" / "render_docs.py")  # it rewrites the manual; test_docs.py runs it


@pytest.mark.filterwarnings("ignore::torchfgp.errors.TorchfgpWarning")  # short chains do not converge
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_the_script_runs(script, tmp_path, monkeypatch, capsys, request):
    data = [str(request.getfixturevalue("shared_data") / "ball_drop")] if script.stem == "ball_drop" else []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.syspath_prepend(script.parent)
    out = ["--out", "out"] if '"--out"' in script.read_text(encoding="utf-8") else []
    monkeypatch.setattr(sys, "argv", [str(script), *data, *out, "--quick"])
    assert not runpy.run_path(str(script))["main"]()
    assert capsys.readouterr().out or any(tmp_path.iterdir())
