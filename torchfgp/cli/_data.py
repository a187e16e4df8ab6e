"""From a setting that names files to tables. Nothing here imports torch."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp import _names
from torchfgp._support import listing, warn
from torchfgp.cli._job import Job
from torchfgp.cli._sources import RUN_OPTIONS, Entry, entries
from torchfgp.errors import DataWarning, FileError, InputError
from torchfgp.io import Table, read_runs
from torchfgp.io._folders import run_files
from torchfgp.io._formats import is_zarr
from torchfgp.io._joins import arranged_like, end_to_end, have_equal_headers, side_by_side
from torchfgp.io._read import read_file
from torchfgp.io._runs import runs_first
from torchfgp.io._source import Options, locate
from torchfgp.io._table import encode_levels, flat, require_numbers


def _read_one(job: Job, path: Path, entry: Entry, categorical: Sequence[str]) -> Table:
    file = locate(path)[0]
    is_folder = file.is_dir() and not is_zarr(file)
    if not is_folder and "pattern" in entry.options:
        raise InputError(f"pattern applies to a folder of runs, and {path} is a file; leave it out")
    if is_folder or entry.only(RUN_OPTIONS):
        table = read_runs(path, **entry.only(), **entry.only(RUN_OPTIONS))
    else:
        options = entry.only()
        options["categorical"] = [*options.get("categorical", ()), *categorical]
        table = read_file(path, Options(**options))
    for own in run_files(file, entry.options.get("pattern", "*")) if is_folder else [file]:
        job.reads(own)
    if "scale" not in entry.options:
        return table
    return dataclasses.replace(require_numbers(table), values=table.values * entry.options["scale"], unit=None)


def _renamed(table: Table, names: list[Any], name: str) -> Table:
    width = flat(table).shape[1]
    if len(names) != width:
        raise InputError(f"names of {name} has {len(names)} entries, but {table.source} gives {width} columns")
    dims = table.dims if table.coords is not None else None
    return dataclasses.replace(table, names=tuple(map(str, names)), dims=dims, axes=table.axes if dims else {})


def read_each(job: Job, source: Any, name: str, categorical: Sequence[str] = ()) -> list[Table]:
    """A table for each path of a setting, or one for several paths whose columns `names` names together."""
    tables = []
    for entry in entries(job, source, name):
        own = [_read_one(job, path, entry, categorical) for path in entry.paths]
        if "names" in entry.options:
            names = entry.options["names"]
            names_each = all(flat(table).shape[1] == len(names) for table in own)
            own = [_renamed(table, names, name) for table in (own if names_each else [join_columns(own)])]
        tables += own
    return tables


def join_columns(tables: Sequence[Table]) -> Table:
    """Side by side. Names that clash get their file's name in front."""
    return side_by_side(tables, [Path(table.source.partition(":")[0]).stem for table in tables])


def are_further_rows(tables: Sequence[Table]) -> bool:
    """Whether several tables of inputs list further runs: they have one header, or none and differ in length."""
    if len(tables) < 2 or not have_equal_headers(tables):
        return False
    return tables[0].names is not None or len({len(table) for table in tables}) > 1


def join_inputs(tables: Sequence[Table]) -> Table:
    """Tables of inputs as one."""
    return end_to_end(tables) if are_further_rows(tables) else join_columns(tables)


def read(job: Job, source: Any, name: str) -> Table:
    """The table that a setting names, with several files side by side."""
    return join_columns(read_each(job, source, name))


def read_coords(job: Job, source: Any) -> np.ndarray:
    """(points, q) coordinates; a single row is taken as a list of points on a line."""
    tables = read_each(job, source, "coords")
    is_one_axis = all(1 in flat(table).shape for table in tables) and len({table.values.size for table in tables}) > 1
    if is_one_axis:
        tables = [Table(table.values.reshape(-1, 1), source=table.source) for table in tables]
    table = require_complete(require_numbers(end_to_end(tables) if is_one_axis else join_columns(tables)))
    return table.values.T if len(table) == 1 else table.values


def require_complete(table: Table) -> Table:
    """Refuse gaps and infinities, naming the file."""
    rows = np.flatnonzero(~np.isfinite(flat(table)).all(1))
    if len(rows):
        where = f"row(s) {listing((rows + 1).tolist())}"
        if table.ids:
            where = f"run(s) {listing([table.ids[row] for row in rows])}"
        raise FileError(f"{table.source} has missing or infinite values in {where} of its numbers; fill or remove them")
    return table


def as_frame(table: Table, ids: bool = True) -> Any:
    """A data frame where there are names, levels or ids to carry into the library, or else the array."""
    return dataclasses.replace(table, ids=table.ids if ids else None, coords=None, dims=None, axes={}).labelled()


def as_columns(words: list[Any], names: Sequence[str] | None) -> list[Any]:
    """Names and positions, from a command line on which both are text."""
    return [int(word) if str(word).isdecimal() and word not in (names or ()) else word for word in words]


def with_ids_as_column(table: Table) -> Table:
    """A table whose ids have turned out to be one of its inputs."""
    assert table.ids is not None
    if all(label.isdigit() for label in table.ids):
        column, words = np.array(table.ids, dtype=np.float64), None
    else:
        column, words = encode_levels(table.ids)
    levels = (words, *(table.levels or [None] * table.values.shape[1]))
    names = table.names and (table.id_name or "", *table.names)
    return Table(np.column_stack([column, table.values]), names, source=table.source, levels=levels)


def in_order_of(table: Table, names: Sequence[str] | None) -> Table:
    """The columns that the emulator has, by name. A table that shares no name with it is taken as it stands."""
    if not names or not table.names:
        return table
    if table.ids and table.id_name and _names.positions([table.id_name], names) != [None]:
        table = with_ids_as_column(table)
    own = [_names.split_unit(name)[0] for name in table.names or ()]
    if any(_names.matches(names, [*(table.names or ()), *own])):
        return dataclasses.replace(table.select(names), names=tuple(names))
    if len(names) == len(own):
        warn(
            f"{table.source} has none of the emulator's names ({listing(names, 3)}), so its columns are taken in order",
            DataWarning,
        )
    return dataclasses.replace(table, names=None)


def arranged_as(table: Table, model: Table) -> Table:
    """Numbers that go with the model's, such as their sds, in its order where the two have the same labels."""
    return arranged_like(dataclasses.replace(table, unit=model.unit), model) or table


def worded_inputs(space: Any) -> list[str]:
    """The names of the inputs whose levels are words."""
    return [label for label, levels in zip(space.labels, space.levels, strict=True) if levels and levels.coded]


def read_input_tables(job: Job, source: Any, name: str, space: Any) -> list[Table]:
    """The tables of a setting that holds some of an emulator's inputs."""
    return [runs_first(table) for table in read_each(job, source, name, worded_inputs(space))]


def as_inputs(table: Table, space: Any) -> Table:
    """Rows of the emulator's inputs in its order, with levels as its own codes."""
    known = space.names or (space.labels if set(table.names or ()) >= set(space.labels) else None)
    table = require_complete(in_order_of(table, known))
    if table.values.shape[1:] != (len(space.labels),):
        raise FileError(
            f"{table.source} has {table.values[0].size} column(s), but the emulator has {len(space.labels)} inputs; "
            f"give {listing(space.labels)}, one row each time"
        )
    if not table.levels:
        return table
    points = space.read(dataclasses.replace(table, names=None).to_frame(), table.source)
    return dataclasses.replace(table, values=points.cpu().numpy(), levels=None)


def read_inputs(job: Job, source: Any, name: str, space: Any) -> Table:
    """The rows of inputs that a setting names, as `as_inputs` gives them."""
    return as_inputs(join_inputs(read_input_tables(job, source, name, space)), space)
