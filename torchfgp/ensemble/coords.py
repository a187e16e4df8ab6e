"""The `coords` argument: where a fit's outputs lie, and where a prediction is wanted."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, column_names, require_finite
from torchfgp._frames import is_dataset, is_index, is_pandas, is_xarray, native
from torchfgp._support import listing
from torchfgp._types import Device
from torchfgp.ensemble.alignment import axis_key, converted, find_axis
from torchfgp.ensemble.labelled import axes_of, coordinate_axis
from torchfgp.ensemble.labels import Axis, Labels, spread
from torchfgp.errors import InputError


def read_coords(coords: Any, shape: tuple[int, ...], device: Device = None) -> Tensor | None:
    """Output locations as (D, q), from (D,), (D, q), (*shape, q), or a tuple with one axis for each of `shape`."""
    if coords is None:
        return None
    size = math.prod(shape)
    if isinstance(coords, tuple | list) and len(coords) == len(shape) > 1:
        axes = [as_tensor(axis, "coords", device) for axis in coords]
        if [tuple(axis.shape) for axis in axes] == [(length,) for length in shape]:
            axes = list(torch.meshgrid(*axes, indexing="ij"))
        if all(axis.shape == shape for axis in axes):
            coords = torch.stack(axes, -1)
    points = as_tensor(coords, "coords", device).detach()
    if not shape or (tuple(points.shape[:-1]) not in ((size,), shape) and tuple(points.shape) not in ((size,), shape)):
        raise InputError(
            f"coords has shape {tuple(points.shape)}, but each run of y has shape {shape}; give one location for each "
            f"output, as ({size},) or ({size}, dimensions), or a tuple of axes"
        )
    require_finite(points, "coords")
    return points.reshape(size, -1).clone()


def named_axes(coords: Any, fitted: Sequence[Axis] = ()) -> list[Axis] | None:
    """The coordinates in a mapping, a frame, a series, an index, an xarray object or a tuple of them; else None.

    Data that lie along the `fitted` axes stand for their own coordinates.
    """
    coords = native(coords)
    if is_dataset(coords) or (is_xarray(coords) and _is_field(coords, fitted)):
        return [axis for axis in axes_of(coords) if axis.dims]
    if isinstance(coords, Mapping):
        return [_axis(value, str(key)) for key, value in coords.items()]
    if is_index(coords) and coords.nlevels > 1:
        coords = coords.to_frame(index=False)
    if is_xarray(coords) and coords.ndim > 1:  # a row for each point
        if coords.ndim > 2 or coords.dims[1] not in coords.indexes:
            return None
        coords = coords.to_pandas()
    if is_pandas(coords) and coords.ndim == 2:
        return None if column_names(coords) is None else [Axis.read(key, ("point",), coords[key]) for key in coords]
    parts = list(coords) if isinstance(coords, tuple | list) else [coords]
    if parts and all(map(_is_labelled_axis, parts)):
        return [_axis(part, getattr(part, "name", None)) for part in parts]
    return None


def _is_field(array: Any, fitted: Sequence[Axis]) -> bool:
    """Whether a `DataArray` is data on a grid, rather than coordinates itself."""
    if array.name in array.coords or find_axis(str(array.name), fitted):
        return False
    on_grid = all(dim in array.indexes and array.indexes[dim].dtype.kind in "fiumM" for dim in array.dims)
    return any(find_axis(str(key), fitted) for key in array.coords) or (on_grid and array.ndim > 1 and bool(fitted))


def _is_labelled_axis(part: Any) -> bool:
    has_name = (is_xarray(part) or is_pandas(part) or is_index(part)) and isinstance(part.name, str)
    return has_name or getattr(getattr(part, "dtype", None), "kind", "") in ("m", "M")


def _axis(values: Any, name: str | None) -> Axis:
    if is_xarray(values):
        return coordinate_axis(name, values)
    values = as_numpy(values) if isinstance(values, Tensor) else values
    if np.ndim(values) > 1:
        raise InputError(f"coords[{name!r}] has shape {np.shape(values)}; give a vector, or an xarray coordinate")
    return Axis.read(name, (name or "point",)[: np.ndim(values)], values)


def locate(coords: Any, labels: Labels | None, shape: tuple[int, ...]) -> tuple[np.ndarray | None, Labels | None]:
    """The points (D, q) of a fit's outputs and their labels, from those that came with y and from `coords`."""
    if coords is None:
        return (labels.points() if labels is not None and labels.is_located else None), labels
    axes = named_axes(coords) if shape else None
    if axes is None:
        points = as_numpy(read_coords(coords, shape))  # type: ignore[arg-type]
        if labels is None:
            return points, None
        return points, _relocated(labels, points)
    base = labels or Labels.plain(shape, None)
    if labels is not None and labels.is_located:
        axes = [_own_if_reordered(axis, labels) for axis in axes]
    domain = _on_dimensions(axes, base)
    if not base.named and [axis.dims for axis in domain] == [(dim,) for dim in base.sizes]:
        domain = [dataclasses.replace(axis, dims=(axis.name,)) for axis in domain]
        base = Labels(dict(zip((axis.name for axis in domain), shape, strict=True)), [], [], base.name, base.units)
    others = [axis for axis in base.axes if axis.named and find_axis(axis.name, domain) is None]
    labels = dataclasses.replace(base, axes=[*domain, *others], domain=domain)
    require_finite(torch.from_numpy(labels.points()), "coords")
    return labels.points(), labels


def _relocated(labels: Labels, points: np.ndarray) -> Labels:
    """Labels whose domain is some bare points (D, q). A column that repeats one of their coordinates takes its name."""
    placed = labels.placed_at(points)
    domain = []
    for column, axis in zip(points.T, placed.domain, strict=True):
        same = [own for own in labels.axes if np.allclose(spread(own.values, own.dims, labels.sizes), column, 1e-6, 0)]
        domain.append(dataclasses.replace(same[0], dims=axis.dims, values=axis.values) if same else axis)
    return dataclasses.replace(placed, domain=domain)


def _own_if_reordered(axis: Axis, labels: Labels) -> Axis:
    """y's own coordinate, if `axis` has its name and its values: y knows best in which order it holds them."""
    own = find_axis(axis.name, labels.axes)
    if own is None or own.kind != axis.kind or own.values.size != axis.values.size:
        return axis
    return own if np.allclose(np.sort(own.values, None), np.sort(axis.values, None), 1e-6, 0) else axis


def _on_dimensions(axes: list[Axis], base: Labels) -> list[Axis]:
    """Coordinates on the outputs' dimensions, which are found by name, and else by length and order."""
    if all(axis.values.shape == (math.prod(base.shape),) for axis in axes):
        return base.placed_at(np.stack([axis.values for axis in axes], 1), axes).domain
    lengths = {dim: size for axis in axes for dim, size in zip(axis.dims, axis.values.shape, strict=True)}
    by_name = {dim: own for dim in lengths for own in base.sizes if base.named and axis_key(own) == axis_key(dim)}
    for chosen in itertools.permutations(base.sizes, len(lengths)):
        own = dict(zip(lengths, chosen, strict=True))
        if by_name.items() <= own.items() and all(base.sizes[own[dim]] == size for dim, size in lengths.items()):
            moved = [dataclasses.replace(axis, dims=tuple(own[dim] for dim in axis.dims)) for axis in axes]
            rest = [axis for axis in base.domain if not set(axis.dims) & set(chosen)]
            order = list(base.sizes)
            return sorted([*moved, *rest], key=lambda axis: min(map(order.index, axis.dims), default=0))
    raise InputError(f"coords has the lengths {lengths}, but each run of y has shape {base.shape}; make them agree")


def wanted_points(coords: Any, fitted: Labels, device: Device) -> tuple[Tensor, Labels]:
    """The points (N, q) at which a prediction is wanted, and their labels.

    Coordinates by name span a grid, in which those that are left out keep the fitted values.
    """
    axes = named_axes(coords, fitted.domain)
    if axes is None:
        return _bare_points(coords, fitted, device)
    if not any(own.named for own in fitted.domain) and len(axes) == len(fitted.domain):
        partners: list[Axis | None] = list(axes) if len(axes) == 1 else _by_values(axes, fitted)
    elif len(axes) == len(fitted.domain) == 1 and not isinstance(coords, Mapping):  # there is nothing to mistake it for
        partners = [axes[0]]
    else:
        partners = [find_axis(own.name, axes) for own in fitted.domain]
    strangers = [axis.name for axis in axes if axis not in partners]
    if not any(partners) or (strangers and not is_xarray(coords) and None in partners):
        known = listing([own.name for own in fitted.domain])
        raise InputError(f"coords has {listing(strangers)}, but the emulator's outputs lie along {known}; rename them")
    domain = [
        own if given is None else dataclasses.replace(own, dims=given.dims, values=converted(given, own, "coords"))
        for own, given in zip(fitted.domain, partners, strict=True)
    ]
    sizes = {dim: size for axis in domain for dim, size in zip(axis.dims, axis.values.shape, strict=True)}
    if not sizes:
        return _bare_points(np.array([[float(axis.values) for axis in domain]]), fitted, device)
    labels = Labels(sizes, domain, domain, fitted.name, fitted.units)
    return as_tensor(labels.points(), "coords", device), labels


def _by_values(axes: list[Axis], fitted: Labels) -> list[Axis | None]:
    """For a domain without names, the coordinates in the first order that keeps each within its fitted range."""
    for chosen in itertools.permutations(axes):
        pairs = zip(chosen, fitted.domain, strict=True)
        if all(own.values.min() <= axis.values.min() <= axis.values.max() <= own.values.max() for axis, own in pairs):
            return list(chosen)
    return list(axes)


def _bare_points(coords: Any, fitted: Labels, device: Device) -> tuple[Tensor, Labels]:
    points = as_tensor(coords, "coords", device).detach()
    dimension = len(fitted.domain)
    if dimension == 1 and points.shape[1:] != (1,):
        points = torch.atleast_1d(points)[..., None]
    if points.shape[-1:] != (dimension,):
        raise InputError(f"coords must have shape (points, {dimension}), not {tuple(points.shape)}")
    shape = tuple(torch.atleast_2d(points).shape[:-1])
    points = points.reshape(-1, dimension)
    dims = [f"point_{position}" for position in range(len(shape))]
    if len(shape) == 1:
        dims = [fitted.domain[0].name if dimension == 1 else "point"]
    labels = Labels(dict(zip(dims, shape, strict=True)), [], [], fitted.name, fitted.units)
    return points, labels.placed_at(as_numpy(points), fitted.domain)
