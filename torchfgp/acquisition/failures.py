"""Where runs fail: a vote of the nearby runs, with a range for each input that is fitted by leaving one run out."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.ensemble.spacing import some_rows

_LEAST_FAILURES = 3
_MOST_RUNS = 256  # of each kind, that vote
_FIRST_SCALE = 3.0  # reciprocal range in the unit cube
_SCALE_SD = 1.5  # of the prior on the logarithm of a scale
_SCALE_LIMITS = (0.05, 50.0)
_ITERATIONS = 25
_DOUBT = 0.02  # the weight of the overall rate in every forecast, so that one freak run costs little
_EVIDENCE = 1.5  # log-likelihood by which the vote must beat one overall rate
_EVIDENCE_A_SCALE = 1.0  # and more for each scale that was fitted, as in Akaike's criterion
_SAFE_SHARE = 0.7  # a run is safe if its chance of success is this share of the best chance
_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class FailureMap:
    """Runs (m, c) in the unit cube, whether each succeeded (m,), their weights (m,) and the scales (c,) of the vote."""

    runs: np.ndarray
    succeeded: np.ndarray
    weights: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, finished: Tensor, failed: Tensor) -> "FailureMap | None":
        """From the runs (n, c) and (F, c); None unless the inputs tell the two apart, unlike with a flaky node."""
        from scipy.optimize import minimize

        if len(failed) < _LEAST_FAILURES or not len(finished):
            return None
        good = some_rows(as_numpy(finished), _MOST_RUNS)
        bad = some_rows(as_numpy(failed), _MOST_RUNS)
        counts = [len(good), len(bad)]
        runs = np.concatenate([good, bad])
        succeeded = np.repeat([1.0, 0.0], counts)
        weights = np.repeat([len(finished) / len(good), len(failed) / len(bad)], counts)
        weights /= weights.mean()

        width = runs.shape[1]
        fit = minimize(
            _left_out_loss,
            np.full(width, np.log(_FIRST_SCALE)),
            (runs, succeeded, weights),
            method="L-BFGS-B",
            jac=True,
            bounds=[np.log(_SCALE_LIMITS)] * width,
            options={"maxiter": _ITERATIONS},
        )
        rate = np.average(succeeded, weights=weights)
        loss_of_one_rate = -weights @ np.log(np.where(succeeded, rate, 1 - rate))
        if loss_of_one_rate - fit.fun < _EVIDENCE + _EVIDENCE_A_SCALE * width:
            return None
        return cls(runs, succeeded, weights, np.exp(fit.x))

    def safest(self, unit: Tensor, at_least: int) -> Tensor:
        """The rows of the points (Q, c) at which a run is likely to succeed, or else of the `at_least` likeliest."""
        chance = np.concatenate([self._chance(as_numpy(part)) for part in unit.split(_AT_ONCE)])
        best = self._chance(self.runs[self.succeeded > 0])
        safe = chance >= _SAFE_SHARE * np.median(best)
        safe[np.argsort(-chance, kind="stable")[:at_least]] = True
        return torch.from_numpy(np.flatnonzero(safe)).to(unit.device)

    def _chance(self, points: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        squared = cdist(points * self.scales, self.runs * self.scales, "sqeuclidean")
        return _shares(squared, self.weights) @ self.succeeded


def _shares(squared: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each run's share (Q, m) of the vote at points with these squared distances (Q, m) from them."""
    votes = weights * np.exp(squared.min(1, keepdims=True) - squared)
    return votes / votes.sum(1, keepdims=True)


def _left_out_loss(
    log_scales: np.ndarray, runs: np.ndarray, succeeded: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """The negative log-posterior of the scales (c,) when each run is forecast by the others, and its gradient."""
    from scipy.spatial.distance import cdist

    scaled = runs * np.exp(log_scales)
    squared = cdist(scaled, scaled, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    shares = _shares(squared, weights)
    vote = shares @ succeeded
    chance = (1 - _DOUBT) * vote + _DOUBT * np.average(succeeded, weights=weights)
    likelihood = np.where(succeeded, chance, 1 - chance)

    by_vote = weights * (1 - _DOUBT) * (1 - 2 * succeeded) / likelihood
    by_squared = -by_vote[:, None] * shares * (succeeded - vote[:, None])  # (m, m)
    totals = by_squared.sum(0) + by_squared.sum(1)
    gradient = 2 * (totals @ scaled**2 - 2 * (scaled * (by_squared @ scaled)).sum(0))
    offsets = (log_scales - np.log(_FIRST_SCALE)) / _SCALE_SD
    return float(offsets @ offsets / 2 - weights @ np.log(likelihood)), gradient + offsets / _SCALE_SD
