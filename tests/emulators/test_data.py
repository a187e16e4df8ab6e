"""Ensembles as they really come: awkward, incomplete, noisy or wrong."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchfgp as fgp
from torchfgp.errors import DataWarning, ExtrapolationWarning, InputError, NumericalError, TooLargeError
from torchfgp.scores import coverage, rmse


def quick(**options):
    return fgp.Emulator(**{"groups": "shared", "kernel": "matern52"} | options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x, y.T), "transpose y"),
        (lambda x, y: (x.T, y), "transpose x"),
        (lambda x, y: (x, y[:-1]), "x has 90 rows, but y has shape"),
        (lambda x, y: (np.where(np.arange(90)[:, None] == 7, np.inf, x), y), r"x has NaN.*row\(s\) 7"),
        (lambda x, y: (x, np.where(np.arange(90)[:, None] == 4, np.inf, y)), r"y has.*infinite.*row\(s\) 4"),
        (lambda x, y: (x, y, np.arange(23)), r"coords has shape \(23,\)"),
        (lambda x, y: (x * 0, y), "at least two different runs"),
        (lambda x, y: (x, y + 1j), "real numbers"),
        (lambda x, y: (x, None), "y is None"),
        (lambda x, y: (x, y * 1e-170), "too small"),
        (lambda x, y: (pd.DataFrame({"a": x[:, 0], "log": [f"{a}.txt" for a in x[:, 0]]}), y), "'log' of x is differ"),
    ],
)
def test_bad_data_is_refused_with_its_place_and_leaves_an_earlier_fit_alone(curves, change, message):
    emulator = quick().fit(curves[1][:9], curves[2][:9])
    with pytest.raises(InputError, match=message):
        emulator.fit(*change(curves[1], curves[2]))
    assert emulator.summary().runs == 9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "matern"}, "did you mean 'matern"),
        ({"neighbors": 0}, "neighbors"),
        ({"nugget": -1}, "nugget"),
        ({"groups": "shared", "windows": 3}, "contradicts"),
        ({"transform": "sqrt"}, "transform"),
        ({"basis": 8}, "PCA"),
        ({"seed": 0.5}, "seed"),
        ({"warp": "false"}, "warp"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        fgp.Emulator(**options)


@pytest.mark.parametrize("make", [fgp.Emulator, fgp.Emulator.flagp, fgp.Emulator.scaled_vecchia])
@settings(max_examples=12)
@given(
    runs=st.sampled_from([2, 3, 5, 17]),
    inputs=st.integers(1, 4),
    shape=st.sampled_from([(), (1,), (3,), (4, 5)]),
    dtype=st.sampled_from([np.float32, np.int64, np.float64]),
    constant=st.booleans(),
)
def test_tiny_ensembles_of_any_shape_and_type_give_finite_predictions(make, runs, inputs, shape, dtype, constant):
    rng = np.random.default_rng(runs)
    x = rng.permuted(np.tile(np.arange(runs), (inputs, 1)), axis=1).T.astype(dtype)
    y = np.full((runs, *shape), 7, dtype) if constant else (9 * rng.normal(size=(runs, *shape))).astype(dtype)
    prediction = make().fit(x[:, 0] if inputs == 1 else x, y).predict(x + 0.1)
    assert prediction.mean.shape == y.shape and prediction.sample(2).isfinite().all()
    assert prediction.variance.isfinite().all() and (prediction.variance >= 0).all()
    assert not constant or ((prediction.mean == 7).all() and not prediction.variance.any())


def test_a_deterministic_simulator_is_interpolated_and_constant_cells_are_exact(curves):
    _, x, y, x_test, _ = curves
    y = np.c_[np.full(90, 0.1), y]
    emulator = fgp.Emulator().fit(x, y)
    assert rmse(emulator.predict(x), y) < 1e-5 * y.std() and emulator.summary().noise_sd == 0
    prediction = emulator.predict(x_test)
    assert (prediction.mean[:, 0] == 0.1).all() and not prediction.variance[:, 0].any()


def test_constant_inputs_are_named_and_ignored_and_far_queries_warn(curves):
    _, x, y, x_test, _ = curves
    with pytest.warns(DataWarning, match="x3 never vary"):
        emulator = quick().fit(np.c_[x, np.full(90, 5.0)], y)
    expected = emulator.predict(np.c_[x_test, np.full(200, 5.0)]).mean
    assert rmse(expected, curves[4]) < 0.01
    with pytest.warns(ExtrapolationWarning, match="x3"):
        assert torch.equal(emulator.predict(np.c_[x_test, np.full(200, 6.0)]).mean, expected)
    with pytest.warns(ExtrapolationWarning, match=r"row\(s\) 1 of x .* in x1"):
        assert emulator.predict([[0.5, 0.5, 0.5, 5], [0.5, 1e200, 0.5, 5]]).variance.isfinite().all()


def test_duplicated_runs_are_merged_on_fit_and_update(curves):
    _, x, y, x_test, truth = curves
    rows = np.r_[np.arange(90), np.zeros(801, int)]
    emulator = quick().fit(x[rows], y[rows]).update(x[:5], y[:5])
    assert (emulator.summary().runs, emulator.summary().distinct_runs) == (896, 90)
    assert rmse(emulator.predict(x_test), truth) < 0.01
    with pytest.warns(DataWarning, match="different outputs"):
        emulator.update(x[1], y[1] + 1)


def test_copies_of_an_output_do_not_degrade_the_fit(curves):
    _, x, y, x_test, truth = curves
    errors = [rmse(quick().fit(x, y[:, [5] * k]).predict(x_test), truth[:, [5] * k]) for k in (10, 500)]
    assert errors[1] < 1.5 * errors[0]  # rounding may pick another of two near-tied models


@pytest.mark.parametrize(("sites", "repeats"), [(400, 1), (16, 25)])
def test_simulator_noise_is_told_from_emulator_error(sites, repeats, recwarn):
    rng = np.random.default_rng(0)
    x, x_test = np.repeat(rng.random((sites, 1)), repeats, 0), rng.uniform(0.1, 0.9, (1000, 1))
    emulator = fgp.Emulator().fit(x, np.sin(5 * x[:, 0]) + rng.normal(0, 0.2, 400))
    assert [w.category for w in recwarn] == [DataWarning] * (repeats > 1)
    assert emulator.summary().noise_sd == pytest.approx(0.2, rel=0.15)
    signal = np.sin(5 * x_test[:, 0])
    assert 0.91 < coverage(emulator.predict(x_test), signal + rng.normal(0, 0.2, 1000)) < 0.99
    np.testing.assert_allclose(emulator.predict(x_test).sd, 0.2, rtol=0.3)  # as even as the noise is
    smooth = emulator.predict(x_test, noise=False)
    assert rmse(smooth, signal) < 0.06 and smooth.sd.mean() < 0.07


def test_failed_runs_are_reported_and_partial_ones_still_inform(curves):
    _, x, y, x_test, truth = curves
    gappy = np.where((np.random.default_rng(0).random(y.shape) < 0.2) & (np.arange(90)[:, None] >= 25), np.nan, y)
    gappy[[30, 31]] = np.nan
    with pytest.warns(DataWarning, match=r"row\(s\) 30, 31"):
        emulator = quick().fit(x, gappy)
    assert emulator.summary().failed_rows == [30, 31] and torch.equal(emulator.runs_.failed_x, torch.tensor(x[30:32]))
    complete = quick().fit(x[:25], y[:25])
    worse = rmse(complete.predict(x_test), truth)
    assert rmse(emulator.predict(x_test), truth) < 0.5 * worse
    with pytest.warns(DataWarning, match="lack outputs"), pytest.warns(DataWarning, match=r"row\(s\) 5, 6"):
        assert rmse(complete.update(x[25:], gappy[25:]).predict(x_test), truth) < 0.7 * worse
    assert complete.refit().summary().failed_rows == [30, 31]


@pytest.mark.parametrize("layout", ["vector", "joined curves", "channels"])
def test_outputs_in_very_different_units_are_each_emulated_well(curves, layout):
    def simulator(x):
        large, small = 1e6 * curves[0](x), 1e-6 * curves[0](x[:, ::-1])
        shapes = {"vector": np.c_[large[:, 3], small[:, 9]], "joined curves": np.c_[large, small]}
        return shapes.get(layout, np.stack([large, small], -1))

    truth = simulator(curves[3])
    errors = (
        fgp.Emulator(kernel="matern72").fit(curves[1], simulator(curves[1])).predict(curves[3]).mean.numpy() - truth
    )
    assert (errors.std(0) < 0.1 * truth.std(0)).all()


def test_data_frame_names_carry_through_and_match_queries(curves):
    _, x, y, x_test, _ = curves
    names = ["speed", "angle", "colour"]
    emulator = quick().fit(pd.DataFrame(x, columns=names), pd.DataFrame(y[:, :2], columns=["near", "far"])).refit()
    relevance = emulator.summary().relevance
    assert list(relevance) == names and relevance["colour"] < 0.01 and emulator.outputs_.names == ["near", "far"]
    frame, expected = pd.DataFrame(x_test, columns=names), emulator.predict(x_test).mean
    assert torch.equal(emulator.predict(frame[names[::-1]].rename(columns=str.upper).assign(id=1)).mean, expected)
    torch.testing.assert_close(emulator.predict(frame[names[::-1]].iloc[3]).mean, expected[3:4])
    with pytest.raises(InputError, match=r"no column named 'angle'.*did you mean 'angel'"):
        emulator.predict(frame.rename(columns={"angle": "angel"}))


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "zarr", "dask"])
def test_outputs_on_disk_are_read_in_blocks_and_give_the_same_fit(curves, kind, tmp_path, monkeypatch):
    _, x, y, x_test, _ = curves
    monkeypatch.setattr("torchfgp.bases.rows.BLOCK", 60)
    if kind == "memmap":
        np.save(tmp_path / "y.npy", y)
        source = np.load(tmp_path / "y.npy", mmap_mode="r")
    elif kind == "hdf5":
        source = pytest.importorskip("h5py").File(tmp_path / "y.h5", "w").create_dataset("y", data=y)
    elif kind == "zarr":
        source = pytest.importorskip("zarr").array(y)
    else:
        source = pytest.importorskip("dask.array").from_array(y, chunks=(7, 24))

    class Watched:
        shape, dtype = source.shape, source.dtype

        def __getitem__(self, rows):
            assert rows.stop - rows.start <= 20
            return source[rows]

    fits = [quick(basis=fgp.bases.PCA(6, method="randomized")).fit(x, values) for values in (Watched(), y)]
    assert torch.equal(fits[0].predict(x_test).mean, fits[1].predict(x_test).mean)


def test_requests_that_cannot_fit_are_refused_with_their_size(curves):
    with pytest.raises(TooLargeError, match=r"needs [\d,.]+ GB.*in blocks"):
        quick().fit(curves[1], curves[2]).predict(curves[3]).sample(10**9)
    x = np.random.default_rng(0).random(500_000)
    with pytest.raises(TooLargeError, match=r"exact GP on 500,000 runs.*neighbors"):
        quick(neighbors="all").fit(x, x)


def test_gaps_in_repeated_runs_are_not_taken_for_noise(curves):
    _, x, y, _, _ = curves
    rows = np.r_[np.arange(40), np.arange(10)]
    gappy = np.where((np.arange(50)[:, None] >= 40) & (np.arange(24) < 6), np.nan, y[rows])
    assert quick().fit(x[rows], gappy).summary().noise_sd == 0
    noisy = y[rows] + np.random.default_rng(0).normal(0, 0.05, (50, 24))
    noisy[20:23, 8:] = np.nan
    with pytest.warns(DataWarning, match="different outputs"):
        assert 0.03 < quick().fit(x[rows], noisy).summary().noise_sd < 0.07


def test_a_group_that_cannot_be_factored_is_named(curves):
    class Indefinite(pytest.importorskip("gpytorch").kernels.RBFKernel):
        def forward(self, a, b, **options):
            return 1 + 50 * torch.cdist(a, b)

    with pytest.raises(NumericalError, match="of weight 0 to 2 cannot be factored; check the kernel"):
        quick(kernel=Indefinite(), basis=fgp.bases.PCA(3)).fit(curves[1], curves[2])
