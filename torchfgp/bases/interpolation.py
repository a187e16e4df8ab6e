"""Piecewise-linear interpolation over the output domain, as a sparse matrix that applies to any output or basis."""

import itertools
import math

import numpy as np
from scipy import sparse
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, require_finite
from torchfgp._support import listing
from torchfgp.errors import InputError

_ROUNDING = 1e-6  # of an axis's extent; wide enough for coordinates that passed through single precision
_NEGLIGIBLE_WEIGHT = 1e-3  # a point that leans on a masked one by less lies on its unmasked neighbour, but for rounding
_Stencil = tuple[np.ndarray, np.ndarray, np.ndarray]  # corners (N, k), their weights (N, k), outside (N,)


def read_points(points: Tensor, name: str, dimension: int | None = None) -> Tensor:
    """Points of the output domain as a finite (N, q) tensor; a vector is N points on a line."""
    points = as_tensor(points, name)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] == 0 or dimension not in (None, points.shape[1]):
        raise InputError(
            f"{name} has shape {tuple(points.shape)}; pass one row per point and "
            f"{'one column per axis' if dimension is None else f'{dimension} column(s)'} of the output domain"
        )
    if dimension is None and len(points) == 0:
        raise InputError(f"{name} is empty; pass one row per simulated output")
    require_finite(points, name)
    return points


def outside_box(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which of the points (N, q) lie beyond a box by more than rounding, as a mask (N,)."""
    slack = _ROUNDING * (high - low) + 8 * np.finfo(np.float64).eps * np.maximum(np.abs(low), np.abs(high))
    return ((points < low - slack) | (points > high + slack)).any(1)


def refuse_outside(points: np.ndarray, outside: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Raise an error that lists the masked points, if there are any."""
    rows = np.flatnonzero(outside).tolist()
    if rows:
        shown = [f"row {row} ({', '.join(f'{value:.10g}' for value in points[row])})" for row in rows[:10]]
        extent = " x ".join(f"[{a:.10g}, {b:.10g}]" for a, b in zip(low, high, strict=True))
        raise InputError(
            f"coords has {len(rows)} point(s) outside the simulated domain, the convex hull of points within "
            f"{extent}: {listing(shown + rows[10:])}; drop them, or check their units"
        )


def interpolation_matrix(coords: Tensor, new: Tensor) -> sparse.csr_array:
    """The matrix that takes values at simulated points to values at other points.

    Interpolation is linear on a line, multilinear on a full grid, and barycentric on the Delaunay triangulation of
    scattered points, with each axis scaled to its extent. Points may come in any order. A repeated point stands for the
    average of its copies, unless `new` is `coords` itself, which gives the identity.

    Args:
        coords: The simulated points, (D, q).
        new: The points wanted, (N, q).

    Returns:
        Non-negative weights (N, D) whose rows sum to one.

    Raises:
        InputError: Some of `new` lie outside the convex hull of `coords`.
    """
    known = as_numpy(read_points(coords, "the simulated coords"))
    wanted = as_numpy(read_points(new, "coords", known.shape[1]))
    if np.array_equal(known, wanted):
        return sparse.eye_array(len(known), format="csr")
    low, high = known.min(0), known.max(0)
    distinct, copy_of, copies = np.unique(known, axis=0, return_inverse=True, return_counts=True)
    axes = [np.unique(column) for column in distinct.T]
    clipped = np.clip(wanted, low, high)
    if math.prod(map(len, axes)) == len(distinct):
        corners, weights, outside = _on_grid(axes, clipped)
    else:
        extent = np.where(high > low, high - low, 1.0)
        corners, weights, outside = _on_scatter((distinct - low) / extent, (clipped - low) / extent)
    refuse_outside(wanted, outside | outside_box(wanted, low, high), low, high)
    rows = np.repeat(np.arange(len(wanted)), corners.shape[1])
    stencil = sparse.csr_array((weights.ravel(), (rows, corners.ravel())), shape=(len(wanted), len(distinct)))
    average = sparse.csr_array((1 / copies[copy_of.ravel()], (copy_of.ravel(), np.arange(len(known)))))
    matrix = sparse.csr_array(stencil @ average)
    matrix.eliminate_zeros()  # so that a NaN at a corner without weight does not spread
    return matrix


def without_masked(matrix: sparse.csr_array, mask: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Interpolation weights (N, D) that avoid the masked points (D,), and which points (N,) cannot do without them."""
    lost = matrix @ mask.astype(np.float64)
    masked = lost > _NEGLIGIBLE_WEIGHT
    rescale = sparse.diags_array(np.where(masked, 0.0, 1 / (1 - lost * ~masked)))
    avoiding = rescale @ matrix @ sparse.diags_array((~mask).astype(np.float64))
    kept = sparse.csr_array(avoiding + sparse.diags_array(masked.astype(np.float64)) @ matrix)
    kept.eliminate_zeros()
    return kept, masked


def _on_grid(axes: list[np.ndarray], points: np.ndarray) -> _Stencil:
    """Multilinear weights on the grid with these sorted axes, whose points are numbered in row-major order."""
    sides = []
    for axis, values in zip(axes, points.T, strict=True):
        if len(axis) == 1:
            sides.append([(np.zeros(len(points), dtype=np.int64), np.ones(len(points)))])
            continue
        left = np.clip(np.searchsorted(axis, values, side="right") - 1, 0, len(axis) - 2)
        share = (values - axis[left]) / (axis[left + 1] - axis[left])
        sides.append([(left, 1 - share), (left + 1, share)])
    cell = list(itertools.product(*sides))
    corners = [np.ravel_multi_index([index for index, _ in corner], list(map(len, axes))) for corner in cell]
    weights = [np.prod([share for _, share in corner], axis=0) for corner in cell]
    return np.stack(corners, 1), np.stack(weights, 1), np.zeros(len(points), dtype=bool)


def _on_scatter(known: np.ndarray, points: np.ndarray) -> _Stencil:
    """Barycentric weights among distinct points of the unit cube, which may lie on a line or a plane within it."""
    centre = known.mean(0)
    _, spread, directions = np.linalg.svd(known - centre, full_matrices=False)
    directions = directions[spread > _ROUNDING * spread[0]]
    if len(directions) == known.shape[1]:
        return _on_simplices(known, points)
    flat_known, flat = (known - centre) @ directions.T, (points - centre) @ directions.T
    off_plane = np.abs(centre + flat @ directions - points).max(1) > 10 * _ROUNDING
    if len(directions) > 1:
        corners, weights, outside = _on_simplices(flat_known, flat)
        return corners, weights, outside | off_plane
    line, order = np.unique(flat_known[:, 0], return_index=True)
    corners, weights, _ = _on_grid([line], np.clip(flat, line[0], line[-1]))  # the box has the line's ends as corners
    return order[corners], weights, off_plane


def _on_simplices(known: np.ndarray, points: np.ndarray) -> _Stencil:
    from scipy.spatial import Delaunay, KDTree

    mesh = Delaunay(known)
    simplex = mesh.find_simplex(points)
    # A point within rounding of the hull is looked up from just inside it.
    missed = simplex < 0
    inward = known.mean(0) - points[missed]
    step = 10 * _ROUNDING / np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), _ROUNDING)
    simplex[missed] = mesh.find_simplex(points[missed] + step * inward)
    affine = mesh.transform[simplex]
    leading = np.einsum("nij,nj->ni", affine[:, :-1], points - affine[:, -1])
    weights = np.clip(np.c_[leading, 1 - leading.sum(1)], 0, None)
    corners = mesh.simplices[simplex]
    distance, nearest = KDTree(known).query(points)
    simulated = distance < 1e-14
    corners[simulated, 0], weights[simulated] = nearest[simulated], np.eye(weights.shape[1])[0]
    return corners, weights / weights.sum(1, keepdims=True), (simplex < 0) & ~simulated
