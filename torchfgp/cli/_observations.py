"""Measurements from files. Those with headers or axes go to `Observations` as they are, to be read by their labels."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch

from torchfgp import _names
from torchfgp.calibration import Observations
from torchfgp.calibration.measured.headers import are_replicates, find_headers
from torchfgp.cli import _data, _measured
from torchfgp.cli._job import Job
from torchfgp.cli._measured import Grid
from torchfgp.cli._settings import Settings, is_number
from torchfgp.cli._sources import entries
from torchfgp.emulators.base import has_ability
from torchfgp.errors import FileError, InputError
from torchfgp.io import Table
from torchfgp.io._joins import end_to_end, same_points
from torchfgp.io._pairing import pair_rows
from torchfgp.io._runs import equal_rows
from torchfgp.io._table import flat, require_numbers, take_rows


class Batch(NamedTuple):
    """A table of measurements and what the other settings say about it. `sd` is a table or numbers."""

    observed: Table
    controls: Table | None = None
    coords: np.ndarray | None = None
    sd: Any = None
    covariance: Any = None


def _spread_sd(given: Any, observed: Table) -> np.ndarray | None:
    """The noise's standard deviation, in the shape of the measurements."""
    if given is None:
        return None
    y = observed.values
    source = "sd"
    if isinstance(given, Table):
        source = given.source
        table = _data.arranged_as(require_numbers(given), observed)
        given = (pair_rows(table, observed) if len(table) == len(y) else table).values
    sd = np.array(given, dtype=np.float64)
    if sd.size in (y.size, y[0].size) and sd.size in sd.shape:  # one row or column, whichever way it was saved
        sd = sd.reshape(y.shape if sd.size == y.size else y.shape[1:])
    try:
        return np.broadcast_to(sd, y.shape)
    except ValueError:
        raise InputError(
            f"{source} has shape {sd.shape} and {observed.source} has {y.shape}; give one sd, one for each output or "
            "one for each value"
        ) from None


def _controls_for(batch: Batch, rows: Table) -> Table | None:
    """One row of controls for each of some rows; a single one serves them all."""
    if batch.controls is None:
        return None
    if len(batch.controls) == 1:
        return take_rows(batch.controls, [0] * len(rows))
    return pair_rows(batch.controls, rows)


def _as_x(controls: Table | None) -> Any:
    return None if controls is None else _data.as_frame(controls, ids=False)


def _by_value(batch: Batch, coords: np.ndarray) -> Observations:
    """From one row a value; rows with the same controls are one experiment."""
    y = batch.observed.values
    sd = _spread_sd(batch.sd, batch.observed)
    controls = _controls_for(batch, batch.observed)
    groups = equal_rows(y[:, :0] if controls is None else controls.values)
    return Observations(
        [y[rows, 0] for rows in groups],
        _as_x(controls and take_rows(controls, [rows[0] for rows in groups])),
        [coords[rows] for rows in groups],
        None if sd is None else [sd[rows, 0] for rows in groups],
        covariance=batch.covariance,
    )


def _shares_names(table: Table, grid: Grid) -> bool:
    return any(_names.matches(grid.names or (), table.names or ()))


def _is_trace(table: Table, grid: Grid) -> bool:
    """Whether a table has the shape of a row for each value, with its point and nothing else beside it."""
    width = flat(table).shape[1]
    return grid.coords is not None and grid.size != width == grid.coords.shape[1] + 1 < len(table)


def _by_position(batch: Batch, grid: Grid) -> Observations:
    """From a table whose header, if it has one, at most names the emulator's outputs."""
    observed = require_numbers(batch.observed)
    coords = observed.coords if batch.coords is None and grid.coords is not None else batch.coords
    if coords is None and _is_trace(observed, grid):
        observed, coords = _measured.split_bare_trace(observed, grid)
    y = observed.values
    is_column = grid.size > 1 and y.shape[1:] == (1,) and len(y) == (grid.size if coords is None else len(coords))
    if is_column and coords is not None:
        return _by_value(batch._replace(observed=observed), coords)
    sd = _spread_sd(batch.sd, observed)
    if is_column or (len(grid.shape) > 1 and y.shape == grid.shape):  # one experiment
        shape = (1, grid.size) if is_column else (1, *y.shape)
        observed = Table(y.reshape(shape), observed.ids if is_column else None, source=observed.source)
        sd = None if sd is None else sd.reshape(shape)
    if coords is not None or not _shares_names(observed, grid):
        observed = dataclasses.replace(_data.in_order_of(observed, grid.names if coords is None else None), names=None)
    if coords is None and observed.names is None and grid.size > 1 and flat(observed).shape[1] != grid.size:
        raise FileError(
            f"{observed.source} has {flat(observed).shape[1]} column(s), but the emulator has {grid.size} outputs; "
            "give one row an experiment, or name its columns, as in observed.names=time,value,sd"
        )
    x = _as_x(_controls_for(batch, observed))
    return Observations(_data.as_frame(observed, ids=False), x, coords, sd, covariance=batch.covariance)


def _rows_name_outputs(table: Table, grid: Grid) -> bool:
    return (
        table.dims is None and any(_names.matches(grid.names or (), table.ids or ())) and not _shares_names(table, grid)
    )


def _labels_matter(batch: Batch, grid: Grid) -> bool:
    """Whether a table's labels say more than which output, or which time, each column is."""
    table = batch.observed
    if batch.coords is not None:
        return bool(_measured.sd_columns(table)) and flat(table).shape[1] > 1
    if table.dims is not None:
        is_text_header = table.names is not None and table.coords is not None
        return not is_text_header or any(axis.unit for axis in table.axes.values())
    if _rows_name_outputs(table, grid):
        return True
    if not table.names or table.coords is not None or len(table.names) == 1:
        return False
    if _shares_names(table, grid) or _measured.point_columns(table) or _measured.sd_columns(table):
        return True
    if set(find_headers(table.names, grid.words)) != {None}:
        return True
    if len(table) == 1 or len(table.names) == grid.size:
        return False
    return are_replicates(table.names) or not _is_trace(table, grid)


def _labelled_sd(sd: Table, observed: Table) -> Any:
    """A file of sds that goes with labelled measurements, without any column of times that it repeats."""
    if sd.dims is not None and observed.dims is not None:
        return sd.labelled()
    theirs = _measured.points_of(sd)
    if theirs is not None:
        own = _measured.points_of(observed)
        if own is None or not same_points(own, theirs):
            raise FileError(f"{sd.source} is not at the times or places of {observed.source}; give both the same rows")
        sd = sd.select([column for column in range(flat(sd).shape[1]) if column not in _measured.point_columns(sd)])
    if sd.ids and observed.ids and sd.ids != observed.ids:
        sd = pair_rows(sd, observed)
    if flat(sd).shape[1] == 1:
        return require_numbers(sd).values[:, 0]
    if not any(_names.matches(sd.names or (), observed.names or ())):
        return np.asarray(sd)
    if len(sd) == 1:
        return sd.to_frame().iloc[0]
    return dataclasses.replace(sd, ids=observed.ids if len(sd) == len(observed) else None).to_frame()


def _by_labels(batch: Batch) -> Observations:
    observed, controls, coords, sd, covariance = batch
    return Observations(
        observed.labelled(),
        None if controls is None else _data.as_frame(controls),
        coords,
        _labelled_sd(sd, observed) if isinstance(sd, Table) else sd,
        covariance=covariance,
    )


def _on_site(batch: Batch) -> Observations:
    observed = batch.observed
    if flat(observed).shape[1] > 1 or batch.controls is None:
        return _by_labels(batch)
    x = _as_x(pair_rows(batch.controls, observed))
    return Observations(observed.values, x, sd=_spread_sd(batch.sd, observed), covariance=batch.covariance)


def _one_each(items: list[Any], count: int, name: str) -> list[Any]:
    if len(items) not in (1, count):
        raise InputError(f"{name} names {len(items)} files and observed names {count}; give one, or one for each")
    return items * count if len(items) == 1 else items


def _split_controls(controls: list[Table], count: int) -> list[Table | None]:
    """The controls of each of `count` files of measurements: a file of their own, or a row."""
    if len(controls) == count:
        return list(controls)
    if not controls:
        return [None] * count
    joined = _data.join_inputs(controls)
    if len(joined) not in (1, count):
        raise FileError(f"{joined.source} has {len(joined)} rows for {count} files of measurements; give each one row")
    return [take_rows(joined, [min(row, len(joined) - 1)]) for row in range(count)]


def _read_tables(job: Job, settings: Settings, key: str, grid: Grid, words: list[str]) -> list[Table]:
    is_guessed = all("header" not in entry.options for entry in entries(job, settings[key], key))
    tables = _data.read_each(job, settings[key], key, words)
    return [_measured.with_header_of_times(table, grid, is_guessed) for table in tables]


def _read_sds(job: Job, settings: Settings, observed: list[Table], grid: Grid) -> list[Any]:
    """The noise: one entry for all the files of measurements, or a table for each."""
    given = settings["sd"]
    if given is None or is_number(given):
        return [given]
    if isinstance(given, list) and is_number(given[0]):
        if len(given) != len(observed) or len(given) in (1, grid.size):
            return [given]
        return [_measured.laid_out_like(np.array(sd), own, "sd") for sd, own in zip(given, observed, strict=True)]
    tables = _read_tables(job, settings, "sd", grid, [])
    if len(tables) != len(observed) or len(tables) == 1:
        return tables
    return [
        table if table.names or table.dims else _measured.laid_out_like(table.values, own, table.source)
        for table, own in zip(tables, observed, strict=True)
    ]


def _read_covariances(job: Job, settings: Settings, observed: list[Table]) -> list[Any]:
    tables = _data.read_each(job, settings["covariance"], "covariance") if settings["covariance"] else []
    owners = observed if len(tables) == len(observed) else [None] * len(tables)
    return [_measured.as_covariance(table, own) for table, own in zip(tables, owners, strict=True)] or [None]


def _read_controls(job: Job, settings: Settings, emulator: Any) -> list[Table]:
    if not settings["controls"]:
        return []
    tables = _data.read_input_tables(job, settings["controls"], "controls", emulator.inputs_)
    return [_data.require_complete(_with_input_ids(table, emulator)) for table in tables]


def _read_batches(job: Job, emulator: Any, settings: Settings, grid: Grid) -> list[Batch]:
    observed = _read_tables(job, settings, "observed", grid, _data.worded_inputs(emulator.inputs_))
    sds = _read_sds(job, settings, observed, grid)
    covariances = _read_covariances(job, settings, observed)
    controls = _read_controls(job, settings, emulator)
    coords = _data.read_coords(job, settings["coords"]) if settings["coords"] else None
    count = len(observed)
    target = grid if coords is None else Grid((len(coords),), None, coords)
    join = _measured.choose_join(observed, target, coords is not None)
    if join is None and np.shape(covariances[0]) == (sum(map(len, observed)),) * 2:
        join = end_to_end  # one covariance for them all makes them one experiment
    if join is None:
        each = (
            _split_controls(controls, count),
            _one_each(sds, count, "sd"),
            _one_each(covariances, count, "covariance"),
        )
        return [Batch(own, x, coords, sd, matrix) for own, x, sd, matrix in zip(observed, *each, strict=True)]
    joined = join(observed)
    if len(sds) > 1:
        sds = [join(sds) if len(sds) == count else _data.join_columns(sds)]
    if len(covariances) > 1:
        are_experiments = len(joined) == len(covariances) and len(covariances[0]) == flat(joined).shape[1]
        covariances = [np.stack(covariances) if are_experiments else scipy.linalg.block_diag(*covariances)]
    return [Batch(joined, _data.join_inputs(controls) if controls else None, coords, sds[0], covariances[0])]


def _with_input_ids(controls: Table, emulator: Any) -> Table:
    """Controls whose first column is data after all, if it has the name of an input."""
    is_input = controls.id_name and _names.positions([controls.id_name], emulator.inputs_.labels) != [None]
    return _data.with_ids_as_column(controls) if is_input and controls.ids else controls


def _relative(observations: Observations, power: float) -> Observations:
    """The same measurements, with their sd multiplied by |value| to a power."""
    assert observations.sd is not None
    sd = observations.sd * observations.y.abs() ** power
    if not torch.where(observations.y.isnan(), True, sd.isfinite() & (sd > 0)).all():
        raise InputError("sd_power gives a measurement of 0 no usable sd; leave that value out, or give an sd for each")
    observations.sd = sd
    return observations


def _merged(parts: list[Observations], grid: Grid) -> Observations | list[Observations]:
    """Several files' experiments as one set, unless they differ in their controls or in how they give their noise."""
    kinds = {(part.x is None, str(part.x_names), part.sd is None, part.covariance is None) for part in parts}
    if len(kinds) > 1 or grid.coords is None:
        return parts
    columns: dict[str, list[Any]] = {"y": [], "coords": [], "sd": [], "covariance": []}
    for part in parts:
        for row, seen in enumerate(part.y.isfinite().numpy()):
            columns["y"].append(part.y[row].numpy()[seen])
            columns["coords"].append((grid.coords if part.coords is None else part.coords[row].numpy())[seen])
            if part.sd is not None:
                columns["sd"].append(part.sd[row].numpy()[seen])
            if part.covariance is not None:
                matrix = part.covariance[row % len(part.covariance)].numpy()
                columns["covariance"].append(matrix[np.ix_(seen, seen)])
    x: Any = parts[0].controls
    if x is not None:
        x = x._replace(values=np.concatenate([part.x.numpy() for part in parts if part.x is not None]))
    covariance = columns["covariance"] or None
    return Observations(columns["y"], x, columns["coords"], columns["sd"] or None, covariance=covariance)


def read_observations(job: Job, emulator: Any, settings: Settings) -> Observations | list[Observations]:
    """The measurements, with their controls, coordinates and noise; a list if their files do not make one table."""
    is_on_site = has_ability(emulator, "sites")
    grid = Grid((), None, None) if is_on_site else Grid.of(emulator)
    found = []
    for batch in _read_batches(job, emulator, settings, grid):
        if is_on_site:
            observations = _on_site(batch)
        elif _labels_matter(batch, grid):
            if _rows_name_outputs(batch.observed, grid):  # under whatever header, they are no ids of experiments
                names = batch.observed.names or ("value",) * flat(batch.observed).shape[1]
                batch = batch._replace(observed=dataclasses.replace(batch.observed, names=names, id_name=None))
            observations = _by_labels(batch)
        else:
            observations = _by_position(batch, grid)
        observations = observations.matched_to(emulator)
        found.append(observations if not settings["sd_power"] else _relative(observations, settings["sd_power"]))
    return found[0] if len(found) == 1 else _merged(found, grid)
