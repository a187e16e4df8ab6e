"""Emulators and their predictions."""

from torchfgp.emulators.adapter import as_emulator
from torchfgp.emulators.base import BaseEmulator, register
from torchfgp.emulators.bayesian.emulator import BayesianEmulator
from torchfgp.emulators.grouped.emulator import Emulator
from torchfgp.emulators.local_svd.emulator import LocalSVDEmulator
from torchfgp.emulators.on_site.emulator import OnSiteEmulator
from torchfgp.emulators.prediction import OutputCovariance, Prediction
from torchfgp.emulators.separable.emulator import SeparableEmulator
from torchfgp.emulators.summary import Summary

__all__ = [
    "BaseEmulator",
    "BayesianEmulator",
    "Emulator",
    "LocalSVDEmulator",
    "OnSiteEmulator",
    "OutputCovariance",
    "Prediction",
    "SeparableEmulator",
    "Summary",
    "as_emulator",
    "register",
]
