"""Climbing a log-density without gradients, and measuring its curvature at the top."""

from collections.abc import Callable

import numpy as np

from torchfgp.sampling.algorithm import spread
from torchfgp.sampling.target import Evaluator

_LEVEL = 1e-5  # a search has settled when a generation's better half spans less log-density than this
_PROGRESS = 1e-3  # or when it has long gained less than this


class Evolution:
    """A batch of R searches by covariance matrix adaptation (CMA-ES with the rank-mu update).

    It uses only the order of the densities, so it is blind to their scale and steps over jumps.

    Args:
        evaluate: The density.
        rng: The source of all random steps.
        points: `(R, P)` where the searches start.
        density: `(R,)` the log-density there.
        factor: `(R, P, P)` factors of the first generations' covariances.
        population: The points in one search's generation.

    Attributes:
        best: `(R, P)` each search's best point, and `best_density` `(R,)` its log-density.
        relief: `(R,)` the log-density that the better half of its last generation spanned.
        active: `(R,)` whether it is still climbing.
    """

    def __init__(
        self,
        evaluate: Evaluator,
        rng: np.random.Generator,
        points: np.ndarray,
        density: np.ndarray,
        factor: np.ndarray,
        population: int,
    ) -> None:
        count, size = points.shape
        self.evaluate = evaluate
        self.rng = rng
        self.population = population
        weights = np.log(population / 2 + 0.5) - np.log(np.arange(1, population // 2 + 1))
        self.weights = weights / weights.sum()
        self.mass = 1 / (self.weights**2).sum()
        self.learning = min(0.7, 2 * (self.mass - 1.7) / ((size + 2) ** 2 + self.mass))
        self.memory = (self.mass + 2) / (size + self.mass + 5)

        self.best = points.copy()
        self.best_density = density.copy()
        self.centre = points.copy()
        self.factor = factor.copy()
        self.path = np.zeros((count, size))
        self.idle = np.zeros(count)
        self.relief = np.full(count, np.inf)
        self.active = np.ones(count, dtype=bool)

    def climb(self, budget: int) -> None:
        """Move the searches until all have settled or the evaluations reach `budget`."""
        while self.active.any() and self.evaluate.evaluations < budget:
            self.advance()

    def advance(self) -> None:
        """Move every active search by one generation."""
        rows = np.flatnonzero(self.active)
        noise = self.rng.standard_normal((len(rows), self.population, self.evaluate.size))
        points = self.centre[rows, None] + noise @ self.factor[rows].swapaxes(1, 2)
        density = self.evaluate.density(points)
        order = np.argsort(-density, axis=1)[:, : len(self.weights)]
        self._adapt(rows, np.take_along_axis(noise, order[..., None], 1))
        self._record(rows, points[np.arange(len(rows)), order[:, 0]], np.take_along_axis(density, order, 1))

    def _adapt(self, rows: np.ndarray, chosen: np.ndarray) -> None:
        """Learn from the standard normal noise `(rows, half, P)` behind each generation's better half, best first."""
        factor = self.factor[rows]
        step = self.weights @ chosen
        self.centre[rows] += (factor @ step[..., None])[..., 0]
        pull = np.sqrt(self.memory * (2 - self.memory) * self.mass)
        self.path[rows] = (1 - self.memory) * self.path[rows] + pull * step
        growth = np.exp(np.minimum(self.memory / 3 * ((self.path[rows] ** 2).mean(1) - 1), 0.7))
        seen = self.learning * (chosen.swapaxes(1, 2) * self.weights) @ chosen
        shape = (1 - self.learning) * np.eye(self.evaluate.size) + seen
        self.factor[rows] = growth[:, None, None] * factor @ np.linalg.cholesky(shape)

    def _record(self, rows: np.ndarray, leaders: np.ndarray, density: np.ndarray) -> None:
        """Keep each generation's best point `(rows, P)`, and judge by its falling densities `(rows, half)`."""
        gain = density[:, 0] - self.best_density[rows]
        self.best[rows[gain > 0]] = leaders[gain > 0]
        self.best_density[rows] = np.maximum(self.best_density[rows], density[:, 0])
        self.idle[rows] = np.where(gain > _PROGRESS, 0, self.idle[rows] + 1)
        self.relief[rows] = np.where(density[:, 0] > -np.inf, density[:, 0], 0.0) - density[:, -1]
        self.active[rows] = (self.relief[rows] >= _LEVEL) & (self.idle[rows] < 40 + 2 * self.evaluate.size)


def fresh_searches(evaluate: Evaluator, rng: np.random.Generator, count: int, near: np.ndarray | None) -> Evolution:
    """Searches that each start from the best of a generation drawn from the prior, or from `near (N, P)`."""
    population = 12 + 4 * evaluate.size
    points, prior, likelihood = evaluate.starts(count * population, rng, near)
    density = (prior + likelihood).reshape(count, -1)
    best = points.reshape(count, population, -1)[np.arange(count), density.argmax(1)]
    factor = np.tile(np.diag(0.5 * spread(points)), (count, 1, 1))
    return Evolution(evaluate, rng, best, density.max(1), factor, population)


def laplace(
    density: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    point: np.ndarray,
    peak: float,
    factor: np.ndarray,
) -> tuple[np.ndarray, str | None]:
    """A factor `(P, P)` of the inverse curvature, and what is wrong with it, if anything.

    Differences are taken over half a posterior standard deviation, where small jumps and rounding matter little. The
    standard deviation is not known at first, so the axes are rescaled until the curvature along them is the identity.
    """
    size = len(point)
    for _ in range(30):  # first each axis alone, which is cheap
        with np.errstate(invalid="ignore"):
            drop = peak - density(point + 0.5 * np.stack([factor.T, -factor.T])).mean(0)
        change = np.clip(8 * drop, 1e-2, 1e1) ** -0.5
        factor = factor * change
        if np.abs(np.log(change)).max() < 0.2:
            break
    first, second = np.triu_indices(size)
    for _ in range(6):
        steps = 0.25 * (factor.T[first] + factor.T[second]), 0.25 * (factor.T[first] - factor.T[second])
        along, across = (density(point + np.stack([step, -step])).sum(0) for step in steps)
        if not np.isfinite(along + across).all():
            return factor, "the density falls to zero next to the mode"
        curvature = np.zeros((size, size))
        curvature[first, second] = curvature[second, first] = 4 * (across - along)
        values, vectors = np.linalg.eigh(curvature)
        factor = factor @ vectors / np.sqrt(np.clip(np.abs(values), 0.1, 100))
        if np.abs(values - 1).max() < 0.3:
            break
    if values.min() < 0.3 or values.max() > 3:
        return factor, "the log-density is not smoothly curved at the mode (it has jumps, kinks or flat directions)"
    noise = rng.standard_normal((200, size))
    error = density(point + noise @ factor.T) + 0.5 * (noise**2).sum(1)
    misfit = np.median(np.abs(np.maximum(error, -1e300) - np.median(np.maximum(error, -1e300))))
    if misfit > 1:
        return factor, f"the log-density is typically {misfit:.2g} away from the Gaussian's"
    return factor, None
