"""What networks' disagreement at new inputs, which needs no runs, adds to their errors at held-out runs.

On average over the networks, one network's squared error is that of their mean plus its squared distance from it.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torchfgp.emulators.grouped.network.mean import NetworkMean

_LEVEL = 0.95
_MOST_OUTPUTS = 256
_LEAST_NARROWING = 0.65


def narrowing(errors: Tensor, variances: Tensor, gaps: Tensor, new_variances: Tensor, basis: Tensor) -> float:
    """The factor by which intervals for the mean of all networks are narrower than those for one fold's.

    Args:
        errors: The errors (T, R) of each fold's model at its held-out runs.
        variances: Their predicted variances (T, R).
        gaps: The distances (Q, R) of a fold's model from the mean of all, at new inputs.
        new_variances: The predicted variances (Q, R) there.
        basis: The weights' functions (R, D).
    """
    basis = basis[:, :: math.ceil(basis.shape[1] / _MOST_OUTPUTS)]

    def reach(values: Tensor, expected: Tensor) -> Tensor:
        return ((values @ basis).square() / (expected @ basis.square())).quantile(_LEVEL, 0)

    averaged_away = float((reach(gaps, new_variances) / reach(errors, variances)).nanmedian())
    return math.sqrt(max(_LEAST_NARROWING**2, 1 - averaged_away)) if averaged_away > 0 else 1.0


def unmet_error(mean: NetworkMean, held_out: Tensor, new: Tensor, gram: Tensor) -> float:
    """The squared error of the networks' mean at new inputs (Q, d) beyond that at held-out ones (T, d), at least.

    The largest errors are rare, so a fold can miss them all. Many more new inputs show where networks differ.
    """
    half = mean.members // 2
    first, second = (
        dataclasses.replace(mean, layers=[layer[members] for layer in mean.layers])
        for members in (slice(0, half), slice(half, None))
    )

    def variance(points: Tensor) -> Tensor:
        gaps = (first(points) - second(points)) / 2
        return ((gaps @ gram) * gaps).sum(1).mean()

    return float(torch.clamp_min(variance(new) - variance(held_out), 0))
