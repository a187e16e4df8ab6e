"""Writing tables: whole or not at all, with every digit, a block at a time."""

import contextlib
import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchfgp._names import is_id_name
from torchfgp._support import atomic_path
from torchfgp._types import ArrayLike
from torchfgp.errors import InputError
from torchfgp.io import _numbers
from torchfgp.io._source import PathLike
from torchfgp.io._table import Table, flat, words_in

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t", "": ","}
_CELLS_AT_ONCE = 100_000


def _as_text(label: object) -> str:
    """A label that no spreadsheet takes for a formula, and no reader for a comment."""
    text = " ".join(str(label).split())
    risky = text.startswith(("=", "+", "-", "@", "#", "%", "!", "//")) and _numbers.kind(text) != "number"
    return f"'{text}" if risky else text


def _as_numbers(values: Any) -> np.ndarray:
    try:
        block = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
        return np.atleast_1d(block.astype(np.float64, casting="same_kind", copy=False))
    except (TypeError, ValueError) as error:
        raise InputError(f"values must be a rectangular array of real numbers ({error})") from error


def _as_cell(value: object) -> object:
    if isinstance(value, complex):
        raise InputError("values must hold real numbers or levels, and is complex")
    return value if isinstance(value, float | int) else _as_text(value)


def _as_cells(values: Any) -> np.ndarray | None:
    """(rows, columns) cells of a table or a pandas frame that has levels or whole numbers, or else None."""
    if isinstance(values, Table) and values.levels:
        columns = [
            [math.nan if word is None else word for word in words_in(values, column)] if words else numbers
            for column, (words, numbers) in enumerate(zip(values.levels, flat(values).T.tolist(), strict=True))
        ]
    elif hasattr(values, "iloc") and values.ndim == 2 and any(dtype.kind != "f" for dtype in values.dtypes):
        columns = [column.astype(object).where(column.notna(), math.nan).tolist() for _, column in values.items()]
    else:
        return None
    return np.array([list(map(_as_cell, column)) for column in columns], dtype=object).T


class _Writer:
    """Takes blocks of rows, all of one shape."""

    def __init__(
        self, file: IO[Any], names: Sequence[Any] | None, ids: Sequence[Any] | None, delimiter: str | None, id_name: str
    ) -> None:
        self.file = file
        self.names = names
        self.ids = ids
        self.delimiter = delimiter
        self.id_name = id_name
        self.labelled = ids is not None
        self.rows = 0
        self.shape: tuple[int, ...] | None = None

    def __call__(self, values: Any) -> None:
        block = _as_cells(values) if self.delimiter is not None else None
        if block is None:
            block = _as_numbers(values)
        if self.shape not in (None, block.shape[1:]):
            raise InputError(f"values has rows of shape {block.shape[1:]} after rows of shape {self.shape}")
        if self.delimiter is None:
            self._write_npy(block)
        else:
            self._write_text(block.reshape(len(block), math.prod(block.shape[1:])), self.delimiter)
        self.rows += len(block)
        self.shape = block.shape[1:]

    def _write_npy(self, block: np.ndarray) -> None:
        header = {"descr": "<f8", "fortran_order": False, "shape": (self.rows + len(block), *block.shape[1:])}
        self.file.seek(0)  # NumPy pads the header so that the row count can grow in place
        np.lib.format.write_array_header_1_0(self.file, header)
        self.file.seek(0, 2)
        self.file.write(np.ascontiguousarray(block, dtype="<f8").data)

    def _header(self, width: int) -> list[str]:
        names = [f"y{column}" for column in range(width)] if self.names is None else list(map(_as_text, self.names))
        if len(names) != width or not width:
            raise InputError(f"names has {len(names)} entries but values has {width} columns; give one name a column")
        # Without an id column, a reader would take these names for data, or the first column for ids.
        self.labelled |= not names[0] or is_id_name(names[0]) or any(_numbers.kind(name) != "text" for name in names)
        return [self.id_name, *names] if self.labelled else names

    def _write_text(self, block: np.ndarray, delimiter: str) -> None:
        writer = csv.writer(self.file, delimiter=delimiter, lineterminator="\n")
        if self.shape is None:
            # A first column of words that never repeat would be read back as ids.
            leading = block[:, 0].tolist() if block.dtype == object else []
            is_word = [isinstance(cell, str) for cell in leading]
            self.labelled |= any(is_word) and len(set(leading)) == len(leading)
            writer.writerow(self._header(block.shape[1]))
        step = max(1, _CELLS_AT_ONCE // block.shape[1])
        for start in range(0, len(block), step):
            lines = block[start : start + step].tolist()
            first = self.rows + start
            if self.labelled:
                labels = range(first, first + step) if self.ids is None else self.ids[first : first + step]
                writer.writerows([_as_text(label), *line] for label, line in zip(labels, lines, strict=False))
            elif block.dtype == object:
                writer.writerows(lines)
            else:
                self.file.writelines(delimiter.join(map(repr, line)) + "\n" for line in lines)


def require_table_path(path: PathLike) -> str | None:
    """The delimiter for a path that a table can be written to, or None for .npy."""
    suffix = Path(path).suffix.lower()
    if suffix != ".npy" and suffix not in _DELIMITERS:
        raise InputError(f"cannot write a table to {path}; end its name in .csv, .tsv or .npy")
    return _DELIMITERS.get(suffix)


@contextlib.contextmanager
def table_writer(
    path: PathLike, names: Sequence[Any] | None, ids: Sequence[Any] | None, id_name: str = "run"
) -> Iterator[_Writer]:
    """A function to call with each block of rows, so that several tables can be written side by side."""
    delimiter = require_table_path(path)
    with (
        atomic_path(path) as scratch,
        scratch.open("wb") if delimiter is None else scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        yield (writer := _Writer(file, names, ids, delimiter, id_name))
        if writer.shape is None:
            raise InputError("values gave no blocks; there is nothing to write")
        if ids is not None and len(ids) != writer.rows:
            raise InputError(f"ids has {len(ids)} entries but values has {writer.rows} rows; give one id a row")


def write_table(
    path: PathLike,
    values: ArrayLike | Iterator[ArrayLike],
    *,
    names: Sequence[Any] | None = None,
    ids: Sequence[Any] | None = None,
) -> None:
    """Write a table that `read_table` reads back bit for bit. The file appears only once it is whole.

    Args:
        path: Ends in .csv, .tsv or .npy. A .npy file keeps the shape of a field, and no names or ids.
        values: A (rows, ...) array, tensor, data frame or `Table`, or an iterator of such blocks of rows.
            Levels are written as their words.
        names: The header; by default the table's own, or y0, y1 and so on. A name or an id that a spreadsheet would
            run as a formula gets a leading apostrophe.
        ids: One label a row, written as a first column called `run`.

    Example:
        `write_table("mean.csv", prediction.mean, names=["drag", "lift"])`
    """
    if isinstance(values, Table):
        names = values.names if names is None else names
        ids = values.ids if ids is None else ids
    elif names is None and any(isinstance(name, str) for name in getattr(values, "columns", ())):
        names = list(getattr(values, "columns", ()))
    with table_writer(path, names, ids) as write:
        for block in values if isinstance(values, Iterator) else [values]:
            write(block)
