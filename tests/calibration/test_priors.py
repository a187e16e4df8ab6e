"""Priors: their densities against Pyro's, their coordinates, and their round trip through a file."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchfgp as fgp
from torchfgp import _storage
from torchfgp.calibration import Problem
from torchfgp.calibration.parameter_priors import read_prior
from torchfgp.calibration.priors import Builtin, JointPrior
from torchfgp.errors import InputError


def double(*values):
    return torch.tensor(values, dtype=torch.float64, device="cpu").squeeze(0)


PRIORS = {
    "uniform": lambda: (1e6, 1e6 + 2),
    "half-Cauchy": lambda: Builtin.half_cauchy(3),
    "log-normal": lambda: Builtin.log_normal(0.5, 0.75),
    "normal": lambda: dist.Normal(double(1e6), double(1e3)),
    "torch's gamma": lambda: torch.distributions.Gamma(double(2.0), double(3.0)),
    "inverse gamma": lambda: dist.InverseGamma(double(3.0), double(0.1)),
    "scaled beta": lambda: dist.TransformedDistribution(
        dist.Beta(double(2.0), double(5.0)), [dist.transforms.AffineTransform(100.0, 200.0)]
    ),
    "mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(double(0.3, 0.7)), dist.Gamma(double(3.0, 20.0), double(2.0, 2.0))
    ),
    "joint": lambda: dist.MultivariateNormal(double(0.0, 1.0), double([1.0, 0.5], [0.5, 2.0])),
    "independent": lambda: dist.LogNormal(double(0.0, 1.0), double(1.0)).to_event(1),
}


@pytest.mark.parametrize("kind", PRIORS)
def test_coordinates_carry_the_prior_density_and_survive_saving(kind, tmp_path):
    names = ("a", "b") if kind in ("joint", "independent") else ("a",)
    state = torch.random.get_rng_state()
    _storage.save(read_prior(PRIORS[kind](), names), tmp_path / "prior")
    prior = _storage.load(tmp_path / "prior")
    joint = JointPrior(list(names), {names: prior})
    points = joint.sample(500, np.random.default_rng(0))
    assert torch.equal(state, torch.random.get_rng_state())
    assert np.abs(np.median(points)) < 0.2 and 0.7 < points.std() < 1.5  # whatever the units
    z = torch.from_numpy(points[:5]).requires_grad_()
    values = joint.constrain(z)
    slopes = torch.autograd.grad(values.sum(), z)[0]
    given = prior.distribution() if isinstance(prior, Builtin) else PRIORS[kind]()
    expected = given.log_prob(values.squeeze(1)) + slopes.log().sum(1)
    np.testing.assert_allclose(joint.log_density(points[:5]), expected.detach(), rtol=1e-7)
    np.testing.assert_allclose(joint.constrain(points[:5]), values.detach())
    np.testing.assert_allclose(joint.unconstrain(values.detach()), points[:5], atol=1e-7)
    with np.errstate(all="ignore"):
        assert not (joint.log_density(np.array([[-1e4], [1e4]]).repeat(len(names), 1)) > -5).any()


def test_a_prior_that_is_code_works_but_is_not_saved(tmp_path):
    class Mine(dist.Normal):
        pass

    prior = read_prior(Mine(double(0.0), double(1.0)), ("a",))
    assert np.isfinite(prior.log_density(np.zeros((1, 1)))).all()
    with pytest.raises(InputError, match="prior of a"):
        _storage.save(prior, tmp_path / "prior")


def test_the_pyro_model_and_the_log_density_agree(linear, normal):
    emulator = linear(inputs=3)
    priors = {("x2", "x0"): dist.MultivariateNormal(double(0.4, 0.6), 0.01 * double(1.0, 1.0).diag())}
    problem = Problem(emulator, fgp.Observations(normal(emulator, [0.5] * 3)[0]), priors=priors)
    data = {"x2,x0": double(0.3, 0.5), "x1": double(0.2), "noise_sd": double(0.7)}
    trace = pyro.poutine.trace(pyro.condition(problem.model, data)).get_trace()
    assert trace.log_prob_sum().item() == pytest.approx(problem.log_density([0.5, 0.2, 0.3, 0.7]).item())
    assert problem.log_density([[0.5, 1.2, 0.3, 0.7], [0.5, 0.2, 0.3, -1]]).tolist() == [-np.inf] * 2
