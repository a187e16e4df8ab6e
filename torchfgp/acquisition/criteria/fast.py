"""The compiled kernel of the local criteria; `local.py` holds its torch reference."""

from typing import NamedTuple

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


class Problems(NamedTuple):
    """P local GPs, each of one group at one centre."""

    x: np.ndarray  # (n, c)
    looseness: np.ndarray  # (n,)
    scales: np.ndarray  # (G, c)
    forms: np.ndarray  # (G, 8)
    nuggets: np.ndarray  # (G,)
    groups: np.ndarray  # (P,)
    centres: np.ndarray  # (P, c)
    rows: np.ndarray  # (P, m) neighbours, nearest first and padded with -1


class Trials(NamedTuple):
    """The E pairs of a problem and a candidate to try."""

    candidates: np.ndarray  # (C, c)
    looseness: np.ndarray  # (C,)
    nuggets: np.ndarray  # (G,), of a new run
    offsets: np.ndarray  # (P + 1,) into `ids`
    ids: np.ndarray  # (E,) candidates


def swap_gains(problems: Problems, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """Each problem's unexplained share (P,), and its fall (E,) if a candidate replaces the farthest neighbour."""
    count, m = problems.rows.shape
    shares = np.empty(count)
    gains = np.empty(len(trials.ids))
    order = np.argsort(np.diff(trials.offsets), kind="stable")  # so that the lanes of a block have equal work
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
        group = groups[chosen[lane]]
        near = rows[chosen[lane]]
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
        z = load4(solved, 4 * i)
        k = load(cross, i)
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
    candidates, looseness, new_nuggets, offsets, ids = trials
    scales = problems.scales
    groups = problems.groups
    centres = problems.centres
    d = centres.shape[1]
    m = problems.rows.shape[1]
    strips = (m + 3) // 4
    size = 4 * strips
    chosen = np.empty(LANES, np.int64)  # the problem in each lane
    points = scratch((size + 4) * d)
    factor = scratch(strip_start(strips))
    right = scratch(4 * size + 16)  # four right-hand sides
    cross = scratch(size)  # the solved correlations with the centre
    form = scratch(FORM)
    diagonal = scratch(size)
    jitter = scratch(1)
    own = scratch(4)  # the candidates' correlations with the centre
    sums = scratch(8)  # `_products` of the candidates
    kept = scratch(8)  # and of the centre, without the farthest neighbour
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
                    entry = offsets[problem] + first + c
                    nugget = new_nuggets[groups[problem]] * looseness[ids[entry]]
                    variance = max(0.0, 1 - sums[4 * LANES + at]) + nugget
                    left = max(0.0, 1 - kept[lane] - (own[at] - sums[at]) ** 2 / variance)
                    gains[entry] = shares[problem] - left
