"""Kernels, local and exact Gaussian processes, and the estimation of their hyperparameters."""

from torchfgp.gp.group import Group
from torchfgp.gp.model import WeightModel

__all__ = ["Group", "WeightModel"]
