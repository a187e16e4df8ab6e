"""A batch of exact GPs as one GPyTorch model. Importing this module imports GPyTorch: call `load_pyro` first.

The marginal likelihood factors each matrix directly. It never enters GPyTorch's iterative solvers, so it neither reads
nor changes their process-wide settings.
"""

from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Parameter

from torchfgp._checks import CPU
from torchfgp.gp import kernels
from torchfgp.gp.estimation import likelihood
from torchfgp.gp.gpytorch_kernels import as_gpytorch

_LEAST_LOG_SCALE = -100.0  # stands for a scale of zero, and keeps squares clear of underflow


class ScaledCorrelation(Kernel):
    """A stationary kernel on inputs times scales (b, 1, d), divided by its variance if that may not be one."""

    def __init__(self, base_kernel: Any, log_scales: Tensor, *, normalise: bool) -> None:
        super().__init__(batch_shape=log_scales.shape[:1])
        self.base_kernel = base_kernel
        self.normalise = normalise
        self.register_parameter("log_scales", Parameter(log_scales.clamp_min(_LEAST_LOG_SCALE)[:, None]))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Correlations (b, n, m) between (b, n, d) and (b, m, d), or (b, n) between matching rows."""
        scales = self.log_scales.exp()
        values = self.base_kernel(x1 * scales, x2 * scales, diag=diag).to_dense()
        return values / kernels.prior_variance(self.base_kernel, x1) if self.normalise else values


class ScaledGP(ExactGP):
    """b zero-mean GPs of unit variance, each with its own runs, input scales and nugget.

    Args:
        kernel: The kernel that they share. A GPyTorch kernel becomes part of the model, parameters and all.
        x: Runs (b, s, d).
        weights: The weights (b, s, r) that each GP is to explain.
        logs: Log scales, then the log nugget (b, d + 1).
    """

    def __init__(self, kernel: kernels.Kernel, x: Tensor, weights: Tensor, logs: Tensor) -> None:
        in_logs = Positive(transform=torch.exp, inv_transform=torch.log)
        nugget = GaussianLikelihood(batch_shape=logs.shape[:1], noise_constraint=in_logs)
        nugget.noise_covar.raw_noise = Parameter(logs[:, -1:].clone())
        super().__init__(x, weights, nugget)
        named = isinstance(kernel, str)
        base_kernel = as_gpytorch(kernel).to(x.device).requires_grad_(False) if isinstance(kernel, str) else kernel
        self.covar_module = ScaledCorrelation(base_kernel, logs[:, :-1], normalise=not named)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at points (b, n, d)."""
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))

    def log_gradients(self) -> Tensor:
        """After a backward pass, the gradients (b, d + 1) in the log scales and the log nugget."""
        return torch.cat([self.covar_module.log_scales.grad[:, 0], self.likelihood.raw_noise.grad], 1)


class IntegratedMarginalLogLikelihood(MarginalLogLikelihood):
    """The exact marginal log likelihood with each weight's amplitude integrated out; see `likelihood.py`."""

    def forward(self, prior: MultivariateNormal, weights: Tensor, looseness: Tensor, pooled: bool = False) -> Tensor:
        """Values (b,) for weights (b, s, r) at runs that have these multiples (b, s) of the nugget."""
        return -_DirectSolve.apply(prior.covariance_matrix, self.likelihood.noise * looseness, weights, pooled)


class _DirectSolve(torch.autograd.Function):
    """`likelihood.of_matrix`, whose closed-form gradient takes a fraction of the work of differentiating a Cholesky."""

    @staticmethod
    def forward(ctx: Any, correlations: Tensor, nuggets: Tensor, weights: Tensor, pooled: bool) -> Tensor:
        matrix = correlations.clone()
        matrix.diagonal(dim1=1, dim2=2).copy_(1 + nuggets)  # GPyTorch's distances of runs to themselves are not quite 0
        value, _, pairs = likelihood.of_matrix(matrix, weights, pooled)
        ctx.save_for_backward(pairs)
        return value

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        by_matrix = ctx.saved_tensors[0] * (0.5 * upstream[0][:, None, None])
        diagonal = by_matrix.diagonal(dim1=1, dim2=2)
        by_nuggets = diagonal.clone()
        diagonal.zero_()
        return by_matrix, by_nuggets, None, None


def score(
    kernel: kernels.Kernel, x: Tensor, looseness: Tensor, weights: Tensor, logs: Tensor, pooled: bool = False
) -> tuple[Tensor, Tensor]:
    """The values (b,) and gradients (b, d + 1) of `likelihood.analytic`, from the GPyTorch model.

    The gradients in a GPyTorch kernel's own trainable parameters are added to their `grad`.
    """
    with torch.enable_grad(), CPU:  # GPyTorch makes its constants on torch's default device
        model = ScaledGP(kernel, x, weights, logs)
        loss = -IntegratedMarginalLogLikelihood(model.likelihood, model)(model(x), weights, looseness, pooled)
        loss.sum().backward()
    return loss.detach(), model.log_gradients()
