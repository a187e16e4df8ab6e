"""Advice on transforming the outputs, which is given only after the transform has been tried."""

from collections.abc import Callable

from torch import Tensor

from torchfgp.analysis.runs import remembered
from torchfgp.analysis.validation import ACCURATE, Validation
from torchfgp.emulators.base import BaseEmulator, has_ability
from torchfgp.emulators.evidence import refitting
from torchfgp.errors import InputError

_MOST_RUNS = 2000  # beyond these a refit is too dear to make unasked
_MOST_VALUES = 2**21
_WORTHWHILE = 0.85  # the ratio of RMSEs, in the user's units, below which a change is advised


def on_transform(emulator: BaseEmulator, found: Validation, score: Callable[[BaseEmulator], Validation]) -> str:
    """What a refit with a transform, or without the present one, does to an inaccurate emulator; empty if not tried.

    Args:
        emulator: The emulator.
        found: Its validation.
        score: Validates it, or its rival, without further refits.
    """
    poor_in_own_units = emulator.outputs_.transform is not None and found._explained_in_own_units < ACCURATE
    if not (found._inaccurate or poor_in_own_units) or not _can_try(emulator):
        return ""
    runs = remembered(emulator, "trying a transform")
    choice = _suiting(runs.y) if emulator.outputs_.transform is None else None
    try:
        with refitting("with another transform"):
            rival = score(emulator._refitted(runs.x, runs.y, runs.sd, transform=choice)).scores["rmse"]
            own = score(emulator).scores["rmse"]
    except InputError:  # such as test runs outside the transform's domain
        return ""
    figures = f"RMSE {rival:.3g} against {own:.3g}, in your units"
    if rival < _WORTHWHILE * own:
        return f"Refit with transform={choice!r}: a trial of it did better ({figures})."
    return f"A trial with transform={choice!r} did not do clearly better ({figures})."


def _can_try(emulator: BaseEmulator) -> bool:
    if not (has_ability(emulator, "gaussian_process") and "transform" in emulator.settings()):
        return False
    runs = emulator.runs_
    return runs.whole and len(runs.x) <= _MOST_RUNS and runs.y.numel() <= _MOST_VALUES


def _suiting(y: Tensor) -> str:
    """The built-in transform that compresses large values and is defined for all of these."""
    least = y[~y.isnan()].min()
    return "log" if least > 0 else "log1p" if least == 0 else "asinh"
