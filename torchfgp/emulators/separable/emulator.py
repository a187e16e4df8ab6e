"""Emulators whose covariance is a product over inputs and outputs: Bowman and Woods's sTPRS-GP and sGP."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self, get_args

import torch
from torch import Tensor

from torchfgp._checks import require_choice, require_count, require_device, require_memory
from torchfgp._parallel import require_executor
from torchfgp._storage import stored
from torchfgp._support import progress
from torchfgp._types import ArrayLike, Device, Executor, KernelName
from torchfgp.emulators.base import BaseEmulator
from torchfgp.emulators.fields import Field, Scaling, TransformChoice
from torchfgp.emulators.intervals import calibrated
from torchfgp.emulators.prediction import Prediction
from torchfgp.emulators.queries import moments_in_blocks
from torchfgp.emulators.separable.outputs import SplineFamily, SplineModel, TensorModel
from torchfgp.emulators.separable.search import Search, Validation
from torchfgp.emulators.summary import Summary
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reading import read_ensemble, require_code
from torchfgp.ensemble.runs import Ensemble
from torchfgp.ensemble.tables import Keys, as_keys
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import InputError
from torchfgp.gp import Group, WeightModel, kernels


class _Trial(NamedTuple):
    model: SplineModel | TensorModel
    logs: Tensor  # the correlation parameters, as `Search` holds them
    loss: float


@stored("emulators.SeparableEmulator")
class SeparableEmulator(BaseEmulator):
    """An exact GP for fields, with one correlation between runs and one scale matrix over the outputs.

    Args:
        method: "thin_plate" models the coefficients of a thin-plate regression spline (sTPRS-GP). "tensor" models the
            outputs directly, with a stationary correlation between their locations (sGP).
        rank: The number of spline functions, or several to choose among; by default six from 6 to 200. For "tensor",
            how many eigenfunctions over the outputs are kept: by default all, up to 4,096 outputs.
        scale_matrix: The covariance of the spline coefficients. "spatial" is the paper's, made from a correlation
            between locations. "empirical" is estimated from the runs. "tensor" does not use it.
        kernel: A name from `gp.kernels.NAMES`, for both inputs and outputs.
        input_scales: Reciprocal ranges, one or (d,), of the inputs in the unit cube, in place of estimates. The paper's
            correlation theta is the scale `2 sqrt(-log(theta))`.
        output_scales: The same, one or (q,), for the output coordinates; the paper's nu.
        nugget: The runs' noise variance as a share of the GP's, in place of an estimate.
        scaling: "each" scales every output to unit variance, as in the paper; "overall" scales all alike.
        intervals: "calibrated" rescales each output's variance to cover held-out errors; "model" is the
            paper's posterior.
        isotropic: Whether all axes of the coords share one unit. By default each is scaled to its own extent.
        transform: "log", "log1p", "asinh", "logit" or a pair (forward, inverse), to emulate on that scale.
        device: Where the work is done; by default where the data are.
        seed: Decides the samples of runs and outputs that stand in for large ensembles during estimation.
        executor: A Dask `Client` or `concurrent.futures` executor, for blocks of outputs and of queries.
        categorical: Inputs, by name or position, whose numbers are levels. Columns of text always are.
        integer: Inputs that take only whole numbers.
        missing: A number, such as -9999, that stands for NaN in `y`.

    Attributes:
        rank_: The rank in use.
        input_scales_: (d,).
        output_scales_: (q,), or empty with the empirical scale matrix.
        output_nugget_: The white part of the correlation between locations, or None with the empirical scale matrix.
        trials_: For each rank tried, its validation RMSE, or without validation runs its negative log-likelihood.

    Example:
        >>> x, y = torchfgp.simulators.cosine.ensemble(60)
        >>> SeparableEmulator(rank=12).fit(x, y).predict(x[:2]).mean
    """

    abilities = frozenset({"ensemble", "weights", "gaussian_process"})
    _learned = (
        "inputs_",
        "outputs_",
        "model_",
        "runs_",
        "summary_",
        "rank_",
        "output_scales_",
        "output_nugget_",
        "trials_",
    )
    model_: WeightModel
    summary_: Summary
    rank_: int
    output_scales_: Tensor
    output_nugget_: float | None
    trials_: dict[int, float]

    def __init__(
        self,
        *,
        method: Literal["thin_plate", "tensor"] = "thin_plate",
        rank: int | Sequence[int] | None = None,
        scale_matrix: Literal["empirical", "spatial"] = "empirical",
        kernel: KernelName = "gaussian",
        input_scales: ArrayLike | None = None,
        output_scales: ArrayLike | None = None,
        nugget: float | None = None,
        scaling: Scaling = "each",
        intervals: Literal["calibrated", "model"] = "calibrated",
        isotropic: bool = False,
        transform: TransformChoice = None,
        device: Device = None,
        seed: int = 0,
        executor: Executor | None = None,
        categorical: Keys = None,
        integer: Keys = None,
        missing: float | None = None,
    ) -> None:
        self.method = require_choice(method, "method", ("thin_plate", "tensor"))
        self.scale_matrix = require_choice(scale_matrix, "scale_matrix", ("empirical", "spatial"))
        self.kernel = require_choice(kernel, "kernel", kernels.NAMES)
        self.rank: int | list[int] | None = None
        if method == "thin_plate" and isinstance(rank, list | tuple | range) and len(rank):
            self.rank = sorted({require_count(each, "rank", 2) for each in rank})
        elif rank is not None:
            self.rank = require_count(rank, "rank", 2 if method == "thin_plate" else 1)
        if output_scales is not None and (method, scale_matrix) == ("thin_plate", "empirical"):
            raise InputError("output_scales has no effect on the empirical scale matrix; set scale_matrix='spatial'")
        if transform is not None:
            Transform(transform)
        self.input_scales = input_scales
        self.output_scales = output_scales
        self.nugget = nugget
        self.scaling = require_choice(scaling, "scaling", get_args(Scaling))
        self.intervals = require_choice(intervals, "intervals", ("calibrated", "model"))
        self.isotropic = isotropic
        self.transform = transform
        self.device = require_device(device)
        self.seed = require_count(seed, "seed", 0)
        self.executor = require_executor(executor)
        self.categorical = None if categorical is None else as_keys(categorical)
        self.integer = None if integer is None else as_keys(integer)
        self.missing = require_code(missing)

    @property
    def input_scales_(self) -> Tensor:
        return self.model_.groups[0].scales

    def fit(
        self,
        x: ArrayLike,
        y: ArrayLike,
        coords: ArrayLike | None = None,
        *,
        validation: Sequence[ArrayLike] | None = None,
    ) -> Self:
        """Learn from an ensemble. After Ctrl-C the emulator holds the best rank so far.

        Args:
            x: Inputs (n, d).
            y: Outputs (n, *shape). Runs that are all NaN are left out, and other gaps are filled in, with warnings.
            coords: Where the outputs lie, (D, q). By default, at their indices along each axis of `shape`.
            validation: Further runs `(x, y)`, or `(x, y, coords)` on other points. If given, the rank and the scales
                minimise the error on them, as in the paper. Otherwise they maximise the likelihood.
        """
        with torch.inference_mode(False):
            return self._learn_from(read_ensemble(x, y, coords=coords, **self._reading()), validation)

    def predict(self, x: ArrayLike, coords: ArrayLike | None = None) -> Prediction:
        """Predict at inputs `x` (Q, d), and at `coords` (N, q) within the simulated domain if given."""
        unit, labels = self._queries(x)
        return Prediction(self.outputs_.at(coords), *moments_in_blocks(self.model_, unit, 1, self.executor), **labels)

    def summary(self) -> Summary:
        """Each input's relevance, and the held-out error and coverage. Only repeated runs reveal noise to it."""
        return self.summary_

    @torch.inference_mode(False)
    def _learn_from(self, data: Ensemble, validation: Sequence[ArrayLike] | None = None) -> Self:
        field = Field.of(data, self.scaling, self.seed).located()
        count = len(field.unit)
        require_memory(8 * count**2, f"an exact GP on {count:,} runs", "use Emulator", field.unit.device)
        held = None if validation is None else Validation.read(validation, field)
        # The tensor method keeps masked cells, as constants, since it needs the whole grid to work axis by axis.
        search, trials, interrupted = self._trials(field if self.method == "tensor" else field.unmasked(), held)
        model, logs, _ = min(trials, key=lambda trial: trial.loss)
        spatial = search.spatial(logs)
        nugget = logs[search.inputs].exp()
        fitted = model.finish(search.runs(logs), nugget, spatial)
        scales = logs[: search.inputs].exp() * field.inputs.varying_columns
        group = Group(scales, self.kernel, float(nugget), 0, len(fitted.amplitude))
        gp = WeightModel(field.unit, fitted.weights, [group], counts=field.counts, amplitude=fitted.amplitude)
        self.outputs_, self.summary_ = self._assessed(field, field.restored(fitted.space), gp)
        self.inputs_ = field.inputs
        self.model_ = gp
        self.runs_ = field.runs
        self.rank_ = model.rank
        self.output_scales_ = spatial.scales
        self.output_nugget_ = float(spatial.nugget) if model.dimension else None
        self.trials_ = {trial.model.rank: trial.loss for trial in trials}
        if interrupted:
            raise KeyboardInterrupt
        return self

    def _assessed(self, field: Field, space: OutputSpace, model: WeightModel) -> tuple[OutputSpace, Summary]:
        """The space, with any inflation and tails that the held-out errors call for, and the summary."""
        (group,) = model.groups
        rescaled = self.intervals == "calibrated"
        held_out = field.errors(space, field.left_out(model, self.seed))
        if rescaled:
            inflation, dof = calibrated(held_out.errors, held_out.variances)
            space = dataclasses.replace(space, inflation=inflation, dof=dof)
        scales = group.scales[None, None]
        return space, field.summary(
            space, held_out, kernel=self.kernel, nuggets=[group.nugget], scales=scales, rescaled=rescaled
        )

    def _models(self, field: Field) -> list[SplineModel] | list[TensorModel]:
        coords = field.blank.coords
        assert coords is not None
        if self.method == "tensor":
            assert not isinstance(self.rank, list)
            return [TensorModel(field, coords, self.rank, self.isotropic, self.seed)]
        ranks = [self.rank] if isinstance(self.rank, int) else self.rank
        if ranks and ranks[0] <= coords.shape[1]:
            raise InputError(f"rank={ranks[0]} must be at least {coords.shape[1] + 1}, to hold the linear functions")
        family = SplineFamily(field, coords, ranks, self.isotropic)
        return [SplineModel(family, rank, self.scale_matrix) for rank in family.ranks]

    def _trials(self, field: Field, held: Validation | None) -> tuple[Search, list[_Trial], bool]:
        """Each rank with its best parameters, and whether Ctrl-C cut the list short."""
        models = self._models(field)
        trials = []
        likeliest = None
        search = Search(field, self.kernel, models[0].dimension, self.settings(), self.seed)
        try:
            with progress("Fitting (ranks)", len(models)) as bar:
                for model in models:
                    logs = likeliest = search.by_likelihood(model, likeliest)
                    if held is None:
                        loss = -model.log_likelihood(search.runs(logs), search.spatial(logs))
                    else:
                        model.at(held.points)
                        logs = search.by_validation(model, logs, held)
                        loss = float(search.error(model, logs, held).sqrt())
                    trials.append(_Trial(model, logs, loss))
                    bar.update()
        except KeyboardInterrupt:
            if not trials:
                raise
            return search, trials, True
        return search, trials, False
