"""Functions of the unit cube that a `WeightModel` carries beside its GPs. Each takes tensors and NumPy arrays alike."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_shapes
from torchfgp._storage import stored

Points = TypeVar("Points", Tensor, np.ndarray)
_AT_ONCE = 2**22  # distances held at once
_TOUCHING = 1e-6  # a squared distance, as a share of that between neighbouring centres


class LearntMean(Protocol):
    """A prior mean that was trained on the runs, and so fits them better than it fits new ones."""

    def __call__(self, unit: Any) -> Any:
        """The weights' prior means (Q, R) at points (Q, c)."""

    def folds(self) -> list[tuple[Tensor, Self]]:
        """Rows of the model's runs, each with a mean that never trained on them."""


@dataclass(frozen=True, eq=False)
class _Expansion:
    """Values (M, V) at centres (M, c) that are already multiplied by `scales` (c,)."""

    centres: Tensor
    scales: Tensor
    values: Tensor

    def __post_init__(self) -> None:
        count, width = self.centres.shape
        values = (self.values, (count, self.values.shape[1]))
        require_shapes(type(self).__name__, scales=(self.scales, (width,)), values=values)

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return as_numpy(self.centres), as_numpy(self.scales), as_numpy(self.values)

    def __call__(self, unit: Points) -> Points:
        """(Q, V) at points (Q, c)."""
        xp: Any = torch if isinstance(unit, Tensor) else np
        centres, scales, values = (self.centres, self.scales, self.values) if xp is torch else self._arrays
        step = max(1, _AT_ONCE // len(centres))
        parts = []
        for start in range(0, max(1, len(unit)), step):
            points = unit[start : start + step] * scales
            squared = (points**2).sum(1)[:, None] - 2 * points @ centres.T + (centres**2).sum(1)
            parts.append(self._combine(xp, squared.clip(0, None), values))
        return xp.concatenate(parts)

    def _combine(self, xp: Any, squared: Any, values: Any) -> Any:
        return xp.exp(-squared) @ values


@stored("gp.Bumps")
@dataclass(frozen=True, eq=False)
class Bumps(_Expansion):
    """A sum of Gaussian bumps, which falls to zero far from their centres."""


@stored("gp.Nearby")
@dataclass(frozen=True, eq=False)
class Nearby(_Expansion):
    """An average of the values that favours the nearest centres, which are scaled to lie about 1 apart."""

    def with_zeros_at(self, unit: Tensor) -> "Nearby":
        """The same with further centres (N, c), whose values are zero."""
        zeros = self.values.new_zeros(len(unit), self.values.shape[1])
        return Nearby(torch.cat([self.centres, unit * self.scales]), self.scales, torch.cat([self.values, zeros]))

    def _combine(self, xp: Any, squared: Any, values: Any) -> Any:
        nearness = (squared + _TOUCHING) ** -3.0
        return nearness @ values / nearness.sum(1)[:, None]


@stored("gp.Noise")
@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of a stochastic simulator, as it was measured.

    Attributes:
        variance: Each weight's noise variance (R,) in one run, where the factor is 1.
        shape: The log of that factor across the inputs, less `offset`; None is the same noise everywhere.
        offset: The log of the factor far from every run.
    """

    variance: Tensor
    shape: Bumps | None = None
    offset: float = 0.0

    def factor(self, unit: Points) -> Points:
        """The multiple (Q,) of `variance` at points (Q, c)."""
        if self.shape is None:
            return 0 * unit[:, 0] + 1
        return math.e ** (self.shape(unit)[:, 0] + self.offset)
