"""Stretching the end of an input where the simulator changes fastest, as for an input that acts through its logarithm.

An input u in [0, 1] with a bend b > 0 becomes log(1 + a u) / b, where a = exp(b) - 1. A negative bend stretches the
upper end instead, and zero changes nothing. Past the stretched end the map is reflected, so it is smooth everywhere.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.gp.estimation.leave_one_out import WIDEST, Conditionals, parameters, with_parameters
from torchfgp.gp.estimation.optimize import minimize
from torchfgp.gp.group import Group

_BENDS = np.arange(2.0, 15.5, 0.5)
_WIDEST_GAP = 0.25  # the share of a warped input that its three outermost values may take up
_PRIOR_SD = 1.0  # of a bend about the one that evens out the design,
_PRIOR_DOF = 3.0  # with the heavy tails of a Student-t
_SLIGHT = 0.1  # a smaller bend is dropped
_STEP = 1e-5  # of a bend, for its finite difference
_FAINT = 1e-12
_GRID = 2.0**28


def warp(unit: Any, bends: Any) -> Any:
    """Bend points (..., d) by `bends` (d,); both are tensors, or both are arrays."""
    xp: Any = torch if isinstance(unit, Tensor) else np
    size, depth = abs(bends) + 1e-100, xp.where(bends < 0, 1 - unit, unit)
    side = xp.where(depth < 0, -1, 1)
    bent = side * xp.log1p(xp.expm1(size) * side * depth) / size
    return xp.where(bends == 0, unit, xp.where(bends < 0, 1 - bent, bent))


def unwarp(bent: Tensor, bends: Tensor) -> Tensor:
    """The inverse of `warp`."""
    size, depth = bends.abs() + 1e-100, torch.where(bends < 0, 1 - bent, bent)
    unit = depth.sign() * torch.expm1(size * depth.abs()) / torch.expm1(size)
    return torch.where(bends == 0, bent, torch.where(bends < 0, 1 - unit, unit))


def rounded_for_bends(unit: Tensor, bends: np.ndarray) -> Tensor:
    """Runs (n, d) rounded to a fine grid, which is finer still where the bends (d,) stretch them."""
    if not bends.any():
        return (unit * _GRID).round() / _GRID
    bent = unit.new_tensor(bends)
    return unwarp((warp(unit, bent) * _GRID).round() / _GRID, bent)


class BendLimits(NamedTuple):
    """The least and greatest bends (d,) that a design can support, and those that even it out."""

    low: np.ndarray
    high: np.ndarray
    even: np.ndarray

    @classmethod
    def of(cls, unit: np.ndarray, even: np.ndarray, logarithmic: np.ndarray) -> "BendLimits":
        """For runs (n, d) that the bends `even` (d,) even out. A `logarithmic` input (d,) supports its own."""
        low, high = np.zeros((2, unit.shape[1]))
        for axis, column in enumerate(unit.T):
            levels = np.unique(column)
            if len(levels) >= 3:
                high[axis] = _greatest_bend(levels[2])
                low[axis] = -_greatest_bend(1 - levels[-3])
        low = np.where(logarithmic, np.minimum(low, even), low)
        high = np.where(logarithmic, np.maximum(high, even), high)
        return cls(low, high, np.clip(even, low, high))

    def fixing(self, fixed: np.ndarray) -> "BendLimits":
        """The same limits, with some inputs (d,) held at the bends that even them out."""
        return BendLimits(np.where(fixed, self.even, self.low), np.where(fixed, self.even, self.high), self.even)


def _greatest_bend(third_value: float) -> float:
    return float(_BENDS[warp(third_value, _BENDS) <= _WIDEST_GAP].max(initial=_BENDS[0]))


def fit_bends(
    problem: Conditionals,
    group: Group,
    rows: Tensor,
    bends: np.ndarray,
    limits: BendLimits,
    evaluations: int,
) -> tuple[Group, np.ndarray, float]:
    """Improve a group and the bends (d,) together.

    Args:
        problem: Its runs are not warped.
        group: The group to start from.
        rows: Its targets' neighbours (T, m), which are held fixed.
        bends: The bends to start from.
        limits: Those of the design.
        evaluations: Most evaluations of the score.

    Returns:
        The group, the bends and the score.
    """
    scored = dataclasses.replace(group, stop=min(group.stop, group.start + WIDEST))
    problem, own, rows = problem.alone(scored, rows)
    d, unit, precision = len(bends), as_numpy(problem.x), 1 / (len(problem.targets) * _PRIOR_SD**2)
    low, high = (np.c_[bound, limit[None]] for bound, limit in zip(problem.bounds([own]), limits, strict=False))

    def score(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # A faint copy of each input, bent a little more, leaves the score alone. The score's gradient in the copy's
        # log scale, less that in the input's own, is twice its change with the bend.
        logs, bent = point[:, : d + 1], point[0, d + 1 :]
        both = dataclasses.replace(problem, x=problem.x.new_tensor(np.c_[warp(unit, bent), warp(unit, bent + _STEP)]))
        padded = np.c_[logs[:, :d], logs[:, :d] + np.log(_FAINT), logs[:, d:]]
        value, gradient, each = both.score(with_parameters([own], padded), padded, rows)
        penalty, slope = problem.penalty([own], logs)
        offset = bent - limits.even
        surprise = 0.5 * _PRIOR_DOF * precision * np.log1p(offset**2 / _PRIOR_DOF).sum()
        pull = precision * offset / (1 + offset**2 / _PRIOR_DOF)
        return value + penalty + surprise, gradient @ chain + np.c_[slope, pull[None]], each @ chain

    chain, axes = np.zeros((2 * d + 1, 2 * d + 1)), np.arange(d)  # from the padded parameters to ours
    chain[axes, axes], chain[-1, d] = 1, 1
    chain[axes, d + 1 + axes], chain[d + axes, d + 1 + axes] = -0.5 / _STEP, 0.5 / _STEP / _FAINT**2
    start = np.clip(np.c_[parameters([own]), bends[None]], low, high)
    *first, each = score(start)
    curvature = each.swapaxes(1, 2) @ each
    curvature[0, : d + 1, : d + 1] += problem.least_curvature
    curvature[0, d + 1 :, d + 1 :] += (1e-3 + precision) * np.eye(d)
    pending, steps = [(first[0], first[1])], np.r_[np.ones(d), 4.0, np.full(d, 1.5)]
    best = minimize(
        lambda point, _: pending.pop() if pending else score(point)[:2],
        start,
        low,
        high,
        evaluations=evaluations,
        tolerance=1e-3,
        longest_step=steps,
        curvature=curvature,
    )
    fitted = best.point[0, d + 1 :]
    return with_parameters([group], best.point[:, : d + 1])[0], fitted * (abs(fitted) >= _SLIGHT), float(best.value[0])
