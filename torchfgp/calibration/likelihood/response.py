"""An emulator as calibration sees it: from parameters to the measured values, with its own account of its error.

Letters: Q proposals, M sets of inputs, T inputs that are calibrated or held, C controls, d inputs in all, S sites
(distinct settings of the controls), N measured values, U distinct points among them, R weights.
"""

import dataclasses
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from torchfgp._checks import as_numpy
from torchfgp._support import listing
from torchfgp.calibration.arrays import Array, Constants
from torchfgp.calibration.likelihood.measurements import Measurements, joined
from torchfgp.calibration.likelihood.sites import group_experiments
from torchfgp.calibration.likelihood.term import Setup
from torchfgp.calibration.prediction import Part
from torchfgp.emulators.base import has_ability
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import ExtrapolationWarning, InputError

FARTHEST = 1e4  # from the unit cube; the emulator is flat long before
_JOINT_QUERIES = 256  # sites times draws, over which the correlation between sites is averaged
_NOISY = 0.3  # of the held-out error's variance
_SLOPE_STEP = 0.01  # of the emulator's cube; wide enough to span a local GP's jumps


class Claim(NamedTuple):
    """The error covariance that an emulator states at M inputs: `rows' diag(weights) rows + diag(white)`."""

    weights: np.ndarray  # (M, R)
    white: np.ndarray  # (M or 1, U)


class Response(ABC):
    """What is common to emulators with and without a basis.

    Attributes:
        data: The measurements.
        groups: The experiments of each site.
        sites: (S, C) their controls.
        experiment: (N,) each value's experiment, as `site` and `point` are its site and its row of `data.places`.
        points: (U,) the distinct points, and `place` (N,) each value's position among them.
        rows: (R, U) how each independent error of the emulator reaches the points.
        spread: The ensemble's standard deviation at every row of `data.places`.
        differentiable: Whether `means` takes tensors.
        size: Roughly how many numbers one proposal needs in memory.
    """

    rows: np.ndarray
    spread: np.ndarray
    differentiable: bool
    size: int

    def __init__(self, setup: Setup) -> None:
        self.emulator = emulator = setup.emulator
        self.inputs = emulator.inputs_
        self.outputs = emulator.outputs_
        self.neighbors = setup.neighbors
        self.columns = setup.columns
        self.controls = [column for column in range(len(self.inputs.low)) if column not in setup.columns]
        self.data = Measurements(emulator, setup.observations, [self.inputs.labels[j] for j in self.controls])
        experiments = self.data.experiments
        self.groups = group_experiments(experiments)
        self.sites = np.stack([experiments[members[0]].controls for members in self.groups])
        self.site_of = np.zeros(len(experiments), dtype=np.int64)
        for site, members in enumerate(self.groups):
            self.site_of[members] = site
        self.experiment = np.repeat(np.arange(len(experiments)), [len(one.values) for one in experiments])
        self.site = self.site_of[self.experiment]
        self.point = joined(experiments, "points")
        self.points, self.place = np.unique(self.point, return_inverse=True)
        self.measured = joined(experiments, "values")
        self._identity = np.eye(len(self.inputs.low))
        self._layout = Constants(scatter=self._identity[self.columns], base=self.sites @ self._identity[self.controls])

    def inputs_at(self, theta: Array, controls: np.ndarray | None = None) -> Array:
        """(Q, S, d) inputs from (Q, T) values, at the sites or at other (S, C) controls."""
        c = self._layout.like(theta)
        return (theta @ c.scatter)[:, None] + (c.base if controls is None else controls @ self._identity[self.controls])

    def unit(self, x: Array) -> Array:
        """Inputs (..., d) as points of the emulator's cube."""
        return self.inputs.to_unit(x).clip(-FARTHEST, FARTHEST)

    @cached_property
    def control_columns(self) -> np.ndarray:
        """The columns of the cube that belong to controls and vary."""
        of_controls = np.isin(as_numpy(self.inputs.input_of), self.controls)
        return np.flatnonzero(of_controls & as_numpy(self.inputs.varying_columns))

    def unit_controls(self, controls: np.ndarray) -> np.ndarray:
        """Those columns for (M, C) controls, unwarped."""
        x = self.inputs_at(as_numpy(self.inputs.low)[None, self.columns], controls)[0]
        return dataclasses.replace(self.inputs, bends=None).to_unit(x)[:, self.control_columns]

    def outside(self, controls: np.ndarray) -> list[Warning]:
        """A warning, if any of the (M, C) controls lie well outside the ensemble."""
        low, high = (as_numpy(end)[self.controls] for end in (self.inputs.low, self.inputs.high))
        slack = np.where(high > low, self.inputs.margin * (high - low), 1e-6 * np.abs(low))
        outside = (controls < low - slack) | (controls > high + slack)
        if not outside.any():
            return []
        names = listing([self.inputs.labels[j] for j, out in zip(self.controls, outside.any(0), strict=True) if out])
        return [
            ExtrapolationWarning(
                f"row(s) {listing(outside.any(1).nonzero()[0].tolist())} of x lie well outside the ensemble in "
                f"{names}; check the units, since the emulator extrapolates there"
            )
        ]

    @cached_property
    def noise_share(self) -> float:
        """How much of the emulator's stated variance is the simulator's own noise; zero if it has none."""
        if not has_ability(self.emulator, "ensemble"):
            return 0.0
        summary = self.emulator.summary()
        return min(1.0, (summary.noise_sd / summary.rmse) ** 2) if summary.noise_sd and summary.rmse > 0 else 0.0

    @property
    def noisy(self) -> bool:
        """Whether held-out errors are so much noise that they say little of the emulator's own error."""
        return self.noise_share > _NOISY

    def moments(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(Q, N) means of the measured values at (Q, T) inputs, and the variances that the emulator states."""
        return self.means(theta), self.variances(self.claim(self.inputs_at(theta).reshape(-1, len(self._identity))))

    def variances(self, claim: Claim) -> np.ndarray:
        """(Q, N) of the measured values, from the claim at all sites of Q proposals."""
        at_points = claim.weights @ self.rows**2 + claim.white
        return at_points.reshape(-1, len(self.sites), len(self.points))[:, self.site, self.place]

    def read_controls(self, x: Any) -> np.ndarray:
        """(M, C) from a user's controls."""
        if not self.controls:
            raise InputError("x has columns, but the emulator has no control inputs; leave x out")
        return as_numpy(self.inputs.read_columns(x, self.controls))

    def steps(self, x: np.ndarray, columns: list[int]) -> np.ndarray:
        """(M, P) steps in P inputs from (M, d) inputs that are alike in the emulator's cube; 1 for a whole number."""
        nudges = 1e-6 * as_numpy(self.inputs.high - self.inputs.low) * self._identity[columns]
        lengths = np.abs(self.unit(x[:, None] + nudges) - self.unit(x)[:, None]).sum(2).clip(1e-7)
        return np.where(np.array(self.inputs.integer)[columns], 1.0, _SLOPE_STEP * nudges.sum(1) / lengths)

    def slopes(self, x: np.ndarray, columns: list[int]) -> np.ndarray:
        """(M, P, U) derivatives of the means by P inputs at (M, d) inputs, as secants within the ensemble's box."""
        steps = self.steps(x, columns)[..., None] * self._identity[columns]
        x = x[:, None]
        above = np.minimum(x + steps, np.maximum(x, as_numpy(self.inputs.high)))
        below = np.maximum(x - steps, np.minimum(x, as_numpy(self.inputs.low)))
        change = self.at(above.reshape(-1, x.shape[2])) - self.at(below.reshape(-1, x.shape[2]))
        return np.nan_to_num(change.reshape(*steps.shape[:2], -1) / (above - below).sum(2, keepdims=True))

    def relevance(self, importance: np.ndarray) -> np.ndarray:
        """(c,) how much distance along each column of the cube matters, given each weight's (R,) share of the error."""
        return as_numpy(self.inputs.varying_columns) * 1.0

    def error_covariance(self, x: np.ndarray, importance: np.ndarray, nugget: bool = True) -> np.ndarray:
        """(E, E) the covariance of the emulator's error, up to a factor, within each of B sets (B, E, d) on average.

        Where the emulator does not say, errors are taken to last for as far as the nearest run, and without runs to
        be independent.

        Args:
            x: The sets of inputs.
            importance: (R,) each weight's share of the error.
            nugget: Whether to count the error that has no slope.
        """
        if not has_ability(self.emulator, "ensemble"):
            return np.eye(x.shape[1])
        unit = self.unit(x)
        runs = KDTree(self.unit(as_numpy(self.emulator.runs_.x)))
        reach = np.median(runs.query(unit.reshape(-1, unit.shape[2]))[0]) + 1e-12
        return np.exp(-0.5 * cdist(unit[0], unit[0], "sqeuclidean") / reach**2)

    def site_correlation(self, theta: np.ndarray, importance: np.ndarray) -> np.ndarray:
        """(S, S) the correlation of the emulator's error between the sites, near (Q, T) inputs."""
        x = self.inputs_at(theta[: max(2, _JOINT_QUERIES // len(self.sites))])
        values, vectors = np.linalg.eigh(self.error_covariance(x, importance))
        root = vectors * np.sqrt(values.clip(1e-12 * values[-1]))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        return root @ root.T

    @property
    def optimism(self) -> float:
        """How much larger errors are at new inputs than at held-out runs, which helped to fit the hyperparameters."""
        return 1.0 if self.noisy else float(self.emulator.summary().optimism)  # noise cannot be overfitted

    def doubt(self, x: np.ndarray) -> np.ndarray:
        """(M, R) the part of the weights' variances that is due to gaps in nearby runs, which no held-out run shows."""
        return np.zeros((len(x), len(self.rows)))

    def noise_level(self, theta: Array) -> Array | None:
        """(Q,) the variance of the simulator's noise, up to a constant; None if the inputs do not change it."""
        return None

    def smoothed(self, theta: np.ndarray) -> Self | None:
        """A copy that has no jumps near (1, T) inputs, or None if nothing would change."""
        return None

    def to_points(self, values: np.ndarray) -> np.ndarray:
        """(..., U) from (..., D) values on the simulator's grid."""
        return self.data.interpolate(values)[..., self.points]

    @abstractmethod
    def means(self, theta: Array) -> Array:
        """(Q, N) the emulator's means of the measured values at (Q, T) inputs."""

    @abstractmethod
    def at(self, x: np.ndarray) -> np.ndarray:
        """(M, U) its means at (M, d) inputs."""

    @abstractmethod
    def on_grid(self, x: np.ndarray) -> np.ndarray:
        """(M, D) its means on the simulator's grid."""

    @abstractmethod
    def claim(self, x: np.ndarray, noise: bool = True) -> Claim:
        """Its error at (M, d) inputs, as of a new run or, without `noise`, of the simulator's mean."""

    @abstractmethod
    def folds(self, count: int) -> list[tuple[Self, np.ndarray]]:
        """Copies that have not seen some runs, each with those rows of `runs_.y`; about `count` in all, or none."""

    @abstractmethod
    def part(self, x: np.ndarray, outputs: OutputSpace, coords: Any, neighbors: int | None, noise: bool) -> Part:
        """The emulator's share of a calibrated prediction at (draws, queries, d) inputs."""
