"""The likelihood and the predictions of an emulator whose outputs are weights on a basis."""

import copy
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from torchfgp._checks import as_numpy
from torchfgp._support import listing, warn
from torchfgp.calibration.arrays import Array, Constants, tensor
from torchfgp.calibration.discrepancy import Discrepancy, Shapes, read_discrepancy
from torchfgp.calibration.discrepancy_gp import noise_priors
from torchfgp.calibration.likelihood.discrepancy import FittedBias, IntegratedBias
from torchfgp.calibration.likelihood.gaussian import SiteLikelihood, Solved
from torchfgp.calibration.likelihood.means import ExactMeans
from torchfgp.calibration.likelihood.measurements import Measurements, match_controls, places_of
from torchfgp.calibration.likelihood.sites import (
    Survey,
    block_scales,
    build_sites,
    group_experiments,
    misfit_message,
    undetermined,
)
from torchfgp.calibration.likelihood.term import MEMORY, Setup
from torchfgp.calibration.observations import read_controls
from torchfgp.calibration.prediction import BasisPart, CalibratedPrediction, NoisePart
from torchfgp.errors import ExtrapolationWarning
from torchfgp.gp import WeightModel
from torchfgp.gp.warping import warp

_MOST_SMOOTH_RUNS = 2000
_PROBES, _LEAST_PROBES = 256, 8  # prior draws at which the emulator's error is judged: in all, and at each site


class EmulatedTerm:
    """Equations 6 and 10 of the FlaGP paper, with the emulator's variance; see `term.Term`.

    Args:
        setup: The emulator and its measurements.
        exact: Never move a negligible weight to the diagonal, nor pool nearly equal variances.
    """

    def __init__(self, setup: Setup, *, exact: bool = False) -> None:
        emulator, choice = setup.emulator, read_discrepancy(setup.discrepancy)
        self.inputs, self.outputs, self.model = emulator.inputs_, emulator.outputs_, emulator.model_
        self.neighbors, self.columns = setup.neighbors, setup.columns
        self.controls = [column for column in range(len(self.inputs.low)) if column not in setup.columns]
        self.labels = [self.inputs.labels[column] for column in self.controls]
        self.data = data = Measurements(emulator, setup.observations, self.labels)
        self.groups = group_experiments(data.experiments)
        self._place_sites(np.stack([data.experiments[members[0]].controls for members in self.groups]))

        weight_sd = as_numpy(self.model.weights.std(0))
        spread = np.sqrt(weight_sd**2 @ data.basis**2 + data.residual / data.inflation)
        self.scales = scales = block_scales(data, spread)
        self.shapes = None if choice is None else Shapes(choice, self.outputs, spread[: len(self.outputs.mean)])
        if self.shapes is not None and self.shapes.kind == "independent":
            scales[-1] = self.shapes.norm  # each output then goes by its own spread, whichever outputs were measured
        shapes = np.zeros((0, len(spread))) if self.shapes is None else data.evaluate(self.shapes.at)
        self.sites = build_sites(data, self.groups, shapes, spread, scales)
        survey = Survey(self.sites, weight_sd, scales)
        probes = setup.probes[: max(_LEAST_PROBES, _PROBES // len(self.sites))]
        mean, variance = self.moments(probes)
        self.likelihood = SiteLikelihood(self.sites, survey.floors, None if exact else variance)
        self.means = None if self.likelihood.needs_variance else self._means_alone(probes, mean, variance)

        self.bias = None if choice is None else self._bias(choice, scales[-1])
        self.nuisances = noise_priors(data.blocks, scales)
        self.nuisances |= {} if self.bias is None else self.bias.nuisances
        per_site = 6 * len(weight_sd) + (0 if self.means is None else self.means.runs)
        self.size = self.likelihood.size + len(self.sites) * per_site + (self.bias.size if self.bias else 0)
        self.concerns: list[str | Warning] = list(self._outside(np.stack([e.controls for e in data.experiments])))
        if misfits := [index for site in survey.misfits for index in self.groups[site]]:
            self.concerns.append(misfit_message(misfits, choice is not None))
        if isinstance(self.bias, FittedBias) and (loose := undetermined(data, self.groups, shapes)):
            self.concerns.append(
                f"experiment(s) {listing(loose)} do not determine the discrepancy over the whole output, so Algorithm "
                "3's predictions away from their points mean nothing; use fewer functions, or the default method"
            )

    def _bias(self, choice: Discrepancy, scale: float) -> IntegratedBias | FittedBias:
        controls = self._site_unit[:, self._varies]
        if choice.method == "algorithm3":
            return FittedBias(controls, choice.kernel, self.sites)
        labels = [label for label, varies in zip(self.labels, self._varies, strict=True) if varies]
        return IntegratedBias(controls, labels, choice.kernel, scale, len(self.sites[0].shapes))

    def _place_sites(self, controls: np.ndarray) -> None:
        """Prepare the map from parameters and the (S, C) sites to the emulator's unit cube."""
        self._low, width = as_numpy(self.inputs.low), as_numpy(self.inputs.high - self.inputs.low)
        self._slope = (width > 0) / np.where(width > 0, width, 1.0)
        self._varies = width[self.controls] > 0
        self._site_unit = self._unit_controls(controls)
        self._constants = Constants(
            low=self._low[self.columns],
            spread=np.diag(self._slope)[self.columns],
            base=self._base(self._site_unit),
            bends=None if self.inputs.bends is None else as_numpy(self.inputs.bends),
        )

    def _unit_controls(self, controls: np.ndarray) -> np.ndarray:
        return (controls - self._low[self.controls]) * self._slope[self.controls]

    def _base(self, unit_controls: np.ndarray) -> np.ndarray:
        """(M, 1, d) points of the unit cube, with zeros for the parameters."""
        return (unit_controls @ np.eye(len(self._low))[self.controls])[:, None]

    def _outside(self, controls: np.ndarray) -> list[Warning]:
        """A warning, if any of the (M, C) controls lie well outside the ensemble."""
        low = self._low[self.controls]
        moved = ~np.isclose(controls, low, rtol=1e-6, atol=0)
        outside = np.where(self._varies, np.abs(self._unit_controls(controls) - 0.5) > 0.5 + self.inputs.margin, moved)
        if not outside.any():
            return []
        names = listing([label for label, out in zip(self.labels, outside.any(0), strict=True) if out])
        return [
            ExtrapolationWarning(
                f"row(s) {listing(outside.any(1).nonzero()[0].tolist())} of x lie well outside the ensemble in "
                f"{names}; check the units, since the emulator extrapolates there"
            )
        ]

    def _means_alone(self, probes: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> ExactMeans | None:
        """The shortcut to an exact GP's means, if there is one and its rounding is small beside the GP's error."""
        model = self.model
        if not (isinstance(model, WeightModel) and model.fast and model.neighbor_count(self.neighbors) == len(model.x)):
            return None
        means, some = ExactMeans(model), slice(None, None, 1 + mean[..., 0].size // (2 * _PROBES))
        unit, mean, variance = (part.reshape(-1, part.shape[2])[some] for part in (self._unit(probes), mean, variance))
        return means if (((means(unit) - mean) ** 2).mean(0) <= 0.01 * variance.mean(0)).all() else None

    def _unit(self, theta: Array, base: Array = None) -> Array:
        """(S, Q, d) points of the unit cube for (Q, T) inputs, at the sites or at another `base`."""
        c = self._constants.like(theta)
        unit = (theta - c.low) @ c.spread + (c.base if base is None else base)
        return (unit if c.bends is None else warp(unit, c.bends)).clip(-1e4, 1e4)

    def moments(self, theta: Array, base: Array = None, neighbors: int | None = None) -> tuple[Array, Array]:
        """(S, Q, R) means and variances of the weights at (Q, T) inputs, at the sites or at another `base`."""
        unit = self._unit(theta, base)
        evaluate = self.model.moments_numpy if isinstance(unit, np.ndarray) else self.model.moments
        mean, variance = evaluate(unit.reshape(-1, unit.shape[2]), self.neighbors if base is None else neighbors)
        return mean.reshape(*unit.shape[:2], -1), variance.reshape(*unit.shape[:2], -1)

    def _solve(self, theta: Array, nuisance: Array) -> tuple[Solved, Array, Array]:
        """The sites solved without discrepancy, the weights' means, and the nuisances of the discrepancy."""
        if self.means is None:
            mean, variance = self.moments(theta)
        else:  # no variance is read
            unit = self._unit(theta)
            mean = variance = self.means(unit.reshape(-1, unit.shape[2])).reshape(*unit.shape[:2], -1)
        blocks = len(self.data.blocks)
        return self.likelihood(mean, variance, nuisance[:, :blocks] ** 2), mean, nuisance[:, blocks:]

    def log_likelihood(self, theta: Array, nuisance: Array) -> Array:
        """(Q,) log-likelihoods at (Q, T) inputs and (Q, K) nuisances."""
        solved, mean, own = self._solve(theta, nuisance)
        return solved.log_density if self.bias is None else solved.log_density + self.bias.log_gain(solved, mean, own)

    def understates_error(self, theta: np.ndarray) -> bool:
        """Whether errors that are negligible over the prior outgrow the noise at (Q, T) draws of the posterior."""
        if not any(batch.moved.any() for batch in self.likelihood.batches):
            return False
        return self.likelihood.neglected(self.moments(theta)[1].mean(1)) > 1

    def smoothed(self, theta: np.ndarray) -> "EmulatedTerm | None":
        """This term with a local GP replaced by the exact GP on its neighbours at (1, T) inputs, which has no jumps."""
        model = self.model
        if not isinstance(model, WeightModel) or (count := model.neighbor_count(self.neighbors)) == len(model.x):
            return None
        rows = np.unique(as_numpy(model.index.search(tensor(self._unit(theta)[:, 0], model.x.device), count)))
        if len(rows) > _MOST_SMOOTH_RUNS:
            return None
        term = copy.copy(self)
        term.model, term.neighbors = model.restricted(rows), None
        return term

    def predict(
        self, theta: np.ndarray, nuisance: np.ndarray, x: Any, coords: Any, neighbors: int | None
    ) -> CalibratedPrediction:
        """Mix the predictions of (S, T) and (S, K) posterior draws at controls `x`, or at the measured ones."""
        outputs, device = self.outputs.at(coords), self.outputs.mean.device
        controls = np.stack([e.controls for e in self.data.experiments]) if x is None else self._read(x)
        distinct, copy_of = np.unique(self._unit_controls(controls), axis=0, return_inverse=True)
        mean, variance = (
            tensor(part[copy_of.reshape(-1)].swapaxes(0, 1), device)
            for part in self.moments(theta, self._base(distinct), neighbors)
        )
        residual = outputs.residual_variance * outputs.inflation
        emulator = BasisPart(mean, variance.sqrt(), outputs.basis, outputs.mean, outputs.inflation.sqrt(), residual)
        discrepancy = None
        if self.bias is not None and self.shapes is not None:
            new = self._unit_controls(controls)[:, self._varies]
            step = max(1, MEMORY // (self.size + 4 * len(new) * len(self.sites) * len(self.shapes.on_grid) ** 2))
            spans = [slice(start, start + step) for start in range(0, len(theta), step)]
            parts = [self.bias.predict(*self._solve(theta[span], nuisance[span]), new) for span in spans]
            weights, root = (tensor(np.concatenate(column), device) for column in zip(*parts, strict=True))
            shapes = self.shapes.at(None if coords is None else as_numpy(outputs.coords))
            discrepancy = BasisPart(weights, root, tensor(shapes, device))
        noise = self._noise(nuisance, places_of(outputs), coords is None, None if x is None else len(controls))
        return CalibratedPrediction(emulator, discrepancy, noise, outputs.shape, outputs.transform)

    def _read(self, x: Any) -> np.ndarray:
        values, names = read_controls(x, None)
        assert values is not None
        if np.ndim(x) == 1 and names is None and len(values) == len(self.labels):
            values = values.T
        controls = match_controls(values, names, self.inputs, self.labels, len(values))
        for warning in self._outside(controls):
            warn(str(warning), type(warning))
        return controls

    def _noise(self, nuisance: np.ndarray, places: np.ndarray, on_grid: bool, queries: int | None) -> NoisePart:
        """Each place takes the noise of the nearest measured point; new controls take the experiments' average.

        Outputs without coords may be in any units, so there a gap takes the average of those who measured that output.
        """
        data, device, blocks = self.data, self.outputs.mean.device, np.arange(len(self.data.blocks))
        extent = np.ptp(data.places, axis=0)
        extent[extent == 0] = 1
        tables, measured, nearest = [], [], {}
        for experiment in data.experiments:
            if len(experiment.points):
                key = experiment.points.tobytes()
                if key not in nearest:
                    nearest[key] = KDTree(data.places[experiment.points] / extent).query(places / extent)[1]
                at, own = nearest[key], np.flatnonzero(on_grid & (experiment.points < len(places)))
                at[experiment.points[own]] = own  # outputs can share their coords
                measured.append(np.isin(np.arange(len(places)), experiment.points)[None])
                tables.append(np.vstack([experiment.variance[at], experiment.block[at] == blocks[:, None]]))
        if self.outputs.coords is None:
            count = np.sum(measured, axis=0)
            others = (np.stack(tables) * measured).sum(0) / np.maximum(count, 1)
            tables = list(np.where(np.stack(measured) | (count == 0), tables, others))
        average = np.mean(tables, axis=0)
        if queries is None:
            each = iter(tables)
            table = tensor(np.stack([next(each) if len(e.points) else average for e in data.experiments]), device)
        else:
            table = tensor(average, device).expand(queries, -1, -1)
        return NoisePart(table[:, 0], tensor(nuisance[:, : len(blocks)] ** 2, device), table[:, 1:])
