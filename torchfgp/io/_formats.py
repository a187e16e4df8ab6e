"""Which format a file has, and the unpacking of compressed ones."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchfgp.errors import FileError
from torchfgp.io._source import MAX_TEXT_BYTES, reading

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_IN_MATLAB = 512  # where that mark lies in a MATLAB 7.3 file
_MARKS = {
    b"\x93NUMPY": "NumPy",
    b"MATLAB 5": "MATLAB",
    b"CDF\x01": "NetCDF",
    b"CDF\x02": "NetCDF",
    b"CDF\x05": "NetCDF-5",
    b"PAR1\x15": "Parquet",
    b"ARROW1\0": "Arrow",
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\0": "xz",
}
_UNREAD = {b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file", b"\x28\xb5\x2f\xfd": "compressed with Zstandard"}
_SUFFIXES = {
    ".npy": "NumPy",
    ".npz": "npz",
    ".mat": "MATLAB",
    ".xlsx": "Excel",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
    ".parquet": "Parquet",
}
COMPRESSED: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr folder."""
    return path.is_dir() and any((path / mark).exists() for mark in ("zarr.json", ".zarray", ".zgroup"))


def find_format(path: Path) -> str:
    """A file's format, from its first bytes or else its suffix."""
    if is_zarr(path):
        return "Zarr"
    if not path.is_file():
        raise FileError(f"{path} is not a regular file; give a file, or use read_runs for a folder of runs")
    with reading(path, "a file"), path.open("rb") as file:
        start = file.read(_HDF5_IN_MATLAB + len(_HDF5))
    if start.startswith(_HDF5) or start[_HDF5_IN_MATLAB:] == _HDF5:
        return "HDF5"
    if start.startswith(b"PK\x03\x04"):
        with reading(path, "a workbook or an .npz archive"), zipfile.ZipFile(path) as archive:
            return "Excel" if "[Content_Types].xml" in archive.namelist() else "npz"
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return "bzip2"
    for mark, kind in _MARKS.items():
        if start.startswith(mark):
            return kind
    for mark, kind in _UNREAD.items():
        if start.startswith(mark):
            raise FileError(f"{path} is {kind}, which torchfgp does not read; save it as plain CSV, .xlsx or .npy")
    return _SUFFIXES.get(path.suffix.lower(), "text") if b"\0" in start else "text"


def unpack(path: Path, kind: str, target: Path) -> None:
    """Write the content of a compressed file to `target`."""
    with reading(path, kind), COMPRESSED[kind](path, "rb") as packed, target.open("wb") as file:
        while block := packed.read(2**20):
            file.write(block)
            if file.tell() > MAX_TEXT_BYTES:
                raise FileError(f"{path} unpacks to over the limit of {MAX_TEXT_BYTES:,} bytes; use .npy or HDF5")
