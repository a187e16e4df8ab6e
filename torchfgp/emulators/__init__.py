"""Emulators and their predictions."""

from torchfgp.emulators.prediction import OutputCovariance, Prediction

__all__ = ["OutputCovariance", "Prediction"]
