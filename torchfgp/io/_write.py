"""Writing tables: whole or not at all, with every digit, a block at a time."""

import csv
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp._support import atomic_path
from torchfgp.errors import InputError
from torchfgp.io import _numbers
from torchfgp.io._layout import is_id_name
from torchfgp.io._source import PathLike
from torchfgp.io._table import Table

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t", "": ","}
_CELLS_AT_ONCE = 100_000


def _as_text(label: object) -> str:
    """A label that no spreadsheet takes for a formula, and no reader for a comment."""
    text = " ".join(str(label).split())
    risky = text.startswith(("=", "+", "-", "@", "#", "%", "!", "//")) and _numbers.kind(text) != "number"
    return f"'{text}" if risky else text


def _blocks(values: Any) -> Iterator[np.ndarray]:
    shape = None
    for block in values if isinstance(values, Iterator) else [values]:
        try:
            array = np.asarray(block.detach().cpu() if hasattr(block, "detach") else block)
            array = np.atleast_1d(array.astype(np.float64, casting="same_kind", copy=False))
        except (TypeError, ValueError) as error:
            raise InputError(f"values must be a rectangular array of real numbers ({error})") from error
        if shape not in (None, array.shape[1:]):
            raise InputError(f"values has a block with rows of shape {array.shape[1:]} after rows of shape {shape}")
        shape = array.shape[1:]
        yield array
    if shape is None:
        raise InputError("values gave no blocks; there is nothing to write")


def _write_npy(path: Path, blocks: Iterator[np.ndarray]) -> None:
    rows = 0
    with path.open("wb") as file:
        for block in blocks:  # NumPy pads the header so that the row count can grow in place
            rows += len(block)
            file.seek(0)
            header = {"descr": "<f8", "fortran_order": False, "shape": (rows, *block.shape[1:])}
            np.lib.format.write_array_header_1_0(file, header)
            file.seek(0, 2)
            file.write(np.ascontiguousarray(block, dtype="<f8").data)


def _write_text(
    path: Path, blocks: Iterator[np.ndarray], names: Sequence[Any] | None, ids: Sequence[Any] | None, delimiter: str
) -> None:
    first = next(blocks)
    width = int(np.prod(first.shape[1:]))
    header = [f"y{column}" for column in range(width)] if names is None else [_as_text(name) for name in names]
    if len(header) != width or not width:
        raise InputError(f"names has {len(header)} entries but values has {width} columns; give one name a column")
    # Without an id column, a reader would take these headers for data, or their first column for ids.
    labelled = ids is not None or is_id_name(header[0]) or any(_numbers.kind(name) != "text" for name in header)
    labels = map(_as_text, itertools.count() if ids is None else ids)
    rows, step = 0, max(1, _CELLS_AT_ONCE // width)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(["run", *header] if labelled else header)
        for block in itertools.chain([first], blocks):
            rows += len(block)
            for start in range(0, len(block), step):
                lines = block[start : start + step].reshape(-1, width).tolist()
                if labelled:
                    writer.writerows([label, *line] for line, label in zip(lines, labels, strict=False))
                else:
                    file.writelines(delimiter.join(map(repr, line)) + "\n" for line in lines)
    if ids is not None and len(ids) != rows:
        raise InputError(f"ids has {len(ids)} entries but values has {rows} rows; give one id a row")


def require_table_path(path: PathLike) -> str:
    """The suffix of a path that `write_table` can write."""
    suffix = Path(path).suffix.lower()
    if suffix != ".npy" and suffix not in _DELIMITERS:
        raise InputError(f"cannot write a table to {path}; end its name in .csv, .tsv or .npy")
    return suffix


def write_table(
    path: PathLike, values: Any, *, names: Sequence[Any] | None = None, ids: Sequence[Any] | None = None
) -> None:
    """Write a table that `read_table` reads back bit for bit. The file appears only once it is whole.

    Args:
        path: Ends in .csv, .tsv or .npy. A .npy file keeps the shape of a field, and no names or ids.
        values: A (rows, ...) array, tensor, data frame or `Table`, or an iterator of such blocks of rows.
        names: The header; by default the table's own, or y0, y1 and so on. A name or an id that a spreadsheet would
            run as a formula gets a leading apostrophe.
        ids: One label a row, written as a first column called `run`.
    """
    suffix = require_table_path(path)
    if isinstance(values, Table):
        names, ids = values.names if names is None else names, values.ids if ids is None else ids
    elif names is None and any(isinstance(name, str) for name in getattr(values, "columns", ())):
        names = list(values.columns)
    with atomic_path(path) as scratch:
        if suffix == ".npy":
            _write_npy(scratch, _blocks(values))
        else:
            _write_text(scratch, _blocks(values), names, ids, _DELIMITERS[suffix])
