"""A check of MATLAB 5 to 7 files, because SciPy's reader trusts their type codes and crashes on a damaged one."""

import struct
import zlib
from typing import IO

_COMPRESSED, _COMPLEX = 15, 0x800
_NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
_HEAD_BYTES = 4096  # holds a variable's flags, shape and name


def _elements(data: bytes, order: str, count: int) -> list[tuple[int, bytes]]:
    """The type code and the content of the first few elements."""
    elements, offset = [], 0
    for _ in range(count):
        code, size = struct.unpack_from(f"{order}II", data, offset)
        if code >> 16:  # a small element, with its size and content inside the tag
            elements.append((code & 0xFFFF, data[offset + 4 : offset + 4 + (code >> 16)]))
            offset += 8
        else:
            elements.append((code, data[offset + 8 : offset + 8 + size]))
            offset += 8 + size + -size % 8
    return elements


def require_plain_numbers(file: IO[bytes], index: int) -> None:
    """Raise `ValueError` unless the variable at position `index` is stored as real numbers."""
    file.seek(0)
    header = file.read(128)
    if 0 in header[:4]:  # format 4, which SciPy reads in Python
        return
    order = "<" if header[126:] == b"IM" else ">"
    for _ in range(index):
        file.seek(struct.unpack(f"{order}II", file.read(8))[1], 1)
    code, size = struct.unpack(f"{order}II", file.read(8))
    data = file.read(min(size, 16 * _HEAD_BYTES))
    if code == _COMPRESSED:
        data = zlib.decompressobj().decompress(data, _HEAD_BYTES)[8:]
    flags = struct.unpack_from(f"{order}I", data, 8)[0]
    if flags & _COMPLEX:
        raise ValueError("the variable is complex, and only real numbers are read")
    if not 6 <= flags & 0xFF <= 15 or _elements(data[16:], order, 3)[2][0] not in _NUMBER_TYPES:
        raise ValueError("the variable is not a full array of a known type of number")
