"""Making intervals cover: each output's variance is rescaled, and the tails are chosen, from held-out errors."""

import dataclasses
import math

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.emulators.prediction import student_quantile
from torchfgp.gp import Group
from torchfgp.gp.conditionals import Conditionals, parameters

LEVEL = 0.95
_DOFS = (3.0, 4.0, 5.0, 7.0, 10.0, 20.0, 50.0)
_FOLDS = 4
_POOLING = 40  # an output's own quantile gets half the weight at this many runs


def calibrated(errors: Tensor, variances: Tensor) -> tuple[Tensor, float]:
    """Each output's variance factor (D,) and the Student-t degrees of freedom, from errors and variances (T, D).

    Missing errors are NaN. The 95% intervals cover 95% of the errors, output by output as far as T allows.
    """
    spread = as_numpy(variances)
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.where(spread > 0, np.abs(as_numpy(errors)) / np.sqrt(spread), np.nan)
    ordered, counts = np.sort(sizes, 0), np.isfinite(sizes).sum(0)
    level = min(1.0, LEVEL * (1 + 1 / len(sizes)))  # the rank that covers a new run, not only these
    own = ordered[np.maximum(0, np.ceil(level * counts).astype(int) - 1), np.arange(sizes.shape[1])]
    usable = own > 0
    if not usable.any():
        return torch.ones_like(variances[0]), math.inf
    logs, trust = np.log(np.where(usable, own, 1.0)), usable * counts / (counts + _POOLING)
    centre, between = np.median(logs[usable]), logs[usable].var()
    trust = np.maximum(trust, usable * (1 - 2 / np.maximum(counts * between, 2)))  # outputs that plainly differ
    reach = np.exp(centre + trust * (logs - centre))
    pooled = (sizes / reach)[np.isfinite(sizes) & usable]
    pooled = pooled[:: 1 + len(pooled) // 100_003]
    common = np.quantile(pooled, level)
    dof = max(_DOFS, key=lambda dof: _log_likelihood(pooled / common, dof))
    return variances.new_tensor((reach * common / student_quantile(dof, 0.5 + LEVEL / 2)) ** 2), dof


def _log_likelihood(sizes: np.ndarray, dof: float) -> float:
    """Of a Student-t whose 95% interval ends at 1."""
    scale = math.sqrt(1 - 2 / dof) / student_quantile(dof, 0.5 + LEVEL / 2)
    constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - 0.5 * math.log(dof) - math.log(scale)
    return float(constant - (dof + 1) / 2 * np.log1p((sizes / scale) ** 2 / dof).mean())


def optimism(problem: Conditionals, groups: list[Group], neighbors: int) -> float:
    """How much larger errors are at runs that did not help to choose the hyperparameters, by k-fold refits."""
    count, rows = len(problem.targets), problem.neighbors(groups, neighbors)
    mass = np.ones(count) if problem.importance is None else problem.importance
    groups = problem.fit(groups, rows, 8, 3e-4)[0]
    inside = problem.evaluate(groups, parameters(groups), rows)[..., 0]  # variances and squared errors, (2, G, T)
    outside = inside.copy()
    for fold in range(min(_FOLDS, count)):
        left = np.arange(count) % _FOLDS == fold
        taken, scored = (torch.from_numpy(mask).to(rows.device) for mask in (left, ~left))
        rest = dataclasses.replace(problem, targets=problem.targets[scored], importance=mass[~left])
        refitted = rest.fit(groups, rows[:, scored], 7, 3e-4)[0]
        held = dataclasses.replace(problem, targets=problem.targets[taken])
        outside[:, :, left] = held.evaluate(refitted, parameters(refitted), rows[:, taken])[1, ..., 0]
    before, after = (float(terms[1].sum(0) @ mass) for terms in (inside, outside))
    return min(3.0, max(1.0, math.sqrt(after / before))) if before > 0 else 1.0
