"""The control inputs of some experiments, and how they are matched to an emulator's inputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchfgp._checks import CPU, as_numpy, as_tensor, column_names, require_finite
from torchfgp._frames import is_pandas, is_xarray, native
from torchfgp._names import positions
from torchfgp._support import did_you_mean, listing
from torchfgp.ensemble.ids import RunIds, index_ids
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.levels import Levels
from torchfgp.ensemble.tables import as_frame, encode, find_levels, with_id_index
from torchfgp.errors import InputError


class Controls(NamedTuple):
    """Values (E, C), where a column of text or categories holds the values of its own `levels`."""

    values: np.ndarray
    names: list[str] | None
    levels: list[Levels | None]
    ids: RunIds | None = None

    def rows(self, chosen: np.ndarray) -> "Controls":
        """Some rows, in that order."""
        return Controls(self.values[chosen], self.names, self.levels)

    def beside(self, other: "Controls") -> "Controls":
        """These columns and then some more, for the same experiments."""
        if self.names is None or other.names is None or set(positions(self.names, other.names)) != {None}:
            raise InputError(
                f"y has the control input(s) {listing(self.names or [])} and x gives some too; name the columns of x, "
                "and give each input once"
            )
        return Controls(np.c_[self.values, other.values], self.names + other.names, self.levels + other.levels)

    def in_terms_of(self, inputs: InputSpace, columns: Sequence[int | None]) -> "Controls":
        """With the emulator's own values for levels. `columns` has the input behind each column, or None."""
        values = self.values.copy()
        levels = list(self.levels)
        for position, column in enumerate(columns):
            if column is None:
                continue
            own, fitted = levels[position], inputs.levels[column]
            if own is None and fitted is not None and self.names is None:
                fitted.require_values(values[:, position], f"input {inputs.labels[column]!r} of x")
            elif own is not None or fitted is not None:
                distinct, inverse = np.unique(values[:, position], return_inverse=True)
                labels = distinct if own is None else [own.labels[level] for level in own.nearest(distinct)]
                values[:, position] = np.array([inputs.value_of(column, label) for label in labels])[inverse]
            levels[position] = fitted
        return Controls(values, self.names, levels, self.ids)


def read_control_table(x: Any, count: int | None) -> Controls:
    """Control inputs in any form. A vector is one row if `count` is 1, and else one column."""
    if isinstance(x, Controls):
        return x
    x = native(x)
    if is_xarray(x) and getattr(x, "ndim", None) == 1:
        x = x.to_series() if x.dims[0] in x.indexes else x.to_series().reset_index(drop=True)
    frame = as_frame(_one_row(x, count), "x")
    if frame is None:
        values = np.atleast_1d(as_numpy(as_tensor(x, "x", CPU)))
        if values.ndim == 1:
            values = values[None] if count == 1 else values[:, None]
        controls = Controls(values, None, [None] * values.shape[-1])
    else:
        names = column_names(frame)
        labels = names or [str(column) for column in frame]
        levels = [find_levels(frame.iloc[:, at], f"column {label!r} of x") for at, label in enumerate(labels)]
        values = as_numpy(encode(frame, levels, labels, "x", CPU))
        controls = Controls(values, names, levels, index_ids(with_id_index(frame).index))
    if values.ndim != 2:
        raise InputError(f"x must have one row for each experiment ({count}), but has shape {values.shape}")
    require_finite(as_tensor(values, "x"), "x")
    return controls


def _is_mixed(items: Sequence[Any]) -> bool:
    return not all(isinstance(item, str) for item in items)


def _one_row(x: Any, count: int | None) -> Any:
    """A series or a list that holds one experiment's controls, as a table of one row. All else is unchanged."""
    if isinstance(x, list | tuple) and any(isinstance(item, str) for item in x) and (count == 1 or _is_mixed(x)):
        return [x]
    if not is_pandas(x) or x.ndim != 1:
        return x
    by_name = all(isinstance(label, str) for label in x.index)
    if by_name and count in (1, None) and not (len(x) == 1 and isinstance(x.name, str) and x.index.name):
        return x.to_frame(0).T.infer_objects()
    return x.reset_index(drop=True).to_frame(0).T.infer_objects() if count == 1 and len(x) > 1 else x


def control_values(controls: Controls | None, inputs: InputSpace, labels: list[str], count: int) -> np.ndarray:
    """(count, C) values of the control inputs `labels`, by name where both sides have names."""
    if controls is None:
        if labels:
            raise InputError(
                f"input(s) {listing(labels)} are neither parameters nor fixed, so they are controls; give their "
                "values as x, or add them to parameters"
            )
        return np.zeros((count, 0))
    names = controls.names
    found = positions(labels, names or [])
    if names is not None and (inputs.names is not None or (labels and None not in found)):
        if None in found:
            missing = labels[found.index(None)]
            raise InputError(f"x has no column for the control input {missing!r}; {did_you_mean(missing, names)}")
        chosen = [index for index in found if index is not None]
        controls = Controls(controls.values[:, chosen], labels, [controls.levels[index] for index in chosen])
    elif controls.values.shape[1] != len(labels):
        raise InputError(
            f"x has {controls.values.shape[1]} column(s), but the emulator has {len(labels)} control input(s) "
            f"({listing(labels) or 'all are parameters or fixed'}); give a column for each, or change parameters"
        )
    return controls.in_terms_of(inputs, positions(labels, inputs.labels)).values
