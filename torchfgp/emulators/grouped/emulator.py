"""The emulator: outputs as weights on a basis, and a Gaussian process for each group of weights."""

import dataclasses
import math
import numbers
from typing import Any, Self

import torch
from torch import Tensor

from torchfgp._checks import require_choice, require_count, require_device
from torchfgp._parallel import require_executor
from torchfgp._storage import stored
from torchfgp._types import Device
from torchfgp.bases.pca import PCA
from torchfgp.bases.singular_values import SingularValuePCA
from torchfgp.emulators.base import BaseEmulator
from torchfgp.emulators.grouped.fitting import Fit
from torchfgp.emulators.grouped.updating import updated
from torchfgp.emulators.prediction import Prediction
from torchfgp.emulators.queries import moments_in_blocks
from torchfgp.emulators.summary import Summary
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.runs import Runs
from torchfgp.ensemble.scaling import SCALINGS
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import InputError
from torchfgp.gp import Group, WeightModel, kernels
from torchfgp.gp.model import BACKENDS
from torchfgp.neighbors import SEARCHES

GROUPINGS = ("auto", "shared", "components", "windows", "separate")


@stored("emulators.Emulator")
class Emulator(BaseEmulator):
    """A Gaussian-process emulator of a simulator that returns a number, a vector, a curve or a field.

    With no options it chooses everything by leave-one-out prediction; each option fixes one choice.

    Args:
        basis: A `bases.PCA`, `bases.ThinPlate` or `bases.BSpline`, or your own functions (R, *shape). The default is a
            PCA that drops nothing of weight. Whatever a basis leaves out is added to the variance.
        groups: Which weights share a kernel and input scaling. "shared": all. "components": the eight leading ones
            are on their own and the tail is one group. "windows": each piece of the output domain has its own PCA and
            group. "separate": every weight is on its own.
        windows: How many windows; it implies `groups="windows"`.
        kernel: "gaussian", "matern12", "matern32", "matern52", "matern72", or a stationary GPyTorch kernel, which runs
            on the torch path, on inputs divided by their ranges, with its own parameters as they are.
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
        backend: "torch" turns the CPU fast path off.
        seed: Seeds every random choice.
        device: Where to compute; by default where the data are.
        executor: A Dask `Client` or `concurrent.futures` executor, for basis blocks, group fits and predictions.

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
    _learned = ("inputs_", "outputs_", "model_", "runs_", "projector_", "start_", "summary_")
    inputs_: InputSpace
    outputs_: OutputSpace
    model_: WeightModel
    runs_: Runs
    projector_: Tensor  # (R, D): weights = (outputs - mean) @ projector_.T
    start_: Group  # where a warm start begins
    summary_: Summary

    def __init__(
        self,
        *,
        basis: Any = None,
        groups: str = "auto",
        windows: int | None = None,
        kernel: kernels.Kernel = "auto",
        neighbors: int | str | None = None,
        nugget: float | None = None,
        ranges: Any = None,
        warp: bool = True,
        estimator: Any = None,
        scaling: str = "auto",
        transform: Any = None,
        intervals: str = "calibrated",
        search: str = "auto",
        backend: str = "auto",
        seed: int = 0,
        device: Device = None,
        executor: Any = None,
    ) -> None:
        self.basis, self.ranges, self.estimator, self.transform = basis, ranges, estimator, transform
        self.groups = require_choice(groups, "groups", GROUPINGS)
        self.windows = None if windows is None else require_count(windows, "windows")
        self.kernel = kernel if kernel == "auto" else kernels.require_kernel(kernel)
        self.neighbors: Any = neighbors if neighbors in (None, "all") else require_count(neighbors, "neighbors")
        self.nugget, self.warp = nugget, warp
        self.scaling = require_choice(scaling, "scaling", SCALINGS)
        self.intervals = require_choice(intervals, "intervals", ("calibrated", "model"))
        self.search, self.backend = (
            require_choice(search, "search", SEARCHES),
            require_choice(backend, "backend", BACKENDS),
        )
        self.seed, self.device, self.executor = (
            require_count(seed, "seed", 0),
            require_device(device),
            require_executor(executor),
        )
        self._check_together()

    def _check_together(self) -> None:
        if self.warp not in (True, False):
            raise InputError(f"warp must be True or False, not {self.warp!r}")
        if self.transform is not None:
            Transform(self.transform)
        if self.nugget is not None and not (isinstance(self.nugget, numbers.Real) and 0 <= self.nugget < math.inf):
            raise InputError(f"nugget must be a number of at least 0, or None to estimate it, not {self.nugget!r}")
        if self.estimator is not None and not hasattr(self.estimator, "fit"):
            raise InputError(f"estimator={self.estimator!r} is not an estimator; use Emulator.flagp or .scaled_vecchia")
        if isinstance(self.basis, str | numbers.Number):
            raise InputError(f"basis={self.basis!r} is not a basis; use bases.PCA(components=8), or an array")
        if self.windows and self.groups not in ("auto", "windows"):
            raise InputError(f"windows={self.windows} contradicts groups={self.groups!r}; leave one of them out")
        if (self.windows or self.groups == "windows") and not isinstance(self.basis, PCA | None):
            raise InputError("each window gets its own PCA, so windows cannot take another basis; use groups='shared'")

    @classmethod
    def flagp(
        cls,
        *,
        components: int | None = None,
        variance: float | None = None,
        neighbors: int = 50,
        subset: int = 256,
        replicates: int = 1,
        sampling: str = "stratified",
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
        from torchfgp.gp.estimation.subsets import SubsetEstimator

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
        trend: str = "constant",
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
        from torchfgp.gp.estimation.vecchia import VecchiaEstimator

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
        from torchfgp.gp.estimation.subsets import SubsetEstimator

        paper: dict[str, Any] = {"groups": "separate", "kernel": "gaussian", "scaling": "overall", "intervals": "model"}
        paper |= {"basis": SingularValuePCA(threshold=threshold), "estimator": SubsetEstimator(subset=2**31)}
        return cls(neighbors="all", nugget=nugget, **paper | options)

    def fit(self, x: Any, y: Any, coords: Any = None, *, warm_start: bool = False) -> Self:
        """Learn from an ensemble, forgetting any earlier fit. After Ctrl-C the emulator holds the best model so far.

        Args:
            x: Inputs (runs, inputs). A data frame's column names are kept, and later matched.
            y: Outputs (runs,) or (runs, *shape), with NaN where a run failed. Memory-mapped, HDF5, Zarr and Dask
                arrays are read in blocks.
            coords: Where the outputs lie: (outputs,), (outputs, dimensions), or a tuple of axes.
            warm_start: Start the search for hyperparameters from the last fit's.
        """
        previous = (self.start_, self.inputs_) if warm_start and "start_" in vars(self) else None
        return self._learn(Fit(self, x, y, coords, previous))

    def predict(
        self, x: Any, coords: Any = None, *, neighbors: int | None = None, noise: bool = True, joint: bool = False
    ) -> Prediction:
        """Predict at inputs (queries, inputs). The result is differentiable if `x` requires gradients.

        Args:
            x: The queries.
            coords: Other points of the output domain to predict at.
            neighbors: Another neighbour count than the fit's.
            noise: True predicts a new run; False predicts the mean over the simulator's noise, without the nugget.
            joint: Correlate samples across the queries, as along a path of inputs.
        """
        unit, outputs, model = self.inputs_.queries(x), self.outputs_.at(coords), self.model_
        neighbors = None if neighbors is None else require_count(neighbors, "neighbors")
        if not noise and self.summary_.noise_sd:
            outputs = dataclasses.replace(outputs, residual_variance=torch.zeros_like(outputs.mean))
        if joint:
            from torchfgp.gp.solvers.joint import joint_moments

            mean, variance, correlate = joint_moments(model, unit, neighbors, noise=noise)
            return Prediction(outputs, mean, variance, joint=correlate)
        moments = moments_in_blocks(model, unit, len(model.groups), self.executor, neighbors=neighbors, noise=noise)
        return Prediction(outputs, *moments)

    def update(self, x: Any, y: Any) -> Self:
        """Add runs (runs, inputs) and their outputs, keeping the basis and the hyperparameters."""
        with torch.no_grad():
            vars(self).update(updated(self, x, y))
        return self

    def refit(self) -> Self:
        """Fit again to every run so far, starting from the present hyperparameters."""
        runs, outputs = self.runs_, self.outputs_
        if not runs.whole:
            raise InputError(
                "this ensemble is too large to be remembered; call fit(x, y, warm_start=True) with all runs"
            )
        fit = Fit(self, runs.x, runs.y.reshape(-1, *outputs.shape), outputs.coords, (self.start_, self.inputs_))
        fit.inherit(self.inputs_.names, outputs.names, runs)
        return self._learn(fit)

    def _learn(self, fit: Fit) -> Self:
        with torch.no_grad():
            vars(self).update(fit.run())
        if fit.interrupted:
            raise KeyboardInterrupt
        return self

    def summary(self) -> Summary:
        """What the fit chose, each input's relevance, and the cross-validated error and coverage."""
        return self.summary_


def _truncated(components: int | None, variance: float | None, usual: float) -> Any:
    return PCA(components, usual if components is None and variance is None else variance)
