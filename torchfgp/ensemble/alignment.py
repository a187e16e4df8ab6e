"""Where the entries of a labelled array lie among an emulator's outputs, whatever its order, direction and units."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchfgp._names import folded, is_axis_name, is_id_name, positions, split_unit
from torchfgp._support import did_you_mean, listing, warn
from torchfgp.ensemble.labels import Axis, Labels, Sizes, spread
from torchfgp.ensemble.levels import as_number
from torchfgp.ensemble.units import conversion
from torchfgp.errors import DataWarning, InputError

_SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon"}
_SAME_POINT = 1e-3  # of the step to the next point: what rounding in a header or a file may have moved a point by
_SINGLE_PRECISION = 2.0**-23


class Placement(NamedTuple):
    """Where n entries lie, in row-major order over the dimensions that place them.

    Attributes:
        sizes: Those dimensions of the given array. Any others count its runs or experiments.
        points: (n, q) in the fitted domain.
        output: (n,) the output at each point, or -1 where the simulator has none.
        read: The names of the given coordinates that stand for the domain's.
    """

    sizes: dict[str, int]
    points: np.ndarray
    output: np.ndarray
    read: tuple[str, ...] = ()


class _Along(NamedTuple):
    """Numbers along some dimensions of the given array."""

    dims: tuple[str, ...]
    values: np.ndarray


def axis_key(name: str) -> str:
    """What is the same in the usual names of one axis, such as "t" and "Time [s]"."""
    bare = folded(split_unit(name)[0])
    return "time" if is_axis_name(name) else "temperature" if bare == "t" else _SYNONYMS.get(bare, bare)


def find_axis(name: str, axes: Sequence[Axis]) -> Axis | None:
    """The axis that goes by a name."""
    named = [axis for axis in axes if axis.named]
    exact = [axis for axis in named if axis.name == name]
    return next(iter(exact or [axis for axis in named if axis_key(axis.name) == axis_key(name)]), None)


def require_same_units(given: str | None, fitted: Labels, name: str) -> None:
    """Refuse values whose unit is not the outputs'."""
    if conversion(given, fitted.units) != 1:
        raise InputError(
            f"{name} is in {given!r}, but the emulator's outputs are in {fitted.units!r}; convert it, or if the two "
            "are the same unit, spell them alike"
        )


def place(axes: Sequence[Axis], sizes: Sizes, fitted: Labels, name: str) -> Placement:
    """Place an array with these coordinates and dimensions among the fitted outputs.

    A coordinate of the domain is taken from the array if it has one of that name. Otherwise the array must say which
    of the fitted entries it holds, by another coordinate or by having the same dimension.
    """
    partners = _partners(axes, fitted)
    unpartnered = [axis for axis, partner in zip(fitted.domain, partners, strict=True) if partner is None]
    needed = dict.fromkeys(dim for axis in unpartnered for dim in axis.dims)
    entries = {dim: _entries(dim, axes, sizes, fitted, name) for dim in needed}
    direct = {
        position: _Along(partner.dims, converted(partner, fitted.domain[position], name))
        for position, partner in enumerate(partners)
        if partner is not None
    }
    used = {dim for along in (*direct.values(), *entries.values()) for dim in along.dims}
    own = {dim: size for dim, size in sizes.items() if dim in used}
    columns = []
    for position, axis in enumerate(fitted.domain):
        if position in direct:
            columns.append(spread(direct[position].values, direct[position].dims, own))
        else:
            chosen = tuple(spread(entries[dim].values, entries[dim].dims, own) for dim in axis.dims)
            columns.append(np.broadcast_to(axis.values[chosen], math.prod(own.values())))
    points = np.stack(columns, 1) if columns else np.zeros((1, 0))
    if len(entries) == len(fitted.sizes) > 0 and not direct:  # by entry, even where two outputs share a point
        chosen = tuple(spread(entries[dim].values, entries[dim].dims, own) for dim in fitted.sizes)
        return Placement(own, points, np.ravel_multi_index(chosen, fitted.shape))
    read = tuple(partner.name for partner in partners if partner is not None)
    return Placement(own, points, lookup(fitted.points(), points), read)


def lookup(known: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The row (n,) of each point (n, q) among known points (D, q), or -1 if it is none of them or several."""
    if np.array_equal(known, points):
        return np.arange(len(known))
    _, first, group = np.unique(np.r_[known, points] + 0.0, axis=0, return_index=True, return_inverse=True)
    of_known, of_points = np.split(group.reshape(-1), [len(known)])
    copies = np.bincount(of_known, minlength=len(first))
    return np.where(copies[of_points] == 1, first[of_points], -1)


def _partners(axes: Sequence[Axis], fitted: Labels) -> list[Axis | None]:
    """The given coordinate that stands for each one of the domain: by name, or else by its values."""
    partners = [find_axis(own.name, axes) if own.named and own.kind != "position" else None for own in fitted.domain]
    open_ones = [at for at, own in enumerate(fitted.domain) if partners[at] is None and own.is_measured]
    spare = [
        axis
        for axis in axes
        if axis.is_measured
        and axis.dims
        and not (axis.named and (is_id_name(axis.name) or find_axis(axis.name, [*fitted.axes, *fitted.domain])))
    ]
    best = 0
    for chosen in itertools.permutations(spare, len(open_ones)) if open_ones else ():
        fits = [_fit(axis, fitted.domain[at]) for axis, at in zip(chosen, open_ones, strict=True)]
        if min(fits) and sum(fits) > best:
            best = sum(fits)
            for axis, at in zip(chosen, open_ones, strict=True):
                partners[at] = axis
    return partners


def _fit(given: Axis, own: Axis) -> int:
    """How well a coordinate of another name could stand for a fitted one, from 0 to 3."""
    if (given.clock() is None) != (own.clock() is None) and "date" in (given.kind, own.kind):
        return 0
    values = snapped(given.values, own.values)
    if np.array_equal(np.unique(values), np.unique(own.values)):
        return 3
    if given.named and own.named:
        return 0
    return 2 if own.values.min() <= np.nanmin(values) and np.nanmax(values) <= own.values.max() else 1


def converted(given: Axis, own: Axis, name: str) -> np.ndarray:
    """A coordinate's values on the scale of a fitted one."""
    if own.words is not None:
        return _codes(given, own.words, name)
    what = f"the coordinate {given.name!r} of {name}" if given.named else f"the coordinate of {name}"
    if given.words is not None:
        given = _parsed(given, own, what)
    factor, shift = _rescaling(given, own)
    if factor is None:
        raise InputError(f"{what} is in {_measure(given)}, but the emulator's is in {_measure(own)}; convert it")
    values = given.values * factor + shift
    if axis_key(own.name) == "lon" or (not own.named and axis_key(given.name) == "lon"):
        values = _wrapped(values, own.values)
    return snapped(values, own.values)


def _rescaling(given: Axis, own: Axis) -> tuple[float | None, float]:
    """The factor and the shift from one axis's numbers to another's. The factor is None if there is no such map."""
    if given.kind == own.kind == "number" and (given.units, given.calendar) == (own.units, own.calendar):
        return 1.0, 0.0
    source, target = given.clock(), own.clock()
    if source is None or target is None:
        has_dates = "date" in (given.kind, own.kind)
        return None if has_dates else conversion(given.units, target.unit if target else own.units), 0.0
    per_second = conversion("s", target.unit)
    if source.calendar != target.calendar or per_second is None:
        return None, 0.0
    return conversion(source.unit, target.unit), (source.origin - target.origin) * per_second


def _measure(axis: Axis) -> str:
    if axis.kind == "date":
        return f"dates of the {axis.calendar or 'standard'} calendar"
    return repr(axis.units) if axis.units else "plain numbers"


def _parsed(given: Axis, own: Axis, what: str) -> Axis:
    """Text that spells numbers or dates, as it comes from a text file."""
    is_dates = own.clock() is not None and as_number((given.words or [""])[0]) is None
    try:
        values = given.shown().astype(str).astype("datetime64[us]" if is_dates else np.float64)
    except ValueError:
        raise InputError(
            f"{what} holds text ({listing(given.words or [], 3)}), but the emulator's is in {_measure(own)}; convert it"
        ) from None
    return Axis.read(given.name, given.dims, values, given.units)


def _codes(given: Axis, words: list[str], name: str) -> np.ndarray:
    if given.words is None:
        distinct, inverse = np.unique(given.values, return_inverse=True)
        numbers = [as_number(word) for word in words]
        labels = [words[numbers.index(value)] if value in numbers else f"{value:g}" for value in distinct]
    else:
        labels, inverse = given.words, given.values.astype(np.int64)
    found = positions(labels, words)
    if None in found:
        label = labels[found.index(None)]
        raise InputError(
            f"{name} has {label!r} along {given.name!r}, which the emulator lacks; {did_you_mean(label, words)}"
        )
    return np.array(found, dtype=np.float64)[inverse].reshape(given.values.shape)


def _wrapped(longitudes: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Longitudes a turn further east or west, where that brings them into the fitted range."""
    for turn in (360.0, -360.0):
        moved = longitudes + turn
        outside = (longitudes < own.min()) | (longitudes > own.max())
        longitudes = np.where(outside & (moved > own.min() - 1e-3) & (moved < own.max() + 1e-3), moved, longitudes)
    return longitudes


def snapped(values: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Values as the fitted ones, if they all differ from those only by rounding."""
    grid = np.unique(own)
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, values)
    steps = np.diff(grid)
    room = np.minimum(np.r_[steps, np.inf], np.r_[np.inf, steps]) if len(steps) else np.zeros(1)
    slack = np.maximum(_SAME_POINT * room, _SINGLE_PRECISION * np.abs(grid))
    return np.asarray(grid[nearest]) if (np.abs(values - grid[nearest]) <= slack[nearest]).all() else values


def _entries(dim: str, axes: Sequence[Axis], sizes: Sizes, fitted: Labels, name: str) -> _Along:
    """Which entries along a fitted dimension the array holds."""
    for own in (axis for axis in fitted.axes if axis.dims == (dim,)):
        given = find_axis(own.name, axes) if own.named else None
        given = given or next((axis for axis in axes if shares_words(axis, own)), None)
        if given is not None and len(np.unique(own.values)) == len(own.values):
            values = converted(given, own, name)
            rows = lookup(own.values[:, None], values.reshape(-1, 1))
            if (rows < 0).any():
                strangers = listing(given.shown().reshape(-1)[rows < 0].tolist(), 3)
                raise InputError(f"{name} has {given.name} = {strangers}, where the emulator has no output; drop them")
            return _Along(given.dims, rows.reshape(values.shape))
    match = _same_dimension(dim, axes, sizes, fitted)
    if match is None and fitted.sizes[dim] == 1:
        return _Along((), np.array(0))
    if match is None:
        known = listing([axis.name for axis in fitted.domain if axis.named] or [f"the shape {fitted.shape}"])
        remedy = "rename its coordinates to match" if fitted.named else "fit with labelled outputs, or with coords="
        raise InputError(f"{name} has the dimensions {dict(sizes)}, but the emulator's outputs have {known}; {remedy}")
    if (unused := _coordinate_along(match, axes)) is not None:
        warn(
            f"{name} has a coordinate {unused.name!r} and the emulator has none to compare it with, so its values are "
            "taken in order; fit with labelled outputs, or with coords=",
            DataWarning,
        )
    return _Along((match,), np.arange(sizes[match]))


def shares_words(given: Axis, own: Axis) -> bool:
    """Whether two axes of text have any label in common."""
    if given.words is None or own.words is None:
        return False
    return any(found is not None for found in positions(given.words, own.words))


def _coordinate_along(dim: str, axes: Sequence[Axis]) -> Axis | None:
    """A dimension's own coordinate, unless it only counts."""
    for axis in axes:
        counts = axis.words is None and np.array_equal(axis.values, np.arange(axis.values.size))
        if axis.dims == (dim,) and (axis.name == split_unit(dim)[0] or not axis.named) and not counts:
            return axis
    return None


def _same_dimension(dim: str, axes: Sequence[Axis], sizes: Sizes, fitted: Labels) -> str | None:
    """The given dimension with the same name and length; or, if the names say nothing, in the same place."""
    for other, size in sizes.items():
        if fitted.named and axis_key(other) == axis_key(dim):
            return other if size == fitted.sizes[dim] else None
    last = list(sizes)[-len(fitted.sizes) :]
    if tuple(sizes[other] for other in last) != fitted.shape:
        return None
    other = last[list(fitted.sizes).index(dim)]
    means_another = fitted.named and axis_key(other) in map(axis_key, fitted.sizes)
    contradicts = fitted.is_located and _coordinate_along(other, axes) is not None
    return None if means_another or contradicts else other
