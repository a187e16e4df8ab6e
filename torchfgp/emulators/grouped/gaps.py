"""Runs that lack some outputs: filling their gaps, and keeping the doubt that the filled values deserve."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.bases.pca import descending_eigh, signed
from torchfgp.bases.rows import Rows
from torchfgp.emulators.grouped import selection
from torchfgp.emulators.grouped.preparation import Prepared, prepare
from torchfgp.ensemble import missing
from torchfgp.ensemble.runs import Moments, merge
from torchfgp.ensemble.spacing import some_rows
from torchfgp.gp import Group, WeightModel
from torchfgp.gp.estimation.leave_one_out import for_exact
from torchfgp.gp.surfaces import Nearby
from torchfgp.gp.warping import warp

_NEIGHBORS = 60
_COMPLETE_RUNS_FOR_AN_INPUT = 4
_STRETCHES = 8  # sets of outputs that tend to be missing together
_FUNCTIONS = 4  # for the doubt in each
_CENTRES = 1000


class Doubt(NamedTuple):
    """Further basis functions (F, D) whose weights have no mean, and the variances of those across the inputs."""

    basis: Tensor
    variances: Nearby


class _Expected(NamedTuple):
    """What an emulator expects of P partial runs: standardised outputs `centre + weights @ basis`, give or take."""

    centre: Tensor | float  # (D,)
    basis: Tensor  # (R, D)
    mean: Tensor  # (P, R)
    variance: Tensor  # (P, R)
    residual: Tensor  # (D,)

    def misses(self, gappy: Tensor) -> float:
        """The mean size of the errors in the values (P, D) that the runs do have."""
        return float((gappy - self.centre - self.mean @ self.basis).square().nanmean(1).sqrt().mean())

    def filling(self, gappy: Tensor) -> Tensor:
        """The runs (P, D) with their gaps filled."""
        residual = self.residual + self.residual.mean() + 1e-6 * float(self.variance.sum(1).mean()) + 1e-30
        return self.centre + missing.fill(gappy - self.centre, self.basis, self.mean, self.variance, residual)


def refilled(prepared: Prepared) -> Prepared:
    """Fill the gaps again, now that an emulator can say what the other runs expect of each run.

    That is one on all the runs as first filled, or one on the complete runs alone: whichever predicts better.
    """
    standardised = prepared.standardised
    assert standardised.gappy is not None
    partial = torch.from_numpy(prepared.data.partial).to(prepared.x.device)
    gappy = standardised.gappy[partial]
    rivals = [_from_all_runs(prepared, partial)]
    if len(prepared.runs.site[~partial].unique()) >= _COMPLETE_RUNS_FOR_AN_INPUT * (1 + prepared.x.shape[1]):
        rivals.append(_from_complete_runs(prepared, partial, standardised.gappy[~partial]))
    filled = standardised.gappy.clone()
    filled[partial] = min(rivals, key=lambda rival: rival.misses(gappy)).filling(gappy)
    return prepared.with_outputs(standardised.filled(filled, prepared.data.moments.variance > 0))


def _from_all_runs(prepared: Prepared, partial: Tensor) -> _Expected:
    rules = prepared.rules()
    pilot = selection.pilot(selection.first_standing(prepared.trials().on_all_runs(), rules), rules)
    layout = pilot.best.layout
    mean, variance = pilot.model.leave_one_out(prepared.runs.site[partial], _NEIGHBORS)
    return _Expected(0.0, layout.basis, mean, variance, layout.residual)


def _from_complete_runs(prepared: Prepared, partial: Tensor, values: Tensor) -> _Expected:
    """Given their standardised outputs (C, D). First fillings can be so poor as to spoil the basis and the kernel."""
    data = prepared.data
    moments = Moments(torch.full_like(values[0], len(values)), values.mean(0), values.var(0, correction=0))
    complete = data._replace(
        x=data.x[~partial],
        y=Rows(values, values.device),
        moments=moments,
        partial=np.zeros(len(values), bool),
        sd=None,
        transform=None,
    )
    options = dataclasses.replace(prepared.options, basis=None, groups="shared", windows=None, scaling="overall")
    own = prepare(options, complete, None)
    rules = own.rules()
    standing = selection.first_standing(own.trials().on_all_runs(), rules)
    for step in selection.SHARED_STEPS:
        standing = step(standing, rules)
    layout, groups, _ = standing.best
    model = standing.trials.model(layout, for_exact(groups, min(standing.neighbors, rules.runs)))
    queries = warp(prepared.x[prepared.runs.site[partial]], prepared.x.new_tensor(standing.trials.bends))
    mean, variance = model.moments(queries, standing.neighbors)
    scale = own.standardised.scale
    return _Expected(moments.mean, layout.basis * scale, mean, variance, layout.residual * scale.square())


def doubt_of(prepared: Prepared, x: Tensor, shared: Group) -> Doubt | None:
    """How wrong the filled values may be, at distinct runs (n, c).

    For each stretch of outputs, a GP on only the runs that have it predicts the runs that lack it. The expected squared
    error of the filled values under that GP is their doubt.
    """
    standardised, site = prepared.standardised, prepared.runs.site
    if standardised.gappy is None:
        return None
    values = merge(standardised.rows.whole(), site)[0]
    lacking = merge(standardised.gappy.isnan().double(), site)[0] == 1  # (n, D)
    centres = torch.from_numpy(some_rows(np.arange(len(x)), _CENTRES)).to(x.device)
    functions, doubts = [], []
    for outputs in _stretches(lacking[centres]):
        share = lacking[:, outputs].double().mean(1)  # (n,)
        known = share <= share.sort().values[max(1, len(x) // 20)]
        part = values[:, outputs] - values[known][:, outputs].mean(0)
        axes = _leading_axes(part[centres])
        weights = part @ axes.T
        group = dataclasses.replace(shared, nugget=max(shared.nugget, 1e-10), start=0, stop=len(axes))
        model = WeightModel(x[known], weights[known], [group], _NEIGHBORS, backend=prepared.options.backend)
        mean, variance = model.moments(x[centres])
        doubts.append((variance + (weights[centres] - mean).square()) * share[centres, None])
        functions.append(values.new_zeros(len(axes), values.shape[1]).index_copy_(1, outputs, axes))
    if not functions:
        return None
    points = x[centres] * shared.scales
    step = torch.cdist(points[:100], points).sort().values[:, 1].median().clamp_min(1e-12)
    return Doubt(torch.cat(functions), Nearby(points / step, shared.scales / step, torch.cat(doubts, 1)))


def _stretches(lacking: Tensor) -> list[Tensor]:
    """Sets of outputs that the same runs lack (n, D), by k-means from sets that are about equally often missing."""
    gappy = np.flatnonzero(as_numpy(lacking.any(0)))
    if not len(gappy):
        return []
    patterns = as_numpy(lacking.double()).T[gappy]
    counts = patterns.sum(1)
    label = np.minimum(_STRETCHES * counts // counts.max(), _STRETCHES - 1)
    for _ in range(5):
        means = np.stack([patterns[label == one].mean(0) for one in np.unique(label)])
        label = ((means**2).sum(1) - 2 * patterns @ means.T).argmin(1)
    return [torch.from_numpy(gappy[label == one]).to(lacking.device) for one in np.unique(label)]


def _leading_axes(values: Tensor) -> Tensor:
    """A few principal axes (F, k) of values (n, k)."""
    if values.shape[1] <= len(values):
        return signed(descending_eigh(values.T @ values)[1][:_FUNCTIONS])
    left = descending_eigh(values @ values.T)[1][:_FUNCTIONS]
    return signed(torch.linalg.qr((left @ values).T)[0].T)


def with_doubt(model: WeightModel, doubt: Doubt) -> WeightModel:
    """The model with a blank weight for each of the doubt's functions, at the end of its last group."""
    extra, width = len(doubt.basis), model.weights.shape[1]

    def padded(values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (0, extra))

    variances = torch.nn.functional.pad(doubt.variances.values, (width, 0))
    noise = None if model.noise is None else dataclasses.replace(model.noise, variance=padded(model.noise.variance))
    return dataclasses.replace(
        model,
        weights=padded(model.weights),
        groups=[*model.groups[:-1], dataclasses.replace(model.groups[-1], stop=width + extra)],
        trend=None if model.trend is None else padded(model.trend),
        amplitude=None if model.amplitude is None else padded(model.amplitude),
        noise=noise,
        doubt=dataclasses.replace(doubt.variances, values=variances),
    )
