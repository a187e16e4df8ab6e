"""An exact k-d tree that measures eight boxes, or 32 points, at a time.

Leaves hold 32 points, coordinate by coordinate. Each node holds the boxes of its eight children, and the nodes are
stored level by level from the leaves up, so the tree needs no pointers. Leaves are float32, which halves the memory
that a search reads. It keeps every point that rounding leaves in doubt, and ranks those in float64. Ties in distance go
to the lower row.
"""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchfgp._parallel import run_ranges
from torchfgp._simd.boxes import LEAF
from torchfgp._simd.compile import compiled, routine
from torchfgp._simd.eights import LANES
from torchfgp.neighbors import tree_search
from torchfgp.neighbors.layout import Memory, Request, Trees

_AROUND = 2 * LANES * LEAF  # points remembered around a chain
_MOST_SLOTS = 512  # pairs of a tree and a chain that are remembered
_MOST_MEMORIES = 4  # batch sizes for which a thread keeps them
_IN_CACHE = 4096  # points


class Forest:
    """One tree for each scaling (G, d) of the same points (n, d)."""

    def __init__(self, points: np.ndarray, scales: np.ndarray) -> None:
        n, d = points.shape
        count = len(scales)
        sizes = [-(-n // LEAF)]
        while sizes[-1] > 1 or len(sizes) == 1:
            sizes.append(-(-sizes[-1] // LANES))
        self.points = points
        self.scales = scales
        self.levels = np.cumsum([0, *sizes[1:]])
        self.rows = np.tile(np.arange(sizes[0] * LEAF, dtype=np.int32), (count, 1))
        self.boxes = _aligned(count, int(self.levels[-1]) * 2 * d * LANES)
        self.boxes.reshape(-1, 2, LANES)[:] = [[np.inf], [-np.inf]]
        leaves = _aligned(count, sizes[0] * LEAF * d // 2).view(np.float32)
        self._trees = Trees(points, scales, self.levels, self.rows, leaves, self.boxes, np.empty(count))
        self._memories = threading.local()
        top = max(LEAF, 1 << (n - 1).bit_length())  # every aligned run of 32 * 2^j rows becomes a cell
        for size in (top >> level for level in range(max(1, (top // _IN_CACHE).bit_length()))):
            cost = min(n, size) * (200 if size > _IN_CACHE else 1500)
            run_ranges(functools.partial(_split, self._trees, size), count * -(-n // size), cost)
        _finish(self._trees)

    def exact_leaves(self, tree: int) -> np.ndarray:
        """One tree's leaves in float64, as `leaf_distances` takes them."""
        scaled = np.full((self.rows.shape[1], self.points.shape[1]), np.inf)
        scaled[: len(self.points)] = self.points[self.rows[tree, : len(self.points)]] * self.scales[tree]
        return scaled.reshape(-1, LEAF, scaled.shape[1]).swapaxes(1, 2).flatten()

    def plan(
        self, queries: np.ndarray, count: int, exclude: np.ndarray, limit: np.ndarray, chains: bool = False
    ) -> "PendingSearch":
        """A search that is yet to be run; see `NeighborIndex.plan`."""
        n, d = self.points.shape
        slots = len(self.scales) * len(queries)
        found = np.empty((len(self.scales), len(queries), count), np.int32)
        remember = chains and slots <= _MOST_SLOTS and 4 * count <= _AROUND <= n // 8 and d > 4
        held = self._memories.__dict__.setdefault("by_slots", {})  # this thread's
        key = slots if remember else 0
        if key not in held:
            if len(held) >= _MOST_MEMORIES:
                held.clear()
            held[key] = _memory(key, d)
        fill = functools.partial(tree_search.search, self._trees, held[key], Request(queries, exclude, limit, found))
        return PendingSearch(found, fill, 300 * count * d**0.5)


def _memory(slots: int, d: int) -> Memory:
    """So many slots that remember nothing yet."""
    size = _AROUND if slots else 0
    boxes = np.full((3, d, 2, LANES), np.inf)
    boxes[:2, :, 0] = boxes[2, :, 0, :2] = -np.inf
    rows = np.zeros((slots, size), np.int32)
    leaves = _aligned(slots, size * d // 2).view(np.float32)
    return Memory(np.array([0, 2, 3]), boxes.ravel(), rows, leaves, np.zeros((slots, 2, d)), np.zeros((slots, 2)))


class PendingSearch(NamedTuple):
    """A search that its user can run piece by piece, in the threads that go on to use the neighbours."""

    rows: np.ndarray  # (G, Q, count)
    fill: Callable[[int, int], None]  # fills a range of the G Q searches
    cost: float  # of each

    def run(self) -> np.ndarray:
        run_ranges(self.fill, len(self.rows) * self.rows.shape[1], self.cost)
        return self.rows


def _aligned(rows: int, columns: int) -> np.ndarray:
    memory = np.empty(rows * columns + LANES)
    skip = -(memory.ctypes.data // 8) % LANES
    return memory[skip : skip + rows * columns].reshape(rows, columns)


@routine
def _widest_axis(x: np.ndarray, scales: np.ndarray, rows: np.ndarray, start: int, stop: int) -> int:
    """The scaled coordinate with most variance in a sample of the rows."""
    step = max(1, (stop - start) // 48)
    best = 0
    widest = -1.0
    for k in range(x.shape[1]):
        origin = x[rows[start], k]
        total = 0.0
        squares = 0.0
        count = 0
        for i in range(start, stop, step):
            value = x[np.uint64(rows[i]), k] - origin
            total = total + value
            squares = squares + value * value
            count = count + 1
        spread = (squares - total * total / count) * scales[k] ** 2
        if spread > widest:
            best = k
            widest = spread
    return best


@routine
def _move_below(keys: np.ndarray, rows: np.ndarray, start: int, stop: int, pivot: float) -> int:
    """Partition without branches; returns where the keys below the pivot end."""
    edge = np.uint64(start)
    for i in range(np.uint64(start), np.uint64(stop)):
        key = keys[i]
        row = rows[i]
        keys[i] = keys[edge]
        rows[i] = rows[edge]
        keys[edge] = key
        rows[edge] = row
        edge += np.uint64(key < pivot)
    return np.int64(edge)  # type: ignore[return-value]


@routine
def _select(keys: np.ndarray, rows: np.ndarray, start: int, stop: int, middle: int) -> None:
    """Reorder so that no key before `middle` exceeds one after it."""
    while start < middle < stop:
        third = (stop - start) // 3
        a = keys[start + third // 2]
        b = keys[start + third + third // 2]
        c = keys[stop - 1 - third // 2]
        pivot = max(min(a, b), min(max(a, b), c))
        edge = _move_below(keys, rows, start, stop, pivot)
        if edge == start:  # the pivot is the least key: step over all that equal it
            start = max(start + 1, _move_below(keys, rows, start, stop, np.nextafter(pivot, np.inf)))
        elif edge <= middle:
            start = edge
        else:
            stop = edge


@routine
def _arrange(x: np.ndarray, scales: np.ndarray, rows: np.ndarray, keys: np.ndarray, size: int, least: int) -> None:
    """Halve a cell of at most `size` rows, and its halves in turn, down to cells of `least`."""
    n = len(rows)
    half = size // 2
    while half >= least:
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
def _fill(trees: Trees, tree: int, start: int, stop: int) -> None:
    """Write the leaves that hold places `start` to `stop` of a tree's rows, and their boxes."""
    x = trees.x
    scales = trees.scales[tree]
    rows = trees.rows[tree]
    leaves = trees.leaves[tree]
    boxes = trees.boxes[tree]
    d = x.shape[1]
    for leaf in range(start // LEAF, -(-stop // LEAF)):
        for k in range(d):
            low = np.inf
            high = -np.inf
            origin = x[0, k] * scales[k]
            for i in range(LEAF):
                value = np.inf
                if leaf * LEAF + i < stop:
                    value = x[np.uint64(rows[leaf * LEAF + i]), k] * scales[k]
                    low = min(low, value)
                    high = max(high, value)
                leaves[(leaf * d + k) * LEAF + i] = value - origin
            _enclose(boxes, leaf, d, k, low, high)


@compiled
def _split(trees: Trees, size: int, start: int, stop: int) -> None:
    """Halve a range of all trees' cells of `size` rows. One that fits in the cache is taken down to its leaves."""
    n = len(trees.x)
    keys = np.empty(min(size, n))
    cells = -(-n // size)
    for task in range(start, stop):
        tree = task // cells
        first = task % cells * size
        last = min(first + size, n)
        least = size // 2 if size > _IN_CACHE else LEAF
        _arrange(trees.x, trees.scales[tree], trees.rows[tree, first:last], keys, size, least)
        if size <= _IN_CACHE:
            _fill(trees, tree, first, last)


@compiled
def _finish(trees: Trees) -> None:
    """Write the boxes above the leaves', and each tree's largest coordinate in its leaves."""
    x, scales, levels, _, _, forest, extents = trees
    d = x.shape[1]
    for tree in range(len(scales)):
        boxes = forest[tree]
        extents[tree] = 0.0
        for level in range(len(levels) - 1):
            for node in range(levels[level], levels[level + 1]):
                slot = LANES * levels[level + 1] + node - levels[level]
                for k in range(d):
                    at = (node * d + k) * 2 * LANES
                    origin = x[0, k] * scales[tree, k]
                    for child in range(LANES):
                        low = boxes[at + child]
                        high = boxes[at + LANES + child]
                        if level < len(levels) - 2:
                            _enclose(boxes, slot, d, k, low, high)
                        else:
                            extents[tree] = max(extents[tree], high - origin, origin - low)
