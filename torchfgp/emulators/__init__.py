"""Emulators and their predictions."""

from torchfgp.emulators.emulator import Emulator
from torchfgp.emulators.prediction import OutputCovariance, Prediction
from torchfgp.emulators.summary import Summary

__all__ = ["Emulator", "OutputCovariance", "Prediction", "Summary"]
