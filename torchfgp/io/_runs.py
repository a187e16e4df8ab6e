"""One row a run, from whichever way a file lays its runs out: along any dimension, in columns, or in a long table."""

import dataclasses
from typing import Any

import numpy as np

from torchfgp import _names
from torchfgp.ensemble.ids import id_keys
from torchfgp.errors import FileError
from torchfgp.io._curves import Curve, choose_columns, gather, is_place_name, share_points, sorted_curve
from torchfgp.io._pairing import pair_rows
from torchfgp.io._table import Axis, Table, array_table, as_id, run_dimension, take_rows, with_dims, words_in

_VARIABLE_NAMES = ("variable", "quantity", "output", "response", "name", "key", "metric", "sensor", "probe", "channel")
_MOST_LONG_COLUMNS = 8  # how many columns are searched for a long table's ids


def equal_rows(values: Any) -> list[list[int]]:
    """The row numbers of each distinct row, in order of first appearance."""
    groups: dict[Any, list[int]] = {}
    for number, row in enumerate(values.tolist() if isinstance(values, np.ndarray) else values):
        groups.setdefault(tuple(row) if isinstance(row, list) else row, []).append(number)
    return list(groups.values())


def _has_point_column(table: Table) -> bool:
    return any(_is_point_name(name) for name in table.names or ())


def with_id_column(table: Table) -> Table:
    """A table whose first column with the name of an id has become its ids."""
    found = [column for column, name in enumerate(table.names or ()) if name and _names.is_id_name(name)]
    if table.ids is not None or not found or not table.names or len(table.names) < 2:
        return table
    ids = tuple(word or "" for word in words_in(table, found[0]))
    rest = table.select([column for column in range(len(table.names)) if column != found[0]])
    return dataclasses.replace(rest, ids=ids, id_name=table.names[found[0]])


def is_long(table: Table) -> bool:
    """Whether a table has several rows for each run, and a column that tells them apart."""
    if table.ids is None or table.values.ndim != 2 or table.values.shape[1] < 2 or table.coords is not None:
        return False
    is_repeated = 2 * len(set(table.ids)) <= len(table)
    return is_repeated and (
        table.values.shape[1] == 2 or _has_point_column(table) or _variable_column(table) is not None
    )


def _variable_column(table: Table) -> int | None:
    """The column of words that says which output a row holds."""
    found = [column for column, words in enumerate(table.levels or ()) if words and len(words) > 1]
    named = [column for column in found if table.names and _names.folded(table.names[column]) in _VARIABLE_NAMES]
    return next(iter(named or (found if table.values.shape[1] == 2 else [])), None)


def _spread_variables(table: Table, column: int) -> Table:
    """From (run, ..., variable, value) to a column for each variable; the value is the last column of numbers."""
    assert table.levels is not None and table.ids is not None
    numeric = [position for position, words in enumerate(table.levels) if not words]
    names = table.names or [""] * len(table.levels)
    points = [position for position in numeric if _is_point_name(names[position])]
    rest = [position for position in numeric if position not in points]
    if len(rest) != 1 or np.isnan(table.values[:, column]).any():
        raise FileError(f"{table.source} must have one column of values, and a variable in each row; set columns")
    variables = table.levels[column] or ()
    groups = equal_rows([(label, *row) for label, row in zip(table.ids, table.values[:, points].tolist(), strict=True)])
    wide = np.full((len(groups), len(variables)), np.nan)
    for number, rows in enumerate(groups):
        codes = table.values[rows, column].astype(int)
        if len(set(codes)) < len(codes):
            raise FileError(f"{table.source}: run {table.ids[rows[0]]!r} has a variable twice; remove one of the rows")
        wide[number, codes] = table.values[rows, rest[0]]
    first = [rows[0] for rows in groups]
    values = np.hstack([table.values[first][:, points], wide])
    header = (*(names[position] for position in points), *variables)
    return Table(values, header, tuple(table.ids[row] for row in first), source=table.source, gathered=True)


def widen(table: Table, time: Any = None, value: Any = None, grid: Any = None) -> Table:
    """One row a run, from a long table whose rows come in any order."""
    if (column := _variable_column(table)) is not None:
        table = _spread_variables(table, column)
        if not _has_point_column(table):
            return table if value is None else table.select(value)
    assert table.ids is not None
    columns = choose_columns(table, time, value, several=True)
    if len(gaps := np.flatnonzero(~np.isfinite(table.values[:, columns.points]).all(1))):
        raise FileError(
            f"{table.source}: run {table.ids[gaps[0]]!r} has a row with no time or place; fill or remove it"
        )
    groups = equal_rows(table.ids)
    labels = [table.ids[rows[0]] for rows in groups]
    keys = id_keys(labels, labels)[0]
    order = sorted(range(len(groups)), key=keys.__getitem__) if isinstance(keys[0], int) else range(len(groups))
    curves = []
    for run in order:
        rows = table.values[groups[run]]
        curve = sorted_curve(Curve(rows[:, columns.points], rows[:, columns.values], f"run {labels[run]}"))
        if len(repeats := np.flatnonzero((np.diff(curve.points, axis=0) == 0).all(1))):
            raise FileError(
                f"{table.source}: run {labels[run]!r} has two rows at {curve.points[repeats[0], 0]:g}; remove one, or "
                "set time to all the columns that tell its rows apart"
            )
        curves.append(curve)
    names = table.names or [""] * table.values.shape[1]
    headers = [names[column] for column in columns.points], [names[column] for column in columns.values]
    exact = grid is None and share_points(curves)
    return gather(curves, [labels[run] for run in order], headers, table.source, grid, exact)


def _heads_runs(table: Table, reference: Table) -> bool:
    """Whether a table has a column of times and then one column for each run of the reference."""
    names = table.names or ()
    if len(names) - 1 != len(reference) or len(reference) < 2 or table.levels or table.ids is not None:
        return False
    is_axis = _is_point_name(names[0])
    if len(table) != len(reference):
        return is_axis
    keys, wanted = id_keys(names[1:], reference.ids or ())
    return is_axis and set(keys) == set(wanted)


def _from_columns(table: Table, reference: Table) -> Table:
    assert table.names is not None
    name, unit = _names.split_unit(table.names[0])
    axes = {name: Axis((name,), table.values[:, 0], unit)}
    keys, wanted = id_keys(table.names[1:], reference.ids or table.names[1:])
    if set(keys) != set(wanted):
        raise FileError(
            f"the columns of {table.source} are not named after the runs of {reference.source}; give both the same "
            "run ids, or set transpose=true and id_column=false to pair them in order"
        )
    axes["run"] = Axis(("run",), np.array(table.names[1:]))
    return array_table(table.values[:, 1:].T, ("run", name), axes, source=table.source)


def runs_first(table: Table) -> Table:
    """An array with the dimension that is marked as the runs in front."""
    runs = run_dimension(table)
    if runs is None or table.dims is None:
        return table
    return with_dims(table, (runs, *(dim for dim in table.dims if dim != runs)))


def _is_point_name(name: str) -> bool:
    return _names.is_axis_name(name) or is_place_name(name)


def _are_ids_of(labels: list[str], reference: Table) -> bool:
    """Whether some labels are the reference's ids, but for a few failed runs."""
    if reference.ids is None:
        return False
    keys, wanted = map(set, id_keys(sorted(set(labels)), reference.ids))
    return keys <= wanted and 2 * len(keys) > len(wanted)


def _array_by_run(table: Table, reference: Table) -> Table:
    """An array none of whose dimensions has the usual name of runs: one may yet hold their ids, or be as long."""
    assert table.dims is not None
    sizes = dict(zip(table.dims, table.values.shape, strict=False))
    free = [dim for dim in table.dims if not _is_point_name(dim)]
    ticks = {dim: list(map(as_id, table.axes[dim].values.tolist())) for dim in free if dim in table.axes}
    holding = [dim for dim in ticks if sizes[dim] == len(reference) and _are_ids_of(ticks[dim], reference)]
    shared = [dim for dim in table.dims if reference.dims and dim == reference.dims[0]]
    fitting = [dim for dim in free if sizes[dim] == len(reference)]
    runs = (shared or holding or fitting or table.dims)[0]
    table = with_dims(table, (runs, *(dim for dim in table.dims if dim != runs)))
    if runs not in holding:
        return table
    axes = {name: axis for name, axis in table.axes.items() if name != runs}
    return dataclasses.replace(table, ids=tuple(ticks[runs]), id_name=runs, axes=axes)


def _with_ids_of(table: Table, reference: Table) -> Table:
    """A table whose one column that repeats the reference's ids, under whatever name, has become its ids."""
    if table.ids is not None or table.values.ndim != 2 or table.values.shape[1] < 3:
        return table
    columns = range(table.values.shape[1])
    names = table.names or [""] * len(columns)
    words = {column: [word or "" for word in words_in(table, column)] for column in columns[:_MOST_LONG_COLUMNS]}
    found = [column for column in words if not _is_point_name(names[column]) and _are_ids_of(words[column], reference)]
    if len(found) != 1:
        return table
    rest = table.select([column for column in columns if column not in found])
    return dataclasses.replace(rest, ids=tuple(words[found[0]]))


def by_run(table: Table, reference: Table) -> Table:
    """A table of outputs with one row a run."""
    if table.dims is not None:
        return runs_first(table) if run_dimension(table) else _array_by_run(table, reference)
    if len(table) != len(reference):
        labelled = with_id_column(table)
        labelled = _with_ids_of(labelled, reference) if len(table) >= 2 * len(reference) else labelled
        if is_long(labelled):
            return widen(labelled)
    return _from_columns(table, reference) if _heads_runs(table, reference) else table


def collapse_sweep(design: Table, outputs: Table) -> tuple[Table, Table]:
    """The design and the outputs of a long table that repeats a run's inputs on each of its rows.

    Any other pair of tables comes back as it is.
    """
    names = outputs.names or ()
    if design.names and len(outputs) > len(design) and None not in (found := _names.positions(design.names, names)):
        return design, _label_by_inputs(outputs, design, [column for column in found if column is not None])
    outputs_with_ids = with_id_column(outputs)
    if len(design) != len(outputs) or outputs.values.ndim != 2 or not _has_point_column(outputs):
        return design, outputs
    groups = equal_rows(outputs_with_ids.ids or design.values)
    ids = [""] * len(design)
    for number, rows in enumerate(groups, 1):
        for row in rows:
            ids[row] = outputs_with_ids.ids[row] if outputs_with_ids.ids else str(number)
    long = dataclasses.replace(outputs_with_ids, ids=tuple(ids))
    points = [column for column, name in enumerate(long.names or ()) if _is_point_name(name)]
    is_gridded = 2 * len(np.unique(long.values[:, points], axis=0)) <= len(long)
    holds_still = all((design.values[rows] == design.values[rows[0]]).all() for rows in groups)
    moves_on = all(len(rows) > 2 and (np.diff(long.values[rows, points[0]]) > 0).all() for rows in groups)
    if not (is_long(long) and holds_still and (is_gridded or moves_on)):
        return design, outputs
    first = [rows[0] for rows in groups]
    design = dataclasses.replace(take_rows(design, first), ids=tuple(ids[row] for row in first))
    return design, widen(_without(long, design.names or ()))


def _without(table: Table, names: Any) -> Table:
    found = _names.positions(names, table.names or ())
    return table.select([column for column in range(table.values.shape[1]) if column not in found])


def _label_by_inputs(outputs: Table, design: Table, columns: list[int]) -> Table:
    """A long table without the design's columns, whose values serve as its ids if it has none."""
    rest = _without(outputs, design.names)
    if with_id_column(rest).ids is not None:
        return rest
    labels = design.ids or [str(row) for row in range(len(design))]
    keys = zip(*(words_in(design, column) for column in range(len(columns))), strict=True)
    label_of = dict(zip(keys, labels, strict=True))
    ids = [label_of.get(key) for key in zip(*(words_in(outputs, column) for column in columns), strict=True)]
    if None in ids or len(label_of) < len(design):
        raise FileError(
            f"the inputs in {outputs.source} do not pick out the runs of {design.source}; give both a column of run ids"
        )
    return dataclasses.replace(rest, ids=tuple(label or "" for label in ids))


def align_rows(table: Table, reference: Table) -> Table:
    """`table` with one row for each run of `reference`, in that order.

    Rows are paired by run id if both have ids, and else as they stand. A long table of (run, time, value), an array
    whose runs are not its first dimension, and a table of (time, run 1, run 2, ...) are first given one row a run.

    Args:
        table: The outputs.
        reference: The design.

    Returns:
        The rearranged table. A run that a folder or a long table lacks has failed: it is NaN, with a warning.

    Raises:
        FileError: The two tables do not hold the same runs.

    Example:
        `outputs = align_rows(read_table("curves.csv"), design)`
    """
    return pair_rows(by_run(table, reference), reference)
