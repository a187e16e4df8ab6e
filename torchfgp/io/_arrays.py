"""Arrays from binary files: NumPy, MATLAB, HDF5, NetCDF and Zarr."""

import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp._support import optional_import
from torchfgp.errors import FileError
from torchfgp.io._matlab import require_plain_numbers
from torchfgp.io._source import PathLike, choose, locate, reading, require_size
from torchfgp.io._table import Table

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = ("double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
_NETCDF_UNWRITTEN = 9.969209968386869e36  # NetCDF's default fill value
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "Parquet",
}
_SUFFIXES = {".npy": "NumPy", ".npz": "npz", ".mat": "MATLAB", ".xlsx": "Excel", ".h5": "HDF5", ".hdf5": "HDF5"}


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
        start = file.read(520)
    if start.startswith(_HDF5) or start[512:] == _HDF5:
        return "HDF5"
    if start.startswith(b"PK\x03\x04"):
        with reading(path, "a workbook or an .npz archive"), zipfile.ZipFile(path) as archive:
            return "Excel" if "[Content_Types].xml" in archive.namelist() else "npz"
    for mark, kind in (
        (b"\x93NUMPY", "NumPy"),
        (b"MATLAB 5", "MATLAB"),
        (b"CDF\x01", "NetCDF"),
        (b"CDF\x02", "NetCDF"),
    ):
        if start.startswith(mark):
            return kind
    for mark, kind in _UNREAD.items():
        if start.startswith(mark):
            raise FileError(f"{path} is {kind}, which torchfgp does not read; save it as plain CSV, .xlsx or .npy")
    return _SUFFIXES.get(path.suffix.lower(), "text") if b"\0" in start else "text"


def _require_real(array: Any, source: object) -> None:
    dtype = np.dtype(array.dtype)
    if any(part.kind not in "fiub" for part in ([dtype[name] for name in dtype.names] if dtype.names else [dtype])):
        raise FileError(f"{source} holds {dtype} values; save an array of real numbers")


def _table(array: Any, source: str, axes: Sequence[np.ndarray | None] = ()) -> Table:
    """Read an array whole. `axes` holds the coordinates along each dimension, where known."""
    _require_real(array, source)
    require_size((*array.shape, len(array.dtype.names or "1")), source)
    values = np.asarray(array[...])
    if values.size == 0:
        raise FileError(f"{source} is an empty array; check what was saved")
    names = values.dtype.names
    with np.errstate(invalid="ignore", over="ignore"):
        if names:
            values = np.stack([values[name].reshape(-1) for name in names], 1)
        values = np.array(values.reshape(-1, 1) if values.ndim < 2 else values, dtype=np.float64, order="C")
    coords = None
    known = [
        axis
        for axis, size in zip(axes[1:], values.shape[1:], strict=False)
        if axis is not None and axis.shape == (size,)
    ]
    if len(known) == values.ndim - 1:
        coords = np.stack(np.meshgrid(*known, indexing="ij"), -1).reshape(-1, len(known)).astype(np.float64)
    return Table(values, names, None, coords, source)


def _unpacked(table: Table, attributes: Mapping[str, Any]) -> Table:
    """Apply NetCDF's conventions for missing and packed values, in place."""
    values = table.values
    for marker in (attributes.get("_FillValue", _NETCDF_UNWRITTEN), attributes.get("missing_value", ())):
        values[np.isin(values, np.asarray(marker, dtype=np.float64))] = np.nan
    with np.errstate(all="ignore"):
        if "scale_factor" in attributes:
            values *= np.asarray(attributes["scale_factor"]).item()
        if "add_offset" in attributes:
            values += np.asarray(attributes["add_offset"]).item()
    return table


def _open_npy(path: Path, name: str | None) -> Any:
    if name is not None:
        raise FileError(f"{path} holds a single array; leave out ':{name}'")
    return np.lib.format.open_memmap(path, mode="r")  # never unpickles


def _read_npz(path: Path, name: str | None, transpose: bool) -> Table:
    with zipfile.ZipFile(path) as archive:
        name = choose(path, name, [member[:-4] for member in archive.namelist() if member.endswith(".npy")], "array")
        with archive.open(f"{name}.npy") as file:
            old = np.lib.format.read_magic(file) == (1, 0)
            shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
                file
            )
            _require_real(np.empty(0, dtype), f"{path}:{name}")
            require_size((*shape, len(dtype.names or "1")), f"{path}:{name}")
            file.seek(0)
            array = np.lib.format.read_array(file, allow_pickle=False)
    return _table(array.T if transpose else array, f"{path}:{name}")


def _read_matlab(path: Path, name: str | None, transpose: bool) -> Table:
    import scipy.io

    with path.open("rb") as file, warnings.catch_warnings(action="error", category=UserWarning):  # all mean damage
        listed = scipy.io.whosmat(file)
        shapes = {key: shape for key, shape, kind in listed if kind in _MATLAB_NUMBERS}
        name = choose(path, name, list(shapes), "variable")
        require_size(shapes[name], f"{path}:{name}")
        require_plain_numbers(file, [key for key, _, _ in listed].index(name))
        array = scipy.io.loadmat(file, variable_names=[name])[name]
    return _table(array.T if transpose else array, f"{path}:{name}")


def _read_netcdf(path: Path, name: str | None, transpose: bool) -> Table:
    import scipy.io

    require_size([path.stat().st_size // 8], path)
    with path.open("rb") as file, scipy.io.netcdf_file(file, mmap=False) as data:
        variables = {key: item for key, item in data.variables.items() if item.data.dtype.kind in "fiu"}
        fields = [key for key in variables if key not in data.dimensions]
        name = choose(path, name, fields if name is None else list(variables), "variable")
        variable, step = variables[name], -1 if transpose else 1
        axes = [variables[key].data if key in variables else None for key in variable.dimensions]
        table = _table(variable.data.T if transpose else variable.data, f"{path}:{name}", axes[::step])
        return _unpacked(table, {key: getattr(variable, key) for key in _PACKING if hasattr(variable, key)})


def _open_hdf5(path: Path, name: str | None) -> Any:
    """A dataset, which keeps its file open for as long as it lives."""
    h5py = optional_import("h5py", extra="files", purpose=f"reading {path}")
    found = {}

    def note(key: str, item: Any) -> None:
        numeric = isinstance(item, h5py.Dataset) and item.shape is not None and item.dtype.kind in "fiubV"
        if numeric and not key.startswith("#") and item.attrs.get("MATLAB_class") != b"char":
            found[key] = item.is_scale

    file = h5py.File(path, "r")
    file.visititems(note)
    fields = [key for key, is_axis in found.items() if not is_axis]
    return file[choose(path, name, fields if name is None else list(found), "variable")]


def _hdf5_axis(dimension: Any) -> np.ndarray | None:
    if not len(dimension):
        return None
    scale = dimension[0]
    placeholder = bytes(scale.attrs.get("NAME", b"")).startswith(b"This is a netCDF dimension but not")
    return None if placeholder or scale.dtype.kind not in "fiu" else scale[...]


def _read_hdf5(path: Path, name: str | None, transpose: bool) -> Table:
    dataset = _open_hdf5(path, name)
    with dataset.file:
        source = f"{path}:{dataset.name.lstrip('/')}"
        require_size((*dataset.shape, dataset.dtype.itemsize // 8 or 1), source)
        if dataset.attrs.get("MATLAB_empty"):
            raise FileError(f"{source} is an empty array; check what was saved")
        if "MATLAB_class" in dataset.attrs and dataset.dtype.names:
            raise FileError(f"{source} is complex; save its real and imaginary parts as separate variables")
        flip = transpose != ("MATLAB_class" in dataset.attrs)  # MATLAB stores its dimensions in reverse
        axes = [_hdf5_axis(dimension) for dimension in dataset.dims]
        table = _table(dataset[...].T if flip else dataset, source, axes[:: -1 if flip else 1])
        return _unpacked(table, {key: dataset.attrs[key] for key in _PACKING if key in dataset.attrs})


def _open_zarr(path: Path, name: str | None) -> Any:
    zarr = optional_import("zarr", extra="files", purpose=f"reading {path}")
    store = zarr.open(str(path), mode="r")
    if hasattr(store, "shape"):
        return store
    return store[name if name and name in store else choose(path, name, sorted(store.array_keys()), "array")]


def read_array(path: Path, name: str | None, kind: str, transpose: bool) -> Table:
    """Read one array of a binary file of format `kind` into memory."""
    readers = {"npz": _read_npz, "MATLAB": _read_matlab, "NetCDF": _read_netcdf, "HDF5": _read_hdf5}
    with reading(path, kind):
        if kind in readers:
            return readers[kind](path, name, transpose)
        array = (_open_zarr if kind == "Zarr" else _open_npy)(path, name)
        require_size(array.shape, path)
        return _table(array[...].T if transpose else array, str(path))


def open_array(path: PathLike) -> Any:
    """Open an array without reading it, for outputs larger than memory.

    Args:
        path: A .npy file, an HDF5 or NetCDF-4 file, or a Zarr folder; `file:name` picks one of several arrays.

    Returns:
        A read-only array with `shape` and `dtype` that reads from disk when it is sliced.

    Raises:
        FileError: The format cannot be read in pieces, or the stored values need converting first.
    """
    file, name = locate(path)
    kind = find_format(file)
    openers = {"NumPy": _open_npy, "HDF5": _open_hdf5, "Zarr": _open_zarr}
    if kind not in openers:
        raise FileError(f"{file} is {kind}, which cannot be read in pieces; use read_table, or save it as .npy or HDF5")
    with reading(file, kind):
        array = openers[kind](file, name)
        if np.dtype(array.dtype).kind not in "fiub":
            raise FileError(f"{path} holds {array.dtype} values; save an array of real numbers")
        attributes = getattr(array, "attrs", {})
        for key in ("MATLAB_class", *_PACKING) if kind == "HDF5" else ():
            if key in attributes and (key == "MATLAB_class" or not np.isnan(attributes[key]).all()):
                raise FileError(f"{path} has the attribute {key}, so it needs converting as it is read; use read_table")
        return array
