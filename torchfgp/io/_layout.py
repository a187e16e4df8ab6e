"""Work out, from the first rows of a sheet, where its numbers start and what its columns are called."""

import collections
import dataclasses
import re
import unicodedata
from collections.abc import Iterator

from torchfgp._names import is_axis_name, is_id_name, positions
from torchfgp._support import warn
from torchfgp.errors import DataWarning, FileError
from torchfgp.io._numbers import kind, narrowed
from torchfgp.io._source import NoRowsError, Options
from torchfgp.io._text import Row, Sheet, split

_PREFIXED_UNIT = r"[pnu\xb5\u03bcmcdhkMG]?(?:[msgKNJWVAlL]|Pa|Hz|eV|bar|mol|rad|Ohm)"
_ONE_UNIT = rf"(?:{_PREFIXED_UNIT}|\xb0[CF]?|%|deg[CF]?|sec|min|h|hr|days?|rpm|psi|ppm|ft|in)(?:\^?-?[1-4]|[\xb2\xb3])?"
_BRACKETED = re.compile(r"\[.*\]|\(.*\)|-?")
_UNIT = re.compile(rf"{_BRACKETED.pattern}|(?:1/)?{_ONE_UNIT}(?:[/*. \xb7]{_ONE_UNIT})*")
_NUMBER_WITH_A_SLIP = re.compile(r"[-+(]*[\dOolI]*[.,]+\d\S*|-?\d+[OoI]\d*|-?\d+\.[OolI]\S*|\*{3,}")
_COMSOL_NAME = re.compile(
    r"\S+(?: \([^()]*(?:\([^()]*\)[^()]*)*\))?(?: @ (?:\d+: )?[^\s=]+=\S+(?:(?<=[,;]) [^\s=]+=\S+)*)?"
)
_HEADER_LINES = 20  # how far down a header with declared levels is looked for
_RULE = re.compile(r"[-=_*#+|:\s]*")


@dataclasses.dataclass
class Layout:
    """The first rows of numbers, the kind of each column ("number", "text" or "missing"), and the header."""

    body: list[Row]
    kinds: list[str]
    names: list[str] | None = None


def heads_rows(name: str) -> bool:
    """Whether a column of this name labels the rows, as runs or as times; an empty name does."""
    return not name or is_id_name(name) or is_axis_name(name)


def clean_label(cell: str) -> str:
    """A name or an id without padding, single quotes, or the apostrophe that keeps it from being a formula."""
    label = " ".join(unicodedata.normalize("NFC", narrowed(cell)).replace("\u200b", "").split())
    if len(label) > 2 and label[0] == label[-1] == "'":
        return label[1:-1]
    return label[1:] if label[:2] in ("'=", "'+", "'-", "'@", "'#", "'%", "'!", "'/") else label


def _column_kinds(rows: list[Row], kinds: dict[int, list[str]]) -> list[str]:
    """What each column mostly holds, in the rows of the usual width."""
    width = collections.Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    usual = [kinds[row.line] for row in rows if len(row.cells) == width]
    result = []
    for column in zip(*usual, strict=True):
        numbers, texts = column.count("number"), column.count("text")
        result.append("text" if texts > numbers else "number" if numbers else "missing")
    while len(result) > 1 and result[-1] == "missing" and _all_blank(rows, len(result) - 1):
        result.pop()
    return result


def _all_blank(rows: list[Row], column: int) -> bool:
    return not any(row.cells[column].strip() for row in rows if len(row.cells) > column)


def _labels_rows(layout: Layout, rows: list[Row]) -> bool:
    """Whether the first column is text or distinct whole numbers."""
    cells = [row.cells[0].strip() for row in rows]
    return layout.kinds[0] == "text" or (all(map(str.isdigit, cells)) and len(set(cells)) == len(cells))


def _readings(row: Row, sheet: Sheet, width: int) -> Iterator[list[str]]:
    """The ways to cut a line above the numbers into names, the likeliest first."""
    text = row.text.strip(" ")
    if not row.cells:
        text = text.lstrip("#%!/ ")
        if sheet.delimiter is not None and sheet.delimiter != " ":
            yield split(text, sheet.delimiter)
        yield split(text, " " if sheet.delimiter == " " or not re.search("[,;]", text) else ",")
    else:
        yield row.cells
    if sheet.delimiter == " ":
        yield split(re.sub(r"(?<=\S) (?=[\[(])", "\0", text), " ")  # time [s]
        yield re.split(r"\s{2,}|\t", text.strip())
        yield _COMSOL_NAME.findall(text)  # T (K) @ t=0.1, a=2
        if row.cells and width == 1:
            yield [text]


def _names(row: Row, sheet: Sheet, layout: Layout) -> list[str] | None:
    """The names in a line, if it has one for each column."""
    width = len(layout.kinds)
    readings = [[clean_label(cell.replace("\0", " ")) for cell in cells] for cells in _readings(row, sheet, width)]
    if width == 1 and not row.cells:
        readings = readings[:2]  # a remark of several words is no name
    for cells in readings:
        while len(cells) > width and not cells[-1]:
            cells.pop()
        spare = len(cells) - width  # named columns with nothing in them
        if spare >= 0 and (spare == 0 or all(len(below.cells) >= len(cells) for below in layout.body)):
            if row.cells and width > 2 and sum(map(bool, cells)) == 1 and layout.kinds.count("number") > 1:
                return None  # a title, padded by a spreadsheet
            return cells
    words = row.cells and ('"' in row.text or all(kind(cell) == "text" for cell in row.cells))
    if words and len(readings[0]) == width - 1 > 0 and _labels_rows(layout, layout.body):
        return ["", *readings[0]]  # R leaves the corner out
    return None


def _is_units(names: list[str]) -> bool:
    """Whether a line holds units. Bare letters, as in `m, g`, could as well be names."""
    if all(map(_BRACKETED.fullmatch, names[1:] or names)):
        return True
    are_letters = all(len(name) == 1 and name.isalpha() for name in names)
    return len(names) > 1 and not are_letters and all(map(_UNIT.fullmatch, names))


def _is_mistyped_run(cells: list[str], layout: Layout, has_header: bool) -> bool:
    """Whether a line that is not all numbers is a first row of data all the same.

    Below a line that could be the header, less is needed: `2x` is then a slip, and elsewhere a name like `10m`.
    """
    if cells and heads_rows(cells[0]) and len(cells) == len(layout.kinds):
        return False  # run, 0.1, 0.2
    if has_header:
        cells = [cell for cell, usual in zip(cells, layout.kinds, strict=False) if usual == "number"]

    def is_slip(cell: str) -> bool:
        return bool(_NUMBER_WITH_A_SLIP.fullmatch(cell)) or (has_header and cell[:1].isdigit())

    looks = ["number" if is_slip(cell) else kind(cell) for cell in cells]
    return "number" in looks and looks.count("number") >= looks.count("text")


def _is_labelled_like_the_rest(cells: list[str], layout: Layout) -> bool:
    """Whether a line's id or level is of the same make as those below it, as r1 is of r2."""
    for column, (cell, usual) in enumerate(zip(cells, layout.kinds, strict=False)):
        below = {re.sub(r"\d+", "0", clean_label(row.cells[column])) for row in layout.body if row.cells[column:]}
        if usual == "text" and cell and re.sub(r"\d+", "0", cell) in below:
            return True
    return False


def _is_rule(row: Row) -> bool:
    """Whether a line is only drawn, and is no row of the stars that Fortran prints for numbers too wide."""
    overflowed = len(row.cells) > 1 and all(set(cell.strip()) == {"*"} for cell in row.cells)
    return not overflowed and _RULE.fullmatch(row.text or "".join(row.cells)) is not None


def _refuse_half_header(row: Row, where: str, layout: Layout) -> None:
    pairs = zip(row.cells, layout.kinds, strict=False)
    cause = next((f" ({cell[:40]!r} is text)" for cell, usual in pairs if kind(cell) == "text" != usual), "")
    raise FileError(
        f"{where}: {_shown(row)} is neither a header nor a row of {len(layout.kinds)} numbers{cause}; "
        f"correct it, or set header=true or skip={row.line}"
    )


def _find_names(above: list[Row], sheet: Sheet, layout: Layout, options: Options) -> list[str] | None:
    """The header among the lines above the numbers: the last plain line, or else the last comment."""
    above = [row for row in above if not _is_rule(row)]
    plain = [row for row in above if row.cells]
    candidates = plain if plain and _names(plain[-1], sheet, layout) else above
    if not candidates:
        return None
    row = candidates[-1]
    where = f"{sheet.source}, line {row.line}"
    names = _names(row, sheet, layout)
    before = _names(candidates[-2], sheet, layout) if len(candidates) > 1 else None
    if before and names and _is_units(names):
        return before
    has_header = bool(before and candidates[-2].cells and (len(before) > 1 or " " not in before[0]))
    mistyped = _is_mistyped_run(names or [cell.strip() for cell in row.cells], layout, has_header and bool(row.cells))
    if row.cells and before and names and not heads_rows(names[0]) and _is_labelled_like_the_rest(names, layout):
        mistyped = True
    has_numbers = names is not None and "number" in map(kind, names) and not heads_rows(names[0])
    if (mistyped or has_numbers) and not row.cells and not options.header:
        return _find_names(candidates[:-1][-_HEADER_LINES:], sheet, layout, options)  # a run that was commented out
    if mistyped and (not options.header or (has_header and "text" in map(kind, row.cells[1:]))):
        _refuse_half_header(row, where, layout)
    if names is None:
        if sum(bool(cell.strip()) for cell in row.cells) > 1:
            problem = f"{where}: {_shown(row)} does not give one name to each of the {len(layout.kinds)} columns"
            if sheet.delimiter != " ":
                raise FileError(f"{problem}; correct it, or set skip={row.line}")
            warn(f"{problem}, so it is taken as a title; quote names that hold spaces", DataWarning)
        return None
    if before and len(names) > 1 and row.cells and candidates[-2].cells and all(before[1:]):
        warn(
            f"{where}: this line and the one above could both name the columns, and this one is used; "
            "remove it if it holds units, or put them in brackets",
            DataWarning,
        )
    return names


def _shown(row: Row) -> str:
    return repr((row.text or ", ".join(row.cells)).strip()[:60])


def _starts_with_numeric_header(layout: Layout, sheet: Sheet) -> bool:
    """Whether a first row of numbers is a header: `run, 0.1, 0.2`, or pandas's `0, 1, 2`."""
    first, rest = layout.body[0], layout.body[1:]
    cells = [cell.strip() for cell in first.cells[: len(layout.kinds)]]
    if not rest or len(cells) < 2:
        return False
    if heads_rows(cells[0]) and _labels_rows(layout, rest):
        return True
    counting = len(cells) > 2 and cells == [str(count) for count in range(len(cells))]
    if counting and not any(cell.strip().lstrip("-").isdigit() for row in rest for cell in row.cells):
        warn(
            f"{sheet.source}, line {first.line} only counts the columns and is taken as a header; "
            "set header=false if it is a run",
            DataWarning,
        )
        return True
    return False


def _worded_columns(rows: list[Row], numeric: list[Row], kinds: list[str], options: Options) -> list[int]:
    """Columns of levels that their commonest cells hide: declared ones, and those where one level is `none`."""
    worded = []
    for column, usual in enumerate(kinds):
        cells = [row.cells[column].strip() for row in numeric if usual == "missing" and len(row.cells) == len(kinds)]
        if "none" in map(str.lower, cells) and "text" in map(kind, cells):
            worded.append(column)
    for row in rows[:_HEADER_LINES] if options.categorical else ():
        if len(row.cells) == len(kinds):
            found = positions(options.categorical, [clean_label(cell) for cell in row.cells])
            worded += [column for column in found if column is not None]
    return worded


def find_layout(head: list[Row], sheet: Sheet, options: Options) -> Layout:
    """Split the first rows into title, header and numbers."""
    rows = [row for row in head if row.cells]
    kinds = {row.line: [kind(cell) for cell in row.cells] for row in rows}
    numeric = [row for row in rows if "number" in kinds[row.line]]
    numeric = numeric or [row for row in rows if "text" not in kinds[row.line][1:] and "missing" in kinds[row.line]]
    if not numeric and len(rows) > 1 and (options.header or options.categorical):  # nothing but levels
        return Layout(rows[1:], ["text"] * len(rows[0].cells), [clean_label(cell) for cell in rows[0].cells])
    if not numeric:
        seen = f": line {rows[-1].line} is {_shown(rows[-1])}" if rows else ""
        raise NoRowsError(f"{sheet.source} holds no rows of numbers{seen}; check the file and its delimiter")
    columns = _column_kinds(numeric[len(numeric) // 2 :] if len(numeric) < 4 else numeric, kinds)
    for column in _worded_columns(rows, numeric, columns, options):
        columns[column] = "text"

    def holds_data(row: Row) -> bool:
        found = [have for have, usual in zip(kinds[row.line], columns, strict=False) if usual != "text"]
        return len(row.cells) >= len(columns) and "text" not in found and not _RULE.fullmatch("".join(row.cells))

    start = rows.index(next(filter(holds_data, numeric), numeric[0]))
    while start and holds_data(rows[start - 1]):  # runs with nothing but missing values
        start -= 1
    layout = Layout(rows[start:], columns)
    above = [row for row in head if row.line < rows[start].line]
    if options.header is False:
        layout.body = rows
        return layout
    layout.names = _find_names(above, sheet, layout, options)
    if layout.names is None and (options.header or _starts_with_numeric_header(layout, sheet)):
        layout.names = [clean_label(cell) for cell in layout.body.pop(0).cells[: len(columns)]]
    if layout.names is not None:
        layout.kinds += ["missing"] * (len(layout.names) - len(columns))
    return layout
