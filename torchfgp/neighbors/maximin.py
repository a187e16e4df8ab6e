"""The exact maximin ordering, and each point's nearest predecessors, in near-linear time.

Every point holds its squared distance to the nearest chosen point, and every box of the k-d tree holds the greatest of
its points': its *reach*. The next point is found by following the greatest reach down, and a new point changes only the
boxes that are nearer to it than their reach.
"""

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._simd.boxes import LEAF, box_distances, leaf_distances
from torchfgp._simd.compile import compiled, inlined, routine
from torchfgp._simd.eights import LANES, load, scratch
from torchfgp._simd.vector import at_most, lane, lowest_bit, maximum, minimum, store
from torchfgp.errors import InputError
from torchfgp.neighbors.index import NeighborIndex
from torchfgp.neighbors.tree import Forest

_UNREACHED = 1e300  # the squared distance of a point while none is chosen
_TAKEN = -1.0  # that of a chosen point or an empty slot


def maximin_order(points: Tensor, scales: Tensor, *, count: int | None = None, initial: Tensor | None = None) -> Tensor:
    """Rows (count,) in an order where each is the farthest from all those before it.

    Args:
        points: Unscaled points (n, d).
        scales: The inputs' scales (d,).
        count: Stop after this many; by default, order them all.
        initial: Each point's scaled distance (n,) from other points that come before them all. Without it, the order
            starts at the point nearest the centroid.
    """
    x = as_numpy(points)
    factors = as_numpy(scales)
    if x.ndim != 2 or factors.shape != x.shape[1:] or not (np.abs(x * factors) < 1e100).all():
        raise InputError("the maximin ordering needs finite points (n, d) and scales (d,)")
    if initial is not None and (initial.shape != (len(x),) or not (initial >= 0).all()):
        raise InputError(f"initial must hold {len(x)} distances, none negative or NaN")
    order = np.empty(len(x) if count is None else min(count, len(x)), np.int64)
    if len(order):
        if initial is None:
            squared = np.full(len(x), _UNREACHED)
            squared[np.square((x - x.mean(0)) * factors).sum(1).argmin()] *= 2
        else:
            squared = np.minimum(as_numpy(initial), _UNREACHED**0.5) ** 2
        tree = Forest(x, factors[None])
        held = np.full(tree.rows.shape[1], _TAKEN)
        held[: len(x)] = squared[tree.rows[0, : len(x)]]
        _order(tree.levels, tree.exact_leaves(0), tree.boxes[0], x.shape[1], held, order)
        order = tree.rows[0, order].astype(np.int64)
    return torch.from_numpy(order).to(points.device)


def ordered_neighbors(
    points: Tensor, scales: Tensor, count: int, search: str = "auto", backend: str = "auto"
) -> Tensor:
    """Rows (n, count) of the nearest earlier points to each of (n, d), nearest first, padded with -1.

    Each point is looked up among at most twice as many points as precede it, so at least half of those are eligible.
    """
    found = torch.full((len(points), count), -1, dtype=torch.int64, device=points.device)
    stop = len(points) if count else 0
    while stop:
        start = stop // 2 if stop > 4 * count else 0
        index = NeighborIndex(points[:stop], scales[None], search, backend)
        limit = torch.arange(start, stop, dtype=torch.int64, device=points.device)
        found[start:stop] = index.search(points[start:stop], count, limit=limit)[0]
        stop = start
    return found


@inlined
def _greatest(values: np.ndarray, first: int, vectors: int) -> float:
    top = load(values, first)
    for v in range(first + 1, first + vectors):
        top = maximum(top, load(values, v))
    best = lane(top, 0)
    for i in range(1, LANES):
        best = max(best, lane(top, i))
    return best


@inlined
def _refresh(levels: np.ndarray, held: np.ndarray, reach: np.ndarray, level: int, position: int) -> None:
    """Recompute the reach of a leaf (level 0) or a node. The root's is kept after the last node's children."""
    own = _greatest(reach, levels[level - 1] + position, 1) if level else _greatest(held, 4 * position, 4)
    reach[LANES * levels[level] + position] = own


@inlined
def _farthest(levels: np.ndarray, held: np.ndarray, reach: np.ndarray) -> int:
    """The first slot that holds the root's reach."""
    position = 0
    best = reach[LANES * levels[-1]]
    for level in range(len(levels) - 2, -1, -1):
        position *= LANES
        while reach[LANES * levels[level] + position] < best:
            position += 1
    slot = LEAF * position
    while held[slot] < best:
        slot += 1
    return slot


@routine
def _lower(tree: tuple, point: np.ndarray, held: np.ndarray, reach: np.ndarray, work: tuple) -> None:
    """Lower every distance that a newly chosen point shortens, then the reaches above them."""
    levels, leaves, boxes = tree
    measured, visits = work
    visits[0] = len(levels) - 1  # a visit is 16 * (position in its level) + level
    done = 0
    count = 1
    while done < count:
        level = visits[done] & 15
        position = visits[done] >> 4
        done += 1
        if level:
            node = levels[level - 1] + position
            box_distances(boxes, node, point, measured, 0.0)
            bits = at_most(load(reach, node), load(measured, 0)) ^ (2**LANES - 1)
            while bits:
                visits[count] = 16 * (LANES * position + lowest_bit(bits)) + level - 1
                bits = bits & (bits - 1)
                count = count + 1
        else:
            leaf_distances(leaves, position, point, measured, 0.0)
            for v in range(4):
                store(held, 4 * position + v, minimum(load(held, 4 * position + v), load(measured, v)))
    for visit in range(count - 1, -1, -1):
        _refresh(levels, held, reach, visits[visit] & 15, visits[visit] >> 4)


@compiled
def _order(
    levels: np.ndarray, leaves: np.ndarray, boxes: np.ndarray, d: int, held: np.ndarray, order: np.ndarray
) -> None:
    """Fill `order` with slots of the tree, whose squared distances start as `held`."""
    reach = np.full(LANES * levels[-1] + 1, _TAKEN)
    point = np.empty(d)
    work = scratch(4), np.empty(len(held) // LEAF + levels[-1], np.int64)
    for level in range(len(levels)):
        for position in range(levels[level] - levels[level - 1] if level else len(held) // LEAF):
            _refresh(levels, held, reach, level, position)
    done = 0
    while done < len(order) and reach[-1] > 0:
        slot = _farthest(levels, held, reach)
        order[done] = slot
        held[slot] = _TAKEN
        for k in range(d):
            point[k] = leaves[(slot // LEAF * d + k) * LEAF + slot % LEAF]
        _lower((levels, leaves, boxes), point, held, reach, work)
        done += 1
    for slot in range(len(held)):  # what is left repeats chosen points
        if done < len(order) and held[slot] == 0:
            order[done] = slot
            done += 1
