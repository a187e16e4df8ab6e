"""Training the parameters of a user's GPyTorch kernel, on a copy.

One exact GP on a subset of the runs learns them together with the input scales and the nugget. Every group then shares
the trained kernel, and goes on to fit scales and a nugget of its own.
"""

import copy
import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from torchfgp._checks import as_numpy, generator
from torchfgp._support import load_pyro
from torchfgp.errors import InputError, NumericalError
from torchfgp.gp import kernels
from torchfgp.gp.estimation.leave_one_out import parameters
from torchfgp.gp.estimation.optimize import minimize
from torchfgp.gp.estimation.subsets import log_bounds, longest_steps, with_free_parameters
from torchfgp.gp.group import Group

_MOST_RUNS = 256
_MOST_WEIGHTS = 24
_EVALUATIONS = 60
_TOLERANCE = 0.02  # in log density
_REACH = 15.0  # how far a raw parameter may move
_SCALE_SD = 2.0  # of a weak prior on the log scales, so that what a lengthscale can explain is left to it


def with_trained_kernel(
    start: Group, kernel: kernels.Kernel, x: Tensor, weights: Tensor, counts: Tensor | None, free: np.ndarray, seed: int
) -> Group:
    """A starting group with a trained, frozen copy of a GPyTorch kernel. For a named kernel, `start` itself.

    The fit maximises the marginal likelihood times the kernel's priors. Parameters that do not require gradients stay
    as they are, and so do lengthscales where the scales are fixed.

    Args:
        start: The first scales and nugget.
        kernel: The user's kernel, which is not changed.
        x: Distinct runs in the unit cube (n, d).
        weights: Their centred weights (n, R), largest first.
        counts: How many replicates (n,) each run averages.
        free: Which of the d scales and the nugget (d + 1,) are estimated.
        seed: Chooses the subset.
    """
    if isinstance(kernel, str):
        return start
    own: Any = copy.deepcopy(kernel).to(x.device, torch.float64)
    _require_width(own, x)
    _require_possible(own)
    for name, parameter in own.named_parameters():
        if name.endswith("raw_lengthscale") and not free[:-1].any():
            parameter.requires_grad_(False)
    trained = [parameter for parameter in own.parameters() if parameter.requires_grad]
    if not trained:
        return start
    rows = torch.from_numpy(generator(seed, 33).permutation(len(x))[:_MOST_RUNS]).to(x.device)
    looseness = x.new_ones(len(rows)) if counts is None else 1 / counts[rows]
    posterior = _Posterior(own, trained, x[rows] - 0.5, looseness, weights[rows, :_MOST_WEIGHTS], free)
    logs = parameters([start])
    raw = _flat([parameter.data for parameter in trained])[None]
    low, high = log_bounds(logs, free)
    best = minimize(
        posterior,
        np.hstack([logs, raw]),
        np.hstack([low, raw - _REACH]),
        np.hstack([high, raw + _REACH]),
        evaluations=_EVALUATIONS,
        tolerance=_TOLERANCE,
        longest_step=np.append(longest_steps(x.shape[1]), np.ones(raw.size)),
    ).point
    posterior.assign(best[0, len(free) :])
    own.zero_grad()
    (fitted,) = with_free_parameters([start], best[:, : len(free)], free)
    return dataclasses.replace(fitted, kernel=own.requires_grad_(False))


def _require_width(kernel: Any, x: Tensor) -> None:
    """Refuse a kernel that was made for another number of inputs."""
    try:
        kernels.prior_variance(kernel, x)
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"kernel does not accept the model's {x.shape[1]} inputs ({error}); check its ard_num_dims and active_dims"
        ) from error


def _require_possible(kernel: Any) -> None:
    """Refuse a kernel whose priors rule out its present parameters, since no step could then improve on them."""
    for name, owner, prior, read, _ in kernel.named_priors():
        value = read(owner).detach()
        if not (prior.support.check(value).all() and prior.log_prob(value).isfinite().all()):
            raise InputError(f"kernel starts outside the range of its {name}; set that parameter to a value inside it")


def _flat(tensors: list[Tensor]) -> np.ndarray:
    return np.concatenate([as_numpy(tensor).ravel() for tensor in tensors])


@dataclasses.dataclass(eq=False)
class _Posterior:
    """The negative log posterior of the log scales, the log nugget and the raw parameters: an `optimize.Objective`."""

    kernel: Any
    trained: list[Parameter]
    x: Tensor  # (s, d)
    looseness: Tensor  # (s,)
    weights: Tensor  # (s, r)
    free: np.ndarray  # (d + 1,)

    def assign(self, raw: np.ndarray) -> None:
        """Put raw values into the kernel."""
        values = self.x.new_tensor(raw).split([parameter.numel() for parameter in self.trained])
        for parameter, value in zip(self.trained, values, strict=True):
            parameter.data.copy_(value.reshape(parameter.shape))

    def __call__(self, points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        load_pyro()
        from torchfgp.gp.estimation.gpytorch_model import score

        logs, raw = np.split(points, [len(self.free)], 1)
        self.assign(raw[0])
        for parameter in self.trained:
            parameter.grad = torch.zeros_like(parameter)
        data = self.x[None], self.looseness[None], self.weights[None]
        try:
            value, by_logs = score(self.kernel, *data, self.x.new_tensor(logs), pooled=True)
            value = value + self._minus_log_prior()
        except (NumericalError, ValueError):  # no factor exists there, or a prior rules the point out
            return np.full(1, np.inf), np.zeros_like(points)
        pull = logs * np.append(self.free[:-1], False) / _SCALE_SD**2
        by_raw = _flat([parameter.grad for parameter in self.trained if parameter.grad is not None])
        return as_numpy(value) + 0.5 * (pull * logs).sum(), np.hstack([as_numpy(by_logs) + pull, by_raw[None]])

    def _minus_log_prior(self) -> Tensor:
        """From the kernel's own priors. Its gradients are added to the parameters'."""
        with torch.enable_grad():
            terms = [prior.log_prob(read(owner)).sum() for _, owner, prior, read, _ in self.kernel.named_priors()]
            total = -sum(terms, self.x.new_zeros(()))
            if total.requires_grad:
                total.backward()
        return total.detach()
