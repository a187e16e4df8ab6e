"""Measurements as experimenters hold them: on or off the simulator's grid, ragged, with gaps and with any noise."""

import contextlib
import copy
import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_shapes
from torchfgp._frames import Tabular, is_dataset, is_pandas, is_xarray, native
from torchfgp._names import positions
from torchfgp._storage import stored
from torchfgp._support import listing, warn
from torchfgp._types import ArrayLike
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.measured import arrays
from torchfgp.calibration.measured.controls import Controls, read_control_table
from torchfgp.calibration.measured.matching import has_labels, resolve
from torchfgp.calibration.measured.sheets import Given
from torchfgp.emulators.base import has_ability
from torchfgp.ensemble.decoding import is_netcdf, netcdf_array
from torchfgp.ensemble.ids import index_ids, pair_rows
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.levels import Levels
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reading import require_code
from torchfgp.ensemble.reshaping import as_data_array, from_columns
from torchfgp.errors import DataWarning, InputError

_MOST_PADDING = 2**24  # numbers; a few values on a larger grid are kept as points


@stored("calibration.Observations")
class Observations:
    """Measurements from E experiments, with their control inputs and their noise.

    Labelled measurements are read when they meet an emulator, in `calibrate` or `matched_to`. An xarray object or a
    series is placed by its coordinates, in any order or direction. A data frame is read by its headers, which may be
    the emulator's outputs or times, a coordinate such as "time", values and their replicates, "sd" in its usual
    spellings, control inputs, and labels of experiments.

    Args:
        y: (E, *shape) values, one experiment's vector, a list with a vector of any length for each experiment, or
            anything labelled. NaN marks a gap.
        x: (E, controls) control inputs. A table's columns are matched to the emulator's inputs by name, and its rows
            to the experiments by id.
        coords: Where the values lie in the output domain, if not on the simulator's grid: (n,) or (n, q) for all
            experiments, or a list with such an array for each. Points may repeat and come in any order.
        sd: Known standard deviation of the noise: a number, anything that broadcasts to `y`, or a list like `y`.
        covariance: Known noise covariance within an experiment, (n, n), or one such matrix for each experiment.
        blocks: Without `sd` and `covariance` one noise level is inferred. Give a label for each value, shaped as
            `sd` may be, to infer one level for each label, or "each" for one level for each column of `y`.
        missing: A number that marks a gap in `y`, such as -9999.

    Attributes:
        y: (E, n) values, flattened, and padded with NaN where experiments differ in length.
        x: (E, controls), or None.
        coords: (E, n, q), padded with NaN, or None.
        sd: (E, n), or None.
        covariance: (1, n, n) or (E, n, n), or None.
        blocks: (E, n) positions in `block_names`, or None.
        shape: The shape of one experiment's values as they were given.

    Example:
        >>> measured = Observations(pandas.DataFrame({"time": [0.5, 1.0], "T": [1.04, 0.77], "sd": 0.01}))
    """

    _FIELDS = ("y", "x", "coords", "sd", "covariance", "blocks", "block_names", "shape", "x_names", "y_names")
    y: Tensor
    shape: tuple[int, ...]
    y_names: list[str] | None = None
    x: Tensor | None = None
    x_names: list[str] | None = None
    x_levels: list[Levels | None] | None = None
    coords: Tensor | None = None
    sd: Tensor | None = None
    covariance: Tensor | None = None
    blocks: Tensor | None = None
    block_names: list[str] | None = None
    _labelled: Given | None = None  # the arguments, until they meet an emulator
    _missing: float | None = None

    def __init__(
        self,
        y: Tabular,
        x: Tabular | None = None,
        coords: Tabular | None = None,
        sd: Tabular | None = None,
        *,
        covariance: ArrayLike | None = None,
        blocks: ArrayLike | Literal["each"] | None = None,
        missing: float | None = None,
    ) -> None:
        noise = [name for name, v in (("sd", sd), ("covariance", covariance), ("blocks", blocks)) if v is not None]
        if len(noise) > 1:
            raise InputError(f"{' and '.join(noise)} each describe the noise; give only one of them")
        self._missing = require_code(missing)
        given = Given(*map(_as_labelled, (from_columns(y, "y"), x, coords, sd, covariance, blocks)))
        if not has_labels(given):
            self._read(given)
            return
        self._labelled = Given(*map(_own_copy, given))
        self.y = tensor(np.zeros((0, 0)))
        self.shape = (0,)
        with contextlib.suppress(InputError):  # what is no bare table may yet be a labelled one
            self._read(given._replace(y=as_data_array(given.y, "y") if is_dataset(given.y) else given.y))

    def _read(self, given: Given) -> None:
        values, lengths = arrays.read_values(given.y, given.x, given.coords, self._missing)
        self.y_names = arrays.value_names(given.y)
        self.shape = values.shape[1:]
        self.y = tensor(values.reshape(len(values), -1))
        layout = arrays.Layout(values, lengths, self.y_names)
        if given.x is not None:
            self._set_controls(_one_row_each(read_control_table(given.x, len(values)), len(values)))
        if given.coords is not None:
            self.coords = tensor(arrays.read_coords(given.coords, layout))
        if given.sd is not None:
            self.sd = tensor(arrays.read_sd(given.sd, layout))
        if given.covariance is not None:
            self.covariance = tensor(arrays.read_covariance(given.covariance, layout))
        if given.blocks is not None:
            self.blocks, self.block_names = arrays.read_blocks(given.blocks, layout)

    def _set_controls(self, controls: Controls) -> None:
        self.x = tensor(controls.values)
        self.x_names = controls.names
        self.x_levels = controls.levels if any(controls.levels) else None

    @property
    def controls(self) -> Controls | None:
        """The control inputs with their names and levels."""
        if self.x is None:
            return None
        return Controls(as_numpy(self.x), self.x_names, self.x_levels or [None] * self.x.shape[1])

    def matched_to(self, emulator: Any) -> "Observations":
        """These measurements as an emulator reads them, with one experiment in each row and no labels left to read.

        Args:
            emulator: A fitted emulator.

        Returns:
            Measurements on the simulator's grid or with `coords`, and with the emulator's own codes for levels.
            Values where the simulator gives nothing are NaN, with a warning.
        """
        inputs, outputs = _spaces(emulator)
        if self._labelled is None:
            matched = copy.copy(self)
        else:
            matched = Observations.__new__(Observations)
            matched._missing = self._missing
            resolved = resolve(self._labelled, inputs, outputs)
            matched._read(_rows_by_id(resolved))
            if matched.coords is not None and self._labelled.coords is None:
                matched._move_to_grid(outputs)
        if matched.coords is None and len(outputs.shape) > 1 and (len(matched), *matched.shape) == outputs.shape:
            matched._join_rows(outputs.shape)
        if (controls := matched.controls) is not None and controls.names is not None:
            matched._set_controls(controls.in_terms_of(inputs, positions(controls.names, inputs.labels)))
        if outputs.mask is not None:
            matched._leave_out_masked(outputs)
        return matched

    def _join_rows(self, shape: tuple[int, ...]) -> None:
        """Take a bare map, whose rows were read as experiments, as one experiment."""
        if self.x is not None or self.covariance is not None:
            return
        self.y = self.y.reshape(1, -1)
        self.sd = None if self.sd is None else self.sd.reshape(1, -1)
        self.blocks = None if self.blocks is None else self.blocks.reshape(1, -1)
        self.y_names = None
        self.shape = shape

    def _move_to_grid(self, outputs: OutputSpace) -> None:
        """Lay the values out as the simulator does, if each is one of its outputs; see `resolve` for the `coords`."""
        assert self.coords is not None
        size = len(outputs.mean)
        index = as_numpy(self.coords[..., -1].nan_to_num(size).long())  # padding goes to a spare column
        self.coords = self.coords[..., :-1].contiguous()
        repeats = any(len(np.unique(row[row < size])) < (row < size).sum() for row in index)
        is_unclear = repeats or bool((index < 0).any())
        if is_unclear and outputs.coords is None:
            raise InputError("y has an output twice in one experiment; add a column 'replicate' to tell them apart")
        entries = size * (len(self) if self.covariance is None else size)
        is_wasteful = self.y.shape[1] < size and entries > _MOST_PADDING
        if outputs.coords is not None and (is_unclear or is_wasteful):
            return
        columns = torch.from_numpy(index)

        def moved(values: Tensor, fill: float) -> Tensor:
            return values.new_full((len(values), size + 1), fill).scatter(1, columns, values)[:, :size].contiguous()

        self.y = moved(self.y, math.nan)
        self.sd = None if self.sd is None else moved(self.sd, math.nan)
        self.blocks = None if self.blocks is None else moved(self.blocks, 0)
        if self.covariance is not None:
            shared = len(self.covariance) == 1 and bool((index == index[0]).all())
            matrices = self.covariance.new_zeros(1 if shared else len(index), size + 1, size + 1)
            for row, matrix in enumerate(matrices):
                matrix[columns[row, :, None], columns[row]] = self.covariance[row % len(self.covariance)]
            self.covariance = matrices[:, :size, :size].contiguous()
        self.coords = None
        self.shape = outputs.shape or (1,)

    def _leave_out_masked(self, outputs: OutputSpace) -> None:
        assert outputs.mask is not None
        seen = self.y.isfinite()
        masked = torch.zeros_like(seen)
        if self.coords is not None:
            points, point = self.coords[seen].unique(dim=0, return_inverse=True)
            mask = outputs.at(points).mask
            masked[seen] = masked[seen] if mask is None else mask.cpu()[point]
        elif self.y_names is not None and outputs.names is not None:
            found = positions(self.y_names, outputs.names)
            masked[:] = torch.tensor([column is not None and bool(outputs.mask[column]) for column in found])
        elif self.y.shape[1] == len(outputs.mask):
            masked[:] = outputs.mask.cpu()
        masked &= seen
        if not masked.any():
            return
        where = f"(experiment, value) {listing([tuple(pair) for pair in masked.nonzero().tolist()], 5)}"
        problem = f"{int(masked.sum())} measured value(s) lie at or next to outputs that no run has: {where}"
        if masked.equal(seen):
            raise InputError(f"{problem}; that is all of them, so check their coordinates")
        warn(f"{problem}; they are left out", DataWarning)
        self.y = self.y.masked_fill(masked, math.nan)

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        y: Any = None if self._labelled is None else self._labelled.y
        if is_xarray(y):
            return f"Observations(a field along {listing(list(y.sizes))})"
        if is_pandas(y):
            return f"Observations(a table of {len(y)} row(s) of {listing(list(y) if y.ndim == 2 else ['values'])})"
        noise = "inferred" if self.sd is None and self.covariance is None else "known"
        return f"Observations({len(self)} experiment(s), {int(self.y.isfinite().sum())} values, {noise} noise)"

    def _state(self) -> dict[str, Any]:
        if self._labelled is not None:
            raise InputError("labelled measurements can be saved once they are read; use matched_to(emulator)")
        return {name: getattr(self, name) for name in (*self._FIELDS, "x_levels")}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Observations":
        self = cls.__new__(cls)
        for name in cls._FIELDS:
            setattr(self, name, state[name].cpu() if isinstance(state[name], Tensor) else state[name])
        self.x_levels = state.get("x_levels")
        size = (len(self.y), math.prod(self.shape))
        require_shapes("Observations", y=(self.y, size), sd=(self.y if self.sd is None else self.sd, size))
        return self


def _as_labelled(value: Any) -> Any:
    """Any table as a pandas or xarray object, in a list too."""
    if isinstance(value, list):
        return [item if isinstance(item, list) else _as_labelled(item) for item in value]
    return netcdf_array(value) if is_netcdf(value) else native(value)


def _own_copy(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_own_copy, value))
    if is_xarray(value):
        return value.compute().copy()  # its file may be closed before it is read
    return value.detach().clone() if isinstance(value, Tensor) else copy.deepcopy(value)


def _one_row_each(controls: Controls, count: int) -> Controls:
    shape = controls.values.shape
    if shape[0] != count:
        hint = "; transpose it" if shape[1] == count else "; for one map, pass y[None]" * (shape[0] == 1)
        raise InputError(f"x must have one row for each experiment ({count}), but has shape {shape}{hint}")
    return controls


def _rows_by_id(given: Given) -> Given:
    """A table with an experiment in each row, whose controls and noise may list the experiments in another order."""
    if not is_pandas(given.y):
        return given
    changes = {}
    for name in ("x", "sd", "blocks"):
        other = getattr(given, name)
        if is_pandas(other) and len(other) == len(given.y) > 1 and other.ndim >= given.y.ndim:
            ids = read_control_table(other, len(other)).ids if name == "x" else index_ids(other.index)
            order = pair_rows(index_ids(given.y.index), ids, ("y", name), absent=False)
            changes[name] = other if order is None else other.iloc[order]
    return given._replace(**changes)


def _spaces(emulator: Any) -> tuple[InputSpace, OutputSpace]:
    """An emulator's inputs and outputs. For one with sites, its controls and the one number at each site."""
    if not has_ability(emulator, "sites"):
        return emulator.inputs_, emulator.outputs_
    zero = emulator.sites_.new_zeros(1)
    low, high = emulator.sites_.aminmax(dim=0)
    controls = InputSpace(low, high, emulator.site_names_)
    return controls, OutputSpace((), zero, zero[None], zero, zero + 1)


def read_controls(x: Any, count: int | None) -> tuple[Tensor | None, list[str] | None]:
    """(E, controls) control inputs of numbers, and their names. A vector is one row if `count` is 1, else a column."""
    if x is None:
        return None, None
    controls = read_control_table(x, count)
    if any(own is not None and own.coded for own in controls.levels):
        raise InputError("x holds text where the emulator takes numbers; correct it")
    return tensor(controls.values if count is None else _one_row_each(controls, count).values), controls.names
