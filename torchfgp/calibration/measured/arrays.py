"""Measurements as bare arrays: ragged or not, with their coordinates and their noise laid out like the values."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import CPU, as_numpy, as_tensor, column_names
from torchfgp._frames import is_pandas
from torchfgp._names import positions
from torchfgp._support import listing
from torchfgp.bases.rows import without_code
from torchfgp.calibration.measured.controls import read_control_table
from torchfgp.errors import InputError


class Layout:
    """How the values were given, so that whatever accompanies them can be laid out in the same way."""

    def __init__(self, values: np.ndarray, lengths: list[int], names: list[str] | None) -> None:
        self.shape = values.shape
        self.lengths = lengths
        self.names = names
        self.seen = np.isfinite(values).reshape(len(values), -1)
        self.ragged = len(set(lengths)) > 1

    def spread(self, value: Any, name: str, read: Any, fill: Any) -> np.ndarray:
        """(E, n) entries of `value`, which broadcasts to the values or lists an entry for each experiment."""
        value = self.by_name(value, name)
        try:
            if self.ragged and isinstance(value, list | tuple) and len(value) == len(self.lengths):
                rows = [np.broadcast_to(read(v, name), n) for v, n in zip(value, self.lengths, strict=True)]
                return _pad(rows, fill)
            array = read(value, name)
            if self.ragged and array.ndim == 1:
                raise ValueError
            if array.shape == self.shape[:1] and self.seen.shape[1] == 1:
                return array[:, None]
            return np.broadcast_to(array, self.shape).reshape(self.seen.shape)
        except InputError:
            raise
        except ValueError:
            wanted = f"lengths {listing(self.lengths)}" if self.ragged else f"shape {self.shape}"
            raise InputError(
                f"{name} does not fit y, which has {wanted}; give one entry, or one for each value of y "
                "(a column of shape (experiments, 1) gives one for each experiment)"
            ) from None

    def by_name(self, value: Any, name: str) -> Any:
        """A frame or a series with the columns of the values, in their order."""
        labels = value_names(value)
        if labels is None or self.names is None or labels == self.names:
            return value
        order = positions(self.names, labels)
        if missing := [label for label, position in zip(self.names, order, strict=True) if position is None]:
            raise InputError(f"{name} lacks the column(s) {listing(missing)} of y; give it the same names")
        return value.iloc[order] if value.ndim == 1 else value.iloc[:, order]


def _numbers(value: Any, name: str) -> np.ndarray:
    return as_numpy(as_tensor(value, name, CPU))


def value_names(value: Any) -> list[str] | None:
    """The columns of a data frame, or the index of a series if that holds text."""
    if is_pandas(value) and value.ndim == 1:
        return list(value.index) if len(value) and all(isinstance(label, str) for label in value.index) else None
    return column_names(value)


def _is_nested(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0 for item in value)
    )


def _pad(rows: list[np.ndarray], fill: Any) -> np.ndarray:
    padded = np.full((len(rows), max(map(len, rows)), *rows[0].shape[1:]), fill, dtype=rows[0].dtype)
    for index, row in enumerate(rows):
        padded[index, : len(row)] = row
    return padded


def read_values(y: Any, x: Any, coords: Any, missing: float | None) -> tuple[np.ndarray, list[int]]:
    """(E, *shape) values and each experiment's own number of them."""
    if _is_nested(y) and len({len(row) for row in y}) > 1:
        if coords is None:
            raise InputError("the experiments in y differ in length; give coords for each, or mark gaps with NaN")
        rows = [_numbers(row, "y").reshape(-1) for row in y]
        values, lengths = _pad(rows, np.nan), [len(row) for row in rows]
    else:
        values = np.atleast_1d(_numbers(y, "y"))
        if values.ndim == 1:
            one_each = x is not None and coords is None and len(read_control_table(x, None).values) == len(values)
            values = values if one_each else values[None]
        elif _are_axes_of(coords, values.shape):
            values = values[None]
        lengths = [math.prod(values.shape[1:])] * len(values)
    if missing is not None:
        values = as_numpy(without_code(torch.from_numpy(values), missing))
    if not np.isfinite(values).any() and not np.isinf(values).any():
        raise InputError("y holds no measured value: it is empty or all NaN; give at least one number")
    if np.isinf(values).any():
        rows_at_fault = np.isinf(values).reshape(len(values), -1).any(1).nonzero()[0].tolist()
        raise InputError(f"y has infinite values in experiment(s) {listing(rows_at_fault)}; mark a gap with NaN")
    return values, lengths


def _are_axes_of(coords: Any, shape: tuple[int, ...]) -> bool:
    """Whether `coords` has an axis for each dimension of one map, and not the points of each of its rows."""
    if not _is_nested(coords) or any(np.ndim(item) != 1 for item in coords):
        return False
    lengths = tuple(len(item) for item in coords)
    return lengths == shape and lengths != (math.prod(shape[1:]),) * shape[0]


def read_coords(coords: Any, layout: Layout) -> np.ndarray:
    """(E, n, q) coordinates."""
    count, size = layout.seen.shape
    if _is_nested(coords) and [len(item) for item in coords] == layout.lengths:
        rows = [_numbers(item, "coords") for item in coords]
        if len({row.shape[1:] or (1,) for row in rows}) > 1:
            raise InputError("the arrays in coords differ in width; give each a column for every output dimension")
        points = _pad([row.reshape(len(row), -1 if len(row) else 1) for row in rows], np.nan)
    elif layout.ragged:
        raise InputError(
            f"coords must be a list with an array for each experiment, of {listing(layout.lengths)} points"
        )
    elif _is_nested(coords) and len(coords) > 1 and tuple(len(item) for item in coords) == layout.shape[1:]:
        axes = np.meshgrid(*(_numbers(item, "coords") for item in coords), indexing="ij")
        points = np.broadcast_to(np.stack(axes, -1).reshape(size, -1), (count, size, len(axes)))
    else:
        array = np.atleast_1d(_numbers(coords, "coords"))
        if array.shape == (size,) or array.shape[:-1] in ((size,), layout.shape[1:]):
            points = np.broadcast_to(array.reshape(size, -1), (count, size, array.size // size))
        elif layout.shape in (array.shape, array.shape[:-1]):
            points = array.reshape(count, size, -1)
        else:
            raise InputError(
                f"coords has shape {array.shape}, but y has {count} experiment(s) of {size} values; "
                f"give {size} points, as ({size},) or ({size}, dimensions), or a list with each experiment's points"
            )
    _require(np.isfinite(points).all(-1), layout, "coords must be finite wherever y has a value")
    return points


def _require(good: np.ndarray, layout: Layout, rule: str) -> None:
    bad = np.argwhere(layout.seen & ~good)
    if len(bad):
        where = listing([tuple(pair) for pair in bad.tolist()], 5)
        raise InputError(f"{rule}, and is not at (experiment, value) {where}; correct it, or set y to NaN there")


def read_sd(sd: Any, layout: Layout) -> np.ndarray:
    """(E, n) standard deviations."""
    values = layout.spread(sd, "sd", _numbers, np.nan)
    _require(np.isfinite(values) & (values > 0), layout, "sd must be positive and finite wherever y has a value")
    return values


def read_blocks(blocks: Any, layout: Layout) -> tuple[Tensor, list[str]]:
    """(E, n) positions among the labels of the noise levels, and those labels."""
    count, size = layout.seen.shape
    if isinstance(blocks, str):
        if blocks != "each":
            raise InputError(f"blocks={blocks!r} is not known; give 'each', or a label for each value of y")
        labels = np.broadcast_to(np.array(layout.names or [str(i) for i in range(size)], dtype=object), (count, size))
    else:
        labels = layout.spread(blocks, "blocks", _words, "")
    names = list(dict.fromkeys(labels[layout.seen].tolist()))
    position = {name: index for index, name in enumerate(names)}
    indices = [position.get(label, 0) for label in labels.reshape(-1).tolist()]
    return torch.tensor(indices, dtype=torch.int64, device=CPU).reshape(count, size), names


def _words(value: Any, _name: str) -> np.ndarray:
    return np.asarray(as_numpy(value) if isinstance(value, Tensor) else value).astype(str).astype(object)


def read_covariance(covariance: Any, layout: Layout) -> np.ndarray:
    """(1 or E, n, n) matrices, symmetric and with a positive diagonal wherever there is a value."""
    count, size = layout.seen.shape
    if value_names(covariance) is not None and layout.names is not None:
        covariance = layout.by_name(layout.by_name(covariance, "covariance").T, "covariance")
    if layout.ragged and _is_nested(covariance):
        given = [_numbers(item, "covariance") for item in covariance]
    else:
        array = _numbers(covariance, "covariance")
        given = list(array) if array.ndim == 3 else [array]
    shapes = [matrix.shape for matrix in given]
    if shapes != [(n, n) for n in layout.lengths] and (layout.ragged or shapes != [(size, size)]):
        raise InputError(
            f"covariance has shape(s) {listing(shapes)}; give one ({size}, {size}) matrix, "
            f"or one for each of the {count} experiment(s) with a row for each of its values"
        )
    matrices = np.zeros((len(given), size, size))
    for index, matrix in enumerate(given):
        matrices[index, : len(matrix), : len(matrix)] = matrix
        seen = layout.seen[index] if len(given) == count else layout.seen.any(0)
        used = matrices[index][np.ix_(seen, seen)]
        sd = np.sqrt(np.abs(used.diagonal()))
        if (
            not (np.isfinite(used).all() and (used.diagonal() > 0).all())
            or (abs(used - used.T) > 1e-6 * sd * sd[:, None]).any()
        ):
            raise InputError(f"covariance {index} must be finite and symmetric, with a positive diagonal; correct it")
    return matrices
