"""The one door through which runs enter: a new ensemble, further runs for a fitted one, and test runs."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, require_device
from torchfgp._frames import is_pandas, is_xarray, native
from torchfgp._names import is_id_name, positions, require_columns
from torchfgp._support import warn
from torchfgp._types import Device, Executor
from torchfgp.bases.rows import Rows, without_code
from torchfgp.ensemble.alignment import place, require_same_units
from torchfgp.ensemble.coords import locate
from torchfgp.ensemble.ids import RunIds, name_rows, pair_rows
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.labelled import LabelledRuns, Reordered, read_labelled
from torchfgp.ensemble.labels import Axis, Labels
from torchfgp.ensemble.level_places import with_places
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reshaping import as_data_array
from torchfgp.ensemble.runs import Ensemble, Runs
from torchfgp.ensemble.survey import Moments, survey, warn_of_failures
from torchfgp.ensemble.tables import Keys, LabelledInputs, read_table
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import DataWarning, InputError

_SMALLEST_OUTPUT = 1e-100  # the squares of smaller ones underflow


def read_ensemble(
    x: Any,
    y: Any,
    *,
    coords: Any = None,
    sd: Any = None,
    categorical: Keys = None,
    integer: Keys = None,
    missing: float | None = None,
    transform: Any = None,
    device: Device = None,
    executor: Executor | None = None,
) -> Ensemble:
    """Read and check an ensemble in one pass over its outputs. Runs that gave nothing are set aside with a warning.

    Args:
        x: Inputs (runs, inputs), as an array or any table.
        y: Outputs (runs, *shape), paired with `x` by run id where both have ids.
        coords: Where the outputs lie, if `y` does not say.
        sd: Known noise: a number, one for each run, one for each output or one for each value.
        categorical: Columns of numbers that are levels.
        integer: Columns that take only whole numbers.
        missing: A number that stands for NaN in `y`.
        transform: A `Transform`, or the choice that makes one.
        device: Where the result lives; by default where the data are.
        executor: Where the blocks of `y` are worked on.
    """
    design = read_table(x, categorical=categorical, integer=integer, device=_device_of(device, x, y))
    given = read_labelled(y, len(design), run_dimension=design.run_dimension)
    order = pair_rows(design.ids, given.ids)
    source = given.source if order is None else Reordered(given.source, order)
    _require_rows(design.shape, tuple(source.shape))
    shape = tuple(source.shape[1:])
    points, labels = locate(given.coords if coords is None else coords, given.labels, shape)
    if transform is not None and not isinstance(transform, Transform):
        transform = Transform(transform)
    rows = Rows(source, design.values.device, executor=executor, missing=require_code(missing))
    blank = InputSpace(*design.values.aminmax(dim=0))
    data = _sorted_out(design.values, blank, rows, transform, _declared_ids(design.ids, given.ids, order), None)
    if len(data.x) < 2:
        raise InputError(f"y has outputs for {len(data.x)} run(s); an emulator needs at least two")
    if 0 < data.moments.mean.abs().max() < _SMALLEST_OUTPUT:
        raise InputError("y is too small for its squares to be represented; multiply it by a power of ten")
    if not isinstance(x, LabelledInputs):
        design = _with_tried_levels(design, data.x)
    data = data._replace(
        inputs=InputSpace.of(data.x, design.names, design),
        names=given.names,
        labels=labels,
        coords=None if points is None else as_tensor(points, "coords", data.x.device).clone(),
    )
    data = data._replace(inputs=with_places(data))
    return _with_noise(data, sd, given, design.ids, order, data.stamp(_blank_space(data)))


def read_new_runs(inputs: InputSpace, outputs: OutputSpace, x: Any, y: Any, *, sd: Any = None) -> Ensemble:
    """Further runs for a fitted emulator, matched to its inputs and outputs by name, axis and run id."""
    design, ids = inputs.read_with_ids(x)
    design = design.detach()
    given = _read_like(y, len(design), outputs, "y")
    order = pair_rows(ids, given.ids)
    values = _in_fitted_order(given, order, len(design), outputs, "y").to(design.device)
    if outputs.mask is not None and not values[:, outputs.mask].isnan().all():
        warn("y has values at outputs that no run of the fit had; they are ignored until you call fit", DataWarning)
    rows = Rows(outputs.hide(values).reshape(-1, *outputs.shape), design.device, missing=outputs.missing)
    mask = torch.zeros_like(outputs.mean).bool() if outputs.mask is None else outputs.mask
    data = _sorted_out(design, inputs, rows, outputs.transform, _declared_ids(ids, given.ids, order), mask)
    data = data._replace(names=outputs.names, labels=outputs.labels, coords=outputs.coords)
    return _with_noise(data, sd, given, ids, order, outputs)


def read_test_runs(inputs: InputSpace, outputs: OutputSpace, x: Any, y: Any) -> tuple[Tensor, Tensor, list[str] | None]:
    """Runs to test an emulator on: inputs (N, d), outputs (N, D) with NaN in gaps and at masked outputs, and ids."""
    design, ids = inputs.read_with_ids(x)
    given = _read_like(y, len(design), outputs, "y")
    order = pair_rows(ids, given.ids)
    values = _in_fitted_order(given, order, len(design), outputs, "y").to(design.device)
    return design.detach(), outputs.hide(values), _declared_ids(ids, given.ids, order)


def read_remembered(
    inputs: InputSpace,
    outputs: OutputSpace,
    runs: Runs,
    rows: Any = None,
    *,
    device: Device = None,
    executor: Executor | None = None,
) -> Ensemble:
    """Remembered runs, to fit again: all of them with the failed ones, or some `rows` of `runs.y`."""
    chosen = slice(None) if rows is None else torch.as_tensor(rows, device=runs.y.device)
    kept = runs.kept[chosen]
    data = read_ensemble(
        inputs.labelled(runs.x[kept]),
        outputs.labelled(runs.y[chosen]),
        sd=None if runs.sd is None else runs.sd[chosen].reshape(-1, *outputs.shape if runs.sd.shape[1] > 1 else ()),
        missing=outputs.missing,
        transform=outputs.transform,
        device=device,
        executor=executor,
    )
    if rows is None and runs.whole:
        return data._replace(ids=runs.ids, failed_rows=runs.failed_rows, failed_x=runs.failed_x.to(data.x.device))
    return data._replace(ids=runs.ids and [runs.ids[row] for row in runs.given_rows[as_numpy(kept)]])


def require_code(missing: object) -> float | None:
    """The `missing` option as a number, or None if NaN alone marks what is missing."""
    if missing is None:
        return None
    if not isinstance(missing, numbers.Real) or isinstance(missing, bool):
        raise InputError(f"missing must be the one number that marks a missing value, such as -9999, not {missing!r}")
    return None if math.isnan(missing) else float(missing)


def _require_rows(design: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Check that outputs of this shape have a row for each run of a design (n, d)."""
    runs = design[0]
    if shape and runs != shape[0] == design[1]:
        raise InputError(f"x has shape {design}, but y has {shape[0]} rows; transpose x")
    if not shape or shape[0] != runs:
        remedy = "transpose y, so that each row is a run" if runs in shape[1:] else "give one row of each for every run"
        raise InputError(f"x has {runs} rows, but y has shape {shape}; {remedy}")
    if not math.prod(shape[1:]):
        raise InputError(f"y has shape {shape}, so its runs have no outputs; give at least one")


def _device_of(device: Device, x: Any, y: Any) -> torch.device | None:
    held = [x.values if isinstance(x, LabelledInputs) else x, y.source if isinstance(y, LabelledRuns) else y]
    return require_device(device or next((value.device for value in held if isinstance(value, Tensor)), None))


def _declared_ids(of_x: RunIds | None, of_y: RunIds | None, order: np.ndarray | None) -> list[str] | None:
    if of_x is not None and of_x.declared:
        return of_x.labels
    if of_y is None or not of_y.declared:
        return None
    return (of_y if order is None else RunIds(of_y.values[order])).labels


def _with_tried_levels(design: LabelledInputs, successes: Tensor) -> LabelledInputs:
    """Without the levels at which no run gave anything, so that a query there is refused."""
    levels = [own and own.only(as_numpy(successes[:, column])) for column, own in enumerate(design.levels)]
    return dataclasses.replace(design, levels=levels)


def _blank_space(data: Ensemble) -> OutputSpace:
    zeros = torch.zeros_like(data.moments.mean)
    return OutputSpace(data.shape, zeros, zeros[None][:0], zeros, zeros)


def _sorted_out(
    x: Tensor, inputs: InputSpace, rows: Rows, transform: Transform | None, ids: list[str] | None, mask: Tensor | None
) -> Ensemble:
    """Set failed runs aside, and mask some outputs (D,): by default, those that no run has."""
    moments, lacking = survey(rows, transform, ids)
    failed = lacking == rows.shape[1]
    failed_rows = np.flatnonzero(failed).tolist()
    warn_of_failures(failed_rows, ids)
    mask = moments.runs == 0 if mask is None else mask
    partial = lacking[~failed] > int(mask.sum())
    moments = Moments(moments.runs.masked_fill(mask, len(partial)), moments.mean, moments.variance)
    rows = dataclasses.replace(
        rows,
        transform=None if transform is None else transform.forward,
        wanted=~failed if failed_rows else None,
        mask=mask if mask.any() else None,
    )
    is_failed = torch.from_numpy(failed).to(x.device)
    return Ensemble(
        x=x[~is_failed],
        y=rows,
        shape=tuple(rows.source.shape[1:]),
        names=None,
        moments=moments,
        partial=partial,
        failed_rows=failed_rows,
        failed_x=x[is_failed],
        inputs=inputs,
        ids=ids,
        mask=rows.mask,
        transform=transform,
    )


def _read_like(y: Any, runs: int, outputs: OutputSpace, name: str) -> LabelledRuns:
    """Labelled values for some runs of a known output space. A single run needs no axis of its own."""
    y = native(y)
    known = [*outputs.all_labels.sizes, *(outputs.names or ())]
    if is_xarray(y):
        y = as_data_array(y, name)
        if runs == 1 and y.ndim <= len(outputs.shape) and not any(map(is_id_name, y.dims)):
            y = y.expand_dims("run")
    elif runs == 1 and is_pandas(y) and y.ndim == 1 and outputs.shape and (len(y) > 1 or y.index[0] in known):
        y = y.to_frame(0).T
    given = read_labelled(y, runs, name, known=known)
    if runs == 1 and given.labels is None and given.names is None and given.shape == outputs.shape:
        return LabelledRuns(as_tensor(given.source, name)[None])
    return given


def _in_fitted_order(
    given: LabelledRuns, order: np.ndarray | None, runs: int, outputs: OutputSpace, name: str
) -> Tensor:
    """Values as (runs, D), in the order of the fitted outputs, with NaN at those that they lack."""
    source = given.source if order is None else Reordered(given.source, order)
    values = as_tensor(source[:] if given.shape else source, name).detach()
    if outputs.missing is not None:
        values = without_code(values, outputs.missing)
    index = _fitted_index(given, outputs, name)
    size = len(outputs.mean)
    fits = index is not None or values.shape[1:] in (outputs.shape, (size,)) or (values.ndim == size == 1)
    if not fits or values.shape[:1] != (runs,):
        raise InputError(f"{name} must have shape {(runs, *outputs.shape)}, as in the fit, not {tuple(values.shape)}")
    values = values.reshape(runs, -1)
    if index is None:
        return values
    columns = np.flatnonzero(index >= 0)
    ordered = values.new_full((runs, size), math.nan)
    ordered[:, torch.from_numpy(index[columns])] = values[:, torch.from_numpy(columns)]
    return ordered


def _fitted_index(given: LabelledRuns, outputs: OutputSpace, name: str) -> np.ndarray | None:
    """The fitted output behind each given one, or -1 for a column that is not needed. None takes them in order."""
    fitted, labels = outputs.all_labels, given.labels
    if labels is not None:
        require_same_units(labels.units, fitted, name)
    by_axis = labels is not None and bool(labels.sizes) and bool(fitted.sizes) and (labels.named or labels.is_located)
    if given.names is not None and outputs.names is not None:
        found = positions(outputs.names, given.names)
        if name == "sd" and not by_axis and found == [None] * len(found):
            return None  # columns such as "T_sd", in the order of y's
        if None not in found or not by_axis:
            index = np.full(len(given.names), -1)
            index[require_columns(outputs.names, given.names, name, ", which the fit had")] = range(len(found))
            return index
    if labels is None or not by_axis or labels is fitted:
        return None
    placement = place(_every_axis(labels), labels.sizes, fitted, name)
    if math.prod(placement.sizes.values()) != math.prod(labels.shape):
        raise InputError(f"{name} has the dimensions {labels.sizes} in each run, but the fit had {fitted.sizes}")
    if (placement.output < 0).any() or len(np.unique(placement.output)) < len(placement.output):
        raise InputError(
            f"{name} has other coordinates than the fit, or repeats some; interpolate it to the fit's coordinates first"
        )
    return placement.output


def _every_axis(labels: Labels) -> Sequence[Axis]:
    return [*labels.axes, *(axis for axis in labels.domain if axis.is_measured and axis not in labels.axes)]


def _with_noise(
    data: Ensemble, sd: Any, y: LabelledRuns, of_x: RunIds | None, order: np.ndarray | None, outputs: OutputSpace
) -> Ensemble:
    """The ensemble with its known noise. Without labels of its own, `sd` is in the order of `y`'s rows."""
    if sd is None:
        return data
    values = _noise_by_row(native(sd), y, of_x, outputs)
    if order is not None:
        values = values[torch.from_numpy(np.maximum(order, 0))]
    rows = np.delete(np.arange(len(values)), data.failed_rows)
    values = values[torch.from_numpy(rows)].to(data.x.device)
    bad = ~(values.isfinite() & (values >= 0))
    if bad.any() and values.shape[1] > 1:
        bad &= ~dataclasses.replace(data.y, transform=None, mask=None).whole().isnan()
    if bad.any():
        where = name_rows(rows[as_numpy(bad.any(1))].tolist(), data.ids)
        raise InputError(f"sd must be finite and at least 0 wherever y has a value, and is not in {where}; correct it")
    return data._replace(sd=values.nan_to_num(0.0, 0.0, 0.0).clamp_min(0.0))


def _noise_by_row(sd: Any, y: LabelledRuns, of_x: RunIds | None, outputs: OutputSpace) -> Tensor:
    """Known noise as (rows of y, 1) or (rows of y, D)."""
    runs = len(y)
    shape = tuple(sd.shape) if hasattr(sd, "shape") else () if is_xarray(sd) else tuple(as_tensor(sd, "sd").shape)
    if not shape and not (is_xarray(sd) and sd.dims):
        return as_tensor(sd, "sd").detach().expand(runs, 1)
    if _is_per_output(sd, shape, runs, outputs):
        return _in_fitted_order(_read_like(sd, 1, outputs, "sd"), None, 1, outputs, "sd").expand(runs, -1)
    given = read_labelled(sd, runs, "sd", known=list(outputs.all_labels.sizes))
    has_ids = given.ids is not None and not given.ids.only_count
    order = pair_rows(y.ids if y.ids and not y.ids.only_count else of_x, given.ids, ("y", "sd")) if has_ids else None
    count = len(given) if order is None else len(order)
    if count != runs or (math.prod(given.shape[1:]) > 1 and given.labels is None and given.shape[1:] != y.shape[1:]):
        raise InputError(
            f"sd has shape {given.shape}, but y has {y.shape}; give a number, one for each run, or one for each value"
        )
    if math.prod(given.shape[1:]) == 1:
        source = given.source if order is None else Reordered(given.source, order)
        return as_tensor(source[:], "sd").detach().reshape(runs, 1)
    if given.labels is None and given.names is None:  # laid out as y is
        given = dataclasses.replace(y, source=given.source)
    return _in_fitted_order(given, order, runs, outputs, "sd")


def _is_per_output(sd: Any, shape: tuple[int, ...], runs: int, outputs: OutputSpace) -> bool:
    """Whether noise is given once for all runs. A bare vector with one entry for each run is not."""
    if not outputs.shape:
        return False
    if is_xarray(sd):
        return set(sd.dims) <= set(outputs.all_labels.sizes) and outputs.all_labels.named
    if is_pandas(sd) and sd.ndim == 1 and sd.index.name in outputs.all_labels.sizes:
        return True
    if is_pandas(sd) and sd.ndim == 1 and list(map(str, sd.index)) == outputs.names:
        return True
    return shape == outputs.shape != (runs,)
