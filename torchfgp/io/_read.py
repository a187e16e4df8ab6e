"""Reading one file, whatever its format."""

import dataclasses
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from torchfgp._support import warn
from torchfgp.errors import DataWarning, FileError, InputError
from torchfgp.io._arrays import read_array
from torchfgp.io._cells import to_table
from torchfgp.io._columnar import read_columnar
from torchfgp.io._formats import COMPRESSED, find_format, unpack
from torchfgp.io._source import Column, Missing, NoRowsError, Options, PathLike, locate, reading
from torchfgp.io._table import Table, find_columns
from torchfgp.io._text import open_text
from torchfgp.io._workbook import open_workbook

_USUAL_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -999.25, -9999.0, -99999.0, -999999.0, 9999.0, 99999.0)
_USUAL_HUGE_CODES = (1e20, 1e30, 1e36, 9.96921e36, 1e300, -1e20, -1e30, -9.99e8, -9.99e33, -1e300)
_FAR_OUTSIDE = 2  # how many times the range of the other values a code must lie from them, to be warned of


def _with_picked_columns(options: Options, name: str | None, file: Path) -> Options:
    """The options, with the columns that follow the file's name."""
    if name is None:
        return options
    if options.columns is not None:
        raise InputError(f"both columns and ':{name}' choose columns of {file}; give only one of them")
    words = re.split(r",(?![^()\[\]]*[)\]])", name)  # but not at a comma in brackets
    return dataclasses.replace(options, columns=[int(w) if re.fullmatch(r"-?[0-9]{1,9}", w) else w for w in words])


def _read_as(kind: str, file: Path, name: str | None, options: Options, shown: Path) -> Table:
    """Read a file that messages call `shown`."""
    if kind == "text":
        options = _with_picked_columns(options, name, shown)
        try:
            return to_table(open_text(file, shown, options), options)
        except OSError as error:
            raise FileError(f"{shown} cannot be read ({error.strerror}); check the file") from error
    if kind == "Excel":
        with reading(file, "a workbook"):
            sheet = open_workbook(file, name, options)
        return to_table(sheet, options)
    if kind in ("Parquet", "Arrow"):
        return read_columnar(file, kind, _with_picked_columns(options, name, shown))
    if options.header or options.skip or not (options.id_column is None or options.id_column is False):
        raise InputError(f"header, skip and id_column apply to text and workbooks, and {shown} is {kind}; use columns")
    table = read_array(file, name, kind, options.transpose)
    table = dataclasses.replace(table, ids=None) if options.id_column is False else table
    return table if options.columns is None else table.select(options.columns)


def _equal_to(values: np.ndarray, code: float) -> np.ndarray:
    """Which values are a code, as it is or after rounding to single precision."""
    with np.errstate(over="ignore"):
        single = float(np.float32(code))
    return (values == code) | (values == single if np.isfinite(single) else False)


def _warn_of_codes(table: Table) -> None:
    """Point out a smallest or largest value that is a usual code for a gap, far from all the others."""
    values = table.values
    extremes = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])
    for code in (*_USUAL_CODES, *_USUAL_HUGE_CODES):
        if not _equal_to(extremes, code).any():
            continue
        coded = _equal_to(values, code)
        others = values[~coded & np.isfinite(values)]
        if len(others) > 1 and np.abs(others - code).min() > _FAR_OUTSIDE * np.ptp(others):
            warn(
                f"{table.source} has {int(coded.sum())} cell(s) of {code:g}, far from its other values; if that marks "
                f"a missing value, set missing={code:g}",
                DataWarning,
            )


def read_file(path: PathLike, options: Options) -> Table:
    """As `read_table`, but `categorical` may name columns that the file lacks."""
    file, name = locate(path)
    kind = find_format(file)
    if kind == "text" and not file.stat().st_size:
        raise NoRowsError(f"{file} holds no rows of numbers, since it is empty; check what was saved")
    if kind in COMPRESSED:
        with tempfile.TemporaryDirectory() as folder:
            unpack(file, kind, inner := Path(folder, file.stem))
            table = _read_as(find_format(inner), inner, name, options, file)
        table = dataclasses.replace(table, source=str(path))
    else:
        table = _read_as(kind, file, name, options, file)
    numeric = np.array([not words for words in table.levels]) if table.levels else True
    for code in options.missing_codes:
        if not isinstance(code, str):
            table.values[_equal_to(table.values, code) & numeric] = np.nan
    _warn_of_codes(table)
    return table


def read_table(
    path: PathLike,
    *,
    columns: Sequence[Column] | None = None,
    transpose: bool = False,
    header: bool | None = None,
    id_column: Column | bool | None = None,
    skip: int = 0,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    missing: Missing = (),
    categorical: Sequence[str] = (),
) -> Table:
    """Read a text table, a workbook, or a Parquet, NumPy, MATLAB, HDF5, NetCDF or Zarr file, compressed or not.

    The layout is worked out from the file. Where that is ambiguous, the error names the option that settles it.

    Args:
        path: The file; `file:name` picks variables or a sheet, or columns of a table (`shot.txt:time,speed`,
            `shot.txt:0,3` or `shot.txt:speed_*`).
        columns: Keep these: by name in any case, by a wildcard, or by position from 0.
        transpose: The file has one column a run.
        header: Whether the first row names the columns.
        id_column: The name or position of the run ids, or False to ignore any ids.
        skip: Lines to pass over at the top.
        delimiter: One character; " " stands for any white space.
        decimal: "." or ","; the other mark may then group thousands.
        encoding: A text encoding such as "cp1251".
        missing: Numbers or words that stand for a missing value, such as -9999 or "failed".
        categorical: Columns to read as levels although they hold numbers too. Those of words alone need no naming.

    Returns:
        The numbers, with whatever names, ids, levels, axes and units the file gives.

    Raises:
        FileError: The file is missing, malformed, ambiguous or too large.

    Example:
        `design = read_table("dakota.dat:speed,depth")`
    """
    options = Options(encoding, delimiter, decimal, header, skip, id_column, transpose, columns, missing, categorical)
    table = read_file(path, options)
    find_columns(categorical, table.names, table.values.shape[1], table.source)
    return table
