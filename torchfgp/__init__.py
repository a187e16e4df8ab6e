"""Fast Gaussian-process emulation, calibration and design for simulators that return curves or fields."""

import importlib
from typing import TYPE_CHECKING

from torchfgp._version import VERSION as __version__

# Public name -> the module that defines it. Names load on first use, so importing torchfgp costs nothing.
_EXPORTS = {
    "Emulator": "emulators",
    "Prediction": "emulators",
    "LocalSVDEmulator": "emulators",
    "OnSiteEmulator": "emulators",
    "BayesianEmulator": "emulators",
    "SeparableEmulator": "emulators",
    "as_emulator": "emulators",
    "Discrepancy": "calibration",
    "Observations": "calibration",
    "Posterior": "calibration",
    "StudentT": "calibration",
    "calibrate": "calibration",
    "history_match": "calibration",
    "suggest": "acquisition",
    "Program": "programs",
    "load": "io",
    "quiet": "_support",
}
_NAMESPACES = (
    "acquisition",
    "analysis",
    "bases",
    "calibration",
    "designs",
    "emulators",
    "errors",
    "io",
    "programs",
    "sampling",
    "scores",
    "simulators",
)
__all__ = ["__version__", *_EXPORTS, *_NAMESPACES]


if TYPE_CHECKING:  # type checkers see the real names, and no others
    from torchfgp import acquisition as acquisition
    from torchfgp import analysis as analysis
    from torchfgp import bases as bases
    from torchfgp import calibration as calibration
    from torchfgp import designs as designs
    from torchfgp import emulators as emulators
    from torchfgp import errors as errors
    from torchfgp import io as io
    from torchfgp import programs as programs
    from torchfgp import sampling as sampling
    from torchfgp import scores as scores
    from torchfgp import simulators as simulators
    from torchfgp._support import quiet as quiet
    from torchfgp.acquisition import suggest as suggest
    from torchfgp.calibration import Discrepancy as Discrepancy
    from torchfgp.calibration import Observations as Observations
    from torchfgp.calibration import Posterior as Posterior
    from torchfgp.calibration import StudentT as StudentT
    from torchfgp.calibration import calibrate as calibrate
    from torchfgp.calibration import history_match as history_match
    from torchfgp.emulators import BayesianEmulator as BayesianEmulator
    from torchfgp.emulators import Emulator as Emulator
    from torchfgp.emulators import LocalSVDEmulator as LocalSVDEmulator
    from torchfgp.emulators import OnSiteEmulator as OnSiteEmulator
    from torchfgp.emulators import Prediction as Prediction
    from torchfgp.emulators import SeparableEmulator as SeparableEmulator
    from torchfgp.emulators import as_emulator as as_emulator
    from torchfgp.io import load as load
    from torchfgp.programs import Program as Program
else:

    def __getattr__(name: str) -> object:
        if name in _NAMESPACES:
            return importlib.import_module(f"torchfgp.{name}")
        if name in _EXPORTS:
            return getattr(importlib.import_module(f"torchfgp.{_EXPORTS[name]}"), name)
        raise AttributeError(f"module 'torchfgp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
