"""How a simulator's noise varies with the inputs: a GP on the log of its variance.

Each squared size is that variance, plus a known part, times a chi-square variable over its degrees of freedom. The
scales come from a plain GP on the sizes' logarithms, whose likelihood is also the evidence. The surface itself is then
the mode under the chi-square likelihood, by Fisher scoring on Nystrom features.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp.gp.estimation.leave_one_out import Conditionals
from torchfgp.gp.group import Group
from torchfgp.gp.surfaces import Bumps

_LEAST_SIZES = 12
_SIZES_FOR_SCALES = 600
_CENTRES = 200
_EVIDENCE = 4.0  # log units by which a surface must beat a constant
_EVIDENCE_FOR_AN_INPUT = 0.5
_FLOOR = 0.05  # added to the sizes, as a share of their median, since the log of one near zero says little
_STARTING_SCALES = (1.5, 4.0)
_SCORING_STEPS = 25
_LARGEST_SURPRISE = 12.0  # standard deviations; one wild draw must not raise a hill


class Sizes(NamedTuple):
    """Squared sizes of the noise at T points."""

    x: Tensor  # (T, c)
    squares: Tensor  # (T,)
    dof: Tensor  # (T,)
    known: Tensor  # (T,), the part of each square's expectation that is not noise


class Shape(NamedTuple):
    """The log of the variance is `bumps(x) + offset`."""

    bumps: Bumps
    offset: float


def fit_noise_shape(sizes: Sizes, free: np.ndarray, seed: int, scales: Tensor | None = None) -> Shape | None:
    """The surface over the `free` inputs (c,); None without evidence for one. Given `scales`, it needs none."""
    order = torch.from_numpy(generator(seed, 8).permutation(len(sizes.x))).to(sizes.x.device)
    sizes = Sizes(*(part[order] for part in sizes))
    if scales is None:
        scales = _evident_scales(Sizes(*(part[:_SIZES_FOR_SCALES] for part in sizes)), free)
    if scales is None:
        return None
    centres = sizes.x[:_CENTRES] * scales
    basis = Bumps(centres, scales, torch.eye(len(centres), dtype=centres.dtype, device=centres.device))
    values, vectors = np.linalg.eigh(as_numpy(basis(sizes.x[:_CENTRES])))
    kept = values > 1e-6 * values[-1]
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    coefficients = _mode(as_numpy(basis(sizes.x)) @ whitening, *map(as_numpy, sizes[1:]))
    return Shape(Bumps(centres, scales, centres.new_tensor(whitening @ coefficients[1:, None])), float(coefficients[0]))


def _evident_scales(sizes: Sizes, free: np.ndarray) -> Tensor | None:
    """The scales (c,) of a GP on the log sizes, if it explains them clearly better than a constant does."""
    count = len(sizes.x)
    if count < _LEAST_SIZES or not free.any() or not sizes.squares.any():
        return None
    floor = _FLOOR * sizes.squares[sizes.squares > 0].median()
    # A log chi-square is biased by about -1 / dof, and its variance is about 2 / dof.
    logs = (sizes.squares + floor).log() + 1 / (1 + sizes.dof)
    looseness = sizes.dof.mean() / sizes.dof
    logs = logs - (logs / looseness).sum() / (1 / looseness).sum()
    if logs.std() < 1e-6:
        return None
    targets = torch.arange(count, device=logs.device)
    problem = Conditionals(sizes.x, looseness, logs[:, None], targets, np.append(free, True), ordered=True)
    inputs = sizes.x.new_tensor(free / np.sqrt(free.sum()))
    starts = [Group(scale * inputs, "gaussian", 2.0, 0, 1) for scale in _STARTING_SCALES]
    groups, scores = problem.fit(starts, problem.neighbors(starts, 28), 12, 0.1 / count, exact=True)
    constant = 0.5 * float((logs.square() / looseness).mean().log() + looseness.log().mean())
    evidence = count * (constant - scores.min())
    return groups[int(scores.argmin())].scales if evidence > _EVIDENCE + _EVIDENCE_FOR_AN_INPUT * free.sum() else None


def _mode(features: np.ndarray, squares: np.ndarray, dof: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The intercept and the coefficients of features (T, M), whose prior variance follows MacKay's rule."""
    features = np.c_[np.ones(len(features)), features]
    coefficients = np.zeros(features.shape[1])
    coefficients[0] = np.log(np.average(squares, weights=dof))
    prior_variance = 4.0
    for step in range(_SCORING_STEPS):
        noise = np.exp(features @ coefficients)
        expected = noise + known
        surprise = np.minimum(squares / expected - 1, _LARGEST_SURPRISE * np.sqrt(2 / dof) + 2)
        dispersion = max(1.0, float(np.mean(dof / 2 * surprise**2)))  # heavy tails, or sizes that jump about
        weight = dof / 2 / dispersion * noise / expected
        prior = np.append(1e-6, np.full(len(coefficients) - 1, 1 / prior_variance))
        covariance = linalg.inv((features.T * (weight * noise / expected)) @ features + np.diag(prior))
        change = covariance @ (features.T @ (weight * surprise) - prior * coefficients)
        coefficients += change / max(1.0, np.abs(features @ change).max() / 1.5)
        if step >= _SCORING_STEPS // 3:
            determined = (1 - prior * covariance.diagonal())[1:].sum()
            prior_variance = float(np.clip(coefficients[1:] @ coefficients[1:] / max(determined, 1e-3), 1e-3, 25))
    return coefficients
