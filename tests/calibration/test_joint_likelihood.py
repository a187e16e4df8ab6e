"""The joint likelihood's algebra against one dense normal density, and robust noise against closed forms."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import torchfgp as fgp
from torchfgp.calibration import Problem
from torchfgp.calibration.likelihood import covariance
from torchfgp.calibration.likelihood.error_model import ErrorModel
from torchfgp.calibration.likelihood.noise import StudentT
from torchfgp.calibration.plan import read_plan
from torchfgp.errors import InputError

CONTROLS = np.array([[0.2], [0.9], [0.2], [0.5]])  # the first and third experiments are replicates
NOISES = ("sd", "covariance", "inferred", "blocks")


def random_errors(experiment, noise, rng, own=2):
    count = len(experiment)
    correlation = np.exp(-np.abs(CONTROLS - CONTROLS.T))
    white = 0.01 * rng.random(count)
    parts = 0.3 * rng.normal(size=(3, count)), correlation, white, 0.2 * rng.normal(size=(own, count))
    return ErrorModel(*parts, white / 2, 0.2 * rng.normal(size=(1, count)), white, np.square(noise))


def dense_errors(errors, experiment):
    shared = errors.shared.T @ errors.shared * errors.correlation[np.ix_(experiment, experiment)]
    own = errors.own.T @ errors.own * (experiment[:, None] == experiment)
    return shared + own + errors.common.T @ errors.common + np.diag(errors.white + errors.own_white)


def with_errors(emulator, observed, errors, discrepancy=None, **choices):
    plan = read_plan(emulator, observed, [1], None, None, discrepancy, None)
    return Problem._of(dataclasses.replace(plan, likelihood="joint", errors=[errors], **choices))


class Case:
    """Four experiments with gaps, and everything about them in dense form."""

    def __init__(self, linear, normal, noise, discrepancy=False, gaps=0.2, seed=0, **choices):
        rng = np.random.default_rng(seed)
        self.emulator, self.normal = linear(), normal
        self.seen = rng.random((4, 12)) >= gaps
        self.seen[:, [0, -1]] = True
        self.experiment = self.seen.nonzero()[0]
        self.y = self.means(0.4) + rng.normal(0, 0.4, self.seen.sum())
        matrix = 0.1 * 0.7 ** np.abs(np.arange(12)[:, None] - np.arange(12))
        sd = rng.uniform(0.1, 0.5, (4, 12))
        options, self.nuisance, whole = {
            "sd": ({"sd": sd}, [], np.diag(sd.ravel() ** 2)),
            "covariance": ({"covariance": matrix}, [], np.kron(np.eye(4), matrix)),
            "inferred": ({}, [0.3], 0.09 * np.eye(48)),
            "blocks": ({"blocks": ["a"] * 5 + ["b"] * 7}, [0.3, 0.1], np.diag(np.tile([0.09] * 5 + [0.01] * 7, 4))),
        }[noise]
        self.errors = random_errors(self.experiment, self.nuisance, rng)
        shapes = rng.normal(size=(2, 12))
        shapes /= np.sqrt((shapes**2).sum(0).mean())
        between = np.exp(-0.5 * (CONTROLS - CONTROLS.T) ** 2 / 0.16) + 1e-6 * (CONTROLS == CONTROLS.T)
        measured = np.ix_(self.seen.ravel(), self.seen.ravel())
        self.bias = discrepancy * np.kron(0.49 * between, shapes.T @ shapes)[measured]
        self.noise = whole[measured]
        self.covariance = self.noise + self.bias + dense_errors(self.errors, self.experiment)
        self.nuisance = self.nuisance + [0.7, 0.4] * discrepancy
        y = np.full((4, 12), np.nan)
        y[self.seen] = self.y
        observed = fgp.Observations(y, CONTROLS, **options)
        self.problem = with_errors(self.emulator, observed, self.errors, shapes if discrepancy else None, **choices)

    def means(self, theta):
        return np.stack([self.normal(self.emulator, [x, theta])[0] for x in CONTROLS[:, 0]])[self.seen]

    def density(self, theta):
        return stats.multivariate_normal(self.means(theta), self.covariance).logpdf(self.y)


@pytest.mark.parametrize("discrepancy", [False, True])
@pytest.mark.parametrize("noise", NOISES)
def test_the_density_its_gradient_and_its_diagnostics_equal_the_dense_ones(linear, normal, noise, discrepancy):
    case = Case(linear, normal, noise, discrepancy)
    problem = case.problem
    values = np.array([[theta, *case.nuisance] for theta in (0.1, 0.4, 0.8)])
    expected = [case.density(theta) for theta in values[:, 0]]
    np.testing.assert_allclose(problem.log_likelihood(values), expected, rtol=1e-7)

    leaf = torch.tensor(values, requires_grad=True)
    result = problem.log_likelihood(leaf)
    np.testing.assert_allclose(result.detach(), expected, rtol=1e-7)
    step = 1e-6 * np.eye(values.shape[1])[:, None]
    differences = (problem.log_likelihood(values + step) - problem.log_likelihood(values - step)).T / 2e-6
    np.testing.assert_allclose(torch.autograd.grad(result.sum(), leaf)[0], differences, rtol=1e-4, atol=1e-4)

    found = problem._residuals(values)[0]
    residual = case.y - case.means(0.8)
    solved = np.linalg.solve(case.covariance, residual)
    np.testing.assert_allclose(found.residual[2], residual, atol=1e-12)
    np.testing.assert_allclose(found.sd[2] ** 2, case.covariance.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(found.chi_square[2], residual @ solved, rtol=1e-6)
    np.testing.assert_allclose(found.discrepancy[2], case.bias @ solved, atol=1e-6)

    slope = case.means(1.0) - case.means(0.0)
    perfect = case.noise + case.bias + dense_errors(case.errors.perfect(), case.experiment)
    information = problem._terms[0].information(values[:, :1], values[:, 1:], np.array([0.01]))
    np.testing.assert_allclose(
        information.ravel(), [slope @ np.linalg.solve(c, slope) for c in (case.covariance, perfect)], rtol=1e-6
    )


@settings(max_examples=15)
@given(st.sampled_from(NOISES), st.sampled_from([0.0, 0.5, 1.0]), st.integers(0, 99))
def test_any_pattern_of_gaps(linear, normal, noise, gaps, seed):
    case = Case(linear, normal, noise, gaps=gaps, seed=seed)
    assert case.problem.log_likelihood([0.3, *case.nuisance]).item() == pytest.approx(case.density(0.3), rel=1e-7)


@pytest.mark.parametrize("noise", ["sd", "blocks"])
def test_coordinates_beyond_the_limit_never_make_the_posterior_much_narrower(linear, normal, monkeypatch, noise):
    def information():
        case = Case(linear, normal, noise)
        return case.problem._terms[0].information(np.array([[0.4]]), np.array([case.nuisance]), np.array([0.01]))[0]

    exact = information()
    monkeypatch.setattr(covariance, "MOST_JOINT", 12)
    monkeypatch.setattr(covariance, "MOST_JOINT_BY_PROPOSAL", 12)
    assert 0.4 < information() / exact < 1.05


class Normal:
    def log_density(self, z):
        return -0.5 * z * z - 0.5 * np.log(2 * np.pi)


@pytest.mark.parametrize("discrepancy", [False, True])
def test_normal_noise_of_a_users_own_gives_the_normal_density(linear, normal, discrepancy):
    case = Case(linear, normal, "blocks", discrepancy)
    problem = Problem._of(dataclasses.replace(case.problem._plan, noise=Normal()))
    assert problem.log_likelihood([0.4, *case.nuisance]).item() == pytest.approx(case.density(0.4), abs=0.02)


def test_student_noise_on_an_exact_simulator_is_students_density():
    times = np.linspace(0, 1, 9)
    model = fgp.as_emulator(lambda a: a * times, {"a": (0, 3)})
    y = 2 * times + np.r_[5.0, np.zeros(8)]
    problem = Problem(model, fgp.Observations(y), noise=StudentT(3))
    expected = stats.t(3, 1.9 * times, 0.2).logpdf(y).sum()
    assert problem.log_likelihood([1.9, 0.2]).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("outlier", [1.0, 30.0, 1e4])
def test_student_noise_finds_the_likeliest_emulator_error_whatever_the_outlier(linear, normal, outlier):
    rng = np.random.default_rng(0)
    emulator = linear((3, 40))
    shared = rng.normal(size=(4, 40))
    errors = ErrorModel(
        shared, np.ones((1, 1)), np.zeros(40), shared[:0], np.zeros(40), shared[:0], np.zeros(40), np.zeros(0)
    )
    truth = rng.normal(size=4)
    residual = truth @ shared + rng.normal(0, 0.05, 40) + outlier * (np.arange(40) == 7)
    observed = fgp.Observations(normal(emulator, [0.5, 0.4])[0][None] + residual, [[0.5]], sd=0.05)
    problem = with_errors(emulator, observed, errors, noise=StudentT())

    best = optimize.minimize(lambda z: z @ z / 2 - stats.t(4, z @ shared, 0.05).logpdf(residual).sum(), truth)
    laplace = -best.fun - np.log(linalg.det(np.eye(4) + shared @ shared.T / 0.05**2)) / 2
    assert problem.log_likelihood([0.4]).item() == pytest.approx(laplace, abs=0.05)
    leaf = torch.tensor([0.4], dtype=torch.float64, requires_grad=True)
    slope = (problem.log_likelihood([0.4 + 1e-6]) - problem.log_likelihood([0.4 - 1e-6])) / 2e-6
    assert torch.autograd.grad(problem.log_likelihood(leaf), leaf)[0].item() == pytest.approx(slope.item(), abs=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.1}, "give the noise's size to Observations"),
        ({"noise": "studnet"}, "student"),
        ({"noise": type("Summed", (), {"log_density": lambda _, z: z.sum()})()}, "shape of z"),
        ({"noise": "student", "likelihood": "paper"}, "normal noise only"),
        ({"response": "mean", "discrepancy": "algorithm3"}, "mean response"),
        ({"likelihood": "flagp"}, "paper"),
    ],
)
def test_choices_that_cannot_be_met_are_refused(linear, options, message):
    with pytest.raises(InputError, match=message):
        Problem(linear(), fgp.Observations(np.zeros(12), sd=9.0), **options)
