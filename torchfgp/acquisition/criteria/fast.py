"""The compiled kernels of the criteria; `exact.py` and `local.py` hold their torch references."""

import numpy as np

from torchfgp._parallel import run_ranges
from torchfgp._simd.cholesky import (
    FORM,
    correlate,
    factorise,
    forward_solve,
    gather_points,
    load4,
    squared_distances,
    squared_norms,
    strip_start,
)
from torchfgp._simd.compile import compiled, inlined, routine
from torchfgp._simd.vector import LANES, fma, load, scratch, splat, store

# x (n, d), looseness (n,), scales (G, d), forms (G, 8), nuggets (G,), then each of P problems' group (P,), centre
# (P, d) and neighbours (P, m), nearest first and padded with -1.
Problems = tuple
# Candidates (C, d), a new run's nugget (G,), and offsets (P + 1,) into the candidates (E,) that each problem tries.
Trials = tuple


def cross_correlations(a: np.ndarray, b: np.ndarray, form: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Correlations (A, B) of scaled points (A, d) and (B, d) under a kernel's form (8,), times factors (B,)."""
    columns, matrix = np.zeros((b.shape[1], -(-len(b) // 32) * 32)), np.empty((len(a), len(b)))
    columns[:, : len(b)] = b.T
    forms = form.repeat(LANES)
    run_ranges(lambda start, stop: _correlations(a, columns, forms, factors, matrix, start, stop), len(a), 30 * len(b))
    return matrix


@compiled
def _correlations(
    a: np.ndarray, columns: np.ndarray, form: np.ndarray, factors: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    vectors = columns.shape[1] // LANES
    line = scratch(vectors)
    for row in range(start, stop):
        for v in range(0, vectors, 4):
            p = q = r = s = splat(0.0)
            for k in range(len(columns)):
                other, own = load4(columns, k * vectors + v), splat(a[row, k])
                t, u, w, z = other[0] - own, other[1] - own, other[2] - own, other[3] - own
                p, q, r, s = fma(t, t, p), fma(u, u, q), fma(w, w, r), fma(z, z, s)
            for i, total in enumerate((p, q, r, s)):
                store(line, v + i, total)
        correlate(line, 0, vectors, form)
        target = out[row]
        for j in range(np.uint64(len(target))):
            target[j] = line[j] * factors[j]


def swap_gains(problems: Problems, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """Each problem's unexplained share (P,), and its fall (E,) if a candidate replaces the farthest neighbour."""
    (count, m), offsets = problems[7].shape, trials[2]
    shares, gains = np.empty(count), np.empty(len(trials[3]))
    order = np.argsort(np.diff(offsets), kind="stable")  # so that the lanes of a block have equal work
    cost = m * (m + 60) * (m + 8 * len(gains) / max(1, count))
    run_ranges(lambda a, b: _swap_gains(problems, trials, order, shares, gains, a, b), -(-count // LANES), cost)
    return shares, gains


@routine
def _load(
    problems: Problems, chosen: np.ndarray, size: int, points: np.ndarray, form: np.ndarray, diagonal: np.ndarray
) -> None:
    """Fill the lanes with the chosen problems' neighbours, kernels and nuggets."""
    x, looseness, scales, forms, nuggets, groups, centres, rows = problems
    for lane in range(LANES):
        group, near = groups[chosen[lane]], rows[chosen[lane]]
        gather_points(points, lane, size, x, near, centres[chosen[lane]], scales[group])
        for i in range(FORM):
            form[i * LANES + lane] = forms[group, i]
        for i in range(size):
            present = i < len(near) and near[i] >= 0
            diagonal[i * LANES + lane] = nuggets[group] * looseness[near[i]] if present else 0.0


@inlined
def _products(solved: np.ndarray, cross: np.ndarray, count: int, sums: np.ndarray) -> None:
    """Over `count` entries, four solved rows' products with `cross` (vectors 0 to 3) and with themselves (4 to 7)."""
    a = b = c = e = aa = bb = cc = ee = splat(0.0)
    for i in range(count):
        z, k = load4(solved, 4 * i), load(cross, i)
        a, b, c, e = fma(z[0], k, a), fma(z[1], k, b), fma(z[2], k, c), fma(z[3], k, e)
        aa, bb, cc, ee = fma(z[0], z[0], aa), fma(z[1], z[1], bb), fma(z[2], z[2], cc), fma(z[3], z[3], ee)
    for i, total in enumerate((a, b, c, e, aa, bb, cc, ee)):
        store(sums, i, total)


@routine
def _solve_centre(
    cross: np.ndarray, right: np.ndarray, factor: np.ndarray, points: np.ndarray, d: int, strips: int, form: np.ndarray
) -> None:
    """Set `cross`, and every row of the strip `right`, to L^-1 k, for the correlations k with the centre."""
    squared_norms(cross, 0, points, d, strips)
    correlate(cross, 0, 4 * strips, form)
    for i in range(16 * strips):
        store(right, i, load(cross, i >> 2))
    forward_solve(right, 0, factor, strips)
    for i in range(4 * strips):
        store(cross, i, load(right, 4 * i))


@compiled
def _swap_gains(
    problems: Problems, trials: Trials, order: np.ndarray, shares: np.ndarray, gains: np.ndarray, start: int, stop: int
) -> None:
    (candidates, new_nuggets, offsets, ids), scales, groups, centres = trials, problems[2], problems[5], problems[6]
    d, m = centres.shape[1], problems[7].shape[1]
    strips = (m + 3) // 4
    size, chosen = 4 * strips, np.empty(LANES, np.int64)
    points, factor, right = scratch((size + 4) * d), scratch(strip_start(strips)), scratch(4 * size + 16)
    cross, form, diagonal, jitter = scratch(size), scratch(FORM), scratch(size), scratch(1)
    own, sums, kept = scratch(4), scratch(8), scratch(8)
    fresh = points[size * d * LANES :]  # four candidates, as one more strip of points
    for block in range(start, stop):
        for lane in range(LANES):
            chosen[lane] = order[min(LANES * block + lane, len(order) - 1)]
        _load(problems, chosen, size, points, form, diagonal)
        factorise(factor, points, d, strips, form, diagonal, jitter)
        _solve_centre(cross, right, factor, points, d, strips, form)
        _products(right, cross, m - 1, kept)
        for lane, problem in enumerate(chosen):
            shares[problem] = max(0.0, 1 - kept[lane] - cross[(m - 1) * LANES + lane] ** 2)
        for first in range(0, offsets[chosen[-1] + 1] - offsets[chosen[-1]], 4):
            for lane, problem in enumerate(chosen):
                tried = ids[offsets[problem] + first : offsets[problem + 1]]
                gather_points(fresh, lane, 4, candidates, tried, centres[problem], scales[groups[problem]])
            squared_distances(right, 0, points, d, strips)
            correlate(right, 0, 4 * size, form)
            forward_solve(right, 0, factor, strips)
            _products(right, cross, m - 1, sums)
            squared_norms(own, 0, fresh, d, 1)
            correlate(own, 0, 4, form)
            for lane, problem in enumerate(chosen):
                for c in range(min(4, offsets[problem + 1] - offsets[problem] - first)):
                    at = c * LANES + lane
                    variance = max(0.0, 1 - sums[4 * LANES + at]) + new_nuggets[groups[problem]]
                    left = max(0.0, 1 - kept[lane] - (own[at] - sums[at]) ** 2 / variance)
                    gains[offsets[problem] + first + c] = shares[problem] - left
