"""`suggest` as users call it."""

import copy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

import torchfgp as fgp
from torchfgp.acquisition import CRITERIA, picking
from torchfgp.acquisition.criteria import exact
from torchfgp.acquisition.posterior_points import posterior_points
from torchfgp.acquisition.region import Region
from torchfgp.errors import ConvergenceWarning, DataWarning, ExtrapolationWarning, InputError, NotFittedError

LOW, SPAN = np.array([100.0, -5.0, 1e-3]), np.array([50.0, 10.0, 1e-3])
NAMES = ["load", "tilt", "gap"]


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr(picking, "_POINTS", 256)


@pytest.fixture(scope="module")
def named():
    """An emulator with named inputs in their own units."""
    x, y = fgp.simulators.cosine.ensemble(30)
    return fgp.Emulator(groups="shared", kernel="matern52").fit(pd.DataFrame(LOW + SPAN * x.numpy(), columns=NAMES), y)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("neighbors", ["all", 10])
def test_never_a_finished_pending_failed_or_repeated_run(fitted, points, criterion, neighbors):
    emulator, (failed, pending, fresh) = copy.copy(fitted(neighbors=neighbors)), np.split(points(12), 3)
    with pytest.warns(DataWarning):
        emulator.update(failed, np.full((4, 50), np.nan))
    pool = np.r_[emulator.runs_.x.numpy().round(7), failed, pending, fresh, fresh]
    options = {"criterion": criterion, "candidates": pool, "pending": np.r_[pending, pending]}
    choice = fgp.suggest(emulator, n=4, **options)
    assert sorted(choice.index.tolist()) == [38, 39, 40, 41]
    np.testing.assert_array_equal(choice.x, pool[choice.index])
    with pytest.raises(InputError, match="only 4 of 46"):
        fgp.suggest(emulator, n=5, **options)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("neighbors", ["all", 10])
def test_a_batch_is_spread_and_equals_one_pick_at_a_time(fitted, points, criterion, neighbors):
    emulator = fitted(neighbors=neighbors)
    options = {"criterion": criterion, "candidates": points(300), "integration": points(100, 1)}
    batch = fgp.suggest(emulator, n=6, **options)
    rest = fgp.suggest(emulator, n=3, pending=batch.x[:3], **options)
    assert torch.equal(rest.index, batch.index[3:]) and pdist(batch.x).min() > 0.1
    torch.testing.assert_close(rest.scores, batch.scores[3:])


def test_a_failed_run_keeps_later_runs_away(fitted):
    emulator = copy.copy(fitted())
    first = fgp.suggest(emulator, criterion="variance").x
    with pytest.warns(DataWarning):
        emulator.update(first, np.full((1, 50), np.nan))
    assert cdist(fgp.suggest(emulator, criterion="variance", seed=1).x, first) > 0.3


def test_imspe_beats_random_runs():
    def simulator(x):  # two of the six inputs matter
        return np.sin(6 * x[:, :1] + np.linspace(0, 2, 5)) * np.cos(5 * x[:, 1:2])

    def error(x):
        return fgp.scores.rmse(copy.copy(emulator).update(x, simulator(x)).predict(test), simulator(test))

    start, test, *others = (np.random.default_rng(seed).random((n, 6)) for seed, n in enumerate([30, 500, 20, 20, 20]))
    emulator = fgp.Emulator(groups="shared", kernel="matern52").fit(start, simulator(start))
    assert error(fgp.suggest(emulator, n=20, bounds=[(0, 1)] * 6).x.numpy()) < 0.6 * min(map(error, others))


def test_maximin_matches_all_distances_in_the_unit_cube(named, points):
    pool = LOW + SPAN * points(100)
    gaps = cdist(named.inputs_.to_unit(torch.from_numpy(pool)), named.model_.x).min(1)
    choice = fgp.suggest(named, criterion="maximin", candidates=pd.DataFrame(pool, columns=NAMES)[NAMES[::-1]])
    assert choice.index == gaps.argmax() and float(choice.scores) == pytest.approx(gaps.max())


@settings(max_examples=10)
@given(st.sampled_from(CRITERIA), st.floats(-5, 4), st.floats(0, 1), st.integers(0, 9))
def test_own_candidates_respect_bounds_and_feasibility(named, criterion, low, width, seed):
    options = {"bounds": {"tilt": (low, low + width)}, "feasible": lambda x: x[:, 0] < 120, "seed": seed}
    choice = fgp.suggest(named, n=3, criterion=criterion, **options)
    assert choice.index is None and choice.x.shape == (3, 3) and choice.x.dtype == torch.float64
    assert (choice.x[:, 0] < 120).all() and (choice.x[:, 1] >= low).all() and (choice.x[:, 1] <= low + width).all()


def test_given_candidates_keep_their_rows_when_filtered(fitted, points):
    pool = points(200)
    pool[:, 2] = 1.05  # outside the ensemble's box, which does not bind them
    choice = fgp.suggest(fitted(), n=5, candidates=pool, bounds={0: (0, 0.5)}, feasible=lambda x: x[:, 1] > 0.5)
    assert (pool[choice.index, 0] <= 0.5).all() and (pool[choice.index, 1] > 0.5).all()
    with pytest.warns(ExtrapolationWarning, match="candidates"):
        fgp.suggest(fitted(), candidates=100 * pool)


def test_seeds_threads_and_default_device_change_nothing_else(fitted):
    for emulator in (fitted(), fitted(neighbors=10)):
        state, model, expected = torch.get_rng_state(), emulator.model_, fgp.suggest(emulator, n=3).x
        threads = torch.get_num_threads()
        try:
            torch.set_num_threads(2)
            with torch.device("meta"):
                assert torch.equal(fgp.suggest(emulator, n=3).x, expected)
        finally:
            torch.set_num_threads(threads)
        assert not torch.equal(fgp.suggest(emulator, n=3, seed=1).x, expected)
        assert torch.equal(torch.get_rng_state(), state) and emulator.model_ is model


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_constant_output_still_gets_a_spread_design(points, criterion):
    emulator = fgp.Emulator().fit(points(10), np.ones((10, 4)))
    assert pdist(fgp.suggest(emulator, n=6, criterion=criterion).x).min() > 0.1


def test_runs_sharpen_the_emulator_where_the_posterior_is(named):
    unit = np.random.default_rng(0).normal([0.3, 0.7], 0.03, (2, 200, 2))
    posterior = SimpleNamespace(theta=LOW[:0:-1] + SPAN[:0:-1] * unit, names=NAMES[:0:-1])
    at = LOW + SPAN * np.c_[np.linspace(0.05, 0.95, 200), unit[0, :, ::-1]]

    def variance(x):
        y = fgp.simulators.cosine((x.numpy() - LOW) / SPAN)
        return copy.copy(named).update(x, y).predict(at).variance.mean()

    focused = fgp.suggest(named, n=6, integration=posterior).x
    assert variance(focused) < 0.2 * variance(fgp.suggest(named, n=6).x)
    for criterion in ("variance", "maximin"):
        x = (fgp.suggest(named, n=6, integration=posterior, criterion=criterion).x.numpy() - LOW) / SPAN
        assert np.abs(x[:, 1:] - [0.7, 0.3]).max() < 0.2


def test_a_real_posterior_brings_its_controls_and_held_inputs(named):
    truth = np.array([[0.2, 0.5, 0.4], [0.8, 0.5, 0.4]])
    loads = pd.DataFrame({"Load": (LOW + SPAN * truth)[:, 0]})
    observed = fgp.Observations(fgp.simulators.cosine(truth), x=loads, sd=0.1)
    posterior = fgp.calibrate(named, observed, fixed={"tilt": 0.0}, sampler="map")
    x, moving = posterior_points(posterior, named.inputs_, Region.of(named), 50, 0)
    gap = float(posterior.theta)
    assert x.unique(dim=0).tolist() == [[110, 0, gap], [140, 0, gap]] and moving.tolist() == [False, False, True]
    chosen = fgp.suggest(named, n=2, integration=posterior).x
    np.testing.assert_allclose(chosen[chosen[:, 0].argsort()], x.unique(dim=0), rtol=0.01)


def test_ctrl_c_returns_the_picks_so_far(fitted, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    expected = fgp.suggest(fitted(), n=3).x[:1]
    monkeypatch.setattr(exact.ExactIMSPE, "add", interrupt)
    with pytest.warns(ConvergenceWarning, match="1 of the 3"):
        assert torch.equal(fgp.suggest(fitted(), n=3).x, expected)


def test_other_emulators(points):
    x, y = fgp.simulators.cosine.ensemble(25)
    emulator = fgp.LocalSVDEmulator(neighbors=10, start=5).fit(x, y)
    assert fgp.suggest(emulator, n=2, criterion="maximin").x.shape == (2, 3)
    with pytest.raises(InputError, match="criterion='maximin'"):
        fgp.suggest(emulator)
    assert fgp.suggest(fgp.SeparableEmulator().fit(x, y, coords=fgp.simulators.cosine.coords), n=2).x.shape == (2, 3)
    with pytest.raises(NotFittedError):
        fgp.suggest(fgp.Emulator())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be"),
        ({"criterion": "maximim"}, "did you mean 'maximin'"),
        ({"candidates": np.zeros((5, 2))}, "candidates must have shape"),
        ({"candidates": np.zeros((0, 3))}, "only 0 of 0"),
        ({"candidates": np.full((5, 3), np.nan)}, "candidates has NaN"),
        ({"integration": np.zeros((0, 3))}, "integration has no rows"),
        ({"integration": SimpleNamespace(theta=np.zeros((4, 2)), names=["tilt", "mass"])}, "parameters mass"),
        ({"integration": SimpleNamespace(theta=np.zeros((2, 0, 1)), names=["tilt"])}, "must hold draws"),
        ({"pending": [[1, 2]]}, "pending must have shape"),
        ({"bounds": np.zeros((2, 3))}, "bounds has shape"),
        ({"bounds": {"lode": (0, 1)}}, "did you mean 'load'"),
        ({"bounds": {"load": (2, 1)}}, "bounds of load"),
        ({"feasible": True}, "must be a function"),
        ({"feasible": lambda x: True}, "True or False for each"),
        ({"feasible": lambda x: x[:, 1]}, "True or False for each"),
        ({"feasible": lambda x: x[:, 0] < 0}, "refused all"),
        ({"components": 0}, "components"),
        ({"output_weights": np.ones(3)}, "output_weights must have"),
        ({"output_weights": -np.ones(50)}, "none negative"),
    ],
)
def test_bad_arguments_are_named(named, options, message):
    with pytest.raises(InputError, match=message):
        fgp.suggest(named, **options)


def test_a_joint_posterior_brings_only_this_emulators_controls(points):
    x, emulators, observed = points(20)[:, :2], [], []
    for name, span in (("speed", 1), ("heat", 500)):
        design = pd.DataFrame(x * [span, 1], columns=[name, "gap"])
        emulators.append(fgp.Emulator(kernel="matern52", warp=False).fit(design, x.sum(1)))
        observed.append(fgp.Observations([[0.8]], x=[[0.3 * span]], sd=0.1))
    posterior = fgp.calibrate(emulators, observed, parameters=["gap"], sampler="map")
    for emulator, control in ((emulators[0], 0.3), (emulators[1].refit(), 150)):
        found = posterior_points(posterior, emulator.inputs_, Region.of(emulator), 50, 0)[0]
        assert found[:, 0].unique().tolist() == [control]


def test_a_series_of_output_weights_is_matched_by_name(points):
    x = points(20)
    y = pd.DataFrame({"a": 100 * np.sin(3 * x[:, 0]), "b": x[:, 1] * x[:, 2]})
    emulator = fgp.Emulator(groups="shared", kernel="matern52", warp=False).fit(x, y)
    expected = fgp.suggest(emulator, criterion="variance", output_weights=[0, 1]).scores
    for weights in ({"a": 0, "b": 1}, {"b": 1, "a": 0}):
        assert fgp.suggest(emulator, criterion="variance", output_weights=pd.Series(weights)).scores.equal(expected)
