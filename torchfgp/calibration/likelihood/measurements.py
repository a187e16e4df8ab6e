"""Matches measurements to an emulator: controls to its inputs, and values to points of its output domain."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._support import did_you_mean, listing
from torchfgp.bases.interpolation import interpolation_matrix
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.observations import Observations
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


def positions(wanted: list[str], given: list[str]) -> list[int | None]:
    """Where each wanted name is among the given ones, ignoring case and outer spaces if need be."""
    exact = {name: index for index, name in enumerate(given)}
    loose = {name.strip().casefold(): index for index, name in enumerate(given)}
    if len(loose) < len(given):
        loose = {}
    return [exact.get(name, loose.get(name.strip().casefold())) for name in wanted]


def match_controls(x: Tensor | None, names: list[str] | None, inputs: Any, labels: list[str], count: int) -> np.ndarray:
    """(count, C) values of the control inputs `labels`, by name where both sides have names."""
    if x is None:
        if labels:
            raise InputError(
                f"input(s) {listing(labels)} are neither parameters nor fixed, so they are controls; give their "
                "values as x, or add them to parameters"
            )
        return np.zeros((count, 0))
    values = as_numpy(x)
    found = positions(labels, names or [])
    if names is not None and (inputs.names is not None or (labels and None not in found)):
        if None in found:
            missing = labels[found.index(None)]
            raise InputError(f"x has no column for the control input {missing!r}; {did_you_mean(missing, names)}")
        return values[:, [index for index in found if index is not None]]
    if values.shape[1] != len(labels):
        raise InputError(
            f"x has {values.shape[1]} column(s), but the emulator has {len(labels)} control input(s) "
            f"({listing(labels) or 'all are parameters or fixed'}); give a column for each, or change parameters"
        )
    return values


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
        self.outputs, self.blocks = emulator.outputs_, list[str]()
        self.experiments: list[Experiment] = []
        self._wanted: list[np.ndarray | None] = [None]  # the simulator's grid comes first
        spaces = [self.outputs]
        for batch in batches:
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
            self._add(batch, points, match_controls(batch.x, batch.x_names, emulator.inputs_, controls, len(batch)))
        self.mean, self.basis, self.inflation, residual = (
            np.concatenate([as_numpy(getattr(space, name)) for space in spaces], -1)
            for name in ("mean", "basis", "inflation", "residual_variance")
        )
        self.residual = residual * self.inflation
        self.places = np.concatenate([places_of(space) for space in spaces])

    def evaluate(self, functions: Any) -> np.ndarray:
        """(p, U) values of `functions(coords)`, which takes None for the simulator's grid."""
        return np.concatenate([functions(coords) for coords in self._wanted], 1)

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """(U,) from (D,) values on the simulator's grid."""
        moved = [
            interpolation_matrix(self.outputs.coords, tensor(at)) @ values for at in self._wanted if at is not None
        ]
        return np.concatenate([values, *moved])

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
