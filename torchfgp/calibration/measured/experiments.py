"""A placed sheet of measurements cut into experiments, each with its controls and its noise."""

import math
from typing import Any

import numpy as np

from torchfgp._checks import CPU, as_numpy, as_tensor, column_names
from torchfgp._frames import is_pandas, is_xarray, native
from torchfgp._support import listing
from torchfgp.calibration.measured.controls import Controls, read_control_table
from torchfgp.calibration.measured.headers import find_headers
from torchfgp.calibration.measured.sheets import COLUMN, ROW, Along, Given, Sheet
from torchfgp.ensemble.alignment import Placement
from torchfgp.ensemble.ids import RunIds, index_ids, pair_rows
from torchfgp.ensemble.labels import spread
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reshaping import as_data_array
from torchfgp.errors import InputError


def cut_experiments(sheet: Sheet, placement: Placement, given: Given, outputs: OutputSpace) -> Given:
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
        one_each = len(read_control_table(given.x, None).values) == len(point)
        more = read_control_table(given.x, 1 if len(groups) == 1 and not one_each else None)
        more = more.rows(_control_rows(more, sheet, sizes, leading, groups, labels))
        controls = more if controls is None else controls.beside(more)
        groups = _groups([*keys, *more.values.T])
    if sheet.sd is not None and not (given.sd is None and given.covariance is None and given.blocks is None):
        raise InputError("y has a column of noise levels, and sd, covariance or blocks is given too; keep one of them")
    sd = Along(every_dim, sheet.sd) if sheet.sd is not None else _beside(given.sd, "sd", sheet, given.y, placement)
    if isinstance(given.blocks, str) and given.blocks == "each":
        names = np.array(outputs.names or range(len(outputs.mean))).astype(str)
        own = np.where(placement.output >= 0, names[placement.output], np.arange(len(placement.output)).astype(str))
        blocks: Any = Along(tuple(placement.sizes), own.reshape(tuple(placement.sizes.values())))
    else:
        blocks = _beside(given.blocks, "blocks", sheet, given.y, placement)

    def cut(along: Any) -> Any:
        if not isinstance(along, Along):
            return along
        values = flat(along)
        return [values[group] for group in groups]

    places = np.c_[placement.points, placement.output] if given.coords is None else placement.points
    return Given(
        y=cut(Along(every_dim, sheet.values)),
        x=None if controls is None else controls.rows(np.array([group[0] for group in groups])),
        coords=[places[point[group]] for group in groups] if outputs.shape else None,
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
    ids = sheet.ids.get(dim)
    if dim == COLUMN and x.ids is not None and sorted(x.ids.labels) == sorted(sheet.headers):
        ids = RunIds(np.array(sheet.headers, dtype=object))
    return spread(paired(ids), (dim,), sizes)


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
    found = find_headers(sheet.headers, labels)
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
    columns = find_headers(wanted, column_names(covariance) or [])
    if None in columns and COLUMN in placement.sizes:
        absent = [label for label, column in zip(wanted, columns, strict=True) if column is None]
        raise InputError(f"covariance lacks the column(s) {listing(absent)} of y; give it the same names")
    if None in columns:
        return covariance.to_numpy()
    rows = find_headers(wanted, [str(label) for label in covariance.index])
    return covariance.iloc[columns if None in rows else rows, columns].to_numpy()
