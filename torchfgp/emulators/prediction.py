"""A predictive distribution over outputs, held as weights on a basis and expanded only on demand."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from torchfgp._checks import generator, require_count, require_fraction, require_memory
from torchfgp.ensemble import export
from torchfgp.ensemble.ids import RunIds
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import InputError

_NODES = 15  # of the quadrature through a transform


class OutputCovariance(NamedTuple):
    """Query i's covariance across flattened outputs: `basis' diag(weight_variance[i]) basis + diag(diagonal[i])`."""

    basis: Tensor  # (K, D) shapes of error, or (Q, K, D) where each query has its own
    weight_variance: Tensor  # (Q, K)
    diagonal: Tensor  # (Q, D)

    def dense(self, query: int) -> Tensor:
        """One query's covariance matrix (D, D)."""
        basis = self.basis if self.basis.ndim == 2 else self.basis[query]
        require_memory(2 * basis.shape[1] ** 2, "a dense covariance", "use its factors", basis.device)
        return (basis.T * self.weight_variance[query]) @ basis + self.diagonal[query].diag()


def student_quantile(dof: float, probability: float) -> float:
    """The quantile of a Student-t that is scaled to unit variance."""
    return float(stdtrit(dof, probability)) * math.sqrt(1 - 2 / dof)


def mapped_moments(transform: Transform, location: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance, on the user's scale, of what is normal on the transformed one."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(_NODES)
    sd = variance.sqrt()
    middle = transform.inverse(location)
    first = torch.zeros_like(middle)
    second = torch.zeros_like(middle)
    for node, mass in zip(nodes.tolist(), (masses / masses.sum()).tolist(), strict=True):
        shift = transform.inverse(location + node * sd) - middle
        first = first + mass * shift
        second = second + mass * shift.square()
    return middle + first, (second - first.square()).clamp_min(0)


class Queries(NamedTuple):
    """What a prediction was asked for, as `ensemble.export` labels it."""

    outputs: OutputSpace
    inputs: InputSpace | None = None
    x: Tensor | None = None
    columns: Sequence[int] | None = None
    ids: RunIds | None = None
    dimension: str = "run"


class Labelled(ABC):
    """A distribution over outputs that can hand back its results with their names and axes."""

    _asked: Queries

    @property
    @abstractmethod
    def mean(self) -> Tensor: ...

    @property
    @abstractmethod
    def sd(self) -> Tensor: ...

    @abstractmethod
    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]: ...

    def to_xarray(self, level: float = 0.95) -> Any:
        """An xarray `Dataset` of `mean`, `sd`, and the `low` and `high` ends of the interval at `level`."""
        return self._export(export.to_xarray, level)

    def to_pandas(self, level: float = 0.95) -> Any:
        """A pandas frame of the same, with a row for each query and output."""
        return self._export(export.to_pandas, level)

    def _export(self, convert: Callable[..., Any], level: float) -> Any:
        low, high = self.interval(level)
        labels = self._asked._asdict()
        return convert(labels.pop("outputs"), {"mean": self.mean, "sd": self.sd, "low": low, "high": high}, **labels)


class Prediction(Labelled):
    """What an emulator expects at Q queries. Results are in the user's units, with shape (Q, *shape).

    A query's weights are jointly Student-t: they share one chi-square variable, so every output is Student-t too and
    `interval` agrees with `sample`. With an output transform, intervals and samples are mapped back exactly, while
    `mean` and `variance` integrate the inverse over a normal with the same variance.

    Emulators make predictions; users do not.

    Args:
        outputs: The basis and the rest of the output space.
        weights: The weights' means (Q, R).
        weight_variance: Their variances (Q, R), before `outputs.inflation`.
        local: Each query's own centre (Q, D), basis (Q, R, D) and residual variance (Q, 1 or D), in place of those of
            `outputs`.
        joint: Turns standard normals (count, Q, R) into the weights' errors, correlated across queries.
        inputs: The input space, which with the queries `x` (Q, d) and their `ids` labels `to_xarray` and `to_pandas`.
    """

    def __init__(
        self,
        outputs: OutputSpace,
        weights: Tensor,
        weight_variance: Tensor,
        *,
        local: tuple[Tensor, Tensor, Tensor] | None = None,
        joint: Callable[[Tensor], Tensor] | None = None,
        inputs: InputSpace | None = None,
        x: Tensor | None = None,
        ids: RunIds | None = None,
    ) -> None:
        self.outputs = outputs
        self.weights = weights
        self.weight_variance = weight_variance
        self._joint = joint
        self._asked = Queries(outputs, inputs, x, None, ids)
        self._centre, self._basis, self._residual = local or (outputs.mean, outputs.basis, outputs.residual_variance)

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Prediction(queries={len(self)}, shape={self.outputs.shape})"

    @cached_property
    def mean(self) -> Tensor:
        """The expected outputs (Q, *shape)."""
        return self._shaped(self._location() if self.outputs.transform is None else self._mapped_moments[0])

    @cached_property
    def variance(self) -> Tensor:
        """The outputs' variances (Q, *shape)."""
        return self._shaped(self._spread() if self.outputs.transform is None else self._mapped_moments[1])

    @property
    def median(self) -> Tensor:
        """The outputs' medians (Q, *shape). They differ from `mean` only with a transform, and are then steadier."""
        return self._shaped(self._mapped(self._location()))

    @property
    def sd(self) -> Tensor:
        """The outputs' standard deviations (Q, *shape)."""
        return self.variance.sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends (Q, *shape) of each output's equal-tailed interval."""
        reach = student_quantile(self.outputs.dof, 0.5 + require_fraction(level, "level") / 2) * self._spread().sqrt()
        location = self._location()
        low, high = self._mapped(location - reach), self._mapped(location + reach)
        if self.outputs.transform is not None:  # it may be decreasing
            low, high = torch.minimum(low, high), torch.maximum(low, high)
        return self._shaped(low), self._shaped(high)

    def covariance(self) -> OutputCovariance:
        """Each query's covariance across outputs, in factored form. Its diagonal is `variance`."""
        if self.outputs.transform is not None:
            raise InputError("with an output transform the covariance has no factored form; estimate it from sample()")
        return self._factors()

    def _factors(self) -> OutputCovariance:
        outputs = self.outputs
        basis = self._basis * outputs.inflation.sqrt()
        diagonal = (self._residual * outputs.inflation).expand(len(self), -1)
        if outputs.correlation is None or self._basis is not outputs.basis:
            return OutputCovariance(basis, self.weight_variance, diagonal)
        self._require_room(3)
        residual = outputs.residual_variance * outputs.inflation
        tail_factor = diagonal.sum(1, keepdim=True) / residual.sum().clamp_min(1e-300)  # noise may vary by query
        return OutputCovariance(*outputs.correlation.factors(basis, self.weight_variance, residual, tail_factor))

    def sample(self, count: int, *, seed: int = 0) -> Tensor:
        """Draw outputs (count, Q, *shape). Queries are independent unless they were predicted with `joint=True`."""
        count = require_count(count, "count")
        basis, variances, diagonal = self._factors()
        queries, width = variances.shape
        size = len(self.outputs.mean)
        self._require_room(4 * count + 2 * count * width / size)

        def normal(stream: int, last: int) -> Tensor:  # by query, so that adding queries leaves the first unchanged
            draws = generator(seed, stream).standard_normal((queries, count, last))
            return torch.from_numpy(draws).to(self.weights.device).transpose(0, 1)

        standard = normal(0, width) if self._joint is None else self._across_queries(normal, width)
        errors = _expand(standard * variances.sqrt(), basis)  # (count, Q, D)
        if diagonal.any():
            errors = errors + normal(1, size) * diagonal.sqrt()
        if math.isfinite(dof := self.outputs.dof):
            chi_square = generator(seed, 2).chisquare(dof, (queries if self._joint is None else 1, count))
            errors = errors * errors.new_tensor(np.sqrt((dof - 2) / chi_square).T)[..., None]
        return self._shaped(self._mapped(self._location() + errors))

    def _across_queries(self, normal: Callable[[int, int], Tensor], width: int) -> Tensor:
        """Standard normals (count, Q, width), correlated across queries as the weights are.

        The last R belong to the weights. Measured shapes of error come before them, and take the weights' in turn.
        """
        assert self._joint is not None
        weights = self.weights.shape[1]
        sd = self.weight_variance.sqrt().clamp_min(1e-300)
        streams = range(3, 3 + -(-(width - weights) // weights))
        own, *more = (self._joint(normal(stream, weights)) / sd for stream in (0, *streams))
        return torch.cat([torch.cat(more, 2)[..., : width - weights], own], 2) if more else own

    def _location(self) -> Tensor:
        self._require_room(2)
        return _expand(self.weights, self._basis).add_(self._centre)

    def _spread(self) -> Tensor:
        self._require_room(2)
        squares = self.outputs.squared_basis if self._basis is self.outputs.basis else self._basis.square()
        return _expand(self.weight_variance, squares).add_(self._residual).mul_(self.outputs.inflation)

    @cached_property
    def _mapped_moments(self) -> tuple[Tensor, Tensor]:
        assert self.outputs.transform is not None
        return mapped_moments(self.outputs.transform, self._location(), self._spread())

    def _mapped(self, values: Tensor) -> Tensor:
        return values if self.outputs.transform is None else self.outputs.transform.inverse(values)

    def _shaped(self, values: Tensor) -> Tensor:
        return self.outputs.hide(values).reshape(*values.shape[:-1], *self.outputs.shape)

    def _require_room(self, copies: float) -> None:
        size = len(self.outputs.mean)
        what, remedy = f"expanding {len(self):,} predictions of {size:,} outputs", "predict in blocks of rows"
        require_memory(copies * len(self) * size, what, remedy, self.weights.device)


def _expand(weights: Tensor, basis: Tensor) -> Tensor:
    """(..., Q, R) on a shared (R, D) or a per-query (Q, R, D) basis."""
    return weights @ basis if basis.ndim == 2 else torch.einsum("...qr,qrd->...qd", weights, basis)
