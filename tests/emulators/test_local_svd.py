from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import torchfgp as fgp
from torchfgp.emulators.local_svd import emulator as local_svd
from torchfgp.emulators.local_svd.fitting import ROUGH, SVDFit
from torchfgp.errors import DataWarning, InputError, NotFittedError

GRID = np.linspace(0, 1, 30)


def simulate(x, grid=GRID):
    return (1 + x[:, :1]) * np.sin((3 + 5 * x[:, 1:2]) * grid + 2 * x[:, :1]) * grid


X = np.r_[[[0, 0], [1, 1]], np.random.default_rng(0).random((400, 2))]
Y, NEW = simulate(X), np.random.default_rng(1).uniform(0.1, 0.9, (12, 2))


def small(**options):
    return fgp.LocalSVDEmulator(**{"neighbors": 16, "candidates": 80, "threshold": 0.99} | options)


def gram(a, b, scales):
    return np.exp(-cdist(a * scales, b * scales, "sqeuclidean"))


def dense_svd(rows, threshold):
    v, d, u = np.linalg.svd(Y[rows] - Y.mean(0), full_matrices=False)
    p = int(np.argmax(d.cumsum() / d.sum() > threshold)) + 1
    return v.T[:p], d[:p], u[:p], (d[p:] ** 2).sum() / (len(rows) * Y.shape[1] + 2)


def test_predictions_are_equation_9_at_the_posterior_mode():
    emulator = small(nugget=1e-5).fit(X, Y)
    prediction, local = emulator.predict(NEW[:3]), emulator.neighborhoods(NEW[:3])
    prior = stats.gamma(1.5, scale=2 / stats.gamma(1.5).ppf(0.95))
    for query, rows in enumerate(local.rows.numpy()):
        v, d, u, noise = dense_svd(rows, 0.99)
        assert local.components[query] == len(d)
        mean, covariance = Y.mean(0), noise * np.eye(len(GRID))
        for values, basis, scales in zip(v, d[:, None] * u, local.scales[query].numpy(), strict=False):

            def misfit(logs, values=values, x=X[rows]):
                matrix = gram(x, x, np.exp(logs)) + 1e-5 * np.eye(16)
                psi = values @ np.linalg.solve(matrix, values)
                return 0.5 * np.linalg.slogdet(matrix)[1] + 8 * np.log(psi) - prior.logpdf(np.exp(-2 * logs)).sum()

            assert misfit(np.log(scales)) < optimize.minimize(misfit, np.log(scales), method="Nelder-Mead").fun + 0.1
            inverse = np.linalg.inv(gram(X[rows], X[rows], scales) + 1e-5 * np.eye(16))
            cross = gram(NEW[query, None], X[rows], scales)[0]
            mean = mean + basis * (cross @ inverse @ values)
            variance = values @ inverse @ values / 16 * (1 + 1e-5 - cross @ inverse @ cross)
            covariance = covariance + variance * np.outer(basis, basis)
        np.testing.assert_allclose(prediction.mean[query], mean, atol=1e-8)
        np.testing.assert_allclose(prediction.covariance().dense(query)[1:, 1:], covariance[1:, 1:], atol=1e-10)


def test_proposition_1_is_the_expected_squared_error_and_the_search_minimises_it():
    """Equation 10 by brute force: draw the candidate's coefficients, condition on them afresh, and average."""
    emulator, k, random = small(neighbors=9, start=8, candidates=40, nugget=1e-4).fit(X, Y), 8, np.random.default_rng(2)
    runs, query, rows = emulator.local_runs_, NEW[:1], emulator.neighborhoods(NEW[:1]).rows[:, :9]
    nearest = np.argsort(cdist(query, X)[0])[:40]
    assert rows[0, :k].tolist() == nearest[:k].tolist()
    parts = runs.decomposed(rows[:, :k], 0.99)
    fit = SVDFit.of(runs.x, rows[:, :k], parts, "gaussian", 1e-4, runs.widest, tolerance=ROUGH)
    criterion, (v, d, _, _) = fit.criterion(), dense_svd(nearest[:k], 0.99)
    brute, closed = np.zeros((2, 40 - k))
    for values, size, scales, weight in zip(v, d, criterion.scales.numpy(), criterion.importance.numpy(), strict=True):
        draws = random.standard_t(k + 1, 20_000) * np.sqrt(k / (k + 1))  # the variance, k / (k - 1), of the proof
        for index, candidate in enumerate(nearest[k:]):
            x = X[np.r_[nearest[:k], candidate]]
            matrix, cross = gram(x, x, scales) + 1e-4 * np.eye(k + 1), gram(query, x, scales)[0]
            old, link = np.linalg.inv(matrix[:k, :k]), matrix[k, :k]
            spread = np.sqrt(values @ old @ values / k * (matrix[k, k] - link @ old @ link))
            extended = np.c_[np.tile(values, (len(draws), 1)), link @ old @ values + spread * draws]
            psi = (extended @ np.linalg.inv(matrix) * extended).sum(1).mean()
            share = 1 - cross @ np.linalg.solve(matrix, cross)
            brute[index] += size**2 * share * psi / k
            closed[index] += weight * share
    np.testing.assert_allclose(closed, brute, rtol=0.01)
    assert rows[0, k] == nearest[k + closed.argmin()]


def test_the_greedy_search_and_global_scales_each_help_where_inputs_differ_in_effect():
    x, y = fgp.simulators.spill.ensemble(2000)
    new, truth = fgp.simulators.spill.ensemble(60, seed=1)
    nearest, greedy, scaled = (
        fgp.scores.nmspe(small(neighbors=24, candidates=300, **options).fit(x, y).predict(new), truth, per_run=True)
        .log()
        .mean()
        for options in ({"selection": "nearest"}, {}, {"scaled": True})
    )
    assert scaled < greedy - 0.3 < nearest - 0.6


def test_a_query_gets_the_same_answer_in_any_batch_and_through_an_executor(monkeypatch):
    whole = small().fit(X, Y).predict(NEW)
    monkeypatch.setattr(local_svd, "_QUERIES_AT_ONCE", 5)
    with ThreadPoolExecutor(2) as pool:
        parts = small(executor=pool).fit(X, Y).predict(NEW[::-1])
    np.testing.assert_allclose(parts.mean.flip(0), whole.mean, atol=1e-10)
    np.testing.assert_allclose(parts.variance.flip(0), whole.variance, rtol=1e-6)
    assert small().fit(X, Y).predict(NEW[:0]).mean.shape == (0, 30)


def test_saving_after_prediction_names_and_units(tmp_path):
    frame = pd.DataFrame(X * [1e6, 1e-6] + [5, 0], columns=["a", "b"])
    emulator = small(scaled=True).fit(frame, Y.reshape(-1, 5, 6))
    queries = pd.DataFrame(NEW * [1e6, 1e-6] + [5, 0], columns=["a", "b"])[["b", "a"]]
    before = emulator.predict(queries)
    emulator.save(tmp_path / "local.fgp")
    after = fgp.load(tmp_path / "local.fgp").predict(queries)
    assert torch.equal(after.mean, before.mean) and torch.equal(after.variance, before.variance)
    np.testing.assert_allclose(before.mean.flatten(1), simulate(NEW), atol=0.02)
    assert before.sample(4).shape == (4, 12, 5, 6)
    assert "402 runs" in emulator.summary() and "Input scales: a" in emulator.summary()


def test_other_coords_and_constant_outputs():
    emulator, between = small(threshold=0.9999).fit(X, Y + 0.1, coords=GRID), (GRID[1:] + GRID[:-1]) / 2
    np.testing.assert_allclose(emulator.predict(NEW, between).mean, simulate(NEW, between) + 0.1, atol=0.02)
    on_grid, picked = emulator.predict(NEW), emulator.predict(NEW, GRID[[7, 3]])
    np.testing.assert_allclose(picked.variance, on_grid.variance[:, [7, 3]], rtol=1e-8)
    assert (on_grid.mean[:, 0] == 0.1).all() and (on_grid.variance[:, 0] == 0).all()
    flat = small(scaled=True).fit(X, np.full((len(X), 3), 0.3)).predict(NEW)
    assert (flat.mean == 0.3).all() and (flat.variance == 0).all()


def test_one_input_a_scalar_output_and_fewer_runs_than_neighbours():
    x = np.linspace(0, 1, 12)
    prediction = fgp.LocalSVDEmulator().fit(x, np.sin(4 * x)).predict([0.33, x[4]])
    np.testing.assert_allclose(prediction.mean, np.sin(4 * np.array([0.33, x[4]])), atol=1e-3)


def test_failed_partial_and_repeated_runs():
    x, y = np.r_[X[:2], X, X[:50]], np.r_[Y[:2], Y, Y[:50]]
    y[0], y[1, 3] = np.nan, np.nan
    with pytest.warns(DataWarning) as caught:
        emulator = small().fit(x, y)
    assert ["all NaN" in str(caught[0].message), "lack some outputs" in str(caught[1].message)] == [True, True]
    assert emulator.neighborhoods(X[7]).rows[0, 0] == 9
    np.testing.assert_allclose(emulator.predict(NEW).mean, simulate(NEW), atol=0.02)
    with pytest.warns(DataWarning, match="different outputs"):
        noisy = small().fit(np.r_[X, X], np.r_[Y + 0.1, Y - 0.1])
    assert noisy.predict(NEW).variance.min() == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize(
    "options",
    [{"start": 60}, {"selection": "best"}, {"candidates": 10}, {"threshold": 1}, {"nugget": 0}, {"refit": 0}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        fgp.LocalSVDEmulator(**options)


def test_use_before_fit_and_coords_without_any():
    with pytest.raises(NotFittedError):
        small().predict(NEW)
    with pytest.raises(InputError, match="coords"):
        small().fit(X, Y).predict(NEW, GRID)


def test_the_full_svd_gp_is_the_local_one_with_every_run_and_escapes_the_noise_mode(tmp_path):
    x, y = fgp.simulators.forrester.ensemble(250)
    new, truth = fgp.simulators.forrester.ensemble(4, seed=1)
    fgp.Emulator.svd_gp(threshold=0.8).fit(x, y).save(tmp_path / "full.fgp")
    full, local = fgp.load(tmp_path / "full.fgp"), fgp.LocalSVDEmulator(neighbors=250, threshold=0.8).fit(x, y)
    singular = np.linalg.svd(y - y.mean(0), compute_uv=False)
    assert len(full.model_.groups) == 1 + np.argmax(singular.cumsum() / singular.sum() > 0.8)
    assert fgp.scores.nmspe(full.predict(new), truth) < 0.3
    assert fgp.scores.nmspe(local.predict(new), full.predict(new).mean) < 1e-3


def test_the_variance_beside_a_constant_output_is_that_of_the_interpolated_outputs():
    x, times = np.random.default_rng(0).random((40, 2)), np.linspace(0, 1, 6)
    emulator = fgp.LocalSVDEmulator(neighbors=8).fit(x, np.sin(4 * x[:, :1] + x[:, 1:]) * times, times)
    at_grid, between = emulator.predict([0.4, 0.6]), emulator.predict([0.4, 0.6], [0.0, 0.02])
    assert between.variance[0, 0] == 0
    assert between.variance[0, 1].item() == pytest.approx(0.1**2 * at_grid.variance[0, 1].item(), rel=1e-4, abs=0)
