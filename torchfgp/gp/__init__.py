"""Kernels, local and exact Gaussian processes, and the estimation of their hyperparameters."""

from torchfgp.gp.group import Group
from torchfgp.gp.model import WeightModel
from torchfgp.gp.subsets import SubsetEstimator
from torchfgp.gp.vecchia import VecchiaEstimator

__all__ = ["Group", "SubsetEstimator", "VecchiaEstimator", "WeightModel"]
