"""The ground on which rival models race: which runs are scored, which judge, and which are held out."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp.emulators.grouped.layouts import Layout
from torchfgp.gp import Group, WeightModel
from torchfgp.gp.estimation.leave_one_out import Conditionals
from torchfgp.gp.warping import fit_bends, supported_bends, warp
from torchfgp.neighbors import NeighborIndex

ALWAYS_EXACT = 1024
RACE_NEIGHBORS = 28
_FEW_TARGETS, _TARGETS, _POOL, _RACE_RUNS = 320, 600, 8000, 2**17


class Sample(NamedTuple):
    rows: Tensor  # (T,)
    importance: np.ndarray  # (T,), how many runs each stands for


class Trials:
    """Fits and scores groups on a sample of the runs. A very large ensemble races on a part of itself.

    Args:
        whole: The estimation problem on all distinct runs, with the scores as weights; its targets are ignored.
        bends: The inputs' first bends (d,); None evens out those of a skewed design.
        seed: Seeds the samples.

    Attributes:
        held_out: Runs that are never scored; none, in a small ensemble.
        partial: Whether only a part of the runs is in use.
    """

    def __init__(self, whole: Conditionals, bends: np.ndarray | None, seed: int) -> None:
        n, self._rng = len(whole.x), generator(seed, 3)
        order = torch.from_numpy(self._rng.permutation(n)).to(whole.x.device)
        unscored = min(2000, n // 3) if n >= 2400 else 0
        self.held_out, self._order = order[n - unscored :], order[: n - unscored]
        # Rounded inputs are the same bits in any units, and so is every decision that follows from them.
        self.whole = dataclasses.replace(whole, x=(whole.x * 2.0**28).round() / 2.0**28, ordered=n <= ALWAYS_EXACT)
        self._limits = supported_bends(as_numpy(self.whole.x[order[:_POOL]]))
        self.bends = self._limits[2] if bends is None else bends
        self.use_runs(partial=n > 2 * _RACE_RUNS)

    def use_runs(self, *, partial: bool) -> None:
        """Race on a part of the runs or on all, with targets that are not yet weighted."""
        runs, self._pool, self.partial = self.whole, self._order[:_POOL], partial
        if partial:
            rows = self._order[:_RACE_RUNS]
            runs = dataclasses.replace(runs, x=runs.x[rows], looseness=runs.looseness[rows], weights=runs.weights[rows])
            self._pool = torch.arange(_POOL, device=rows.device)
        first = self._pool if runs.ordered else self._pool[:_TARGETS]
        self._runs, self.targets = runs, Sample(first, np.ones(len(first)))
        self.judges = self.targets
        self._mixed: tuple[Layout | None, Tensor] = None, runs.weights
        self.bend(self.bends)

    def bend(self, bends: np.ndarray) -> None:
        """Warp the inputs from now on."""
        self.bends, self._x = bends, self.warped(bends)
        self._last_index: NeighborIndex | None = None

    def warped(self, bends: np.ndarray) -> Tensor:
        """The runs (n, d) under some bends."""
        return warp(self._runs.x, self._runs.x.new_tensor(bends)) if bends.any() else self._runs.x

    def problem(self, layout: Layout) -> Conditionals:
        """The estimation problem for a layout's weights."""
        runs, (rows, importance) = self._runs, self.targets
        if self._mixed[0] is not layout:
            self._mixed = layout, _rounded_weights(runs.weights, layout)
        noise = None if runs.noise is None else runs.noise @ layout.mixing
        return dataclasses.replace(
            runs, x=self._x, weights=self._mixed[1], noise=noise, targets=rows, importance=importance
        )

    def neighbors(
        self, layout: Layout, groups: list[Group], count: int = RACE_NEIGHBORS, rough: bool = False
    ) -> Tensor:
        """The targets' neighbours (G, T, m); with `rough`, those of fewer targets."""
        return self._problem(layout, rough).neighbors(groups, count, self._index(groups))

    def _index(self, groups: list[Group]) -> NeighborIndex | None:
        """The groups' index, kept because a winner is searched several times; None in a small ensemble."""
        if self.whole.ordered:
            return None
        scales = torch.stack([group.scales for group in groups])
        if self._last_index is None or not self._last_index.scales.equal(scales):
            self._last_index = None  # frees its memory first
            self._last_index = NeighborIndex(self._x, scales, self.whole.search)
        return self._last_index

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
        return self._problem(layout, rough).fit(groups, rows, evaluations, 2e-3 if rough else 1e-3, exact)

    def _problem(self, layout: Layout, rough: bool) -> Conditionals:
        return self.problem(layout).thinned(_FEW_TARGETS) if rough else self.problem(layout)

    def fit_bends(
        self, problem: Conditionals, group: Group, evaluations: int, count: int = RACE_NEIGHBORS
    ) -> tuple[Group, np.ndarray, float]:
        """Improve one group and the bends together, without adopting them. Returns both, and their score."""
        rows = problem.neighbors([group], count, self._index([group]))[0]
        plain = dataclasses.replace(problem, x=self._runs.x)
        return fit_bends(plain, group, rows, self.bends, self._limits, evaluations)

    def model(self, layout: Layout, groups: list[Group]) -> WeightModel:
        p = self.problem(layout)
        model = _model(p, p.weights, groups)
        if index := self._index(groups):
            vars(model)["index"] = index
        return model

    def error(self, layout: Layout, model: WeightModel, neighbors: int = RACE_NEIGHBORS) -> float:
        """The judges' leave-one-out squared error, summed over the standardised outputs."""
        rows, importance = self.judges
        errors = model.leave_one_out(rows, neighbors)[0] - model.weights[rows]
        squared = as_numpy(((errors @ layout.gram) * errors).sum(1))
        return float(np.average(squared, weights=importance)) + float(layout.residual.sum()) + 1e-200

    def group_errors(self, layout: Layout, groups: list[Group], neighbors: int) -> np.ndarray:
        """The parts (G,) of `error` that some of a layout's groups make, as if windows did not overlap."""
        p, (rows, importance) = self.problem(layout), self.judges
        errors = []
        for group in groups:  # one at a time, since exact factors are large
            alone, weights = dataclasses.replace(group, start=0, stop=group.width), p.weights[:, group.columns]
            model = _model(p, weights.contiguous(), [alone])
            squared = (model.leave_one_out(rows, neighbors)[0] - weights[rows]).square()
            errors.append(np.average(as_numpy(squared @ layout.gram.diagonal()[group.columns]), weights=importance))
        return np.array(errors)

    def draw(self, layout: Layout, groups: list[Group]) -> None:
        """Draw targets and judges. Errors are heavy-tailed, so runs with large ones are favoured and weighted back."""
        if self.whole.ordered:  # every run is already both
            return
        model, pool = self.model(layout, groups), self._pool
        mean, variance = model.leave_one_out(pool, RACE_NEIGHBORS)
        sizes = as_numpy(torch.stack([(mean - model.weights[pool]).square().sum(1), variance.sum(1)])) + 1e-200
        chance = 1 + (sizes / sizes.mean(1, keepdims=True)).sum(0)
        for _ in range(3):
            chance = np.minimum(1, chance * _TARGETS / chance.sum())
        chance, draws = np.exp2(np.round(4 * np.log2(chance)) / 4), self._rng.random(len(pool))
        masks = draws < chance, 1 - draws <= chance  # as few runs as possible are both
        self.targets, self.judges = (Sample(pool[torch.from_numpy(m).to(pool.device)], 1 / chance[m]) for m in masks)


def _model(p: Conditionals, weights: Tensor, groups: list[Group]) -> WeightModel:
    return WeightModel(p.x, weights, groups, counts=1 / p.looseness, search=p.search, backend=p.backend)


def _rounded_weights(scores: Tensor, layout: Layout) -> Tensor:
    """A layout's weights (n, R), on a grid far finer than any nugget resolves.

    The last bits of the scores vary with the thread count, and ill-conditioned gradients would magnify them.
    """
    sizes = layout.gram.diagonal().clamp_min(1e-200)
    largest = (layout.source.variances @ layout.mixing.square() * sizes).max().clamp_min(1e-200)
    grid = torch.exp2(torch.log2(largest / sizes).div(2).add(0.4).floor() - 28)  # no step at a variance of one
    return (scores @ (layout.mixing / grid)).round_().mul_(grid)
