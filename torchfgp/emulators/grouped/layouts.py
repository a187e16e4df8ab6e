"""Outputs as scores on a basis, and the layouts that share those scores out among groups."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_tensor, require_finite, require_memory
from torchfgp.bases.pca import PCA, descending_eigh, signed
from torchfgp.bases.rows import Rows
from torchfgp.bases.windows import windows
from torchfgp.errors import InputError

_LEADING = 8  # components that get a group each in the "components" layout
_WIDEST_WINDOW = 96


@dataclass(eq=False)
class Decomposition:
    """Standardised outputs as `scores @ basis`, plus a residual. Scores are uncorrelated and fall in variance.

    Attributes:
        scores: (N, K), equal to `outputs @ projector.T`.
        basis: (K, D). It is orthonormal, and is its own projector, unless it is the user's and is kept as it is.
        variances: The scores' mean squares (K,).
        residual: Each output's mean square that the basis misses (D,).
        functions: The evaluator of a basis that is defined everywhere.
        mixing: The combinations (K, F) of those functions that give `basis` in the user's units.
    """

    scores: Tensor
    basis: Tensor
    projector: Tensor
    variances: Tensor
    residual: Tensor
    functions: Any = None
    mixing: Tensor | None = None


def decompose(
    rows: Rows, variance: Tensor, scale: Tensor, basis: Any, coords: Tensor | None, *, rotate: bool, seed: int
) -> Decomposition:
    """Project rows that were divided by `scale` (D,), leaving mean squares `variance` (D,), on a basis.

    With `rotate`, the user's basis gives way to the principal components within its span.
    """
    functions = mixing = None
    if isinstance(basis, PCA):
        axes = projector = basis.axes(rows, float(variance.sum()) * rows.shape[0], seed) * (variance > 0)
    else:
        functions, given = _evaluated(basis, coords, rows)
        axes = given / scale
        left, values, right = torch.linalg.svd(axes, full_matrices=False)
        kept = values > 1e-10 * values[0]
        mixing, projector = (left[:, kept] / values[kept]).T, right[kept]
        if rotate:
            scores = rows.gather(_project, projector, len(projector))
            rotation = signed(descending_eigh(scores.T @ scores)[1])
            mixing, axes = rotation @ mixing, rotation @ projector
            projector = axes
        else:
            mixing, projector = torch.eye(len(axes), dtype=axes.dtype, device=axes.device), mixing.T @ projector
    require_memory(2 * rows.shape[0] * len(axes), "the basis weights", "use bases.PCA(components=20)", rows.device)
    scores = rows.gather(_project, projector, len(axes))
    variances = torch.einsum("nk,nk->k", scores, scores) / len(scores)
    if isinstance(basis, PCA) and basis.method != "randomized" and rows.shape[1] <= 1500:
        residual = (variance - variances @ axes.square()).clamp_min(0)  # exact for true principal components
    else:
        residual = sum(rows.map(_missed, (projector, axes)), torch.zeros_like(variance)) / len(scores)
    return Decomposition(scores, axes, projector, variances, residual, functions, mixing)


def _evaluated(basis: Any, coords: Tensor | None, rows: Rows) -> tuple[Any, Tensor]:
    if hasattr(basis, "build"):
        if coords is None:
            raise InputError(f"basis={basis!r} needs to know where the outputs lie; pass coords= to fit")
        functions = basis.build(coords)
        return functions, functions(coords)
    given, width = as_tensor(basis, "basis", rows.device), rows.shape[1]
    if given.ndim < 2 or given[0].numel() != width or not given.any():
        remedy = "transpose it" if given.ndim == 2 and len(given) == width else "give one non-zero function in each row"
        raise InputError(f"basis must have shape (functions, {width}), not {tuple(given.shape)}; {remedy}")
    require_finite(given, "basis")
    return None, given.reshape(len(given), width)


def _project(block: Tensor, projector: Tensor) -> Tensor:
    return block @ projector.T


def _missed(block: Tensor, matrices: tuple[Tensor, Tensor]) -> Tensor:
    return (block @ matrices[0].T @ matrices[1]).sub_(block).square_().sum(0)


@dataclass(eq=False)
class Layout:
    """Weights `scores @ mixing` (K, R) on a `basis` (R, D), in groups of the given widths.

    With a `shared_weight`, the last group makes that share of every output, and the others make the rest.
    """

    name: str
    source: Decomposition
    mixing: Tensor
    basis: Tensor
    widths: list[int]
    shared_weight: float = 0.0

    @property
    def ranges(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise([0, *itertools.accumulate(self.widths)]))

    @cached_property
    def gram(self) -> Tensor:
        """Inner products (R, R) of the basis functions."""
        return self.basis @ self.basis.T

    @cached_property
    def residual(self) -> Tensor:
        """Each output's mean square (D,) that these weights miss."""
        parts = zip(self.source.basis.split(4096, 1), self.basis.split(4096, 1), strict=True)
        dropped = [self.source.variances @ (whole - self.mixing @ own).square_() for whole, own in parts]
        return self.source.residual + torch.cat(dropped)

    def narrowed(self, widths: list[int]) -> "Layout":
        """Keep only the first weights of each group, at least one."""
        kept = [start + i for (start, _), width in zip(self.ranges, widths, strict=True) for i in range(width)]
        return Layout(self.name, self.source, self.mixing[:, kept], self.basis[kept], widths, self.shared_weight)

    def averaged_with(self, shared: "Layout", weight: float) -> "Layout":
        """The layout that predicts a weighted average of what this one and one shared group do."""
        mixing = torch.cat([(1 - weight) * self.mixing, weight * shared.mixing], 1)
        basis = torch.cat([self.basis, shared.basis])
        return Layout(self.name, self.source, mixing, basis, self.widths + shared.widths, weight)


def needed(variances: Tensor, tolerance: float) -> int:
    """How many leading components leave out no more variance than `tolerance`; at least one."""
    return max(1, int((variances.flip(0).cumsum(0) > tolerance).sum()))


def by_components(name: str, source: Decomposition, count: int) -> Layout:
    """The first `count` scores in one group ("shared"), a group each ("separate"), or leading ones and a tail."""
    alone = {"shared": 0, "components": min(_LEADING, count), "separate": count}[name]
    mixing = torch.eye(len(source.basis), count, dtype=source.basis.dtype, device=source.basis.device)
    return Layout(name, source, mixing, source.basis[:count], [1] * alone + [count - alone] * (count > alone))


def by_windows(source: Decomposition, coords: np.ndarray, count: int, blend: bool, tolerance: float) -> Layout:
    """A PCA and a group for each window, worked out from the global PCA without reading the outputs again."""
    pieces = []
    for points, share in windows(coords, count, blend=blend):
        columns = torch.from_numpy(points).to(source.basis.device)
        loadings = source.basis[:, columns]  # (K, k)
        spread = source.variances.sqrt()[:, None] * loadings
        if len(points) <= len(spread):
            variances, axes = descending_eigh(spread.T @ spread)
        else:
            variances, left = descending_eigh(spread @ spread.T)
            axes = torch.linalg.qr((left[:_WIDEST_WINDOW] @ spread).T)[0].T
        if variances[0] > 0:
            axes = signed(
                axes[: min(_WIDEST_WINDOW, needed(variances, max(tolerance / count, 1e-14 * float(variances[0]))))]
            )
            pieces.append((columns, loadings @ axes.T, axes * axes.new_tensor(share)))
    widths = [len(functions) for _, _, functions in pieces]
    basis = source.basis.new_zeros(sum(widths), source.basis.shape[1])
    for rows, (columns, _, functions) in zip(basis.split(widths), pieces, strict=True):
        rows[:, columns] = functions
    return Layout("windows", source, torch.cat([mixing for _, mixing, _ in pieces], 1), basis, widths)
