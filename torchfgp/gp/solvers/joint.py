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
from torchfgp._simd.vector import LANES
from torchfgp._support import progress
from torchfgp.errors import InputError, NumericalError
from torchfgp.gp.group import Group
from torchfgp.gp.linalg import report_jitter
from torchfgp.gp.model import WeightModel
from torchfgp.gp.solvers import joint_fast
from torchfgp.gp.solvers.vecchia import LEAST_NUGGET, Sets, as_sets
from torchfgp.neighbors.maximin import maximin_order, ordered_neighbors
from torchfgp.neighbors.tree import Forest

EARLIER_QUERIES = 31  # they are counted apart from the runs, which a dense path would otherwise crowd out
_MOST_NUGGET = 1e6  # for weights that have no amplitude
_AT_ONCE = 1024  # queries in each batch of an exact GP
_BAND = 1.5  # along a path, queries whose places in the order are within this ratio have alike predecessors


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
        run_ranges(
            lambda a, b: joint_fast.substitute(*arrays, LANES * a, LANES * b), -(-shocks.shape[1] // LANES), cost
        )
        result[self.order] = solved
        return result

    def variances(self, queries: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The errors' variances (Q,), for queries (Q, d) in their own order."""
        # Queries in one leaf of a tree depend on much the same earlier ones, so they share a pass.
        places = Forest(queries[self.order], scales[None]).rows[0, : len(queries)]
        found, result = np.empty(-(-len(places) // LANES) * LANES), np.empty(len(places))
        arrays = self.earlier, self.coefficients, self.deviations, places, found
        run_ranges(lambda a, b: joint_fast.variances(*arrays, a, b), len(found) // LANES, 1e5)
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
    unit = unit.detach()
    count = model.neighbor_count(neighbors)
    exact = count == len(model.x)
    held = (2 * EARLIER_QUERIES + (1 if exact else count)) * len(model.groups) + 5 * (count + EARLIER_QUERIES)
    require_memory(len(unit) * held, f"a joint prediction at {len(unit):,} points", "predict a shorter path")
    factors = []
    with torch.no_grad(), progress("Joint prediction", len(model.groups)) as bar:
        mean, amplitude, white = _prior(model, unit, count, noise)
        doubt = np.zeros(mean.shape) if model.doubt is None else as_numpy(model.doubt(unit))  # it is smooth
        runs = model.index.search(unit, 1 if exact else count)  # (G, Q, m)
        variance = np.empty(mean.shape)
        gain = np.empty(mean.shape)  # an error over that of its group's factor
        for index, group in enumerate(model.groups if len(unit) else []):
            columns = group.columns
            own = (white - doubt)[:, columns].sum(1).clip(0) / amplitude[:, columns].sum(1).clip(1e-300)
            own = own.clip(max=_MOST_NUGGET)
            nuggets = unit.new_tensor(own.clip(LEAST_NUGGET))  # the floor lets queries coincide
            if exact:
                factor, detrended, unexplained = _exact_factor(model, index, unit, nuggets, runs[index, :, 0])
            else:
                factor, detrended = _local_factor(model, group, unit, nuggets, runs[index])
            implied = factor.variances(as_numpy(unit), as_numpy(group.scales))[:, None]
            share = unexplained if exact else (implied - own[:, None]).clip(0)
            mean[:, columns] += detrended
            variance[:, columns] = amplitude[:, columns] * share + white[:, columns]
            gain[:, columns] = np.sqrt(variance[:, columns] / implied)
            factors.append((columns, factor))
            bar.update()
    return unit.new_tensor(mean), unit.new_tensor(variance), _Correlator(factors, gain)


def _prior(model: WeightModel, unit: Tensor, count: int, noise: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prior means, the amplitudes, and the variances that no run explains; each (Q, R)."""
    if unit.shape[1:] != model.x.shape[1:] or not unit.isfinite().all():
        raise InputError(f"queries must be finite and have shape (queries, {model.x.shape[1]})")
    zero = unit.new_zeros(len(unit), model.weights.shape[1])
    amplitude = model.amplitude
    if amplitude is None:
        amplitude = model.factors.amplitude if count == len(model.x) else model.parts(unit, count)[1]
    mean, white = model.combine(unit, (zero, amplitude, unit.new_zeros(len(unit), len(model.groups))), noise)
    return as_numpy(mean), as_numpy(amplitude * model.tilted(unit)[:, model.group_of]), as_numpy(white)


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
    return order, ordered_neighbors(
        unit[order], group.scales, min(EARLIER_QUERIES, len(unit) - 1), model.search, model.backend
    )


def _factor(order: Tensor, earlier: Tensor, rows: np.ndarray, jitter: np.ndarray) -> _Factor:
    """From rows (Q, s) of the inverse Cholesky factor that begin with the earlier queries and end with the query."""
    report_jitter(int(np.count_nonzero(jitter)), float(jitter.max()))
    if not np.isfinite(rows).all():
        raise NumericalError("a correlation matrix cannot be factored; raise the nugget")
    coefficients = np.ascontiguousarray(-rows[:, : earlier.shape[1]] / rows[:, -1:])
    return _Factor(as_numpy(order), as_numpy(earlier), coefficients, 1 / rows[:, -1])


def _local_factor(
    model: WeightModel, group: Group, unit: Tensor, own: Tensor, runs: Tensor
) -> tuple[_Factor, np.ndarray]:
    """The factor, and the detrended means (Q, r), given each query's nugget (Q,) and nearest runs (Q, m)."""
    from scipy.sparse import csr_array

    n, (queries, count) = len(model.x), runs.shape
    order, earlier = _ordered(model, group, unit, runs[:, 0])
    runs = runs[order]
    places = torch.arange(n, n + queries, dtype=torch.int64, device=unit.device)
    sets = as_sets(torch.cat([torch.where(earlier >= 0, earlier + n, -1), runs], 1), places)
    nuggets = torch.cat([group.nugget * model.looseness, own[order]])
    problem = Sets(torch.cat([model.x, unit[order]]), nuggets, sets, model.fast)
    rows, jitter = problem.factor_rows(dataclasses.replace(group, nugget=1.0))
    factor, first = _factor(order, earlier, rows, jitter), earlier.shape[1]
    on_runs = -rows[:, first : first + count] / rows[:, -1:]
    matrix = csr_array((on_runs.ravel(), as_numpy(runs).ravel(), count * np.arange(queries + 1)), shape=(queries, n))
    return factor, factor.propagate(matrix @ as_numpy(model.residuals[:, group.columns]))


def _exact_factor(
    model: WeightModel, index: int, unit: Tensor, nuggets: Tensor, nearest: Tensor
) -> tuple[_Factor, np.ndarray, np.ndarray]:
    """The factor of the exact GP's errors, whose correlation is k(a, b) less what all the runs explain.

    Returns:
        The factor, the detrended means (Q, r), and the unexplained shares (Q, 1) of the prior variance.
    """
    group, n, count = model.groups[index], len(model.x), len(unit)
    require_memory(count * n, f"an exact joint prediction at {count:,} points", "set neighbors=100 or so")
    order, earlier = _ordered(model, group, unit, nearest)
    explained, places = _solved_cross(model, index, unit), torch.arange(count, dtype=torch.int64, device=unit.device)
    sets = as_sets(torch.where(earlier >= 0, order[earlier], -1), order)
    visits = np.lexsort((as_numpy(order), np.log1p(as_numpy(places)) // np.log(_BAND)))
    rows, jitter = np.empty(sets.shape), np.empty(count)
    for part in np.split(visits, range(_AT_ONCE, count, _AT_ONCE)):
        problem = Sets(unit, nuggets, sets[part], model.fast)
        products = _products(explained, problem.rows, model.fast)
        rows[part], jitter[part] = problem.factor_rows(dataclasses.replace(group, nugget=1.0), products)
    mean, unexplained = explained[:, :n] @ model.factors.solved[index], 1 - explained.norm(dim=1, keepdim=True) ** 2
    return _factor(order, earlier, rows, jitter), as_numpy(mean), as_numpy(unexplained.clamp_min(0))


def _solved_cross(model: WeightModel, index: int, unit: Tensor) -> Tensor:
    """One group's L^-1 k (Q, n), perhaps with further columns of zeros."""
    if not model.fast:
        return torch.cat([model.factors.solved_cross(index, part).T for part in unit.split(_AT_ONCE)])
    solved = model.factors.solved_cross_numpy(index, as_numpy(unit))
    return torch.from_numpy(np.pad(solved, ((0, 0), (0, -solved.shape[1] % LANES))))


def _products(vectors: Tensor, sets: Tensor, fast: bool) -> Tensor:
    """The inner products (T, s, s) within each set (T, s) of vectors (Q, n)."""
    if fast:
        return torch.from_numpy(joint_fast.set_products(as_numpy(vectors), as_numpy(sets)))
    return torch.cat([(chosen := vectors[part]) @ chosen.mT for part in sets.split(32)])
