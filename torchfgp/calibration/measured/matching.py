"""From labelled measurements and an emulator's spaces to bare arrays, with one experiment in each row."""

import dataclasses
import itertools
from typing import Any

from torchfgp._checks import as_tensor
from torchfgp._frames import is_pandas, is_xarray
from torchfgp.calibration.measured.experiments import cut_experiments
from torchfgp.calibration.measured.headers import named_among
from torchfgp.calibration.measured.placing import place_sheet
from torchfgp.calibration.measured.sheets import ROW, Given, field_sheet, table_sheet
from torchfgp.ensemble.alignment import place, require_same_units
from torchfgp.ensemble.coords import named_axes
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError


def has_labels(given: Given) -> bool:
    """Whether what these measurements mean may depend on the emulator that they meet."""
    listed = isinstance(given.y, list | tuple) and any(is_pandas(item) or is_xarray(item) for item in given.y)
    return listed or is_pandas(given.y) or is_xarray(given.y) or _has_named_axes(given.coords)


def _has_named_axes(coords: Any) -> bool:
    parts = coords if isinstance(coords, list) else [coords]
    return any(named_axes(part) is not None for part in parts if not isinstance(part, int | float))


def resolve(given: Given, inputs: InputSpace, outputs: OutputSpace) -> Given:
    """The same measurements without labels.

    Where it is the labels of y that place the values, `coords` has a last column more: the output at each point, or -1.
    """
    fitted = outputs.all_labels
    if given.coords is not None:
        coords = _bare_coords(given.coords, given.y, outputs)
        is_one_map = coords is not given.coords and getattr(coords, "ndim", 0) - 1 == getattr(given.y, "ndim", 0) > 1
        given = given._replace(coords=coords, y=as_tensor(given.y, "y")[None] if is_one_map else given.y)
    if isinstance(given.y, list | tuple):
        is_labelled = all(is_pandas(item) or is_xarray(item) for item in given.y)
        return _each_experiment(given, inputs, outputs) if is_labelled and given.coords is None else given
    if not is_pandas(given.y) and not (is_xarray(given.y) and given.coords is None):
        return given
    if is_pandas(given.y) and _is_row_of_unnamed_outputs(given.y, inputs, outputs):
        return given
    sheet = (table_sheet if is_pandas(given.y) else field_sheet)(given.y, inputs, outputs)
    found = place_sheet(sheet, given, outputs)
    if found is None:
        return given
    sheet, placement = found
    for unit in sheet.units:
        require_same_units(unit, fitted, "y")
    return cut_experiments(sheet, placement, given, outputs)


def _is_row_of_unnamed_outputs(table: Any, inputs: InputSpace, outputs: OutputSpace) -> bool:
    """Whether each column is one of some outputs without names or places, which may well be a time and an error."""
    if outputs.names is not None or outputs.coords is not None or table.shape[1:] != outputs.shape:
        return False
    return table.ndim == 2 and not named_among([str(header) for header in table], inputs.labels)


def _bare_coords(coords: Any, y: Any, outputs: OutputSpace) -> Any:
    """Coordinates by name as points (..., q) in the order of y's values; a list has some for each experiment."""
    if outputs.coords is None:
        raise InputError("coords needs an emulator that knows where its outputs lie; pass coords= to fit")
    if isinstance(coords, list) and isinstance(y, list | tuple) and len(coords) == len(y) and _has_named_axes(coords):
        return [_bare_coords(own, values, outputs) for own, values in zip(coords, y, strict=True)]
    axes = named_axes(coords, outputs.all_labels.domain)
    if axes is None:
        return coords
    shape = () if isinstance(y, list | tuple) else tuple(getattr(y, "shape", ()))
    sizes = {dim: size for axis in axes for dim, size in zip(axis.dims, axis.values.shape, strict=True)}
    orders = list(itertools.permutations(sizes))
    fitting = [order for order in orders if tuple(sizes[dim] for dim in order) == shape[-len(sizes) :]]
    fitting.sort(key=lambda order: order != tuple(getattr(y, "dims", ()))[-len(sizes) :])
    if not fitting and len({axis.values.shape for axis in axes}) == 1 and axes[0].values.ndim == 1:
        axes = [dataclasses.replace(axis, dims=(ROW,)) for axis in axes]
        sizes = {ROW: len(axes[0].values)}
    elif fitting:
        sizes = {dim: sizes[dim] for dim in fitting[0]}
    if len(axes) == len(outputs.all_labels.domain) == 1:  # there is nothing to mistake it for
        axes = [dataclasses.replace(axes[0], named=False)]
    points = place(axes, sizes, outputs.all_labels, "coords").points
    return points.reshape(*sizes.values(), -1)


def _each_experiment(given: Given, inputs: InputSpace, outputs: OutputSpace) -> Given:
    """A list with a labelled series, table or field for each experiment."""
    count = len(given.y)
    sds = given.sd if isinstance(given.sd, list | tuple) and len(given.sd) == count else None
    parts = [
        resolve(Given(item, None, None, None if sds is None else sds[index], None, None), inputs, outputs)
        for index, item in enumerate(given.y)
    ]
    if all(part.coords is None for part in parts):
        return given
    if any(part.coords is None or len(part.y) != 1 or part.x is not None for part in parts):
        raise InputError(
            "each entry of the list y must be one experiment with its coordinates; to pass tables of several, or with "
            "their controls, make a list of Observations"
        )
    has_noise = {part.sd is not None for part in parts}
    if len(has_noise) > 1 or (has_noise == {True} and sds is None and given.sd is not None):
        raise InputError("the entries of the list y differ in whether they give their noise; give it once for each")
    sd = [part.sd[0] for part in parts] if has_noise == {True} else given.sd
    return given._replace(y=[part.y[0] for part in parts], coords=[part.coords[0] for part in parts], sd=sd)
