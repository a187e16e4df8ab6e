"""What the driver asks of a sampling algorithm, and the small tools that the algorithms share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from torchfgp.sampling.run import Run
from torchfgp.sampling.target import Evaluator

State = dict[str, Any]


class Algorithm(ABC):
    """Moves a batch of chains. All that changes lives in a state of arrays and numbers, so that it can be saved.

    Methods receive a shallow copy of the state: they rebind its entries and never write into its arrays, so that an
    interrupted step leaves no trace. Every state holds "position" `(chains, P)` and "density" `(chains,)`.
    """

    stride = 1  # steps that one call from Pyro's driver may take

    def __init__(self, evaluate: Evaluator, rng: np.random.Generator, settings: dict[str, Any]) -> None:
        self.evaluate, self.rng, self.size = evaluate, rng, evaluate.size
        self.chains: int = settings["chains"]
        self.budget: int = settings["budget"]
        self.draws: int | None = settings["draws"]
        self.warmup: int | None = settings["warmup"]

    @abstractmethod
    def begin(self, start: np.ndarray | None) -> State:
        """The first state, from the prior or from `start (N, P)`."""

    @abstractmethod
    def adapt(self, state: State) -> bool:
        """Do the next piece of warm-up, counting steps in "warmed"; return False, doing nothing, once none is left."""

    @abstractmethod
    def step(self, state: State) -> None:
        """Make one draw a chain with a fixed kernel, and add its acceptance rate to "accepted"."""

    def reconsider(self, state: State, run: Run) -> bool:
        """Given a run that has not yet converged, perhaps go back to warm-up and return True; its draws are dropped."""
        return False

    def recognises(self, position: np.ndarray, density: np.ndarray) -> bool:
        """Whether the target still has the log-density `(chains,)` that was saved with `position (chains, P)`."""
        return np.allclose(self.evaluate.density(position), density, rtol=1e-6, atol=1e-3)

    def warming(self, state: State, default: int) -> bool:
        """Whether warm-up steps remain. Left to the default, warm-up takes at most half of the budget."""
        if self.warmup is not None:
            return state["warmed"] < self.warmup
        return state["warmed"] < default and self.evaluate.evaluations < self.budget / 2

    def accepts(self, log_ratio: np.ndarray) -> np.ndarray:
        """Metropolis decisions, in the shape of `log_ratio`."""
        return log_ratio > -self.rng.standard_exponential(log_ratio.shape)


def spread(points: np.ndarray) -> np.ndarray:
    """`(P,)` positive standard deviations of `points (N, P)`, from quartiles so that heavy tails do no harm."""
    low, high = np.quantile(points, [0.25, 0.75], axis=0)
    return np.where(high > low, (high - low) / 1.349, 1.0)


def scale_factor(covariance: np.ndarray) -> np.ndarray:
    """Lower factors `(..., P, P)` of covariances that may be singular."""
    scale = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 1e-200))[..., None]
    correlation = covariance / scale / np.swapaxes(scale, -1, -2)
    return scale * np.linalg.cholesky(correlation + 1e-11 * np.eye(covariance.shape[-1]))


def covariance(points: np.ndarray) -> np.ndarray:
    """`(..., P, P)` covariances of `points (..., N, P)`."""
    centred = points - points.mean(-2, keepdims=True)
    return np.swapaxes(centred, -1, -2) @ centred / max(points.shape[-2] - 1, 1)
