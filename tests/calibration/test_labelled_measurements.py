"""Measurements that come as tables and fields, read by their labels."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchfgp as fgp
from torchfgp.calibration.likelihood.measurements import Measurements
from torchfgp.ensemble.reading import read_ensemble
from torchfgp.errors import DataWarning, InputError

TIMES = np.linspace(0, 3, 10)
HALF = TIMES[::-1] / 2
X = pd.DataFrame({"amp": [1.0, 2, 3, 4], "load": [0.0, 1, 0, 1], "metal": ["tin", "lead", "steel", "tin"]})
CURVE = xr.DataArray(1 + 2 * TIMES, {"time": ("time", TIMES, {"units": "s"})}, name="T", attrs={"units": "K"})
MAP = (xr.DataArray([10.0, 20, 30], {"lat": [10.0, 20, 30]}) + xr.DataArray([0.0, 1, 2], {"lon": [0.0, 1, 2]})).rename(
    "T"
)


def emulator_of(run, **options):
    """A stand-in whose mean is `run`. Every run here is linear, so a value that is placed rightly equals the mean."""
    y = pd.DataFrame([run] * 4) if isinstance(run, dict) else [run] * 4
    data = read_ensemble(X, y, **options)
    zeros = torch.zeros_like(data.moments.mean)
    return SimpleNamespace(
        inputs_=data.inputs, outputs_=data.output_space(data.moments.mean, zeros[None], zeros, zeros)
    )


CURVES, MAPS = emulator_of(CURVE), emulator_of(MAP)
BARE = emulator_of(CURVE.values, coords=TIMES)


def read(emulator, *given, controls=(), **options):
    found = Measurements(emulator, [fgp.Observations(*given, **options)], list(controls))
    for experiment in found.experiments:
        np.testing.assert_allclose(experiment.values, found.mean[experiment.points], atol=1e-3)
    return found.experiments


def line(times=HALF):
    return 1 + 2 * np.asarray(times)


@pytest.mark.parametrize("emulator", [CURVES, BARE, emulator_of({f"t={t:.4f}": 1 + 2 * t for t in TIMES})])
@pytest.mark.parametrize(
    "y",
    [
        xr.DataArray(line(), {"time": HALF}),
        xr.Dataset({"T": ("t", line())}, {"t": HALF}),
        xr.Dataset({"T": ("obs", line()), "time": ("obs", HALF)}),
        CURVE[::-1],
        pd.Series(line(), HALF),
        pd.Series(line(), pd.Index(HALF, name="Time [s]")),
        pd.Series(line(), [f"t={t}" for t in HALF]),
        pd.DataFrame({"T": line(), "time": HALF}),
        pd.DataFrame({"Unnamed: 0": range(10), "t": HALF, "measured": line()}),
        pd.DataFrame({"T": line(TIMES)}),
        pd.DataFrame({"Zeit": TIMES[::-1], "T": line(TIMES[::-1])}),
        pd.DataFrame([line()], columns=HALF),
        pd.DataFrame([line(TIMES[::-1])], columns=[f"{t:.4f}" for t in TIMES[::-1]]),
        {"time": HALF, "T": line()},
    ],
)
def test_one_curve_is_placed_by_its_times(emulator, y):
    (experiment,) = read(emulator, y)
    assert len(experiment.values) == 10


def test_other_frames_and_units_of_time():
    import polars as pl

    assert len(read(CURVES, pl.DataFrame({"T": line(), "time (ms)": 1000 * HALF}))) == 1
    assert len(read(CURVES, pd.Series(line(), pd.to_timedelta(HALF, "s")))) == 1
    assert len(read(CURVES, pd.DataFrame([line([0, 1, 2])], columns=["0", "1", "2"]))) == 1


@pytest.mark.parametrize(
    "header", ["sd", "Std. Dev.", "sigma", "T_err", "dT", "uncertainty (K)", "sd_T", "±", "stderr"]
)
def test_a_column_of_noise_is_known_by_its_usual_names(header):
    for table in ({header: HALF + 1, "T": line(), "time": HALF}, {"T": line(TIMES), header: HALF + 1}):
        (experiment,) = read(CURVES, pd.DataFrame(table))
        assert sorted(experiment.variance) == pytest.approx(sorted((HALF + 1) ** 2))


def test_noise_follows_its_values():
    values = CURVE[::-1]
    for y, options in (
        (xr.Dataset({"T": values, "T_sd": values}), {}),
        (xr.Dataset({"T": values, "T_sd": values}).to_dataarray().T, {}),
        (values, {"sd": CURVE}),
        (values, {"sd": values.values}),
        (values, {"covariance": np.diag(values.values**2)}),
        (values.to_series(), {"sd": CURVE.to_series()}),
        (values.to_dataframe().reset_index(), {"sd": values.values}),
        (values.to_dataframe().assign(variance=values.values**2), {}),
        (values.to_dataframe().assign(**{"error (%)": 100.0}), {}),
    ):
        (experiment,) = read(CURVES, y, **options)
        np.testing.assert_allclose(experiment.variance, experiment.values**2)


def test_replicates_are_experiments():
    table = pd.DataFrame({"rep1": line(), "time": HALF, "rep2": line(), "sd": 0.1})
    experiments = read(CURVES, table, {"load": 0.5}, controls=["load"])
    assert [experiment.controls.tolist() for experiment in experiments] == [[0.5], [0.5]]
    long = pd.DataFrame({"shot": list("ababa"), "time": HALF[:5], "T": line(HALF[:5])})
    loads = pd.DataFrame({"load": [0.2, 0.1]}, ["b", "a"])
    found = [(len(e.values), *e.controls) for e in read(CURVES, long, loads, controls=["load"])]
    assert found == [(3, 0.1), (2, 0.2)]
    assert [len(e.values) for e in read(CURVES, [CURVE[:3].to_series(), CURVE[:4:-1]])] == [3, 5]


def test_controls_come_in_the_table_and_by_level():
    table = pd.DataFrame({"metal": ["steel", "Tin"] * 5, "time": HALF, "Load": 0.5, "T": line()})
    expected = [[0.5, 1], [0.5, 2]]
    assert [e.controls.tolist() for e in read(CURVES, table, controls=["load", "metal"])] == expected
    bare = read(CURVES, [line(TIMES)] * 2, table[["metal", "Load"]][:2], controls=["load", "metal"])
    assert [e.controls.tolist() for e in bare] == expected
    field = CURVE.expand_dims(metal=["steel", "tin"]).assign_coords(load=0.5).T
    assert [e.controls.tolist() for e in read(CURVES, field, controls=["load", "metal"])] == expected
    with pytest.raises(InputError, match="unknown level 'gold'"):
        read(CURVES, table.assign(metal="gold"), controls=["load", "metal"])


@pytest.mark.parametrize("emulator", [CURVES, emulator_of({"low": 1.0, "high": 7.0}), emulator_of(1.0)])
def test_experiments_are_paired_with_their_controls_by_id(emulator):
    y = pd.DataFrame([emulator.outputs_.mean.numpy()] * 3, ["a", "b", "c"], emulator.outputs_.names)
    x, sd = pd.DataFrame({"load": [0.3, 0.1, 0.2]}, ["c", "a", "b"]), (y * 0).add([1, 2, 3], axis=0)[::-1]
    found = [(*e.controls, e.variance[0]) for e in read(emulator, y, x, sd=sd, controls=["load"])]
    assert found == [(0.1, 1), (0.2, 4), (0.3, 9)]


def test_outputs_are_found_by_name_down_the_rows_or_across():
    emulator = emulator_of({"low": 1.0, "high": 7.0, "time": 3.0})
    for y in (
        pd.Series({"High": 7.0, "low": 1.0}),
        pd.DataFrame({"time": [3.0], "low": [1.0]}),
        pd.DataFrame({"high": [7.0], "high_sd": 0.1, "low": [1.0], "low_sd": 0.1}),
        pd.DataFrame({"output": ["high", "low"], "value": [7.0, 1.0], "sd": 0.1}),
        pd.DataFrame({"value": [7.0, 1.0]}, pd.Index(["high", "low"], name="name")),
        pd.DataFrame({"id": ["high", "low"], "value": [7.0, 1.0]}),
        xr.DataArray([7.0, 1.0], {"quantity": ["high", "low"]}),
    ):
        (experiment,) = read(emulator, y)
        assert len(experiment.values) == 2


def test_channels_of_a_curve_are_found_by_name():
    both = xr.Dataset({"T": CURVE, "p": 5 - CURVE})
    emulator = emulator_of(both.to_dataarray())
    table = pd.DataFrame({"p": 5 - line(), "time": HALF, "T": line()})
    for y, count in ((table, 20), (table[["time", "p"]], 10), (table.melt("time"), 20), (both["p"], 10)):
        assert [len(experiment.values) for experiment in read(emulator, y)] == [count]


@pytest.mark.parametrize("emulator", [MAPS, emulator_of(MAP.values, coords=(MAP.lat.values, MAP.lon.values))])
@pytest.mark.parametrize(
    "y",
    [
        MAP,
        MAP[::-1].T,
        MAP.interp(lat=[12.0, 25], lon=[0.5, 2]).T,
        MAP.to_series().sample(frac=1, random_state=0),
        MAP.to_dataframe().reset_index()[["lon", "T", "lat"]],
        xr.DataArray([15.5, 21], {"lon": ("station", [0.5, 1]), "lat": ("station", [15.0, 20])}, ["station"]),
    ],
)
def test_one_map_is_one_experiment(emulator, y):
    assert len(read(emulator, y)) == 1


def test_coords_are_matched_by_name():
    assert len(read(MAPS, [15.5, 21], coords=pd.DataFrame({"lon": [0.5, 1], "lat": [15, 20]}))) == 1
    assert len(read(MAPS, MAP.values.T[None], coords=(MAP.lon, MAP.lat))) == 1
    assert len(read(MAPS, MAP.sel(lat=20))) == 1


def test_values_at_masked_outputs_are_left_out_aloud():
    emulator = emulator_of(MAP.where(MAP != 32))
    with pytest.warns(DataWarning, match=r"1 measured value\(s\) lie at or next to outputs that no run has"):
        assert len(read(emulator, MAP)[0].values) == 8
    with pytest.warns(DataWarning, match="1 measured value"):
        assert len(read(emulator, MAP.interp(lat=[25.0], lon=[0.5, 1.5]))[0].values) == 1
    with pytest.raises(InputError, match="that is all of them"):
        read(emulator, MAP[2:, 2:])
    assert len(read(emulator, MAP.where(MAP != 32, -9999), missing=-9999)[0].values) == 8


@pytest.mark.parametrize(
    ("emulator", "y", "options", "message"),
    [
        (CURVES, {"time": HALF, "a": line(), "pressure": 1.0}, {}, "not clear which were measured"),
        (CURVES, {"time": HALF, "T (degC)": line()}, {}, "is in 'degC'"),
        (CURVES, {"time (km)": HALF, "T": line()}, {}, "is in 'km'"),
        (CURVES, {"time": HALF, "T": line(), "sd": 0.1}, {"sd": 0.2}, "keep one of them"),
        (CURVES, {"T": line()[:4], "sd": 0.1}, {}, "add a column that says where"),
        (CURVES, xr.DataArray(line(), {"depth": HALF}), {}, "rename its coordinates"),
        (CURVES, CURVE.assign_coords(time=TIMES * 2), {}, "outside the simulated domain"),
        (MAPS, MAP.expand_dims(time=[0.0, 1]).to_dataframe(), {}, "varies along 'time'"),
        (emulator_of(CURVE.values), {"time": HALF, "T": line()}, {}, "does not know where"),
        (emulator_of(1.0), {"time": [0.0, 1], "T": 1.0}, {}, "does not know where"),
    ],
)
def test_what_cannot_be_honoured_is_refused(emulator, y, options, message):
    with pytest.raises(InputError, match=message):
        read(emulator, y, **options)


def test_an_axis_that_the_emulator_lacks_is_reported():
    for y in (CURVE, CURVE.to_series()):
        with pytest.warns(DataWarning, match="taken in order"):
            read(emulator_of(CURVE.values), y)
    with pytest.warns(DataWarning, match="taken as replicates"):
        assert len(read(MAPS, MAP.expand_dims(time=[0.0, 1]))) == 2


def test_later_changes_to_a_table_do_not_reach_the_measurements():
    table = pd.DataFrame({"time": TIMES, "T": line(TIMES)})
    observations = fgp.Observations(table)
    table.loc[:, "T"] = 0.0
    np.testing.assert_array_equal(observations.matched_to(CURVES).y[0], line(TIMES))


def test_a_bare_map_or_a_grid_of_cells_is_one_experiment():
    part = MAP.interp(lat=[12.0, 25], lon=[0.0, 0.5, 2])
    for y, coords in (
        (MAP.values, None),
        (part.values, (part.lat.values, part.lon.values)),
        (part.values.T, (part.lat, part.lon)),
        (part.to_pandas(), None),
        (part.T.to_pandas(), None),
    ):
        assert [len(experiment.values) for experiment in read(MAPS, y, coords=coords, sd=0.1)] == [y.size]


@pytest.mark.parametrize("index", [[1, 2], pd.Index([0.5, 1.5], name="speed"), pd.date_range("2020", periods=2)])
def test_the_index_of_a_wide_table_only_labels_its_experiments(index):
    assert len(read(CURVES, pd.DataFrame([line(TIMES)] * 2, index).add_prefix("y"))) == 2
    assert len(read(CURVES, pd.DataFrame([line(HALF[:3])] * 2, index, HALF[:3]))) == 2
    assert len(read(emulator_of({"a": 1.0, "b": 2.0, "c": 3.0}), pd.DataFrame({"c": 3.0}, index))) == 2
    assert len(read(emulator_of([1.0, 2.0]), pd.DataFrame({"time": 1.0, "error": 2.0}, index))) == 2


def test_a_shuffled_table_is_read_by_its_column_of_times():
    table = pd.DataFrame({"time": HALF, "T": line()}).iloc[[2, 0, 3]]
    assert len(read(BARE, table)[0].values) == 3


def test_columns_that_x_names_are_experiments():
    table = pd.DataFrame({"time": HALF, "hot": line(), "cold": line()})
    x = pd.DataFrame({"load": [0.1, 0.9]}, ["cold", "hot"])
    assert [e.controls.tolist() for e in read(CURVES, table, x, controls=["load"])] == [[0.9], [0.1]]
    with pytest.raises(InputError, match="not clear which were measured"):
        read(BARE, pd.DataFrame({"t1": HALF, "T1": line(), "t2": HALF, "T2": line()}))


def test_named_outputs_that_share_a_point_stay_apart():
    emulator = emulator_of({"a0": 1.0, "a1": 2.0, "b0": 5.0, "b1": 9.0}, coords=[0.0, 1, 0, 1])
    (experiment,) = read(emulator, pd.DataFrame({"b1": [9.0], "a0": [1.0]}))
    assert sorted(experiment.points) == [0, 3]


@pytest.mark.parametrize("emulator", [emulator_of({"peak": 2.0}), emulator_of(2.0)])
def test_a_column_of_values_is_the_only_output(emulator):
    table = pd.DataFrame({"value": 2.0, "load": [0.1, 0.2]})
    assert [e.controls.tolist() for e in read(emulator, table, controls=["load"])] == [[0.1], [0.2]]
