"""The exact GP: every run is a neighbour of every query, so each group is factored once."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_memory
from torchfgp._parallel import run_ranges
from torchfgp._simd.cholesky import correlate, correlation_and_slope
from torchfgp._simd.compile import compiled
from torchfgp._simd.shared_factor import eight_products, substitute
from torchfgp._simd.vector import LANES, fma, load, scratch, splat, store
from torchfgp.gp import kernels
from torchfgp.gp.group import Group
from torchfgp.gp.linalg import add_diagonal, cholesky, report_jitter, solve_lower
from torchfgp.gp.solvers.local import CHUNK


class ExactFactors:
    """Each group's Cholesky factor L (n, n) and solved weights L^-1 W (n, r)."""

    def __init__(self, x: Tensor, looseness: Tensor, weights: Tensor, groups: Sequence[Group]) -> None:
        n, self.x, self.groups, self.weights = len(x), x, groups, weights
        require_memory((len(groups) + 4) * n * n, f"an exact GP on {n:,} runs", "set neighbors=100 or so", x.device)
        size, widest = _rounded(n), _rounded(max(group.width for group in groups))
        # The transposed solved weights are further rows of the factor, and padding is zero.
        self.stacked = x.new_zeros(len(groups), size + widest, size)
        self.factors = self.stacked[:, :n, :n]
        self.solved = [rows[size : size + group.width, :n].T for rows, group in zip(self.stacked, groups, strict=True)]
        for index, group in enumerate(groups):
            factor, jitter = cholesky(add_diagonal(correlation_matrix(x, group), group.nugget * looseness), group.label)
            report_jitter(int(jitter > 0), float(jitter))
            self.factors[index] = factor
            self.solved[index].copy_(solve_lower(factor, weights[:, group.columns]))
        self.amplitude = torch.cat([solved.square().mean(0) for solved in self.solved])  # (R,)

    def solved_cross(self, index: int, queries: Tensor) -> Tensor:
        """L^-1 k (n, Q) for one group."""
        group = self.groups[index]
        cross = kernels.correlation(group.kernel, self.x * group.scales, queries * group.scales)
        return solve_lower(self.factors[index], cross)

    def moments(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """Means (Q, R) and unexplained shares (Q, G), in torch."""
        means, shares = [], []
        for part in queries.split(max(1, CHUNK // len(self.x))):
            crosses = (self.solved_cross(index, part) for index in range(len(self.groups)))
            pairs = [(k.T @ z, 1 - k.square().sum(0)) for k, z in zip(crosses, self.solved, strict=True)]
            means.append(torch.cat([mean for mean, _ in pairs], 1))
            shares.append(torch.stack([share for _, share in pairs], 1))
        return torch.cat(means), torch.cat(shares).clamp_min(0)

    @functools.cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return as_numpy(self.x), as_numpy(self.stacked)

    def fast_moments(self, settings: tuple[np.ndarray, ...], queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`moments` on the fast path, given the groups' scales, forms, nuggets and columns."""
        (x, stacked), (scales, forms, _, columns) = self._arrays, settings
        mean, share = np.empty((len(queries), self.weights.shape[1])), np.empty((len(queries), len(scales)))
        arrays = x, stacked, scales, forms, columns, queries, mean, share
        run_ranges(lambda a, b: _solve(*arrays, a, b), len(scales) * -(-len(queries) // LANES), 3 * len(x) ** 2)
        return mean, share

    @functools.cached_property
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each run's mean (n, R) given the others, and its variance (n, G) over the amplitude, nugget included."""
        means, shares = [], []
        for factor, solved, group in zip(self.factors, self.solved, self.groups, strict=True):
            inverse = solve_lower(factor, torch.eye(len(factor), dtype=factor.dtype, device=factor.device))
            shares.append(1 / inverse.square().sum(0))
            means.append(self.weights[:, group.columns] - shares[-1][:, None] * (inverse.T @ solved))
        return torch.cat(means, 1), torch.stack(shares, 1)


def _rounded(count: int) -> int:
    return -(-count // LANES) * LANES


def correlation_matrix(x: Tensor, group: Group, *, slope: bool = False) -> Tensor:
    """One group's correlations (n, n) between runs (n, d), without the nugget; or their `kernels.slope`."""
    scaled = x * group.scales
    if slope and x.device.type != "cpu":
        return kernels.slope(group.kernel, kernels.squared_distances(scaled, scaled))
    if x.device.type != "cpu" or not isinstance(group.kernel, str):
        return kernels.correlation(group.kernel, scaled, scaled)
    points, form = as_numpy(scaled), kernels.forms([group.kernel]).repeat(LANES)
    return torch.from_numpy(cross_correlations(points, as_columns(points), form, slope)[:, : len(x)])


def as_columns(points: np.ndarray) -> np.ndarray:
    """Points (n, d) as (d, N), padded to the whole blocks that `cross_correlations` works on."""
    columns = np.zeros((points.shape[1], -(-len(points) // 32) * 32))
    columns[:, : len(points)] = points.T
    return columns


def cross_correlations(queries: np.ndarray, columns: np.ndarray, form: np.ndarray, slope: bool = False) -> np.ndarray:
    """Correlations (Q, N), or their slopes, between scaled queries (Q, d) and scaled points (d, N)."""
    matrix = np.empty((len(queries), columns.shape[1]))
    run_ranges(
        lambda a, b: _correlations(queries, columns, form, slope, matrix, a, b), len(queries), 12 * matrix.shape[1]
    )
    return matrix


@compiled
def _correlations(
    queries: np.ndarray, columns: np.ndarray, form: np.ndarray, slope: bool, matrix: np.ndarray, start: int, stop: int
) -> None:
    vectors = columns.shape[1] // LANES
    for row in range(start, stop):
        for v in range(vectors):
            total = splat(0.0)
            for k in range(len(columns)):
                gap = load(columns, k * vectors + v) - splat(queries[row, k])
                total = fma(gap, gap, total)
            store(matrix[row], v, total)
        for v in range(vectors if slope else 0):
            store(matrix[row], v, correlation_and_slope(load(matrix[row], v), form)[1])
        correlate(matrix[row], 0, 0 if slope else vectors, form)


@compiled
def _solve(
    x: np.ndarray,
    stacked: np.ndarray,
    scales: np.ndarray,
    forms: np.ndarray,
    columns: np.ndarray,
    queries: np.ndarray,
    mean: np.ndarray,
    share: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """One query in each lane."""
    (n, d), size = x.shape, stacked.shape[2]
    point, form, solved, sums = scratch(d), scratch(8), scratch(size), scratch(8)
    for item in range(start, stop):
        group, block = divmod(item, (len(queries) + LANES - 1) // LANES)
        first, matrix = LANES * block, stacked[group]
        lanes = min(LANES, len(queries) - first)
        for k in range(d):
            for lane in range(LANES):
                point[k * LANES + lane] = queries[first + min(lane, lanes - 1), k] * scales[group, k]
        for i in range(8):
            store(form, i, splat(forms[group, i]))
        for i in range(size):
            total = splat(0.0)
            for k in range(d):
                gap = load(point, k) - splat(x[min(i, n - 1), k] * scales[group, k])
                total = fma(gap, gap, total)
            store(solved, i, total)
        correlate(solved, 0, size, form)
        substitute(matrix, n, solved, sums)
        total = splat(0.0)
        for i in range(n):
            total = fma(load(solved, i), load(solved, i), total)
        store(sums, 0, total)
        for lane in range(lanes):
            share[first + lane, group] = max(0.0, 1 - sums[lane])
        for column in range(columns[group, 0], columns[group, 1], 8):
            eight_products(matrix, size + column - columns[group, 0], solved, n, sums)
            for lane in range(lanes):
                for c in range(min(8, columns[group, 1] - column)):
                    mean[first + lane, column + c] = sums[c * LANES + lane]
