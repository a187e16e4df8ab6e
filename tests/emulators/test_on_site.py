import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize
from scipy.spatial.distance import cdist, pdist

import torchfgp as fgp
from torchfgp.emulators.on_site import emulator as on_site
from torchfgp.emulators.on_site import fitting as on_site_fit
from torchfgp.errors import ConvergenceWarning, DataWarning, InputError, NotFittedError
from torchfgp.gp.solvers import exact

SITES = np.array([[0.1], [0.5], [0.9]])
THETA, NEW = np.random.default_rng(0).random((3, 60, 2)), np.random.default_rng(1).uniform(0.1, 0.9, (40, 2))


def simulate(sites, theta):
    return np.sin(8 * sites * theta[..., 0]) + theta[..., 1] ** 2


Y = simulate(SITES, THETA)


def correlations(a, b, scales):
    return np.exp(-cdist(a * scales, b * scales, "sqeuclidean"))


def test_each_site_has_its_own_maximum_likelihood_fit_and_dense_predictions():
    random = np.random.default_rng(2)
    theta = [random.random((count, 2)) for count in (40, 200, 90)]
    noise = [sd * random.standard_normal(len(u)) for sd, u in zip((0.01, 0.1, 0.03), theta, strict=True)]
    y = [simulate(site, u) + error for site, u, error in zip(SITES, theta, noise, strict=True)]
    emulator = fgp.OnSiteEmulator().fit(SITES, theta, y)
    prediction, unit = emulator.predict(NEW), emulator.inputs_.queries(NEW).numpy()
    for site, model in enumerate(emulator.models_):
        x, values, group = model.x.numpy(), y[site] - y[site].mean(), model.groups[0]

        def misfit(logs, x=x, values=values):
            matrix = correlations(x, x, np.exp(logs[:2])) + np.exp(logs[2]) * np.eye(len(x))
            return 0.5 * np.linalg.slogdet(matrix)[1] + len(x) / 2 * np.log(values @ np.linalg.solve(matrix, values))

        logs = np.log([*group.scales.tolist(), group.nugget])
        assert misfit(logs) < optimize.minimize(misfit, logs, method="L-BFGS-B", tol=1e-4).fun + 0.5
        inverse = np.linalg.inv(correlations(x, x, group.scales.numpy()) + group.nugget * np.eye(len(x)))
        cross, amplitude = correlations(unit, x, group.scales.numpy()), values @ inverse @ values / len(x)
        np.testing.assert_allclose(prediction.mean[:, site], y[site].mean() + cross @ inverse @ values, atol=1e-7)
        variance = amplitude * (1 + group.nugget - (cross @ inverse * cross).sum(1))
        np.testing.assert_allclose(prediction.variance[:, site], variance, rtol=1e-4)
        assert np.sqrt(amplitude * group.nugget) == pytest.approx(noise[site].std(), rel=0.25)


def test_failed_runs_padding_and_lists_agree():
    y, theta = Y.copy(), THETA.copy()
    y[1, 50:] = np.nan
    with pytest.warns(DataWarning, match="10 at site 1"):
        failed = fgp.OnSiteEmulator().fit(SITES, theta, y)
    assert failed.failed_ == [[], list(range(50, 60)), []] and "170 used, 10 failed" in failed.summary()
    theta[1, 50:] = np.nan
    ragged = [THETA[0], THETA[1, :50], np.r_[THETA[2], THETA[2, :5]]], [Y[0], Y[1, :50], np.r_[Y[2], Y[2, :5]]]
    for runs in ((theta, y), ragged):
        assert torch.equal(fgp.OnSiteEmulator().fit(SITES, *runs).predict(NEW).mean, failed.predict(NEW).mean)
    np.testing.assert_allclose(failed.predict(NEW).mean, simulate(SITES, NEW[None]).T, atol=0.01)
    with pytest.warns(DataWarning, match="different outputs at site.s. 2"):
        fgp.OnSiteEmulator().fit(SITES, ragged[0], [Y[0], Y[1, :50], np.r_[Y[2], Y[2, :5] + 1]])


def test_names_a_shared_design_a_constant_site_and_saving(tmp_path):
    y = simulate(SITES, THETA[:1])
    y[0] = 0.1
    design = pd.DataFrame(THETA[0] * [1e5, 1e-5], columns=["a", "b"])
    emulator = fgp.OnSiteEmulator(kernel="matern72", nugget=1e-9).fit(pd.DataFrame(SITES, columns=["load"]), design, y)
    queries = pd.DataFrame(NEW * [1e5, 1e-5], columns=["a", "b"])[["b", "a"]]
    before = emulator.predict(queries)
    assert (before.mean[:, 0] == 0.1).all() and (before.variance[:, 0] == 0).all()
    np.testing.assert_allclose(before.mean[:, 1:], simulate(SITES, NEW[None]).T[:, 1:], atol=0.03)
    emulator.save(tmp_path / "sites.fgp")
    loaded = fgp.load(tmp_path / "sites.fgp")
    assert loaded.site_names_ == ["load"] and torch.equal(loaded.predict(queries).variance, before.variance)


def test_executors_neighbours_gradients_and_leaving_runs_out(monkeypatch):
    emulator = fgp.OnSiteEmulator().fit(SITES, THETA, Y)
    monkeypatch.setattr(on_site_fit, "_SITES_AT_ONCE", 2)
    with ThreadPoolExecutor(2) as pool:
        spread = fgp.OnSiteEmulator(executor=pool).fit(SITES, THETA, Y)
    assert torch.equal(spread.predict(NEW).mean, emulator.predict(NEW).mean)
    local = emulator.predict(NEW, neighbors=20).mean
    assert 0 < (local - emulator.predict(NEW).mean).abs().max() < 0.05
    leaf = torch.from_numpy(NEW.copy()).requires_grad_()
    emulator.predict(leaf).mean[:, 0].sum().backward()
    np.testing.assert_allclose(leaf.grad, np.c_[0.8 * np.cos(0.8 * NEW[:, 0]), 2 * NEW[:, 1]], atol=0.01)
    left = emulator.leave_one_out()
    np.testing.assert_allclose(left.theta, THETA.reshape(-1, 2), atol=1e-12)
    assert left.site[60] == 1 and 0 < (left.mean - left.y).abs().median() < 1e-3


def test_an_interrupted_fit_keeps_the_early_stages(monkeypatch):
    improve = on_site_fit._improve

    def interrupted(model, stage):
        if stage.logs is not None:
            raise KeyboardInterrupt
        return improve(model, stage)

    monkeypatch.setattr(on_site_fit, "_FIRST_RUNS", 30)
    monkeypatch.setattr(on_site_fit, "_improve", interrupted)
    emulator = fgp.OnSiteEmulator()
    with pytest.warns(ConvergenceWarning, match="interrupted"), pytest.raises(KeyboardInterrupt):
        emulator.fit(SITES, THETA, Y)
    np.testing.assert_allclose(emulator.predict(NEW).mean, simulate(SITES, NEW[None]).T, atol=0.02)


def test_designs_are_separate_maximin_latin_hypercubes():
    designs = fgp.OnSiteEmulator.design(3, 20, 2, bounds=[(0, 20), (0, 20)], seed=4).numpy()
    assert (np.sort(designs.astype(int), 1) == np.arange(20)[:, None]).all()
    assert not np.allclose(designs[0], designs[1]) and min(pdist(design).min() for design in designs) > 2.5
    assert np.array_equal(fgp.OnSiteEmulator.design(1, 20, 2, bounds=[(0, 20), (0, 20)], seed=4)[0], designs[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SITES[[0, 1, 0]], THETA, Y), "row.s. 2 of sites repeat"),
        ((SITES, THETA, Y.T), "3 sites, but y has 60"),
        ((SITES, THETA[:, :50], Y), r"theta\[0\] has shape"),
        ((SITES, THETA, np.stack([Y, Y], 2)), "one number for each run"),
        ((SITES, THETA, np.where(SITES > 0.8, np.nan, Y)), "site.s. 2 have fewer than 3"),
        ((SITES, THETA, np.where(SITES > 0.8, np.inf, Y)), "of site 2"),
        ((SITES, np.where(THETA > 0.9, np.nan, THETA), Y), "not finite"),
    ],
)
def test_bad_runs_are_named_and_leave_the_emulator_unfitted(arguments, message):
    emulator = fgp.OnSiteEmulator()
    with pytest.raises(InputError, match=message):
        emulator.fit(*arguments)
    with pytest.raises(NotFittedError):
        emulator.predict(NEW)


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, lambda design: design[:, None].tolist()])
def test_a_shared_design_may_be_a_vector_or_a_list(form):
    sites, design = np.array([0.0, 0.5, 1.0]), np.linspace(0, 1, 12)
    emulator = fgp.OnSiteEmulator().fit(sites, form(design), np.sin(sites[:, None] + design))
    np.testing.assert_allclose(emulator.predict(0.4).mean[0], np.sin(sites + 0.4), atol=1e-3)


def test_threads_that_share_the_sites_leave_the_factorising_to_the_caller(monkeypatch):
    emulator, threads, factorise = fgp.OnSiteEmulator().fit(SITES, THETA, Y), [], exact.cholesky

    def in_another_thread(work, count, cost):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(work, 0, count).result()

    monkeypatch.setattr(on_site, "run_ranges", in_another_thread)
    monkeypatch.setattr(exact, "cholesky", lambda *a: threads.append(threading.get_ident()) or factorise(*a))
    emulator.predict(np.tile(NEW, (20, 1)))
    assert threads == [threading.get_ident()] * 3
