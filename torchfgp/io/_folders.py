"""A folder with one file a run."""

import collections
import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp import _names
from torchfgp._support import listing, progress, warn
from torchfgp._types import ArrayLike
from torchfgp.errors import DataWarning, FileError, InputError
from torchfgp.io._arrays import labelled_module
from torchfgp.io._curves import (
    Choice,
    Curve,
    choose_columns,
    gather,
    is_place_name,
    listed,
    require_forward,
    sorted_curve,
)
from torchfgp.io._formats import find_format, is_zarr
from torchfgp.io._joins import end_to_end
from torchfgp.io._read import read_table
from torchfgp.io._runs import is_long, runs_first, widen, with_id_column
from torchfgp.io._source import NoRowsError, PathLike, locate, reading
from torchfgp.io._table import Axis, Table, array_table, require_numbers, run_dimension, words_in

_NOT_RUNS = re.compile(r"\.|~\$|readme|licen[cs]e|thumbs\.db$|desktop\.ini$", re.IGNORECASE)
_SIDE_FILES = (".log", ".err", ".sh", ".py", ".json", ".toml", ".yaml", ".yml", ".md", ".png", ".pdf", ".lock")
_ABOUT_RUNS = re.compile(r"design|inputs?|param(?:eter)?s|samples|index|manifest|summary", re.IGNORECASE)
_WITH_VARIABLES = ("npz", "MATLAB", "HDF5", "NetCDF", "NetCDF-5", "Zarr")


def _matching(root: Path, pattern: str) -> list[Path]:
    try:
        found = [file for file in root.glob(pattern) if file.is_file() or is_zarr(file)]
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"pattern={pattern!r} cannot be used ({error}); give one such as '*.csv'") from error
    return [file for file in found if not _NOT_RUNS.match(file.name)]


def _likely_runs(root: Path) -> list[Path]:
    """Without a pattern: a folder's files but its logs and scripts, or else the one file of each folder in it."""
    files = _matching(root, "*")
    files = [file for file in files if file.suffix.lower() not in _SIDE_FILES] or files
    if any(re.search(r"\d", file.stem) for file in files):
        files = [file for file in files if not _ABOUT_RUNS.fullmatch(file.stem)]
    if not files:
        below = [file for file in _matching(root, "*/*") if file.suffix.lower() not in _SIDE_FILES]
        return below if len({file.name for file in below}) == 1 else []
    twins = [stem for stem, count in collections.Counter(file.stem for file in files).items() if count > 1]
    kinds = sorted({file.suffix for file in files if file.stem in twins and not re.search(r"\d\d|^.\d$", file.suffix)})
    if len(kinds) > 1:
        raise FileError(f"{root} has {listing(kinds)} files of the same name; pick some, as in pattern='*{kinds[-1]}'")
    return files


def run_files(folder: PathLike, pattern: str = "*") -> list[Path]:
    """The files of a folder of runs in natural order, so that run2 comes before run10."""
    root = locate(folder)[0]
    if not root.is_dir():
        raise FileError(f"{root} is not a folder; use read_table for a single file")
    files = _likely_runs(root) if pattern == "*" else _matching(root, pattern)
    if not files:
        raise FileError(
            f"{root} has no files that match {pattern!r}; for a folder a run, give a pattern like '*/out.csv'"
        )

    def natural(file: Path) -> tuple[list[Any], Path]:
        parts = re.split(r"([0-9]+)", file.relative_to(root).as_posix().casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], file

    return sorted(files, key=natural)


def _run_ids(files: list[Path], root: Path) -> list[str]:
    """The one number that differs between the names, or else the part of the path that does."""
    names = [file.relative_to(root).as_posix() for file in files]
    parts = [re.split(r"([0-9]+)", name) for name in names]
    if len({len(pieces) for pieces in parts}) == 1:
        varying = [pieces for pieces in zip(*parts, strict=True) if len(set(pieces)) > 1]
        if varying and all(piece.isdigit() for pieces in varying for piece in pieces):
            numbers = {tuple(map(int, pieces)) for pieces in varying}  # run_7/out_007.csv has one, twice
            if len(numbers) == 1:
                return list(varying[0])
    folders = [name.partition("/")[0] for name in names]
    if all("/" in name for name in names) and len(set(folders)) == len(names) > 1:
        return folders
    stems = [name.removesuffix(file.suffix) for name, file in zip(names, files, strict=True)]
    return stems if len(set(stems)) == len(stems) else names


def _read_run(file: Path, time: Choice, value: Choice, options: dict[str, Any]) -> Table:
    """A run's file: the variables that are asked for, the columns, or else all of it."""
    times = listed(time)
    values = listed(value)
    if not values or not all(isinstance(name, str) for name in (*times, *values)):
        return read_table(file, **options)
    if find_format(file) not in _WITH_VARIABLES:
        return read_table(file, columns=[*times, *values] if times else None, **options)
    table = read_table(f"{file}:{','.join(map(str, values))}", **options)
    if not times or (table.dims and table.axes):
        return table
    return read_table(f"{file}:{','.join(map(str, [*times, *values]))}", **options)


def _as_field(table: Table) -> Table:
    """One run, or a batch of them, from an array with named dimensions."""
    assert table.dims is not None
    if run_dimension(table) is not None:
        return runs_first(table)
    axes = dict(table.axes)
    if table.ids is not None:
        axes[table.dims[0]] = Axis(table.dims[:1], np.array(table.ids))
    values = table.values[:, 0] if len(table.dims) == 1 else table.values
    labels = {"source": table.source, "quantity": table.quantity, "unit": table.unit}
    return array_table(values[None], ("run", *table.dims), axes, **labels)


def _lists_points(table: Table, time: Choice, value: Choice) -> bool:
    """Whether a run's file has a row for each time or place, with a column that says which."""
    if table.values.ndim != 2 or table.values.shape[1] < 2:
        return False
    if time is not None or any(_names.is_axis_name(name) for name in table.names or ()):
        return len(table) > 1 or time is not None or table.values.shape[1] != 2 or value is None
    if sum("@" in name for name in table.names or ()) > 1 and is_place_name((table.names or [""])[0]):
        return True
    if len(table) == 1 or _output_names(table) is not None:
        return False
    return table.names is not None or value is not None or table.values.shape[1] == 2


def _output_names(table: Table) -> list[str] | None:
    """The names in a file of `name value` or `value name` lines."""
    if table.values.shape[1:] == (1,) and table.ids and not table.ids[0].isdigit():
        return list(table.ids)
    if table.values.shape[1:] == (2,) and table.levels and table.levels[1] and not table.levels[0]:
        names = [word or "" for word in words_in(table, 1)]
        return names if len(set(names)) == len(names) else None
    return None


def _as_row(table: Table, value: Choice) -> Table:
    """One run that has no points of its own: named outputs, a vector or a field."""
    if (names := _output_names(table)) is not None:
        table = Table(table.values[:, 0][None], tuple(names), source=table.source)
    if len(table) == 1 and table.names:
        return require_numbers(table if value is None else table.select(listed(value)))
    values = require_numbers(table).values
    is_vector = values.ndim == 2 and 1 in values.shape
    return Table(values.reshape(1, -1) if is_vector else values[None], source=table.source)


def _in_unit_of(table: Table, model: Table) -> Table:
    """A run whose times count from the same date, and in the same unit, as the model's."""
    axes = dict(table.axes)
    for name, axis in table.axes.items():
        wanted = model.axes[name].unit if name in model.axes else None
        if axis.unit != wanted and " since " in (axis.unit or "") and " since " in (wanted or ""):
            with reading(Path(table.source), "times"):
                times = labelled_module(table.source).in_unit(axis, wanted)
            axes[name] = axis._replace(values=times, unit=wanted)
    return dataclasses.replace(table, axes=axes)


def _header(name: str | None, unit: str | None) -> str:
    return f"{name} [{unit}]" if name and unit else name or ""


def _curve_of(table: Table, time: Choice, value: Choice) -> tuple[Curve, tuple[list[str], list[str]]] | None:
    """A run's points and values, and the headers of both; None if it does not list its points."""
    name = Path(table.source).name
    if table.dims is not None:
        axis = table.axes.get(table.dims[0])
        if axis is None or axis.values.dtype.kind not in "fiu" or (len(table.dims) > 1 and not table.names):
            return None
        headers = [_header(table.dims[0], axis.unit)], list(table.names or [_header(table.quantity, table.unit)])
        return sorted_curve(Curve(axis.values[:, None], table.values, name)), headers
    if not _lists_points(table, time, value):
        return None
    table = dataclasses.replace(table, ids=None)  # these count its rows
    names = table.names or [""] * table.values.shape[1]
    at_times = [name for name in names if "@" in name]
    several = len(at_times) > 1 and _names.header_points(at_times) is not None
    columns = choose_columns(table, time, value, several)
    curve = Curve(table.values[:, columns.points], table.values[:, columns.values], table.source)
    on_a_mesh = all(is_place_name(names[column]) for column in columns.points)
    curve = sorted_curve(curve) if on_a_mesh else require_forward(curve)
    return curve._replace(source=name), ([names[c] for c in columns.points], [names[c] for c in columns.values])


def _join_runs(tables: list[Table], ids: list[str], source: str, time: Choice, value: Choice, grid: Any) -> Table:
    tables = [_in_unit_of(table, tables[0]) for table in tables]
    found = [_curve_of(table, time, value) for table in tables]
    curves = [item for item in found if item is not None]
    if len(curves) == len(tables):
        headers = curves[0][1]
        for table, (_, own) in zip(tables, curves, strict=True):
            _require_same_headers(own, headers, table, tables[0])
        return gather([curve for curve, _ in curves], ids, headers, source, grid)
    if grid is not None:
        raise InputError(f"grid applies to curves that list their times, and those in {source} do not; set time")
    runs = [_as_row(table, value) if table.dims is None else _as_field(table) for table in tables]
    joined = end_to_end(runs)
    own_ids = tuple(ids) if len(joined) == len(ids) else joined.ids
    return dataclasses.replace(joined, ids=own_ids, source=source, gathered=True)


def _require_same_headers(own: Any, wanted: Any, table: Table, model: Table) -> None:
    """Refuse a run whose chosen columns are not the first run's, in number or in their units."""
    units = [[_names.split_unit(name)[1] for name in (*points, *values)] for points, values in (own, wanted)]
    clash = len(units[0]) != len(units[1]) or any(a and b and a != b for a, b in zip(*units, strict=True))
    if clash or (len(own[1]) > 1 and own[1] != wanted[1]):
        raise FileError(
            f"{table.source} has {listing([*own[0], *own[1]])} where {model.source} has "
            f"{listing([*wanted[0], *wanted[1]])}; save every run with the same columns and units"
        )


def read_runs(
    folder: PathLike,
    *,
    pattern: str = "*",
    time: Choice = None,
    value: Choice = None,
    grid: ArrayLike | int | None = None,
    **options: Any,
) -> Table:
    """Read one run a file, or a long table of (run, time, value) rows in any order.

    A run is a curve on its own time steps, a field, or a row of named outputs. Curves are interpolated linearly to
    one grid. An empty file is a failed run.

    Args:
        folder: Holds the runs, which are taken in natural order: run2 before run10. Or the long table.
        pattern: Which files, such as "*.csv" or "*/history.txt".
        time: The column of times, or several of coordinates. Left out, it is the one called time, or the first of two.
        value: The column or the variable to read, or several. It can be left out where there is only one.
        grid: The times, or how many to spread evenly over the span that the runs share. Left out, it is the runs'
            own steps if they agree, or else as many even steps as the median run has.
        **options: Passed to `read_table`.

    Returns:
        One row a run, with `coords` where the files give them and `ids` from the file names. Nothing is extrapolated:
        points outside a run's own span are NaN, with a warning.

    Example:
        `outputs = align_rows(read_runs("runs", pattern="*/probes.dat", value="speed"), design)`
    """
    root, variable = locate(folder)
    if root.is_file():
        table = with_id_column(read_table(folder, **options))
        if not table.ids or not (is_long(table) or time is not None):
            raise FileError(f"{root} is neither a folder nor a long table of (run, time, value); use read_table")
        return widen(table, time, value, grid)
    if "columns" in options:
        raise InputError("columns does not apply to a folder of runs; set time and value")
    if value is None and variable is not None:
        value = variable.split(",")
    files = run_files(root, pattern)
    ids = _run_ids(files, root)
    tables = {}
    with progress("reading runs", len(files)) as bar:
        for row, file in enumerate(files):
            try:
                tables[row] = _read_run(file, time, value, options)
            except NoRowsError:
                if row == len(files) - 1 and not tables:
                    raise
            bar.update(1)
    joined = _join_runs(list(tables.values()), [ids[row] for row in tables], str(root), time, value, grid)
    empty = [file.relative_to(root).as_posix() for row, file in enumerate(files) if row not in tables]
    if not empty:
        return joined
    warn(f"{len(empty)} file(s) in {root} hold no numbers, and count as failed runs: {listing(empty)}", DataWarning)
    if len(joined) != len(tables):  # batches of runs, whose own ids tell which are absent
        return joined
    values = np.full((len(files), *joined.values.shape[1:]), np.nan)
    values[list(tables)] = joined.values
    return dataclasses.replace(joined, values=values, ids=tuple(ids))
