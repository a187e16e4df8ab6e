"""Fast Gaussian-process emulation, calibration and design for simulators that return curves or fields."""

import importlib
from typing import Any

from torchfgp._version import VERSION as __version__

# Public name -> the module that defines it. Names load on first use, so importing torchfgp costs nothing.
_EXPORTS = {
    "Emulator": "emulators",
    "Prediction": "emulators",
    "LocalSVDEmulator": "emulators",
    "OnSiteEmulator": "emulators",
    "BayesianEmulator": "emulators",
    "SeparableEmulator": "emulators",
    "Discrepancy": "calibration",
    "Observations": "calibration",
    "Posterior": "calibration",
    "calibrate": "calibration",
    "history_match": "calibration",
    "suggest": "acquisition",
    "load": "io",
    "quiet": "_support",
}
_NAMESPACES = (
    "acquisition",
    "analysis",
    "bases",
    "calibration",
    "designs",
    "errors",
    "io",
    "sampling",
    "scores",
    "simulators",
)
__all__ = ["__version__", *_EXPORTS, *_NAMESPACES]


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return importlib.import_module(f"torchfgp.{name}")
    if name in _EXPORTS:
        return getattr(importlib.import_module(f"torchfgp.{_EXPORTS[name]}"), name)
    raise AttributeError(f"module 'torchfgp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
