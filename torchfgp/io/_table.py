"""Numbers with the names of their columns and rows."""

import collections
import dataclasses
import numbers
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchfgp._support import did_you_mean, listing
from torchfgp.errors import FileError, InputError
from torchfgp.io._source import Column


def folded(name: str) -> str:
    """A name without the differences that people do not mean: case, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def find_columns(wanted: Sequence[Column], names: Sequence[str] | None, count: int, source: str) -> list[int]:
    """Positions of columns given by position, by exact name, or else by name in any case."""
    exact, loose = collections.defaultdict(list), collections.defaultdict(list)
    for position, name in enumerate(names or ()):
        exact[name].append(position)
        loose[folded(name)].append(position)
    positions = []
    for column in wanted:
        if isinstance(column, bool) or not isinstance(column, str | numbers.Integral):
            raise InputError(f"columns are chosen by name or by position, not by {column!r}")
        if not isinstance(column, str):
            if not -count <= column < count:
                raise FileError(f"{source} has no column {column}; its positions run from 0 to {count - 1}")
            positions.append(int(column) % count)
            continue
        matches = exact.get(column) or loose.get(folded(column), [])
        if len(matches) > 1:
            raise FileError(f"{source} has {len(matches)} columns named {column!r}; rename them or give positions")
        if not matches:
            advice = did_you_mean(column, names) if names else "it has no header, so give positions from 0"
            raise FileError(f"{source} has no column {column!r}; {advice}")
        positions.append(matches[0])
    return positions


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """What a file held. Pass `values` or `to_frame()` to an emulator.

    Attributes:
        values: Float64, (rows, columns), or (rows, *shape) for a field from an array file. NaN marks a missing value.
        names: One name a column, or None.
        ids: One run id a row, or None.
        coords: (columns, q) points of the output domain, where the file gives them, or None.
        source: The file, for messages.
    """

    values: np.ndarray
    names: tuple[str, ...] | None = None
    ids: tuple[str, ...] | None = None
    coords: np.ndarray | None = None
    source: str = "the table"

    def __post_init__(self) -> None:
        if not isinstance(self.values, np.ndarray) or self.values.ndim < 2:
            raise InputError("Table.values must be a NumPy array of shape (rows, columns)")
        for field, size in (("names", self._width), ("ids", len(self)), ("coords", self._width)):
            labels = getattr(self, field)
            if labels is not None and len(labels) != size:
                raise InputError(f"Table.{field} has {len(labels)} entries where the values need {size}")

    @property
    def _width(self) -> int:
        return int(np.prod(self.values.shape[1:]))

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def select(self, columns: Sequence[Column]) -> "Table":
        """These columns in this order, by name (in any case) or by position from 0."""
        wanted = [columns] if isinstance(columns, str | int) else columns
        positions = find_columns(wanted, self.names, self._width, self.source)
        return dataclasses.replace(
            self,
            values=self.values.reshape(len(self), self._width)[:, positions],
            names=self.names and tuple(self.names[position] for position in positions),
            coords=None if self.coords is None else self.coords[positions],
        )

    def to_frame(self) -> Any:
        """A pandas data frame, indexed by run id; a field is flattened."""
        import pandas as pd

        return pd.DataFrame(self.values.reshape(len(self), self._width), index=self.ids, columns=self.names)


def _rows_by_id(table: Table, other: Table) -> dict[str, int]:
    """Row numbers by run id, where 7, 007 and 7.0 are one id; so is run7, if the other table has bare numbers."""
    prefixes = {text.rstrip("0123456789") for text in table.ids or ()}
    bare = len(prefixes) == 1 and all(text.isdigit() for text in other.ids or ())
    prefix = prefixes.pop() if bare else ""
    rows: dict[str, int] = {}
    for row, text in enumerate(table.ids or ()):
        whole = text.removeprefix(prefix).removesuffix(".0")
        if rows.setdefault(whole.lstrip("0") if whole.isdigit() else folded(text), row) != row:
            raise FileError(f"{table.source} has run {text!r} twice; correct it, or set id_column=false")
    return rows


def align_rows(table: Table, reference: Table) -> Table:
    """`table` with its rows in the order of `reference`: by run id if both have ids, else as they stand.

    Raises:
        FileError: The two tables do not hold the same runs.
    """
    if table.ids is None or reference.ids is None:
        if len(table) != len(reference):
            advice = "give one row a run, with NaN in the cells of a failed one"
            if table.values.shape[1] == len(reference):
                advice = "if it has one column a run, set transpose=true"
            elif len(table) == len(reference) + 1 and table.names is None:
                advice = "if its first row names the columns, set header=true"
            raise FileError(
                f"{table.source} has {len(table)} rows but {reference.source} has {len(reference)}; {advice}"
            )
        return table
    have, wanted = _rows_by_id(table, reference), _rows_by_id(reference, table)
    for owner, ids, rows, other, others in (
        (reference, reference.ids, wanted, table, have),
        (table, table.ids, have, reference, wanted),
    ):
        if absent := [ids[row] for key, row in rows.items() if key not in others]:
            raise FileError(
                f"{other.source} lacks run(s) {listing(absent, 5)} of {owner.source}; give both the same run ids, "
                "or set id_column=false to pair rows in order"
            )
    return dataclasses.replace(table, values=table.values[[have[key] for key in wanted]], ids=reference.ids)
