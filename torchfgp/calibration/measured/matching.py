"""From labelled measurements and an emulator's spaces to bare arrays, with one experiment in each row."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from torchfgp._checks import CPU, as_numpy, as_tensor, column_names
from torchfgp._frames import is_pandas, is_xarray, native
from torchfgp._names import header_points, is_axis_name
from torchfgp._support import did_you_mean, listing, warn
from torchfgp.calibration.measured.controls import Controls, read_control_table
from torchfgp.calibration.measured.headers import are_replicates, is_experiment_name
from torchfgp.calibration.measured.sheets import COLUMN, ROW, Along, Sheet, field_sheet, find_header, table_sheet
from torchfgp.ensemble.alignment import Placement, axis_key, place, require_same_units
from torchfgp.ensemble.coords import named_axes
from torchfgp.ensemble.ids import RunIds, index_ids, pair_rows
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.labelled import SPACE_NAMES, as_data_array
from torchfgp.ensemble.labels import Axis, Labels, spread
from torchfgp.ensemble.levels import as_number
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import DataWarning, InputError


class Given(NamedTuple):
    """The arguments of `Observations`."""

    y: Any
    x: Any
    coords: Any
    sd: Any
    covariance: Any
    blocks: Any


def has_labels(given: Given) -> bool:
    """Whether what these measurements mean may depend on the emulator that they meet."""
    listed = isinstance(given.y, list | tuple) and any(is_pandas(item) or is_xarray(item) for item in given.y)
    return listed or is_pandas(given.y) or is_xarray(given.y) or _has_named_axes(given.coords)


def _has_named_axes(coords: Any) -> bool:
    parts = coords if isinstance(coords, list) else [coords]
    return any(named_axes(part) is not None for part in parts if not isinstance(part, int | float))


def resolve(given: Given, inputs: InputSpace, outputs: OutputSpace) -> Given:
    """The same measurements without labels. Where `coords` is set, it holds points of `outputs.all_labels`."""
    fitted = outputs.all_labels
    if given.coords is not None:
        given = given._replace(coords=_bare_coords(given.coords, given.y, outputs))
    if isinstance(given.y, list | tuple):
        is_labelled = all(is_pandas(item) or is_xarray(item) for item in given.y)
        return _each_experiment(given, inputs, outputs) if is_labelled and given.coords is None else given
    if not is_pandas(given.y) and not (is_xarray(given.y) and given.coords is None):
        return given
    sheet = (table_sheet if is_pandas(given.y) else field_sheet)(given.y, inputs, outputs)
    found = _place_sheet(sheet, given, outputs)
    if found is None:
        return given
    sheet, placement = found
    for unit in sheet.units:
        require_same_units(unit, fitted, "y")
    return _experiments(sheet, placement, given, outputs)


def _bare_coords(coords: Any, y: Any, outputs: OutputSpace) -> Any:
    """Coordinates by name as points (n, q) in the order of y's values; a list has some for each experiment."""
    if outputs.coords is None:
        raise InputError("coords needs an emulator that knows where its outputs lie; pass coords= to fit")
    if isinstance(coords, list) and isinstance(y, list | tuple) and len(coords) == len(y) and _has_named_axes(coords):
        return [_bare_coords(own, values, outputs) for own, values in zip(coords, y, strict=True)]
    axes = named_axes(coords)
    if axes is None:
        return coords
    shape = () if isinstance(y, list | tuple) else tuple(getattr(y, "shape", ()))
    sizes = {dim: size for axis in axes for dim, size in zip(axis.dims, axis.values.shape, strict=True)}
    orders = list(itertools.permutations(sizes))
    fitting = [order for order in orders if tuple(sizes[dim] for dim in order) == shape[-len(sizes) :]]
    fitting.sort(key=lambda order: order != tuple(getattr(y, "dims", ()))[-len(sizes) :])
    if not fitting and len({axis.values.shape for axis in axes}) == 1 and axes[0].values.ndim == 1:
        axes = [dataclasses.replace(axis, dims=(ROW,)) for axis in axes]
        sizes = {ROW: len(axes[0].values)}
    elif fitting:
        sizes = {dim: sizes[dim] for dim in fitting[0]}
    if len(axes) == len(outputs.all_labels.domain) == 1:  # there is nothing to mistake it for
        axes = [dataclasses.replace(axes[0], named=False)]
    return place(axes, sizes, outputs.all_labels, "coords").points


def _each_experiment(given: Given, inputs: InputSpace, outputs: OutputSpace) -> Given:
    """A list with a labelled series, table or field for each experiment."""
    count = len(given.y)
    sds = given.sd if isinstance(given.sd, list | tuple) and len(given.sd) == count else None
    parts = [
        resolve(Given(item, None, None, None if sds is None else sds[index], None, None), inputs, outputs)
        for index, item in enumerate(given.y)
    ]
    if all(part.coords is None for part in parts):
        return given
    if any(part.coords is None or len(part.y) != 1 or part.x is not None for part in parts):
        raise InputError(
            "each entry of the list y must be one experiment with its coordinates; to pass tables of several, or with "
            "their controls, make a list of Observations"
        )
    has_noise = {part.sd is not None for part in parts}
    if len(has_noise) > 1 or (has_noise == {True} and sds is None and given.sd is not None):
        raise InputError("the entries of the list y differ in whether they give their noise; give it once for each")
    sd = [part.sd[0] for part in parts] if has_noise == {True} else given.sd
    return given._replace(y=[part.y[0] for part in parts], coords=[part.coords[0] for part in parts], sd=sd)


def _place_sheet(sheet: Sheet, given: Given, outputs: OutputSpace) -> tuple[Sheet, Placement] | None:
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


def _by_headers(sheet: Sheet, table: Any, outputs: OutputSpace) -> Placement | None:
    """The places of columns whose headers name outputs, or are points of the domain."""
    fitted, headers = outputs.all_labels, sheet.headers
    if column_names(table) is None:
        return None
    found = [find_header(header, outputs.names or []) for header in headers]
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
        found = [find_header(header, own.words or []) for header in sheet.headers]
        if own.words and None not in found:
            channel = dataclasses.replace(own, dims=(COLUMN,), values=np.array(found, dtype=np.float64))
            return dataclasses.replace(sheet, axes=[*sheet.axes, channel])
    in_order = ROW in sheet.sizes and not sheet.axes and len(sheet.headers) == math.prod(fitted.shape)
    if are_replicates(sheet.headers) or in_order:
        return sheet
    meant = [column for column, header in enumerate(sheet.headers) if find_header(header, [fitted.name or ""]) == 0]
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
        if sheet.sizes[dim] == len(points):
            if dim == ROW:
                _with_columns_placed(sheet, dataclasses.replace(fitted, name=None))
            return Placement({dim: len(points)}, points, np.full(len(points), -1))
    raise InputError(f"coords has {len(points)} points, but y has {sheet.sizes[ROW]} rows of {listing(sheet.headers)}")


def _unlocated(sheet: Sheet, table: Any, outputs: OutputSpace) -> Placement:
    """A table with labels down its rows, for an emulator whose outputs have at most names."""
    measured = [axis.name for axis in sheet.axes if axis.is_measured]
    if not measured or (table.ndim == 1 and not outputs.shape):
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


def _experiments(sheet: Sheet, placement: Placement, given: Given, outputs: OutputSpace) -> Given:
    """Cut a sheet into experiments: along the dimensions that place nothing, and wherever controls or labels change."""
    leading = {dim: size for dim, size in sheet.sizes.items() if dim not in placement.sizes}
    sizes = leading | placement.sizes
    every_dim = tuple(sheet.sizes)

    def flat(along: Along) -> np.ndarray:
        return spread(np.asarray(along.values), along.dims, sizes)

    point = np.tile(np.arange(len(placement.points)), math.prod(leading.values()))
    keys = [np.arange(len(point)) // len(placement.points)]
    labels = None if sheet.experiments is None else flat(sheet.experiments)
    if labels is not None:
        keys.append(np.unique(labels.astype(str), return_inverse=True)[1])
    controls = None
    if sheet.controls:
        controls = read_control_table({name: flat(along) for name, along in sheet.controls.items()}, None)
        keys += list(controls.values.T)
    groups = _groups(keys)
    if given.x is not None:
        more = read_control_table(given.x, 1 if len(groups) == 1 and np.size(given.x) != len(point) else None)
        more = more.rows(_control_rows(more, sheet, sizes, leading, groups, labels))
        controls = more if controls is None else controls.beside(more)
        groups = _groups([*keys, *more.values.T])
    if sheet.sd is not None and not (given.sd is None and given.covariance is None and given.blocks is None):
        raise InputError("y has a column of noise levels, and sd, covariance or blocks is given too; keep one of them")
    sd = Along(every_dim, sheet.sd) if sheet.sd is not None else _beside(given.sd, "sd", sheet, given.y, placement)
    if isinstance(given.blocks, str) and given.blocks == "each":
        names = np.array(outputs.names or range(len(outputs.mean))).astype(str)
        own = np.where(placement.index >= 0, names[placement.index], np.arange(len(placement.index)).astype(str))
        blocks: Any = Along(tuple(placement.sizes), own.reshape(tuple(placement.sizes.values())))
    else:
        blocks = _beside(given.blocks, "blocks", sheet, given.y, placement)

    def cut(along: Any) -> Any:
        if not isinstance(along, Along):
            return along
        values = flat(along)
        return [values[group] for group in groups]

    return Given(
        y=cut(Along(every_dim, sheet.values)),
        x=None if controls is None else controls.rows(np.array([group[0] for group in groups])),
        coords=[placement.points[point[group]] for group in groups] if outputs.shape else None,
        sd=cut(sd),
        covariance=_covariance(given.covariance, sheet, given.y, placement),
        blocks=cut(blocks),
    )


def _groups(keys: list[np.ndarray]) -> list[np.ndarray]:
    """The positions of the values that agree in every key, in the order of their first appearance."""
    _, first, group = np.unique(np.stack(keys, 1), axis=0, return_index=True, return_inverse=True)
    group = np.argsort(np.argsort(first))[group.reshape(-1)]
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def _control_rows(
    x: Controls,
    sheet: Sheet,
    sizes: dict[str, int],
    leading: dict[str, int],
    groups: list[np.ndarray],
    labels: np.ndarray | None,
) -> np.ndarray:
    """The row of x for each value. x may have one row, one for each experiment, or one for each row of a table."""
    count = len(x.values)
    rows = np.zeros(math.prod(sizes.values()), dtype=np.int64)
    if count == 1:
        return rows

    def paired(ids: RunIds | None) -> np.ndarray:
        order = pair_rows(ids, x.ids, ("y", "x"), absent=False)
        return np.arange(count) if order is None else order

    along = [dim for dim, size in leading.items() if size == count]
    if not along and count == len(groups):
        ids = None if labels is None else RunIds(labels[[group[0] for group in groups]])
        for group, row in zip(groups, paired(ids if x.ids is not None and x.ids.declared else None), strict=True):
            rows[group] = row
        return rows
    if not along and sizes.get(ROW) != count:
        raise InputError(f"x must have one row for each experiment ({len(groups)}), but has shape {x.values.shape}")
    dim = along[0] if along else ROW
    return spread(paired(sheet.ids.get(dim)), (dim,), sizes)


def _beside(value: Any, name: str, sheet: Sheet, y: Any, placement: Placement) -> Any:
    """`sd` or `blocks` along the dimensions of a sheet: by its labels if it has any, and else by its shape."""
    value = native(value)
    if value is None or isinstance(value, str):
        return value
    if is_xarray(value) and is_xarray(y):
        array = as_data_array(value, name)
        if set(array.dims) <= set(sheet.sizes):
            shared = {dim: y.indexes[dim] for dim in array.indexes if dim in y.indexes and dim in array.dims}
            array = array.reindex({dim: index for dim, index in shared.items() if not index.equals(array.indexes[dim])})
            if all(sheet.sizes[dim] == size for dim, size in array.sizes.items()):
                return Along(array.dims, array.values)
    if is_pandas(value) and is_pandas(y):
        value = _like_table(value, name, sheet, y)
        if isinstance(value, Along):
            return value
    if isinstance(value, list | tuple) and len({np.size(item) for item in value}) > 1:
        return value  # an entry for each experiment
    array = as_numpy(as_tensor(value, name, CPU)) if name == "sd" else np.asarray(value)
    everything = list(sheet.sizes)
    for dims in (list(placement.sizes), everything, everything[:-1], everything[:1], [COLUMN]):
        shape = tuple(sheet.sizes[dim] for dim in dims)
        own = array.reshape(array.shape[1:]) if array.ndim == len(shape) + 1 and len(array) == 1 else array
        pairs = zip(own.shape[::-1], shape[::-1], strict=False)
        if own.ndim <= len(shape) and all(size in (1, wanted) for size, wanted in pairs):
            return Along(tuple(dims), np.broadcast_to(own, shape))
    raise InputError(
        f"{name} does not fit y, which has shape {sheet.values.shape}; give one entry, or one for each value of y"
    )


def _like_table(value: Any, name: str, sheet: Sheet, y: Any) -> Any:
    """A series or frame with the rows and the value columns of the table y."""
    labels = [str(label) for label in (value.index if value.ndim == 1 else column_names(value) or ())]
    found = [find_header(header, labels) for header in sheet.headers]
    if value.ndim == 1 and None not in found and y.ndim == 2:
        return Along((COLUMN,), value.to_numpy()[found])
    if value.ndim == 2 and None not in found:
        value = value.iloc[:, found]
    elif value.ndim == 2 and labels and value.shape[1] > 1:
        absent = [header for header, column in zip(sheet.headers, found, strict=True) if column is None]
        raise InputError(f"{name} lacks the column(s) {listing(absent)} of y; give it the same names")
    if len(value) != len(y):
        return value
    if value.index.nlevels == y.index.nlevels and not value.index.equals(y.index):
        order = pair_rows(index_ids(y.index), index_ids(value.index), ("y", name), absent=False)
        value = value if order is None else value.iloc[order]
    return Along((ROW,), value.to_numpy()) if value.ndim == 1 and len(y) != len(sheet.headers) else value


def _covariance(covariance: Any, sheet: Sheet, y: Any, placement: Placement) -> Any:
    """A covariance in the order of the values. A frame whose rows and columns have their labels may have another."""
    covariance = native(covariance)
    if not is_pandas(covariance) or not is_pandas(y) or column_names(covariance) is None:
        return covariance
    wanted = sheet.headers if COLUMN in placement.sizes else [str(label) for label in y.index]
    columns = [find_header(label, column_names(covariance) or []) for label in wanted]
    if None in columns and COLUMN in placement.sizes:
        absent = [label for label, column in zip(wanted, columns, strict=True) if column is None]
        raise InputError(f"covariance lacks the column(s) {listing(absent)} of y; give it the same names")
    if None in columns:
        return covariance.to_numpy()
    rows = [find_header(label, [str(label) for label in covariance.index]) for label in wanted]
    return covariance.iloc[columns if None in rows else rows, columns].to_numpy()
