"""Rows of cells from an Excel workbook."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchfgp._support import optional_import
from torchfgp.errors import FileError
from torchfgp.io._source import MAX_TEXT_BYTES, Options, choose, require_size, require_unpacked_size
from torchfgp.io._text import Row, Sheet

_LAST_ROW = 2**20  # Excel's own limit


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    return sheet.iter_rows(max_row=None, values_only=True)


def _holds_numbers(sheet: Any) -> bool:
    rows = zip(range(1000), _values(sheet), strict=False)
    return any(isinstance(value, int | float) for _, row in rows for value in row)


def _rows(sheet: Any, formulas: Any, source: str, options: Options) -> Iterator[Row]:
    """Cells as text, which keeps every digit. A workbook leaves out empty cells at the end of a row."""
    width, rows, gaps = 0, [], False
    for line, values in enumerate(_values(sheet), 1):
        if line > _LAST_ROW:
            raise FileError(f"{source} has more than {_LAST_ROW:,} rows, which Excel does not allow; save it as CSV")
        cells = ["" if value is None else str(value) for value in values]
        if options.decimal == ",":
            cells = [c.replace(".", ",") if isinstance(v, float) else c for c, v in zip(cells, values, strict=True)]
        gaps |= None in values
        while cells and not cells[-1].strip():
            cells.pop()
        if cells and line > options.skip:
            remark = cells[0].startswith("# ") and len(cells) == 1
            rows.append(Row(line, [], cells[0]) if remark else Row(line, cells))
            width = max(width, len(cells))
            require_size((len(rows), width), source)
    if gaps:
        _require_results(sheet, formulas(), source)
    return (row._replace(cells=row.cells + [""] * (width - len(row.cells))) if row.cells else row for row in rows)


def _require_results(sheet: Any, formulas: Any, source: str) -> None:
    """Refuse formulas that were never calculated, which would pass for missing values."""
    formulas.reset_dimensions()
    sheet.reset_dimensions()
    for results, cells in zip(sheet.iter_rows(), formulas.iter_rows(), strict=False):
        for result, cell in zip(results, cells, strict=False):
            if cell.data_type == "f" and result.value is None and result.data_type != "str":
                raise FileError(
                    f"{source}, cell {cell.coordinate}: a formula with no saved result; open and save the workbook "
                    "in a spreadsheet program"
                )


def open_workbook(path: Path, name: str | None, options: Options) -> Sheet:
    """The named sheet, or the only visible one with numbers in it."""
    openpyxl = optional_import("openpyxl", extra="files", purpose=f"reading {path}")
    require_unpacked_size(path, MAX_TEXT_BYTES)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, never values

        def book(data_only: bool) -> Any:
            return openpyxl.load_workbook(stack.enter_context(path.open("rb")), read_only=True, data_only=data_only)

        sheets = {sheet.title: sheet for sheet in book(True).worksheets}
        known = list(sheets)
        if name is None and len(known) > 1:
            visible = [title for title in known if sheets[title].sheet_state == "visible"]
            known = [title for title in visible if _holds_numbers(sheets[title])] or visible
        title = choose(path, name, known, "sheet")
        source = f"{path}:{title}"
        return Sheet(_rows(sheets[title], lambda: book(False)[title], source, options), source)
