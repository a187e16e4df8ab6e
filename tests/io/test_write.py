"""Writing tables."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from torchfgp.errors import InputError
from torchfgp.io import read_table, write_table


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".npy"])
@given(values=arrays(np.float64, array_shapes(min_dims=2, max_dims=2)), cut=st.integers(0, 5))
def test_blocks_round_trip_exactly(tmp_path, suffix, values, cut):
    write_table(tmp_path / f"y{suffix}", iter([values[:cut], values[cut:]]))
    np.testing.assert_array_equal(read_table(tmp_path / f"y{suffix}").values, values)


@pytest.mark.parametrize("names", [("=1+2", "@a, b"), ("#n", "-x"), ("0.5", "-1.5"), ("id", 'say "\xb5"')])
@pytest.mark.parametrize("ids", [None, ("=A1", "#2")])
def test_labels_round_trip_and_never_start_a_formula(tmp_path, names, ids):
    write_table(tmp_path / "y.csv", [[1, 2], [3, 4]], names=names, ids=ids)
    table = read_table(tmp_path / "y.csv")
    assert (table.names, table.values.tolist()) == (names, [[1, 2], [3, 4]])
    assert ids is None or table.ids == ids
    cells = [cell for row in csv.reader((tmp_path / "y.csv").read_text("utf-8").splitlines()) for cell in row]
    assert not [cell for cell in cells if cell.startswith(("=", "@", "-x"))]


@pytest.mark.parametrize(
    ("values", "options"),
    [(iter([[[1.0]], [[1.0, 2.0]]]), {}), ([[1.0]], {"names": "ab"}), ([[1.0]], {"ids": "ab"}), ([[1j]], {})],
)
def test_a_failure_leaves_the_old_file(tmp_path, values, options):
    path = tmp_path / "y.csv"
    path.write_text("old")
    with pytest.raises(InputError):
        write_table(path, values, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
