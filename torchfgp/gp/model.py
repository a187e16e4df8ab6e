"""Gaussian processes for basis weights: local or exact, on the fast path or in torch."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_choice, require_count, require_shapes
from torchfgp._storage import stored
from torchfgp.errors import InputError, NumericalError
from torchfgp.gp.group import Group, on_fast_path, settings
from torchfgp.gp.left_out import Mates, exact_errors, search_apart
from torchfgp.gp.linalg import report_jitter
from torchfgp.gp.solvers import local, local_fast
from torchfgp.gp.solvers.exact import ExactFactors
from torchfgp.gp.surfaces import LearntMean, Nearby, Noise, Points
from torchfgp.neighbors import SEARCHES, NeighborIndex

BACKENDS = ("auto", "torch")
_NEIGHBORS_AT_ONCE = 2**24


class LeftOut(NamedTuple):
    """Predictions (T, R) of new runs at the inputs of T runs that were left out, before any tilt or doubt."""

    mean: Tensor
    latent: Tensor  # the GP's own variance
    nugget: Tensor  # what the nugget adds for one run of looseness 1


@stored("gp.WeightModel")
@dataclass(frozen=True, eq=False)
class WeightModel:
    """Independent GPs for R weights, in groups. It never changes; what it derives is cached and is not saved.

    Attributes:
        x: Distinct runs in the unit cube (n, d).
        weights: Their weights (n, R).
        groups: Groups that cover the weights in order.
        neighbors: Runs that each query is conditioned on; None, or n or more, is the exact GP.
        counts: Each run's precision (n,), which divides its nugget: the replicates that it averages, over its
            `noise_factor`.
        trend: Intercepts and slopes (1 + d, R) of the prior mean; None is zero.
        amplitude: The GPs' variances (R,); None estimates them from each query's neighbours, as w'K^-1 w / m.
        search: Which neighbour index to use.
        backend: "auto" takes the fast path where it can; "torch" never does.
        tilt: Coefficients (d + 2, G) of `tilt_features` in the log of each group's amplitude; None is no change.
        search_scales: The scales (G, d) under which neighbours are found; None is the groups' own.
        learnt_mean: A further part of the prior mean, such as a network's.
        noise: A stochastic simulator's noise, which then stands in for the nugget in a new run's variance.
        doubt: Further variances (R,) near runs whose gaps were filled in.
    """

    x: Tensor
    weights: Tensor
    groups: list[Group]
    neighbors: int | None = None
    counts: Tensor | None = None
    trend: Tensor | None = None
    amplitude: Tensor | None = None
    search: str = "auto"
    backend: str = "auto"
    tilt: Tensor | None = None
    search_scales: Tensor | None = None
    learnt_mean: LearntMean | None = None
    noise: Noise | None = None
    doubt: Nearby | None = None

    def __post_init__(self) -> None:
        (n, d), width = self.x.shape, self.groups[-1].stop
        shapes = {"x": (n, d), "weights": (n, width), "counts": (n,), "trend": (1 + d, width), "amplitude": (width,)}
        shapes["tilt"] = (d + 2, len(self.groups))
        shapes["search_scales"] = (len(self.groups), d)
        given = {name: (getattr(self, name), shape) for name, shape in shapes.items()}
        require_shapes("WeightModel", **{name: pair for name, pair in given.items() if pair[0] is not None})
        for group, start in zip(self.groups, [0] + [group.stop for group in self.groups], strict=False):
            require_shapes("Group", scales=(group.scales, (d,)))
            if group.start != start or not (min(n, d) and (self.x.sum() + group.scales.sum()).isfinite()):
                raise InputError("WeightModel needs finite runs and scales, and groups that cover the weights in order")
        if self.neighbors is not None:
            require_count(self.neighbors, "neighbors")
        require_choice(self.search, "search", SEARCHES)
        require_choice(self.backend, "backend", BACKENDS)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def neighbor_count(self, neighbors: int | None = None) -> int:
        """Runs in each conditioning set, which is also the Student-t degrees of freedom; n means the exact GP."""
        return min(len(self.x), neighbors or self.neighbors or len(self.x))

    @cached_property
    def fast(self) -> bool:
        return self.backend == "auto" and on_fast_path(self.x, self.groups)

    @cached_property
    def index(self) -> NeighborIndex:
        own = torch.stack([group.scales for group in self.groups])
        return NeighborIndex(
            self.x, own if self.search_scales is None else self.search_scales, self.search, self.backend
        )

    @cached_property
    def factors(self) -> ExactFactors:
        return ExactFactors(self.x, self.looseness, self.residuals, self.groups)

    @cached_property
    def looseness(self) -> Tensor:
        """Each run's multiple (n,) of its group's nugget."""
        return self.x.new_ones(len(self.x)) if self.counts is None else 1 / self.counts

    @cached_property
    def residuals(self) -> Tensor:
        """The weights less their prior mean (n, R)."""
        return self.weights - self.prior_mean(self.x) if self.has_prior_mean else self.weights

    @cached_property
    def group_of(self) -> Tensor:
        """Each weight's group (R,)."""
        owners = [index for index, group in enumerate(self.groups) for _ in range(group.width)]
        return torch.tensor(owners, dtype=torch.int64, device=self.x.device)

    @cached_property
    def nuggets(self) -> Tensor:
        """Each group's nugget (G,)."""
        return self.x.new_tensor([group.nugget for group in self.groups])

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The runs and groups as the fast path takes them: the first seven items of `_simd.problems.Problems`."""
        return as_numpy(self.x), as_numpy(self.looseness), as_numpy(self.residuals), *settings(self.groups)

    @cached_property
    def _on_host(self) -> "_Terms":
        return _Terms(*(None if part is None else as_numpy(part) for part in self._on_device))

    @cached_property
    def _on_device(self) -> "_Terms":
        noise = None if self.noise is None else self.noise.variance
        return _Terms(self.trend, self.amplitude, self.tilt, self.nuggets, self.group_of, noise)

    def _terms(self, unit: Points) -> "_Terms":
        return self._on_device if isinstance(unit, Tensor) else self._on_host

    @property
    def has_prior_mean(self) -> bool:
        return self.trend is not None or self.learnt_mean is not None

    def prior_mean(self, unit: Points) -> Any:
        """The weights' prior means (Q, R) at points (Q, d), as tensors or as arrays; a plain 0 if there are none."""
        trend = self._terms(unit).trend
        mean = 0.0 if trend is None else trend[0] + unit @ trend[1:]
        if self.learnt_mean is None:
            return mean
        learnt = self.learnt_mean(unit)
        blank = self.weights.shape[1] - learnt.shape[1]  # the last weights may only carry `doubt`
        if blank and isinstance(learnt, Tensor):
            return mean + torch.nn.functional.pad(learnt, (0, blank))
        return mean + (np.pad(learnt, ((0, 0), (0, blank))) if blank else learnt)

    def noise_factor(self, unit: Points) -> Points:
        """The simulator's noise variance (Q,) at points (Q, d), over its average. It multiplies the nugget."""
        return 0 * unit[:, 0] + 1 if self.noise is None else self.noise.factor(unit)

    def tilted(self, unit: Tensor) -> Tensor:
        """The factor (Q, G) that the tilt puts on each group's amplitude at points (Q, d)."""
        return unit.new_ones(len(unit), len(self.groups)) if self.tilt is None else _tilted(unit, self.tilt)

    def moments(self, unit: Tensor, neighbors: int | None = None, *, noise: bool = True) -> tuple[Tensor, Tensor]:
        """Means and variances (Q, R) of the weights at points (Q, d); differentiable where they require gradients.

        A variance is the squared scale of a Student-t. With `noise` it is that of a new run.
        """
        if self.fast and not (unit.requires_grad and torch.is_grad_enabled()):  # small arrays are quicker in NumPy
            points = as_numpy(unit)
            mean, variance = self.combine(points, self._fast_parts(points, self.neighbor_count(neighbors)), noise)
            return torch.from_numpy(mean), torch.from_numpy(variance)
        return self.combine(unit, self.parts(unit, neighbors), noise)

    def moments_numpy(self, unit: np.ndarray, neighbors: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """`moments` on arrays, with the least overhead, for samplers."""
        unit = np.ascontiguousarray(unit, dtype=np.float64)
        if not self.fast:
            mean, variance = self.moments(torch.tensor(unit, device=self.x.device), neighbors)
            return as_numpy(mean), as_numpy(variance)
        return self.combine(unit, self._fast_parts(unit, self.neighbor_count(neighbors), chains=True), True)

    def combine(self, unit: Points, parts: tuple[Points, ...], noise: bool) -> tuple[Points, Points]:
        """Means and variances (Q, R) from their `parts` at points (Q, d), on tensors or arrays alike."""
        mean, estimated, share = parts
        terms = self._terms(unit)
        amplitude = estimated if terms.amplitude is None else terms.amplitude
        if noise and self.noise is None:
            share = share + terms.nuggets
        if terms.tilt is not None:
            share = share * _tilted(unit, terms.tilt)
        variance = amplitude * share[:, terms.group_of]
        if noise and self.noise is not None:
            variance = variance + self.noise.factor(unit)[:, None] * terms.noise
        if self.doubt is not None:
            variance = variance + self.doubt(unit)
        return (mean + self.prior_mean(unit) if self.has_prior_mean else mean), variance

    def parts(self, unit: Tensor, neighbors: int | None = None, exclude: Tensor | None = None) -> tuple[Tensor, ...]:
        """Detrended means (Q, R), estimated amplitudes (Q, R) and unexplained shares (Q, G) of the prior variance."""
        count = self.neighbor_count(neighbors)
        if self.fast and not (unit.requires_grad and torch.is_grad_enabled()):
            arrays = self._fast_parts(as_numpy(unit), count, None if exclude is None else as_numpy(exclude))
            return tuple(torch.from_numpy(array) for array in arrays)
        if count == len(self.x):
            mean, share = self.factors.moments(unit)
            return mean, self.factors.amplitude.expand_as(mean), share
        results = []
        for part in self._chunks(len(unit), count):
            rows = self.index.search(unit[part], count, exclude=None if exclude is None else exclude[part])
            results.append(self.conditioned(unit[part], rows))
        return tuple(torch.cat(column) for column in zip(*results, strict=True))

    def conditioned(self, unit: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`parts` in torch, given each query's neighbours (G, Q, m)."""
        solved = [
            local.local_moments(
                self.x, g.nugget * self.looseness, self.residuals[:, g.columns], g.kernel, g.scales, unit, near
            )
            for g, near in zip(self.groups, rows, strict=True)
        ]
        mean, amplitude, share, jitter = zip(*solved, strict=True)
        _report(as_numpy(torch.stack(jitter)))
        return torch.cat(mean, 1), torch.cat(amplitude, 1), torch.stack(share, 1)

    def _chunks(self, queries: int, count: int) -> list[slice]:
        step = max(1, _NEIGHBORS_AT_ONCE // (count * len(self.groups)))
        return [slice(start, start + step) for start in range(0, max(1, queries), step)]

    def _fast_parts(
        self, unit: np.ndarray, count: int, exclude: np.ndarray | None = None, chains: bool = False
    ) -> tuple[np.ndarray, ...]:
        if unit.shape[1:] != self.x.shape[1:]:
            raise InputError(f"queries must have shape (queries, {self.x.shape[1]}), not {unit.shape}")
        if count == len(self.x):
            mean, share = self.factors.moments_numpy(unit)
            return mean, as_numpy(self.factors.amplitude)[None].repeat(len(unit), 0), share
        results = []
        for part in self._chunks(len(unit), count):
            search = self.index.plan(unit[part], count, None if exclude is None else exclude[part], chains=chains)
            *moments, jitter = local_fast.local_moments((*self.arrays, unit[part], search.rows), search)
            if jitter.any():
                _report(jitter)
                if not np.isfinite(moments[0]).all():
                    raise NumericalError("a correlation matrix cannot be factored; raise the nugget")
            results.append(tuple(moments))
        return results[0] if len(results) == 1 else tuple(np.concatenate(c) for c in zip(*results, strict=True))

    def leave_one_out(
        self, rows: Tensor, neighbors: int | None = None, mates: Mates | None = None
    ) -> tuple[Tensor, Tensor]:
        """Means and variances (T, R) of a new run at some of the runs' inputs, each given all but it and its mates."""
        return self.combine(self.x[rows], self._parts_without(rows, neighbors, mates), True)

    def left_out(self, rows: Tensor, neighbors: int | None = None, mates: Mates | None = None) -> LeftOut:
        """What the GPs alone make of `leave_one_out`, for an assessment to correct."""
        mean, estimated, share = self._parts_without(rows, neighbors, mates)
        amplitude = estimated if self.amplitude is None else self.amplitude.expand_as(mean)
        mean = mean + self.prior_mean(self.x[rows])
        return LeftOut(mean, amplitude * share[:, self.group_of], amplitude * self.nuggets[self.group_of])

    def leave_one_out_parts(self, rows: Tensor, neighbors: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """`leave_one_out` with the variance split into that of the mean response and the rest."""
        parts = self._parts_without(rows, neighbors, None)
        mean, latent = self.combine(self.x[rows], parts, False)
        return mean, latent, self.combine(self.x[rows], parts, True)[1] - latent

    def _parts_without(self, rows: Tensor, neighbors: int | None, mates: Mates | None) -> tuple[Tensor, ...]:
        """`parts` at some of the runs, each given all but it and its mates."""
        count = self.neighbor_count(neighbors)
        if count == len(self.x):
            mean, share = self._exact_without(rows, mates)
            share = (share - self.nuggets * self.looseness[rows, None]).clamp_min(0)
            return mean, self.factors.amplitude.expand_as(mean), share
        if mates is None:
            return self.parts(self.x[rows], neighbors, exclude=rows)
        near = search_apart(self.index, rows, count, mates)
        if not self.fast:
            return self.conditioned(self.x[rows], near)
        *parts, jitter = local_fast.local_moments((*self.arrays, as_numpy(self.x[rows]), as_numpy(near.int())))
        _report(jitter)
        return tuple(torch.from_numpy(part) for part in parts)

    def _exact_without(self, rows: Tensor, mates: Mates | None) -> tuple[Tensor, Tensor]:
        """Detrended means (T, R), and variances (T, G) over the amplitude with the nugget included."""
        if mates is None:
            mean, share = self.factors.leave_one_out
            return mean[rows], share[rows]
        pairs = zip(self.factors.factors, self.groups, strict=True)
        found = [exact_errors(factor, self.residuals[:, group.columns], rows, mates) for factor, group in pairs]
        errors, shares = zip(*found, strict=True)
        return self.residuals[rows] - torch.cat(errors, 1), torch.stack(shares, 1)

    def honest_folds(self) -> list[tuple[Tensor, "WeightModel"]]:
        """Rows of the runs, each with a model whose prior mean never trained on them."""
        if self.learnt_mean is None:
            return [(torch.arange(len(self.x), device=self.x.device), self)]
        return [(rows, self.with_mean(mean)) for rows, mean in self.learnt_mean.folds()]

    def with_mean(self, learnt_mean: LearntMean | None) -> "WeightModel":
        """The same model with another learnt mean. It shares the index, which does not depend on that."""
        model = dataclasses.replace(self, learnt_mean=learnt_mean)
        vars(model).update({name: vars(self)[name] for name in ("index",) if name in vars(self)})
        return model

    def with_variances(self, **changes: Any) -> "WeightModel":
        """The same model with another tilt, amplitude, noise or doubt. It shares all that its means depend on."""
        model = dataclasses.replace(self, **changes)
        vars(model).update({name: vars(self)[name] for name in ("index", "factors", "residuals") if name in vars(self)})
        return model

    def without(self, rows: Tensor) -> "WeightModel":
        """The same model, had some of its runs never been made."""
        kept = torch.ones(len(self.x), dtype=torch.bool, device=self.x.device)
        kept[rows] = False
        return dataclasses.replace(self.restricted(kept), neighbors=self.neighbors)

    def restricted(self, rows: Any) -> "WeightModel":
        """The exact GP on some of the runs, which is smooth in the query however large the ensemble."""
        rows = torch.as_tensor(rows, device=self.x.device)
        counts = None if self.counts is None else self.counts[rows]
        return dataclasses.replace(self, x=self.x[rows], weights=self.weights[rows], counts=counts, neighbors=None)


class _Terms(NamedTuple):
    """What `WeightModel.combine` reads, all as tensors or all as arrays."""

    trend: Any
    amplitude: Any
    tilt: Any
    nuggets: Any
    group_of: Any
    noise: Any


def tilt_features(unit: Tensor) -> Tensor:
    """A constant, the offsets from the cube's centre and the squared distance from it: (Q, d + 2)."""
    offset = unit.clamp(0, 1) - 0.5
    return torch.cat([torch.ones_like(offset[:, :1]), offset, offset.square().sum(1, keepdim=True)], 1)


def _tilted(unit: Any, tilt: Any) -> Any:
    offset = unit.clip(0, 1) - 0.5
    return math.e ** (tilt[0] + (offset[:, :, None] * (tilt[1:-1] + offset[:, :, None] * tilt[-1])).sum(1))


def _report(jitter: np.ndarray) -> None:
    report_jitter(int(np.count_nonzero(jitter)), float(jitter.max(initial=0)))
