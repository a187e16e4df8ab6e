import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfgp.errors import InputError
from torchfgp.gp import Group, WeightModel, kernels
from torchfgp.gp.gpytorch_kernels import as_gpytorch
from torchfgp.gp.solvers import joint, joint_fast
from torchfgp.gp.solvers.joint import joint_moments

tensor = torch.from_numpy


def make(n=80, kernel="matern52", nugget=1e-6, **options):
    rng = np.random.default_rng(0)
    x = rng.random((n, 2))
    weights = np.c_[np.sin(5 * x[:, 0]) + x[:, 1], x[:, 0] * np.cos(4 * x[:, 1]), np.sin(6 * x.prod(1))]
    groups = [
        Group(tensor(np.array([9.0, 4.0])), kernel, nugget, 0, 1),
        Group(tensor(np.array([5.0, 8.0])), "matern32", nugget, 1, 3),
    ]
    return WeightModel(tensor(x), tensor(weights), groups, **options)


def extras(n=80):
    rng = np.random.default_rng(1)
    parts = {"counts": 1.0 + np.arange(n) % 3, "trend": rng.normal(size=(3, 3)), "amplitude": np.array([2.0, 0.5, 1])}
    return {name: tensor(value) for name, value in parts.items()}


def path(count):
    t = np.linspace(0, 5.5, count)
    return tensor(0.5 + 0.35 * np.c_[np.cos(t), np.sin(t)])


def dense(model, unit, noise):
    """The exact GP's means (Q, R) and covariances (R, Q, Q)."""
    means, covariances, n = [], [], len(model.x)
    for column, index in enumerate(model.group_of.tolist()):
        group, w = model.groups[index], model.residuals[:, column].numpy()
        scaled = torch.cat([model.x, unit]) * group.scales
        matrix = kernels.correlation(group.kernel, scaled, scaled).detach().numpy()
        matrix = matrix + group.nugget * np.diag(np.r_[model.looseness.numpy(), np.full(len(unit), noise)])
        gain = np.linalg.solve(matrix[:n, :n], matrix[:n, n:]).T
        amplitude = w @ np.linalg.solve(matrix[:n, :n], w) / n if model.amplitude is None else model.amplitude[column]
        means.append(gain @ w)
        covariances.append(float(amplitude) * (matrix[n:, n:] - gain @ matrix[:n, n:]))
    trend = 0 if model.trend is None else (model.trend[0] + unit @ model.trend[1:]).numpy()
    return np.stack(means, 1) + trend, np.stack(covariances)


def implied(correlate, count):
    """The covariances (R, Q, Q) of the linear map."""
    root = correlate(tensor(np.eye(count)[:, :, None].repeat(3, 2))).numpy()
    return np.einsum("sqr,spr->rqp", root, root)


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("options", [{}, extras(), {"kernel": as_gpytorch("matern52")}])
def test_an_exact_gp_at_few_queries_is_the_dense_one(options, noise):
    model, unit = make(nugget=1e-3, **options), path(30)
    mean, variance, correlate = joint_moments(model, unit, noise=noise)
    expected, covariance = dense(model, unit, noise)
    np.testing.assert_allclose(mean, expected, atol=1e-9)
    np.testing.assert_allclose(implied(correlate, 30), covariance, atol=1e-9)
    np.testing.assert_allclose(variance.T, np.einsum("rqq->rq", covariance), atol=1e-9)


@pytest.mark.parametrize("neighbors", [None, 40])
@pytest.mark.parametrize("nugget", [1e-8, 1e-3])
def test_a_long_path_is_close_to_the_dense_gp(neighbors, nugget):
    model, unit = make(nugget=nugget, **extras()), path(300)
    mean, variance, correlate = joint_moments(model, unit, neighbors)
    (expected, covariance), found = dense(model, unit, True), implied(correlate, 300)
    sd = np.sqrt(np.einsum("rqq->rq", covariance))
    assert np.abs((mean.numpy() - expected) / sd.T).max() < 0.25
    assert np.abs((found - covariance) / (sd[:, :, None] * sd[:, None])).max() < 0.1
    np.testing.assert_allclose(variance.T, np.einsum("rqq->rq", found), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, extras()])
def test_one_query_is_the_marginal_prediction(options):
    model = make(neighbors=13, **options)
    torch.testing.assert_close(joint_moments(model, path(1))[:2], model.moments(path(1)))


@pytest.mark.parametrize("change", [{"backend": "torch", "search": "torch"}, {"kernel": as_gpytorch("matern52")}])
@pytest.mark.parametrize("neighbors", [None, 10])
def test_the_torch_path_agrees(change, neighbors):
    normals = tensor(np.random.default_rng(0).normal(size=(3, 50, 3)))
    fast, slow = (joint_moments(make(77, neighbors=neighbors, **options), path(50)) for options in ({}, change))
    torch.testing.assert_close(fast[:2], slow[:2], rtol=1e-6, atol=1e-7)
    torch.testing.assert_close(fast[2](normals), slow[2](normals), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("neighbors", [None, 25])
@pytest.mark.parametrize("kernel", ["gaussian", "matern12", "matern72"])
def test_repeated_points_and_training_points(kernel, neighbors):
    model = make(kernel=kernel, nugget=1e-12, neighbors=neighbors)
    unit = torch.cat([path(1).expand(50, 2), model.x[:10], model.x[:10], path(60)])
    mean, variance, correlate = joint_moments(model, unit, noise=False)
    draws = mean + correlate(tensor(np.random.default_rng(0).normal(size=(20, len(unit), 3))))
    assert (variance >= 0).all()
    assert (draws[:, :50] - draws[:, :1]).abs().max() < 1e-4 < draws[:, 0].std(0).min()
    assert (draws[:, 50:70] - model.weights[:10].repeat(2, 1)).abs().max() < 1e-4


def test_a_day_long_path_is_smooth_repeatable_and_has_the_stated_variance():
    model = dataclasses.replace(make(n=500, nugget=1e-12, neighbors=20), amplitude=extras()["amplitude"])
    normals = tensor(np.random.default_rng(0).normal(size=(200, 8641, 3)))
    mean, variance, correlate = joint_moments(model, path(8641))
    errors = correlate(normals)
    assert ((errors.square().mean(0) / variance).mean(0) - 1).abs().max() < 0.06
    assert ((mean + errors[:5]).diff(2, dim=1).abs().amax((0, 1)) < 0.1 * variance.mean(0).sqrt()).all()
    assert joint_moments(model, path(8641))[2](normals[:3]).equal(errors[:3])


@pytest.mark.parametrize("neighbors", [None, 10])
def test_no_queries_and_bad_input(neighbors):
    model = make(neighbors=neighbors)
    mean, _, correlate = joint_moments(model, path(0))
    assert correlate(mean[None]).shape == (1, 0, 3)
    with pytest.raises(InputError, match="normals"):
        correlate(mean)
    with pytest.raises(InputError, match="finite"):
        joint_moments(model, path(3) * np.nan)


@given(st.sampled_from([4, 8, 32]), st.integers(1, 40), st.integers(0, 99))
def test_products_are_right_however_sets_overlap(size, rows, seed):
    rng = np.random.default_rng(seed)
    vectors, sets = rng.normal(size=(rows, 16)), rng.integers(-1, rows, (9, size), np.int32)
    sets[4], sets[6] = rng.permutation(sets[3]), sets[5]
    chosen = vectors[sets] * (sets >= 0)[..., None]
    np.testing.assert_allclose(joint_fast.set_products(vectors, sets), chosen @ chosen.swapaxes(1, 2), atol=1e-12)


@pytest.mark.parametrize("noise", [True, False])
def test_an_exact_gp_keeps_its_marginals_in_batches_of_any_size(noise, monkeypatch):
    model = make(77, nugget=1e-4, tilt=tensor(np.random.default_rng(2).normal(size=(4, 2))), **extras(77))
    normals = tensor(np.random.default_rng(0).normal(size=(2, 150, 3)))
    whole = joint_moments(model, path(150), noise=noise)
    torch.testing.assert_close(whole[:2], model.moments(path(150), noise=noise), rtol=1e-9, atol=1e-12)
    monkeypatch.setattr(joint, "_AT_ONCE", 13)
    assert torch.equal(joint_moments(model, path(150), noise=noise)[2](normals), whole[2](normals))
