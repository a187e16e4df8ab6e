"""Making intervals cover: each output's variance is rescaled, and the tails are chosen, from held-out errors."""

import math

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.emulators.prediction import student_quantile
from torchfgp.gp import WeightModel
from torchfgp.gp.model import tilt_features

LEVEL = 0.95
_DOFS = (3.0, 4.0, 5.0, 7.0, 10.0, 20.0, 50.0)
_LOG_LEVELS = np.arange(-1.0, 12.0, 0.1)
_LOG_LEVEL_SD = 1.5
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


def tilt(model: WeightModel, sites: Tensor, errors: Tensor, variances: Tensor) -> Tensor | None:
    """How each group's errors (T, R) outgrow their variances (T, R) across the inputs, as `WeightModel.tilt`.

    A stationary GP expects equal errors everywhere, and simulators often err more at one end or far from the centre.
    The log ratios are regressed on `tilt_features`, and each effect is shrunk to nothing unless it is clear.
    """
    members = torch.nn.functional.one_hot(model.group_of).double()  # (R, G)
    ratios = as_numpy((errors.square() @ members) / (variances @ members).clamp_min(1e-300))
    features = as_numpy(tilt_features(model.x[sites]))[:, 1:]
    (count, size), centre = features.shape, features.mean(0)
    if count < 10 * size:
        return None
    features = features - centre
    gram = features.T @ features + 1e-3 * np.eye(size)

    def regress(expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Errors that happen to be near zero say little, so they are floored relative to what is expected."""
        logs = np.log(ratios + 0.2 * np.median(ratios / expected, 0) * expected + 1e-300)
        slopes = np.linalg.solve(gram, features.T @ logs)
        return slopes, (logs - features @ slopes).var(0) * count / (count - size - 1) + 1e-300

    (slopes, scatter), trust = regress(np.ones_like(ratios)), np.zeros((size, ratios.shape[1]))
    for part, chance in ((slice(0, -1), size + 3 * math.sqrt(size)), (slice(-1, None), 4.0)):
        evidence = (slopes[part] * (gram[part, part] @ slopes[part])).sum(0) / scatter
        trust[part] = 1 - chance / np.maximum(evidence, chance)
    for _ in range(3):
        slopes = regress(np.exp(features @ (trust * slopes)))[0]
    slopes *= trust
    return errors.new_tensor(np.vstack([-centre @ slopes, slopes])) if slopes.any() else None


def level_beside_noise(model: WeightModel, errors: Tensor, latent: Tensor, noise: Tensor) -> Tensor:
    """A level `WeightModel.tilt` that scales each group's own variances (T, R) to the errors that noise leaves over.

    It is the mode of a normal likelihood, with a prior that keeps it near 1 where the noise hides the rest.
    """
    members = torch.nn.functional.one_hot(model.group_of).double()  # (R, G)
    squared, own, known = (as_numpy(part @ members) for part in (errors.square(), latent, noise))
    expected = np.exp(_LOG_LEVELS)[:, None, None] * own + known + 1e-300  # (levels, T, G)
    misfit = (np.log(expected) + squared / expected).sum(1) + (_LOG_LEVELS[:, None] / _LOG_LEVEL_SD) ** 2
    tilt = errors.new_zeros(model.x.shape[1] + 2, len(model.groups))
    tilt[0] = errors.new_tensor(_LOG_LEVELS[misfit.argmin(0)])
    return tilt


def coverage(errors: Tensor, variances: Tensor, inflation: Tensor, dof: float) -> float:
    """The share of the errors (T, D) inside their 95% intervals. Missing errors and constant outputs do not count."""
    reach = student_quantile(dof, 0.5 + LEVEL / 2) * (variances * inflation).sqrt()
    counted = ~errors.isnan() & (variances > 0)
    return float((errors.abs() <= reach)[counted].double().mean()) if counted.any() else 1.0
