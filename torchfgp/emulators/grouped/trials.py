"""The ground on which rival models race: which runs are scored, which judge, and which are held out."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp.emulators.grouped.layouts import Layout
from torchfgp.ensemble import holdout
from torchfgp.ensemble.design import Design
from torchfgp.gp import Group, WeightModel
from torchfgp.gp.estimation.leave_one_out import Conditionals
from torchfgp.gp.left_out import Mates, search_apart
from torchfgp.gp.warping import BendLimits, fit_bends, rounded_for_bends, warp
from torchfgp.neighbors import NeighborIndex

ALWAYS_EXACT = 1024  # runs up to which every prediction uses all of them
RACE_NEIGHBORS = 28
_RACE_BUDGET = 1.2e8  # runs x m^2 (m + 400); a small ensemble affords more neighbours than that
_RACE_NEIGHBORS_APART = 60  # in a design with levels, they must span several levels of each input
_FEW_TARGETS = 320
_TARGETS = 600
_QUICK_SHARE = 0.5  # of the targets and of the budgets, with effort="quick"
_NEVER_HURRIED = 512  # runs
_POOL = 8000  # runs from which targets and judges are drawn
_RACE_RUNS = 2**17  # an ensemble of more than twice this races on a part of itself
_RUNS_TO_SPARE_SOME = 2400  # from here on, some runs are kept for the assessment alone
_MOST_SPARED = 2000
_CROWD_WEIGHT = 0.5  # of all the runs that only add to a cluster, beside those that stand for one
_FEW_GROUPS = 3
_CLOSE_EVERY = 4
_ROUGH_TOLERANCE = 2e-3
_TOLERANCE = 1e-3


class Sample(NamedTuple):
    """T cases of `holdout`."""

    rows: Tensor  # (T,)
    importance: np.ndarray  # (T,), how many runs each stands for
    mates: Mates | None = None

    def thinned(self, most: int) -> "Sample":
        """At most so many of them."""
        some = slice(None, None, -(-len(self.rows) // most))
        mates = None if self.mates is None else self.mates.only(some)
        return Sample(self.rows[some].clone(), self.importance[some], mates)


@dataclass(frozen=True, eq=False)
class Trials:
    """Fits groups to the targets, and scores them on the judges.

    Attributes:
        runs: The estimation problem on the distinct runs in use, not yet warped, with the scores as its weights.
        bends: How the inputs are warped (c,).
        pool: The cases from which targets and judges are drawn.
        spared: Runs that are never scored, so that they can assess the winner; none, in a small ensemble.
        steps: From `holdout.block_steps`, for a design with several splits.
        order: The runs, each after those that it may be conditioned on, if the score is a likelihood.
        share: The share of the usual work that is spent.
        whole: The trials on all runs, if these use only a part.
    """

    runs: Conditionals
    design: Design
    bends: np.ndarray
    limits: BendLimits
    pool: Sample
    targets: Sample
    judges: Sample
    spared: Tensor
    steps: list[tuple[np.ndarray, np.ndarray]]
    seed: int
    order: Tensor | None = None
    share: float = 1.0
    whole: "Trials | None" = None
    cache: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls, runs: Conditionals, design: Design, limits: BendLimits, bends: np.ndarray, seed: int, quick: bool
    ) -> "Trials":
        """The first trials of all distinct runs, whose targets are not yet weighted."""
        count = len(runs.x)
        share = _QUICK_SHARE if quick and count > _NEVER_HURRIED else 1.0
        order = holdout.shuffled_blocks(design, generator(seed, 3))
        spared = _spared_count(design)
        scored = (
            generator(seed, 5).permutation(order[: count - spared]) if design.has_mates else order[: count - spared]
        )
        ordered = count <= ALWAYS_EXACT and (design.has_clusters or not design.has_mates)
        # Rounded inputs are the same bits in any units, and so is every decision that follows from them.
        runs = dataclasses.replace(runs, x=rounded_for_bends(runs.x, limits.even), ordered=ordered)
        pool = sample_of(design, holdout.draw_cases(design, scored, _POOL), runs.x.device)
        judges = pool if ordered else _first(pool, int(share * _TARGETS))
        targets = _in_order(design, scored, runs.x.device) if ordered else _with_close_cases(judges)
        sequence = targets.rows if ordered else None
        if ordered:
            targets = targets.thinned(math.ceil(share * len(targets.rows)))
        steps = []
        if len(design.splits) > 1:
            even = warp(as_numpy(runs.x), limits.even)
            steps = holdout.block_steps(design, even, as_numpy(design.inputs.input_of))
        spared_rows = torch.from_numpy(order[count - spared :]).to(runs.x.device)
        trials = cls(runs, design, bends, limits, pool, targets, judges, spared_rows, steps, seed, sequence, share)
        return trials._on_part(scored[:_RACE_RUNS]) if count > 2 * _RACE_RUNS and not design.has_mates else trials

    def _on_part(self, chosen: np.ndarray) -> "Trials":
        runs, rows = self.runs, torch.from_numpy(chosen).to(self.runs.x.device)
        part = dataclasses.replace(runs, x=runs.x[rows], looseness=runs.looseness[rows], weights=runs.weights[rows])
        pool = Sample(torch.arange(_POOL, device=rows.device), np.ones(_POOL))
        first = _first(pool, self._size)
        return dataclasses.replace(self, runs=part, pool=pool, targets=first, judges=first, whole=self, cache={})

    def on_all_runs(self) -> "Trials":
        """The same trials, no longer on a part of a very large ensemble."""
        return self if self.whole is None else self.whole.bent(self.bends)

    def bent(self, bends: np.ndarray) -> "Trials":
        """The same trials with the inputs warped otherwise."""
        return dataclasses.replace(self, bends=bends, cache={})

    @property
    def _size(self) -> int:
        """How many targets, and how many judges, are drawn from the pool."""
        return int(self.share * _TARGETS)

    @property
    def least_neighbors(self) -> int:
        """The fewest neighbours that are any use, with which many groups are fitted."""
        return _RACE_NEIGHBORS_APART if self.steps else RACE_NEIGHBORS

    @cached_property
    def race_neighbors(self) -> int:
        """How many neighbours rivals are compared with."""
        runs = len(self.runs.x)
        counts = range(self.least_neighbors, min(runs, 100) + 1)
        return max([m for m in counts if runs * m * m * (m + 400) <= _RACE_BUDGET], default=self.least_neighbors)

    @property
    def independent_runs(self) -> int:
        """How many runs say something new about the hyperparameters: a setting or a cluster counts once."""
        return min((split.blocks for split in self.design.tested if not split.by_level), default=len(self.design.x))

    @property
    def independent_targets(self) -> int:
        return min(self.independent_runs, len(self.targets.rows))

    def folds_of(self, sample: Sample, count: int) -> np.ndarray:
        """Each case's fold (T,). Mates share theirs."""
        if not self.design.has_mates:
            return np.arange(len(sample.rows)) % count
        blocks = np.stack([split.block for split in self.design.tested])
        split = 0 if sample.mates is None else as_numpy(sample.mates.split) % len(blocks)
        return (blocks[split, as_numpy(sample.rows)] + split) % count

    @cached_property
    def x(self) -> Tensor:
        """The warped runs (n, c)."""
        return warp(self.runs.x, self.runs.x.new_tensor(self.bends)) if self.bends.any() else self.runs.x

    def problem(self, layout: Layout, rough: bool = False) -> Conditionals:
        """The estimation problem for a layout's weights; with `rough`, on fewer targets."""
        runs, targets = self.runs, self._targets(rough)
        if self.cache.get("layout") is not layout:
            self.cache.update(layout=layout, weights=_rounded_weights(runs.weights, layout))
        return dataclasses.replace(
            runs,
            x=self.x,
            weights=self.cache["weights"],
            noise=None if runs.noise is None else runs.noise @ layout.mixing,
            targets=targets.rows,
            importance=targets.importance,
            order=self.order,
        )

    def _targets(self, rough: bool) -> Sample:
        return self.targets.thinned(int(self.share * _FEW_TARGETS)) if rough else self.targets

    def neighbors(self, layout: Layout, groups: list[Group], count: int | None = None, rough: bool = False) -> Tensor:
        """The targets' neighbours (G, T, m)."""
        count = count or (self.race_neighbors if len(groups) <= _FEW_GROUPS else self.least_neighbors)
        if self.runs.ordered:
            return self.problem(layout, rough).neighbors(groups, count)
        return self.neighbors_apart(groups, self._targets(rough), count)

    def neighbors_apart(self, groups: list[Group], sample: Sample, count: int) -> Tensor:
        """The neighbours (G, T, m) of any cases, among all the runs that are not their mates."""
        index, count = self._index(groups), min(count, len(self.x) - 1)
        if sample.mates is None:
            return index.search(self.x[sample.rows], count, exclude=sample.rows).int()
        return search_apart(index, sample.rows, count, sample.mates).int()

    def search_scales(self, groups: list[Group]) -> Tensor | None:
        """The scales (G, c) under which one block of each split is as far from the next as in any other.

        Otherwise all of a query's neighbours would lie along the most finely sampled input.
        """
        if not self.steps:
            return None
        scales = np.stack([as_numpy(group.scales) for group in groups])
        even = np.zeros_like(scales)
        for columns, squares in self.steps:
            step = np.sqrt(np.median((squares @ scales.T**2).min(1), 0))  # (G,)
            even += scales * columns / np.where(step > 0, step, np.inf)[:, None]
        return groups[0].scales.new_tensor(even)

    def _index(self, groups: list[Group]) -> NeighborIndex:
        """The groups' index, kept because a winner is searched several times."""
        scales = self.search_scales(groups)
        scales = torch.stack([group.scales for group in groups]) if scales is None else scales
        if "index" not in self.cache or not self.cache["index"].scales.equal(scales):
            self.cache.pop("index", None)  # frees its memory first
            self.cache["index"] = NeighborIndex(self.x, scales, self.runs.search, self.runs.backend)
        return self.cache["index"]

    def fit(
        self,
        layout: Layout,
        groups: list[Group],
        evaluations: int,
        rows: Tensor | None = None,
        *,
        rough: bool = False,
        exact: bool = False,
    ) -> tuple[list[Group], np.ndarray]:
        """Improve groups with their own neighbours, or with `rows` (G or 1, T, m). Returns them and their scores."""
        rows = self.neighbors(layout, groups, rough=rough) if rows is None else rows.expand(len(groups), -1, -1)
        tolerance = _ROUGH_TOLERANCE if rough else _TOLERANCE
        return self.problem(layout, rough).fit(groups, rows, evaluations, tolerance, exact)

    def fit_bends(
        self, layout: Layout, group: Group, evaluations: int, count: int | None = None
    ) -> tuple[Group, "Trials", float]:
        """Improve one group and the bends together. Returns the group, the trials so bent, and their score."""
        rows = self.neighbors(layout, [group], count)[0]
        plain = dataclasses.replace(self.problem(layout), x=self.runs.x)
        group, bends, score = fit_bends(plain, group, rows, self.bends, self.limits, evaluations)
        return group, self.bent(bends), score

    def model(self, layout: Layout, groups: list[Group]) -> WeightModel:
        """The groups' GPs on these runs."""
        model = self._model(self.problem(layout).weights, groups)
        if not self.runs.ordered:
            vars(model)["index"] = self._index(groups)
        return model

    def _model(self, weights: Tensor, groups: list[Group]) -> WeightModel:
        return WeightModel(
            self.x,
            weights,
            groups,
            counts=1 / self.runs.looseness,
            search=self.runs.search,
            backend=self.runs.backend,
            search_scales=self.search_scales(groups),
        )

    def errors(self, model: WeightModel, neighbors: int | None = None) -> Tensor:
        """A model's errors (T, R) at the judges."""
        rows, _, mates = self.judges
        return model.leave_one_out(rows, neighbors or self.race_neighbors, mates)[0] - model.weights[rows]

    def error(self, layout: Layout, model: WeightModel, neighbors: int | None = None) -> float:
        """The judges' mean squared error, summed over the standardised outputs."""
        errors = self.errors(model, neighbors)
        squared = as_numpy(((errors @ layout.gram) * errors).sum(1))
        return float(np.average(squared, weights=self.judges.importance)) + float(layout.residual.sum()) + 1e-200

    def group_errors(self, layout: Layout, groups: list[Group], neighbors: int) -> np.ndarray:
        """The parts (G,) of `error` that some of a layout's groups make, as if windows did not overlap."""
        weights, sizes = self.problem(layout).weights, layout.gram.diagonal()
        parts = []
        for group in groups:  # one at a time, since exact factors are large
            alone = dataclasses.replace(group, start=0, stop=group.width)
            errors = self.errors(self._model(weights[:, group.columns].contiguous(), [alone]), neighbors)
            parts.append(np.average(as_numpy(errors.square() @ sizes[group.columns]), weights=self.judges.importance))
        return np.array(parts)

    def redrawn(self, layout: Layout, groups: list[Group]) -> "Trials":
        """New targets and judges. Errors are heavy-tailed, so cases with large ones are favoured and weighted back."""
        if self.runs.ordered or len(self.pool.rows) <= self._size:  # every case is already both
            return self
        model, (rows, _, mates) = self.model(layout, groups), self.pool
        mean, variance = model.leave_one_out(rows, self.race_neighbors, mates)
        sizes = as_numpy(torch.stack([(mean - model.weights[rows]).square().sum(1), variance.sum(1)])) + 1e-200
        chance = 1 + (sizes / sizes.mean(1, keepdims=True)).sum(0)
        for _ in range(3):
            chance = np.minimum(1, chance * self._size / chance.sum())
        chance = np.exp2(np.round(4 * np.log2(chance)) / 4)  # so that rounding does not reach the draw
        draws = generator(self.seed, 6).random(len(rows))
        targets = _drawn(self.pool, draws < chance, chance)
        judges = _drawn(self.pool, 1 - draws <= chance, chance)  # as few cases as possible are both
        redrawn = dataclasses.replace(self, targets=_with_close_cases(targets), judges=judges)
        vars(redrawn)["x"] = self.x
        return redrawn


def sample_of(design: Design, cases: holdout.Cases, device: torch.device) -> Sample:
    """Cases of equal importance."""
    return Sample(torch.from_numpy(cases.rows).to(device), np.ones(len(cases.rows)), cases.mates(design, device))


def _spared_count(design: Design) -> int:
    """Sparing needs many independent blocks, which levels never are."""
    if min(split.blocks for split in design.tested) < _RUNS_TO_SPARE_SOME:
        return 0
    return min(_MOST_SPARED * len(design.x) // design.tested[0].blocks, len(design.x) // 3)


def _first(sample: Sample, count: int) -> Sample:
    """So many of the cases, from every split."""
    return sample.thinned(count) if sample.mates is not None else Sample(sample.rows[:count], sample.importance[:count])


def _drawn(pool: Sample, taken: np.ndarray, chance: np.ndarray) -> Sample:
    mask = torch.from_numpy(taken).to(pool.rows.device)
    return Sample(pool.rows[mask], 1 / chance[taken], None if pool.mates is None else pool.mates.only(mask))


def _in_order(design: Design, rows: np.ndarray, device: torch.device) -> Sample:
    """Every run as a target, after those that it may be conditioned on. Twins would only repeat what is known."""
    standing = holdout.standing_for_blocks(design)[rows]
    leaders = rows[standing]
    others = rows[~standing] if design.kind == "crowd" else rows[:0]
    weight = min(1.0, _CROWD_WEIGHT * len(leaders) / max(1, len(others)))
    importance = np.append(np.ones(len(leaders)), np.full(len(others), weight))
    return Sample(torch.from_numpy(np.append(leaders, others)).to(device), importance)


def _with_close_cases(sample: Sample) -> Sample:
    """Add some of the runs again with their mates in sight, since only those show how small the nugget is."""
    if sample.mates is None:
        return sample
    blocks, split = sample.mates
    again = slice(None, None, _CLOSE_EVERY)
    alone = torch.arange(blocks.shape[1], device=blocks.device)
    mates = Mates(torch.cat([blocks, alone[None]]), torch.cat([split, torch.full_like(split[again], len(blocks))]))
    rows = torch.cat([sample.rows, sample.rows[again]])
    return Sample(rows, np.append(sample.importance, sample.importance[again]), mates)


def _rounded_weights(scores: Tensor, layout: Layout) -> Tensor:
    """A layout's weights (n, R), on a grid far finer than any nugget resolves.

    The last bits of the scores vary with the thread count, and ill-conditioned gradients would magnify them.
    """
    sizes = layout.gram.diagonal().clamp_min(1e-200)
    largest = (layout.source.variances @ layout.mixing.square() * sizes).max().clamp_min(1e-200)
    grid = torch.exp2(torch.log2(largest / sizes).div(2).add(0.4).floor() - 28)  # no step at a variance of one
    return (scores @ (layout.mixing / grid)).round_().mul_(grid)
