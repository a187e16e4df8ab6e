"""What the separable and the fully Bayesian emulators share: a standardised ensemble, and fields defined everywhere."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import column_names, require_memory, require_shapes
from torchfgp._storage import stored
from torchfgp._support import listing, warn
from torchfgp.emulators.grouped.assessment import _coverage
from torchfgp.emulators.intervals import calibrated
from torchfgp.emulators.summary import Summary
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.missing import fill_from_ensemble
from torchfgp.ensemble.outputs import OutputSpace, read_coords
from torchfgp.ensemble.runs import Runs, contrasts, distinct, merge, read_ensemble
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import DataWarning, InputError

SCALINGS = ("each", "overall")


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
        linear = OutputSpace(*parts, coords=self.coords, transform=self.transform).at(coords)
        values = self.functions(linear.coords)  # (F, N)
        mean, scale = linear.basis + self.smooth @ values
        scale = scale.clamp_min(0)
        residual = linear.residual_variance + (mean - linear.mean).square() / linear.inflation
        if self.amplitude is not None:
            residual += self.amplitude * scale.square() * self.functions.unexplained(values)
        basis = (values if self.mixing is None else self.mixing @ values).mul_(scale)
        return dataclasses.replace(linear, mean=mean, basis=basis, residual_variance=residual)


@dataclass(frozen=True, eq=False)
class Field:
    """An ensemble with repeated runs merged and its outputs standardised.

    Attributes:
        unit: The distinct runs in the unit cube (n, d).
        counts: How many runs each averages (n,), or None if none is repeated.
        values: `(transform(y) - mean) / scale`, averaged over repeats, (n, D).
        unmerged: The same for every run (N, D), which keeps the noise that averaging takes out.
        scale: (D,); zero where an output never varies.
        blank: The outputs' shape, mean, names, coords and transform, with no basis yet.
        partial_runs: How many runs lacked some outputs.
        noisy: Whether repeated runs disagree.
    """

    inputs: InputSpace
    runs: Runs
    unit: Tensor
    counts: Tensor | None
    values: Tensor
    unmerged: Tensor
    scale: Tensor
    blank: OutputSpace
    partial_runs: int
    noisy: bool

    @classmethod
    def read(cls, x: Any, y: Any, coords: Any, options: dict[str, Any]) -> Self:
        """Check an ensemble, given an emulator's `scaling`, `transform`, `device`, `executor` and `seed`."""
        transform, seed = None if options["transform"] is None else Transform(options["transform"]), options["seed"]
        ensemble = read_ensemble(x, y, transform=transform, device=options["device"], executor=options["executor"])
        (count, size), (seen, mean, variance) = ensemble.y.shape, ensemble.moments
        points = read_coords(coords, ensemble.shape, mean.device)
        if count < 3:
            raise InputError(f"y has {count} usable run(s); this emulator needs at least 3")
        if (seen == 0).any():
            absent = listing((seen == 0).nonzero()[:, 0].tolist())
            raise InputError(f"output(s) {absent} of y are NaN in every run; drop them from y and from coords")
        require_memory(4 * count * size, "holding every run's outputs", "use Emulator, which streams them", mean.device)
        inputs, varies = InputSpace.of(ensemble.x, column_names(x)), variance > 0
        scale = (variance if options["scaling"] == "each" else variance.mean() * varies).sqrt()
        values = (ensemble.y.whole() - mean) / torch.where(varies, scale, 1.0)
        unit = inputs.to_unit(ensemble.x)
        first, site = distinct(unit)
        if ensemble.partial.any():
            rows = listing(np.flatnonzero(ensemble.partial).tolist())
            warn(f"y lacks some outputs in row(s) {rows}, not counting failed runs; they are filled in", DataWarning)
            values = _filled(values, site, seed)
        if len(first) < 3:
            raise InputError(f"x has {len(first)} different runs; this emulator needs at least 3")
        averages, counts = merge(values, site)
        noisy = contrasts(values, averages, counts, site) is not None
        parts = ensemble.shape, mean, mean.new_zeros(0, size), torch.zeros_like(mean), torch.ones_like(mean)
        blank = OutputSpace(*parts, coords=points, names=ensemble.names, transform=transform)
        runs, partial = Runs.of(ensemble, site, seed), int(ensemble.partial.sum())
        return cls(inputs, runs, unit[first], counts, averages, values, scale, blank, partial, noisy)

    def located(self) -> Self:
        """The same, with the outputs' indices as their coords if they have none."""
        shape, blank = self.blank.shape, self.blank
        if len(blank.mean) < 2:
            raise InputError("y has one output a run, and this emulator is for curves and fields; use Emulator")
        if blank.coords is not None:
            return self
        indices = np.indices([length for length in shape if length > 1]).reshape(-1, len(blank.mean)).T
        return dataclasses.replace(self, blank=dataclasses.replace(blank, coords=self.unit.new_tensor(indices)))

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

    def held_out(self, space: OutputSpace, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Every run's errors and their variances (N, D), before inflation, from leave-one-out moments (n, R)."""
        site = self.runs.site
        errors = torch.addmm(self.unmerged * self.scale, mean[site], space.basis, alpha=-1)
        return errors, torch.addmm(space.residual_variance, variance[site], space.basis.square())

    def summary(
        self,
        space: OutputSpace,
        held_out: tuple[Tensor, Tensor],
        *,
        kernel: str,
        nuggets: list[float],
        scales: Tensor,
        rescaled: bool,
    ) -> Summary:
        """Describe a fit.

        Args:
            space: Its output space.
            held_out: From `held_out`.
            kernel: Its kernel.
            nuggets: One for all weights, or one for each.
            scales: Input scales (draws, 1 or R, d). Where each weight has its own, the weights have equal variance.
            rescaled: Whether the intervals were fitted to the held-out errors.
        """
        errors, variances = held_out
        if rescaled:
            halves = (slice(0, None, 2), slice(1, None, 2))
            fits = [calibrated(errors[half], variances[half]) for half in halves[::-1]]
            coverage = sum(_coverage(errors[a], variances[a], *fit) for a, fit in zip(halves, fits, strict=True)) / 2
        else:
            coverage = _coverage(errors, variances, space.inflation, space.dof)
        squares = (scales * self.inputs.varying).square()
        shares = (squares / squares.sum(2, keepdim=True)).mean(0).expand(len(space.basis), -1)
        relevance = (space.basis.square().sum(1) + 1e-300) @ shares
        spread, unit = self.unmerged.square().mean(0), torch.where(self.scale > 0, self.scale, 1.0)
        left_out = (space.residual_variance / unit.square()).sum() / spread.sum().clamp_min(1e-300)
        return Summary(
            runs=len(self.unmerged),
            distinct_runs=len(self.unit),
            failed_rows=self.runs.failed_rows,
            partial_runs=self.partial_runs,
            shape=space.shape,
            weights=len(space.basis),
            explained=max(0.0, 1 - float(left_out)),
            grouping="shared" if len(nuggets) == 1 else "separate",
            kernels=[kernel] * len(nuggets),
            nuggets=nuggets,
            neighbors=None,
            tried={},
            relevance=dict(zip(self.inputs.labels, (relevance / relevance.sum()).tolist(), strict=True)),
            bends={},
            rmse=float(errors.square().mean().sqrt()),
            output_sd=float((spread * self.scale.square()).mean().sqrt()),
            noise_sd=self._noise_sd(),
            coverage=coverage,
        )

    def _noise_sd(self) -> float:
        """The pooled standard deviation of repeated runs, in the outputs' units."""
        if not self.noisy:
            return 0.0
        squares = (self.unmerged - self.values[self.runs.site]).mul_(self.scale).square_().mean(1)
        return float((squares.sum() / (len(self.unmerged) - len(self.unit))).sqrt())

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
