"""Local SVD-based GPs (Zhang, Lin and Ranjan): a neighbourhood, a basis and hyperparameters for each query."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, get_args

import torch
from torch import Tensor

from torchfgp._checks import (
    generator,
    require_choice,
    require_count,
    require_device,
    require_fraction,
    require_memory,
    require_shapes,
)
from torchfgp._parallel import require_executor, run_tasks
from torchfgp._storage import stored
from torchfgp._support import progress, warn
from torchfgp._types import ArrayLike, Device, Executor, KernelName
from torchfgp.emulators.base import BaseEmulator, remember, space_without_basis
from torchfgp.emulators.evidence import TextSummary, repeat_variance, with_text
from torchfgp.emulators.local_svd.fitting import FINE, ROUGH, SEARCH_NUGGET, Decomposition, SVDFit
from torchfgp.emulators.prediction import Prediction
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.reading import require_code
from torchfgp.ensemble.runs import Ensemble, Runs, distinct, merge, repeats_differ
from torchfgp.ensemble.tables import Keys, as_keys
from torchfgp.errors import DataWarning, InputError
from torchfgp.gp import kernels
from torchfgp.gp.solvers import greedy
from torchfgp.neighbors import NeighborIndex

Selection = Literal["greedy", "nearest"]
_QUERIES_AT_ONCE = 256
_NUMBERS_AT_ONCE = 2**23
_SCALING_RUNS = 256


class Neighborhoods(NamedTuple):
    """What each of Q queries was given."""

    rows: Tensor  # (Q, m) rows of the `x` given to `fit`, in the order chosen
    components: Tensor  # (Q,) how many singular vectors were kept
    scales: Tensor  # (Q, R, d) each one's reciprocal ranges in the unit cube; NaN past `components`


@stored("emulators.LocalRuns")
@dataclass(frozen=True, eq=False)
class LocalRuns:
    """Distinct complete runs: unit-cube inputs (n, d), outputs (n, D), and their rows (n,) in the user's arrays.

    `centre` (D,) is the ensemble's mean output. `scales` (d,) define the space in which neighbours are sought and the
    lengthscale prior is set.
    """

    x: Tensor
    y: Tensor
    rows: Tensor
    centre: Tensor
    scales: Tensor

    def __post_init__(self) -> None:
        n, d = len(self.rows), len(self.scales)
        require_shapes("LocalRuns", x=(self.x, (n, d)), y=(self.y, (n, len(self.centre))), scales=(self.scales, (d,)))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def as_runs(self, inputs: InputSpace) -> Runs:
        """These as all that is remembered of an ensemble. Where some rows were dropped, the others' numbers are ids."""
        x = inputs.from_unit(self.x)
        each = torch.arange(len(x), device=x.device)
        ids = None if torch.equal(self.rows, each) else [str(row) for row in self.rows.tolist()]
        return Runs(x, each, each, self.y, x[:0], [], ids=ids)

    def decomposed(self, rows: Tensor, threshold: float) -> Decomposition:
        """The SVD of each set of runs (Q, m)."""
        outputs = self.y.index_select(0, rows.flatten()).sub_(self.centre)
        return Decomposition.of(outputs.unflatten(0, rows.shape), threshold)

    @cached_property
    def index(self) -> NeighborIndex:
        return NeighborIndex(self.x, self.scales[None])

    @cached_property
    def scaled(self) -> Tensor:
        return self.x * self.scales

    @cached_property
    def widest(self) -> float:
        """The squared diagonal of the box that the scaled runs span."""
        return float(self.scaled.amax(0).square().sum())


@stored("emulators.LocalSVDEmulator")
class LocalSVDEmulator(BaseEmulator):
    """An emulator that builds a small SVD-based GP around each query, so `predict` does nearly all of the work.

    Args:
        neighbors: Runs in each neighbourhood.
        start: How many of them are simply the nearest; by default half.
        selection: "greedy" adds the rest one at a time by the J-criterion (lasvdGP); "nearest" takes the nearest
            runs throughout (knnsvdGP).
        candidates: How many of the nearest runs the greedy search looks at.
        refit: Runs added between fits of the basis and the hyperparameters; the paper's Algorithm 2 has 1.
        threshold: The share of the sum of the singular values that each basis keeps.
        kernel: "gaussian", "matern72", "matern52", "matern32" or "matern12".
        nugget: Added to the diagonal of every correlation matrix. By default each GP estimates its own.
        scaled: Whether to stretch each input by its global effect on the outputs before seeking neighbours.
        seed: Picks the runs that estimate those effects.
        device: Where to compute; by default where the data are.
        executor: A Dask client or a `concurrent.futures` executor, over which blocks of queries are spread.
        categorical: Inputs, by name or position, whose numbers are levels. Columns of text always are.
        integer: Inputs that take only whole numbers.
        missing: A number, such as -9999, that stands for NaN in `y`.

    Example:
        >>> x, y = torchfgp.simulators.spill.ensemble(2000)
        >>> LocalSVDEmulator(neighbors=30).fit(x, y).predict(x[:2]).mean
    """

    _learned = ("inputs_", "outputs_", "runs_", "local_runs_")
    local_runs_: LocalRuns

    def __init__(
        self,
        *,
        neighbors: int = 50,
        start: int | None = None,
        selection: Selection = "greedy",
        candidates: int = 1000,
        refit: int = 5,
        threshold: float = 0.95,
        kernel: KernelName = "gaussian",
        nugget: float | None = None,
        scaled: bool = False,
        seed: int = 0,
        device: Device = None,
        executor: Executor | None = None,
        categorical: Keys = None,
        integer: Keys = None,
        missing: float | None = None,
    ) -> None:
        self.neighbors = require_count(neighbors, "neighbors", 2)
        self.start = None if start is None else require_count(start, "start", 2)
        if self.start is not None and self.start > neighbors:
            raise InputError(f"start={start} exceeds neighbors={neighbors}; it counts the first of those neighbours")
        self.selection = require_choice(selection, "selection", get_args(Selection))
        self.candidates = require_count(candidates, "candidates", neighbors if selection == "greedy" else 1)
        self.refit = require_count(refit, "refit")
        self.threshold = require_fraction(threshold, "threshold")
        self.kernel = require_choice(kernel, "kernel", kernels.NAMES)
        if nugget is not None and (not isinstance(nugget, numbers.Real) or not 1e-12 <= nugget <= 100):
            raise InputError(f"nugget must be None or a number from 1e-12 to 100, such as 1e-6, not {nugget!r}")
        if scaled not in (True, False):
            raise InputError(f"scaled must be True or False, not {scaled!r}")
        self.nugget = None if nugget is None else float(nugget)
        self.scaled = bool(scaled)
        self.seed = require_count(seed, "seed", 0)
        self.device = require_device(device)
        self.executor = require_executor(executor)
        self.categorical = None if categorical is None else as_keys(categorical)
        self.integer = None if integer is None else as_keys(integer)
        self.missing = require_code(missing)

    def predict(self, x: ArrayLike, coords: ArrayLike | None = None) -> Prediction:
        """The normal predictive distribution (equation 9) at inputs (Q, d), on the fitted grid or at `coords`."""
        unit, labels = self._queries(x)
        fitted = self.outputs_
        outputs = fitted.at(coords)
        size = len(unit) * max(len(fitted.mean), len(outputs.mean))
        require_memory(16 * size, f"a basis for each of {len(unit):,} queries", "predict in blocks", unit.device)
        mean, variance, basis, residual = self._in_blocks(_predict, unit.detach())
        if coords is not None:
            basis = dataclasses.replace(fitted, basis=basis.flatten(0, 1)).at(coords).basis.unflatten(0, mean.shape)
        residual = residual[:, None] + (outputs.residual_variance if outputs.residual_variance.any() else 0)
        if coords is not None and not fitted.inflation.all():
            # Towards a constant output the basis fades already, so only the residual may fade with it.
            residual = residual * outputs.inflation
            outputs = dataclasses.replace(outputs, inflation=(outputs.inflation > 0).double())
        local = outputs.mean.expand(len(unit), -1), basis, residual
        return Prediction(outputs, mean, variance, local=local, **labels)

    def neighborhoods(self, x: ArrayLike) -> Neighborhoods:
        """The runs, the number of components and the scales that `predict` uses at inputs (Q, d)."""
        rows, components, scales = self._in_blocks(_describe, self._queries(x)[0].detach())
        unused = torch.arange(scales.shape[1], device=rows.device) >= components[:, None]
        return Neighborhoods(self.local_runs_.rows[rows], components, scales.masked_fill(unused[..., None], math.nan))

    def summary(self) -> TextSummary:
        """The ensemble, the method, and the error and coverage at up to 200 held-out runs. It is a string too."""
        runs, sizes = self.local_runs_, self._sizes()
        search = f"the {sizes[-1]} nearest runs"
        if len(sizes) > 1:
            search = f"the {sizes[0]} nearest runs, grown greedily to {sizes[-1]} with a fit after every {self.refit}"
        inputs = self.inputs_
        lines = [
            f"LocalSVDEmulator: {len(runs.x):,} runs, {len(inputs.low)} input(s), {runs.y.shape[1]:,} output(s)",
            f"Neighbourhood: {search}",
            f"Basis: {100 * self.threshold:.8g}% of the sum of each neighbourhood's singular values",
            f"Kernel: {self.kernel}, with nugget {'estimated' if self.nugget is None else format(self.nugget, 'g')}",
        ]
        if self.scaled:
            pairs = zip(inputs.column_labels, runs.scales.tolist(), strict=True)
            lines.append("Input scales: " + ", ".join(f"{label} {scale:.3g}" for label, scale in pairs))
        facts = dataclasses.replace(super().summary(), kernels=[self.kernel], neighbors=sizes[-1])
        return with_text(facts, lines)

    def _learn_from(self, data: Ensemble) -> Self:
        """Keep the runs. Those with a gap are left out, and repeats are averaged."""
        require_memory(2 * math.prod(data.y.shape), "keeping every run", "use Emulator", data.x.device)
        runs = remember(data)
        complete = torch.from_numpy(~data.partial).to(data.x.device)
        if complete.sum() < 2:
            raise InputError("y has fewer than two runs without NaN; use Emulator, which can use partial runs")
        given = runs.given_rows
        if partial := given[data.partial].tolist():
            warn(f"{len(partial)} run(s) lack some outputs and are left out: {runs.name_rows(partial)}", DataWarning)
        unit = data.inputs.to_unit(data.x[complete])
        outputs = runs.y if data.mask is None and not partial else data.y.whole()[complete]
        first, site = distinct(unit)
        averages, _ = merge(outputs, site)
        repeats_differ(outputs, site)  # for its warning
        rows = torch.from_numpy(given[~data.partial]).to(unit.device)[first]
        local = LocalRuns(unit[first], averages, rows, data.moments.mean, unit.new_ones(unit.shape[1]))
        if self.scaled:
            local = dataclasses.replace(local, scales=self._global_scales(local))
        noise = repeat_variance(outputs, site)[0]
        varies = (data.moments.variance > 0).double()
        self.outputs_ = dataclasses.replace(space_without_basis(data), residual_variance=noise, inflation=varies)
        self.inputs_ = data.inputs
        self.runs_ = runs
        self.local_runs_ = local
        vars(self).pop("_refitted_summary", None)
        return self

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        if "runs_" not in state:  # a file of format 1
            state = state | {"runs_": state["local_runs_"].as_runs(state["inputs_"])}
        return super()._from_state(state)

    def _global_scales(self, runs: LocalRuns) -> Tensor:
        """Each input's root mean square effect (d,) under one SVD-based GP on a sample of runs; the largest is 1."""
        sample = generator(self.seed, 41).permutation(len(runs.x))[:_SCALING_RUNS]
        rows = torch.from_numpy(sample).to(runs.x.device)[None]
        parts = runs.decomposed(rows, self.threshold)
        if not parts.singular.any():
            return runs.scales
        # A rough kernel, so that a sample this sparse still tells the inputs apart.
        gps = SVDFit.of(runs.x, rows, parts, "matern52", max(self.nugget or 0, SEARCH_NUGGET), runs.widest).criterion()
        effects = (gps.importance @ gps.scales.square()).sqrt() * runs.x.any(0)
        return (effects / effects.max()).clamp_min(1e-3)

    def _sizes(self) -> list[int]:
        """The neighbourhood's size at each fit."""
        runs = len(self.local_runs_.x)
        first = self.start or max(2, -(-self.neighbors // 2))
        if self.selection == "nearest" or runs <= self.neighbors:
            return [min(runs, self.neighbors)]
        return [*range(first, self.neighbors, self.refit), self.neighbors]

    def _local_fit(self, unit: Tensor) -> tuple[SVDFit, Tensor]:
        """Algorithm 2 for a block of queries (Q, d): their last fit, and its runs (Q, m)."""
        runs, sizes = self.local_runs_, self._sizes()
        pool = runs.index.search(unit, min(len(runs.x), self.candidates) if len(sizes) > 1 else sizes[0])[0]
        offsets = runs.scaled[pool] - (unit * runs.scales)[:, None]
        chosen = torch.arange(sizes[0], device=unit.device).expand(len(unit), -1)
        fit = None
        for size in sizes:
            chosen = chosen if fit is None else greedy.grow(offsets, chosen, size, fit.criterion())
            rows = pool.gather(1, chosen)
            parts = runs.decomposed(rows, self.threshold)
            last = size == sizes[-1]
            nugget = self.nugget if last else self.nugget or SEARCH_NUGGET
            tolerance = FINE if last else ROUGH
            fit = SVDFit.of(
                runs.scaled, rows, parts, self.kernel, nugget, runs.widest, previous=fit, tolerance=tolerance
            )
        assert fit is not None
        return fit, rows

    def _in_blocks(
        self, work: Callable[["LocalSVDEmulator", Tensor], tuple[Tensor, ...]], unit: Tensor
    ) -> list[Tensor]:
        """Join the tensors of `work(emulator, block)`, padding their second axis with zeros."""
        runs, m = self.local_runs_, self._sizes()[-1]
        held = m * (2 * runs.y.shape[1] + 16 * m) + self.candidates * (runs.x.shape[1] + (0 if unit.is_cpu else 8 * m))
        step = max(1, min(_QUERIES_AT_ONCE, _NUMBERS_AT_ONCE * (1 if unit.is_cpu else 16) // held))
        blocks = [block.clone() for block in (unit if len(unit) else runs.x[:1]).split(step)]
        # A copy without the executor, which cannot be sent to its own workers.
        shared = self.clone(executor=None)
        shared.local_runs_ = runs
        results = []
        with progress("Fitting local models", len(blocks)) as bar:
            for result in run_tasks(self.executor, work, shared, blocks):
                results.append(result)
                bar.update()
        return [_joined(column)[: len(unit)] for column in zip(*results, strict=True)]


def _predict(emulator: LocalSVDEmulator, unit: Tensor) -> tuple[Tensor, ...]:
    fit = emulator._local_fit(unit)[0]
    mean, variance = fit.moments(unit * emulator.local_runs_.scales)
    return mean, variance, fit.parts.basis(), fit.parts.residual_variance


def _describe(emulator: LocalSVDEmulator, unit: Tensor) -> tuple[Tensor, ...]:
    fit, rows = emulator._local_fit(unit)
    scales = unit.new_zeros(*fit.parts.kept.shape, unit.shape[1])
    scales[fit.owner, fit.component] = fit.scales * emulator.local_runs_.scales
    return rows, fit.parts.kept.sum(1), scales


def _joined(blocks: tuple[Tensor, ...]) -> Tensor:
    if blocks[0].ndim == 1 or len(blocks) == 1:
        return torch.cat(blocks)
    width = max(block.shape[1] for block in blocks)
    pads = [(0, 0) * (block.ndim - 2) + (0, width - block.shape[1]) for block in blocks]
    return torch.cat([torch.nn.functional.pad(block, pad) for block, pad in zip(blocks, pads, strict=True)])
