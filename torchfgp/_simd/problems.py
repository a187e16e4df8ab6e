"""Loading local GP problems into lanes. Problem `g Q + q` is query q in group g, and a block fills every lane."""

from typing import NamedTuple

import numpy as np

from torchfgp._simd.cholesky import FORM, gather_points
from torchfgp._simd.compile import inlined, routine
from torchfgp._simd.vector import LANES


class Problems(NamedTuple):
    """The local GPs of Q queries in each of G groups."""

    x: np.ndarray  # (n, d) runs
    looseness: np.ndarray  # (n,) each run's multiple of its group's nugget
    weights: np.ndarray  # (n, R)
    scales: np.ndarray  # (G, d)
    forms: np.ndarray  # (G, 8)
    nuggets: np.ndarray  # (G,)
    columns: np.ndarray  # (G, 2) the range of each group's weights
    queries: np.ndarray  # (Q, d)
    rows: np.ndarray  # (G, Q, m) neighbours, with -1 for none


@inlined
def problem_in_lane(rows: np.ndarray, block: int, lane: int) -> tuple[int, int]:
    """The group and query in a lane. Lanes past the end repeat the last problem."""
    return divmod(min(LANES * block + lane, rows.shape[0] * rows.shape[1] - 1), rows.shape[1])


@routine
def load_block(
    problems: Problems, block: int, size: int, points: np.ndarray, form: np.ndarray, diagonal: np.ndarray
) -> int:
    """Fill the lanes with neighbours centred on their query, kernels and nuggets. Returns the widest group's width."""
    x, looseness, _, scales, forms, nuggets, columns, queries, rows = problems
    width = 0
    for lane in range(LANES):
        group, query = problem_in_lane(rows, block, lane)
        near = rows[group, query]
        gather_points(points, lane, size, x, near, queries[query], scales[group])
        for i in range(FORM):
            form[i * LANES + lane] = forms[group, i]
        for i in range(size):
            present = i < len(near) and near[i] >= 0
            diagonal[i * LANES + lane] = nuggets[group] * looseness[np.uint64(near[i])] if present else 0.0
        width = max(width, columns[group, 1] - columns[group, 0])
    return width


@routine
def load_weights(problems: Problems, block: int, first: int, count: int, stride: int, out: np.ndarray) -> None:
    """Put weight `first + c` of neighbour i in vector `i stride + c` of a zeroed buffer, where the group has one."""
    _, _, weights, _, _, _, columns, _, rows = problems
    for lane in range(LANES):
        group, query = problem_in_lane(rows, block, lane)
        column = columns[group, 0] + first
        width = np.uint64(max(0, min(count, columns[group, 1] - column)))
        for i in range(rows.shape[2]):
            if rows[group, query, i] >= 0:
                row = np.uint64(rows[group, query, i])
                at = np.uint64(i * stride * LANES + lane)
                for c in range(width):
                    out[at + np.uint64(LANES) * c] = weights[row, np.uint64(column) + c]
