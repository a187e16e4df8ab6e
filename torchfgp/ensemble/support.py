"""Where there are no runs: the parts of an ensemble's box that its design leaves empty.

Points here lie in the even cube of `spacing`, but for linear constraints, which hold in the user's units.
"""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchfgp.ensemble.blocks import Split
from torchfgp.ensemble.spacing import some_rows

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_MARGIN = 0.1  # of an input's range; a query no further than this from the runs is never far
_THIN = 0.2  # a direction is flat if the runs spread less than this along it, for a spread of 1 along each input
_EXACT = 1e-3  # a spread that chance never gives
_INVOLVED = 0.2  # the share of a flat direction's largest loading from which an input is named
_RUNS_FOR_AN_INPUT = 3  # with fewer, thin directions arise by chance
_MISSING_RUNS = 9.0  # that independent inputs would have put in an empty corner, beyond the log of the corners tried
_MOST_PAIRED = 40  # inputs
_EXPECTED_RUNS = 16  # a hole is an empty ball that independent inputs would have put so many runs in
_HOLLOW = 0.02  # the share of such inputs in holes that marks a design as having them
_MOST_RUNS = 2048
_PROBES = 512
_LINKED = 5.0  # standard errors by which two inputs must go together to be named


@dataclass(frozen=True, eq=False)
class Sweeps:
    """Runs that change one input at a time from a `base` (d,). They say nothing of inputs that change together."""

    base: np.ndarray
    real: np.ndarray

    def far(self, even: np.ndarray) -> np.ndarray:
        """Which points (Q, d) change several inputs."""
        return (np.abs(even - self.base)[:, self.real] > _MARGIN).sum(1) > 1


@dataclass(frozen=True, eq=False)
class Flat:
    """Directions (F, d) of the unit cube along which the runs keep to a narrower range (F,) than the box allows."""

    directions: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, unit: np.ndarray, settings: int) -> "Flat | None":
        """The flat directions, if any, of runs (n, d) that stem from so many independent settings."""
        sample = some_rows(unit)
        varying = np.flatnonzero(sample.std(0) > 0)
        if len(varying) < 2 or settings < len(varying) + 3:
            return None
        thinness = _THIN if settings >= _RUNS_FOR_AN_INPUT * len(varying) + 4 else _EXACT
        spread = sample[:, varying].std(0)
        variances, axes = np.linalg.eigh(np.corrcoef(sample[:, varying].T))
        thin = axes.T[variances < thinness**2] / spread
        if not len(thin):
            return None
        directions = np.zeros((len(thin), unit.shape[1]))
        directions[:, varying] = thin / np.linalg.norm(thin, axis=1, keepdims=True)
        along = unit @ directions.T
        return cls(directions, along.min(0), along.max(0))

    @property
    def inputs(self) -> np.ndarray:
        """The inputs (d,) that are tied together."""
        sizes = np.abs(self.directions)
        return (sizes > _INVOLVED * sizes.max(1, keepdims=True)).any(0)

    def far(self, unit: np.ndarray) -> np.ndarray:
        """Which points (Q, d) break the constraints."""
        along = unit @ self.directions.T
        return ((along < self.low - _MARGIN / 2) | (along > self.high + _MARGIN / 2)).any(1)


def cut_corners(unit: np.ndarray, real: np.ndarray, share_spans: np.ndarray) -> Flat | None:
    """Diagonals of the box that scattered runs (n, d) keep to one side of, which shows with fewer runs than holes do.

    One `real` input (d,) may stay below another, or shares may sum to less than one. `share_spans` (d,) has the range
    of each input that could be a share, and zero for the others.
    """
    sample = some_rows(unit, _MOST_RUNS)
    axes = np.eye(unit.shape[1])
    pairs = itertools.combinations(np.flatnonzero(real)[:_MOST_PAIRED], 2)
    diagonals = [axes[first] + sign * axes[second] for first, second in pairs for sign in (1, -1)]
    diagonals += [share_spans] * bool(np.count_nonzero(share_spans) > 2)
    if not diagonals:
        return None
    directions = np.array(diagonals) / np.linalg.norm(diagonals, axis=1, keepdims=True)
    along = sample @ directions.T
    shuffled = np.random.default_rng(0).permuted(np.resize(sample, (_MOST_RUNS, len(axes))), axis=0) @ directions.T
    beyond = np.maximum((shuffled < along.min(0)).mean(0), (shuffled > along.max(0)).mean(0))
    is_cut = -len(sample) * np.log1p(-np.minimum(beyond, 0.99)) > _MISSING_RUNS + np.log(2 * len(directions))
    if not is_cut.any():
        return None
    along = unit @ directions[is_cut].T
    return Flat(directions[is_cut], along.min(0), along.max(0))


@dataclass(frozen=True, eq=False)
class Holes:
    """Empty regions that any other dependence between inputs leaves, such as one input always exceeding another.

    Attributes:
        runs: A sample of the runs.
        shuffled: The same values, combined independently.
        inputs: The inputs (d,) that go together.
    """

    runs: "KDTree"
    shuffled: "KDTree"
    inputs: np.ndarray

    @classmethod
    def of(cls, even: np.ndarray, splits: list[Split]) -> "Holes | None":
        """The holes among runs (n, d), if they have any. The values of one block stay together."""
        from scipy.spatial import KDTree

        sample = some_rows(even, _MOST_RUNS)
        if len(sample) < 2 * _EXPECTED_RUNS:
            return None
        rng = np.random.default_rng(0)
        shuffled = rng.permuted(sample, axis=0)
        for split in splits if len(splits) > 1 else []:
            if not split.alone:
                shuffled[:, split.inputs] = rng.permutation(sample[:, split.inputs])
        inputs = _linked(sample, splits)
        if not inputs.any():
            return None
        holes = cls(KDTree(sample[:, inputs]), KDTree(shuffled[:, inputs]), inputs)
        return holes if holes.far(some_rows(rng.permutation(shuffled), _PROBES)).mean() > _HOLLOW else None

    def far(self, even: np.ndarray) -> np.ndarray:
        """Which points (Q, d) lie in a hole."""
        points = even[:, self.inputs]
        distance = self.runs.query(points)[0]
        far = distance > _MARGIN
        far[far] = self.shuffled.query(points[far], [_EXPECTED_RUNS])[0][:, 0] < distance[far]
        return far


def _linked(even: np.ndarray, splits: list[Split]) -> np.ndarray:
    """The inputs (d,) whose values, or distances from their middle, are correlated with another's beyond chance."""
    runs, width = even.shape
    centred = even - even.mean(0)
    features = np.hstack([centred, np.abs(centred) - np.abs(centred).mean(0)])
    features /= np.maximum(np.linalg.norm(features, axis=0), 1e-9)
    strength = np.abs(features.T @ features).reshape(2, width, 2, width).max((0, 2))
    np.fill_diagonal(strength, 0)
    independent = np.full((width, width), runs)
    for split in splits:
        independent[np.ix_(split.inputs, split.inputs)] = min(runs, split.blocks)
    return (strength * np.sqrt(independent) > _LINKED).any(0)
