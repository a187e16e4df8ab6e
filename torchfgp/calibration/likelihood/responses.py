"""The two kinds of `Response`: weights on a common basis, and anything that only has `predict`."""

import copy
import dataclasses
import warnings
from typing import Any, Self

import numpy as np

from torchfgp._checks import as_numpy
from torchfgp.calibration.arrays import Array, Constants, tensor
from torchfgp.calibration.likelihood.response import Claim, Response
from torchfgp.calibration.likelihood.term import Setup
from torchfgp.calibration.prediction import BasisPart, Part, PointPart
from torchfgp.emulators.adapter import Adapter
from torchfgp.emulators.base import has_ability
from torchfgp.emulators.bayesian.emulator import MixtureModel
from torchfgp.emulators.evidence import RunFold, run_folds
from torchfgp.emulators.held_out import held_out
from torchfgp.ensemble.design import design_of
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import TorchfgpWarning, UnsupportedError

_FOLDS = 6  # for emulators that do not hold runs out themselves
_LEAST_RUNS = 12
_MOST_SMOOTH_RUNS = 2000
_JOINT_RUNS = 400  # around a set of inputs, that stand for a local GP in their joint covariance
_MEANS_ROUNDING = 0.01  # of the GP's variance; with more, its means are solved the slow way
_MOST_NAMED_POINTS = 64  # up to this many, each point of a model without runs has one error for all replicates


def build_response(setup: Setup) -> Response:
    """The response that suits an emulator's abilities."""
    if has_ability(setup.emulator, "gaussian_process"):
        return ProcessResponse(setup)
    return BasisResponse(setup) if has_ability(setup.emulator, "weights") else PredictResponse(setup)


def _run_folds(emulator: Any, count: int) -> list[RunFold]:
    """Folds of about `count` runs in all, held out as the design demands; none unless all runs are remembered."""
    runs = emulator.runs_
    site = as_numpy(runs.site)
    if not runs.whole or site.max() + 1 < _LEAST_RUNS:
        return []
    return run_folds(design_of(emulator.inputs_, runs), site, _FOLDS, count, seed=0)


class BasisResponse(Response):
    """An emulator whose outputs are weights on one basis."""

    differentiable = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        data = self.data
        self.model = self.emulator.model_
        self.weight_sd = as_numpy(self.model.weights.std(0))
        self.spread = np.sqrt(self.weight_sd**2 @ data.basis**2 + data.residual / data.inflation)
        self.rows = (data.basis * np.sqrt(data.inflation))[:, self.points]
        noise = (self.outputs.residual_variance - self.outputs.residual_at(0.0)) * self.outputs.inflation
        self._residual_noise = np.minimum(self.to_points(as_numpy(noise)), data.residual[self.points])

        layouts = [one.points for one in data.experiments]
        self._alike = all(np.array_equal(points, layouts[0]) for points in layouts)
        lengths = np.array([len(points) for points in layouts])
        present = np.arange(lengths.max()) < lengths[:, None]
        padded = np.zeros(present.shape, dtype=np.int64)
        padded[present] = self.point
        self._constants = Constants(
            basis=data.basis[:, layouts[0]] if self._alike else data.basis[:, padded].swapaxes(0, 1).copy(),
            centre=data.mean[self.point],
            site_of=self.site_of,
            present=np.flatnonzero(present),
        )
        self.size = present.size + (6 * len(self.sites) + len(layouts)) * len(self.weight_sd)

    def weight_moments(self, x: Array, neighbors: int | None) -> tuple[Array, Array]:
        """(..., R) means and variances of the weights at (..., d) inputs."""
        unit = self.unit(x)
        evaluate = self.model.moments_numpy if isinstance(unit, np.ndarray) else self.model.moments
        mean, variance = evaluate(unit.reshape(-1, unit.shape[-1]), neighbors)
        return mean.reshape(*x.shape[:-1], -1), variance.reshape(*x.shape[:-1], -1)

    def weight_means(self, x: Array) -> Array:
        """(..., R) the means alone."""
        return self.weight_moments(x, self.neighbors)[0]

    def _latent_variance(self, x: np.ndarray, neighbors: int | None) -> np.ndarray:
        """(..., R) the weights' variances without the simulator's noise."""
        return (1 - self.noise_share) * self.weight_moments(x, neighbors)[1]

    def _noise_factor(self, x: Array) -> Array:
        """(..., 1) the factor on what the basis leaves out, where that is noise which varies with the inputs."""
        return 1.0

    def means(self, theta: Array) -> Array:
        c = self._constants.like(theta)
        weights = self.weight_means(self.inputs_at(theta))[:, c.site_of]  # (Q, E, R)
        if self._alike:
            return (weights.reshape(-1, len(c.basis)) @ c.basis).reshape(len(theta), -1) + c.centre
        return (weights.swapaxes(0, 1) @ c.basis).swapaxes(0, 1).reshape(len(theta), -1)[:, c.present] + c.centre

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.data.mean[self.points] + self.weight_means(x) @ self.data.basis[:, self.points]

    def on_grid(self, x: np.ndarray) -> np.ndarray:
        return as_numpy(self.outputs.mean) + self.weight_means(x) @ as_numpy(self.outputs.basis)

    def claim(self, x: np.ndarray, noise: bool = True) -> Claim:
        if noise or not self.noise_share:
            variance = self.weight_moments(x, self.neighbors)[1]
            factor = self._noise_factor(x)
        else:
            variance = self._latent_variance(x, self.neighbors)
            factor = 0.0
        return Claim(variance, self.data.residual[None, self.points] + (factor - 1) * self._residual_noise)

    def _with_model(self, model: Any) -> Self:
        response = copy.copy(self)
        response.model = model
        return response

    def folds(self, count: int) -> list[tuple[Self, np.ndarray]]:
        if not isinstance(self.model, MixtureModel):
            return []
        folds = []
        for fitted, rows in _run_folds(self.emulator, count):
            members = self.model.members.restricted(np.unique(as_numpy(self.emulator.runs_.site)[fitted]))
            folds.append((self._with_model(dataclasses.replace(self.model, members=members)), rows))
        return folds

    def part(self, x: np.ndarray, outputs: OutputSpace, coords: Any, neighbors: int | None, noise: bool) -> Part:
        mean, variance = self.weight_moments(x, neighbors)
        factor = float(np.mean(self._noise_factor(x)))
        if not noise and self.noise_share:
            variance = self._latent_variance(x, neighbors)
            factor = 0.0
        residual = outputs.residual_at(factor) * outputs.inflation
        weights, sd = (tensor(values, outputs.mean.device) for values in (mean, np.sqrt(variance)))
        return BasisPart(weights, sd, outputs.basis, outputs.mean, outputs.inflation.sqrt(), residual)


class ProcessResponse(BasisResponse):
    """One whose weights are Gaussian processes, which say how their errors are correlated."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.means_alone = self._is_exact()
        if self.means_alone:
            x = self.inputs_at(setup.probes[: max(1, 32 // len(self.sites))])
            mean, variance = self.weight_moments(x, self.neighbors)
            rounding = ((self.weight_means(x) - mean) ** 2).mean((0, 1))
            self.means_alone = bool((rounding <= _MEANS_ROUNDING * variance.mean((0, 1))).all())

    def _is_exact(self) -> bool:
        return bool(self.model.neighbor_count(self.neighbors) == len(self.model.x))

    def weight_means(self, x: Array) -> Array:
        """(..., R) the means alone, for which an exact GP on n runs needs n operations and not n^2."""
        if not self.means_alone:
            return super().weight_means(x)
        model = self.model
        unit = self.unit(x).reshape(-1, model.x.shape[1])
        if not isinstance(unit, np.ndarray):
            mean = model.factors.means(unit)
        elif model.fast:
            mean = model.factors.means_numpy(np.ascontiguousarray(unit))
        else:
            return as_numpy(self.weight_means(tensor(x, model.x.device)))
        return (mean + model.prior_mean(unit)).reshape(*x.shape[:-1], -1)

    @property
    def _noise_varies(self) -> bool:
        return self.model.noise is not None and self.model.noise.shape is not None

    def _noise_factor(self, x: Array) -> Array:
        if not self._noise_varies:
            return super()._noise_factor(x)
        return self.model.noise_factor(self.unit(x).reshape(-1, self.model.x.shape[1])).reshape(*x.shape[:-1], 1)

    def noise_level(self, theta: Array) -> Array | None:
        return self._noise_factor(self.inputs_at(theta)).mean(1)[:, 0] if self._noise_varies else None

    def _latent_variance(self, x: np.ndarray, neighbors: int | None) -> np.ndarray:
        unit = tensor(self.unit(x).reshape(-1, self.model.x.shape[1]), self.model.x.device)
        return as_numpy(self.model.moments(unit, neighbors, noise=False)[1]).reshape(*x.shape[:-1], -1)

    def doubt(self, x: np.ndarray) -> np.ndarray:
        return super().doubt(x) if self.model.doubt is None else self.model.doubt(self.unit(x))

    def _group_shares(self, importance: np.ndarray) -> np.ndarray:
        shares = np.bincount(as_numpy(self.model.group_of), importance) + 1e-300
        return shares / shares.sum()

    def relevance(self, importance: np.ndarray) -> np.ndarray:
        squares = np.stack([as_numpy(group.scales) ** 2 for group in self.model.groups])
        return np.sqrt(self._group_shares(importance) @ (squares / squares.sum(1, keepdims=True).clip(1e-300)))

    def error_covariance(self, x: np.ndarray, importance: np.ndarray, nugget: bool = True) -> np.ndarray:
        """That of the GPs' posterior; for a local GP, that of the exact GP on the runs around each set."""
        model = self.model
        count = x.shape[1]
        shares = self._group_shares(importance)
        sets = tensor(self.unit(x), model.x.device)
        if self._is_exact():
            covariance = as_numpy(model.factors.joint(sets)[1])
        else:
            nearest = min(model.neighbor_count(self.neighbors), max(8, _JOINT_RUNS // count))
            around = [model.index.search(points, nearest)[shares.argmax()].unique() for points in sets[:2]]
            parts = [model.restricted(rows).factors.joint(sets[i, None])[1] for i, rows in enumerate(around)]
            covariance = np.concatenate([as_numpy(part) for part in parts])
        nuggets = as_numpy(model.nuggets)[:, None, None] * (not self.noise_share)
        each = covariance + nuggets * (np.eye(count) if nugget else 1.0) + 1e-14  # (B, G, E, E)
        sizes = np.abs(np.einsum("bgee->bg", each))
        return np.einsum("bg,bgef->ef", shares / sizes, each)

    def smoothed(self, theta: np.ndarray) -> Self | None:
        """With a local GP replaced by the exact GP on its neighbours at (1, T) inputs."""
        if self._is_exact():
            return None
        model = self.model
        unit = tensor(self.unit(self.inputs_at(theta))[0], model.x.device)
        rows = np.unique(as_numpy(model.index.search(unit, model.neighbor_count(self.neighbors))))
        if len(rows) > _MOST_SMOOTH_RUNS:
            return None
        response = self._with_model(model.restricted(rows))
        response.neighbors = None
        return response

    def folds(self, count: int) -> list[tuple[Self, np.ndarray]]:
        return [(self._with_model(fold.emulator.model_), fold.rows) for fold in held_out(self.emulator, count)]


class PredictResponse(Response):
    """An emulator, a user's model or a simulator of which only `predict` is known."""

    differentiable = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.spread = self.data.interpolate(as_numpy(self.emulator.output_sd()))
        named = len(self.points) <= _MOST_NAMED_POINTS and not has_ability(self.emulator, "ensemble")
        self.rows = np.eye(len(self.points))[: len(self.points) * named]
        self.size = len(self.sites) * (16 * len(self.outputs.mean) + len(self.data.mean))

    def _moments(self, x: np.ndarray, coords: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """(M, D) means and variances at (M, d) inputs, on the scale of the emulator's transform."""
        if isinstance(self.emulator, Adapter) and coords is None:
            return self.emulator.moments(x)
        with warnings.catch_warnings():  # the priors and the controls were checked once, for all proposals
            warnings.simplefilter("ignore", TorchfgpWarning)
            prediction = self.emulator.predict(x) if coords is None else self.emulator.predict(x, coords)
        return as_numpy(prediction._location()), as_numpy(prediction._spread())

    def means(self, theta: Array) -> Array:
        if not isinstance(theta, np.ndarray):
            if theta.requires_grad:
                raise UnsupportedError(f"{self.emulator!r:.80} gives no gradients; use sampler='auto'")
            return tensor(self.means(as_numpy(theta)), theta.device)
        x = self.inputs_at(theta)
        return self.at(x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)[:, self.site, self.place]

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.to_points(self.on_grid(x))

    def on_grid(self, x: np.ndarray) -> np.ndarray:
        return self._moments(x)[0]

    def claim(self, x: np.ndarray, noise: bool = True) -> Claim:
        variance = np.nan_to_num(self.to_points(self._moments(x)[1]), posinf=0.0).clip(0)
        variance = variance if noise else variance * (1 - self.noise_share)
        return Claim(variance, 0 * variance[:1]) if len(self.rows) else Claim(variance[:, :0], variance)

    def folds(self, count: int) -> list[tuple[Self, np.ndarray]]:
        if not has_ability(self.emulator, "ensemble"):
            return []
        folds = []
        for fitted, rows in _run_folds(self.emulator, count):
            response = copy.copy(self)
            with warnings.catch_warnings():  # whatever is wrong with the runs was said by the user's own fit
                warnings.simplefilter("ignore", TorchfgpWarning)
                response.emulator = self.emulator.refitted(fitted)
            folds.append((response, rows))
        return folds

    def part(self, x: np.ndarray, outputs: OutputSpace, coords: Any, neighbors: int | None, noise: bool) -> Part:
        moments = self._moments(x.reshape(-1, x.shape[2]), coords)
        mean, variance = (tensor(values.reshape(*x.shape[:2], -1), outputs.mean.device) for values in moments)
        return PointPart(mean, variance if noise else variance * (1 - self.noise_share))
