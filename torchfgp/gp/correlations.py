"""Whole matrices of correlations between two sets of points, on the fast path where it serves."""

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._parallel import run_ranges
from torchfgp._simd.cholesky import correlate, correlation_and_slope, load4, radius, store4
from torchfgp._simd.compile import compiled
from torchfgp._simd.vector import LANES, fma, load, scratch, splat, store
from torchfgp.gp import kernels

_BLOCK = 4 * LANES  # numbers that the compiled loops take at a time
_COST = 30  # operations for one correlation


def cross_correlations(kernel: kernels.Kernel, a: Tensor, b: Tensor) -> Tensor:
    """`kernels.correlation` (A, B) of scaled points (A, d) and (B, d)."""
    needs_gradient = torch.is_grad_enabled() and (a.requires_grad or b.requires_grad)
    if isinstance(kernel, str) and a.is_cpu and not needs_gradient:
        return _compiled_matrix(kernel, a, b, slope=False)
    return kernels.correlation(kernel, a, b)


def cross_slopes(kernel: str, a: Tensor, b: Tensor) -> Tensor:
    """`kernels.slope` (A, B) of scaled points (A, d) and (B, d), without gradients."""
    if a.is_cpu:
        return _compiled_matrix(kernel, a, b, slope=True)
    return kernels.slope(kernel, kernels.squared_distances(a, b))


def _compiled_matrix(kernel: str, a: Tensor, b: Tensor, *, slope: bool) -> Tensor:
    points = as_numpy(a)
    columns = np.zeros((b.shape[1], len(b) + -len(b) % _BLOCK))
    columns[:, : len(b)] = as_numpy(b).T
    form = kernels.forms([kernel]).repeat(LANES)
    matrix = np.empty((len(a), len(b)))
    run_ranges(lambda start, stop: _fill(points, columns, form, slope, matrix, start, stop), len(a), _COST * len(b))
    return torch.from_numpy(matrix)


@compiled
def _fill(
    points: np.ndarray, columns: np.ndarray, form: np.ndarray, slope: bool, matrix: np.ndarray, start: int, stop: int
) -> None:
    """Write some rows of the matrix between points (A, d) and the padded transpose (d, B) of the others."""
    vectors = columns.shape[1] // LANES
    line = scratch(vectors)
    for row in range(start, stop):
        for v in range(0, vectors, 4):
            a = b = c = e = splat(0.0)
            for k in range(len(columns)):
                others = load4(columns, k * vectors + v)
                own = splat(points[row, k])
                gaps = others[0] - own, others[1] - own, others[2] - own, others[3] - own
                a = fma(gaps[0], gaps[0], a)
                b = fma(gaps[1], gaps[1], b)
                c = fma(gaps[2], gaps[2], c)
                e = fma(gaps[3], gaps[3], e)
            store4(line, v, (a, b, c, e))
        if slope:
            for v in range(vectors):
                store(line, v, correlation_and_slope(radius(load(line, v), form), form)[1])
        else:
            correlate(line, 0, vectors, form)
        target = matrix[row]
        for j in range(np.uint64(len(target))):
            target[j] = line[j]
