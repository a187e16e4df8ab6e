"""Parquet and Arrow (Feather) files."""

from pathlib import Path
from typing import Any

import numpy as np

from torchfgp._support import optional_import
from torchfgp.errors import FileError
from torchfgp.io._cells import finish
from torchfgp.io._roles import Sample, find_roles, read_dates
from torchfgp.io._source import NoRowsError, Options, reading, require_size
from torchfgp.io._table import Table, as_id, encode_levels

_SAMPLE_ROWS = 300  # what the roles of the columns are judged on


def _read_frame(path: Path, kind: str) -> Any:
    """The file as a pandas frame, with any index that it stored as leading columns."""
    optional_import("pyarrow", extra="files", purpose=f"reading {path}")
    import pandas as pd
    import pyarrow.parquet

    with reading(path, kind):
        if kind == "Parquet":
            described = pyarrow.parquet.read_metadata(path)
            require_size((described.num_rows, described.num_columns), path)
        frame = pd.read_parquet(path) if kind == "Parquet" else pd.read_feather(path)
    if frame.empty:
        raise NoRowsError(f"{path} holds no rows; check what was saved")
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = ["" if name is None else name for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    return frame


def _spread_lists(frame: Any, path: Path) -> list[tuple[str, Any]]:
    """The named columns, where one that holds a list in each cell gives a column for each entry."""
    import pandas as pd

    columns = []
    for name, column in frame.items():
        lengths = {len(cell) for cell in column if isinstance(cell, np.ndarray)} if column.dtype == object else set()
        if len(lengths) > 1:
            raise FileError(f"{path}, column {name!r}: its lists differ in length; save a row for each run and time")
        if not lengths:
            columns.append((str(name), column))
            continue
        gap = np.full(lengths.pop(), np.nan)
        block = np.stack([gap if cell is None else cell for cell in column])
        columns += [(f"{name}_{count}", pd.Series(entries)) for count, entries in enumerate(block.T)]
    return columns


def _holds_numbers(column: Any) -> bool:
    import pandas as pd

    return pd.api.types.infer_dtype(column) in ("floating", "integer", "mixed-integer-float", "decimal", "empty")


def _words(column: Any, options: Options) -> list[str | None]:
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return [None if is_gap or cell in options.missing_codes else as_id(cell) for cell, is_gap in cells]


def _sample(name: str, column: Any, options: Options) -> Sample:
    cells = [word or "" for word in _words(column.iloc[:_SAMPLE_ROWS], options)]
    return Sample(name, "number" if _holds_numbers(column) else "text", cells)


def read_columnar(path: Path, kind: str, options: Options) -> Table:
    """Read the columns by the same rules as those of a text table."""
    columns = _spread_lists(_read_frame(path, kind), path)
    roles = find_roles([_sample(name, column, options) for name, column in columns], options, str(path))
    values = []
    levels = []
    names = []
    for position in roles.data:
        name, column = columns[position]
        words = None
        if position in roles.dates:
            numbers, name = read_dates(_words(column, options), name, str(path))
        elif position in roles.levels or column.dtype == "category":
            numbers, words = encode_levels(_words(column, options))
        elif _holds_numbers(column):
            numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            raise FileError(
                f"{path}, column {name!r}: {column.dtype} values are not numbers; leave it out with columns"
            )
        values.append(numbers)
        levels.append(words)
        names.append(name)
    id_name, id_column = (None, None) if roles.ids is None else columns[roles.ids]
    ids = None if id_column is None else tuple(map(as_id, id_column.tolist()))
    return finish(Table(np.stack(values, 1), tuple(names), ids, None, str(path), tuple(levels), id_name), options)
