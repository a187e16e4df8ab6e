"""On-site surrogates (Huang, Gramacy, Binois and Libraschi): one GP over the parameters at each measured site.

Letters: S sites, C controls, P parameters, Q settings of the parameters.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import (
    as_numpy,
    column_names,
    generator,
    require_choice,
    require_count,
    require_device,
    require_memory,
    require_shapes,
)
from torchfgp._parallel import require_executor, run_ranges
from torchfgp._storage import stored
from torchfgp._support import listing, progress
from torchfgp._types import ArrayLike, Device, Executor, KernelName
from torchfgp.designs import maximin_latin_hypercube
from torchfgp.emulators.base import BaseEmulator
from torchfgp.emulators.evidence import Scores, TextSummary, describe, root_mean_square, with_text
from torchfgp.emulators.on_site.fitting import estimate
from torchfgp.emulators.on_site.runs import SiteRuns, read_runs, read_sites
from torchfgp.emulators.prediction import Prediction, student_quantile
from torchfgp.ensemble.design import Design
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reading import require_code
from torchfgp.ensemble.runs import Runs, distinct
from torchfgp.errors import InputError
from torchfgp.gp import Group, WeightModel, kernels


class LeftOut(NamedTuple):
    """The N runs of all sites, each predicted from the other runs of its own site."""

    site: Tensor  # (N,)
    theta: Tensor  # (N, P)
    y: Tensor  # (N,)
    mean: Tensor  # (N,)
    variance: Tensor  # (N,)


@stored("emulators.OnSiteEmulator")
class OnSiteEmulator(BaseEmulator):
    """Independent exact GPs for a scalar output, one for each site, each with its own amplitude, scales and nugget.

    Args:
        kernel: "gaussian", "matern72", "matern52", "matern32" or "matern12".
        nugget: Every site's nugget, as a share of its amplitude; by default each site estimates its own.
        seed: Picks the runs that the early stages of the fit use.
        device: Where to compute; by default where the data are.
        executor: A Dask client or a `concurrent.futures` executor, over which blocks of sites are spread in `fit`.
        missing: A number, such as -9999, that stands for NaN in `y`.
        intervals: "model" is the paper's. "calibrated" scales each site's variance to its leave-one-out errors, which
            narrows the intervals of a very smooth simulator, and costs a factorisation a site.

    Attributes:
        inputs_: The parameters' names and ranges.
        sites_: The controls (S, C) of each site.
        site_names_: The controls' names, if `sites` had any.
        models_: Each site's GP, over the unit cube of the parameters.
        failed_: Each site's failed runs.

    Example:
        >>> sites, theta = torch.tensor([[0.2], [0.7]]), OnSiteEmulator.design(2, 30, 1)
        >>> OnSiteEmulator().fit(sites, theta, torch.sin(3 * sites * theta[..., 0])).predict([[0.5]]).mean
    """

    abilities = frozenset({"sites"})
    _learned = ("inputs_", "sites_", "site_names_", "models_", "failed_")
    sites_: Tensor
    site_names_: list[str] | None
    models_: list[WeightModel]
    failed_: list[list[int]]

    def __init__(
        self,
        *,
        kernel: KernelName = "gaussian",
        nugget: float | None = None,
        seed: int = 0,
        device: Device = None,
        executor: Executor | None = None,
        missing: float | None = None,
        intervals: Literal["model", "calibrated"] = "model",
    ) -> None:
        if nugget is not None and not (isinstance(nugget, numbers.Real) and 1e-12 <= float(nugget) <= 100):
            raise InputError(f"nugget must be None or a number from 1e-12 to 100, such as 1e-6, not {nugget!r}")
        self.kernel = require_choice(kernel, "kernel", kernels.NAMES)
        self.nugget = nugget
        self.seed = require_count(seed, "seed", 0)
        self.device = require_device(device)
        self.executor = require_executor(executor)
        self.missing = require_code(missing)
        self.intervals = require_choice(intervals, "intervals", ("model", "calibrated"))

    @staticmethod
    def design(
        sites: int,
        runs: int,
        parameters: int,
        *,
        bounds: Mapping[str, ArrayLike] | ArrayLike | None = None,
        exchanges: int | None = None,
        seed: int = 0,
    ) -> Tensor:
        """A separate maximin Latin hypercube for each site, (sites, runs, parameters).

        `bounds` and `exchanges` are those of `designs.maximin_latin_hypercube`. More sites leave the first unchanged.
        """
        require_count(runs, "runs")
        designs = []
        parameters = require_count(parameters, "parameters")
        with progress("Designing", require_count(sites, "sites")) as bar:
            for own in generator(seed, 52).integers(2**62, size=sites).tolist():
                designs.append(maximin_latin_hypercube(runs, parameters, bounds=bounds, exchanges=exchanges, seed=own))
                bar.update()
        return torch.stack(designs)

    def fit(self, sites: ArrayLike, theta: ArrayLike, y: ArrayLike) -> Self:  # type: ignore[override]
        """Fit a surrogate at each site. After Ctrl-C the emulator holds the best so far, once every site has one.

        Args:
            sites: The controls (S, C) at which there are, or will be, measurements.
            theta: The parameters of each run (S, runs, P), a list with (runs, P) for each site, or one (runs, P)
                design that all sites share.
            y: The outputs (S, runs), or a list with a vector for each site. NaN marks a failed run.
        """
        device = self.device or next((value.device for value in (sites, theta, y) if isinstance(value, Tensor)), None)
        points = read_sites(sites, device)
        return self._learn_sites(points, column_names(sites), read_runs(theta, y, points, self.missing))

    def update(self, theta: ArrayLike, y: ArrayLike) -> Self:
        """Add runs at the same sites, given as for `fit`, by fitting again to all the runs so far.

        A site may have no new runs: give it empty arrays, or NaN in both `theta` and `y`.
        """
        earlier = SiteRuns(
            [self.inputs_.from_unit(model.x) for model in self.models_],
            [model.weights[:, 0] for model in self.models_],
            self.inputs_.names,
            self.failed_,
        )
        runs = read_runs(theta, y, self.sites_, self.missing, earlier)
        return self._learn_sites(self.sites_, self.site_names_, runs)

    def _learn_sites(self, sites: Tensor, site_names: list[str] | None, runs: SiteRuns) -> Self:
        squares = [len(values) ** 2 for values in runs.y]
        remedy = "use fewer runs at each site, or Emulator"
        require_memory(sum(squares) + 6 * max(squares), f"exact GPs at {len(sites)} sites", remedy, sites.device)
        inputs = InputSpace.of(torch.cat(runs.theta), runs.names)
        units = [inputs.to_unit(design) for design in runs.theta]
        means = [values[0] + (values - values[0]).mean() for values in runs.y]  # exact for a constant output
        centred = [values - mean for values, mean in zip(runs.y, means, strict=True)]
        logs, interrupted = estimate(units, centred, self.kernel, self.nugget, self.seed, self.executor)
        models = []
        for unit, values, mean, row in zip(units, runs.y, means, np.exp(logs), strict=True):
            group = Group(unit.new_tensor(row[:-1]), self.kernel, float(self.nugget or row[-1]), 0, 1)
            trend = torch.nn.functional.pad(mean.reshape(1, 1), (0, 0, 0, unit.shape[1]))
            model = WeightModel(unit, values[:, None], [group], trend=trend)
            models.append(_calibrated(model) if self.intervals == "calibrated" else model)
        self.inputs_ = inputs
        self.sites_ = sites
        self.site_names_ = site_names
        self.models_ = models
        self.failed_ = runs.failed
        if interrupted:
            raise KeyboardInterrupt
        return self

    def predict(self, theta: ArrayLike, *, neighbors: int | None = None) -> Prediction:  # type: ignore[override]
        """The simulator's outputs (Q, S) at every site, for parameters (Q, P).

        With `neighbors`, each surrogate conditions on only that many of its runs, the nearest to the query.
        """
        neighbors = None if neighbors is None else require_count(neighbors, "neighbors", 3)
        points, ids = self.inputs_.read_with_ids(theta, "theta")
        unit = self.inputs_.place(points, "theta")
        count = len(self.models_)
        if unit.requires_grad and torch.is_grad_enabled():
            mean, variance = self.moments(unit, range(count), neighbors)
        else:
            mean, variance = (unit.new_tensor(part) for part in self.moments(as_numpy(unit), range(count), neighbors))
        return Prediction(self.outputs_, mean, variance, inputs=self.inputs_, x=points, ids=ids)

    @property
    def outputs_(self) -> OutputSpace:  # type: ignore[override]
        """One output for each site."""
        zeros = self.sites_.new_zeros(len(self.sites_))
        names = [f"site {site}" for site in range(len(zeros))]
        return OutputSpace((len(zeros),), zeros, (zeros + 1).diag(), zeros, zeros + 1, names=names)

    @property
    def runs_(self) -> Runs:  # type: ignore[override]
        """The runs of all sites, end to end: `x` has the site's controls and then the parameters, `y` one column."""
        controls = torch.cat(
            [site.expand(len(model.x), -1) for site, model in zip(self.sites_, self.models_, strict=True)]
        )
        x = torch.cat([controls, self.inputs_.from_unit(torch.cat([model.x for model in self.models_]))], 1)
        y = torch.cat([model.weights for model in self.models_])
        return Runs(x, distinct(x)[1], torch.arange(len(x), device=x.device), y, x[:0], [])

    def output_sd(self) -> Tensor:
        """The standard deviation (S,) between the runs of each site."""
        return torch.cat([model.weights.std(0, correction=0) for model in self.models_])

    def moments(self, unit: Any, sites: Sequence[int], neighbors: int | None = None) -> tuple[Any, Any]:
        """Means and variances (Q, sites), nugget included, at (Q, P) points of the unit cube, without checks.

        An array gives arrays, with the sites shared among threads. A tensor gives differentiable tensors.
        """
        models = [self.models_[site] for site in sites]
        if isinstance(unit, Tensor):
            means, variances = zip(*(model.moments(unit, neighbors) for model in models), strict=True)
            return torch.cat(means, 1), torch.cat(variances, 1)
        out = np.empty((2, len(unit), len(models), 1))

        def work(start: int, stop: int) -> None:
            for index in range(start, stop):
                out[0, :, index], out[1, :, index] = models[index].moments_numpy(unit, neighbors)

        # Threads pay only where a site's compiled work, which comes in blocks of 8, outweighs its Python.
        cost = models[0].neighbor_count(neighbors) ** 2 * -(-len(unit) // 8)
        if cost > 250_000 and models[0].fast:
            for model in models:  # what is built with torch must be built in this thread
                _ = model.arrays, model.factors if model.neighbor_count(neighbors) == len(model.x) else model.index
            run_ranges(work, len(models), cost)
        else:
            work(0, len(models))
        return out[0, ..., 0], out[1, ..., 0]

    def leave_one_out(self) -> LeftOut:
        """Check the surrogates on their own runs, with scales and nuggets held."""
        parts = []
        with progress("Leaving runs out", len(self.models_)) as bar:
            for site, model in enumerate(self.models_):
                rows = torch.arange(len(model.x), device=model.x.device)
                columns = [column[:, 0] for column in (model.weights, *model.leave_one_out(rows))]
                parts.append((torch.full_like(rows, site), self.inputs_.from_unit(model.x), *columns))
                bar.update()
        return LeftOut(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def summary(self) -> TextSummary:
        """The runs, how the surrogates differ between sites, and their leave-one-out errors. It is a string too."""
        groups = [model.groups[0] for model in self.models_]
        runs = [len(model.x) for model in self.models_]
        nuggets = [group.nugget for group in groups]
        scales = torch.stack([group.scales for group in groups])
        ranges = as_numpy(1 / scales)
        lines = [
            f"OnSiteEmulator: {len(runs)} site(s), {self.sites_.shape[1]} control(s), {ranges.shape[1]} parameter(s)",
            f"Runs: {sum(runs):,} used, {sum(map(len, self.failed_)):,} failed; at a site {_spread(runs, '.0f')}",
            f"Kernel: {self.kernel}, with nugget {_spread(nuggets, '.2g')}",
        ]
        for label, column, varies in zip(self.inputs_.labels, ranges.T, self.inputs_.varying, strict=True):
            lines += [f"Range in {label}, as a share of the design: {_spread(column, '.3g')}"] if varies else []
        if rough := [site for site, nugget in enumerate(nuggets) if nugget > 0.01]:
            lines.append(f"Sites whose surrogates smooth the runs (nugget above 0.01): {listing(rough)}")
        lines += [f"Caution: {caveat}" for caveat in self.caveats()]
        left = self.leave_one_out()
        errors = left.y - left.mean
        rmse = root_mean_square(errors)
        covered = errors.abs() <= student_quantile(math.inf, 0.975) * left.variance.sqrt()
        squares = (scales * self.inputs_.varying).square()
        relevance = (squares / squares.sum(1, keepdim=True)).mean(0)
        facts = describe(
            None,
            self.outputs_,
            self.runs_,
            Scores(rmse, float(covered.double().mean()), rmse),
            held_out="one run at a time, within its site",
            kernels=[self.kernel] * len(groups),
            nuggets=nuggets,
            relevance=dict(zip(self.inputs_.labels, relevance.tolist(), strict=True)),
            output_sd=float(self.output_sd().square().mean().sqrt()),
        )
        return with_text(facts, lines)

    def caveats(self) -> list[str]:
        """Names the sites at which leaving out one run leaves a mate that gives it away."""
        designs = (self.inputs_.from_unit(model.x[distinct(model.x)[0]]) for model in self.models_)
        patterned = [site for site, theta in enumerate(designs) if Design.of(self.inputs_, theta).has_mates]
        if not patterned:
            return []
        return [
            f"the runs of site(s) {listing(patterned)} lie on a grid, in sweeps or in clusters, so leave-one-out "
            "understates the errors between them; validate on new runs"
        ]

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        emulator = super()._from_state(state)
        sites = emulator.sites_
        parameters = len(emulator.inputs_.low)
        require_shapes("OnSiteEmulator", sites_=(sites, (len(emulator.models_), sites.shape[-1])))
        if any(model.x.shape[1] != parameters or model.weights.shape[1] != 1 for model in emulator.models_):
            raise InputError(f"OnSiteEmulator.models_ must each map {parameters} parameter(s) to one output")
        return emulator


def _calibrated(model: WeightModel) -> WeightModel:
    """A site's GP with the amplitude at which its standardised leave-one-out errors have unit variance."""
    mean, variance = model.leave_one_out(torch.arange(len(model.x), device=model.x.device))
    ratio = ((model.weights - mean).square() / variance).mean(0).nan_to_num(1.0)  # a constant site has neither
    return model.with_variances(amplitude=ratio * model.factors.amplitude)


def _spread(values: Any, style: str) -> str:
    low, median, high = (format(value, style) for value in np.quantile(values, [0, 0.5, 1]))
    return median if low == high else f"{low} to {high} (median {median})"
