"""History matching against brute force."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgp as fgp
from torchfgp.errors import DataWarning, InputError


def test_implausibility_is_joint_over_outputs_and_experiments(linear, normal):
    emulator, x, y = linear(), [0.2, 0.7], np.random.default_rng(0).normal(size=(2, 12))
    y[0, 3], scores = np.nan, []
    for control, values in zip(x, y, strict=True):
        mean, covariance = normal(emulator, [control, 0.4])
        scores += list(np.abs(values - mean) / np.sqrt(covariance.diagonal() + 4 + 9))
    for rank in (1, 2):
        wave = fgp.history_match(emulator, fgp.Observations(y, x, sd=2), parameters=[1], discrepancy_sd=3, rank=rank)
        assert wave.implausibility([0.4]).item() == pytest.approx(np.sort(np.nan_to_num(scores))[-rank])


def test_draws_fill_the_region_and_waves_only_shrink_it(linear, normal):
    emulator, grid = linear(error=1e-4), np.random.default_rng(0).random((100_000, 2))
    y = normal(emulator, [0.3, 0.6])[0]
    first = fgp.history_match(emulator, fgp.Observations(np.where(np.arange(12) < 1, y, np.nan), sd=0.01))
    second = fgp.history_match(
        emulator, fgp.Observations(np.where(np.arange(12) > 8, y, np.nan), sd=0.1), previous=first
    )
    for wave in (first, second):
        left = grid[wave.plausible(grid).numpy()]
        assert wave.plausible([0.3, 0.6]).all() and wave.plausible(wave.theta).all() and first.plausible(left).all()
        assert wave.fraction == pytest.approx(len(left) / len(grid), rel=0.3)
        assert (np.abs(wave.theta.mean(0).numpy() - left.mean(0)) < 0.2 * left.std(0)).all()
        np.testing.assert_allclose(wave.theta.std(0), left.std(0), rtol=0.15)
    assert second.fraction < first.fraction < 0.5


def test_an_empty_region_is_reported(linear):
    with pytest.warns(DataWarning, match="rules out every input"):
        wave = fgp.history_match(linear(), fgp.Observations(np.full(12, 50.0), sd=0.1))
    assert wave.fraction == 0 and wave.theta.shape == (0, 2)
    with pytest.raises(InputError, match="known noise"):
        fgp.history_match(linear(), fgp.Observations(np.zeros(12)))


def test_a_wave_is_saved(fitted, tmp_path):
    emulator, simulator = fitted
    observed = fgp.Observations(simulator([[1.5, 1.1, 220]]), sd=0.3)
    wave = fgp.history_match(emulator, observed, fixed={"speed": 1.5}, count=20)
    wave.save(tmp_path / "wave.fgp")
    restored = fgp.load(tmp_path / "wave.fgp")
    assert torch.equal(restored.implausibility(restored.theta), wave.implausibility(wave.theta))


def test_a_series_of_discrepancies_is_matched_by_name(linear, normal):
    emulator = linear((2, 3))
    emulator.outputs_ = dataclasses.replace(emulator.outputs_, names=["a", "b", "c"])
    observed = fgp.Observations(normal(emulator, [0.3, 0.6])[0], sd=0.1)
    waves = [
        fgp.history_match(emulator, observed, discrepancy_sd=allowed, count=5)
        for allowed in ([0.0, 0.1, 5.0], pd.Series({"c": 5.0, "a": 0.0, "b": 0.1}))
    ]
    np.testing.assert_allclose(*(wave.implausibility([[0.9, 0.1], [0.2, 0.2]]) for wave in waves))


def test_controls_outside_the_ensemble_warn(linear, normal):
    emulator = linear()
    observed = fgp.Observations(normal(emulator, [3.0, 0.6])[0][None], [[3.0]], sd=0.1)
    with pytest.warns(fgp.errors.ExtrapolationWarning, match="check the units"):
        fgp.history_match(emulator, observed, parameters=[1], count=5)


def rise(rate, height):
    return np.where(rate > 0.9, np.nan, height * (1 - np.exp(-rate * np.arange(1, 4))))


class Stated:
    """A user's model that states its own error."""

    bounds = {"rate": (0, 1), "height": (1, 3)}  # noqa: RUF012

    def predict(self, x):
        return rise(x[:, :1], x[:, 1:]), np.full(len(x), 0.04)


@pytest.mark.parametrize(("model", "sd"), [(Stated(), 0.05), (fgp.as_emulator(rise, Stated.bounds), 0.03)])
def test_a_users_model_or_function_is_matched(model, sd):
    wave = fgp.history_match(model, fgp.Observations(rise(0.5, 2.0), sd=0.03), count=20)
    expected = np.abs(rise(0.6, 1.7) - rise(0.5, 2.0)).max() / sd
    assert wave.implausibility([0.6, 1.7]).item() == pytest.approx(expected)
    assert wave.plausible([[0.5, 2.0], [0.95, 2.0]]).tolist() == [True, False]
    assert wave.plausible(wave.to_pandas()).all() and len(wave.theta) == 20
