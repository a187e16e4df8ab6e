"""Priors in the user's units, and the map to the unconstrained coordinates that samplers move in.

The built-in priors are closed forms that run on NumPy or torch, and their coordinates are standard normal. Pyro is
imported only when a user brings a prior or asks for one as a distribution.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import ExpTransform, Transform, constraints

from torchfgp._checks import CPU
from torchfgp._storage import stored
from torchfgp._support import load_pyro
from torchfgp.calibration.arrays import Array, Constants, namespace, tensor
from torchfgp.calibration.user_priors import UserPrior
from torchfgp.errors import InputError


@stored("calibration.Builtin")
@dataclass(frozen=True)
class Builtin:
    """A prior on one number that needs neither Pyro nor torch; make it with one of the class methods."""

    kind: str
    first: float
    second: float

    @classmethod
    def uniform(cls, low: float, high: float) -> "Builtin":
        """Uniform between two bounds."""
        return cls("uniform", float(low), float(high))

    @classmethod
    def log_uniform(cls, low: float, high: float) -> "Builtin":
        """Uniform in the logarithm, between two positive bounds."""
        return cls("log_uniform", float(low), float(high))

    @classmethod
    def half_cauchy(cls, median: float) -> "Builtin":
        """Half-Cauchy: flat near zero and heavy-tailed, for a standard deviation."""
        return cls("half_cauchy", float(median), 1.0)

    @classmethod
    def log_normal(cls, median: float, log_sd: float) -> "Builtin":
        """Log-normal, for a lengthscale."""
        return cls("log_normal", float(median), float(log_sd))

    def __str__(self) -> str:
        if self.kind == "half_cauchy":
            return f"half-Cauchy with median {self.first:.3g}"
        if self.kind == "log_normal":
            return f"log-normal with median {self.first:.3g} and log standard deviation {self.second:.3g}"
        return f"{self.kind.replace('_', '-')} from {self.first:.6g} to {self.second:.6g}"

    def distribution(self, device: torch.device = CPU) -> Any:
        """The same prior as a Pyro distribution."""
        dist = load_pyro().distributions
        first, second = torch.tensor([self.first, self.second], dtype=torch.float64, device=device)
        if self.kind == "uniform":
            return dist.Uniform(first, second)
        if self.kind == "log_uniform":
            return dist.TransformedDistribution(dist.Uniform(first.log(), second.log()), _ExpOnto(first, second))
        return dist.HalfCauchy(first) if self.kind == "half_cauchy" else dist.LogNormal(first.log(), second)


class _ExpOnto(ExpTransform):
    """The exponential, declaring the interval that it reaches, so that Pyro's samplers keep within it."""

    codomain: Any

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.codomain = constraints.interval(low, high)


class _NormalCoordinates:
    """A prior on `count` numbers that is a map of their quantiles from standard normal coordinates (Q, count)."""

    count = 1

    def log_density(self, z: Array) -> Array:
        """The (Q,) log prior density of the coordinates."""
        return -0.5 * ((z * z).sum(-1) + self.count * math.log(2 * math.pi))

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draws, count) coordinates."""
        return rng.standard_normal((count, self.count))


class _Family(_NormalCoordinates):
    """The built-in priors of one kind."""

    def __init__(self, priors: list[Builtin]) -> None:
        self.kind = priors[0].kind
        self.count = len(priors)
        first, second = np.array([[prior.first, prior.second] for prior in priors]).T
        width = np.log(second / first) if self.kind == "log_uniform" else second - first
        self.constants = Constants(first=first, second=second, width=width)

    def constrain(self, z: Array) -> Array:
        xp, c = namespace(z), self.constants.like(z)
        if self.kind == "log_normal":
            return c.first * xp.exp(c.second * z)
        if self.kind == "uniform":
            return c.first + c.width * _normal_cdf(z)
        if self.kind == "log_uniform":
            return c.first * xp.exp(c.width * _normal_cdf(z))
        return c.first * xp.sin(math.pi / 2 * _normal_cdf(z)) / xp.sin(math.pi / 2 * _normal_cdf(-z))

    def unconstrain(self, values: Tensor) -> Tensor:
        c = self.constants.like(values)
        if self.kind == "log_normal":
            return (values / c.first).log() / c.second
        if self.kind == "uniform":
            return torch.special.ndtri((values - c.first) / c.width)
        if self.kind == "log_uniform":
            return torch.special.ndtri((values / c.first).log() / c.width)
        return torch.special.ndtri((values / c.first).atan() * 2 / math.pi)


def _normal_cdf(z: Array) -> Array:
    return special.ndtr(z) if isinstance(z, np.ndarray) else torch.special.erfc(-z / math.sqrt(2)) / 2


@stored("calibration.Discrete")
@dataclass(frozen=True, eq=False)
class Discrete(_NormalCoordinates):
    """A prior on levels or whole numbers. Each owns a stretch of a continuous coordinate, as likely as it is.

    Attributes:
        values: (L,) as tensors hold them, ascending.
        probabilities: (L,) positive, summing to one.
    """

    values: np.ndarray
    probabilities: np.ndarray

    def __post_init__(self) -> None:
        if self.values.ndim != 1 or self.values.shape != self.probabilities.shape:
            raise InputError("Discrete needs values (L,) and probabilities (L,)")

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Discrete":
        """From (L,) values in any order and their weights, which may be zero."""
        kept = [index for index in np.argsort(values) if weights[index] > 0]
        return cls(values[kept].astype(np.float64), weights[kept] / weights[kept].sum())

    @cached_property
    def _constants(self) -> Constants:
        reach = np.minimum(np.cumsum(self.probabilities), 1.0)
        middles = special.ndtri(reach - self.probabilities / 2).clip(-8, 8)
        return Constants(values=self.values, edges=special.ndtri(reach[:-1]), middles=middles)

    def constrain(self, z: Array) -> Array:
        """(Q, 1) values at (Q, 1) coordinates."""
        c = self._constants.like(z)
        return c.values[namespace(z).searchsorted(c.edges, z + 0.0)]  # the sum is contiguous, as torch wants

    def unconstrain(self, values: Tensor) -> Tensor:
        """(Q, 1) the middle of each value's stretch; NaN for a value that cannot be taken."""
        c = self._constants.like(values)
        index = torch.searchsorted(c.values, values.contiguous()).clamp_max(len(c.values) - 1)
        return torch.where(c.values[index] == values, c.middles[index], torch.nan)

    def distribution(self, device: torch.device = CPU) -> Any:
        """The same prior as a Pyro distribution."""
        dist = load_pyro().distributions
        position = dist.Categorical(tensor(self.probabilities, device))
        return dist.TransformedDistribution(position, _Lookup(tensor(self.values, device)))


class _Lookup(Transform):
    """From a position to the value there, among (L,) ascending values."""

    domain = constraints.real
    codomain = constraints.real

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.values = values

    def _call(self, x: Tensor) -> Tensor:
        return self.values[x]

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.searchsorted(self.values, y.detach().contiguous())

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(y)


Prior: TypeAlias = Builtin | Discrete | UserPrior


class JointPrior:
    """Independent priors on P named numbers.

    Args:
        names: The numbers, in the order of their columns.
        priors: A prior for each tuple of names; together they cover each name once.
    """

    def __init__(self, names: list[str], priors: dict[tuple[str, ...], Prior]) -> None:
        self.names = names
        self.priors = priors
        kinds: dict[str, dict[str, Builtin]] = {}
        groups: list[tuple[Any, Any]] = []
        for key, prior in sorted(priors.items(), key=lambda item: names.index(item[0][0])):
            if isinstance(prior, Builtin):
                kinds.setdefault(prior.kind, {})[key[0]] = prior
            else:
                groups.append((key, prior))
        groups = [(members, _Family(list(members.values()))) for members in kinds.values()] + groups
        columns = [[names.index(name) for name in members] for members, _ in groups]
        self._groups = [(selector(index), prior) for index, (_, prior) in zip(columns, groups, strict=True)]
        self._order = selector(np.argsort(np.concatenate(columns)).tolist())

    @property
    def discrete(self) -> list[str]:
        """The names that take levels or whole numbers."""
        return [name for name in self.names if isinstance(self.priors.get((name,)), Discrete)]

    def _join(self, pieces: list[Array]) -> Array:
        joined = pieces[0] if len(pieces) == 1 else namespace(pieces[0]).concatenate(pieces, 1)
        return joined[:, self._order]

    def constrain(self, z: Array) -> Array:
        """(Q, P) values at (Q, P) coordinates."""
        return self._join([prior.constrain(z[:, columns]) for columns, prior in self._groups])

    def log_density(self, z: Array) -> Array:
        """The (Q,) log prior density of (Q, P) coordinates."""
        return sum(prior.log_density(z[:, columns]) for columns, prior in self._groups)

    def unconstrain(self, values: Tensor) -> Tensor:
        """(Q, P) coordinates of (Q, P) values; not finite outside the support."""
        return self._join([prior.unconstrain(values[:, columns]) for columns, prior in self._groups])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, P) coordinates drawn from the prior."""
        return self._join([prior.sample(count, rng) for _, prior in self._groups])


def selector(index: list[int]) -> slice | list[int]:
    """A slice where the positions are consecutive, since that selects without a copy."""
    start = index[0] if index else 0
    return slice(start, start + len(index)) if index == list(range(start, start + len(index))) else index
