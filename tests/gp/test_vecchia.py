import dataclasses

import numpy as np
import pytest
import torch
from scipy import stats

import torchfgp as fgp
from torchfgp.errors import ConvergenceWarning, InputError
from torchfgp.gp import Group, VecchiaEstimator, WeightModel, kernels
from torchfgp.gp.estimation.vecchia import VecchiaLikelihood
from torchfgp.gp.gpytorch_kernels import as_gpytorch
from torchfgp.gp.solvers.vecchia import Sets, as_sets
from torchfgp.neighbors.maximin import maximin_order, ordered_neighbors

tensor = torch.from_numpy


def group_at(logs, kernel="matern72", width=1):
    return Group(tensor(np.exp(logs[:-1])), kernel, float(np.exp(logs[-1])), 0, width)


def dense(x, group, looseness=1.0):
    scaled = tensor(x) * group.scales
    return kernels.correlation(group.kernel, scaled, scaled).numpy() + np.eye(len(x)) * group.nugget * looseness


def sets_of(x, scales, count, looseness=None, fast=True):
    rows = as_sets(ordered_neighbors(tensor(x), scales, count), tensor(np.arange(len(x))))
    return Sets(tensor(x), tensor(np.ones(len(x)) if looseness is None else looseness), rows, fast)


def fit(x, y, *, kernel="matern72", nugget=1e-6, free=None, seed=0, neighbors=40, model=None, **options):
    y, d = y.reshape(len(x), -1), x.shape[1]
    groups = [Group(tensor(1.0 * (np.ptp(x, axis=0) > 0)), kernel, nugget, i, i + 1) for i in range(y.shape[1])]
    start = WeightModel(tensor(x), tensor(y), groups, neighbors, **(model or {}))
    estimator = VecchiaEstimator(**{"neighbors": 15} | options)
    return estimator.fit(start, free=np.ones(d + 1, bool) if free is None else np.array(free), seed=seed)


def wavy(x):
    return np.sin(6 * x[:, 0]) * (1 + x[:, 1] ** 2)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("kernel", kernels.NAMES)
def test_every_predecessor_gives_the_exact_likelihood_and_information(kernel, fast):
    rng, n, logs = np.random.default_rng(0), 22, np.log([2.0, 0.7, 1.3, 0.4, 1e-2])
    x, y, looseness = rng.random((n, 4)), rng.normal(size=(n, 2)), rng.uniform(0.3, 1, n)
    features, group = np.c_[np.ones(n), x], group_at(logs, kernel, 2)
    score = VecchiaLikelihood(sets_of(x, group.scales, n - 1, looseness, fast), tensor(y), tensor(features)).score(
        group
    )
    matrix = dense(x, group, looseness)
    inverse = np.linalg.inv(matrix)
    coefficients = np.linalg.solve(features.T @ inverse @ features, features.T @ inverse @ y)
    errors = (y - features @ coefficients).T
    exact = sum(stats.multivariate_normal(cov=e @ inverse @ e / n * matrix).logpdf(e) for e in errors)
    assert score.value == pytest.approx(exact, abs=1e-8)
    np.testing.assert_allclose(score.coefficients, coefficients, atol=1e-8)
    ends = [[dense(x, group_at(logs + sign * h, kernel), looseness) for sign in (1, -1)] for h in 1e-5 * np.eye(5)]
    changes = np.stack([inverse @ (up - down) / 2e-5 for up, down in ends])
    traces = np.einsum("jaa->j", changes)
    information = np.einsum("jab,lba->jl", changes, changes) - np.outer(traces, traces) / n
    np.testing.assert_allclose(score.information, information, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("fast", "kernel"), [(True, "matern32"), (False, "matern32"), (False, "gpytorch")])
def test_gradient_matches_finite_differences(fast, kernel):
    rng, logs = np.random.default_rng(1), np.log([3.0, 0.5, 1.0, 1e-3])
    x, kernel = rng.random((75, 3)), as_gpytorch("matern52") if kernel == "gpytorch" else kernel
    sets = sets_of(x, tensor(np.ones(3)), 9, fast=fast)
    likelihood = VecchiaLikelihood(sets, tensor(np.c_[wavy(x), x[:, 2] ** 2]), tensor(np.ones((75, 1))))
    ends = [[likelihood.score(group_at(logs + s * h, kernel)).value for s in (1, -1)] for h in 1e-5 * np.eye(4)]
    gradient = likelihood.score(group_at(logs, kernel)).gradient
    np.testing.assert_allclose(gradient, [(up - down) / 2e-5 for up, down in ends], rtol=1e-5, atol=1e-4)


def test_scaling_lowers_the_kl_divergence():
    """Two relevant inputs and eight weak ones, as in section 4.2 of the paper."""
    x, group = np.random.default_rng(0).random((1000, 10)), group_at(np.log([20.0] * 2 + [0.2] * 8 + [1e-10]))
    log_determinant = np.linalg.slogdet(dense(x, group))[1]

    def divergence(scales, count):
        sets = sets_of(x[maximin_order(tensor(x), scales).numpy()], scales, count)
        return -np.log(sets.factor_rows(group)[0][:, -1]).sum() - log_determinant / 2

    scaled, unscaled = ([divergence(s, m) for m in (5, 50)] for s in (group.scales, tensor(np.ones(10))))
    assert 0 < scaled[1] < scaled[0] < unscaled[1] < unscaled[0]


def test_a_simulated_process_gives_back_its_parameters():
    rng, truth = np.random.default_rng(0), group_at(np.log([12.0, 4.0, 1.0, 1e-3]), "matern52")
    x = rng.random((1200, 3))
    y = 50 + 30 * x[:, 1] + 2 * np.linalg.cholesky(dense(x, truth)) @ rng.normal(size=1200)
    model = fit(x, y, kernel="matern52", trend="linear")
    ratios = (model.groups[0].scales / truth.scales).numpy()
    # A bounded design pins down the scales' proportions and amplitude * scale^(2 nu) far better than a common factor.
    np.testing.assert_allclose(ratios, 1, rtol=0.5)
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=0.12)
    assert model.amplitude.item() * ratios[:2].mean() ** 5 == pytest.approx(4, rel=0.25)
    assert model.groups[0].nugget * model.amplitude.item() == pytest.approx(4e-3, rel=0.25)
    np.testing.assert_allclose(model.trend[:, 0], [50, 0, 30, 0], atol=4)


def test_inert_inputs_are_dropped_but_a_faint_one_is_kept():
    x = np.random.default_rng(0).random((500, 4))
    y = wavy(x) + 1e-3 * x[:, 2]
    scales = fit(x, y).groups[0].scales
    assert 0 < scales[2] < 1e-3
    assert scales[3] == 0
    assert fit(x, y, inert_range=None).groups[0].scales[3] > 0


def test_the_variance_correction_calibrates_a_wrong_kernel():
    rng = np.random.default_rng(0)
    x = rng.random((1500, 2))
    y = np.linalg.cholesky(dense(x, group_at(np.log([15.0, 8.0, 1e-6]), "matern32"))) @ rng.normal(size=1500)

    def surprise(**options):
        mean, variance = fit(x[:1000], y[:1000], kernel="matern12", subsample=200, **options).moments(tensor(x[1000:]))
        return ((mean[:, 0] - tensor(y[1000:])).square() / variance[:, 0]).mean().item()

    assert surprise() == pytest.approx(1, abs=0.25)
    assert surprise(correct_variance=False) < 0.5


def test_each_group_keeps_a_nugget_only_if_it_predicts_better():
    x, y = (part.numpy() for part in fgp.simulators.piston.ensemble(4000, seed=0))
    noisy = y + np.random.default_rng(0).normal(0, 0.01, len(y))
    model = fit(x, np.c_[y, noisy], subsample=700, neighbors=100)
    assert model.groups[0].nugget == 1e-12
    assert (model.groups[1].nugget * model.amplitude[1]).sqrt().item() == pytest.approx(0.01, rel=0.1)


def test_seeds_units_and_back_ends():
    x = np.random.default_rng(0).random((200, 2))
    y = wavy(x) + np.random.default_rng(1).normal(0, 0.01, 200)
    first = fit(x, y, subsample=100)
    assert not first.groups[0].scales.equal(fit(x, y, subsample=100, seed=1).groups[0].scales)
    shifted, in_torch = fit(x, 1e6 + 1e3 * y, subsample=100), fit(x, y, subsample=100, model={"backend": "torch"})
    for other, unit in ((shifted, 1e3), (in_torch, 1.0)):
        torch.testing.assert_close(other.groups[0].scales, first.groups[0].scales)
        torch.testing.assert_close(other.amplitude / unit**2, first.amplitude, rtol=1e-6, atol=0)


def test_weights_in_one_group_share_scales_but_not_amplitudes():
    x = np.random.default_rng(0).random((150, 2))
    y = np.c_[wavy(x), np.full(150, 2.0), 10 * wavy(x)]
    model = WeightModel(tensor(x), tensor(y), [group_at(np.log([1, 1, 1e-6]), width=3)])
    fitted = VecchiaEstimator(neighbors=10).fit(model, free=np.array([True, False, False]), seed=0)
    assert (fitted.groups[0].scales[1], fitted.groups[0].nugget) == (1, model.groups[0].nugget)
    np.testing.assert_allclose(fitted.amplitude / fitted.amplitude[0], [1, 0, 100], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("trend", ["zero", "constant", "linear"])
def test_a_constant_output_and_a_constant_input_fit(trend):
    x = np.c_[np.random.default_rng(0).random((50, 2)), np.full(50, 0.5)]
    level = 0.0 if trend == "zero" else 3.0
    model = fit(x, np.c_[np.full(50, level), wavy(x)], trend=trend)
    mean, variance = model.moments(tensor(x[:5] * [0.9, 0.9, 1]))
    np.testing.assert_allclose(mean[:, 0], level, atol=1e-12)
    np.testing.assert_allclose(mean[:, 1], wavy(0.9 * x[:5]), atol=0.02)
    assert (variance[:, 0] < 1e-20).all()
    assert model.groups[1].scales[2] == 0


@pytest.mark.parametrize("kernel", ["matern72", "gaussian"])
def test_one_input_and_a_zero_nugget_fit(kernel):
    x, new = np.random.default_rng(0).random((400, 1)), np.linspace(0.05, 0.95, 30)[:, None]
    model = fit(x, np.sin(9 * x), kernel=kernel, nugget=0.0, free=[True, False])
    np.testing.assert_allclose(model.moments(tensor(new))[0], np.sin(9 * new), atol=1e-5)


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_a_handful_of_runs_fits(n):
    x = np.random.default_rng(0).random((n, 2))
    assert all(part.isfinite().all() for part in fit(x, wavy(x)).moments(tensor(x / 2)))


def test_too_few_steps_warn_and_too_few_runs_for_a_line_are_refused():
    x = np.random.default_rng(0).random((200, 2))
    with pytest.warns(ConvergenceWarning, match="raise iterations"):
        fit(x, wavy(x), iterations=1)
    with pytest.raises(InputError, match="trend='constant'"):
        fit(x[:4], wavy(x[:4]), trend="linear")


@pytest.mark.parametrize("option", [field.name for field in dataclasses.fields(VecchiaEstimator)])
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=option):
        VecchiaEstimator(**{option: -1})


def test_the_emulator_takes_the_options_predicts_jointly_and_is_saved(tmp_path):
    x, y = fgp.simulators.borehole.ensemble(1200, seed=0)
    emulator = fgp.Emulator.scaled_vecchia(neighbors=60, fit_neighbors=20, subsample=500, trend="linear")
    emulator.fit(x[:1000], y[:1000]).save(tmp_path / "model")
    loaded = fgp.load(tmp_path / "model")
    assert loaded.estimator == VecchiaEstimator(neighbors=20, subsample=500, trend="linear")
    first, second = (one.predict(x[1000:], joint=True) for one in (emulator, loaded))
    assert first.sample(2).equal(second.sample(2))
    assert (first.mean - y[1000:]).square().mean().sqrt() < 0.005 * y.std()
    assert 0.88 < ((first.mean - y[1000:]).abs() < 2 * first.sd).double().mean() < 0.995


@pytest.mark.parametrize("neighbors", [40, None])
def test_the_corrected_variance_of_replicated_runs_is_that_of_one_run(neighbors):
    rng = np.random.default_rng(0)
    x, counts = rng.random((300, 2)), np.full(300, 9.0)
    averages = wavy(x) + 0.3 * rng.normal(size=300) / np.sqrt(counts)
    model = fit(x, averages, nugget=1e-2, neighbors=neighbors, model={"counts": tensor(counts)})
    assert model.moments(tensor(rng.random((50, 2))))[1].mean().sqrt() == pytest.approx(0.3, rel=0.15)


@pytest.mark.parametrize("scores", [0, 6])
def test_ctrl_c_keeps_the_steps_taken(scores, monkeypatch):
    x = np.random.default_rng(0).random((220, 3))
    y, score, seen = np.sin(9 * x[:, 0]), VecchiaLikelihood.score, []

    def counted(self, group):
        if len(seen) == scores:
            raise KeyboardInterrupt
        seen.append(group)
        return score(self, group)

    monkeypatch.setattr(VecchiaLikelihood, "score", counted)
    emulator = fgp.Emulator.scaled_vecchia(neighbors=30, fit_neighbors=10)
    with pytest.warns(ConvergenceWarning, match="interrupted"), pytest.raises(KeyboardInterrupt):
        emulator.fit(x[:200], y[:200])
    scales, prediction = emulator.model_.groups[0].scales, emulator.predict(x[200:])
    assert (scales[0] > 3 * scales[1:].max()) if scores else (scales == 1).all()
    assert ((prediction.mean - tensor(y[200:])).abs() < 5 * prediction.variance.sqrt()).all()
