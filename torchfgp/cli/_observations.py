"""Measurements from files: one row an experiment, or one row a value."""

import dataclasses
import math
from typing import Any

import numpy as np

from torchfgp.calibration import Observations
from torchfgp.cli import _data
from torchfgp.cli._job import Job
from torchfgp.cli._settings import Settings, is_number
from torchfgp.emulators import OnSiteEmulator
from torchfgp.errors import FileError, InputError
from torchfgp.io import Table, align_rows
from torchfgp.io._table import folded


def _read_sd(job: Job, settings: Settings, observed: Table) -> np.ndarray | None:
    """The noise's standard deviation, in the shape of the measurements."""
    given, y = settings["sd"], observed.values
    if given is None:
        if settings["sd_power"] is not None:
            raise InputError("sd_power scales sd, so it needs sd as well")
        return None
    if is_number(given) or (isinstance(given, list) and is_number(given[0])):
        sd, source = np.array(given, dtype=np.float64), "sd"
    else:
        table = _data.read(job, given, "sd")
        if observed.names and set(map(folded, table.names or ())) == set(map(folded, observed.names)):
            table = table.select(observed.names)
        sd, source = (align_rows(table, observed) if len(table) == len(y) else table).values, table.source
    if sd.size in (y.size, y[0].size) and sd.size in sd.shape:  # one row or column, whichever way it was saved
        sd = sd.reshape(y.shape if sd.size == y.size else y.shape[1:])
    try:
        sd = np.broadcast_to(sd, y.shape)
    except ValueError:
        raise InputError(
            f"{source} has shape {sd.shape} and {observed.source} has {y.shape}; give one sd, one for each output or "
            "one for each value"
        ) from None
    with np.errstate(all="ignore"):  # Observations refuses what is not finite and positive
        return sd * np.abs(y) ** (settings["sd_power"] or 0)


def _by_value(y: np.ndarray, controls: Table | None, coords: np.ndarray, sd: np.ndarray | None) -> Observations:
    """From one row a value; rows with the same controls are one experiment."""
    rows = _data.equal_rows(y[:, :0] if controls is None else controls.values)
    x = None if controls is None else _data.as_data(Table(controls.values[[r[0] for r in rows]], controls.names))
    return Observations(
        [y[r, 0] for r in rows], x, [coords[r] for r in rows], None if sd is None else [sd[r, 0] for r in rows]
    )


def _name_outputs(observed: Table, names: list[str] | None) -> Table:
    """Measurements under the emulator's own names, where they name any of its outputs."""
    if names and observed.names and set(map(folded, observed.names)) & set(map(folded, names)):
        return observed  # it may hold only some of the outputs, and calibration matches them
    return dataclasses.replace(_data.in_order_of(observed, names), names=None)


def read_observations(job: Job, emulator: Any, settings: Settings) -> Observations:
    """The measurements, with their controls, coordinates and noise."""
    observed = _data.read(job, settings["observed"], "observed")
    controls = settings["controls"] and _data.require_complete(_data.read(job, settings["controls"], "controls"))
    if isinstance(emulator, OnSiteEmulator):
        if controls is None or observed.values[0].size != 1 or settings["coords"]:
            raise InputError("an on-site emulator needs one column of measurements, controls for each, and no coords")
        x = _data.as_data(align_rows(controls, observed))
        return Observations(observed.values, x, sd=_read_sd(job, settings, observed))
    outputs = emulator.outputs_
    coords = observed.coords if outputs.coords is not None else None
    if settings["coords"]:
        coords = _data.read_coords(job, settings["coords"])
    size, width = math.prod(outputs.shape), observed.values[0].size
    if coords is None and outputs.coords is not None and size != width == outputs.coords.shape[1] + 1 < len(observed):
        job.say(f"{observed.source} is read as coordinates, and then the measured value in its last column")
        coords, observed = _data.require_complete(observed.select(range(width - 1))).values, observed.select([-1])
    sd = _read_sd(job, settings, observed)
    y = observed.values
    column = size > 1 and y.shape[1:] == (1,) and len(y) == (size if coords is None else len(coords))
    if column and coords is not None:
        if controls is not None and len(controls) == 1:
            controls = Table(controls.values.repeat(len(y), 0), controls.names)
        return _by_value(y, controls and align_rows(controls, observed), coords, sd)
    if column or (len(outputs.shape) > 1 and y.shape == outputs.shape):  # one experiment
        shape = (1, size) if column else (1, *y.shape)
        observed = Table(y.reshape(shape), observed.ids if column else None, source=observed.source)
        sd = None if sd is None else sd.reshape(shape)
    observed = _name_outputs(observed, outputs.names if coords is None else None)
    if coords is None and observed.names is None and size > 1 and observed.values[0].size != size:
        raise FileError(
            f"{observed.source} has {observed.values[0].size} column(s), but the emulator has {size} outputs; give "
            "one row an experiment, or coords for measurements that are off the simulator's grid"
        )
    x = controls and _data.as_data(align_rows(controls, observed))
    return Observations(_data.as_data(observed), x, coords, sd)
