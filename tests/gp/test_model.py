import dataclasses

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from torchfgp.errors import NumericalWarning
from torchfgp.gp import Group, WeightModel, kernels
from torchfgp.gp.solvers import local


def textbook(name, a, b):
    r = np.maximum(cdist(a, b), 1e-30)
    if name == "gaussian":
        return np.exp(-(r**2))
    nu = int(name[-2]) / 2
    return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


def make(names, widths, n=90, d=3, nugget=1e-4, seed=0, **options):
    rng = np.random.default_rng(seed)
    edges = np.cumsum([0, *widths]).tolist()
    groups = [
        Group(torch.tensor(rng.uniform(1, 4, d)), name, nugget, start, stop)
        for name, start, stop in zip(names, edges, edges[1:], strict=False)
    ]
    x, weights = torch.tensor(rng.random((n, d))), torch.tensor(rng.normal(size=(n, edges[-1])))
    return WeightModel(x, weights, groups, counts=torch.tensor(rng.integers(1, 4, n)).double(), **options)


def by_hand(model, queries, m):
    x, means, variances = model.x.numpy(), [], []
    for query in queries.numpy():
        for group in model.groups:
            s = group.scales.numpy()
            rows = np.argsort(cdist(query[None] * s, x * s)[0])[:m]
            matrix = textbook(group.kernel, x[rows] * s, x[rows] * s) + np.diag(
                group.nugget / model.counts.numpy()[rows]
            )
            k, w = (
                textbook(group.kernel, x[rows] * s, query[None] * s)[:, 0],
                model.weights.numpy()[rows, group.columns],
            )
            means.append(k @ np.linalg.solve(matrix, w))
            amplitude = (w * np.linalg.solve(matrix, w)).sum(0) / len(rows)
            variances.append(amplitude * (1 + group.nugget - k @ np.linalg.solve(matrix, k)))
    return [np.concatenate(part).reshape(len(queries), -1) for part in (means, variances)]


@pytest.mark.parametrize("backend", ["auto", "torch"])
@given(
    groups=st.lists(st.tuples(st.sampled_from(kernels.NAMES), st.integers(1, 13)), min_size=1, max_size=3),
    m=st.integers(1, 50),
    d=st.integers(1, 5),
    count=st.integers(1, 11),
    n=st.sampled_from([1, 7, 24, 61]),
)
def test_both_paths_match_dense_algebra_for_any_kernel_size_and_width(backend, groups, m, d, count, n):
    model = make(*zip(*groups, strict=True), n=n, d=d, neighbors=m, backend=backend)
    queries = torch.tensor(np.random.default_rng(1).random((count, d)))
    for got, expected in zip(model.moments(queries), by_hand(model, queries, m), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("neighbors", [21, None])
def test_the_fast_path_gives_the_same_bits_whatever_the_batch(neighbors):
    model = make(["gaussian", "matern52"], [1, 6], neighbors=neighbors)
    queries = torch.tensor(np.random.default_rng(1).random((19, 3)))
    together = model.moments(queries)
    for i in (0, 7, 18):
        for alone, batch in zip(model.moments_numpy(queries[i : i + 1].numpy()), together, strict=True):
            np.testing.assert_array_equal(alone[0], batch[i])


def test_the_torch_path_does_not_depend_on_its_memory_budget(monkeypatch):
    model = make(["matern32"], [2], neighbors=10, backend="torch")
    whole = model.moments(model.x + 0.01)
    monkeypatch.setattr(local, "CHUNK", 500)
    torch.testing.assert_close(model.moments(model.x + 0.01), whole)


@pytest.mark.parametrize("neighbors", [12, None])
@pytest.mark.parametrize("kernel", kernels.NAMES)
def test_query_gradients_match_finite_differences_and_are_finite_at_a_run(kernel, neighbors):
    model = make([kernel], [2], n=30, neighbors=neighbors)
    assert torch.autograd.gradcheck(
        model.moments, torch.tensor([[0.3, 0.6, 0.5]], dtype=torch.float64).requires_grad_()
    )
    at_run = model.x[:1].clone().requires_grad_()
    assert torch.autograd.grad(sum(part.sum() for part in model.moments(at_run)), at_run)[0].isfinite().all()


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_jitter_is_raised_only_for_the_matrix_that_failed(backend):
    clean = make(["matern32"], [1], nugget=0.0, neighbors=6, backend=backend)
    x = clean.x.clone()
    x[:2] = 5.0
    queries = torch.cat([x[:1], clean.x[40:45] + 0.01])
    with pytest.warns(NumericalWarning, match="^1 correlation matrices"):
        mean, variance = dataclasses.replace(clean, x=x).moments(queries)
    assert mean.isfinite().all() and (variance >= 0).all()
    assert torch.equal(mean[1:], dataclasses.replace(clean, x=x).moments(queries[1:])[0])


@pytest.mark.parametrize("neighbors", [15, None])
def test_leave_one_out_is_refitting_without_the_run(neighbors):
    model = dataclasses.replace(make(["matern52", "gaussian"], [2, 1], n=40, neighbors=neighbors), counts=None)
    model = dataclasses.replace(model, amplitude=torch.ones(3).double(), trend=torch.ones(4, 3).double())
    without = dataclasses.replace(model.restricted(torch.arange(1, 40)), neighbors=neighbors)
    torch.testing.assert_close(model.leave_one_out(torch.tensor([0])), without.moments(model.x[:1]))


def test_a_gpytorch_kernel_runs_on_the_torch_path():
    named = make(["matern52"], [2], neighbors=20)
    own = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=2.5)).double().requires_grad_(False)
    own.base_kernel.lengthscale = torch.tensor(5.0, dtype=torch.float64).sqrt()
    custom = dataclasses.replace(named, groups=[dataclasses.replace(named.groups[0], kernel=own)])
    torch.testing.assert_close(custom.moments(named.x[:5] + 0.02), named.moments(named.x[:5] + 0.02))
