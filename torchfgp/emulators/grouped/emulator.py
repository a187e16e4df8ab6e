"""The emulator: outputs as weights on a basis, and a Gaussian process for each group of weights."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchfgp._checks import require_count
from torchfgp._storage import stored
from torchfgp._types import ArrayLike, Device, Executor, KernelName, StationaryKernel
from torchfgp.bases import PCA, BSpline, ThinPlate
from torchfgp.bases.singular_values import SingularValuePCA
from torchfgp.emulators.base import BaseEmulator
from torchfgp.emulators.grouped import fitting
from torchfgp.emulators.grouped.fitting import Fitted
from torchfgp.emulators.grouped.options import (
    Backend,
    Effort,
    Estimator,
    Grouping,
    Intervals,
    Options,
    OutputTransform,
    Scaling,
    Search,
)
from torchfgp.emulators.grouped.preparation import WarmStart
from torchfgp.emulators.grouped.updating import updated
from torchfgp.emulators.prediction import Prediction
from torchfgp.emulators.queries import moments_in_blocks
from torchfgp.emulators.summary import Summary
from torchfgp.ensemble.design import Design, design_of
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reading import Ensemble, read_ensemble, read_new_runs, read_remembered
from torchfgp.ensemble.runs import Runs
from torchfgp.errors import InputError
from torchfgp.gp import Group, SubsetEstimator, VecchiaEstimator, WeightModel


@stored("emulators.Emulator")
class Emulator(BaseEmulator):
    """A Gaussian-process emulator of a simulator that returns a number, a vector, a curve or a field.

    With no options it chooses everything by how well it predicts held-out runs; each option fixes one choice.

    Args:
        basis: A `bases.PCA`, `bases.ThinPlate` or `bases.BSpline`, or your own functions (R, *shape). The default is a
            PCA that drops nothing of weight. Whatever a basis leaves out is added to the variance.
        groups: Which weights share a kernel and input scaling. "shared": all. "components": the eight leading ones
            are on their own and the tail is one group. "windows": each piece of the output domain has its own PCA and
            group. "separate": every weight is on its own.
        windows: How many windows; it implies `groups="windows"`.
        kernel: "gaussian", "matern12", "matern32", "matern52", "matern72", or a stationary GPyTorch kernel, which runs
            on the torch path, on inputs divided by their ranges. A copy of it is trained, with its priors.
        neighbors: Runs that each query is conditioned on, or "all" for the exact GP.
        nugget: The variance added to each run, as a share of the GP's.
        ranges: The distance along each input, in its own units, that counts as 1 in the kernel. Ranges mean
            something only for one kernel, so they fix it too: "matern52", unless it is given.
        warp: Whether to stretch the end of an input where the simulator changes fastest, if that predicts better.
            Fixed `ranges` and the papers' estimators never do.
        estimator: None for leave-one-out estimation. `flagp` and `scaled_vecchia` set their papers' estimators.
        scaling: "overall" scales all outputs alike, "each" by its own sd; "auto" is overall along a curve or field,
            and separate across changes of units.
        transform: "log", "log1p", "asinh", "logit", or a pair (forward, inverse) of monotone functions of tensors.
        intervals: "calibrated" rescales variances to cover held-out errors; "model" keeps the GP's own.
        search: "tree", "faiss" and "torch" are exact and agree; "approximate" is a FAISS inverted-file index.
        backend: "torch" runs what a GPU runs: GPyTorch, FAISS and batched torch, without the compiled CPU kernels.
        seed: Seeds every random choice.
        device: Where to compute; by default where the data are.
        executor: A Dask `Client` or `concurrent.futures` executor, for basis blocks, group fits and predictions.
        effort: "auto" puts a neural network under the GP where a short pilot shows that it pays. "quick" never tries
            one, and above 512 runs chooses the GP with half the work. "thorough" spends minutes on networks.
        categorical: Inputs, by name or position, whose numbers are levels. Text, category and boolean columns are too.
        integer: Inputs that take only whole numbers.
        missing: A number that stands for NaN in the outputs, such as -9999.

    Attributes:
        inputs_: The inputs' names and ranges.
        outputs_: The basis and the rest of the output space.
        model_: The weights' Gaussian processes.
        runs_: The ensemble as it is remembered, failed runs included.

    Example:
        >>> x, y = torchfgp.simulators.cosine.ensemble(200)
        >>> low, high = Emulator().fit(x, y).predict(x[:3]).interval(0.95)
    """

    abilities = frozenset({"ensemble", "weights", "gaussian_process"})
    _learned = Fitted._fields
    inputs_: InputSpace
    outputs_: OutputSpace
    model_: WeightModel
    runs_: Runs
    projector_: Tensor
    start_: Group
    summary_: Summary

    def __init__(
        self,
        *,
        basis: PCA | ThinPlate | BSpline | ArrayLike | None = None,
        groups: Grouping = "auto",
        windows: int | None = None,
        kernel: KernelName | Literal["auto"] | StationaryKernel = "auto",
        neighbors: int | Literal["all"] | None = None,
        nugget: float | None = None,
        ranges: ArrayLike | None = None,
        warp: bool = True,
        estimator: Estimator | None = None,
        scaling: Scaling = "auto",
        transform: OutputTransform | None = None,
        intervals: Intervals = "calibrated",
        search: Search = "auto",
        backend: Backend = "auto",
        seed: int = 0,
        device: Device = None,
        executor: Executor | None = None,
        effort: Effort = "auto",
        categorical: Sequence[str | int] | None = None,
        integer: Sequence[str | int] | None = None,
        missing: float | None = None,
    ) -> None:
        self.basis = basis
        self.groups = groups
        self.windows = windows
        self.kernel = kernel
        self.neighbors = neighbors
        self.nugget = nugget
        self.ranges = ranges
        self.warp = warp
        self.estimator = estimator
        self.scaling = scaling
        self.transform = transform
        self.intervals = intervals
        self.search = search
        self.backend = backend
        self.seed = seed
        self.device = device
        self.executor = executor
        self.effort = effort
        self.categorical = categorical
        self.integer = integer
        self.missing = missing
        vars(self).update(vars(self._options))  # checked, and in their plain forms

    @property
    def _options(self) -> Options:
        return Options.read({field.name: getattr(self, field.name) for field in dataclasses.fields(Options)})

    @property
    def _fitted(self) -> Fitted:
        return Fitted(*(getattr(self, name) for name in Fitted._fields))

    @property
    def design_(self) -> Design:
        """How the runs are laid out. Like the insides of `model_`, it may change between releases."""
        return design_of(self.inputs_, self.runs_)

    @classmethod
    def flagp(
        cls,
        *,
        components: int | None = None,
        variance: float | None = None,
        neighbors: int = 50,
        subset: int = 256,
        replicates: int = 1,
        sampling: Literal["stratified", "blhs", "random"] = "stratified",
        nugget: float | None = 1e-7,
        **options: Any,
    ) -> Self:
        """FlaGP (Hutchings et al., 2025): a truncated PCA, and a local GP with global lengthscales for each component.

        Args:
            components: How many principal components to keep.
            variance: Or the share of variance to keep; 0.99 if neither is given.
            neighbors: Runs in each local GP.
            subset: Runs in each exact GP that estimates lengthscales.
            replicates: Subsets, over which the median is taken.
            sampling: How subsets are drawn: "stratified", "blhs" (block Latin hypercube) or "random".
            nugget: The nugget, or None to estimate it.
            options: Any other option of `Emulator`.
        """
        paper: dict[str, Any] = {"groups": "separate", "kernel": "gaussian", "scaling": "overall", "intervals": "model"}
        paper |= {"basis": _truncated(components, variance, 0.99)}
        estimator = SubsetEstimator(subset=subset, replicates=replicates, sampling=sampling)
        return cls(neighbors=neighbors, nugget=nugget, estimator=estimator, **paper | options)

    @classmethod
    def scaled_vecchia(
        cls,
        *,
        neighbors: int = 140,
        components: int | None = None,
        variance: float | None = None,
        fit_neighbors: int = 50,
        subsample: int | None = 3000,
        trend: Literal["zero", "constant", "linear"] = "constant",
        iterations: int = 40,
        inert_range: float | None = 1e3,
        correct_variance: bool = True,
        **options: Any,
    ) -> Self:
        """Scaled Vecchia (Katzfuss, Guinness and Lawrence, 2022), for a scalar or for each principal component.

        Args:
            neighbors: Runs that each prediction is conditioned on.
            components: How many principal components to keep.
            variance: Or the share of variance to keep; 0.9999 if neither is given.
            fit_neighbors: Earlier runs that each run is conditioned on during estimation.
            subsample: Runs drawn at random for estimation; None uses them all.
            trend: The prior mean: "zero", "constant" or "linear" in the inputs.
            iterations: Most Fisher scoring steps.
            inert_range: Drop an input whose range exceeds this many widths of the design; None keeps them all.
            correct_variance: Rescale the variance to the best log score of leave-one-out predictions.
            options: Any other option of `Emulator`.
        """
        paper: dict[str, Any] = {"groups": "separate", "kernel": "matern72", "scaling": "overall", "intervals": "model"}
        paper |= {"basis": _truncated(components, variance, 0.9999)}
        fit_neighbors = require_count(fit_neighbors, "fit_neighbors")
        estimator = VecchiaEstimator(fit_neighbors, subsample, trend, iterations, inert_range, correct_variance)
        return cls(neighbors=neighbors, estimator=estimator, **paper | options)

    @classmethod
    def svd_gp(cls, *, threshold: float = 0.95, nugget: float | None = 1e-6, **options: Any) -> Self:
        """The full svdGP (Zhang, Lin and Ranjan, 2018): an exact GP on all runs for each leading singular vector.

        Args:
            threshold: The share of the sum of the singular values to keep.
            nugget: The nugget, or None to estimate it.
            options: Any other option of `Emulator`.
        """
        paper: dict[str, Any] = {"groups": "separate", "kernel": "gaussian", "scaling": "overall", "intervals": "model"}
        paper |= {"basis": SingularValuePCA(threshold=threshold), "estimator": SubsetEstimator(subset=2**31)}
        return cls(neighbors="all", nugget=nugget, **paper | options)

    def fit(
        self,
        x: ArrayLike,
        y: ArrayLike,
        coords: ArrayLike | None = None,
        *,
        warm_start: bool = False,
        sd: ArrayLike | None = None,
    ) -> Self:
        """Learn from an ensemble, forgetting any earlier fit. After Ctrl-C the emulator holds the best model so far.

        Args:
            x: Inputs (runs, inputs). A data frame's column names are kept, and later matched.
            y: Outputs (runs,) or (runs, *shape), with NaN where a run failed. An xarray object brings its axes, and
                run ids pair its rows with those of `x`. Memory-mapped, HDF5, Zarr and Dask arrays are read in blocks.
            coords: Where the outputs lie: (outputs,), (outputs, dimensions), or a tuple of axes.
            warm_start: Start the search for hyperparameters from the last fit's.
            sd: The known noise in `y`: a number, one for each run, or one for each value.

        Returns:
            The emulator itself.

        Example:
            >>> x, y = torchfgp.simulators.cosine.ensemble(100)
            >>> emulator = Emulator().fit(x, y, coords=torchfgp.simulators.cosine.coords)
        """
        options = self._options
        data = read_ensemble(
            x,
            y,
            coords=coords,
            sd=sd,
            categorical=options.categorical,
            integer=options.integer,
            missing=options.missing,
            transform=options.transform,
            device=options.device,
            executor=options.executor,
        )
        return self._learn(data, warm_start and "start_" in vars(self))

    def predict(
        self,
        x: ArrayLike,
        coords: ArrayLike | None = None,
        *,
        neighbors: int | None = None,
        noise: bool = True,
        joint: bool = False,
    ) -> Prediction:
        """Predict at new inputs, with a warning for any that lie far from the runs.

        Args:
            x: The queries (queries, inputs).
            coords: Other points of the output domain to predict at.
            neighbors: Another neighbour count than the fit's.
            noise: True predicts a new run; False predicts the mean over the simulator's noise.
            joint: Correlate samples across the queries, as along a path of inputs.

        Returns:
            Means, variances, intervals and samples. They are differentiable if `x` requires gradients.

        Example:
            >>> low, high = emulator.predict([[0.5, 0.3, 0.6]]).interval(0.95)
        """
        model = self.model_
        unit, labels = self._queries(x)
        outputs = self.outputs_.at(coords)
        neighbors = None if neighbors is None else require_count(neighbors, "neighbors")
        local = None
        if not noise and self.summary_.noise_sd:
            outputs = dataclasses.replace(outputs, residual_variance=outputs.residual_at(0.0))
        elif model.noise is not None and model.noise.shape is not None and outputs.residual_variance.any():
            local = outputs.mean, outputs.basis, outputs.residual_at(model.noise_factor(unit)[:, None])
        if joint:
            from torchfgp.gp.solvers.joint import joint_moments

            mean, variance, correlate = joint_moments(model, unit, neighbors, noise=noise)
            return Prediction(outputs, mean, variance, local=local, joint=correlate, **labels)
        moments = moments_in_blocks(model, unit, len(model.groups), self.executor, neighbors=neighbors, noise=noise)
        return Prediction(outputs, *moments, local=local, **labels)

    def update(self, x: ArrayLike, y: ArrayLike, *, sd: ArrayLike | None = None) -> Self:
        """Add runs, keeping the basis and the hyperparameters.

        Args:
            x: Their inputs (runs, inputs).
            y: Their outputs (runs, *shape).
            sd: Their known noise, if the fit was given that.

        Returns:
            The emulator itself.

        Example:
            >>> emulator.update(*torchfgp.simulators.cosine.ensemble(20, seed=1))
        """
        with torch.no_grad():
            data = read_new_runs(self.inputs_, self.outputs_, x, y, sd=sd)
            vars(self).update(updated(self._fitted, self._options, data)._asdict())
        return self

    def refit(self) -> Self:
        """Fit again to every run so far, starting from the present hyperparameters. Returns the emulator itself."""
        if not self.runs_.whole:
            raise InputError(
                "this ensemble is too large to be remembered; call fit(x, y, warm_start=True) with all runs"
            )
        data = read_remembered(self.inputs_, self.outputs_, self.runs_, device=self.device, executor=self.executor)
        return self._learn(data, True)

    def _learn(self, data: Ensemble, warm: bool) -> Self:
        previous = WarmStart(self.start_, self.inputs_.bends) if warm else None
        with torch.no_grad():
            fitted, interrupted = fitting.fit(self._options, data, previous)
        vars(self).update(fitted._asdict())
        if interrupted:
            raise KeyboardInterrupt
        return self

    def summary(self) -> Summary:
        """What the fit found and chose, each input's relevance, and the error and coverage on held-out runs."""
        return self.summary_


def _truncated(components: int | None, variance: float | None, usual: float) -> PCA:
    return PCA(components, usual if components is None and variance is None else variance)
