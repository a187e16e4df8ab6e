"""Searches that measure every point or every point in a few cells: FAISS on the CPU, and torch on any device."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._parallel import is_forked

_BLOCK = 2**23  # distances held at once
_SPARE = 16  # candidates beyond those asked for, to cover float32 rounding and excluded rows
_LEAST_FOR_CELLS = 2000  # points; fewer cannot train an inverted file


def exhaustive_search(points: Tensor, queries: Tensor, count: int, exclude: Tensor, limit: Tensor) -> Tensor:
    """Rows (Q, count) of the scaled points (n, d) nearest to scaled queries (Q, d), on their device."""
    rows = torch.arange(len(points), device=points.device)
    found = rows.new_full((len(queries), count), -1)
    step = max(1, _BLOCK // len(points))
    kept = min(count, len(points))
    for start in range(0, len(queries), step):
        part = slice(start, start + step)
        squared = points.new_zeros(len(queries[part]), len(points))
        for axis in range(points.shape[1]):  # the tree's order of summation, so that near-ties fall the same way
            squared += (points[:, axis] - queries[part, axis, None]).square_()
        squared.masked_fill_((rows == exclude[part, None]) | (rows >= limit[part, None]), torch.inf)
        edge = squared.topk(kept, largest=False)[0][:, -1:]
        inside = squared < edge
        tied = squared == edge
        chosen = inside | (tied & (tied.cumsum(1) <= kept - inside.sum(1, keepdim=True)))
        nearest = chosen.nonzero()[:, 1].reshape(-1, kept)
        distances, order = squared.gather(1, nearest).sort(stable=True)
        found[part, :kept] = nearest.gather(1, order).masked_fill(distances.isinf(), -1)
    return found


@contextlib.contextmanager
def _fork_safe() -> Iterator[None]:
    """Keep FAISS to one thread in a forked child, where it would wait for its parent's OpenMP threads for ever."""
    if not is_forked():
        yield
        return
    import faiss

    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(threads)


class FaissSearch:
    """FAISS proposes candidates in float32, and float64 distances rank them.

    The flat index is exact: a query whose margin is within float32 rounding is searched again exhaustively. The
    inverted-file index is approximate, and falls back only where it finds too few points.
    """

    @_fork_safe()
    def __init__(self, points: np.ndarray, *, approximate: bool) -> None:
        import faiss

        n, d = points.shape
        self.points = points
        self.centre = points.mean(0)
        centred = np.ascontiguousarray(points - self.centre, np.float32)
        self.radius = float(np.linalg.norm(centred, axis=1).max())
        self.approximate = approximate and n >= _LEAST_FOR_CELLS
        self.index: Any = faiss.IndexFlatL2(d)
        if self.approximate:
            cells = int(n**0.5)
            self.index = faiss.IndexIVFFlat(self.index, d, cells)
            self.index.cp.niter = 6
            self.index.cp.max_points_per_centroid = 64
            self.index.train(centred)
            self.index.nprobe = min(cells, 4 + 2 * d)
        self.index.add(centred)

    @_fork_safe()
    def search(self, queries: np.ndarray, count: int, exclude: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """Rows (Q, count) of the nearest points to scaled queries (Q, d)."""
        step = max(1, _BLOCK // ((count + _SPARE) * queries.shape[1]))
        parts = [slice(start, start + step) for start in range(0, max(1, len(queries)), step)]
        return np.concatenate([self._search(queries[part], count, exclude[part], limit[part]) for part in parts])

    def _search(self, queries: np.ndarray, count: int, exclude: np.ndarray, limit: np.ndarray) -> np.ndarray:
        d = queries.shape[1]
        centred = queries - self.centre
        rough, rows = self.index.search(np.ascontiguousarray(centred, np.float32), count + _SPARE)
        squared = np.zeros(rows.shape)
        for axis in range(d):
            squared += (self.points[rows, axis] - queries[:, axis, None]) ** 2
        squared[(rows < 0) | (rows == exclude[:, None]) | (rows >= limit[:, None])] = np.inf
        order = np.lexsort((rows, squared))[:, :count]
        found = np.take_along_axis(rows, order, 1)
        farthest = np.take_along_axis(squared, order[:, -1:], 1)[:, 0]
        doubtful = np.isinf(farthest)
        if not self.approximate:
            rounding = (d + 4) * 2.0**-22 * (self.radius + np.linalg.norm(centred, axis=1)) ** 2
            doubtful |= ~(farthest < rough[:, -1] - rounding)
        if doubtful.any():
            again = [torch.from_numpy(array[doubtful]) for array in (queries, exclude, limit)]
            found[doubtful] = exhaustive_search(torch.from_numpy(self.points), again[0], count, *again[1:]).numpy()
        return found.astype(np.int32)
