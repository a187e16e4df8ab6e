"""The exact GP's solvers against dense algebra."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfgp.gp import Group, kernels
from torchfgp.gp.correlations import cross_correlations, cross_slopes
from torchfgp.gp.linalg import invert_lower
from torchfgp.gp.solvers.exact import ExactFactors


def problem(runs, widths, seed=0, d=3):
    """Factors with unequal nuggets and a kernel for each group, and the random stream that made them."""
    rng = np.random.default_rng(seed)
    edges = np.cumsum([0, *widths]).tolist()
    groups = [
        Group(torch.tensor(rng.uniform(1, 4, d)), str(rng.choice(kernels.NAMES)), 1e-3, start, stop)
        for start, stop in itertools.pairwise(edges)
    ]
    looseness = torch.tensor(1 / rng.integers(1, 4, runs))
    weights = torch.tensor(rng.normal(size=(runs, edges[-1])))
    return ExactFactors(torch.tensor(rng.random((runs, d))), looseness, weights, groups), looseness, rng


def dense(factors, looseness, queries):
    """Means (Q, R) and covariances (G, Q, Q) from the inverse of each correlation matrix."""
    means = []
    covariances = []
    n = len(factors.x)
    for group in factors.groups:
        points = torch.cat([factors.x, torch.tensor(queries)]) * group.scales
        whole = kernels.correlation(group.kernel, points, points).numpy()
        gain = whole[n:, :n] @ np.linalg.inv(whole[:n, :n] + np.diag(group.nugget * looseness.numpy()))
        means.append(gain @ factors.weights[:, group.columns].numpy())
        covariances.append(whole[n:, n:] - gain @ whole[:n, n:])
    return np.hstack(means), np.stack(covariances)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.lists(st.integers(1, 14), min_size=1, max_size=3), st.integers(1, 12), st.integers(1, 7))
def test_every_solver_matches_dense_algebra(runs, widths, count, size):
    factors, looseness, rng = problem(runs, widths, seed=runs + count)
    sets = rng.random((count, size, 3))
    queries = sets.reshape(-1, 3)
    mean, covariance = dense(factors, looseness, queries)
    within = np.einsum("gbibj->bgij", covariance.reshape(-1, count, size, count, size))
    for found in (factors.moments_numpy(queries), factors.moments(torch.tensor(queries))):
        np.testing.assert_allclose(found[0], mean, atol=1e-8)
        np.testing.assert_allclose(found[1], np.einsum("gqq->qg", covariance), atol=1e-9)
    joint_mean, joint_share = factors.joint(torch.tensor(sets))
    np.testing.assert_allclose(joint_mean, mean.reshape(count, size, -1), atol=1e-8)
    np.testing.assert_allclose(joint_share, within, atol=1e-9)
    for found in (factors.means_numpy(queries), factors.means(torch.tensor(queries))):
        np.testing.assert_allclose(found, mean, atol=1e-8)
    last = len(widths) - 1
    expected = factors.solved_cross(last, torch.tensor(queries)).T
    np.testing.assert_allclose(factors.solved_cross_numpy(last, queries), expected, atol=1e-10)


def test_a_query_gets_the_same_bits_in_any_batch_and_none_is_no_error():
    factors, _, rng = problem(150, [2, 7])
    queries = rng.random((75, 3))
    whole = factors.moments_numpy(queries)
    for part in (slice(0, 1), slice(5, 14), slice(31, 75), slice(0, 0)):
        for found, expected in zip(factors.moments_numpy(queries[part]), whole, strict=True):
            np.testing.assert_array_equal(found, expected[part])


def test_tiny_variances_of_an_ill_conditioned_kernel_keep_their_digits():
    rng = np.random.default_rng(0)
    x = torch.tensor(rng.random((300, 2)))
    group = Group(x.new_ones(2), "gaussian", 1e-10, 0, 1)
    factors = ExactFactors(x, x.new_ones(300), x[:, :1].sin(), [group])
    queries = rng.random((20, 2))
    mean, share = factors.moments_numpy(queries)
    assert share.max() < 1e-8
    np.testing.assert_allclose(share, factors.moments(torch.tensor(queries))[1], atol=1e-13)
    np.testing.assert_allclose(mean, np.sin(queries[:, :1]), atol=1e-5)


def test_joint_shares_have_the_gradient_of_finite_differences():
    factors, _, rng = problem(15, [1, 2], seed=1)
    assert torch.autograd.gradcheck(factors.joint, torch.tensor(rng.random((2, 3, 3)), requires_grad=True))


def test_a_factor_is_inverted_by_halves():
    factor = problem(301, [1])[0].factors[0]
    np.testing.assert_allclose(invert_lower(factor), np.linalg.inv(factor), atol=1e-9)


@pytest.mark.parametrize("kernel", kernels.NAMES)
def test_compiled_correlations_and_slopes_match_torch(kernel):
    rng = np.random.default_rng(0)
    a = torch.tensor(rng.random((5, 4)))
    b = torch.tensor(rng.random((37, 4)))
    np.testing.assert_allclose(cross_correlations(kernel, a, b), kernels.correlation(kernel, a, b), rtol=1e-13)
    slopes = kernels.slope(kernel, kernels.squared_distances(a, b))
    np.testing.assert_allclose(cross_slopes(kernel, a, b), slopes, rtol=1e-13)
    assert cross_correlations(kernel, a.requires_grad_(), b).requires_grad
