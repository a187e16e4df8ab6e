"""Growing each query's neighbourhood by the runs that most reduce a weighted sum of its GPs' variances.

Adding a run borders each GP's Cholesky factor with one row, which is the partitioned inverse in a stable form. Carrying
that row for every candidate keeps their variances, and their covariances with the query, up to date, so a step costs
one pass over the candidates for each run already chosen.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._parallel import run_ranges
from torchfgp._simd.cholesky import correlate, load4, store4
from torchfgp._simd.compile import compiled, routine
from torchfgp._simd.vector import LANES, fma, fnma, load, scratch, splat, store
from torchfgp.gp import kernels


class Criterion(NamedTuple):
    """The B GPs of Q queries, in order of query."""

    owner: Tensor  # (B,) the query of each
    scales: Tensor  # (B, d)
    importance: Tensor  # (B,) the weight of each GP's unexplained share at its query
    kernel: str
    nugget: float


def grow(offsets: Tensor, chosen: Tensor, count: int, criterion: Criterion, backend: str = "auto") -> Tensor:
    """Extend neighbourhoods to `count` runs, one run at a time; ties go to the earlier candidate.

    Args:
        offsets: Each query's candidates less the query (Q, C, d).
        chosen: The candidates (Q, k) that it holds already.
        count: How many it is to hold, at most C.
        criterion: Its GPs.
        backend: "auto" takes the fast path on the CPU; "torch" never does.

    Returns:
        The candidates (Q, count) in the order chosen.
    """
    queries, candidates, d = offsets.shape
    held = chosen.shape[1]
    chosen = torch.cat([chosen, chosen.new_zeros(queries, count - held)], 1)
    if backend != "auto" or offsets.device.type != "cpu":
        return _in_torch(offsets, chosen, held, criterion)
    columns = np.zeros((queries, d, (candidates // (4 * LANES) + 1) * 4 * LANES))  # the padding lies at the query
    columns[:, :, :candidates] = as_numpy(offsets).swapaxes(1, 2)
    edges = np.searchsorted(as_numpy(criterion.owner), np.arange(queries + 1))
    form = kernels.forms([criterion.kernel]).repeat(LANES)
    model = edges, as_numpy(criterion.scales), as_numpy(criterion.importance), form, float(criterion.nugget)
    sizes = candidates, held, int(np.diff(edges).max())
    run_ranges(lambda a, b: _grow(columns, chosen.numpy(), *model, *sizes, a, b), queries, 4 * candidates * count**2)
    return chosen


def _in_torch(offsets: Tensor, chosen: Tensor, held: int, criterion: Criterion) -> Tensor:
    owner, scales, importance, kernel, nugget = criterion
    points = torch.nn.functional.pad(offsets, (0, 0, 0, 1))[owner] * scales[:, None]  # (B, C + 1, d), the query last
    rows = points.new_zeros(len(owner), chosen.shape[1], points.shape[1])
    variance = torch.ones_like(rows[:, 0])
    each = torch.arange(len(owner), device=owner.device)
    covariance = kernels.of_squared_distance(kernel, points.square().sum(2))
    for step in range(chosen.shape[1]):
        if step >= held:
            gains = importance[:, None] * covariance.square() / (variance.clamp_min(0) + nugget)
            total = gains.new_zeros(len(chosen), gains.shape[1]).index_put_((owner,), gains, accumulate=True)
            chosen[:, step] = total[:, :-1].scatter(1, chosen[:, :step], -1.0).argmax(1)
        new = chosen[owner, step]
        row = (
            kernels.correlation(kernel, points[each, new, None], points)
            - rows[each, :step, new][:, None] @ rows[:, :step]
        )
        rows[:, step] = row[:, 0] * (variance[each, new, None].clamp_min(0) + nugget).rsqrt()
        variance -= rows[:, step].square()
        covariance -= rows[:, step] * rows[:, step, -1:]
    return chosen


# A GP's state is rows of `width` vectors: the candidates' variances, their covariances with the query, then the factor.


@routine
def _correlations(
    out: np.ndarray, at: int, columns: np.ndarray, new: int, scales: np.ndarray, form: np.ndarray
) -> None:
    """Write every candidate's correlation with candidate `new`, from vector `at`."""
    width = columns.shape[1] // LANES
    for v in range(width):
        total = splat(0.0)
        for k in range(len(columns)):
            gap = (load(columns, k * width + v) - splat(columns[k, new])) * splat(scales[k])
            total = fma(gap, gap, total)
        store(out, at + v, total)
    correlate(out, at, at + width, form)


@routine
def _border(state: np.ndarray, base: int, width: int, step: int, new: int, nugget: float) -> None:
    """Turn the correlations with candidate `new` into row `step` of the factor, and condition on that candidate."""
    own = base + (2 + step) * width
    for v in range(0, width, 4):
        a, b, c, e = load4(state, own + v)
        for row in range(base + 2 * width, own, width):
            entry = splat(state[np.uint64(row * LANES + new)])
            z = load4(state, row + v)
            a = fnma(entry, z[0], a)
            b = fnma(entry, z[1], b)
            c = fnma(entry, z[2], c)
            e = fnma(entry, z[3], e)
        store4(state, own + v, (a, b, c, e))
    pivot = 1 / np.sqrt(max(0.0, state[base * LANES + new]) + nugget)
    at_query = splat(state[(own + width) * LANES - 1] * pivot)
    for v in range(width):
        entry = load(state, own + v) * splat(pivot)
        store(state, own + v, entry)
        store(state, base + v, fnma(entry, entry, load(state, base + v)))
        store(state, base + width + v, fnma(entry, at_query, load(state, base + width + v)))


@routine
def _add_gains(gains: np.ndarray, state: np.ndarray, base: int, importance: float, nugget: float) -> None:
    size = np.uint64(len(gains))
    first = np.uint64(base * LANES)
    for c in range(size):
        covariance = state[first + size + c]
        gains[c] += importance * covariance * covariance / (max(0.0, state[first + c]) + nugget)


@compiled
def _grow(
    columns: np.ndarray,
    chosen: np.ndarray,
    edges: np.ndarray,
    scales: np.ndarray,
    importance: np.ndarray,
    form: np.ndarray,
    nugget: float,
    candidates: int,
    held: int,
    most: int,
    start: int,
    stop: int,
) -> None:
    width = columns.shape[2] // LANES
    count = chosen.shape[1]
    state = scratch(most * (count + 1) * width)
    gains = scratch(width)
    for query in range(start, stop):
        for step in range(held, count):
            for v in range(width):
                store(gains, v, splat(0.0))
            for gp in range(edges[query], edges[query + 1]):
                base = (gp - edges[query]) * (count + 1) * width
                if step == held:
                    for v in range(width):
                        store(state, base + v, splat(1.0))
                    _correlations(state, base + width, columns[query], width * LANES - 1, scales[gp], form)
                for row in range(0 if step == held else step - 1, step):
                    new = chosen[query, row]
                    _correlations(state, base + (2 + row) * width, columns[query], new, scales[gp], form)
                    _border(state, base, width, row, new, nugget)
                _add_gains(gains, state, base, importance[gp], nugget)
            for row in range(step):
                gains[chosen[query, row]] = -1.0
            best = 0
            for candidate in range(1, candidates):
                if gains[candidate] > gains[best]:
                    best = candidate
            chosen[query, step] = best
