"""The discrepancy in GPyTorch: a kernel whose priors become nuisances, and the model given the measurements.

Importing this module imports GPyTorch. Letters: S sites, C columns of the controls, p functions, Q proposals.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import ConstantKernel, Kernel, RBFKernel, ScaleKernel
from torch import Tensor
from torch.distributions import PowerTransform, TransformedDistribution

from torchfgp._checks import CPU
from torchfgp._types import ArrayLike
from torchfgp.calibration.priors import Prior
from torchfgp.calibration.user_priors import UserPrior, element_priors
from torchfgp.errors import InputError


class _Inferred(NamedTuple):
    """A parameter of a kernel that has a prior.

    Attributes:
        path: The raw parameter's dotted name within the kernel.
        prior: Its GPyTorch prior.
        shape: Its shape.
        columns: The position of each of its numbers among the kernel's nuisances.
    """

    path: str
    prior: Any
    shape: torch.Size
    columns: list[int]


class _Normalised(torch.nn.Module):
    """A kernel over its value at zero distance, evaluated at once."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        origin = first.new_zeros(1, first.shape[-1])
        return self.kernel(first, second).to_dense() / self.kernel(origin, origin).to_dense()


class KernelFamily:
    """A private copy of a kernel, as a function of the parameters that have priors. The others stand as they are."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = copy.deepcopy(kernel).to(CPU, torch.float64)
        self.inferred: list[_Inferred] = []
        taken = 0
        for path, prior in _priors_by_path(self.kernel).items():
            if path == "raw_outputscale":  # that of the whole kernel is the amplitude
                continue
            shape = self.kernel.get_parameter(path).shape
            self.inferred.append(_Inferred(path, prior, shape, list(range(taken, taken + shape.numel()))))
            taken += shape.numel()
        self.kernel.requires_grad_(False)

    @classmethod
    def gaussian(cls, control_of: list[int]) -> "KernelFamily":
        """The default kernel, in which each column has the lengthscale of the control that it belongs to."""
        with CPU:
            if not control_of:
                return cls(ConstantKernel())
            family = cls(RBFKernel(ard_num_dims=len(control_of)))
        family.inferred = [_Inferred("raw_lengthscale", None, torch.Size([1, len(control_of)]), control_of)]
        return family

    def priors(self, labels: list[str]) -> dict[str, Prior]:
        """The nuisances, named after the kernel's attributes and, where there is one a column, after the controls."""
        found: dict[str, Prior] = {}
        for parameter in self.inferred:
            name = "discrepancy_" + parameter.path.replace("base_kernel.", "").replace("raw_", "")
            count = len(parameter.columns)
            one_a_control = count == len(labels) == len(set(labels))
            suffixes = [""] if count == 1 else [f"[{key}]" for key in (labels if one_a_control else range(count))]
            names = [name + suffix for suffix in suffixes]
            found |= dict(zip(names, element_priors(parameter.prior, names), strict=True))
        return found

    def correlation(self, first: Tensor, second: Tensor, values: Tensor) -> Tensor:
        """(Q or 1, M, N) between (M, C) and (N, C) controls, differentiable in the (Q, count) nuisances."""
        if not self.inferred:
            return _Normalised(self.kernel)(first.cpu(), second.cpu())[None].to(values.device)
        with CPU:
            batch = _Normalised(self.kernel.expand_batch(torch.Size([len(values)])))
        raw = {f"kernel.{path}": value for path, value in self._raw(values.cpu()).items()}
        return torch.func.functional_call(batch, raw, (first.cpu(), second.cpu())).to(values.device)

    def scaled(self, nuisance: Tensor) -> ScaleKernel:
        """One kernel at the amplitude and the parameters in (K,) `nuisance`."""
        kernel = copy.deepcopy(self.kernel)
        for path, value in self._raw(nuisance[None, 1:].cpu()).items():
            kernel.get_parameter(path).data.copy_(value[0])
        with CPU:
            origin = torch.zeros(1, _width(kernel), dtype=torch.float64)
            scaled = ScaleKernel(kernel).double()
        scaled.outputscale = nuisance[0].cpu() ** 2 / kernel(origin, origin).to_dense().reshape(())
        return scaled.requires_grad_(False)

    def _raw(self, values: Tensor) -> dict[str, Tensor]:
        """(Q, *shape) raw parameters by path; NaN for a value that breaks the kernel's constraint."""
        raw = {}
        for parameter in self.inferred:
            value = values[:, parameter.columns].reshape(-1, *parameter.shape)
            constraint = self.kernel.constraint_for_parameter_name(parameter.path)
            raw[parameter.path] = value if constraint is None else constraint.inverse_transform(value)
        return raw


def _width(kernel: Kernel) -> int:
    """A number of columns that every part of a kernel accepts."""
    parts = [kernel, *kernel.sub_kernels()]
    selected = [int(part.active_dims.max()) + 1 for part in parts if part.active_dims is not None]
    return max([*selected, *(part.ard_num_dims or 1 for part in parts)])


def _priors_by_path(kernel: Kernel) -> dict[str, Any]:
    """A kernel's priors, by the dotted name of the raw parameter that each one reads."""
    paths = {id(parameter): path for path, parameter in kernel.named_parameters()}
    found = {}
    for name, module, prior, read, _ in kernel.named_priors():
        value = read(module)
        for local, raw in module.named_parameters(recurse=False):
            attribute = getattr(module, local.removeprefix("raw_"), None)
            if _moves_with(module, raw, read) and attribute is not None and torch.equal(attribute, value):
                found[paths[id(raw)]] = prior
                break
        else:
            raise InputError(f"the discrepancy kernel's {name} is not a prior on one of its parameters; put it on one")
    return found


def _moves_with(module: Any, raw: Tensor, read: Callable[[Any], Tensor]) -> bool:
    """Whether what a prior reads from a module depends on one of its raw parameters, which is left as it was."""
    before, held = read(module).clone(), raw.data
    raw.data = held + 1
    try:
        return not torch.equal(read(module), before)
    finally:
        raw.data = held


def amplitude_prior(kernel: Kernel) -> dict[str, Prior]:
    """The prior of "discrepancy_sd" that follows from one on the outputscale of the whole kernel, if it has one."""
    prior = _priors_by_path(copy.deepcopy(kernel).to(CPU, torch.float64)).get("raw_outputscale")
    if prior is None:
        return {}
    (variance,) = element_priors(prior, ["discrepancy_sd"])
    root = PowerTransform(torch.tensor(0.5, dtype=torch.float64, device=CPU))
    return {"discrepancy_sd": UserPrior(TransformedDistribution(variance.distribution(), [root]), 1, "discrepancy_sd")}


class DiscrepancyModel(gpytorch.models.GP):
    """The discrepancy given the measurements: p weights that are GPs over the controls, on fixed functions.

    Call it with (M, controls) in the user's units for the weights' joint normal (M, p). Times `basis` they are the
    discrepancy, on the scale of the emulator's transform if it has one.

    Attributes:
        covar_module: The prior's kernel over the controls scaled to [0, 1], at its parameters' posterior medians.
        basis: (p, D) the functions on the simulator's grid.
        sites: (S, C) the measured controls, scaled.
        site_mean: (S, p) the weights' posterior mean there.
        site_covariance: (S p, S p) and their covariance, which includes the parameters' uncertainty.
    """

    basis: Tensor
    sites: Tensor
    site_mean: Tensor
    site_covariance: Tensor

    def __init__(self, kernel: ScaleKernel, read: Callable[[Any], np.ndarray], jitter: float, **arrays: Tensor) -> None:
        super().__init__()
        self.covar_module = kernel
        self._read = read
        self._jitter = jitter
        for name, array in arrays.items():
            self.register_buffer(name, array)
        self.eval()

    def forward(self, x: ArrayLike | None = None) -> MultitaskMultivariateNormal:
        """The weights (M, p) at controls (M, controls); by default at each experiment's own."""
        new = self.sites.new_tensor(self._read(x))
        cross = self._prior(new, self.sites)
        reach = torch.linalg.solve(self._prior(self.sites, self.sites), cross.T).T.contiguous()  # (M, S)
        identity = torch.eye(len(self.basis), dtype=new.dtype, device=new.device)
        each = torch.kron(reach, identity)
        unexplained = self._prior(new, new) - reach @ cross.T
        covariance = torch.kron(unexplained, identity) + each @ self.site_covariance @ each.T
        return MultitaskMultivariateNormal(reach @ self.site_mean, _factorable(covariance))

    def _prior(self, first: Tensor, second: Tensor) -> Tensor:
        same = (first[:, None] == second).all(2)
        if not first.shape[1]:  # without controls there is one site
            first, second = first.new_zeros(len(first), 1), second.new_zeros(len(second), 1)
        variance = self.covar_module(first[:1], first[:1]).to_dense()
        return self.covar_module(first, second).to_dense() + self._jitter * variance * same


def _factorable(covariance: Tensor) -> Tensor:
    """A covariance that is singular, as it is where controls repeat, made symmetric and just positive definite."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp_min(1e-12 * values.max())) @ vectors.T
