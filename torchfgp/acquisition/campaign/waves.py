"""Calibrating after each batch, so that the next one goes where the posterior lies."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from torchfgp._support import warn
from torchfgp.acquisition.posterior_points import Draws, is_posterior
from torchfgp.emulators import Emulator
from torchfgp.errors import InputError


class JudgedDraws(Draws, Protocol):
    """What the waves need of a calibration's `Posterior`, which this package may not import."""

    @property
    def verdicts(self) -> Any:
        """Of these, `limit.by` says what limits the answer."""

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut the sampling short."""


Calibrate: TypeAlias = Callable[[Emulator], JudgedDraws]


class Waves:
    """The user's calibration, and its latest `posterior`."""

    def __init__(self, calibrate: Calibrate) -> None:
        if not callable(calibrate):
            raise InputError(
                "calibrate must be a function from an emulator to its posterior, such as "
                "lambda emulator: torchfgp.calibrate(emulator, observations)"
            )
        self.posterior: JudgedDraws | None = None
        self._calibrate = calibrate
        self._warnings: list[warnings.WarningMessage] = []

    def settled(self, emulator: Emulator) -> bool:
        """Calibrate, and return whether something other than the emulator is known to limit the answer."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            posterior = self._calibrate(copy.copy(emulator))
        if not is_posterior(posterior):
            raise InputError(f"calibrate must return a Posterior, not a {type(posterior).__name__}")
        if posterior.interrupted:
            raise KeyboardInterrupt
        self.posterior = posterior
        self._warnings = caught
        return posterior.verdicts.limit.by not in ("emulator", "unknown")

    def warn(self) -> None:
        """Give the warnings of the last calibration. Those of earlier ones are about posteriors that were replaced."""
        for caught in self._warnings:
            warn(str(caught.message), caught.category)
