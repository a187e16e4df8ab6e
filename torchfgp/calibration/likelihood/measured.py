"""What the joint likelihood and the paper's have in common: nuisances, warnings, diagnostics and predictions."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from torchfgp._checks import as_numpy
from torchfgp._support import warn
from torchfgp.calibration.arrays import Array, Constants, namespace, tensor
from torchfgp.calibration.discrepancy import Shapes, read_discrepancy
from torchfgp.calibration.discrepancy_gp import noise_priors
from torchfgp.calibration.likelihood.covariance import Factored, JointCovariance
from torchfgp.calibration.likelihood.discrepancy import FittedBias, IntegratedBias
from torchfgp.calibration.likelihood.error_model import ErrorModel
from torchfgp.calibration.likelihood.gaussian import Site, Solved
from torchfgp.calibration.likelihood.measurements import joined, places_of
from torchfgp.calibration.likelihood.responses import BasisResponse, build_response
from torchfgp.calibration.likelihood.sites import LEAST_VARIANCE, Survey, block_scales, build_sites, misfit_message
from torchfgp.calibration.likelihood.term import MEMORY, Residuals, Setup
from torchfgp.calibration.prediction import BasisPart, CalibratedPrediction, NoisePart
from torchfgp.emulators.prediction import Queries

_INFORMATION_DRAWS = 8


class MeasuredTerm(ABC):
    """A `Term` for any emulator but an on-site one.

    Attributes:
        response: The emulator at the measured values.
        scales: (B + 1,) the ensemble's standard deviation in each block of inferred noise, and then overall.
        spread: (N,) and at each value.
        shapes: The discrepancy's functions, or None.
        bias: The treatment of their weights, or None.
    """

    size: int

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.response = response = build_response(setup)
        self.data = response.data
        self.groups = response.groups
        self.outputs = response.outputs
        self.spread = response.spread[response.point]
        self.scales = block_scales(self.data, response.spread)
        self.choice = read_discrepancy(setup.discrepancy)
        self.shapes = None
        self.functions = np.zeros((0, len(response.spread)))  # at every row of `data.places`
        if self.choice is not None:
            self.shapes = Shapes(self.choice, self.outputs, response.spread[: len(self.outputs.mean)])
            self.functions = self.data.evaluate(self.shapes.at)
            if self.shapes.kind == "independent":  # each output then goes by its own spread, whichever were measured
                self.scales[-1] = self.shapes.norm
        self.bias = self._bias()
        self.nuisances = noise_priors(self.data.blocks, self.scales) | (self.bias.nuisances if self.bias else {})
        self._constants = Constants(measured=response.measured)

    def _bias(self) -> IntegratedBias | FittedBias | None:
        if self.choice is None:
            return None
        response = self.response
        controls = response.unit_controls(response.sites)
        if self.choice.method == "algorithm3":
            return FittedBias(controls, self.choice.kernel, self.sites)
        owners = as_numpy(response.inputs.input_of)[response.control_columns]
        labels = [response.inputs.labels[owner] for owner in owners]
        return IntegratedBias(controls, labels, self.choice.kernel, self.scales[-1], len(self.functions))

    @cached_property
    def sites(self) -> list[Site]:
        """The measurements on the emulator's basis, site by site."""
        return build_sites(self.data, self.groups, self.functions, self.response.spread, self.scales)

    @cached_property
    def survey(self) -> Survey | None:
        """What no weights on the basis can explain; None without a basis."""
        if not isinstance(self.response, BasisResponse):
            return None
        return Survey(self.sites, self.response.weight_sd, self.scales)

    @cached_property
    def concerns(self) -> list[str | Warning]:
        """Warnings about the measurements."""
        found: list[str | Warning] = [*self.response.outside(self._controls(None)), *self.setup.emulator.caveats()]
        scattered = self.setup.noise is not None or self.response.noise_share  # by more than the survey allows for
        if not scattered and self.survey is not None and self.survey.misfits:
            misfits = [index for site in self.survey.misfits for index in self.groups[site]]
            found.append(misfit_message(misfits, self.choice is not None))
        return found

    @abstractmethod
    def log_likelihood(self, theta: Array, nuisance: Array) -> Array:
        """(Q,) log-likelihoods at (Q, T) inputs and (Q, K) nuisances."""

    @abstractmethod
    def _solve(self, theta: Array, nuisance: Array) -> tuple[Solved, Array, Array]:
        """The values solved without a discrepancy, the weights' means if they are needed, and its own nuisances."""

    @abstractmethod
    def _errors_near(self, theta: np.ndarray, nuisance: np.ndarray) -> tuple[ErrorModel, JointCovariance]:
        """The emulator's error as this likelihood takes it near some draws, and the covariance that has it."""

    @abstractmethod
    def understates_error(self, theta: np.ndarray) -> bool:
        """Whether the emulator's error at (Q, T) draws of the posterior is far more than the likelihood allows for."""

    def smoothed(self, theta: np.ndarray) -> Self | None:
        """This term without a local GP's jumps near (1, T) inputs, or None if it has none."""
        response = self.response.smoothed(theta)
        if response is None:
            return None
        term = copy.copy(self)
        term.response = response
        return term

    def _covariance(self, errors: ErrorModel) -> JointCovariance:
        response = self.response
        block = joined(self.data.experiments, "block")
        least = LEAST_VARIANCE * np.where(block < 0, self.spread, self.scales[block]) ** 2
        shapes = None
        if isinstance(self.bias, IntegratedBias):
            at_site = response.site == np.arange(len(response.sites))[:, None, None]
            shapes = (at_site * self.functions[:, response.point]).reshape(-1, len(block))
        return JointCovariance(self.data.experiments, errors, least, shapes)

    def _gain(self, errors: ErrorModel, theta: Array) -> Array | float:
        """(Q, 1) how the simulator's noise at (Q, T) inputs compares with that in `errors`."""
        level = None if errors.noise_level is None else self.response.noise_level(theta)
        return 1.0 if level is None else level[:, None] / errors.noise_level

    def _residual(self, theta: Array) -> Array:
        """(Q, N) the measured values less the emulator's means."""
        return self._constants.like(theta).measured - self.response.means(theta)

    def _solver(self, factored: Factored, nuisance: Array) -> Callable[[Array], Array]:
        """Multiplies (Q, N) scaled values by the inverse of their covariance, an integrated discrepancy included."""
        if not isinstance(self.bias, IntegratedBias):
            return factored.solve
        c = self.bias.constants.like(nuisance)
        root = self.bias.root(nuisance[:, len(self.data.blocks) :])
        count = len(self.functions)
        between = (root @ root.swapaxes(1, 2))[:, :, None, :, None]
        prior = (between * c.identity[:count, None, :count]).reshape(len(root), *c.identity.shape)
        posterior = namespace(root).linalg.solve(c.identity + prior @ factored.information, prior)

        def solve(values: Array) -> Array:
            weights = ((factored.solve(values) @ factored.shapes.T)[:, None] @ posterior)[:, 0]
            return factored.solve(values - weights @ factored.shapes)

        return solve

    def _variances(self, errors: ErrorModel, theta: np.ndarray, nuisance: np.ndarray) -> list[np.ndarray]:
        """(Q, N) variances of the noise, the emulator's error and the discrepancy's prior."""
        blocks = len(self.data.blocks)
        gain = self._gain(errors, theta) * np.ones((len(theta), 1))
        inferred = np.c_[nuisance[:, :blocks] ** 2, np.zeros(len(theta))][:, joined(self.data.experiments, "block")]
        simulator = gain * (errors.own**2).sum(0) + errors.own_white
        noise = joined(self.data.experiments, "variance") + inferred + simulator
        emulator = gain * errors.correlated_variance + errors.white
        amplitude = nuisance[:, blocks, None] ** 2 if isinstance(self.bias, IntegratedBias) else 0 * gain
        return [noise, emulator, amplitude * (self.functions**2).sum(0)[self.response.point]]

    def residuals(self, theta: np.ndarray, nuisance: np.ndarray) -> Residuals:
        """The measured values against the emulator at (Q, T) and (Q, K) draws."""
        response = self.response
        errors, covariance = self._errors_near(theta, nuisance)
        residual = self._residual(theta)
        discrepancy = np.zeros_like(residual)
        if self.bias is not None:
            solved, mean, own = self._solve(theta, nuisance)
            if isinstance(self.bias, IntegratedBias):
                weights = self.bias.at_sites(solved, own)
            else:
                weights = self.bias.predict(solved, mean, own, self.bias.controls)[0]
            discrepancy = np.einsum("qnp,pn->qn", weights[:, response.site], self.functions[:, response.point])
        scaled = covariance.scaled(residual - discrepancy if isinstance(self.bias, FittedBias) else residual)
        factored = covariance.at(nuisance[:, : len(self.data.blocks)] ** 2, self._gain(errors, theta))
        chi_square = (scaled * self._solver(factored, nuisance)(scaled)).sum(1)
        noise, emulator, prior = self._variances(errors, theta, nuisance)
        return Residuals(
            experiment=response.experiment,
            point=response.point,
            measured=response.measured,
            residual=residual,
            sd=np.sqrt(noise + emulator + prior),
            noise_sd=np.sqrt(noise),
            emulator_sd=np.sqrt(emulator),
            chi_square=chi_square,
            discrepancy=discrepancy,
        )

    def information(self, theta: np.ndarray, nuisance: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(2, T, T) the inputs' mean Fisher information over draws, with and then without the emulator's error."""
        errors, covariance = self._errors_near(theta, nuisance)
        covariances = covariance, self._covariance(errors.perfect())
        low, high = (as_numpy(end)[self.setup.columns] for end in (self.response.inputs.low, self.response.inputs.high))
        draws = np.unique(np.linspace(0, len(theta) - 1, _INFORMATION_DRAWS).astype(int))
        total = np.zeros((2, len(steps), len(steps)))
        for point, own in zip(theta[draws, None], nuisance[draws, None], strict=True):
            above = np.minimum(point + np.diag(steps), np.maximum(point, high))
            below = np.maximum(point - np.diag(steps), np.minimum(point, low))
            widths = (above - below).diagonal().clip(1e-300)[:, None]
            slopes = (
                np.nan_to_num(self.response.means(above) - self.response.means(below)) * (steps > 0)[:, None] / widths
            )
            for sums, each in zip(total, covariances, strict=True):
                scaled = each.scaled(slopes)
                factored = each.at(own[:, : len(self.data.blocks)] ** 2, self._gain(errors, point))
                sums += scaled @ self._solver(factored, own)(scaled).T
        return total / len(draws)

    def _controls(self, x: Any) -> np.ndarray:
        """(M, C) a user's controls, or each experiment's own."""
        if x is None:
            return np.stack([experiment.controls for experiment in self.data.experiments])
        controls = self.response.read_controls(x)
        for warning in self.response.outside(controls):
            warn(str(warning), type(warning))
        return controls

    def discrepancy_model(self, theta: np.ndarray, nuisance: np.ndarray) -> Any:
        """The discrepancy's GPyTorch model given the measurements, pooled over (Q, T) and (Q, K) draws."""
        assert isinstance(self.bias, IntegratedBias) and self.shapes is not None
        solved, _, own = self._solve(theta, nuisance)

        def read(x: Any) -> np.ndarray:
            return self.response.unit_controls(self._controls(x))

        return self.bias.conditioned(solved, own, self.shapes.on_grid, read)

    def predict(
        self, theta: np.ndarray, nuisance: np.ndarray, x: Any, coords: Any, neighbors: int | None
    ) -> CalibratedPrediction:
        """Mix the predictions of (S, T) and (S, K) posterior draws at controls `x`, or at the measured ones."""
        response = self.response
        outputs = self.outputs.at(coords)
        device = self.outputs.mean.device
        controls = self._controls(x)
        of_runs = self.setup.response == "run"
        emulator = response.part(response.inputs_at(theta, controls), outputs, coords, neighbors, of_runs)
        discrepancy = None
        if self.bias is not None and self.shapes is not None:
            new = response.unit_controls(controls)
            step = max(1, MEMORY // (self.size + 4 * len(new) * len(response.sites) * len(self.functions) ** 2))
            spans = [slice(start, start + step) for start in range(0, len(theta), step)]
            parts = [self.bias.predict(*self._solve(theta[span], nuisance[span]), new) for span in spans]
            weights, root = (tensor(np.concatenate(column), device) for column in zip(*parts, strict=True))
            shapes = self.shapes.at(None if coords is None else as_numpy(outputs.coords))
            discrepancy = BasisPart(weights, root, tensor(shapes, device))
        noise = self._noise(nuisance, places_of(outputs), coords is None, None if x is None else len(controls))
        queries = Queries(outputs, response.inputs, tensor(controls, device), response.controls)
        return CalibratedPrediction(emulator, discrepancy, noise, outputs.shape, outputs.transform, queries)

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
