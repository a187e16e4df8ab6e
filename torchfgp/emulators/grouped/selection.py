"""How the default emulator chooses its input warping, kernel, grouping, neighbour count and hyperparameters.

Rivals race on a few hundred leave-one-out predictions with 28 neighbours, each starting from the last winner. Only the
final model is refined with as many neighbours as it will use. Budgets count operations, never seconds.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfgp.emulators import intervals
from torchfgp.emulators.grouped.layouts import Decomposition, Layout, by_components, by_windows, needed
from torchfgp.emulators.grouped.trials import ALWAYS_EXACT, RACE_NEIGHBORS, Trials
from torchfgp.gp import Group, kernels
from torchfgp.gp.estimation.leave_one_out import Conditionals, for_exact

LARGEST_EXACT = 4096
_FEW_RUNS = 700  # up to here, more groups cost little and are tried more readily
_LADDER = (30, 44, 64, 100, 140, 200, 280, 400)
_QUERY_BUDGET = 1.5e7  # groups^0.8 x m^2 (m + 150)
_REFINING_BUDGET = 1.3e10  # groups x targets x m^2 (m + 400)
_EXACT_BUDGET = 2.2e9  # groups x n^3
_NEGLIGIBLE = 3e-5  # an RMSE below this share of the outputs' sd is not worth more neighbours
_COST_PENALTY = 0.04  # twice the work must lower the RMSE by about 3%


class Choices(NamedTuple):
    """What the user fixed; None is left to the race."""

    groups: str | None
    windows: int | None
    kernel: kernels.Kernel | None
    neighbors: int | None
    components: int | None
    warp: bool


class Candidate(NamedTuple):
    layout: Layout
    groups: list[Group]
    error: float  # as from `Trials.error`


@dataclass(eq=False)
class Selection:
    """The race. `best`, `neighbors` and the bends of `trials` hold a usable model after every step.

    Attributes:
        domain: Output locations (D, q) to cut into windows, or None for no windows.
        blend: Whether windows overlap.
        start: A kernel, scales and nugget to start from; it becomes the best shared group, for a later warm start.
        warm: Whether `start` comes from an earlier fit.
    """

    trials: Trials
    source: Decomposition
    choices: Choices
    domain: np.ndarray | None
    blend: bool
    start: Group
    warm: bool

    def __post_init__(self) -> None:
        self.runs, self.tried, self._rivals = len(self.trials.whole.x), dict[str, float](), list[Group]()
        self.neighbors = self.choices.neighbors or (self.runs if self.runs <= ALWAYS_EXACT else 64)
        layout = self._by_components("shared", 1e-9 * float(self.source.variances.sum()))
        self.best = Candidate(layout, _spread(self.start, layout), math.inf)
        self._beaten, self._fitted_with = list[Candidate](), RACE_NEIGHBORS
        self._unbent: tuple[Group, np.ndarray] | None = None
        self._still_falling, self._cheap = False, self.runs <= _FEW_RUNS

    def steps(self) -> list[Callable[[], None]]:
        """The race, in order."""
        shared = [self.pilot, self._try_bends, self._race_kernels, self._confirm_bends]
        return [*shared, self._race_layouts, self._choose_neighbors, self._refine, self._widen]

    def pilot(self) -> None:
        """A rough shared fit, which shows where the errors are."""
        trials, (layout, groups, _) = self.trials, self.best
        if not self.warm:  # a second, short-ranged start keeps a wiggly simulator from passing for noise
            groups, scores = trials.fit(
                layout, groups + self._stretched(groups, 6), 8, trials.neighbors(layout, groups, rough=True), rough=True
            )
            groups = [groups[int(scores.argmin())]]
        groups = trials.fit(layout, groups, 10)[0]
        trials.draw(layout, groups)
        self.best = self._scored(layout, groups)

    def _scored(self, layout: Layout, groups: list[Group]) -> Candidate:
        return Candidate(layout, groups, self.trials.error(layout, self.trials.model(layout, groups)))

    def _stretched(self, groups: list[Group], factor: float) -> list[Group]:
        """Further starts with shorter ranges, unless the ranges are fixed."""
        return [dataclasses.replace(g, scales=g.scales * factor) for g in groups if self.trials.whole.free[:-1].any()]

    def _by_components(self, name: str, tolerance: float) -> Layout:
        return by_components(name, self.source, self.choices.components or needed(self.source.variances, tolerance))

    def _try_bends(self) -> None:
        """Warp the inputs, if that gains more than as many spare parameters would by chance."""
        if not self.choices.warp:
            return
        trials, layout, before = self.trials, self.best.layout, self.trials.bends
        (plain,), (score,) = trials.fit(layout, self.best.groups, 6)
        group, bends, bent_score = trials.fit_bends(trials.problem(layout), plain, 12)
        self.best = self.best._replace(groups=[plain])
        if bent_score < score - max(0.03, 1.5 * np.count_nonzero(bends) / len(trials.targets.rows)):
            trials.bend(bends)
            self._unbent, self.best = (plain, before), self.best._replace(groups=[group])
            self._improve_bends(10, RACE_NEIGHBORS)
            if bent_score < score - 0.3:  # the errors are now elsewhere
                trials.draw(layout, self.best.groups)
            self.best = self._scored(layout, self.best.groups)

    def _improve_bends(self, evaluations: int, neighbors: int) -> float:
        problem = self.trials.problem(self.best.layout)
        group, bends, score = self.trials.fit_bends(problem, self.best.groups[0], evaluations, neighbors)
        self.trials.bend(bends)
        self.best = self.best._replace(groups=[group])
        return score

    def _confirm_bends(self) -> None:
        """Compare again with the winning kernel and more neighbours: warping can spoil a near polynomial."""
        if self._unbent is None:
            return
        trials, layout, (plain, before) = self.trials, self.best.layout, self._unbent
        count = min(self.neighbors, 52)
        score, bends = self._improve_bends(6, count), trials.bends
        exact = trials.whole.ordered and self.neighbors >= self.runs
        bent_error = self._shortened(self.best.groups, self.runs)[1] if exact else 0.0
        trials.bend(before)
        rival = _spread(_with_kernel(plain, self.start.kernel), layout)
        rival, scores = trials.fit(layout, rival, 4, trials.neighbors(layout, rival, count))
        # The likelihood can favour bends that crowd the runs where errors are small, and starve the rest.
        if scores[0] < score or (exact and self._shortened(rival, self.runs)[1] < 0.85 * bent_error):
            self.best = self.best._replace(groups=rival)
            self._race_kernels()
        else:
            trials.bend(bends)
            self.start, self.best = self.best.groups[0], self._scored(layout, self.best.groups)

    def _race_kernels(self) -> None:
        trials, layout, (pilot,) = self.trials, self._by_components("shared", 1e-5 * self.best.error), self.best.groups
        names = kernels.NAMES if self.choices.kernel is None else [self.choices.kernel]
        rivals = [_spread(_with_kernel(pilot, name), layout)[0] for name in names]
        rivals, scores = trials.fit(
            layout,
            rivals + self._stretched(rivals[-1:], 3),
            9,
            trials.neighbors(layout, [pilot], rough=True),
            rough=True,
        )
        best_of_each = {str(rivals[i].kernel): rivals[i] for i in np.argsort(-scores)}
        leaders = [rivals[i] for i in np.argsort(scores) if rivals[i] in best_of_each.values()]
        rivals, scores = trials.fit(layout, leaders[:3], 12)
        self._rivals = [rivals[i] for i in np.argsort(scores) if scores[i] <= scores.min() + 0.3] or rivals[:1]
        self.start, self.best = self._rivals[0], self._scored(layout, self._rivals[:1])

    def _race_layouts(self) -> None:
        trials, shared = self.trials, self.best
        near = trials.neighbors(shared.layout, shared.groups, rough=True)
        self.tried, forced = {"shared": shared.error}, self.choices.groups not in (None, "shared")
        for label, layout in self._layouts(1e-5 * shared.error):
            groups = trials.fit(layout, _spread(self.start, layout), 6, near, rough=True)[0]
            rival = self._scored(layout, trials.fit(layout, groups, 7, rough=True)[0])
            self.tried[label] = rival.error
            merits = [
                _merit(candidate.error, len(candidate.groups) ** (0.5 if self._cheap else 1))
                for candidate in (rival, self.best)
            ]
            if forced or merits[0] < merits[1]:
                if not forced:
                    self._beaten.append(self.best)
                self.best, forced = rival, False
        unlike = self._cheap or self.choices.groups is not None or self.best.error < 0.5 * shared.error
        if len(self.best.groups) > 1 and self.choices.kernel is None and unlike:
            self._race_kernels_by_group()
        if trials.partial:
            trials.use_runs(partial=False)
            self.best = self.best._replace(groups=trials.fit(self.best.layout, self.best.groups, 6)[0])
            trials.draw(self.best.layout, self.best.groups)

    def _layouts(self, tolerance: float) -> Iterator[tuple[str, Layout]]:
        """Layouts worth trying; more windows only while they keep paying."""
        wanted, several = self.choices.groups, len(self.best.layout.basis) > 1
        if wanted in ("components", "separate") or (wanted is None and several):
            yield wanted or "components", self._by_components(wanted or "components", tolerance)
        if self.domain is None or not (wanted == "windows" or (wanted is None and several)):
            return
        size, last = len(self.domain), self.tried["shared"]
        counts = (self.choices.windows,) if self.choices.windows else (size,) if size <= 16 else (4, 16, 36)
        for count, gain in zip(counts, (1.05 if self._cheap else 1.25, 6.0, math.inf), strict=False):
            layout = by_windows(self.source, self.domain, min(count, size), self.blend and count < size, tolerance)
            yield (label := f"{len(layout.widths)} windows"), layout
            if last < gain * self.tried[label] or count >= size:
                return
            last = self.tried[label]

    def _race_kernels_by_group(self) -> None:
        """Let each group try the next smoother and the next rougher kernel."""
        trials, (layout, groups, _) = self.trials, self.best
        near, at = trials.neighbors(layout, groups, rough=True), kernels.NAMES.index(groups[0].kernel)
        at = min(max(at, 1), len(kernels.NAMES) - 2)
        rounds = [
            trials.fit(layout, [_with_kernel(g, name) for g in groups], 6, near, rough=True)
            for name in kernels.NAMES[at - 1 : at + 2]
        ]
        winners = np.argmin([scores for _, scores in rounds], 0)
        self.best = self.best._replace(groups=[rounds[winner][0][g] for g, winner in enumerate(winners)])

    def _choose_neighbors(self) -> None:
        if self.choices.neighbors is not None or self.runs <= ALWAYS_EXACT:
            return
        self.neighbors, merit, self._still_falling = self._climb(self.best)
        if not self._still_falling:
            return
        close = [rival for rival in self._beaten if rival.error < 10 * self.best.error]
        for rival in close:  # fewer groups can afford more neighbours
            neighbors, found, falling = self._climb(rival)
            if found < merit:
                self.best, self.neighbors, merit, self._still_falling = rival, neighbors, found, falling

    def _climb(self, candidate: Candidate) -> tuple[int, float, bool]:
        """The best neighbour count within the budget, its merit, and whether more might be better still."""
        layout, groups, _ = candidate
        generous = min(8, max(1, 8192 / self.runs))  # small ensembles get near to exact
        budget, model = _QUERY_BUDGET * generous / len(groups) ** 0.8, self.trials.model(layout, groups)
        negligible, merits = _NEGLIGIBLE**2 * float(self.source.variances.sum()), dict[int, float]()
        best = _LADDER[0]
        for m in _LADDER:
            if merits and (m * m * (m + 150) > budget or best not in list(merits)[-2 if m <= 64 else -1 :]):
                break
            error = self.trials.error(layout, model, m)
            merits[m] = _merit(error + negligible, len(groups) * (m * m * (m + 150) + 1e6))
            best = min(merits, key=merits.__getitem__)
            if error < negligible:
                return best, merits[best], False
        return best, merits[best], best in list(merits)[-2:]

    def _refine(self) -> None:
        """Fit with the final neighbour count, or as near to it as the budget allows."""
        trials, n, (layout, groups, _) = self.trials, self.runs, self.best
        m = _affordable(2 * len(groups) * len(trials.targets.rows), _REFINING_BUDGET)
        exact = self.neighbors >= n > m and len(groups) * n**3 <= _EXACT_BUDGET and trials.whole.ordered
        exact = exact and trials.whole.noise is None and isinstance(groups[0].kernel, str)
        m = RACE_NEIGHBORS if exact else min(m, self.neighbors)
        self._fitted_with = n if exact else m
        if layout.name == "shared" and len(self._rivals) > 1:  # a smoother kernel may gain more from them
            rivals, scores = trials.fit(
                layout, groups + self._rivals[1:], 3 if exact else 5, trials.neighbors(layout, groups, m), exact=exact
            )
            groups = [rivals[int(scores.argmin())]]
        groups = trials.fit(layout, groups, 6 if exact else 8, trials.neighbors(layout, groups, m), exact=exact)[0]
        if exact:  # outliers can mislead the Gaussian likelihood
            models = (trials.model(layout, for_exact(rival, n)) for rival in (self.best.groups, groups))
            before, after = (trials.error(layout, model, n) for model in models)
            groups = groups if after < 1.1 * before else self.best.groups
        self.best = self.best._replace(groups=groups)

    def _widen(self) -> None:
        """Suit the ranges to the final neighbour count, and take the exact GP where it is cheap and better."""
        n, groups = self.runs, self.best.groups
        exact = self._still_falling and n <= LARGEST_EXACT and len(groups) * n * n <= 2**25
        if not exact and min(self.neighbors, n) < 2 * self._fitted_with:
            return
        groups, error = self._shortened(groups, min(self.neighbors, n))
        self.best = self.best._replace(groups=groups)
        if exact:
            groups, rival = self._shortened(groups, n)
            if rival < error:
                self.best, self.neighbors = self.best._replace(groups=groups), n

    def _shortened(self, groups: list[Group], count: int) -> tuple[list[Group], float]:
        """Groups for more neighbours than they were fitted with, and their error.

        Few neighbours favour long ranges. With many, those leave a smooth kernel's detail below the nugget.
        """
        trials, layout = self.trials, self.best.layout
        groups = for_exact(groups, count) if trials.whole.free[-1] else list(groups)
        errors = trials.group_errors(layout, groups, count)
        live = np.array([group.nugget < 1e-8 for group in groups]) & trials.whole.free[:-1].any()
        for _ in range(3 if count >= 2 * self._fitted_with else 0):
            for g in np.flatnonzero(live & (errors > 0.2 * errors.mean())):
                rival = self._stretched([groups[g]], 1.4)
                (error,) = trials.group_errors(layout, rival, count)
                live[g] = error < 0.85 * errors[g]
                if live[g]:
                    groups[g], errors[g] = rival[0], error
        return groups, float(errors.sum())

    def useful_widths(self) -> list[int]:
        """How many weights each group should keep: all but those too small to matter beside the emulator's error."""
        layout, groups, _ = self.best
        model, (rows, importance) = self.trials.model(layout, groups), self.trials.judges
        count = self.neighbors if self.runs <= ALWAYS_EXACT else min(self.neighbors, 64)
        errors = model.leave_one_out(rows, count)[0] - model.weights[rows]
        mass, sizes = errors.new_tensor(importance / importance.sum()), layout.gram.diagonal()
        kept, dropped = mass @ errors.square() * sizes, self.source.variances @ layout.mixing.square() * sizes
        typical = (mass @ errors.abs()).square() * sizes  # a few outliers must not condemn a weight
        excess = typical - (mass @ model.weights[rows].abs()).square() * sizes
        # A smooth simulator gains more from its final neighbours than this estimate shows.
        tolerance = (1e-3 if count == self.neighbors else 1e-4) * float(kept.sum()) / len(groups)
        widths = []
        for group in groups:
            width = needed(dropped[group.columns], tolerance)
            # Weights that are predicted much worse than by their mean, such as noise among signal, are dropped too.
            loss = excess[group.columns][:width].cumsum(0)
            widths.append(
                1 + int(loss.argmin()) if loss[-1] - loss.min() > 0.02 * typical[group.columns].sum() else width
            )
        return widths

    def optimism(self) -> tuple[float, float]:
        """`intervals.optimism` of the best shared group, which stands for the winner's."""
        trials = self.trials
        shared = trials.problem(self._by_components("shared", 1e-3 * self.best.error))
        start = dataclasses.replace(self.start, stop=shared.weights.shape[1])

        def refit(fold: Conditionals) -> tuple[Group, Tensor]:
            if not trials.bends.any():
                return fold.fit([start], fold.neighbors([start], RACE_NEIGHBORS), 6, 2e-4)[0][0], shared.x
            group, bends, _ = trials.fit_bends(fold, start, 5)
            return group, trials.warped(bends)

        errors, standardised = intervals.optimism(shared, start, refit)
        # Refits from the winner miss what it gained by luck among rival optima. This floor allows for that; its size is
        # empirical, from test functions with 4 to 25 runs for each input.
        fitted = trials.whole.free.sum() + np.count_nonzero(trials.bends)
        return errors, max(
            standardised, min(3.0, 1 + (4 if len(self.best.layout.basis) == 1 else 2) * fitted / self.runs)
        )


def _affordable(problems: int, budget: float) -> int:
    """The most neighbours with which so many problems can be scored."""
    return max([m for m in range(32, 161, 4) if problems * m * m * (m + 400) <= budget], default=RACE_NEIGHBORS)


def _merit(squared_error: float, cost: float) -> float:
    return 0.5 * math.log(squared_error) + _COST_PENALTY * math.log(cost)


def _spread(group: Group, layout: Layout) -> list[Group]:
    return [dataclasses.replace(group, start=start, stop=stop) for start, stop in layout.ranges]


def _with_kernel(group: Group, kernel: kernels.Kernel) -> Group:
    factor = kernels.usual_scale(kernel) / kernels.usual_scale(group.kernel)
    return dataclasses.replace(group, kernel=kernel, scales=group.scales * factor)
