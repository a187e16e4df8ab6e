"""The named kernels as GPyTorch kernels. Importing this module imports GPyTorch."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from torchfgp._checks import CPU, require_choice
from torchfgp.gp import kernels

# GPyTorch's lengthscale times a scale: it writes exp(-r^2 / 2), and the Matérn forms in sqrt(2 nu) r.
UNIT_LENGTHSCALES = {"gaussian": math.sqrt(0.5)} | {f"matern{twice}2": math.sqrt(twice) for twice in (1, 3, 5, 7)}


class Matern72Kernel(Kernel):
    """The Matérn kernel of smoothness 7/2, with the lengthscale convention of GPyTorch's `MaternKernel`."""

    has_lengthscale = True

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Correlations (..., n, m) between (..., n, d) and (..., m, d), or (..., n) between matching rows."""
        a = x1 / self.lengthscale
        b = x2 / self.lengthscale
        squared = (a - b).square().sum(-1) if diag else kernels.squared_distances(a, b)
        return kernels.of_squared_distance("matern72", 7 * squared)


def as_gpytorch(name: str, batch_shape: Sequence[int] = (), d: int | None = None) -> Kernel:
    """A float64 GPyTorch kernel, on the CPU, that equals a named kernel with every scale one.

    It has a lengthscale for each member of the batch and each of `d` inputs. For other scales, set its `lengthscale`
    to `UNIT_LENGTHSCALES[name] / scales`.
    """
    require_choice(name, "kernel", kernels.NAMES)
    options = {"batch_shape": torch.Size(batch_shape), "ard_num_dims": d}
    with CPU:
        if name == "gaussian":
            kernel = RBFKernel(**options)
        elif name == "matern72":
            kernel = Matern72Kernel(**options)
        else:
            kernel = MaternKernel(nu=int(name[-2]) / 2, **options)
        kernel.double().lengthscale = torch.tensor(UNIT_LENGTHSCALES[name], dtype=torch.float64)
    return kernel
