"""Arrays from binary files: NumPy, MATLAB, HDF5, NetCDF and Zarr."""

import contextlib
import dataclasses
import importlib
import posixpath
import warnings
import weakref
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp._names import is_axis_name
from torchfgp._support import listing, optional_import
from torchfgp.errors import FileError
from torchfgp.io._formats import find_format, is_zarr
from torchfgp.io._joins import side_by_side
from torchfgp.io._matlab import NUMBER_CLASSES, list_variables, refuse_objects
from torchfgp.io._source import PathLike, choose, locate, reading, require_size
from torchfgp.io._table import Table, array_table, encode_levels, matching, with_dims

_LABELLED = ("HDF5", "NetCDF", "NetCDF-5", "Zarr")


def labelled_module(path: object) -> Any:
    """The readers that need xarray."""
    optional_import("xarray", extra="files", purpose=f"reading {path}")
    return importlib.import_module("torchfgp.io._labelled")


def _require_real(dtype: np.dtype, source: object) -> None:
    parts = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if any(part.kind not in "fiub" for part in parts):
        raise FileError(f"{source} holds {dtype} values; save an array of real numbers")


def _table(array: Any, source: str, transpose: bool) -> Table:
    """An array without labels, read whole. The fields of a record array are its columns."""
    _require_real(np.dtype(array.dtype), source)
    require_size((*array.shape, len(array.dtype.names or "1")), source)
    values = np.asarray(array[...])
    if values.size == 0:
        raise FileError(f"{source} is an empty array; check what was saved")
    values = values.T if transpose else values
    names = values.dtype.names
    with np.errstate(invalid="ignore", over="ignore"):
        if names:
            values = np.stack([values[name].reshape(-1) for name in names], 1)
        values = np.array(values.reshape(-1, 1) if values.ndim < 2 else values, dtype=np.float64, order="C")
    return Table(values, names, source=source)


def _as_columns(tables: dict[str, Table]) -> Table:
    """Several variables side by side, where a vector is a column under its own name."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    if len({len(table.values.reshape(-1)) for table in tables.values()}) > 1 and any(map(is_axis_name, tables)):
        first = min(tables, key=is_axis_name)
        raise FileError(f"{listing(list(tables))} differ in size; pick one, as in {tables[first].source}")
    named = []
    for key, table in tables.items():
        name = posixpath.basename(key)
        if table.values.shape[0] == 1 and table.values.ndim == 2 and table.dims is None and table.names is None:
            table = Table(table.values.T, source=table.source)  # MATLAB has no vectors, only rows
        is_vector = table.values.shape[1:] == (1,)
        named.append(dataclasses.replace(table, names=(name,)) if is_vector else table)
    return side_by_side(named, [posixpath.basename(key) for key in tables])


def _choose_several(path: Path, name: str | None, known: list[str], kind: str) -> list[str]:
    if name is None and len(known) == 2 and sum(map(is_axis_name, known)) == 1:
        return known
    if name is None or name in known:
        return [choose(path, name, known, kind)]
    chosen = []
    for word in name.split(","):
        chosen += [known[position] for position in matching(word, known)] or [choose(path, word, known, kind)]
    return chosen


def _open_npy(path: Path, name: str | None) -> Any:
    if name is not None:
        raise FileError(f"{path} holds a single array; leave out ':{name}'")
    return np.lib.format.open_memmap(path, mode="r")  # never unpickles


def _read_npy(path: Path, name: str | None, transpose: bool) -> Table:
    return _table(_open_npy(path, name), str(path), transpose)


def _read_member(archive: zipfile.ZipFile, name: str, source: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as file:
        is_old = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        _require_real(dtype, source)
        require_size((*shape, len(dtype.names or "1")), source)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _read_npz(path: Path, name: str | None, transpose: bool) -> Table:
    tables = {}
    with zipfile.ZipFile(path) as archive:
        known = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
        for key in _choose_several(path, name, known, "array"):
            source = f"{path}:{key}"
            tables[key] = _table(_read_member(archive, key, source), source, transpose)
    return _as_columns(tables)


def _read_matlab(path: Path, name: str | None, transpose: bool) -> Table:
    import scipy.io

    tables = {}
    with path.open("rb") as file, warnings.catch_warnings(action="error", category=UserWarning):  # all mean damage
        variables = list_variables(file)
        refuse_objects(path, name, {key: variable.kind for key, variable in variables.items()})
        numeric = [key for key, variable in variables.items() if variable.kind in NUMBER_CLASSES]
        for key in _choose_several(path, name, numeric, "variable"):
            require_size(variables[key].shape, f"{path}:{key}")
            if variables[key].fault:
                raise ValueError(variables[key].fault)
            array = scipy.io.loadmat(file, variable_names=[key])[key]
            tables[key] = _table(array, f"{path}:{key}", transpose)
    return _as_columns(tables)


def _read_variable(path: Path, store: dict[str, Any], key: str, transpose: bool) -> Table:
    labelled = labelled_module(path)
    stored = store[key]
    source = f"{path}:{key}"
    from_matlab = "MATLAB_class" in stored.attrs
    if stored.attrs.get("MATLAB_empty") or 0 in stored.array.shape:
        raise FileError(f"{source} is an empty array; check what was saved")
    if from_matlab and stored.array.dtype.names:
        raise FileError(f"{source} is complex; save its real and imaginary parts as separate variables")
    levels = None
    if stored.array.dtype.kind in "fiub":
        values = labelled.read_whole(stored, source)
    elif labelled.holds_text(stored) and len(stored.array.shape) == 1:
        values, words = encode_levels([word or None for word in labelled.read_whole(stored, source).tolist()])
        levels = (words,)
    else:
        return _table(stored.array, source, transpose)
    labels = {"levels": levels, "quantity": posixpath.basename(key), "unit": labelled.unit_of(stored)}
    if not stored.dims:
        flip = transpose != from_matlab  # MATLAB stores its dimensions in reverse
        return dataclasses.replace(_table(values, source, flip), **labels)
    table = array_table(values, stored.dims, labelled.axes_of(store, key, source), source=source, **labels)
    return with_dims(table, stored.dims[::-1]) if transpose else table


def _from_the_root(path: Path, name: str | None) -> tuple[Path, str | None]:
    """An array inside a Zarr store as a variable of that store, which also holds its coordinates."""
    if name is None and is_zarr(path) and is_zarr(path.parent) and not any(map(is_zarr, path.iterdir())):
        return path.parent, path.name
    return path, name


def read_array(path: Path, name: str | None, kind: str, transpose: bool) -> Table:
    """Read one array of a binary file of format `kind` into memory, or several side by side."""
    with reading(path, kind):
        if kind not in _LABELLED:
            return {"NumPy": _read_npy, "npz": _read_npz, "MATLAB": _read_matlab}[kind](path, name, transpose)
        labelled = labelled_module(path)
        path, name = _from_the_root(path, name)
        with labelled.opened(path, kind) as store:
            keys = labelled.choose_variables(store, path, name)
            return _as_columns({key: _read_variable(path, store, key, transpose) for key in keys})


class _OpenFiles:
    """Closes its files once nothing refers to it."""

    def __init__(self) -> None:
        self.stack = contextlib.ExitStack()
        weakref.finalize(self, self.stack.close)


class LazyArray:
    """A variable on disk whose slices are decoded NumPy arrays. `labelled()` gives it as an unread xarray array."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape: tuple[int, ...] = array.shape
        self.ndim: int = array.ndim
        self.dtype = np.dtype(np.float64)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._array.variable[key].values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype=dtype)

    def labelled(self) -> Any:
        """The variable with its dimensions, coordinates and unit."""
        return self._array


def open_array(path: PathLike) -> Any:
    """Open an array without reading it, for outputs larger than memory.

    Args:
        path: A .npy file, an HDF5 or NetCDF file, or a Zarr folder; `file:name` picks one of several arrays.

    Returns:
        A read-only array with `shape` and `dtype` that reads from disk when it is sliced. Packed and missing values
        are decoded as `read_table` does it, and `fit` uses the file's axes and run ids.

    Raises:
        FileError: The format cannot be read in pieces.

    Example:
        `Emulator().fit(design, open_array("runs.nc:temperature"))`
    """
    file, name = _from_the_root(*locate(path))
    kind = find_format(file)
    if kind not in ("NumPy", *_LABELLED):
        raise FileError(f"{file} is {kind}, which cannot be read in pieces; use read_table, or save it as .npy or HDF5")
    with reading(file, kind):
        if kind == "NumPy":
            array = _open_npy(file, name)
            if array.dtype.kind not in "fiub":
                raise FileError(f"{path} holds {array.dtype} values; save an array of real numbers")
            return array
        labelled = labelled_module(file)
        files = _OpenFiles()
        store = labelled.open_store(file, kind, files.stack)
        key, *more = labelled.choose_variables(store, file, name)
        if more:
            raise FileError(f"{path} names several variables, and only one can be read in pieces; pick one")
        if store[key].is_plain and store[key].array.dtype.kind in "fiub":
            files.stack.pop_all()  # the library's own array keeps its file open
            return store[key].array
        return LazyArray(labelled.lazy_array(store, key, f"{file}:{key}", files))
