"""NetCDF, HDF5 and Zarr variables as xarray arrays, decoded by the CF conventions as they are sliced.

This module imports xarray, so it is itself imported only when such a file is read.
"""

import contextlib
import posixpath
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.core import indexing

from torchfgp import _names
from torchfgp._support import optional_import
from torchfgp.errors import FileError
from torchfgp.io._matlab import NUMBER_CLASSES, refuse_objects
from torchfgp.io._source import choose, require_size
from torchfgp.io._table import Axis, as_id, matching

_UNWRITTEN_FLOAT = 9.969209968386869e36  # what NetCDF leaves in cells that were never written
_UNWRITTEN_WHOLE = {"i2": -(2**15) + 1, "u2": 2**16 - 1, "i4": -(2**31) + 1, "u4": 2**32 - 1, "i8": -(2**63) + 2}
_LEAST_MARKER = 99  # a store's own fill value of 0 or 1 is a default, not a mark for missing cells
_DECODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_LIMITS = ("valid_range", "valid_min", "valid_max")


class Stored(NamedTuple):
    """A variable as the file has it. `unwritten` marks cells that were never set, unless `_FillValue` does."""

    array: Any
    dims: tuple[str, ...] | None
    attrs: Mapping[str, Any]
    unwritten: float | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the stored numbers need neither labels nor decoding."""
        conventions = (*_DECODING, *_LIMITS, "MATLAB_class")
        return self.dims is None and self.unwritten is None and not any(key in self.attrs for key in conventions)


Store = dict[str, Stored]  # by path, such as "shots/velocity"


def _marker(fill_value: Any, dtype: np.dtype) -> float | None:
    is_marker = dtype.kind in "fiu" and fill_value is not None and abs(float(fill_value)) >= _LEAST_MARKER
    return fill_value if is_marker else None


def _open_groups(path: Path, engine: str, stack: contextlib.ExitStack) -> Store:
    """The variables of a file that follows NetCDF's data model."""
    raw: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
    raw |= {"decode_coords": False, "cache": False, "engine": engine}
    if engine == "scipy":
        groups = {"/": xr.open_dataset(stack.enter_context(path.open("rb")), **raw)}
    else:
        raw |= {"consolidated": False} if engine == "zarr" else {}
        groups = xr.open_groups(path, **raw)
    store = {}
    for group, dataset in groups.items():
        stack.callback(dataset.close)
        for name, variable in dataset.variables.items():
            has_default = engine != "zarr" and "_Unsigned" not in variable.attrs
            unwritten = _UNWRITTEN_WHOLE.get(variable.dtype.str[1:]) if has_default else None
            dims = tuple(map(str, variable.dims))
            store[posixpath.join(group, str(name)).lstrip("/")] = Stored(variable, dims, variable.attrs, unwritten)
    return store


def _open_hdf5(path: Path, stack: contextlib.ExitStack) -> Store:
    h5py = optional_import("h5py", extra="files", purpose=f"reading {path}")
    file = stack.enter_context(h5py.File(path, "r"))
    items: dict[str, Any] = {}
    file.visititems(items.__setitem__)
    if "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in item.attrs for item in items.values()):
        file.close()
        return _open_netcdf4(path, stack)
    store = {}
    for key, item in items.items():
        if isinstance(item, h5py.Dataset) and item.shape is not None and not key.startswith("#"):
            scales = [posixpath.basename(dim[0].name) if len(dim) else None for dim in item.dims]
            scales = [posixpath.basename(key)] if item.is_scale and item.ndim == 1 else scales
            names = [scale or dim.label for scale, dim in zip(scales, item.dims, strict=False)]
            dims = tuple(name or f"dim_{count}" for count, name in enumerate(names)) if any(names) else None
            attrs = {name: item.attrs[name] for name in item.attrs if not name.isupper()}  # not HDF5's own
            attrs = {name: as_id(value) if isinstance(value, bytes) else value for name, value in attrs.items()}
            store[key] = Stored(item, dims, attrs, _marker(item.fillvalue, item.dtype))
    return store


def _open_netcdf4(path: Path, stack: contextlib.ExitStack) -> Store:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # its wheels remark on NumPy's version
        optional_import("netCDF4", extra="files", purpose=f"reading {path}")
    return _open_groups(path, "netcdf4", stack)


def _open_zarr(path: Path, stack: contextlib.ExitStack) -> Store:
    zarr = optional_import("zarr", extra="files", purpose=f"reading {path}")
    root = zarr.open(str(path), mode="r")
    members = {path.stem: root} if isinstance(root, zarr.Array) else dict(sorted(root.members(max_depth=None)))
    arrays = {key: item for key, item in members.items() if isinstance(item, zarr.Array)}

    def has_dims(item: Any) -> bool:
        return "_ARRAY_DIMENSIONS" in item.attrs or not item.shape or all(_dimension_names(item) or [None])

    if isinstance(root, zarr.Group) and all(map(has_dims, arrays.values())):
        return _open_groups(path, "zarr", stack)
    return {
        key: Stored(item, _dimension_names(item), dict(item.attrs), _marker(item.fill_value, item.dtype))
        for key, item in arrays.items()
    }


def _dimension_names(item: Any) -> tuple[str, ...] | None:
    names = item.attrs.get("_ARRAY_DIMENSIONS") or item.metadata.to_dict().get("dimension_names")
    return tuple(names) if names and all(names) else None


def open_store(path: Path, kind: str, stack: contextlib.ExitStack) -> Store:
    """Every variable of a file, unread. The file stays open until `stack` is closed."""
    if kind == "NetCDF":
        return _open_groups(path, "scipy", stack)
    return {"NetCDF-5": _open_netcdf4, "HDF5": _open_hdf5, "Zarr": _open_zarr}[kind](path, stack)


def _outside_limits(raw: np.ndarray, values: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """Which cells break the valid range. Its ends are packed as the data are, unless they alone are fractions."""
    low, high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    outside = np.zeros(raw.shape, bool)
    for end, is_beyond in ((low, np.less), (high, np.greater)):
        limit = np.asarray(end).reshape(-1)[:1]
        if limit.dtype.kind not in "fiu":
            continue
        if raw.dtype.kind in "iu" and limit.dtype.kind == "f":
            outside |= is_beyond(values, limit[0])
        elif raw.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
            unsigned = f"u{raw.dtype.itemsize}"
            outside |= is_beyond(raw.astype(unsigned), limit.astype(unsigned)[0])
        else:
            outside |= is_beyond(raw, limit.astype(raw.dtype)[0] if raw.dtype.kind == "f" else limit[0])
    return outside


def decode(raw: np.ndarray, stored: Stored) -> np.ndarray:
    """Stored numbers as float64. xarray unpacks and masks; it leaves valid ranges and default fill values to us."""
    attrs = {key: stored.attrs[key] for key in _DECODING if key in stored.attrs}
    for key in attrs.keys() & {"scale_factor", "add_offset"}:
        attrs[key] = np.float64(np.asarray(attrs[key]).item())
    for key in attrs.keys() & {"_FillValue", "missing_value"} if raw.dtype.kind == "f" else ():
        attrs[key] = np.asarray(attrs[key]).astype(raw.dtype)  # -999.9 must be rounded as the data were
    cells = raw.reshape(-1)
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning), np.errstate(all="ignore"):
        decoded = xr.decode_cf(xr.Dataset({"values": ("cell", cells, attrs)}))["values"].values if attrs else cells
        values = np.array(decoded, dtype=np.float64)
        values[_outside_limits(cells, values, stored.attrs)] = np.nan
        if raw.dtype.kind == "f" and raw.dtype.itemsize >= 4:
            values[cells == _UNWRITTEN_FLOAT] = np.nan
    if stored.unwritten is not None and "_FillValue" not in attrs:
        values[cells == stored.unwritten] = np.nan
    return values.reshape(raw.shape)


class _Decoded(xr.backends.BackendArray):
    """A stored variable that is read and decoded a slice at a time. It holds on to whatever keeps its file open."""

    def __init__(self, stored: Stored, keeper: object) -> None:
        self.stored = stored
        self.keeper = keeper
        self.shape = tuple(stored.array.shape)
        self.dtype = np.dtype(np.float64)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return decode(np.asarray(self.stored.array[key]), self.stored)


def holds_text(stored: Stored) -> bool:
    """Whether a variable holds words."""
    return stored.array.dtype.kind in "OSUT"


def read_whole(stored: Stored, source: str) -> np.ndarray:
    """A small variable, decoded, or as text."""
    require_size(stored.array.shape, source)
    raw = np.asarray(stored.array[...])
    if holds_text(stored):
        return np.array([as_id(word) for word in raw.reshape(-1).tolist()]).reshape(raw.shape)
    return decode(raw, stored)


def _nearest(store: Store, key: str, name: str) -> str | None:
    """The variable called `name` in the group of `key`, or else in the closest group above it, or else anywhere."""
    parts = key.split("/")[:-1]
    places = ["/".join([*parts[:depth], name]) for depth in range(len(parts), -1, -1)]
    elsewhere = [other for other in store if posixpath.basename(other) == name and store[other].dims == (name,)]
    return next((place for place in places if place in store), elsewhere[0] if len(elsewhere) == 1 else None)


def _listed(stored: Stored, attribute: str) -> list[str]:
    return str(stored.attrs.get(attribute, "")).split()


def _is_id_variable(key: str, stored: Stored) -> bool:
    return len(stored.dims or ()) == 1 and _names.is_id_name(posixpath.basename(key))


def axes_of(store: Store, key: str, source: str) -> dict[str, Axis]:
    """The coordinates of a variable: those of its dimensions, those that it lists, and any ids of its runs."""
    stored = store[key]
    sizes = dict(zip(stored.dims or (), stored.array.shape, strict=False))
    ids = [posixpath.basename(other) for other, item in store.items() if _is_id_variable(other, item)]
    axes = {}
    for name in dict.fromkeys([*sizes, *_listed(stored, "coordinates"), *ids]):
        place = _nearest(store, key, name)
        if place is None or place == key or not (found := store[place]).dims:
            continue
        if [sizes.get(dim) for dim in found.dims] == list(found.array.shape):
            values = read_whole(found, f"{source} ({name})")
            if values.dtype.kind != "f" or np.isfinite(values).all():
                axes[name] = Axis(found.dims, values, unit_of(found), found.attrs.get("calendar"))
    return axes


def unit_of(stored: Stored) -> str | None:
    """A variable's unit, if it has one."""
    unit = stored.attrs.get("units", stored.attrs.get("unit"))
    return unit.strip() or None if isinstance(unit, str) else None


def _holds_numbers(stored: Stored) -> bool:
    return stored.array.dtype.kind in "fiubVc" and stored.attrs.get("MATLAB_class", "double") in NUMBER_CLASSES


def _fields(store: Store) -> list[str]:
    """The variables of numbers that do not merely describe another: no axes, cell bounds, ids or map projections."""
    roles = ("coordinates", "bounds", "climatology", "grid_mapping")
    helpers = {name for stored in store.values() for role in roles for name in _listed(stored, role)}
    fields = [
        key
        for key, stored in store.items()
        if _holds_numbers(stored)
        and posixpath.basename(key) not in helpers
        and stored.dims != (posixpath.basename(key),)
        and not _is_id_variable(key, stored)
    ]
    return [key for key in fields if store[key].array.shape] or fields


def choose_variables(store: Store, path: Path, name: str | None) -> list[str]:
    """The variables that `name` lists, with commas and wildcards, or else the only one, or the columns of a table."""
    classes = {key: stored.attrs.get("MATLAB_class", "double") for key, stored in store.items()}
    refuse_objects(path, name, classes)
    if name is None:
        fields = _fields(store)
        dims = {store[key].dims for key in fields}
        if len(fields) > 1 and len(dims) == 1 and len(along := dims.pop() or ()) == 1:  # the columns of a table
            words = [key for key, stored in store.items() if holds_text(stored) and stored.dims == along]
            labels = [key for key in words if key in along or _is_id_variable(key, store[key])]
            return [key for key in store if key in fields or (key in words and key not in labels)]
        return [choose(path, None, fields, "variable")]
    known = [key for key, stored in store.items() if _holds_numbers(stored) or holds_text(stored)]
    chosen = []
    for word in [name] if name.lstrip("/") in known else name.split(","):
        pool = _fields(store) if word.lstrip("/") not in known else []
        covered = [pool[position] for position in matching(word.lstrip("/"), pool)]
        chosen += covered or [choose(path, word, known, "variable")]
    return chosen


def lazy_array(store: Store, key: str, source: str, keeper: object) -> xr.DataArray:
    """A variable with its coordinates, of which only the coordinates have been read."""
    stored = store[key]
    if stored.array.dtype.kind not in "fiub":
        raise FileError(f"{source} holds {stored.array.dtype} values; save an array of real numbers")
    dims = stored.dims or tuple(f"dim_{count}" for count in range(len(stored.array.shape)))
    axes = axes_of(store, key, source)
    coords = {name: (axis.dims, axis.values, axis.attrs) for name, axis in axes.items()}
    unit = unit_of(stored)
    data = xr.Variable(dims, indexing.LazilyIndexedArray(_Decoded(stored, keeper)), {"units": unit} if unit else {})
    array = xr.DataArray(data, coords, name=posixpath.basename(key))
    return array.transpose(*dims[::-1]) if "MATLAB_class" in stored.attrs else array


def in_unit(axis: Axis, wanted: str) -> np.ndarray:
    """CF times, such as "hours since 2020-01-01", counted in another such unit."""
    dates = xr.coding.times.decode_cf_datetime(axis.values, str(axis.unit), axis.calendar)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return xr.coding.times.encode_cf_datetime(dates, wanted, axis.calendar, dtype=np.dtype(np.float64))[0]


@contextlib.contextmanager
def opened(path: Path, kind: str) -> Iterator[Store]:
    """A file's variables, for the length of a block."""
    with contextlib.ExitStack() as stack:
        yield open_store(path, kind, stack)
