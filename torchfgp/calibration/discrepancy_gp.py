"""The Gaussian process over the controls that every discrepancy uses, and the default priors of all nuisances.

GPyTorch defines the process; see `discrepancy_model`. The default kernel has a NumPy twin here for the inner loop.

Letters: S sites, C columns of the controls, Q proposals or posterior draws, K nuisances.
"""

import math
from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import torch

from torchfgp._checks import as_numpy
from torchfgp._support import load_pyro
from torchfgp._types import StationaryKernel
from torchfgp.calibration.arrays import Array, Constants, lower_factor, namespace, tensor
from torchfgp.calibration.priors import Builtin, Prior

_NOISE_SHARE = 0.1  # the prior median of a noise's standard deviation, over the ensemble's
_DISCREPANCY_SHARE = 0.25  # and of the discrepancy's
_LENGTHSCALE = 0.5  # its prior median with one control, as a share of that control's range
_LENGTHSCALE_LOG_SD = 0.75
_LEAST_EXPONENT = -100.0  # smaller correlations become subnormal numbers in a factorisation, which is then slow


def noise_priors(blocks: list[str], scales: np.ndarray) -> dict[str, Prior]:
    """The default prior of each inferred noise level, from the ensemble's standard deviation in each block."""
    names = [f"noise_sd[{block}]" if block else "noise_sd" for block in blocks]
    return {name: Builtin.half_cauchy(_NOISE_SHARE * scale) for name, scale in zip(names, scales, strict=False)}


def gpytorch_side() -> ModuleType:
    """The module `discrepancy_model`, which is imported late because it loads GPyTorch."""
    load_pyro()
    from torchfgp.calibration import discrepancy_model

    return discrepancy_model


class ControlProcess:
    """A zero-mean GP over the controls, whose amplitude and kernel parameters are nuisances.

    Args:
        controls: (S, C) the distinct sites, in the unit cube.
        labels: The control that each column belongs to. The columns of a categorical one share a lengthscale.
        kernel: A GPyTorch kernel, or None for exp(-d^2 / (2 l^2)) with an inferred lengthscale l for each control.
        scale: The size of the outputs' variation, which the amplitude's prior is relative to.
        jitter: White noise between distinct sites, as a share of the variance.

    Attributes:
        nuisances: The K priors by name: "discrepancy_sd" first, then those of the kernel.
    """

    def __init__(
        self,
        controls: np.ndarray,
        labels: list[str],
        kernel: StationaryKernel | None,
        scale: float,
        jitter: float,
    ) -> None:
        self.controls = controls
        self.jitter = jitter
        self._given: Any = kernel if labels else None
        names = list(dict.fromkeys(labels))
        self._control_of = [names.index(label) for label in labels]
        self.nuisances: dict[str, Prior] = {"discrepancy_sd": Builtin.half_cauchy(_DISCREPANCY_SHARE * scale)}
        if self._given is None:
            median = _LENGTHSCALE * math.sqrt(len(names))  # distances grow as the root of the controls' number
            prior = Builtin.log_normal(median, _LENGTHSCALE_LOG_SD)
            self.nuisances |= {f"discrepancy_lengthscale[{name}]": prior for name in names}
        if kernel is not None:
            self.nuisances |= gpytorch_side().amplitude_prior(kernel)
        if self._given is not None:
            self.nuisances |= self.kernels.priors(labels)
        self.constants = self._prepare(len(names))

    def _prepare(self, count: int) -> Constants:
        """What does not depend on the nuisances, for `count` controls."""
        white = self.jitter * _same(self.controls, self.controls)
        if len(self.nuisances) == 1:
            fixed = self.correlation(self.controls, self.controls, np.zeros((1, 0))) + white
            return Constants(fixed=fixed, root=lower_factor(fixed))
        squares = np.zeros((count, white.size))
        for column, control in zip(self.controls.T, self._control_of, strict=True):
            squares[control] += ((column[:, None] - column) ** 2).ravel()
        return Constants(fixed=None, root=None, white=white, squares=squares, controls=self.controls)

    @cached_property
    def kernels(self) -> Any:
        """The GPyTorch kernel as a `discrepancy_model.KernelFamily`."""
        side = gpytorch_side()
        return side.KernelFamily.gaussian(self._control_of) if self._given is None else side.KernelFamily(self._given)

    def covariance(self, nuisance: Array) -> Array:
        """(Q, S, S) between the sites, at (Q, K) nuisances."""
        return nuisance[:, :1, None] ** 2 * self._site_correlation(nuisance[:, 1:])

    def root(self, nuisance: Array) -> Array:
        """(Q, S, S) lower factors of `covariance`."""
        root = self.constants.like(nuisance).root
        if root is None:
            root = lower_factor(self._site_correlation(nuisance[:, 1:]))
        return nuisance[:, :1, None] * root

    def between(self, first: np.ndarray, second: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
        """(Q, M, N) covariances between (M, C) and (N, C) controls, by GPyTorch."""
        correlation = self.correlation(first, second, nuisance[:, 1:]) + self.jitter * _same(first, second)
        return nuisance[:, :1, None] ** 2 * correlation

    def conditioned(
        self,
        means: np.ndarray,
        covariance: np.ndarray,
        nuisance: np.ndarray,
        basis: np.ndarray,
        read: Callable[[Any], np.ndarray],
    ) -> Any:
        """A `DiscrepancyModel`, from the weights' means (Q, S p) and average covariance at the sites in Q draws."""
        centred = means - means.mean(0)
        return gpytorch_side().DiscrepancyModel(
            self.kernels.scaled(tensor(np.median(nuisance, axis=0))),
            read,
            self.jitter,
            basis=tensor(basis),
            sites=tensor(self.controls),
            site_mean=tensor(means.mean(0).reshape(len(self.controls), -1)),
            site_covariance=tensor(covariance + centred.T @ centred / len(means)),
        )

    def _site_correlation(self, values: Array) -> Array:
        c = self.constants.like(values)
        if c.fixed is not None:
            return c.fixed
        if self._given is None:
            exponent = (-0.5 * values**-2.0 @ c.squares).clip(_LEAST_EXPONENT)
            return namespace(values).exp(exponent).reshape(-1, *c.white.shape) + c.white
        return self.correlation(c.controls, c.controls, values) + c.white

    def correlation(self, first: Array, second: Array, values: Array) -> Array:
        """(Q or 1, M, N) without the jitter, by GPyTorch, at the kernel's (Q, K - 1) parameters."""
        if not first.shape[1]:
            return np.ones((1, len(first), len(second)))
        if isinstance(values, torch.Tensor):
            return self.kernels.correlation(first, second, values)
        with torch.no_grad():
            return as_numpy(self.kernels.correlation(tensor(first), tensor(second), tensor(values)))


def _same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(M, N) one where two rows are equal."""
    return 1.0 * (first[:, None] == second).all(2)
