"""Stationary correlation functions of the scaled distance r = |(x - x') * scales|.

| Name | Correlation |
|---|---|
| `gaussian` | exp(-r^2) |
| `matern12` | exp(-r) |
| `matern32` | (1 + r) exp(-r) |
| `matern52` | (1 + r + r^2 / 3) exp(-r) |
| `matern72` | (1 + r + 2 r^2 / 5 + r^3 / 15) exp(-r) |

A scale is a reciprocal range, and the Matérn forms have no sqrt(2 nu). A stationary GPyTorch kernel can stand in for a
name on the torch path; `gpytorch_kernels.as_gpytorch` goes the other way.
"""

import copy
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import require_choice
from torchfgp._types import StationaryKernel
from torchfgp.errors import InputError

Kernel: TypeAlias = str | StationaryKernel  # a name from `NAMES`, or a GPyTorch kernel

# Is it Gaussian; coefficients of r, r^2, r^3; coefficients of 1, r, r^2, 1/r in the derivative with respect to r^2.
_FORMS = {
    "matern12": (0, 0, 0, 0, 0, 0, 0, -1 / 2),
    "matern32": (0, 1, 0, 0, -1 / 2, 0, 0, 0),
    "matern52": (0, 1, 1 / 3, 0, -1 / 6, -1 / 6, 0, 0),
    "matern72": (0, 1, 2 / 5, 1 / 15, -1 / 10, -1 / 10, -1 / 30, 0),
    "gaussian": (1, 0, 0, 0, -1, 0, 0, 0),
}
NAMES = tuple(_FORMS)  # from roughest to smoothest
_USUAL_SCALES = {"matern12": 0.1, "matern32": 0.5, "matern52": 1.3, "matern72": 2.2, "gaussian": 1.0}


def require_kernel(kernel: Kernel) -> Kernel:
    """Check a user's choice of kernel."""
    if isinstance(kernel, str):
        return require_choice(kernel, "kernel", NAMES)
    if not getattr(kernel, "is_stationary", False):
        raise InputError(f"kernel must be one of {', '.join(NAMES)} or a stationary GPyTorch kernel, not {kernel!r}")
    if getattr(kernel, "batch_shape", ()):
        raise InputError("kernel has a batch shape; give a single kernel, which every group of weights then shares")
    return kernel


def named(kernel: Kernel) -> str:
    """A kernel's name, where only named kernels can arrive."""
    if not isinstance(kernel, str):
        raise TypeError(f"only a named kernel will do here, not a {type(kernel).__name__}")
    return kernel


def usual_scale(kernel: Kernel) -> float:
    """A scale at which the kernel is long-ranged on the unit cube, and about as much so as the others at theirs."""
    return _USUAL_SCALES[kernel] if isinstance(kernel, str) else 1.0


def frozen_copy(kernel: Kernel, device: torch.device) -> Kernel:
    """A GPyTorch kernel as a float64 copy without gradients, so that the user's own is never changed."""
    return kernel if isinstance(kernel, str) else copy.deepcopy(kernel).to(device, torch.float64).requires_grad_(False)


def forms(kernels: Sequence[Kernel]) -> np.ndarray:
    """The (kernels, 8) coefficients by which the fast path knows named kernels."""
    return np.array([_FORMS[named(kernel)] for kernel in kernels], dtype=np.float64)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Between the rows of (..., n, d) and (..., m, d), as (..., n, m). Differences keep small ones exact."""
    if not (torch.is_grad_enabled() and (a.requires_grad or b.requires_grad)):
        return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist").square_()
    return sum(((a[..., :, None, k] - b[..., None, :, k]).square() for k in range(a.shape[-1])), a.new_zeros(()))


def of_squared_distance(kernel: Kernel, squared: Tensor) -> Tensor:
    """A named kernel at squared scaled distances; its gradient is finite at zero."""
    gaussian, linear, quadratic, cubic = _FORMS[named(kernel)][:4]
    if gaussian:
        return torch.exp(-squared)
    r = squared.clamp_min(1e-60).sqrt()
    return (1 + r * (linear + r * (quadratic + cubic * r))) * torch.exp(-r)


def slope(kernel: Kernel, squared: Tensor) -> Tensor:
    """The derivative of a named kernel with respect to the squared scaled distance."""
    gaussian, _, _, _, constant, linear, quadratic, reciprocal = _FORMS[named(kernel)]
    if gaussian:
        return -torch.exp(-squared)
    r = squared.clamp_min(1e-30).sqrt()
    return (constant + r * (linear + quadratic * r) + reciprocal / r) * torch.exp(-r)


def correlation(kernel: Kernel, a: Tensor, b: Tensor) -> Tensor:
    """Correlations between scaled points (..., n, d) and (..., m, d), as (..., n, m)."""
    if isinstance(kernel, str):
        return of_squared_distance(kernel, squared_distances(a, b))
    return kernel(a, b).to_dense() / prior_variance(kernel, a)


def prior_variance(kernel: StationaryKernel, points: Tensor) -> Tensor:
    """A GPyTorch kernel's value () at zero distance, for inputs like `points` (..., d)."""
    origin = points.new_zeros(1, points.shape[-1])
    return kernel(origin, origin).to_dense().reshape(())
