"""Numbers and missing values, as programs and people spell them."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

MISSING = frozenset(
    {"", "-", "--", ".", "?", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "+nan", "null"}
    | {"none", "missing", "\\n", "#n/a", "#na", "#nv", "#num!", "#div/0!", "#value!", "nan(ind)", "-nan(ind)"}
    | {"1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"}
)
_PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.ASCII)
_FORTRAN = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))[dq]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '\u2019\xa0\u2009\u202f]\d{3})+(?:\.\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?", re.ASCII)
_SWAP_MARKS = str.maketrans(",.", ".,")
_LABELLED = re.compile(r"[^\W\d]\w*\s*=\s*")
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}


def narrowed(text: str) -> str:
    """Text with the full-width digits and letters of East Asian keyboards as ordinary ones."""
    return text.translate(_NARROW)


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual spellings of a missing value."""
    return cell.strip().lower() in MISSING


def parse(cell: str, decimal: str = ".", grouped: bool = False) -> float | None:
    """A cell's value, NaN if it is missing, or None if it is text; `grouped` lets the other mark group thousands."""
    text = (cell if cell.isascii() else narrowed(cell)).strip().lower().replace("\N{MINUS SIGN}", "-")
    if text in MISSING:
        return math.nan
    if decimal == ",":
        text = text.translate(_SWAP_MARKS)
    if _PLAIN.fullmatch(text):
        return float(text)
    if match := _FORTRAN.fullmatch(text):
        return float("e".join(part for part in match.groups() if part))
    if _SPACED.fullmatch(text) or (grouped and _GROUPED.fullmatch(text)):
        return float(re.sub(r"[^\d.+-]", "", text))
    return None


def kind(cell: str) -> str:
    """Whether a cell is "missing", a "number" under either decimal mark, or "text"."""
    value = parse(cell, ".", True)
    if value is None:
        value = parse(cell, ",", True)
    return "text" if value is None else "missing" if math.isnan(value) else "number"


def find_decimal(cells: Iterable[str]) -> tuple[str | None, bool]:
    """The decimal mark that these cells prove, or None, and whether they prove that thousands are grouped."""
    votes = {".": 0, ",": 0}
    grouped = False
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark in votes if parse(cell, mark, True) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
                grouped |= parse(cell, marks[0]) is None
    if not any(votes.values()):
        return None, False
    return max(votes, key=votes.__getitem__), grouped and not all(votes.values())


def parse_plain(cells: list[str], decimal: str) -> np.ndarray | None:
    """Many cells at once if all are ordinary numbers, else None."""
    joined = "".join(cells)
    if "_" in joined or not joined.isascii() or (decimal == "," and "." in joined):
        return None
    try:
        plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
        return np.fromiter(map(float, plain), np.float64, len(cells))
    except ValueError:
        return None


def coords_from_names(names: Sequence[str] | None, decimal: str = ".") -> np.ndarray | None:
    """(columns, 1) coordinates where every name is a number, or a labelled one such as `t=0.5`."""
    if not names or len(names) < 2:
        return None
    label = match.group() if (match := _LABELLED.match(names[0])) else ""
    cells = [name.removeprefix(label) for name in names]
    coords = np.array([parse(cell, find_decimal(cells[:50])[0] or decimal) for cell in cells], dtype=np.float64)
    return coords[:, None] if np.isfinite(coords).all() else None
