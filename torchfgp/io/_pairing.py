"""Pairing the rows of two tables, by their run ids where they have any."""

import dataclasses

from torchfgp._support import listing, warn
from torchfgp.ensemble.ids import id_keys
from torchfgp.errors import DataWarning, FileError
from torchfgp.io._table import Table, take_rows


def _rows_by_key(table: Table, keys: list[object]) -> dict[object, int]:
    assert table.ids is not None
    rows: dict[object, int] = {}
    for row, key in enumerate(keys):
        if rows.setdefault(key, row) != row:
            raise FileError(f"{table.source} has run {table.ids[row]!r} twice; correct it, or set id_column=false")
    return rows


def _numbers(table: Table) -> list[int] | None:
    """The numbers in a table's ids, if they are numbered in one style."""
    if not table.ids:
        return None
    keys = id_keys(table.ids, table.ids)[0]
    return keys if isinstance(keys[0], int) else None


def _warn_if_out_of_order(table: Table, other: Table) -> None:
    numbers = _numbers(table)
    if numbers and numbers != sorted(numbers) and len(set(numbers)) == len(numbers):
        warn(
            f"the run ids of {table.source} are out of order ({listing(table.ids or (), 4)}) and {other.source} has "
            "none, so rows are paired by position; if that is wrong, give both the same ids",
            DataWarning,
        )


def _count_like(table: Table, count: int) -> tuple[str, ...] | None:
    """Ids for `count` rows that have none, where a table's own numbers show whether to count from 0 or from 1."""
    numbers = set(_numbers(table) or ())
    starts = [start for start in (0, 1) if numbers and numbers <= set(range(start, start + count))]
    return tuple(map(str, range(starts[0], starts[0] + count))) if len(starts) == 1 else None


def _by_position(table: Table, reference: Table) -> Table:
    if len(table) == len(reference):
        _warn_if_out_of_order(table, reference)
        _warn_if_out_of_order(reference, table)
        return table
    if table.gathered and (ids := _count_like(table, len(reference))):
        return pair_rows(table, dataclasses.replace(reference, ids=ids))
    advice = "give one row a run, with NaN in the cells of a failed one"
    if table.gathered:
        advice = f"give {reference.source} a column of run ids, so that the failed runs can be told"
    elif table.values.shape[1] == len(reference):
        advice = "if it has one column a run, set transpose=true"
    elif len(table) == len(reference) + 1 and table.names is None:
        advice = "if its first row names the columns, set header=true"
    raise FileError(f"{table.source} has {len(table)} rows but {reference.source} has {len(reference)}; {advice}")


def _is_only_renumbered(table: Table, reference: Table) -> bool:
    """Whether an array's coordinate merely counts its runs, from another start than the other table's ids."""
    for counted, other in ((table, reference), (reference, table)):
        numbers = _numbers(counted)
        counts = numbers in [list(range(start, start + len(other))) for start in (0, 1)]
        others = _numbers(other) or []
        if counted.dims is not None and not counted.gathered and counts and len(counted) == len(other):
            shifted = others in [list(range(start, start + len(other))) for start in (0, 1)]
            return shifted or not set(others) & set(numbers or ())
    return False


def _lacks(table: Table, absent: list[str], owner: Table) -> FileError:
    return FileError(
        f"{table.source} lacks run(s) {listing(absent, 5)} of {owner.source}; give both the same run ids, or set "
        "id_column=false to pair rows in order"
    )


def pair_rows(table: Table, reference: Table) -> Table:
    """`table`, which has one row a run, in the order of `reference`."""
    if table.ids is None or reference.ids is None:
        return _by_position(table, reference)
    keys, wanted_keys = id_keys(table.ids, reference.ids)
    have = _rows_by_key(table, keys)
    wanted = _rows_by_key(reference, wanted_keys)
    absent = [reference.ids[row] for key, row in wanted.items() if key not in have]
    strangers = [table.ids[row] for key, row in have.items() if key not in wanted]
    if strangers and _is_only_renumbered(table, reference):
        warn(
            f"{table.source} and {reference.source} number their runs differently, so rows are paired by position; "
            "give both the same run ids",
            DataWarning,
        )
        return dataclasses.replace(table, ids=reference.ids)
    if absent and not table.gathered:
        raise _lacks(table, absent, reference)
    if strangers:
        raise _lacks(reference, strangers, table)
    if absent:
        warn(f"{table.source} has nothing for run(s) {listing(absent)}, which count as failed", DataWarning)
    rows = [have.get(key, -1) for key in wanted]
    in_order = table if rows == list(range(len(table))) else take_rows(table, rows)
    return dataclasses.replace(in_order, ids=reference.ids)
