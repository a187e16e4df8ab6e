"""A user's Pyro, torch or GPyTorch distribution as a prior: its unconstrained coordinates, and how it is saved."""

import inspect
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import CPU, as_numpy
from torchfgp._storage import stored
from torchfgp._support import listing, load_pyro
from torchfgp.calibration.arrays import Array, tensor
from torchfgp.errors import InputError

_TRANSFORMS = ("AffineTransform", "ExpTransform", "PowerTransform", "SigmoidTransform", "SoftplusTransform")


@stored("calibration.UserPrior")
class UserPrior:
    """A Pyro or torch distribution over `count` numbers, saved as its class's name and its arrays.

    Its unconstrained coordinates are centred and scaled by its own quartiles, so samplers see no units.
    """

    def __init__(self, distribution: Any, count: int, name: str) -> None:
        self.count = count
        self.name = name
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
                f"not {type(distribution).__name__}; for levels or whole numbers, fit with categorical= or integer="
            ) from None
        self._scale = (high - low) / 2
        if not ((self._scale > 0) & self._scale.isfinite()).all():
            raise InputError(f"the prior of {name} has no finite spread; hold a known value with fixed=")

    def __str__(self) -> str:
        return type(self._distribution).__name__ if self.recipe is None else _written(self.recipe)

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


def _written(recipe: Any) -> str:
    """A recipe as the call that makes it."""
    if isinstance(recipe, dict):
        arguments = ", ".join(f"{key}={_written(item)}" for key, item in recipe["arguments"].items())
        return f"{recipe['class']}({arguments})"
    items = recipe.tolist() if isinstance(recipe, Tensor) else recipe
    return f"[{listing([_written(item) for item in items])}]" if isinstance(items, list) else f"{items:.6g}"


def _rebuild(recipe: Any, device: torch.device = CPU) -> Any:
    if isinstance(recipe, list):
        return [_rebuild(item, device) for item in recipe]
    if not isinstance(recipe, dict):
        return recipe.to(device) if isinstance(recipe, Tensor) else recipe
    return _known_class(recipe["class"])(**{key: _rebuild(item, device) for key, item in recipe["arguments"].items()})


def element_priors(prior: Any, names: list[str]) -> list[UserPrior]:
    """A prior for each of the named numbers of a kernel's parameter, from GPyTorch's prior for all of them."""
    # GPyTorch's standard priors subclass the torch distribution of the same law.
    laws = [kind for kind in type(prior).__mro__ if kind.__module__.startswith("torch.distributions")]
    law = _known_class(laws[0].__name__)
    if law is None or law.__name__ == "Distribution" or prior.event_shape or prior._transform is not None:
        raise InputError(
            f"the prior of {listing(names)} is a {type(prior).__name__}; give the kernel a Gamma, LogNormal, "
            "HalfCauchy, HalfNormal or Uniform prior without a transform"
        )
    if math.prod(prior.batch_shape) not in (1, len(names)):
        raise InputError(f"the prior of {listing(names)} has shape {tuple(prior.batch_shape)}; give one for each")
    arguments = {key: _describe(getattr(prior, key)).reshape(-1).expand(len(names)) for key in law.arg_constraints}
    return [
        UserPrior(law(**{key: values[index] for key, values in arguments.items()}), 1, name)
        for index, name in enumerate(names)
    ]
