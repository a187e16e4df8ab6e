"""The posterior mode from batched restarts, and the Laplace approximation around it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchfgp._checks import generator, require_count
from torchfgp._storage import stored
from torchfgp._types import ArrayLike
from torchfgp.errors import InputError
from torchfgp.sampling.algorithm import cholesky, spread
from torchfgp.sampling.coverage import mismatch
from torchfgp.sampling.driver import read_start
from torchfgp.sampling.run import Run
from torchfgp.sampling.target import Evaluator, Target

_DISTRUST = "the Laplace approximation cannot be trusted, because {}; sample the posterior instead"


@stored("sampling.Mode")
@dataclass(frozen=True, eq=False)
class Mode:
    """The highest point found, in unconstrained space, with a Gaussian approximation to the posterior.

    Attributes:
        point: `(P,)` the best point of all restarts.
        log_density: The log-prior plus log-likelihood there.
        covariance: `(P, P)` the inverse curvature. Always positive definite, but only a rough guess unless `usable`.
        usable: Whether the log-density is close to that Gaussian's around the point, and little mass lies elsewhere.
        problems: A sentence for each reason not to trust the point or the approximation.
        restarts: `(restarts, P)` where each restart ended, best first.
        restart_density: `(restarts,)` their log-densities.
        evaluations: Rows given to the likelihood.
        stopped: Why the search ended: "converged", "budget" or "interrupted".
        flaw: The one of `problems` that concerns the approximation and not the point, if there is one.
    """

    point: np.ndarray
    log_density: float
    covariance: np.ndarray
    usable: bool
    problems: list[str]
    restarts: np.ndarray
    restart_density: np.ndarray
    evaluations: int
    stopped: str = "converged"
    flaw: str | None = None

    def __post_init__(self) -> None:
        if self.point.ndim != 1 or self.covariance.shape != 2 * self.point.shape:
            raise InputError("Mode.point must have shape (P,) and Mode.covariance (P, P)")

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Mode":
        if "flaw" not in state:  # format 1 tells the two kinds of problem apart by their words alone
            state = state | {"flaw": next((text for text in state["problems"] if "Laplace" in text), None)}
        return cls(**state)

    def sample(self, count: int, *, seed: int = 0) -> np.ndarray:
        """`(count, P)` draws from the Laplace approximation."""
        noise = generator(seed, 73).standard_normal((require_count(count, "count"), len(self.point)))
        return self.point + noise @ cholesky(self.covariance).T


def find_mode(
    target: Target, *, restarts: int = 8, seed: int = 0, budget: int = 200_000, start: ArrayLike | Run | None = None
) -> Mode:
    """Maximise the log-density without gradients, so that jumps do no harm. This never warns: read `Mode.problems`.

    Args:
        target: The log-density. Its mode depends on the parametrisation, through the Jacobian in `log_prior`.
        restarts: Independent searches, which run as one batch.
        seed: Decides every random step.
        budget: Likelihood evaluations that the searches may use.
        start: `(..., P)` points to start from, in place of draws from the prior.

    Returns:
        The best point, with the Laplace approximation around it and whether that can be used.

    Example:
        >>> mode = find_mode(problem.target(), restarts=16)
    """
    evaluate, rng = Evaluator(target), generator(seed, 72)
    near = None if start is None else read_start(start, target.size)
    budget = require_count(budget, "budget")
    search = Evolution(evaluate, rng, require_count(restarts, "restarts"), near)
    try:
        search.climb(budget)
        stopped = "budget"
    except KeyboardInterrupt:
        stopped = "interrupted"
    order = np.argsort(-search.best_density)
    points = search.best[order]
    densities = search.best_density[order]
    problems = []
    if search.active[order[0]]:
        cause = f"it had used {budget:,} evaluations; raise budget" if stopped == "budget" else "it was interrupted"
        problems.append(f"the search for the mode was still climbing when {cause}")
    elif stopped == "budget":
        stopped = "converged"
    factor, flaw = laplace(evaluate.density, rng, points[0], densities[0], search.factor[order[0]])
    if flaw is None:
        distance = np.linalg.norm(np.linalg.solve(factor, (points - points[0]).T), axis=0)
        if ((distance > 4 + target.size**0.5) & (densities > densities[0] - 3)).any():
            flaw = "another mode is nearly as high"
        else:
            flaw = mismatch(evaluate, rng, points[0], factor, points)
    covariance = factor @ factor.T
    mode = Mode(points[0], float(densities[0]), covariance, True, problems, points, densities, evaluate.evaluations)
    return _flawed(replace(mode, stopped=stopped), flaw)


def _flawed(mode: Mode, reason: str | None) -> Mode:
    """The mode, marked with the reason to distrust its approximation if there is one."""
    if reason is None:
        return mode
    flaw = _DISTRUST.format(reason)
    return replace(mode, usable=False, problems=[*mode.problems, flaw], flaw=flaw)


def judged_on(target: Target, mode: Mode, others: np.ndarray, seed: int) -> Mode:
    """A mode that was found on a stand-in for `target`, checked against the target's own mass, also near `others`."""
    if not mode.usable:
        return mode
    evaluate = Evaluator(target)
    flaw = mismatch(evaluate, generator(seed, 47), mode.point, cholesky(mode.covariance), others)
    return _flawed(replace(mode, evaluations=mode.evaluations + evaluate.evaluations), flaw)


class Evolution:
    """Covariance matrix adaptation (CMA-ES with the rank-mu update), one search for each restart.

    It uses only the order of the densities, so it is blind to their scale and steps over jumps.
    """

    def __init__(self, evaluate: Evaluator, rng: np.random.Generator, restarts: int, near: np.ndarray | None) -> None:
        self.evaluate, self.rng, size = evaluate, rng, evaluate.size
        self.population = 12 + 4 * size
        weights = np.log(self.population / 2 + 0.5) - np.log(np.arange(1, self.population // 2 + 1))
        self.weights = weights / weights.sum()
        self.mass = 1 / (self.weights**2).sum()
        self.learning = min(0.7, 2 * (self.mass - 1.7) / ((size + 2) ** 2 + self.mass))
        self.memory = (self.mass + 2) / (size + self.mass + 5)
        points, prior, likelihood = evaluate.starts(restarts * self.population, rng, near)
        density = (prior + likelihood).reshape(restarts, -1)
        self.best = points.reshape(restarts, -1, size)[np.arange(restarts), density.argmax(1)]
        self.best_density, self.centre = density.max(1), self.best.copy()
        self.factor = np.tile(np.diag(0.5 * spread(points)), (restarts, 1, 1))
        self.path, self.idle = np.zeros((restarts, size)), np.zeros(restarts)
        self.active = np.ones(restarts, dtype=bool)

    def climb(self, budget: int) -> None:
        """Move the searches until all have settled or the evaluations reach `budget`."""
        while self.active.any() and self.evaluate.evaluations < budget:
            self._generation()

    def _generation(self) -> None:
        rows, size = np.flatnonzero(self.active), self.evaluate.size
        factor = self.factor[rows]
        noise = self.rng.standard_normal((len(rows), self.population, size))
        points = self.centre[rows, None] + noise @ factor.swapaxes(1, 2)
        density = self.evaluate.density(points)
        order = np.argsort(-density, axis=1)[:, : len(self.weights)]
        density, chosen = np.take_along_axis(density, order, 1), np.take_along_axis(noise, order[..., None], 1)
        step = self.weights @ chosen
        self.centre[rows] += (factor @ step[..., None])[..., 0]
        self.path[rows] = (1 - self.memory) * self.path[rows] + np.sqrt(
            self.memory * (2 - self.memory) * self.mass
        ) * step
        growth = np.exp(np.minimum(self.memory / 3 * ((self.path[rows] ** 2).mean(1) - 1), 0.7))
        shape = (1 - self.learning) * np.eye(size) + self.learning * (chosen.swapaxes(1, 2) * self.weights) @ chosen
        self.factor[rows] = growth[:, None, None] * factor @ np.linalg.cholesky(shape)

        gain = density[:, 0] - self.best_density[rows]
        self.best[rows[gain > 0]] = points[np.arange(len(rows)), order[:, 0]][gain > 0]
        self.best_density[rows] = np.maximum(self.best_density[rows], density[:, 0])
        self.idle[rows] = np.where(gain > 1e-3, 0, self.idle[rows] + 1)
        level = (density[:, -1] > density[:, 0] - 1e-5) & (density[:, 0] > -np.inf)
        self.active[rows] = ~level & (self.idle[rows] < 40 + 2 * size)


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
