"""Measurements in the many shapes that they arrive in, and the errors for those that make no sense."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgp as fgp
from torchfgp.calibration import Problem
from torchfgp.errors import DataWarning, ExtrapolationWarning, InputError, NotFittedError

pytestmark = pytest.mark.filterwarnings("ignore:the emulator's basis cannot represent")
Y = np.random.default_rng(0).normal(size=(2, 12))
GRID = np.linspace(0, 1, 12)
NAMES = [f"out{i}" for i in range(12)]


def value(emulator, observed, **options):
    problem = Problem(emulator, observed, **options)
    return pytest.approx(problem.log_likelihood([0.3] * len(problem.names + problem.nuisance_names)).item())


def test_equivalent_layouts_give_one_likelihood(linear):
    emulator, x, sd = linear(), np.array([[0.2], [0.7]]), np.linspace(0.5, 1, 12)
    gaps = np.where(np.arange(12) < [[12], [8]], Y, np.nan)
    expected, flip = value(emulator, fgp.Observations(gaps, x, sd=sd), parameters=[1]).expected, slice(None, None, -1)
    for observed in (
        fgp.Observations(torch.from_numpy(gaps), x[:, 0], GRID, torch.from_numpy(sd)),
        fgp.Observations(gaps[:, flip], x, GRID[flip, None], sd[flip]),
        fgp.Observations([Y[0], Y[1, :8]], x, [GRID, GRID[:8]], [sd, sd[:8]]),
        fgp.Observations([Y[0], Y[1, :8]], x, [GRID, GRID[:8]], covariance=[np.diag(sd**2), np.diag(sd[:8] ** 2)]),
        fgp.Observations(np.ma.masked_invalid(gaps), x, np.tile(GRID, (2, 1)), sd),
        fgp.Observations(np.r_[gaps, np.full((1, 12), np.nan)], [0.2, 0.7, 0.5], covariance=np.diag(sd**2)),
        [fgp.Observations(Y[0], [0.2], sd=sd), fgp.Observations(Y[1, :8], [0.7], GRID[:8], sd[:8])],
    ):
        assert value(emulator, observed, parameters=[1]) == expected


def test_names_are_matched_in_any_order(linear):
    emulator, sd = linear(inputs=3, names=["load", "k", "heat"]), np.linspace(0.5, 1, 12)
    object.__setattr__(emulator.outputs_, "names", NAMES)
    x = np.array([[0.2, 0.4], [0.7, 0.1]])
    plain = fgp.Observations(np.where(np.arange(12) < 9, Y, np.nan), x, sd=sd)
    frame = pd.DataFrame(Y, columns=NAMES).iloc[:, 8::-1]
    controls = pd.DataFrame({"Heat": x[:, 1], "shot": [104, 105], "load": x[:, 0]})
    named = fgp.Observations(frame, controls, sd=pd.Series(sd, NAMES))
    assert Problem(emulator, named).names == ["k"]
    assert value(emulator, named) == value(emulator, plain, parameters="k").expected
    row = fgp.Observations(frame.iloc[0], controls.iloc[0], sd=1.0)
    assert value(emulator, row) == value(emulator, fgp.Observations(frame[:1], controls[:1], sd=1.0)).expected
    with pytest.raises(InputError, match=r"'out_1'.*did you mean 'out1'"):
        Problem(emulator, fgp.Observations(frame.rename(columns={"out1": "out_1"}), controls))


def test_fields_and_scalars(linear):
    axes = np.linspace(0, 1, 3), np.linspace(0, 2, 4)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    field, y = linear(shape=(3, 4), coords=torch.from_numpy(grid.reshape(12, 2))), Y[:1].reshape(1, 3, 4)
    expected = value(field, fgp.Observations(y)).expected
    for coords in (axes, grid, grid.reshape(12, 2)):
        assert value(field, fgp.Observations(y, coords=coords)) == expected
    for basis in ("gp", "bspline", "linear", np.ones((1, 3, 4))):
        scattered = fgp.Observations(Y[0, :5], coords=np.random.default_rng(0).random((5, 2)))
        assert np.isfinite(value(field, scattered, discrepancy=basis).expected)
    assert value(field, fgp.Observations(y[0])) == expected
    with pytest.raises(InputError, match=r"y\[None\]"):
        fgp.Observations(y[0], x=[[0.5]])

    scalar, x = linear((1, 1), shape=(), coords=None), np.linspace(0, 1, 12)
    vector, column = fgp.Observations(Y[0], x, sd=1 + x), fgp.Observations(Y[:1].T, x[:, None], sd=1 + x[:, None])
    assert (
        value(scalar, vector, parameters=[1], discrepancy="gp")
        == value(scalar, column, parameters=[1], discrepancy="gp").expected
    )
    assert value(scalar, fgp.Observations(Y[0])) == value(scalar, fgp.Observations(Y[:1].T)).expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.full(3, np.nan)}, "no measured value"),
        ({"y": []}, "no measured value"),
        ({"y": [1, np.inf]}, "infinite"),
        ({"y": "data.csv"}, "real numbers"),
        ({"y": [[1, 2], [3]]}, "differ in length"),
        ({"y": [[1, 2], [3]], "coords": [0, 1]}, "array for each experiment"),
        ({"y": Y, "x": np.zeros((3, 2))}, "transpose"),
        ({"y": Y, "x": [0, np.nan]}, "x has NaN"),
        ({"y": Y, "coords": GRID[:5]}, "coords has shape"),
        ({"y": Y, "coords": GRID * np.nan}, "coords must be finite"),
        ({"y": Y, "sd": 0}, "sd must be positive"),
        ({"y": Y, "sd": [1, 2]}, "sd does not fit"),
        ({"y": Y, "sd": 1, "blocks": "each"}, "only one"),
        ({"y": Y, "blocks": "all"}, "'each'"),
        ({"y": Y, "covariance": np.eye(3)}, "covariance has shape"),
        ({"y": Y, "covariance": np.tril(np.ones((12, 12)))}, "symmetric"),
    ],
)
def test_bad_measurements(arguments, message):
    with pytest.raises(InputError, match=message):
        fgp.Observations(**arguments)


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        ({"y": Y.T}, {}, "transpose"),
        ({"y": [1, 2], "coords": [0.5, 1.5]}, {}, r"outside the simulated domain.*1\.5"),
        ({"y": Y, "covariance": 2 - np.eye(12)}, {}, "not positive definite"),
        ({"y": Y, "x": [0, 1]}, {}, "parameters="),
        ({"y": Y, "x": [0, 1]}, {"parameters": [0, 1]}, "0 control"),
        ({"y": Y}, {"parameters": [0]}, "give their values as x"),
        ({"y": Y}, {"parameters": ["x_1"]}, "did you mean 'x1'"),
        ({"y": Y}, {"parameters": [2]}, "position from 0 to 1"),
        ({"y": Y}, {"parameters": [0, "x0"]}, "repeats"),
        ({"y": Y}, {"fixed": {0: 0.5, 1: 0.5}}, "no input is left"),
        ({"y": Y}, {"fixed": {"noise": 1}}, "did you mean 'noise_sd'"),
        ({"y": Y}, {"fixed": {"noise_sd": 0}}, "positive"),
        ({"y": Y}, {"priors": {"x2": (0, 1)}}, "not being calibrated"),
        ({"y": Y}, {"priors": {0: (1, 0)}}, "low < high"),
        ({"y": Y}, {"priors": {0: torch.distributions.Poisson(1.0)}}, "continuous"),
        ({"y": Y}, {"priors": {"noise_sd": torch.distributions.Normal(1.0, 1.0)}}, "negative"),
        ({"y": Y}, {"discrepancy": "spline"}, "did you mean 'bspline'"),
        ({"y": Y}, {"discrepancy": np.ones((12, 2))}, "transpose"),
        ({"y": Y}, {"sampler": "hmc"}, "sampler"),
        ({"y": Y}, {"executor": 4}, "executor"),
    ],
)
def test_bad_problems(linear, observed, options, message):
    with pytest.raises(InputError, match=message):
        fgp.calibrate(linear(), fgp.Observations(**observed), **options)


def test_wrong_kinds_of_argument(linear):
    with pytest.raises(InputError, match="Observations"):
        fgp.calibrate(linear(), Y)
    with pytest.raises(InputError, match="fitted emulator"):
        fgp.calibrate(Y, fgp.Observations(Y))
    with pytest.raises(NotFittedError):
        fgp.calibrate(fgp.Emulator(), fgp.Observations(Y))


def test_controls_and_priors_beyond_the_ensemble_warn(linear):
    with pytest.warns(ExtrapolationWarning, match=r"row\(s\) 1 of x"):
        Problem(linear(), fgp.Observations(Y, [0.5, 3]), parameters=[1])
    with pytest.warns(ExtrapolationWarning, match="prior of x1"):
        Problem(linear(), fgp.Observations(Y), priors={1: torch.distributions.Normal(0.5, 0.5)})
    with pytest.warns(ExtrapolationWarning, match="fixed value of x0"):
        Problem(linear(), fgp.Observations(Y), fixed={0: 2})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sd", [0.1, None])
def test_a_measurement_that_the_basis_cannot_represent_warns(linear, normal, sd):
    emulator = linear(np.cos(np.arange(1, 4)[:, None] * np.linspace(0, np.pi, 80)))
    y = normal(emulator, [0.3, 0.6])[0] + np.random.default_rng(0).normal(0, 0.1, 80)
    assert not Problem(emulator, fgp.Observations(y, sd=sd))._terms[0].concerns
    assert not Problem(emulator, fgp.Observations(y + 2, sd=sd), discrepancy="constant")._terms[0].concerns
    with pytest.warns(DataWarning, match="cannot represent experiment"):
        Problem(emulator, fgp.Observations(y + 2, sd=sd))
