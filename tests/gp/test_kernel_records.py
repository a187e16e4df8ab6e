"""Saving GPyTorch kernels by name and arrays."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import constraints, priors
from gpytorch import kernels as k

import torchfgp as fgp
from torchfgp import _storage
from torchfgp.errors import InputError
from torchfgp.gp.gpytorch_kernels import Matern72Kernel
from torchfgp.gp.kernel_records import KernelRecord


def standard_kernels():
    bounded = constraints.Interval(0.1, 3.3)
    return [
        k.RBFKernel(ard_num_dims=2, lengthscale_prior=priors.GammaPrior(2.1, 3.0), lengthscale_constraint=bounded),
        k.ScaleKernel(k.MaternKernel(nu=0.5, active_dims=[1]), outputscale_prior=priors.LogNormalPrior(0.1, 1.0)),
        k.RQKernel(alpha_constraint=constraints.GreaterThan(0.3)) * k.PeriodicKernel(active_dims=[0]),
        Matern72Kernel() + k.CosineKernel(period_length_prior=priors.SmoothedBoxPrior(0.1, 2.0)) * k.RBFKernel(),
        k.PiecewisePolynomialKernel(q=1, lengthscale_prior=priors.UniformPrior(0.0, 9.0)),
        k.SpectralMixtureKernel(num_mixtures=2, ard_num_dims=2),
        k.LinearKernel(variance_prior=priors.HalfNormalPrior(2.0)) + k.ConstantKernel() + k.PolynomialKernel(power=2),
    ]


def log_priors(kernel):
    return {name: prior.log_prob(read(owner)).sum().item() for name, owner, prior, read, _ in kernel.named_priors()}


@pytest.mark.parametrize("kernel", standard_kernels(), ids=lambda kernel: type(kernel).__name__)
def test_standard_kernels_come_back_from_a_file(kernel, tmp_path):
    rng = np.random.default_rng(0)
    for index, parameter in enumerate(kernel.double().parameters()):
        parameter.data = torch.tensor(rng.normal(size=parameter.shape))
        parameter.requires_grad_(index != 1)
    _storage.save({"kernel": copy.deepcopy(kernel)}, tmp_path / "kernel.fgp")
    loaded = _storage.load(tmp_path / "kernel.fgp")["kernel"]
    x = torch.tensor(rng.random((6, 2)))
    assert type(loaded) is type(kernel)
    torch.testing.assert_close(loaded(x).to_dense(), kernel(x).to_dense(), rtol=1e-14, atol=0)
    assert log_priors(loaded) == pytest.approx(log_priors(kernel))
    assert [p.requires_grad for p in loaded.parameters()] == [p.requires_grad for p in kernel.parameters()]


def test_code_is_neither_saved_nor_run(tmp_path):
    class RBFKernel(gpytorch.kernels.RBFKernel):
        pass

    in_logs = constraints.Positive(transform=torch.exp, inv_transform=torch.log)
    on_a_square = k.RBFKernel()
    on_a_square.register_prior("lengthscale_prior", priors.NormalPrior(0.0, 1.0), lambda own: own.lengthscale**2)
    refused = {
        "with a RBFKernel in it": k.RQKernel() + RBFKernel(),
        "its own transform": k.RBFKernel(lengthscale_constraint=in_logs),
        "a function of the parameters": on_a_square,
    }
    for words, kernel in refused.items():
        with pytest.raises(InputError, match=words):
            _storage.save(kernel, tmp_path / "kernel.fgp")
    with pytest.raises(KeyError, match="MultiDeviceKernel"):
        KernelRecord("MultiDeviceKernel", {}, [], {}, [], {}, {}).kernel()


def test_an_emulator_with_its_own_kernel_predicts_the_same_from_its_file(tmp_path):
    x = fgp.designs.latin_hypercube(25, 2, seed=0).numpy()
    kernel = k.RQKernel() + k.ScaleKernel(k.MaternKernel())
    emulator = fgp.Emulator.flagp(kernel=kernel, nugget=1e-5).fit(x, np.sin(4 * x[:, 0]) + x[:, 1])
    emulator.save(tmp_path / "emulator.fgp")
    expected, found = (model.predict(0.9 * x) for model in (emulator, fgp.load(tmp_path / "emulator.fgp")))
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-9)
    np.testing.assert_allclose(found.sd, expected.sd, rtol=1e-6)
