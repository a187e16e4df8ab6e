"""GPyTorch's standard kernels, and their sums and products, as names and arrays that a file can hold.

Only the classes listed here are ever rebuilt, so opening a file runs no code from it. A kernel comes back in float64,
with its constraints and priors, and with the same parameters held fixed.
"""

import functools
import importlib
import sys
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfgp._checks import CPU
from torchfgp._storage import stored, stored_as
from torchfgp._support import load_pyro
from torchfgp.errors import InputError

# For each class, the attributes that its constructor takes and that are not parameters.
_WITH_LENGTHSCALE = ("ard_num_dims", "active_dims")
_KERNELS = {
    "RBFKernel": _WITH_LENGTHSCALE,
    "MaternKernel": ("nu", *_WITH_LENGTHSCALE),
    "Matern72Kernel": _WITH_LENGTHSCALE,
    "RQKernel": _WITH_LENGTHSCALE,
    "PeriodicKernel": _WITH_LENGTHSCALE,
    "PiecewisePolynomialKernel": ("q", *_WITH_LENGTHSCALE),
    "SpectralMixtureKernel": ("num_mixtures", *_WITH_LENGTHSCALE),
    "CosineKernel": ("active_dims",),
    "LinearKernel": ("ard_num_dims", "active_dims"),
    "PolynomialKernel": ("power", "active_dims"),
    "ConstantKernel": ("active_dims",),
    "ScaleKernel": ("active_dims",),
    "AdditiveKernel": (),
    "ProductKernel": (),
}
_PRIORS = {
    "NormalPrior": ("loc", "scale"),
    "LogNormalPrior": ("loc", "scale"),
    "GammaPrior": ("concentration", "rate"),
    "HalfNormalPrior": ("scale",),
    "HalfCauchyPrior": ("scale",),
    "HorseshoePrior": ("scale",),
    "UniformPrior": ("low", "high"),
    "SmoothedBoxPrior": ("a", "b", "sigma"),
}
_CONSTRAINTS = {
    "Positive": (),
    "GreaterThan": ("lower_bound",),
    "LessThan": ("upper_bound",),
    "Interval": ("lower_bound", "upper_bound"),
}
_Described = tuple[str, list[Tensor]]  # the name of a prior or constraint, and its constructor's arguments


def is_gpytorch_kernel(value: object) -> bool:
    """Whether a value is a GPyTorch kernel, without importing GPyTorch."""
    return "gpytorch" in sys.modules and isinstance(value, sys.modules["gpytorch"].kernels.Kernel)


@stored("gp.Kernel")
@dataclass(frozen=True, eq=False)
class KernelRecord:
    """What is saved in a kernel's place. Loading gives the kernel itself.

    Attributes:
        name: The kernel's class.
        options: Its constructor's arguments.
        parts: The kernels that it scales, adds or multiplies.
        parameters: Its own raw parameters.
        fixed: Those of them that are not trained.
        constraints: The constraint on each raw parameter.
        priors: The prior on each parameter that has one.
    """

    name: str
    options: dict[str, Any]
    parts: list[Any]
    parameters: dict[str, Tensor]
    fixed: list[str]
    constraints: dict[str, _Described]
    priors: dict[str, _Described]

    @classmethod
    def of(cls, kernel: Any) -> "KernelRecord":
        """The record of a kernel, or an `InputError` that names what in it cannot be saved."""
        name = _known_name(kernel, "kernels", _KERNELS)
        if kernel.batch_shape:
            raise InputError(f"cannot save a {name} with a batch shape; give a single kernel")
        options = {option: getattr(kernel, option) for option in _KERNELS[name]}
        options = {option: value for option, value in options.items() if value is not None}
        if "active_dims" in options:
            options["active_dims"] = options["active_dims"].tolist()
        raw = dict(kernel.named_parameters(recurse=False))
        return cls(
            name,
            options,
            parts=[kernel.base_kernel] if name == "ScaleKernel" else list(getattr(kernel, "kernels", [])),
            parameters={key: value.detach().double() for key, value in raw.items()},
            fixed=[key for key, value in raw.items() if not value.requires_grad],
            constraints={key: _describe_constraint(kernel.constraint_for_parameter_name(key)) for key in raw},
            priors=_describe_priors(kernel),
        )

    def kernel(self) -> Any:
        """The kernel, on the device of its parameters."""
        with CPU:
            kernel = _class("kernels", self.name, _KERNELS)(*self.parts, **self.options).double()
            for key, described in self.constraints.items():
                kernel.register_constraint(key, _build_constraint(described))
            for key, (name, arguments) in self.priors.items():
                prior = _class("priors", name, _PRIORS)(*arguments)
                kernel.register_prior(f"{key}_prior", prior, functools.partial(_read, key))
        for key, parameter in kernel.named_parameters(recurse=False):
            parameter.data = self.parameters[key].reshape(parameter.shape).cpu()
            parameter.requires_grad_(key not in self.fixed)
        values = [*self.parameters.values(), *(value for part in self.parts for value in part.parameters())]
        return kernel.to(values[0].device)

    def _state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(**state).kernel()


stored_as(is_gpytorch_kernel, KernelRecord.of)


def _read(attribute: str, kernel: Any) -> Tensor:
    return getattr(kernel, attribute)


def _class(family: str, name: str, known: dict[str, tuple[str, ...]]) -> Any:
    """A listed class of GPyTorch's kernels, priors or constraints."""
    if name not in known:
        raise KeyError(name)
    load_pyro()
    module = "torchfgp.gp.gpytorch_kernels" if name == "Matern72Kernel" else f"gpytorch.{family}"
    return getattr(importlib.import_module(module), name)


def _known_name(value: object, family: str, known: dict[str, tuple[str, ...]]) -> str:
    """The name of a value's class, which must be a listed one itself: a subclass may compute anything."""
    name = type(value).__name__
    if name not in known or type(value) is not _class(family, name, known):
        raise InputError(
            f"cannot save a kernel with a {name} in it: that is code, and files hold only numbers and text; "
            f"use GPyTorch's own {family}: {', '.join(known)}"
        )
    return name


def _describe_constraint(constraint: Any) -> _Described:
    name = _known_name(constraint, "constraints", _CONSTRAINTS)
    described = name, [getattr(constraint, bound).double() for bound in _CONSTRAINTS[name]]
    raw = torch.arange(-3, 4, dtype=torch.float64, device=CPU).reshape(-1, 1, 1, 1)
    own = constraint.transform(raw.to(constraint.lower_bound.device)).cpu()
    if not own.allclose(_build_constraint(described).transform(raw)):
        raise InputError(f"cannot save a kernel whose {name} constraint has its own transform; keep the default one")
    return described


def _build_constraint(described: _Described) -> Any:
    name, bounds = described
    constraint = _class("constraints", name, _CONSTRAINTS)(*(bound.cpu() for bound in bounds))
    for attribute, bound in zip(_CONSTRAINTS[name], bounds, strict=True):
        setattr(constraint, attribute, bound.cpu())  # the constructor rounds them to the default dtype
    return constraint


def _describe_priors(kernel: Any) -> dict[str, _Described]:
    """The priors on a kernel's own parameters, by the parameter's name."""
    described = {}
    for label, owner, prior, closure, _ in kernel.named_priors():
        if owner is not kernel:
            continue
        name = _known_name(prior, "priors", _PRIORS)
        attribute = label.removesuffix("_prior")
        on_a_parameter = hasattr(kernel, f"raw_{attribute}") and closure(kernel).equal(getattr(kernel, attribute))
        if not on_a_parameter or prior._transform is not None:
            raise InputError(f"cannot save the kernel's {label}: it is on a function of the parameters, which is code")
        described[attribute] = name, [getattr(prior, argument).double() for argument in _PRIORS[name]]
    return described
