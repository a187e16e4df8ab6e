"""Space-filling designs for a first ensemble."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, generator, require_count
from torchfgp._names import read_bounds
from torchfgp._ranges import BoundsLike, Range, read_ranges, spread
from torchfgp.errors import InputError

if TYPE_CHECKING:
    import pandas

__all__ = ["from_ranges", "latin_hypercube", "maximin_latin_hypercube"]

RUNS_AN_INPUT = 10  # the usual size of a first design
_PARTNERS = 12  # exchanges tried at once for one point and one column


def from_ranges(ranges: BoundsLike, n: int | None = None, *, seed: int = 0) -> "pandas.DataFrame":
    """A maximin Latin hypercube over named ranges, which may have log scales, whole numbers and levels.

    Args:
        ranges: A dict with an entry for each input: `(low, high)`, which "log", "integer" or both may follow; a list of
            levels, with "levels" at its end if they are numbers; or one value, which holds the input.
        n: The number of runs; by default ten for each input.
        seed: Fixes the design.

    Returns:
        One row a run and one column an input. Levels make a categorical column, and share the runs about equally.

    Example:
        >>> ranges = {"speed": (200, 400), "rate": (1e-4, 1, "log"), "layers": (1, 5, "integer")}
        >>> x = from_ranges(ranges | {"metal": ["steel", "lead"], "mesh": (16, 32, 64, "levels")}, 40)
    """
    import pandas as pd

    named = read_ranges(ranges, "ranges")
    if not named or not all(isinstance(name, str) for name in named):
        raise InputError("ranges must be a dict from each input's name to its range, such as {'speed': (200, 400)}")
    ends = {name: _ends(entry) for name, entry in named.items()}
    box = read_bounds(ends, argument="ranges").box
    varying = box[:, 0] < box[:, 1]
    if not varying.any():
        raise InputError("ranges leaves no input free to vary; pass (low, high) with low < high")

    free = int(varying.sum())
    n = RUNS_AN_INPUT * free if n is None else require_count(n, "n")
    uniform = np.zeros((n, len(box)))
    uniform[:, varying] = as_numpy(maximin_latin_hypercube(n, free, seed=seed))
    columns = {}
    for (name, entry), shares, (low, high) in zip(named.items(), uniform.T, box, strict=True):
        whole = entry.integer or entry.categorical
        values = spread(shares, low, high, log=entry.log, integer=whole)
        values = values.astype(np.int64) if whole else values
        columns[name] = pd.Categorical.from_codes(values, entry.values) if entry.categorical else values
    return pd.DataFrame(columns)


def _ends(entry: Range) -> object:
    """The ends of a range; for levels, those of their positions."""
    return (0, len(entry.values) - 1) if entry.categorical else entry.values


def latin_hypercube(n: int, d: int, *, bounds: BoundsLike | None = None, seed: int = 0) -> Tensor:
    """A random Latin hypercube (n, d): each input has one run in each of `n` equal slices of its range.

    Args:
        n: The number of runs.
        d: The number of inputs.
        bounds: A `(low, high)` row for each input, or a dict of them; the unit cube by default.
        seed: Fixes the design.

    Example:
        >>> x = latin_hypercube(20, 2, bounds=[(0, 1), (200, 400)])
    """
    low, high = _read_bounds(bounds, d)
    return as_tensor(low + _hypercube(n, d, seed) * (high - low), "the design")


def maximin_latin_hypercube(
    n: int, d: int, *, bounds: BoundsLike | None = None, exchanges: int | None = None, seed: int = 0
) -> Tensor:
    """A Latin hypercube (n, d) whose closest runs are far apart, with distances measured in the unit cube.

    It starts from `latin_hypercube` with the same seed, and exchanges coordinates between a crowded run and another
    whenever that lowers Morris and Mitchell's criterion, the sum of inverse distances to the power 16.

    Args:
        n: The number of runs.
        d: The number of inputs.
        bounds: A `(low, high)` row for each input, or a dict of them; the unit cube by default.
        exchanges: How many times to look for an exchange, at a cost proportional to `n d` each. The default is ten
            for each run, and at most 2,000.
        seed: Fixes the design.

    Example:
        >>> x = maximin_latin_hypercube(20, 2, bounds={"angle": (0, 1), "speed": (200, 400)})
    """
    from scipy.spatial import KDTree

    low, high = _read_bounds(bounds, d)
    design = _hypercube(n, d, seed)
    random = generator(seed, 1)
    left = min(10 * n, 2000) if exchanges is None else require_count(exchanges, "exchanges", 0)
    best = design.copy()
    widest = 0.0
    while n > 2 and d > 1:  # otherwise no exchange alters a distance
        gaps = KDTree(design).query(design, k=2)[0][:, 1]
        if gaps.min() > widest:
            best = design.copy()
            widest = gaps.min()
        if left == 0:
            break
        crowded = np.argsort(gaps, kind="stable")[: min(left, max(4, n // 8))]
        for row in crowded:
            partners = (row + random.integers(1, n, _PARTNERS)) % n
            _exchange(design, row, partners, int(random.integers(d)))
        left -= len(crowded)
    return as_tensor(low + best * (high - low), "the design")


def _hypercube(n: int, d: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.LatinHypercube(d, seed=generator(seed)).random(require_count(n, "n"))


def _read_bounds(bounds: BoundsLike | None, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends (d,)."""
    require_count(d, "d")
    if bounds is None:
        return np.zeros(d), np.ones(d)
    if any(entry.log or entry.integer or entry.categorical for entry in (read_ranges(bounds) or {}).values()):
        raise InputError("bounds has a log scale, whole numbers or levels; use designs.from_ranges for those")
    box = read_bounds(bounds, allow_equal=False).box
    if len(box) != d:
        raise InputError(f"bounds has shape {box.shape}; pass one (low, high) row for each input, ({d}, 2)")
    return box[:, 0], box[:, 1]


def _exchange(design: np.ndarray, row: int, partners: np.ndarray, column: int) -> None:
    """Swap, in place, one coordinate of `row` with that of the partner that lowers the criterion most, if any does."""
    from scipy.spatial.distance import cdist

    movers = np.r_[row, partners]
    squares = cdist(design[movers], design, "sqeuclidean")  # (1 + partners, n)
    along = (design[movers, column, None] - design[:, column]) ** 2
    change = along[1:] - along[0]
    before = _crowding(squares)
    gain = before[0] + before[1:] - _crowding(squares[0] + change) - _crowding(squares[1:] - change)
    gain[:, row] = gain[np.arange(len(partners)), partners] = 0  # the pair's own distance stays as it is
    total = gain.sum(1)
    if total.max() > 0:
        pair = np.array([row, partners[total.argmax()]])
        design[pair, column] = design[pair[::-1], column]


def _crowding(squares: np.ndarray) -> np.ndarray:
    """Squared distances to the power -8, by squaring in place."""
    power = 1 / np.maximum(squares, 1e-18)
    for _ in range(3):
        power *= power
    return power
