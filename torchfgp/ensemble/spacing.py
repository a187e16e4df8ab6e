"""How each input's values are spaced, and coordinates in which they are spread evenly."""

from dataclasses import dataclass

import numpy as np

from torchfgp.gp.warping import warp

SAMPLE = 8192  # runs that are enough to tell what kind of design it is
_LEAST_RATIO = 8.0  # of an input's ends, below which a logarithm is too nearly linear to matter
_CLEARLY_EVENER = 0.5  # the unevenness on a log scale, as a share of that on a linear one
_MOST_BEND = 600.0  # its exponential must not overflow
_SKEWED = 0.25  # how far from the middle of its range the median value of a skewed input lies
_VALUES_FOR_SKEW = 10


@dataclass(frozen=True, eq=False)
class Spacing:
    """The map from d inputs, in the user's units, to a unit cube that the runs fill about evenly along each axis.

    Attributes:
        bends: The bend (d,) that evens out each input; see `gp.warping`.
        logarithmic: The inputs (d,) that were sampled on a log scale. Their bend is exactly a logarithm.
    """

    low: np.ndarray
    span: np.ndarray
    bends: np.ndarray
    logarithmic: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, real: np.ndarray) -> "Spacing":
        """The spacing of runs (n, d). Only the `real` inputs (d,) may be bent."""
        low = x.min(0)
        high = x.max(0)
        span = np.where(high > low, high - low, np.inf)
        bends = np.zeros(len(low))
        logarithmic = np.zeros(len(low), bool)
        for column in np.flatnonzero(real):
            values = np.append(some_rows(x)[:, column], [low[column], high[column]])
            values = np.unique((values - low[column]) / span[column])
            bend = _logarithm(low[column], high[column])
            logarithmic[column] = _unevenness(warp(values, bend)) < _CLEARLY_EVENER * _unevenness(values) - 1e-9
            bends[column] = bend if logarithmic[column] else _skew(values)
        return cls(low, span, bends, logarithmic)

    def even(self, x: np.ndarray) -> np.ndarray:
        """Points (..., d) in the even cube."""
        unit = (x - self.low) / self.span
        return warp(unit, self.bends) if self.bends.any() else unit

    def uneven(self, even: np.ndarray) -> np.ndarray:
        """The inverse of `even`, inside the cube."""
        size = np.abs(self.bends) + 1e-100
        depth = np.expm1(size * np.where(self.bends < 0, 1 - even, even)) / np.expm1(size)
        unit = np.where(self.bends < 0, 1 - depth, depth)
        return self.low + unit * np.where(np.isfinite(self.span), self.span, 0)


def some_rows(values: np.ndarray, most: int = SAMPLE) -> np.ndarray:
    """At most so many rows, always the same ones, with no regard to their order."""
    if len(values) <= most:
        return values
    return values[np.random.default_rng(0).choice(len(values), most, replace=False)]


def _logarithm(low: float, high: float) -> np.ndarray:
    """The bend that is the logarithm of an input's size; zero if it changes sign or spans too little."""
    if np.sign(low) * np.sign(high) <= 0:
        return np.zeros(())
    bend = np.log(abs(high)) - np.log(abs(low))
    return np.clip(bend, -_MOST_BEND, _MOST_BEND) if abs(bend) >= np.log(_LEAST_RATIO) else np.zeros(())


def _unevenness(values: np.ndarray) -> float:
    """How far sorted values in [0, 1] lean to one end."""
    return abs(float(values.mean()) - 0.5) + 0.05 / np.sqrt(len(values)) * (len(values) > 3)


def _skew(values: np.ndarray) -> float:
    """The bend that moves the median of sorted values to the middle, if it is far from there."""
    middle = float(np.median(values))
    if len(values) < _VALUES_FOR_SKEW or abs(middle - 0.5) <= _SKEWED:
        return 0.0
    return float(np.clip(np.round(2 * np.log((1 - middle + 1e-300) / middle), 1), -_MOST_BEND, _MOST_BEND))
