"""Stochastic simulators: noise that is known, that repeats measure, and that varies with the inputs."""

import numpy as np
import pytest
import torch
from scipy.stats import qmc

import torchfgp as fgp
from torchfgp.errors import InputError
from torchfgp.gp.estimation.noise_shape import Sizes, fit_noise_shape
from torchfgp.scores import coverage, rmse

pytestmark = pytest.mark.filterwarnings("ignore:.*share their inputs")
NEW = np.random.default_rng(1).random((1500, 2))


def mean(x):
    return np.cos(3 * x[:, 0]) * (1 + x[:, 1])


def sd(x):
    return 0.03 + 0.3 * np.sin(np.pi * x[:, 1]) ** 4


def design(runs):
    return qmc.LatinHypercube(2, seed=0).random(runs)


@pytest.mark.parametrize("x", [np.repeat(design(50), 8, 0), design(400)], ids=["repeats", "no repeats"])
def test_intervals_follow_the_noise(x, tmp_path):
    rng = np.random.default_rng(0)
    fgp.Emulator(effort="quick").fit(x, rng.normal(mean(x), sd(x))).save(tmp_path / "model.fgp")
    emulator = fgp.load(tmp_path / "model.fgp")
    for part in (NEW[sd(NEW) < 0.05], NEW[sd(NEW) > 0.28]):
        prediction = emulator.predict(part)
        assert 0.65 < np.median(prediction.sd.numpy() / sd(part)) < 1.6
        assert coverage(prediction, rng.normal(mean(part), sd(part))) > 0.85
    low, high = emulator.summary().noise_range
    assert high > 4 * low


def test_the_noise_of_a_curve_varies_outside_the_basis_too():
    rng, x, times = np.random.default_rng(0), np.repeat(design(30), 4, 0), np.linspace(0, 1, 25)
    y = mean(x)[:, None] * times + sd(x)[:, None] * rng.normal(size=(120, 25))
    found = fgp.Emulator().fit(x, y).predict(NEW).sd.mean(1).numpy()
    assert np.quantile(found / sd(NEW), [0.1, 0.9]) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("tails", [np.inf, 3])
def test_even_noise_is_not_given_a_shape(tails):
    found = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        draws = rng.normal(size=150) if np.isinf(tails) else rng.standard_t(tails, 150)
        x, squares = torch.from_numpy(rng.random((150, 3))), torch.from_numpy(draws**2)
        found.append(fit_noise_shape(Sizes(x, squares, torch.ones_like(squares), 0 * squares), np.ones(3, bool), 0))
    assert sum(shape is not None for shape in found) <= 1


def test_noise_that_repeats_measure_is_kept_apart_from_the_emulators_error():
    def rough(x):
        return mean(x) + 0.2 * np.sin(60 * x[:, 0] * x[:, 1])

    x = np.repeat(design(80), 5, 0)
    y = np.random.default_rng(0).normal(rough(x), 0.05)
    emulator = fgp.Emulator().fit(x, y)
    assert emulator.summary().noise_sd == pytest.approx(np.sqrt(y.reshape(80, 5).var(1, ddof=1).mean()))
    assert emulator.summary().rmse > 2 * emulator.summary().noise_sd
    assert 0.88 < coverage(emulator.predict(NEW, noise=False), rough(NEW)) < 0.995


def test_known_noise_weights_each_run_through_updates_and_refits():
    x, known = design(120), np.where(np.arange(120) % 4 == 0, 1e-4, 0.5)
    y = np.random.default_rng(0).normal(mean(x), known)

    def error(emulator):
        return rmse(emulator.predict(NEW, noise=False), mean(NEW))

    blind = error(fgp.Emulator().fit(x, y))
    emulator = fgp.Emulator().fit(x[:90], y[:90], sd=known[:90])
    assert emulator.summary().noise_sd == pytest.approx(np.sqrt(np.mean(known[:90] ** 2)))
    with pytest.raises(InputError, match="pass sd="):
        emulator.update(x[90:], y[90:])
    assert error(emulator.update(x[90:], y[90:], sd=known[90:])) < 0.1 * blind
    assert error(emulator.refit()) < 0.1 * blind


def test_known_noise_is_carried_through_a_transform():
    x = design(60)
    y = np.exp(np.random.default_rng(0).normal(mean(x), 0.02))
    assert fgp.Emulator(transform="log").fit(x, y, sd=0.02 * y).summary().noise_sd == pytest.approx(0.02, rel=1e-3)


@pytest.mark.parametrize("source", ["known", "repeats"])
def test_a_little_noise_does_not_excuse_what_the_basis_leaves_out(source):
    def curves(x):
        return np.sin((2 + 5 * x[:, :1]) * np.linspace(0, 1, 20) + 3 * x[:, 1:])

    x = np.repeat(design(40), 2 if source == "repeats" else 1, 0)
    y = np.random.default_rng(0).normal(curves(x), 1e-6)
    emulator = fgp.Emulator(basis=fgp.bases.PCA(3), groups="shared").fit(x, y, sd=1e-6 if source == "known" else None)
    assert emulator.summary().noise_sd == pytest.approx(1e-6, rel=0.15)
    assert coverage(emulator.predict(NEW, noise=False), curves(NEW)) > 0.88


def test_a_gap_does_not_make_a_run_more_precise():
    x = design(30)
    y = np.exp(mean(x)[:, None] * np.linspace(0.5, 1, 6))
    known = 0.05 * y
    y[:8, 2:] = np.nan
    emulator = fgp.Emulator(transform="log", groups="shared").fit(x, y, np.arange(6), sd=known)
    assert emulator.summary().noise_sd == pytest.approx(0.05, rel=1e-3)
