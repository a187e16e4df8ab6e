"""Files of measurements and of their noise, joined and given the headers that they lack."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchfgp import _names
from torchfgp._support import listing, warn
from torchfgp.calibration.measured.headers import bare, read_spread
from torchfgp.cli import _data
from torchfgp.errors import DataWarning, FileError
from torchfgp.io import Table
from torchfgp.io._curves import is_place_name
from torchfgp.io._joins import end_to_end, have_equal_headers
from torchfgp.io._table import flat, require_numbers, take_rows

_PRINTED = 1e-4  # how far, as a share of an axis's span, printing may have moved a point
_OVERHANG = 0.1  # how far, as a share of that span, a column of coordinates may reach beyond the axis

Join = Callable[[Sequence[Table]], Table]


class Grid(NamedTuple):
    """The outputs that measurements are of: their shape, and their names and points (D, q) where they have any."""

    shape: tuple[int, ...]
    names: list[str] | None
    coords: np.ndarray | None
    words: Sequence[str] = ()  # the names of the emulator's axes and inputs, and of what it predicts

    @classmethod
    def of(cls, emulator: Any) -> "Grid":
        outputs = emulator.outputs_
        labels = outputs.all_labels
        words = [*emulator.inputs_.labels, *(axis.name for axis in labels.axes), *filter(None, [labels.name])]
        return cls(
            outputs.shape, outputs.names, None if outputs.coords is None else outputs.coords.cpu().numpy(), words
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def spans(self, points: np.ndarray) -> bool:
        """Whether points (n, q) lie about where the outputs do."""
        assert self.coords is not None
        slack = _OVERHANG * np.ptp(self.coords, axis=0)
        return bool(((points >= self.coords.min(0) - slack) & (points <= self.coords.max(0) + slack)).all())


def _same(points: np.ndarray, axis: np.ndarray) -> bool:
    return points.shape == axis.shape and np.allclose(points, axis, rtol=0, atol=_PRINTED * np.ptp(axis))


def with_header_of_times(table: Table, grid: Grid, is_guessed: bool) -> Table:
    """A table whose first row of numbers, if that is the emulator's own axis, has become its header."""
    is_bare = table.names is None and table.dims is None and table.values.ndim == 2
    if not (is_guessed and is_bare and len(table) > 1 and grid.coords is not None and grid.coords.shape[1] == 1):
        return table
    first = table.values[0]
    axis = grid.coords[:, 0]
    if len(first) < 3 or not np.isfinite(first).all():
        return table
    ticks = np.sort(axis)
    nearest = ticks[np.searchsorted((ticks[1:] + ticks[:-1]) / 2, first)]
    if _same(first, nearest) and len(set(nearest)) == len(first):
        rows = take_rows(table, range(1, len(table)))
        return dataclasses.replace(rows, coords=nearest[:, None], ids=table.ids and table.ids[1:])
    steps = np.diff(first)
    if steps.min() > 0 and np.ptp(steps) < 10 * _PRINTED * np.ptp(first) and grid.spans(first[:, None]):
        raise FileError(
            f"{table.source}: its first row ({listing(first.tolist(), 3)}) could be times or a measurement; set "
            "header=true or header=false"
        )
    return table


def _rises(column: np.ndarray) -> bool:
    return bool((np.diff(column) >= 0).all())


def split_bare_trace(table: Table, grid: Grid) -> tuple[Table, np.ndarray]:
    """The values and the points of a table without a telling header, if only its last column can hold the values."""
    assert grid.coords is not None
    points = table.values[:, :-1]
    last = table.values[:, -1]
    is_clear = grid.spans(points)
    if is_clear and points.shape[1] == 1 and grid.spans(last[np.isfinite(last), None]):
        is_clear = _rises(points[:, 0]) and not _rises(last)
    if not is_clear:
        raise FileError(
            f"{table.source} shows by neither its header nor its numbers which column is which; name them, as in "
            "observed.names=time,value, or give observed and coords a column each"
        )
    warn(
        f"{table.source} has no header that says what it holds, so it is read as coordinates and then the measured "
        "value; name its columns to be sure",
        DataWarning,
    )
    return table.select([-1]), points


def point_columns(table: Table) -> list[int]:
    """The columns whose names say that they hold times or places, but for the last if it is all that is left."""
    names = table.names or ()
    found = [column for column, name in enumerate(names) if _names.is_axis_name(name) or is_place_name(name)]
    return found[:-1] if len(found) == len(names) else found


def sd_columns(table: Table) -> list[int]:
    """The columns whose names say that they hold the noise."""
    names = table.names or ()
    beside = set(map(bare, names))
    return [column for column, name in enumerate(names) if read_spread(name, beside)]


def points_of(table: Table) -> np.ndarray | None:
    """(rows, q) times or places of a table that has a row for each value."""
    if table.dims and table.dims[0] in table.axes:
        return table.axes[table.dims[0]].values[:, None]
    columns = point_columns(table)
    return table.values[:, columns] if columns else None


def _value_column(table: Table) -> int | None:
    """The one column of a table with a row for each value that is neither a point nor an sd."""
    rest = set(range(flat(table).shape[1])) - set(point_columns(table))
    rest = rest - set(sd_columns(table)) or rest
    return rest.pop() if len(rest) == 1 else None


def laid_out_like(sd: np.ndarray, observed: Table, source: str) -> Table:
    """One sd, or a bare row or column of them, in the shape of a table's measured values."""
    is_trace = len(observed) > 1 and _value_column(observed) is not None
    shape = (len(observed), 1) if is_trace else observed.values.shape
    if sd.size == 1:
        sd = np.broadcast_to(sd.reshape(()), shape)
    return Table(sd.reshape(shape) if sd.size == math.prod(shape) == max(shape) else sd, source=source)


def _require_own_times(tables: Sequence[Table], grid: Grid) -> None:
    """Refuse a piece whose times are not those of the outputs that it is laid against, named as in `shot1.t=0.5`."""
    start = 0
    for table in tables:
        names = (grid.names or [])[start : start + len(table)]
        own = _names.header_points(["t=" + name.rpartition("=")[2] for name in names if "=" in name])
        points = points_of(table)
        if own is not None and points is not None and not _same(points[:, 0], own.values):
            raise FileError(
                f"{table.source} is measured at other times than the outputs {listing(names, 3)}; give it at those "
                "times, with NaN where there is no measurement"
            )
        start += len(table)


def _as_one_column(tables: Sequence[Table]) -> Table:
    """Pieces with a row for each value as one piece, with a second column if all have an sd."""
    has_sd = all(len(sd_columns(table)) == 1 and _value_column(table) not in sd_columns(table) for table in tables)
    pieces = []
    for table in tables:
        column = _value_column(table)
        if column is None or (sd_columns(table) not in ([], [column]) and not has_sd):
            raise FileError(f"{table.source} does not have the columns of the other files; pick one, as in file:name")
        pieces.append(flat(require_numbers(table))[:, [column, *sd_columns(table)] if has_sd else [column]])
    source = " + ".join(table.source for table in tables)
    if not has_sd:
        return Table(np.concatenate(pieces), source=source)
    headers = {(table.names or ())[sd_columns(table)[0]] for table in tables}
    if len(headers) > 1:
        raise FileError(f"{source} head their noise differently ({listing(sorted(headers))}); call it sd in each")
    model = tables[0].names or ()
    return Table(np.concatenate(pieces), (model[_value_column(tables[0]) or 0], headers.pop()), source=source)


def _as_rows(tables: Sequence[Table]) -> Table:
    return end_to_end([Table(table.values.reshape(1, -1), source=table.source) for table in tables])


def _end_to_end(tables: Sequence[Table]) -> Table:
    return end_to_end([dataclasses.replace(table, ids=None) for table in tables] if _ids_clash(tables) else tables)


def _ids_clash(tables: Sequence[Table]) -> bool:
    ids = [label for table in tables for label in table.ids or ()]
    return len(set(ids)) < len(ids)


def choose_join(tables: Sequence[Table], grid: Grid, has_coords: bool) -> Join | None:
    """How several files make one table, or None if each holds experiments of its own.

    Args:
        tables: The measurements.
        grid: The outputs, or the points that the `coords` setting gives.
        has_coords: Whether that setting is given.
    """
    if len(tables) == 1:
        return _data.join_columns
    widths = [flat(table).shape[1] for table in tables]
    are_traces = all(len(table) > 1 and _value_column(table) is not None for table in tables)
    list_points = any(points_of(table) is not None for table in tables)
    needs_no_points = grid.coords is None or has_coords or not list_points
    if are_traces and needs_no_points and sum(map(len, tables)) == grid.size and sum(widths) != grid.size:
        _require_own_times(tables, grid)
        return _as_one_column
    if set(widths) == {1} and not list_points and {len(table) for table in tables} == {grid.size} != {len(tables)}:
        return _as_rows
    if list_points and grid.coords is not None:
        return None
    if sum(widths) != grid.size and have_equal_headers(tables) and (tables[0].names or widths[0] == grid.size):
        return _end_to_end
    if any(table.coords is not None or table.values.ndim > 2 for table in tables) and grid.coords is not None:
        return None
    is_bare_trace = grid.coords is not None and not any(table.names for table in tables) and set(widths) == {2}
    return None if is_bare_trace and sum(widths) != grid.size else _data.join_columns


def _without_margins(table: Table) -> tuple[np.ndarray, np.ndarray | None]:
    """A matrix without any first row and column of times that label it, and those times."""
    values = table.values
    rows, columns = values.shape
    if rows == columns and table.names is None and np.isnan(values[0, 0]):
        return values[1:, 1:], values[0, 1:]
    if rows == columns + 1 and table.names is None:
        return values[1:], values[0]
    if columns == rows + 1 and table.names is not None:
        return values[:, 1:], values[:, 0]
    if rows != columns:
        raise FileError(f"{table.source} has {rows} rows and {columns} columns, and a covariance must be square")
    return values, None if table.coords is None else table.coords[:, 0]


def as_covariance(table: Table, observed: Table | None) -> Any:
    """A matrix, or one for each experiment. One that is labelled by times is put in the order of the measurements."""
    if require_numbers(table).values.ndim > 2:
        return table.values
    if table.names and table.ids and table.coords is None and sorted(table.names) == sorted(table.ids):
        return table.select(table.ids).to_frame()
    matrix, times = _without_margins(table)
    points = None if observed is None else observed.coords if observed.coords is not None else points_of(observed)
    if times is None or points is None or points.shape != (len(times), 1):
        return matrix
    order = np.argsort(times, kind="stable")[np.argsort(np.argsort(points[:, 0], kind="stable"))]
    if not _same(points[:, 0], times[order]):
        raise FileError(f"{table.source} is labelled by other times than the measurements; give both the same ones")
    return matrix[np.ix_(order, order)]
