"""The contract between a likelihood and the rest of calibration.

A term is one emulator with its measurements. The posterior is the prior times the product of its terms.
"""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from torchfgp.calibration.arrays import Array
from torchfgp.calibration.observations import Observations
from torchfgp.calibration.prediction import CalibratedPrediction
from torchfgp.calibration.priors import Builtin
from torchfgp.emulators.base import has_ability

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
    """

    emulator: Any
    observations: list[Observations]
    columns: list[int]
    probes: np.ndarray
    discrepancy: Any
    neighbors: int | None


class Term(Protocol):
    """A likelihood. It is rebuilt from its `Setup` on loading, so it is never saved and must not warn.

    Attributes:
        nuisances: Its K further parameters by name, such as "noise_sd", with default priors in the user's units.
        size: Roughly how many numbers one proposal needs in memory.
        concerns: Warnings about the measurements, for `calibrate` to give; a plain message is a `DataWarning`.
    """

    nuisances: dict[str, Builtin]
    size: int
    concerns: Sequence[str | Warning]

    def log_likelihood(self, theta: Array, nuisance: Array) -> Array:
        """(Q,) log-likelihoods at (Q, T) inputs and (Q, K) nuisances, in the user's units; NaN means a rejection.

        NumPy arrays give a NumPy array. Tensors give a differentiable tensor.
        """

    def predict(
        self, theta: np.ndarray, nuisance: np.ndarray, x: Any, coords: Any, neighbors: int | None
    ) -> CalibratedPrediction:
        """Mix the predictions of (S, T) and (S, K) posterior draws at controls `x`, or at the measured ones."""


def build_term(setup: Setup) -> Term:
    """The likelihood that suits the emulator's type."""
    module, name = ("on_site", "OnSiteTerm") if has_ability(setup.emulator, "sites") else ("basis", "EmulatedTerm")
    return getattr(importlib.import_module(f"torchfgp.calibration.likelihood.{module}"), name)(setup)
