"""Posteriors against known answers, and all that can be done with one."""

import concurrent.futures
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchfgp as fgp
from torchfgp.calibration import Problem
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import ConvergenceWarning, ExtrapolationWarning, InputError
from torchfgp.sampling import find_mode

SHORT = {"sampler": "metropolis", "warmup": 60, "draws": 30, "chains": 4}
unconverged = pytest.mark.filterwarnings(  # chains that are still on their way can be anywhere
    "ignore::torchfgp.errors.ConvergenceWarning", "ignore:the posterior piles against the edge"
)


def measure(emulator, normal, point, sd=0.2, seed=0):
    mean, covariance = normal(emulator, point)
    return np.random.default_rng(seed).multivariate_normal(mean, covariance + sd**2 * np.eye(len(mean)))


@pytest.fixture(scope="module")
def gaussian(linear, normal):
    """A linear emulator with normal priors, and its exact posterior mean and covariance."""
    emulator = linear(bend=0.0)
    y, (centre, covariance) = measure(emulator, normal, [0.45, 0.55]), normal(emulator, [0.5, 0.5])
    design = (emulator.model_.slopes @ emulator.outputs_.basis).numpy()
    weighted = design @ np.linalg.inv(covariance + 0.04 * np.eye(12))
    exact = np.linalg.inv(weighted @ design.T + np.eye(2) / 0.125**2)
    prior = dist.Normal(torch.full((2,), 0.5, device="cpu"), torch.tensor(0.125, device="cpu"))
    arguments = {"emulator": emulator, "observations": fgp.Observations(y, sd=0.2), "priors": {(0, 1): prior}}
    return arguments, 0.5 + exact @ weighted @ (y - centre), exact, design


@pytest.mark.parametrize("sampler", ["auto", "metropolis", "laplace"])
def test_a_known_gaussian_posterior_and_its_predictions(gaussian, normal, sampler):
    arguments, mean, covariance, design = gaussian
    posterior = fgp.calibrate(**arguments, sampler=sampler)
    summary, sd = posterior.summary(), np.sqrt(covariance.diagonal())
    ess = 4000 if sampler == "laplace" else summary.ess.min().item()
    assert posterior.converged and "x1" in repr(summary)
    assert (np.abs(summary.mean.numpy() - mean) < 4 * sd / ess**0.5).all()
    np.testing.assert_allclose(summary.sd, sd, rtol=4 / ess**0.5)
    centre, error = normal(arguments["emulator"], mean)
    spread = np.sqrt((design.T @ covariance @ design + error).diagonal() + 0.04)
    low, high = posterior.predict().measurement.interval(0.9)
    assert (np.abs(low[0].numpy() - (centre - 1.645 * spread)) < 0.2 * spread).all()
    assert (np.abs(high[0].numpy() - (centre + 1.645 * spread)) < 0.2 * spread).all()


def test_map_is_the_mode(gaussian):
    arguments, mean, *_ = gaussian
    posterior = fgp.calibrate(**arguments, sampler="map")
    np.testing.assert_allclose(posterior.mode, mean, atol=1e-3)
    assert posterior.theta.shape == (1, 1, 2) and posterior.predict().interval()[0].shape == (1, 12)
    assert "point estimate" in repr(posterior.summary())
    with pytest.raises(InputError, match="no chains"):
        posterior.extend()


@unconverged
@pytest.mark.filterwarnings("ignore::torchfgp.errors.ExtrapolationWarning")
def test_simulation_based_calibration(linear, normal):
    """The rank of a truth from the prior among its posterior's draws is uniform, the noise level's included."""
    emulator, rng, ranks = linear(error=0.02), np.random.default_rng(0), []
    for seed in range(40):
        truth = np.r_[rng.random(2), rng.uniform(0.2, 0.6)]
        observed = fgp.Observations(measure(emulator, normal, truth[:2], truth[2], seed))
        options = {"sampler": "metropolis", "chains": 32, "warmup": 120, "draws": 10, "seed": seed}
        posterior = fgp.calibrate(emulator, observed, priors={"noise_sd": (0.2, 0.6)}, **options)
        draws = torch.cat([posterior.theta, posterior.nuisance["noise_sd"][..., None]], -1).numpy()
        ranks.append((draws < truth).mean((0, 1)))
    assert (stats.kstest(ranks, "uniform").pvalue > 0.01).all()
    assert np.std(ranks) == pytest.approx(12**-0.5, abs=0.04)


@unconverged
def test_results_do_not_depend_on_units(linear, normal):
    y, results = measure(linear(), normal, [0.4, 0.6]), []
    for scale in (1.0, 2.0**-30, 2.0**40):
        posterior = fgp.calibrate(linear(scale=scale), fgp.Observations(scale * y), discrepancy="gp", **SHORT)
        results.append([posterior.theta, posterior.nuisance["noise_sd"] / scale, posterior.predict().sd / scale])
    for result in results[1:]:
        torch.testing.assert_close(result, results[0], rtol=1e-5, atol=0)


def test_a_short_run_says_that_it_has_not_converged(gaussian):
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        posterior = fgp.calibrate(**gaussian[0], **SHORT)
    assert not posterior.converged and posterior.verdict.startswith("Not converged")


@unconverged
def test_a_posterior_against_the_edge_warns(linear, normal):
    emulator = linear()
    observed = fgp.Observations(measure(emulator, normal, [0.5, 1.2], 0.1), sd=0.1)
    with pytest.warns(ExtrapolationWarning, match=r"edge of the ensemble in x1 \(upper"):
        fgp.calibrate(emulator, observed, sampler="metropolis", warmup=300, draws=100)


@unconverged
def test_extend_checkpoint_and_interrupt_give_the_unbroken_run(linear, normal, tmp_path, monkeypatch):
    emulator = linear()
    arguments = emulator, fgp.Observations(measure(emulator, normal, [0.4, 0.6]))
    whole, half = fgp.calibrate(*arguments, **SHORT), fgp.calibrate(*arguments, **SHORT | {"draws": 10})
    assert torch.equal(half.extend(20).theta, whole.theta)
    for calls in (20, 80):  # during the warm-up and after it
        countdown, moments = iter(range(calls, -1000, -1)), type(emulator.model_).moments

        def interrupted(*given, countdown=countdown, moments=moments):
            if next(countdown) == 0:
                raise KeyboardInterrupt
            return moments(*given)

        with monkeypatch.context() as patch:
            patch.setattr(type(emulator.model_), "moments", interrupted)
            stopped = fgp.calibrate(*arguments, **SHORT, checkpoint=tmp_path / str(calls))
        assert stopped.theta.shape[1] < 30 and "interrupted" in stopped.verdict
        assert torch.equal(stopped.extend().theta, whole.theta)
        assert torch.equal(fgp.calibrate(*arguments, **SHORT, checkpoint=tmp_path / str(calls)).theta, whole.theta)


def test_an_update_is_the_posterior_of_all_measurements(linear, normal):
    emulator = linear()
    first, second = (fgp.Observations(measure(emulator, normal, [0.4, 0.6], seed=s), sd=[0.2, None][s]) for s in (0, 1))
    updated = fgp.calibrate(emulator, first, sampler="metropolis").update(second).summary()
    afresh = fgp.calibrate(emulator, [first, second], sampler="metropolis", seed=1).summary()
    assert updated.names == ["x0", "x1", "noise_sd"]
    assert ((updated.mean - afresh.mean).abs() < 4 * afresh.sd * (1 / updated.ess + 1 / afresh.ess).sqrt()).all()


def test_an_executor_changes_nothing(linear, normal):
    emulator = linear()
    problem = Problem(emulator, fgp.Observations(measure(emulator, normal, [0.4, 0.6])), discrepancy="gp")
    z = problem.target().sample_prior(700, np.random.default_rng(0))
    expected = problem.target().log_likelihood(z)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert np.array_equal(problem.target(executor=pool).log_likelihood(z), expected)
    np.testing.assert_allclose(problem.target().log_likelihood(z[:3]), expected[:3])


@unconverged
def test_sampling_and_prediction_have_their_own_neighbours(linear, normal):
    emulator = linear()
    posterior = fgp.calibrate(emulator, fgp.Observations(measure(emulator, normal, [0.4, 0.6])), neighbors=20, **SHORT)
    assert set(emulator.model_.asked[1:]) == {20}
    posterior.predict(), posterior.predict(neighbors=60)
    assert emulator.model_.asked[-2:] == [None, 60]


@unconverged
@pytest.mark.parametrize("discrepancy", ["gp", "bspline", "independent", "algorithm3"])
def test_prediction_parts_samples_and_intervals_agree(linear, normal, discrepancy):
    emulator = linear()
    y = np.stack([measure(emulator, normal, [x, 0.6], seed=1) + x for x in (0.2, 0.8)])
    observed = fgp.Observations(y, [0.2, 0.8], blocks=np.arange(12) // 6)
    posterior = fgp.calibrate(emulator, observed, parameters=[1], priors=[(0.5, 0.7)], discrepancy=discrepancy, **SHORT)
    prediction = posterior.predict([0.1, 0.5, 0.8], [0.0, 0.33, 1.0])
    torch.testing.assert_close(prediction.mean, prediction.emulator.mean + prediction.discrepancy.mean)
    torch.testing.assert_close(prediction.measurement.variance, prediction.variance + prediction.noise.variance)
    assert prediction.noise.variance[0, 2].item() == pytest.approx(posterior.nuisance["noise_sd[1]"].square().mean())
    samples, (low, high) = prediction.measurement.sample(6000), prediction.measurement.interval(0.8)
    assert samples.shape == (6000, 3, 3)
    for share in ((samples < low).double().mean(0), (samples > high).double().mean(0)):
        np.testing.assert_allclose(share, 0.1, atol=0.016)
    assert ((samples.mean(0) - prediction.mean).abs() < 4 * prediction.measurement.sd / 6000**0.5).all()


def test_a_transformed_emulator_is_calibrated_on_its_own_scale(linear, normal):
    plain, logged = linear(), linear(transform=Transform("log"))
    z = measure(plain, normal, [0.4, 0.6])
    on_log = fgp.calibrate(plain, fgp.Observations(z, sd=0.2), sampler="map")
    on_own = fgp.calibrate(logged, fgp.Observations(np.exp(z), sd=0.2 * np.exp(z)), sampler="map")
    first, second = on_log.predict(), on_own.predict()
    torch.testing.assert_close(second.mean, (first.mean + first.variance / 2).exp(), rtol=1e-4, atol=0)
    torch.testing.assert_close(second.interval()[1], first.interval()[1].exp(), rtol=1e-4, atol=0)
    with pytest.raises(InputError, match="transform"):
        Problem(logged, fgp.Observations(-np.exp(z)))


@pytest.fixture(scope="module")
def biased(fitted):
    """A fitted emulator calibrated to ragged, off-grid measurements that are offset by 0.3."""
    (emulator, simulator), rng = fitted, np.random.default_rng(0)
    x, coords = pd.DataFrame({"speed": [1.2, 1.8]}), [rng.uniform(0, 2, 25), rng.uniform(0, 2, 40)]
    y = [
        simulator([[s, 1.1, 220]], at)[0] + 0.3 + rng.normal(0, 0.03, len(at))
        for s, at in zip(x.speed, coords, strict=True)
    ]
    prior = dist.LogNormal(torch.tensor(0.0, device="cpu"), torch.tensor(0.2, device="cpu"))
    options = {"priors": {"decay": prior}, "discrepancy": "constant", "sampler": "laplace"}
    return fgp.calibrate(emulator, fgp.Observations(y, x, coords), **options)


def test_a_fitted_emulator_recovers_the_truth_and_the_bias(biased):
    summary = biased.summary(0.999)
    for name, truth in {"decay": 1.1, "level": 220, "noise_sd": 0.03}.items():
        assert summary[name]["low"] < truth < summary[name]["high"] < 1.5 * truth
    np.testing.assert_allclose(biased.predict().discrepancy.mean, 0.3, atol=0.07)
    assert summary.to_pandas().loc["level", "mean"] == summary.mean[1]
    assert biased.prior_sample(2000).median(0).values.tolist() == pytest.approx([1, 200], rel=0.05)


def test_load_alone_restores_a_posterior(biased, tmp_path):
    before = biased.predict([1.5])
    biased.save(tmp_path / "posterior.fgp")
    restored = fgp.load(tmp_path / "posterior.fgp")
    after = restored.predict([1.5])
    assert torch.equal(restored.theta, biased.theta) and restored.names == biased.names
    assert torch.equal(after.mean, before.mean) and torch.equal(after.measurement.variance, before.measurement.variance)


def test_a_problem_can_be_sent_to_a_worker(biased):
    point = [1.1, 220, 0.03, 0.3, 0.5]
    sent = ForkingPickler.loads(ForkingPickler.dumps(biased.problem))  # as a process pool sends it
    assert not biased.emulators[0].model_.x.is_shared()
    assert sent is not biased.problem and sent.log_likelihood(point) == biased.problem.log_likelihood(point)


def test_gradients_flow_through_a_fitted_emulator(biased):
    target, z = biased.problem.target(), biased.run.point[None] + 0.01
    leaf, step = torch.from_numpy(z).requires_grad_(), 1e-4 * np.eye(z.size)
    above, below = (target.log_prior(p) + target.log_likelihood(p) for p in (z + step, z - step))
    slopes = torch.autograd.grad(target.log_density(leaf).sum(), leaf)[0][0]
    np.testing.assert_allclose(slopes, (above - below) / 2e-4, rtol=0.01, atol=0.05)


def test_export_to_arviz(biased):
    exported = biased.to_arviz().posterior
    assert np.array_equal(exported["level"], biased.theta[..., 1]) and "noise_sd" in exported


def test_laplace_steps_round_the_jumps_of_a_local_gp():
    simulator, controls = fgp.simulators.cosine, np.array([[0.2], [0.5]])
    emulator = fgp.Emulator.flagp(components=6, neighbors=20, subset=64).fit(*simulator.ensemble(300))
    y = simulator(np.c_[controls, [[0.3, 0.6]] * 2]).numpy() + np.random.default_rng(0).normal(0, 0.1, (2, 50))
    with pytest.warns(ConvergenceWarning, match="intervals holds only"):  # the jumps still move the posterior
        posterior = fgp.calibrate(emulator, fgp.Observations(y, controls, sd=0.1), parameters=[1, 2], sampler="laplace")
    summary, axis = posterior.summary(), np.linspace(-0.02, 0.02, 41)
    grid = np.stack(np.meshgrid(0.3 + axis, 0.6 + axis), -1).reshape(-1, 2)
    mass = posterior.problem.log_density(grid).softmax(0).numpy()
    mean, sd = mass @ grid, np.sqrt(mass @ (grid - mass @ grid) ** 2)
    assert not find_mode(posterior.problem.target(), restarts=2, start=posterior.run.sample(64)).usable
    assert (np.abs(summary.mean.numpy() - mean) < 1.5 * sd).all()
    np.testing.assert_allclose(summary.sd, sd, rtol=0.4)


def test_algorithm_3_warns_where_the_measurements_leave_it_free(linear, normal):
    emulator = linear(basis=(3, 40))
    y = measure(emulator, normal, [0.3, 0.6], seed=1)
    choice = fgp.Discrepancy("bspline", size=6, method="algorithm3")
    Problem(emulator, fgp.Observations(y, sd=0.5), discrepancy=choice)
    y[20:] = np.nan
    with pytest.warns(fgp.errors.DataWarning, match="do not determine the discrepancy"):
        Problem(emulator, fgp.Observations(y, sd=0.5), discrepancy=choice)


def test_refusals_give_their_reason(linear, normal):
    emulator = linear()
    observed = fgp.Observations(measure(emulator, normal, [0.3, 0.6], seed=1))
    with pytest.raises(InputError, match="joins parameters with other names"):
        Problem(emulator, observed, priors={(0, "noise_sd"): dist.Uniform(torch.zeros(2), 1.0)})
