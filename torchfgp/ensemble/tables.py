"""Tables of inputs in any form, as pandas frames and then as numbers, with their names, levels, units and ids."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, column_names
from torchfgp._frames import is_dataset, is_pandas, is_xarray, native
from torchfgp._names import folded, is_id_name, numbered, positions, require_columns, require_positions
from torchfgp._support import listing, warn
from torchfgp._types import Device
from torchfgp.ensemble.ids import RunIds, as_text, index_ids, name_rows
from torchfgp.ensemble.levels import Levels, as_number, plain_label
from torchfgp.errors import DataWarning, InputError

Keys = Sequence[str | int] | str | int | None  # some inputs, by name or position
_VAGUE_ID_NAMES = ("no", "nr", "num", "number")
_FEWEST_NAMES = 5  # so many runs, each with a text of its own, are named by it


@dataclass(frozen=True, eq=False)
class LabelledInputs:
    """Runs (N, d) as numbers, with what is known of their d inputs. `fit` and `predict` take one as it is."""

    values: Tensor
    names: list[str] | None
    levels: list[Levels | None]
    integer: list[bool]
    units: list[str | None] | None = None
    ids: RunIds | None = None
    run_dimension: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(as_numpy(self.values), dtype=dtype, copy=copy)


def as_frame(x: Any, name: str, wanted: Sequence[str] | None = None) -> Any:
    """Inputs as a pandas frame with a run in each row, or None if they are bare numbers.

    `wanted` are the names that will be looked for, by which one run is told from one input.
    """
    x = native(x)
    if is_xarray(x):
        x = _from_xarray(x, name, wanted)
    elif isinstance(x, Mapping) or _is_records(x) or _holds_text(x):
        x = _from_python(x, name, wanted)
    if not is_pandas(x):
        return None
    if x.ndim == 2:
        return x
    if _names_all(x.index, wanted) or (wanted is not None and len(x) == len(wanted) > 1):
        run = x if _is_text(x.index) else x.reset_index(drop=True)
        return run.rename(index=lambda key: key.decode() if isinstance(key, bytes) else key).to_frame(0).T
    named = isinstance(x.name, str) and (wanted is None or _names_all([x.name], wanted))
    return x.to_frame(x.name if named else 0)


def _is_text(labels: Any) -> bool:
    return len(labels) > 0 and all(isinstance(label, str | bytes) for label in labels)


def _names_all(labels: Any, wanted: Sequence[str] | None) -> bool:
    return bool(wanted) and _is_text(labels) and None not in positions(wanted or (), list(map(as_text, labels)))


def _is_records(x: Any) -> bool:
    """Whether `x` lists runs, each a mapping or a series by name."""
    if not isinstance(x, list | tuple) or not x:
        return False
    return isinstance(x[0], Mapping) or (is_pandas(x[0]) and x[0].ndim == 1 and _is_text(x[0].index))


def _holds_text(x: Any) -> bool:
    if isinstance(x, np.ndarray):
        return x.dtype.kind in "OUS" and x.ndim in (1, 2) and x.size > 0 and np.ndim(x.flat[0]) == 0
    if not isinstance(x, list | tuple) or not x:
        return isinstance(x, str)
    first_run = x[0] if isinstance(x[0], list | tuple) else x
    return any(isinstance(item, str) for item in first_run)


def _from_python(x: Any, name: str, wanted: Sequence[str] | None) -> Any:
    """From a mapping of columns, a list of mappings, or rows that hold text."""
    import pandas as pd

    try:
        if isinstance(x, Mapping):
            columns = {key: as_numpy(item) if isinstance(item, Tensor) else item for key, item in x.items()}
            columns = {key: plain_label(item) if np.ndim(item) == 0 else item for key, item in columns.items()}
            return pd.DataFrame(columns, index=None if any(map(np.ndim, columns.values())) else [0])
        if _is_records(x):
            return pd.DataFrame([dict(run) for run in x])
        cells = np.atleast_1d(np.array(x, dtype=object))
        one_run = cells.ndim == 1 and wanted is not None and len(cells) == len(wanted)
        return pd.DataFrame(cells[None] if one_run else cells).infer_objects()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a table with one value of each input for every run ({error})") from error


def _from_xarray(x: Any, name: str, wanted: Sequence[str] | None) -> Any:
    import pandas as pd

    if is_dataset(x):
        return _from_dataset(x, name, wanted)
    if x.ndim not in (1, 2):
        raise InputError(f"{name} has the dimensions {x.dims}; give one for the runs and one for the inputs")
    if x.ndim == 2 and _lists_inputs(x, x.dims[0], wanted) > _lists_inputs(x, x.dims[1], wanted):
        x = x.T
    table = x.to_pandas().copy()
    index = run_index(x, x.dims[0])
    table.index = pd.RangeIndex(len(table)) if index is None else index
    if x.ndim == 2:
        table.columns = [as_text(column) for column in table] if _is_text(table.columns) else range(x.shape[1])
    table.attrs = {"run_dimension": str(x.dims[0])}
    return table


def _lists_inputs(x: Any, dimension: str, wanted: Sequence[str] | None) -> tuple[bool, bool, bool]:
    """The evidence that a dimension runs over the inputs, the strongest first."""
    index = x.indexes.get(dimension, ())
    return _names_all(index, wanted), not is_id_name(dimension), _is_text(index)


def _from_dataset(x: Any, name: str, wanted: Sequence[str] | None) -> Any:
    """Each variable is an input. For queries, so is a coordinate of that name, and several dimensions make a grid."""
    known = [str(key) for key in x.variables]
    found = positions(wanted or (), known)
    chosen = [known[index] for index in found if index is not None] if wanted and None not in found else list(x)
    if len(chosen) == 1 and x[chosen[0]].ndim == 2:
        return _from_xarray(x[chosen[0]], name, wanted)
    dimensions = list(dict.fromkeys(dimension for key in chosen for dimension in x[key].dims))
    if len(dimensions) > 1 and wanted is None:
        raise InputError(
            f"the variables of {name} span the dimensions {listing(dimensions)}; select the inputs, each with one "
            f"value a run, as in {name}[['a', 'b']]"
        )
    import pandas as pd

    sizes = {dimension: x.sizes[dimension] for dimension in dimensions}
    columns = {str(key): x[key].variable.set_dims(sizes).values.reshape(-1) for key in chosen}
    table = pd.DataFrame(columns, index=run_index(x, dimensions[0]) if len(dimensions) == 1 else None)
    table.attrs = {"units": {str(key): x[key].attrs.get("units") for key in chosen}}
    if len(dimensions) == 1:
        table.attrs["run_dimension"] = str(dimensions[0])
    return table


def run_index(array: Any, dim: str) -> Any:
    """The ids along a dimension of an xarray object: its coordinate, or one with the usual name of an id, or None."""
    if dim in array.indexes:
        index = array.indexes[dim]
        came_from_pandas = dim in ("index", "dim_0") and index.nlevels == 1
        return index.rename(None) if came_from_pandas else index
    named = [key for key, part in array.coords.items() if part.dims == (dim,) and is_id_name(key)]
    return array[named[0]].to_index().rename(named[0]) if named else None


def with_id_index(frame: Any, keep: Sequence[str] = ()) -> Any:
    """A frame without its columns of run ids, the first of which becomes the index. Those in `keep` are data."""
    names = column_names(frame) or []
    kept = positions(list(keep), names)
    found = [
        position
        for position, column in enumerate(names)
        if is_id_name(column) and position not in kept and _could_be_ids(frame.iloc[:, position])
    ]
    if not found or len(found) == len(names):
        return frame
    rest = frame.iloc[:, [position for position in range(len(names)) if position not in found]]
    # pandas writes its own row numbers as "Unnamed: 0" or "index", and any real id column is better than those.
    best = min(found, key=lambda position: folded(names[position]) in ("", "unnamed: 0", "index"))
    if index_ids(frame.index).declared:
        return rest
    return rest.set_axis(frame.iloc[:, best].to_numpy()).rename_axis(names[best] or "run")


def _could_be_ids(column: Any) -> bool:
    if not column.is_unique or column.isna().any() or column.dtype.kind == "b":
        return False
    if column.dtype.kind not in "fiu" or column.empty:
        return True
    may_be_a_quantity = folded(column.name) in _VAGUE_ID_NAMES
    counts = column.max() - column.min() < 2 * len(column)
    return bool((column % 1 == 0).all() and (counts or not may_be_a_quantity))


def match_columns(table: Any, names: list[str] | None, argument: str) -> Any:
    """A data frame's columns in the order of `names`, ignoring case if need be. Anything else passes unchanged."""
    if names is None:
        return table
    table = native(table)
    if is_pandas(table) and table.ndim == 1 and _names_all(table.index, names):
        table = table.to_frame().T
    given = column_names(table)
    if given is None or given == names or not is_pandas(table):
        return table
    return table.iloc[:, require_columns(names, given, argument, ", which the fit had")]


def read_design(x: Any, name: str = "x", device: Device = None) -> Tensor:
    """Runs (n, d) or (n,) of numbers as a finite (n, d) tensor."""
    runs = as_tensor(x, name, device).detach()
    runs = runs[:, None] if runs.ndim == 1 else runs
    if runs.ndim != 2 or not runs.numel():
        raise InputError(f"{name} must have shape (runs, inputs), not {tuple(runs.shape)}; put one run in each row")
    require_complete(runs, name, None)
    return runs


def require_complete(runs: Tensor, name: str, ids: RunIds | None) -> None:
    """Refuse runs (n, d) with NaN or infinities."""
    if not runs.detach().sum().isfinite() and not runs.isfinite().all():
        rows = (~runs.isfinite()).any(1).nonzero()[:, 0].tolist()
        where = name_rows(rows, ids.labels if ids is not None and ids.declared else None)
        raise InputError(f"{name} has NaN or infinite values in {where}; remove or correct them")


def refuse_path(value: Any, name: str) -> None:
    """Refuse a file's name in place of its contents."""
    if isinstance(value, str | os.PathLike):
        raise InputError(f"{name} is {str(value)!r:.80}, not data; read a file with torchfgp.io.read_table first")


def read_table(
    x: Any, name: str = "x", *, categorical: Keys = None, integer: Keys = None, device: Device = None
) -> LabelledInputs:
    """Read a design. Text, category and boolean columns are categorical, and so are those that are named."""
    if isinstance(x, LabelledInputs):
        return _declared(x, categorical, integer, name)
    refuse_path(x, name)
    frame = as_frame(x, name)
    if frame is None:
        values = read_design(x, name, device)
        design = LabelledInputs(values, None, [None] * values.shape[1], [False] * values.shape[1])
        return _declared(design, categorical, integer, name)
    named = [key for key in as_keys(categorical) + as_keys(integer) if isinstance(key, str)]
    frame = with_id_index(frame, keep=named)
    if frame.empty:
        raise InputError(f"{name} must have shape (runs, inputs), not {frame.shape}; put one run in each row")
    names = column_names(frame)
    labels = names or numbered(frame.shape[1])
    declared = require_positions(as_keys(categorical), labels, "categorical")
    levels = [
        find_levels(frame.iloc[:, position], f"column {label!r} of {name}", position in declared)
        for position, label in enumerate(labels)
    ]
    chosen = declared + require_positions(as_keys(integer), labels, "integer")
    for position, own in enumerate(levels):
        if position not in chosen:
            _check_is_input(frame.iloc[:, position], own, name)
    ids = index_ids(frame.index)
    values = encode(frame, levels, labels, name, device)
    require_complete(values, name, ids)
    units = [frame.attrs.get("units", {}).get(label) for label in labels] if _has_units(frame) else None
    design = LabelledInputs(values, names, levels, [False] * len(labels), units, ids, frame.attrs.get("run_dimension"))
    return _declared(design, categorical, integer, name)


def _check_is_input(column: Any, levels: Levels | None, name: str) -> None:
    """Refuse or report a column that looks like ids and that cannot serve as such."""
    where = f"column {column.name!r} of {name}"
    if levels is not None and len(column) >= _FEWEST_NAMES and column.is_unique:
        raise InputError(
            f"{where} is different in every run, so nothing can be learnt of its levels; if it names the runs, make "
            "it the index or call it 'run', and else drop it"
        )
    is_numbered = levels is None and column.dtype.kind in "fiu" and is_id_name(column.name)
    if is_numbered and folded(column.name) not in _VAGUE_ID_NAMES and not column.is_unique and (column % 1 == 0).all():
        warn(
            f"{where} repeats, so it cannot name the runs and is taken as an input; drop it, or if it is one, name it "
            "in integer=[...] or categorical=[...]",
            DataWarning,
        )


def _has_units(frame: Any) -> bool:
    units = frame.attrs.get("units")
    return isinstance(units, Mapping) and any(units.values())


def as_keys(keys: Keys) -> list[str | int]:
    """An option that names inputs, as a list."""
    if keys is None:
        return []
    return list(keys) if hasattr(keys, "__iter__") and not isinstance(keys, str) else [keys]


def _declared(design: LabelledInputs, categorical: Keys, integer: Keys, name: str) -> LabelledInputs:
    """A design whose named columns of numbers are categorical or whole."""
    labels = design.names or numbered(design.shape[1])
    levels = list(design.levels)
    whole = list(design.integer)
    for column in require_positions(as_keys(categorical), labels, "categorical"):
        levels[column] = levels[column] or Levels.of(design.values[:, column].unique().tolist())
    for column in require_positions(as_keys(integer), labels, "integer"):
        if levels[column] is not None:
            raise InputError(f"integer names {labels[column]!r}, which is categorical; it can only be one of the two")
        broken = design.values[:, column][design.values[:, column] % 1 != 0]
        if len(broken):
            raise InputError(
                f"integer names {labels[column]!r}, but {name} has {float(broken[0]):g} there; round it, or omit it"
            )
        whole[column] = True
    return LabelledInputs(design.values, design.names, levels, whole, design.units, design.ids, design.run_dimension)


def find_levels(column: Any, where: str, declared: bool = False) -> Levels | None:
    """The levels in a pandas series of text, categories or booleans; None if it holds numbers."""
    if str(column.dtype) == "category":
        return Levels.of(column.cat.categories) if len(column.cat.categories) else None
    if column.dtype.kind in "fiucmM":
        return None
    try:
        labels = list(dict.fromkeys(plain_label(label) for label in column.dropna().unique()))
    except TypeError:
        raise InputError(f"{where} holds lists or arrays; give each input a column of its own") from None
    words = [label for label in labels if as_number(label) is None]
    if not words and not (labels and all(isinstance(label, bool) for label in labels)):
        return None
    if not declared and 2 * len(words) < len(labels) and words:
        raise InputError(
            f"{where} holds numbers, but also {listing([repr(word) for word in words], 3)}; correct that, or name "
            "the column in categorical=[...]"
        )
    if len({folded(label) for label in labels}) < len(labels):
        warn(
            f"{where} has levels that differ only in case or spacing: {listing(sorted(map(repr, labels)))}", DataWarning
        )
    return Levels.of(sorted(labels, key=str))


def encode(frame: Any, levels: Sequence[Levels | None], labels: Sequence[str], name: str, device: Device) -> Tensor:
    """A frame's columns as numbers (n, d), with NaN in empty cells."""
    if not any(levels):
        return as_tensor(frame, name, device)
    columns = []
    for position, (own, label) in enumerate(zip(levels, labels, strict=True)):
        column = frame.iloc[:, position]
        if own is None:
            columns.append(as_numpy(as_tensor(column.rename(label), name)))
            continue
        codes, distinct = column.factorize()
        values = [own.value_of(entry, f"input {label!r} of {name}") for entry in distinct]
        columns.append(np.array([*values, np.nan])[codes])  # an empty cell has the code -1
    return torch.from_numpy(np.stack(columns, 1)).to(device or "cpu")
