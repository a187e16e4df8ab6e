"""Nearest-neighbour indexes in scaled input spaces, and the maximin ordering."""

from torchfgp.neighbors.index import SEARCHES, NeighborIndex

__all__ = ["SEARCHES", "NeighborIndex"]
