"""FlaGP's global scales: maximum a posteriori fits of exact GPs to subsets of the runs, and their median.

The fits are made by a batched GPyTorch model. To save it most of its steps, the fast path first finds a start near the
mode, on ever more of each subset.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import CPU, as_numpy, generator, require_choice, require_count, require_memory
from torchfgp._storage import stored
from torchfgp._support import load_pyro, progress
from torchfgp.gp import kernels
from torchfgp.gp.estimation import likelihood
from torchfgp.gp.estimation.leave_one_out import LOG_NUGGETS, LOG_SCALES, parameters, with_parameters
from torchfgp.gp.estimation.optimize import Minimum, minimize
from torchfgp.gp.estimation.staged import better_of, stage_sizes
from torchfgp.gp.group import Group, on_fast_path
from torchfgp.gp.model import WeightModel

SAMPLINGS = ("stratified", "blhs", "random")
_PRIOR_SHAPE = 1.5
_PRIOR_QUANTILE = 3.9073639516255896  # the 95% point of a Gamma with that shape and rate one
_ENTRIES_AT_ONCE = 2**18  # matrix entries in a batch on the CPU, so that it stays in cache
_LEAST_WARM_START = 64  # runs
_SECOND_START = 1.5  # added to the log scales
_EVALUATIONS = 100  # at most, in each stage
_START_TOLERANCE = 0.1  # in log density, on a part of the subset
_HANDOVER_TOLERANCE = 1.0  # on all of it, where the fast path gives way to the GPyTorch model
_FINAL_TOLERANCE = 0.02
_MATRICES = 12  # that one evaluation and its gradient hold


class EstimationInterrupt(KeyboardInterrupt):
    """Ctrl-C during an estimator's `fit`; `model` holds the best estimate so far."""

    def __init__(self, model: WeightModel) -> None:
        super().__init__()
        self.model = model


@stored("gp.SubsetEstimator")
@dataclass(frozen=True)
class SubsetEstimator:
    """Estimates each group's scales, and on request its nugget, from exact GPs on subsets of the runs.

    Each fit maximises the likelihood, with the amplitudes integrated out, times a Gamma prior on each 1 / scale^2
    whose shape is 3/2 and whose 95% point is the largest squared distance in the subset.

    Attributes:
        subset: Runs in each subset. With as many as there are runs, this is the plain exact-GP fit.
        replicates: Subsets for each group; the estimate is their median.
        sampling: "stratified" takes one run from each quantile band of the group's first weight, "blhs" takes the
            runs in a Latin hypercube of blocks of the input space, and "random" takes any.
    """

    subset: int = 256
    replicates: int = 1
    sampling: str = "stratified"

    def __post_init__(self) -> None:
        require_count(self.subset, "subset", 2)
        require_count(self.replicates, "replicates")
        require_choice(self.sampling, "sampling", SAMPLINGS)

    def fit(self, model: WeightModel, *, free: np.ndarray, seed: int) -> WeightModel:
        """The model with fitted groups; `free` (d + 1,) says which scales, and whether the nugget, may change.

        Raises:
            EstimationInterrupt: After Ctrl-C.
        """
        n = len(model.x)
        size = min(self.subset, n)
        if n < 2 or not np.any(free):
            return model
        require_memory(_MATRICES * size * size, f"an exact GP on {size:,} runs", "lower subset", model.x.device)
        replicates = self.replicates if size < n else 1
        x = as_numpy(model.x)
        weights = as_numpy(model.residuals)
        rows = [
            draw_subset(x, weights[:, group.start], size, self.sampling, generator(seed, 31, index, replicate))
            for index, group in enumerate(model.groups)
            for replicate in range(replicates)
        ]
        groups = [group for group in model.groups for _ in range(replicates)]
        logs = parameters(groups)

        def fitted() -> WeightModel:
            median = np.median(logs.reshape(len(model.groups), replicates, -1), 1)
            return dataclasses.replace(model, groups=with_free_parameters(model.groups, median, free))

        try:
            _maximize(model, groups, torch.tensor(np.stack(rows), device=model.x.device), np.asarray(free), logs)
        except KeyboardInterrupt:
            raise EstimationInterrupt(fitted()) from None
        return fitted()


def with_free_parameters(groups: list[Group], logs: np.ndarray, free: np.ndarray) -> list[Group]:
    """Groups that take the free ones of log scales and nuggets (G, d + 1), and keep the others to the last bit."""
    return [
        dataclasses.replace(
            new,
            scales=torch.where(torch.tensor(free[:-1], device=old.scales.device), new.scales, old.scales),
            nugget=new.nugget if free[-1] else old.nugget,
        )
        for old, new in zip(groups, with_parameters(groups, logs), strict=True)
    ]


def draw_subset(x: np.ndarray, weight: np.ndarray, size: int, sampling: str, rng: np.random.Generator) -> np.ndarray:
    """Distinct rows (size,) of runs (n, d) with one weight (n,), in random order."""
    n = len(x)
    if sampling == "stratified":
        edges = np.arange(size + 1) * n // size
        rows = np.argsort(weight, kind="stable")[rng.integers(edges[:-1], edges[1:])]
    elif sampling == "blhs":
        rows = _block_latin_hypercube(x[:, np.ptp(x, axis=0) > 0], size, rng)
    else:
        rows = rng.choice(n, size, replace=False)
    return rng.permutation(rows)


def _block_latin_hypercube(x: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Cut each input into k parts and take k blocks that share no part; they hold about n / k^(d - 1) runs.

    The blocks are then thinned at random, or widened, to hold exactly `size`.
    """
    n, d = x.shape
    parts = int(np.clip(round((n / size) ** (1 / max(1, d - 1))), 2, size))
    centres = (rng.permuted(np.tile(np.arange(parts), (d, 1)), axis=1).T + 0.5) / parts
    distance = np.full(n, np.inf)
    for centre in centres:
        distance = np.minimum(distance, np.abs(x - centre).max(1, initial=0))
    return np.lexsort((rng.random(n), np.maximum(distance, 0.5 / parts)))[:size]


def log_bounds(logs: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest log scales and nugget (B, d + 1); those that are not free stay at `logs`."""
    low, high = np.transpose([LOG_SCALES] * (len(free) - 1) + [LOG_NUGGETS])
    return np.where(free, low, logs), np.where(free, high, logs)


def longest_steps(d: int) -> np.ndarray:
    """The most that one step may change each of d log scales, and the log nugget."""
    return np.append(np.ones(d), 4.0)


class _Stage(NamedTuple):
    """One descent, from where the last one ended."""

    runs: int
    tolerance: float
    closed_form: bool


def _stages(runs: int, d: int, fast: bool) -> list[_Stage]:
    """Descents on ever more of the runs. The last is always the GPyTorch model's."""
    parts = stage_sizes(runs, max(_LEAST_WARM_START, 8 * d))[:-1]
    stages = [_Stage(size, _START_TOLERANCE, closed_form=fast) for size in parts]
    if fast:
        stages.append(_Stage(runs, _HANDOVER_TOLERANCE, closed_form=True))
    stages.append(_Stage(runs, _FINAL_TOLERANCE, closed_form=False))
    # The first stage chooses between two starts, so it must follow both far enough.
    stages[0] = stages[0]._replace(tolerance=min(stages[0].tolerance, _START_TOLERANCE))
    return stages


def _maximize(model: WeightModel, groups: list[Group], rows: Tensor, free: np.ndarray, logs: np.ndarray) -> None:
    """Improve each group's log parameters (B, d + 1) on its rows (B, s); `logs` always holds the best."""
    d = model.x.shape[1]
    stages = _stages(rows.shape[1], d, model.backend == "auto" and on_fast_path(model.x, groups))
    low, high = log_bounds(logs, free)
    prior = lengthscale_prior(model.x[rows])
    least = {stage: np.full(len(groups), np.inf) for stage in stages}

    def descend(stage: _Stage, start: np.ndarray, curvature: np.ndarray | None = None) -> Minimum:
        posterior = SubsetPosterior(model, groups, rows[:, : stage.runs], prior, free, stage.closed_form)

        def objective(points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, gradient = posterior(points, which)
            better = value < least[stage][which]
            logs[which[better]] = points[better]
            least[stage][which[better]] = value[better]
            return value, gradient

        return minimize(
            objective,
            start,
            low,
            high,
            evaluations=_EVALUATIONS,
            tolerance=stage.tolerance,
            longest_step=longest_steps(d),
            curvature=curvature,
        )

    with progress("Estimating lengthscales", len(stages)) as bar:
        # From long ranges, a wiggly weight can settle where a huge amplitude turns a tiny nugget into noise.
        starts = [logs + np.append(np.full(d, shift), 0) for shift in (0.0, _SECOND_START)]
        first, second = (descend(stages[0], start) for start in starts)
        curvature = better_of(first, second).curvature
        for previous, stage in itertools.pairwise(stages):
            bar.update()
            growth = stage.runs / previous.runs  # of the information
            curvature = descend(stage, logs, growth * curvature).curvature


def lengthscale_prior(subsets: Tensor) -> Any:
    """GPyTorch's Gamma prior (B, 1), on the CPU, for the 1 / scale^2 of subsets (B, s, d)."""
    load_pyro()
    from gpytorch.priors import GammaPrior

    widest = torch.stack([kernels.squared_distances(x, x).max() for x in subsets]).cpu().clamp_min(1e-12)[:, None]
    return GammaPrior(torch.full_like(widest, _PRIOR_SHAPE), _PRIOR_QUANTILE / widest)


@dataclass(eq=False)
class SubsetPosterior:
    """The negative log posteriors, up to constants, of B groups on their rows (B, s): an `optimize.Objective`."""

    model: WeightModel
    groups: list[Group]
    rows: Tensor
    prior: Any
    free: np.ndarray
    closed_form: bool = False  # in place of the GPyTorch model

    def __call__(self, logs: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values (b,) and gradients (b, d + 1) of problems `which` (b,) at log scales and nuggets (b, d + 1)."""
        value, gradient = self._prior(logs, which)
        budget = _ENTRIES_AT_ONCE * (1 if self.model.x.device == CPU else 256)
        step = max(1, budget // self.rows.shape[1] ** 2)
        kinds = [(self.groups[i].kernel, self.groups[i].width) for i in which]
        for kind in dict.fromkeys(kinds):
            alike = np.flatnonzero([other == kind for other in kinds])
            for batch in np.split(alike, range(step, len(alike), step)):
                values, gradients = self._likelihood(logs[batch], which[batch].tolist())
                value[batch] += as_numpy(values)
                gradient[batch] += as_numpy(gradients)
        return value, gradient

    def _prior(self, logs: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        every = np.zeros((len(self.groups), logs.shape[1]))
        counted = np.append(self.free[:-1], False)
        every[which] = logs * counted
        with torch.enable_grad():
            leaf = torch.from_numpy(every).requires_grad_()
            value = -(self.prior.log_prob(torch.exp(-2 * leaf)) * torch.from_numpy(counted)).sum(1)
            return as_numpy(value)[which], as_numpy(torch.autograd.grad(value.sum(), leaf)[0])[which]

    def _likelihood(self, logs: np.ndarray, batch: list[int]) -> tuple[Tensor, Tensor]:
        model = self.model
        rows = self.rows[batch]
        groups = [self.groups[i] for i in batch]
        weights = torch.stack([model.residuals[near, g.columns] for near, g in zip(rows, groups, strict=True)])
        data = model.x[rows] - 0.5, model.looseness[rows], weights, model.x.new_tensor(logs)
        if self.closed_form:
            return likelihood.closed_form(groups[0], *data)
        load_pyro()
        from torchfgp.gp.estimation.gpytorch_model import score

        return score(groups[0].kernel, *data)
