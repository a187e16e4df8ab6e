"""What every reader shares: finding the file, the options, and the size limits."""

import contextlib
import dataclasses
import difflib
import math
import numbers
import os
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from torchfgp._support import did_you_mean, listing
from torchfgp.errors import FileError, InputError, TorchfgpError

MAX_TEXT_BYTES = 2**31  # a text file, or a workbook once unpacked
MAX_LINE_LENGTH = 2**26
MAX_VALUES = 2**29  # numbers read into memory: 4 GiB as float64

PathLike = str | os.PathLike[str]
Column = str | int
Missing = float | str | Sequence[float | str]


class NoRowsError(FileError):
    """A file is empty, or stops before its first row of numbers, as that of a failed run does."""


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_table` that say how a file is laid out; None means to work it out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    id_column: Column | bool | None = None
    transpose: bool = False
    columns: Sequence[Column] | None = None
    missing: Missing = ()
    categorical: Sequence[str] = ()

    @property
    def missing_codes(self) -> list[str | float]:
        """The numbers and words that stand for a missing value in this file."""
        return list(self.missing) if isinstance(self.missing, list | tuple) else [self.missing]  # type: ignore[list-item]

    def __post_init__(self) -> None:
        delimiter = self.delimiter
        columns = self.columns
        codes = all(isinstance(code, str | numbers.Real) and not isinstance(code, bool) for code in self.missing_codes)
        words = isinstance(self.categorical, list | tuple) and all(isinstance(name, str) for name in self.categorical)
        one_mark = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'
        listed = isinstance(columns, list | tuple | range) and len(columns) > 0
        rules = {
            "encoding": (isinstance(self.encoding, str | None), "a name such as 'cp1252'"),
            "delimiter": (delimiter is None or one_mark, "one character, with ' ' for any white space"),
            "decimal": (self.decimal in (None, ".", ","), "'.' or ','"),
            "header": (isinstance(self.header, bool | None), "true or false"),
            "skip": (type(self.skip) is int and 0 <= self.skip < 2**31, "a number of lines"),
            "id_column": (isinstance(self.id_column, str | numbers.Integral | None), "a name, a position or false"),
            "transpose": (isinstance(self.transpose, bool), "true or false"),
            "columns": (columns is None or listed, "a list of names or positions"),
            "missing": (codes, "a number or a word, or a list of them"),
            "categorical": (words, "a list of names"),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)!r}")


def locate(source: PathLike) -> tuple[Path, str | None]:
    """Split `file` or `file:name` into a path that exists and the name of a variable or sheet."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"path must be a file name, not a {type(source).__name__}")
    text = os.path.expanduser(source)
    if os.path.exists(text):
        return Path(text), None
    file, _, name = text.rpartition(":")
    while file:  # a name may hold colons of its own
        if os.path.exists(file):
            return Path(file), name or None
        file = file.rpartition(":")[0]
        name = text[len(file) + 1 :]
    path = Path(text)
    advice = "check the path"
    with contextlib.suppress(OSError, ValueError):
        for close in difflib.get_close_matches(path.name.partition(":")[0], os.listdir(path.parent), n=1):
            advice = f"did you mean {close!r}?"
    raise FileError(f"{text or repr(text)} does not exist; {advice}")


def choose(path: Path, name: str | None, known: Sequence[str], kind: str) -> str:
    """The variable or sheet that was asked for, or the only one there is."""
    if not known:
        raise FileError(f"{path} holds no {kind} of numbers; save the data as a plain numeric {kind}")
    if name is None and len(known) > 1:
        raise FileError(f"{path} holds more than one {kind} ({listing(known)}); pick one, as in {path}:{known[0]}")
    chosen = known[0] if name is None else name.lstrip("/")
    if chosen not in known:
        raise FileError(f"{path} has no {kind} of numbers named {name!r}; {did_you_mean(chosen, known)}")
    return chosen


def require_size(shape: Sequence[int], source: object) -> None:
    """Refuse an array that is too large to read, from its shape alone."""
    count = math.prod(int(size) for size in shape)
    if count > MAX_VALUES:
        raise FileError(
            f"{source} holds {count:,} or more numbers and the limit for reading into memory is {MAX_VALUES:,}; "
            "keep it as .npy, HDF5 or Zarr and use torchfgp.io.open_array"
        )


def require_unpacked_size(path: Path, limit: int) -> None:
    """Refuse a zip archive that would unpack to more than `limit` bytes."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > limit:
        raise FileError(f"{path} unpacks to {size:,} bytes and the limit is {limit:,}; save it as .npy or HDF5")


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file, which can be any class at all, into a `FileError`."""
    try:
        yield
    except TorchfgpError:
        raise
    except PermissionError as error:
        raise FileError(f"{path} cannot be opened ({error.strerror}); check its permissions") from error
    except Exception as error:
        reason = " ".join(str(error).split())[:160] or type(error).__name__
        raise FileError(f"{path} cannot be read as {kind} ({reason}); save or copy it again") from error
