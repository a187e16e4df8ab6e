"""Bases that turn a curve or a field into a few weights."""

from torchfgp.bases.pca import PCA
from torchfgp.bases.splines import BSpline
from torchfgp.bases.thin_plate import ThinPlate

__all__ = ["PCA", "BSpline", "ThinPlate"]
