"""The incremental criteria against refitting by brute force."""

import copy
import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import torchfgp as fgp
from torchfgp.acquisition.criteria import exact, fast, local
from torchfgp.acquisition.criteria.criterion import make_scorer
from torchfgp.acquisition.criteria.maximin import Maximin
from torchfgp.acquisition.criteria.weighting import Weighting
from torchfgp.gp.surfaces import Bumps, Noise


def variances(emulator, added, unit):
    """Mean output variances at `unit` from a model rebuilt with `added` runs, with the amplitudes held."""
    model, outputs = emulator.model_, emulator.outputs_
    weights = torch.cat([model.weights, model.weights.new_zeros(len(added), model.weights.shape[1])])
    counts = torch.cat([1 / model.looseness, 1 / model.noise_factor(added)])
    grown = dataclasses.replace(model, x=torch.cat([model.x, added]), weights=weights, counts=counts)
    residual, estimated, share = model.parts(unit)
    amplitudes = model.combine(unit, (residual, estimated, torch.ones_like(share)), noise=False)[1]
    weight_variance = amplitudes * grown.parts(unit)[2][:, model.group_of]
    return fgp.Prediction(outputs, 0 * weight_variance, weight_variance).variance.mean(1)


def brute_force(name, emulator, added, candidates, grid):
    if name == "variance":
        outputs = emulator.outputs_
        return variances(emulator, added, candidates) - (outputs.residual_variance * outputs.inflation).mean()
    before = variances(emulator, added, grid).mean()
    return torch.stack([before - variances(emulator, torch.cat([added, c[None]]), grid).mean() for c in candidates])


def follow(name, emulator, candidates, grid, picks=3, pending=0):
    """Check every score against brute force, before and after each of some greedy picks."""
    added, candidates, grid = (torch.from_numpy(part) for part in (candidates[:pending], candidates[pending:], grid))
    scorer = make_scorer(name, emulator.model_, Weighting(emulator), added, grid, picks)
    scorer.offer(candidates)
    left = torch.ones(len(candidates), dtype=torch.bool, device="cpu")
    for step in range(picks + 1):
        expected = brute_force(name, emulator, added, candidates[left], grid)
        torch.testing.assert_close(scorer.scores()[left], expected, rtol=1e-5, atol=1e-7 * float(expected.max()))
        if step < picks:
            pick = int(left.nonzero()[expected.argmax()])
            scorer.add(pick)
            left[pick], added = False, torch.cat([added, candidates[pick, None]])


@pytest.mark.parametrize("name", ["imspe", "variance"])
@pytest.mark.parametrize("neighbors", ["all", 1, 7, 30, 33])  # 33 is outgrown during the picks
def test_scores_match_refitting(fitted, points, name, neighbors):
    emulator = copy.copy(fitted())
    emulator.model_ = dataclasses.replace(emulator.model_, neighbors=None if neighbors == "all" else neighbors)
    follow(name, emulator, points(11), points(37, 1), pending=2 * (neighbors != 30))


@pytest.mark.parametrize("name", ["imspe", "variance"])
@pytest.mark.parametrize("neighbors", [None, 9, 31])
def test_torch_path_matches_refitting(fitted, points, monkeypatch, name, neighbors):
    monkeypatch.setattr(local, "chunk_size", lambda *_: 16)
    emulator = copy.copy(fitted())
    emulator.model_ = dataclasses.replace(emulator.model_, neighbors=neighbors, backend="torch")
    follow(name, emulator, points(6), points(25, 1), picks=2)


@pytest.mark.parametrize("neighbors", [None, 10])
def test_mixed_kernels_replicates_tilts_and_wide_groups(fitted, points, neighbors):
    emulator = copy.copy(fitted())
    first, second, _ = emulator.model_.groups
    groups = [
        dataclasses.replace(first, kernel="gaussian", nugget=0.05),
        dataclasses.replace(second, kernel="matern12", stop=3),
    ]
    counts = torch.from_numpy(1.0 + np.arange(30) % 3)
    tilt = torch.from_numpy(np.random.default_rng(0).normal(size=(5, 2)))
    emulator.model_ = dataclasses.replace(emulator.model_, groups=groups, counts=counts, neighbors=neighbors, tilt=tilt)
    follow("imspe", emulator, points(10), points(30, 1), pending=1)


@pytest.mark.parametrize("name", ["imspe", "variance"])
@pytest.mark.parametrize(("neighbors", "backend"), [(None, "auto"), (10, "auto"), (10, "torch")])
def test_varying_noise_and_repeated_picks_match_refitting(fitted, points, name, neighbors, backend):
    emulator = copy.copy(fitted())
    model = emulator.model_
    noise = Noise(
        torch.ones_like(model.weights[0]), Bumps(model.x[:2], torch.ones_like(model.x[0]), 3 * model.x[:2, :1])
    )
    groups = [dataclasses.replace(group, nugget=0.02) for group in model.groups]
    changes = {"groups": groups, "noise": noise, "counts": 2 / noise.factor(model.x)}
    emulator.model_ = dataclasses.replace(model, neighbors=neighbors, backend=backend, **changes)
    candidates = torch.cat([torch.from_numpy(points(4)), model.x[:1]])
    grid = torch.from_numpy(points(30, 1))
    scorer = make_scorer(name, emulator.model_, Weighting(emulator), candidates[:0], grid, 4)
    scorer.offer(candidates)
    picks = [1, 4, 1, 1]
    for pick in picks:
        scorer.add(pick)
    expected = brute_force(name, emulator, candidates[picks], candidates, grid)
    torch.testing.assert_close(scorer.scores(), expected, rtol=1e-5, atol=1e-7 * float(expected.max()))


@pytest.mark.parametrize(("kept", "shortlist"), [(0, 16), (400, 2)])
def test_streamed_covariances_and_renewed_shortlists(fitted, points, monkeypatch, kept, shortlist):
    monkeypatch.setattr(exact, "_SHORTLIST", shortlist)
    monkeypatch.setattr(exact, "KEPT_COVARIANCES", kept)
    monkeypatch.setattr(exact, "_BLOCK", 100)
    follow("imspe", fitted(), points(11), points(30, 1), picks=7)


def test_a_pick_solves_only_the_neighbourhoods_that_it_enters(points, monkeypatch):
    x, y = fgp.simulators.cosine.ensemble(600)
    emulator = fgp.Emulator(neighbors=10, groups="shared", kernel="matern32", nugget=1e-6, ranges=1.0).fit(x, y)
    solved, swap_gains = [], fast.swap_gains
    monkeypatch.setattr(fast, "swap_gains", lambda p, t: solved.append(len(p[5])) or swap_gains(p, t))
    choice = fgp.suggest(emulator, n=2, candidates=points(1000), integration=points(500, 1))
    grid, pick = emulator.inputs_.to_unit(torch.from_numpy(points(500, 1))), emulator.inputs_.to_unit(choice.x[:1])
    scales = emulator.model_.groups[0].scales
    radii = np.sort(cdist(grid * scales, emulator.model_.x * scales))[:, 9]
    assert solved == [500, (cdist(grid * scales, pick * scales)[:, 0] < radii).sum()]


@pytest.mark.parametrize("neighbors", ["all", 12])
def test_late_picks_survive_cancellation(points, neighbors):
    x = np.linspace(0, 1, 5)[:, None]
    emulator = fgp.Emulator(kernel="gaussian", nugget=1e-10, ranges=0.3, neighbors=neighbors).fit(x, np.sin(5 * x))
    pool, grid = points(60)[:, :1], np.linspace(0, 1, 101)[:, None]
    choice = fgp.suggest(emulator, n=12, candidates=pool, integration=grid)
    assert choice.scores[-1] < 1e-6 * choice.scores[0]
    last = brute_force("imspe", emulator, choice.x[:-1], choice.x[-1:], torch.from_numpy(grid))
    assert float(choice.scores[-1]) == pytest.approx(float(last), rel=1e-2)


@pytest.mark.parametrize("neighbors", ["all", 20])
@pytest.mark.parametrize("name", ["imspe", "variance"])
def test_picks_stay_finite_once_no_variance_is_left(name, neighbors):
    x = np.linspace(0, 1, 5)[:, None]
    emulator = fgp.Emulator(kernel="gaussian", nugget=0.0, ranges=2.0, neighbors=neighbors).fit(x, x**2)
    pool, grid = np.linspace(0, 1, 300)[:, None], np.linspace(0, 1, 100)[:, None]
    choice = fgp.suggest(emulator, n=60, criterion=name, candidates=pool, integration=grid)
    assert choice.scores.isfinite().all() and choice.scores[20:].abs().max() < 1e-9  # jitter is 1e-10
    assert len(choice.index.unique()) == 60


def test_components_and_output_weights_choose_what_counts(fitted, points):
    emulator, options = fitted(), {"criterion": "variance", "candidates": points(50)}
    prediction = emulator.predict(options["candidates"], noise=False)
    each = prediction.weight_variance[:, :, None] * emulator.outputs_.basis.square() * emulator.outputs_.inflation
    emphasis = np.eye(each.shape[2])[4]
    for choice, expected in [
        (fgp.suggest(emulator, components=1, **options), each[:, 0].mean(1)),
        (fgp.suggest(emulator, output_weights=3 * emphasis, **options), each[:, :, 4].sum(1)),
    ]:
        assert choice.index == expected.argmax()
        assert float(choice.scores) == pytest.approx(float(expected.max()))


def test_scaled_maximin_sums_distances_before_the_minimum(fitted, points):
    emulator, pool = fitted(), points(200)
    model, unit = emulator.model_, emulator.inputs_.to_unit(torch.from_numpy(pool))
    values = (model.weights.norm(dim=0) * emulator.outputs_.basis.norm(dim=1)).numpy()
    runs, expected = model.x, []
    for _ in range(5):
        total = sum(v * cdist(unit * g.scales, runs * g.scales) for v, g in zip(values, model.groups, strict=True))
        expected.append((total.min(1).argmax(), total.min(1).max() / values.sum()))
        runs = torch.cat([runs, unit[expected[-1][0], None]])
    choice = fgp.suggest(emulator, n=5, candidates=pool, criterion="scaled_maximin")
    np.testing.assert_allclose(np.c_[choice.index, choice.scores], expected)


@given(st.integers(1, 300), st.integers(1, 5), st.integers(1, 4), st.integers(0, 99))
def test_pruned_distances_match_all_distances(n, d, groups, seed):
    random = np.random.default_rng(seed)
    runs, pool, scales = random.random((n, d)), random.random((20, d)), np.exp(3 * random.normal(size=(groups, d)))
    scorer = Maximin(torch.from_numpy(runs), torch.from_numpy(scales))
    scorer.offer(torch.from_numpy(pool))
    np.testing.assert_allclose(scorer.scores(), sum(cdist(pool * s, runs * s) for s in scales).min(1))
