"""The three verdicts, and the cautions: each alarm sounds when it should, and clean data raise none."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import torchfgp as fgp
from torchfgp.calibration import Problem, support
from torchfgp.calibration.misfit import assess_fit
from torchfgp.errors import DataWarning, ExtrapolationWarning

TIMES = np.linspace(0, 1, 40)
QUICK = {"budget": 12_000, "chains": 16, "warmup": 20, "draws": 50}


def decay(x):
    return x[:, :1] * np.exp(-3 * x[:, 1:2] * TIMES)


CLEAN = decay(np.array([[0.6, 0.5]]))[0]


@pytest.fixture(scope="module")
def exact():
    return fgp.as_emulator(decay, {"level": (0, 1), "rate": (0, 1)}, coords=TIMES, vectorized=True)


def measured(seed=0, sd=0.01):
    return CLEAN + np.random.default_rng(seed).normal(0, sd, len(TIMES))


def calibrated(emulator, y, sd=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fgp.errors.TorchfgpWarning)
        return fgp.calibrate(emulator, fgp.Observations(y, sd=sd), **QUICK | options)


def test_a_clean_measurement_gets_three_good_verdicts(exact):
    posterior = fgp.calibrate(exact, fgp.Observations(measured(), sd=0.01), **QUICK)
    verdicts = posterior.verdicts
    assert [verdict.good for verdict in verdicts] == [True] * 3
    assert posterior.problems == posterior.cautions == []
    assert (verdicts.limit.by, verdicts.fit.count) == ("noise", 40)
    assert verdicts.limit.narrowing == pytest.approx({"level": 1, "rate": 1}, abs=1e-3)
    least = (((measured() - decay(posterior.mode.numpy()[None])) / 0.01) ** 2).sum()
    assert least < verdicts.fit.chi_square < least + 4
    assert repr(posterior.summary()).endswith(repr(verdicts))
    assert json.loads(json.dumps(verdicts.to_dict(), allow_nan=False))["fit"]["worst"][0]["experiment"] == 0


@pytest.mark.parametrize("count", [6, 12, 40])
@pytest.mark.parametrize("sd", [0.01, None])
def test_clean_data_raise_no_alarm(exact, count, sd):
    """The draws are those of the linearised posterior, so that many trials cost little."""
    rng, seen, alarms = np.random.default_rng(count), np.linspace(0, 39, count).astype(int), 0
    slopes = np.c_[CLEAN / 0.6, -3 * TIMES * CLEAN][seen]
    solver = np.linalg.pinv(slopes)
    for _ in range(25):
        noise, y = rng.normal(0, 0.01, count), np.full(40, np.nan)
        y[seen] = CLEAN[seen] + noise
        left = noise - slopes @ solver @ noise
        level = np.full((32, 1), sd) if sd else np.sqrt(left @ left / rng.chisquare(count - 2, (32, 1)))
        theta = [0.6, 0.5] + (noise + level * rng.normal(size=(32, count))) @ solver.T
        problem = Problem(exact, fgp.Observations(y, sd=sd))
        alarms += not assess_fit(problem, theta if sd else np.c_[theta, level]).verdict.good
    assert alarms == 0


@pytest.mark.parametrize(("slip", "sd"), [(0.3, 0.01), (0.3, None), (-9999, None)])
@pytest.mark.parametrize("rows", [[7], [7, 20, 21]])
def test_outliers_are_named_though_sampling_converged(exact, slip, sd, rows):
    y = measured()
    y[rows] += slip
    posterior = calibrated(exact, y, sd)
    fit = posterior.verdicts.fit
    assert posterior.converged and fit.gross and fit.good is False
    assert sorted(miss.measured for miss in fit.worst[: len(rows)]) == sorted(y[rows])
    assert f"{TIMES[7]:.5g}" in posterior.problems[0] and "NaN" in posterior.problems[0]


def test_an_outlier_that_drags_the_fit_is_blamed_alone(exact):
    y = np.where(np.arange(40) % 4 == 1, measured(), np.nan)
    y[5] += 0.5
    fit = calibrated(exact, y, 0.01).verdicts.fit
    assert abs(fit.worst[1].deviations) > 6
    assert repr(fit).count("against") == 1 and "typing errors" in fit.advice[0]


def test_a_gross_misfit_is_a_data_warning(exact):
    with pytest.warns(DataWarning, match="misses experiment 0 at 0 "):
        fgp.calibrate(exact, fgp.Observations(measured() + 0.3 * (TIMES == 0), sd=0.01), **QUICK)


def test_student_noise_discounts_an_outlier(exact):
    posterior = calibrated(exact, measured() + 0.3 * (TIMES == 0), 0.01, noise="student")
    assert posterior.verdicts.fit.good and "discounts experiment 0 at 0" in repr(posterior.verdicts)


def test_an_sd_that_is_too_small_is_a_misfit(exact):
    fit = calibrated(exact, measured(sd=0.03), 0.01).verdicts.fit
    assert fit.gross and fit.chi_square > 200 and any("sd" in advice for advice in fit.advice)


@pytest.mark.parametrize("y", [1000 * measured(), measured() + 2], ids=["factor", "offset"])
def test_an_inferred_noise_does_not_hide_wrong_units(exact, y):
    assert "units" in calibrated(exact, y).problems[-1]


def test_a_pattern_asks_for_a_discrepancy_which_then_fits(exact):
    y = measured() + 0.05 * np.sin(9 * TIMES)
    fit = calibrated(exact, y).verdicts.fit
    assert fit.good is False and not fit.gross and "discrepancy='gp'" in fit.advice[0]
    verdicts = calibrated(exact, y, discrepancy="gp").verdicts
    assert verdicts.fit.good and verdicts.limit.by == "discrepancy"


def test_noise_that_swamps_the_simulator_leaves_the_prior(exact):
    verdicts = calibrated(exact, measured(sd=5.0), 5.0).verdicts
    assert verdicts.fit.good and verdicts.limit.by == "prior"


def test_the_promised_narrowing_is_what_a_perfect_emulator_gives(exact):
    bounds = {"level": (0, 1), "rate": (0, 1)}
    rough = fgp.as_emulator(decay, bounds, coords=TIMES, vectorized=True, error_sd=0.03)
    limited, perfect = (calibrated(emulator, measured(), 0.01) for emulator in (rough, exact))
    limit = limited.verdicts.limit
    assert (limit.by, limit.good) == ("emulator", False) and "suggest" in limit.advice[0]
    assert limited.problems == []
    ratios = limited.summary().sd / perfect.summary().sd
    np.testing.assert_allclose(list(limit.narrowing.values()), ratios, rtol=0.25)


def fit_plane(x, y):
    return fgp.Emulator(groups="shared", kernel="gaussian", effort="quick").fit(pd.DataFrame(x, columns=["a", "b"]), y)


@pytest.fixture(scope="module")
def logarithmic():
    unit = qmc.LatinHypercube(2, seed=0).random(60)
    return fit_plane(np.c_[10 ** (6 * unit[:, 0] - 3), unit[:, 1]], unit)


def test_the_edge_is_judged_on_the_scale_of_the_design(logarithmic):
    problem, rng = Problem(logarithmic, fgp.Observations([0.3, 0.5], sd=0.1)), np.random.default_rng(0)
    low = problem._plan.bounds("a")[0]
    prior = rng.random((2000, 2)) * [1000, 1]
    inside = np.c_[0.1 * np.exp(rng.normal(size=2000)), np.full(2000, 0.5)]
    against = np.c_[low * np.exp(np.abs(rng.normal(0, 0.3, 2000))), np.full(2000, 0.5)]
    assert support.piled_edges(problem, inside, prior) == []
    assert support.piled_edges(problem, against, prior) == [f"a (lower end, {low:.6g})"]


def test_the_default_prior_follows_a_logarithmic_design(logarithmic):
    posterior = calibrated(logarithmic, [0.3, 0.5], 0.1, sampler="map", chains=1, warmup=None, draws=None)
    assumed = posterior.assumptions()
    assert assumed["prior of a"].startswith("log-uniform") and assumed["prior of b"].startswith("uniform")
    assert assumed["noise"] == "normal, known sd 0.1"
    assert posterior.prior_sample(4000)[:, 0].log10().median().item() == pytest.approx(0, abs=0.25)


def test_a_posterior_among_failed_runs_warns():
    x = qmc.LatinHypercube(2, seed=0).random(60)
    with pytest.warns(DataWarning):
        emulator = fit_plane(x, np.where(np.abs(x[:, :1] - 0.6) < 0.12, np.nan, np.sin(x)))
    assert calibrated(emulator, np.sin([0.25, 0.5]), 0.02).cautions == []
    with pytest.warns(ExtrapolationWarning, match="of the posterior lies among runs that failed"):
        fgp.calibrate(emulator, fgp.Observations(np.sin([0.6, 0.5]), sd=0.02), **QUICK)


def test_default_priors_warn_of_dependent_inputs():
    x = np.random.default_rng(0).dirichlet([2, 2, 2], 40)
    emulator = fgp.Emulator(groups="shared", kernel="gaussian", effort="quick").fit(x, np.sin(x))
    with pytest.warns(ExtrapolationWarning, match="depend on each other.*x0, x1, x2 vary freely"):
        Problem(emulator, fgp.Observations(np.sin([0.2, 0.3, 0.5]), sd=0.1))
