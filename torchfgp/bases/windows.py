"""Cutting the output domain into contiguous windows that blend into each other."""

import numpy as np

_OVERLAP = 0.06  # how far a window reaches past each edge, as a share of its width


def windows(coords: np.ndarray, count: int, *, blend: bool = True) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split points (D, q) into at most `count` boxes with about equal numbers of points.

    Boxes are cut across their longest side, measured in ranks, so that uneven grids and mixed units do not matter.

    Returns:
        Each window's points (k,) and their shares (k,). A point's shares sum to one, and change smoothly at an edge.
    """
    ranks = np.stack([np.unique(axis, return_inverse=True)[1] for axis in coords.T], 1) + 0.5
    extent = ranks.max(0) + 0.5
    boxes = _cut(ranks, np.zeros_like(extent), extent, count)
    found, total = [], np.zeros(len(ranks))
    for low, high in boxes:
        reach = np.maximum(_OVERLAP * (high - low), 1.0) if blend else np.full_like(low, 1e-9)
        depth = np.minimum(np.where(low > 0, ranks - low, np.inf), np.where(high < extent, high - ranks, np.inf))
        ramp = np.clip(0.5 + 0.5 * depth / reach, 0, 1)
        share = (ramp**2 * (3 - 2 * ramp)).prod(1)
        total += share
        found.append((np.flatnonzero(share), share[share > 0]))
    return [(points, share / total[points]) for points, share in found]


def _cut(ranks: np.ndarray, low: np.ndarray, high: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    spread = np.ptp(ranks, axis=0)
    if count == 1 or not spread.any():
        return [(low, high)]
    axis, first = int(spread.argmax()), count // 2
    along = np.sort(ranks[:, axis])
    edge = max(along[round(len(along) * first / count)] - 0.5, along[0] + 0.5)
    below, moved = ranks[:, axis] < edge, np.arange(len(low)) == axis
    return _cut(ranks[below], low, np.where(moved, edge, high), first) + _cut(
        ranks[~below], np.where(moved, edge, low), high, count - first
    )
