"""The two records that each step of the race takes: what is fixed, and the best model so far."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchfgp.emulators.grouped.layouts import Decomposition, Layout, by_components, needed
from torchfgp.emulators.grouped.options import Options
from torchfgp.emulators.grouped.trials import Trials
from torchfgp.gp import Group, WeightModel, kernels

_COST_PENALTY = 0.04  # twice the work must lower the RMSE by about 3%


@dataclass(frozen=True, eq=False)
class Rules:
    """What no step changes.

    Attributes:
        source: The outputs' scores, which layouts share out among groups.
        runs: How many distinct runs there are.
        neighbors: The neighbour count, if the user fixed it.
        domain: Output locations (D, q) to cut into windows, or None for no windows.
        blend: Whether windows overlap.
        first: The kernel, scales and nugget to start from.
        warm: Whether `first` comes from an earlier fit.
        may_bend: Whether the race may change how the inputs are warped.
    """

    options: Options
    source: Decomposition
    runs: int
    neighbors: int | None
    domain: np.ndarray | None
    blend: bool
    first: Group
    warm: bool
    may_bend: bool

    @property
    def variance(self) -> float:
        """That of all the scores."""
        return float(self.source.variances.sum())

    def by_components(self, name: str, tolerance: float) -> Layout:
        """A layout of the leading scores that leaves out no more variance than `tolerance`."""
        count = len(self.source.basis) if self.options.fixes_size else needed(self.source.variances, tolerance)
        return by_components(name, self.source, count)


class Candidate(NamedTuple):
    layout: Layout
    groups: list[Group]
    error: float  # as from `Trials.error`


class Standing(NamedTuple):
    """A usable model, and what later steps want to know of its rivals.

    Attributes:
        trials: Those that it was fitted on, whose bends are its own.
        best: The model.
        neighbors: Runs that each query is conditioned on.
        shared: The best single group for all weights, from which other layouts and a later warm start begin.
        kernels: Shared groups with other kernels that came close to it.
        tried: Each layout's error.
        beaten: Layouts that led the race for a while.
        wants_neighbors: Whether the error was still falling at the most neighbours that were tried.
        fitted_with: The neighbours that the groups were fitted with.
    """

    trials: Trials
    best: Candidate
    neighbors: int
    shared: Group
    kernels: tuple[Group, ...] = ()
    tried: tuple[tuple[str, float], ...] = ()
    beaten: tuple[Candidate, ...] = ()
    wants_neighbors: bool = False
    fitted_with: int = 0

    def with_groups(self, groups: list[Group]) -> "Standing":
        """The same layout with other groups, which are not scored."""
        return self._replace(best=self.best._replace(groups=groups))

    @property
    def model(self) -> WeightModel:
        """The best model, on the trials' rounded runs."""
        return self.trials.model(self.best.layout, self.best.groups)


def scored(trials: Trials, layout: Layout, groups: list[Group]) -> Candidate:
    """Groups with their error at the judges."""
    return Candidate(layout, groups, trials.error(layout, trials.model(layout, groups)))


def merit(squared_error: float, cost: float) -> float:
    """The log RMSE, with a charge for the work. Lower is better."""
    return 0.5 * math.log(squared_error) + _COST_PENALTY * math.log(cost)


def spread(group: Group, layout: Layout) -> list[Group]:
    """A copy of one group for each of a layout's."""
    return laid_out([group] * len(layout.widths), layout)


def laid_out(groups: list[Group], layout: Layout) -> list[Group]:
    """The groups, each on its own weights of a layout."""
    pairs = zip(groups, layout.ranges, strict=True)
    return [dataclasses.replace(group, start=start, stop=stop) for group, (start, stop) in pairs]


def with_kernel(group: Group, kernel: kernels.Kernel) -> Group:
    """A group with another kernel, and scales that suit it."""
    factor = kernels.usual_scale(kernel) / kernels.usual_scale(group.kernel)
    return dataclasses.replace(group, kernel=kernel, scales=group.scales * factor)


def shorter_ranged(trials: Trials, groups: list[Group], factor: float) -> list[Group]:
    """The groups with their ranges divided by a factor; none, if the ranges are fixed."""
    if not trials.runs.free[:-1].any():
        return []
    return [dataclasses.replace(group, scales=group.scales * factor) for group in groups]
