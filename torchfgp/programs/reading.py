"""A run's output file as numbers, by the rules for a folder of runs: a curve, some named values, or a field."""

import glob
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp._support import did_you_mean
from torchfgp.acquisition.campaign.journal import Outcome
from torchfgp.errors import FileError, InputError
from torchfgp.io import Table, read_runs, read_table

_NOT_OPTIONS = ("folder", "pattern", "options", "path", "columns")


def require_options(options: Mapping[str, Any]) -> None:
    """Refuse an unknown way to read, before a run is spent on it."""
    keywords = [*inspect.signature(read_runs).parameters, *inspect.signature(read_table).parameters]
    known = [keyword for keyword in keywords if keyword not in _NOT_OPTIONS]
    for key in options:
        if key not in known:
            advice = "choose them with time and value" if key == "columns" else did_you_mean(key, known)
            raise InputError(f"read has no option {key!r}; {advice}")


def read_output(path: Path, options: Mapping[str, Any]) -> Outcome:
    """The outputs in a file, with their coordinates or names where it gives them."""
    table = read_runs(path.parent, pattern=glob.escape(path.name), **options)
    if len(table) != 1:
        raise FileError(f"{path} seems to hold {len(table)} runs, not one; give read a function of its path")
    coords = _coordinates(table)
    names = list(table.names) if table.names and coords is None else None
    return Outcome(table.values[0], None, coords, names)


def _coordinates(table: Table) -> np.ndarray | None:
    """The steps (D,) of a curve, or the points (D, q) of other outputs, where an axis of names counts from 0."""
    if table.coords is not None:
        is_curve = table.values.ndim == 2 and table.coords.shape[1] == 1 and (np.diff(table.coords[:, 0]) >= 0).all()
        return table.coords[:, 0] if is_curve and len(table.coords) > 1 else table.coords
    axes = [table.axes.get(name) for name in (table.dims or ())[1:]]
    numbers = [axis.values if axis is not None and axis.values.dtype.kind in "fiu" else None for axis in axes]
    if all(values is None for values in numbers):
        return None
    sizes = table.values.shape[1:]
    ticks = [np.arange(size) if values is None else values for values, size in zip(numbers, sizes, strict=True)]
    return np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, len(ticks)).astype(np.float64)
