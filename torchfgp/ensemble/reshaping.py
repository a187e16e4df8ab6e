"""Outputs that come in pieces, as a dataset, a list of runs or a long table, put together as one labelled array."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor
from torchfgp._frames import is_dataset, is_pandas, is_xarray, native
from torchfgp._names import folded, is_axis_name, is_id_name, split_unit
from torchfgp._support import listing, optional_import
from torchfgp.ensemble.decoding import decoded
from torchfgp.ensemble.ids import index_ids
from torchfgp.errors import InputError

SPACE_NAMES = ("x", "y", "z", "lat", "lon", "latitude", "longitude", "depth", "height")
_LEAST_SHARE = 0.7  # of all the runs' points, that the longest run must have


def as_data_array(y: Any, name: str) -> Any:
    """A `DataArray` from itself, or from a `Dataset` whose variables share their dimensions."""
    if not is_dataset(y):
        return decoded(y)
    edges = {part.attrs.get("bounds", part.encoding.get("bounds")) for part in y.coords.values()}
    variables = {key: decoded(part) for key, part in y.items() if part.ndim and key not in edges}
    if len({frozenset(part.dims) for part in variables.values()}) != 1:
        shapes = listing([f"{key} {part.dims}" for key, part in variables.items()])
        raise InputError(f"{name} has variables with different dimensions: {shapes}; select one, as in {name}['name']")
    first = next(iter(variables.values()))
    if len(variables) == 1:
        return first
    stacked = type(y)(variables).to_dataarray("variable")
    return stacked.transpose(*first.dims[:1], "variable", *first.dims[1:])


def from_columns(y: Any, name: str) -> Any:
    """A mapping from names to columns, or to single numbers, as a pandas frame. All else is unchanged."""
    if not isinstance(y, Mapping) or is_xarray(y):
        return y
    import pandas as pd

    try:
        columns = {key: as_numpy(part) if isinstance(part, Tensor) else part for key, part in y.items()}
        return pd.DataFrame(columns, index=None if any(map(np.ndim, columns.values())) else [0])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must map each name to a column of the same length ({error})") from error


def joined(y: Any, name: str) -> Any:
    """One object from a list with an entry for each run, in which None is a failed run. All else is unchanged."""
    if not isinstance(y, list | tuple):
        return y
    runs = [_indexed(native(run), name) for run in y]
    given = [run for run in runs if run is not None]
    if given and all(map(is_xarray, given)):
        whole = _joined_arrays(runs, name)
    elif given and all(is_pandas(run) and run.ndim == 1 for run in given):
        import pandas as pd

        parts = [given[0] * np.nan if run is None else run for run in runs]
        whole = pd.concat(parts, axis=1, ignore_index=True, sort=False).T
    elif given and len(given) < len(runs):
        return [np.full(as_tensor(given[0], name).shape, np.nan) if run is None else run for run in runs]
    else:
        return y
    longest = max((as_data_array(run, name) if is_xarray(run) else run).size for run in given)
    _require_common_points(math.prod(whole.shape[1:]), longest, name)
    return whole


def _require_common_points(points: int, longest: int, name: str) -> None:
    """Runs may lack some of the points, but each must not have points of its own."""
    if longest < _LEAST_SHARE * points:
        raise InputError(f"the runs in {name} have different coordinates; interpolate them to common ones first")


def _indexed(run: Any, name: str) -> Any:
    """One run's data frame as an xarray object, if a column or the index says where its rows lie."""
    if not is_pandas(run) or run.ndim == 1:
        return run
    axes = _named_axes(run)
    if not axes and not (run.index.nlevels > 1 or run.index.name or index_ids(run.index).values.dtype.kind == "f"):
        return run
    return _to_xarray(run.set_index(axes) if axes else run, name)


def _joined_arrays(runs: list[Any], name: str) -> Any:
    import xarray as xr

    parts = [None if run is None else as_data_array(run, name) for run in runs]
    first = next(part for part in parts if part is not None)
    ids = [key for key, part in first.coords.items() if not part.ndim and is_id_name(key)]
    if ids:  # a run that is absent is then found by its id
        parts = [part for part in parts if part is not None]
    dimension = ids[0] if ids else "run"
    filled = [first.copy(data=np.full(first.shape, np.nan)) if part is None else part for part in parts]
    try:
        whole = xr.concat(filled, dimension, coords="different", compat="equals", join="outer")
    except ValueError as error:
        raise InputError(f"the arrays in {name} do not fit together ({error}); give them the same axes") from error
    return whole.transpose(dimension, ...)


def unstacked(table: Any, runs: int, name: str) -> Any:
    """A long table, with a row for each run and point, as an xarray object. Any other table is unchanged."""
    if len(table) == runs:
        return table
    if table.ndim == 2 and table.index.nlevels == 1:
        flat = table.reset_index() if table.index.name not in (None, *table.columns) else table
        flat = flat.drop(columns=["Unnamed: 0"], errors="ignore")
        ids = [column for column in flat if is_id_name(column) and not flat[column].is_unique]
        axes = _long_axes(flat, ids[0]) if len(ids) == 1 else []
        table = flat.set_index(ids + axes) if axes else table
    if table.index.nlevels == 1:
        return table
    if table.index.nlevels == 2 and is_id_name(table.index.names[0]):
        longest = table.groupby(level=0, observed=True).size().max()
        _require_common_points(table.index.get_level_values(1).nunique(), longest, name)
    return _to_xarray(table, name)


def _named_axes(table: Any) -> list[Any]:
    """The columns with the usual names of coordinates. A last column called x or y holds values."""
    places = [column for column in table.columns[:-1] if folded(split_unit(str(column))[0]) in SPACE_NAMES]
    axes = [column for column in table if is_axis_name(column) or column in places]
    return axes if len(axes) < table.shape[1] else []


def _long_axes(table: Any, run: Any) -> list[Any]:
    """The columns that say where a row lies: they vary within a run, and have the same values in every run."""
    by_run = table.groupby(run, observed=True)
    others = [column for column in table if column != run]
    shared = [column for column in others if 1 < table[column].nunique() == by_run[column].nunique().max()]
    times = [column for column in others if is_axis_name(column)]
    named = [column for column in _named_axes(table) if column in shared or column in times]
    if named and not table.duplicated([run, *named]).any():
        return named
    return shared if 0 < len(shared) < len(others) else named


def _to_xarray(table: Any, name: str) -> Any:
    if not table.index.is_unique:
        twice = table.index[table.index.duplicated()].to_frame().iloc[0].to_dict()
        raise InputError(f"{name} has two rows for {twice}; keep one")
    optional_import("xarray", extra="files", purpose="a table with a row for each point")
    return table.to_xarray()
