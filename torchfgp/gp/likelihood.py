"""The exact GP's negative log-likelihood with its amplitudes integrated out, and its gradient, for a batch of problems.

A problem is runs x (b, s, d), their multiples of the nugget (b, s), weights (b, s, r), and log scales followed by the
log nugget (b, d + 1).
"""

import dataclasses

import torch
from torch import Tensor

from torchfgp.gp import kernels
from torchfgp.gp.exact import correlation_matrix
from torchfgp.gp.group import Group
from torchfgp.gp.linalg import add_diagonal, cholesky, solve_lower


def _integrated(factor: Tensor, weights: Tensor, pooled: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """Minus the log of |K|^(-1/2) (w'K^-1 w)^(-s/2) summed over the weights (b, s, r) that are not all zero.

    With `pooled` the weights count as one, with one amplitude, so that each matters as much as its error.

    Returns:
        That value (b,), the number (b,) of such weights, and L^-1 w over each weight's estimated deviation (b, s, r).
    """
    solved, varying = solve_lower(factor, weights), (weights != 0).any(1)
    amplitude = solved.square().mean(1)
    if pooled:
        amplitude, varying = amplitude.sum(1, keepdim=True), varying.any(1, keepdim=True)
    amplitude, count = torch.where(varying, amplitude, 1.0), varying.sum(1)
    value = count * factor.diagonal(dim1=1, dim2=2).log().sum(1) + weights.shape[1] / 2 * amplitude.log().sum(1)
    return value, count, solved * amplitude.rsqrt()[:, None]


def closed_form(
    group: Group, x: Tensor, looseness: Tensor, weights: Tensor, logs: Tensor, pooled: bool = False
) -> tuple[Tensor, Tensor]:
    """Values (b,), and gradients (b, d + 1) as tr((K^-1 - aa') dK) / 2 with a = K^-1 w over its deviation."""
    scaled, nuggets = x * logs[:, None, :-1].exp(), logs[:, -1:].exp() * looseness
    unscaled = dataclasses.replace(group, scales=torch.ones_like(group.scales))
    matrix = torch.stack([correlation_matrix(points, unscaled) for points in scaled])
    matrix.diagonal(dim1=1, dim2=2).add_(nuggets)
    factor = cholesky(matrix.mT)[0]  # symmetric, and LAPACK takes this layout as it is
    value, count, solved = _integrated(factor, weights, pooled)
    a = torch.linalg.solve_triangular(factor.mT, solved, upper=True)
    pairs = torch.cholesky_inverse(factor).mT.mul_(count[:, None, None]).baddbmm_(a, a.mT, alpha=-1)
    by_nugget = 0.5 * (pairs.diagonal(dim1=1, dim2=2) * nuggets).sum(1, keepdim=True)
    if group.kernel == "gaussian":  # its slope is minus itself
        pairs.mul_(matrix.neg_())
    else:
        pairs.mul_(torch.stack([correlation_matrix(points, unscaled, slope=True) for points in scaled]))
    pairs.diagonal(dim1=1, dim2=2).zero_()
    by_scales = 2 * (scaled * (scaled * pairs.sum(2, keepdim=True) - pairs @ scaled)).sum(1)
    return value, torch.cat([by_scales, by_nugget], 1)


def by_autograd(
    kernel: kernels.Kernel, x: Tensor, looseness: Tensor, weights: Tensor, logs: Tensor
) -> tuple[Tensor, Tensor]:
    """`closed_form` through a GPyTorch kernel."""
    if isinstance(kernel, str):
        from torchfgp.gp.gpytorch_kernels import as_gpytorch

        kernel = as_gpytorch(kernel).to(x.device)
    with torch.enable_grad():
        logs.requires_grad_()
        scaled = x * logs[:, None, :-1].exp()
        matrix = add_diagonal(kernels.correlation(kernel, scaled, scaled), logs[:, -1:].exp() * looseness)
        value = _integrated(cholesky(matrix)[0], weights)[0]
        return value.detach(), torch.autograd.grad(value.sum(), logs)[0]
