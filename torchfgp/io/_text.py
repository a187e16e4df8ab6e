"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from torchfgp.errors import FileError
from torchfgp.io import _numbers, _openfoam
from torchfgp.io._source import MAX_LINE_LENGTH, MAX_TEXT_BYTES, Options

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMMENT = re.compile(r'\s*(?:"?#(?!(?:N/?A|NV|[A-Z/0]+[!?])(?!\w))|%|!|//|```)')  # but not #N/A or #DIV/0!
_TRAILING_COMMENT = re.compile(r"(?<=[\d.]) {1,80}#\s.*")
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # a terminal's, in output that was captured
_SAMPLE_LINES = 200  # what the delimiter is judged on
_SAMPLE_LENGTH = 2000

Line = tuple[int, str]


class Row(NamedTuple):
    """One line of a table. A comment has its text and no cells."""

    line: int
    cells: list[str]
    text: str = ""


class Sheet(NamedTuple):
    """Rows to be made into a table; `delimiter` is None for a workbook."""

    rows: Iterator[Row]
    source: str
    delimiter: str | None = None
    guessed_encoding: str | None = None


def split(text: str, delimiter: str) -> list[str]:
    """The cells of one line, where the delimiter " " stands for any white space."""
    if '"' not in text:
        return text.split(None if delimiter == " " else delimiter)
    if delimiter == " ":
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(text)]
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])


def find_encoding(data: bytes) -> tuple[str, bool]:
    """The encoding, and whether it is only a guess."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding, False
    even, odd = data[0:4000:2], data[1:4000:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding, False
    for encoding in ("utf-8", "cp1252"):
        try:
            data.isascii() or data.decode(encoding)
            return encoding, encoding != "utf-8"
        except UnicodeDecodeError:
            continue
    return "latin-1", True


def _lines(data: bytes, encoding: str, path: Path) -> Iterator[Line]:
    """The lines that hold anything, numbered from 1."""
    try:
        stream = io.TextIOWrapper(io.BytesIO(data), encoding)
        for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_LENGTH + 1), ""), 1):
            if len(line) > MAX_LINE_LENGTH:
                raise FileError(f"{path}, line {number}: over the limit of {MAX_LINE_LENGTH:,} characters; use .npy")
            if "\0" in line:
                raise FileError(
                    f"{path}, line {number}: binary data where text should be; save it as CSV, .xlsx, .npy, .npz, "
                    ".mat, HDF5 or NetCDF"
                )
            line = (_COLOUR.sub("", line) if "\x1b" in line else line).strip("\n\x1a\ufeff")
            if line and not line.isspace():
                yield number, line
    except (UnicodeError, LookupError) as error:
        raise FileError(f"{path} cannot be decoded as {encoding} ({error}); set encoding to the right one") from error


def _find_delimiter(lines: list[str]) -> str:
    """The mark that cuts the lines into numbers best."""

    def tally(delimiter: str) -> tuple[int, int]:
        kinds = [_numbers.kind(cell) for line in lines for cell in split(line, delimiter)]
        return kinds.count("number"), kinds.count("text")

    marks = [mark for mark in "\t;|," if 2 * sum(len(split(line, mark)) > 1 for line in lines) > len(lines)]
    tallies = {mark: counts for mark in marks if (counts := tally(mark))[0]}
    if not tallies:
        return " "
    best = max(tallies, key=lambda mark: tallies[mark][0] / sum(tallies[mark]))
    numbers, texts = tally(" ")
    return " " if numbers >= tallies[best][0] and texts < tallies[best][1] else best


def _choose_delimiter(head: list[Line], path: Path, options: Options) -> str:
    lines = [line[:_SAMPLE_LENGTH] for _, line in head if not _COMMENT.match(line)]
    sample = [line for line in lines if re.search(r"(?<![^\W_])\d", line)][-20:]
    delimiter = _find_delimiter(sample)
    if delimiter != "," or not all(_numbers.parse(line, ",") is not None for line in sample):
        return delimiter
    # Every line is like 1,5: one number or two.
    if options.decimal is not None:
        return " " if options.decimal == "," else ","
    above = [line for _, line in head if _numbers.kind(line[:_SAMPLE_LENGTH]) == "text"]
    if above and len(split(above[-1], ",")) == 2:
        return ","
    if above or any("," not in line for line in sample):
        return " "
    raise FileError(
        f"{path}, line {head[0][0]}: {head[0][1][:40]!r} could be two whole numbers or one with a decimal comma; "
        "set delimiter=',' or decimal=','"
    )


def _rows(lines: Iterable[Line], delimiter: str, path: Path) -> Iterator[Row]:
    stream = iter(lines)
    for number, line in stream:
        if _COMMENT.match(line):
            yield Row(number, [], line)
        elif '"' not in line:
            yield Row(number, split(_TRAILING_COMMENT.sub("", line) if "#" in line else line, delimiter), line)
        elif delimiter == " ":
            yield Row(number, split(line, delimiter), line)
        else:  # a quoted cell may run on over further lines
            further = (text + "\n" for _, text in stream)
            reader = csv.reader(
                itertools.chain([line + "\n"], further, ["\0"]), delimiter=delimiter, skipinitialspace=True
            )
            try:
                cells = next(reader)
            except csv.Error:
                cells = ["\0"]
            if cells[-1].endswith("\0"):
                raise FileError(f"{path}, line {number}: a quotation mark is never closed; close or remove it")
            yield Row(number, cells, line)


def _open_vectors(head: list[Line], rest: Iterator[Line], first: Line, source: str) -> Sheet:
    """OpenFOAM's table, with one column for each component of a vector."""
    above = [line for line in head if line[0] < first[0]]
    names = _openfoam.column_names([text for _, text in above], first[1])
    header = [Row(above[-1][0], names, " ".join(names))] if names else []
    lines = itertools.chain(head[len(above) :], rest)
    rows = _rows(((number, _openfoam.flatten(text)) for number, text in lines), " ", Path(source))
    return Sheet(itertools.chain(header, rows), source, " ")


def open_text(file: Path, path: Path, options: Options) -> Sheet:
    """Decode a text file and cut it into cells, a line at a time. Messages call it `path`."""
    size = file.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise FileError(f"{path} has {size:,} bytes and the limit for text is {MAX_TEXT_BYTES:,}; use .npy or HDF5")
    data = file.read_bytes()
    encoding, guessed = (options.encoding, False) if options.encoding else find_encoding(data)
    lines: Iterator[Line] = (line for line in _lines(data, encoding, path) if line[0] > options.skip)
    head: list[Line] = []
    uncommented = 0
    for line in lines:
        head.append(line)
        uncommented += not _COMMENT.match(line[1])
        if uncommented == _SAMPLE_LINES:
            break
    remarks = [text for _, text in itertools.takewhile(lambda line: _COMMENT.match(line[1]), head)]
    first = next((line for line in head if not _COMMENT.match(line[1]) and re.match(r"\s*[-+(.\d]", line[1])), None)
    if first is not None and options.delimiter in (None, " ") and _openfoam.wrote(remarks, first[1]):
        return _open_vectors(head, lines, first, str(path))
    declared = re.fullmatch(r'"?sep=([^"])"?', head[0][1]) if head else None  # Excel's hint
    delimiter = options.delimiter or (declared[1] if declared else _choose_delimiter(head, path, options))
    rows = _rows(itertools.chain(head[1:] if declared else head, lines), delimiter, path)
    return Sheet(rows, str(path), delimiter, encoding if guessed else None)
