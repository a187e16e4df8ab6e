"""Predicting runs without their mates: the other runs of a block, which would give them away."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfgp.gp.linalg import cholesky
from torchfgp.neighbors import NeighborIndex


class Mates(NamedTuple):
    """Target t is predicted without the runs that share its label in row `split[t]` of `blocks`."""

    blocks: Tensor  # (P, n)
    split: Tensor  # (T,)

    def only(self, targets: Tensor | slice) -> "Mates":
        """The same for some of the targets."""
        return Mates(self.blocks, self.split[targets])


def search_apart(index: NeighborIndex, targets: Tensor, count: int, mates: Mates) -> Tensor:
    """The nearest runs (G, T, count) to each of the runs `targets` (T,) that are not its mates; -1 for none."""
    runs = len(index.points)
    found = targets.new_full((len(index.scales), len(targets), count), -1)
    pending = torch.arange(len(targets), device=targets.device)
    fetched = count
    while len(pending):
        fetched = min(runs, 3 * fetched)
        rows, split = targets[pending], mates.split[pending]
        near = index.search(index.points[rows], fetched)  # (G, T, fetched)
        apart = (near >= 0) & (mates.blocks[split[:, None], near] != mates.blocks[split, rows][:, None])
        first = torch.argsort(~apart, dim=2, stable=True)[..., :count]
        found[:, pending, : first.shape[2]] = torch.where(apart, near, -1).gather(2, first)
        pending = pending[(apart.sum(2).amin(0) < count) & (fetched < runs)]
    return found


def exact_errors(factor: Tensor, weights: Tensor, targets: Tensor, mates: Mates) -> tuple[Tensor, Tensor]:
    """An exact GP's errors (T, r) at targets, and their variances (T,) over the amplitude, nugget included.

    With P the inverse of the correlation matrix, whose Cholesky `factor` is (n, n), a block's errors have covariance
    inv(P_bb), and are that matrix times (P w)_b.
    """
    precision = torch.cholesky_inverse(factor)
    pulls = torch.cholesky_solve(weights, factor)
    errors = weights.new_empty(len(targets), weights.shape[1])
    variances = weights.new_empty(len(targets))
    labels = mates.blocks[mates.split, targets]
    sizes = torch.stack([torch.bincount(row, minlength=len(row)) for row in mates.blocks])[mates.split, labels]
    alone = sizes == 1
    variances[alone] = 1 / precision.diagonal()[targets[alone]]
    errors[alone] = pulls[targets[alone]] * variances[alone, None]
    for split, label in torch.stack([mates.split, labels], 1)[~alone].unique(dim=0).tolist():
        block = (mates.blocks[split] == label).nonzero()[:, 0]
        own = (mates.split == split) & (labels == label)
        chosen = (block[:, None] == targets[own]).to(weights.dtype)  # (b, t)
        scale = precision.diagonal()[block].mean()
        solved = torch.cholesky_solve(chosen, cholesky(precision[block[:, None], block] / scale)[0]) / scale
        errors[own] = solved.T @ pulls[block]
        variances[own] = (solved * chosen).sum(0)
    return errors, variances
