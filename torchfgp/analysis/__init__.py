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
    from torchfgp.analysis.plots.recovery import plot_self_test
    from torchfgp.analysis.plots.sensitivity import plot_sobol, plot_sobol_outputs
    from torchfgp.calibration.recovery import SelfTest, self_test

__all__ = [
    "LearningCurve",
    "SelfTest",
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
    "plot_self_test",
    "plot_sobol",
    "plot_sobol_outputs",
    "plot_traces",
    "plot_validation",
    "report",
    "self_test",
    "sobol",
    "validate",
]
# These modules import matplotlib or calibration, so they load on first use.
_LAZY = {
    "analysis.page": ("report",),
    "analysis.plots.calibration": ("plot_calibration",),
    "analysis.plots.checks": ("plot_held_out", "plot_learning_curve", "plot_validation"),
    "analysis.plots.emulator": ("plot_basis", "plot_ensemble", "plot_field", "plot_prediction", "plot_relevance"),
    "analysis.plots.posterior": ("plot_marginals", "plot_pairs", "plot_traces"),
    "analysis.plots.recovery": ("plot_self_test",),
    "analysis.plots.sensitivity": ("plot_sobol", "plot_sobol_outputs"),
    "calibration.recovery": ("SelfTest", "self_test"),
}

if not TYPE_CHECKING:  # so that type checkers notice a misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _LAZY.items():
            if name in names:
                return getattr(importlib.import_module(f"torchfgp.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
