"""The variables of a MATLAB file. SciPy's reader trusts type codes, crashes on a damaged one, and lists no objects."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, NamedTuple

from torchfgp.errors import FileError

_WHOLE_CLASSES = tuple(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u"))
NUMBER_CLASSES = ("double", "single", *_WHOLE_CLASSES, "logical")
_OTHER_CLASSES = ("cell", "struct", "object", "char", "sparse")
_CLASSES = dict(enumerate((*_OTHER_CLASSES, *NUMBER_CLASSES[:-1]), 1))
_OPAQUE = 17  # the class code of tables, strings, dates and other objects
_COMPRESSED = 15
_COMPLEX = 0x800
_NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
_HEAD_BYTES = 4096  # holds a variable's flags, shape and name


class Variable(NamedTuple):
    """What a variable's header says. `fault` is why its numbers cannot be read, if they cannot."""

    shape: tuple[int, ...]
    kind: str
    fault: str | None = None


def _elements(data: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    """The type code and the content of each element."""
    offset = 0
    while True:
        code, size = struct.unpack_from(f"{order}II", data, offset)
        if code >> 16:  # a small element, with its size and content inside the tag
            yield code & 0xFFFF, data[offset + 4 : offset + 4 + (code >> 16)]
            offset += 8
        else:
            yield code, data[offset + 8 : offset + 8 + size]
            offset += 8 + size + -size % 8


def _describe(head: bytes, order: str) -> tuple[str, Variable]:
    flags = struct.unpack_from(f"{order}I", head, 8)[0]
    elements = _elements(head[16:], order)
    if flags & 0xFF == _OPAQUE:
        name, _, kind = (next(elements)[1].decode("latin-1") for _ in range(3))
        return name, Variable((), kind)
    sizes = next(elements)[1]
    name = next(elements)[1].decode("latin-1")
    kind = _CLASSES.get(flags & 0xFF, "object")
    fault = None
    if flags & _COMPLEX:
        fault = "the variable is complex, and only real numbers are read"
    elif kind in NUMBER_CLASSES and next(elements)[0] not in _NUMBER_TYPES:
        fault = "the variable is not a full array of a known type of number"
    return name, Variable(struct.unpack(f"{order}{len(sizes) // 4}i", sizes), kind, fault)


def list_variables(file: IO[bytes]) -> dict[str, Variable]:
    """The variables of a file of format 4 to 7, by name."""
    header = file.read(128)
    if 0 in header[:4]:  # format 4, which SciPy reads in Python
        import scipy.io

        return {name: Variable(shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
    order = "<" if header[126:] == b"IM" else ">"
    variables: dict[str, Variable] = {}
    while tag := file.read(8):
        code, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        head = file.read(min(size, 16 * _HEAD_BYTES))
        if code == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, _HEAD_BYTES)[8:]
        name, variable = _describe(head, order)
        if name and not name.startswith("__"):  # the innards of objects are kept as a nameless array of bytes
            variables.setdefault(name, variable)
        file.seek(end)
    return variables


def refuse_objects(path: Path, name: str | None, kinds: Mapping[str, str]) -> None:
    """Refuse a table or another object that is asked for, or that may be what an unnamed choice means."""
    for key, kind in kinds.items():
        is_object = kind not in (*NUMBER_CLASSES, *_OTHER_CLASSES)
        is_meant = key == name or (name is None and kind in ("table", "timetable"))
        if is_object and is_meant:
            raise FileError(
                f"{path}:{key} is a MATLAB {kind} object, which only MATLAB can read; export it with writetable, or "
                "save table2array of it"
            )
