"""Everything is held against the dense joint normal of runs and measurements, equations 7 and 19 of Huang et al."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import torchfgp as fgp
from torchfgp.calibration import Problem, leave_one_site_out, optimize_on_site, sample_on_site
from torchfgp.errors import ConvergenceWarning, ExtrapolationWarning, InputError

SITES, NEW_SITES = np.linspace(0, 2, 7)[:, None], np.array([[0.5], [0.55], [1.9]])
TRUTH, HELD = np.array([1.6, 0.4]), {"noise_sd": 0.03, "discrepancy_sd": 0.2, "discrepancy_lengthscale[x0]": 0.5}
MEASURED = np.array([3, 0, 1, 2, 3, 5, 6])  # out of order, with one site twice and one left out


def simulate(sites, theta):
    return np.sin(3 * sites * theta[..., 0]) + np.cos(5 * sites) * theta[..., 1]


def surrogates(sites, seed):
    random = np.random.default_rng(seed)
    theta = [np.r_[[[1, 0], [2, 1]], random.random((14 + site, 2)) + np.array([1, 0])] for site in range(len(sites))]
    return fgp.OnSiteEmulator(nugget=1e-4).fit(sites, theta, [simulate(*run) for run in zip(sites, theta, strict=True)])


X = SITES[MEASURED]
FIELD = simulate(X[:, 0], TRUTH) + 0.2 * X[:, 0] + np.random.default_rng(0).normal(0, 0.03, len(X))
OBSERVED = fgp.Observations(FIELD, x=X)


@pytest.fixture(scope="module")
def emulator():
    return surrogates(SITES, 0)


@pytest.fixture(scope="module")
def optimum(emulator):
    return optimize_on_site(emulator, OBSERVED, restarts=4)


def field_given_runs(models, controls, place, theta, discrepancy_sd, lengthscale):
    """The mean and covariance of the real system at sites `place`, from one matrix over it and every run."""
    unit, blocks = np.asarray(theta) - [1, 0], []
    for site, model in enumerate(models):
        points = np.r_[model.x.numpy(), [unit]] * model.groups[0].scales.numpy()
        matrix = np.exp(-cdist(points, points, "sqeuclidean")) + 1e-4 * np.eye(len(points))
        values = model.weights.numpy()[:, 0] - model.weights.numpy().mean()
        amplitude = values @ np.linalg.solve(matrix[:-1, :-1], values) / len(values)
        blocks.append((amplitude * matrix, values, place == site))
    y = np.concatenate([values for _, values, _ in blocks])
    joint, start = np.zeros((len(y) + len(place),) * 2), 0
    for matrix, values, here in blocks:
        rows = np.r_[start + np.arange(len(values)), len(y) + np.flatnonzero(here)]
        own = np.minimum(np.arange(len(rows)), len(values))
        joint[np.ix_(rows, rows)], start = matrix[np.ix_(own, own)], start + len(values)
    x, n = controls[place] / 2, len(y)
    joint[n:, n:] += discrepancy_sd**2 * np.exp(-0.5 * cdist(x, x, "sqeuclidean") / lengthscale**2)
    centre = np.array([float(model.weights.mean()) for model in models])[place]
    gain = np.linalg.solve(joint[:n, :n], joint[:n, n:]).T
    return centre + gain @ y, joint[n:, n:] - gain @ joint[:n, n:], joint, y, centre


def dense_log_likelihood(emulator, theta, noise, discrepancy_sd=0.0, lengthscale=1.0):
    _, _, joint, y, centre = field_given_runs(emulator.models_, SITES, MEASURED, theta, discrepancy_sd, lengthscale)
    joint[len(y) :, len(y) :] += np.diag(np.broadcast_to(noise, len(X)) ** 2)
    whole = stats.multivariate_normal(cov=joint).logpdf(np.r_[y, FIELD - centre])
    return whole - stats.multivariate_normal(cov=joint[: len(y), : len(y)]).logpdf(y)


def test_the_block_likelihood_is_the_dense_joint_one_with_right_gradients(emulator):
    values = np.array([[1.6, 0.4, 0.03, 0.2, 0.5], [1.2, 0.9, 0.1, 0.7, 0.2]])
    problem = Problem(emulator, OBSERVED, discrepancy="gp")
    expected = [dense_log_likelihood(emulator, row[:2], *row[2:]) for row in values]
    np.testing.assert_allclose(problem.log_likelihood(values), expected, atol=1e-4)
    leaf = torch.from_numpy(values).requires_grad_()
    slope = torch.autograd.grad(problem.log_likelihood(leaf)[0], leaf)[0][0]
    steps = 1e-5 * np.eye(5)
    differences = (problem.log_likelihood(values[0] + steps) - problem.log_likelihood(values[0] - steps)) / 2e-5
    np.testing.assert_allclose(slope, differences, rtol=1e-4, atol=1e-4)


def test_known_noise_blocks_gaps_and_a_given_kernel(emulator):
    from gpytorch.kernels import RBFKernel

    sd = np.linspace(0.05, 0.2, len(X))
    known = Problem(emulator, fgp.Observations(np.r_[FIELD, np.nan], x=np.r_[X, SITES[4:5]], sd=np.r_[sd, 1]))
    assert known.log_likelihood(TRUTH) == pytest.approx(dense_log_likelihood(emulator, TRUTH, sd), abs=1e-4)
    with torch.device("cpu"):
        kernel = RBFKernel().double().initialize(lengthscale=0.3)
    blocks = fgp.Observations(FIELD, x=X.astype(np.float32), blocks=list("aaaabbb"))
    problem = Problem(emulator, blocks, discrepancy=fgp.Discrepancy(kernel=kernel))
    assert problem.nuisance_names == ["noise_sd[a]", "noise_sd[b]", "discrepancy_sd"]
    expected = dense_log_likelihood(emulator, TRUTH, np.repeat([0.1, 0.2], [4, 3]), 0.4, 0.3)
    assert problem.log_likelihood([*TRUTH, 0.1, 0.2, 0.4]) == pytest.approx(expected, abs=1e-4)


def conditional(mean, covariance, seen, values, noise):
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)] + noise**2 * np.eye(len(seen)), covariance[seen]).T
    return mean + gain @ (values - mean[seen]), covariance - gain @ covariance[seen]


def test_predictions_at_new_unmeasured_and_measured_sites_are_the_dense_conditionals(emulator, optimum):
    new, (noise, *bias) = surrogates(NEW_SITES, 1), (float(value) for value in optimum.nuisance.values())
    place = np.r_[MEASURED, 4, 7, 8, 9]
    prior = field_given_runs(emulator.models_ + new.models_, np.r_[SITES, NEW_SITES], place, optimum.mode, *bias)
    mean, covariance = conditional(*prior[:2], np.arange(7), FIELD, noise)
    for x, rows in ((None, slice(7)), (SITES[4:5], slice(7, 8)), (new, slice(8, None))):
        prediction = optimum.predict(x)
        np.testing.assert_allclose(prediction.mean, mean[rows], atol=1e-6)
        np.testing.assert_allclose(prediction.variance, covariance.diagonal()[rows], rtol=1e-3)
        np.testing.assert_allclose(prediction.emulator.mean + prediction.discrepancy.mean, mean[rows], atol=1e-6)
        np.testing.assert_allclose(prediction.measurement.variance - prediction.variance, noise**2)
    drawn, exact = np.cov(prediction.sample(20_000).T), covariance[8:, 8:]
    np.testing.assert_array_less(abs(drawn - exact), 0.05 * np.sqrt(np.outer(exact.diagonal(), exact.diagonal())))


def test_leaving_a_site_out_is_conditioning_on_the_others(emulator, optimum):
    noise, *bias = (float(value) for value in optimum.nuisance.values())
    prior, left = field_given_runs(emulator.models_, SITES, MEASURED, optimum.mode, *bias), leave_one_site_out(optimum)
    for row, site in enumerate(MEASURED):
        seen = np.flatnonzero(site != MEASURED)
        mean, covariance = conditional(*prior[:2], seen, FIELD[seen], noise)
        assert left.mean[row] == pytest.approx(mean[row], abs=1e-5)
        assert left.variance[row] == pytest.approx(covariance[row, row] + noise**2, rel=1e-3)


def test_the_optimum_solves_equation_5_under_a_prior(emulator):
    with torch.device("cpu"):
        priors = {"x1": dist.Beta(torch.tensor(20.0), torch.tensor(10.0))}
    found = optimize_on_site(emulator, OBSERVED, priors=priors, fixed=HELD, restarts=3)
    covariance = 0.2**2 * np.exp(-0.5 * cdist(X / 2, X / 2, "sqeuclidean") / 0.25) + 0.03**2 * np.eye(len(X))

    def misfit(theta):
        residuals = FIELD - emulator.predict(theta).mean[0].numpy()[MEASURED]
        return -stats.multivariate_normal(cov=covariance).logpdf(residuals) - stats.beta(20, 10).logpdf(theta[1])

    best = optimize.minimize(misfit, TRUTH, method="Nelder-Mead", options={"xatol": 1e-6})
    np.testing.assert_allclose(found.mode, best.x, atol=1e-3)
    assert found.run.log_density == pytest.approx(-best.fun, abs=1e-3)


def test_sampling_from_the_optimum_matches_quadrature_and_survives_saving(optimum, tmp_path):
    posterior = sample_on_site(optimum, draws=600)
    assert posterior.fixed == {name: pytest.approx(float(value)) for name, value in optimum.nuisance.items()}
    grid = np.stack(np.meshgrid(np.linspace(1, 2, 200), np.linspace(0, 1, 100)), -1).reshape(-1, 2)
    mass, summary = posterior.problem.log_likelihood(grid).softmax(0).numpy(), posterior.summary()
    sd = np.sqrt(mass @ (grid - mass @ grid) ** 2)
    np.testing.assert_array_less(abs(summary.mean.numpy() - mass @ grid), 4 * sd / summary.ess.sqrt().numpy())
    np.testing.assert_allclose(summary.sd, sd, rtol=0.25)
    posterior.save(tmp_path / "posterior.fgp")
    assert torch.equal(fgp.load(tmp_path / "posterior.fgp").predict(draws=4).mean, posterior.predict(draws=4).mean)


def test_calibrate_finds_the_truth_with_named_controls_and_a_constant_one():
    sites = pd.DataFrame({"load": np.linspace(0, 2, 12), "gas": 5.0})
    load, theta = sites[["load"]].to_numpy(), np.random.default_rng(0).random((60, 2)) + np.array([1, 0])
    emulator = fgp.OnSiteEmulator().fit(sites, theta, simulate(load, theta[None]))
    field = simulate(load[:, 0], TRUTH) + 0.2 * load[:, 0] + np.random.default_rng(1).normal(0, 0.02, 12)
    posterior = fgp.calibrate(emulator, fgp.Observations(field, x=sites[["gas", "load"]], sd=0.02), discrepancy="gp")
    assert list(posterior.nuisance) == ["discrepancy_sd", "discrepancy_lengthscale[load]"]
    np.testing.assert_allclose(posterior.theta.mean((0, 1)), TRUTH, atol=0.03)


def test_what_cannot_be_done_is_refused(emulator, optimum):
    for observations, options, message in [
        (fgp.Observations(FIELD, x=X + 0.01), {}, "not among the emulator's sites"),
        (fgp.Observations(FIELD), {}, "x=sites"),
        (OBSERVED, {"discrepancy": "bspline"}, "scalar output"),
        (OBSERVED, {"discrepancy": "algorithm3"}, "does not apply"),
    ]:
        with pytest.raises(InputError, match=message):
            fgp.calibrate(emulator, observations, **options)
    with pytest.raises(InputError, match="pass an OnSiteEmulator"):
        optimum.predict(NEW_SITES)
    with pytest.raises(InputError, match="OnSiteEmulator"):
        sample_on_site(emulator)


def test_a_saved_copy_of_the_emulator_is_not_taken_for_new_sites(emulator, optimum, tmp_path):
    emulator.save(tmp_path / "sites.fgp")
    own, copied = (optimum.predict(source) for source in (emulator, fgp.load(tmp_path / "sites.fgp")))
    torch.testing.assert_close((copied.mean, copied.variance), (own.mean, own.variance), rtol=1e-9, atol=0)


def test_the_optimum_may_lie_far_out_in_a_prior_s_tail(emulator):
    observed = fgp.Observations(simulate(X[:, 0], TRUTH), x=X, sd=0.005)
    options = {"discrepancy": None, "fixed": {"x1": 0.4}, "restarts": 2}
    optimum = optimize_on_site(emulator, observed, priors={"x0": dist.Normal(1.4, 0.02)}, **options)
    line = np.linspace(1.4, 1.7, 3001)
    means = emulator.predict(np.c_[line, np.full_like(line, 0.4)]).mean.numpy()[:, MEASURED]
    density = stats.norm(means, 0.005).logpdf(simulate(X[:, 0], TRUTH)).sum(1) + stats.norm(1.4, 0.02).logpdf(line)
    assert line[density.argmax()] > 1.4 + 9 * 0.02
    assert optimum.converged and optimum.mode.item() == pytest.approx(line[density.argmax()], abs=2e-4)
    with pytest.warns(ConvergenceWarning):
        first = sample_on_site(optimum, warmup=0, draws=8).theta[:, 0]
    np.testing.assert_allclose(first, optimum.mode.item(), atol=0.02)
    with pytest.warns(ConvergenceWarning, match="too far out"):
        optimize_on_site(emulator, observed, priors={"x0": dist.Normal(1.4, 0.001)}, **options)


def test_a_control_with_a_large_offset_still_tells_sites_from_other_points():
    theta = np.random.default_rng(0).random((12, 2))
    dated = fgp.OnSiteEmulator().fit(SITES + 1e6, theta, simulate(SITES, theta))
    assert Problem(dated, fgp.Observations(FIELD, x=X + 1e6 + 1e-9))._terms[0].sites == sorted(set(MEASURED))
    with pytest.raises(InputError, match="not among the emulator's sites"):
        Problem(dated, fgp.Observations(FIELD, x=X + 1e6 + 0.1))


def test_new_sites_whose_runs_miss_the_posterior_are_warned_of(optimum):
    theta = np.random.default_rng(0).random((30, 2))
    with pytest.warns(ExtrapolationWarning, match="posterior draws.*x0"):
        optimum.predict(fgp.OnSiteEmulator().fit(NEW_SITES, theta, simulate(NEW_SITES, theta)))
