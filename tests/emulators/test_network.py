"""Networks under the GP: when they are used, whether the claims hold, and that everything else works with them."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchfgp as fgp
from torchfgp.emulators.grouped.network import examples, plans, stage
from torchfgp.emulators.grouped.network.training import Recipe
from torchfgp.emulators.held_out import held_out
from torchfgp.errors import ConvergenceWarning, DataWarning

TIMES = np.linspace(0, 1, 24)
SIMPLE = {"groups": "shared", "kernel": "matern52", "warp": False}  # these shorten the race
ATTEMPTS = [plans.Attempt(1, Recipe(steps, 64, 0.03, width=32, depth=4)) for steps in (150, 700)]


def pulse(x):
    """A peak and a front that move with the inputs."""
    a, b, c = np.asarray(x).T[:, :, None]
    peak = (1 + c) * np.exp(-(((TIMES - 0.2 - 0.4 * a - 0.2 * b * c) / (0.04 + 0.04 * b)) ** 2))
    return peak + 0.5 * np.tanh((TIMES - 0.3 - 0.5 * b * c) / 0.03)


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


def coverage(prediction, truth):
    return float(fgp.scores.coverage(prediction.interval(0.95), truth))


X = np.random.default_rng(0).random((300, 3))
Y = pulse(X)
NEW = np.random.default_rng(1).uniform(X.min(0), X.max(0), (600, 3))
TRUTH = pulse(NEW)


def small_plan(effort, runs):
    """The real plan's rules, with small networks."""
    real = plans.plan(effort, runs)
    if real is None:
        return None
    if real.folds == 1:
        return real._replace(attempts=[attempt._replace(each=2) for attempt in ATTEMPTS])
    return real._replace(folds=5, attempts=ATTEMPTS)


@pytest.fixture(scope="module", autouse=True)
def small_networks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stage, "plan", small_plan)
        yield


@pytest.fixture(scope="module")
def exact():
    return fgp.Emulator(**SIMPLE).fit(X, Y, TIMES)


@pytest.fixture(scope="module")
def local():
    x = np.concatenate([np.eye(3), np.zeros((1, 3)), np.random.default_rng(2).random((plans.LARGE, 3))])
    return fgp.Emulator(neighbors=20, **SIMPLE).fit(x, pulse(x), TIMES)


@pytest.fixture(params=["exact", "local"])
def emulator(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def trainings(monkeypatch):
    """The recipes that were trained."""
    recipes = []
    train = examples.train
    monkeypatch.setattr(examples, "train", lambda *given: recipes.append(given[2]) or train(*given))
    return recipes


def test_networks_beat_the_plain_gp_by_about_what_the_summary_says(exact):
    plain = fgp.Emulator(effort="quick", **SIMPLE).fit(X, Y, TIMES)
    assert plain.summary().network_error is None
    ratio = rmse(exact.predict(NEW).mean.numpy() - TRUTH) / rmse(plain.predict(NEW).mean.numpy() - TRUTH)
    assert ratio < 0.7
    assert ratio == pytest.approx(exact.summary().network_error, abs=0.2)
    assert exact.summary().relevance == pytest.approx(plain.summary().relevance, abs=0.01)
    assert "network" in repr(exact.summary())


def test_the_error_and_the_intervals_hold_at_new_inputs(emulator):
    summary = emulator.summary()
    prediction = emulator.predict(NEW)
    assert summary.network_weight > 0.5
    assert summary.noise_sd == 0
    assert 0.6 < summary.rmse / rmse(prediction.mean.numpy() - TRUTH) < 1.7
    assert 0.92 < coverage(prediction, TRUTH) < 0.98


def test_validation_uses_networks_that_never_saw_the_runs(emulator):
    real = rmse(emulator.predict(NEW).mean.numpy() - TRUTH)
    errors = [fold.emulator.predict(fold.x).mean - fold.y for fold in held_out(emulator, 200)]
    assert 0.6 < rmse(torch.cat(errors)) / real < 2
    assert 0.6 < fgp.analysis.cross_validate(emulator).to_dict()["rmse"] / real < 2


def test_a_fold_has_no_say_in_its_networks(exact):
    model = exact.model_
    folds = [torch.arange(100), torch.arange(100, 200)]
    reordered = torch.cat([model.weights[:100].flip(0), model.weights[100:]])  # the same overall size
    mixing = torch.eye(model.weights.shape[1], dtype=torch.float64)
    courses = [examples.Course(model, y, mixing, np.random.default_rng(0)) for y in (model.weights, reordered)]
    first, second = (course.learn(folds, 1, Recipe(60, 64, width=16, depth=2)).layers[0] for course in courses)
    assert torch.equal(first[0], second[0])
    assert not torch.equal(first[1], second[1])


def test_smooth_simulators_and_small_ensembles_train_nothing(trainings):
    for x, y in ((X, np.sin(X).sum(1)), (X[:100], Y[:100])):
        assert fgp.Emulator(**SIMPLE).fit(x, y).summary().network_error is None
    assert not trainings


def test_noise_stops_the_search_at_the_pilot(trainings):
    y = X[:, 0] + 0.3 * np.random.default_rng(3).normal(size=len(X))
    fitted = fgp.Emulator(**SIMPLE).fit(X, y)
    assert trainings == [ATTEMPTS[0].recipe]
    assert fitted.summary().network_weight == 0
    assert torch.equal(fitted.predict(NEW).mean, fgp.Emulator(effort="quick", **SIMPLE).fit(X, y).predict(NEW).mean)


def test_networks_that_take_the_coordinate_win_on_a_moving_peak(exact, monkeypatch):
    by_point = plans.Attempt(1, Recipe(1500, 128, 0.03, width=32, depth=4), by_point=True)
    monkeypatch.setattr(stage, "plan", lambda *given: small_plan(*given)._replace(attempts=[*ATTEMPTS, by_point]))
    fitted = fgp.Emulator(effort="thorough", **SIMPLE).fit(X, Y, TIMES)
    prediction = fitted.predict(NEW)
    assert fitted.model_.learnt_mean.coords is not None
    assert rmse(prediction.mean.numpy() - TRUTH) < 0.8 * rmse(exact.predict(NEW).mean.numpy() - TRUTH)
    assert 0.91 < coverage(prediction, TRUTH) < 0.985


def test_ctrl_c_keeps_the_pilot(monkeypatch):
    train = examples.train

    def interrupted(*given):
        if given[2] != ATTEMPTS[1].recipe:
            return train(given[0], given[1], ATTEMPTS[1].recipe, *given[3:])
        raise KeyboardInterrupt

    monkeypatch.setattr(examples, "train", interrupted)
    fitted = fgp.Emulator(**SIMPLE)
    with pytest.warns(ConvergenceWarning, match="interrupted"), pytest.raises(KeyboardInterrupt):
        fitted.fit(X, Y)
    assert fitted.summary().network_weight > 0.5
    assert coverage(fitted.predict(NEW), TRUTH) > 0.9


def test_threads_an_executor_and_a_streamed_array_give_the_same_fit(exact):
    streamed = pytest.importorskip("dask.array").from_array(Y, chunks=(70, -1))
    before = torch.get_num_threads()
    state = torch.get_rng_state()
    try:
        torch.set_num_threads(before + 1)
        with ThreadPoolExecutor(2) as pool:
            again = fgp.Emulator(executor=pool, **SIMPLE).fit(X, streamed, TIMES)
            mean = again.predict(NEW).mean
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(mean, exact.predict(NEW).mean, rtol=0, atol=1e-7)
    assert torch.equal(state, torch.get_rng_state())


def test_saving_and_sending_to_workers_keep_the_predictions(emulator, tmp_path):
    emulator.save(tmp_path / "emulator.fgp")
    expected = emulator.predict(NEW[:20])
    for restored in (fgp.load(tmp_path / "emulator.fgp"), pickle.loads(pickle.dumps(emulator))):
        torch.testing.assert_close(restored.predict(NEW[:20]).mean, expected.mean, rtol=0, atol=1e-9)
        torch.testing.assert_close(restored.predict(NEW[:20]).sd, expected.sd, rtol=1e-6, atol=0)


def test_gradients_match_finite_differences(emulator):
    x = torch.tensor(NEW[:2], requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: emulator.predict(x).mean[:, ::6], x, atol=1e-5)


def test_further_runs_lower_the_error_and_stay_covered(exact):
    more = np.random.default_rng(4).uniform(X.min(0), X.max(0), (300, 3))
    updated = copy.copy(exact).update(more, pulse(more))
    before = rmse(exact.predict(NEW).mean.numpy() - TRUTH)
    assert rmse(updated.predict(more).mean.numpy() - pulse(more)) < 0.5 * before
    assert rmse(updated.predict(NEW).mean.numpy() - TRUTH) < before
    assert coverage(updated.predict(NEW), TRUTH) > 0.88
    assert rmse(updated.refit().predict(NEW).mean.numpy() - TRUTH) < before


def test_joint_samples_have_the_marginal_moments(emulator):
    marginal = emulator.predict(NEW[:5])
    joint = emulator.predict(NEW[:5], joint=True)
    assert ((joint.mean - marginal.mean).abs() <= marginal.sd + 1e-9).all()
    samples = joint.sample(1000)
    assert ((samples.mean(0) - joint.mean).abs() <= 0.2 * joint.sd + 1e-9).all()
    assert float((samples.std(0) / marginal.sd).nanmedian()) == pytest.approx(1, abs=0.25)


def test_calibration_finds_the_truth(emulator):
    truth = np.array([0.4, 0.6, 0.5])
    observed = pulse(truth[None]) + np.random.default_rng(5).normal(0, 0.05, (1, len(TIMES)))
    posterior = fgp.calibrate(emulator, fgp.Observations(observed, sd=0.05), sampler="laplace")
    theta = posterior.theta.reshape(-1, 3).numpy()
    assert (np.abs(theta.mean(0) - truth) < 4 * theta.std(0)).all()
    assert theta.std(0).max() < 0.1


def test_imspe_picks_runs_that_lower_the_variance(exact):
    picked = fgp.suggest(exact, 8, candidates=NEW[:200], integration=NEW).x.numpy()

    def variance_after(x):
        return float(copy.copy(exact).update(x, pulse(x)).predict(NEW).variance.mean())

    assert variance_after(picked) < variance_after(NEW[:8])


def test_botorch_sees_the_same_prediction(emulator):
    pytest.importorskip("botorch")
    from torchfgp.acquisition.botorch import EmulatorModel

    posterior = EmulatorModel(emulator).posterior(torch.tensor(NEW[:4, None]), observation_noise=True)
    expected = emulator.predict(NEW[:4])
    torch.testing.assert_close(posterior.mean[:, 0], expected.mean, rtol=0, atol=1e-8)
    torch.testing.assert_close(posterior.variance[:, 0], expected.variance, rtol=1e-3, atol=1e-12)


def test_sobol_indices_are_the_simulators(emulator):
    box = np.stack([X.min(0), X.max(0)], 1)
    expected = fgp.analysis.sobol(fgp.as_emulator(pulse, box, coords=TIMES, vectorized=True), samples=256).total
    torch.testing.assert_close(fgp.analysis.sobol(emulator, bounds=box, samples=256).total, expected, rtol=0, atol=0.02)


def test_runs_that_stop_early(exact):
    y = Y.copy()
    y[::10, 16:] = np.nan
    fitted = fgp.Emulator(**SIMPLE).fit(X, y, TIMES)
    prediction = fitted.predict(NEW)
    assert fitted.summary().network_weight > 0.5
    assert rmse(prediction.mean.numpy() - TRUTH) < 2 * rmse(exact.predict(NEW).mean.numpy() - TRUTH)
    assert coverage(prediction, TRUTH) > 0.9


@pytest.mark.parametrize("known", [False, True])
def test_noise_from_repeats_or_as_given(known):
    rng = np.random.default_rng(6)
    x = X if known else np.concatenate([X, X[:60]])
    y = pulse(x) + rng.normal(0, 0.02, (len(x), len(TIMES)))
    if known:
        fitted = fgp.Emulator(**SIMPLE).fit(x, y, TIMES, sd=0.02)
    else:
        with pytest.warns(DataWarning, match="noise"):
            fitted = fgp.Emulator(**SIMPLE).fit(x, y, TIMES)
    assert fitted.summary().network_weight > 0.5
    assert fitted.summary().noise_sd == pytest.approx(0.02, rel=0.15)
    assert 0.92 < coverage(fitted.predict(NEW), TRUTH + rng.normal(0, 0.02, TRUTH.shape)) < 0.98
    assert coverage(fitted.predict(NEW, noise=False), TRUTH) > 0.88


def test_levels_and_constant_inputs():
    def table(x):
        return {"a": x[:, 0], "b": x[:, 1], "c": np.array(["low", "mid", "high"])[code(x)], "fixed": np.ones(len(x))}

    def code(x):
        return (3 * x[:, 2]).astype(int)

    def simulator(x):
        return pulse(np.column_stack([x[:, :2], code(x) / 2]))

    with pytest.warns(DataWarning, match="never vary"):
        fitted = fgp.Emulator(**SIMPLE).fit(table(X), simulator(X), TIMES)
    prediction = fitted.predict(table(NEW))
    assert fitted.summary().network_weight > 0
    assert rmse(prediction.mean.numpy() - simulator(NEW)) < 1.7 * fitted.summary().rmse
    assert 0.9 < coverage(prediction, simulator(NEW)) < 0.985
