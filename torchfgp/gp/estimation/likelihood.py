"""The exact GP's negative log-likelihood with its amplitudes integrated out, and its gradient, for a batch of problems.

A problem is runs x (b, s, d), their multiples of the nugget (b, s), weights (b, s, r), and log scales followed by the
log nugget (b, d + 1). `gpytorch_model.py` gives the same from a GPyTorch model, for any kernel.
"""

import torch
from torch import Tensor

from torchfgp.gp import kernels
from torchfgp.gp.correlations import cross_correlations, cross_slopes
from torchfgp.gp.group import Group
from torchfgp.gp.linalg import cholesky, solve_lower

_ONE_AT_A_TIME = 48  # runs from which the compiled correlations repay a call for each matrix


def of_matrix(matrix: Tensor, weights: Tensor, pooled: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """Minus the log of |K|^(-1/2) (w'K^-1 w)^(-s/2), summed over the weights (b, s, r) that are not all zero.

    With `pooled` the weights count as one, with one amplitude, so that each matters as much as its error.

    Returns:
        That value (b,), the amplitudes w'K^-1 w / s (b, r), and twice the value's gradient in K (b, s, s). The last is
        K^-1 - aa' summed over the weights, with a = K^-1 w over the root of its amplitude.
    """
    factor = cholesky(matrix.mT)[0]  # symmetric, and LAPACK takes this layout as it is
    solved = solve_lower(factor, weights)
    varying = (weights != 0).any(1)
    amplitude = solved.square().mean(1)
    if pooled:
        amplitude = amplitude.sum(1, keepdim=True)
        varying = varying.any(1, keepdim=True)
    usable = torch.where(varying, amplitude, 1.0)
    count = varying.sum(1)
    value = count * factor.diagonal(dim1=1, dim2=2).log().sum(1) + weights.shape[1] / 2 * usable.log().sum(1)
    a = torch.linalg.solve_triangular(factor.mT, solved * usable.rsqrt()[:, None], upper=True)
    pairs = torch.cholesky_inverse(factor).mT.mul_(count[:, None, None]).baddbmm_(a, a.mT, alpha=-1)
    return value, amplitude, pairs


def _correlations(kernel: str, scaled: Tensor, *, slope: bool = False) -> Tensor:
    """The correlations (b, s, s) of scaled runs (b, s, d), or their `kernels.slope`."""
    if scaled.is_cpu and scaled.shape[1] >= _ONE_AT_A_TIME:
        between = cross_slopes if slope else cross_correlations
        matrices = [between(kernel, points, points) for points in scaled]
        return matrices[0][None] if len(matrices) == 1 else torch.stack(matrices)
    return (kernels.slope if slope else kernels.of_squared_distance)(kernel, kernels.squared_distances(scaled, scaled))


def closed_form(
    group: Group, x: Tensor, looseness: Tensor, weights: Tensor, logs: Tensor, pooled: bool = False
) -> tuple[Tensor, Tensor]:
    """The values and gradients of `analytic`, with a group's kernel."""
    return analytic(kernels.named(group.kernel), x, looseness, weights, logs, pooled)[:2]


def analytic(
    kernel: str, x: Tensor, looseness: Tensor | float, weights: Tensor, logs: Tensor, pooled: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Values (b,), gradients (b, d + 1) and amplitudes (b, r), for a named kernel."""
    scaled = x * logs[:, None, :-1].exp()
    nuggets = logs[:, -1:].exp() * looseness
    matrix = _correlations(kernel, scaled)
    matrix.diagonal(dim1=1, dim2=2).add_(nuggets)
    value, amplitude, pairs = of_matrix(matrix, weights, pooled)
    by_nugget = 0.5 * (pairs.diagonal(dim1=1, dim2=2) * nuggets).sum(1, keepdim=True)
    # The Gaussian kernel's slope is minus itself.
    pairs.mul_(matrix.neg_() if kernel == "gaussian" else _correlations(kernel, scaled, slope=True))
    pairs.diagonal(dim1=1, dim2=2).zero_()
    by_scales = 2 * (scaled * (scaled * pairs.sum(2, keepdim=True) - pairs @ scaled)).sum(1)
    return value, torch.cat([by_scales, by_nugget], 1), amplitude
