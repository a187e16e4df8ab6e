"""Narrow modes whose slopes lie far below a broad false one."""

import numpy as np
from scipy import stats

from torchfgp.sampling import sample
from torchfgp.sampling.auto.scouts import scout
from torchfgp.sampling.target import Evaluator


def oscillation(seed):
    """A frequency and a phase, seen through a model whose error is large in one region far from the truth."""
    rng = np.random.default_rng(seed)
    times, truth = np.linspace(0, 1, 40), rng.uniform(-1, 1, 2)

    def model(z):
        share = stats.norm.cdf(z)
        return np.sin(90 * share[:, :1] * times + 6 * share[:, 1:])

    measured = model(truth[None]) + rng.normal(0, 0.02, 40)

    def log_likelihood(z):
        variance = 0.02**2 + np.exp(-((z + 1.5 * np.sign(truth)) ** 2).sum(1) / 0.4**2)
        return -0.5 * ((measured - model(z)) ** 2).sum(1) / variance - 20 * np.log(variance)

    return log_likelihood, truth


def test_scouts_find_most_needles(known):
    found = 0
    for seed in range(12):
        log_likelihood, truth = oscillation(seed)
        evaluate, rng = Evaluator(known.target_of(2, log_likelihood)), np.random.default_rng(seed)
        points = evaluate.draw(2000, rng)
        summits, heights, _ = scout(evaluate, rng, points, evaluate.density(points), np.ones(2), 10_000)
        found += np.abs(summits[heights.argmax()] - truth).max() < 0.05
    assert found >= 10


def test_a_recovered_mode_gets_its_true_share(known):
    """The needle is a thousandth as wide in each direction, and holds a third of the mass."""
    centre, other = np.array([1.2, -0.7]), np.array([-1.2, 0.7])

    def log_likelihood(z):
        broad = -0.5 * ((z - other) ** 2).sum(1) / 0.2**2 - 2 * np.log(0.2)
        radius = ((z - centre) ** 2).sum(1) / 2e-4**2
        needle = -4 * np.log1p(radius / 6) - 2 * np.log(2e-4) + np.log(0.5)  # Student-t
        return np.logaddexp(broad, needle) + 0.5 * (z**2).sum(1).clip(0, 9)

    run = sample(known.target_of(2, log_likelihood), budget=100_000)
    known.assert_mean(run.draws[..., 0] > 0, 1 / 3)


def test_one_hill_needs_one_scout(known):
    evaluate, rng = Evaluator(known.gaussian([0.01, 0.1, 0.3]).target), np.random.default_rng(0)
    points = evaluate.draw(2000, rng)
    summits, *_ = scout(evaluate, rng, points, evaluate.density(points), np.ones(3), 10_000)
    assert len(summits) == 1
    assert evaluate.evaluations < 2000 + 1000
