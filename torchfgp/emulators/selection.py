"""How the default emulator chooses its kernel, grouping, neighbour count and hyperparameters.

Rivals race on a few hundred leave-one-out predictions with 30 neighbours, each starting from the last winner. Only the
final model is refined with as many neighbours as it will use. Budgets count operations, never seconds.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp.emulators.decomposition import Decomposition, Layout, by_components, by_windows, needed
from torchfgp.gp import Group, WeightModel, kernels
from torchfgp.gp.conditionals import Conditionals, for_exact

ALWAYS_EXACT, LARGEST_EXACT = 1024, 4096
RACE_NEIGHBORS = 30
_TARGETS, _POOL, _RACE_RUNS = 600, 8000, 2**17
_LADDER = (30, 44, 64, 100, 140, 200, 280, 400)
_QUERY_BUDGET = 4.2e7  # groups x m^2 (m + 150)
_REFINING_BUDGET = 1.3e10  # groups x targets x m^2 (m + 400)
_EXACT_BUDGET = 2.2e9  # groups x n^3
_COST_PENALTY = 0.04  # twice the work must lower the RMSE by about 3%


class Choices(NamedTuple):
    """What the user fixed; None is left to the race."""

    groups: str | None
    windows: int | None
    kernel: kernels.Kernel | None
    neighbors: int | None
    components: int | None


class Candidate(NamedTuple):
    layout: Layout
    groups: list[Group]
    error: float  # leave-one-out squared error, summed over the standardised outputs


@dataclass(eq=False)
class Selection:
    """The race. `best` and `neighbors` hold a usable model after every step.

    Attributes:
        whole: The estimation problem on all distinct runs, with the scores as weights; its targets are ignored.
        domain: Output locations (D, q) to cut into windows, or None for no windows.
        blend: Whether windows overlap.
        start: A kernel, scales and nugget to start from; it becomes the best shared group, for a later warm start.
        warm: Whether `start` comes from an earlier fit.
    """

    whole: Conditionals
    source: Decomposition
    choices: Choices
    domain: np.ndarray | None
    blend: bool
    start: Group
    warm: bool
    seed: int

    def __post_init__(self) -> None:
        n = len(self.whole.x)
        self._rng, self.tried = generator(self.seed, 3), dict[str, float]()
        order = torch.from_numpy(self._rng.permutation(n)).to(self.whole.x.device)
        unscored = min(2000, n // 3) if n >= 2400 else 0
        self.held_out, self._order = order[n - unscored :], order[: n - unscored]
        # Rounded inputs are the same bits in any units, and so is every decision that follows from them.
        self.whole = dataclasses.replace(
            self.whole, x=(self.whole.x * 2.0**28).round() / 2.0**28, ordered=n <= ALWAYS_EXACT
        )
        self._use_runs(self._order[:_RACE_RUNS] if n > 2 * _RACE_RUNS else None)
        self._rivals: list[Group] = []
        self.neighbors = self.choices.neighbors or (n if n <= ALWAYS_EXACT else 64)
        layout = self._by_components("shared", 1e-9 * float(self.source.variances.sum()))
        self.best = Candidate(layout, _spread(self.start, layout), math.inf)

    def steps(self) -> list[Callable[[], None]]:
        """The race, in order."""
        return [self.pilot, self._race_kernels, self._race_layouts, self._choose_neighbors, self._refine]

    def pilot(self) -> None:
        """A rough shared fit, which shows where the errors are."""
        layout, groups, _ = self.best
        if not self.warm:  # a second, short-ranged start keeps a wiggly simulator from passing for noise
            near = self.problem(layout).neighbors(groups, RACE_NEIGHBORS)
            groups, scores = self._fit(layout, groups + self._stretched(groups, 6.0), 8, near)
            groups = [groups[int(scores.argmin())]]
        groups = self._fit(layout, groups, 10)[0]
        self._draw_targets(layout, groups)
        self.best = self._scored(layout, groups)

    def problem(self, layout: Layout) -> Conditionals:
        """The estimation problem for a layout's weights."""
        if self._cached[0] is not layout:
            noise = None if self._runs.noise is None else self._runs.noise @ layout.mixing
            self._cached = (
                layout,
                dataclasses.replace(self._runs, weights=self._runs.weights @ layout.mixing, noise=noise),
            )
        return dataclasses.replace(self._cached[1], targets=self._targets[0], importance=self._targets[1])

    def useful_widths(self) -> list[int]:
        """How many weights each group should keep: all but those too small to matter beside the emulator's error."""
        layout, groups, _ = self.best
        model, (rows, importance) = self._model(layout, groups), self._judges
        errors = model.leave_one_out(rows, min(self.neighbors, 100))[0] - model.weights[rows]
        mass, sizes = errors.new_tensor(importance / importance.sum()), layout.gram.diagonal()
        kept, dropped = mass @ errors.square() * sizes, self.source.variances @ layout.mixing.square() * sizes
        # A smoother simulator gains more from the final neighbours than this estimate shows, hence the small share.
        tolerance = (1e-3 if self.neighbors <= 100 else 1e-4) * float(kept.sum()) / len(groups)
        widths = []
        for group in groups:
            width = needed(dropped[group.columns], tolerance)
            # Weights that are predicted much worse than by their mean, such as noise among signal, are dropped too.
            loss = (kept - mass @ model.weights[rows].square() * sizes)[group.columns][:width].cumsum(0)
            widths.append(1 + int(loss.argmin()) if loss[-1] - loss.min() > 0.02 * kept[group.columns].sum() else width)
        return widths

    def _use_runs(self, rows: Tensor | None) -> None:
        whole, self._pool = self.whole, self._order[:_POOL]
        if rows is not None:
            whole = dataclasses.replace(
                whole, x=whole.x[rows], looseness=whole.looseness[rows], weights=whole.weights[rows]
            )
            self._pool = torch.arange(_POOL, device=rows.device)
        first = self._pool if whole.ordered else self._pool[:_TARGETS]
        self._runs, self._targets = whole, (first, np.ones(len(first)))
        self._cached: tuple[Layout | None, Conditionals] = None, whole

    def _stretched(self, groups: list[Group], factor: float) -> list[Group]:
        """Further starts with shorter ranges, unless the ranges are fixed."""
        return [dataclasses.replace(g, scales=g.scales * factor) for g in groups if self.whole.free[:-1].any()]

    def _by_components(self, name: str, tolerance: float) -> Layout:
        return by_components(name, self.source, self.choices.components or needed(self.source.variances, tolerance))

    def _fit(
        self, layout: Layout, groups: list[Group], evaluations: int, rows: Tensor | None = None
    ) -> tuple[list[Group], np.ndarray]:
        problem = self.problem(layout)
        rows = problem.neighbors(groups, RACE_NEIGHBORS) if rows is None else rows.expand(len(groups), -1, -1)
        return problem.fit(groups, rows, evaluations)

    def _model(self, layout: Layout, groups: list[Group]) -> WeightModel:
        p = self.problem(layout)
        return WeightModel(p.x, p.weights, groups, counts=1 / p.looseness, search=p.search, backend=p.backend)

    def _draw_targets(self, layout: Layout, groups: list[Group]) -> None:
        """Favour runs with large errors or variances, and weight them back: errors are heavy-tailed."""
        model, pool = self._model(layout, groups), self._pool
        chance = np.ones(len(pool))
        if not self.whole.ordered:
            mean, variance = model.leave_one_out(pool, RACE_NEIGHBORS)
            sizes = as_numpy(torch.stack([(mean - model.weights[pool]).square().sum(1), variance.sum(1)])) + 1e-200
            chance = 1 + (sizes / sizes.mean(1, keepdims=True)).sum(0)
            for _ in range(3):
                chance = np.minimum(1, chance * _TARGETS / chance.sum())
            chance = np.exp2(np.round(4 * np.log2(chance)) / 4)
        draws = self._rng.random(len(pool))
        masks = draws < chance, 1 - draws <= chance  # as few runs as possible are both scored and used to compare
        self._targets, self._judges = ((pool[torch.from_numpy(m).to(pool.device)], 1 / chance[m]) for m in masks)

    def _error(self, layout: Layout, model: WeightModel, neighbors: int) -> float:
        rows, importance = self._judges
        errors = model.leave_one_out(rows, neighbors)[0] - model.weights[rows]
        squared = as_numpy(((errors @ layout.gram) * errors).sum(1))
        return float(np.average(squared, weights=importance)) + float(layout.residual.sum()) + 1e-200

    def _scored(self, layout: Layout, groups: list[Group]) -> Candidate:
        return Candidate(layout, groups, self._error(layout, self._model(layout, groups), RACE_NEIGHBORS))

    def _race_kernels(self) -> None:
        layout, (pilot,) = self._by_components("shared", 1e-5 * self.best.error), self.best.groups
        names = kernels.NAMES if self.choices.kernel is None else [self.choices.kernel]
        rivals = [_spread(_with_kernel(pilot, name), layout)[0] for name in names]
        rivals += self._stretched(rivals[-1:], 3.0)
        rivals, scores = self._fit(layout, rivals, 10, self.problem(layout).neighbors([pilot], RACE_NEIGHBORS))
        best_of_each = {str(rivals[i].kernel): rivals[i] for i in np.argsort(-scores)}
        leaders = [rivals[i] for i in np.argsort(scores) if rivals[i] in best_of_each.values()]
        rivals, scores = self._fit(layout, leaders[:3], 12)
        self._rivals = [rivals[i] for i in np.argsort(scores)]
        self.start, self.best = self._rivals[0], self._scored(layout, self._rivals[:1])

    def _race_layouts(self) -> None:
        shared, tolerance = self.best, 1e-5 * self.best.error
        near = self.problem(shared.layout).neighbors(shared.groups, RACE_NEIGHBORS)
        self.tried, forced = {"shared": shared.error}, self.choices.groups not in (None, "shared")
        for label, layout in self._layouts(tolerance):
            groups = self._fit(layout, _spread(self.start, layout), 7, near)[0]
            rival = self._scored(layout, self._fit(layout, groups, 9)[0])
            self.tried[label] = rival.error
            if forced or _merit(rival.error, len(groups) ** 0.6) < _merit(
                self.best.error, len(self.best.groups) ** 0.6
            ):
                self.best, forced = rival, False
        if len(self.best.groups) > 1 and self.choices.kernel is None:
            self._race_kernels_by_group()
        if self._runs is not self.whole:
            self._use_runs(None)
            self.best = self.best._replace(groups=self._fit(self.best.layout, self.best.groups, 6)[0])
            self._draw_targets(*self.best[:2])

    def _layouts(self, tolerance: float) -> Iterator[tuple[str, Layout]]:
        """Layouts worth trying; more windows only while they keep paying."""
        wanted, several = self.choices.groups, len(self.best.layout.basis) > 1
        if wanted in ("components", "separate") or (wanted is None and several):
            yield wanted or "components", self._by_components(wanted or "components", tolerance)
        if self.domain is None or not (wanted == "windows" or (wanted is None and several)):
            return
        size, last = len(self.domain), self.tried["shared"]
        counts = (self.choices.windows,) if self.choices.windows else (size,) if size <= 16 else (4, 16, 36)
        for count, gain in zip(counts, (1.05, 6.0, math.inf), strict=False):
            layout = by_windows(self.source, self.domain, min(count, size), self.blend and count < size, tolerance)
            yield (label := f"{len(layout.widths)} windows"), layout
            if last < gain * self.tried[label] or count >= size:
                return
            last = self.tried[label]

    def _race_kernels_by_group(self) -> None:
        """Let each group try the next smoother and the next rougher kernel."""
        layout, groups, _ = self.best
        near, at = self.problem(layout).neighbors(groups, RACE_NEIGHBORS), kernels.NAMES.index(groups[0].kernel)
        at = min(max(at, 1), len(kernels.NAMES) - 2)
        rounds = [
            self._fit(layout, [_with_kernel(g, name) for g in groups], 7, near)
            for name in kernels.NAMES[at - 1 : at + 2]
        ]
        winners = np.argmin([scores for _, scores in rounds], 0)
        self.best = self.best._replace(groups=[rounds[winner][0][g] for g, winner in enumerate(winners)])

    def _choose_neighbors(self) -> None:
        n, (layout, groups, _) = len(self.whole.x), self.best
        if self.choices.neighbors is not None or n <= ALWAYS_EXACT:
            return
        budget = _QUERY_BUDGET * min(4, max(1, 8192 / n)) / len(groups)  # small ensembles get near to the exact GP
        model, merits = self._model(layout, groups), dict[int, float]()
        for m in _LADDER:
            if merits and (m * m * (m + 150) > budget or self.neighbors not in list(merits)[-2:]):
                break
            merits[m] = _merit(self._error(layout, model, m), m * m * (m + 150) + 1e6)
            self.neighbors = min(merits, key=merits.__getitem__)
        self._still_falling = self.neighbors >= list(merits)[max(-2, -len(merits))]

    def _refine(self) -> None:
        """Fit with the final neighbour count, or as near to it as the budget allows."""
        n, (layout, groups, _) = len(self.whole.x), self.best
        problem = self.problem(layout)
        load = max(2, len(groups)) * len(problem.targets)
        m = max([m for m in range(RACE_NEIGHBORS, 161, 2) if load * m * m * (m + 400) <= _REFINING_BUDGET], default=30)
        exact = self.neighbors >= n > m and len(groups) * n**3 <= _EXACT_BUDGET and problem.ordered
        exact = exact and problem.noise is None and isinstance(groups[0].kernel, str)
        m = RACE_NEIGHBORS if exact else min(m, self.neighbors)
        near = problem.neighbors(groups, m)
        if layout.name == "shared" and len(self._rivals) > 1:
            rivals, scores = problem.fit(
                groups + self._rivals[1:], near.expand(len(self._rivals), -1, -1), 5, exact=exact
            )
            groups = [rivals[int(scores.argmin())]]
            near = problem.neighbors(groups, m)
        groups = problem.fit(groups, near, 8, exact=exact)[0]
        self.best = self.best._replace(groups=groups)
        undecided = self.choices.neighbors is None and ALWAYS_EXACT < n <= LARGEST_EXACT
        if undecided and self._still_falling and len(groups) * n * n <= 2**25:
            model = self._model(layout, for_exact(groups, n) if problem.free[-1] else groups)
            if self._error(layout, model, n) < self._error(layout, model, self.neighbors):
                self.neighbors = n


def _merit(squared_error: float, cost: float) -> float:
    return 0.5 * math.log(squared_error) + _COST_PENALTY * math.log(cost)


def _spread(group: Group, layout: Layout) -> list[Group]:
    return [dataclasses.replace(group, start=start, stop=stop) for start, stop in layout.ranges]


def _with_kernel(group: Group, kernel: kernels.Kernel) -> Group:
    if kernel == group.kernel:
        return group
    return dataclasses.replace(
        group, kernel=kernel, scales=group.scales * kernels.usual_scale(kernel) / kernels.usual_scale(group.kernel)
    )
