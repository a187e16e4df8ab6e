"""The steps of `Emulator.fit`: standardise, decompose, estimate, prune, then check against held-out runs."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, column_names, require_device, require_memory
from torchfgp._support import listing, progress, warn
from torchfgp.bases.pca import PCA
from torchfgp.bases.rows import Rows
from torchfgp.emulators.grouped.assessment import Assessment, assess
from torchfgp.emulators.grouped.layouts import Layout, by_components, by_windows, decompose, needed
from torchfgp.emulators.grouped.selection import Choices, Selection
from torchfgp.emulators.grouped.trials import ALWAYS_EXACT, Trials
from torchfgp.emulators.summary import Summary
from torchfgp.ensemble import missing
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace, read_coords
from torchfgp.ensemble.runs import Runs, contrasts, distinct, merge, read_ensemble
from torchfgp.ensemble.scaling import is_field, output_scale
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import ConvergenceWarning, InputError
from torchfgp.gp import Group, WeightModel, kernels
from torchfgp.gp.estimation.leave_one_out import Conditionals, for_exact
from torchfgp.gp.estimation.subsets import EstimationInterrupt

if TYPE_CHECKING:
    from torchfgp.emulators.grouped.emulator import Emulator


class Fit:
    """One fit. Making it reads and checks the data; `run` does the work and returns the learned attributes."""

    def __init__(
        self, options: "Emulator", x: Any, y: Any, coords: Any, previous: tuple[Group, InputSpace] | None
    ) -> None:
        self.options, self.interrupted = options, False
        self.noise: Tensor | None = None
        self.transform = None if options.transform is None else Transform(options.transform)
        data = read_ensemble(
            x, y, transform=self.transform, device=require_device(options.device), executor=options.executor
        )
        if len(data.x) < 2:
            raise InputError(f"y has outputs for {len(data.x)} run(s); an emulator needs at least two")
        if not data.moments.runs.all():
            empty = listing((data.moments.runs == 0).nonzero()[:, 0].tolist())
            raise InputError(f"output(s) {empty} of y are NaN in every run; remove them")
        if 0 < data.moments.mean.abs().max() < 1e-100:
            raise InputError("y is too small for its squares to be represented; multiply it by a power of ten")
        self.data, self.inputs = data, InputSpace.of(data.x, column_names(x))
        self.coords = read_coords(coords, data.shape, data.x.device)
        unit = self.inputs.to_unit(data.x)
        first, site = distinct(unit)
        self.x, self.runs = unit[first], Runs.of(data, site, options.seed)
        self.basis = PCA() if options.basis is None else options.basis
        self.free = np.append(as_numpy(self.inputs.varying) & (options.ranges is None), options.nugget is None)
        self.previous = previous if previous is not None and previous[0].scales.shape == unit.shape[1:] else None
        self.start = self._first_group(None if self.previous is None else self.previous[0])
        self.neighbors = len(first) if options.neighbors == "all" else options.neighbors
        if (size := min(len(first), self.neighbors or 0)) > 2000:
            what = f"an exact GP on {size:,} runs" if size == len(first) else f"a GP on {size:,} neighbours"
            require_memory(8 * size * size, what, "set neighbors=200 or so", unit.device)

    def inherit(self, input_names: list[str] | None, output_names: list[str] | None, runs: Runs) -> None:
        """Keep an earlier fit's names and failed runs, which its remembered arrays do not carry."""
        self.inputs = dataclasses.replace(self.inputs, names=input_names)
        self.data = self.data._replace(names=output_names, failed_rows=runs.failed_rows)
        self.runs = dataclasses.replace(self.runs, failed_x=runs.failed_x, failed_rows=runs.failed_rows)

    def run(self) -> dict[str, Any]:
        """Fit, and return the emulator's attributes."""
        self._standardise()
        self._decompose()
        if self.data.partial.any() and self.options.estimator is None:
            self._fill_from_neighbours()
        self._measure_noise()
        tried, checked, optimism = {}, None, (1.0, 1.0)
        if self.options.estimator is not None:
            layout, model = self._estimate()
        else:
            layout, model, selection = self._select()
            tried = {name: math.sqrt(error / selection.tried["shared"]) for name, error in selection.tried.items()}
            checked, self.start = selection.trials.held_out, selection.start
            if not len(checked) and self.free.any() and not self.interrupted:
                optimism = selection.optimism()
        outputs = self._outputs(layout)
        found = assess(model, outputs, self.runs, self.data.y, checked, optimism, self.options, self.noise is not None)
        return {
            "inputs_": self.inputs,
            "outputs_": dataclasses.replace(outputs, inflation=found.inflation, dof=found.dof),
            "model_": found.model,
            "runs_": self.runs,
            "projector_": (layout.mixing.T @ self.source.projector).div_(self.scale),
            "start_": self.start,
            "summary_": self._summary(layout, model, tried if len(tried) > 1 else {}, found),
        }

    def _first_group(self, previous: Group | None) -> Group:
        options, varying = self.options, self.inputs.varying
        kernel = options.kernel if options.kernel != "auto" else previous.kernel if previous else "matern52"
        scales = (
            torch.ones_like(self.inputs.low) if previous is None else previous.scales.to(varying.device).clamp_min(1e-2)
        )
        if options.ranges is not None:
            ranges = as_tensor(options.ranges, "ranges", varying.device).detach()
            if ranges.shape not in ((), scales.shape) or not (ranges > 0).all() or ranges.isinf().all():
                raise InputError(f"ranges must be one positive number, or {len(scales)} of them: one for each input")
            scales = (self.inputs.high - self.inputs.low) / ranges
        nugget = options.nugget if options.nugget is not None else previous.nugget if previous else 1e-4
        return Group(scales * varying, kernels.frozen_copy(kernel, varying.device), nugget, 0, 1)

    def _standardise(self) -> None:
        data, scaling = self.data, self.options.scaling
        sample = self.runs.y[: max(64, 2**20 // data.y.shape[1])]
        sample = sample if self.transform is None else self.transform.forward(sample)
        self.field = self.coords is not None or not isinstance(self.basis, PCA) or is_field(sample, data.shape)
        self.centre, self.scale = (
            data.moments.mean,
            output_scale(data.moments.variance, data.shape, scaling, self.field),
        )
        self.rows = dataclasses.replace(data.y, centre=self.centre, scale=self.scale)
        self.spread = data.moments.variance / self.scale.square()
        if data.partial.any():
            require_memory(6 * math.prod(self.rows.shape), "filling in missing outputs", "drop the partial runs")
            self.gappy = self.rows.whole()
            self._use_filled(missing.fill_from_ensemble(self.gappy, self.options.seed))

    def _use_filled(self, filled: Tensor) -> None:
        filled = filled * (self.data.moments.variance > 0)
        self.rows, self.spread = Rows(filled, filled.device, executor=self.options.executor), filled.square().mean(0)

    def _decompose(self) -> None:
        rotate = self.options.groups != "separate"
        self.source = decompose(
            self.rows, self.spread, self.scale, self.basis, self.coords, rotate=rotate, seed=self.options.seed
        )
        self.scores, self.counts = merge(self.source.scores, self.runs.site)

    def _measure_noise(self) -> None:
        """From repeated runs that are complete, since filled gaps differ without any noise."""
        complete = torch.from_numpy(~self.data.partial).to(self.x.device)
        if self.counts is not None and complete.any():
            scores, site = self.source.scores[complete], self.runs.site[complete].unique(return_inverse=True)[1]
            self.noise = contrasts(scores, *merge(scores, site), site)

    def _fill_from_neighbours(self) -> None:
        """Fill the gaps again, now that a pilot emulator says what the other runs expect of each run."""
        selection = self._selection()
        selection.trials.use_runs(partial=False)
        selection.pilot()
        layout, groups, _ = selection.best
        rows = torch.from_numpy(self.data.partial).to(self.x.device)
        mean, spread = selection.trials.model(layout, groups).leave_one_out(self.runs.site[rows], 60)
        residual = layout.residual + layout.residual.mean() + 1e-6 * float(spread.sum(1).mean()) + 1e-30
        filled = self.gappy.clone()
        filled[rows] = missing.fill(self.gappy[rows], layout.basis, mean, spread, residual)
        self._use_filled(filled)
        self._decompose()

    def _domain(self) -> np.ndarray | None:
        """Where windows are cut; a user's basis is kept whole."""
        if not isinstance(self.basis, PCA) or not self.source.variances.any():
            return None
        if self.coords is not None:
            return as_numpy(self.coords)
        return np.indices(self.data.shape or (1,)).reshape(-1, len(self.centre)).T

    def _fixed_size(self) -> int | None:
        sized = self.basis.sized if isinstance(self.basis, PCA) else self.options.groups == "separate"
        return len(self.source.basis) if sized else None

    def _selection(self) -> Selection:
        o, looseness = self.options, torch.ones_like(self.x[:, 0]) if self.counts is None else 1 / self.counts
        whole = Conditionals(
            self.x, looseness, self.scores, looseness[:0], self.free, None, self.noise, o.search, o.backend, o.executor
        )
        groups = "windows" if o.windows else None if o.groups == "auto" else o.groups
        kernel = None if o.kernel == "auto" and o.ranges is None else self.start.kernel
        choices = Choices(groups, o.windows, kernel, self.neighbors, self._fixed_size(), o.warp and o.ranges is None)
        bends = None if choices.warp and self.previous is None else np.zeros(self.x.shape[1])
        if choices.warp and self.previous is not None and self.previous[1].bends is not None:
            bends = as_numpy(self.previous[1].bends)
        trials, warm = Trials(whole, bends, o.seed), self.previous is not None
        return Selection(trials, self.source, choices, self._domain(), self.field, self.start, warm)

    def _select(self) -> tuple[Layout, WeightModel, Selection]:
        selection = self._selection()
        try:
            with progress("fitting", len(selection.steps())) as bar:
                for step in selection.steps():
                    step()
                    bar.update()
        except KeyboardInterrupt:
            self._note_interrupt()
        layout, groups, _ = selection.best
        if self._fixed_size() is None and not self.interrupted:
            widths = selection.useful_widths()
            layout = layout.narrowed(widths)
            kept = [group for group, width in zip(groups, widths, strict=True) if width]
            groups = [dataclasses.replace(g, start=a, stop=b) for g, (a, b) in zip(kept, layout.ranges, strict=True)]
        if selection.trials.bends.any():
            self.inputs = dataclasses.replace(self.inputs, bends=self.x.new_tensor(selection.trials.bends))
            self.x = self.inputs.to_unit(self.runs.sites)
        if self.free[-1]:
            groups = for_exact(groups, min(selection.neighbors, len(self.x)))
        return layout, self._model(layout, groups, selection.neighbors), selection

    def _estimate(self) -> tuple[Layout, WeightModel]:
        """A paper's estimator, on a layout that is given and not raced."""
        options, domain = self.options, self._domain()
        tolerance = 1e-4 * float(self.source.variances.sum())
        if (options.windows or options.groups == "windows") and domain is not None:
            layout = by_windows(self.source, domain, options.windows or 4, self.field, tolerance)
        else:
            name = options.groups if options.groups in ("shared", "components") else "separate"
            layout = by_components(name, self.source, self._fixed_size() or needed(self.source.variances, tolerance))
        groups = [dataclasses.replace(self.start, start=start, stop=stop) for start, stop in layout.ranges]
        model = self._model(layout, groups, self.neighbors or (len(self.x) if len(self.x) <= ALWAYS_EXACT else 50))
        try:
            return layout, options.estimator.fit(model, free=self.free, seed=options.seed)
        except EstimationInterrupt as interrupt:
            self._note_interrupt()
            return layout, interrupt.model

    def _note_interrupt(self) -> None:
        self.interrupted = True
        warn("the fit was interrupted; the emulator keeps the best model so far", ConvergenceWarning)

    def _model(self, layout: Layout, groups: list[Group], neighbors: int) -> WeightModel:
        options = self.options
        exact = neighbors >= len(self.x) and not isinstance(options.neighbors, int)
        weights = self.scores @ layout.mixing
        return WeightModel(
            self.x,
            weights,
            groups,
            None if exact else neighbors,
            self.counts,
            search=options.search,
            backend=options.backend,
        )

    def _outputs(self, layout: Layout) -> OutputSpace:
        varies, source = self.data.moments.variance > 0, self.source
        return OutputSpace(
            self.data.shape,
            self.centre,
            layout.basis * (self.scale * varies),
            layout.residual * self.scale.square() * varies,
            torch.ones_like(self.centre),
            coords=self.coords,
            names=self.data.names,
            transform=self.transform,
            functions=source.functions,
            mixing=None if source.mixing is None else layout.mixing.T @ source.mixing,
        )

    def _summary(self, layout: Layout, model: WeightModel, tried: dict[str, float], found: Assessment) -> Summary:
        held = model.weights[:10_000].square().mean(0) * layout.basis.square().sum(1)
        shares = torch.stack([group.scales.square() for group in model.groups])
        shares = shares / shares.sum(1, keepdim=True).clamp_min(1e-300)
        relevance = (held + 1e-300) @ shares[model.group_of]
        return Summary(
            runs=len(self.data.x),
            distinct_runs=len(self.x),
            failed_rows=self.data.failed_rows,
            partial_runs=int(self.data.partial.sum()),
            shape=self.data.shape,
            weights=len(layout.basis),
            explained=1 - float(layout.residual.sum() / self.spread.sum().clamp_min(1e-300)),
            grouping=layout.name,
            kernels=[g.kernel if isinstance(g.kernel, str) else type(g.kernel).__name__ for g in model.groups],
            nuggets=[group.nugget for group in model.groups],
            neighbors=None if model.neighbor_count() == len(self.x) else model.neighbors,
            tried=tried,
            relevance=dict(
                zip(self.inputs.labels, (relevance / relevance.sum().clamp_min(1e-300)).tolist(), strict=True)
            ),
            bends={}
            if self.inputs.bends is None
            else {name: b for name, b in zip(self.inputs.labels, self.inputs.bends.tolist(), strict=True) if b},
            rmse=found.rmse,
            output_sd=float(self.data.moments.variance.mean().sqrt()),
            noise_sd=found.noise_sd,
            coverage=found.coverage,
        )
