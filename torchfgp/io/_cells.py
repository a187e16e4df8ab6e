"""From rows of cells, out of a text file or a workbook, to a `Table`."""

import itertools
import operator
import re
from collections.abc import Iterator

import numpy as np

from torchfgp._support import warn
from torchfgp.errors import DataWarning, FileError
from torchfgp.io import _numbers
from torchfgp.io._layout import AXIS_NAMES, Layout, clean_label, find_layout, is_id_name
from torchfgp.io._source import Options, require_size
from torchfgp.io._table import Table, find_columns, folded
from torchfgp.io._text import Row, Sheet

_HEAD_ROWS, _HEAD_CELLS = 300, 20_000  # what the layout is judged on
_BLOCK_CELLS = 100_000
_NOTES = re.compile(r"(?:note|remark|comment|description)s?", re.IGNORECASE)
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


def _take_head(rows: Iterator[Row]) -> list[Row]:
    head, count, cells = [], 0, 0
    for row in rows:
        head.append(row)
        count, cells = count + bool(row.cells), cells + len(row.cells)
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


def _holds_notes(layout: Layout, column: int) -> bool:
    return layout.kinds[column] != "number" and bool(layout.names and _NOTES.fullmatch(layout.names[column]))


def _find_id_column(layout: Layout, used: list[int], options: Options, source: str) -> int | None:
    names = layout.names and [layout.names[column] for column in used]
    if options.id_column is True:
        return used[0]
    if options.id_column is not None and options.id_column is not False:
        return used[find_columns([options.id_column], names, len(used), source)[0]]
    for column in used if len(used) > 1 else ():
        name = layout.names[column] if layout.names else None
        named = name is not None and is_id_name(name) and (name != "" or column == used[0])
        if column == used[0] and options.transpose and name is not None and (named or folded(name) in AXIS_NAMES):
            return column
        if named or column == used[0]:
            cells = [row.cells[column].strip() for row in layout.body if len(row.cells) > column]
            whole = all(cell.removesuffix(".0").isdigit() for cell in cells)
            if layout.kinds[column] == "text" and (named or len(set(cells)) == len(cells)):
                return column
            asked_for = name is not None and name in (options.columns or ())
            if named and whole and not asked_for:
                return column
    return None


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
        advice = "correct it, or write NaN for a missing value"
        if _numbers.kind(cells[index]) == "number":
            advice = f"the decimal mark here is {marks[0]!r}: use one mark throughout, or set decimal"
        elif layout.kinds[column] == "text":
            advice = "leave the column out with columns, name it as id_column, or code its levels as 0/1 columns"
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


def _meaningful(names: list[str] | None) -> tuple[str, ...] | None:
    """The names, unless they only count the columns from 0."""
    return None if names is None or names == [str(count) for count in range(len(names))] else tuple(names)


def to_table(sheet: Sheet, options: Options) -> Table:
    """Read all of a sheet's rows, transposing them and choosing columns as the options say."""
    rows = (row for row in sheet.rows if not row.cells or row.cells[0].strip() or "".join(row.cells).strip())
    layout = find_layout(_take_head(rows), sheet, options)
    used = _used_columns(layout)
    id_column = _find_id_column(layout, used, options, sheet.source) if used else None
    columns = [column for column in used if column != id_column and not _holds_notes(layout, column)]
    if not columns or not layout.body:
        raise FileError(f"{sheet.source} holds no numbers besides its header and run ids; check header and id_column")
    if options.columns is not None and not options.transpose:
        known = layout.names and [layout.names[column] for column in columns]
        columns = [columns[index] for index in find_columns(options.columns, known, len(columns), sheet.source)]
    marks = _find_decimal(layout, columns, sheet, options)
    blocks, ids = [], []
    for block in _blocks(rows, layout, used, sheet.source):
        blocks.append(_parse_block(block, columns, marks, layout, sheet.source))
        if id_column is not None:
            ids += [clean_label(row.cells[id_column]) for row in block]
    values = np.concatenate(blocks)
    labels = [layout.names[column] for column in columns] if layout.names else []
    _warn_of_doubts(labels, ids, sheet)
    if options.transpose:
        values, labels, ids = np.ascontiguousarray(values.T), ids, labels
    names = _meaningful(labels or None)
    kept_ids = tuple(ids) if ids and options.id_column is not False else None
    table = Table(values, names, kept_ids, _numbers.coords_from_names(names, marks[0]), sheet.source)
    return table.select(options.columns) if options.transpose and options.columns is not None else table
