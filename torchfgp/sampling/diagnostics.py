"""Rank-normalised split R-hat and effective sample sizes (Vehtari and others, 2021), equal to ArviZ's.

Each statistic takes draws `(chains, draws, ...)` and returns `(...)`: NaN with under four draws or no spread.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from torchfgp.errors import InputError

GOAL_RHAT = 1.02  # where sampling stops by itself
GOAL_ESS = 400
POOR_RHAT = 1.05  # beyond which draws are reported as untrustworthy
POOR_ESS = 100


@dataclass(frozen=True, eq=False)
class Mixing:
    """The one rule for when chains may stop, and for when they can be trusted.

    Attributes:
        draws: `(chains, draws, P)`.
        goal_ess: The bulk effective sample size at which sampling may stop.
    """

    draws: np.ndarray
    goal_ess: float = GOAL_ESS

    @cached_property
    def rhat(self) -> np.ndarray:
        """`(P,)` rank-normalised split R-hat."""
        return rhat(self.draws)

    @cached_property
    def ess(self) -> np.ndarray:
        """`(P,)` bulk effective sample size."""
        return ess(self.draws)

    @property
    def converged(self) -> bool:
        """Whether the draws can be trusted."""
        return bool((self.rhat <= POOR_RHAT).all() and (self.ess >= POOR_ESS).all())

    @property
    def sufficient(self) -> bool:
        """Whether sampling may stop. That asks more than `converged`, since a lucky estimate ends the run."""
        mixed = (self.rhat <= GOAL_RHAT).all() and (self.ess >= self.goal_ess).all()
        return bool(mixed and (tail_ess(self.draws) >= self.goal_ess / 2).all())

    @property
    def complaint(self) -> str | None:
        """A clause with the figures, unless the draws have converged."""
        if self.converged:
            return None
        return (
            f"the worst R-hat is {self.rhat.max():.3f} (at most {POOR_RHAT} is wanted) "
            f"and the least ESS {self.ess.min():.0f} (at least {POOR_ESS})"
        )


def mixing(draws: np.ndarray, goal_ess: float = GOAL_ESS) -> Mixing:
    """Judge draws `(chains, draws, P)`."""
    return Mixing(np.asarray(draws, dtype=np.float64), goal_ess)


def rhat(draws: np.ndarray) -> np.ndarray:
    """The larger of the bulk and the folded R-hat. A single chain is compared half against half."""

    def larger(chains: np.ndarray) -> float:
        halves = _split(chains)
        folded = np.abs(halves - np.median(halves))
        return np.fmax(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))

    return _each(larger, draws)


def ess(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size."""
    return _each(lambda chains: _ess(_normal_scores(_split(chains))), draws)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The smaller of the effective sample sizes of the 5% and the 95% quantile."""

    def smaller(chains: np.ndarray) -> float:
        low, high = (_ess(_split(1.0 * (chains <= edge))) for edge in np.quantile(chains, [0.05, 0.95]))
        return np.fmin(low, high)

    return _each(smaller, draws)


def _each(statistic: Callable[[np.ndarray], float], draws: np.ndarray) -> np.ndarray:
    draws = np.asarray(draws, dtype=np.float64)
    if draws.ndim < 2:
        raise InputError(f"draws must have shape (chains, draws, ...), not {draws.shape}")
    result = np.full(draws.shape[2:], np.nan)
    for index in np.ndindex(result.shape):
        chains = draws[:, :, *index]
        if chains.shape[1] >= 4 and np.isfinite(chains).all() and np.ptp(chains) > 0:
            with np.errstate(divide="ignore", invalid="ignore"):
                result[index] = statistic(chains)
    return result


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2  # ties share their mean rank
    return ndtri((ranks - 0.375) / (chains.size + 0.25))[inverse].reshape(chains.shape)


def _rhat(chains: np.ndarray) -> float:
    length = chains.shape[1]
    return np.sqrt(chains.mean(1).var(ddof=1) / chains.var(1, ddof=1).mean() + (length - 1) / length)


def _ess(chains: np.ndarray) -> float:
    length = chains.shape[1]
    padded = 1 << (2 * length - 1).bit_length()
    power = np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), padded)) ** 2
    autocovariance = np.fft.irfft(power.mean(0), padded)[:length] / length
    total = autocovariance[0] + chains.mean(1).var(ddof=1)
    correlation = 1 - (autocovariance[0] * length / (length - 1) - autocovariance) / total
    correlation[0] = 1.0
    # Geyer's rule: sum pairs of lags while they stay positive, and never let a pair exceed the one before.
    pairs = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(1)
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    last = correlation[2 * stop] if pairs[stop] >= 0 else max(correlation[2 * stop], 0.0)
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + last
    return chains.size / max(time, 1 / np.log10(chains.size))
