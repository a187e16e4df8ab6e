"""Scores of predictions against the truth.

Every score takes `(prediction, truth)`, skips the cells where `truth` is NaN, and returns a float64 scalar tensor, or
with `per_run=True` one value for each row (NaN for a row without truth). A prediction is an object with the needed
ones of `mean`, `variance`, `interval(level)` and `sample(count, seed=)`, or the arrays that each score names.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_tensor, require_fraction
from torchfgp._support import listing
from torchfgp.errors import InputError

__all__ = ["coverage", "crps", "interval_score", "nmspe", "proper_score", "rmse"]
_CRPS_LEVELS, _CRPS_DRAWS = 24, 500


def rmse(prediction: Any, truth: Any, *, per_run: bool = False) -> Tensor:
    """The root mean squared error of a prediction, or of an array of means. Lower is better."""
    actual = _truth(truth)
    return _average((_mean(prediction, actual) - actual) ** 2, actual, per_run).sqrt()


def nmspe(prediction: Any, truth: Any, *, per_run: bool = False) -> Tensor:
    """Each run's squared error over its true curve's variance about its own mean, averaged over runs. Lower is better.

    This is equation 13 of Zhang, Lin and Ranjan. It needs curves or fields that are not constant.
    """
    actual = _truth(truth)
    curves = actual.reshape(len(actual), -1)
    spread = _average((curves - curves.nanmean(1, keepdim=True)) ** 2, curves, True)
    flat = (spread.sqrt() <= 1e-15 * curves.abs().nanmean(1)).nonzero()[:, 0].tolist()
    if flat:
        raise InputError(f"truth is constant within row(s) {listing(flat)}, so NMSPE is undefined; use rmse")
    ratios = rmse(prediction, actual, per_run=True) ** 2 / spread
    return ratios if per_run else ratios.nanmean()


def proper_score(prediction: Any, truth: Any, *, per_run: bool = False) -> Tensor:
    """The mean of `-error^2 / variance - log(variance)`, for a prediction or `(mean, variance)`. Higher is better.

    This is equation 14 of Zhang, Lin and Ranjan. Cells predicted exactly with zero variance, such as a shared initial
    condition, would score infinity and are skipped; a wrong value with zero variance scores minus infinity.
    """
    actual = _truth(truth)
    pair = (prediction.mean, prediction.variance) if hasattr(prediction, "variance") else prediction
    mean, variance = _pair(pair, actual, "(mean, variance)")
    if (variance < 0).any():
        raise InputError("the prediction has negative variances; pass (mean, variance) in that order")
    cells = torch.where(variance > 0, -((mean - actual) ** 2) / variance - variance.log(), -torch.inf)
    certain = (variance == 0) & torch.isclose(mean, actual, rtol=1e-12, atol=0)
    return _average(cells, actual.masked_fill(certain, torch.nan), per_run)


def coverage(prediction: Any, truth: Any, *, level: float = 0.95, per_run: bool = False) -> Tensor:
    """The share of the truth inside a prediction's central intervals, or inside `(low, high)`."""
    actual = _truth(truth)
    low, high = _interval(prediction, actual, level)
    return _average(((low <= actual) & (actual <= high)).to(torch.float64), actual, per_run)


def interval_score(prediction: Any, truth: Any, *, level: float = 0.95, per_run: bool = False) -> Tensor:
    """The width of the intervals, or of `(low, high)`, plus `2 / (1 - level)` times each miss. Lower is better."""
    actual = _truth(truth)
    low, high = _interval(prediction, actual, level)
    miss = (low - actual).clamp_min(0) + (actual - high).clamp_min(0)
    return _average(high - low + 2 / (1 - level) * miss, actual, per_run)


def crps(prediction: Any, truth: Any, *, per_run: bool = False, seed: int = 0) -> Tensor:
    """The continuous ranked probability score of a prediction, or of draws (count, *truth.shape). Lower is better.

    A prediction with intervals is scored by integrating the interval score over the level, which needs no draws and
    is good to about 0.1%. One with only `sample` is drawn from with `seed`, and one with only moments is Gaussian.
    """
    actual = _truth(truth)
    if hasattr(prediction, "interval") or (hasattr(prediction, "variance") and not hasattr(prediction, "sample")):
        nodes, weights = np.polynomial.legendre.leggauss(_CRPS_LEVELS)
        terms = [
            weight * (1 - node) / 8 * interval_score(prediction, actual, level=(1 + node) / 2, per_run=per_run)
            for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True)
        ]
        return torch.stack(terms).sum(0)
    if hasattr(prediction, "sample") and not hasattr(prediction, "to_numpy"):
        prediction = prediction.sample(_CRPS_DRAWS, seed=seed)
    draws = as_tensor(prediction, "prediction", actual.device)
    if draws.shape[1:] != actual.shape or len(draws) < 2:
        raise InputError(f"the draws have shape {tuple(draws.shape)}; pass at least 2 of shape {tuple(actual.shape)}")
    count = len(draws)
    errors = _like(draws, actual.expand_as(draws)).sort(0).values - actual
    ranks = torch.arange(1 - count, count, 2, dtype=torch.float64, device=actual.device)
    half_spread = torch.tensordot(ranks, errors, 1) / (count * (count - 1))  # unbiased for E|X - X'| / 2
    return _average(errors.abs().mean(0) - half_spread, actual, per_run)


def _truth(truth: Any) -> Tensor:
    actual = torch.atleast_1d(as_tensor(truth, "truth"))
    if actual.isnan().all():
        raise InputError("truth is empty or all NaN, so there is nothing to score")
    if actual.isinf().any():
        raise InputError("truth has infinite values; mark failed runs with NaN")
    return actual


def _like(values: Any, actual: Tensor) -> Tensor:
    """Predicted values in the truth's shape. Nothing is broadcast, as that would score the wrong pairs."""
    predicted = as_tensor(values, "prediction", actual.device)
    if predicted.squeeze().shape != actual.squeeze().shape:
        raise InputError(
            f"the prediction has shape {tuple(predicted.shape)} and truth has {tuple(actual.shape)}; they must agree"
        )
    predicted = predicted.reshape(actual.shape)
    if (predicted.isnan() & ~actual.isnan()).any():
        raise InputError("the prediction is NaN where truth is not; set truth to NaN there to skip those cells")
    return predicted


def _mean(prediction: Any, actual: Tensor) -> Tensor:
    mean = getattr(prediction, "mean", prediction)
    return _like(prediction if callable(mean) else mean, actual)  # an array's `mean` is a method


def _pair(pair: Any, actual: Tensor, expected: str) -> tuple[Tensor, Tensor]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"prediction must be the result of predict(), or a pair {expected}")
    return _like(pair[0], actual), _like(pair[1], actual)


def _interval(prediction: Any, actual: Tensor, level: float) -> tuple[Tensor, Tensor]:
    require_fraction(level, "level")
    if hasattr(prediction, "interval"):
        prediction = prediction.interval(level)
    elif hasattr(prediction, "variance"):
        mean, variance = _pair((prediction.mean, prediction.variance), actual, "(mean, variance)")
        half_width = torch.special.ndtri(actual.new_tensor((1 + level) / 2)) * variance.sqrt()
        prediction = mean - half_width, mean + half_width
    low, high = _pair(prediction, actual, "(low, high)")
    if (low > high).any():
        raise InputError("some intervals end before they start; pass (low, high) in that order")
    return low, high


def _average(cells: Tensor, actual: Tensor, per_run: bool) -> Tensor:
    known = ~actual.isnan().reshape(len(actual), -1)
    totals, counts = torch.where(known, cells.reshape(known.shape), 0.0).sum(1), known.sum(1)
    return totals / counts if per_run else totals.sum() / counts.sum()
