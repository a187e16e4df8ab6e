"""The FlaGP paper's likelihood, in which the emulator's errors at different controls are independent."""

import dataclasses
from functools import cached_property

import numpy as np

from torchfgp._support import listing
from torchfgp.calibration.arrays import Array
from torchfgp.calibration.likelihood.covariance import JointCovariance
from torchfgp.calibration.likelihood.discrepancy import FittedBias
from torchfgp.calibration.likelihood.error_model import ErrorModel
from torchfgp.calibration.likelihood.gaussian import SiteLikelihood, Solved
from torchfgp.calibration.likelihood.held_out import ErrorLibrary
from torchfgp.calibration.likelihood.measured import MeasuredTerm
from torchfgp.calibration.likelihood.responses import BasisResponse
from torchfgp.calibration.likelihood.sites import undetermined
from torchfgp.calibration.likelihood.term import Setup

_PROBES = 256  # prior draws at which the emulator's error is judged, over all sites
_LEAST_PROBES = 8  # at each site


class EmulatedTerm(MeasuredTerm):
    """Equations 6 and 10 of the paper, with the emulator's variance at every proposal; see `term.Term`.

    Args:
        setup: The emulator, which must have a basis, and its measurements.
        exact: Never move a negligible weight to the diagonal, nor pool nearly equal variances.
    """

    response: BasisResponse

    def __init__(self, setup: Setup, *, exact: bool = False) -> None:
        super().__init__(setup)
        assert self.survey is not None
        variance = self.moments(setup.probes[: max(_LEAST_PROBES, _PROBES // len(self.sites))])[1]
        self.likelihood = SiteLikelihood(self.sites, self.survey.floors, None if exact else variance)
        self.size = self.likelihood.size + self.response.size + (self.bias.size if self.bias else 0)

    @cached_property
    def concerns(self) -> list[str | Warning]:
        """Warnings about the measurements."""
        found = super().concerns
        if isinstance(self.bias, FittedBias) and (loose := undetermined(self.data, self.groups, self.functions)):
            found.append(
                f"experiment(s) {listing(loose)} do not determine the discrepancy over the whole output, so Algorithm "
                "3's predictions away from their points mean nothing; use fewer functions, or the default method"
            )
        return found

    def moments(self, theta: Array) -> tuple[Array, Array]:
        """(S, Q, R) means and variances of the weights at (Q, T) inputs."""
        return self.response.weight_moments(self.response.inputs_at(theta).swapaxes(0, 1), self.response.neighbors)

    def _solve(self, theta: Array, nuisance: Array) -> tuple[Solved, Array, Array]:
        if self.likelihood.needs_variance:
            mean, variance = self.moments(theta)
        else:  # no variance is read
            mean = variance = self.response.weight_means(self.response.inputs_at(theta).swapaxes(0, 1))
        blocks = len(self.data.blocks)
        return self.likelihood(mean, variance, nuisance[:, :blocks] ** 2), mean, nuisance[:, blocks:]

    def log_likelihood(self, theta: Array, nuisance: Array) -> Array:
        """(Q,) log-likelihoods at (Q, T) inputs and (Q, K) nuisances."""
        solved, mean, own = self._solve(theta, nuisance)
        return solved.log_density if self.bias is None else solved.log_density + self.bias.log_gain(solved, mean, own)

    def understates_error(self, theta: np.ndarray) -> bool:
        """Whether errors that are negligible over the prior outgrow the noise at (Q, T) draws of the posterior."""
        if not any(batch.moved.any() for batch in self.likelihood.batches):
            return False
        return self.likelihood.neglected(self.moments(theta)[1].mean(1)) > 1

    def _errors_near(self, theta: np.ndarray, nuisance: np.ndarray) -> tuple[ErrorModel, JointCovariance]:
        noise = np.median(nuisance[:, : len(self.data.blocks)], axis=0) ** 2
        errors = ErrorLibrary(self.response, theta, None).error_model(theta, noise, of_runs=True, joint=False)
        errors = dataclasses.replace(errors, noise_level=None)
        return errors, self._covariance(errors)
