"""Local GP predictions in batched torch: the reference, the GPU path and the differentiable path."""

import torch
from torch import Tensor

from torchfgp.gp.kernels import Kernel, correlation
from torchfgp.gp.linalg import add_diagonal, cholesky, solve_lower

CHUNK = 2**22  # matrix entries held at once


def chunk_size(neighbors: int, width: int, device: torch.device) -> int:
    """How many local problems fit the memory budget, which is larger on an accelerator."""
    budget = CHUNK if device.type == "cpu" else 16 * CHUNK
    return max(1, budget // (neighbors * (neighbors + width)))


def local_moments(
    x: Tensor, nuggets: Tensor, weights: Tensor, kernel: Kernel, scales: Tensor, queries: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Condition one group's weights on each query's neighbours.

    Args:
        x: Runs (n, d).
        nuggets: Each run's nugget (n,).
        weights: The group's weights (n, r).
        kernel: The group's kernel.
        scales: The group's input scales (d,).
        queries: Points (Q, d).
        rows: Neighbours (Q, m), with -1 for none.

    Returns:
        Means k'K^-1 w (Q, r), amplitudes w'K^-1 w / m (Q, r), unexplained shares 1 - k'K^-1 k (Q,), jitter (Q,).
    """
    step = chunk_size(rows.shape[1], weights.shape[1], x.device)
    parts = []
    for at, near in zip(queries.split(step), rows.split(step), strict=True):
        present = (near >= 0).to(x.dtype)  # (Q, m)
        points = x[near] * scales  # the query stays out of this matrix, so its gradient skips the factorisation
        matrix = correlation(kernel, points, points) * (present[:, :, None] * present[:, None])
        factor, jitter = cholesky(add_diagonal(matrix, torch.where(near >= 0, nuggets[near], 1.0)))
        cross = solve_lower(factor, correlation(kernel, points, (at * scales)[:, None]) * present[..., None])
        solved = solve_lower(factor, weights[near] * present[..., None])  # (Q, m, r)
        amplitude = solved.square().sum(1) / present.sum(1, keepdim=True).clamp_min(1)
        parts.append(((cross * solved).sum(1), amplitude, (1 - cross.square().sum((1, 2))).clamp_min(0), jitter))
    mean, amplitude, share, jitter = (torch.cat(part) for part in zip(*parts, strict=True))
    return mean, amplitude, share, jitter
