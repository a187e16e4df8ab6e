"""Distances from a point to a k-d tree's leaves and boxes, as `neighbors.tree` lays them out."""

import numpy as np

from torchfgp._simd.compile import inlined
from torchfgp._simd.eights import add_squared_gaps_singles, at_most_singles, load, splat, splat_singles
from torchfgp._simd.vector import at_most, maximum, store

LEAF = 32  # points


@inlined
def leaf_distances(leaves: np.ndarray, leaf: int, point: np.ndarray, out: np.ndarray, bound: float) -> int:
    """Write a leaf's 32 squared distances from a scaled point; returns the bits of those within the bound."""
    d = len(point)
    a = b = c = e = splat(0.0)
    for k in range(d):
        at, p = 4 * (leaf * d + k), splat(point[k])
        s, t, u, v = load(leaves, at) - p, load(leaves, at + 1) - p, load(leaves, at + 2) - p, load(leaves, at + 3) - p
        a, b, c, e = a + s * s, b + t * t, c + u * u, e + v * v
    store(out, 0, a)
    store(out, 1, b)
    store(out, 2, c)
    store(out, 3, e)
    most = splat(bound)
    return at_most(a, most) | at_most(b, most) << 8 | at_most(c, most) << 16 | at_most(e, most) << 24


@inlined
def rough_leaf_distances(
    leaves: np.ndarray, leaf: int, point: np.ndarray, d: int, out: np.ndarray, bound: float
) -> int:
    """`leaf_distances` in float32, with each of the point's d coordinates filling a vector."""
    a = b = splat(0.0)
    for k in range(d):
        at, p = 2 * (leaf * d + k), load(point, k)
        a, b = add_squared_gaps_singles(load(leaves, at), p, a), add_squared_gaps_singles(load(leaves, at + 1), p, b)
    store(out, 0, a)
    store(out, 1, b)
    return at_most_singles(a, splat_singles(bound)) | at_most_singles(b, splat_singles(bound)) << 16


@inlined
def box_distances(boxes: np.ndarray, node: int, point: np.ndarray, out: np.ndarray, bound: float) -> int:
    """Write the squared distances to a node's eight children; returns the bits of those within the bound."""
    d, total = len(point), splat(0.0)
    for k in range(d):
        at, p = 2 * (node * d + k), splat(point[k])
        gap = maximum(maximum(load(boxes, at) - p, p - load(boxes, at + 1)), splat(0.0))
        total = total + gap * gap
    store(out, 0, total)
    return at_most(total, splat(bound))
