"""Arrays that a user opened, and that still hold a file's packing, fill values or invalid cells."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchfgp._checks import as_numpy, as_tensor
from torchfgp._support import optional_import

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_NEVER_WRITTEN = 9.969e36  # NetCDF's default fill value is just above this, and xarray leaves it in


@dataclass(frozen=True, eq=False)
class _Mapped:
    """An array whose slices pass through a function as they are read."""

    source: Any
    function: Callable[[np.ndarray], np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape)

    def __getitem__(self, part: Any) -> np.ndarray:
        return self.function(np.asarray(self.source[part]))


def unpacked(array: Any) -> Any:
    """An HDF5 or Zarr array that is decoded by its CF attributes as it is read; without any, the array itself."""
    attrs = getattr(array, "attrs", {})
    packing = {key: attrs[key] for key in _PACKING if key in attrs}
    if isinstance(packing.get("_FillValue"), str):  # Zarr stores that of floats as encoded text
        del packing["_FillValue"]
    return _Mapped(array, partial(_unpack, packing)) if packing else array


def _unpack(attrs: dict[str, Any], block: np.ndarray) -> np.ndarray:
    xarray = optional_import("xarray", extra="files", purpose="an array with a scale factor or a fill value")
    scalars = {key: np.asarray(value).reshape(-1)[0] if np.size(value) == 1 else value for key, value in attrs.items()}
    return decoded(xarray.DataArray(block, attrs=scalars)).values


def decoded(array: Any) -> Any:
    """A `DataArray` without any packing or fill values that xarray was told to leave in."""
    if not any(key in part.attrs for key in _PACKING for part in (array, *array.coords.values())):
        return array
    import xarray as xr

    dataset = xr.decode_cf(array.to_dataset(name="values").copy(), decode_times=False, decode_timedelta=False)
    return dataset["values"].rename(array.name)


def valid_values(array: Any) -> Any:
    """The values of a `DataArray`, still unread, with NaN outside its valid range and where its file has none."""
    low, high = _valid_range(array.attrs, array.encoding)
    if (low, high) == (-math.inf, math.inf):
        return array.variable
    return _Mapped(array.variable, partial(_within, low, high))


def _valid_range(attrs: Mapping[str, Any], encoding: Mapping[str, Any]) -> tuple[float, float]:
    """Limits of a packed array are in packed units, if they are whole numbers."""
    stated = attrs.get("valid_range", (attrs.get("valid_min", -math.inf), attrs.get("valid_max", math.inf)))
    scale = float(encoding.get("scale_factor", 1.0))
    offset = float(encoding.get("add_offset", 0.0))
    ends = []
    for end, outward in zip(stated, (-0.5, 0.5), strict=True):
        is_packed = np.asarray(end).dtype.kind in "iu" and (scale, offset) != (1, 0)
        ends.append((float(end) + outward) * scale + offset if is_packed else float(end))
    low, high = sorted(ends)
    return low, min(high, _NEVER_WRITTEN) if "source" in encoding else high


def _within(low: float, high: float, block: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(block) & ((block < low) | (block > high)), np.nan, block)


def is_netcdf(value: object) -> bool:
    """Whether `value` is a variable of the netCDF4 library."""
    library = sys.modules.get("netCDF4")
    return library is not None and isinstance(value, library.Variable)


def netcdf_array(variable: Any, values: np.ndarray | None = None) -> Any:
    """A netCDF4 variable as a `DataArray` with its coordinates, and with its own values unless others are given."""
    xarray = optional_import("xarray", extra="files", purpose="the coordinates of a NetCDF variable")

    def about(part: Any) -> dict[str, Any]:
        return {key: part.getncattr(key) for key in ("units", "calendar") if key in part.ncattrs()}

    beside = variable.group().variables
    names = [*variable.dimensions, *str(getattr(variable, "coordinates", "")).split()]
    parts = [beside[name] for name in names if name in beside]
    coords = {
        part.name: (part.dimensions, np.asarray(part[...]), about(part))
        for part in parts
        if set(part.dimensions) <= set(variable.dimensions)
    }
    values = as_numpy(as_tensor(variable[...], variable.name)) if values is None else values
    return xarray.DataArray(values, coords, variable.dimensions, variable.name, about(variable))
