"""Runs that list their own points, as in a long table or a file for each, brought to one grid."""

import numbers
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchfgp import _names
from torchfgp._support import listing, warn
from torchfgp.errors import DataWarning, FileError, InputError
from torchfgp.io._source import Column, require_size
from torchfgp.io._table import Axis, Table, array_table, find_columns, require_numbers

_PLACE = re.compile(
    r"[xyzr]|(?:lat|lon)(?:g|itude|gitude)?|depth|height|altitude|level|radius|distance|position|angle|step|day|year"
    r"|iteration|freq(?:uency)?|wavelength|wavenumber|energy|strain"
)
_COUNTERS = ("step", "iteration", "cycle")
_LEAST_SHARED_SPAN = 0.9  # of the median run's; below it, one run that died early would cut all the others short
_SAME_STEPS = 1e-7  # as a share of the span; a time that was rounded in print still counts

Choice = Column | Sequence[Column] | None


class Curve(NamedTuple):
    """One run's values (steps, k) at its points (steps, q), and what messages call it."""

    points: np.ndarray
    values: np.ndarray
    source: str


class Columns(NamedTuple):
    """Positions of a table's columns of points and of values."""

    points: list[int]
    values: list[int]


def is_place_name(name: str) -> bool:
    """Whether a column of this name usually says where a value lies, if not when."""
    return _PLACE.fullmatch(_names.folded(_names.split_unit(name)[0])) is not None


def listed(columns: Choice) -> list[Column]:
    """A choice of no, one or several columns as a list."""
    if isinstance(columns, list | tuple):
        return list(columns)
    return [] if columns is None else [columns]  # type: ignore[list-item]


def _time_columns(names: Sequence[str], free: list[int]) -> list[int]:
    named = [column for column in free if _names.is_axis_name(names[column])]
    spelt_out = [column for column in named if len(_names.split_unit(names[column])[0]) > 1]  # beside it, t is a value
    return spelt_out or named or [column for column in free if re.match(r"time\b", names[column], re.IGNORECASE)]


def _point_columns(table: Table, names: Sequence[str], free: list[int], has_values: bool) -> list[int]:
    """The time, with any places if the time alone does not tell a run's rows apart; or else the places."""
    times = _time_columns(names, free)
    places = [column for column in free if is_place_name(names[column])]
    if len(times) > 1:
        return []
    if not has_values and len(times) + len(places) == len(free):
        places = places[:-1]
    if times:
        moments = set(zip(table.ids or [""] * len(table), table.values[:, times[0]].tolist(), strict=True))
        is_profile = len(places) > 0 and 2 * len(moments) <= len(table)
        return times + places if is_profile else times
    if len(names) == 2 and not has_values and table.ids is not None:
        distinct = [len(np.unique(column)) for column in table.values.T]  # the runs share points, and not values
        if 2 * min(distinct) <= max(distinct):
            return [distinct.index(min(distinct))]
        return [column for column in places if _names.folded(names[column]) != "y"]
    if len(names) == 2 and not has_values:
        first_rises = (np.diff(table.values[:, 0]) >= 0).all()
        return [0] if first_rises or not places or _names.folded(names[1]) == "y" else places
    return places or (free[:1] if len(names) == 2 else [])


def choose_columns(table: Table, time: Choice, value: Choice, several: bool = False) -> Columns:
    """The columns that the options, or else the header, give. Unless `several`, just one may be left for values."""
    width = table.values.shape[1]
    names = table.names or [""] * width
    values = [] if value is None else find_columns(listed(value), table.names, width, table.source)
    free = [column for column in range(width) if column not in values and not (table.levels and table.levels[column])]
    if time is not None:
        points = find_columns(listed(time), table.names, width, table.source)
    else:
        points = _point_columns(table, names, free, has_values=bool(values))
    rest = [column for column in free if column not in points]
    rest = [column for column in rest if _names.folded(names[column]) not in _COUNTERS] or rest
    values = values or (rest if several or len(rest) == 1 else [])
    if not points or not values:
        found = f"columns {listing(table.names)}" if table.names else f"{width} column(s)"
        raise FileError(f"{table.source} has {found}; set time and value to the names or positions of the two to use")
    require_numbers(table.select([*points, *values]))
    return Columns(points, values)


def sorted_curve(curve: Curve) -> Curve:
    """A run with its points in rising order."""
    if not np.isfinite(curve.points).all():
        raise FileError(f"{curve.source}: a time or a place is missing; fill it in, or remove that row")
    order = np.lexsort(curve.points.T[::-1])
    return curve._replace(points=curve.points[order], values=curve.values[order])


def require_forward(curve: Curve) -> Curve:
    """A run whose one coordinate never turns back, as that of a restarted job does, in rising order."""
    times = curve.points[:, 0]
    if curve.points.shape[1] > 1 or (len(times) > 1 and (np.diff(times) < 0).all()):
        return sorted_curve(curve)
    wrong = np.flatnonzero(~np.isfinite(times) | (times < np.maximum.accumulate(times)))
    if len(wrong):
        raise FileError(
            f"{curve.source}: time is missing or goes backwards at step {wrong[0] + 1} ({times[wrong[0]]:g}); "
            "remove the steps that a restart repeated, or set time to the right column"
        )
    return curve


def _given_grid(grid: Any) -> np.ndarray:
    try:
        points = np.asarray(grid, dtype=np.float64).reshape(-1)
    except (TypeError, ValueError):
        points = np.empty(0)
    if len(points) < 2 or not np.isfinite(points).all():
        raise InputError("grid must be a number of points, or two or more finite times")
    return points


def _shared_steps(steps: list[np.ndarray]) -> np.ndarray | None:
    """The longest run's steps, if most runs have just those and the others stopped early."""
    longest = max(steps, key=len)
    slack = _SAME_STEPS * np.ptp(longest)
    is_start = [np.allclose(own, longest[: len(own)], rtol=0, atol=slack) for own in steps]
    whole = sum(len(own) == len(longest) for own in steps)
    return longest.copy() if all(is_start) and 2 * whole > len(steps) else None


def _make_grid(grid: Any, curves: Sequence[Curve], source: str) -> np.ndarray:
    if grid is not None and not isinstance(grid, numbers.Integral):
        return _given_grid(grid)
    steps = [curve.points[:, 0] for curve in curves]
    if grid is None and (shared := _shared_steps(steps)) is not None:
        return shared
    count = int(np.median([len(own) for own in steps]) if grid is None else grid)
    if count < 2:
        raise InputError(f"grid must have at least 2 points, not {count}")
    require_size((len(curves), count), "the grid of all runs")
    starts, ends = np.array([own[[0, -1]] for own in steps]).T
    start = starts.max()
    end = ends.min()
    if end - start < _LEAST_SHARED_SPAN * np.median(ends - starts):
        start = np.median(starts)
        end = np.median(ends)
    if not start < end:
        raise FileError(f"the runs in {source} share no span of time; set grid to the times to use")
    return np.linspace(start, end, count)


def _interpolate(curves: Sequence[Curve], points: np.ndarray) -> np.ndarray:
    """(runs, points, k) values, which are NaN outside each run's own span."""
    values = np.empty((len(curves), len(points), curves[0].values.shape[1]))
    slack = _SAME_STEPS * np.ptp(points)
    short = []
    for row, curve in enumerate(curves):
        steps = curve.points[:, 0]
        outside = (points < steps[0] - slack) | (points > steps[-1] + slack)
        for column, own in enumerate(curve.values.T):
            values[row, :, column] = np.where(outside, np.nan, np.interp(points, steps, own))
        short += [curve.source] if outside.any() else []
    if short:
        warn(
            f"{len(short)} run(s) do not span {points.min():g} to {points.max():g} and are NaN beyond their own "
            f"steps: {listing(short, 5)}; set grid to times that they all cover",
            DataWarning,
        )
    return values


def _place(curves: Sequence[Curve], source: str) -> tuple[np.ndarray, np.ndarray]:
    """All the distinct points (D, q), and (runs, D, k) values that are NaN where a run lacks a point."""
    points, place = np.unique(np.concatenate([curve.points for curve in curves]), axis=0, return_inverse=True)
    if len(points) > 2 * np.median([len(curve.points) for curve in curves]):
        raise FileError(f"the runs in {source} lie on different meshes; export them all at the same points")
    require_size((len(curves), len(points), curves[0].values.shape[1]), "the grid of all runs")
    values = np.full((len(curves), len(points), curves[0].values.shape[1]), np.nan)
    ends = np.cumsum([len(curve.points) for curve in curves])
    for row, (curve, places) in enumerate(zip(curves, np.split(place.reshape(-1), ends[:-1]), strict=True)):
        values[row, places] = curve.values
    return points, values


def share_points(curves: Sequence[Curve]) -> bool:
    """Whether the runs lie on one grid, but for a few absent points."""
    distinct = np.unique(np.concatenate([curve.points for curve in curves]), axis=0)
    return (
        len(distinct) <= max(len(curve.points) for curve in curves) <= 1.25 * np.median([len(c.points) for c in curves])
    )


def _axis_labels(headers: Sequence[str]) -> list[tuple[str, str | None]]:
    return [_names.split_unit(header) if header else ("time", None) for header in headers]


def _lay_out(points: np.ndarray, headers: Sequence[str]) -> tuple[dict[str, int], dict[str, Axis]]:
    """The sizes and the coordinates of sorted, distinct points (D, q): a grid if they fill one, and else a list."""
    labels = _axis_labels(headers)
    if len({name for name, _ in labels}) < len(labels):
        labels = [(f"axis{count}", None) for count in range(len(labels))]
    ticks = [np.unique(column) for column in points.T] if len(labels) > 1 else [points[:, 0]]
    varying = [count for count, own in enumerate(ticks) if len(own) > 1] or [0]
    if np.prod([len(own) for own in ticks], dtype=np.float64) == len(points):
        axes = {labels[count][0]: Axis((labels[count][0],), ticks[count], labels[count][1]) for count in varying}
        return {name: len(axis.values) for name, axis in axes.items()}, axes
    return {"point": len(points)}, {labels[c][0]: Axis(("point",), points[:, c], labels[c][1]) for c in varying}


def gather(
    curves: Sequence[Curve],
    ids: Sequence[str],
    headers: tuple[Sequence[str], Sequence[str]],
    source: str,
    grid: Any = None,
    exact: bool = False,
) -> Table:
    """One row a run.

    Args:
        curves: The runs, each with its points in rising order.
        ids: One for each.
        headers: The names of the columns of points, and of those of values; "" where there is none.
        source: Where they all come from.
        grid: As `read_runs` takes it.
        exact: Whether to place values at their own points, and interpolate none.
    """
    if curves[0].points.shape[1] > 1 or exact:
        if grid is not None:
            raise InputError(f"grid applies to curves, and the runs in {source} have several coordinates")
        points, values = _place(curves, source)
    else:
        points = _make_grid(grid, curves, source)[:, None]
        require_size((len(curves), len(points), len(headers[1])), "the grid of all runs")
        values = _interpolate(curves, points[:, 0])
    sizes, axes = _lay_out(points, headers[0])
    axes["run"] = Axis(("run",), np.array(ids))
    quantity, unit = _names.split_unit(headers[1][0])
    if len(headers[1]) > 1:
        along = _names.header_points(headers[1])  # COMSOL's T (K) @ t=0.1
        name = along.axis or "time" if along else "variable"
        sizes[name] = len(headers[1])
        axes[name] = Axis((name,), along.values, along.unit) if along else Axis((name,), np.array(headers[1]))
        quantity, unit = _names.split_unit(headers[1][0].rpartition("@")[0]) if along else ("", None)
    values = values.reshape(len(curves), *sizes.values())
    return array_table(
        values, ("run", *sizes), axes, source=source, quantity=quantity or None, unit=unit, gathered=True
    )
