"""NetCDF, HDF5 and Zarr by the CF conventions, and MATLAB's objects."""

import struct
import sys
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

from torchfgp.errors import DataWarning, FileError, MissingExtraError
from torchfgp.io import Table, align_rows, open_array, read_runs, read_table

with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
    import netCDF4

NAN = np.nan
Y = np.arange(24.0).reshape(4, 2, 3) / 8
MAPS = xr.DataArray(
    Y, {"member": [1, 2, 3, 10], "lat": ("lat", [5.0, 6.0], {"units": "deg"}), "lon": [0.0, 1, 2]}, name="T"
).assign_attrs(units="K")
DESIGN = Table(np.zeros((4, 1)), ids=("1", "2", "3", "10"), source="design")

# type, stored numbers, attributes, meaning
CASES = {
    "packed": ("i2", [0, 4, -9], {"scale_factor": 0.25, "add_offset": 1.0, "_FillValue": -9}, [1, 2, NAN]),
    "two marks": ("f4", [1, -9, -999.9], {"_FillValue": -9.0, "missing_value": -999.9}, [1, NAN, NAN]),
    "never written": ("f4", [1, 2, 9.969209968386869e36], {"valid_min": 0.0}, [1, 2, NAN]),
    "valid range": ("i2", [-1, 4, 11], {"scale_factor": 0.5, "valid_range": [0, 10]}, [NAN, 2, NAN]),
    "unpacked range": ("i2", [-1, 12, 22], {"scale_factor": 0.5, "valid_range": [0.0, 10.0]}, [NAN, 6, NAN]),
    "valid maximum": ("f8", [-1, 4, 1e35], {"valid_max": 5.0}, [-1, 4, NAN]),
    "unsigned": ("i1", [1, -56, -1], {"_Unsigned": "true", "_FillValue": -1}, [1, 200, NAN]),
}


def write_netcdf(path, dtype, raw, attrs, layout="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=layout) as file:
        file.createDimension("run", 1)
        file.createDimension("t", 3)
        variable = file.createVariable("y", dtype, ("run", "t"), fill_value=attrs.get("_FillValue"))
        variable.set_auto_maskandscale(False)
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        variable[:] = np.array([raw], dtype)


def write_hdf5(path, dtype, raw, attrs):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", data=np.array([raw], dtype)).attrs.update(attrs)


def write_zarr(path, dtype, raw, attrs):
    pytest.importorskip("zarr").create_array(str(path), data=np.array([raw], dtype), attributes=attrs)


WRITERS = {
    "netcdf4": write_netcdf,
    "netcdf3": lambda *arguments: write_netcdf(*arguments, "NETCDF3_CLASSIC"),
    "cdf5": lambda *arguments: write_netcdf(*arguments, "NETCDF3_64BIT_DATA"),
    "hdf5": write_hdf5,
    "zarr": write_zarr,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_stored_numbers_are_decoded_whole_and_in_pieces(tmp_path, writer):
    for name, (*stored, meaning) in CASES.items():
        WRITERS[writer](tmp_path / name, *stored)
        np.testing.assert_array_equal(read_table(tmp_path / name).values, [meaning], name)
        np.testing.assert_array_equal(open_array(tmp_path / name)[0, 1:], meaning[1:], name)


def test_netcdf_has_a_default_fill_value_for_whole_numbers(tmp_path):
    write_netcdf(tmp_path / "y.nc", "i2", [2, 4, netCDF4.default_fillvals["i2"]], {"scale_factor": 0.5})
    np.testing.assert_array_equal(read_table(tmp_path / "y.nc").values, [[1, 2, NAN]])


@pytest.mark.parametrize("form", ["netcdf4", "scipy", "zarr2", "zarr3"])
def test_axes_units_and_ids_survive_any_order_and_packing(tmp_path, form):
    path = tmp_path / "maps"
    packing = {"dtype": "i2", "scale_factor": 0.125, "_FillValue": -99}
    shuffled = MAPS[[3, 0, 2, 1]].transpose("lat", "member", "lon").to_dataset().assign(crs=0)
    if form.startswith("zarr"):
        shuffled.to_zarr(path, encoding={"T": packing, "lat": packing}, zarr_format=int(form[-1]), consolidated=False)
    else:
        shuffled.to_netcdf(path, encoding={"T": packing, "lat": packing}, engine=form)
    found = align_rows(read_table(path), DESIGN).to_xarray()
    xr.testing.assert_identical(found.assign_coords(member=found.member.astype(int)), MAPS)
    xr.testing.assert_identical(open_array(path).labelled().load(), shuffled["T"])


def test_the_runs_are_found_by_their_ids_or_their_number_under_any_name(tmp_path):
    MAPS[[3, 0, 2, 1]].rename(member="n").transpose("lat", "n", "lon").to_dataset().to_zarr(
        tmp_path / "ids", consolidated=False
    )
    MAPS.drop_vars("member").rename(member="n").transpose("lat", "lon", "n").to_netcdf(tmp_path / "bare")
    for name in ("ids/T", "bare"):
        np.testing.assert_array_equal(align_rows(read_table(tmp_path / name), DESIGN).values, Y)


def test_variables_are_columns_and_text_is_levels(tmp_path):
    columns = {"amp": ("n", [1.5, 2.5]), "metal": ("n", ["cu", "al"]), "b": ("n", [0, 1]), "run_id": ("n", [7, 9])}
    for engine in ("netcdf4", "scipy"):
        xr.Dataset(columns).to_netcdf(tmp_path / "x.nc", engine=engine)
        frame = read_table(tmp_path / "x.nc").to_frame().drop(columns="b")
        assert frame.to_dict("index") == {"7": {"metal": "cu", "amp": 1.5}, "9": {"metal": "al", "amp": 2.5}}


def test_stations_take_their_places_from_the_listed_coordinates(tmp_path):
    places = {"lat": ("station", [1.0, 2]), "lon": ("station", [3.0, 5])}
    xr.DataArray(Y[..., 0], places, ("run", "station"), "T").to_netcdf(tmp_path / "y.nc")
    assert read_table(tmp_path / "y.nc").coords.tolist() == [[1, 3], [2, 5]]


def test_a_folder_of_maps_in_any_orientation(tmp_path):
    for run, field in zip(DESIGN.ids, MAPS.drop_vars("member"), strict=True):
        (field.T[::-1] if run == "2" else field).to_netcdf(tmp_path / f"run{run}.nc")
    table = read_runs(tmp_path)
    assert (table.values.tolist(), table.dims, table.unit) == (Y.tolist(), ("run", "lat", "lon"), "K")
    MAPS[0].assign_coords(lon=[0, 1, 3.0]).to_netcdf(tmp_path / "run3.nc")
    with pytest.raises(FileError, match=r"run3\.nc.*differ"):
        read_runs(tmp_path)


def test_a_folder_of_curves_with_their_own_calendars(tmp_path):
    for run, (times, unit) in enumerate([([0, 1, 2], "days since 2020-01-02"), ([24, 72], "hours since 2020-01-01")]):
        curve = xr.DataArray(np.linspace(0, 4, len(times)), {"time": ("time", times, {"units": unit})})
        xr.Dataset({"T": curve, "p": -curve}).to_netcdf(tmp_path / f"{run}.nc")
    assert read_runs(tmp_path, value="T", grid=3).values.tolist() == [[0, 2, 4], [0, 2, 4]]


def test_a_coordinate_that_only_counts_from_zero_pairs_by_position(tmp_path):
    MAPS.assign_coords(member=range(4)).to_netcdf(tmp_path / "y.nc")
    with pytest.warns(DataWarning, match="by position"):
        table = align_rows(read_table(tmp_path / "y.nc"), Table(Y, ids=("1", "2", "3", "4")))
    np.testing.assert_array_equal(table.values, Y)


def element(code, content):
    return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)


def test_matlab_tables_are_refused(tmp_path):
    old = tmp_path / "old.mat"
    scipy.io.savemat(old, {"y": Y[0]})
    words = b"".join(element(1, word) for word in (b"results", b"MCOS", b"table"))
    with old.open("ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + words))
    new = tmp_path / "new.mat"
    with h5py.File(new, "w", userblock_size=512) as file:
        handle = file.create_dataset("results", data=np.uint32([[3707764736, 2, 1, 1, 1, 1]]))
        handle.attrs["MATLAB_class"] = np.bytes_("table")
    for path in (old, f"{old}:results", new):
        with pytest.raises(FileError, match=r"results is a MATLAB table.*writetable"):
            read_table(path)
    np.testing.assert_array_equal(read_table(f"{old}:y").values, Y[0])


def test_a_broken_zarr_is_not_called_absent(tmp_path, monkeypatch):
    (tmp_path / "zarr.py").write_text("from os import no_such_name")
    (tmp_path / "zarr.json").write_text("{}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "zarr", raising=False)
    with pytest.raises(MissingExtraError, match="installed but does not import"):
        read_table(tmp_path)
