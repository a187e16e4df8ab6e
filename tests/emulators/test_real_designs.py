"""On the designs that people really make, the reported error and the intervals hold at new inputs."""

import itertools

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import qmc

import torchfgp as fgp
from torchfgp.emulators.held_out import held_out
from torchfgp.errors import ExtrapolationWarning
from torchfgp.scores import coverage, rmse


def response(x):
    return np.sin(2.5 * x[:, 0] + x[:, 1]) + x[:, 2] / (0.4 + x[:, 1]) + np.cos(3 * x[:, 2])


def hypercube(inputs, runs, seed=0):
    return qmc.LatinHypercube(inputs, seed=seed).random(runs)


def grid(*levels):
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in levels))))


NEW = np.random.default_rng(5).random((400, 3))
DESIGNS = {
    "grid": grid(4, 5, 4),
    "sweep": np.c_[np.repeat(hypercube(2, 16), 8, 0), np.tile(np.linspace(0, 1, 8), 16)],
    "twins": np.r_[hypercube(3, 35), hypercube(3, 35).round(6)],
    "crowd": np.r_[hypercube(3, 35), 0.6 + 0.03 * hypercube(3, 90)],
}


@pytest.fixture(scope="module", params=DESIGNS)
def fitted(request):
    x = DESIGNS[request.param]
    return request.param, fgp.Emulator().fit(x, response(x))


def test_the_reported_error_is_that_at_new_inputs(fitted):
    kind, emulator = fitted
    prediction = emulator.predict(NEW)
    assert emulator.design_.kind == kind
    assert 0.1 < rmse(prediction, response(NEW)) / emulator.summary().rmse < 6
    assert coverage(prediction, response(NEW)) > 0.75
    assert "one run at a time" not in repr(emulator.summary())


def test_held_out_runs_leave_no_mate_behind(fitted):
    _, emulator = fitted
    folds = held_out(emulator, 20)
    assert 10 <= sum(len(fold.rows) for fold in folds) <= 20
    for fold in folds:
        errors = fold.emulator.model_.moments(emulator.inputs_.to_unit(fold.x))[0] @ emulator.outputs_.basis
        errors += emulator.outputs_.mean - fold.y
        assert errors.abs().max() > 1e-6
        gaps = (emulator.inputs_.to_unit(fold.x)[:, None] - fold.emulator.model_.x).norm(dim=2)
        assert gaps.min() > 0.01


@pytest.mark.parametrize("levels", [(2, 2, 2), (2, 6, 6), (6, 6, 6)])
def test_a_grid_is_interpolated_about_as_well_as_linearly_or_better(levels):
    x = grid(*levels)
    axes = [np.linspace(0, 1, count) for count in levels]
    linear = rmse(RegularGridInterpolator(axes, response(x).reshape(levels))(NEW), response(NEW))
    found = rmse(fgp.Emulator().fit(x, response(x)).predict(NEW), response(NEW))
    assert found < (0.3 if min(levels) > 2 else 1.3) * linear


def test_neighbours_span_the_coarse_inputs_of_an_uneven_grid():
    x = grid(60, 4, 4)
    model = fgp.Emulator(effort="quick", neighbors=40, kernel="matern72", warp=False).fit(x, response(x)).model_
    near = x[model.index.search(model.x.new_full((1, 3), 0.5), 40)[0, 0]]
    assert len(np.unique(near[:, 1])) >= 3 and len(np.unique(near[:, 2])) >= 3


def test_a_query_far_from_every_run_is_warned_of():
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 40)
    emulator = fgp.Emulator().fit(shares, response(shares))
    emulator.predict([[0.3, 0.3, 0.4]])
    with pytest.warns(ExtrapolationWarning, match=r"row\(s\) 1 of x lie far from every run.*x0, x1, x2"):
        emulator.predict([[0.3, 0.3, 0.4], [0.6, 0.6, 0.5]])


def test_twelve_decades_are_emulated_as_their_logarithm_would_be():
    def in_units(unit):
        return np.c_[10.0 ** (-12 * unit[:, 0]), unit[:, 1:]]

    unit = hypercube(3, 80)
    inner = 0.05 + 0.9 * NEW
    emulator = fgp.Emulator().fit(in_units(unit), response(unit))
    assert "x0 on a log scale" in emulator.summary().design
    assert rmse(emulator.predict(in_units(inner)), response(inner)) < 0.01
    with pytest.warns(ExtrapolationWarning, match="x0 is on a log scale"):
        emulator.predict([[1e-18, 0.5, 0.5]])


def test_a_transform_reports_its_error_in_the_users_units_too():
    x = hypercube(3, 60)
    emulator = fgp.Emulator(transform="log").fit(x, 1000 * np.exp(0.3 * response(x)))
    summary = emulator.summary()
    real = rmse(emulator.predict(NEW).median, 1000 * np.exp(0.3 * response(NEW)))
    assert 0.2 < summary.rmse_in_units / real < 5
    assert summary.rmse_in_units > 500 * summary.rmse and "on the log scale" in repr(summary)
