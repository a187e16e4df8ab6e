"""Emulators and their predictions."""

from torchfgp.emulators.bayesian import BayesianEmulator
from torchfgp.emulators.emulator import Emulator
from torchfgp.emulators.prediction import OutputCovariance, Prediction
from torchfgp.emulators.separable import SeparableEmulator
from torchfgp.emulators.summary import Summary

__all__ = ["BayesianEmulator", "Emulator", "OutputCovariance", "Prediction", "SeparableEmulator", "Summary"]
