"""From a setting that names files to one table."""

import dataclasses
import inspect
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp._support import did_you_mean, listing, warn
from torchfgp.cli._job import Job
from torchfgp.cli._settings import FILES, NUMBERS_OR_FILE, STEPS, Settings, is_number
from torchfgp.errors import DataWarning, FileError, InputError
from torchfgp.io import Table, align_rows, open_array, read_runs, read_table
from torchfgp.io._arrays import is_zarr
from torchfgp.io._read import run_files
from torchfgp.io._source import locate
from torchfgp.io._table import folded

_FOLDER_OPTIONS = ("pattern", "time", "value", "grid")
_OPTIONS = (*inspect.signature(read_table).parameters, *_FOLDER_OPTIONS, "scale", "names", "lazy")


def _expand(source: Any, name: str) -> list[dict[str, Any]]:
    """One entry, with its checked options, for each path."""
    entries = []
    for item in source if isinstance(source, list) else [source]:
        entry = item if isinstance(item, dict) else {"path": item}
        for key in entry.keys() - set(_OPTIONS):
            raise InputError(f"{name} has no reading option {key!r}; {did_you_mean(key, _OPTIONS)}")
        paths = entry["path"] if isinstance(entry.get("path"), list) else [entry.get("path")]
        if not paths or not all(isinstance(path, str) and path for path in paths):
            raise InputError(f"{name} needs a path: a file name, or a list of them")
        if not is_number(entry.get("scale", 1)):
            raise InputError(f"scale of {name} must be a number, not {entry['scale']!r}")
        entries.append(entry | {"path": paths})
    return entries


def require_sources(job: Job, steps: dict[str, Settings]) -> None:
    """Refuse a missing file or an unknown reading option now, and not after an hour's fitting."""
    for step, settings in steps.items():
        for key, value in settings.items():
            if STEPS[step][key].kind in (FILES, NUMBERS_OR_FILE) and FILES.accepts(value):
                for entry in _expand(value, key):
                    for path in entry["path"]:
                        locate(job.folder / Path(path).expanduser())


def _read_one(job: Job, path: str, options: dict[str, Any]) -> Table:
    source = job.folder / Path(path).expanduser()
    file = locate(source)[0]
    if isinstance(options.get("columns"), str | int):
        options = options | {"columns": [options["columns"]]}
    if file.is_dir() and not is_zarr(file):
        table = read_runs(source, **options)
        for run in run_files(source, options.get("pattern", "*")):
            job.reads(run)
        return table
    for key in options.keys() & _FOLDER_OPTIONS:
        raise InputError(f"{key} applies to a folder of runs, and {source} is a file; use columns")
    table = read_table(source, **options)
    job.reads(file)
    return table


def _join(tables: list[Table]) -> Table:
    """Side by side, with rows paired by run id. Names that clash get their file's name in front."""
    if len(tables) == 1:
        return tables[0]
    first = next((table for table in tables if table.ids), tables[0])
    blocks = [align_rows(table, first).values.reshape(len(first), -1) for table in tables]
    names = None
    if all(table.names for table in tables):
        names = tuple(itertools.chain.from_iterable(table.names or () for table in tables))
        if len(set(names)) < len(names):
            names = tuple(f"{Path(table.source).stem}.{name}" for table in tables for name in table.names or ())
    return Table(np.hstack(blocks), names, first.ids, None, " + ".join(table.source for table in tables))


def read(job: Job, source: Any, name: str) -> Table:
    """The table that a setting names: one path or more, each with any of the readers' options, `scale` and `names`."""
    tables = []
    for entry in _expand(source, name):
        options = {key: value for key, value in entry.items() if key not in ("path", "scale", "names", "lazy")}
        table = _join([_read_one(job, path, options) for path in entry["path"]])
        if "scale" in entry:
            table = dataclasses.replace(table, values=table.values * entry["scale"])
        if "names" in entry:
            names, width = (
                entry["names"] if isinstance(entry["names"], list) else [entry["names"]],
                table.values[0].size,
            )
            if len(names) != width:
                raise InputError(f"names of {name} has {len(names)} entries, but {table.source} gives {width} columns")
            table = dataclasses.replace(table, names=tuple(map(str, names)))
        tables.append(table)
    return _join(tables)


def open_lazily(job: Job, source: Any, name: str) -> Any:
    """The unread array that a setting names with `lazy = true`, or None if it does not."""
    entries = _expand(source, name)
    if not any(entry.get("lazy") for entry in entries):
        return None
    if len(entries) > 1 or len(entries[0]["path"]) > 1 or len(entries[0]) > 2:
        raise InputError(f"with lazy=true, {name} must be one file with no other reading options")
    path = job.folder / entries[0]["path"][0]
    array = open_array(path)
    job.reads(locate(path)[0])
    return array


def read_coords(job: Job, source: Any) -> np.ndarray:
    """(points, q) coordinates; a single row is taken as a list of points on a line."""
    table = require_complete(read(job, source, "coords"))
    return table.values.T if len(table) == 1 else table.values


def require_complete(table: Table) -> Table:
    """Refuse gaps and infinities, naming the file."""
    rows = np.flatnonzero(~np.isfinite(table.values.reshape(len(table), -1)).all(1))
    if len(rows):
        where = (
            f"run(s) {listing([table.ids[row] for row in rows])}"
            if table.ids
            else f"row(s) {listing((rows + 1).tolist())}"
        )
        raise FileError(f"{table.source} has missing or infinite values in {where} of its numbers; fill or remove them")
    return table


def as_data(table: Table) -> Any:
    """A data frame where there are names to carry into the library, or else the array."""
    return table.to_frame().reset_index(drop=True) if table.names and table.values.ndim == 2 else table.values


def as_columns(words: list[Any], names: Sequence[str] | None) -> list[Any]:
    """Names and positions, from a command line on which both are text."""
    return [int(word) if str(word).isdecimal() and word not in (names or ()) else word for word in words]


def equal_rows(values: np.ndarray) -> list[list[int]]:
    """The row numbers of each distinct row, in order of first appearance."""
    groups: dict[tuple[float, ...], list[int]] = {}
    for number, row in enumerate(values.tolist()):
        groups.setdefault(tuple(row), []).append(number)
    return list(groups.values())


def in_order_of(table: Table, names: Sequence[str] | None) -> Table:
    """The columns that the emulator has, by name. A table that shares no name with it is taken as it stands."""
    if not names or not table.names:
        return table
    if set(map(folded, names)) & set(map(folded, table.names)):
        return dataclasses.replace(table.select(names), names=tuple(names))
    if len(names) == len(table.names):
        warn(
            f"{table.source} has none of the emulator's names ({listing(names, 3)}), so its columns are taken in order",
            DataWarning,
        )
    return dataclasses.replace(table, names=None)


def read_inputs(job: Job, source: Any, name: str, space: Any) -> Table:
    """Rows of the emulator's inputs, in the emulator's order."""
    table = read(job, source, name)
    known = space.names or (space.labels if set(table.names or ()) >= set(space.labels) else None)
    table = require_complete(in_order_of(table, known))
    if table.values.shape[1:] != (len(space.labels),):
        raise FileError(
            f"{table.source} has {table.values[0].size} column(s), but the emulator has {len(space.labels)} inputs; "
            f"give {listing(space.labels)}, one row each time"
        )
    return table
