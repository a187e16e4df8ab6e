"""Numbers with their labels: the names of columns, the ids of runs, levels, axes and units."""

import dataclasses
import importlib.util
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchfgp import _names
from torchfgp._support import did_you_mean, listing, optional_import
from torchfgp.errors import FileError, InputError
from torchfgp.io._source import Column

if TYPE_CHECKING:
    import pandas
    import xarray

TRUTH_LEVELS = ("False", "True")


class Axis(NamedTuple):
    """A coordinate: the dimensions that it lies along, its values in their shape, and its unit."""

    dims: tuple[str, ...]
    values: np.ndarray
    unit: str | None = None
    calendar: str | None = None

    @property
    def attrs(self) -> dict[str, str]:
        """The unit and the calendar as xarray keeps them."""
        return _unit_attribute(self.unit) | ({"calendar": self.calendar} if self.calendar else {})


def matching(wanted: str, names: Sequence[str]) -> list[int]:
    """The names that a wildcard covers, where * is any text and ? any character. Brackets mean themselves."""
    pattern = re.escape(wanted).replace(r"\*", ".*").replace(r"\?", ".")
    for flags in (re.NOFLAG, re.IGNORECASE):
        if found := [position for position, name in enumerate(names) if re.fullmatch(pattern, name, flags)]:
            return found
    return []


def _find_named(wanted: str, exact: list[int], names: Sequence[str], source: str) -> list[int]:
    bare = [_names.split_unit(name)[0] for name in names] if not exact else []
    found = exact or _names.matches([wanted], bare)[0]
    if len(found) > 1:
        raise FileError(f"{source} has {len(found)} columns named {wanted!r}; rename them or give positions")
    found = found or matching(wanted, names)
    if not found:
        advice = did_you_mean(wanted, names) if names else "it has no header, so give positions from 0"
        raise FileError(f"{source} has no column {wanted!r}; {advice}")
    return found


def find_columns(wanted: Sequence[Column], names: Sequence[str] | None, count: int, source: str) -> list[int]:
    """Positions of columns given by position, by name with or without its unit, or by a wildcard."""
    words = [column for column in wanted if isinstance(column, str)]
    exact = iter(_names.matches(words, names or ()))
    positions = []
    for column in wanted:
        if isinstance(column, str):
            positions += _find_named(column, next(exact), names or (), source)
        elif isinstance(column, bool) or not isinstance(column, numbers.Integral):
            raise InputError(f"columns are chosen by name or by position, not by {column!r}")
        elif -count <= column < count:
            positions.append(int(column) % count)
        else:
            raise FileError(f"{source} has no column {column}; its positions run from 0 to {count - 1}")
    return positions


def encode_levels(cells: Sequence[str | None]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each cell's position (n,) among the sorted levels, NaN for None, and those levels."""
    present = {cell for cell in cells if cell is not None}
    if present and {cell.capitalize() for cell in present} <= set(TRUTH_LEVELS):
        cells = [cell and cell.capitalize() for cell in cells]
        present = set(TRUTH_LEVELS)
    levels = tuple(sorted(present))
    code_of: dict[str | None, float] = {level: code for code, level in enumerate(levels)}
    return np.array([code_of.get(cell, math.nan) for cell in cells], dtype=np.float64), levels


def as_id(label: object) -> str:
    """A run's id as text, where 7.0 is 7."""
    if isinstance(label, bytes):
        return label.decode(errors="replace").strip()
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).strip()


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """What a file held. Pass it to an emulator or to `Observations` as it is, and its labels go with it.

    Attributes:
        values: Float64, (rows, columns), or (rows, *shape) for a field from an array file. NaN marks a missing value.
        names: One name a column, or None.
        ids: One run id a row, or None.
        coords: (columns, q) points of the output domain, where the file gives them, or None.
        source: The file, for messages.
        levels: For each column None, or the words that its values 0, 1, ... stand for. None if no column has text.
        id_name: The header of the ids.
        dims: The names of an array's dimensions, if it has any. A vector has one.
        axes: The coordinates along those dimensions, by name, but for the ids.
        quantity: What the array holds.
        unit: Its unit.
        gathered: The runs come from a folder or a long table, so one that is absent has failed.
    """

    values: np.ndarray
    names: tuple[str, ...] | None = None
    ids: tuple[str, ...] | None = None
    coords: np.ndarray | None = None
    source: str = "the table"
    levels: tuple[tuple[str, ...] | None, ...] | None = None
    id_name: str | None = None
    dims: tuple[str, ...] | None = None
    axes: Mapping[str, Axis] = dataclasses.field(default_factory=dict)
    quantity: str | None = None
    unit: str | None = None
    gathered: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.values, np.ndarray) or self.values.ndim < 2:
            raise InputError("Table.values must be a NumPy array of shape (rows, columns)")
        sizes = {"names": self._width, "ids": len(self), "coords": self._width, "levels": self._width}
        for field, size in sizes.items():
            labels = getattr(self, field)
            if labels is not None and len(labels) != size:
                raise InputError(f"Table.{field} has {len(labels)} entries where the values need {size}")
        if self.levels is not None and all(words is None for words in self.levels):
            object.__setattr__(self, "levels", None)

    @property
    def _width(self) -> int:
        return math.prod(self.values.shape[1:])

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(require_numbers(self).values, dtype=dtype, copy=copy)

    def select(self, columns: Sequence[Column]) -> "Table":
        """These columns in this order: by name in any case, by a wildcard such as "T_*", or by position from 0."""
        wanted = [columns] if isinstance(columns, str | int) else columns
        positions = find_columns(wanted, self.names, self._width, self.source)
        dims = self.dims if self.dims and len(self.dims) == 2 else None
        axes = {
            name: axis._replace(values=axis.values[positions]) if axis.dims == dims[1:] else axis
            for name, axis in self.axes.items()
            if dims and len(axis.dims) == 1
        }
        return dataclasses.replace(
            self,
            values=flat(self)[:, positions],
            names=self.names and tuple(self.names[position] for position in positions),
            coords=None if self.coords is None else self.coords[positions],
            levels=self.levels and tuple(self.levels[position] for position in positions),
            dims=dims,
            axes=axes,
        )

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas data frame, indexed by run id, with levels as categories; a field is flattened."""
        import pandas as pd

        index = None if self.ids is None else pd.Index(self.ids, name=self.id_name or None)
        frame = pd.DataFrame(flat(self), index=index, columns=self.names)
        for position, words in enumerate(self.levels or ()):
            if words is not None:
                codes = np.nan_to_num(self.values[:, position], nan=-1).astype(int)
                categories = [False, True] if words == TRUTH_LEVELS else list(words)
                frame.isetitem(position, pd.Categorical.from_codes(codes, categories))
        return frame

    def to_xarray(self) -> "xarray.DataArray":
        """An xarray array with the file's dimensions, coordinates and units."""
        xr = optional_import("xarray", extra="files", purpose="to_xarray")
        values = require_numbers(self).values
        dims = self.dims or ("run", *(f"dim_{count}" for count in range(1, values.ndim)))
        coords = {name: (axis.dims, axis.values, axis.attrs) for name, axis in self.axes.items()}
        if self.dims is None and self.coords is not None:
            columns = np.reshape(self.coords, (self._width, -1)).T
            for count, column in enumerate(columns):
                name = "coord" if len(columns) == 1 else f"coord_{count}"
                coords[name] = (dims[1:], column.reshape(values.shape[1:]), {})
        if self.ids is not None:
            coords[dims[0]] = (dims[:1], np.array(self.ids), {})
        if self.names is not None and len(dims) == 2 and dims[1] not in coords:
            coords[dims[1]] = (dims[1:], np.array(self.names), {})
        values = values[:, 0] if len(dims) == 1 else values
        return xr.DataArray(values, coords, dims, self.quantity, _unit_attribute(self.unit))

    def labelled(self) -> "pandas.DataFrame | xarray.DataArray | np.ndarray":
        """Whichever of `to_xarray` and `to_frame` keeps all the labels, or the bare values if there are none."""
        has_bare_coords = self.coords is not None and _names.header_points(self.names or ()) is None
        needs_xarray = self.dims is not None or has_bare_coords or (self.values.ndim > 2 and self.ids is not None)
        if needs_xarray and self.levels is None and importlib.util.find_spec("xarray") is not None:
            return self.to_xarray()
        if self.values.ndim > 2 or (self.names is None and self.ids is None and self.levels is None):
            return self.values
        return self.to_frame()


def _unit_attribute(unit: str | None) -> dict[str, str]:
    return {"units": unit} if unit else {}


def flat(table: Table) -> np.ndarray:
    """The values as (rows, columns), with a field flattened."""
    return table.values.reshape(len(table), table._width)


def words_in(table: Table, column: int) -> list[str | None]:
    """A column as text, with None where it is missing."""
    levels = table.levels and table.levels[column]
    cells = flat(table)[:, column].tolist()
    return [None if math.isnan(cell) else levels[int(cell)] if levels else as_id(cell) for cell in cells]


def require_numbers(table: Table) -> Table:
    """Refuse a table that has a column of text."""
    for position, words in enumerate(table.levels or ()):
        if words is not None:
            label = repr(table.names[position]) if table.names else f"{position} (from 0)"
            raise FileError(
                f"{table.source}, column {label}: text ({listing(words, 3)}) where numbers are needed; leave the "
                "column out with columns, or name it as id_column"
            )
    return table


def take_rows(table: Table, rows: Sequence[int]) -> Table:
    """These rows in this order, without ids; -1 gives a row of NaN."""
    order = np.asarray(rows, dtype=int)
    values = table.values[order]
    if (order < 0).any():
        values = values.astype(np.float64, copy=False)
        values[order < 0] = np.nan
    axes = {name: axis for name, axis in table.axes.items() if table.dims and table.dims[0] not in axis.dims}
    return dataclasses.replace(table, values=values, ids=None, axes=axes)


def grid_points(dims: Sequence[str], shape: Sequence[int], axes: Mapping[str, Axis]) -> np.ndarray | None:
    """(points, q) locations of the cells of an array with these dimensions, if its coordinates cover them all."""
    usable = {
        name: axis
        for name, axis in axes.items()
        if axis.dims and set(axis.dims) <= set(dims) and axis.values.dtype.kind in "fiu"
    }
    chosen = []
    for dim in dims:
        others = [name for name, axis in usable.items() if dim in axis.dims]
        if not others:
            return None
        chosen += [name for name in ([dim] if dim in usable else others) if name not in chosen]
    columns = []
    for name in chosen:
        axis = usable[name]
        in_order = axis.values.transpose([axis.dims.index(dim) for dim in dims if dim in axis.dims])
        sizes = [size if dim in axis.dims else 1 for dim, size in zip(dims, shape, strict=True)]
        columns.append(np.broadcast_to(in_order.reshape(sizes), shape).reshape(-1))
    return np.stack(columns, 1).astype(np.float64) if columns else None


def array_table(values: np.ndarray, dims: Sequence[str], axes: Mapping[str, Axis], **labels: Any) -> Table:
    """A table from an array whose dimensions have names. The coordinates give its ids, names and `coords`."""
    axes = dict(axes)
    id_name = _id_axis(dims[0], axes)
    if id_name is not None:
        labels |= {"ids": tuple(map(as_id, axes.pop(id_name).values.tolist())), "id_name": id_name}
        axes.pop(dims[0], None)
    if len(dims) == 2 and dims[1] in axes and axes[dims[1]].values.dtype.kind not in "fiu":
        labels["names"] = tuple(map(as_id, axes[dims[1]].values.tolist()))
    coords = grid_points(dims[1:], values.shape[1:], axes)
    values = np.ascontiguousarray(values[:, None] if values.ndim == 1 else values)
    return Table(values, coords=coords, dims=tuple(dims), axes=axes, **labels)


def _id_axis(dim: str, axes: Mapping[str, Axis]) -> str | None:
    """The coordinate that labels the entries of a dimension as runs."""
    along = [name for name in (dim, *axes) if name in axes and axes[name].dims == (dim,)]
    for name in along:
        values = axes[name].values
        is_text = values.dtype.kind not in "fiu"
        if (is_text and name == dim) or (_names.is_id_name(name) and (is_text or (values % 1 == 0).all())):
            return name
    return None


def with_dims(table: Table, order: Sequence[str]) -> Table:
    """An array's table with its dimensions in another order."""
    assert table.dims is not None
    if tuple(order) == table.dims:
        return table
    axes = dict(table.axes)
    if table.ids is not None:
        axes[table.id_name or table.dims[0]] = Axis(table.dims[:1], np.array(table.ids))
    values = table.values.transpose([table.dims.index(dim) for dim in order])
    return array_table(values, order, axes, source=table.source, quantity=table.quantity, unit=table.unit)


def run_dimension(table: Table) -> str | None:
    """The dimension of an array that its name, or that of a coordinate along it, marks as the runs."""
    if table.dims is None:
        return None
    marked = [dim for dim in table.dims if _names.is_id_name(dim)]
    if table.id_name and _names.is_id_name(table.id_name):
        marked.append(table.dims[0])
    marked += [axis.dims[0] for name, axis in table.axes.items() if len(axis.dims) == 1 and _names.is_id_name(name)]
    return marked[0] if marked else None
