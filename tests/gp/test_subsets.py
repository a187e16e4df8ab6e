import dataclasses
import itertools

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

from torchfgp import Emulator, simulators
from torchfgp.errors import ConvergenceWarning, InputError
from torchfgp.gp import Group, SubsetEstimator, WeightModel, kernels
from torchfgp.gp.estimation.leave_one_out import parameters
from torchfgp.gp.estimation.subsets import SAMPLINGS, SubsetPosterior, draw_subset, lengthscale_prior
from torchfgp.gp.gpytorch_kernels import UNIT_LENGTHSCALES, as_gpytorch

SCALES_ONLY, EVERYTHING = np.array([True, True, True, False]), np.ones(4, bool)


def make(n=60, kernel="gaussian", widths=(1, 1), noise=0.0, nugget=1e-5, **options):
    rng = np.random.default_rng(0)
    x = rng.random((n, 3))
    y = np.c_[np.sin(7 * x[:, 0]) + x[:, 1], np.cos(6 * x[:, 2]) * x[:, 0]] + noise * rng.normal(size=(n, 2))
    edges, ones = np.cumsum([0, *widths]).tolist(), torch.from_numpy(np.ones(3))
    groups = [Group(ones, kernel, nugget, a, b) for a, b in itertools.pairwise(edges)]
    return WeightModel(torch.from_numpy(x), torch.from_numpy(y - y.mean(0)), groups, **options)


def scales_of(model):
    return np.stack([group.scales.numpy() for group in model.groups])


def posterior(model, free, closed_form=True):
    rows = torch.from_numpy(np.tile(np.arange(len(model.x)), (len(model.groups), 1)))
    return SubsetPosterior(model, model.groups, rows, lengthscale_prior(model.x[rows]), free, closed_form)


def by_gpytorch(model, logs):
    """Minus GPyTorch's own log marginal likelihood, at the best amplitudes, and its prior: value and gradient."""
    name, logs = model.groups[0].kernel, torch.from_numpy(logs).requires_grad_()
    matrix = as_gpytorch(name, (), 3)(model.x * logs[:3].exp()).to_dense() + (logs[3].exp() / model.counts).diag()
    rate = stats.gamma.ppf(0.95, 1.5) / pdist(model.x.numpy(), "sqeuclidean").max()
    total = gpytorch.priors.GammaPrior(*logs.new_tensor([1.5, rate])).log_prob((-2 * logs[:3]).exp()).sum()
    for w in model.weights.T:
        amplitude = (w @ torch.linalg.solve(matrix, w)).detach() / len(w)
        total = total + gpytorch.distributions.MultivariateNormal(0 * w, amplitude * matrix).log_prob(w)
    return -total.item(), -torch.autograd.grad(total, logs)[0].numpy()


@pytest.mark.parametrize("name", kernels.NAMES)
def test_gpytorch_kernels_equal_the_named_ones(name):
    rng = np.random.default_rng(0)
    a, b, scales = (torch.from_numpy(rng.random(shape)) for shape in [(2, 5, 3), (2, 5, 3), (2, 1, 3)])
    kernel = as_gpytorch(name, (2,), 3)
    kernel.lengthscale = UNIT_LENGTHSCALES[name] / scales
    expected = kernels.correlation(name, a * scales, b * scales)
    torch.testing.assert_close(kernel(a, b).to_dense(), expected)
    torch.testing.assert_close(kernel(a, b, diag=True), expected.diagonal(dim1=1, dim2=2))


@pytest.mark.parametrize("closed_form", [True, False])
@pytest.mark.parametrize("name", kernels.NAMES)
def test_objective_and_gradient_match_gpytorch(name, closed_form):
    model = make(kernel=name, widths=(2,), counts=torch.from_numpy(1.0 + np.arange(60) % 3))
    offset = 2 * 60 / 2 * (1 + np.log(2 * np.pi))
    logs = np.log([2.0, 0.6, 1.5, 1e-3])
    value, gradient = posterior(model, EVERYTHING, closed_form)(logs[None], np.array([0]))
    expected, slope = by_gpytorch(model, logs)
    assert value[0] + offset == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(gradient[0], slope, rtol=1e-5, atol=1e-5)


def test_a_subset_of_every_run_gives_the_posterior_mode():
    model = make(n=140, noise=0.05)
    fitted = SubsetEstimator(subset=500, replicates=3).fit(model, free=EVERYTHING, seed=0)
    objective = posterior(model, EVERYTHING)
    for index, group in enumerate(fitted.groups):

        def one(logs, index=index):
            return tuple(part[0] for part in objective(logs[None], np.array([index])))

        best = minimize(one, np.log([1, 1, 1, 0.01]), jac=True, method="L-BFGS-B", bounds=[(-12, 4)] * 4)
        assert one(np.log([*group.scales.tolist(), group.nugget]))[0] < best.fun + 0.2
        amplitude = fitted.factors.amplitude[index].item()
        assert np.sqrt(group.nugget * amplitude) == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_subsets_find_the_relevant_inputs_and_follow_the_seed(sampling):
    model, estimator = make(n=600), SubsetEstimator(subset=50, replicates=3, sampling=sampling)
    first, again, other = (scales_of(estimator.fit(model, free=SCALES_ONLY, seed=seed)) for seed in (0, 0, 1))
    assert first.argmax(1).tolist() == [0, 2]
    assert first.argmin(1).tolist() == [2, 1]
    assert (first == again).all()
    assert (first != other).any()


def test_stratified_subsets_span_the_weight_and_blocks_are_latin():
    rng = np.random.default_rng(0)
    x = rng.random((4000, 2))
    rows = draw_subset(x, x[:, 0], 100, "stratified", rng)
    assert sorted(x[:, 0].argsort().argsort()[rows] // 40) == list(range(100))
    rows = draw_subset(x, x[:, 0], 900, "blhs", rng)  # four blocks of a 4 x 4 grid hold about 1,000
    blocks = np.unique((4 * x[rows]).astype(int), axis=0)
    assert len(set(rows)) == 900
    assert sorted(blocks[:, 0]) == sorted(blocks[:, 1]) == [0, 1, 2, 3]


def test_a_wiggly_weight_is_not_taken_for_noise():
    x, y = simulators.forrester.ensemble(400)
    w = y[:, 150:151] - y[:, 150].mean()
    model = WeightModel(x[:300], w[:300], make(nugget=1e-6).groups[:1])
    mean = SubsetEstimator(subset=300).fit(model, free=SCALES_ONLY, seed=0).moments(x[300:])[0]
    assert (mean - w[300:]).square().mean() < 0.05 * w.var()


def test_each_problem_stops_on_its_own():
    model, estimator = make(), SubsetEstimator()
    alone = dataclasses.replace(model, weights=model.weights[:, :1], groups=model.groups[:1])
    together, apart = (scales_of(estimator.fit(m, free=SCALES_ONLY, seed=0))[0] for m in (model, alone))
    np.testing.assert_allclose(together, apart)


def test_a_users_kernel_gives_the_same_fit():
    named, own = (make(kernel=kernel, nugget=1e-3) for kernel in ("matern52", as_gpytorch("matern52")))
    first, second = (scales_of(SubsetEstimator().fit(m, free=SCALES_ONLY, seed=0)) for m in (named, own))
    np.testing.assert_allclose(first, second, rtol=0.01)


def test_fixed_parameters_and_constant_weights_are_left_alone():
    model = make()
    groups = [dataclasses.replace(g, scales=g.scales.new_tensor([1.0, 0.0, 0.3])) for g in model.groups]
    model = dataclasses.replace(model, groups=groups, weights=model.weights * model.weights.new_tensor([1, 0]))
    fitted = SubsetEstimator().fit(model, free=np.array([True, False, False, False]), seed=0)
    assert scales_of(fitted)[:, 1:].tolist() == [[0.0, 0.3]] * 2
    assert [group.nugget for group in fitted.groups] == [1e-5] * 2
    assert np.isfinite(scales_of(fitted)).all()


@pytest.mark.parametrize("options", [{"subset": 1}, {"replicates": 0}, {"sampling": "latin"}])
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        SubsetEstimator(**options)


def test_ctrl_c_keeps_the_best_point_evaluated(monkeypatch):
    model, evaluate, seen = make(), SubsetPosterior.__call__, []

    def counted(self, logs, which):
        if len(seen) == 5:
            raise KeyboardInterrupt
        value, gradient = evaluate(self, logs, which)
        seen.append((value[0], logs[0, :3].tolist()))
        return value, gradient

    monkeypatch.setattr(SubsetPosterior, "__call__", counted)
    emulator = Emulator.flagp(neighbors=20)
    with pytest.warns(ConvergenceWarning, match="interrupted"), pytest.raises(KeyboardInterrupt):
        emulator.fit(model.x, model.weights[:, 0])
    assert min(seen) != seen[0]
    np.testing.assert_allclose(np.log(scales_of(emulator.model_)[0]), min(seen)[1], atol=1e-12)
    assert emulator.predict(model.x[:3]).mean.isfinite().all()


def test_the_gpytorch_model_finishes_the_fit_and_can_do_all_of_it(monkeypatch):
    evaluate = SubsetPosterior.__call__
    calls = []

    def recorded(self, logs, which):
        calls.append(self.closed_form)
        return evaluate(self, logs, which)

    monkeypatch.setattr(SubsetPosterior, "__call__", recorded)
    model = make(n=140, noise=0.05)
    fast = SubsetEstimator().fit(model, free=EVERYTHING, seed=0)
    assert calls[0] and not calls[-1]
    calls.clear()
    alone = SubsetEstimator().fit(dataclasses.replace(model, backend="torch"), free=EVERYTHING, seed=0)
    assert not any(calls)
    objective = posterior(model, EVERYTHING)
    values = [objective(parameters(fitted.groups), np.arange(2))[0] for fitted in (fast, alone)]
    np.testing.assert_allclose(*values, atol=0.5)


def test_gpytorchs_iterative_solvers_have_no_say():
    objective = posterior(make(), EVERYTHING, closed_form=False)
    arguments = np.log([[2.0, 0.6, 1.5, 1e-3]] * 2), np.arange(2)
    expected = objective(*arguments)
    with gpytorch.settings.max_cholesky_size(0), gpytorch.settings.fast_computations(True, True, True):
        found = objective(*arguments)
        assert gpytorch.settings.max_cholesky_size.value() == 0
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-12)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-9)
