"""Looking at emulators and posteriors: validation, sensitivity, plots and the report."""

import importlib
from typing import TYPE_CHECKING

from torchfgp.analysis.holdout import cross_validate, validate
from torchfgp.analysis.learning import LearningCurve, learning_curve
from torchfgp.analysis.sensitivity import Sobol, sobol
from torchfgp.analysis.validation import Validation

if TYPE_CHECKING:
    from torchfgp.analysis.page import report
    from torchfgp.analysis.plots.calibration import plot_calibration
    from torchfgp.analysis.plots.checks import plot_held_out, plot_learning_curve, plot_validation
    from torchfgp.analysis.plots.emulator import plot_basis, plot_ensemble, plot_field, plot_prediction, plot_relevance
    from torchfgp.analysis.plots.posterior import plot_marginals, plot_pairs, plot_traces
    from torchfgp.analysis.plots.sensitivity import plot_sobol, plot_sobol_outputs

__all__ = [
    "LearningCurve",
    "Sobol",
    "Validation",
    "cross_validate",
    "learning_curve",
    "plot_basis",
    "plot_calibration",
    "plot_ensemble",
    "plot_field",
    "plot_held_out",
    "plot_learning_curve",
    "plot_marginals",
    "plot_pairs",
    "plot_prediction",
    "plot_relevance",
    "plot_sobol",
    "plot_sobol_outputs",
    "plot_traces",
    "plot_validation",
    "report",
    "sobol",
    "validate",
]
# These import matplotlib, so they load on first use.
_DRAWING = ("plots.emulator", "plots.checks", "plots.sensitivity", "plots.posterior", "plots.calibration", "page")

if not TYPE_CHECKING:  # so that type checkers notice a misspelt name

    def __getattr__(name: str) -> object:
        for module in _DRAWING if name in __all__ else ():
            if found := vars(importlib.import_module(f"{__name__}.{module}")).get(name):
                return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
