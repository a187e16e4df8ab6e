"""Local GP predictions on the CPU fast path; `local.py` is the reference."""

from collections.abc import Sequence

import numpy as np

from torchfgp._parallel import run_ranges
from torchfgp._simd.cholesky import FORM, correlate, factorise, forward_solve, load4, squared_norms, strip_start
from torchfgp._simd.compile import compiled, inlined
from torchfgp._simd.problems import Problems, load_block, load_weights, problem_in_lane
from torchfgp._simd.vector import LANES, fma, load, scratch, splat, store
from torchfgp.neighbors.tree import PendingSearch


def local_moments(
    arrays: Sequence[np.ndarray], search: PendingSearch | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Solve `Problems(*arrays)`. A `search` fills in their neighbours on the way, which saves waking threads twice.

    Returns:
        Means k'K^-1 w (Q, R), amplitudes w'K^-1 w / m (Q, R), unexplained shares 1 - k'K^-1 k (Q, G), jitter (Q, G).
    """
    problems = Problems(*arrays)
    groups, queries, m = problems.rows.shape
    width = problems.weights.shape[1]
    mean, amplitude = np.empty((2, queries, width))
    share, jitter = np.empty((2, queries, groups))
    cost = m * m * (m + 150 + 3 * width // groups)
    blocks = -(-groups * queries // LANES)

    def work(start: int, stop: int) -> None:
        if search is not None:
            search.fill(LANES * start, min(LANES * stop, groups * queries))
        _solve(problems, mean, amplitude, share, jitter, start, stop)

    run_ranges(work, blocks, cost + (0 if search is None else LANES * search.cost))
    return mean, amplitude, share, jitter


@inlined
def _reduce(rows: np.ndarray, cross: np.ndarray, size: int, sums: np.ndarray) -> None:
    """Each solved row's product with the solved cross-correlations (vectors 0 to 3), and with itself (4 to 7)."""
    a = b = c = e = aa = bb = cc = ee = splat(0.0)
    for i in range(size):
        z, k = load4(rows, 4 * i), load(cross, i)
        a, b, c, e = fma(z[0], k, a), fma(z[1], k, b), fma(z[2], k, c), fma(z[3], k, e)
        aa, bb, cc, ee = fma(z[0], z[0], aa), fma(z[1], z[1], bb), fma(z[2], z[2], cc), fma(z[3], z[3], ee)
    for i, total in enumerate((a, b, c, e, aa, bb, cc, ee)):
        store(sums, i, total)


@compiled
def _solve(
    problems: Problems,
    mean: np.ndarray,
    amplitude: np.ndarray,
    share: np.ndarray,
    jitter: np.ndarray,
    start: int,
    stop: int,
) -> None:
    d = problems.x.shape[1]
    columns = problems.columns
    rows = problems.rows
    strips = (rows.shape[2] + 3) // 4
    size = 4 * strips
    points = scratch(size * d)
    factor = scratch(strip_start(strips))
    right = scratch(4 * size)  # one strip of right-hand sides
    cross = scratch(size)
    form = scratch(FORM)
    diagonal = scratch(size)
    added = scratch(1)  # jitter
    sums = scratch(8)
    counts = scratch(1)  # of neighbours that are present
    for block in range(start, stop):
        width = load_block(problems, block, size, points, form, diagonal)
        factorise(factor, points, d, strips, form, diagonal, added)
        squared_norms(cross, 0, points, d, strips)
        correlate(cross, 0, size, form)
        for first in range(0, width + 1, 4):  # the first strip holds three weights, then the cross-correlations
            column = max(0, first - 1)
            count = 4 if first else 3
            for i in range(4 * size):
                store(right, i, splat(0.0))
            load_weights(problems, block, column, count, 4, right)
            for i in range(0 if first else size):
                store(right, 4 * i + 3, load(cross, i))
            forward_solve(right, 0, factor, strips)
            for i in range(0 if first else size):
                store(cross, i, load(right, 4 * i + 3))
            _reduce(right, cross, size, sums)
            for lane in range(LANES):
                group, query = problem_in_lane(rows, block, lane)
                if not first:
                    share[query, group] = max(0.0, 1 - sums[3 * LANES + lane])
                    jitter[query, group] = added[lane]
                    present = 0
                    for row in rows[group, query]:
                        present += row >= 0
                    counts[lane] = max(1, present)
                at = columns[group, 0] + column
                for c in range(min(count, columns[group, 1] - at)):
                    mean[query, at + c] = sums[c * LANES + lane]
                    amplitude[query, at + c] = sums[(4 + c) * LANES + lane] / counts[lane]
