"""Ids, axes, masks and known noise, as they enter with an ensemble or with further runs."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from torchfgp import _storage
from torchfgp.ensemble import export
from torchfgp.ensemble.reading import read_ensemble, read_new_runs, read_remembered, read_test_runs
from torchfgp.ensemble.runs import Runs
from torchfgp.errors import DataWarning, InputError

IDS = np.arange(1, 13)
SHUFFLE = np.argsort(IDS.astype(str))
X = pd.DataFrame(np.random.default_rng(0).random((12, 2)), pd.Index(IDS, name="run"), ["a", "b"])
LAT, LON = np.array([10.0, 20, 30]), np.array([0.0, 90, 180, 270])
VALUES = X.a.to_numpy()[:, None, None] + LAT[:, None] + LON / 100
MAPS = xr.DataArray(VALUES, {"run": IDS, "lat": LAT, "lon": LON}, name="T", attrs={"units": "K"})
CURVES = MAPS.isel(lat=0, drop=True).rename(lon="time")
FLAT = VALUES.reshape(12, -1)


def read(x=X, y=MAPS, **options):
    data = read_ensemble(x, y, **options)
    zeros = torch.zeros_like(data.moments.mean)
    return data, data.output_space(data.moments.mean, zeros[None], zeros, zeros + 1)


def whole(data):
    return data.y.whole().numpy()


@pytest.mark.parametrize(
    "y",
    [
        MAPS[SHUFFLE],
        MAPS.transpose("lat", "run", "lon")[:, SHUFFLE],
        MAPS[SHUFFLE].chunk({"run": 5}),
        MAPS[SHUFFLE].to_dataset(),
        MAPS[SHUFFLE].assign_coords(run=[f"case_{run:03}" for run in IDS[SHUFFLE]]),
        MAPS[SHUFFLE].rename(run="n").drop_vars("n").assign_coords(realization=("n", IDS[SHUFFLE])),
        MAPS.to_series().sample(frac=1, random_state=0),
        MAPS.to_dataframe().reset_index().sample(frac=1, random_state=0),
        [MAPS.sel(run=run) for run in IDS[SHUFFLE]],
        pd.DataFrame(FLAT, X.index).iloc[SHUFFLE],
        pd.DataFrame(FLAT).add_prefix("y").assign(eval_id=IDS).iloc[SHUFFLE],
    ],
)
def test_rows_are_paired_by_run_id(y):
    data, _ = read(y=y)
    np.testing.assert_array_equal(whole(data), FLAT)
    assert data.ids == [str(run) for run in IDS]


@pytest.mark.parametrize("name", ["eval_id", "%eval_id", "realization", "Ensemble_Member", "trial", "Design Point"])
def test_an_id_column_is_not_an_input(name):
    data, _ = read(X.rename_axis(name).reset_index(), MAPS[SHUFFLE])
    assert data.inputs.names == ["a", "b"]
    np.testing.assert_array_equal(whole(data), FLAT)
    assert read(X.rename_axis(name).reset_index(), FLAT, integer=[name])[0].inputs.names == [name, "a", "b"]


def test_pandas_own_row_numbers_follow_a_shuffle_but_never_reorder_a_fresh_frame():
    x, y = X.reset_index(drop=True).iloc[SHUFFLE], pd.DataFrame(FLAT)
    np.testing.assert_array_equal(whole(read(x, y.iloc[::-1])[0]), FLAT[SHUFFLE])
    np.testing.assert_array_equal(whole(read(x, FLAT[SHUFFLE])[0]), FLAT[SHUFFLE])
    with pytest.warns(DataWarning, match="paired by position"):
        np.testing.assert_array_equal(whole(read(x, pd.DataFrame(FLAT[SHUFFLE]))[0]), FLAT[SHUFFLE])


def test_ids_that_cannot_pair_are_reported():
    with pytest.warns(DataWarning, match=r"ids of y are out of order \(1, 10, 11, 12"):
        read(X.to_numpy(), MAPS[SHUFFLE])
    with pytest.warns(DataWarning, match=r"left out: run\(s\) 5"):
        assert read(y=MAPS.drop_sel(run=5))[0].failed_rows == [4]
    with pytest.raises(InputError, match=r"x lacks run\(s\) 99 of y"):
        read(y=MAPS.assign_coords(run=[*IDS[:-1], 99]))
    with pytest.raises(InputError, match="y has run '1' twice"):
        read(y=MAPS.assign_coords(run=[*IDS[:-1], 1]))


@pytest.mark.parametrize(
    "new",
    [
        MAPS.isel(lat=[2, 1, 0]).transpose("lon", "run", "lat"),
        MAPS.rename(lat="Latitude", lon="longitude")[SHUFFLE],
        MAPS.assign_coords(lon=(LON + 180) % 360 - 180).sortby("lon"),
        MAPS.assign_coords(lat=LAT + 1e-6).assign_attrs(units="kelvin"),
        MAPS.drop_vars(["lat", "lon"]).transpose("run", "lon", "lat"),
        MAPS.stack(cell=["lon", "lat"]),
        MAPS.to_series(),
    ],
)
def test_new_runs_are_matched_by_their_axes(new):
    data, outputs = read()
    np.testing.assert_array_equal(read_test_runs(data.inputs, outputs, X, new)[1], FLAT)


def test_bare_coords_are_matched_by_their_values():
    data, outputs = read(y=VALUES, coords=(LAT, LON))
    new = MAPS.isel(lat=[2, 1, 0]).transpose("run", "lon", "lat")
    np.testing.assert_array_equal(read_test_runs(data.inputs, outputs, X, new)[1], FLAT)


def test_one_new_run_needs_no_axis_of_its_own():
    data, outputs = read(y=CURVES)
    for y in (CURVES[3, ::-1], CURVES[3, ::-1].to_series(), CURVES[3].values):
        np.testing.assert_array_equal(whole(read_new_runs(data.inputs, outputs, X.iloc[3], y)), CURVES[3:4])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (MAPS.assign_coords(lat=LAT + 2), "other coordinates than the fit"),
        (MAPS.assign_attrs(units="degC"), "is in 'degC', but the emulator's outputs are in 'K'"),
        (MAPS.assign_coords(lat=LAT + 2).rename(lat="depth"), "rename its coordinates"),
    ],
)
def test_runs_on_other_axes_are_refused(new, message):
    data, outputs = read()
    with pytest.raises(InputError, match=message):
        read_new_runs(data.inputs, outputs, X, new)


def test_coords_bring_names_in_any_order():
    data, outputs = read(y=VALUES, coords=(MAPS.lon, MAPS.lat.assign_attrs(units="degrees_north")))
    assert torch.equal(data.coords, read()[0].coords)
    assert outputs.coord_titles == ["lat (degrees_north)", "lon"]
    assert torch.equal(read(y=MAPS[:, ::-1], coords=(MAPS.lon, MAPS.lat))[0].coords, read(y=MAPS[:, ::-1])[0].coords)


@pytest.mark.parametrize("header", [LON, [f"t={time}" for time in LON], [f"{time} s" for time in LON]])
def test_a_header_of_times_is_an_axis(header):
    assert read(y=pd.DataFrame(CURVES.values, columns=header))[0].coords[:, 0].tolist() == LON.tolist()


def test_predictions_are_wanted_by_name():
    _, outputs = read()
    expected = MAPS.mean("run").interp(lat=[15.0, 25], lon=[45.0])
    for coords in ({"lon": [45], "lat": [15, 25]}, expected.T, (expected.lon, expected.lat)):
        moved = outputs.at(coords)
        found = export.to_xarray(moved, {"mean": moved.mean[None]})["mean"][0]
        xr.testing.assert_allclose(found, expected)
    assert outputs.at({"lat": 15}).shape == (4,)
    points = outputs.at(pd.DataFrame({"lon": [45, 45], "lat": [15, 25]}))
    np.testing.assert_allclose(points.mean, expected[:, 0])
    with pytest.raises(InputError, match="coords has depth, but the emulator's outputs lie along lat, lon"):
        outputs.at({"depth": [1.0]})


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-01", periods=4, freq="7h"),
        pd.to_timedelta([0, 1, 2, 3.5], "h"),
        xr.date_range("2000-02-28", periods=4, calendar="360_day", use_cftime=True),
        ["north", "south", "east", "west"],
    ],
)
def test_axes_of_dates_and_words_come_back(times, tmp_path):
    y = CURVES.assign_coords(time=times)
    data, outputs = read(y=y)
    _storage.save(outputs, tmp_path / "outputs")
    outputs = _storage.load(tmp_path / "outputs")
    values = read_test_runs(data.inputs, outputs, X, y[:, ::-1])[1]
    back = export.to_xarray(outputs, {"T": values}, inputs=data.inputs, x=data.x, ids=data.inputs.read_with_ids(X)[1])
    xr.testing.assert_equal(back["T"].drop_vars(["a", "b"]), y)
    assert back["T"].attrs["units"] == "K"
    np.testing.assert_array_equal(export.to_pandas(outputs, {"T": values})["T"][3].loc[times[2]], y[3, 2])


def test_cells_that_no_run_has_are_masked():
    sea = (MAPS.lat == 30) & (MAPS.lon > 100)
    data, outputs = read(y=MAPS.where(~sea), transform="log")
    assert data.mask.tolist() == sea.values.ravel().tolist()
    assert not data.partial.any()
    assert np.isfinite(whole(data)).all()
    moved = outputs.at([[20.0, 200], [25, 200], [25, 45]])
    assert moved.hide(moved.mean).isnan().tolist() == [False, True, False]
    assert moved.mean.isfinite().all()
    with pytest.warns(DataWarning, match="outputs that no run of the fit had"):
        assert not read_new_runs(data.inputs, outputs, X, MAPS).partial.any()


def test_masks_and_codes_mark_gaps():
    gappy = np.where(np.eye(12, dtype=bool), -999.9, FLAT)
    expected = np.where(np.eye(12, dtype=bool), np.nan, FLAT)
    for y, options in (
        ([np.ma.masked_equal(row, -999.9) for row in gappy], {}),
        (gappy.astype(np.float32), {"missing": -999.9}),
        (xr.DataArray(gappy / 2, attrs={"_FillValue": -999.9 / 2, "scale_factor": 2.0}), {}),
    ):
        np.testing.assert_allclose(whole(read(y=y, **options)[0]), expected, rtol=1e-6)


def test_a_packed_array_on_disk_is_decoded(tmp_path):
    import h5py

    with h5py.File(tmp_path / "runs.h5", "w") as file:
        file["y"] = np.round(FLAT * 100).astype(np.int16)
        file["y"].attrs["scale_factor"] = 0.01
        np.testing.assert_allclose(whole(read(y=file["y"])[0]), FLAT, atol=0.006)


def test_known_noise_follows_its_runs_and_outputs():
    y = MAPS.where(MAPS.run != 3)[SHUFFLE]
    kept = np.delete(FLAT, 2, 0)
    for sd, expected in (
        (0.5, np.full((11, 1), 0.5)),
        (X.a.iloc[::-1], np.delete(X.a, 2)[:, None]),
        (X.a.to_numpy()[SHUFFLE], np.delete(X.a, 2)[:, None]),
        (y.values, kept),
        (MAPS.T[::-1], kept),
        (MAPS[0].T, FLAT[[0] * 11]),
    ):
        with pytest.warns(DataWarning, match=r"run\(s\) 3"):
            np.testing.assert_array_equal(read(y=y, sd=sd)[0].sd, expected)
    with pytest.raises(InputError, match=r"sd must be finite and at least 0.*run\(s\) 2;"):
        read(sd=np.where(IDS == 2, -1.0, 1.0))
    with pytest.raises(InputError, match=r"sd has shape \(5,\)"):
        read(sd=np.ones(5))


def test_remembered_runs_keep_all_their_labels():
    with pytest.warns(DataWarning):
        data, outputs = read(X.assign(metal=["tin", "lead"] * 6), MAPS.where((MAPS.run != 3) & (MAPS > 11.5)), sd=MAPS)
    runs = Runs.of(data, torch.arange(11))
    again = read_remembered(data.inputs, outputs, runs)
    assert (again.ids, again.failed_rows, again.inputs.levels) == (data.ids, [2], data.inputs.levels)
    assert torch.equal(again.sd, data.sd) and torch.equal(again.coords, data.coords)
    assert again.stamp(outputs).coord_titles == ["lat", "lon"]
    assert read_remembered(data.inputs, outputs, runs, [1, 2, 3]).ids == ["2", "4", "5"]
    assert runs.joined(runs).name_rows(runs.joined(runs).failed_rows) == "run(s) 3, 3"


def test_times_are_converted_between_units_and_origins():
    def timed(values, units):
        return CURVES.assign_coords(time=("time", values, {"units": units}))[:, ::-1]

    data, outputs = read(y=timed(LON, "hours since 2020-01-01")[:, ::-1])
    dates = np.datetime64("2020-01-01") + LON.astype("timedelta64[h]")
    for new in (timed(LON / 24 + 31, "days since 2019-12-1"), timed(LON * 60, "min"), CURVES.assign_coords(time=dates)):
        np.testing.assert_array_equal(read_test_runs(data.inputs, outputs, X, new)[1], CURVES)
    with pytest.raises(InputError, match="'time' of y is in 'km', but the emulator's is in 'hours since"):
        read_test_runs(data.inputs, outputs, X, timed(LON, "km"))


def test_a_netcdf_file_opened_by_the_user_keeps_its_labels_and_its_gaps(tmp_path):
    import netCDF4

    values = MAPS.where(MAPS.lat < 30, 9.969209968386869e36).where(MAPS.lon < 270, -5).assign_attrs(valid_min=0.0)
    values[SHUFFLE].to_netcdf(tmp_path / "y.nc", encoding={"T": {"_FillValue": None}})
    expected = MAPS.where((MAPS.lat < 30) & (MAPS.lon < 270), 0).values.reshape(12, -1)
    with netCDF4.Dataset(tmp_path / "y.nc") as file, xr.open_dataset(tmp_path / "y.nc") as dataset:
        for y in (file["T"], dataset["T"]):
            data, outputs = read(y=y)
            np.testing.assert_array_equal(whole(data), expected)
            assert (outputs.title, outputs.coord_titles, int(data.mask.sum())) == ("T (K)", ["lat", "lon"], 6)


def test_lazy_outputs_are_read_only_in_blocks(monkeypatch):
    import dask.array

    monkeypatch.setattr("torchfgp.bases.rows.BLOCK", 6)
    lengths = []
    compute = dask.array.Array.__array__

    def counted(array, *args, **kwargs):
        lengths.append(len(array))
        return compute(array, *args, **kwargs)

    monkeypatch.setattr(dask.array.Array, "__array__", counted)
    np.testing.assert_array_equal(whole(read(y=MAPS[SHUFFLE].T.chunk({"run": 2}).transpose(..., "lon"))[0]), FLAT)
    assert max(lengths) == 4


def test_inputs_come_from_xarray_in_any_order():
    design = xr.DataArray(X, dims=("run", "parameter"))
    for x in (design, design.T, design.to_dataset("parameter")):
        data, _ = read(x, MAPS[SHUFFLE])
        np.testing.assert_array_equal(whole(data), FLAT)
        for queries in (design.T[::-1], design.to_dataset("parameter")[["b", "a"]]):
            np.testing.assert_array_equal(data.inputs.read(queries), X)
    grid = xr.Dataset(coords={"b": [0.1, 0.2], "a": [0.3, 0.4]})
    assert data.inputs.read(grid).tolist() == [[0.3, 0.1], [0.3, 0.2], [0.4, 0.1], [0.4, 0.2]]


def test_a_shuffled_frame_beside_counted_runs_is_reported():
    with pytest.warns(DataWarning, match="shuffled index of x is taken to hold the run ids of y"):
        data, _ = read(X.reset_index(drop=True).iloc[SHUFFLE], MAPS.assign_coords(run=IDS - 1))
    np.testing.assert_array_equal(whole(data), FLAT[SHUFFLE])


def test_a_quantity_called_number_stays_an_input():
    assert read(X.assign(number=IDS * 100))[0].inputs.names == ["a", "b", "number"]


def test_an_array_of_points_is_no_field():
    points = xr.DataArray(read()[0].coords, dims=("cell", "axis"), name="position")
    for coords in (points, points.assign_coords(axis=["lat", "lon"])):
        data, outputs = read(y=FLAT, coords=coords)
        np.testing.assert_array_equal(data.coords, points)
        np.testing.assert_allclose(outputs.at(coords[::-1]).mean, FLAT.mean(0)[::-1])
    np.testing.assert_allclose(outputs.at(coords[:, ::-1]).mean, FLAT.mean(0))


@pytest.mark.parametrize("code", [-9999, 1e20])
def test_a_fill_value_that_was_not_declared_is_reported(code):
    y = np.where(np.eye(12, dtype=bool), code, FLAT)
    with pytest.warns(DataWarning, match=f"missing={code:g}".replace("+", r"\+")):
        read(y=y)
    assert read(y=y, missing=code)[0].partial.all()


def test_runs_may_come_one_by_one_in_columns_or_in_a_long_table():
    curves = CURVES.where(CURVES.run != 1)
    long = curves[1:].to_dataframe().reset_index().sample(frac=1, random_state=0)
    for y in (
        [None, *(run.drop_vars("run").to_dataframe().reset_index()[::-1] for run in curves[1:])],
        [None, *(run.to_series() for run in curves[1:])],
        [None, *curves[1:]],
        curves[SHUFFLE].T.to_pandas().reset_index(),
        long,
        long.rename(columns={"time": "frequency"}),
        long.rename(columns={"T": "y"})[["y", "run", "time"]],
    ):
        with pytest.warns(DataWarning, match=r"run\(s\) 1$"):
            data, _ = read(y=y)
        np.testing.assert_array_equal(whole(data)[:, data.coords[:, 0].argsort()], CURVES[1:])
    with pytest.warns(DataWarning, match=r"run\(s\) 1$"):
        np.testing.assert_array_equal(whole(read(y=[None, *FLAT[1:]])[0]), FLAT[1:])


def test_runs_with_times_of_their_own_and_paths_are_refused():
    long = CURVES.to_dataframe().reset_index()
    for y in (long.assign(time=long.time + long.run), [run.assign_coords(time=LON + int(run.run)) for run in CURVES]):
        with pytest.raises(InputError, match="different coordinates; interpolate"):
            read(y=y)
    with pytest.raises(InputError, match="two rows for"):
        read(y=pd.concat([long, long[:1]]))
    with pytest.raises(InputError, match=r"x is 'x.csv', not data"):
        read("x.csv")


def test_a_repeating_id_column_is_reported():
    x = X.assign(trial=[1, 2, 3] * 4)
    with pytest.warns(DataWarning, match="'trial' of x repeats"):
        read(x)
    assert read(x, categorical="trial")[0].inputs.width == 5
