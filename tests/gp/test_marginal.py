import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfgp.gp import kernels
from torchfgp.gp.estimation import marginal
from torchfgp.gp.estimation.marginal import Marginals
from torchfgp.gp.solvers.greedy import Criterion, grow

t = torch.from_numpy


def problems(count, size, d, seed):
    random = np.random.default_rng(seed)
    x = random.random((3 * size, d))
    rows = np.stack([random.permutation(len(x))[:size] for _ in range(count)])
    values = np.sin(3 * x.sum(1))[rows] + 0.1 * random.standard_normal(rows.shape)
    rows[::2, max(2, size - 3) :] = -1
    return x, rows, values, np.c_[random.normal(0.5, 0.3, (count, d)), random.uniform(-8, -2, count)]


def dense_score(x, rows, values, logs, kernel):
    points, v = t(x[rows[rows >= 0]] * np.exp(logs[:-1])), values[rows >= 0]
    matrix = kernels.correlation(kernel, points, points).numpy() + np.exp(logs[-1]) * np.eye(len(v))
    return 0.5 * np.linalg.slogdet(matrix)[1] + len(v) / 2 * np.log(v @ np.linalg.solve(matrix, v) / len(v))


@pytest.mark.parametrize("backend", ["auto", "torch"])
@given(st.integers(1, 10), st.integers(2, 23), st.integers(1, 4), st.sampled_from(kernels.NAMES), st.integers(0, 99))
def test_scores_match_dense_algebra_and_finite_differences(backend, count, size, d, kernel, seed):
    x, rows, values, logs = problems(count, size, d, seed)
    score = Marginals(t(x), t(rows), t(values), kernel, backend).score(logs)
    for i in (0, count - 1):
        at = [dense_score(x, rows[i], values[i], logs[i] + step, kernel) for step in (0, *(1e-5 * np.eye(d + 1)))]
        back = [dense_score(x, rows[i], values[i], logs[i] - step, kernel) for step in 1e-5 * np.eye(d + 1)]
        assert score.value[i] == pytest.approx(at[0], abs=1e-8)
        np.testing.assert_allclose(score.gradient[i], (np.array(at[1:]) - back) / 2e-5, atol=1e-4)


def test_the_paths_agree_at_the_size_where_they_switch_and_with_a_tiny_nugget():
    x, rows, _, logs = problems(2, marginal._MOST_IN_LANES, 3, 0)
    logs[:, -1] = np.log(1e-8)
    data = t(x), t(rows), t(np.sin(3 * x.sum(1))[rows])
    for fast, slow in zip(Marginals(*data).score(logs), Marginals(*data, backend="torch").score(logs), strict=True):
        np.testing.assert_allclose(fast, slow, rtol=1e-4, atol=1e-3)


def test_a_problem_scores_the_same_in_any_batch():
    x, rows, values, logs = problems(11, 12, 2, 1)
    whole, which = Marginals(t(x), t(rows), t(values)), np.array([9, 2])
    assert np.array_equal(whole.score(logs).gradient[which], whole.score(logs[which], which).gradient)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@given(st.integers(8, 70), st.sampled_from(["gaussian", "matern32"]), st.integers(0, 99))
def test_greedy_choices_are_those_of_refactoring_for_every_candidate(backend, candidates, kernel, seed):
    random = np.random.default_rng(seed)
    offsets, owner = random.normal(size=(2, candidates, 2)), np.array([0, 1, 1, 1])
    scales, importance = random.uniform(0.3, 1.5, (4, 2)), random.random(4)
    criterion = Criterion(t(owner), t(scales), t(importance), kernel, 1e-4)
    chosen = grow(t(offsets), t(np.array([[0, 1, 2], [5, 3, 0]])), 7, criterion, backend).numpy()
    for query, step in [(0, 3), (1, 4), (1, 6)]:
        rest = np.setdiff1d(np.arange(candidates), chosen[query, :step])
        sets, total = offsets[query, np.c_[np.tile(chosen[query, :step], (len(rest), 1)), rest]], 0
        for gp in np.flatnonzero(owner == query):
            points = t(sets * scales[gp])
            matrix = kernels.correlation(kernel, points, points).numpy() + 1e-4 * np.eye(step + 1)
            cross = kernels.correlation(kernel, points, 0 * points[:, :1]).numpy()
            total = total + importance[gp] * (1 - (cross * np.linalg.solve(matrix, cross)).sum((1, 2)))
        assert chosen[query, step] == rest[total.argmin()]
