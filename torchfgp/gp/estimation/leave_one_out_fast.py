"""Leave-one-out errors and variances with their analytic gradients, on the fast path.

With a = K^-1 k, the errors e = w - W'a, and h = K^-1 W e, the variance v and the squared error q = e'e change as
dv = dg - 2 a'dk + a'dK a and dq = 2 h'dK a - 2 h'dk.
"""

import numpy as np

from torchfgp._parallel import run_ranges
from torchfgp._simd.cholesky import (
    backward_solve,
    correlate_with_slopes,
    factorise_with_slopes,
    forward_solve,
    load4,
    squared_norms,
    store4,
    strip_start,
)
from torchfgp._simd.compile import compiled, routine
from torchfgp._simd.problems import Problems, load_block, load_weights, problem_in_lane
from torchfgp._simd.vector import LANES, fma, fnma, load, scratch, splat, store


def conditionals(problems: Problems, targets: np.ndarray) -> np.ndarray:
    """For runs `targets` (T,), which are the problems' queries: v then q, each followed by its gradient.

    Returns:
        (2, G, T, d + 2): the value, then its derivatives in the log scales and the log nugget.
    """
    groups, queries, m = problems.rows.shape
    d = problems.x.shape[1]
    out = np.empty((2, groups, queries, d + 2))
    run_ranges(lambda a, b: _solve(problems, targets, out, a, b), -(-groups * queries // LANES), m * m * (m + 400))
    return out


@routine
def _errors(
    right: np.ndarray, weights: np.ndarray, errors: np.ndarray, size: int, width: int, sums: np.ndarray
) -> None:
    """Given a in row 0 of `right` and w in `errors`: q to vector 1 of `sums`, and W e to row 1."""
    for i in range(size):
        a = load(right, 4 * i)
        for c in range(width):
            store(errors, c, fnma(a, load(weights, i * width + c), load(errors, c)))
    total = splat(0.0)
    for c in range(width):
        total = fma(load(errors, c), load(errors, c), total)
    store(sums, 1, total)
    for i in range(size):
        total = splat(0.0)
        for c in range(width):
            total = fma(load(weights, i * width + c), load(errors, c), total)
        store(right, 4 * i + 1, total)


@routine
def _pair_weights(slopes: np.ndarray, spare: np.ndarray, solved: np.ndarray, strips: int) -> None:
    """Each pair's weight in dv (over the slopes) and in dq (in `spare`). `solved` holds a and h in turn."""
    for strip in range(strips):
        for j in range(4 * strip + 4):
            twice = splat(4.0 if j < 4 * strip else 2.0)  # the corner block holds each pair twice
            a, h = load(solved, 2 * j) * twice, load(solved, 2 * j + 1) * twice
            for r in range(4):
                at, i = strip_start(strip) + 4 * j + r, 4 * strip + r
                slope, own = load(slopes, at), load(solved, 2 * i)
                store(slopes, at, slope * own * a)
                store(spare, at, slope * fma(own, h, load(solved, 2 * i + 1) * a))


@routine
def _scale_gradients(buffers: tuple, d: int, strips: int, sums: np.ndarray) -> None:
    """Derivatives of v and q in log scale k, to vectors 2 + 2 k and 3 + 2 k of `sums`."""
    points, for_v, for_q, solved, cross_slopes = buffers
    for k in range(d):
        v0 = v1 = v2 = v3 = q0 = q1 = q2 = q3 = splat(0.0)
        for strip in range(strips):
            p, base = load4(points, 4 * (strip * d + k)), strip_start(strip)
            for j in range(4 * strip + 4):
                u = load(points, 4 * ((j >> 2) * d + k) + (j & 3))
                a, b, c, e = p[0] - u, p[1] - u, p[2] - u, p[3] - u
                a, b, c, e = a * a, b * b, c * c, e * e
                v, q = load4(for_v, base + 4 * j), load4(for_q, base + 4 * j)
                v0, v1, v2, v3 = fma(v[0], a, v0), fma(v[1], b, v1), fma(v[2], c, v2), fma(v[3], e, v3)
                q0, q1, q2, q3 = fma(q[0], a, q0), fma(q[1], b, q1), fma(q[2], c, q2), fma(q[3], e, q3)
        for i in range(4 * strips):
            u = load(points, 4 * ((i >> 2) * d + k) + (i & 3))
            change = splat(4.0) * u * u * load(cross_slopes, i)
            v0, q0 = fnma(load(solved, 2 * i), change, v0), fnma(load(solved, 2 * i + 1), change, q0)
        store(sums, 2 + 2 * k, v0 + v1 + v2 + v3)
        store(sums, 3 + 2 * k, q0 + q1 + q2 + q3)


@routine
def _solve_row(right: np.ndarray, row: int, factor: np.ndarray, strips: int, solved: np.ndarray) -> None:
    """Replace a row b of `right` by K^-1 b, and copy it to `solved`."""
    forward_solve(right, 0, factor, strips)
    backward_solve(right, row, factor, strips)
    for i in range(4 * strips):
        store(solved, 2 * i + row, load(right, 4 * i + row))


@compiled
def _solve(problems: Problems, targets: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    x, looseness, weights, _, _, nuggets, columns, _, rows = problems
    d, strips, widest, zero = x.shape[1], (rows.shape[2] + 3) // 4, 0, splat(0.0)
    for group in range(len(columns)):
        widest = max(widest, columns[group, 1] - columns[group, 0])
    size, length = 4 * strips, strip_start(strips)
    points, factor, slopes, right = scratch(size * d), scratch(length), scratch(length), scratch(4 * size)
    cross, cross_slopes, solved, diagonal = scratch(size), scratch(size), scratch(2 * size), scratch(size)
    form, jitter, sums, near, errors = (
        scratch(8),
        scratch(1),
        scratch(2 * d + 4),
        scratch(size * widest),
        scratch(widest),
    )
    for block in range(start, stop):
        width = load_block(problems, block, size, points, form, diagonal)
        factorise_with_slopes((points, factor, slopes, form, diagonal, jitter), d, strips)
        squared_norms(cross, 0, points, d, strips)
        correlate_with_slopes(cross, cross_slopes, 0, size, form)
        for i in range(size):
            store4(right, 4 * i, (load(cross, i), zero, zero, zero))
        _solve_row(right, 0, factor, strips, solved)
        for i in range(size * width):
            store(near, i, zero)
        load_weights(problems, block, 0, width, width, near)
        for lane in range(LANES):
            group, query = problem_in_lane(rows, block, lane)
            for c in range(width):
                column = columns[group, 0] + c
                errors[c * LANES + lane] = weights[targets[query], column] if column < columns[group, 1] else 0.0
        _errors(right, near, errors, size, width, sums)
        _solve_row(right, 1, factor, strips, solved)
        share, dv, dq = splat(1.0), zero, zero
        for i in range(size):
            a = load(solved, 2 * i)
            share, weighted = fnma(a, load(cross, i), share), a * (load(diagonal, i) - load(jitter, 0))
            dv, dq = fma(weighted, a, dv), fma(weighted + weighted, load(solved, 2 * i + 1), dq)
        store(sums, 0, share)
        store(sums, 2 * d + 2, dv)
        store(sums, 2 * d + 3, dq)
        _pair_weights(slopes, factor, solved, strips)
        _scale_gradients((points, slopes, factor, solved, cross_slopes), d, strips, sums)
        for lane in range(LANES):
            group, query = problem_in_lane(rows, block, lane)
            own = nuggets[group] * looseness[targets[query]]
            sums[lane], sums[(2 * d + 2) * LANES + lane] = (
                max(0.0, sums[lane]) + own,
                sums[(2 * d + 2) * LANES + lane] + own,
            )
            for i in range(2 * d + 4):
                out[i & 1, group, query, i >> 1] = sums[i * LANES + lane]
