"""Kernels, local and exact Gaussian processes, and the estimation of their hyperparameters."""

from torchfgp.gp import kernel_records as kernel_records  # lets files hold GPyTorch kernels
from torchfgp.gp.estimation.subsets import SubsetEstimator
from torchfgp.gp.estimation.vecchia import VecchiaEstimator
from torchfgp.gp.group import Group
from torchfgp.gp.model import WeightModel

__all__ = ["Group", "SubsetEstimator", "VecchiaEstimator", "WeightModel"]
