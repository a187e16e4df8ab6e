"""The contract between a likelihood and the rest of calibration.

A term is one emulator with its measurements. The posterior is the prior times the product of its terms.

Letters: Q proposals or draws, T inputs that are calibrated or held, K nuisances, P parameters, N measured values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchfgp._storage import stored
from torchfgp.calibration.arrays import Array
from torchfgp.calibration.observations import Observations
from torchfgp.calibration.prediction import CalibratedPrediction
from torchfgp.calibration.priors import Prior

MEMORY = 2**23  # numbers of working memory for one chunk of proposals


@dataclass(frozen=True)
class Setup:
    """What a term is built from.

    Attributes:
        emulator: A fitted emulator, whose `inputs_` has `labels`, `low` and `high`.
        observations: Its measurements, in one or more batches.
        columns: The T inputs of the emulator that are calibrated or held fixed, ascending. The rest are controls.
        probes: (draws, T) draws of those inputs from their prior, in the user's units.
        discrepancy: As the user gave it: None, a word or a `Discrepancy`.
        neighbors: The neighbour count while sampling, or None for the emulator's own.
        noise: The shape of the measurement noise, or None for normal.
        response: Whether a measurement is one "run" of a stochastic simulator, or its "mean".
    """

    emulator: Any
    observations: list[Observations]
    columns: list[int]
    probes: np.ndarray
    discrepancy: Any
    neighbors: int | None
    noise: Any = None
    response: str = "run"


class Residuals(NamedTuple):
    """How far the measured values lie from the emulator at Q draws, on the scale of its transform.

    The values are in the order of the experiments. Whatever the shape of the noise, `sd` and `chi_square` are those of
    normal noise with the same scale.
    """

    experiment: np.ndarray  # (N,)
    point: np.ndarray  # (N,) rows of `Measurements.places`
    measured: np.ndarray  # (N,)
    residual: np.ndarray  # (Q, N) measured less the emulator's mean
    sd: np.ndarray  # (Q, N) of the noise, the emulator's error and the discrepancy's prior together
    noise_sd: np.ndarray  # (Q, N)
    emulator_sd: np.ndarray  # (Q, N)
    chi_square: np.ndarray  # (Q,) the squared Mahalanobis distance under the joint covariance
    discrepancy: np.ndarray  # (Q, N) its mean given the measurements; zero without one


class ErrorBudget(NamedTuple):
    """What limits a posterior."""

    emulator_share: float  # of a measured value's variance, on average
    narrowing: np.ndarray  # (P,) each parameter's sd with a perfect emulator, over its sd now


@stored("calibration.Widening")
@dataclass(frozen=True)
class Widening:
    """What calibrating to held-out runs showed, and what was done about it.

    Attributes:
        runs: How many stood in for the measurements; 0 if the emulator's error was too small to need the test.
        factor: What the variance of the emulator's error was multiplied by.
        coverage_before: How often 90% intervals held those runs' inputs without the factor.
        coverage_after: And with it.
        covered: False if no factor was enough.
        stretch: A further factor on that variance, if the measurements lie farther off than a typical error allows.
        white_factor: The factor on the part of the error that is independent between values. It is 1, or equals
            `factor` where widening only the correlated part was not enough.
    """

    runs: int = 0
    factor: float = 1.0
    coverage_before: float = float("nan")
    coverage_after: float = float("nan")
    covered: bool = True
    stretch: float = 1.0
    white_factor: float = 1.0

    def __str__(self) -> str:
        if self.stretch == 1:
            return self._self_test()
        return (
            f"{self._self_test()} The measurements lie farther from the emulator than its typical error allows, so "
            f"that error was then taken {self.stretch**0.5:.2g} times as large; a discrepancy would look the same."
        )

    def _self_test(self) -> str:
        if not self.runs:
            return "The emulator's error is negligible beside the noise, so no self-test was needed."
        found = (
            f"In a self-test on {self.runs} held-out runs, 90% intervals held {self.coverage_before:.0%} of the inputs"
        )
        if self.factor == 1:
            outcome = "so they were not widened" if self.covered else "and widening them did not help"
            return f"{found}, {outcome}."
        result = f"{'' if self.covered else 'still only '}{self.coverage_after:.0%}"
        return f"{found}; with the emulator's error taken {self.factor**0.5:.2g} times as large, they hold {result}."


class Term(Protocol):
    """A likelihood. It is rebuilt from its `Setup` on loading, so it is never saved and must not warn.

    Attributes:
        nuisances: Its K further parameters by name, such as "noise_sd", with default priors in the user's units.
        size: Roughly how many numbers one proposal needs in memory.
        concerns: Warnings about the measurements, for `calibrate` to give; a plain message is a `DataWarning`.
    """

    nuisances: dict[str, Prior]
    size: int

    @property
    def concerns(self) -> Sequence[str | Warning]: ...

    def log_likelihood(self, theta: Array, nuisance: Array) -> Array:
        """(Q,) log-likelihoods at (Q, T) inputs and (Q, K) nuisances, in the user's units; NaN means a rejection.

        NumPy arrays give a NumPy array. Tensors give a differentiable tensor.
        """

    def residuals(self, theta: np.ndarray, nuisance: np.ndarray) -> Residuals:
        """The measured values against the emulator at (Q, T) and (Q, K) draws."""

    def information(self, theta: np.ndarray, nuisance: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(2, T, T) the inputs' mean Fisher information over draws, with and then without the emulator's error.

        Slopes are central differences over (T,) `steps`; a step of zero gives a row of zeros.
        """

    def predict(
        self, theta: np.ndarray, nuisance: np.ndarray, x: Any, coords: Any, neighbors: int | None
    ) -> CalibratedPrediction:
        """Mix the predictions of (S, T) and (S, K) posterior draws at controls `x`, or at the measured ones."""
