"""An exact k-d tree in float64 that measures eight boxes, or 32 points, at a time.

Leaves hold 32 points, coordinate by coordinate. Each node holds the boxes of its eight children, and the nodes are
stored level by level from the leaves up, so the tree needs no pointers. Ties in distance go to the lower row.
"""

import numpy as np

from torchfgp._parallel import run_ranges
from torchfgp._simd.boxes import box_distances, leaf_distances
from torchfgp._simd.compile import compiled, inlined, routine
from torchfgp._simd.vector import (
    LANES,
    at_most,
    bit_count,
    count_below,
    lane,
    load,
    lowest_bit,
    scratch,
    splat,
    store,
)

LEAF = 32
_HUGE = np.finfo(np.float64).max  # farther than any point; empty slots and boxes are at infinity


class Forest:
    """One tree for each scaling (G, d) of the same points (n, d)."""

    def __init__(self, points: np.ndarray, scales: np.ndarray) -> None:
        (n, d), count = points.shape, len(scales)
        sizes = [-(-n // LEAF)]
        while sizes[-1] > 1 or len(sizes) == 1:
            sizes.append(-(-sizes[-1] // LANES))
        self.scales = scales
        self.levels = np.cumsum([0, *sizes[1:]])  # first node of each level; the root is the last node
        self.rows = np.empty((count, sizes[0] * LEAF), np.int32)
        self.leaves = _aligned(count, sizes[0] * LEAF * d)
        self.boxes = _aligned(count, int(self.levels[-1]) * 2 * d * LANES)
        run_ranges(
            lambda a, b: _build(points, scales, self.levels, self.rows, self.leaves, self.boxes, a, b), count, 400 * n
        )

    def search(self, queries: np.ndarray, count: int, exclude: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """Rows (G, Q, count) of the nearest points, nearest first; see `NeighborIndex.search`."""
        found = np.empty((len(self.scales), len(queries), count), np.int32)
        arrays = self.scales, self.levels, self.rows, self.leaves, self.boxes, queries, exclude, limit, found
        run_ranges(
            lambda a, b: _search(*arrays, a, b), len(self.scales) * len(queries), 300 * count * queries.shape[1] ** 0.5
        )
        return found


def _aligned(rows: int, columns: int) -> np.ndarray:
    memory = np.empty(rows * columns + LANES)
    skip = -(memory.ctypes.data // 8) % LANES
    return memory[skip : skip + rows * columns].reshape(rows, columns)


@routine
def _widest_axis(x: np.ndarray, scales: np.ndarray, rows: np.ndarray, start: int, stop: int) -> int:
    """The scaled coordinate with most variance in a sample of the rows."""
    step, best, widest = max(1, (stop - start) // 48), 0, -1.0
    for k in range(x.shape[1]):
        origin, total, squares, count = x[rows[start], k], 0.0, 0.0, 0
        for i in range(start, stop, step):
            value = x[np.uint64(rows[i]), k] - origin
            total, squares, count = total + value, squares + value * value, count + 1
        spread = (squares - total * total / count) * scales[k] ** 2
        if spread > widest:
            best, widest = k, spread
    return best


@routine
def _move_below(keys: np.ndarray, rows: np.ndarray, start: int, stop: int, pivot: float) -> int:
    """Partition without branches; returns where the keys below the pivot end."""
    edge = np.uint64(start)
    for i in range(np.uint64(start), np.uint64(stop)):
        key, row = keys[i], rows[i]
        keys[i], rows[i] = keys[edge], rows[edge]
        keys[edge], rows[edge] = key, row
        edge += np.uint64(key < pivot)
    return np.int64(edge)  # type: ignore[return-value]


@routine
def _select(keys: np.ndarray, rows: np.ndarray, start: int, stop: int, middle: int) -> None:
    """Reorder so that no key before `middle` exceeds one after it."""
    while start < middle < stop:
        third = (stop - start) // 3
        a, b, c = keys[start + third // 2], keys[start + third + third // 2], keys[stop - 1 - third // 2]
        pivot = max(min(a, b), min(max(a, b), c))
        edge = _move_below(keys, rows, start, stop, pivot)
        if edge == start:  # the pivot is the least key: step over all that equal it
            start = max(start + 1, _move_below(keys, rows, start, stop, np.nextafter(pivot, np.inf)))
        elif edge <= middle:
            start = edge
        else:
            stop = edge


@routine
def _arrange(x: np.ndarray, scales: np.ndarray, rows: np.ndarray, keys: np.ndarray) -> None:
    """Order the rows so that every aligned run of 32 * 2^j of them is a cell."""
    n, half = len(x), LEAF
    while 2 * half < n:
        half *= 2
    while half >= LEAF:
        for start in range(0, n - half, 2 * half):
            stop = min(start + 2 * half, n)
            axis = _widest_axis(x, scales, rows, start, stop)
            for i in range(np.uint64(start), np.uint64(stop)):
                keys[i] = x[np.uint64(rows[i]), axis]
            _select(keys, rows, start, stop, start + half)
        half //= 2


@routine
def _enclose(boxes: np.ndarray, child: int, d: int, k: int, low: float, high: float) -> None:
    at = ((child >> 3) * d + k) * 2 * LANES + (child & 7)
    boxes[at], boxes[at + LANES] = min(boxes[at], low), max(boxes[at + LANES], high)


@routine
def _fill(
    x: np.ndarray, scales: np.ndarray, levels: np.ndarray, rows: np.ndarray, leaves: np.ndarray, boxes: np.ndarray
) -> None:
    n, d = x.shape
    for pair in range(levels[-1] * d):
        store(boxes, 2 * pair, splat(np.inf))
        store(boxes, 2 * pair + 1, splat(-np.inf))
    for leaf in range(len(rows) // LEAF):
        for k in range(d):
            low, high = np.inf, -np.inf
            for i in range(LEAF):
                value = np.inf
                if leaf * LEAF + i < n:
                    value = x[np.uint64(rows[leaf * LEAF + i]), k] * scales[k]
                    low, high = min(low, value), max(high, value)
                leaves[(leaf * d + k) * LEAF + i] = value
            _enclose(boxes, leaf, d, k, low, high)
    for level in range(len(levels) - 2):
        for node in range(levels[level], levels[level + 1]):
            slot = LANES * levels[level + 1] + node - levels[level]
            for k in range(d):
                at = (node * d + k) * 2 * LANES
                for child in range(LANES):
                    _enclose(boxes, slot, d, k, boxes[at + child], boxes[at + LANES + child])


@compiled
def _build(
    x: np.ndarray,
    scales: np.ndarray,
    levels: np.ndarray,
    rows: np.ndarray,
    leaves: np.ndarray,
    boxes: np.ndarray,
    start: int,
    stop: int,
) -> None:
    keys = np.empty(len(x))
    for tree in range(start, stop):
        for i in range(rows.shape[1]):
            rows[tree, i] = i
        _arrange(x, scales[tree], rows[tree], keys)
        _fill(x, scales[tree], levels, rows[tree], leaves[tree], boxes[tree])


@inlined
def _pad(distances: np.ndarray, held: int) -> int:
    for i in range(held, held + LANES):
        distances[i] = np.inf
    return (held + LANES - 1) // LANES


@routine
def _sort(distances: np.ndarray, rows: np.ndarray, held: int, spare: np.ndarray, spare_rows: np.ndarray) -> None:
    """Sort candidates by distance, then row, by counting how many are nearer than each."""
    vectors = _pad(distances, held)
    for i in range(held):
        spare_rows[i] = -1
    for v in range(0, vectors, 2):
        first, second, ranks, more = load(distances, v), load(distances, v + 1), splat(0.0), splat(0.0)
        for j in range(np.uint64(held)):
            other = splat(distances[j])
            ranks, more = count_below(other, first, ranks), count_below(other, second, more)
        for i in range(v * LANES, min(held, (v + 2) * LANES)):
            place, row = np.int64(lane(more if i & LANES else ranks, i & 7)), rows[i]
            while spare_rows[place] >= 0:  # a tie
                spare_rows[place], row = min(spare_rows[place], row), max(spare_rows[place], row)
                place += 1
            spare[place], spare_rows[place] = distances[i], row
    for i in range(held):
        distances[i], rows[i] = spare[i], spare_rows[i]


@routine
def _prune(distances: np.ndarray, rows: np.ndarray, held: int, count: int, bound: float) -> tuple[int, float]:
    """Lower the bound by bisection until little more than `count` candidates are within it, and drop the rest."""
    vectors, low, within = _pad(distances, held), 0.0, held
    if bound == _HUGE:
        bound = 0.0
        for i in range(held):
            bound = max(bound, distances[i])
    for _ in range(12):
        if within <= count + 2 + (count >> 4):
            break
        middle, below = 0.5 * (low + bound), 0
        for v in range(vectors):
            below += bit_count(at_most(load(distances, v), splat(middle)))
        if below >= count:
            bound, within = middle, below
        else:
            low = middle
    kept = np.uint64(0)
    for j in range(np.uint64(held)):
        distance = distances[j]
        distances[kept], rows[kept] = distance, rows[j]
        kept += np.uint64(distance <= bound)
    return np.int64(kept), bound  # type: ignore[return-value]


@routine
def _nearest(tree: tuple, point: np.ndarray, exclude: int, limit: int, found: np.ndarray, work: tuple) -> None:
    levels, rows, leaves, boxes = tree
    measured, distances, candidates, spare, spare_rows, gaps, stack = work
    count, held, bound, top = len(found), 0, _HUGE, 1
    full = count
    gaps[0], stack[0] = 0.0, len(levels) - 1  # an entry is 16 * (position in its level) + level; leaves are level 0
    while top:
        top -= 1
        if gaps[top] > bound:
            continue
        level, position = stack[top] & 15, stack[top] >> 4
        if level:
            bits, bottom = box_distances(boxes, levels[level - 1] + position, point, measured, bound), top
            while bits:  # push the children so that the nearest is on top
                child, at = lowest_bit(bits), top
                while at > bottom and gaps[at - 1] < measured[child]:
                    gaps[at], stack[at] = gaps[at - 1], stack[at - 1]
                    at -= 1
                gaps[at], stack[at] = measured[child], 16 * (LANES * position + child) + level - 1
                bits, top = bits & (bits - 1), top + 1
            continue
        bits = leaf_distances(leaves, position, point, measured, bound)
        while bits:
            i = np.uint64(lowest_bit(bits))
            row = rows[np.uint64(LEAF * position) + i]
            distances[np.uint64(held)], candidates[np.uint64(held)] = measured[i], row
            bits, held = bits & (bits - 1), held + ((row != exclude) & (row < limit))
        if held >= full:
            held, bound = _prune(distances, candidates, held, count, bound)
            full = count + (count >> 1) + 12
            if held >= full:  # too many ties for bisection
                _sort(distances, candidates, held, spare, spare_rows)
                held, bound = count, distances[count - 1]
    if held > count:
        held, bound = _prune(distances, candidates, held, count, bound)
    _sort(distances, candidates, held, spare, spare_rows)
    for j in range(count):
        found[j] = candidates[j] if j < held else -1


@compiled
def _search(
    scales: np.ndarray,
    levels: np.ndarray,
    rows: np.ndarray,
    leaves: np.ndarray,
    boxes: np.ndarray,
    queries: np.ndarray,
    exclude: np.ndarray,
    limit: np.ndarray,
    found: np.ndarray,
    start: int,
    stop: int,
) -> None:
    room, depth = found.shape[2] // 4 + 12, LANES * len(levels)
    candidates, spare_rows = np.empty(room * LANES, np.int32), np.empty(room * LANES, np.int32)
    work = scratch(4), scratch(room), candidates, scratch(room), spare_rows, np.empty(depth), np.empty(depth, np.int64)
    point = np.empty(queries.shape[1])
    for item in range(start, stop):
        tree, query = divmod(item, len(queries))
        for k in range(len(point)):
            point[k] = queries[query, k] * scales[tree, k]
        arrays = levels, rows[tree], leaves[tree], boxes[tree]
        _nearest(arrays, point, exclude[query], limit[query], found[tree, query], work)
