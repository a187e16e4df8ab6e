"""Emulators and their predictions."""

from torchfgp.emulators.bayesian import BayesianEmulator
from torchfgp.emulators.emulator import Emulator
from torchfgp.emulators.local_svd import LocalSVDEmulator
from torchfgp.emulators.on_site import OnSiteEmulator
from torchfgp.emulators.prediction import OutputCovariance, Prediction
from torchfgp.emulators.separable import SeparableEmulator
from torchfgp.emulators.summary import Summary

__all__ = [
    "BayesianEmulator",
    "Emulator",
    "LocalSVDEmulator",
    "OnSiteEmulator",
    "OutputCovariance",
    "Prediction",
    "SeparableEmulator",
    "Summary",
]
