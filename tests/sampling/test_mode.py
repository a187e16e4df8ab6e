import re

import numpy as np
import pytest
import torch

from torchfgp import _storage
from torchfgp.sampling import find_mode, sample


@pytest.mark.parametrize("widths", [[1e-5], [1e-3, 0.1, 5.0], np.geomspace(1e-3, 1, 11)])
def test_laplace_is_exact_for_a_gaussian(known, widths, tmp_path):
    truth = known.gaussian(widths)
    mode = find_mode(truth.target, restarts=3)
    whiten = np.linalg.inv(np.linalg.cholesky(truth.covariance))
    assert (mode.usable, mode.problems) == (True, [])
    np.testing.assert_allclose(whiten @ (mode.point - truth.mean), 0, atol=0.02)
    np.testing.assert_allclose(whiten @ mode.covariance @ whiten.T, np.eye(len(widths)), atol=1e-4)
    _storage.save(mode, tmp_path / "mode")
    known.assert_gaussian(_storage.load(tmp_path / "mode").sample(2000, seed=1)[None], truth)


def patchwork(height):
    def log_likelihood(u):
        return -0.5 * (((u - 0.5) / 0.05) ** 2).sum(1) + height * np.sin(np.floor(200 * u) @ [37.0, 11.0, 5.0])

    return log_likelihood


def test_small_jumps_spoil_neither_the_mode_nor_the_curvature(known):
    mode = find_mode(known.target_of(3, patchwork(0.005)))
    assert mode.usable
    np.testing.assert_allclose(mode.point, 0.5, atol=0.01)
    np.testing.assert_allclose(np.diag(mode.covariance) ** 0.5, 0.05, rtol=0.1)


def test_large_jumps_are_survived_and_flagged(known):
    mode = find_mode(known.target_of(3, patchwork(3.0)))
    np.testing.assert_allclose(mode.point, 0.5, atol=0.05)
    assert not mode.usable
    assert np.linalg.eigvalsh(mode.covariance).min() > 0


@pytest.mark.parametrize(("handicap", "usable"), [(1.0, False), (20.0, True)])
def test_restarts_find_the_higher_mode_and_flag_a_rival(known, handicap, usable):
    def two_modes(u):
        return np.logaddexp(-200 * ((u - 1) ** 2).sum(1), -handicap - 200 * ((u + 1) ** 2).sum(1))

    mode = find_mode(known.target_of(2, two_modes), restarts=16)
    np.testing.assert_allclose(mode.point, 400 / 401, atol=1e-3)
    assert mode.usable == usable


def test_a_step_at_the_mode_is_not_taken_for_curvature(known):
    # Differences across a step of this height look like a unit curvature, however short they are.
    mode = find_mode(known.target_of(1, lambda u: -0.5 * (u[:, 0] / 0.1) ** 2 + 0.25 * (u[:, 0] > 0.02)))
    assert not mode.usable or mode.covariance[0, 0] ** 0.5 == pytest.approx(0.1, rel=0.3)


@pytest.mark.parametrize(("height", "message"), [(-4.5, "holds only about (7[6-9]|8[0-2])%"), (-6.5, "times as wide")])
def test_a_low_plateau_that_holds_real_mass_is_flagged(known, height, message):
    def peak_on_plateau(u):  # the plateau holds 18% or 3% of the posterior
        peak = -0.5 * (u[:, 0] / 0.05) ** 2
        return torch.logaddexp(peak, 0 * peak + height) if torch.is_tensor(u) else np.logaddexp(peak, height)

    target = known.target_of(1, peak_on_plateau)
    mode, run = find_mode(target), sample(target, sampler="svi", chains=2, warmup=50, draws=200)
    assert not mode.usable and re.search(message, mode.problems[0])
    assert "SVI" in run.problems[0]


def test_a_mode_against_a_wall_is_flagged(known):
    mode = find_mode(known.target_of(2, lambda u: np.where(u[:, 0] > 1, 0.0, np.nan)))
    np.testing.assert_allclose(mode.point, [1, 0], atol=0.03)
    assert "falls to zero" in mode.problems[0]


def test_a_spent_budget_is_reported(known):
    assert "raise budget" in find_mode(known.gaussian([1e-4, 1.0]).target, budget=400).problems[0]


def test_ctrl_c_keeps_the_best_point(known):
    mode = find_mode(known.watched(known.gaussian([0.1, 0.1]).target, 10)[0])
    np.testing.assert_allclose(mode.point, 0.5, atol=0.05)
    assert "interrupted" in mode.problems[0]
