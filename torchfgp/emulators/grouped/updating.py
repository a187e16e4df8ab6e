"""Adding runs to a fitted emulator without estimating anything again."""

import dataclasses

import torch
from torch import Tensor

from torchfgp._support import warn
from torchfgp.emulators.grouped.fitting import Fitted
from torchfgp.emulators.grouped.measured_noise import LEAST_FACTOR, known_variances
from torchfgp.emulators.grouped.options import Options
from torchfgp.emulators.grouped.refining import LARGEST_EXACT
from torchfgp.ensemble import missing
from torchfgp.ensemble.reading import Ensemble
from torchfgp.ensemble.runs import KEPT_VALUES, Runs, deviations, distinct, merge, warn_of_repeats
from torchfgp.errors import DataWarning, InputError
from torchfgp.gp import WeightModel

_NEIGHBORS_ONCE_OUTGROWN = 200
_MOST_NEW_CENTRES = 1000  # complete runs that one update lets dispel the doubt in gaps


def updated(fitted: Fitted, options: Options, data: Ensemble) -> Fitted:
    """The fit with further runs."""
    inputs, runs = fitted.inputs_, fitted.runs_
    _require_same_kind(fitted, data)
    every_x = torch.cat([data.x, data.failed_x])
    inputs.warn_outside(every_x, "x", "call refit(), or default priors and bounds will keep to the old range")
    first, site = distinct(torch.cat([runs.sites, data.x]) * inputs.varying)
    model = _with_runs(fitted, data, first, site) if len(data.x) else fitted.model_
    if model.neighbors is None and options.neighbors is None and len(first) > LARGEST_EXACT:
        model = dataclasses.replace(model, neighbors=_NEIGHBORS_ONCE_OUTGROWN)
    room = max(0, KEPT_VALUES - runs.y.numel())
    runs = runs.joined(Runs.of(data, site[len(fitted.model_.x) :], options.seed, room))
    summary = dataclasses.replace(
        fitted.summary_,
        runs=len(runs.x),
        distinct_runs=len(first),
        failed_rows=runs.failed_rows,
        partial_runs=fitted.summary_.partial_runs + int(data.partial.sum()),
        neighbors=None if model.neighbor_count() == len(first) else model.neighbors,
    )
    return fitted._replace(model_=model, runs_=runs, summary_=summary)


def _require_same_kind(fitted: Fitted, data: Ensemble) -> None:
    inputs = fitted.inputs_
    moved = (data.x - inputs.low).abs() > 1e-9 * data.x.abs()
    if moved[:, ~inputs.varying].any():
        raise InputError("x varies an input that was constant in the fit; call fit with all the runs")
    if data.sd is None and fitted.runs_.sd is not None:
        raise InputError("the fit was given each run's noise, so further runs need theirs too; pass sd=")
    if data.sd is not None and fitted.runs_.sd is None:
        raise InputError("sd needs a fit that was given its runs' noise too; call fit with all the runs and their sd")


def _with_runs(fitted: Fitted, data: Ensemble, first: Tensor, site: Tensor) -> WeightModel:
    """The model on its own n runs and N more. Those are `site` (n + N,) among the `first` distinct ones."""
    model = fitted.model_
    unit = fitted.inputs_.to_unit(data.x)
    weights = _weights(fitted, data, unit)
    counts = None
    if model.counts is not None or model.noise is not None:
        counts = torch.cat([1 / model.looseness, 1 / _noise_factors(fitted, data, unit)])
    every = torch.cat([model.weights, weights])
    complete = torch.from_numpy(~data.partial).to(unit.device)
    if not fitted.summary_.noise_sd:
        usable = torch.cat([complete.new_ones(len(model.x)), complete])
        if (found := deviations(every[usable], site[usable])) is not None:
            warn_of_repeats(len(found[1]), "refit() would allow for that noise")
    averages, counts = merge(every, site, counts)
    doubt = None if model.doubt is None else model.doubt.with_zeros_at(unit[complete][:_MOST_NEW_CENTRES])
    return dataclasses.replace(model, x=torch.cat([model.x, unit])[first], weights=averages, counts=counts, doubt=doubt)


def _noise_factors(fitted: Fitted, data: Ensemble, unit: Tensor) -> Tensor:
    """The new runs' noise variances (N,), over the average of the fit's."""
    noise = fitted.model_.noise
    if data.sd is None or noise is None:
        return fitted.model_.noise_factor(unit).clamp_min(LEAST_FACTOR)
    of_weights = (known_variances(data) * fitted.projector_.square().sum(0)).sum(1)
    return (of_weights / noise.variance.sum()).clamp_min(LEAST_FACTOR)


def _weights(fitted: Fitted, data: Ensemble, unit: Tensor) -> Tensor:
    """The new runs' weights (N, R), with any gaps filled from the emulator's own prediction."""
    outputs = fitted.outputs_
    centred = data.y.whole() - outputs.mean
    if data.partial.any():
        warn(
            f"{int(data.partial.sum())} of the new runs lack outputs, which are filled in and count as known; "
            "refit() allows for the doubt in them",
            DataWarning,
        )
        rows = torch.from_numpy(data.partial).to(unit.device)
        mean, variance = fitted.model_.moments(unit[rows])
        floor = 1e-3 * variance.mean(0) @ outputs.squared_basis + 1e-200
        centred[rows] = missing.fill(centred[rows], outputs.basis, mean, variance, outputs.residual_variance + floor)
    return centred @ fitted.projector_.T
