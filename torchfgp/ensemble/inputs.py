"""The simulator's inputs: their names, ranges and levels, and the map to the unit cube."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, column_names, require_shapes
from torchfgp._names import by_name, numbered, positions, read_bounds, require_columns, require_positions
from torchfgp._storage import stored
from torchfgp._support import listing, warn
from torchfgp.ensemble.cube import Cube, column_labels, cube_of
from torchfgp.ensemble.ids import RunIds, index_ids
from torchfgp.ensemble.levels import Label, Levels, as_number
from torchfgp.ensemble.tables import (
    Keys,
    LabelledInputs,
    as_frame,
    as_keys,
    encode,
    require_complete,
    with_id_index,
)
from torchfgp.errors import DataWarning, ExtrapolationWarning, InputError
from torchfgp.gp.warping import unwarp, warp

Points = TypeVar("Points", Tensor, np.ndarray)
_FARTHEST = 1e4  # in widths of the design; farther queries are no different to a kernel, and could overflow


@stored("emulators.InputSpace")
@dataclass(frozen=True, eq=False)
class InputSpace:
    """The d inputs of an ensemble, and the c columns of the model's cube that they become.

    In the user's units a tensor has one column an input, where a level is its `Levels.values` entry.

    Attributes:
        low: The least values (d,).
        high: The greatest (d,). A constant input has `low == high`, and is ignored.
        names: The inputs' names.
        margin: How far outside the box, as a share of it, a query may lie without a warning.
        bends: How each column (c,) is warped; see `gp.warping`.
        levels: For each input its levels, or None if it is not categorical.
        integer: For each input, whether it takes only whole numbers.
        units: The inputs' units, where they are known.
    """

    low: Tensor
    high: Tensor
    names: list[str] | None = None
    margin: float = 0.1
    bends: Tensor | None = None
    levels: list[Levels | None] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    units: list[str | None] | None = None

    def __post_init__(self) -> None:
        count = len(self.labels)
        require_shapes("InputSpace", low=(self.low, (count,)), high=(self.high, (count,)))
        object.__setattr__(self, "levels", self.levels or [None] * count)
        object.__setattr__(self, "integer", self.integer or [False] * count)
        if len(self.levels) != count or len(self.integer) != count:
            raise InputError(f"InputSpace.levels and InputSpace.integer must each have {count} entries")
        if self.bends is not None:
            require_shapes("InputSpace", bends=(self.bends, (self.width,)))

    @classmethod
    def of(cls, runs: Tensor, names: list[str] | None = None, like: LabelledInputs | None = None) -> "InputSpace":
        """The box of runs (n, d), with the levels and units of a design, and a warning of any constant input."""
        if names is not None and len(set(names)) < len(names):
            raise InputError(f"x repeats a column name ({listing(names)}); give each input its own")
        low, high = runs.aminmax(dim=0)
        high = torch.where(high - low <= 4e-16 * low.abs(), low, high)
        space = cls(low, high, names, 0.1 + 5 / len(runs))
        if not space.varying.any():
            raise InputError("every run in x has the same inputs; an emulator needs at least two different runs")
        if like is not None:
            space = dataclasses.replace(space, integer=like.integer, units=like.units)._with_levels(like.levels)
        if not space.varying.all():
            warn(f"input(s) {space._named(~space.varying)} never vary in x, and are ignored", DataWarning)
        return space

    @classmethod
    def from_bounds(cls, bounds: Any, *, categorical: Keys = None, integer: Keys = None) -> "InputSpace":
        """Inputs from (low, high) rows, or from a mapping in which a categorical input lists its levels."""
        bounds = by_name(bounds)
        found: dict[int, Levels] = {}
        if isinstance(bounds, Mapping):
            declared = require_positions(as_keys(categorical), [str(key) for key in bounds], "categorical")
            for position, entry in enumerate(bounds.values()):
                if position in declared or any(isinstance(item, str | bool) for item in _listed(entry)):
                    found[position] = Levels.of(_listed(entry))
            bounds = {key: 0.0 if at in found else entry for at, (key, entry) in enumerate(bounds.items())}
        elif as_keys(categorical):
            raise InputError("categorical inputs list their levels by name, as in bounds={'metal': ['tin', 'lead']}")
        box, names = read_bounds(bounds)
        whole = require_positions(as_keys(integer), names or numbered(len(box)), "integer")
        is_whole = [position in whole and position not in found for position in range(len(box))]
        low, high = torch.from_numpy(box.T.copy())
        space = cls(low, high, names, integer=is_whole)
        return space._with_levels([found.get(position) for position in range(len(box))])._with_whole_ends()

    def within(self, bounds: Any) -> "InputSpace":
        """The same inputs with other ranges, to draw runs from. Its cube is not the model's.

        `bounds` has a (low, high) row for each input, or maps some names to a pair, to one value or to some levels.
        """
        bounds = by_name(bounds)
        levels = list(self.levels)
        if isinstance(bounds, Mapping):
            ranges = {}
            for column, entry in zip(
                require_positions(list(bounds), self.labels, "bounds"), bounds.values(), strict=True
            ):
                if (own := levels[column]) is None:
                    ranges[self.labels[column]] = entry
                else:
                    levels[column] = own.only([self.value_of(column, label, "bounds") for label in _listed(entry)])
            bounds = ranges
        box = read_bounds(bounds, self.labels, default=torch.stack([self.low, self.high], 1)).box
        for column, own in enumerate(levels):
            if own is not None:
                inside = [value for value in own.values if box[column, 0] <= value <= box[column, 1]]
                if not inside:
                    raise InputError(f"the bounds of {self.labels[column]} hold none of its levels; name them instead")
                levels[column] = own.only(inside)
        low, high = self.low.new_tensor(box.T)
        return dataclasses.replace(self, low=low, high=high, bends=None)._with_levels(levels)._with_whole_ends()

    def _with_levels(self, levels: list[Levels | None]) -> "InputSpace":
        low, high = self.low.clone(), self.high.clone()
        for column, own in enumerate(levels):
            if own is not None:
                low[column] = own.values[0]
                high[column] = own.values[-1]
        return dataclasses.replace(self, low=low, high=high, levels=levels)

    def _with_whole_ends(self) -> "InputSpace":
        low = torch.where(self._whole, self.low.ceil(), self.low)
        high = torch.where(self._whole, self.high.floor(), self.high)
        if (low > high).any():
            raise InputError(f"the bounds of {self._named(low > high)} hold no whole number; widen them")
        return dataclasses.replace(self, low=low, high=high)

    @property
    def labels(self) -> list[str]:
        """The names, or x0, x1 and so on."""
        return self.names or numbered(len(self.low))

    @property
    def titles(self) -> list[str]:
        """The labels with their units, for plots."""
        units = self.units or [None] * len(self.low)
        return [f"{label} ({unit})" if unit else label for label, unit in zip(self.labels, units, strict=True)]

    @property
    def varying(self) -> Tensor:
        """Which inputs (d,) are not constant."""
        return self.high > self.low

    @cached_property
    def categorical(self) -> Tensor:
        """Which inputs (d,) have levels."""
        return torch.tensor([own is not None for own in self.levels], device=self.low.device)

    @cached_property
    def _whole(self) -> Tensor:
        return torch.tensor(self.integer, device=self.low.device)

    @property
    def discrete(self) -> Tensor:
        """Which inputs (d,) are categorical or whole numbers."""
        return self.categorical | self._whole

    @cached_property
    def _cube(self) -> Cube:
        return cube_of(self.low, self.high, self.levels)

    @cached_property
    def _host_cube(self) -> tuple[Cube, np.ndarray | None]:
        """The map and the bends as arrays."""
        cube = Cube._make([*map(as_numpy, self._cube[:-1]), self._cube.has_levels])
        return cube, None if self.bends is None else as_numpy(self.bends)

    @property
    def width(self) -> int:
        """How many columns, c, the cube has."""
        return len(self.input_of)

    @property
    def input_of(self) -> Tensor:
        """The input (c,) behind each column."""
        return self._cube.input_of

    @property
    def varying_columns(self) -> Tensor:
        """Which columns (c,) are not constant."""
        return self.varying[self.input_of]

    @property
    def warpable(self) -> Tensor:
        """Which columns (c,) may be bent."""
        return (self.varying & ~self.categorical)[self.input_of]

    @property
    def column_labels(self) -> list[str]:
        """A label for each column, such as "a" or "metal=tin"."""
        pairs = zip(self.labels, self.levels, strict=True)
        return [column for label, own in pairs for column in column_labels(label, own)]

    def per_input(self, values: Tensor) -> Tensor:
        """Sum values (..., c) over each input's columns, to (..., d)."""
        totals = values.new_zeros(*values.shape[:-1], len(self.low))
        return totals.index_add(-1, self.input_of.to(values.device), values)

    def to_unit(self, x: Points) -> Points:
        """Points (..., d) in the user's units as points (..., c) of the cube, warped if there are bends.

        A constant input becomes 0, and a categorical one counts as its nearest level.
        """
        cube, bends = (self._cube, self.bends) if isinstance(x, Tensor) else self._host_cube
        unit = cube.unit(x)
        return unit if bends is None else warp(unit, bends)

    def from_unit(self, unit: Tensor) -> Tensor:
        """The runs (..., d) that can be made and are nearest to points (..., c) of the cube."""
        plain = unit if self.bends is None else unwarp(unit, self.bends)
        x = self.low + self.per_input(plain) * (self.high - self.low)
        for column, own in enumerate(self.levels):
            if own is not None and len(own) > 1:
                marks = plain[..., self.input_of == column][..., : len(own)]
                level = marks.argmax(-1) if len(own) > 2 else (marks[..., 0] > 0.5).long()
                x[..., column] = x.new_tensor(own.values)[level]
        return torch.where(self._whole, x.round(), x)

    def snap(self, x: Points) -> Points:
        """Points (..., d) with each whole-number or categorical input at its nearest value."""
        if isinstance(x, np.ndarray):
            return as_numpy(self.snap(as_tensor(x, "x", self.low.device)))
        snapped = torch.where(self._whole, x.round(), x)
        for column, own in enumerate(self.levels):
            if own is not None:
                snapped[..., column] = x.new_tensor(np.array(own.values)[own.nearest(as_numpy(x[..., column]))])
        return snapped

    def from_uniform(self, uniform: Points) -> Points:
        """Runs (..., d) from draws (..., d) in [0, 1]. Each level and each whole number gets an equal share."""
        if isinstance(uniform, np.ndarray):
            return as_numpy(self.from_uniform(as_tensor(uniform, "the draws", self.low.device)))
        span = self.high - self.low
        steps = torch.where(self._whole, (uniform * (span + 1)).floor(), uniform * span)
        x = torch.minimum(self.low + steps, self.high)
        for column, own in enumerate(self.levels):
            if own is not None:
                level = (uniform[..., column] * len(own)).long().clamp(0, len(own) - 1)
                x[..., column] = x.new_tensor(own.values)[level]
        return x

    def choices(self, column: int) -> Tensor | None:
        """The values that an input can take, in rising order; None for a real one."""
        if (own := self.levels[column]) is not None:
            return self.low.new_tensor(own.values)
        if not self.integer[column]:
            return None
        return torch.arange(float(self.low[column]), float(self.high[column]) + 1).to(self.low)

    def value_of(self, column: int, label: Any, name: str = "x") -> float:
        """What a tensor holds for one value or level of an input, as a user wrote it in the argument `name`."""
        where = f"input {self.labels[column]!r} of {name}"
        if (own := self.levels[column]) is not None:
            return own.value_of(label, where)
        number = as_number(label)
        if number is None or (self.integer[column] and not number.is_integer()):
            raise InputError(f"{where} must be a {'whole' if self.integer[column] else 'finite'} number, not {label!r}")
        return number

    def label_of(self, column: int, value: float) -> Label:
        """One value of an input as a user would write it."""
        if (own := self.levels[column]) is not None:
            return own.labels[int(own.nearest(np.array(float(value))))]
        return round(float(value)) if self.integer[column] else float(value)

    def to_columns(self, x: Any, columns: Sequence[int] | None = None) -> dict[str, np.ndarray]:
        """Points (..., d), or (..., k) of some inputs, as an array (...) for each name, with levels by their labels."""
        values = as_numpy(as_tensor(x, "x"))
        named = {}
        for position, column in enumerate(range(len(self.low)) if columns is None else columns):
            entries = values[..., position].copy()
            if (own := self.levels[column]) is not None:
                entries = np.array(own.labels, dtype=object if own.coded else None)[own.nearest(entries)]
            elif self.integer[column] and (entries % 1 == 0).all():
                entries = entries.astype(np.int64)
            named[self.labels[column]] = entries
        return named

    def to_frame(self, x: Any, columns: Sequence[int] | None = None) -> Any:
        """Runs (n, d), or (n, k) of some inputs, as a pandas frame."""
        import pandas as pd

        return pd.DataFrame(self.to_columns(x, columns))

    def labelled(self, x: Tensor) -> LabelledInputs:
        """Runs (n, d) with these names and levels attached, for another emulator's `fit`."""
        return LabelledInputs(x, self.names, self.levels, self.integer, self.units)

    def read(self, x: Any, name: str = "x") -> Tensor:
        """Queries as a finite (Q, d) tensor in the user's units, matched by name where both sides have names."""
        return self.read_with_ids(x, name)[0]

    def read_columns(self, x: Any, columns: Sequence[int], name: str = "x") -> Tensor:
        """Like `read`, for (Q, k) values of only some inputs."""
        return self.read_with_ids(x, name, columns)[0]

    def read_with_ids(
        self, x: Any, name: str = "x", columns: Sequence[int] | None = None
    ) -> tuple[Tensor, RunIds | None]:
        """Like `read`, with the rows' ids if they have any."""
        columns = range(len(self.low)) if columns is None else columns
        labels = [self.labels[column] for column in columns]
        levels = [self.levels[column] for column in columns]
        frame = as_frame(x, name, labels)
        ids = None
        if frame is not None:
            has_spare_columns = frame.shape[1] > len(labels)
            frame = self._matched(with_id_index(frame, keep=labels) if has_spare_columns else frame, labels, name)
            ids = index_ids(frame.index)
            _require_width(frame.shape, labels, name)
            points = encode(frame, levels, labels, name, self.low.device)
        else:
            points = as_tensor(x.values if isinstance(x, LabelledInputs) else x, name, self.low.device)
        if points.ndim < 2 and (len(labels) == 1 or points.numel() == len(labels)):
            points = points.reshape(-1, len(labels))
        _require_width(tuple(points.shape), labels, name)
        require_complete(points, name, ids)
        for position, own in enumerate(levels):
            if own is not None:
                own.require_values(as_numpy(points[:, position]), f"input {labels[position]!r} of {name}")
        return points, ids

    def _matched(self, frame: Any, labels: list[str], name: str) -> Any:
        given = column_names(frame)
        if given is None or given == labels or (self.names is None and None in positions(labels, given)):
            return frame
        return frame.iloc[:, require_columns(labels, given, name, ", which the fit had")]

    def queries(self, x: Any, name: str = "x") -> Tensor:
        """Read queries, warn of those well outside the design, and return them in the unit cube (Q, c)."""
        return self.place(self.read(x, name), name)

    def place(self, points: Tensor, name: str = "x") -> Tensor:
        """Like `queries`, for points (Q, d) that have been read."""
        self.warn_outside(points, name, "check the units, since predictions there are extrapolations")
        if any(self.integer) and (broken := (points % 1 != 0).any(0) & self._whole).any():
            warn(f"{name} has fractions in the whole-number input(s) {self._named(broken)}", DataWarning)
        return self.to_unit(points).clamp(-_FARTHEST, _FARTHEST)

    @cached_property
    def _reach(self) -> tuple[Tensor, Tensor]:
        """The least and greatest queries (d,) that give no warning."""
        slack = torch.where(self.varying, self.margin * (self.high - self.low), 1e-6 * self.low.abs())
        return self.low - slack, self.high + slack

    def warn_outside(self, points: Tensor, name: str, remedy: str) -> None:
        """Warn of points (Q, d) that lie well outside the design."""
        outside = points != points.clamp(*self._reach)
        if outside.any():
            warn(
                f"row(s) {listing(outside.any(1).nonzero()[:, 0].tolist())} of {name} lie well outside the design in "
                f"{self._named(outside.any(0))}; {remedy}",
                ExtrapolationWarning,
            )

    def _named(self, chosen: Tensor) -> str:
        return listing([label for label, taken in zip(self.labels, chosen.tolist(), strict=True) if taken])


def _listed(entry: Any) -> list[Any]:
    entry = entry.tolist() if hasattr(entry, "tolist") else entry
    if isinstance(entry, set | frozenset):
        return sorted(entry, key=str)
    return list(entry) if isinstance(entry, list | tuple | range) else [entry]


def _require_width(shape: tuple[int, ...], labels: list[str], name: str) -> None:
    if len(shape) != 2 or shape[1] != len(labels):
        remedy = "transpose it" if len(shape) == 2 and shape[0] == len(labels) else f"give {listing(labels)}"
        raise InputError(f"{name} must have shape (rows, {len(labels)}), not {shape}; {remedy}")
