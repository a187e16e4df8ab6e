"""Posteriors of real emulators against the truth: the estimated error, the self-test, and other kinds of simulator."""

import copy
import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.stats import qmc

import torchfgp as fgp
from torchfgp.calibration import Problem
from torchfgp.calibration.likelihood.widening import StandIns
from torchfgp.calibration.recovery import self_test
from torchfgp.errors import InputError, UnsupportedError

pytestmark = pytest.mark.filterwarnings("ignore::torchfgp.errors.TorchfgpWarning")
TIMES = np.linspace(0, 1, 25)
GRID = np.linspace(0, 1, 1001)
SHORT = {"sampler": "metropolis", "chains": 4, "warmup": 100, "draws": 50}


def pulse(x):
    """One control, and one parameter that moves a narrow pulse."""
    return (1 + x[:, :1]) * np.exp(-(((TIMES - 0.2 - 0.5 * x[:, 1:] - 0.1 * np.sin(3 * x[:, :1])) / 0.1) ** 2))


@pytest.fixture(scope="module")
def coarse():
    x = qmc.LatinHypercube(2, seed=0).random(24)
    return fgp.Emulator(groups="shared", kernel="matern52", warp=False).fit(x, pulse(x), coords=TIMES)


def on_grid(problem, grid=GRID):
    """The posterior mean and sd of a single parameter, and the mass at each point."""
    mass = problem.log_likelihood(grid[:, None]).softmax(0).numpy()
    mean = mass @ grid
    return mean, np.sqrt(mass @ (grid - mean) ** 2), mass


def measured(truth, rng, experiments=12, sd=0.01):
    controls = rng.random((experiments, 1))
    y = pulse(np.c_[controls, np.full(experiments, truth)])
    return fgp.Observations(y + rng.normal(0, sd, y.shape), controls, sd=sd)


def test_intervals_hold_the_truth_where_the_papers_do_not(coarse):
    rng = np.random.default_rng(0)
    scores = {"joint": [], "paper": []}
    for truth in np.linspace(0.08, 0.92, 8):
        observed = measured(truth, rng)
        for name, found in scores.items():
            problem = Problem(coarse, observed, parameters=[1], likelihood=name)
            mean, sd, _ = on_grid(problem, truth + np.linspace(-0.1, 0.1, 201))
            found.append((mean - truth) / sd)
    assert 0.2 < np.sqrt(np.mean(np.square(scores["joint"]))) < 1.5
    assert np.mean(np.square(scores["paper"])) > 2 * np.mean(np.square(scores["joint"]))


@pytest.mark.parametrize("neighbors", [None, 12])
def test_close_experiments_share_their_error_and_replicates_all_of_it(coarse, neighbors):
    controls = np.array([[0.3], [0.3], [0.301], [0.95]])
    observed = fgp.Observations(pulse(np.c_[controls, np.full(4, 0.5)]), controls, sd=0.01)
    correlation = Problem(coarse, observed, parameters=[1], neighbors=neighbors)._plan.errors[0].correlation
    assert correlation[0, 1] == pytest.approx(1) and correlation[0, 2] > 0.88 and abs(correlation[0, 3]) < 0.3


def test_an_emulator_that_understates_its_error_is_widened_as_much(coarse):
    term = Problem(coarse, measured(0.5, np.random.default_rng(1)), parameters=[1])._terms[0]
    honest = term.stand_ins().widening(2**0.5)
    library = term.library
    library.runs = library.runs._replace(errors=5 * library.runs.errors)  # the library keeps the small ones
    widened = term.stand_ins().widening(2**0.5)
    assert widened.coverage_before < 0.5 and widened.covered and 0.88 < widened.coverage_after < 0.99
    assert 10 < widened.factor / honest.factor < 80
    assert f"{widened.coverage_before:.0%}" in str(widened)


def test_the_error_is_stretched_for_measurements_far_off_but_no_further_than_held_out_runs_err(coarse):
    def problem(bump):
        controls = np.linspace(0.1, 0.9, 6)[:, None]
        y = pulse(np.c_[controls, np.full(6, 0.5)]) * (1 + bump * np.sin(40 * TIMES))
        return Problem(coarse, fgp.Observations(y, controls, sd=0.01), parameters=[1])

    assert problem(0.0).widenings[0].stretch == 1
    far_off = problem(3.0)
    widening, tail = far_off.widenings[0], far_off._terms[0].library.tail
    assert tail / 2 < widening.stretch <= tail and widening.stretch >= 2
    assert "farther from the emulator" in str(widening)


@pytest.mark.parametrize("replicates", [1, 9])
def test_a_large_field_from_few_runs_is_widened_until_new_truths_are_covered(replicates):
    rng = np.random.default_rng(0)
    patterns = rng.normal(size=(5, 400))

    def field(x):
        return 1 / (1 + np.exp(-16 * (x - 0.5) @ patterns[:4] - 8 * patterns[4]))

    x = rng.random((48, 4))
    emulator = fgp.Emulator(kernel="matern52", warp=False, effort="quick").fit(x, field(x))
    misses = []
    for truth in rng.uniform(0.15, 0.85, (4, 4)):
        sd = 0.02 * replicates**0.5
        observed = fgp.Observations(field(truth[None]) + rng.normal(0, sd, (replicates, 400)), sd=sd)
        posterior = fgp.calibrate(emulator, observed, sampler="laplace")
        draws = posterior.theta.reshape(-1, 4).numpy()
        misses.append((draws.mean(0) - truth) / draws.std(0))
    widening = posterior.problem.widenings[0]
    assert widening.coverage_before < 0.7 and widening.white_factor > 1 and widening.covered
    assert 0.2 < np.sqrt(np.mean(np.square(misses))) < 1.5
    assert "only a gross misfit" in " ".join(str(posterior.summary()).split())


def test_a_negligible_error_skips_the_self_test(coarse, monkeypatch):
    monkeypatch.delattr(StandIns, "widening")
    widening = Problem(coarse, measured(0.5, np.random.default_rng(1), 2, sd=5.0), parameters=[1]).widenings[0]
    assert widening.runs == 0 and widening.factor == 1 and "negligible" in str(widening)


def test_a_saved_posterior_keeps_its_covariance_whatever_a_later_release_would_estimate(coarse, tmp_path, monkeypatch):
    posterior = fgp.calibrate(coarse, measured(0.5, np.random.default_rng(1), 3), parameters=[1], **SHORT)
    posterior.save(tmp_path / "posterior.fgp")
    monkeypatch.delattr(Problem, "_estimate_errors")
    loaded = fgp.load(tmp_path / "posterior.fgp").problem
    assert loaded.widenings == posterior.problem.widenings
    np.testing.assert_allclose(
        loaded.log_density(GRID[1:-1:50, None]), posterior.problem.log_density(GRID[1:-1:50, None])
    )


def test_the_self_test_foretells_the_posterior(coarse):
    observed = measured(0.5, np.random.default_rng(2), 4)
    result = self_test(coarse, x=observed.x, sd=0.01, parameters=[1])
    sd = on_grid(Problem(coarse, observed, parameters=[1]))[1]
    assert result.names == ["x1"] and result.truth.shape == result.low.shape == (24, 1)
    assert 0.5 < result.expected_sd / sd < 2
    assert result.perfect_sd < result.expected_sd < 0.2 * result.prior_sd
    assert ((result.low <= result.truth) & (result.truth <= result.high)).double().mean() > 0.75
    assert result.to_pandas().loc["x1", "coverage"] > 0.88 and "self-test on 24" in str(result)
    inferred = self_test(coarse, fgp.Observations(observed.y, observed.x), parameters=[1])
    assert 0.6 < inferred.perfect_sd / result.perfect_sd < 1.6
    vague = self_test(coarse, x=[[0.5]], coords=[0.0, 1.0], sd=5.0, parameters=[1])
    assert vague.expected_sd > 0.9 * vague.prior_sd
    with pytest.raises(InputError, match="give sd"):
        self_test(coarse, parameters=[1])


def test_the_emulators_error_does_not_pick_a_point_on_a_ridge():
    def simulator(x):
        rate = (1 + x[:, 1:2]) / (1 + x[:, 2:])
        return np.exp(-2 * rate * TIMES) * np.cos((4 + 4 * x[:, :1]) * rate * TIMES)

    rng = np.random.default_rng(0)
    x = qmc.LatinHypercube(3, seed=0).random(50)
    emulator = fgp.Emulator(groups="shared", kernel="gaussian", warp=False).fit(x, simulator(x), coords=TIMES)
    controls = rng.random((4, 1))
    y = simulator(np.c_[controls, np.full((4, 2), 0.5)]) + rng.normal(0, 0.002, (4, 25))
    problem = Problem(emulator, fgp.Observations(y, controls, sd=0.002), parameters=[1, 2])
    errors = problem._plan.errors[0]
    blind = Problem._of(dataclasses.replace(problem._plan, errors=[dataclasses.replace(errors, common=errors.own)]))
    along, across = np.meshgrid(np.linspace(0.03, 0.97, 32), np.linspace(-0.03, 0.03, 61), indexing="ij")
    grid = np.stack([along, along + across], -1).reshape(-1, 2)
    masses = [each.log_likelihood(grid).softmax(0).numpy() for each in (problem, blind)]
    sd, blind_sd = (np.sqrt(np.cov(along.ravel(), aweights=mass, ddof=0)) for mass in masses)
    assert sd > 0.18 and blind_sd < 0.8 * sd  # it is 0.28 with the simulator itself
    assert np.sqrt(masses[0] @ across.ravel() ** 2) < 0.01


def test_runs_that_crowd_the_posterior_narrow_it(coarse):
    x = np.r_[coarse.runs_.x.numpy(), [0, 0.48] + qmc.LatinHypercube(2, seed=1).random(24) * [1, 0.04]]
    crowded = coarse.clone().fit(x, pulse(x), coords=TIMES)
    observed = measured(0.5, np.random.default_rng(0), 3, sd=0.001)
    grid = np.linspace(0.4, 0.6, 2001)
    before, (mean, sd, _) = (on_grid(Problem(each, observed, parameters=[1]), grid) for each in (coarse, crowded))
    assert abs(mean - 0.5) < 3 * sd and sd < 0.2 * before[1]


@pytest.fixture(scope="module")
def stochastic():
    """Curves at the level of their input, plus noise that is one offset for the whole curve and grows with it."""
    rng = np.random.default_rng(0)
    x = np.repeat(np.linspace(0, 1, 40), 8)[:, None]
    y = x + (0.03 + 0.2 * x) * rng.normal(size=x.shape) + rng.normal(0, 0.01, (len(x), 10))
    return fgp.Emulator(groups="shared").fit(x, y, coords=np.arange(10.0))


@pytest.mark.parametrize("truth", [0.15, 0.7])
def test_each_replicate_has_its_own_draw_of_the_simulators_noise(stochastic, truth):
    rng = np.random.default_rng(1)
    noise = 0.03 + 0.2 * truth
    y = truth + noise * stats.zscore(rng.normal(size=(12, 1))) + rng.normal(0, 0.014, (12, 10))
    mean, sd, _ = on_grid(Problem(stochastic, fgp.Observations(y, sd=0.01)))
    assert abs(mean - truth) < 2 * sd
    assert 0.7 < sd / (noise / 12**0.5) < 1.5


def test_the_mean_response_leaves_the_simulators_noise_out(stochastic):
    observed = fgp.Observations(np.full((1, 10), 0.7), sd=0.01)
    run, mean = (on_grid(Problem(stochastic, observed, response=kind)) for kind in ("run", "mean"))
    assert mean[1] < 0.45 * run[1] and abs(mean[0] - 0.7) < 3 * mean[1]


def test_a_trace_of_noise_changes_nothing(coarse):
    x = coarse.runs_.x.numpy()
    options = {"basis": fgp.bases.PCA(components=3), "nugget": 1e-6}
    observed = measured(0.5, np.random.default_rng(0), 1)
    variances = []
    for sd in (None, 1e-6):
        emulator = coarse.clone(**options).fit(x, pulse(x), coords=TIMES, sd=sd)
        errors = Problem(emulator, observed, parameters=[1], response="mean")._plan.errors[0]
        assert errors.white.sum() < 0.01 * errors.correlated_variance.sum()
        variances.append(errors.correlated_variance.sum())
    assert 0.4 < variances[1] / variances[0] < 2.5


def test_known_simulator_noise_is_not_taken_for_overfitting(stochastic):
    optimistic = copy.copy(stochastic)
    optimistic.summary_ = dataclasses.replace(stochastic.summary_, optimism=2.0)
    observed = fgp.Observations(np.full((1, 10), 0.5), sd=0.01)
    plain, other = (Problem(each, observed)._plan.errors[0].own for each in (stochastic, optimistic))
    np.testing.assert_allclose(other, plain)


def test_the_doubt_near_gaps_stays_whole_and_smooth():
    x = qmc.LatinHypercube(2, seed=0).random(40)
    y = np.where((x[:, 1:] > 0.55) & (TIMES > 0.6), np.nan, pulse(x))
    emulator = fgp.Emulator(groups="shared", kernel="matern52").fit(x, y, coords=TIMES)
    term = Problem(emulator, measured(0.9, np.random.default_rng(0), 1), parameters=[1])._terms[0]
    place = np.array([[0.9]])
    errors = term.near(place, np.zeros((1, 0))).errors
    doubt = term.response.doubt(term.response.inputs_at(place)[0])[0] @ term.response.rows**2
    assert doubt.sum() > 0.3 * errors.claimed.sum()
    assert (errors.correlated_variance + errors.white >= 0.999 * doubt).all()
    samples = emulator.predict([[0.5, 0.9], [0.5, 0.9001]], joint=True, noise=False).sample(500)
    assert samples[:, :, doubt.argmax()].T.corrcoef()[0, 1] > 0.9


def test_a_function_has_the_posterior_of_least_squares():
    y = 2 * TIMES + np.random.default_rng(0).normal(0, 0.1, 25)

    def line(a):
        return a * TIMES

    line.bounds = {"a": (0, 4)}
    mean, sd, _ = on_grid(Problem(line, fgp.Observations(y, sd=0.1)), 4 * GRID)
    assert (mean, sd) == pytest.approx((y @ TIMES / (TIMES @ TIMES), 0.1 / np.linalg.norm(TIMES)), rel=1e-4)
    posterior = fgp.calibrate(line, fgp.Observations(y, sd=0.1), sampler="laplace")
    np.testing.assert_allclose(posterior.predict().median[0], mean * TIMES, atol=0.02)
    with pytest.raises(UnsupportedError, match="no gradients"):
        posterior.problem.log_likelihood(torch.ones(1, dtype=torch.float64, requires_grad=True))


def test_a_models_stated_error_is_shared_by_replicates():
    class Model:
        bounds = ((0, 1),)

        def predict(self, x):
            return x[:, 0], np.full(len(x), 0.05)

    sd = on_grid(Problem(Model(), fgp.Observations(np.full((9, 1), 0.5), sd=0.03)))[1]
    assert sd == pytest.approx(np.hypot(0.05, 0.01), rel=1e-3)


def test_a_local_svd_emulator_calibrates_and_is_tested():
    x = qmc.LatinHypercube(2, seed=0).random(60)
    emulator = fgp.LocalSVDEmulator(neighbors=12).fit(x, pulse(x), coords=TIMES)
    problem = Problem(emulator, measured(0.6, np.random.default_rng(0), 1), parameters=[1])
    mean, sd, _ = on_grid(problem, np.linspace(0.5, 0.7, 201))
    assert abs(mean - 0.6) < 3 * sd < 0.06 and problem.widenings[0].runs == 60


def test_levels_and_whole_numbers_are_controls_and_parameters():
    rng = np.random.default_rng(0)
    gains = {"tin": 1.0, "lead": 2.0, "zinc": 3.5}
    x = pd.DataFrame({"a": rng.random(60), "metal": rng.choice(list(gains), 60), "layers": rng.integers(1, 5, 60)})

    def simulator(x):
        return np.c_[x.a + x.metal.map(gains), x.a * x.layers, x.layers + 0.0]

    emulator = fgp.Emulator(integer=["layers"], groups="shared").fit(x, simulator(x))
    truth = pd.DataFrame({"a": 0.4, "metal": ["lead", "zinc"], "layers": 3})
    observed = fgp.Observations(simulator(truth), truth[["metal"]], sd=0.02)
    posterior = fgp.calibrate(emulator, observed, discrepancy="constant", fixed={"discrepancy_sd": 0.01}, **SHORT)
    np.testing.assert_allclose(posterior.theta.mean((0, 1)), [0.4, 3], atol=0.02)
    frame = posterior.predict(pd.DataFrame({"metal": ["tin"]})).to_pandas()
    assert set(frame.metal) == {"tin"} and frame["mean"].iloc[0] == pytest.approx(1.4, abs=0.05)

    problem = Problem(emulator, fgp.Observations(simulator(truth)[:1], sd=0.02), fixed={"layers": 3})
    codes = [emulator.inputs_.value_of(1, name) for name in gains]
    assert problem.log_likelihood([[0.4, code] for code in codes]).argmax() == 1


def test_masked_outputs_are_left_out_and_stay_masked():
    x = qmc.LatinHypercube(2, seed=0).random(40)
    y = np.where(np.arange(25) < 3, np.nan, pulse(x))
    emulator = fgp.Emulator(groups="shared", kernel="matern52").fit(x, y, coords=TIMES)
    posterior = fgp.calibrate(emulator, measured(0.5, np.random.default_rng(0), 2), parameters=[1], **SHORT)
    assert abs(posterior.theta.mean() - 0.5) < 0.02
    prediction = posterior.predict()
    for values in (prediction.mean, prediction.median, prediction.interval()[0], prediction.sample(2)[0]):
        assert values[:, :3].isnan().all() and values[:, 3:].isfinite().all()


def test_a_calibrated_median_passes_through_the_transform(coarse):
    x = coarse.runs_.x.numpy()
    emulator = coarse.clone(transform="log").fit(x, np.exp(8 * pulse(x)))
    observed = measured(0.5, np.random.default_rng(0), 1)
    posterior = fgp.calibrate(emulator, fgp.Observations((8 * observed.y).exp(), observed.x), parameters=[1], **SHORT)
    prediction = posterior.predict([[0.9]], draws=20).measurement
    below = (prediction.sample(4000) < prediction.median).double().mean(0)
    assert (below - 0.5).abs().max() < 0.04 and (prediction.median < prediction.mean).all()


def test_a_truncated_tail_is_smooth_in_the_likelihood():
    x = qmc.LatinHypercube(2, seed=0).random(150)
    emulator = fgp.Emulator(basis=fgp.bases.PCA(components=3), groups="shared").fit(x, pulse(x), coords=TIMES)
    rng = np.random.default_rng(0)
    scores = []
    for truth in np.linspace(0.1, 0.9, 3):
        problem = Problem(emulator, measured(truth, rng, 3), parameters=[1])
        mean, sd, _ = on_grid(problem)
        scores.append((mean - truth) / sd)
        errors = dataclasses.asdict(problem._plan.errors[0])
        assert errors["white"].sum() < 1e-3 * (errors["shared"] ** 2).sum()
    assert np.abs(scores).max() < 3
