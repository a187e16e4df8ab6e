"""The differentiable joint distribution of the outputs at small batches of points."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgp.acquisition.criteria.weighting import LEAST_NEW_NUGGET
from torchfgp.emulators import Prediction
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.gp import Group, WeightModel
from torchfgp.gp.kernels import correlation
from torchfgp.gp.linalg import add_diagonal, cholesky

_TINY = 1e-300


class JointOutputs(NamedTuple):
    """The outputs at batches of q points, as independent normal multiples of K shapes and of each single output.

    Across a batch, the multiples of a shape are correlated as its group's weights are.
    """

    mean: Tensor  # (..., q, D), on the scale of any transform
    shapes: Tensor  # (K, D)
    sd: Tensor  # (..., q, K)
    group_of: Tensor  # (K,)
    correlation: Tensor  # (..., G, q, q)
    own_sd: Tensor | None  # (..., q, D), if single outputs vary at all
    own_correlation: Tensor  # (..., q, q)


def joint_outputs(model: WeightModel, outputs: OutputSpace, unit: Tensor, noise: bool) -> JointOutputs:
    """At batches (..., q, c) of the unit cube. With `noise`, each point's moments are those of `predict`."""
    *batch, q, width = unit.shape
    flat = unit.flatten(0, -2)
    residual, amplitude, share = model.parts(flat)
    # The floor lets points coincide with runs and with each other.
    weights, variance = model.combine(flat, (residual, amplitude, share + LEAST_NEW_NUGGET), noise)
    factor = model.noise_factor(flat)[:, None] * noise

    correlation = flat.new_ones(len(flat), len(model.groups), 1, 1)
    if q > 1:
        nuggets = (model.nuggets * factor + LEAST_NEW_NUGGET).unflatten(0, (-1, q)).mT  # (B, G, q)
        shares = add_diagonal(_share_covariances(model, flat.view(-1, q, width)), nuggets)
        scale = shares.diagonal(dim1=-2, dim2=-1).clamp_min(LEAST_NEW_NUGGET).sqrt()
        correlation = shares / scale[..., None] / scale[..., None, :]
    correlation = correlation.reshape(*batch, -1, q, q)
    independent = torch.eye(q, dtype=flat.dtype, device=flat.device)

    local = outputs.mean, outputs.basis, factor * outputs.residual_variance
    untransformed = dataclasses.replace(outputs, transform=None)
    shapes, variances, own = Prediction(untransformed, weights, variance, local=local).covariance()
    # The last R shapes are the basis. Measured shapes of error come before them, and take the weights' groups in turn.
    in_turn = torch.arange(len(shapes) - len(model.group_of), device=flat.device) % len(model.group_of)

    def as_sd(values: Tensor) -> Tensor:
        return values.clamp_min(_TINY).sqrt().reshape(*batch, q, -1)

    return JointOutputs(
        mean=(outputs.mean + weights @ outputs.basis).reshape(*batch, q, -1),
        shapes=shapes,
        sd=as_sd(variances),
        group_of=torch.cat([model.group_of[in_turn], model.group_of]),
        correlation=correlation,
        own_sd=as_sd(own) if noise or outputs.correlation is not None else None,
        own_correlation=independent if noise else correlation[..., 0, :, :],
    )


def _share_covariances(model: WeightModel, unit: Tensor) -> Tensor:
    """(B, G, q, q) at batches (B, q, d)."""
    count = model.neighbor_count()
    if count == len(model.x):
        return model.factors.joint(unit)[1]
    rows = model.index.search(unit.flatten(0, 1), count).unflatten(1, unit.shape[:2])
    matrices = []
    for index, group in enumerate(model.groups):
        points = unit * group.scales
        explained = _locally_explained(model, group, points, rows[index])
        matrices.append(correlation(group.kernel, points, points) - explained)
    return torch.stack(matrices, 1)


def _locally_explained(model: WeightModel, group: Group, points: Tensor, rows: Tensor) -> Tensor:
    """The prior covariance (B, q, q) of scaled points (B, q, d), less that of the errors of their local predictors.

    Each predictor is linear in its own neighbours (B, q, m), so the errors have a valid joint distribution even though
    the neighbourhoods differ.
    """
    near = model.x[rows] * group.scales
    nuggets = group.nugget * model.looseness[rows]
    factor = cholesky(add_diagonal(correlation(group.kernel, near, near), nuggets))[0]
    kriging = torch.cholesky_solve(correlation(group.kernel, near, points[:, :, None]), factor)  # (B, q, m, 1)
    with_truth = (kriging.mT @ correlation(group.kernel, near, points[:, None]))[:, :, 0]
    with_others = []
    for a in range(rows.shape[1]):
        shared = (rows[..., None] == rows[:, a, None, None]) * nuggets[..., None]
        between = correlation(group.kernel, near, near[:, a, None]) + shared  # (B, q, m, m)
        with_others.append((kriging.mT @ between @ kriging[:, a, None])[..., 0, 0])
    return with_truth + with_truth.mT - torch.stack(with_others, 1)
