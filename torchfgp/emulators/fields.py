"""What the separable and the fully Bayesian emulators share: a standardised ensemble, and fields defined everywhere."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import generator, require_memory, require_shapes
from torchfgp._storage import stored
from torchfgp._support import warn
from torchfgp.emulators.base import space_without_basis
from torchfgp.emulators.evidence import Scores, describe, root_mean_square
from torchfgp.emulators.intervals import calibrated, coverage
from torchfgp.emulators.summary import Summary
from torchfgp.ensemble import holdout
from torchfgp.ensemble.design import design_of
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.missing import fill_from_ensemble
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.runs import Ensemble, Runs, distinct, merge, repeats_differ
from torchfgp.errors import DataWarning, InputError
from torchfgp.gp import WeightModel
from torchfgp.gp.left_out import Mates

Scaling = Literal["each", "overall"]
TransformChoice = Literal["log", "log1p", "asinh", "logit"] | Sequence[Callable[[Tensor], Tensor]] | None
_FEWEST_RUNS = 3


@stored("emulators.FieldSpace")
@dataclass(frozen=True, eq=False)
class FieldSpace(OutputSpace):
    """An output space whose basis is `mixing @ functions(points)` times each point's scale; no mixing is the identity.

    Between simulated points, the mean and the scale are their projections on the functions plus the linearly
    interpolated remainder. The squared gap between that mean and a purely linear one counts as its error variance.

    Attributes:
        smooth: The projections' coefficients (2, F), for the mean and the scale.
        rough: The remainders (2, D).
        amplitude: For kriging functions, the variance of the standardised field, which sets what they leave out.
    """

    _: KW_ONLY
    smooth: Tensor
    rough: Tensor
    amplitude: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_shapes("FieldSpace", rough=(self.rough, (2, len(self.mean))))

    def at(self, coords: Any) -> OutputSpace:
        """The same space at other points (N,) or (N, q) of the output domain; None changes nothing."""
        if coords is None:
            return self
        residual = self.residual_variance if self.amplitude is None else torch.zeros_like(self.mean)
        parts = self.shape, self.mean, self.rough, residual, self.inflation, self.dof
        labels: dict[str, Any] = {
            "coords": self.coords,
            "transform": self.transform,
            "labels": self.labels,
            "mask": self.mask,
        }
        linear = OutputSpace(*parts, **labels).at(coords)
        values = self.functions(linear.coords)  # (F, N)
        mean, scale = linear.basis + self.smooth @ values
        scale = scale.clamp_min(0)
        residual = linear.residual_variance + (mean - linear.mean).square() / linear.inflation
        if self.amplitude is not None:
            residual += self.amplitude * scale.square() * self.functions.unexplained(values)
        basis = (values if self.mixing is None else self.mixing @ values).mul_(scale)
        return dataclasses.replace(linear, mean=mean, basis=basis, residual_variance=residual)


class LeftOut(NamedTuple):
    """The weights (T, R) at some distinct runs (T,), each predicted without it and its mates in the design."""

    sites: Tensor
    mean: Tensor
    variance: Tensor


class Errors(NamedTuple):
    """K held-out runs, each (K, D) on the scale of any transform."""

    errors: Tensor  # NaN where a run has a gap
    variances: Tensor  # before any inflation
    centred: Tensor  # the outputs less their mean


@dataclass(frozen=True, eq=False)
class Field:
    """An ensemble with repeated runs merged and its outputs standardised.

    Attributes:
        unit: The distinct runs in the unit cube (n, c).
        counts: How many runs each averages (n,), or None if none is repeated.
        values: `(transform(y) - mean) / scale`, averaged over repeats, (n, D).
        unmerged: The same for every run (N, D), which keeps the noise that averaging takes out.
        filled: Which of those values (N, D) were missing, and are guesses.
        scale: (D,); zero where an output never varies, or is masked.
        blank: The outputs' shape, mean, labels, coords and transform, with no basis yet.
        noisy: Whether repeated runs disagree.
    """

    inputs: InputSpace
    runs: Runs
    unit: Tensor
    counts: Tensor | None
    values: Tensor
    unmerged: Tensor
    filled: Tensor
    scale: Tensor
    blank: OutputSpace
    noisy: bool

    @classmethod
    def of(cls, data: Ensemble, scaling: str, seed: int) -> Self:
        """Standardise an ensemble, and fill its gaps."""
        count, size = data.y.shape
        remedy = "use Emulator, which streams them"
        require_memory(4 * count * size, "holding every run's outputs", remedy, data.x.device)
        unit = data.inputs.to_unit(data.x)
        first, site = distinct(unit)
        if len(first) < _FEWEST_RUNS:
            raise InputError(f"x has {len(first)} different usable run(s); this emulator needs at least {_FEWEST_RUNS}")
        runs = Runs.of(data, site, seed)
        variance = data.moments.variance
        varies = variance > 0
        present = size if data.mask is None else int((~data.mask).sum())
        scale = (variance if scaling == "each" else variance.sum() / present * varies).sqrt()
        values = (data.y.whole() - data.moments.mean) / torch.where(varies, scale, 1.0)
        filled = values.isnan()
        if data.partial.any():
            rows = runs.given_rows[data.partial]
            warn(f"y lacks some outputs in {runs.name_rows(rows.tolist())}; they are filled in", DataWarning)
            values = _filled(values, site, seed)
        averages, counts = merge(values, site)
        noisy = repeats_differ(values, site)
        blank = space_without_basis(data)
        return cls(data.inputs, runs, unit[first], counts, averages, values, filled, scale, blank, noisy)

    def located(self) -> Self:
        """The same, with the outputs' indices as their coords if they have none."""
        blank = self.blank
        if len(blank.mean) < 2:
            raise InputError("y has one output a run, and this emulator is for curves and fields; use Emulator")
        if blank.coords is not None:
            return self
        indices = np.indices([length for length in blank.shape if length > 1]).reshape(-1, len(blank.mean)).T
        return dataclasses.replace(self, blank=dataclasses.replace(blank, coords=self.unit.new_tensor(indices)))

    def unmasked(self) -> Self:
        """The same without its masked outputs, so that no smooth function is spent on them. `restored` undoes it."""
        if self.blank.mask is None:
            return self
        kept = ~self.blank.mask
        mean = self.blank.mean[kept]
        coords = None if self.blank.coords is None else self.blank.coords[kept]
        parts = mean, self.blank.basis[:, kept], torch.zeros_like(mean), torch.ones_like(mean)
        columns = {name: getattr(self, name)[..., kept] for name in ("values", "unmerged", "filled", "scale")}
        return dataclasses.replace(self, blank=OutputSpace((len(mean),), *parts, coords=coords), **columns)

    def restored(self, space: OutputSpace) -> OutputSpace:
        """A space that was fitted to `unmasked()`, over all of this field's outputs."""
        blank = self.blank
        if space.mean.shape == blank.mean.shape:
            return space
        assert blank.mask is not None
        kept = ~blank.mask

        def widened(values: Tensor) -> Tensor:
            return values.new_zeros(*values.shape[:-1], len(blank.mean)).masked_scatter(kept, values)

        residual = widened(space.residual_variance)
        whole = dataclasses.replace(blank, basis=widened(space.basis), residual_variance=residual, dof=space.dof)
        if not isinstance(space, FieldSpace):
            return whole
        values = space.functions(blank.coords)
        return self.everywhere(whole, space.functions, values, space.smooth, mixing=space.mixing)

    @property
    def looseness(self) -> Tensor:
        """Each run's multiple (n,) of the nugget."""
        return self.unit.new_ones(len(self.unit)) if self.counts is None else 1 / self.counts

    @cached_property
    def noise(self) -> Tensor:
        """Independent draws (N - n, D) of one run's noise, as Helmert contrasts of repeats; none if those all agree."""
        if not self.noisy:
            return self.values[:0]
        site, order = self.runs.site.sort(stable=True)
        earlier = torch.arange(len(site), device=site.device) - torch.searchsorted(site, site)
        gaps = self.unmerged[order] - self.values[site]
        sums = gaps.cumsum(0) - gaps  # of a site's earlier runs only, since each site's gaps add up to zero
        later = earlier > 0
        count = earlier[later, None].double()
        return (count * gaps[later] - sums[later]) / (count * (count + 1)).sqrt()

    @property
    def profiles(self) -> Tensor:
        """The mean and the scale (2, D), less their averages: what a `FieldSpace` projects on its functions."""
        both = torch.stack([self.blank.mean, self.scale])
        return both - both.mean(1, keepdim=True)

    def missed(self, axes: Tensor) -> Tensor:
        """Each standardised output's mean square (D,), over single runs, off orthonormal functions (R, D)."""
        return torch.addmm(self.unmerged, self.unmerged @ axes.T, axes, alpha=-1).square_().mean(0)

    def left_out(self, model: WeightModel, seed: int) -> LeftOut:
        """Predict the distinct runs under `model`, with its hyperparameters held."""
        design = design_of(self.inputs, self.runs)
        sites = torch.arange(len(self.unit), device=self.unit.device)
        if not design.has_mates:
            return LeftOut(sites, *model.leave_one_out(sites))
        order = generator(seed, 33).permutation(len(sites))
        order = order[holdout.standing_for_blocks(design)[order]]
        sites = torch.from_numpy(order).to(sites.device)
        blocks = torch.from_numpy(np.stack([split.block for split in design.tested])).to(sites.device)
        split = torch.arange(len(sites), device=sites.device) % len(blocks)
        return LeftOut(sites, *model.leave_one_out(sites, mates=Mates(blocks, split)))

    def errors(self, space: OutputSpace, left: LeftOut) -> Errors:
        """The errors of every run at those sites."""
        case_of = left.sites.new_full((len(self.unit),), -1)
        case_of[left.sites] = torch.arange(len(left.sites), device=left.sites.device)
        scored = case_of[self.runs.site] >= 0
        cases = case_of[self.runs.site[scored]]
        truth = (self.unmerged[scored] * self.scale).masked_fill_(self.filled[scored], torch.nan)
        errors = torch.addmm(truth, left.mean[cases], space.basis, alpha=-1)
        variances = torch.addmm(space.residual_variance, left.variance[cases], space.basis.square())
        return Errors(space.hide(errors), variances, truth)

    def summary(
        self,
        space: OutputSpace,
        held_out: Errors,
        *,
        kernel: str,
        nuggets: list[float],
        scales: Tensor,
        rescaled: bool,
    ) -> Summary:
        """Describe a fit.

        Args:
            space: Its output space.
            held_out: From `errors`.
            kernel: Its kernel.
            nuggets: One for all weights, or one for each.
            scales: Input scales (draws, 1 or R, c). Where each weight has its own, the weights have equal variance.
            rescaled: Whether the intervals were fitted to the held-out errors.
        """
        errors, variances, centred = held_out
        in_units = errors
        if space.transform is not None:
            truth = centred + space.mean
            in_units = space.transform.inverse(truth) - space.transform.inverse(truth - errors)
        if rescaled:  # so each half of the runs is counted under intervals that were fitted to the other
            even = (errors[::2], variances[::2])
            odd = (errors[1::2], variances[1::2])
            covered = (coverage(*even, *calibrated(*odd)) + coverage(*odd, *calibrated(*even))) / 2
        else:
            covered = coverage(errors, variances, space.inflation, space.dof)
        squares = self.inputs.per_input((scales * self.inputs.varying_columns).square())
        shares = (squares / squares.sum(2, keepdim=True)).mean(0).expand(len(space.basis), -1)
        relevance = (space.basis.square().sum(1) + 1e-300) @ shares
        standardised_residual = space.residual_variance / torch.where(self.scale > 0, self.scale, 1.0).square()
        left_out = standardised_residual.sum() / self.unmerged.square().mean(0).sum().clamp_min(1e-300)
        return describe(
            design_of(self.inputs, self.runs),
            space,
            self.runs,
            Scores(root_mean_square(errors), covered, root_mean_square(in_units)),
            partial_runs=int(self.filled.any(1).sum()),
            explained=max(0.0, 1 - float(left_out)),
            grouping="shared" if len(nuggets) == 1 else "separate",
            kernels=[kernel] * len(nuggets),
            nuggets=nuggets,
            relevance=dict(zip(self.inputs.labels, (relevance / relevance.sum()).tolist(), strict=True)),
        )

    def space(self, basis: Tensor, residual: Tensor, dof: float) -> OutputSpace:
        """The output space in the user's units, from a standardised basis (R, D) and residual variance (D,)."""
        variance = residual * self.scale.square()
        return dataclasses.replace(self.blank, basis=basis * self.scale, residual_variance=variance, dof=dof)

    def everywhere(self, space: OutputSpace, functions: Any, values: Tensor, smooth: Tensor, **rest: Any) -> FieldSpace:
        """`space` with functions that take `values` (F, D) at the coords, on which `profiles` has weights `smooth`."""
        rough = torch.stack([self.blank.mean, self.scale]) - smooth @ values
        parts = {field.name: getattr(space, field.name) for field in dataclasses.fields(space)}
        parts.update(functions=functions, smooth=smooth, rough=rough, **rest)
        return FieldSpace(**parts)


def _filled(values: Tensor, site: Tensor, seed: int) -> Tensor:
    """Fill gaps (N, D) from repeats of the same run if they can, so that guesses are not taken for noise."""
    known = merge(values.nan_to_num(), site)[0] / merge((~values.isnan()).double(), site)[0]  # NaN where none has it
    if known.isnan().any():
        known = fill_from_ensemble(known, seed)
    return torch.where(values.isnan(), known[site], values)
