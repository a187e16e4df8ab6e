"""Training the parameters of a user's GPyTorch kernel."""

import numpy as np
import pytest
import torch
from gpytorch import kernels as k
from gpytorch import priors

from torchfgp.errors import InputError
from torchfgp.gp import Group
from torchfgp.gp.estimation.own_kernel import with_trained_kernel

NUGGET_ONLY = np.array([False, True])


def trained(kernel, x, y, free=NUGGET_ONLY):
    x = torch.tensor(x)[:, None]
    start = Group(x.new_ones(1), "gaussian", 1e-3, 0, 1)
    return with_trained_kernel(start, kernel, x, torch.tensor(y).reshape(len(x), -1), None, free, 0)


def test_a_period_is_learnt_on_a_copy():
    x = np.random.default_rng(0).random(40)
    kernel = k.PeriodicKernel()
    kernel.period_length = 0.32
    before = {name: value.clone() for name, value in kernel.state_dict().items()}
    group = trained(kernel, x, np.sin(2 * np.pi * x / 0.3))
    assert group.kernel.period_length.item() == pytest.approx(0.3, abs=1e-3)
    assert group.kernel.lengthscale.item() == pytest.approx(kernel.lengthscale.item())  # the ranges were fixed
    assert not any(parameter.requires_grad for parameter in group.kernel.parameters())
    assert all(value.equal(before[name]) for name, value in kernel.state_dict().items())
    assert all(parameter.requires_grad and parameter.grad is None for parameter in kernel.parameters())


def test_the_shares_of_a_sum_are_learnt_and_fixed_parameters_stay():
    rng = np.random.default_rng(1)
    x = rng.random(50)
    parts = [k.ScaleKernel(k.RBFKernel()), k.ScaleKernel(k.MaternKernel(nu=0.5))]
    parts[0].base_kernel.lengthscale = 0.1
    parts[0].raw_outputscale.requires_grad_(False)
    squared = np.subtract.outer(x, x) ** 2
    covariance = np.exp(-squared / 0.02) + 0.1 * np.exp(-np.sqrt(squared) / np.log(2))
    y = np.linalg.cholesky(covariance) @ rng.normal(size=(50, 24))
    smooth, rough = trained(parts[0] + parts[1], x, y).kernel.kernels
    assert smooth.outputscale.item() == pytest.approx(np.log(2))
    assert (rough.outputscale / smooth.outputscale).item() == pytest.approx(0.1, rel=0.3)


def test_a_kernels_prior_counts():
    x = np.linspace(0, 1, 12)
    kernel = k.RQKernel()
    kernel.register_prior("alpha_prior", priors.NormalPrior(3.0, 0.01), "alpha")
    assert trained(kernel, x, np.sin(5 * x), np.ones(2, bool)).kernel.alpha.item() == pytest.approx(3.0, abs=0.05)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (k.RBFKernel(ard_num_dims=3), "does not accept the model's 1 inputs"),
        (k.RBFKernel(lengthscale_prior=priors.UniformPrior(2.0, 3.0)), "outside the range of its lengthscale_prior"),
    ],
)
def test_a_kernel_that_cannot_be_trained_is_refused(kernel, words):
    with pytest.raises(InputError, match=words):
        trained(kernel, np.linspace(0, 1, 5), np.arange(5.0))
