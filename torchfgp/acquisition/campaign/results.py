"""A journal's outcomes as one table: every run in the same shape, on the same steps and in the same order of names."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchfgp._support import listing
from torchfgp.acquisition.campaign.journal import Outcome

_ROUNDING = 1e-6  # of the span, by which a curve may end early, since its last step is rounded in print
_SHARED_SPAN = 0.9  # of the median span; the span that all curves share serves if it is no shorter


class Layout(NamedTuple):
    """What one run's outputs look like: their shape, and the steps (D,), names or points (D, q) that runs share."""

    shape: tuple[int, ...]
    steps: np.ndarray | None = None
    names: list[str] | None = None
    points: np.ndarray | None = None


def usual_layout(outcomes: Sequence[Outcome], steps: np.ndarray | None) -> Layout | None:
    """The layout of most of the runs that returned numbers, if any did. Curves go on the user's `steps` if given."""
    curves = []
    by_shape = collections.defaultdict(list)
    for outcome in outcomes:
        if outcome.failure is None and outcome.steps is not None:
            curves.append(outcome.steps)
        elif outcome.failure is None and outcome.y is not None:
            by_shape[outcome.y.shape].append(outcome)
    shape, alike = max(by_shape.items(), key=lambda item: len(item[1]), default=((), []))
    if len(curves) > len(alike):
        steps = _shared_steps(curves) if steps is None else steps
        return Layout(steps.shape, steps=steps)
    return Layout(shape, names=alike[0].names, points=alike[0].points) if alike else None


def _shared_steps(curves: list[np.ndarray]) -> np.ndarray:
    """The steps of a typical curve, within the span that they share unless a few that died early cut it short."""
    starts = np.array([curve[0] for curve in curves])
    ends = np.array([curve[-1] for curve in curves])
    start = starts.max()
    end = ends.min()
    if end - start < _SHARED_SPAN * np.median(ends - starts):
        start = np.median(starts)
        end = np.median(ends)
    whole = [curve for curve in curves if curve[0] <= start and curve[-1] >= end] or curves
    typical = sorted(whole, key=len)[len(whole) // 2]
    return np.unique(typical.clip(start, end))


def misfit(outcome: Outcome, layout: Layout) -> str | None:
    """Why a run that returned numbers cannot join the table, if it cannot."""
    if outcome.steps is not None and layout.steps is not None:
        first = layout.steps.min()
        last = layout.steps.max()
        slack = _ROUNDING * (last - first)
        if outcome.steps[0] <= first + slack and outcome.steps[-1] >= last - slack:
            return None
        return f"its curve spans {outcome.steps[0]:g} to {outcome.steps[-1]:g}, not {first:g} to {last:g}"
    if outcome.points is not None and layout.points is not None and not _coincide(outcome.points, layout.points):
        return "its outputs lie at other points than those of the first runs; for curves, set read's grid"
    shape = np.asarray(outcome.y).shape
    if _squeezed(shape) != _squeezed(layout.shape):
        return f"its outputs have shape {shape}, not {layout.shape}"
    if outcome.names and layout.names and sorted(outcome.names) != sorted(layout.names):
        return f"its outputs are {listing(outcome.names)}, not {listing(layout.names)}"
    return None


def arranged(outcome: Outcome, layout: Layout) -> np.ndarray:
    """The outputs (*shape) of a run that has no `misfit`."""
    y = np.asarray(outcome.y)
    if outcome.steps is not None and layout.steps is not None:
        y = np.interp(layout.steps, outcome.steps, y)
    elif outcome.names and layout.names and outcome.names != layout.names:
        y = y[[outcome.names.index(name) for name in layout.names]]
    return y.reshape(layout.shape)


def _coincide(points: np.ndarray, others: np.ndarray) -> bool:
    return points.shape == others.shape and bool((np.abs(points - others) <= _ROUNDING * np.ptp(others, axis=0)).all())


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]
