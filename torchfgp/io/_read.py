"""The public readers: one table, or a folder with one file a run."""

import dataclasses
import numbers
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp._support import listing, progress, warn
from torchfgp.errors import DataWarning, FileError, InputError
from torchfgp.io._arrays import find_format, read_array
from torchfgp.io._cells import to_table
from torchfgp.io._source import Column, Options, PathLike, locate, reading, require_size
from torchfgp.io._table import Table
from torchfgp.io._text import open_text
from torchfgp.io._workbook import open_workbook

_NOT_RUNS = re.compile(r"\.|~\$|readme|licen[cs]e|thumbs\.db$|desktop\.ini$", re.IGNORECASE)


def read_table(
    path: PathLike,
    *,
    columns: Sequence[Column] | None = None,
    transpose: bool = False,
    header: bool | None = None,
    id_column: Column | bool | None = None,
    skip: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read numbers from a text table, a workbook, or a NumPy, MATLAB, HDF5, NetCDF or Zarr file.

    The layout is worked out from the file. Where that is ambiguous, the error names the option that settles it.

    Args:
        path: The file; `file:name` picks one of several variables or sheets, or columns of a text table
            (`shot.txt:time,speed` or `shot.txt:0,3`).
        columns: Keep these, by name in any case or by position from 0. Positions do not count the run ids.
        transpose: The file has one column a run.
        header: Whether the first row names the columns.
        id_column: The name or position of the run ids, or False to ignore any ids.
        skip: Lines to pass over at the top.
        delimiter: One character; " " stands for any white space.
        decimal: "." or ","; the other mark may then group thousands.
        encoding: A text encoding such as "cp1251".

    Raises:
        FileError: The file is missing, malformed, ambiguous or too large.
    """
    options = Options(encoding, delimiter, decimal, header, skip, id_column, transpose, columns)
    file, name = locate(path)
    kind = find_format(file)
    if kind == "text":
        if name is not None:
            if columns is not None:
                raise InputError(f"both columns and ':{name}' choose columns of {file}; give only one of them")
            picked = [int(word) if re.fullmatch(r"-?[0-9]{1,9}", word) else word for word in name.split(",")]
            options = dataclasses.replace(options, columns=picked)
        try:
            return to_table(open_text(file, options), options)
        except OSError as error:
            raise FileError(f"{file} cannot be read ({error.strerror}); check the file") from error
    if kind == "Excel":
        with reading(file, "a workbook"):
            sheet = open_workbook(file, name, options)
        return to_table(sheet, options)
    if header or skip or not (id_column is None or id_column is False):
        raise InputError(f"header, skip and id_column apply to text and workbooks, and {file} is {kind}; use columns")
    table = read_array(file, name, kind, transpose)
    return table if columns is None else table.select(columns)


def run_files(folder: PathLike, pattern: str = "*") -> list[Path]:
    """The files of a folder of runs in natural order, so that run2 comes before run10."""
    root = locate(folder)[0]
    if not root.is_dir():
        raise FileError(f"{root} is not a folder; use read_table for a single file")
    try:
        files = [file for file in root.glob(pattern) if file.is_file() and not _NOT_RUNS.match(file.name)]
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"pattern={pattern!r} cannot be used ({error}); give one such as '*.csv'") from error
    if not files:
        raise FileError(
            f"{root} has no files that match {pattern!r}; for a folder a run, give a pattern like '*/out.csv'"
        )

    def natural(file: Path) -> tuple[list[Any], Path]:
        parts = re.split(r"([0-9]+)", file.relative_to(root).as_posix().casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], file

    return sorted(files, key=natural)


def _run_ids(files: list[Path], root: Path) -> tuple[str, ...]:
    """The one number that differs between the names, or else the names."""
    names = [file.relative_to(root).as_posix() for file in files]
    parts = [re.split(r"([0-9]+)", name) for name in names]
    if len({len(pieces) for pieces in parts}) == 1:
        varying = [pieces for pieces in zip(*parts, strict=True) if len(set(pieces)) > 1]
        if len(varying) == 1 and all(piece.isdigit() for piece in varying[0]):
            return varying[0]
    stems = [name.removesuffix(file.suffix) for name, file in zip(names, files, strict=True)]
    return tuple(stems if len(set(stems)) == len(stems) else names)


def _read_curve(file: Path, time: Column | None, value: Column | None, options: dict[str, Any]) -> np.ndarray:
    """(steps, 2) times and values."""
    if time is not None and value is not None:
        curve = read_table(file, columns=[time, value], **options).values
    else:
        table = read_table(file, **options)
        width = table.values.shape[1]
        named = [name for name in table.names or () if re.match(r"(t|time)\b", name, re.IGNORECASE)]
        if time is None:
            time = named[0] if len(named) == 1 else 0 if width == 2 else None
        if time is None or (value is None and width != 2):
            found = f"columns {listing(table.names)}" if table.names else f"{width} column(s)"
            raise FileError(f"{file} has {found}; set time and value to the names or positions of the two to use")
        if value is None:
            value = 1 if np.array_equal(table.select([time]).values, table.values[:, :1], equal_nan=True) else 0
        curve = table.select([time, value]).values
    wrong = np.flatnonzero(~np.isfinite(curve[:, 0]) | (curve[:, 0] < np.maximum.accumulate(curve[:, 0])))
    if len(wrong):
        raise FileError(
            f"{file}: time is missing or goes backwards at step {wrong[0] + 1} ({curve[wrong[0], 0]:g}); "
            "remove the steps that a restart repeated, or set time to the right column"
        )
    return curve


def _make_grid(grid: Any, curves: list[np.ndarray], files: list[Path]) -> np.ndarray:
    if grid is not None and not isinstance(grid, numbers.Integral):
        try:
            points = np.asarray(grid, dtype=np.float64).reshape(-1)
        except (TypeError, ValueError):
            points = np.empty(0)
        if len(points) < 2 or not np.isfinite(points).all():
            raise InputError("grid must be a number of points, or two or more finite times")
        return points
    if grid is None and all(np.array_equal(curve[:, 0], curves[0][:, 0]) for curve in curves):
        return curves[0][:, 0].copy()
    count = int(np.median([len(curve) for curve in curves]) if grid is None else grid)
    if count < 2:
        raise InputError(f"grid must have at least 2 points, not {count}")
    require_size((len(curves), count), "the grid of all runs")
    starts, ends = np.array([curve[[0, -1], 0] for curve in curves]).T
    start, end = starts.max(), ends.min()
    if end - start < 0.9 * np.median(ends - starts):  # one run that died early must not cut all the others short
        start, end = np.median(starts), np.median(ends)
    if not start < end:
        raise FileError(f"the runs in {files[0].parent} share no span of time; set grid to the times to use")
    return np.linspace(start, end, count)


def read_runs(
    folder: PathLike,
    *,
    pattern: str = "*",
    time: Column | None = None,
    value: Column | None = None,
    grid: Any = None,
    **options: Any,
) -> Table:
    """Read one curve a file, each on its own time steps, and interpolate them linearly to one grid.

    Args:
        folder: Holds the runs, which are taken in natural order: run2 before run10.
        pattern: Which files, such as "*.csv" or "*/history.txt".
        time: The column of times. Left out, it is the one called time, or the first of two.
        value: The column of values. It can be left out where files have two columns.
        grid: The times, or how many to spread evenly over the span that the runs share. Left out, it is the runs'
            own steps if they agree, or else as many even steps as the median run has.
        **options: Passed to `read_table`.

    Returns:
        (runs, points) values with (points, 1) `coords`, and `ids` from the file names. Nothing is extrapolated:
        points outside a run's own span are NaN, with a warning.
    """
    if "columns" in options:
        raise InputError("columns does not apply to a folder of runs; set time and value")
    files = run_files(folder, pattern)
    curves = []
    with progress("reading runs", len(files)) as bar:
        for file in files:
            curves.append(_read_curve(file, time, value, options))
            bar.update(1)
    points = _make_grid(grid, curves, files)
    require_size((len(curves), len(points)), "the grid of all runs")
    slack = 1e-9 * np.ptp(points)  # an end time that was rounded in print still counts
    values, short = np.empty((len(curves), len(points))), []
    for row, (file, curve) in enumerate(zip(files, curves, strict=True)):
        outside = (points < curve[0, 0] - slack) | (points > curve[-1, 0] + slack)
        values[row] = np.where(outside, np.nan, np.interp(points, *curve.T))
        short += [file.name] if outside.any() else []
    if short:
        warn(
            f"{len(short)} run(s) do not span {points.min():g} to {points.max():g} and are NaN beyond their own "
            f"steps: {listing(short, 5)}; set grid to times that they all cover",
            DataWarning,
        )
    return Table(values, None, _run_ids(files, locate(folder)[0]), points[:, None], str(folder))
