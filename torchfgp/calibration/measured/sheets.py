"""A table or a field of measurements, taken apart by its labels into values, noise, axes and control inputs."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchfgp._checks import CPU, as_numpy, as_tensor
from torchfgp._frames import is_dataset
from torchfgp._names import header_points, is_axis_name, split_unit
from torchfgp._support import warn
from torchfgp.calibration.measured.headers import (
    bare,
    find_headers,
    is_experiment_name,
    named_among,
    pair_spreads,
    read_spread,
)
from torchfgp.ensemble.alignment import axis_key, find_axis, shares_words, snapped
from torchfgp.ensemble.decoding import valid_values
from torchfgp.ensemble.ids import RunIds, index_ids
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.labelled import axes_of, quantity
from torchfgp.ensemble.labels import Axis, Labels
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reshaping import SPACE_NAMES, as_data_array
from torchfgp.ensemble.units import conversion
from torchfgp.errors import DataWarning, InputError

ROW, COLUMN = "(row)", "(column)"


class Given(NamedTuple):
    """The arguments of `Observations`."""

    y: Any
    x: Any
    coords: Any
    sd: Any
    covariance: Any
    blocks: Any


class Along(NamedTuple):
    """Entries of any type along some dimensions of a sheet."""

    dims: tuple[str, ...]
    values: np.ndarray


@dataclass
class Sheet:
    """Measured values, whose last dimension is `COLUMN`.

    Attributes:
        values: (*sizes).
        sizes: The dimensions in order.
        headers: What each column is called.
        units: Each column's unit.
        axes: Coordinates that may say where the values lie.
        controls: Control inputs by the emulator's names.
        experiments: Labels that tell apart the experiments within one dimension.
        ids: The labels of the entries along some dimensions.
        sd: Known noise, like `values`.
    """

    values: np.ndarray
    sizes: dict[str, int]
    headers: list[str]
    units: list[str | None]
    axes: list[Axis] = field(default_factory=list)
    controls: dict[str, Along] = field(default_factory=dict)
    experiments: Along | None = None
    ids: dict[str, RunIds] = field(default_factory=dict)
    sd: np.ndarray | None = None

    def only(self, columns: list[int]) -> "Sheet":
        """Some of the columns."""
        return dataclasses.replace(
            self,
            values=self.values[..., columns],
            sizes=self.sizes | {COLUMN: len(columns)},
            headers=[self.headers[column] for column in columns],
            units=[self.units[column] for column in columns],
            sd=None if self.sd is None else self.sd[..., columns],
        )


def output_words(outputs: OutputSpace) -> list[str]:
    """Every name by which a column could mean some of the outputs."""
    labels = outputs.all_labels
    words = [word for axis in labels.axes for word in axis.words or ()]
    return list(dict.fromkeys([*(outputs.names or ()), *words, *([labels.name] if labels.name else [])]))


def table_sheet(table: Any, inputs: InputSpace, outputs: OutputSpace) -> Sheet:
    """Take a pandas frame or series apart."""
    frame = table if table.ndim == 2 else table.to_frame(table.name if isinstance(table.name, str) else "value")
    stated = table.attrs.get("units")
    words = output_words(outputs)
    headers = [str(header) for header in frame.columns]
    sheet = Sheet(np.zeros(0), {ROW: len(frame)}, [], [])
    control_of = _controls_among(headers, inputs, outputs.all_labels, words)
    named = named_among(headers, words)
    numbers = []
    for position, header in enumerate(headers):
        column = frame.iloc[:, position]
        unit = stated.get(header) if isinstance(stated, dict) else stated if table.ndim == 1 else None
        may_be_label = header not in named and len(headers) > 1
        if header in control_of:
            sheet.controls[control_of[header]] = Along((ROW,), np.asarray(column))
        elif not (may_be_label and _read_label(header, column, unit, sheet, outputs)):
            numbers.append(position)
            sheet.headers.append(header)
            sheet.units.append(unit or split_unit(header)[1])
    if not numbers:
        raise InputError(f"y has no column of measured values among {headers}; add one, or rename it")
    sheet.values = as_numpy(as_tensor(frame.iloc[:, numbers], "y", CPU))
    sheet.sizes[COLUMN] = len(numbers)
    sheet = _split_noise(sheet, words)
    _read_index(frame.index, sheet, inputs, outputs)
    return sheet


def _controls_among(headers: list[str], inputs: InputSpace, fitted: Labels, words: list[str]) -> dict[str, str]:
    """The input that each header names, for those that are neither outputs nor their coordinates."""
    if len(headers) == 1:
        return {}
    outputs = named_among(headers, words)
    return {
        header: inputs.labels[column]
        for header, column in zip(headers, find_headers(headers, inputs.labels), strict=True)
        if column is not None and header not in outputs and find_axis(header, fitted.domain) is None
    }


def _read_index(index: Any, sheet: Sheet, inputs: InputSpace, outputs: OutputSpace) -> None:
    """An index may hold control inputs, coordinates, the names of outputs or ids."""
    fitted = outputs.all_labels
    is_wide = _has_experiment_rows(sheet, outputs)
    has_axes = bool(sheet.axes)
    for level, name in enumerate(index.names):
        values = index.get_level_values(level)
        is_coordinate = name is not None and find_axis(str(name), fitted.domain) is not None
        column = None if name is None or is_coordinate else find_headers([str(name)], inputs.labels)[0]
        if column is not None:
            sheet.controls[inputs.labels[column]] = Along((ROW,), np.asarray(values))
        elif (is_wide and not is_coordinate) or (name is None and has_axes and values.dtype.kind in "iuf"):
            continue
        elif name is None and values.dtype.kind in "iu":
            sheet.axes += _whole_number_axis(values, fitted)
        elif name is None or not _read_label(str(name), values, None, sheet, outputs, is_index=True):
            sheet.axes += _index_axis(name, values, outputs)
    if index.nlevels == 1 and (ROW not in sheet.ids or index_ids(index).declared):
        sheet.ids[ROW] = index_ids(index)


def _has_experiment_rows(sheet: Sheet, outputs: OutputSpace) -> bool:
    """Whether the columns say where the values lie, so that the index only labels experiments."""
    if not outputs.shape or len(sheet.headers) == len(outputs.mean):
        return True
    if None not in find_headers(sheet.headers, outputs.names or []):
        return True
    return len(outputs.all_labels.domain) == 1 and header_points(sheet.headers) is not None


def _index_axis(name: object, values: Any, outputs: OutputSpace) -> list[Axis]:
    axis = Axis.read(name, (ROW,), values)
    if axis.words is None:
        return [axis]
    if named_among(axis.words, output_words(outputs)):
        return [axis]
    points = header_points(axis.words) if outputs.coords is not None and len(axis.words) == len(values) else None
    if points is not None:
        return [Axis.read(points.axis or name, (ROW,), points.values, points.unit)]
    return []


def _whole_number_axis(index: Any, fitted: Labels) -> list[Axis]:
    """Whole numbers without a name may be times, or only the rows' numbers in a larger table."""
    if len(fitted.domain) != 1 or not fitted.is_located or index_ids(index).only_count:
        return []
    grid, values = fitted.domain[0].values, np.asarray(index, dtype=np.float64)
    if not (grid.min() <= values.min() and values.max() <= grid.max()):
        return []
    if np.array_equal(np.sort(values), np.sort(grid, None)) or len(values) != grid.size:
        return [Axis.read(None, (ROW,), values)]
    warn(
        "the index of y has no name, so it is taken to count rows, and the values to lie on the simulator's grid; if "
        "it holds coordinates, name it with y.rename_axis('time')",
        DataWarning,
    )
    return []


def _read_label(
    header: str, column: Any, unit: str | None, sheet: Sheet, outputs: OutputSpace, is_index: bool = False
) -> bool:
    """Note a column that holds a coordinate, or labels of experiments. False if it holds neither."""
    fitted = outputs.all_labels
    axis = Axis.read(header, (ROW,), column, unit)
    known = [*fitted.axes, *fitted.domain]
    is_known = find_axis(header, known) is not None or any(shares_words(axis, own) for own in known)
    if not is_known and is_experiment_name(header):
        if not column.is_unique:
            earlier = "" if sheet.experiments is None else sheet.experiments.values + "/"
            sheet.experiments = Along((ROW,), earlier + np.asarray(column).astype(str).astype(object))
        elif not is_index:
            sheet.ids[ROW] = index_ids(column.to_frame("id").set_index("id").index)
        return True
    nameless = [own for own in fitted.domain if own.is_measured and not own.named]
    is_coordinate = (
        is_known
        or is_axis_name(header)
        or axis.kind in ("date", "duration")
        or (bool(nameless) and axis_key(header) in SPACE_NAMES and (header != "y" or len(nameless) > 1))
        or any(_is_grid(axis, own) for own in fitted.domain)
    )
    if is_coordinate:
        sheet.axes.append(axis)
    return is_coordinate


def _is_grid(axis: Axis, own: Axis) -> bool:
    if not (axis.kind == own.kind == "number") or axis.values.size < own.values.size:
        return False
    grid = np.unique(own.values)
    return len(grid) > 2 and np.array_equal(np.unique(snapped(axis.values, grid)), grid)


def field_sheet(y: Any, inputs: InputSpace, outputs: OutputSpace) -> Sheet:
    """Take an xarray object apart."""
    fitted = outputs.all_labels
    words = output_words(outputs)
    units: dict[str, Any] = {}
    if is_dataset(y):
        keys = [str(key) for key in y]
        controls = _controls_among(keys, inputs, fitted, words)
        placing = [key for key in keys if len(keys) > 1 and (is_axis_name(key) or find_axis(key, fitted.domain))]
        y = y.set_coords([*controls, *placing])
        units = {str(key): part.attrs.get("units") for key, part in y.items()}
    array = as_data_array(y, "y")
    name, unit = quantity(array)
    has_variables = "variable" in array.indexes
    headers = [str(word) for word in array.indexes["variable"]] if has_variables else [name or "value"]
    array = array.transpose(..., "variable").drop_vars("variable") if has_variables else array
    sizes = {str(dim): size for dim, size in array.sizes.items() if not (has_variables and dim == "variable")}
    values = as_numpy(as_tensor(valid_values(array)[...], "y", CPU)).reshape(*sizes.values(), len(headers))
    sheet = Sheet(values, sizes | {COLUMN: len(headers)}, headers, [units.get(header) or unit for header in headers])
    coordinates = [str(key) for key, part in array.coords.items() if set(part.dims) <= set(sizes)]
    controls = _controls_among([*coordinates, ""], inputs, fitted, words)
    if len(controls) < len(inputs.labels):  # one that has every input is a simulated run, which stands in for data
        sheet.controls = {label: Along(array[key].dims, array[key].values) for key, label in controls.items()}
    sheet.axes = [axis for axis in axes_of(array.drop_vars(list(controls))) if set(axis.dims) <= set(sizes)]
    sheet.ids = {dim: index_ids(array.indexes[dim]) for dim in sizes if dim in array.indexes}
    return _split_noise(sheet, words)


def _split_noise(sheet: Sheet, words: list[str]) -> Sheet:
    """Move columns of standard deviations or variances from the values to `sd`."""
    outputs = named_among(sheet.headers, words)
    stems = set(map(bare, sheet.headers))
    others = [header for header in sheet.headers if header not in outputs]
    spreads = {header: spread for header in others if (spread := read_spread(header, stems))}
    if len(spreads) == len(sheet.headers):  # a stress may well be called sigma
        spreads = {header: spread for header, spread in spreads.items() if header != min(spreads, key=_is_not_sigma)}
    if not spreads:
        return sheet
    measured = sheet.only([column for column, header in enumerate(sheet.headers) if header not in spreads])
    columns = []
    for position, header in enumerate(pair_spreads(measured.headers, spreads)):
        column = sheet.headers.index(header)
        sd, unit, own = sheet.values[..., column], sheet.units[column], measured.units[position]
        if spreads[header].is_variance:
            sd = np.sqrt(np.where(sd < 0, np.nan, sd))
        elif unit == "%" != own:
            sd = sd / 100 * np.abs(measured.values[..., position])
        elif conversion(unit, own) != 1 and unit not in measured.headers:
            raise InputError(f"y has {header!r} in {unit!r}, but its values in {own!r}; convert one of them")
        columns.append(sd)
    return dataclasses.replace(measured, sd=np.stack(columns, -1))


def _is_not_sigma(header: str) -> bool:
    return split_unit(header)[0].casefold() not in ("sigma", "sig", "\u03c3")
