"""What an array of outputs is called, and where its entries lie: dimensions, coordinates and units."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from torchfgp._names import is_axis_name, split_unit
from torchfgp._storage import stored
from torchfgp._support import optional_import
from torchfgp.ensemble.ids import as_text
from torchfgp.errors import InputError

DAY = 86400.0  # seconds
_EPOCH = "seconds since 1970-01-01"
_CALENDARS = {"gregorian": "standard", "proleptic_gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
Sizes = Mapping[str, int]  # dimensions in order, with their lengths


class Clock(NamedTuple):
    """Time as a count of some unit from an origin, which is in seconds since 1970."""

    unit: str
    origin: float
    calendar: str


@stored("emulators.Axis")
@dataclass(frozen=True, eq=False)
class Axis:
    """One coordinate, as numbers.

    Attributes:
        name: What it is called.
        dims: The dimensions along which it varies.
        values: One float for each entry of those. Text counts through `words`, a date is the days since `origin`, a
            duration is in seconds, and a position only counts the entries of a dimension that has no coordinate.
        kind: Which of those it is.
        units: The unit of `values`.
        words: The labels of a text axis.
        origin: The first date, in seconds since 1970.
        calendar: A climate model's calendar, such as "360_day".
        named: False if `name` was made up here.
    """

    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    kind: Literal["number", "text", "date", "duration", "position"] = "number"
    units: str | None = None
    words: list[str] | None = None
    origin: float = 0.0
    calendar: str | None = None
    named: bool = True

    @classmethod
    def read(cls, name: object, dims: Sequence[str], values: Any, units: object = None) -> "Axis":
        """An axis from numbers, text, dates or durations. Its name may end in a unit, as in "time [s]"."""
        bare, unit = split_unit("" if name is None else str(name))
        if getattr(getattr(values, "dtype", None), "tz", None) is not None:
            values = getattr(values, "dt", values).tz_convert(None)
        if str(getattr(values, "dtype", "")).startswith("period"):
            values = getattr(values, "dt", values).to_timestamp()
        array = np.asarray(values)
        axis = cls(bare or "coord", tuple(dims), array, units=unit if units is None else str(units), named=bool(bare))
        first = array.flat[0] if array.size else None
        if array.dtype.kind == "m":
            return dataclasses.replace(axis, values=array / np.timedelta64(1, "s"), kind="duration", units="s")
        if array.dtype.kind == "M" or hasattr(first, "toordinal"):
            return axis._as_dates()
        if array.dtype.kind in "fiub" or isinstance(first, int | float):
            return dataclasses.replace(axis, values=array.astype(np.float64))
        texts = [as_text(value) for value in array.flat]
        code_of = {word: float(code) for code, word in enumerate(dict.fromkeys(texts))}
        codes = np.array([code_of[text] for text in texts]).reshape(array.shape)
        return dataclasses.replace(axis, values=codes, kind="text", words=list(code_of))

    def _as_dates(self) -> "Axis":
        calendar = getattr(self.values.flat[0], "calendar", None)
        if calendar is None:
            seconds = (self.values.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        else:
            seconds = np.asarray(_cftime().date2num(self.values, _EPOCH, calendar), dtype=np.float64)
        first = int(np.nanargmin(seconds))
        origin = float(seconds.flat[first])
        start = str(self.values.flat[first]).replace("T", " ").split(".")[0].removesuffix(" 00:00:00")
        days = np.asarray((seconds - origin) / DAY)
        return dataclasses.replace(
            self, values=days, kind="date", units=f"days since {start}", origin=origin, calendar=calendar
        )

    @classmethod
    def counting(cls, dim: str, size: int, named: bool = True) -> "Axis":
        """The positions along a dimension."""
        return cls(dim, (dim,), np.arange(float(size)), "position", named=named)

    @property
    def is_measured(self) -> bool:
        """Whether values between two of its own mean anything."""
        return self.kind not in ("text", "position")

    def clock(self) -> "Clock | None":
        """For dates, and for numbers in such units as "hours since 2020-01-01", how they count time."""
        stated = (self.calendar or "standard").lower()
        calendar = _CALENDARS.get(stated, stated)
        if self.kind == "date":
            return Clock("d", self.origin, calendar)
        step, since, start = (self.units or "").partition(" since ")
        if not since:
            return None
        cftime = _cftime()
        try:
            origin = cftime.date2num(cftime.num2date(0, f"days since {start}", stated), _EPOCH, stated)
        except ValueError:
            return None
        return Clock(step, float(origin), calendar)

    def shown(self) -> np.ndarray:
        """The values as the user gave them."""
        if self.words is not None:
            return np.array(self.words, dtype=object)[self.values.round().astype(np.int64)]
        if self.kind == "duration":
            return (self.values * 1e9).round().astype("timedelta64[ns]")
        if self.kind != "date":
            return self.values
        microseconds = round(self.origin * 1e6) + (self.values * DAY * 1e6).round().astype(np.int64)
        if self.calendar is None:
            return microseconds.astype("datetime64[us]")
        return _cftime().num2date(microseconds, "micro" + _EPOCH, self.calendar)


def _cftime() -> Any:
    return optional_import("cftime", extra="files", purpose="a time axis with a model calendar")


def spread(values: np.ndarray, dims: Sequence[str], sizes: Sizes) -> np.ndarray:
    """Values along some dimensions, repeated along the rest of `sizes` and flattened."""
    order = [dims.index(dim) for dim in sizes if dim in dims]
    shape = [size if dim in dims else 1 for dim, size in sizes.items()]
    return np.broadcast_to(np.transpose(values, order).reshape(shape), tuple(sizes.values())).reshape(-1)


@stored("emulators.Labels")
@dataclass(frozen=True, eq=False)
class Labels:
    """The labels of one run's outputs.

    Attributes:
        sizes: The dimensions in order, with their lengths.
        axes: Every coordinate.
        domain: Those that say where an output lies. They are the columns of `OutputSpace.coords`.
        name: What the outputs are.
        units: Their unit.
        named: False if the dimensions' names were made up here.
    """

    sizes: dict[str, int]
    axes: list[Axis]
    domain: list[Axis]
    name: str | None = None
    units: str | None = None
    named: bool = True

    @classmethod
    def of(cls, sizes: Sizes, axes: Sequence[Axis], name: str | None = None, units: str | None = None) -> "Labels":
        """Labels whose domain has each dimension's own coordinate, or else others, such as a station's latitude."""
        domain: list[Axis] = []
        for dim, size in sizes.items():
            domain += [axis for axis in _placing(dim, size, axes) if axis not in domain]
        return cls(dict(sizes), list(axes), domain, name, units)

    @classmethod
    def plain(cls, shape: tuple[int, ...], coords: np.ndarray | None, names: list[str] | None = None) -> "Labels":
        """Made-up labels for outputs that came with at most names (D,) and coordinates (D, q)."""
        dims = ["output"] if len(shape) == 1 else [f"output_{position}" for position in range(len(shape))]
        sizes = dict(zip(dims, shape, strict=True))
        axes = []
        if names is not None and len(shape) == 1:
            axes = [dataclasses.replace(Axis.read("output", dims, np.array(names, dtype=object)), named=False)]
        labels = dataclasses.replace(cls.of(sizes, axes), named=False)
        return labels if coords is None else labels.placed_at(coords)

    def placed_at(self, coords: np.ndarray, like: Sequence[Axis] | None = None) -> "Labels":
        """These labels with the domain (D, q). Its columns are nameless numbers, or else `like` some axes."""
        domain = []
        for position, column in enumerate(coords.T):
            name = "coord" if coords.shape[1] == 1 else f"coord_{position}"
            template = Axis(name, (), column, named=False) if like is None else like[position]
            dims, values = _without_repeats(column.reshape(tuple(self.sizes.values())), list(self.sizes))
            domain.append(dataclasses.replace(template, dims=dims, values=values))
        return dataclasses.replace(self, domain=domain)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one run's outputs."""
        return tuple(self.sizes.values())

    @property
    def is_located(self) -> bool:
        """Whether the outputs lie along any real coordinate."""
        return any(axis.is_measured for axis in self.domain)

    def points(self) -> np.ndarray:
        """The domain (D, q)."""
        columns = [spread(axis.values, axis.dims, self.sizes) for axis in self.domain]
        return np.stack(columns, 1) if columns else np.zeros((math.prod(self.shape), 0))


def _placing(dim: str, size: int, axes: Sequence[Axis]) -> list[Axis]:
    """The axes that say where the entries along one dimension lie."""
    along = [axis for axis in axes if dim in axis.dims]
    own = next((axis for axis in along if axis.dims == (dim,) and axis.name == split_unit(dim)[0]), None)
    others = [axis for axis in along if axis is not own and axis.is_measured and np.isfinite(axis.values).all()]
    if own is not None and own.is_measured:
        if not np.isfinite(own.values).all():
            raise InputError(f"the coordinate {dim!r} has NaN or infinite values; correct them, or drop those entries")
        numbers_places = own.kind == "number" and own.units is None and (own.values % 1 == 0).all()
        is_map = len(others) > 1 and all(axis.kind == "number" for axis in others) and not is_axis_name(dim)
        return others if numbers_places and is_map else [own]
    return others or [own or Axis.counting(dim, size)]


def _without_repeats(values: np.ndarray, dims: list[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """An array without the dimensions along which it is constant; one that has a single dimension keeps it."""
    for position in reversed(range(len(dims))):
        first = values.take([0], position)
        if len(dims) > 1 and (values == first).all():
            values = first.squeeze(position)
            dims = dims[:position] + dims[position + 1 :]
    return tuple(dims), values.copy()
