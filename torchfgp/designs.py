"""Space-filling designs for a first ensemble."""

from typing import Any

import numpy as np
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, generator, require_count
from torchfgp.errors import InputError

__all__ = ["latin_hypercube", "maximin_latin_hypercube"]
_PARTNERS = 12  # exchanges tried at once for one point and one column


def latin_hypercube(n: int, d: int, *, bounds: Any = None, seed: int = 0) -> Tensor:
    """A random Latin hypercube (n, d): each input has one run in each of `n` equal slices of its range.

    Args:
        n: The number of runs.
        d: The number of inputs.
        bounds: A `(low, high)` row for each input, (d, 2); the unit cube by default.
        seed: Fixes the design.
    """
    low, high = _read_bounds(bounds, d)
    return as_tensor(low + _hypercube(n, d, seed) * (high - low), "the design")


def maximin_latin_hypercube(
    n: int, d: int, *, bounds: Any = None, exchanges: int | None = None, seed: int = 0
) -> Tensor:
    """A Latin hypercube (n, d) whose closest runs are far apart, with distances measured in the unit cube.

    It starts from `latin_hypercube` with the same seed, and exchanges coordinates between a crowded run and another
    whenever that lowers Morris and Mitchell's criterion, the sum of inverse distances to the power 16.

    Args:
        n: The number of runs.
        d: The number of inputs.
        bounds: A `(low, high)` row for each input, (d, 2); the unit cube by default.
        exchanges: How many times to look for an exchange, at a cost proportional to `n d` each. The default is ten
            for each run, and at most 2,000.
        seed: Fixes the design.
    """
    from scipy.spatial import KDTree

    low, high = _read_bounds(bounds, d)
    design, random = _hypercube(n, d, seed), generator(seed, 1)
    left = min(10 * n, 2000) if exchanges is None else require_count(exchanges, "exchanges", 0)
    best, widest = design.copy(), 0.0
    while n > 2 and d > 1:  # otherwise no exchange alters a distance
        gaps = KDTree(design).query(design, k=2)[0][:, 1]
        if gaps.min() > widest:
            best, widest = design.copy(), gaps.min()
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


def _read_bounds(bounds: Any, d: int) -> tuple[np.ndarray, np.ndarray]:
    require_count(d, "d")
    if bounds is None:
        return np.zeros(d), np.ones(d)
    box = np.atleast_2d(as_numpy(as_tensor(bounds, "bounds")))
    if box.shape != (d, 2):
        raise InputError(f"bounds has shape {box.shape}; pass one (low, high) row for each input, ({d}, 2)")
    bad = np.flatnonzero(~(np.isfinite(box).all(1) & (box[:, 0] < box[:, 1])))
    if len(bad):
        raise InputError(f"bounds row {bad[0]} is {box[bad[0]].tolist()}; pass finite (low, high) with low < high")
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
