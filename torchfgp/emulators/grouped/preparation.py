"""An ensemble made ready for a fit: standardised, decomposed into scores, and with repeated runs averaged."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, require_memory
from torchfgp.bases.pca import PCA
from torchfgp.bases.rows import Rows
from torchfgp.emulators.grouped.layouts import Decomposition, decompose
from torchfgp.emulators.grouped.measured_noise import MeasuredNoise, known_noise, known_variances, noise_of_repeats
from torchfgp.emulators.grouped.options import Options
from torchfgp.emulators.grouped.standing import Rules
from torchfgp.emulators.grouped.trials import Trials
from torchfgp.ensemble import missing
from torchfgp.ensemble.design import Design, design_of
from torchfgp.ensemble.reading import Ensemble
from torchfgp.ensemble.runs import Runs, distinct, merge
from torchfgp.ensemble.scaling import is_field, output_scale
from torchfgp.ensemble.spacing import some_rows
from torchfgp.errors import InputError
from torchfgp.gp import Group, kernels
from torchfgp.gp.estimation.leave_one_out import Conditionals
from torchfgp.gp.estimation.own_kernel import with_trained_kernel
from torchfgp.gp.warping import BendLimits

_FIRST_KERNEL = "matern52"
_FIRST_NUGGET = 1e-4
_LEAST_WARM_SCALE = 1e-2  # an input that seemed inert gets another chance
_LEVELS_FOR_ANY_BEND = 12
_CHECKED_FOR_MEMORY = 2000  # neighbours


class WarmStart(NamedTuple):
    """Where an earlier fit ended."""

    group: Group
    bends: Tensor | None


class Standardised(NamedTuple):
    """Outputs less their centre and over their scale."""

    scale: Tensor  # (D,)
    rows: Rows  # (N, D), with any gaps filled
    spread: Tensor  # (D,), their mean squares
    gappy: Tensor | None  # (N, D) with NaN, if any run is partial
    is_field: bool

    def filled(self, values: Tensor, varies: Tensor) -> "Standardised":
        """The same with the gaps filled otherwise (N, D)."""
        values = values * varies
        rows = Rows(values, values.device, executor=self.rows.executor)
        return self._replace(rows=rows, spread=values.square().mean(0))


@dataclass(frozen=True, eq=False)
class Prepared:
    """N runs at n distinct inputs.

    Attributes:
        x: The distinct runs (n, c) in the unit cube, not yet warped.
        source: The scores of all N runs.
        scores: Their averages (n, K) at each distinct run.
        counts: The precision (n,) of those averages; None is 1.
        noise: The simulator's noise, if it is known or repeats measure it.
        free: Which of the c scales and the nugget are estimated.
    """

    options: Options
    data: Ensemble
    runs: Runs
    design: Design
    x: Tensor
    standardised: Standardised
    source: Decomposition
    scores: Tensor
    counts: Tensor | None
    noise: MeasuredNoise | None
    free: np.ndarray
    previous: WarmStart | None

    @property
    def neighbors(self) -> int | None:
        """The neighbour count, if the user fixed it."""
        asked = self.options.neighbors
        return len(self.x) if isinstance(asked, str) else asked

    @property
    def domain(self) -> np.ndarray | None:
        """Where windows are cut; a user's basis is kept whole."""
        if not self.options.has_pca or not self.source.variances.any():
            return None
        if self.data.coords is not None:
            return as_numpy(self.data.coords)
        return np.indices(self.data.shape or (1,)).reshape(-1, len(self.standardised.scale)).T

    def with_outputs(self, standardised: Standardised) -> "Prepared":
        """The same ensemble with its gaps filled otherwise."""
        return dataclasses.replace(self, **_decomposed(self.options, self.data, self.runs, standardised))

    def first_group(self) -> Group:
        """The kernel, scales and nugget that estimation starts from, or that the user fixed."""
        options, inputs = self.options, self.data.inputs
        varying = inputs.varying_columns
        if self.previous is None:
            first = Group(self.x.new_ones(len(varying)), _FIRST_KERNEL, _FIRST_NUGGET, 0, 1)
        else:
            last = self.previous.group
            first = Group(last.scales.to(varying.device).clamp_min(_LEAST_WARM_SCALE), last.kernel, last.nugget, 0, 1)
        scales = first.scales if options.ranges is None else _fixed_scales(options, self.data)
        kernel = first.kernel if options.kernel == "auto" else options.kernel
        nugget = first.nugget if options.nugget is None else options.nugget
        first = Group(scales * varying, kernels.frozen_copy(kernel, varying.device), nugget, 0, 1)
        return with_trained_kernel(first, options.kernel, self.x, self.scores, self.counts, self.free, options.seed)

    def rules(self) -> Rules:
        """Those of the race."""
        return Rules(
            options=self.options,
            source=self.source,
            runs=len(self.x),
            neighbors=self.neighbors,
            domain=self.domain,
            blend=self.standardised.is_field,
            first=self.first_group(),
            warm=self.previous is not None,
            may_bend=self.options.may_warp,
        )

    def trials(self) -> Trials:
        """The first trials of the race."""
        options, inputs = self.options, self.data.inputs
        looseness = torch.ones_like(self.x[:, 0]) if self.counts is None else 1 / self.counts
        runs = Conditionals(
            self.x,
            looseness,
            self.scores,
            targets=looseness[:0],
            free=self.free,
            noise=None if self.noise is None else self.noise.draws,
            search=options.search,
            backend=options.backend,
            executor=options.executor,
            gaps=self.design.gaps[as_numpy(inputs.input_of)] if self.design.by_level else None,
        )
        input_of, warpable = as_numpy(inputs.input_of), as_numpy(inputs.warpable) & options.may_warp
        spacing = self.design.spacing
        limits = BendLimits.of(
            some_rows(as_numpy(self.x)) * warpable,
            spacing.bends[input_of] * warpable,
            spacing.logarithmic[input_of] & warpable,
        )
        limits = limits.fixing(self._turning_inputs()[input_of])
        bends = limits.even
        if options.may_warp and self.previous is not None:
            bends = 0 * bends if self.previous.bends is None else as_numpy(self.previous.bends)
        return Trials.of(runs, self.design, limits, bends, options.seed, quick=options.effort == "quick")

    def _turning_inputs(self) -> np.ndarray:
        """The inputs (d,) with few levels along which the leading score rises and falls.

        A bend can straighten a steady trend through a few levels. Any other it would only fit by luck.
        """
        turning = np.zeros(self.design.x.shape[1], bool)
        leading = as_numpy(self.scores[:, 0])
        for split in self.design.tested:
            if split.by_level and split.blocks < _LEVELS_FOR_ANY_BEND:
                sizes = np.bincount(split.block)
                levels = np.bincount(split.block, self.design.x[:, split.inputs.argmax()]) / sizes
                steps = np.diff((np.bincount(split.block, leading) / sizes)[np.argsort(levels)])
                turning[split.inputs] = steps.min() < 0 < steps.max()
        return turning


def prepare(options: Options, data: Ensemble, previous: WarmStart | None) -> Prepared:
    """Everything that comes before the estimation of a GP."""
    unit = data.inputs.to_unit(data.x)
    first, site = distinct(unit)
    _require_room(options, len(first), unit.device)
    if options.ranges is not None:
        _fixed_scales(options, data)  # so that a mistake is answered before any work
    runs = Runs.of(data, site, options.seed)
    free = np.append(as_numpy(data.inputs.varying_columns) & (options.ranges is None), options.nugget is None)
    has_same_inputs = previous is not None and previous.group.scales.shape == unit.shape[1:]
    return Prepared(
        options=options,
        data=data,
        runs=runs,
        design=design_of(data.inputs, runs),
        x=unit[first],
        free=free,
        previous=previous if has_same_inputs else None,
        **_decomposed(options, data, runs, _standardise(options, data, runs)),
    )


def _require_room(options: Options, runs: int, device: torch.device) -> None:
    size = runs if isinstance(options.neighbors, str) else min(runs, options.neighbors or 0)
    if size > _CHECKED_FOR_MEMORY:
        what = f"an exact GP on {size:,} runs" if size == runs else f"a GP on {size:,} neighbours"
        require_memory(8 * size * size, what, "set neighbors=200 or so", device)


def _fixed_scales(options: Options, data: Ensemble) -> Tensor:
    """The scales (c,) that the user's ranges stand for. The levels of a category lie 1 apart."""
    inputs = data.inputs
    ranges = as_tensor(options.ranges, "ranges", inputs.low.device).detach()
    if ranges.shape not in ((), inputs.low.shape) or not (ranges > 0).all() or ranges.isinf().all():
        raise InputError(f"ranges must be one positive number, or {len(inputs.low)} of them: one for each input")
    return (torch.where(inputs.categorical, 1, inputs.high - inputs.low) / ranges)[inputs.input_of]


def _standardise(options: Options, data: Ensemble, runs: Runs) -> Standardised:
    sample = runs.y[: max(64, 2**20 // data.y.shape[1])]
    sample = sample if data.transform is None else data.transform.forward(sample)
    field = data.coords is not None or not options.has_pca or is_field(sample, data.shape)
    variance = data.moments.variance
    scale = output_scale(variance, data.shape, options.scaling, field)
    rows = dataclasses.replace(data.y, centre=data.moments.mean, scale=scale)
    standardised = Standardised(scale, rows, variance / scale.square(), None, field)
    if not data.partial.any():
        return standardised
    require_memory(6 * math.prod(rows.shape), "filling in missing outputs", "drop the partial runs")
    gappy = rows.whole()
    return standardised._replace(gappy=gappy).filled(missing.fill_from_ensemble(gappy, options.seed), variance > 0)


def _decomposed(options: Options, data: Ensemble, runs: Runs, standardised: Standardised) -> dict:
    """The fields of `Prepared` that follow from the outputs."""
    source = decompose(
        standardised.rows,
        standardised.spread,
        standardised.scale,
        PCA() if options.basis is None else options.basis,
        data.coords,
        rotate=options.groups != "separate",
        seed=options.seed,
    )
    if data.sd is None:
        noise = noise_of_repeats(standardised.rows, source, runs.site, ~data.partial)
    else:
        noise = known_noise(known_variances(data) / standardised.scale.square(), source, runs.site, options.seed)
    scores, counts = merge(source.scores, runs.site, None if noise is None else noise.precision)
    return {"standardised": standardised, "source": source, "scores": scores, "counts": counts, "noise": noise}
