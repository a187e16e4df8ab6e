"""Outputs in any container, as an array with a run in each row, and the labels that came with it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchfgp._checks import CPU, as_numpy, as_tensor, column_names
from torchfgp._frames import is_dataset, is_pandas, is_xarray, native
from torchfgp._names import header_points, is_axis_name, is_id_name, split_unit
from torchfgp.ensemble.decoding import is_netcdf, netcdf_array, unpacked, valid_values
from torchfgp.ensemble.ids import RunIds, index_ids
from torchfgp.ensemble.labels import Axis, Labels
from torchfgp.ensemble.reshaping import as_data_array, from_columns, joined, unstacked
from torchfgp.ensemble.tables import refuse_path, run_index, with_id_index
from torchfgp.errors import InputError


@dataclass(frozen=True, eq=False)
class LabelledRuns:
    """Outputs (N, *shape) that may not have been loaded, with their labels. `fit` takes one as it is."""

    source: Any
    ids: RunIds | None = None
    names: list[str] | None = None
    labels: Labels | None = None
    coords: Tensor | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(as_numpy(as_tensor(self.source[:], "y")), dtype=dtype, copy=copy)


@dataclass(frozen=True, eq=False)
class Reordered:
    """Some rows (N,) of an array in another order, read a slice at a time. Row -1 is all NaN."""

    source: Any
    rows: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.source.shape[1:]

    def __getitem__(self, part: slice) -> np.ndarray:
        rows = self.rows[part]
        block = np.full((len(rows), *self.shape[1:]), np.nan)
        rising, order = np.unique(rows[rows >= 0], return_inverse=True)  # files are read in rising order
        if len(rising):
            block[rows >= 0] = as_numpy(as_tensor(self.source[rising], "y"))[order]
        return block


def axes_of(array: Any) -> list[Axis]:
    """Every coordinate of an xarray object."""
    stacked = {name for name, index in array.indexes.items() if index.nlevels > 1 and name in array.dims}
    return [coordinate_axis(name, part) for name, part in array.coords.items() if name not in stacked]


def coordinate_axis(name: object, part: Any) -> Axis:
    """One xarray coordinate."""
    axis = Axis.read(name, tuple(map(str, part.dims)), part.values, part.attrs.get("units"))
    return dataclasses.replace(axis, calendar=part.attrs.get("calendar")) if axis.kind == "number" else axis


def quantity(array: Any) -> tuple[str | None, str | None]:
    """The name and the unit of the values in a series or a `DataArray`."""
    name, unit = split_unit(array.name) if isinstance(array.name, str) else (None, None)
    stated = array.attrs.get("units")
    return name, stated if isinstance(stated, str) else unit


def index_axes(index: Any, dim: str) -> list[Axis]:
    """The coordinates in a pandas index or header; none if it only counts."""
    if index.nlevels > 1:
        return [Axis.read(name, (dim,), index.get_level_values(level)) for level, name in enumerate(index.names)]
    if index_ids(index).only_count:
        return []
    points = header_points(list(index)) if all(isinstance(label, str) for label in index) else None
    if points is None:
        return [Axis.read(index.name, (dim,), index)]
    return [Axis.read(points.axis or index.name, (dim,), points.values, points.unit)]


def read_labelled(
    y: Any, runs: int, name: str = "y", *, run_dimension: str | None = None, known: Sequence[str] = ()
) -> LabelledRuns:
    """Take the labels off some runs' outputs. Arrays that can be read in blocks are not loaded.

    Args:
        y: The outputs.
        runs: How many runs there should be.
        name: The argument's name, for messages.
        run_dimension: What the inputs call the dimension of the runs.
        known: Dimensions or columns that are known to belong to the outputs.
    """
    if isinstance(y, LabelledRuns):
        return y
    refuse_path(y, name)
    if is_netcdf(y):
        blank = netcdf_array(y, np.broadcast_to(np.nan, y.shape))
        found = _from_xarray(blank, runs, name, run_dimension, known)
        if found.labels is not None and tuple(found.labels.sizes) == y.dimensions[1:]:
            return dataclasses.replace(found, source=y)  # its runs come first, so it can stay on disk
        y = netcdf_array(y)
    y = joined(native(from_columns(y, name)), name)
    if is_pandas(y):
        y = unstacked(y, runs, name)
    if is_xarray(y):
        return _from_xarray(y, runs, name, run_dimension, known)
    if is_pandas(y):
        return _from_pandas(y, runs, name, known)
    if not (hasattr(y, "shape") and hasattr(y, "dtype") and hasattr(y, "__getitem__")):
        return LabelledRuns(as_tensor(y, name))
    return LabelledRuns(unpacked(y))


def _from_pandas(table: Any, runs: int, name: str, known: Sequence[str]) -> LabelledRuns:
    if table.ndim == 1:
        labels = Labels.of({}, [], *quantity(table))
        return LabelledRuns(as_tensor(table, name, CPU), index_ids(table.index), labels=labels)
    times = [column for column in table if is_axis_name(column)]
    if len(times) == 1 and len(table) != runs == table.shape[1] - 1:
        table = table.set_index(times[0])
    runs_across = table.columns.name is not None and is_id_name(table.columns.name)
    if is_axis_name(table.index.name) and (runs_across or len(table) != runs == table.shape[1]):
        table = table.T
    table = with_id_index(table, keep=known)
    values = LabelledRuns(as_tensor(table, name, CPU), index_ids(table.index), column_names(table))
    dim = str(table.columns.name or "output")
    axes = index_axes(table.columns, dim)
    if not any(axis.is_measured for axis in axes) or not _is_axis(table.columns, axes):
        return values
    if len(axes) == 1:
        dim = axes[0].name
        axes = [dataclasses.replace(axes[0], dims=(dim,))]
    labels = Labels({dim: table.shape[1]}, axes, axes, named=axes[0].named)
    return dataclasses.replace(values, labels=labels)


def _is_axis(header: Any, axes: list[Axis]) -> bool:
    """Whole numbers in a nameless header may only label its columns; the rule is that for headers in a file."""
    return header.dtype.kind not in "iu" or axes[0].named or header_points(list(map(str, header))) is not None


def _from_xarray(y: Any, runs: int, name: str, run_dimension: str | None, known: Sequence[str]) -> LabelledRuns:
    array = as_data_array(y, name)
    if not array.ndim:
        return LabelledRuns(as_tensor(array, name))

    def evidence(dim: str) -> tuple[bool, ...]:
        fits = array.sizes[dim] == runs
        is_output = dim in known or is_axis_name(dim) or (dim == "variable" and is_dataset(y))
        return dim == run_dimension and not dim.startswith("dim_"), is_id_name(dim), fits and not is_output, fits

    run = max(map(str, array.dims), key=evidence)
    if is_dataset(y) and "variable" in array.dims:
        array = array.transpose(run, "variable", ...)
    array = array.transpose(run, ...)
    axes = axes_of(array)
    sizes = {str(dim): size for dim, size in array.sizes.items() if dim != run}
    own = [axis for axis in axes if axis.dims and run not in axis.dims]
    own += _shared_by_runs([axis for axis in axes if run in axis.dims and len(axis.dims) > 1], run, name)
    labels = Labels.of(sizes, own, *quantity(array))
    if all(dim.startswith("dim_") for dim in sizes) and not own:
        labels = dataclasses.replace(labels, named=False)
    words = [axis for axis in own if axis.words is not None and axis.name in sizes]
    names = words[0].shown().tolist() if len(sizes) == 1 and words else None
    index = run_index(array, run)
    return LabelledRuns(valid_values(array), None if index is None else index_ids(index), names, labels)


def _shared_by_runs(axes: list[Axis], run: str, name: str) -> list[Axis]:
    """Coordinates that are stored for each run, which must then be the same in all."""
    shared = []
    for axis in axes:
        first = axis.values.take([0], axis.dims.index(run))
        if not np.allclose(axis.values, first, rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(
                f"the coordinate {axis.name!r} of {name} differs between runs; interpolate them to a common one, or "
                f"drop it with {name}.drop_vars({axis.name!r})"
            )
        dims = tuple(dim for dim in axis.dims if dim != run)
        shared.append(dataclasses.replace(axis, dims=dims, values=first.squeeze(axis.dims.index(run))))
    return shared
