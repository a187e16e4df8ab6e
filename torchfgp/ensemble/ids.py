"""Run ids, and how they pair the rows of two tables. Nothing here imports torch or pandas."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchfgp._names import folded
from torchfgp._support import listing, warn
from torchfgp.errors import DataWarning, InputError

_NUMBERED = re.compile(r"(?P<prefix>.*?)(?P<number>\d+)(?:\.0+)?(?P<suffix>\D*)")


class RunIds(NamedTuple):
    """A label (N,) for each row.

    They are `declared` if the user made them: text, a named index, an id column or a coordinate. The others are the
    row numbers that pandas gives by itself, which follow the rows through a shuffle but start afresh in a new frame.
    """

    values: np.ndarray
    declared: bool = True

    @property
    def labels(self) -> list[str]:
        """The ids as text."""
        return [str(value) for value in self.values.tolist()]

    @property
    def only_count(self) -> bool:
        """Whether these are pandas's own 0, 1, 2 and so on."""
        return not self.declared and np.array_equal(self.values, np.arange(len(self.values)))


def index_ids(index: Any) -> RunIds:
    """The ids in a pandas index."""
    if index.nlevels > 1:
        return RunIds(np.array(["/".join(map(str, entry)) for entry in index], dtype=object))
    values = np.asarray(index)
    if values.dtype.kind == "f" and np.isfinite(values).all() and (values % 1 == 0).all():
        values = values.astype(np.int64)
    if values.dtype.kind not in "iuf":
        return RunIds(np.array([as_text(value) for value in index], dtype=object))
    return RunIds(values, declared=index.name is not None and values.dtype.kind != "f")


def as_text(value: object) -> str:
    """A label as text; NetCDF and HDF5 files often hold bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def name_rows(rows: Sequence[int], ids: Sequence[str] | None) -> str:
    """Some rows for a message: "run(s) a, b" where there are ids, and else "row(s) 0, 1"."""
    return f"row(s) {listing(rows)}" if ids is None else f"run(s) {listing([ids[row] for row in rows])}"


def _numbers(ids: Sequence[str]) -> list[int] | None:
    """The numbers in ids such as "7", "007", "7.0" or "run7.csv", if they all have the same text around them."""
    found = [match for text in ids if (match := _NUMBERED.fullmatch(text.strip()))]
    if len(found) < len(ids) or len({(match["prefix"], match["suffix"]) for match in found}) > 1:
        return None
    return [int(match["number"]) for match in found]


def id_keys(ids: Sequence[str], others: Sequence[str]) -> tuple[list[Any], list[Any]]:
    """Two tables' ids as keys that are equal for the same run.

    7, 007, 7.0 and run7 are one id where each table numbers its runs in one style. Otherwise ids are `folded` text,
    unless that would make two of them the same.
    """
    first, second = _numbers(ids), _numbers(others)
    if first is not None and second is not None:
        return first, second
    loose = [folded(text) for text in ids], [folded(text) for text in others]
    if len(set(loose[0])) == len(set(ids)) and len(set(loose[1])) == len(set(others)):
        return loose
    return list(ids), list(others)


def pair_rows(
    wanted: RunIds | None, given: RunIds | None, names: tuple[str, str] = ("x", "y"), *, absent: bool = True
) -> np.ndarray | None:
    """Pair the rows of two tables by their ids, and warn where that cannot be done although it may matter.

    Args:
        wanted: The ids of the table whose order is kept.
        given: The ids of the other.
        names: What the two are called, for messages.
        absent: Whether the other table may lack some runs.

    Returns:
        For each wanted run its row (N,) in the other table, or -1 if it has none. None pairs rows as they stand.
    """
    if wanted is None or given is None or wanted.only_count or given.only_count:
        _warn_if_shuffled(wanted, given, names)
        _warn_if_shuffled(given, wanted, names[::-1])
        return None
    if wanted.values.dtype == given.values.dtype and np.array_equal(wanted.values, given.values):
        return None
    wanted_keys, given_keys = id_keys(wanted.labels, given.labels)
    if wanted_keys == given_keys:
        return None
    row_of = {key: row for row, key in enumerate(given_keys)}
    rows = np.array([row_of.get(key, -1) for key in wanted_keys], dtype=np.int64)
    declared = wanted.declared and given.declared
    repeated = _repeated(wanted, wanted_keys, names[0]) or _repeated(given, given_keys, names[1])
    strangers = sorted(set(range(len(given_keys))) - set(rows.tolist()))
    if not repeated and not strangers and ((absent and declared) or (rows >= 0).all()):
        _warn_if_only_counted(wanted, given, names)
        _warn_if_only_counted(given, wanted, names[::-1])
        return rows
    problem = repeated or _unshared(wanted, given, rows, strangers, names)
    only_renumbered = (rows < 0).all() or (_in_order(wanted) and _in_order(given) and _offset(wanted_keys, given_keys))
    if len(wanted_keys) == len(given_keys) and (not declared or only_renumbered):
        warn(f"{problem}, so rows are paired by position; give both the same run ids", DataWarning)
        return None
    raise InputError(f"{problem}; give both the same run ids, or pass plain arrays to pair rows by position")


def _warn_if_only_counted(ids: RunIds, other: RunIds, names: tuple[str, ...]) -> None:
    """Ids 0, 1, 2 may have been given to results in the order of a shuffled frame, which keeps its old row numbers."""
    if not other.declared and RunIds(ids.values, declared=False).only_count:
        warn(
            f"the shuffled index of {names[1]} is taken to hold the run ids of {names[0]}; name that index if it does, "
            "and reset it to pair rows by position",
            DataWarning,
        )


def _repeated(ids: RunIds, keys: list[Any], name: str) -> str | None:
    seen = set()
    for key, label in zip(keys, ids.labels, strict=True):
        if key in seen:
            return f"{name} has run {label!r} twice"
        seen.add(key)
    return None


def _unshared(wanted: RunIds, given: RunIds, rows: np.ndarray, strangers: list[int], names: tuple[str, str]) -> str:
    if strangers:
        return f"{names[0]} lacks {name_rows(strangers, given.labels)} of {names[1]}"
    return f"{names[1]} lacks {name_rows(np.flatnonzero(rows < 0).tolist(), wanted.labels)} of {names[0]}"


def _offset(first: list[Any], second: list[Any]) -> bool:
    """Whether one table counts its runs from 0 and the other from 1."""
    counts = [list(range(start, start + len(first))) for start in (0, 1)]
    return first in counts and second in counts


def _in_order(ids: RunIds) -> bool:
    """False if the ids are numbered, and the numbers do not rise. Repeated numbers, as in two waves, say nothing."""
    numbers = ids.values if ids.values.dtype.kind in "iuf" else _numbers(ids.labels)
    if numbers is None:
        return True
    return bool((np.diff(np.asarray(numbers, dtype=np.float64)) >= 0).all()) or len(np.unique(numbers)) < len(numbers)


def _warn_if_shuffled(ids: RunIds | None, other: RunIds | None, names: tuple[str, ...]) -> None:
    if ids is None or _in_order(ids):
        return
    # A shuffled frame with an array made from it is everyday use. Beside another frame, pandas would have aligned it.
    if ids.declared or (other is not None and np.array_equal(np.sort(ids.values), other.values)):
        warn(
            f"the run ids of {names[0]} are out of order ({listing(ids.labels, 4)}) and {names[1]} has none, so rows "
            f"are paired by position; if that is wrong, give {names[1]} the same ids or sort {names[0]}",
            DataWarning,
        )
