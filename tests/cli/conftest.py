"""A small ensemble on disk, and a way to run commands beside it."""

import shlex

import numpy as np
import pytest

from torchfgp.cli import main
from torchfgp.io import write_table

TIMES = np.linspace(0, 1, 6)


def simulate(x, times=TIMES):
    return x[:, :1] * np.cos(times) + np.sin(x[:, 1:] * times)


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """A design, its outputs in reverse order, one measurement at (1.4, 0.7), and an emulator."""
    folder = tmp_path_factory.mktemp("ensemble")
    x, ids = np.random.default_rng(0).random((30, 2)) + np.array([1, 0]), [f"r{run}" for run in range(30)]
    write_table(folder / "x.csv", x, names=["mass", "rate"], ids=ids)
    write_table(folder / "y.csv", simulate(x)[::-1], names=[f"t={t}" for t in TIMES], ids=ids[::-1])
    write_table(folder / "shot.csv", simulate(np.array([[1.4, 0.7]])))
    files = ["--inputs", folder / "x.csv", "--outputs", folder / "y.csv", "--out", folder / "model.fgp"]
    assert main(["fit", *map(str, files), "--options", "groups=shared", "kernel=gaussian", "--quiet"]) == 0
    return folder


@pytest.fixture
def simulator():
    return simulate


@pytest.fixture
def run(folder, tmp_path, monkeypatch, capsys):
    """Run a command line in a copy of the folder; check its status and return what it printed."""
    for file in folder.iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        capsys.readouterr()
        found, printed = main(shlex.split(line)), capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


@pytest.fixture
def no_report(monkeypatch):
    """Skip the drawing, which takes most of a small command's time and is tested by the demo."""
    monkeypatch.setattr("torchfgp.analysis.report", lambda path, *_, **__: [path.write_text("") or path])
