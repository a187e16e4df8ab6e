"""Several tables as one: side by side as further columns, or end to end as further runs."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from torchfgp import _names
from torchfgp.errors import FileError
from torchfgp.io._pairing import pair_rows
from torchfgp.io._table import Axis, Table, encode_levels, flat, grid_points, with_dims, words_in

_SAME_POINT = 1e-6  # as a share of an axis's largest value; wide enough for single precision


def _sources(tables: Sequence[Table]) -> str:
    return " + ".join(table.source for table in tables)


def _column_names(table: Table) -> Sequence[str] | None:
    """A table's names, or else the places of its columns along its one axis."""
    if table.names is None and table.coords is not None and table.dims is not None and len(table.dims) == 2:
        return [f"{table.dims[1]}={point!r}" for point in table.coords[:, 0].tolist()]
    return table.names


def side_by_side(tables: Sequence[Table], titles: Sequence[str]) -> Table:
    """The columns of them all, with rows paired by run id. Names that clash get their table's title in front."""
    if len(tables) == 1:
        return tables[0]
    first = max(tables, key=lambda table: (table.ids is not None, table.gathered and len(table)))
    paired = [
        table if table.ids == first.ids and len(table) == len(first) else pair_rows(table, first) for table in tables
    ]
    headers = [_column_names(table) or () for table in tables]
    names = tuple(itertools.chain.from_iterable(headers)) if all(headers) else None
    if names and len(set(names)) < len(names):
        names = tuple(f"{title}.{name}" for title, header in zip(titles, headers, strict=True) for name in header)
    levels = tuple(words for table in tables for words in table.levels or [None] * flat(table).shape[1])
    values = np.hstack([flat(table) for table in paired])
    gathered = all(table.gathered for table in tables)
    joined = Table(values, names, first.ids, None, _sources(tables), levels, first.id_name, gathered=gathered)
    along = {name: axis for name, axis in first.axes.items() if first.dims and axis.dims == first.dims[:1]}
    if along and first.dims and names and not joined.levels:  # such as a value and its sd along time
        return dataclasses.replace(joined, dims=(first.dims[0], "variable"), axes=along)
    return joined


def same_points(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two coordinates agree to within rounding."""
    if first.shape != second.shape or first.dtype.kind not in "fiu" or second.dtype.kind not in "fiu":
        return np.array_equal(first, second)
    return bool(
        np.allclose(first, second, rtol=0, atol=_SAME_POINT * min(np.abs(first).max(), 1e3 * np.ptp(first) or 1))
    )


def _own_axes(table: Table) -> dict[str, Axis]:
    """The coordinates of one run."""
    return {name: axis for name, axis in table.axes.items() if table.dims and table.dims[0] not in axis.dims}


def _along_the_same_axes(table: Table, model: Table) -> Table:
    """A field with its dimensions, and the points along each, in the model's order."""
    assert table.dims is not None and model.dims is not None
    if set(table.dims[1:]) == set(model.dims[1:]):
        table = with_dims(table, (table.dims[0], *model.dims[1:]))
    assert table.dims is not None
    values = table.values
    axes = dict(table.axes)
    for position, dim in enumerate(table.dims[1:], 1):
        if dim in axes and dim in model.axes and axes[dim].values.shape == model.axes[dim].values.shape:
            order = np.argsort(axes[dim].values, kind="stable")[
                np.argsort(np.argsort(model.axes[dim].values, kind="stable"))
            ]
            if (order != np.arange(len(order))).any():
                values = values.take(order, position)
                for name, axis in axes.items():
                    if dim in axis.dims:
                        axes[name] = axis._replace(values=axis.values.take(order, axis.dims.index(dim)))
    coords = grid_points(table.dims[1:], values.shape[1:], axes)
    return dataclasses.replace(table, values=values, axes=axes, coords=coords, names=model.names)


def arranged_like(table: Table, model: Table) -> Table | None:
    """A table with its columns in the model's order, or None if the two do not have the same columns."""
    if flat(table).shape[1] != flat(model).shape[1] or table.unit != model.unit:
        return None
    if table.dims and model.dims and len(table.dims) == len(model.dims):
        table = _along_the_same_axes(table, model)
        ours = _own_axes(table)
        theirs = _own_axes(model)
        agree = ours.keys() == theirs.keys() and all(
            ours[name].unit == axis.unit and same_points(ours[name].values, axis.values)
            for name, axis in theirs.items()
        )
        return table if agree and table.values.shape[1:] == model.values.shape[1:] else None
    if table.names == model.names:
        return table if table.values.shape[1:] == model.values.shape[1:] else None
    order = _names.positions(model.names or (), table.names or ())
    found = [position for position in order if position is not None]
    return table.select(found) if order and len(set(found)) == len(order) else None


def have_equal_headers(tables: Sequence[Table]) -> bool:
    """Whether the tables all have the same columns, in any order."""
    return all(arranged_like(table, tables[0]) is not None for table in tables[1:])


def end_to_end(tables: Sequence[Table]) -> Table:
    """The runs of them all, under the first one's labels."""
    model = tables[0]
    arranged = [model]
    for table in tables[1:]:
        if (same := arranged_like(table, model)) is None:
            raise FileError(
                f"{table.source} and {model.source} differ in their columns, axes or units, so they cannot be runs of "
                "one ensemble; save them on one grid, or pick the files with pattern"
            )
        arranged.append(same)
    values = np.concatenate([table.values for table in arranged])
    levels: list[tuple[str, ...] | None] = [None] * flat(model).shape[1]
    for column in {column for table in arranged for column, words in enumerate(table.levels or ()) if words}:
        cells = [word for table in arranged for word in words_in(table, column)]
        values[:, column], levels[column] = encode_levels(cells)
    has_ids = all(table.ids for table in tables)
    return dataclasses.replace(
        model,
        values=values,
        ids=tuple(label for table in tables for label in table.ids or ()) if has_ids else None,
        source=_sources(tables),
        levels=tuple(levels),
        axes=_own_axes(model),
        gathered=any(table.gathered for table in tables),
    )
