"""Calibration and history matching: which simulator inputs explain the measurements; see docs/calibrate.md."""

from torchfgp.calibration.discrepancy import Discrepancy
from torchfgp.calibration.history import Wave, history_match
from torchfgp.calibration.inference import calibrate
from torchfgp.calibration.likelihood.noise import NoiseModel, StudentT
from torchfgp.calibration.likelihood.term import Widening
from torchfgp.calibration.observations import Observations
from torchfgp.calibration.on_site_modular import leave_one_site_out, optimize_on_site, sample_on_site
from torchfgp.calibration.posterior import Posterior
from torchfgp.calibration.prediction import CalibratedPrediction
from torchfgp.calibration.problem import Problem
from torchfgp.calibration.recovery import SelfTest, self_test
from torchfgp.calibration.summary import Summary
from torchfgp.calibration.verdicts import Verdict, Verdicts

__all__ = [
    "CalibratedPrediction",
    "Discrepancy",
    "NoiseModel",
    "Observations",
    "Posterior",
    "Problem",
    "SelfTest",
    "StudentT",
    "Summary",
    "Verdict",
    "Verdicts",
    "Wave",
    "Widening",
    "calibrate",
    "history_match",
    "leave_one_site_out",
    "optimize_on_site",
    "sample_on_site",
    "self_test",
]
