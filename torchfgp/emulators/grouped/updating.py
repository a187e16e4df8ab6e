"""Adding runs to a fitted emulator without estimating anything again."""

import dataclasses
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchfgp._checks import as_tensor
from torchfgp.emulators.grouped.selection import LARGEST_EXACT
from torchfgp.ensemble import missing
from torchfgp.ensemble.inputs import match_columns
from torchfgp.ensemble.runs import KEPT_VALUES, Ensemble, Runs, contrasts, distinct, merge, read_ensemble
from torchfgp.errors import InputError

if TYPE_CHECKING:
    from torchfgp.emulators.grouped.emulator import Emulator


def updated(emulator: "Emulator", x: Any, y: Any) -> dict[str, Any]:
    """The emulator's attributes that change when runs are added."""
    inputs, outputs, model, runs = emulator.inputs_, emulator.outputs_, emulator.model_, emulator.runs_
    design = inputs.read(x)
    values = as_tensor(match_columns(y, outputs.names, "y"), "y", design.device)
    values = values[None] if len(design) == 1 and values.shape == outputs.shape else values
    if values.shape[1:] != outputs.shape and values.shape[1:] != outputs.mean.shape:
        raise InputError(f"y must have shape {(len(design), *outputs.shape)}, as in the fit, not {tuple(values.shape)}")
    if (inputs.from_unit(inputs.to_unit(design)) - design).abs().gt(1e-9 * design.abs())[:, ~inputs.varying].any():
        raise InputError("x varies an input that was constant in the fit; call fit with all the runs")
    inputs.warn_outside(design, "x", "call refit(), or default priors and bounds will keep to the old range")
    data = read_ensemble(design, values, transform=outputs.transform)
    unit = torch.cat([model.x, inputs.to_unit(data.x)])
    first, site = distinct(torch.cat([runs.sites, data.x]) * inputs.varying)
    n, new_site = len(model.x), site[len(model.x) :]
    if len(data.x):
        weights = _weights(emulator, data, unit[n:])
        counts = None if model.counts is None else torch.cat([model.counts, torch.ones_like(weights[:, 0])])
        averages, counts = merge(torch.cat([model.weights, weights]), site, counts)
        if not emulator.summary_.noise_sd:
            whole = torch.from_numpy(~data.partial).to(unit.device)
            contrasts(weights[whole], averages, counts, new_site[whole], "refit() would allow for that noise")
        outgrown = model.neighbors is None and emulator.neighbors is None and len(first) > LARGEST_EXACT
        model = dataclasses.replace(
            model, x=unit[first], weights=averages, counts=counts, neighbors=200 if outgrown else model.neighbors
        )
    more = Runs.of(data, new_site, emulator.seed, max(0, KEPT_VALUES - runs.y.numel()))
    failed_rows = runs.failed_rows + [len(runs.x) + len(runs.failed_rows) + row for row in more.failed_rows]
    more = dataclasses.replace(more, kept=more.kept + len(runs.x))
    joined = {
        name: torch.cat([getattr(runs, name), getattr(more, name)]) for name in ("x", "site", "kept", "y", "failed_x")
    }
    summary = dataclasses.replace(
        emulator.summary_,
        runs=len(joined["x"]),
        distinct_runs=len(first),
        failed_rows=failed_rows,
        partial_runs=emulator.summary_.partial_runs + int(data.partial.sum()),
        neighbors=None if model.neighbor_count() == len(first) else model.neighbors,
    )
    return {"model_": model, "runs_": Runs(**joined, failed_rows=failed_rows), "summary_": summary}


def _weights(emulator: "Emulator", data: Ensemble, unit: Tensor) -> Tensor:
    """The new runs' weights (N, R), with any gaps filled from the emulator's own prediction."""
    outputs = emulator.outputs_
    centred = data.y.whole() - outputs.mean
    if data.partial.any():
        rows = torch.from_numpy(data.partial).to(unit.device)
        mean, variance = emulator.model_.moments(unit[rows])
        floor = 1e-3 * variance.mean(0) @ outputs.basis.square() + 1e-200
        centred[rows] = missing.fill(centred[rows], outputs.basis, mean, variance, outputs.residual_variance + floor)
    return centred @ emulator.projector_.T
