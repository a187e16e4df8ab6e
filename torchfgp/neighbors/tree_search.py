"""Searching the trees of `tree.py`: depth first, nearest box first, with candidates in an unsorted buffer."""

from typing import NamedTuple

import numpy as np

from torchfgp._simd.boxes import LEAF, box_distances, rough_leaf_distances
from torchfgp._simd.compile import compiled, inlined, routine
from torchfgp._simd.eights import LANES, load, scratch, splat, splat_singles
from torchfgp._simd.vector import at_most, bit_count, count_below, lane, lowest_bit, store
from torchfgp.neighbors.layout import Memory, Request, Trees

_HUGE = np.finfo(np.float64).max  # farther than any point; empty slots and boxes are at infinity
_HUGE_SINGLE = 1e38
_ROUNDING = 2.0**-22  # of float32, with a margin
_NEAR_THE_ANCHOR = 0.4  # of the remembered radius; from farther off, the remembered points seldom suffice
_SMALL_STEP = 0.15  # of the neighbours' radius


class _Tree(NamedTuple):
    """One of `Trees`, or one slot of a `Memory`."""

    x: np.ndarray
    scales: np.ndarray
    levels: np.ndarray
    rows: np.ndarray
    leaves: np.ndarray
    boxes: np.ndarray


class _Error(NamedTuple):
    """The most that float32 changes a distance."""

    relative: float
    absolute: float


class _Query(NamedTuple):
    point: np.ndarray  # scaled
    shifted: np.ndarray  # less the first point, with each float32 coordinate filling a vector
    error: _Error
    exclude: int
    limit: int


class _Work(NamedTuple):
    measured: np.ndarray  # squared distances of a node's children
    rough: np.ndarray  # those of a leaf's points, in float32
    distances: np.ndarray  # those of the candidates
    candidates: np.ndarray
    spare: np.ndarray  # room to sort the two above
    spare_rows: np.ndarray
    gaps: np.ndarray  # squared distances of the boxes on the stack
    stack: np.ndarray


@inlined
def _pad(distances: np.ndarray, held: int) -> int:
    for i in range(held, held + LANES):
        distances[i] = np.inf
    return (held + LANES - 1) // LANES


@routine
def _sort(distances: np.ndarray, rows: np.ndarray, held: int, spare: np.ndarray, spare_rows: np.ndarray) -> None:
    """Sort candidates by counting how many are nearer than each."""
    vectors = _pad(distances, held)
    for i in range(held):
        spare_rows[i] = -1
    for v in range(0, vectors, 2):
        first = load(distances, v)
        second = load(distances, v + 1)
        ranks = splat(0.0)
        more = splat(0.0)
        for j in range(np.uint64(held)):
            other = splat(distances[j])
            ranks = count_below(other, first, ranks)
            more = count_below(other, second, more)
        for i in range(v * LANES, min(held, (v + 2) * LANES)):
            place = np.int64(lane(more if i & LANES else ranks, i & 7))
            while spare_rows[place] >= 0:  # a tie
                place += 1
            spare[place] = distances[i]
            spare_rows[place] = rows[i]
    for i in range(held):
        distances[i] = spare[i]
        rows[i] = spare_rows[i]


@inlined
def _widened(bound: float, error: _Error) -> float:
    """A squared distance that allows for relative and absolute rounding, on both sides of a comparison."""
    return min(_HUGE, (np.sqrt(bound) * (1 + error.relative) + error.absolute) ** 2)


@routine
def _prune(
    distances: np.ndarray, rows: np.ndarray, held: int, count: int, bound: float, error: _Error
) -> tuple[int, float]:
    """Lower the bound by bisection until little more than `count` candidates are within it, and drop the rest."""
    vectors = _pad(distances, held)
    low = 0.0
    within = held
    if bound == _HUGE:
        bound = 0.0
        for i in range(held):
            bound = max(bound, distances[i])
    for _ in range(12):
        if within <= count + 2 + (count >> 4):
            break
        middle = 0.5 * (low + bound)
        below = 0
        for v in range(vectors):
            below += bit_count(at_most(load(distances, v), splat(middle)))
        if below >= count:
            bound = middle
            within = below
        else:
            low = middle
    kept = np.uint64(0)
    reach = _widened(bound, error)
    for j in range(np.uint64(held)):
        distance = distances[j]
        distances[kept] = distance
        rows[kept] = rows[j]
        kept += np.uint64(distance <= reach)
    return np.int64(kept), bound  # type: ignore[return-value]


@routine
def _rank(x: np.ndarray, scales: np.ndarray, query: _Query, held: int, work: _Work) -> None:
    """Sort the candidates. Those within rounding of each other are measured again, in float64."""
    point = query.point
    distances = work.distances
    candidates = work.candidates
    _sort(distances, candidates, held, work.spare, work.spare_rows)
    first = 0
    for last in range(held):
        if last + 1 < held and distances[last + 1] <= _widened(distances[last], query.error):
            continue
        for j in range(first, last + 1 if last > first else first):
            row = candidates[j]
            total = 0.0
            at = j
            for k in range(len(point)):
                gap = x[row, k] * scales[k] - point[k]
                total += gap * gap
            total = min(total, _HUGE)
            while at > first and (distances[at - 1], candidates[at - 1]) > (total, row):
                distances[at] = distances[at - 1]
                candidates[at] = candidates[at - 1]
                at -= 1
            distances[at] = total
            candidates[at] = row
        first = last + 1


@routine
def _nearest(tree: _Tree, query: _Query, found: np.ndarray, work: _Work) -> None:
    x, scales, levels, rows, leaves, boxes = tree
    point, shifted, error, exclude, limit = query
    measured, rough, distances, candidates, _, _, gaps, stack = work
    count = len(found)
    held = 0  # candidates
    full = count  # candidates at which to prune
    bound = _HUGE  # on the squared distance of the farthest neighbour
    reach = _HUGE  # the same, with room for rounding
    top = 1  # of the stack
    gaps[0] = 0.0
    stack[0] = len(levels) - 1  # an entry is 16 * (position in its level) + level; leaves are level 0
    while top:
        top -= 1
        if gaps[top] > reach:
            continue
        level = stack[top] & 15
        position = stack[top] >> 4
        children = 1
        if level:
            children = box_distances(boxes, levels[level - 1] + position, point, measured, reach)
            position *= LANES
        if level > 1 or (level and reach == _HUGE):  # once there is a bound, ordering leaves costs more than it saves
            bottom = top
            while children:  # push them so that the nearest is on top
                child = lowest_bit(children)
                at = top
                while at > bottom and gaps[at - 1] < measured[child]:
                    gaps[at] = gaps[at - 1]
                    stack[at] = stack[at - 1]
                    at -= 1
                gaps[at] = measured[child]
                stack[at] = 16 * (position + child) + level - 1
                children = children & (children - 1)
                top = top + 1
        while children:
            leaf = position + lowest_bit(children)
            children = children & (children - 1)
            bits = rough_leaf_distances(leaves, leaf, shifted, len(point), rough, reach)
            while bits:
                i = np.uint64(lowest_bit(bits))
                row = rows[np.uint64(LEAF * leaf) + i]
                distances[np.uint64(held)] = min(rough[i], _HUGE_SINGLE)
                candidates[np.uint64(held)] = row
                bits = bits & (bits - 1)
                held = held + ((row != exclude) & (row < limit))
            if held >= full:
                held, bound = _prune(distances, candidates, held, count, bound, error)
                full = count + (count >> 1) + 12
                if held >= full:  # too many are within rounding of each other for bisection
                    _rank(x, scales, query, held, work)
                    held = count
                    bound = distances[count - 1]
                reach = _widened(bound, error)
    if held > count:
        held, bound = _prune(distances, candidates, held, count, bound, error)
    _rank(x, scales, query, held, work)
    for j in range(count):
        found[j] = candidates[j] if j < held else -1


@routine
def _distance(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += (a[k] - b[k]) ** 2
    return np.sqrt(total)


@routine
def _from_memory(tree: _Tree, query: _Query, found: np.ndarray, work: _Work, memory: Memory, slot: int) -> None:
    """`_nearest` among the points around a slot's anchor, where the triangle inequality shows that to be exact."""
    x = tree.x
    scales = tree.scales
    point = query.point
    rows = memory.rows[slot]
    leaves = memory.leaves[slot]
    anchor = memory.points[slot, 0]
    previous = memory.points[slot, 1]
    radii = memory.radii[slot]
    last = len(found) - 1
    moved = _distance(point, anchor)
    stepped = _distance(point, previous)
    for k in range(len(point)):
        previous[k] = point[k]
    if moved < _NEAR_THE_ANCHOR * radii[0]:
        _nearest(_Tree(x, scales, memory.levels, rows, leaves, memory.boxes), query, found, work)
        if np.sqrt(_widened(work.distances[last], query.error)) + moved < radii[0]:
            return
    if not stepped < _SMALL_STEP * radii[1]:  # it jumps about, so an anchor would be of no use
        _nearest(tree, query, found, work)
        radii[1] = np.sqrt(work.distances[last])
        return
    _nearest(tree, query, rows, work)
    radii[0] = np.sqrt(work.distances[len(rows) - 1]) * (1 - query.error.relative) - query.error.absolute
    for k in range(len(point)):
        anchor[k] = point[k]
    for i in range(len(rows)):
        for k in range(len(point)):
            leaves[(i // LEAF * len(point) + k) * LEAF + i % LEAF] = x[rows[i], k] * scales[k] - x[0, k] * scales[k]
    for i in range(len(found)):
        found[i] = rows[i]


@compiled
def search(trees: Trees, memory: Memory, request: Request, start: int, stop: int) -> None:
    """Fill `request.found` for a range of the G Q pairs of a tree and a query. `memory` may have no slots."""
    x, scales, levels, rows, leaves, boxes, extents = trees
    queries, exclude, limit, found = request
    d = x.shape[1]
    room = max(found.shape[2], memory.rows.shape[1]) // 4 + 12  # vectors of candidates
    depth = LANES * len(levels)
    work = _Work(
        measured=scratch(1),
        rough=np.empty(LEAF, np.float32),
        distances=scratch(room),
        candidates=np.empty(room * LANES, np.int32),
        spare=scratch(room),
        spare_rows=np.empty(room * LANES, np.int32),
        gaps=np.empty(depth),
        stack=np.empty(depth, np.int64),
    )
    point = np.empty(d)
    shifted = scratch(d)
    for item in range(start, stop):
        index, q = divmod(item, len(queries))
        extent = extents[index]
        for k in range(d):
            point[k] = queries[q, k] * scales[index, k]
            offset = point[k] - x[0, k] * scales[index, k]
            store(shifted, k, splat_singles(offset))
            extent = max(extent, abs(offset))
        error = _Error(_ROUNDING * (d + 4), 2 * _ROUNDING * np.sqrt(d) * extent + 1e-18)
        if extent > 1e15:  # float32 would overflow, so let it pass every point
            shifted[:] = 0.0
            error = _Error(0.0, 1e150)
        tree = _Tree(x, scales[index], levels, rows[index], leaves[index], boxes[index])
        query = _Query(point, shifted, error, exclude[q], min(limit[q], len(x)))
        if len(memory.rows):
            _from_memory(tree, query, found[index, q], work, memory, item)
        else:
            _nearest(tree, query, found[index, q], work)
