"""Whether a posterior lies where the ensemble supports it: away from its edges, its holes and its failed runs."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from torchfgp._checks import as_numpy
from torchfgp._support import listing
from torchfgp.calibration.likelihood.measured import MeasuredTerm
from torchfgp.calibration.problem import Problem
from torchfgp.emulators.base import has_ability
from torchfgp.ensemble.design import design_of

_EDGE = 0.02  # of the design's values
_PILED = 0.2  # the share of the posterior within that, which must also be several times the prior's
_OVER_PRIOR = 3.0
_MOST_RUNS = 20_000  # that stand for an ensemble
_VOTERS = 5  # the nearest runs, most of which have failed at a point that lies among failures
_MOST_QUERIES = 2048
_UNSUPPORTED = 0.25  # the share of a posterior that may lie among failed runs, or far from all, without a warning


def cautions(problem: Problem, values: np.ndarray, prior_draws: np.ndarray) -> list[str]:
    """A clause for each kind of unsupported place in which the (Q, P + K) draws lie, given (M, P) from the prior."""
    found = []
    if edges := piled_edges(problem, values, prior_draws):
        found.append(
            f"the posterior piles against the edge of the ensemble in {listing(edges)}: the best values may lie "
            "beyond it; add runs there, or allow for a discrepancy"
        )
    found += unsupported_shares(problem, _thinned(values, 256))
    if _understates_error(problem, _thinned(values, 8)):
        found.append(
            "the posterior lies where the emulator's error is far larger than the likelihood allows for; "
            "narrow the priors to this region and calibrate again, or add runs"
        )
    return found


def _understates_error(problem: Problem, values: np.ndarray) -> bool:
    pairs = zip(problem._terms, problem._arguments(values), strict=True)
    return any(isinstance(term, MeasuredTerm) and term.understates_error(theta) for term, (theta, _) in pairs)


def piled_edges(problem: Problem, draws: np.ndarray, prior_draws: np.ndarray) -> list[str]:
    """The parameters with much more of their posterior (Q, P) than of their prior at an end of the ensemble's range.

    Distances are measured by the share of the design's values passed, so they follow a logarithmic design.
    """
    found = []
    for column, name in enumerate(problem.names):
        if name in problem._prior.discrete:  # the last level is an answer like any other
            continue
        knots = _design_values(problem, name)
        ranks = np.linspace(0, 1, len(knots))
        after = np.interp(draws[:, column], knots, ranks)
        before = np.interp(prior_draws[:, column], knots, ranks)
        # A narrow posterior that lies near the edge but falls off before it is not cut short.
        reach = min(_EDGE, 0.5 * after.std()) if np.ptp(after) else 1e-3
        for side, end in (("lower", 0), ("upper", -1)):
            share = np.mean(np.abs(after - ranks[end]) < reach)
            if share > max(_PILED, _OVER_PRIOR * np.mean(np.abs(before - ranks[end]) < reach)):
                found.append(f"{name} ({side} end, {knots[end]:.6g})")
    return found


def _design_values(problem: Problem, name: str) -> np.ndarray:
    """Ascending quantiles of the distinct values that the runs give an input, from end to end of its range."""
    low, high = problem._plan.bounds(name)
    columns = [np.array([low, high])]
    for emulator in problem._plan.emulators:
        if has_ability(emulator, "ensemble") and name in emulator.inputs_.labels:
            columns.append(_thinned(as_numpy(emulator.runs_.x))[:, emulator.inputs_.labels.index(name)])
    values = np.unique(np.concatenate(columns).clip(low, high))
    return np.quantile(values, np.linspace(0, 1, min(len(values), round(1 / _EDGE) + 1)))


def _thinned(rows: np.ndarray, most: int = _MOST_RUNS) -> np.ndarray:
    return rows if len(rows) <= most else rows[np.random.default_rng(0).choice(len(rows), most, replace=False)]


def unsupported_shares(problem: Problem, values: np.ndarray) -> list[str]:
    """A clause for each ensemble that has failed runs, or none, around many of the (Q, P + K) draws."""
    found = []
    for index, emulator in enumerate(problem._plan.emulators):
        if not has_ability(emulator, "ensemble"):
            continue
        points = _queried(problem, index, values)
        if len(emulator.runs_.failed_x) and (share := _among_failures(emulator, points)) > _UNSUPPORTED:
            found.append(
                f"{share:.0%} of the posterior lies among runs that failed, where the emulator has nothing to go by; "
                "make the simulator run there, or leave that region out of the priors"
            )
        design = design_of(emulator.inputs_, emulator.runs_)
        if design.emptiness and (share := float(design.far(points).mean())) > _UNSUPPORTED:
            found.append(
                f"{share:.0%} of the posterior lies far from every run, since {design.emptiness}; add runs there, or "
                "give priors that keep to the runs"
            )
    return found


def _queried(problem: Problem, index: int, values: np.ndarray) -> np.ndarray:
    """(M, d) inputs of one emulator: the (Q, P + K) draws at the measured controls."""
    plan = problem._plan
    theta = problem._arguments(values)[index][0]
    controls = np.stack([experiment.controls for experiment in problem._terms[index].data.experiments])
    given = np.array([label in plan.names or label in plan.fixed for label in plan.emulators[index].inputs_.labels])
    pairs = _thinned(np.arange(len(theta) * len(controls)), _MOST_QUERIES)
    points = np.empty((len(pairs), len(given)))
    points[:, given] = theta[pairs // len(controls)]
    points[:, ~given] = controls[pairs % len(controls)]
    return points


def _among_failures(emulator: Any, points: np.ndarray) -> float:
    """The share of (M, d) points whose nearest runs mostly failed, in the inputs that tell failures from the rest."""
    finished = as_numpy(emulator.runs_.x)
    rows = np.vstack([finished, as_numpy(emulator.runs_.failed_x)])
    chosen = _thinned(np.arange(len(rows)))
    runs = emulator.inputs_.to_unit(rows[chosen])
    failed = chosen >= len(finished)
    if not failed.any():
        return 0.0
    weights = np.array([_separation(column[failed], column[~failed]) for column in runs.T]) ** 2
    nearest = KDTree(runs * weights).query(emulator.inputs_.to_unit(points) * weights, min(_VOTERS, len(runs)))[1]
    return float(np.mean(failed[nearest].mean(1) > 0.5))


def _separation(first: np.ndarray, second: np.ndarray) -> float:
    """Kuiper's distance between two samples, which also sees one that lies at both ends of the other."""
    values = np.concatenate([first, second])
    below = [np.searchsorted(np.sort(sample), values, "right") / len(sample) for sample in (first, second)]
    return float(np.ptp(below[0] - below[1]))
