"""Exact marginal likelihoods and their gradients on the fast path, one GP in each lane; see `marginal.py`."""

import numpy as np

from torchfgp._parallel import run_ranges
from torchfgp._simd.cholesky import (
    factorise_with_slopes,
    gather_points,
    strip_start,
)
from torchfgp._simd.compile import compiled, routine
from torchfgp._simd.vector import LANES, fma, fnma, load, scratch, splat, store


def marginals(x: np.ndarray, rows: np.ndarray, values: np.ndarray, logs: np.ndarray, form: np.ndarray) -> np.ndarray:
    """For B problems with runs `x[rows]` (B, m, d): log |K|, v'K^-1 v, then the gradient, as (B, d + 3)."""
    (count, m), out = rows.shape, np.empty((len(rows), x.shape[1] + 3))
    arrays = x, rows.astype(np.int32), values, np.exp(logs), np.zeros(x.shape[1]), form.repeat(LANES), out
    run_ranges(lambda a, b: _solve(*arrays, a, b), -(-count // LANES), m * m * (8 * m + 400))
    return out


@routine
def _invert(factor: np.ndarray, size: int, inverse: np.ndarray, solved: np.ndarray, work: np.ndarray) -> None:
    """Fill the square K^-1 from its last column backwards, and turn L^-1 v in `solved` into K^-1 v."""
    zero = splat(0.0)
    for j in range(size - 1, -1, -1):
        pivot = load(factor, strip_start(j >> 2) + 4 * j + (j & 3))
        own, corner = load(solved, j) * pivot, pivot * pivot
        for k in range(j + 1, size):
            entry = load(factor, strip_start(k >> 2) + 4 * j + (k & 3)) * pivot
            store(work, k, entry)
            own = fnma(entry, load(solved, k), own)
        store(solved, j, own)
        for first in range((j + 1) & ~3, size, 4):  # rows up to j give rubbish, which is never read
            a = b = c = e = zero
            for k in range(j + 1, size):
                entry, at = load(work, k), first * size + k
                a, b = fnma(entry, load(inverse, at), a), fnma(entry, load(inverse, at + size), b)
                c, e = fnma(entry, load(inverse, at + 2 * size), c), fnma(entry, load(inverse, at + 3 * size), e)
            store(work, size + first, a)
            store(work, size + first + 1, b)
            store(work, size + first + 2, c)
            store(work, size + first + 3, e)
        for k in range(j + 1, size):
            entry = load(work, size + k)
            store(inverse, j * size + k, entry)
            store(inverse, k * size + j, entry)
            corner = fnma(entry, load(work, k), corner)
        store(inverse, j * size + j, corner)


@routine
def _whiten(factor: np.ndarray, size: int, solved: np.ndarray, sums: np.ndarray) -> None:
    """Replace v by L^-1 v, and write its squared length to vector 1 of `sums`."""
    total = splat(0.0)
    for i in range(size):
        row, rest = strip_start(i >> 2) + (i & 3), load(solved, i)
        for j in range(i):
            rest = fnma(load(factor, row + 4 * j), load(solved, j), rest)
        rest = rest * load(factor, row + 4 * i)
        store(solved, i, rest)
        total = fma(rest, rest, total)
    store(sums, 1, total)


@routine
def _gradient(buffers: tuple, size: int, d: int, work: np.ndarray, sums: np.ndarray) -> None:
    """Half the trace of (K^-1 - c a a') dK to vectors 2 onwards of `sums`, given c in its vector 0."""
    points, slopes, inverse, solved, nuggets = buffers
    for k in range(d + 1):
        store(sums, 2 + k, splat(0.0))
    for i in range(size):
        row, own = strip_start(i >> 2) + (i & 3), load(solved, i) * load(sums, 0)
        for j in range(i):
            store(work, j, fnma(own, load(solved, j), load(inverse, i * size + j)) * load(slopes, row + 4 * j))
        for k in range(d):
            here, total = load(points, 4 * ((i >> 2) * d + k) + (i & 3)), splat(0.0)
            for j in range(i):
                gap = here - load(points, 4 * ((j >> 2) * d + k) + (j & 3))
                total = fma(gap * gap, load(work, j), total)
            store(sums, 2 + k, fma(splat(2.0), total, load(sums, 2 + k)))
        corner = fnma(own, load(solved, i), load(inverse, i * size + i))
        store(sums, 2 + d, fma(corner * splat(0.5), load(nuggets, i), load(sums, 2 + d)))


@compiled
def _solve(
    x: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    parameters: np.ndarray,
    origin: np.ndarray,
    form: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    d, m, strips = x.shape[1], rows.shape[1], (rows.shape[1] + 3) // 4
    size, length = 4 * strips, strip_start(strips)
    points = scratch(size * d)
    factor = scratch(length)
    slopes = scratch(length)
    inverse = scratch(size * size)
    solved = scratch(size)
    nuggets = scratch(size)
    diagonal = scratch(size)
    work = scratch(2 * size)
    jitter = scratch(strips)
    sums = scratch(d + 3)
    for i in range(size * size):
        store(inverse, i, splat(0.0))
    for block in range(start, stop):
        for lane in range(LANES):
            problem = min(LANES * block + lane, len(rows) - 1)
            gather_points(points, lane, size, x, rows[problem], origin, parameters[problem])
            jitter[lane] = sums[lane] = 0.0
            for i in range(size):
                present, at = i < m and rows[problem, i] >= 0, i * LANES + lane
                solved[at] = values[problem, i] if present else 0.0
                nuggets[at] = diagonal[at] = parameters[problem, d] if present else 0.0
                sums[lane] += 1.0 if present else 0.0
        factorise_with_slopes((points, factor, slopes, form, diagonal, jitter), d, strips)
        _whiten(factor, size, solved, sums)
        store(sums, 0, load(sums, 0) / (load(sums, 1) + splat(1e-300)))
        _invert(factor, size, inverse, solved, work)
        _gradient((points, slopes, inverse, solved, nuggets), size, d, work, sums)
        for lane in range(min(LANES, len(rows) - LANES * block)):
            sums[lane] = 0.0
            for strip in range(strips):
                at = (strip_start(strip) + 16 * strip) * LANES + lane
                pivots = factor[at] * factor[at + 5 * LANES] * factor[at + 10 * LANES] * factor[at + 15 * LANES]
                sums[lane] -= 2 * np.log(pivots)
            for k in range(d + 3):
                out[LANES * block + lane, k] = sums[k * LANES + lane]
