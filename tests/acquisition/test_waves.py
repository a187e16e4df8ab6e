"""Batches that follow a posterior, and how often the loop fits."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchfgp as fgp
from torchfgp.acquisition import CRITERIA, learn, picking
from torchfgp.errors import ConvergenceWarning, DataWarning, InputError

TIMES = np.linspace(0.1, 1, 12)
BOUNDS = {"rate": (2, 14), "decay": (0, 3)}
TRUTH = np.array([9.0, 1.0])


def ringing(x):
    return np.sin(x[0] * TIMES) * np.exp(-x[1] * TIMES)


def quick(**options):
    emulator = fgp.Emulator(groups="shared", kernel="matern52", nugget=1e-8, ranges=[4, 2])
    return learn(ringing, BOUNDS, **{"budget": 20, "initial": 8, "batch": 4, "emulator": emulator} | options)


def scripted(*limits):
    """A calibration whose draws lie around the truth, with these verdicts in turn."""
    left = list(limits)

    def calibrate(emulator):
        limit = left.pop(0)
        fgp._support.warn(f"after {emulator.summary().runs} runs", DataWarning)
        theta = np.random.default_rng(0).normal(TRUTH, [0.3, 0.1], (200, 2))
        verdicts = SimpleNamespace(limit=SimpleNamespace(by=limit))
        return SimpleNamespace(theta=theta, names=list(BOUNDS), verdicts=verdicts, interrupted=limit is None)

    return calibrate


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr(picking, "_POINTS", 128)


@pytest.mark.parametrize(
    ("limits", "stopped"), [(["emulator", "unknown", "noise"], "posterior"), (["emulator"] * 4, "budget")]
)
def test_waves_gather_at_the_posterior_until_a_reason_to_stop(limits, stopped):
    runs = 4 + 4 * len(limits)
    with pytest.warns(DataWarning) as caught:
        campaign = quick(calibrate=scripted(*limits))
    assert campaign.stopped == stopped and len(campaign.x) == runs == campaign.history[-1][0]
    assert [str(warning.message) for warning in caught] == [f"after {runs} runs"]
    assert np.median(np.abs(campaign.x[8:].numpy() - TRUTH) / [12, 3], 0).max() < 0.1


def test_ctrl_c_during_a_calibration_ends_the_waves_and_they_resume(tmp_path):
    with pytest.warns(DataWarning, match="after 8"), pytest.warns(ConvergenceWarning, match="after 12 of 20"):
        first = quick(calibrate=scripted("emulator", None), folder=tmp_path)
    with pytest.warns(DataWarning, match="after 16"):
        second = quick(calibrate=scripted("emulator", "noise"), folder=tmp_path)
    assert first.stopped == "interrupted" and torch.equal(second.x[:12], first.x)


def test_a_calibration_that_is_no_function_costs_no_run():
    with pytest.raises(InputError, match="calibrate must be a function"):
        quick(calibrate=fgp.Observations([[1.0]]))


def test_real_waves_end_near_the_exact_posterior():
    observations = fgp.Observations(ringing(TRUTH)[None], sd=0.005)
    campaign = learn(
        ringing,
        BOUNDS,
        budget=40,
        initial=12,
        batch=6,
        calibrate=lambda emulator: fgp.calibrate(emulator, observations),
    )
    slopes = np.array([ringing(TRUTH + step) - ringing(TRUTH) for step in 1e-6 * np.eye(2)]) / 1e-6
    exact = 0.005 * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    summary = campaign.posterior.summary()
    assert campaign.stopped == "posterior" and len(campaign.x) > 12
    assert (np.abs(summary.mean.numpy() - TRUTH) < 2 * exact).all()
    np.testing.assert_allclose(np.log(summary.sd.numpy() / exact), 0.2, atol=0.5)


class Plane:
    """A learnt mean that is simple to check."""

    def __init__(self, width):
        self.width = width

    def __call__(self, unit):
        return unit[:, [0] * self.width] * 0.1


@pytest.mark.parametrize("finds_a_network", [False, True])
def test_a_network_is_tried_only_when_the_ensemble_has_doubled(monkeypatch, finds_a_network):
    fits = []
    fit = fgp.Emulator.fit

    def recorded(emulator, x, *rest, **options):
        fits.append((len(x), emulator.effort))
        model = fit(emulator, x, *rest, **options).model_
        if finds_a_network:
            emulator.model_ = dataclasses.replace(model, learnt_mean=Plane(model.weights.shape[1]))
        return emulator

    monkeypatch.setattr(fgp.Emulator, "fit", recorded)
    campaign = quick(budget=24, criterion="variance")
    full = [(8, "auto"), (16, "auto"), (24, "auto")]
    assert sorted(fits) == sorted(full if finds_a_network else [*full, (12, "quick"), (20, "quick")])
    assert campaign.emulator.effort == "auto"


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("neighbors", ["all", 10])
def test_criteria_see_only_what_a_learnt_mean_leaves(fitted, points, criterion, neighbors):
    plain = fitted(neighbors=neighbors)
    mean = Plane(3)
    shifted = dataclasses.replace(plain.model_, learnt_mean=mean, weights=plain.model_.weights + mean(plain.model_.x))
    with_mean = plain.clone()
    vars(with_mean).update(vars(plain), model_=shifted)
    options = {"n": 3, "criterion": criterion, "pending": points(2)}
    torch.testing.assert_close(fgp.suggest(with_mean, **options).x, fgp.suggest(plain, **options).x)
