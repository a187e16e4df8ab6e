"""The arrays through which `tree.py` and its compiled search in `tree_search.py` meet."""

from typing import NamedTuple

import numpy as np


class Trees(NamedTuple):
    """G trees on the same n points."""

    x: np.ndarray  # (n, d) unscaled points
    scales: np.ndarray  # (G, d)
    levels: np.ndarray  # the first node of each level; the root is the last node
    rows: np.ndarray  # (G, places) the point at each place in the leaves
    leaves: np.ndarray  # (G, places d) float32 scaled coordinates, less the first point's
    boxes: np.ndarray  # (G, nodes 2 d 8) the lower and upper edges of each node's children
    extents: np.ndarray  # (G,) the largest coordinate in the leaves


class Memory(NamedTuple):
    """For each of S pairs of a tree and a chain, a small tree of the points around an anchor."""

    levels: np.ndarray
    boxes: np.ndarray  # they rule nothing out, so all slots share them
    rows: np.ndarray  # (S, places)
    leaves: np.ndarray  # (S, places d)
    points: np.ndarray  # (S, 2, d) the anchor, and the last query
    radii: np.ndarray  # (S, 2) of the remembered points, and of the last query's neighbours


class Request(NamedTuple):
    """Q searches in each tree."""

    queries: np.ndarray  # (Q, d) unscaled
    exclude: np.ndarray  # (Q,) a row that each must not get, or -1
    limit: np.ndarray  # (Q,) each gets only rows below this
    found: np.ndarray  # (G, Q, count) to be filled
