"""Pyro's own sampler on `Problem.model`, and the discrepancy as a GPyTorch model."""

import numpy as np
import pytest
import torch

import torchfgp as fgp
from torchfgp._support import load_pyro
from torchfgp.calibration import Problem, optimize_on_site
from torchfgp.errors import InputError
from torchfgp.sampling import ess

pyro = load_pyro()
import gpytorch  # noqa: E402


def test_pyros_nuts_samples_the_model(linear, normal):
    emulator = linear()
    y = normal(emulator, [0.45, 0.55])[0] + np.random.default_rng(0).normal(0, 0.3, 12)
    problem = Problem(emulator, fgp.Observations(y, sd=0.3), fixed={"x1": 0.55})
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.manual_seed(0)
        kernel = pyro.infer.NUTS(problem.model, max_tree_depth=3)
        chain = pyro.infer.MCMC(kernel, num_samples=150, warmup_steps=30, disable_progbar=True)
        chain.run()
    draws, grid = chain.get_samples()["x0"].numpy(), np.linspace(0.001, 0.999, 500)
    mass = problem.log_density(grid[:, None]).softmax(0).numpy()
    sd, error = np.sqrt(mass @ (grid - mass @ grid) ** 2), ess(draws[None]) ** -0.5
    assert error < 0.25
    assert abs(draws.mean() - mass @ grid) < 4 * sd * error
    assert draws.std() == pytest.approx(sd, rel=3 * error)


@pytest.fixture(scope="module")
def biased(fitted):
    emulator, simulator = fitted
    speeds = np.linspace(1.1, 1.9, 5)[:, None]
    y = simulator(np.c_[speeds, np.tile([1.1, 220], (5, 1))]) + 0.3 * np.sin(4 * speeds)
    observed = fgp.Observations(y + np.random.default_rng(0).normal(0, 0.03, y.shape), speeds, sd=0.03)
    kernel = gpytorch.kernels.MaternKernel(2.5, lengthscale_prior=gpytorch.priors.LogNormalPrior(-1.0, 0.3))
    choice = fgp.Discrepancy("linear", kernel=kernel)
    return fgp.calibrate(emulator, observed, parameters=[1, 2], discrepancy=choice, sampler="map", chains=2)


def test_the_conditioned_model_predicts_as_the_posterior_does(biased, fitted):
    model, new = biased.discrepancy_model(), np.array([[1.1], [1.42], [1.95]])
    weights, expected = model(new), biased.predict(new).discrepancy
    assert isinstance(model, gpytorch.models.GP)
    assert isinstance(model.covar_module.base_kernel, gpytorch.kernels.MaternKernel)
    length = biased.nuisance["discrepancy_lengthscale"].item()
    assert model.covar_module.base_kernel.lengthscale.item() == pytest.approx(length)
    torch.testing.assert_close(weights.mean @ model.basis, expected.mean, atol=1e-6, rtol=0)
    blocks = weights.covariance_matrix.reshape(3, 2, 3, 2)
    variance = torch.einsum("id,mimj,jd->md", model.basis, blocks, model.basis)
    torch.testing.assert_close(variance, expected.variance, atol=0, rtol=1e-4)
    truth = fitted[1]([[1.42, 1.1, 220]])[0] + 0.3 * np.sin(4 * 1.42)
    np.testing.assert_allclose(biased.predict(new).mean[1], truth, atol=0.08)


def test_a_posterior_is_saved_with_its_kernel_and_priors(biased, tmp_path):
    biased.save(tmp_path / "posterior.fgp")
    restored = fgp.load(tmp_path / "posterior.fgp")
    assert restored.assumptions()["prior of discrepancy_lengthscale"] == "LogNormal(loc=-1, scale=0.3)"
    torch.testing.assert_close(restored.predict([1.5]).mean, biased.predict([1.5]).mean)


def test_on_site_calibration_has_the_same_model_and_verdicts():
    sites, theta = np.linspace(0, 1, 10)[:, None], np.linspace(0, 1, 8)[:, None]
    emulator = fgp.OnSiteEmulator().fit(sites, theta, np.sin(5 * sites) * (1 + theta.T))
    y = 1.4 * np.sin(5 * sites[:, 0]) + 0.3 * sites[:, 0] + np.random.default_rng(0).normal(0, 0.02, 10)
    optimum = optimize_on_site(emulator, fgp.Observations(y, x=sites, sd=0.02), restarts=2)
    prediction = optimum.predict()
    weights = optimum.discrepancy_model()()
    torch.testing.assert_close(weights.mean[:, 0], prediction.discrepancy.mean, atol=1e-6, rtol=0)
    torch.testing.assert_close(weights.variance[:, 0], prediction.discrepancy.variance, atol=0, rtol=1e-3)
    verdicts = optimum.verdicts
    assert verdicts.fit.good and verdicts.limit.by == "discrepancy"
    worst = verdicts.fit.worst[0]
    assert worst.predicted == pytest.approx(prediction.mean[worst.experiment].item(), abs=1e-3)
    plain = optimize_on_site(emulator, fgp.Observations(y, x=sites, sd=0.2), discrepancy=None, restarts=2)
    with pytest.raises(InputError, match="no discrepancy"):
        plain.discrepancy_model()
