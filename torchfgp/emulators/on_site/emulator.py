"""On-site surrogates (Huang, Gramacy, Binois and Libraschi): one GP over the parameters at each measured site.

Letters: S sites, C controls, P parameters, Q settings of the parameters.
"""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import (
    Device,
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
from torchfgp.designs import maximin_latin_hypercube
from torchfgp.emulators.base import BaseEmulator
from torchfgp.emulators.on_site.fitting import estimate
from torchfgp.emulators.on_site.runs import read_runs, read_sites
from torchfgp.emulators.prediction import Prediction
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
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

    Attributes:
        inputs_: The parameters' names and ranges.
        sites_: The controls (S, C) of each site.
        site_names_: The controls' names, if `sites` had any.
        models_: Each site's GP, over the unit cube of the parameters.
        failed_: Each site's failed runs.
    """

    abilities = frozenset({"sites"})
    _learned = ("inputs_", "sites_", "site_names_", "models_", "failed_")
    inputs_: InputSpace
    sites_: Tensor
    site_names_: list[str] | None
    models_: list[WeightModel]
    failed_: list[list[int]]

    def __init__(
        self,
        *,
        kernel: str = "gaussian",
        nugget: float | None = None,
        seed: int = 0,
        device: Device = None,
        executor: Any = None,
    ) -> None:
        if nugget is not None and not (isinstance(nugget, numbers.Real) and 1e-12 <= float(nugget) <= 100):
            raise InputError(f"nugget must be None or a number from 1e-12 to 100, such as 1e-6, not {nugget!r}")
        self.kernel, self.nugget = require_choice(kernel, "kernel", kernels.NAMES), nugget
        self.seed = require_count(seed, "seed", 0)
        self.device, self.executor = require_device(device), require_executor(executor)

    @staticmethod
    def design(
        sites: int, runs: int, parameters: int, *, bounds: Any = None, exchanges: int | None = None, seed: int = 0
    ) -> Tensor:
        """A separate maximin Latin hypercube for each site, (sites, runs, parameters).

        `bounds` and `exchanges` are those of `designs.maximin_latin_hypercube`. More sites leave the first unchanged.
        """
        require_count(runs, "runs")
        designs, parameters = [], require_count(parameters, "parameters")
        with progress("Designing", require_count(sites, "sites")) as bar:
            for own in generator(seed, 52).integers(2**62, size=sites).tolist():
                designs.append(maximin_latin_hypercube(runs, parameters, bounds=bounds, exchanges=exchanges, seed=own))
                bar.update()
        return torch.stack(designs)

    def fit(self, sites: Any, theta: Any, y: Any) -> Self:
        """Fit a surrogate at each site. After Ctrl-C the emulator holds the best so far, once every site has one.

        Args:
            sites: The controls (S, C) at which there are, or will be, measurements.
            theta: The parameters of each run (S, runs, P), a list with (runs, P) for each site, or one (runs, P)
                design that all sites share.
            y: The outputs (S, runs), or a list with a vector for each site. NaN marks a failed run.
        """
        device = self.device or next((value.device for value in (sites, theta, y) if isinstance(value, Tensor)), None)
        points = read_sites(sites, device)
        runs = read_runs(theta, y, len(points), points.device)
        sizes = [len(values) ** 2 for values in runs.y]
        what, remedy = f"exact GPs at {len(points)} sites", "use fewer runs at each site, or Emulator"
        require_memory(sum(sizes) + 6 * max(sizes), what, remedy, points.device)
        inputs = InputSpace.of(torch.cat(runs.theta), runs.names)
        units = [inputs.to_unit(design) for design in runs.theta]
        means = [values[0] + (values - values[0]).mean() for values in runs.y]  # exact for a constant output
        centred = [values - mean for values, mean in zip(runs.y, means, strict=True)]
        logs, interrupted = estimate(units, centred, self.kernel, self.nugget, self.seed, self.executor)
        models = []
        for unit, values, mean, row in zip(units, runs.y, means, np.exp(logs), strict=True):
            group = Group(unit.new_tensor(row[:-1]), self.kernel, float(self.nugget or row[-1]), 0, 1)
            trend = torch.nn.functional.pad(mean.reshape(1, 1), (0, 0, 0, unit.shape[1]))
            models.append(WeightModel(unit, values[:, None], [group], trend=trend))
        self.inputs_, self.sites_, self.site_names_ = inputs, points, column_names(sites)
        self.models_, self.failed_ = models, runs.failed
        if interrupted:
            raise KeyboardInterrupt
        return self

    def predict(self, theta: Any, *, neighbors: int | None = None) -> Prediction:
        """The simulator's outputs (Q, S) at every site, for parameters (Q, P).

        With `neighbors`, each surrogate conditions on only that many of its runs, the nearest to the query.
        """
        neighbors = None if neighbors is None else require_count(neighbors, "neighbors", 3)
        unit, count = self.inputs_.queries(theta, "theta"), len(self.models_)
        if unit.requires_grad and torch.is_grad_enabled():
            mean, variance = self.moments(unit, range(count), neighbors)
        else:
            mean, variance = (unit.new_tensor(part) for part in self.moments(as_numpy(unit), range(count), neighbors))
        zeros, ones = unit.new_zeros(count), unit.new_ones(count)
        return Prediction(OutputSpace((count,), zeros, ones.diag(), zeros, ones), mean, variance)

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

    def summary(self) -> str:
        """A few lines on the runs and on how the surrogates differ between sites."""
        groups, runs = [model.groups[0] for model in self.models_], [len(model.x) for model in self.models_]
        nuggets, ranges = [group.nugget for group in groups], as_numpy(1 / torch.stack([g.scales for g in groups]))
        lines = [
            f"OnSiteEmulator: {len(runs)} site(s), {self.sites_.shape[1]} control(s), {ranges.shape[1]} parameter(s)",
            f"Runs: {sum(runs):,} used, {sum(map(len, self.failed_)):,} failed; at a site {_spread(runs, '.0f')}",
            f"Kernel: {self.kernel}, with nugget {_spread(nuggets, '.2g')}",
        ]
        for label, column, varies in zip(self.inputs_.labels, ranges.T, self.inputs_.varying, strict=True):
            lines += [f"Range in {label}, as a share of the design: {_spread(column, '.3g')}"] if varies else []
        if rough := [site for site, nugget in enumerate(nuggets) if nugget > 0.01]:
            lines.append(f"Sites whose surrogates smooth the runs (nugget above 0.01): {listing(rough)}")
        return "\n".join(lines)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        emulator = super()._from_state(state)
        sites, parameters = emulator.sites_, len(emulator.inputs_.low)
        require_shapes("OnSiteEmulator", sites_=(sites, (len(emulator.models_), sites.shape[-1])))
        if any(model.x.shape[1] != parameters or model.weights.shape[1] != 1 for model in emulator.models_):
            raise InputError(f"OnSiteEmulator.models_ must each map {parameters} parameter(s) to one output")
        return emulator


def _spread(values: Any, style: str) -> str:
    low, median, high = (format(value, style) for value in np.quantile(values, [0, 0.5, 1]))
    return median if low == high else f"{low} to {high} (median {median})"
