"""What each column of a table is: the runs' ids, numbers, levels, or bookkeeping to pass over."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchfgp import _names
from torchfgp.errors import FileError
from torchfgp.io import _numbers
from torchfgp.io._source import Options
from torchfgp.io._table import find_columns

# Positions pass over an id column with one of these names. They count any other, such as Dakota's eval_id.
_PLAIN_ID = re.compile(
    r"(?:run|row|case|sample|sim|simulation|experiment|member)?[ .-]?(?:id|no\.?|nr\.?|number|names?|index|#)?"
    r"|unnamed: 0"
)
_ROW_COUNTER = re.compile(r"(?:row)?[ .-]?(?:index|#|no\.?|nr\.?|number)?|unnamed: 0")
_NOTES = re.compile(r"(?:note|remark|comment|description)s?")
_QUANTITY = re.compile(r"\W{0,2}\d*[.,]\d.*|\W{0,2}\d+(?: ?%| \S+|[-/:]\d+[-/:]\d.*|:\d\d)|[$\xa3\u20ac].*|\*{3,}")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::[\d.]+)?)?")
_WORDS_FOR_NOTHING = ("none", "missing")  # missing among numbers, but levels among words


class Sample(NamedTuple):
    """A column's name, what it mostly holds ("number", "text" or "missing"), and its first cells."""

    name: str | None
    kind: str
    cells: list[str]

    @property
    def is_distinct(self) -> bool:
        return len(set(self.cells)) == len(self.cells)

    @property
    def can_label(self) -> bool:
        """Whether the cells could be ids: text, or whole numbers."""
        return self.kind == "text" or all(cell.removesuffix(".0").isdigit() for cell in self.cells)

    @property
    def holds_dates(self) -> bool:
        """Whether the column is called time or date, and its cells are such as 2024-03-01 or 2024-03-01T12:00."""
        return _names.is_axis_name(self.name or "") and all(map(_ISO_DATE.fullmatch, self.cells))

    @property
    def holds_levels(self) -> bool:
        """Whether the cells are words, and not numbers in disguise, such as `1.5 mm`, `20%` or dates."""
        return self.kind == "text" and not any(map(_QUANTITY.fullmatch, self.cells))


class Roles(NamedTuple):
    """Positions of the ids, of the columns to read in their order, and of those among them that hold text."""

    ids: int | None
    data: list[int]
    levels: list[int]
    dates: list[int]


def level_of(cell: str) -> str | None:
    """The level in a cell, or None if it is missing."""
    return None if _numbers.is_missing(cell) and cell.lower() not in _WORDS_FOR_NOTHING else cell


def read_dates(cells: Sequence[str | None], name: str, source: str) -> tuple[np.ndarray, str]:
    """A column of dates as days since 1970, and its name with that unit."""
    try:
        dates = np.array([cell or "NaT" for cell in cells], dtype="datetime64[us]")
    except ValueError as error:
        raise FileError(f"{source}, column {name!r}: {error}; write each date as 2024-03-01T12:00") from None
    return (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"), f"{name} [days since 1970-01-01]"


def _id_columns(samples: list[Sample], options: Options, source: str) -> list[int]:
    """Every column that labels the rows, and that the options do not claim as data."""
    names = [sample.name or "" for sample in samples]
    if options.id_column is True:
        return [0]
    if options.id_column is not None and options.id_column is not False:
        return find_columns([options.id_column], names if any(names) else None, len(samples), source)[:1]
    asked = [name for name in (*(options.columns or ()), *options.categorical) if isinstance(name, str)]
    claimed = set(_names.positions(asked, names))
    found = []
    for position, sample in enumerate(samples if len(samples) > 1 else ()):
        is_first = position == 0
        is_named = sample.name is not None and (_names.is_id_name(sample.name) if sample.name else is_first)
        if is_first and options.transpose and (is_named or _names.is_axis_name((sample.name or "").lower())):
            return [0]
        if position in claimed:
            continue
        is_first_of_words = is_first and sample.kind == "text" and sample.is_distinct
        if is_first_of_words or (is_named and sample.can_label):
            found.append(position)
    telling = [position for position in found if not _ROW_COUNTER.fullmatch(_names.folded(names[position]))]
    chosen = (telling or found)[:1]

    def is_spare(position: int) -> bool:
        """Whether a further column like an id is surely no input, as one called `number` could be."""
        is_vague = (
            position > 0 and samples[position].kind != "text" and _PLAIN_ID.fullmatch(_folded_name(samples[position]))
        )
        return samples[position].is_distinct and not is_vague

    return chosen + [position for position in found if position not in chosen and is_spare(position)]


def _counted(samples: list[Sample], ids: list[int], options: Options) -> list[int]:
    """The columns that positions count."""
    is_chosen = options.id_column is not None and options.id_column is not False
    plain = [
        position
        for position in sorted(ids)
        if is_chosen
        or (position == 0 and (options.transpose or samples[0].kind == "text"))
        or _PLAIN_ID.fullmatch(_names.folded(samples[position].name or ""))
    ]
    return [
        position
        for position, sample in enumerate(samples)
        if position not in plain[:1] and not (sample.kind != "number" and _NOTES.fullmatch(_folded_name(sample)))
    ]


def _folded_name(sample: Sample) -> str:
    return _names.folded(sample.name or "")


def find_roles(samples: list[Sample], options: Options, source: str) -> Roles:
    """Sort the columns by their names and first cells."""
    ids = _id_columns(samples, options, source)
    counted = _counted(samples, ids, options)
    is_dakota = _folded_name(samples[0]).lstrip("%") == "eval id"
    skipped = {*ids, *(position for position in counted if is_dakota and samples[position].name == "interface")}
    data = [position for position in counted if position not in skipped]
    if options.columns is not None and not options.transpose:
        names = [samples[position].name or "" for position in counted]
        found = find_columns(options.columns, names if any(names) else None, len(counted), source)
        data = [counted[index] for index in found]
        if any(isinstance(column, str) and "*" in column for column in options.columns):
            data = [position for position in data if position not in skipped]
    if not data:
        raise FileError(f"{source} holds no numbers besides its header and run ids; check header and id_column")
    declared = _names.positions(options.categorical, [sample.name or "" for sample in samples])
    levels = [position for position in data if position in declared or samples[position].holds_levels]
    return Roles(
        ids[0] if ids else None, data, levels, [position for position in data if samples[position].holds_dates]
    )
