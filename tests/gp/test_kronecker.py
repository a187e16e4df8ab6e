import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchfgp.gp.solvers import kronecker
from torchfgp.gp.solvers.kronecker import KrigingFunctions, Lattice


def positive_definite(size, random):
    root = random.normal(size=(size, size + 2))
    return torch.from_numpy(root @ root.T)


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=3))
def test_multiply_matches_the_dense_product(shapes):
    random = np.random.default_rng(0)
    factors = [torch.from_numpy(random.normal(size=shape)) for shape in shapes]
    dense = functools.reduce(torch.kron, factors)
    values = torch.from_numpy(random.normal(size=(3, dense.shape[1])))
    torch.testing.assert_close(kronecker.multiply(factors, values), values @ dense.T)


@pytest.mark.parametrize("sizes", [(), (24,), (4, 6), (2, 3, 4)])
def test_evidence_is_the_dense_student_t(sizes):
    random = np.random.default_rng(1)
    data, runs = torch.from_numpy(random.normal(size=(5, 24))), positive_definite(5, random)
    outputs = [positive_definite(size, random) for size in sizes]
    dense = functools.reduce(np.kron, [runs, *(outputs or [np.eye(24)])])
    found, flat = kronecker.evidence(data, runs, outputs), data.numpy().ravel()
    assert found.log_density.item() == pytest.approx(stats.multivariate_t(shape=dense, df=1).logpdf(flat))
    assert found.amplitude.item() == pytest.approx((1 + flat @ np.linalg.solve(dense, flat)) / (1 + 120 - 2))


def test_a_grid_is_found_in_any_order_and_thinned_consistently():
    random = np.random.default_rng(2)
    grid = torch.cartesian_prod(*(torch.from_numpy(np.sort(random.random(size))) for size in (5, 7)))
    shuffled = grid[random.permutation(35)]
    lattice, order = Lattice.of(shuffled)
    assert lattice.sizes == [5, 7]
    assert torch.equal(shuffled[order], grid)
    assert Lattice.of(shuffled[1:])[0].sizes == [34]
    smaller, positions = lattice.thinned(3, random)
    assert torch.equal(torch.cartesian_prod(*(block[:, 0] for block in smaller.blocks)), grid[positions])


def test_truncated_functions_keep_the_leading_eigenvalues_and_account_for_the_rest():
    grid = torch.cartesian_prod(*(torch.linspace(0, 1, size, dtype=torch.float64) for size in (5, 6)))
    lattice, scales = Lattice.of(grid)[0], grid.new_tensor([2.0, 3.0])
    functions = KrigingFunctions.of(lattice, grid[0], grid[-1], "matern32", scales, 1e-3, 9)
    dense = torch.kron(*lattice.factors("matern32", scales, 1e-3))
    values, (spectrum, vectors) = functions(grid), torch.linalg.eigh(dense)
    torch.testing.assert_close(values.T @ values, vectors[:, -9:] * spectrum[-9:] @ vectors[:, -9:].T)
    torch.testing.assert_close(functions.unexplained(values), vectors[:, :-9].square() @ spectrum[:-9])
