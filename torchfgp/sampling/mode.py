"""The posterior mode from batched restarts, and the Laplace approximation around it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchfgp._checks import generator, require_count
from torchfgp._storage import stored
from torchfgp._types import ArrayLike
from torchfgp.errors import InputError
from torchfgp.sampling.algorithm import scale_factor
from torchfgp.sampling.climbing import fresh_searches, laplace
from torchfgp.sampling.coverage import mismatch
from torchfgp.sampling.run import Run, read_start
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
        return self.point + noise @ scale_factor(self.covariance).T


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
    search = fresh_searches(evaluate, rng, require_count(restarts, "restarts"), near)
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
    flaw = mismatch(evaluate, generator(seed, 47), mode.point, scale_factor(mode.covariance), others)
    return _flawed(replace(mode, evaluations=mode.evaluations + evaluate.evaluations), flaw)
