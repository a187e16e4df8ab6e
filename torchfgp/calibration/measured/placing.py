"""Where in an emulator's output domain the values of a sheet of measurements lie."""

import dataclasses
import math
from typing import Any

import numpy as np

from torchfgp._checks import CPU, as_numpy, as_tensor, column_names
from torchfgp._frames import is_pandas
from torchfgp._names import header_points, is_axis_name
from torchfgp._support import did_you_mean, listing, warn
from torchfgp.calibration.measured.headers import are_replicates, find_headers, is_experiment_name, is_value_name
from torchfgp.calibration.measured.sheets import COLUMN, ROW, Given, Sheet
from torchfgp.ensemble.alignment import Placement, axis_key, place
from torchfgp.ensemble.labels import Axis, Labels
from torchfgp.ensemble.levels import as_number
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reshaping import SPACE_NAMES
from torchfgp.errors import DataWarning, InputError


def place_sheet(sheet: Sheet, given: Given, outputs: OutputSpace) -> tuple[Sheet, Placement] | None:
    """Where a sheet's values lie. None for a table whose labels say nothing that its bare values do not."""
    fitted = outputs.all_labels
    is_table = ROW in sheet.sizes
    columns = len(sheet.headers)
    given_columns = given.y.shape[1] if is_table and given.y.ndim == 2 else 1
    is_bare = is_table and not sheet.axes and not sheet.controls and given_columns == columns
    if given.coords is not None:
        return None if is_bare or given.y.ndim == 1 else (sheet, _at_coords(sheet, given.coords, fitted))
    if is_table and (by_header := _by_headers(sheet, given.y, outputs)) is not None:
        return sheet, by_header
    if is_bare and (given.y.ndim == 1 or not outputs.shape or columns == len(outputs.mean)):
        return None
    is_grid = is_table and sheet.axes and sum(axis.is_measured for axis in fitted.domain) > len(sheet.axes)
    if is_grid and given.y.ndim == 2 and (across := _header_axes(given.y, sheet.headers, 0)):
        sheet = dataclasses.replace(sheet, axes=[*sheet.axes, *across])
    elif not _has_controls_for_columns(sheet, given):
        sheet = _with_columns_placed(sheet, fitted)
    if is_table and not any(ROW in axis.dims for axis in sheet.axes) and outputs.shape:
        return sheet, _in_order(sheet, outputs)
    if is_table and not fitted.is_located:
        return sheet, _unlocated(sheet, given.y, outputs)
    sizes = {dim: size for dim, size in sheet.sizes.items() if dim != COLUMN or _places_columns(sheet)}
    if not is_table and not fitted.named and not sheet.axes and not sheet.controls and columns == 1:
        return (sheet, place([], sizes, fitted, "y")) if given.y.shape == outputs.shape else None
    placement = place(sheet.axes, sizes, fitted, "y")
    _check_unused(sheet, placement, given)
    return sheet, placement


def _has_controls_for_columns(sheet: Sheet, given: Given) -> bool:
    """Whether the rows of x are named as the columns are, which are then experiments."""
    if not is_pandas(given.x) or len(sheet.headers) < 2:
        return False
    return sorted(map(str, given.x.index)) == sorted(sheet.headers)


def _by_headers(sheet: Sheet, table: Any, outputs: OutputSpace) -> Placement | None:
    """The places of columns whose headers name outputs, or are points of the domain."""
    fitted, headers = outputs.all_labels, sheet.headers
    if column_names(table) is None:
        return None
    found = find_headers(headers, outputs.names or [])
    if len(outputs.mean) == 1 and not sheet.axes and all(map(is_value_name, headers)):
        return Placement({}, fitted.points(), np.zeros(1, dtype=np.int64))
    if None not in found and not any(axis.is_measured for axis in sheet.axes):
        index = np.array(found, dtype=np.int64)
        return Placement({COLUMN: len(index)}, fitted.points()[index], index)
    has_rows = any(axis.is_measured and axis.named for axis in sheet.axes)
    if fitted.is_located and not has_rows and (axes := _header_axes(table, headers, len(outputs.mean))):
        return place(axes, {COLUMN: len(headers)}, fitted, "y")
    if outputs.names and not sheet.axes and (len(headers) == len(outputs.names) or set(found) != {None}):
        stranger = headers[found.index(None)]
        raise InputError(
            f"y has a column {stranger!r} that the emulator lacks; {did_you_mean(stranger, outputs.names)}"
        )
    return None


def _header_axes(table: Any, headers: list[str], outputs: int) -> list[Axis]:
    header = table.columns
    if len(header) == len(headers) and (header.nlevels > 1 or header.dtype.kind in "fmM"):
        return [Axis.read(name, (COLUMN,), header.get_level_values(level)) for level, name in enumerate(header.names)]
    points = header_points(headers)
    if points is not None:
        return [Axis.read(points.axis or header.name, (COLUMN,), points.values, points.unit)]
    numbers = [as_number(text) for text in headers]
    # Whole numbers that only count, one for each output, are no times unless the header's name says so.
    if None not in numbers and (is_axis_name(header.name) or 1 < len(headers) != outputs != len(table)):
        return [Axis.read(header.name, (COLUMN,), np.array(numbers))]
    return []


def _places_columns(sheet: Sheet) -> bool:
    return any(COLUMN in axis.dims for axis in sheet.axes)


def _with_columns_placed(sheet: Sheet, fitted: Labels) -> Sheet:
    """Columns that are channels of the outputs get an axis. Any others must be replicates of one quantity."""
    for own in fitted.domain:
        found = find_headers(sheet.headers, own.words or [])
        if own.words and None not in found:
            channel = dataclasses.replace(own, dims=(COLUMN,), values=np.array(found, dtype=np.float64))
            return dataclasses.replace(sheet, axes=[*sheet.axes, channel])
    in_order = ROW in sheet.sizes and not sheet.axes and len(sheet.headers) == math.prod(fitted.shape)
    if are_replicates(sheet.headers) or in_order:
        return sheet
    meant = [column for column, found in enumerate(find_headers(sheet.headers, [fitted.name or ""])) if found == 0]
    if len(meant) == 1:
        others = [header for column, header in enumerate(sheet.headers) if column not in meant]
        warn(f"y has {listing(others)} beside {fitted.name!r}, which alone is emulated and used", DataWarning)
        return sheet.only(meant)
    axes = listing([own.name for own in fitted.domain if own.named]) or "time"
    raise InputError(
        f"y has the columns {listing(sheet.headers)}, and it is not clear which were measured; keep one, number "
        f"replicates as in rep1 and rep2, and call the others {axes}, sd or by the name of an input"
    )


def _in_order(sheet: Sheet, outputs: OutputSpace) -> Placement:
    """A table without coordinates has a column, or else a row, for each output."""
    size = len(outputs.mean)
    points, index = outputs.all_labels.points(), np.arange(size)
    if sheet.sizes[COLUMN] == size:
        return Placement({COLUMN: size}, points, index)
    if sheet.sizes[ROW] == size and len(outputs.shape) == 1:
        return Placement({ROW: size}, points, index)
    if (sheet.sizes[ROW], sheet.sizes[COLUMN]) == outputs.shape:
        return Placement(dict(sheet.sizes), points, index)
    raise InputError(
        f"y has {sheet.sizes[ROW]} row(s) of {listing(sheet.headers)}, but the emulator's outputs have shape "
        f"{outputs.shape}; add a column that says where each value lies, such as time, or give coords"
    )


def _at_coords(sheet: Sheet, coords: Any, fitted: Labels) -> Placement:
    """A table whose rows, or else whose columns, lie at the points of `coords`."""
    points = as_numpy(as_tensor(coords, "coords", CPU)).reshape(-1, len(fitted.domain))
    for dim in (COLUMN, ROW):
        if sheet.sizes[dim] == len(points) and (dim == COLUMN or are_replicates(sheet.headers)):
            return Placement({dim: len(points)}, points, np.full(len(points), -1))
    raise InputError(f"coords has {len(points)} points, but y has {sheet.sizes[ROW]} rows of {listing(sheet.headers)}")


def _unlocated(sheet: Sheet, table: Any, outputs: OutputSpace) -> Placement:
    """A table with labels down its rows, for an emulator whose outputs have at most names."""
    measured = [axis.name for axis in sheet.axes if axis.is_measured]
    if not measured:
        return place(sheet.axes, sheet.sizes, outputs.all_labels, "y")
    problem = f"y says where its values lie ({listing(measured)}), but the emulator does not know where its outputs do"
    remedy = "fit it with labelled outputs or with coords="
    if table.ndim == 2 or len(table) != len(outputs.mean):
        raise InputError(f"{problem}; {remedy}, or drop that if the values are the simulator's outputs in order")
    warn(f"{problem}, so they are taken in order; {remedy}", DataWarning)
    return _in_order(sheet, outputs)


def _check_unused(sheet: Sheet, placement: Placement, given: Given) -> None:
    """Refuse or report a coordinate that varies among the values and that the emulator's outputs do not have."""
    for axis in sheet.axes:
        is_place = is_axis_name(axis.name) or axis_key(axis.name) in SPACE_NAMES or axis.kind == "date"
        if axis.name in placement.read or not is_place or len(np.unique(axis.values)) < 2:
            continue
        problem = f"y varies along {axis.name!r}, which the emulator has neither as an input nor as a coordinate"
        if ROW in sheet.sizes and len(np.unique(placement.points, axis=0)) < len(placement.points):
            raise InputError(f"{problem}; select one value of it, or drop it if the rows are replicates")
        counts_experiments = not set(axis.dims) & set(placement.sizes) and not is_experiment_name(axis.name)
        if counts_experiments and given.x is None and not sheet.controls:
            warn(f"{problem}, so its entries are taken as replicates; drop it if they are", DataWarning)
