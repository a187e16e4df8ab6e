import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats

import torchfgp as fgp
from torchfgp.emulators import intervals
from torchfgp.emulators.grouped import refining, selection, trials
from torchfgp.emulators.grouped.preparation import prepare
from torchfgp.ensemble.reading import read_ensemble
from torchfgp.errors import ConvergenceWarning
from torchfgp.scores import coverage, rmse


def plain_gp(**options):
    return fgp.Emulator(effort="quick", **options)


def uniform(runs, inputs, seed=0):
    return np.random.default_rng(seed).random((runs, inputs))


def pulses(x, t):
    """Each quarter of the domain answers to another input."""
    return sum(np.sin(7 * x[:, [k]]) * np.exp(-(((t - 0.125 - k / 4) / 0.04) ** 2)) for k in range(4))


def test_the_kernel_follows_the_smoothness_and_the_intervals_cover():
    x, x_test = uniform(2500, 2), uniform(2000, 2, 1)
    chosen = []
    for f in (lambda x: np.sin(20 * x[:, 0]) * np.cos(15 * x[:, 1]), lambda x: np.abs(np.sin(9 * x.sum(1))) ** 0.5):
        emulator = plain_gp(neighbors=40).fit(x, f(x))
        assert 0.925 < coverage(emulator.predict(x_test), f(x_test)) < 0.975
        chosen += emulator.summary().kernels
    assert chosen[0] == "gaussian" != chosen[1]


@pytest.mark.parametrize("runs", [700, 3000])
def test_a_quick_race_scores_fewer_runs_and_stays_close_to_the_full_one(runs, monkeypatch):
    def simulator(x):
        return np.sin(5 * x[:, 0] * x[:, 1]) + np.sqrt(0.1 + x[:, 2]) * x[:, 3]

    x, x_test = uniform(runs, 4), uniform(1000, 4, 1)
    scored, errors = {}, {}
    fit = trials.Trials.fit

    def counting(self, *arguments, **options):
        scored[effort] = len(self.targets.rows)
        return fit(self, *arguments, **options)

    monkeypatch.setattr(trials.Trials, "fit", counting)
    for effort in ("quick", "auto"):
        prediction = fgp.Emulator(effort=effort, neighbors=60).fit(x, simulator(x)).predict(x_test)
        errors[effort] = rmse(prediction, simulator(x_test))
        assert coverage(prediction, simulator(x_test)) > 0.9
    assert scored["quick"] < 0.7 * scored["auto"] and errors["quick"] < 2.5 * errors["auto"]


@pytest.mark.parametrize("domain", ["curve", "grid", "scattered"])
def test_windows_win_where_regions_differ_and_leave_no_steps(domain):
    axes = np.linspace(0, 1, 48), np.linspace(0, 1, 3)
    points = {"curve": axes[0][:, None], "scattered": uniform(120, 2) * [1, 1e-3]}
    coords = points.get(domain, np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2))
    x, x_test, shape = uniform(60, 4), uniform(100, 4, 1), (48, 3) if domain == "grid" else (len(coords),)
    y, truth = (pulses(v, coords[:, 0]).reshape(-1, *shape) for v in (x, x_test))
    fits = [
        plain_gp(kernel="matern72", **o).fit(x, y, axes if domain == "grid" else coords)
        for o in ({"windows": 16}, {"groups": "shared"})
    ]
    errors = [fit.predict(x_test).mean.numpy() - truth for fit in fits]
    assert errors[0].std() < 0.6 * errors[1].std()
    if domain == "curve":
        assert np.diff(errors[0]).std(0).max() < 1.5 * errors[0].std(0).max()
        assert rmse(plain_gp(kernel="matern72").fit(x, y).predict(x_test), truth) < 0.6 * errors[1].std()


def test_accuracy_has_no_cliff_at_any_size_threshold(monkeypatch):
    monkeypatch.setattr(refining, "LARGEST_EXACT", 0)
    simulator, x_test = fgp.simulators.robot_arm, uniform(500, 8, 1)
    x, y = simulator.ensemble(selection.ALWAYS_EXACT + 1)
    fits = [plain_gp(kernel="matern72").fit(x[:n], y[:n]) for n in (len(x) - 1, len(x))]
    assert fits[0].summary().neighbors is None and fits[1].summary().neighbors is not None
    assert rmse(fits[1].predict(x_test), simulator(x_test)) < 1.15 * rmse(fits[0].predict(x_test), simulator(x_test))
    fixed = plain_gp(kernel="matern52", ranges=0.3, nugget=1e-6, intervals="model")
    errors = [rmse(fixed.fit(x[:n], y[:n]).predict(x_test), simulator(x_test)) for n in (800, 801)]
    assert 0.98 < errors[1] / errors[0] < 1.02


def test_a_race_on_part_of_a_large_ensemble_ends_on_all_of_it(monkeypatch):
    monkeypatch.setattr(trials, "_RACE_RUNS", 1000)
    monkeypatch.setattr(trials, "_POOL", 900)
    x, y = fgp.simulators.ishigami.ensemble(5000)
    emulator, x_test = plain_gp(neighbors=40).fit(x, y), uniform(300, 3, 1)
    assert len(emulator.model_.x) == 5000
    assert rmse(emulator.predict(x_test), fgp.simulators.ishigami(x_test)) < 0.01


def test_the_summary_says_when_runs_are_too_few(curves):
    x = fgp.designs.maximin_latin_hypercube(60, 3)
    assert "add runs" in repr(plain_gp(groups="shared").fit(x, fgp.simulators.forrester(x)).summary())
    assert "add runs" not in repr(plain_gp(groups="shared").fit(curves[1], curves[2]).summary())


def test_every_choice_can_be_fixed(curves):
    x, y = curves[1] * [1, 10, 100], curves[2]
    options = {"groups": "separate", "kernel": "matern32", "neighbors": 12, "nugget": 1e-3, "ranges": [2, 20, 200]}
    emulator = plain_gp(basis=fgp.bases.PCA(3), **options).fit(x, y)
    summary = emulator.summary()
    assert (summary.grouping, summary.kernels, summary.neighbors) == ("separate", ["matern32"] * 3, 12)
    np.testing.assert_allclose(summary.nuggets, 1e-3)
    np.testing.assert_allclose(np.ptp(x, axis=0) / emulator.model_.groups[2].scales.numpy(), [2, 20, 200])


def test_the_users_own_basis_and_kernel_are_used_as_given(curves):
    _, x, y, x_test, truth = curves
    basis = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, 24), 8).T
    kernel = gpytorch.kernels.RQKernel()
    for groups, size in (("separate", 3), ("shared", 9)):
        emulator = plain_gp(basis=basis[:size], groups=groups, kernel=kernel, neighbors=15).fit(x[:40], y[:40])
        assert groups == "shared" or np.allclose(emulator.outputs_.basis, basis[:size])
    assert rmse(emulator.predict(x_test), truth) < 0.05
    assert kernel.raw_lengthscale.dtype == torch.float32 and kernel.raw_lengthscale.requires_grad


def test_ctrl_c_keeps_the_best_model_so_far(curves, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(selection, "STEPS", (*selection.SHARED_STEPS, interrupt))
    emulator = plain_gp()
    with pytest.warns(ConvergenceWarning, match="interrupted"), pytest.raises(KeyboardInterrupt):
        emulator.fit(curves[1], curves[2])
    assert rmse(emulator.predict(curves[3]), curves[4]) < 0.01


def test_known_variance_factors_and_tails_are_recovered():
    errors = torch.tensor(np.random.default_rng(0).standard_t(5, (4000, 3)) * [0.1, 1, 10])
    inflation, dof = intervals.calibrated(errors, torch.ones_like(errors))
    assert dof in (4, 5, 7)
    np.testing.assert_allclose(inflation, np.array([0.01, 1, 100]) * 5 / 3, rtol=0.2)


def test_intervals_follow_noise_that_grows_along_an_input():
    rng, x = np.random.default_rng(0), uniform(2400, 1)
    y = x[:, 0] + 0.01 * np.exp(2 * x[:, 0]) * rng.normal(size=2400)
    emulator = plain_gp(kernel="matern52").fit(x[:400], y[:400])
    for side in (x[:, 0] < 0.3, x[:, 0] > 0.7):
        assert 0.9 < coverage(emulator.predict(x[side]), y[side]) < 0.99


def test_one_group_with_many_neighbours_beats_many_groups_with_few():
    def field(x):  # smooth in many inputs, so that the error falls for as long as neighbours are added
        k = np.arange(1, 21)
        return np.cumsum(np.exp((2 * x - 1) / k @ np.cos(np.pi * k[:, None] * np.linspace(0, 1, 30))), 1)

    x, x_test = uniform(2000, 20), uniform(300, 20, 1)
    chosen, rival = (plain_gp(groups=groups, warp=False).fit(x, field(x)) for groups in ("auto", "components"))
    assert chosen.summary().tried["components"] < 1  # with few neighbours
    assert rmse(chosen.predict(x_test), field(x_test)) < 0.8 * rmse(rival.predict(x_test), field(x_test))


def test_ranges_from_few_neighbours_are_shortened_for_the_exact_gp(monkeypatch):
    def spectrum(x):
        w = np.linspace(0.2, 1.5, 100)
        return 1 / np.hypot((0.7 + 0.4 * x[:, :1]) ** 2 - w**2, (0.05 + 0.2 * x[:, 1:2]) * w) + np.sin(x[:, 2:] * w)

    x, x_test = uniform(600, 3), uniform(1000, 3, 1)
    emulator = plain_gp(windows=16, kernel="gaussian", warp=False)
    error = rmse(emulator.fit(x, spectrum(x)).predict(x_test), spectrum(x_test))
    monkeypatch.setattr(selection, "STEPS", [step for step in selection.STEPS if step is not refining.suit_ranges])
    assert error < 0.8 * rmse(emulator.fit(x, spectrum(x)).predict(x_test), spectrum(x_test))


def test_noise_that_repeats_measure_is_not_inflated_in_a_small_ensemble():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 30)
    x = np.repeat(uniform(20, 2), 6, 0)
    y = np.sin(3 * t + 2 * x[:, :1]) * (1 + x[:, 1:]) + rng.normal(0, 0.1, (120, 30))
    with pytest.warns(fgp.errors.DataWarning, match="share their inputs"):
        assert plain_gp().fit(x, y).predict(x).sd.mean() == pytest.approx(0.1, rel=0.12)


def test_an_update_beyond_the_design_asks_for_a_refit():
    x = uniform(30, 2)
    emulator = plain_gp().fit(x, x.sum(1) ** 2)
    with pytest.warns(fgp.errors.ExtrapolationWarning, match="x0; call refit"):
        emulator.update([[2.0, 0.5]], [6.25])
    assert emulator.refit().inputs_.high[0] == 2


def test_an_oscillation_is_not_taken_for_noise():
    simulator = fgp.simulators.forrester
    x, x_test = stats.qmc.LatinHypercube(3, seed=4).random(150), uniform(300, 3, 1)
    emulator = plain_gp(groups="shared").fit(x, simulator(x))
    assert emulator.summary().noise_sd == 0
    assert rmse(emulator.predict(x_test), simulator(x_test)) < 0.6 * emulator.summary().output_sd


def test_an_average_of_two_layouts_rebuilds_the_same_outputs(curves):
    _, x, y, _, _ = curves
    prepared = prepare(plain_gp()._options, read_ensemble(x, y), None)
    rules = prepared.rules()
    layout = rules.by_components("components", 0).averaged_with(rules.by_components("shared", 0), 0.3)
    rebuilt = prepared.scores @ layout.mixing @ layout.basis * prepared.standardised.scale
    np.testing.assert_allclose(rebuilt + prepared.data.moments.mean, y, atol=1e-5)


def test_bends_that_raise_the_error_are_dropped():
    simulator = fgp.simulators.forrester
    x, x_test = stats.qmc.LatinHypercube(3, seed=651).random(650), uniform(1000, 3, 1)
    default, plain = (plain_gp(groups="shared", warp=warp).fit(x, simulator(x)) for warp in (True, False))
    assert rmse(default.predict(x_test), simulator(x_test)) < 1.2 * rmse(plain.predict(x_test), simulator(x_test))
