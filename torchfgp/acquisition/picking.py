"""Greedy picks: gather the candidates that may be run, and take the best one after another."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._ranges import BoundsLike
from torchfgp._support import progress, warn
from torchfgp._types import ArrayLike
from torchfgp.acquisition.criteria.criterion import (
    Criterion,
    Scorer,
    UsersScorer,
    make_scorer,
    require_gaussian_process,
)
from torchfgp.acquisition.criteria.maximin import Maximin
from torchfgp.acquisition.criteria.weighting import Weighting
from torchfgp.acquisition.failures import FailureMap
from torchfgp.acquisition.known_runs import KnownRuns, is_new
from torchfgp.acquisition.posterior_points import Draws, is_posterior, posterior_points
from torchfgp.acquisition.region import Region
from torchfgp.emulators.base import BaseEmulator, has_ability, require_ability
from torchfgp.ensemble.spacing import some_rows
from torchfgp.errors import ConvergenceWarning, InputError

_POINTS = 2048  # default candidates, and integration points
_MOST_POINTS = 2**15
_CANDIDATES_A_PICK = 4
_REACHED = 16  # the integration points whose neighbourhoods a typical candidate should enter
_DISTANT_SHARE = 0.25  # candidates that fill the bounds, for each one near a posterior
_REPEAT_TOLERANCE = 0.02  # a repeat wins within this share of the best score, since it also measures the noise


@dataclass(frozen=True, eq=False)
class Request:
    """How runs are to be chosen. The fields are the arguments of `suggest`, with the `region` that they describe."""

    criterion: str | Criterion
    region: Region
    bounds: BoundsLike | None = None
    candidates: ArrayLike | None = None
    integration: ArrayLike | Draws | None = None
    components: int | None = None
    output_weights: ArrayLike | None = None
    repeats: bool | None = None

    def __post_init__(self) -> None:
        if self.repeats not in (None, True, False):
            raise InputError(f"repeats must be True, False or None, not {self.repeats!r}")

    def allows_repeats(self, emulator: Any) -> bool:
        """Whether a run may be made again. One of the user's candidates is often a run that exists only once."""
        if self.repeats is not None:
            return self.repeats
        sees_noise = self.criterion in ("imspe", "variance")
        return sees_noise and self.candidates is None and emulator.summary().noise_sd > 0


class Picks(NamedTuple):
    """Runs (n, d) in the user's units, their rows (n,) among the candidates, and their scores (n,)."""

    x: Tensor
    rows: Tensor
    scores: Tensor


@torch.no_grad()
def pick_runs(emulator: Any, n: int, request: Request, seed: int, pending: ArrayLike | None = None) -> Picks:
    """Pick `n` runs, or fewer after Ctrl-C."""
    inputs = emulator.inputs_
    weighting = None
    if request.criterion == "maximin":
        require_ability(emulator, "ensemble", "criterion='maximin'")
    elif isinstance(request.criterion, str):
        weighting = Weighting(require_gaussian_process(emulator), request.components, request.output_weights)
    no_pending = pending is None or (isinstance(pending, list | tuple) and not pending)
    under_way = inputs.low.new_zeros(0, len(inputs.low)) if no_pending else inputs.read(pending, "pending").detach()
    known = KnownRuns.of(emulator, under_way)
    repeats = request.allows_repeats(emulator)

    x, rows = _candidates(emulator, n, request, repeats, seed)
    rows = rows[is_new(inputs.to_unit(x[rows]), known.failed if repeats else known.all)]
    needed = 1 if repeats else n
    if len(rows) < needed:
        raise InputError(
            f"n={n}, but only {len(rows)} of {len(x)} candidates are distinct, feasible, within the bounds and not "
            "yet run; give more candidates or wider bounds, or lower n"
        )
    failures = FailureMap.of(known.finished, known.failed)
    if failures is not None:
        rows = rows[failures.safest(inputs.to_unit(x[rows]), needed)]

    scorer: Scorer
    if not isinstance(request.criterion, str):
        scorer = UsersScorer(request.criterion, emulator, x[rows], under_way)
    elif weighting is None:
        scorer = Maximin(known.all)
    else:
        points = None
        if request.criterion == "imspe":
            points = integration_points(emulator, request.integration, request.region, seed, failures)
        scorer = make_scorer(request.criterion, emulator.model_, weighting, known.unfinished(repeats), points, n - 1)

    # Until repeats have shown that the noise is real, it may be roughness that the fit could not follow.
    favours_repeats = repeats and weighting is not None and emulator.model_.counts is not None
    rule = _Rule(inputs.to_unit(x[rows]), known.all, repeats, favours_repeats, fills_gaps=weighting is not None)
    picks, scores = _greedy(scorer, rule, n)
    return Picks(x[rows[picks]], rows[picks], x.new_tensor(scores))


def integration_points(
    emulator: Any, integration: ArrayLike | Draws | None, region: Region, seed: int, failures: FailureMap | None = None
) -> Tensor:
    """The points (I, c) in the unit cube that a user's `integration=` stands for."""
    inputs = emulator.inputs_
    if is_posterior(integration):
        return inputs.to_unit(posterior_points(integration, inputs, region, _POINTS, seed).x)
    if integration is not None:
        points = inputs.queries(integration, "integration").detach()
        if not len(points):
            raise InputError("integration has no rows; give at least one point, or leave it out")
        return points
    wanted = _REACHED * len(emulator.model_.x) / emulator.model_.neighbor_count()
    count = min(_MOST_POINTS, max(_POINTS, 2 ** math.ceil(math.log2(wanted))))
    points = inputs.to_unit(region.sample(count, seed, 0))
    return points if failures is None else points[failures.safest(points, 1)]


def _candidates(emulator: BaseEmulator, n: int, request: Request, repeats: bool, seed: int) -> tuple[Tensor, Tensor]:
    """The candidates (C, d), and the rows of those that can be run."""
    inputs = emulator.inputs_
    region = request.region
    if request.candidates is not None:
        x = inputs.read(request.candidates, "candidates").detach()
        if request.bounds is None:
            inputs.queries(x, "candidates")  # for its warning about units
        return x, region.open_ended(request.bounds).holds(x)

    count = max(_POINTS, _CANDIDATES_A_PICK * n)
    near_a_posterior = is_posterior(request.integration)
    if near_a_posterior:
        x = region.around(*posterior_points(request.integration, inputs, region, count, seed), count, seed)
        # Only IMSPE can tell whether a distant run helps; the other criteria would always prefer one.
        if request.criterion == "imspe" or len(x) < n:
            x = torch.cat([x, region.sample(int(_DISTANT_SHARE * count), seed, 1)])
    else:
        x = region.sample(count, seed, 1)
    if repeats and has_ability(emulator, "ensemble") and (request.criterion == "imspe" or not near_a_posterior):
        sites = emulator.runs_.sites
        sites = sites[some_rows(np.arange(len(sites)), _POINTS)]
        x = torch.cat([sites[region.holds(sites)], x])
    has_known_levels = ((inputs.snap(x) == x) | ~inputs.categorical).all(1)
    return x, has_known_levels.nonzero()[:, 0]


class _Rule:
    """Which of the candidates (C, c) to take, given their scores, the known runs (n, c) and the earlier picks."""

    def __init__(
        self, candidates: Tensor, runs: Tensor, repeats: bool, favours_repeats: bool, fills_gaps: bool
    ) -> None:
        self.candidates = candidates
        self._runs = runs
        self._repeats = repeats
        self._favours_repeats = favours_repeats
        self._fills_gaps = fills_gaps
        self._made = ~is_new(candidates, runs) if repeats else torch.zeros_like(candidates[:, 0], dtype=torch.bool)
        self._spacing: Maximin | None = None

    def take(self, scores: Tensor) -> int:
        """The row of the next pick."""
        lowest = torch.finfo(scores.dtype).min
        open_scores = scores.clamp_min(lowest).masked_fill(self._made & (not self._repeats), -math.inf)
        pick = int(open_scores.argmax())
        if self._fills_gaps and open_scores[pick] == 0:  # no gain anywhere, so fill the widest gap that does no harm
            pick = int(self._gaps().masked_fill(open_scores < 0, -math.inf).argmax())
        elif self._favours_repeats and self._made.any():
            repeat = int(open_scores.masked_fill(~self._made, -math.inf).argmax())
            pick = repeat if open_scores[repeat] >= (1 - _REPEAT_TOLERANCE) * open_scores[pick] else pick
        self._made[pick] = True
        if self._spacing is not None:
            self._spacing.add(pick)
        return pick

    def _gaps(self) -> Tensor:
        if self._spacing is None:
            self._spacing = Maximin(torch.cat([self._runs, self.candidates[self._made]]))
            self._spacing.offer(self.candidates)
        return self._spacing.scores()


def _greedy(scorer: Scorer, rule: _Rule, n: int) -> tuple[list[int], list[float]]:
    """The rows and scores of n picks."""
    picks: list[int] = []
    best: list[float] = []
    try:
        with progress("choosing runs", n) as bar:
            scorer.offer(rule.candidates)
            for _ in range(n):
                if picks:
                    scorer.add(picks[-1])
                scores = scorer.scores()
                pick = rule.take(scores)
                best.append(float(scores[pick]))
                picks.append(pick)
                bar.update()
    except KeyboardInterrupt:
        if not picks:
            raise
        warn(f"suggest was interrupted, and returns {len(picks)} of the {n} runs", ConvergenceWarning)
    return picks, best[: len(picks)]
