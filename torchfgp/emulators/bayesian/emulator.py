"""Fully Bayesian emulators with an independent GP for each basis weight: the PC-GP and the iTPRS-GP."""

import math
from dataclasses import dataclass
from typing import Any, Self, get_args

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import (
    as_numpy,
    as_tensor,
    generator,
    require_choice,
    require_count,
    require_device,
    require_memory,
)
from torchfgp._parallel import require_executor
from torchfgp._storage import stored
from torchfgp._support import warn
from torchfgp._types import ArrayLike, Device, Executor, KernelName
from torchfgp.bases.pca import PCA
from torchfgp.bases.rows import Rows
from torchfgp.bases.thin_plate import ThinPlate
from torchfgp.emulators.base import BaseEmulator
from torchfgp.emulators.bayesian.posterior import BasisPosterior, Priors
from torchfgp.emulators.bayesian.sampler import FEWEST_DRAWS, BlockSampler
from torchfgp.emulators.fields import Field, LeftOut, Scaling, TransformChoice
from torchfgp.emulators.prediction import Prediction
from torchfgp.emulators.queries import moments_in_blocks
from torchfgp.emulators.summary import Summary
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reading import require_code
from torchfgp.ensemble.runs import Ensemble
from torchfgp.ensemble.tables import Keys, as_keys
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import ConvergenceWarning, InputError
from torchfgp.gp import Group, WeightModel, kernels
from torchfgp.sampling.diagnostics import mixing

_KEPT_DRAWS, _FEWEST_KEPT, _FACTOR_VALUES = 64, 16, 2**25  # draws that predict, fewer if their factors are large
_MOMENTS_AT_ONCE = 2**22
_FOLDS = 20  # that find what principal components miss of a new run


@stored("emulators.MixtureModel")
@dataclass(frozen=True, eq=False)
class MixtureModel:
    """An equal mixture of exact GPs, one for each of S posterior draws, which stands in for a `WeightModel`.

    Attributes:
        members: The GPs of all draws side by side: its weights are the R weights, S times over.
        rank: R.
    """

    members: WeightModel
    rank: int

    def __post_init__(self) -> None:
        if self.members.weights.shape[1] % require_count(self.rank, "MixtureModel.rank"):
            raise InputError("MixtureModel.members must hold a whole number of draws")

    @property
    def x(self) -> Tensor:
        return self.members.x

    @property
    def weights(self) -> Tensor:
        return self.members.weights[:, : self.rank]

    def moments(self, unit: Tensor, neighbors: int | None = None) -> tuple[Tensor, Tensor]:
        """The mixture's means and variances (Q, R) at points (Q, d) of the unit cube."""
        blocks = unit.split(max(1, _MOMENTS_AT_ONCE // len(self.members.groups)))
        means, variances = zip(*(self._pooled(*self.members.moments(b, neighbors)) for b in blocks), strict=True)
        return torch.cat(means), torch.cat(variances)

    def moments_numpy(self, unit: np.ndarray, neighbors: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """`moments` on arrays."""
        return self._pooled(*self.members.moments_numpy(unit, neighbors))

    def _pooled(self, means: Any, variances: Any) -> tuple[Any, Any]:
        shape = len(means), means.shape[1] // self.rank, self.rank
        mean = means.reshape(shape).mean(1)
        return mean, (variances.reshape(shape) + (means.reshape(shape) - mean[:, None]) ** 2).mean(1)


@stored("emulators.BayesianEmulator")
class BayesianEmulator(BaseEmulator):
    """An exact GP for each weight on a small basis, with every hyperparameter integrated out by MCMC.

    The basis is made orthogonal over the outputs, and scaled so that each weight has unit variance over the runs.
    Predictions are Gaussian, with the mean and variance of the posterior mixture.

    Args:
        basis: A `bases.PCA` for the PC-GP, by default with 99% of the variance, or a `ThinPlate` for the iTPRS-GP.
        kernel: A name from `gp.kernels.NAMES`.
        correlation_prior: `(a, b)` of the Beta prior on each theta = exp(-scale^2 / 4): with the Gaussian kernel, the
            correlation at half an input's range.
        precision_prior: The shape and scale of the Gamma prior on the reciprocal of each GP's variance.
        error_prior: The same for the reciprocal of the variance of the standardised outputs about the basis.
        chains: How many chains run, as one batch.
        warmup: Sweeps in which the sampler adapts.
        draws: Draws a chain. By default sampling goes on until the chains have mixed, as in `calibrate`, or to 4,000.
        scaling: "each" scales every output to unit variance, as in the paper; "overall" scales all alike.
        transform: "log", "log1p", "asinh", "logit" or a pair (forward, inverse), to emulate on that scale.
        device: Where the work is done; by default where the data are.
        seed: Decides every random step.
        executor: A Dask `Client` or `concurrent.futures` executor, for blocks of outputs and of queries.
        categorical: Inputs, by name or position, whose numbers are levels. Columns of text always are.
        integer: Inputs that take only whole numbers.
        missing: A number, such as -9999, that stands for NaN in `y`.

    Attributes:
        posterior_: The draws: "scales" (chains, draws, R, d), "amplitude" and "nugget" (chains, draws, R), and
            "error_variance" (chains, draws).
        rhat_: The worst R-hat of all parameters.
        ess_: The least effective sample size.

    Example:
        >>> x, y = torchfgp.simulators.cosine.ensemble(20)
        >>> BayesianEmulator(basis=torchfgp.bases.PCA(2)).fit(x, y).predict(x[:2]).interval(0.95)
    """

    abilities = frozenset({"ensemble", "weights"})
    _learned = ("inputs_", "outputs_", "model_", "runs_", "summary_", "posterior_", "rhat_", "ess_")
    model_: MixtureModel
    summary_: Summary
    posterior_: dict[str, Tensor]
    rhat_: float
    ess_: float

    def __init__(
        self,
        *,
        basis: PCA | ThinPlate | None = None,
        kernel: KernelName = "gaussian",
        correlation_prior: tuple[float, float] = (1.0, 0.1),
        precision_prior: tuple[float, float] = (5.0, 0.2),
        error_prior: tuple[float, float] = (2.0, 1e6),
        chains: int = 4,
        warmup: int = 200,
        draws: int | None = None,
        scaling: Scaling = "each",
        transform: TransformChoice = None,
        device: Device = None,
        seed: int = 0,
        executor: Executor | None = None,
        categorical: Keys = None,
        integer: Keys = None,
        missing: float | None = None,
    ) -> None:
        if not isinstance(basis, PCA | ThinPlate | None):
            raise InputError(f"basis must be a bases.PCA or a bases.ThinPlate, not a {type(basis).__name__}")
        if transform is not None:
            Transform(transform)
        self.basis = basis
        self.kernel = require_choice(kernel, "kernel", kernels.NAMES)
        self.correlation_prior = _positive_pair(correlation_prior, "correlation_prior")
        self.precision_prior = _positive_pair(precision_prior, "precision_prior")
        self.error_prior = _positive_pair(error_prior, "error_prior")
        self.chains = require_count(chains, "chains")
        self.warmup = require_count(warmup, "warmup", 0)
        self.draws = None if draws is None else require_count(draws, "draws", FEWEST_DRAWS)
        self.scaling = require_choice(scaling, "scaling", get_args(Scaling))
        self.transform = transform
        self.device = require_device(device)
        self.seed = require_count(seed, "seed", 0)
        self.executor = require_executor(executor)
        self.categorical = None if categorical is None else as_keys(categorical)
        self.integer = None if integer is None else as_keys(integer)
        self.missing = require_code(missing)

    @torch.inference_mode(False)
    def fit(self, x: ArrayLike, y: ArrayLike, coords: ArrayLike | None = None) -> Self:
        """Sample the posterior. After Ctrl-C the emulator holds the draws made so far, if warm-up was over.

        Args:
            x: Inputs (n, d). The work grows as n cubed, so a few hundred runs is the practical limit.
            y: Outputs (n, *shape). Runs that are all NaN are left out, and other gaps are filled in, with warnings.
            coords: Where the outputs lie, (D, q). A thin-plate basis takes their indices by default.
        """
        return super().fit(x, y, coords)

    def predict(self, x: ArrayLike, coords: ArrayLike | None = None) -> Prediction:
        """Predict at inputs `x` (Q, d), and at `coords` (N, q) within the simulated domain if given."""
        unit, labels = self._queries(x)
        moments = moments_in_blocks(self.model_, unit, len(self.model_.members.groups), self.executor)
        return Prediction(self.outputs_.at(coords), *moments, **labels)

    def summary(self) -> Summary:
        """Each input's relevance, and the held-out error and coverage. Only repeated runs reveal noise to it."""
        return self.summary_

    @torch.inference_mode(False)
    def _learn_from(self, data: Ensemble) -> Self:
        field = Field.of(data, self.scaling, self.seed)
        field = field.located() if isinstance(self.basis, ThinPlate) else field
        posterior, space = self._posterior(field.unmasked())
        space = field.restored(space)
        sampler = BlockSampler(posterior, self.chains, generator(self.seed, 32))
        finished = sampler.run(self.warmup, self.draws)
        positions = np.stack(sampler.draws, 1)
        log_error = field.unit.new_tensor(positions[..., -1])
        blocks = field.unit.new_tensor(positions[..., :-1]).unflatten(-1, sampler.blocks.shape[1:])
        model = self._mixture(field, posterior, blocks.flatten(0, 1), log_error.flatten())
        self.summary_ = self._summary(field, space, model)
        self.inputs_ = field.inputs
        self.outputs_ = space
        self.model_ = model
        self.runs_ = field.runs
        self.posterior_ = {
            "scales": blocks[..., :-2].exp(),
            "amplitude": blocks[..., -2].exp(),
            "nugget": blocks[..., -1].exp(),
            "error_variance": log_error.exp(),
        }
        mixed = mixing(positions)
        self.rhat_ = float(mixed.rhat.max())
        self.ess_ = float(mixed.ess.min())
        if not finished:
            raise KeyboardInterrupt
        if not mixed.converged:
            remedy = "raise warmup and draws, or use a smaller basis"
            warn(f"the chains had not mixed: {mixed.complaint}; {remedy}", ConvergenceWarning)
        return self

    def _summary(self, field: Field, space: OutputSpace, model: MixtureModel) -> Summary:
        """Runs are left out of each draw's GPs, but not of the posterior, so the errors are somewhat optimistic."""
        members = model.members
        sites, means, variances = field.left_out(members, self.seed)
        held_out = field.errors(space, LeftOut(sites, *model._pooled(means, variances)))
        scales = torch.stack([group.scales for group in members.groups]).unflatten(0, (-1, model.rank))
        nuggets = members.nuggets.reshape(-1, model.rank).median(0).values.tolist()
        return field.summary(space, held_out, kernel=self.kernel, nuggets=nuggets, scales=scales, rescaled=False)

    def _posterior(self, field: Field) -> tuple[BasisPosterior, OutputSpace]:
        values = field.values
        count, size = values.shape
        basis = self.basis or PCA(variance=0.99)
        if isinstance(basis, PCA):
            axes = basis.axes(
                Rows(values, values.device, executor=self.executor), float(values.square().sum()), self.seed
            )
        else:
            assert field.blank.coords is not None
            functions = basis.build(field.blank.coords)
            evaluated = functions(field.blank.coords)
            frame, triangle = torch.linalg.qr(evaluated.T)
            axes, inverse = frame.T, torch.linalg.inv(triangle).T  # axes = inverse @ evaluated
        rank, scores = len(axes), values @ axes.T
        needed = (3 * self.chains * rank + _FEWEST_KEPT * rank + field.unit.shape[1]) * count**2
        require_memory(needed, f"MCMC on {rank} GPs of {count:,} runs", "use Emulator", values.device)
        sd = scores.square().mean(0).sqrt().clamp_min(1e-12)
        residual = field.missed(axes)
        runs = len(field.unmerged)
        unseen = self._missed_when_held_out(field, basis, rank) if isinstance(basis, PCA) else residual
        space = field.space(sd[:, None] * axes, unseen, math.inf)
        if isinstance(basis, ThinPlate):
            smooth = field.profiles @ axes.T @ inverse
            space = field.everywhere(space, functions, evaluated, smooth, mixing=sd[:, None] * inverse)
        gaps = (field.unit.T[:, :, None] - field.unit.T[:, None]).square()
        missed = runs * float(residual.sum())
        spare = runs * (size - rank)
        priors = Priors(self.correlation_prior, self.precision_prior, self.error_prior)
        noise = field.noise @ axes.T / sd
        return BasisPosterior(
            gaps, scores / sd, sd.square(), field.looseness, missed, spare, self.kernel, priors, noise
        ), space

    def _missed_when_held_out(self, field: Field, basis: PCA, rank: int) -> Tensor:
        """`Field.missed` with each run off the components of other runs, since few runs fit their own far too well."""
        values = field.values
        total = torch.zeros_like(field.scale)
        folds = torch.arange(len(values), device=values.device) % _FOLDS
        for fold in range(min(_FOLDS, len(values))):
            centre = values[folds != fold].mean(0)
            rest = values[folds != fold] - centre
            held = field.unmerged[folds[field.runs.site] == fold] - centre
            axes = PCA(rank, method=basis.method).axes(Rows(rest, rest.device), float(rest.square().sum()), self.seed)
            total += torch.addmm(held, held @ axes.T, axes, alpha=-1).square_().sum(0)
        return total / len(field.unmerged)

    def _mixture(self, field: Field, posterior: BasisPosterior, blocks: Tensor, log_error: Tensor) -> MixtureModel:
        """The GPs of evenly spaced draws among blocks (N, R, d + 2) and log error variances (N,)."""
        count, rank = posterior.weights.shape
        kept = min(len(blocks), _KEPT_DRAWS, max(_FEWEST_KEPT, _FACTOR_VALUES // (rank * count**2)))
        rows = np.linspace(0, len(blocks) - 1, kept).round().astype(int).tolist()
        nuggets = posterior.nuggets(blocks[rows], log_error[rows]).flatten().tolist()
        blocks = blocks[rows].flatten(0, 1)
        scales = blocks[:, :-2].exp() * field.inputs.varying_columns
        groups = [Group(scales[i], self.kernel, nugget, i, i + 1) for i, nugget in enumerate(nuggets)]
        weights = posterior.weights.repeat(1, kept)
        amplitude = blocks[:, -2].exp()
        return MixtureModel(WeightModel(field.unit, weights, groups, counts=field.counts, amplitude=amplitude), rank)


def _positive_pair(value: Any, name: str) -> tuple[float, float]:
    pair = as_numpy(as_tensor(value, name))
    if pair.shape != (2,) or not (np.isfinite(pair) & (pair > 0)).all():
        raise InputError(f"{name} must be two positive numbers, not {value!r}")
    return float(pair[0]), float(pair[1])
