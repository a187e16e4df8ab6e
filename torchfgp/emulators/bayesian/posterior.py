"""The posterior of Higdon's basis model, with the weights integrated out.

On an orthogonal basis the R components are independent given the error variance. So each has a block of parameters,
the logarithms of its d input scales, its amplitude tau and its nugget, and all blocks of all chains move in one batch.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.gp import kernels
from torchfgp.gp.estimation.optimize import minimize
from torchfgp.gp.linalg import solve_lower

_NUGGET_FLOOR = 1e-10
_NUGGET_MEDIAN, _NUGGET_LOG_SD = 1e-6, 4.0  # of the log-normal prior on the rest of the nugget


class Priors(NamedTuple):
    correlation: tuple[float, float]  # a and b of the Beta prior on theta = exp(-scale^2 / 4)
    precision: tuple[float, float]  # shape and scale of the Gamma prior on 1 / tau
    error: tuple[float, float]  # the same for 1 / sigma^2


@dataclass(frozen=True, eq=False)
class BasisPosterior:
    """Log-densities, up to constants, of blocks (..., R, d + 2) and of the log error variance (...).

    Attributes:
        gaps: Squared differences between the runs along each input, (d, n, n).
        weights: Least-squares weights (n, R).
        norms: The basis functions' squared norms (R,).
        looseness: Each run's multiple (n,) of the nugget and of the error variance.
        missed: The sum of squares that the basis leaves out.
        spare: Its degrees of freedom: D - R for each run, repeats included.
        noise: Draws (c, R) of the noise on one run's weights, from repeated runs.
    """

    gaps: Tensor
    weights: Tensor
    norms: Tensor
    looseness: Tensor
    missed: float
    spare: int
    kernel: str
    priors: Priors
    noise: Tensor | None = None

    def nuggets(self, blocks: Tensor, log_error: Tensor, which: slice | list[int] = slice(None)) -> Tensor:
        """The noise on each component's least-squares weights, as a share (..., R) of its amplitude."""
        return (
            _NUGGET_FLOOR + blocks[..., -1].exp() + (log_error[..., None] - blocks[..., -2]).exp() / self.norms[which]
        )

    def components(self, blocks: Tensor, log_error: Tensor, which: slice | list[int] = slice(None)) -> Tensor:
        """Each component's log-likelihood plus its block's log-prior, (..., R); minus infinity where that fails."""
        squared_scales = (2 * blocks[..., :-2]).exp()
        log_amplitude = blocks[..., -2]
        matrix = kernels.of_squared_distance(self.kernel, torch.tensordot(squared_scales, self.gaps, 1))
        matrix = matrix.clone() if matrix.requires_grad else matrix
        nuggets = self.nuggets(blocks, log_error, which)
        matrix.diagonal(dim1=-2, dim2=-1).add_(nuggets[..., None] * self.looseness)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        scatter = solve_lower(factor, self.weights.T[which, :, None]).square().sum((-2, -1))
        half_log_determinant = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) + len(self.weights) / 2 * log_amplitude
        if self.noise is not None and len(self.noise):
            scatter = scatter + self.noise.square().sum(0)[which] / nuggets
            half_log_determinant = half_log_determinant + len(self.noise) / 2 * (nuggets.log() + log_amplitude)
        density = self.block_prior(blocks) - half_log_determinant - scatter / 2 * (-log_amplitude).exp()
        return torch.where((failed == 0) & density.isfinite(), density, -torch.inf)

    def block_prior(self, blocks: Tensor) -> Tensor:
        """The log-prior (..., R) of the blocks, Jacobians included."""
        a, b = self.priors.correlation
        shape, scale = self.priors.precision
        log_theta = -(2 * blocks[..., :-2]).exp() / 4
        scales = a * log_theta + (b - 1) * (-log_theta.expm1()).log() + 2 * blocks[..., :-2]
        amplitude = -shape * blocks[..., -2] - (-blocks[..., -2]).exp() / scale
        return scales.sum(-1) + amplitude - ((blocks[..., -1] - math.log(_NUGGET_MEDIAN)) / _NUGGET_LOG_SD) ** 2 / 2

    def sample_prior(self, size: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Blocks (*size, d + 2) from the prior."""
        a, b = self.priors.correlation
        shape, scale = self.priors.precision
        complement = random.beta(b, a, (*size, len(self.gaps))).clip(1e-300, 1 - 1e-16)  # 1 - theta, which may be tiny
        log_scales = np.log(-4 * np.log1p(-complement)) / 2
        log_amplitude = -np.log(random.gamma(shape, scale, size))
        log_nugget = random.normal(math.log(_NUGGET_MEDIAN), _NUGGET_LOG_SD, size)
        return np.concatenate([log_scales, log_amplitude[..., None], log_nugget[..., None]], -1)

    @property
    def error_gamma(self) -> tuple[float, float]:
        """The shape and rate of 1 / sigma^2, given only what the basis leaves out."""
        return self.priors.error[0] + self.spare / 2, 1 / self.priors.error[1] + self.missed / 2

    def mode(self, log_error: float) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest blocks (R, d + 2) from a long-range and a short-range start, and rough covariances there."""
        inputs, count = len(self.gaps), self.weights.shape[1]

        def objective(points: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            with torch.enable_grad():
                blocks = self.gaps.new_tensor(points).requires_grad_()
                loss = -self.components(blocks, self.gaps.new_tensor(log_error), (problems % count).tolist())
                return as_numpy(loss), as_numpy(torch.autograd.grad(loss.sum(), blocks)[0])

        starts = np.repeat([[log_scale] * inputs + [0.0, -7.0] for log_scale in (-0.5, 1.2)], count, 0)
        found = minimize(objective, starts, np.array(-25.0), np.array(25.0), evaluations=100, tolerance=1e-2)
        best = found.value.reshape(2, count).argmin(0) * count + np.arange(count)
        return found.point[best], np.linalg.inv(found.curvature[best] + np.eye(inputs + 2) / _NUGGET_LOG_SD**2)
