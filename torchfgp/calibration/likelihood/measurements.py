"""Matches measurements to an emulator: controls to its inputs, and values to points of its output domain."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._names import positions
from torchfgp._support import did_you_mean, listing
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.measured.controls import Controls, control_values
from torchfgp.calibration.observations import Observations
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError


@dataclass(frozen=True)
class Experiment:
    """One experiment's N measured values, on the emulator's (possibly transformed) scale.

    Attributes:
        controls: (C,) in the user's units.
        points: (N,) positions among the points of `Measurements`.
        values: (N,).
        variance: (N,) known noise variance; zero where it is inferred.
        block: (N,) which inferred noise level applies; -1 where the noise is known.
        covariance: (N, N) known noise covariance, if it is not diagonal.
    """

    controls: np.ndarray
    points: np.ndarray
    values: np.ndarray
    variance: np.ndarray
    block: np.ndarray
    covariance: np.ndarray | None


def joined(experiments: list[Experiment], name: str) -> np.ndarray:
    """One field of several experiments, end to end."""
    return np.concatenate([getattr(experiment, name) for experiment in experiments])


def match_controls(x: Tensor | None, names: list[str] | None, inputs: Any, labels: list[str], count: int) -> np.ndarray:
    """(count, C) values of the control inputs `labels`, from numbers and their columns' names."""
    controls = None if x is None else Controls(as_numpy(x), names, [None] * x.shape[1])
    return control_values(controls, inputs, labels, count)


class Measurements:
    """All the measurements for one emulator, with its output space at the U points where any of them lie.

    Attributes:
        experiments: One for each row of each batch, in order.
        blocks: The names of the inferred noise levels; "" is the overall one.
        mean: (U,) the emulator's centre.
        basis: (R, U).
        inflation: (U,).
        residual: (U,) the variance that the basis leaves out, inflated.
        places: (U, q) coordinates, or (U, 1) indices where the emulator has no coords.
    """

    def __init__(self, emulator: Any, batches: list[Observations], controls: list[str]) -> None:
        self.outputs: OutputSpace = emulator.outputs_
        self.blocks: list[str] = []
        self.experiments: list[Experiment] = []
        self._wanted: list[np.ndarray] = []  # each batch's points off the simulator's grid, which comes first
        spaces = [self.outputs]
        for given in batches:
            batch = given.matched_to(emulator)
            if batch.coords is None:
                points = np.broadcast_to(_grid_points(batch, self.outputs), batch.y.shape)
            elif _is_grid(batch.coords, batch.y, self.outputs.coords):  # a repeated point is then not its copies' mean
                points = np.broadcast_to(np.arange(batch.y.shape[1]), batch.y.shape)
            else:
                seen = as_numpy(batch.y.isfinite())
                coords, inverse = np.unique(as_numpy(batch.coords)[seen], axis=0, return_inverse=True)
                points = np.zeros(seen.shape, dtype=np.int64)
                points[seen] = inverse.reshape(-1) + sum(len(space.mean) for space in spaces)
                spaces.append(self.outputs.at(coords))
                self._wanted.append(coords)
            self._add(batch, points, control_values(batch.controls, emulator.inputs_, controls, len(batch)))

        def gathered(name: str) -> np.ndarray:
            return np.concatenate([as_numpy(getattr(space, name)) for space in spaces], -1)

        self.mean = gathered("mean")
        self.basis = gathered("basis")
        self.inflation = gathered("inflation")
        self.residual = gathered("residual_variance") * self.inflation
        self.places = np.concatenate([places_of(space) for space in spaces])

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The sparse map (U, D) from values on the simulator's grid to values at these points."""
        parts = [self.outputs.interpolation(tensor(points))[0] for points in self._wanted]
        return sparse.vstack([sparse.eye_array(len(self.outputs.mean), format="csr"), *parts], format="csr")

    def evaluate(self, functions: Any) -> np.ndarray:
        """(p, U) values of `functions(coords)`, which takes None for the simulator's grid."""
        return np.concatenate([functions(coords) for coords in (None, *self._wanted)], 1)

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """(..., U) from (..., D) values on the simulator's grid."""
        rows = values.reshape(-1, values.shape[-1])
        return (self.matrix @ rows.T).T.reshape(*values.shape[:-1], -1)

    def _add(self, batch: Observations, points: np.ndarray, controls: np.ndarray) -> None:
        values, slope = _transformed(batch, self.outputs.transform)
        known = batch.sd is not None or batch.covariance is not None
        block = np.full(values.shape, -1)
        if not known:
            names = batch.block_names or [""]
            self.blocks += [name for name in names if name not in self.blocks]
            own = np.zeros_like(block) if batch.blocks is None else as_numpy(batch.blocks)
            block = np.array([self.blocks.index(name) for name in names])[own]
        for row, seen in enumerate(np.isfinite(values)):
            covariance, variance = None, np.zeros(seen.sum())
            if batch.sd is not None:
                variance = (as_numpy(batch.sd[row]) * slope[row])[seen] ** 2
            elif batch.covariance is not None:
                covariance = as_numpy(batch.covariance[row % len(batch.covariance)])[np.ix_(seen, seen)]
                covariance = covariance * slope[row, seen] * slope[row, seen, None]
                variance = covariance.diagonal()
            self.experiments.append(
                Experiment(controls[row], points[row, seen], values[row, seen], variance, block[row, seen], covariance)
            )


def places_of(outputs: Any) -> np.ndarray:
    """(D, q) coordinates of an output space, or (D, 1) indices if it has none."""
    return np.arange(1.0 * len(outputs.mean))[:, None] if outputs.coords is None else as_numpy(outputs.coords)


def _is_grid(coords: Tensor, y: Tensor, grid: Tensor | None) -> bool:
    """Whether (E, n, q) coords are the simulator's own, in its order, wherever (E, n) `y` has a value."""
    if grid is None or coords.shape[1:] != grid.shape:
        return False
    return bool((as_numpy(coords) == as_numpy(grid))[as_numpy(y.isfinite())].all())


def _grid_points(batch: Observations, outputs: Any) -> np.ndarray:
    """(n,) the simulator's output behind each column of the batch."""
    size, shape = batch.y.shape[1], tuple(outputs.shape)
    if batch.y_names is not None and outputs.names is not None:
        found = positions(batch.y_names, outputs.names)
        if None in found:
            name = batch.y_names[found.index(None)]
            raise InputError(f"y has a column {name!r} that the emulator lacks; {did_you_mean(name, outputs.names)}")
        return np.array(found)
    if math.prod(shape) == 1:
        return np.zeros(size, dtype=np.int64)  # replicates of a scalar
    if size == math.prod(shape) and (batch.shape == shape or 1 in (len(shape), len(batch.shape))):
        return np.arange(size)
    given = (len(batch), *batch.shape)
    remedy = "give coords for values off the simulator's grid, or mark gaps with NaN"
    if given == shape:
        remedy = "add a first axis for the one experiment, as in y[None]"
    elif len(batch) == math.prod(shape) or batch.shape[::-1] == shape:
        remedy = "transpose y"
    raise InputError(
        f"y has shape {given}, one experiment a row, but the emulator's outputs have shape {shape}; {remedy}"
    )


def _transformed(batch: Observations, transform: Any) -> tuple[np.ndarray, np.ndarray]:
    """(E, n) values on the emulator's scale, and the transform's slope, which carries known noise over to it."""
    y, slope = batch.y, np.ones(batch.y.shape)
    if transform is None:
        return as_numpy(y), slope
    sd = batch.sd if batch.covariance is None else batch.covariance.diagonal(0, 1, 2).sqrt()
    with np.errstate(invalid="ignore", divide="ignore"):
        values, seen = as_numpy(transform.forward(y)), as_numpy(y.isfinite())
        # The step follows the noise, since a value near zero says nothing of the scale on which the transform bends.
        # Where that leaves the transform's domain, it follows the value.
        if sd is not None:
            first, second = (
                as_numpy((transform.forward(y + step) - transform.forward(y - step)) / (2 * step))
                for step in (torch.maximum(1e-5 * sd, 1e-9 * y.abs()), 1e-6 * y.abs())
            )
            slope = np.where(np.isfinite(first), first, second)
    bad = seen & ~(np.isfinite(values + slope) & (slope != 0))
    if bad.any():
        raise InputError(
            f"y has values in experiment(s) {listing(bad.any(1).nonzero()[0].tolist())} that the emulator's transform "
            "cannot take; set them to NaN, or fit with another transform"
        )
    return np.where(seen, values, np.nan), slope
