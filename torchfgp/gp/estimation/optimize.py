"""Many small bounded minimisations at once, so that each step of all of them is one batched evaluation.

BoTorch has a batched L-BFGS-B, but importing BoTorch changes GPyTorch's settings for the whole process.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# (points (B, P), which problems they belong to (B,)) -> values (B,) and gradients (B, P)
Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_GRID = 2.0**-12  # iterates lie on this grid, so that rounding in the objective does not reach the result
_SHORTEST_STEP = 1e-3  # of the Newton step; backtracking gives up below it
_SUFFICIENT_DECREASE = 1e-4  # of what the gradient promises


class Minimum(NamedTuple):
    point: np.ndarray  # (B, P)
    value: np.ndarray  # (B,)
    curvature: np.ndarray  # (B, P, P), the estimate of the Hessian


def minimize(
    objective: Objective,
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    *,
    evaluations: int = 50,
    tolerance: float = 1e-6,
    longest_step: np.ndarray | float = 2.0,
    curvature: np.ndarray | None = None,
) -> Minimum:
    """Projected, damped BFGS with backtracking. Each problem stops on its own.

    Args:
        objective: Values and gradients; a value that is not finite rejects the step.
        start: First points (B, P), for parameters of order one, such as logarithms.
        low: Lower bounds, broadcast to (B, P). A parameter with equal bounds is held fixed.
        high: Upper bounds.
        evaluations: Most evaluations of each problem.
        tolerance: Stop once both the last and the expected next decrease are smaller.
        longest_step: Most change in each parameter in one step.
        curvature: A first estimate (B, P, P) of the Hessian, such as that of a similar problem.
    """
    count, size = start.shape
    low = np.broadcast_to(low, start.shape)
    high = np.broadcast_to(high, start.shape)
    point = np.clip(np.round(start / _GRID) * _GRID, low, high)
    live = np.arange(count)
    value, gradient = (np.array(part) for part in objective(point, live))
    if curvature is None:
        curvature = np.eye(size) * np.abs(np.where(low < high, gradient, 0)).max(1, initial=1e-8)[:, None, None]
    hessian = np.array(curvature)
    length = np.ones(count)
    gain = np.full(count, np.inf)
    live = live[np.isfinite(value) & np.isfinite(gradient).all(1)]
    for _ in range(evaluations - 1):
        direction = _direction(point[live], gradient[live], hessian[live], low[live], high[live])
        expected = -(direction * gradient[live]).sum(1)
        direction /= np.maximum(1, np.abs(direction / longest_step).max(1, keepdims=True))
        trial = np.clip(np.round((point[live] + length[live, None] * direction) / _GRID) * _GRID, low[live], high[live])
        gaining = np.maximum(expected, gain[live]) > tolerance
        going = gaining & (trial != point[live]).any(1) & (length[live] > _SHORTEST_STEP)
        live = live[going]
        trial = trial[going]
        if not len(live):
            break
        new_value, new_gradient = objective(trial, live)
        step = trial - point[live]
        valid = np.isfinite(new_value) & np.isfinite(new_gradient).all(1)
        better = valid & (
            new_value <= value[live] + _SUFFICIENT_DECREASE * np.minimum(0, (step * gradient[live]).sum(1))
        )
        length[live] = np.where(better, np.minimum(1, 3 * length[live]), 0.3 * length[live])
        moved = live[better]
        hessian[moved] = _updated(hessian[moved], step[better], new_gradient[better] - gradient[moved])
        gain[moved] = value[moved] - new_value[better]
        point[moved] = trial[better]
        value[moved] = new_value[better]
        gradient[moved] = new_gradient[better]
    return Minimum(point, value, hessian)


def _direction(
    point: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The Newton step in the parameters that no bound holds back."""
    direction = -gradient
    free = np.ones(point.shape, bool)
    for _ in range(2):
        free &= ~(((point <= low) & (direction <= 0)) | ((point >= high) & (direction >= 0)))
        reduced = np.where(free[:, :, None] & free[:, None], hessian, np.eye(point.shape[1]))
        ridge = 1e-10 * np.abs(hessian).max((1, 2), keepdims=True) * np.eye(point.shape[1])
        direction = -np.linalg.solve(reduced + ridge, (gradient * free)[..., None])[..., 0]
    return direction


def _updated(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update with Powell's damping, which keeps the estimate positive definite."""
    pushed = (hessian @ step[..., None])[..., 0]
    modelled = (step * pushed).sum(1, keepdims=True)
    seen = (step * change).sum(1, keepdims=True)
    # An estimate that is too stiff gives short steps, which BFGS is slow to lengthen: soften all of it.
    softer = np.where(seen > 0, np.clip(seen / modelled, 0.4, 1), 0.7)
    hessian = hessian * softer[..., None]
    pushed = pushed * softer
    modelled = modelled * softer
    weight = np.where(seen >= 0.2 * modelled, 1, 0.8 * modelled / np.maximum(modelled - seen, 1e-300))
    change = weight * change + (1 - weight) * pushed
    added = change[:, :, None] * (change / (step * change).sum(1, keepdims=True))[:, None]
    return hessian + added - pushed[:, :, None] * (pushed / modelled)[:, None]
