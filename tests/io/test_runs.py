"""Folders with one file a run."""

import numpy as np
import pytest

from torchfgp.errors import DataWarning, FileError
from torchfgp.io import read_runs


def write_run(path, times, slope):
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, np.c_[slope * np.array(times), times], header="speed Time")


def test_runs_come_in_natural_order_on_one_grid(tmp_path):
    for run, times in ((10, [0, 0.3, 1]), (2, [0, 0.5, 0.5, 1.02]), (1, [0, 0.1, 0.2, 0.9, 1])):
        write_run(tmp_path / f"shot7_run{run}.txt", times, run)
    (tmp_path / "README.md").write_text("notes")
    table = read_runs(tmp_path, grid=5)
    assert table.ids == ("1", "2", "10")
    np.testing.assert_allclose(table.coords[:, 0], np.linspace(0, 1, 5))
    np.testing.assert_allclose(table.values, np.outer([1, 2, 10], np.linspace(0, 1, 5)))


def test_shared_steps_are_kept(tmp_path):
    for run in (1, 2):
        write_run(tmp_path / f"case{run}" / "out.txt", [0, 0.1, 1], run)
    assert read_runs(tmp_path, pattern="*/out.txt").values.tolist() == [[0, 0.1, 1], [0, 0.2, 2]]


def test_a_run_that_died_early_is_missing_not_extrapolated(tmp_path):
    for run, end in enumerate((1, 0.5, 1)):
        write_run(tmp_path / f"{run}.txt", [0, end], 2)
    with pytest.warns(DataWarning, match=r"1\.txt"):
        np.testing.assert_array_equal(read_runs(tmp_path, grid=3).values[:2], [[0, 1, 2], [0, 1, np.nan]])


def test_errors(tmp_path):
    with pytest.raises(FileError, match="no files"):
        read_runs(tmp_path)
    write_run(tmp_path / "a.txt", [0, 2, 1, 3], 1)
    with pytest.raises(FileError, match=r"a\.txt.*backwards at step 3"):
        read_runs(tmp_path)
    (tmp_path / "a.txt").write_text("time u v\n0 1 2\n")
    with pytest.raises(FileError, match="columns time, u, v; set time and value"):
        read_runs(tmp_path)


def test_raw_copper_runs_give_the_published_grid(shared_data):
    with np.load(shared_data / "cu_flyer" / "ensemble.npz") as ensemble:
        table = read_runs(shared_data / "cu_flyer" / "runs", value="velocity", grid=ensemble["coords"])
        np.testing.assert_allclose(1e4 * table.values, ensemble["y"][:12], atol=1e-9)
