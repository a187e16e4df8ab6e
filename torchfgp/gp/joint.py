"""Joint predictions through a sparse inverse Cholesky factor.

The queries are put in maximin order after the runs, and each is conditioned on the runs that its own prediction would
use and on its nearest earlier queries. Its error is then e_i = sum_j b_ij e_j + s_i z_i with z standard normal, so
samples cost time linear in the number of queries.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_memory
from torchfgp._parallel import run_ranges
from torchfgp._simd.compile import compiled, inlined
from torchfgp._simd.vector import LANES, Vector, fma, lane, load, scratch, splat, store
from torchfgp._support import progress
from torchfgp.errors import InputError, NumericalError
from torchfgp.gp import kernels
from torchfgp.gp.group import Group
from torchfgp.gp.linalg import report_jitter
from torchfgp.gp.model import WeightModel
from torchfgp.gp.vecchia_terms import LEAST_NUGGET, Sets, as_sets, factor_present, last_rows
from torchfgp.neighbors.maximin import maximin_order, ordered_neighbors
from torchfgp.neighbors.tree import Forest

EARLIER_QUERIES = 31  # they are counted apart from the runs, which a dense path would otherwise crowd out
_AT_ONCE = 2**18  # matrix entries in each batch of an exact GP, so that it stays in cache


@dataclass(frozen=True, eq=False)
class _Factor:
    """One group's errors at unit amplitude. All but `order` are listed in that order."""

    order: np.ndarray  # (Q,) rows of the queries
    earlier: np.ndarray  # (Q, k) the places j, or -1
    coefficients: np.ndarray  # (Q, k) b_ij
    deviations: np.ndarray  # (Q,) s_i

    def propagate(self, shocks: np.ndarray) -> np.ndarray:
        """Solve e_i = sum_j b_ij e_j + shock_i for shocks (Q, c), giving (Q, c) in the queries' own order."""
        solved, result = np.array(shocks, order="C"), np.empty(shocks.shape)
        cost = 2 * LANES * self.earlier.size
        arrays = self.earlier, self.coefficients, solved
        run_ranges(lambda a, b: _substitute(*arrays, LANES * a, LANES * b), -(-shocks.shape[1] // LANES), cost)
        result[self.order] = solved
        return result

    def variances(self, queries: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The errors' variances (Q,), for queries (Q, d) in their own order."""
        # Queries in one leaf of a tree depend on much the same earlier ones, so they share a pass.
        places = Forest(queries[self.order], scales[None]).rows[0, : len(queries)]
        found, result = np.empty(-(-len(places) // LANES) * LANES), np.empty(len(places))
        arrays = self.earlier, self.coefficients, self.deviations, places, found
        run_ranges(lambda a, b: _variances(*arrays, a, b), len(found) // LANES, 1e5)
        result[self.order[places]] = found[: len(places)]
        return result


def joint_moments(
    model: WeightModel, unit: Tensor, neighbors: int | None = None, *, noise: bool = True
) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """The joint distribution of the weights at points (Q, d) of the unit cube. It is not differentiable.

    An exact GP keeps the means and variances of `model.moments`. A local GP's move a little, because a query also
    learns from its predecessors' neighbours. With `noise`, each query is a new run with its own nugget.

    Returns:
        Means (Q, R), variances (Q, R), and a linear map from standard normals (count, Q, R) to errors (count, Q, R).
    """
    unit, count = unit.detach(), model.neighbor_count(neighbors)
    exact, factors = count == len(model.x), []
    held = (2 * EARLIER_QUERIES + (1 if exact else count)) * len(model.groups) + 5 * (count + EARLIER_QUERIES)
    require_memory(len(unit) * held, f"a joint prediction at {len(unit):,} points", "predict a shorter path")
    with torch.no_grad(), progress("Joint prediction", len(model.groups)) as bar:
        mean, variance, amplitude = _marginals(model, unit, count, noise)
        runs = model.index.search(unit, 1 if exact else count)  # (G, Q, m)
        gain = np.empty(mean.shape)  # each error over that of its group's factor
        for index, group in enumerate(model.groups if len(unit) else []):
            nugget = max(group.nugget if noise else 0.0, LEAST_NUGGET)  # the floor lets queries coincide
            if exact:
                factor = _exact_factor(model, index, unit, nugget, runs[index, :, 0])
            else:
                factor, detrended = _local_factor(model, group, unit, nugget, runs[index])
                mean[:, group.columns] += detrended
            share = factor.variances(as_numpy(unit), as_numpy(group.scales))[:, None]
            if not exact:
                variance[:, group.columns] = amplitude[:, group.columns] * share
            gain[:, group.columns] = np.sqrt(variance[:, group.columns] / share)
            factors.append((group.columns, factor))
            bar.update()
    return unit.new_tensor(mean), unit.new_tensor(variance), _Correlator(factors, gain)


def _marginals(model: WeightModel, unit: Tensor, count: int, noise: bool) -> tuple[np.ndarray, ...]:
    """Means, variances and amplitudes (Q, R). Of a local GP, the means are only the trend and the variances zero."""
    if unit.shape[1:] != model.x.shape[1:] or not unit.isfinite().all():
        raise InputError(f"queries must be finite and have shape (queries, {model.x.shape[1]})")
    zero = unit.new_zeros(len(unit), model.weights.shape[1])
    if count == len(model.x):
        parts = *model.moments(unit, count, noise=noise), zero
    else:
        trend = zero if model.trend is None else model.trend[0] + unit @ model.trend[1:]
        amplitude = model.parts(unit, count)[1] if model.amplitude is None else model.amplitude
        parts = trend, zero, amplitude * model.tilted(unit)[:, model.group_of]
    return tuple(as_numpy(part).copy() for part in parts)


@dataclass(frozen=True, eq=False)
class _Correlator:
    factors: list[tuple[slice, _Factor]]
    gain: np.ndarray  # (Q, R)

    def __call__(self, normals: Tensor) -> Tensor:
        if normals.ndim != 3 or normals.shape[1:] != self.gain.shape:
            raise InputError(f"normals must have shape (count, {len(self.gain)}, {self.gain.shape[1]})")
        draws, errors = as_numpy(normals.transpose(0, 1)), np.empty(normals.shape)
        for columns, factor in self.factors:
            shocks = draws[factor.order, :, columns] * factor.deviations[:, None, None]  # (Q, count, r)
            errors[..., columns] = (
                factor.propagate(shocks.reshape(len(shocks), -1)).reshape(shocks.shape).swapaxes(0, 1)
            )
        return torch.from_numpy(errors * self.gain).to(normals.device)


def _ordered(model: WeightModel, group: Group, unit: Tensor, nearest: Tensor) -> tuple[Tensor, Tensor]:
    """The order (Q,) of queries whose nearest runs are `nearest` (Q,), and their nearest earlier places (Q, k)."""
    order = maximin_order(unit, group.scales, initial=((unit - model.x[nearest]) * group.scales).norm(dim=1))
    return order, ordered_neighbors(unit[order], group.scales, min(EARLIER_QUERIES, len(unit) - 1), model.search)


def _factor(order: Tensor, earlier: Tensor, rows: np.ndarray, jitter: np.ndarray) -> _Factor:
    """From rows (Q, s) of the inverse Cholesky factor that begin with the earlier queries and end with the query."""
    report_jitter(int(np.count_nonzero(jitter)), float(jitter.max()))
    if not np.isfinite(rows).all():
        raise NumericalError("a correlation matrix cannot be factored; raise the nugget")
    coefficients = np.ascontiguousarray(-rows[:, : earlier.shape[1]] / rows[:, -1:])
    return _Factor(as_numpy(order), as_numpy(earlier), coefficients, 1 / rows[:, -1])


def _local_factor(
    model: WeightModel, group: Group, unit: Tensor, nugget: float, runs: Tensor
) -> tuple[_Factor, np.ndarray]:
    """The factor, and the detrended means (Q, r), given each query's nearest runs (Q, m)."""
    from scipy.sparse import csr_array

    n, (queries, count) = len(model.x), runs.shape
    order, earlier = _ordered(model, group, unit, runs[:, 0])
    runs, own = runs[order], torch.arange(n, n + queries, dtype=torch.int64, device=unit.device)
    sets = as_sets(torch.cat([torch.where(earlier >= 0, earlier + n, -1), runs], 1), own)
    nuggets = torch.cat([group.nugget * model.looseness, unit.new_full((queries,), nugget)])
    problem = Sets(torch.cat([model.x, unit[order]]), nuggets, sets, model.fast)
    rows, jitter = problem.factor_rows(dataclasses.replace(group, nugget=1.0))
    factor, first = _factor(order, earlier, rows, jitter), earlier.shape[1]
    on_runs = -rows[:, first : first + count] / rows[:, -1:]
    matrix = csr_array((on_runs.ravel(), as_numpy(runs).ravel(), count * np.arange(queries + 1)), shape=(queries, n))
    return factor, factor.propagate(matrix @ as_numpy(model.residuals[:, group.columns]))


def _exact_factor(model: WeightModel, index: int, unit: Tensor, nugget: float, nearest: Tensor) -> _Factor:
    """The factor of the exact GP's errors, whose correlation is k(a, b) less what all the runs explain."""
    group = model.groups[index]
    order, earlier = _ordered(model, group, unit, nearest)
    ordered, own = unit[order], torch.arange(len(unit), dtype=torch.int64, device=unit.device)
    n = len(model.x)
    require_memory(len(unit) * n, f"an exact joint prediction at {len(unit):,} points", "set neighbors=100 or so")
    explained = unit.new_zeros(len(unit), -(-n // LANES) * LANES)  # L^-1 k, padded to whole vectors
    step = max(1, _AT_ONCE // n)
    for part, rows in zip(ordered.split(step), explained.split(step), strict=True):
        rows[:, :n] = model.factors.solved_cross(index, part).T
    found = []
    for sets in as_sets(earlier, own).split(_AT_ONCE // (EARLIER_QUERIES + 1) ** 2):
        points = (ordered[sets] - ordered[sets[:, -1:]]) * group.scales
        matrix = kernels.correlation(group.kernel, points, points) - _products(explained, sets, model.fast)
        factor, jitter = factor_present(matrix, unit.new_tensor(nugget), sets >= 0)
        found.append((last_rows(factor), jitter))
    return _factor(order, earlier, *(as_numpy(torch.cat(column)) for column in zip(*found, strict=True)))


def _products(vectors: Tensor, sets: Tensor, fast: bool) -> Tensor:
    """The inner products (T, s, s) within each set (T, s) of vectors (Q, n); those of absent rows mean nothing."""
    sets = sets.clamp_min(0)
    if not fast:
        return torch.cat([(chosen := vectors[part]) @ chosen.mT for part in sets.split(32)])
    out = np.empty((*sets.shape, sets.shape[1]))
    arrays = as_numpy(vectors), as_numpy(sets), out
    run_ranges(lambda a, b: _set_products(*arrays, a, b), len(sets), vectors.shape[1] * sets.shape[1] ** 2 / LANES)
    return torch.from_numpy(out)


@inlined
def _total(value: Vector) -> float:
    total = 0.0
    for i in range(LANES):
        total += lane(value, i)
    return total


@compiled
def _set_products(vectors: np.ndarray, sets: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """Four rows by two at a time, read where they lie."""
    length = vectors.shape[1] // LANES
    for t in range(start, stop):
        for i in range(0, sets.shape[1], 4):
            p, q, r, s = length * sets[t, i], length * sets[t, i + 1], length * sets[t, i + 2], length * sets[t, i + 3]
            for j in range(0, i + 4, 2):
                first, second = length * sets[t, j], length * sets[t, j + 1]
                a = b = c = d = e = f = g = h = splat(0.0)
                for k in range(length):
                    u, v = load(vectors, first + k), load(vectors, second + k)
                    w, x, y, z = load(vectors, p + k), load(vectors, q + k), load(vectors, r + k), load(vectors, s + k)
                    a, b, c, d = fma(w, u, a), fma(x, u, b), fma(y, u, c), fma(z, u, d)
                    e, f, g, h = fma(w, v, e), fma(x, v, f), fma(y, v, g), fma(z, v, h)
                for k, value in enumerate((a, b, c, d, e, f, g, h)):
                    out[t, i + k % 4, j + k // 4] = out[t, j + k // 4, i + k % 4] = _total(value)


@compiled
def _substitute(earlier: np.ndarray, coefficients: np.ndarray, values: np.ndarray, start: int, stop: int) -> None:
    """Forward substitution in columns `start` to `stop - 1`."""
    for i in range(len(values)):
        own = values[i, start:stop]
        for k in range(earlier.shape[1]):
            if earlier[i, k] >= 0:
                other, coefficient = values[earlier[i, k], start:stop], coefficients[i, k]
                for c in range(len(own)):
                    own[c] += coefficient * other[c]


@compiled
def _variances(
    earlier: np.ndarray,
    coefficients: np.ndarray,
    deviations: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """One query in each lane: pass its dependence back through the order, summing its squared share of each z."""
    dependence, reached = scratch(len(places)), np.zeros(len(places), np.bool_)
    for i in range(len(places)):
        store(dependence, i, splat(0.0))
    for block in range(start, stop):
        total, last = splat(0.0), 0
        for item in range(LANES * block, min(len(places), LANES * (block + 1))):
            dependence[places[item] * LANES + item % LANES], reached[places[item]] = 1.0, True
            last = max(last, places[item])
        for i in range(last, -1, -1):
            if reached[i]:
                own, reached[i] = load(dependence, i), False
                store(dependence, i, splat(0.0))
                total = fma(own * own, splat(deviations[i] ** 2), total)
                for k in range(earlier.shape[1]):
                    j = earlier[i, k]
                    if j >= 0:
                        store(dependence, j, fma(splat(coefficients[i, k]), own, load(dependence, j)))
                        reached[j] = True
        store(out, block, total)
