"""The terms of a Vecchia approximation on the CPU fast path; `vecchia.py` defines them and is the reference."""

import numpy as np

from torchfgp._parallel import run_ranges
from torchfgp._simd.cholesky import (
    ALL_LANES,
    backward_solve,
    correlate,
    factor_strip,
    factorise_with_slopes,
    forward_solve,
    load4,
    raise_jitter,
    squared_distances,
    store4,
    strip_start,
)
from torchfgp._simd.compile import compiled, inlined, routine
from torchfgp._simd.problems import Problems, load_block, load_weights
from torchfgp._simd.vector import LANES, fma, load, scratch, splat, store


def factor_rows(problems: Problems, explained: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each set's u (T, s) and jitter (T,), for one group whose sets (1, T, s) have a multiple of four rows.

    `explained` (T, s, s), unless it is empty, is taken off the correlations.
    """
    _, count, size = problems.rows.shape
    blocks = -(-count // LANES)
    out = np.empty((blocks, size + 1, LANES))
    run_ranges(lambda a, b: _factor_rows(problems, explained, out, a, b), blocks, size * size * (size + 150))
    found = _by_problem(out, count)
    return found[:, :-1], found[:, -1]


def scoring_terms(problems: Problems) -> tuple[np.ndarray, ...]:
    """The fields of `vecchia.Terms`, for problems like those of `factor_rows`."""
    _, count, size = problems.rows.shape
    parameters = problems.x.shape[1] + 1
    width = problems.weights.shape[1]
    blocks = -(-count // LANES)
    out = np.empty((blocks, parameters + 1, width + 1, LANES))
    products = np.zeros((blocks, parameters, parameters))
    cost = size * size * (size + 150 + 30 * parameters + 8 * width)
    run_ranges(lambda a, b: _scoring_terms(problems, out, products, a, b), blocks, cost)
    found = _by_problem(out, count)
    return found[:, -1, -1], found[:, -1, :-1], found[:, :-1, -1], found[:, :-1, :-1], products.sum(0)


def _by_problem(out: np.ndarray, count: int) -> np.ndarray:
    """(blocks, ..., lanes) as (problems, ...)."""
    return np.moveaxis(out, -1, 1).reshape(-1, *out.shape[1:-1])[:count]


@routine
def _last_row(inverse: np.ndarray, factor: np.ndarray, strips: int) -> None:
    """Write the last row u of L^-1, with entry i in vector `4 i`."""
    for i in range(4 * strips):
        store(inverse, 4 * i, splat(1.0 if i == 4 * strips - 1 else 0.0))
    backward_solve(inverse, 0, factor, strips)


@routine
def _subtract(factor: np.ndarray, strip: int, explained: np.ndarray, block: int) -> None:
    """Take each lane's matrix off a strip."""
    for lane in range(LANES if len(explained) else 0):
        matrix = explained[min(LANES * block + lane, len(explained) - 1)]
        for r in range(4):
            for k in range(4 * strip + 4):
                factor[(strip_start(strip) + 4 * k + r) * LANES + lane] -= matrix[4 * strip + r, k]


@compiled
def _factor_rows(problems: Problems, explained: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    d = problems.x.shape[1]
    size = problems.rows.shape[2]
    strips = size // 4
    points = scratch(size * d)
    factor = scratch(strip_start(strips))
    inverse = scratch(4 * size)
    form = scratch(8)
    diagonal = scratch(size)
    jitter = scratch(1)
    for block in range(start, stop):
        load_block(problems, block, size, points, form, diagonal)
        store(jitter, 0, splat(0.0))
        retry = True
        while retry:
            held = np.int64(ALL_LANES)
            for strip in range(strips):
                squared_distances(factor, strip_start(strip), points, d, strip)
                correlate(factor, strip_start(strip), strip_start(strip + 1), form)
                _subtract(factor, strip, explained, block)
                held &= factor_strip(factor, strip, diagonal)
            retry = raise_jitter(jitter, diagonal, size, held)
        _last_row(inverse, factor, strips)
        for i in range(size):
            store(out, block * (size + 1) + i, load(inverse, 4 * i))
        store(out, block * (size + 1) + size, load(jitter, 0))


@routine
def _factorise_with_slopes(buffers: tuple, d: int, strips: int) -> None:
    factorise_with_slopes(buffers, d, strips)
    slopes = buffers[2]
    for i in range(strip_start(strips)):  # a squared gap changes twice as fast as its log scale
        store(slopes, i, load(slopes, i) + load(slopes, i))


@inlined
def _row_start(row: int, size: int) -> int:
    """Where a row begins in a buffer of strips of that length; its entries are four vectors apart."""
    return 4 * size * (row >> 2) + (row & 3)


@routine
def _scale_change(right: np.ndarray, k: int, buffers: tuple, d: int, strips: int) -> None:
    """Write dK u, for log scale k, to row k of `right`."""
    points, slopes, inverse = buffers
    at = _row_start(k, 4 * strips)
    for strip in range(strips):
        p, base, own = load4(points, 4 * (strip * d + k)), strip_start(strip), 16 * strip
        u = load(inverse, own), load(inverse, own + 4), load(inverse, own + 8), load(inverse, own + 12)
        t0 = t1 = t2 = t3 = splat(0.0)
        for j in range(4 * strip + 4):
            other, s = load(points, 4 * ((j >> 2) * d + k) + (j & 3)), load4(slopes, base + 4 * j)
            a, b, c, e = p[0] - other, p[1] - other, p[2] - other, p[3] - other
            a, b, c, e, w = a * a * s[0], b * b * s[1], c * c * s[2], e * e * s[3], load(inverse, 4 * j)
            t0, t1, t2, t3 = fma(a, w, t0), fma(b, w, t1), fma(c, w, t2), fma(e, w, t3)
            if j < 4 * strip:  # the same pairs, above the diagonal
                store(
                    right, at + 4 * j, fma(a, u[0], fma(b, u[1], fma(c, u[2], fma(e, u[3], load(right, at + 4 * j)))))
                )
        for r, total in enumerate((t0, t1, t2, t3)):
            store(right, at + own + 4 * r, total)


@routine
def _products(out: np.ndarray, left: np.ndarray, row: int, right: np.ndarray, base: int, size: int) -> None:
    """Write the products of a row of `left` with the four rows of the strip of `right` at `base`."""
    a = b = c = e = splat(0.0)
    at = _row_start(row, size)
    for i in range(0, 4 * size, 4):
        z, w = load(left, at + i), load4(right, base + i)
        a, b, c, e = fma(z, w[0], a), fma(z, w[1], b), fma(z, w[2], c), fma(z, w[3], e)
    store4(out, 0, (a, b, c, e))


@routine
def _add_products(total: np.ndarray, changes: np.ndarray, size: int, lanes: int, sums: np.ndarray) -> None:
    """Add z_j'z_l of the first `lanes` lanes to a matrix."""
    for j in range(len(total)):
        for first in range(0, j + 1, 4):
            _products(sums, changes, j, changes, size * first, size)
            for other in range(first, min(first + 4, j + 1)):
                for lane in range(lanes):
                    total[j, other] += sums[(other - first) * LANES + lane]
                total[other, j] = total[j, other]


@compiled
def _scoring_terms(problems: Problems, out: np.ndarray, products: np.ndarray, start: int, stop: int) -> None:
    d = problems.x.shape[1]
    width = problems.weights.shape[1]
    _, count, size = problems.rows.shape
    strips = size // 4
    last = 4 * (size - 1)  # the vector of a row's last entry
    change_strips = d // 4 + 1
    zero = np.int64(0)  # numba compiles a routine again for each literal that it is given
    points = scratch(size * d)
    factor = scratch(strip_start(strips))
    slopes = scratch(strip_start(strips))
    form = scratch(8)
    diagonal = scratch(size)
    jitter = scratch(1)
    sums = scratch(4)
    inverse = scratch(4 * size)
    whitened = scratch(4 * size)
    changes = scratch(4 * size * change_strips)
    for i in range(4 * size * change_strips):
        store(changes, i, splat(0.0))
    for block in range(start, stop):
        load_block(problems, block, size, points, form, diagonal)
        _factorise_with_slopes((points, factor, slopes, form, diagonal, jitter), d, strips)
        _last_row(inverse, factor, strips)
        for k in range(d):
            _scale_change(changes, k, (points, slopes, inverse), d, strips)
        for i in range(size):
            store(changes, _row_start(d, size) + 4 * i, (load(diagonal, i) - load(jitter, 0)) * load(inverse, 4 * i))
        for strip in range(change_strips):
            forward_solve(changes, 4 * size * strip, factor, strips)
        _add_products(products[block], changes, size, min(LANES, count - LANES * block), sums)
        for j in range(d + 1):
            store(out[block, j], width, load(changes, _row_start(j, size) + last))
        store(out[block, d + 1], width, load(inverse, last))
        for first in range(0, width, 4):
            for i in range(4 * size):
                store(whitened, i, splat(0.0))
            load_weights(problems, block, first, np.int64(4), 4, whitened)
            forward_solve(whitened, zero, factor, strips)
            for j in range(d + 2):
                if j <= d:
                    _products(sums, changes, j, whitened, zero, size)
                for c in range(min(4, width - first)):
                    store(out[block, j], first + c, load(sums, c) if j <= d else load(whitened, last + c))
