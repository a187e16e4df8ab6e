"""Measurement noise that is not normal: the protocol, Student's t, and how either meets a normal emulator error."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias, runtime_checkable

import torch
from torch import Tensor

from torchfgp._checks import require_choice
from torchfgp._storage import stored
from torchfgp.calibration.arrays import Array, namespace
from torchfgp.errors import InputError

_CLIPPING_STEPS = 5  # that bring the fit away from gross outliers
_ASCENT_STEPS = 6  # that then follow the noise's own density
_LEAST_CLIP = 2.0  # in standard deviations of the noise
_FIRST_CLIP = 4.0  # in standard deviations of noise and errors together
_STEEPEST = 1.5  # times the normal's slope; a steeper density would make the ascent overshoot
_STEP = 1e-4


@runtime_checkable
class NoiseModel(Protocol):
    """The shape of the measurement noise. Its scale is the `sd` of the observations, or the inferred `noise_sd`."""

    def log_density(self, z: Tensor) -> Tensor:
        """The log-density of each element of `z`, which is a value's noise over its scale."""


@stored("calibration.StudentT")
@dataclass(frozen=True)
class StudentT:
    """Heavy-tailed measurement noise, under which an outlier has little pull on the parameters.

    Args:
        dof: The degrees of freedom, at least 1. Fewer give heavier tails.

    Example:
        >>> posterior = calibrate(emulator, observed, noise=StudentT(dof=3))
    """

    dof: float = 4.0

    def __post_init__(self) -> None:
        if not (isinstance(self.dof, numbers.Real) and 1 <= self.dof < math.inf):
            raise InputError(f"dof must be a finite number of at least 1, not {self.dof!r}")

    def log_density(self, z: Tensor) -> Tensor:
        """The log-density of each element of `z`."""
        power = (self.dof + 1) / 2
        constant = math.lgamma(power) - math.lgamma(self.dof / 2) - math.log(math.pi * self.dof) / 2
        return constant - power * torch.log1p(z * z / self.dof)


Noise: TypeAlias = Literal["normal", "student"] | NoiseModel


def read_noise(noise: Noise) -> NoiseModel | None:
    """A user's choice as a noise model; None is normal noise."""
    if isinstance(noise, str):
        return StudentT() if require_choice(noise, "noise", ("normal", "student")) == "student" else None
    if isinstance(noise, type) or not isinstance(noise, NoiseModel):
        raise InputError(
            f"noise must be 'normal', 'student' or an object with a method log_density(z), not {noise!r:.80}; "
            "give the noise's size to Observations as sd"
        )
    z = torch.linspace(-1, 1, 6, dtype=torch.float64, device="cpu").reshape(2, 3)
    result = noise.log_density(z)
    if not (isinstance(result, Tensor) and result.shape == z.shape and result.isfinite().all()):
        raise InputError("noise.log_density(z) must return a finite tensor of the shape of z, one value an element")
    return noise


def log_density(model: NoiseModel, z: Array) -> Array:
    """A noise model's log-density on an array or a tensor."""
    return model.log_density(z) if isinstance(z, Tensor) else model.log_density(torch.from_numpy(z)).numpy()


def cleaned(model: NoiseModel, residual: Array, sd: Array, total_sd: Array, solve: Callable[[Array], Array]) -> Array:
    """The (Q, N) residuals from which normal noise would infer the errors that are likeliest under `model`.

    Args:
        model: The shape of the noise.
        residual: (Q, N) the sum of the noise and of normal errors.
        sd: (Q or 1, N) the noise's scale.
        total_sd: (Q or 1, N) the standard deviation of that sum.
        solve: Multiplies by the inverse of the sum's covariance, as it would be with normal noise.
    """
    xp = namespace(residual)

    def clip(values: Array, limit: Array) -> Array:
        return xp.minimum(xp.maximum(values, -limit), limit)

    values = clip(residual, _FIRST_CLIP * total_sd)
    for step in range(_CLIPPING_STEPS + _ASCENT_STEPS):
        errors = values - sd * sd * solve(values)
        z = (residual - errors) / sd
        if step < _CLIPPING_STEPS:
            pull = clip(z, _LEAST_CLIP + abs(values - errors).mean(1)[:, None] / sd)
        else:
            slope = (log_density(model, z - _STEP) - log_density(model, z + _STEP)) / (2 * _STEP)
            pull = clip(slope, _STEEPEST * abs(z))
        values = errors + sd * pull
    return values
