"""Choosing the next runs."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfgp._checks import require_choice, require_count
from torchfgp._support import progress, warn
from torchfgp.acquisition.criteria.criterion import (
    CRITERIA,
    Criterion,
    finished_runs,
    is_new,
    make_criterion,
    require_emulator,
    unfinished_runs,
)
from torchfgp.acquisition.criteria.maximin import Maximin
from torchfgp.acquisition.criteria.weighting import Weighting
from torchfgp.acquisition.region import Feasible, Region, is_posterior, posterior_points, read_bounds
from torchfgp.errors import ConvergenceWarning, InputError

_POINTS, _MOST_POINTS = 2048, 2**15
_REACHED = 16  # the integration points whose neighbourhoods a typical candidate should enter


@dataclass(frozen=True, eq=False)
class Suggestion:
    """The runs to do next, in the order in which they were picked.

    Attributes:
        x: Their inputs (n, inputs), in the user's units and the emulator's column order.
        index: Their rows (n,) among the candidates, or None if none were given.
        scores: The criterion (n,) at each, given the picks before it.
    """

    x: Tensor
    index: Tensor | None
    scores: Tensor


def suggest(
    emulator: Any,
    n: int = 1,
    *,
    criterion: str = "imspe",
    candidates: Any = None,
    integration: Any = None,
    bounds: Any = None,
    feasible: Feasible | None = None,
    pending: Any = None,
    components: int | None = None,
    output_weights: Any = None,
    seed: int = 0,
) -> Suggestion:
    """Pick the next runs one after another, each given the earlier ones. After Ctrl-C it returns those it has.

    Pending and failed runs count as made, so no pick repeats or crowds a finished, pending or failed run.

    Args:
        emulator: A fitted emulator. It is not changed.
        n: How many runs.
        criterion: "imspe" lowers the mean predictive variance most; "variance" takes the largest predictive variance;
            "maximin" the largest distance to a run; "scaled_maximin" that distance under the emulator's lengthscales.
        candidates: The runs to choose among (candidates, inputs). By default they fill the bounds.
        integration: The points (points, inputs) over which IMSPE averages; by default they fill the bounds. Or a
            calibration `Posterior`, so that the runs sharpen it; default candidates then gather around it.
        bounds: A (low, high) row for each input, or a dict for some of them by name or position. The default is the
            range of the ensemble, which does not restrict your own candidates.
        feasible: A function from a NumPy array (runs, inputs) to one True or False for each run.
        pending: Runs that are under way (runs, inputs).
        components: Count only this many basis weights, those that hold most of the outputs' variance.
        output_weights: Each output's weight in the predictive variance, shaped like one run's outputs.
        seed: Seeds the default candidates and integration points.

    Example:
        >>> emulator = torchfgp.Emulator().fit(*torchfgp.simulators.cosine.ensemble(30))
        >>> x_next = suggest(emulator, n=5).x
    """
    n, criterion = require_count(n, "n"), require_choice(criterion, "criterion", CRITERIA)
    inputs, seed = require_emulator(emulator, criterion != "maximin").inputs_, require_count(seed, "seed", 0)
    with torch.no_grad():
        weighting = None if criterion == "maximin" else Weighting(emulator, components, output_weights)
        region = Region(read_bounds(bounds, inputs), feasible)
        unfinished = unfinished_runs(emulator, _read_pending(pending, inputs))
        runs = torch.cat([finished_runs(emulator), unfinished])
        if candidates is None:
            x = _own_candidates(inputs, region, integration, criterion, max(_POINTS, 4 * n), seed)
            rows = is_new(inputs.to_unit(x), runs).nonzero()[:, 0]
        else:
            x, rows = _given_candidates(candidates, inputs, region, bounds, runs)
        if len(rows) < n:
            raise InputError(
                f"n={n}, but only {len(rows)} of {len(x)} candidates are distinct, feasible, within the bounds and not "
                "yet run; give more candidates or wider bounds, or lower n"
            )
        points = integration_points(emulator, integration, region, seed) if criterion == "imspe" else None
        scorer = make_criterion(criterion, emulator, weighting, unfinished, points, n - 1)
        picks, scores = _pick(scorer, inputs.to_unit(x[rows]), runs, n)
        return Suggestion(x[rows[picks]], None if candidates is None else rows[picks], x.new_tensor(scores))


def integration_points(emulator: Any, integration: Any, region: Region, seed: int) -> Tensor:
    """The points (I, d) in the unit cube that a user's `integration=` stands for."""
    inputs, model = emulator.inputs_, emulator.model_
    if integration is None:
        wanted = _REACHED * len(model.x) / model.neighbor_count()
        return inputs.to_unit(
            region.sample(min(_MOST_POINTS, max(_POINTS, 2 ** math.ceil(math.log2(wanted)))), seed, 0)
        )
    if is_posterior(integration):
        return inputs.to_unit(posterior_points(integration, inputs, region, _POINTS, seed)[0])
    points = inputs.queries(integration, "integration").detach()
    if not len(points):
        raise InputError("integration has no rows; give at least one point, or leave it out")
    return points


def _read_pending(pending: Any, inputs: Any) -> Tensor | None:
    empty = pending is None or (isinstance(pending, list | tuple) and not pending)
    return None if empty else inputs.read(pending, "pending")


def _own_candidates(inputs: Any, region: Region, integration: Any, criterion: str, count: int, seed: int) -> Tensor:
    if not is_posterior(integration):
        return region.sample(count, seed, 1)
    near = region.around(*posterior_points(integration, inputs, region, count, seed), count, seed)
    # Only IMSPE can tell whether a distant run helps; the other criteria would always prefer one.
    return torch.cat([near, region.sample(count // 4, seed, 1)]) if criterion == "imspe" else near


def _given_candidates(candidates: Any, inputs: Any, region: Region, bounds: Any, runs: Tensor) -> tuple[Tensor, Tensor]:
    """The candidates (C, d), and the rows of those that may be picked."""
    x = inputs.read(candidates, "candidates").detach()
    if bounds is None:
        inputs.queries(x, "candidates")  # for its warning about units
    low, high = read_bounds(bounds, inputs, open_ended=True).T
    rows = ((x >= low) & (x <= high)).all(1).nonzero()[:, 0]
    rows = rows[region.allowed(x[rows])]
    return x, rows[is_new(inputs.to_unit(x[rows]), runs)] if len(rows) else rows


def _pick(scorer: Criterion, candidates: Tensor, runs: Tensor, n: int) -> tuple[list[int], list[float]]:
    """The rows and scores of n greedy picks."""
    picks: list[int] = []
    scores: list[float] = []
    taken, spacing = torch.zeros_like(candidates[:, 0], dtype=torch.bool), Maximin(runs)
    try:
        with progress("choosing runs", n) as bar:
            for follower in (scorer, spacing):
                follower.offer(candidates)
            for _ in range(n):
                for follower in (scorer, spacing) if picks else ():
                    follower.add(picks[-1])
                values = scorer.scores().masked_fill(taken, -math.inf)
                pick = int(values.argmax())
                if values[pick] == 0:  # the criterion sees no gain anywhere, so fill the widest gap that does no harm
                    pick = int(spacing.scores().masked_fill(values < 0, -math.inf).argmax())
                scores.append(float(values[pick]))
                picks.append(pick)
                taken[pick] = True
                bar.update()
    except KeyboardInterrupt:
        if not picks:
            raise
        warn(f"suggest was interrupted, and returns {len(picks)} of the {n} runs", ConvergenceWarning)
    return picks, scores[: len(picks)]
