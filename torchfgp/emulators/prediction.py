"""A predictive distribution over outputs, held as weights on a basis and expanded only on demand."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from torchfgp._checks import generator, require_count, require_fraction, require_memory
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError


class OutputCovariance(NamedTuple):
    """Query i's covariance across flattened outputs: `basis' diag(weight_variance[i]) basis + diag(diagonal[i])`."""

    basis: Tensor  # (R, D), or (Q, R, D) where each query has its own
    weight_variance: Tensor  # (Q, R)
    diagonal: Tensor  # (Q, D)

    def dense(self, query: int) -> Tensor:
        """One query's covariance matrix (D, D)."""
        basis = self.basis if self.basis.ndim == 2 else self.basis[query]
        require_memory(2 * basis.shape[1] ** 2, "a dense covariance", "use its factors", basis.device)
        return (basis.T * self.weight_variance[query]) @ basis + self.diagonal[query].diag()


def student_quantile(dof: float, probability: float) -> float:
    """The quantile of a Student-t that is scaled to unit variance."""
    return float(stdtrit(dof, probability)) * math.sqrt(1 - 2 / dof)


class Prediction:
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
    """

    def __init__(
        self,
        outputs: OutputSpace,
        weights: Tensor,
        weight_variance: Tensor,
        *,
        local: tuple[Tensor, Tensor, Tensor] | None = None,
        joint: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.outputs, self.weights, self.weight_variance, self._joint = outputs, weights, weight_variance, joint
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
        """Each query's covariance across outputs, in factored form."""
        if self.outputs.transform is not None:
            raise InputError("with an output transform the covariance has no factored form; estimate it from sample()")
        inflation = self.outputs.inflation
        diagonal = (self._residual * inflation).expand(len(self), -1)
        return OutputCovariance(self._basis * inflation.sqrt(), self.weight_variance, diagonal)

    def sample(self, count: int, *, seed: int = 0) -> Tensor:
        """Draw outputs (count, Q, *shape). Queries are independent unless they were predicted with `joint=True`."""
        count, (queries, width), dof = require_count(count, "count"), self.weights.shape, self.outputs.dof
        size = len(self.outputs.mean)
        self._require_room(4 * count + 2 * count * width / size)

        def normal(stream: int, last: int) -> Tensor:  # by query, so that adding queries leaves the first unchanged
            draws = generator(seed, stream).standard_normal((queries, count, last))
            return torch.from_numpy(draws).to(self.weights.device).transpose(0, 1)

        weights = (
            normal(0, width) * self.weight_variance.sqrt() if self._joint is None else self._joint(normal(0, width))
        )
        errors = _expand(weights, self._basis)  # (count, Q, D)
        if self._residual.any():
            errors = errors + normal(1, size) * self._residual.sqrt()
        if math.isfinite(dof):
            chi_square = generator(seed, 2).chisquare(dof, (queries if self._joint is None else 1, count))
            errors = errors * errors.new_tensor(np.sqrt((dof - 2) / chi_square).T)[..., None]
        return self._shaped(self._mapped(self._location() + errors * self.outputs.inflation.sqrt()))

    def _location(self) -> Tensor:
        self._require_room(2)
        return _expand(self.weights, self._basis).add_(self._centre)

    def _spread(self) -> Tensor:
        self._require_room(2)
        squares = self.outputs.squared_basis if self._basis is self.outputs.basis else self._basis.square()
        return _expand(self.weight_variance, squares).add_(self._residual).mul_(self.outputs.inflation)

    @cached_property
    def _mapped_moments(self) -> tuple[Tensor, Tensor]:
        location, sd = self._location(), self._spread().sqrt()
        nodes, masses = np.polynomial.hermite_e.hermegauss(15)
        middle, first, second = self._mapped(location), torch.zeros_like(sd), torch.zeros_like(sd)
        for node, mass in zip(nodes, masses / masses.sum(), strict=True):
            shift = self._mapped(location + node * sd) - middle
            first, second = first + mass * shift, second + mass * shift.square()
        return middle + first, (second - first.square()).clamp_min(0)

    def _mapped(self, values: Tensor) -> Tensor:
        return values if self.outputs.transform is None else self.outputs.transform.inverse(values)

    def _shaped(self, values: Tensor) -> Tensor:
        return values.reshape(*values.shape[:-1], *self.outputs.shape)

    def _require_room(self, copies: float) -> None:
        size = len(self.outputs.mean)
        what, remedy = f"expanding {len(self):,} predictions of {size:,} outputs", "predict in blocks of rows"
        require_memory(copies * len(self) * size, what, remedy, self.weights.device)


def _expand(weights: Tensor, basis: Tensor) -> Tensor:
    """(..., Q, R) on a shared (R, D) or a per-query (Q, R, D) basis."""
    return weights @ basis if basis.ndim == 2 else torch.einsum("...qr,qrd->...qd", weights, basis)
