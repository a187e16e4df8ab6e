import dataclasses

import numpy as np
import pytest
import torch
from scipy.optimize import rosen, rosen_der

from torchfgp.gp import Group, kernels
from torchfgp.gp.estimation.leave_one_out import Conditionals, parameters
from torchfgp.gp.estimation.optimize import minimize


def problem(n=40, **options):
    rng = np.random.default_rng(0)
    x, weights, counts = rng.random((n, 3)), rng.normal(size=(n, 7)), rng.integers(1, 4, n)
    return Conditionals(*map(torch.tensor, (x, 1 / counts, weights, rng.permutation(n))), np.ones(4, bool), **options)


def groups():
    scales = torch.tensor([2.0, 0.7, 3.0], dtype=torch.float64)
    return [Group(scales * (1 + i), name, 1e-2, i, min(7, 1 + 2 * i)) for i, name in enumerate(kernels.NAMES)]


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("neighbors", [1, 6, 17])
def test_analytic_gradients_match_autograd(neighbors, ordered):
    fast = problem(ordered=ordered)
    arguments = groups(), parameters(groups()), fast.neighbors(groups(), neighbors)
    slow = dataclasses.replace(fast, backend="torch")
    np.testing.assert_allclose(fast.evaluate(*arguments), slow.evaluate(*arguments), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("ordered", [False, True])
def test_the_score_gradient_matches_finite_differences(ordered):
    noisy = problem(ordered=ordered, importance=np.linspace(1, 3, 40), noise=torch.ones(5, 7, dtype=torch.float64))
    logs, rows = parameters(groups()), noisy.neighbors(groups(), 9)
    for k, step in enumerate(1e-6 * np.eye(4)):
        up, down = (noisy.score(groups(), logs + sign * step, rows)[0] for sign in (1, -1))
        np.testing.assert_allclose(noisy.score(groups(), logs, rows)[1][:, k], (up - down) / 2e-6, atol=1e-7)


def test_ordered_conditionals_on_all_earlier_runs_are_the_exact_likelihood():
    ordered, logs = problem(ordered=True), parameters(groups())
    variance, squared = ordered.evaluate(groups(), logs, ordered.neighbors(groups(), 39))[..., 0]
    value, gradient = ordered._exact_score(groups(), logs)
    np.testing.assert_allclose(2 * value, np.log(variance).mean(1) + np.log((squared / variance).mean(1)))
    for k, step in enumerate(1e-6 * np.eye(4)):
        up, down = (ordered._exact_score(groups(), logs + sign * step)[0] for sign in (1, -1))
        np.testing.assert_allclose(gradient[:, k], (up - down) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("ordered", [False, True])
def test_the_scales_and_nugget_of_a_known_process_are_recovered(ordered):
    base, scales = problem(500, ordered=ordered), torch.tensor([8.0, 4.0, 1.5], dtype=torch.float64)
    matrix = kernels.correlation("matern52", base.x * scales, base.x * scales) + (1e-3 * base.looseness).diag()
    known = dataclasses.replace(base, weights=torch.linalg.cholesky(matrix) @ base.weights)
    fitted = [Group(torch.ones_like(scales), "matern52", 1e-4, 0, 7)]
    for _ in range(2):
        fitted = known.fit(fitted, known.neighbors(fitted, 30), 30, 1e-5)[0]
    np.testing.assert_allclose(fitted[0].scales, scales, rtol=0.3)
    assert 3e-4 < fitted[0].nugget < 3e-3


def test_each_minimisation_runs_on_its_own_within_its_bounds():
    def objective(points, _):
        return np.array([rosen(p) for p in points]), np.array([rosen_der(p) for p in points])

    start, high = np.array([[-1.2, 1.0], [0.0, 0.0], [0.0, 0.0]]), np.array([[9, 9], [0.5, 9], [9, 9.0]])
    best = minimize(objective, start, np.full(2, -9.0), high, evaluations=300, tolerance=1e-10)
    np.testing.assert_allclose(best.point, [[1, 1], [0.5, 0.25], [1, 1]], atol=0.03)
    alone = minimize(objective, start[:1], np.full(2, -9.0), high[:1], evaluations=300, tolerance=1e-10)
    np.testing.assert_array_equal(alone.point[0], best.point[0])
