"""The default likelihood: the emulator's error has one covariance over all experiments and outputs."""

import copy
import dataclasses
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from torchfgp.calibration.arrays import Array, Constants, namespace
from torchfgp.calibration.likelihood import noise as robust
from torchfgp.calibration.likelihood.covariance import Factored, JointCovariance
from torchfgp.calibration.likelihood.error_model import ErrorModel
from torchfgp.calibration.likelihood.gaussian import Solved
from torchfgp.calibration.likelihood.held_out import ErrorLibrary, hold_out
from torchfgp.calibration.likelihood.measured import MeasuredTerm
from torchfgp.calibration.likelihood.measurements import joined
from torchfgp.calibration.likelihood.ridges import Ridges
from torchfgp.calibration.likelihood.term import Setup, Widening
from torchfgp.calibration.likelihood.widening import StandIns, normal_prior
from torchfgp.errors import InputError

_NEGLIGIBLE = 0.05  # the error's variance over the noise's, summed over all directions, that needs no self-test
_FIRST_NOISE = 1e-3  # an inferred noise's sd before the pilot, over the ensemble's
_MARGIN = 2**0.5  # on the self-test's factor: its runs helped to fit the hyperparameters, and each is one experiment
_SAME_SIZE = 3.0  # a ratio of variances within which another pilot would end at much the same place
_CLEARLY_LIKELIER = 2.0  # in log-likelihood
_UNDERSTATED = 9.0  # the stated variance at the posterior, over that which the likelihood has


class JointTerm(MeasuredTerm):
    """A likelihood whose covariance is estimated once, near the posterior, so that a proposal needs only means.

    It is ready for use once `with_errors` has given it that covariance.
    """

    errors: ErrorModel
    covariance: JointCovariance

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.size = self.response.size
        if setup.noise is not None and any(one.covariance is not None for one in self.data.experiments):
            raise InputError("noise= describes independent values, so it cannot go with a covariance; give sd instead")

    def with_errors(self, errors: ErrorModel) -> Self:
        """The term that takes the emulator's error to be this."""
        term = copy.copy(self)
        term.errors = errors
        term.covariance = self._covariance(errors)
        term.size = self.response.size + term.covariance.size + (self.bias.size if self.bias else 0)
        if self.setup.noise is not None:
            squares = term.covariance.scaled(np.ones((1, len(self.spread)))) ** 2
            errors_variance = squares * (errors.correlated_variance + (errors.own**2).sum(0))
            functions = squares * (self.functions**2).sum(0)[self.response.point]
            term._constants = Constants(measured=self.response.measured, errors=errors_variance, functions=functions)
        return term

    @cached_property
    def library(self) -> ErrorLibrary:
        """The emulator's errors on held-out runs."""
        return ErrorLibrary(self.response, self.setup.probes, hold_out(self.response))

    def _estimated(self, theta: np.ndarray, noise: np.ndarray) -> Self:
        return self.with_errors(self.library.error_model(theta, noise, of_runs=self.setup.response == "run"))

    def over_prior(self) -> Self:
        """A first guess, with the emulator's error averaged over the prior."""
        return self._estimated(self.setup.probes, (_FIRST_NOISE * self.scales[:-1]) ** 2)

    def near(self, theta: np.ndarray, nuisance: np.ndarray) -> Self:
        """The term with the emulator's error as it is at (Q, T) and (Q, K) draws."""
        return self._estimated(theta, np.median(nuisance[:, : len(self.data.blocks)], axis=0) ** 2)

    @property
    def is_exact(self) -> bool:
        """Whether the emulator is the simulator itself, so that there is no error to estimate."""
        return self.library.runs is None and not self.errors.claimed.any()

    def differs_from(self, other: "JointTerm") -> bool:
        """Whether another term's error is of so different a size that its pilot says little of this posterior."""
        noise = self._noise_variance
        ratio = np.mean((noise + self.errors.claimed) / (noise + other.errors.claimed))
        return not 1 / _SAME_SIZE < ratio < _SAME_SIZE

    def tested(self, theta: np.ndarray) -> Self:
        """The term with its error widened as far as held-out runs demand, given the (Q, T) draws that it is for."""
        errors = self.errors
        if self.covariance.strength < _NEGLIGIBLE and (errors.white < _NEGLIGIBLE * self._noise_variance).all():
            term = copy.copy(self)
            term.errors = dataclasses.replace(errors, widening=Widening())
            return term
        if self.library.runs is None:
            return self
        common = Ridges(self.library, self.covariance, errors.noise, theta, self.setup.probes).errors()
        if (stand_ins := self.stand_ins()) is not None:
            noisy = self.response.noisy
            sharing = np.bincount(self.response.place)[self.response.place]
            errors = errors.widened(stand_ins.widening(1.0 if noisy else _MARGIN), noise_too=noisy, sharing=sharing)
        return self.with_errors(dataclasses.replace(errors, common=common))

    def stretched(self, theta: np.ndarray, nuisance: np.ndarray) -> Self:
        """Double the error's variance while the measurements are clearly likelier so, and some runs err as much.

        Errors are heavy-tailed. Taking a large one for typical drives the posterior to wherever it can be explained.
        """
        if self.errors.widening is None or not self.errors.widening.runs:
            return self

        def fit(term: Self) -> float:
            return float(special.logsumexp(term.log_likelihood(theta, nuisance)))

        best = self
        for _ in range(int(np.log2(self.library.tail))):
            rival = self.with_errors(best.errors.stretched(2.0))
            if not fit(rival) > fit(best) + _CLEARLY_LIKELIER:
                break
            best = rival
        return best

    @property
    def _noise_variance(self) -> np.ndarray:
        """(N,) of the measurement noise, known or as the pilot inferred it."""
        inferred = np.append(self.errors.noise, 0.0)[joined(self.data.experiments, "block")]
        return joined(self.data.experiments, "variance") + inferred + 1e-300

    def stand_ins(self) -> StandIns | None:
        """Held-out runs as measurements; None without such runs, or without a parameter that has a slope."""
        response = self.response
        prior = normal_prior(response.inputs, response.columns, self.setup.probes)
        if self.library.runs is None or not prior.columns:
            return None
        precision = 1 / self._noise_variance
        # Noise of the simulator does not average out in one run as it does over the experiments, so neither does this.
        counts = np.bincount(response.place) if self.response.noisy else 1
        return StandIns(self.library, prior, counts / np.bincount(response.place, precision))

    def _errors_near(self, theta: np.ndarray, nuisance: np.ndarray) -> tuple[ErrorModel, JointCovariance]:
        return self.errors, self.covariance

    def understates_error(self, theta: np.ndarray) -> bool:
        """Whether the emulator is far less sure at most (Q, T) draws of the posterior than where the pilot ended."""
        noise = self._noise_variance
        stated = self.response.moments(theta)[1] / self._gain(self.errors, theta)
        return bool(np.median(((noise + stated) / (noise + self.errors.claimed)).mean(1)) > _UNDERSTATED)

    def _factored(self, theta: Array, nuisance: Array) -> tuple[Factored, Array]:
        """The covariance at the proposals, and their (Q, N) scaled residuals."""
        factored = self.covariance.at(nuisance[:, : len(self.data.blocks)] ** 2, self._gain(self.errors, theta))
        return factored, self.covariance.scaled(self._residual(theta))

    def _normal_equivalent(self, factored: Factored, residual: Array, nuisance: Array) -> Array:
        """The (Q, N) residuals that normal noise would read as the user's noise reads these."""
        if self.setup.noise is None or not (self.covariance.count or self.bias):
            return residual
        c = self._constants.like(residual)
        sd = factored.white_sd
        variance = sd * sd + c.errors
        if self.bias is not None:
            variance = variance + nuisance[:, len(self.data.blocks), None] ** 2 * c.functions
        return robust.cleaned(self.setup.noise, residual, sd, variance**0.5, self._solver(factored, nuisance))

    def _solve(self, theta: Array, nuisance: Array) -> tuple[Solved, Array, Array]:
        factored, residual = self._factored(theta, nuisance)
        solved = factored.solved(self._normal_equivalent(factored, residual, nuisance))
        return solved, None, nuisance[:, len(self.data.blocks) :]

    def log_likelihood(self, theta: Array, nuisance: Array) -> Array:
        """(Q,) log-likelihoods at (Q, T) inputs and (Q, K) nuisances."""
        factored, residual = self._factored(theta, nuisance)
        values = self._normal_equivalent(factored, residual, nuisance)
        if self.bias is None:
            total = factored.log_density(values)
        else:
            solved = factored.solved(values)
            total = solved.log_density + self.bias.log_gain(solved, None, nuisance[:, len(self.data.blocks) :])
        if self.setup.noise is None:
            return total
        # At the errors that were inferred, the user's density of the noise takes the place of the normal one.
        sd = factored.white_sd
        normal = sd * self._solver(factored, nuisance)(values)
        noise = (residual - values) / sd + normal
        swap = robust.log_density(self.setup.noise, noise) + (normal * normal + np.log(2 * np.pi).item()) / 2
        return total + namespace(swap).sum(swap, 1)
