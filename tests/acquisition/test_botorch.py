"""The BoTorch model and acquisition functions."""

import contextlib
import copy
import dataclasses
import warnings

import gpytorch
import linear_operator
import numpy as np
import pytest
import torch

import torchfgp as fgp
from torchfgp.errors import InputError
from torchfgp.gp.kernels import correlation
from torchfgp.gp.surfaces import Bumps, Noise


@contextlib.contextmanager
def settings_kept():
    """Undo whatever the block does to GPyTorch's and linear_operator's settings."""
    classes = [
        c for m in (gpytorch.settings, linear_operator.settings) for c in vars(m).values() if isinstance(c, type)
    ]
    before = {(c, k): getattr(c, k) for c in classes for k in ("_default", "_state", "_global_value") if hasattr(c, k)}
    yield
    for (cls, key), value in before.items():
        if getattr(cls, key) != value:
            setattr(cls, key, value)


with settings_kept(), warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement, qLogNoisyExpectedImprovement
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.acquisition.objective import ScalarizedPosteriorTransform
    from botorch.optim import optimize_acqf, optimize_acqf_discrete
    from botorch.sampling import SobolQMCNormalSampler

    from torchfgp.acquisition.botorch import IMSPE, EmulatorModel, Maximin, MaxVariance, ScaledMaximin

FUNCTIONS = {"imspe": IMSPE, "variance": MaxVariance, "maximin": Maximin, "scaled_maximin": ScaledMaximin}
CUBE = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64, device="cpu")
MEAN = np.full(50, 1 / 50)


@pytest.fixture(autouse=True)
def own_generator():
    """BoTorch draws from torch's generator, and makes tensors on the default device."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.manual_seed(0)
        yield


def build(name, emulator, grid, **options):
    return FUNCTIONS[name](emulator, **options | ({"integration": grid} if name == "imspe" else {}))


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def test_the_import_has_left_gpytorch_as_it_was():
    settings = gpytorch.settings
    assert settings.max_cholesky_size.value() == 800 and settings.cholesky_max_tries.value() == 3
    assert settings.fast_computations.solves.on() and settings.fast_computations.log_prob.on()


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("neighbors", ["all", 10])
def test_the_discrete_optimiser_agrees_with_suggest(fitted, points, name, neighbors):
    emulator, grid, pending = fitted(neighbors=neighbors), points(60, 1), torch.from_numpy(points(2, 2))
    pool = torch.cat([torch.from_numpy(points(80)), pending, emulator.runs_.x])
    function = build(name, emulator, grid, X_pending=pending)
    found, _ = optimize_acqf_discrete(function, q=3, choices=pool, max_batch_size=50)
    expected = fgp.suggest(emulator, n=3, criterion=name, candidates=pool, integration=grid, pending=pending)
    assert torch.equal(found, expected.x) and torch.equal(function.X_pending, pending)
    assert (function(pool[80:, None]) == -1).all()


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("neighbors", ["all", 10])
def test_gradients_match_finite_differences(fitted, points, name, neighbors):
    emulator = fitted(neighbors=neighbors)
    function = build(name, emulator, points(40, 1), X_pending=points(1, 2))
    x = torch.from_numpy(points(2)[:, None]).requires_grad_()
    torch.testing.assert_close(function(x), function(x.detach()))
    assert torch.autograd.gradcheck(function, x, atol=1e-6, rtol=1e-4, fast_mode=True)
    at_run = emulator.runs_.x[:1, None].clone().requires_grad_()
    assert torch.autograd.grad(function(at_run), at_run)[0].isfinite().all()


@pytest.mark.parametrize("name", ["imspe", "variance"])
def test_the_continuous_optimiser_beats_many_candidates(fitted, points, name):
    function = build(name, fitted(), points(100, 1))
    found, values = optimize_acqf(function, CUBE, q=2, num_restarts=4, raw_samples=128, sequential=True)
    assert values[0] >= function(torch.from_numpy(points(500))[:, None]).max()
    assert (found[0] - found[1]).norm() > 0.2
    with pytest.raises(InputError, match="sequential=True"):
        function(found[None])


@pytest.mark.parametrize("neighbors", ["all", 10])
@pytest.mark.parametrize("q", [1, 3])
def test_moments_match_predict(fitted, points, neighbors, q):
    emulator, x = fitted(neighbors=neighbors), torch.from_numpy(points(6))
    prediction, model = emulator.predict(x), EmulatorModel(emulator)
    posterior = model.posterior(x.view(-1, q, 3), observation_noise=True)
    assert model.num_outputs == 50 and posterior.rsample(torch.Size([7])).shape == (7, 6 // q, q, 50)
    torch.testing.assert_close(posterior.mean.view(6, 50), prediction.mean)
    torch.testing.assert_close(posterior.variance.view(6, 50), prediction.variance)
    variance = torch.stack([prediction.covariance().dense(i).mean() for i in range(6)])
    transform = ScalarizedPosteriorTransform(torch.from_numpy(MEAN), offset=2.0)
    for found, offset in [
        (EmulatorModel(emulator, summary=MEAN).posterior(x.view(-1, q, 3), observation_noise=True), 0),
        (model.posterior(x.view(-1, q, 3), observation_noise=True, posterior_transform=transform), 2),
    ]:
        torch.testing.assert_close(found.mean.flatten(), prediction.mean.mean(1) + offset)
        torch.testing.assert_close(found.variance.flatten(), variance)
    one = model.posterior(x.view(-1, q, 3), output_indices=[4], observation_noise=True)
    torch.testing.assert_close(one.variance.flatten(), prediction.variance[:, 4])


@pytest.mark.parametrize("neighbors", [None, 6])
def test_joint_covariance_is_that_of_the_predictors_errors(points, neighbors):
    x, at = points(20), torch.from_numpy(0.4 + 0.3 * points(4, 1))
    emulator = fgp.Emulator(kernel="matern32", nugget=0.01, neighbors=neighbors).fit(x, np.sin(4 * x.sum(1)))
    model, unit, outputs = emulator.model_, emulator.inputs_.to_unit(at), emulator.outputs_
    group, identity = model.groups[0], torch.eye(20, dtype=torch.float64)
    # Each predictor's coefficients are its predictions of the unit vectors.
    kriging = dataclasses.replace(model, weights=identity, groups=[dataclasses.replace(group, stop=20)]).parts(unit)[0]
    amplitudes = model.moments(unit, noise=False)[1] / model.parts(unit)[2]
    both = torch.cat([model.x, unit]) * group.scales
    prior = correlation("matern32", both, both) + 0.01 * torch.block_diag(identity, 0 * identity[:4, :4])
    errors = torch.cat([-kriging, identity[:4, :4]], 1) * (amplitudes * outputs.inflation).sqrt()
    expected = outputs.basis**2 * errors @ prior @ errors.T
    torch.testing.assert_close(EmulatorModel(emulator).posterior(at).distribution.covariance_matrix, expected)
    draws = sampler(4096)(EmulatorModel(emulator, summary=lambda y: y).posterior(at))[..., 0]
    torch.testing.assert_close(draws.T.cov(), expected, rtol=0, atol=0.02 * float(expected.max()))


@pytest.mark.parametrize("neighbors", ["all", 10])
@pytest.mark.parametrize("summary", [MEAN, lambda y: y.amax(-1)])
def test_samples_agree_at_repeated_points_and_at_runs(fitted, points, neighbors, summary):
    emulator = fitted(neighbors=neighbors)
    x = torch.cat([torch.from_numpy(points(1)).expand(2, 3), emulator.runs_.x[:1]]).requires_grad_()
    draws = sampler(64)(EmulatorModel(emulator, summary=summary).posterior(x))[..., 0]
    spread = draws.std(0)
    assert (draws[:, 0] - draws[:, 1]).std() < 1e-3 * spread[0] and spread[2] < 0.05 * spread[0]
    assert torch.autograd.grad(draws.sum(), x)[0].isfinite().all()


def test_monte_carlo_and_analytic_improvement_agree(fitted, points):
    emulator, x = fitted(), torch.from_numpy(points(5))[:, None]
    linear, general = EmulatorModel(emulator, summary=MEAN), EmulatorModel(emulator, summary=lambda y: y.mean(-1))
    best = linear.posterior(x).mean.min().detach()
    for model in (linear, general):
        found = qLogExpectedImprovement(model, best, sampler=sampler(1024))(x)
        torch.testing.assert_close(found, LogExpectedImprovement(linear, best)(x), rtol=0, atol=0.02)
    assert qLogNoisyExpectedImprovement(general, emulator.runs_.x[:5])(x).isfinite().all()


def test_noisy_hypervolume_improvement_shares_its_samples_with_the_baseline(fitted, points):
    model, baseline = EmulatorModel(fitted(), summary=lambda y: y[..., [3, 30]]), torch.from_numpy(points(1))
    function = qLogNoisyExpectedHypervolumeImprovement(model, [-20.0, -20.0], baseline, sampler=sampler(32))
    x = torch.cat([baseline, torch.from_numpy(points(8, 1))])[:, None]
    assert model.posterior(x).batch_shape == (9,)
    gains = function(x).exp()
    assert gains[0] < 1e-3 * gains.max()  # a repeat of the baseline gains nothing


def test_an_output_transform_is_undone(points):
    x = points(20)
    emulator = fgp.Emulator(transform="log", groups="shared").fit(x, np.exp(np.sin(3 * x)))
    draws = sampler(512)(EmulatorModel(emulator).posterior(torch.from_numpy(points(2, 1))))
    torch.testing.assert_close(draws.mean(0), emulator.predict(points(2, 1)).mean, rtol=0.01, atol=0)


@pytest.mark.filterwarnings("ignore:.*[Oo]ptimization failed")
@pytest.mark.parametrize(("neighbors", "summary"), [("all", lambda y: y.amax(-1)), (14, np.eye(11)[5])])
def test_qlogei_finds_the_highest_peak(neighbors, summary):
    def simulator(x):  # the peak is highest, at 1, for x = (13, 0.7)
        height = torch.exp(-(((x[:, :1] - 13) / 4) ** 2) - ((x[:, 1:] - 0.7) / 0.4) ** 2)
        return height * torch.exp(-(torch.linspace(-1, 1, 11, dtype=torch.float64) ** 2) * (2 + x[:, 1:]))

    box = torch.tensor([[10.0, 0.0], [20.0, 1.0]], dtype=torch.float64)
    x = fgp.designs.latin_hypercube(8, 2, bounds=box.T, seed=1)
    emulator = fgp.Emulator(groups="shared", kernel="matern52", neighbors=neighbors)
    assert simulator(x).max() < 0.9
    for _ in range(6):
        model = EmulatorModel(emulator.fit(x, simulator(x)), summary=summary)
        function = qLogExpectedImprovement(model, simulator(x).max(), sampler=sampler(32))
        found, _ = optimize_acqf(function, box, q=2, num_restarts=3, raw_samples=64, options={"maxiter": 15})
        x = torch.cat([x, found])
    best = x[simulator(x).amax(1).argmax()]
    assert abs(best[0] - 13) < 0.2 and abs(best[1] - 0.7) < 0.02


def test_the_model_is_a_snapshot_and_names_bad_arguments(fitted, points):
    emulator, x = copy.copy(fitted()), torch.from_numpy(points(2))
    model = EmulatorModel(emulator)
    before = model.posterior(x).mean
    emulator.update(x, fgp.simulators.cosine(x))
    assert torch.equal(model.posterior(x).mean, before)
    for call, message in [
        (lambda: EmulatorModel(emulator, summary=np.ones(3)), "have shape"),
        (lambda: EmulatorModel(emulator, summary=torch.max), "reduce over"),
        (lambda: model.posterior(x[:, :2]), "X must have shape"),
        (lambda: EmulatorModel(emulator, summary=lambda y: y.amax(-1)).posterior(x).mean, "Monte Carlo"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_levels_a_learnt_mean_and_varying_noise_reach_the_model():
    x = fgp.designs.from_ranges({"a": (0, 1), "metal": ["tin", "lead", "iron"]}, 18)
    emulator = fgp.Emulator(groups="shared").fit(x, np.sin(x.a.to_numpy()[:, None] * [1, 2, 3]))
    model = emulator.model_
    noise = Noise(
        torch.full_like(model.weights[0], 0.1), Bumps(model.x[:1], torch.ones_like(model.x[0]), model.x[:1, :1])
    )
    width = model.weights.shape[1]
    emulator.model_ = dataclasses.replace(model, noise=noise, learnt_mean=lambda unit: unit[:, [0] * width] ** 2)
    at = torch.tensor([[0.2, 0], [0.5, 1], [0.7, 2]], dtype=torch.float64)
    posterior = EmulatorModel(emulator).posterior(at, observation_noise=True)
    prediction = emulator.predict(at)
    torch.testing.assert_close((posterior.mean, posterior.variance), (prediction.mean, prediction.variance))
    assert (IMSPE(emulator)(at[:, None]) > 0).all()
