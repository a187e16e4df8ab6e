"""Runs that lack some outputs: filling their gaps, and keeping the doubt that the filled values deserve."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.bases.pca import descending_eigh, signed
from torchfgp.emulators.grouped import selection
from torchfgp.emulators.grouped.preparation import Prepared
from torchfgp.ensemble import missing
from torchfgp.ensemble.runs import merge
from torchfgp.ensemble.spacing import some_rows
from torchfgp.gp import Group, WeightModel
from torchfgp.gp.surfaces import Nearby

_NEIGHBORS = 60
_STRETCHES = 8  # sets of outputs that tend to be missing together
_FUNCTIONS = 4  # for the doubt in each
_CENTRES = 1000


class Doubt(NamedTuple):
    """Further basis functions (F, D) whose weights have no mean, and the variances of those across the inputs."""

    basis: Tensor
    variances: Nearby


def refilled(prepared: Prepared) -> Prepared:
    """Fill the gaps again, now that a pilot emulator says what the other runs expect of each run."""
    standardised, rules = prepared.standardised, prepared.rules()
    assert standardised.gappy is not None
    pilot = selection.pilot(selection.first_standing(prepared.trials().on_all_runs(), rules), rules)
    layout = pilot.best.layout
    rows = torch.from_numpy(prepared.data.partial).to(prepared.x.device)
    mean, spread = pilot.model.leave_one_out(prepared.runs.site[rows], _NEIGHBORS)
    residual = layout.residual + layout.residual.mean() + 1e-6 * float(spread.sum(1).mean()) + 1e-30
    filled = standardised.gappy.clone()
    filled[rows] = missing.fill(filled[rows], layout.basis, mean, spread, residual)
    return prepared.with_outputs(standardised.filled(filled, prepared.data.moments.variance > 0))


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

    def padded(values: Tensor | None) -> Tensor | None:
        return None if values is None else torch.nn.functional.pad(values, (0, extra))

    variances = torch.nn.functional.pad(doubt.variances.values, (width, 0))
    noise = None if model.noise is None else dataclasses.replace(model.noise, variance=padded(model.noise.variance))
    return dataclasses.replace(
        model,
        weights=padded(model.weights),
        groups=[*model.groups[:-1], dataclasses.replace(model.groups[-1], stop=width + extra)],
        trend=padded(model.trend),
        amplitude=padded(model.amplitude),
        noise=noise,
        doubt=dataclasses.replace(doubt.variances, values=variances),
    )
