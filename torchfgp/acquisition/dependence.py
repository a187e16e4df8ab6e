"""Rules that an ensemble's inputs obey although nobody declared them, and that new runs must obey too."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchfgp._checks import as_numpy
from torchfgp._support import listing
from torchfgp.ensemble.design import Design
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.spacing import some_rows
from torchfgp.errors import InputError

_LEAST_RUNS = 6  # with fewer, a column may hold only 0 and 1 because nothing between them has been tried yet
_MOST_RUNS = 2048  # that tied inputs are drawn among
_MIXED = 3  # runs that one draw mixes
_NEIGHBORS_AN_INPUT = 4  # among how many nearest runs, for each tied input, those are chosen
_ROUNDING = 1e-9  # of an input's range


@dataclass(frozen=True, eq=False)
class Switches:
    """Columns of 0 and 1, such as a category that was one-hot encoded by hand.

    Attributes:
        columns: Which inputs (d,) they are.
        groups: For each set of them that exclude each other, its columns (k,) and the patterns (L, k) that they take.
    """

    columns: np.ndarray
    groups: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def find(cls, runs: np.ndarray, space: InputSpace) -> "Switches":
        """The switches among runs (n, d), with the patterns that the ranges of `space` allow."""
        ends = as_numpy(space.low), as_numpy(space.high)
        binary = _is_binary(runs) & (np.ptp(runs, axis=0) > 0)
        eligible = binary & _is_binary(np.stack(ends)) & ~as_numpy(space.categorical)
        sets = _one_hot_sets(runs, eligible)
        # If no input has a third value, the runs may as well be the corners of a box.
        some_input_has_a_third_value = ((runs > runs.min(0)) & (runs < runs.max(0))).any()
        if some_input_has_a_third_value and len(runs) >= _LEAST_RUNS:
            taken = [column for columns in sets for column in columns]
            sets += _exclusive_sets(runs, np.setdiff1d(np.flatnonzero(eligible), taken))

        chosen = np.zeros(len(binary), bool)
        groups = []
        for columns in sets:
            patterns = np.unique(runs[:, columns], axis=0)
            patterns = patterns[((patterns >= ends[0][columns]) & (patterns <= ends[1][columns])).all(1)]
            if not len(patterns):
                names = listing([space.labels[column] for column in columns])
                raise InputError(f"{names} encode one category, and bounds allows none of its levels; widen them")
            chosen[columns] = True
            groups.append((columns, patterns))
        return cls(chosen, groups)

    def set(self, x: np.ndarray, uniform: np.ndarray) -> None:
        """Give runs (Q, d), in place, the patterns that numbers (Q, d) in [0, 1) choose, each equally likely."""
        for columns, patterns in self.groups:
            x[:, columns] = patterns[(uniform[:, columns[0]] * len(patterns)).astype(int)]

    def snap(self, x: np.ndarray) -> None:
        """Give runs (Q, d), in place, the nearest patterns."""
        for columns, patterns in self.groups:
            x[:, columns] = patterns[np.square(x[:, None, columns] - patterns).sum(2).argmin(1)]


def _is_binary(values: np.ndarray) -> np.ndarray:
    return ((values == 0) | (values == 1)).all(0)


def _one_hot_sets(runs: np.ndarray, eligible: np.ndarray) -> list[np.ndarray]:
    """Stretches of the eligible columns in which every run has exactly one 1."""
    columns = np.flatnonzero(eligible)
    sets = []
    start = 0
    while start < len(columns):
        complete = np.flatnonzero((runs[:, columns[start:]].cumsum(1) == 1).all(0))
        width = complete[0] + 1 if len(complete) else 1
        if 1 < width < len(runs):
            sets.append(columns[start : start + width])
        start += width
    return sets


def _exclusive_sets(runs: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """The columns in sets, such that two that are never 1 together share a set."""
    from scipy.sparse.csgraph import connected_components

    if not len(columns):
        return []
    never_together = runs[:, columns].T @ runs[:, columns] == 0
    count, member = connected_components(never_together, directed=False)
    return [columns[member == index] for index in range(count)]


@dataclass(frozen=True, eq=False)
class Ties:
    """Inputs that depend on each other, such as shares that sum to one.

    New values are weighted averages of neighbouring runs. Those obey every linear equation and every convex limit that
    the runs obey, and follow a curved relation closely.

    Attributes:
        design: The ensemble's design.
        columns: Which k inputs (d,) are tied.
        runs: Their values (m, k) in some of the runs.
    """

    design: Design
    columns: np.ndarray
    runs: np.ndarray

    @classmethod
    def of(cls, design: Design, columns: np.ndarray) -> "Ties":
        """The ties between some inputs (d,) of a design."""
        return cls(design, columns, np.unique(some_rows(design.x, _MOST_RUNS)[:, columns], axis=0))

    def impose(self, x: np.ndarray, space: InputSpace, random: np.random.Generator) -> np.ndarray:
        """Runs (Q, d) with new draws of the tied inputs."""
        neighbors = self._neighbors[random.integers(len(self.runs), size=len(x))]  # (Q, K), each run itself first
        partners = random.integers(neighbors.shape[1], size=(len(x), _MIXED)) * (np.arange(_MIXED) > 0)
        mixed = self.runs[np.take_along_axis(neighbors, partners, 1)]  # (Q, _MIXED, k)
        shares = random.dirichlet(np.full(_MIXED, 0.5), len(x))  # which favours the edges, where averages are rare
        averages = (shares[..., None] * mixed).sum(1).clip(mixed.min(1), mixed.max(1))

        x = x.copy()
        x[:, self.columns] = np.where(as_numpy(space.categorical)[self.columns], mixed[:, 0], averages)
        return self._with_held_values(x, space)

    def project(self, x: np.ndarray, space: InputSpace) -> np.ndarray:
        """Runs (Q, d) moved straight to within the span of the runs along each of their principal axes."""
        axes, low, high = self._span
        x = x.copy()
        along = self._standardised(x[:, self.columns]) @ axes
        x[:, self.columns] += (along.clip(low, high) - along) @ axes.T * self.runs.std(0)
        return self._with_held_values(x, space)

    def hold(self, x: np.ndarray) -> np.ndarray:
        """Which runs (Q, d) lie where the ensemble has some."""
        axes, low, high = self._span
        along = self._standardised(x[:, self.columns]) @ axes
        return ((along >= low - _ROUNDING) & (along <= high + _ROUNDING)).all(1) & ~self.design.far(x)

    def _with_held_values(self, x: np.ndarray, space: InputSpace) -> np.ndarray:
        """Where the bounds hold some tied inputs, the others make up the difference as they do in the runs."""
        low = as_numpy(space.low)
        held = self.columns & (low == as_numpy(space.high))
        if held.any():
            centred = self.runs - self.runs.mean(0)
            slopes = np.linalg.lstsq(centred[:, held[self.columns]], centred)[0]
            x[:, self.columns] += (low[held] - x[:, held]) @ slopes
            x[:, held] = low[held]
        return space.snap(x)

    def _standardised(self, values: np.ndarray) -> np.ndarray:
        return (values - self.runs.mean(0)) / self.runs.std(0)

    @cached_property
    def _span(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The runs' principal axes (k, k), one in each column, and their least and greatest values (k,) along each."""
        runs = self._standardised(self.runs)
        axes = np.linalg.eigh(runs.T @ runs)[1]
        return axes, (runs @ axes).min(0), (runs @ axes).max(0)

    @cached_property
    def _neighbors(self) -> np.ndarray:
        from scipy.spatial import KDTree

        runs = self._standardised(self.runs)
        count = min(len(runs), _NEIGHBORS_AN_INPUT * runs.shape[1])
        return KDTree(runs).query(runs, np.arange(1, count + 1))[1]
