"""Normal quantities given the on-site measurements. Letters: N measurements, M sites predicted, Q posterior draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.prediction import BasisPart, Normal


class Whitened(NamedTuple):
    """One draw's measurements, with covariance L L': `inverse` is L^-1 (N, N), and `residuals` (N,) are times it."""

    inverse: np.ndarray
    residuals: np.ndarray

    def left_out(self, values: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (N,) of each of the `values` given those with another `place` (N,)."""
        solved = self.residuals @ self.inverse
        variance = 1 / (self.inverse**2).sum(0)
        mean = values - variance * solved
        for site in np.flatnonzero(np.bincount(place) > 1):
            rows = place == site
            covariance = np.linalg.inv(self.inverse[:, rows].T @ self.inverse[:, rows])
            mean[rows] = values[rows] - covariance @ solved[rows]
            variance[rows] = covariance.diagonal()
        return mean, variance


class Belief(NamedTuple):
    """A quantity's prior mean (M,) and covariance (M, M), and its covariance (M, N) with the measurements."""

    mean: np.ndarray
    covariance: np.ndarray
    cross: np.ndarray

    def given(self, data: Whitened) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and covariance given the measurements."""
        reach = self.cross @ data.inverse.T
        return self.mean + reach @ data.residuals, self.covariance - reach @ reach.T


@dataclass(frozen=True)
class _JointPart(BasisPart):
    """A scalar at M sites whose samples are correlated between sites, by a draw's `covariance` (M, M)."""

    covariance: Any = None

    def sample(self, draws: Tensor, normal: Normal) -> Tensor:
        samples = normal(len(draws), *self.mean.shape[1:])
        for draw in draws.unique().tolist():
            values, vectors = torch.linalg.eigh(tensor(self.covariance(draw), samples.device))
            samples[draws == draw] = (vectors * values.clamp_min(0).sqrt()) @ samples[draws == draw]
        return self.mean[draws] + samples


def condition(
    beliefs: list[Callable[[int], Belief]], solve: Callable[[int], Whitened], draws: int, device: torch.device
) -> list[_JointPart]:
    """Each quantity given the measurements, and last their sum, since the measurements make them correlated.

    Whole covariances are rebuilt when samples need them, and never kept.
    """

    def priors(draw: int) -> list[Belief]:
        parts = [belief(draw) for belief in beliefs]
        return parts if len(parts) == 1 else [*parts, Belief(*(np.sum(field, 0) for field in zip(*parts, strict=True)))]

    def covariance(quantity: int, draw: int) -> np.ndarray:
        return priors(draw)[quantity].given(solve(draw))[1]

    marginals = []
    for draw in range(draws):
        data = solve(draw)
        moments = (prior.given(data) for prior in priors(draw))
        marginals.append([(mean, np.sqrt(matrix.diagonal().clip(0))) for mean, matrix in moments])
    stacked = tensor(np.array(marginals), device).permute(1, 2, 0, 3)[..., None]  # (quantities, 2, Q, M, 1)
    return [
        _JointPart(mean, sd, mean.new_ones(1, 1), covariance=partial(covariance, quantity))
        for quantity, (mean, sd) in enumerate(stacked)
    ]
