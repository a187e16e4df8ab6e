import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import softmax

import torchfgp as fgp
from torchfgp import BayesianEmulator, scores
from torchfgp.bases import PCA, ThinPlate
from torchfgp.emulators.bayesian.posterior import BasisPosterior, Priors
from torchfgp.emulators.bayesian.sampler import BlockSampler
from torchfgp.emulators.fields import Field
from torchfgp.ensemble.reading import read_ensemble
from torchfgp.errors import ConvergenceWarning, InputError
from torchfgp.sampling import ess

PRIORS = Priors((1.5, 0.4), (5.0, 0.2), (2.0, 10.0))


def small_problem(runs, inputs, size, rank):
    random = np.random.default_rng(0)
    x = random.random((runs, inputs))
    basis = np.linalg.qr(random.normal(size=(size, rank)))[0].T * random.uniform(0.5, 2, (rank, 1))
    y = np.sin(x @ random.normal(3, 1, (inputs, rank))) @ basis + random.normal(0, 0.2, (runs, size))
    weights = np.linalg.lstsq(basis.T, y.T)[0].T
    arrays = (x.T[:, :, None] - x.T[:, None]) ** 2, weights, (basis**2).sum(1), np.ones(runs)
    missed = ((y - weights @ basis) ** 2).sum()
    return x, basis, y, BasisPosterior(*map(torch.from_numpy, arrays), missed, runs * (size - rank), "gaussian", PRIORS)


def log_density(posterior, blocks, log_error):
    shape, rate = posterior.error_gamma
    parts = posterior.components(torch.from_numpy(blocks), torch.from_numpy(np.asarray(log_error)))
    return parts.sum(-1).numpy() - shape * log_error - rate * np.exp(-log_error)


def test_the_reduced_posterior_is_that_of_all_outputs_at_once():
    x, basis, y, posterior = small_problem(6, 2, 5, 2)

    def dense(blocks, log_error):
        covariance = math.exp(log_error) * np.eye(30)
        total = stats.gamma(2, scale=10).logpdf(math.exp(-log_error)) - log_error
        for function, (*scales, tau, nugget) in zip(basis, np.exp(blocks), strict=True):
            theta = np.exp(-np.square(scales) / 4)
            runs = (theta ** (4 * (x[:, None] - x) ** 2)).prod(-1) + nugget * np.eye(6)  # the paper's equation 9
            covariance += tau * np.kron(runs, np.outer(function, function))
            total += (stats.beta(1.5, 0.4).logpdf(theta) + np.log(theta * np.square(scales))).sum()
            total += stats.gamma(5, scale=0.2).logpdf(1 / tau) - math.log(tau)
            total += stats.norm(math.log(1e-6), 4).logpdf(math.log(nugget))
        return total + stats.multivariate_normal(cov=covariance).logpdf(y.ravel())

    random = np.random.default_rng(1)
    points = [(random.normal(size=(2, 4)), random.normal(-2)) for _ in range(4)]
    assert np.ptp([dense(*point) - log_density(posterior, *point) for point in points]) < 1e-6


def test_the_sampler_agrees_with_importance_sampling():
    posterior, random = small_problem(7, 1, 2, 1)[3], np.random.default_rng(2)
    proposal = stats.multivariate_t([0.7, 0, -14, -3], np.diag([0.8, 0.5, 4.5, 0.6]) ** 2, df=6)
    points = proposal.rvs(100_000, random_state=random)
    weights = softmax(log_density(posterior, points[:, None, :3], points[:, 3]) - proposal.logpdf(points))
    sampler = BlockSampler(posterior, 32, random)
    assert sampler.run(75, 300)
    draws = np.stack(sampler.draws, 1)
    mean = weights @ points
    for exact, sampled in (points, draws), ((points - mean) ** 2, (draws - mean) ** 2):
        error = sampled.std((0, 1)) * np.sqrt(1 / ess(sampled) + (weights**2).sum())
        assert (np.abs(sampled.mean((0, 1)) - weights @ exact) < 4 * error).all()


def field(x, coords):
    return 2 + np.sin(2 * x[:, :1] + coords[:, 0]) + x[:, 1:] * coords[:, 1] ** 2


@pytest.mark.parametrize("basis", [PCA(3), ThinPlate(6)])
def test_fit_predict_elsewhere_and_save(basis, tmp_path):
    random = np.random.default_rng(0)
    x, new, points = fgp.designs.maximin_latin_hypercube(16, 2).numpy(), random.random((30, 2)), random.random((9, 2))
    coords = np.indices((7, 6)).reshape(2, -1).T / [6, 5]
    state = torch.get_rng_state()
    with torch.device("meta"):
        emulator = BayesianEmulator(basis=basis).fit(x, field(x, coords), coords)
        prediction = emulator.predict(new, points)
    assert torch.equal(state, torch.get_rng_state())
    assert emulator.rhat_ <= 1.03
    assert emulator.ess_ >= 200
    assert scores.rmse(prediction, field(new, points)) < 0.1 * field(new, points).std(0).mean()
    assert scores.coverage(emulator.predict(new), field(new, coords)) > 0.85
    emulator.save(tmp_path / "emulator")
    again = fgp.load(tmp_path / "emulator").predict(new[3:5], points)
    torch.testing.assert_close((again.mean, again.variance), (prediction.mean[3:5], prediction.variance[3:5]))


def short_fit(seed):
    x = np.linspace(0, 1, 6)[:, None]
    with pytest.warns(ConvergenceWarning, match="had not mixed"):
        return x, BayesianEmulator(chains=2, warmup=0, draws=8, seed=seed).fit(x, np.sin(5 * x[:, 0]))


def test_a_prediction_is_the_mixture_over_the_draws_and_follows_the_seed():
    (x, emulator), new = short_fit(0), np.array([[0.33]])
    y, moments = np.sin(5 * x[:, 0]), []
    for scale, tau, nugget, error in zip(
        *(part.flatten().tolist() for part in emulator.posterior_.values()), strict=True
    ):
        noise = tau * nugget + error
        cross = tau * np.exp(-(cdist(x, new)[:, 0] ** 2) * scale**2)
        solved = np.linalg.solve(tau * np.exp(-(cdist(x, x) ** 2) * scale**2) + noise * np.eye(6), cross)
        moments.append((y.mean() + solved @ (y - y.mean()), y.var() * (tau + noise - solved @ cross)))
    means, variances = np.transpose(moments)
    assert emulator.predict(new).mean.item() == pytest.approx(means.mean())
    assert emulator.predict(new).variance.item() == pytest.approx(variances.mean() + means.var(), rel=1e-4)
    assert torch.equal(short_fit(0)[1].posterior_["scales"], emulator.posterior_["scales"])
    assert not torch.equal(short_fit(1)[1].posterior_["scales"], emulator.posterior_["scales"])


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    sweep = BlockSampler._sweep

    def interrupted(self):
        if len(self.draws) == 12:
            raise KeyboardInterrupt
        sweep(self)

    monkeypatch.setattr(BlockSampler, "_sweep", interrupted)
    emulator, x = BayesianEmulator(warmup=5), np.linspace(0, 1, 6)
    with pytest.raises(KeyboardInterrupt):
        emulator.fit(x, x**2)
    assert emulator.posterior_["amplitude"].shape == (4, 12, 1)
    assert emulator.predict([0.5]).mean.item() == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("options", [{"basis": "pca"}, {"error_prior": (2, 0)}, {"draws": 2}, {"kernel": "rbf"}])
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        BayesianEmulator(**options)


def test_noisy_repeats_give_the_density_of_every_single_run():
    random, emulator = np.random.default_rng(0), BayesianEmulator()
    x = np.array([0, 0.3, 1, 0.3, 0, 0.7, 0.3])
    y = np.sin(3 * x) + random.normal(0, 0.2, 7)
    with pytest.warns(fgp.errors.DataWarning, match="different outputs"):
        posterior, space = emulator._posterior(Field.of(read_ensemble(x, y), emulator.scaling, 0))
    weights, gaps = (y - y.mean()) / space.basis.item(), []
    for block in random.normal(size=(4, 1, 3)):
        (scale, tau, nugget), blocks = np.exp(block[0]), torch.from_numpy(block)
        noise = tau * nugget + math.exp(-3) / posterior.norms.item()
        covariance = tau * np.exp(-((scale * (x[:, None] - x)) ** 2)) + noise * np.eye(7)
        reduced = posterior.components(blocks, blocks.new_tensor(-3)) - posterior.block_prior(blocks)
        gaps.append(stats.multivariate_normal(cov=covariance).logpdf(weights) - reduced.item())
    assert np.ptp(gaps) < 1e-6


def test_what_the_components_miss_is_measured_on_held_out_runs():
    random = np.random.default_rng(0)
    x = random.random((10, 1))
    y = np.sin(3 * x + np.linspace(0, 1, 60)) + random.normal(0, 0.2, (10, 60))
    with pytest.warns(ConvergenceWarning):
        emulator = BayesianEmulator(basis=PCA(8), scaling="overall", warmup=0, draws=8).fit(x, y)
    errors = []
    for run in range(10):
        rest = np.delete(y, run, 0)
        axes, held = np.linalg.svd(rest - rest.mean(0))[2][:8], y[run] - rest.mean(0)
        errors.append(held - held @ axes.T @ axes)
    np.testing.assert_allclose(emulator.outputs_.residual_variance, np.square(errors).mean(0))
    assert emulator.outputs_.residual_variance.mean().sqrt() == pytest.approx(0.2, rel=0.15)
