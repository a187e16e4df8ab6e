"""Measurements placed on an emulator's output domain, and the units in which they are drawn."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from torchfgp._checks import as_numpy
from torchfgp._types import ArrayLike
from torchfgp.analysis.domain import Domain
from torchfgp.calibration.likelihood.measurements import _grid_points
from torchfgp.calibration.observations import Observations
from torchfgp.emulators.base import BaseEmulator
from torchfgp.emulators.evidence import nan_variance
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError

Measurements: TypeAlias = Observations | Sequence[Observations] | ArrayLike | None


class Measured(NamedTuple):
    """One experiment's N values."""

    values: np.ndarray
    sd: np.ndarray | None
    outputs: np.ndarray | None  # (N,) which output each one is, if they lie on the simulator's grid
    coords: np.ndarray | None  # (N, q) otherwise
    controls: tuple[float, ...]
    control_names: list[str] | None

    def is_image(self, domain: Domain) -> bool:
        """Whether the values fill most of a field, so that they are drawn as a map and not as sensors."""
        cells = len(domain.places) - (0 if domain.mask is None else int(domain.mask.sum()))
        return self.outputs is not None and len(self.values) >= cells / 2

    def places(self, domain: Domain) -> np.ndarray:
        """Where the values are drawn (N, 1 or 2). Off the grid of a domain drawn by index, there is no such place."""
        if self.coords is None:
            return domain.places[self.outputs]
        return self.coords if domain.located else np.full((len(self.values), 1), np.nan)


def experiments(observations: Any, emulator: BaseEmulator, outputs: OutputSpace) -> list[Measured]:
    """The experiments that have any values, from `Observations`, a list of them, an array of values, or None."""
    if observations is None:
        return []
    listed = isinstance(observations, list | tuple) and all(isinstance(item, Observations) for item in observations)
    if not listed:
        observations = [observations if isinstance(observations, Observations) else Observations(observations)]
    batches = [batch.matched_to(emulator) for batch in observations]
    return [one for batch in batches for one in _of_batch(batch, outputs) if len(one.values)]


def _of_batch(batch: Observations, outputs: OutputSpace) -> list[Measured]:
    grid = _grid_points(batch, outputs) if batch.coords is None else None
    sd = batch.sd
    found = []
    if batch.coords is not None and (outputs.coords is None or outputs.coords.shape[1] != batch.coords.shape[2]):
        raise InputError("the observations have coords unlike the emulator's; pass coords of the same kind to fit")
    if batch.covariance is not None:
        sd = batch.covariance.diagonal(dim1=1, dim2=2).sqrt().expand_as(batch.y)
    for row, values in enumerate(as_numpy(batch.y)):
        seen = np.isfinite(values)
        own_sd, coords = (None if part is None else as_numpy(part[row])[seen] for part in (sd, batch.coords))
        controls = () if batch.x is None else tuple(batch.x[row].tolist())
        found.append(
            Measured(values[seen], own_sd, None if grid is None else grid[seen], coords, controls, batch.x_names)
        )
    return found


def mean_image(group: list[Measured], domain: Domain) -> np.ndarray:
    """The mean (D,) of the experiments that are images, with NaN where none has a value."""
    total, count = np.zeros((2, len(domain.places)))
    for one in group:
        if one.is_image(domain):
            total[one.outputs] += one.values
            count[one.outputs] += 1
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


class Units(NamedTuple):
    """What is subtracted from each output (D,) before it is drawn, and what it is divided by."""

    centre: np.ndarray
    scale: np.ndarray
    label: str

    @classmethod
    def of(cls, emulator: BaseEmulator, domain: Domain, standardize: bool | None) -> "Units":
        """The user's units, unless asked otherwise, or a vector's outputs are too unlike to share an axis."""
        own = cls(np.zeros(len(domain.places)), np.ones(len(domain.places)), domain.quantity or "output")
        if standardize is False or (standardize is None and domain.kind != "vector"):
            return own
        y = emulator._examples()
        centre = as_numpy(y.nanmean(0).nan_to_num())
        sd = as_numpy(nan_variance(y).sqrt())
        extent = (centre + 2 * sd).max() - (centre - 2 * sd).min()
        if standardize is None and (not sd.any() or sd[sd > 0].min() > 0.05 * extent):
            return own
        return cls(centre, np.where(sd > 0, sd, 1.0), "output, in ensemble sds")

    def __call__(self, values: Any) -> np.ndarray:
        """Tensors (K, *shape) in these units, as (K, D)."""
        return (as_numpy(values).reshape(len(values), -1) - self.centre) / self.scale

    def measured(self, one: Measured) -> Measured:
        """An experiment in these units."""
        if one.outputs is None:
            if self.centre.any():
                raise InputError("measurements off the simulator's grid cannot be standardised; use standardize=False")
            return one
        centre = self.centre[one.outputs]
        scale = self.scale[one.outputs]
        return one._replace(values=(one.values - centre) / scale, sd=None if one.sd is None else one.sd / scale)
