"""From rows of cells, out of a text file or a workbook, to a `Table`."""

import dataclasses
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchfgp._names import folded, header_points, is_id_name, split_unit
from torchfgp._support import warn
from torchfgp.errors import DataWarning, FileError
from torchfgp.io import _numbers
from torchfgp.io._layout import Layout, clean_label, find_layout
from torchfgp.io._roles import Sample, find_roles, level_of, read_dates
from torchfgp.io._source import NoRowsError, Options, require_size
from torchfgp.io._table import Axis, Table, encode_levels, require_numbers
from torchfgp.io._text import Row, Sheet

_HEAD_ROWS = 300  # what the layout is judged on
_HEAD_CELLS = 20_000
_BLOCK_CELLS = 100_000
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


def _take_head(rows: Iterator[Row]) -> list[Row]:
    head = []
    count = cells = 0
    for row in rows:
        head.append(row)
        count += bool(row.cells)
        cells += len(row.cells)
        if count >= _HEAD_ROWS or (cells >= _HEAD_CELLS and count >= 8):
            break
    return head


def _used_columns(layout: Layout) -> list[int]:
    """All columns but a spreadsheet's margins, which have no name and nothing in them."""

    def is_margin(column: int) -> bool:
        if layout.kinds[column] != "missing" or (layout.names and layout.names[column]):
            return False
        at_edge = layout.names is not None or set(layout.kinds[:column]) <= {"missing"}
        return at_edge and not any("".join(row.cells[column : column + 1]).strip() for row in layout.body)

    return [column for column in range(len(layout.kinds)) if not is_margin(column)]


def _samples(layout: Layout, used: list[int]) -> list[Sample]:
    return [
        Sample(
            layout.names[column] if layout.names else None,
            layout.kinds[column],
            [clean_label(row.cells[column]) for row in layout.body if len(row.cells) > column],
        )
        for column in used
    ]


def _blank_out(rows: Iterator[Row], words: set[str]) -> Iterator[Row]:
    """Rows in which the user's words for a missing value are NaN."""
    for row in rows:
        yield row._replace(cells=["nan" if cell.strip() in words else cell for cell in row.cells])


def _find_decimal(layout: Layout, columns: list[int], sheet: Sheet, options: Options) -> tuple[str, bool]:
    """The decimal mark, and whether the other mark may group thousands."""
    if options.decimal is not None:
        return options.decimal, True
    cells = [(row.line, row.cells[column]) for row in layout.body for column in columns if column < len(row.cells)]
    decimal, grouped = _numbers.find_decimal(cell for _, cell in cells)
    if decimal is not None:
        return decimal, grouped
    for line, cell in cells:
        if "," in cell and _numbers.kind(cell) == "number":
            if sheet.delimiter == ";":
                return ",", False
            raise FileError(
                f"{sheet.source}, line {line}: the comma in {cell.strip()!r} could mark decimals or thousands; "
                "set decimal=',' or decimal='.'"
            )
    return ".", False


def _blocks(rows: Iterator[Row], layout: Layout, used: list[int], source: str) -> Iterator[list[Row]]:
    """The rows of numbers, a few at a time, each checked for its width."""
    width = len(layout.kinds)
    margins = sorted(set(range(width)) - set(used))
    data = (row for row in itertools.chain(layout.body, rows) if row.cells)
    count = 0
    while block := list(itertools.islice(data, max(1, _BLOCK_CELLS // width))):
        require_size((count := count + len(block), width), source)
        for line, cells, text in block:
            if len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip()):
                raise FileError(
                    f"{source}, line {line}: {len(cells)} cell(s) where the other rows have {width}, in "
                    f"{(text or ', '.join(cells)).strip()[:40]!r}; write NaN for a missing value, and start a "
                    "remark with #"
                )
            if margins and any(cells[column].strip() for column in margins):
                raise FileError(f"{source}, line {line}: a value in a column that has no name; name or empty it")
        yield block


def _parse_block(
    block: list[Row], columns: list[int], marks: tuple[str, bool], layout: Layout, source: str
) -> np.ndarray:
    if not columns:
        return np.empty((len(block), 0))
    pick = operator.itemgetter(*columns)
    picked = [pick(row.cells) for row in block]
    cells = picked if len(columns) == 1 else list(itertools.chain.from_iterable(picked))
    values = _numbers.parse_plain(cells, marks[0])
    if values is not None:
        return values.reshape(len(block), -1)
    parsed = [_numbers.parse(cell, *marks) for cell in cells]
    if None in parsed:
        index = parsed.index(None)
        row, column = block[index // len(columns)], columns[index % len(columns)]
        advice = "correct it, or set missing if it marks a missing value, or categorical if the column has levels"
        if _numbers.kind(cells[index]) == "number":
            advice = f"the decimal mark here is {marks[0]!r}: use one mark throughout, or set decimal"
        elif layout.kinds[column] == "text":
            advice = (
                "write plain numbers, leave the column out with columns, or list it in categorical if it has levels"
            )
        label = repr(layout.names[column]) if layout.names else f"{column} (from 0)"
        raise FileError(f"{source}, line {row.line}, column {label}: {cells[index][:40]!r} is not a number; {advice}")
    return np.array(parsed, dtype=np.float64).reshape(len(block), -1)


def _warn_of_doubts(labels: list[str], ids: list[str], sheet: Sheet) -> None:
    foreign = next((label for label in labels + ids if not label.isascii()), None) if sheet.guessed_encoding else None
    if foreign:
        warn(
            f"{sheet.source} is not UTF-8 and is read as {sheet.guessed_encoding}, which gives {foreign!r}; "
            "set encoding if that is wrong",
            DataWarning,
        )
    if ids and folded(ids[-1]) in _SUMMARIES:
        warn(
            f"{sheet.source} ends in a row called {ids[-1]!r}, which is read as a run; remove it if it is not",
            DataWarning,
        )


def _warn_of_twins(levels: Sequence[str], source: str) -> None:
    """Levels that differ only in case or in a last punctuation mark may be one, mistyped."""
    first: dict[str, str] = {}
    for level in levels:
        twin = first.setdefault(level.rstrip(".,;").casefold(), level)
        if twin != level:
            warn(f"{source} has the level {level!r} beside {twin!r}; correct it if they are one", DataWarning)
            return


def _meaningful(names: Sequence[str] | None) -> tuple[str, ...] | None:
    """The names, unless they only count the columns from 0."""
    return None if not names or list(names) == [str(count) for count in range(len(names))] else tuple(names)


def _with_header_axis(table: Table, axis_header: str | None, decimal: str) -> Table:
    """A table with the coordinates that its names give, and with their axis if that has a name."""
    found = header_points(table.names or ())
    coords = _numbers.coords_from_names(table.names, decimal)
    if coords is None and found is not None:
        coords = found.values[:, None]
    name, unit = split_unit(axis_header or (found and found.axis) or "")
    if coords is None or not name or is_id_name(name) or table.levels or not table.names:
        return dataclasses.replace(table, coords=coords)
    axes = {name: Axis((name,), coords[:, 0], unit or (found.unit if found else None))}
    quantity, own_unit = split_unit(table.names[0].rpartition("@")[0])  # COMSOL's T (K) @ t=0.1
    labels: dict[str, Any] = {"quantity": quantity or None, "unit": own_unit}
    return dataclasses.replace(table, coords=coords, dims=("run", name), axes=axes, **labels)


def finish(table: Table, options: Options, decimal: str = ".") -> Table:
    """A table of columns, transposed if the options say so, with the coordinates that its header gives."""
    names = table.names
    ids = table.ids
    axis_header = table.id_name if options.transpose else None
    if options.transpose:
        table = Table(np.ascontiguousarray(require_numbers(table).values.T), source=table.source)
        names, ids = ids, names
    names = _meaningful(names)
    ids = None if options.id_column is False else ids
    table = _with_header_axis(dataclasses.replace(table, names=names, ids=ids), axis_header, decimal)
    return table.select(options.columns) if options.transpose and options.columns is not None else table


def to_table(sheet: Sheet, options: Options) -> Table:
    """Read all of a sheet's rows, transposing them and choosing columns as the options say."""
    rows: Iterator[Row] = (row for row in sheet.rows if not row.cells or any(map(str.strip, row.cells)))
    if words := {code.strip() for code in options.missing_codes if isinstance(code, str)}:
        rows = _blank_out(rows, words)
    layout = find_layout(_take_head(rows), sheet, options)
    used = _used_columns(layout)
    if not layout.body or not used:
        raise NoRowsError(f"{sheet.source} holds no numbers below its header; check the file and header")
    roles = find_roles(_samples(layout, used), options, sheet.source)
    columns = [used[position] for position in roles.data]
    id_column = None if roles.ids is None else used[roles.ids]
    texts: dict[int, list[str]] = {used[position]: [] for position in (*roles.levels, *roles.dates)}
    numeric = [column for column in columns if column not in texts]
    marks = _find_decimal(layout, numeric, sheet, options)
    blocks = []
    ids: list[str] = []
    for block in _blocks(rows, layout, used, sheet.source):
        blocks.append(_parse_block(block, numeric, marks, layout, sheet.source))
        for column, cells in texts.items():
            cells += [clean_label(row.cells[column]) for row in block]
        if id_column is not None:
            ids += [clean_label(row.cells[id_column]) for row in block]
    values = np.concatenate(blocks)
    header = list(layout.names or ())
    coded: dict[int, np.ndarray] = {}
    found: dict[int, tuple[str, ...]] = {}
    for column, cells in texts.items():
        if used.index(column) in roles.dates:
            coded[column], header[column] = read_dates(list(map(level_of, cells)), header[column], sheet.source)
        else:
            coded[column], found[column] = encode_levels(list(map(level_of, cells)))
            _warn_of_twins(found[column], sheet.source)
    if coded:
        parsed = iter(values.T)
        values = np.stack([coded[column] if column in coded else next(parsed) for column in columns], 1)
    levels = tuple(found.get(column) for column in columns)
    labels = [header[column] for column in columns] if header else []
    _warn_of_doubts([*labels, *itertools.chain.from_iterable(found.values())], ids, sheet)
    id_name = layout.names[id_column] if layout.names and id_column is not None else None
    table = Table(values, tuple(labels) or None, tuple(ids) or None, None, sheet.source, levels, id_name)
    return finish(table, options, marks[0])
