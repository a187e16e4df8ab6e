"""Filling in the outputs that a partly failed run lacks, from those that it has."""

import torch
from torch import Tensor

from torchfgp.bases.pca import PCA
from torchfgp.bases.rows import Rows

_RANKS = (2, 4, 8, 16, 32, 64, 64, 64)


def fill(values: Tensor, basis: Tensor, mean: Tensor, variance: Tensor, residual: Tensor) -> Tensor:
    """Replace NaN in centred outputs (N, D) by their expectation given the rest of the row.

    Args:
        values: Modelled as `weights @ basis` plus independent errors.
        basis: (K, D).
        mean: The weights' prior means (N, K).
        variance: Their prior variances (N, K).
        residual: The errors' variances (D,), all positive.
    """
    filled, identity = [], torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
    step = max(1, 2**22 // basis.numel())
    for part, centre, spread in zip(values.split(step), mean.split(step), variance.sqrt().split(step), strict=True):
        seen, expected = ~part.isnan(), centre @ basis
        precision = seen / residual  # (b, D)
        inner = (basis * precision[:, None]) @ basis.T * spread[:, :, None] * spread[:, None] + identity
        pull = ((part - expected).nan_to_num() * precision) @ basis.T * spread
        shift = torch.linalg.solve(inner, pull) * spread
        filled.append(torch.where(seen, part, expected + shift @ basis))
    return torch.cat(filled)


def fill_from_ensemble(values: Tensor, seed: int) -> Tensor:
    """Fill standardised outputs (N, D) by probabilistic PCA of growing rank, which ignores the inputs."""
    rows = values.isnan().any(1)
    filled = values.nan_to_num()
    for rank in _RANKS:
        centre = filled.mean(0)
        centred = filled - centre
        rank = max(1, min(rank, values.shape[1] - 1, len(values) // 4))
        axes = PCA(rank).axes(Rows(centred, values.device), 0.0, seed)
        scores = centred @ axes.T
        residual = (centred - scores @ axes).square().mean(0)
        prior = scores.square().mean(0).expand(int(rows.sum()), -1)
        filled[rows] = centre + fill(values[rows] - centre, axes, 0 * prior, prior, residual + residual.mean() + 1e-10)
    return filled
