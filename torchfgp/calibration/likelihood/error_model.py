"""The emulator's error at the measured values, as a covariance that is estimated once and saved with a posterior."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from torchfgp._storage import stored
from torchfgp.calibration.likelihood.term import Widening
from torchfgp.errors import InputError


@stored("calibration.ErrorModel")
@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Values i and j, of experiments a and b, have the covariance

        correlation[a, b] * shared[:, i] @ shared[:, j] + common[:, i] @ common[:, j] + (i == j) * white[i]
        + (a == b) * own[:, i] @ own[:, j] + (i == j) * own_white[i].

    Attributes:
        shared: (K, N) the emulator's error, which experiments have in common.
        correlation: (E, E) how far they do; 1 between replicates.
        white: (N,) the variance of the rest of that error.
        own: (J, N) a stochastic simulator's noise, which each experiment draws anew.
        own_white: (N,) the variance of the rest of that noise.
        common: (L, N) the emulator's variation along ridges, which counts as its error; see `ridges`.
        claimed: (N,) the variance that the emulator itself stated where this was estimated.
        noise: (B,) the inferred noise variances there, beside which small errors are neglected.
        noise_level: The simulator's noise there, if that varies with the inputs; `shared` and `own` follow it.
        widening: The self-test's result. Its factor is already in the covariance.
    """

    shared: np.ndarray
    correlation: np.ndarray
    white: np.ndarray
    own: np.ndarray
    own_white: np.ndarray
    common: np.ndarray
    claimed: np.ndarray
    noise: np.ndarray
    noise_level: float | None = None
    widening: Widening | None = None

    def __post_init__(self) -> None:
        lengths = {
            part.shape[-1] for part in (self.shared, self.white, self.own, self.own_white, self.common, self.claimed)
        }
        if len(lengths) > 1:
            raise InputError("every part of an ErrorModel must have one column for each measured value")

    @property
    def correlated_variance(self) -> np.ndarray:
        """(N,) of the emulator's error, without its white part."""
        return (self.shared**2).sum(0) + (self.common**2).sum(0)

    def widened(self, widening: Widening, noise_too: bool, sharing: np.ndarray) -> "ErrorModel":
        """The same with the self-test's factors on the emulator's error, and perhaps on the simulator's noise.

        Args:
            widening: The self-test's result.
            noise_too: Whether the simulator's correlated noise is widened as well.
            sharing: (N,) how many values were measured at each value's point. White errors average out over those,
                but the emulator's does not, so the added variance is multiplied by this count.
        """
        gain = widening.factor**0.5
        own = gain * self.own if noise_too else self.own
        added = (widening.white_factor - 1) * sharing * (self.white + self.own_white)
        return dataclasses.replace(
            self, shared=gain * self.shared, white=self.white + added, own=own, widening=widening
        )

    def stretched(self, factor: float) -> "ErrorModel":
        """The same with a further factor on the variance that was widened, which the measurements asked for."""
        assert self.widening is not None
        widening = dataclasses.replace(self.widening, stretch=self.widening.stretch * factor)
        white = factor * self.white if widening.white_factor > 1 else self.white
        return dataclasses.replace(self, shared=factor**0.5 * self.shared, white=white, widening=widening)

    def perfect(self) -> "ErrorModel":
        """What would be left with an emulator that made no error."""
        return dataclasses.replace(
            self, shared=self.shared[:0], common=self.common[:0], white=np.zeros_like(self.white)
        )
