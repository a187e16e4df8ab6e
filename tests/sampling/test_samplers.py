"""Each sampler against posteriors whose answers are known."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchfgp.sampling import SAMPLERS, extend, sample
from torchfgp.sampling.auto.flow import fit_warp
from torchfgp.sampling.auto.mixture import Mixture
from torchfgp.sampling.auto.proposal import Cloud, fit_proposal

CENTRES = np.array([[1.0, 1, 0, 0], [-1, 1, 0, 0], [0, -1, 1, 0]])
SHARES = np.array([0.15, 0.35, 0.5])


def three_modes(u):
    return np.logaddexp.reduce(np.log(SHARES) - 0.5 * ((u[:, None] - CENTRES) ** 2).sum(2) / 0.04**2, axis=1)


def banana(u):
    return -0.5 * ((u[:, 1] - u[:, 0] ** 2 + 1) / 0.03) ** 2


def jumpy(u):
    """A Gaussian times a patchwork whose steps are several log units high, as a local GP's are."""
    return -0.5 * ((u / 0.5) ** 2).sum(1) + 2 * np.sin(37 * np.floor(5 * u[:, 0]) + 11 * np.floor(5 * u[:, 1]) ** 2)


def moments(u):
    return np.concatenate([u, u**2], axis=-1)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_correlated_gaussian(known, sampler):
    truth = known.gaussian([0.01, 0.1, 1.0])
    run = sample(truth.target, sampler=sampler, warmup={"nuts": 100, "svi": 100}.get(sampler))
    assert (run.stopped, run.converged, run.problems) == ("converged", True, [])
    known.assert_gaussian(run.draws, truth)
    flat = run.draws.reshape(-1, 3)
    np.testing.assert_allclose(run.log_density.ravel(), truth.target.log_density(flat), atol=1e-8)


@pytest.mark.parametrize("widths", [[1e-6], [1e-3, 1e-3, 0.3], np.geomspace(1e-3, 1, 11)])
def test_auto_finds_a_narrow_posterior_within_a_fixed_length(known, widths):
    truth = known.gaussian(widths)
    run = sample(truth.target, warmup=500, draws=500)
    assert run.draws.shape == (8, 500, len(widths))
    assert (run.warmup, run.problems) == (500, [])
    known.assert_gaussian(run.draws, truth)
    assert run.log_evidence == pytest.approx(truth.evidence, abs=0.1)


@pytest.mark.parametrize("sampler", ["auto", "tempered"])
def test_modes_get_their_shares(known, sampler):
    run = sample(known.target_of(4, three_modes), sampler=sampler)
    nearest = ((run.draws[:, :, None] - CENTRES) ** 2).sum(-1).argmin(-1)
    known.assert_mean(nearest[..., None] == np.arange(3), SHARES)


def test_metropolis_admits_that_it_is_trapped(known):
    run = sample(known.target_of(4, three_modes), sampler="metropolis", budget=20_000)
    assert run.stopped == "budget"
    assert run.evaluations <= 20_008
    assert "R-hat" in run.problems[0]


@pytest.mark.parametrize("likelihood", [banana, jumpy])
def test_auto_on_ridges_and_jumps(known, likelihood):
    target = known.target_of(2, likelihood)
    run = sample(target, draws=1000)
    known.assert_mean(moments(run.draws), known.grid_mean(target, moments))


def test_nuts_on_a_skewed_posterior(known):
    target = known.target_of(2, lambda u: -0.5 * ((u[:, 1] - 0.4 * u[:, 0] ** 2) / 0.7) ** 2)
    run = sample(target, sampler="nuts", warmup=100, draws=500)
    known.assert_mean(moments(run.draws), known.grid_mean(target, moments))


def test_nuts_bounds_its_work_and_reports_divergences(known):
    cliff = known.target_of(1, lambda u: -1e4 * (u[:, 0] > 0) + 0 * u[:, 0])
    run = sample(cliff, sampler="nuts", chains=2, warmup=20, draws=20)
    assert run.evaluations <= 2 * (33 + 40 * 255)
    assert run.divergences > 0
    assert any("diverged" in problem for problem in run.problems)


def test_svi_admits_a_poor_fit(known):
    assert sample(known.target_of(2, banana), sampler="svi", warmup=100, draws=200).problems


def test_metropolis_makes_one_call_a_step_and_stops_adapting(known):
    target, batches = known.watched(known.gaussian([0.1, 0.2]).target)
    short = sample(target, sampler="metropolis", warmup=200, draws=1)
    assert batches == 202 * [8]
    longer = sample(target, sampler="metropolis", warmup=200, draws=100)
    for name in ("factor", "scale"):
        np.testing.assert_array_equal(short.state[name], longer.state[name])


@pytest.mark.parametrize("sampler", ["auto", "metropolis", "tempered"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_failures_are_counted_rejections(known, sampler, bad):
    run = sample(known.target_of(1, lambda u: np.where(u[:, 0] > 0, 0.0, bad)), sampler=sampler, warmup=200)
    assert run.draws.min() > 0
    assert 0 < run.failures < run.evaluations
    known.assert_mean(run.draws, np.sqrt(2 / np.pi))


def test_a_warm_start_is_right_and_cheaper(known):
    before, after = known.gaussian(np.full(11, 0.01)), known.gaussian(np.full(11, 0.007), centre=0.505)
    cold, warm = sample(after.target), sample(after.target, start=sample(before.target))
    known.assert_gaussian(warm.draws, after)
    assert warm.evaluations < 0.5 * cold.evaluations


@pytest.mark.parametrize("count", [1, 500])
def test_a_misleading_start_is_overcome(known, count):
    truth = known.gaussian([0.02, 0.05])
    known.assert_gaussian(
        sample(truth.target, start=np.random.default_rng(0).normal(-1, 0.02, (count, 2))).draws, truth
    )


def test_auto_learns_again_from_a_mode_that_its_search_missed(known):
    def two_modes(u):
        return np.logaddexp(-0.5 * (((u - 0.1) / 0.02) ** 2).sum(1), -0.5 * (((u + 0.1) / 0.02) ** 2).sum(1))

    # Stop a run on the first mode alone, then move half of its chains to the second, which the proposal lacks.
    target, one = known.target_of(2, two_modes), known.target_of(2, lambda u: two_modes(u) - 1e3 * (u.sum(1) < 0))
    run = sample(one, draws=1)
    position = run.state["position"] * np.tile([[1], [-1]], (4, 1))
    weight = run.state["density"] - run.state["proposal"].log_density(position)
    state = run.state | {"position": position, "weight": weight, "goal": (None, 10**6)}
    stuck = dataclasses.replace(run, state=state, stopped="interrupted")
    mended = extend(target, stuck)
    assert mended.converged
    assert mended.evaluations < 60_000
    known.assert_mean(mended.draws[..., 0] > 0, 0.5)
    kept = extend(target, dataclasses.replace(stuck, stopped="draws"), budget=30_000)
    assert not kept.converged
    np.testing.assert_array_equal(kept.draws[:, :1], run.draws)


def test_auto_says_when_the_budget_was_too_small(known):
    run = sample(known.gaussian(np.full(10, 1e-4)).target, budget=3000)
    assert run.evaluations < 4500
    assert any("budget" in problem for problem in run.problems)


MIXTURE = Mixture(
    np.array([0.3, 0.7]), np.array([[0.0, 0], [1.5, 1]]), np.array([[[1.0, 0], [0.8, 0.3]], [[0.2, 0], [0, 1]]])
)


def test_mixture_density_is_scipys():
    points = np.random.default_rng(0).normal(size=(20, 2))
    parts = zip(MIXTURE.weights, MIXTURE.means, MIXTURE.factors, strict=True)
    expected = sum(w * stats.multivariate_t(mean, f @ f.T, df=MIXTURE.freedom).pdf(points) for w, mean, f in parts)
    np.testing.assert_allclose(np.exp(MIXTURE.log_density(points)), expected)


@given(st.sampled_from([0.1, 0.5, 0.9]), st.integers(0, 1000))
def test_mixture_moves_are_reversible(step, seed):
    rng = np.random.default_rng(seed)
    before = MIXTURE.sample(20_000, rng)
    after = MIXTURE.nudge(before, np.full(len(before), step), rng)
    # For a reversible move the pair is exchangeable, so any antisymmetric function of it has mean zero.
    a, b = (np.column_stack([np.ones(len(u)), np.tanh(u), MIXTURE.log_density(u)]) for u in (before, after))
    flow = (a[:, :, None] * b[:, None] - b[:, :, None] * a[:, None])[:, *np.triu_indices(4, 1)]
    assert np.all(np.abs(flow.mean(0)) < 4.5 * flow.std(0) / np.sqrt(len(flow)))


def funnel(count, size, rng):
    """Points along a curve whose thickness varies."""
    points = rng.normal(size=(count, size))
    points[:, 0] = points[:, 1] ** 2 + 0.1 * np.exp(0.4 * points[:, 1]) * points[:, 0]
    return points


@pytest.mark.parametrize("size", [2, 5, 23])
def test_warp_inverts_and_knows_its_jacobian(size):
    rng = np.random.default_rng(0)
    points = funnel(600, size, rng)
    warp = fit_warp(points, np.ones(600), np.arange(size)[::-1])
    straight, volume = warp.forward(points)
    for found, expected in zip(warp.inverse(straight), (points, volume), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)
    ahead, behind = (warp.forward(points[0] + step * np.eye(size))[0] for step in (1e-6, -1e-6))
    assert volume[0] == pytest.approx(np.linalg.slogdet((ahead - behind) / 2e-6)[1], abs=1e-5)


def cloud_of(points):
    return Cloud(points, np.ones(len(points)), np.arange(len(points)) % 8, np.zeros(len(points)))


def test_proposal_straightens_a_funnel():
    rng = np.random.default_rng(0)
    proposal, points = fit_proposal(cloud_of(funnel(2000, 3, rng)), rng, np.ones(3)), funnel(2000, 3, rng)
    exact = stats.norm.logpdf(points[:, 1:]).sum(1)
    exact += stats.norm.logpdf(points[:, 0], points[:, 1] ** 2, 0.1 * np.exp(0.4 * points[:, 1]))
    assert 0 < np.mean(exact - proposal.log_density(points)) < 0.15  # the Kullback-Leibler divergence
    offers, density = proposal.draw(points[:5], np.full(5, 0.3), 5, rng)
    np.testing.assert_allclose(density, proposal.log_density(offers))


def test_proposal_fits_copies_of_one_point():
    proposal = fit_proposal(cloud_of(np.ones((400, 3))), np.random.default_rng(0), np.ones(3))
    assert np.isfinite(proposal.log_density(np.ones((1, 3)))).all()
