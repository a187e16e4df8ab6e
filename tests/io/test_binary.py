"""Workbooks and array files."""

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from torchfgp.errors import FileError
from torchfgp.io import open_array, read_table

Y = np.arange(12.0).reshape(4, 3) / 8
TIMES = [0.1, 0.2, 0.4]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["results/y"], file["t"] = Y, TIMES
        file["t"].make_scale()
        file["results/y"].dims[1].attach_scale(file["t"])


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("y", data=Y.T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("title", data=np.uint16([104, 105])).attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def netcdf(path):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("run", 4)
        file.createDimension("t", 3)
        file.createVariable("t", "d", ("t",))[:] = TIMES
        packed = file.createVariable("y", "h", ("run", "t"))
        packed[:], packed.scale_factor, packed.add_offset = 8 * (Y - 1), 0.125, 1.0


WRITERS = {
    "y.npy": lambda path: np.save(path, Y),
    "y.npz": lambda path: np.savez_compressed(path, y=Y),
    "v4.mat": lambda path: scipy.io.savemat(path, {"y": Y}, format="4"),
    "v5.mat": lambda path: scipy.io.savemat(path, {"title": "shots", "y": Y}),
    "v7.mat": lambda path: scipy.io.savemat(path, {"title": "shots", "y": Y}, do_compression=True),
    "v73.mat": matlab_73,
    "y.h5": hdf5,
    "y.nc": netcdf,
    "y.xlsx": lambda path: workbook(path, notes=[["about"]], y=[["Shots"], [], ["a", "b", "c"], *Y.tolist()]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_numbers(tmp_path, name):
    WRITERS[name](tmp_path / name)
    table = read_table(tmp_path / name)
    np.testing.assert_array_equal(table.values, Y)
    np.testing.assert_array_equal(read_table(tmp_path / name, transpose=True, columns=[3, 0]).values, Y.T[:, [3, 0]])
    if name in ("y.h5", "y.nc"):
        assert table.coords[:, 0].tolist() == TIMES


@pytest.mark.parametrize("name", WRITERS)
@given(changes=st.lists(st.tuples(st.integers(0, 10**4), st.integers(0, 255)), max_size=4), keep=st.integers(0, 10**4))
def test_damage_gives_a_table_or_a_clear_error(tmp_path, name, changes, keep):
    path, damaged = tmp_path / name, tmp_path / f"damaged-{name}"
    if not path.exists():
        WRITERS[name](path)
    data = bytearray(path.read_bytes())
    for position, byte in changes:
        data[position % len(data)] = byte
    damaged.write_bytes(data if changes else data[: keep % len(data)])
    try:
        assert read_table(damaged).values.size
    except FileError as error:
        assert damaged.name in str(error)


def test_a_matlab_type_code_that_crashes_scipy_is_refused(tmp_path):
    path = tmp_path / "y.mat"
    scipy.io.savemat(path, {"y": Y})
    data = bytearray(path.read_bytes())
    data[-Y.nbytes - 8] = 200
    path.write_bytes(data)
    with pytest.raises(FileError, match="known type"):
        read_table(path)


def test_a_suffix_picks_the_variable(tmp_path):
    path = tmp_path / "runs.npz"
    np.savez(path, field=Y.reshape(2, 2, 3), times=TIMES, named=np.array([(1, 2.5)], dtype=[("a", "i4"), ("b", "f4")]))
    assert read_table(f"{path}:field").values.shape == (2, 2, 3)
    assert read_table(f"{path}:times").values.shape == (3, 1)
    assert read_table(f"{path}:named").to_frame().to_dict("list") == {"a": [1], "b": [2.5]}
    with pytest.raises(FileError, match=r"pick one, as in .*runs\.npz:field"):
        read_table(path)
    with pytest.raises(FileError, match="did you mean 'times'"):
        read_table(f"{path}:time")


@pytest.mark.parametrize("array", [np.array([{}]), np.array([1j]), np.array(["a"]), np.empty((0, 3))])
def test_only_real_numbers_are_read(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", array)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(FileError, match=name):
            read_table(tmp_path / name)


def test_workbook_gaps_are_missing_but_uncalculated_formulas_are_refused(tmp_path):
    path = tmp_path / "y.xlsx"
    workbook(path, gaps=[["a", "b"], [1.5], ["#N/A", 2]], formula=[["a", "b"], [1, "=A2"]])
    np.testing.assert_array_equal(read_table(f"{path}:gaps").values, [[1.5, np.nan], [np.nan, 2]])
    with pytest.raises(FileError, match="cell B2"):
        read_table(f"{path}:formula")


def test_a_huge_array_is_refused_from_its_shape_and_opens_lazily(tmp_path):
    with h5py.File(tmp_path / "big.h5", "w") as file:
        file.create_dataset("y", (10**6, 10**6), "f8", chunks=(1, 100))[5, :3] = TIMES
    with pytest.raises(FileError, match=r"limit.*open_array"):
        read_table(tmp_path / "big.h5")
    assert open_array(tmp_path / "big.h5")[5, :3].tolist() == TIMES


def test_npy_and_zarr_open_lazily(tmp_path):
    zarr = pytest.importorskip("zarr")
    np.save(tmp_path / "y.npy", Y)
    zarr.save_group(str(tmp_path / "runs.zarr"), x=Y + 1, y=Y)
    assert isinstance(open_array(tmp_path / "y.npy"), np.memmap)
    np.testing.assert_array_equal(open_array(tmp_path / "runs.zarr:y")[1:3], Y[1:3])
    np.testing.assert_array_equal(read_table(tmp_path / "runs.zarr:y").values, Y)
