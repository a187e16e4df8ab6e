"""Results as xarray and pandas objects, with the names, axes and units that the data came with."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._support import optional_import
from torchfgp.ensemble.ids import RunIds
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.labels import Axis, Labels, spread
from torchfgp.ensemble.outputs import OutputSpace


def to_xarray(
    outputs: OutputSpace,
    variables: Mapping[str, Tensor],
    *,
    inputs: InputSpace | None = None,
    x: Tensor | None = None,
    columns: Sequence[int] | None = None,
    ids: RunIds | None = None,
    dimension: str = "run",
) -> Any:
    """An xarray `Dataset` of results (Q, *shape) or (Q, D).

    Args:
        outputs: Their output space.
        variables: The results by name, such as "mean" and "sd".
        inputs: The input space, if each row's inputs are to be coordinates.
        x: Those inputs (Q, d), or (Q, k) for some `columns`.
        columns: Which inputs `x` holds.
        ids: The rows' ids.
        dimension: What the rows are called.
    """
    xarray = optional_import("xarray", extra="files", purpose="to_xarray")
    labels = _renamed(outputs.all_labels)
    dimension = _unused(dimension, [*labels.sizes, *(axis.name for axis in labels.axes)])
    attrs = _stated({"long_name": labels.name, "units": labels.units})
    data = {
        name: ((dimension, *labels.sizes), _values(values, outputs).reshape(-1, *labels.shape), attrs)
        for name, values in variables.items()
    }
    coords: dict[str, Any] = {}
    for axis in labels.axes:
        stated = {"units": axis.units, "calendar": axis.calendar} if axis.kind == "number" else {}
        coords[_unused(axis.name, data)] = (axis.dims, axis.shown(), _stated(stated))
    if ids is not None and not ids.only_count:
        coords[dimension] = ids.values
    if inputs is not None and x is not None:
        for name, values in inputs.to_columns(x, columns).items():
            coords[_unused(name, [dimension, *labels.sizes, *coords, *data])] = (dimension, values)
    return xarray.Dataset(data, coords)


def to_pandas(
    outputs: OutputSpace,
    variables: Mapping[str, Tensor],
    *,
    inputs: InputSpace | None = None,
    x: Tensor | None = None,
    columns: Sequence[int] | None = None,
    ids: RunIds | None = None,
    dimension: str = "run",
) -> Any:
    """A pandas frame with a column for each result, and a row for each query and output. Arguments are `to_xarray`'s.

    The index holds the query, and then where the output lies. The inputs, if given, are the first columns.
    """
    import pandas as pd

    labels = _renamed(outputs.all_labels)
    size = len(outputs.mean)
    data = {name: _values(values, outputs) for name, values in variables.items()}
    count = len(next(iter(data.values())))
    own = {dim: [axis for axis in labels.axes if axis.name == dim] for dim in labels.sizes}
    places: list[Axis] = []
    for dim, length in labels.sizes.items():
        along = own[dim] or [axis for axis in labels.axes if dim in axis.dims] or [Axis.counting(dim, length)]
        places += [axis for axis in along if axis not in places]
    levels = [np.repeat(np.arange(count) if ids is None else ids.values, size)]
    for axis in places:
        shown = axis.values.astype(np.int64) if axis.kind == "position" else axis.shown()
        levels.append(np.tile(spread(shown, axis.dims, labels.sizes), count))
    names = [axis.name for axis in places]
    names.insert(0, _unused(dimension, names))
    index = pd.MultiIndex.from_arrays(levels, names=names) if places else pd.Index(levels[0], name=names[0])
    table = {}
    if inputs is not None and x is not None:
        given = inputs.to_columns(x, columns)
        table = {_unused(name, [*names, *data]): np.repeat(values, size) for name, values in given.items()}
    return pd.DataFrame(table | {name: values.reshape(-1) for name, values in data.items()}, index)


def _values(values: Tensor, outputs: OutputSpace) -> np.ndarray:
    """A copy (Q, D) on the host, with NaN at masked outputs."""
    return as_numpy(outputs.hide(values.reshape(len(values), len(outputs.mean)))).copy()


def _stated(attrs: dict[str, str | None]) -> dict[str, str]:
    return {key: value for key, value in attrs.items() if value is not None}


def _unused(name: str, taken: Any) -> str:
    return _unused(name + "_", taken) if name in taken else name


def _renamed(labels: Labels) -> Labels:
    """Labels that list each coordinate once, and in which a made-up dimension takes the name of its only coordinate."""
    axes = {axis.name: axis for axis in (*labels.axes, *labels.domain) if axis.kind != "position"}
    new = {dim: dim for dim in labels.sizes}
    for dim in labels.sizes:
        along = [axis for axis in axes.values() if axis.dims == (dim,)]
        if len(along) == 1 and (not labels.named or dim.startswith(along[0].name)):
            new[dim] = along[0].name
    moved = [dataclasses.replace(axis, dims=tuple(new[dim] for dim in axis.dims)) for axis in axes.values()]
    return dataclasses.replace(labels, sizes={new[dim]: size for dim, size in labels.sizes.items()}, axes=moved)


def draws_to_xarray(draws: Mapping[str, Any]) -> Any:
    """An xarray `Dataset` from each quantity's draws (chains, draws, ...)."""
    xarray = optional_import("xarray", extra="files", purpose="to_xarray")
    arrays = _arrays(draws)
    data = {
        name: (("chain", "draw", *(f"{name}_dim_{axis}" for axis in range(values.ndim - 2))), values)
        for name, values in arrays.items()
    }
    chains, count = next(iter(arrays.values())).shape[:2]
    return xarray.Dataset(data, {"chain": np.arange(chains), "draw": np.arange(count)})


def draws_to_pandas(draws: Mapping[str, Any]) -> Any:
    """A pandas frame from each quantity's draws (chains, draws, ...), indexed by chain and draw."""
    import pandas as pd

    arrays = _arrays(draws)
    chains, count = next(iter(arrays.values())).shape[:2]
    table = {}
    for name, values in arrays.items():
        for entry in np.ndindex(values.shape[2:]):
            label = f"{name}[{', '.join(map(str, entry))}]" if entry else name
            table[label] = values[(..., *entry)].reshape(-1)
    return pd.DataFrame(table, pd.MultiIndex.from_product([range(chains), range(count)], names=["chain", "draw"]))


def _arrays(draws: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {
        name: np.array(as_numpy(values) if isinstance(values, Tensor) else values) for name, values in draws.items()
    }
