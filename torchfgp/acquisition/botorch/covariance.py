"""The differentiable joint distribution of the weights at small batches of points."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfgp.acquisition.criteria.weighting import LEAST_NUGGET
from torchfgp.gp import Group, WeightModel
from torchfgp.gp.kernels import correlation
from torchfgp.gp.linalg import add_diagonal, cholesky


class JointWeights(NamedTuple):
    """Weight r of group g has covariance `sd[a, r] sd[b, r] shares[g, a, b]` between points a and b of a batch."""

    mean: Tensor  # (..., q, R)
    sd: Tensor  # (..., q, R), the square roots of the amplitudes
    shares: Tensor  # (..., G, q, q)


def joint_weights(model: WeightModel, unit: Tensor, noise: bool) -> JointWeights:
    """At batches (..., q, d) of the unit cube. Means and variances are those of `model.moments`."""
    flat, (*batch, q, d) = unit.flatten(0, -2), unit.shape
    mean, amplitude, share = model.parts(flat)
    if model.trend is not None:
        mean = mean + model.trend[0] + flat @ model.trend[1:]
    if model.amplitude is not None:
        amplitude = model.amplitude.expand_as(mean)
    shares = share[..., None, None] if q == 1 else _share_covariances(model, flat.view(-1, q, d))
    floor = model.nuggets[:, None] * noise + LEAST_NUGGET  # which lets points coincide with runs and with each other
    sd = (amplitude * model.tilted(flat)[:, model.group_of]).clamp_min(1e-300).sqrt()
    return JointWeights(
        mean.reshape(*batch, q, -1), sd.reshape(*batch, q, -1), add_diagonal(shares, floor).reshape(*batch, -1, q, q)
    )


def _share_covariances(model: WeightModel, unit: Tensor) -> Tensor:
    """(B, G, q, q) at batches (B, q, d)."""
    flat, count = unit.flatten(0, 1), model.neighbor_count()
    rows = None if count == len(model.x) else model.index.search(flat, count).unflatten(1, unit.shape[:2])
    matrices = []
    for index, group in enumerate(model.groups):
        points = unit * group.scales
        if rows is None:
            solved = model.factors.solved_cross(index, flat).T.unflatten(0, unit.shape[:2])
            explained = solved @ solved.mT
        else:
            explained = _locally_explained(model, group, points, rows[index])
        matrices.append(correlation(group.kernel, points, points) - explained)
    return torch.stack(matrices, 1)


def _locally_explained(model: WeightModel, group: Group, points: Tensor, rows: Tensor) -> Tensor:
    """The prior covariance (B, q, q) of scaled points (B, q, d), less that of the errors of their local predictors.

    Each predictor is linear in its own neighbours (B, q, m), so the errors have a valid joint distribution even though
    the neighbourhoods differ.
    """
    near, nuggets = model.x[rows] * group.scales, group.nugget * model.looseness[rows]
    factor = cholesky(add_diagonal(correlation(group.kernel, near, near), nuggets))[0]
    kriging = torch.cholesky_solve(correlation(group.kernel, near, points[:, :, None]), factor)  # (B, q, m, 1)
    with_truth = (kriging.mT @ correlation(group.kernel, near, points[:, None]))[:, :, 0]
    with_others = []
    for a in range(rows.shape[1]):
        shared = (rows[..., None] == rows[:, a, None, None]) * nuggets[..., None]
        between = correlation(group.kernel, near, near[:, a, None]) + shared  # (B, q, m, m)
        with_others.append((kriging.mT @ between @ kriging[:, a, None])[..., 0, 0])
    return with_truth + with_truth.mT - torch.stack(with_others, 1)
