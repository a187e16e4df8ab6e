"""Priors in the user's units, and the map to the unconstrained coordinates that samplers move in.

The default priors are closed forms that run on NumPy or torch. Pyro is imported only when a user brings a prior.
"""

import inspect
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchfgp._checks import CPU, as_numpy
from torchfgp._storage import stored
from torchfgp._support import load_pyro
from torchfgp.calibration.arrays import Array, Constants, namespace, tensor
from torchfgp.errors import InputError

_TRANSFORMS = ("AffineTransform", "ExpTransform", "PowerTransform", "SigmoidTransform", "SoftplusTransform")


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
    def half_cauchy(cls, median: float) -> "Builtin":
        """Half-Cauchy: flat near zero and heavy-tailed, for a standard deviation."""
        return cls("half_cauchy", float(median), 1.0)

    @classmethod
    def log_normal(cls, median: float, log_sd: float) -> "Builtin":
        """Log-normal, for a lengthscale."""
        return cls("log_normal", float(median), float(log_sd))

    def distribution(self, device: torch.device = CPU) -> Any:
        """The same prior as a Pyro distribution."""
        dist = load_pyro().distributions
        first, second = torch.tensor([self.first, self.second], dtype=torch.float64, device=device)
        if self.kind == "uniform":
            return dist.Uniform(first, second)
        return dist.HalfCauchy(first) if self.kind == "half_cauchy" else dist.LogNormal(first.log(), second)


class _Family:
    """The built-in priors of one kind, mapped through their quantiles from (Q, count) standard normal coordinates."""

    def __init__(self, priors: list[Builtin]) -> None:
        self.kind, self.count = priors[0].kind, len(priors)
        first, second = np.array([[prior.first, prior.second] for prior in priors]).T
        self.constants = Constants(first=first, second=second, width=second - first)

    def constrain(self, z: Array) -> Array:
        xp, c = namespace(z), self.constants.like(z)
        if self.kind == "log_normal":
            return c.first * xp.exp(c.second * z)
        if self.kind == "uniform":
            return c.first + c.width * _normal_cdf(z)
        return c.first * xp.sin(math.pi / 2 * _normal_cdf(z)) / xp.sin(math.pi / 2 * _normal_cdf(-z))

    def log_density(self, z: Array) -> Array:
        return -0.5 * ((z * z).sum(-1) + self.count * math.log(2 * math.pi))

    def unconstrain(self, values: Tensor) -> Tensor:
        c = self.constants.like(values)
        if self.kind == "log_normal":
            return (values / c.first).log() / c.second
        share = (values - c.first) / c.width if self.kind == "uniform" else (values / c.first).atan() * 2 / math.pi
        return torch.special.ndtri(share)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((count, self.count))


def _normal_cdf(z: Array) -> Array:
    return special.ndtr(z) if isinstance(z, np.ndarray) else torch.special.erfc(-z / math.sqrt(2)) / 2


@stored("calibration.UserPrior")
class UserPrior:
    """A Pyro or torch distribution over `count` numbers, saved as its class's name and its arrays.

    Its unconstrained coordinates are centred and scaled by its own quartiles, so samplers see no units.
    """

    def __init__(self, distribution: Any, count: int, name: str) -> None:
        self.count, self.name = count, name
        self.recipe = _describe(distribution)
        self._distribution = distribution if self.recipe is None else _rebuild(self.recipe)
        shape = tuple(self._distribution.batch_shape + self._distribution.event_shape)
        if shape not in ((count,), () if count == 1 else None):
            raise InputError(f"the prior of {name} has shape {shape}; it must describe {count} number(s)")
        # A transformed distribution misreports its support, so the coordinates come from what it transforms.
        self._base, outer = self._distribution, list[Any]()
        while type(self._base).__name__ == "TransformedDistribution":
            self._base, outer = self._base.base_dist, self._base.transforms + outer
        self._outer = torch.distributions.ComposeTransform(outer)
        try:
            base = self._base
            while isinstance(base, torch.distributions.MixtureSameFamily):  # torch has no bijection for its support
                base = base.component_distribution
            self._shape, self._bijection = shape, torch.distributions.biject_to(base.support)
            if self._bijection.inverse_shape(shape) != shape or type(base).__name__ == "TransformedDistribution":
                raise ValueError("its numbers do not vary freely")
            low, self._centre, high = tensor(np.quantile(self._raw(2048, 0), [0.16, 0.5, 0.84], axis=0))
        except (ValueError, RuntimeError):  # torch has no bijection for a discrete support
            raise InputError(
                f"the prior of {name} must be a continuous, proper distribution of freely varying numbers, "
                f"not {type(distribution).__name__}; hold a discrete input with fixed="
            ) from None
        self._scale = (high - low) / 2
        if not ((self._scale > 0) & self._scale.isfinite()).all():
            raise InputError(f"the prior of {name} has no finite spread; hold a known value with fixed=")

    def distribution(self, device: torch.device = CPU) -> Any:
        """The distribution, in float64 if it is of a standard class."""
        return self._distribution if self.recipe is None or device == CPU else _rebuild(self.recipe, device)

    def _raw(self, count: int, seed: int) -> np.ndarray:
        # Distributions take no generator, so the global one is borrowed and put back.
        with torch.random.fork_rng(devices=[]), torch.device(CPU):
            torch.default_generator.manual_seed(seed)
            draws = self._base.sample((count,)).double()
            return as_numpy(self._bijection.inv(draws).reshape(count, -1).nan_to_num(posinf=700, neginf=-700))

    def constrain(self, z: Array) -> Array:
        """(Q, count) values at (Q, count) coordinates."""
        if isinstance(z, np.ndarray):
            return as_numpy(self.constrain(tensor(z)))
        return self._outer(self._bijection(self._rescaled(z))).reshape(z.shape).to(z.device)

    def _rescaled(self, z: Tensor) -> Tensor:
        return (self._centre + self._scale * z.cpu()).reshape(-1, *self._shape)

    def log_density(self, z: Array) -> Array:
        """The (Q,) log prior density of (Q, count) coordinates."""
        if isinstance(z, np.ndarray):
            return as_numpy(self.log_density(tensor(z)))
        raw = self._rescaled(z)
        values = self._bijection(raw)
        # Rounding can carry a far-out point onto an open boundary, where a validating distribution would raise.
        inside = (self._base.support.check(values).reshape(len(z), -1).all(1)) & z.cpu().isfinite().all(1)
        middle = self._bijection(self._centre.reshape(self._shape))
        safe = torch.where(inside.reshape(-1, *[1] * len(self._shape)), values, middle)
        parts = (self._base.log_prob(safe), self._bijection.log_abs_det_jacobian(raw, values))
        density = sum(part.reshape(len(z), -1).sum(1) for part in parts) + self._scale.log().sum()
        return torch.where(inside, density, -torch.inf).to(z.device)

    def unconstrain(self, values: Tensor) -> Tensor:
        """(Q, count) coordinates of (Q, count) values; NaN outside the support."""
        shaped = self._outer.inv(values.cpu().reshape(-1, *self._shape))
        inside = self._base.support.check(shaped).reshape(len(values), -1).all(1, keepdim=True)
        z = (self._bijection.inv(shaped).reshape(values.shape) - self._centre) / self._scale
        return torch.where(inside, z, torch.nan).to(values.device)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draws, count) coordinates."""
        return (self._raw(count, int(rng.integers(2**62))) - as_numpy(self._centre)) / as_numpy(self._scale)

    def _state(self) -> dict[str, Any]:
        if self.recipe is None:
            raise InputError(
                f"cannot save the prior of {self.name}: a {type(self._distribution).__name__} is code, and files hold "
                "only numbers and text; use a standard distribution of pyro.distributions"
            )
        return {"recipe": self.recipe, "count": self.count, "name": self.name}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "UserPrior":
        return cls(_rebuild(state["recipe"]), state["count"], state["name"])


def _known_class(name: str) -> Any:
    dist = load_pyro().distributions
    if name in _TRANSFORMS:
        return getattr(torch.distributions, name)
    found = getattr(dist, name, None)
    return found if isinstance(found, type) and issubclass(found, torch.distributions.Distribution) else None


def _describe(value: Any) -> Any:
    """Nested names and float64 tensors from which `_rebuild` makes `value` again, or None if there are none."""
    if isinstance(value, Tensor):
        return value.detach().to(CPU, torch.float64)
    if isinstance(value, int | float):
        return value
    if isinstance(value, list):
        items = [_describe(item) for item in value]
        return None if any(item is None for item in items) else items
    name = type(value).__name__
    cls = _known_class(name)
    if cls is None or not type(value).__module__.startswith(("torch.", "pyro.")):
        return None
    wanted = set(inspect.signature(cls.__init__).parameters) - {"self", "validate_args", "cache_size"}
    wanted -= {"covariance_matrix", "precision_matrix"} if "scale_tril" in wanted else set()
    wanted -= {"probs"} if "logits" in wanted else set()
    arguments = {}
    for key in sorted(wanted):
        attribute = "base_dist" if key == "base_distribution" else key
        arguments[key] = _describe(getattr(value, attribute, None))
    return None if any(item is None for item in arguments.values()) else {"class": name, "arguments": arguments}


def _rebuild(recipe: Any, device: torch.device = CPU) -> Any:
    if isinstance(recipe, list):
        return [_rebuild(item, device) for item in recipe]
    if not isinstance(recipe, dict):
        return recipe.to(device) if isinstance(recipe, Tensor) else recipe
    return _known_class(recipe["class"])(**{key: _rebuild(item, device) for key, item in recipe["arguments"].items()})


def read_prior(value: Any, names: tuple[str, ...]) -> Builtin | UserPrior:
    """A user's prior for the named parameters: a Pyro or torch distribution, or (low, high) for a uniform one."""
    name = ", ".join(names)
    if isinstance(value, Builtin | UserPrior):
        return value
    if isinstance(value, torch.distributions.Uniform) and value.low.numel() == len(names) == 1:
        value = (float(value.low), float(value.high))
    if isinstance(value, torch.distributions.Distribution):
        return UserPrior(value, len(names), name)
    try:
        low, high = (float(bound) for bound in value)
        if len(names) == 1 and not isinstance(value, str) and -math.inf < low < high < math.inf:
            return Builtin.uniform(low, high)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"the prior of {name} must be a Pyro distribution or finite bounds (low, high) with low < high, "
        f"not {value!r}; hold a known value with fixed="
    )


class JointPrior:
    """Independent priors on P named numbers.

    Args:
        names: The numbers, in the order of their columns.
        priors: A prior for each tuple of names; together they cover each name once.
    """

    def __init__(self, names: list[str], priors: dict[tuple[str, ...], Builtin | UserPrior]) -> None:
        self.names, self.priors = names, priors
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
