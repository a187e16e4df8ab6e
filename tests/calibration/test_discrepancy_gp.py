"""The discrepancy's GP: the NumPy twin against GPyTorch, and a user's kernel with its priors."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torchfgp._support import load_pyro
from torchfgp.calibration.discrepancy_gp import ControlProcess
from torchfgp.calibration.likelihood.discrepancy import IntegratedBias
from torchfgp.calibration.likelihood.gaussian import Solved
from torchfgp.errors import InputError

load_pyro()
from gpytorch import kernels, priors  # noqa: E402

SITES = np.random.default_rng(0).random((5, 2))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from("abc"), max_size=4), st.integers(0, 1000))
def test_the_twin_equals_the_gpytorch_kernel(labels, seed):
    rng = np.random.default_rng(seed)
    controls = rng.random((6 if labels else 1, len(labels)))
    process = ControlProcess(controls, labels, None, 1.0, 1e-6)
    nuisance = rng.uniform(0.05, 3, (3, 1 + len(set(labels))))
    assert len(process.nuisances) == nuisance.shape[1]
    expected = process.between(controls, controls, nuisance)
    np.testing.assert_allclose(process.covariance(nuisance), expected, atol=1e-11)
    root = process.root(torch.from_numpy(nuisance))
    np.testing.assert_allclose(root @ root.mT, expected, atol=1e-11)


def test_a_kernels_parameters_with_priors_are_inferred_and_the_others_stand():
    rough = kernels.MaternKernel(1.5, ard_num_dims=2, lengthscale_prior=priors.GammaPrior(3.0, 6.0))
    smooth = kernels.RQKernel().double()
    smooth.register_prior("any_name", priors.LogNormalPrior(0.0, 0.5), "alpha")
    kernel = kernels.ScaleKernel(rough * smooth, outputscale_prior=priors.GammaPrior(2.0, 4.0))
    before = {name: value.clone() for name, value in kernel.state_dict().items()}
    process = ControlProcess(SITES, ["speed", "mass"], kernel, 1.0, 0.0)
    assert list(process.nuisances) == [
        "discrepancy_sd",
        "discrepancy_kernels.0.lengthscale[speed]",
        "discrepancy_kernels.0.lengthscale[mass]",
        "discrepancy_kernels.1.alpha",
    ]
    amplitude, length, *_ = (prior.distribution() for prior in process.nuisances.values())
    at = torch.tensor(0.7, dtype=torch.float64, device="cpu")
    assert length.log_prob(at).item() == pytest.approx(stats.gamma(3, scale=1 / 6).logpdf(0.7))
    assert amplitude.log_prob(at).exp().item() == pytest.approx(1.4 * stats.gamma(2, scale=1 / 4).pdf(0.49))

    nuisance = np.array([[2.0, 0.3, 0.9, 1.5], [0.5, 1.2, 0.2, 0.4]])
    gaps = SITES[:, None] - SITES
    for row, covariance in zip(nuisance, process.covariance(nuisance), strict=True):
        distance = np.sqrt(3 * ((gaps / row[1:3]) ** 2).sum(2))
        rational = (1 + (gaps**2).sum(2) / (2 * row[3] * smooth.lengthscale.item() ** 2)) ** -row[3]
        np.testing.assert_allclose(covariance, row[0] ** 2 * (1 + distance) * np.exp(-distance) * rational, rtol=1e-6)
        held = process.kernels.scaled(torch.from_numpy(row))(torch.from_numpy(SITES)).to_dense()
        np.testing.assert_allclose(held, covariance, rtol=1e-6)
    assert torch.autograd.gradcheck(process.root, torch.from_numpy(nuisance).requires_grad_(), atol=1e-4)
    assert all(torch.equal(value, before[name]) for name, value in kernel.state_dict().items())


def test_a_prior_that_cannot_be_used_is_refused():
    derived = kernels.RBFKernel()
    derived.register_prior("square", priors.GammaPrior(2.0, 2.0), lambda kernel: kernel.lengthscale**2)
    with pytest.raises(InputError, match="square is not a prior on one of its parameters"):
        ControlProcess(SITES, ["a", "b"], derived, 1.0, 0.0)
    with pytest.raises(InputError, match="SmoothedBoxPrior"):
        ControlProcess(SITES, ["a", "b"], kernels.RBFKernel(lengthscale_prior=priors.SmoothedBoxPrior(0.1, 1)), 1, 0)


def test_joint_errors_against_dense_conditioning():
    """Five sites with three values each, two functions, and errors that are correlated between all of them."""
    rng = np.random.default_rng(1)
    basis, residual, mixing = rng.normal(size=(2, 3)), rng.normal(size=15), rng.normal(size=(15, 15))
    errors, design = mixing @ mixing.T / 15 + 0.1 * np.eye(15), np.kron(np.eye(5), basis)
    weighted = design @ np.linalg.inv(errors)
    solved = Solved(None, (weighted @ design.T)[None], (weighted @ residual)[None])
    bias, nuisance = IntegratedBias(SITES, ["a", "b"], None, 1.0, 2), np.array([[0.8, 0.4, 0.7]])

    new = np.vstack([rng.random((2, 2)), SITES])
    prior = np.kron(0.64 * np.exp(-0.5 * (((new[:, None] - new) / [0.4, 0.7]) ** 2).sum(2)), np.eye(2))
    cross = prior[:, 4:] @ design
    total = errors + design.T @ cross[4:]
    mean, covariance = cross @ np.linalg.solve(total, residual), prior - cross @ np.linalg.solve(total, cross.T)
    with_it, without = (stats.multivariate_normal(cov=matrix).logpdf(residual) for matrix in (total, errors))

    assert bias.log_gain(solved, None, nuisance).item() == pytest.approx(with_it - without, abs=1e-4)
    np.testing.assert_allclose(bias.at_sites(solved, nuisance).ravel(), mean[4:], atol=1e-4)
    np.testing.assert_allclose(bias.predict(solved, None, nuisance, new)[0].ravel(), mean, atol=1e-4)
    weights = bias.conditioned(solved, nuisance, basis, read=np.asarray)(new)
    np.testing.assert_allclose(weights.mean.ravel(), mean, atol=1e-4)
    np.testing.assert_allclose(weights.covariance_matrix, covariance, atol=1e-4)
