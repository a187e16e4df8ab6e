"""Checking a chosen model on held-out runs: its error at new inputs, the simulator's noise, and its intervals."""

import dataclasses
import math
import statistics
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp.emulators import intervals
from torchfgp.emulators.grouped.choice import Choice
from torchfgp.emulators.grouped.preparation import Prepared
from torchfgp.emulators.grouped.varying_noise import average_variance
from torchfgp.ensemble import holdout
from torchfgp.ensemble.correlation import error_correlation
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.gp import WeightModel
from torchfgp.gp.surfaces import Noise

_CASES_TO_CALIBRATE = 1500
_CASES_TO_REPORT = 400
_LEAST_CASES = 64
_MOST_VALUES = 2**23
_LEAST_REPEATS = 5  # degrees of freedom from which repeats measure the noise better than a nugget does
_NOISY_SHARE = 0.6  # without repeats, noise is what the GP leaves unexplained, if that is most of the error,
_NUGGET_SHARE = 0.01  # and not just what the basis leaves out,
_SIZEABLE = 1e-4  # and the error is not as small as this beside the outputs
_TINY = 1e-300


class Assessment(NamedTuple):
    """A model with checked variances, and what the check found. Errors are on the transformed scale."""

    model: WeightModel
    outputs: OutputSpace
    rmse: float
    rmse_in_units: float
    rmse_by_split: list[float]  # what each of the design's tested splits adds
    noise_sd: float
    coverage: float
    worst_share: float  # of the squared error, in the worst hundredth of the cases


class _HeldOut(NamedTuple):
    """T cases and their predictions."""

    cases: holdout.Cases
    runs: np.ndarray  # (T,), among all N
    sites: Tensor  # (T,)
    mean: Tensor  # (T, R)
    latent: Tensor  # (T, R), the variance of the mean response
    noise: Tensor  # (T, R), what a single run adds to that
    noise_factor: Tensor  # (T, 1)
    truth: Tensor  # (T, D), centred

    def only(self, chosen: np.ndarray) -> "_HeldOut":
        index = torch.from_numpy(chosen).to(self.sites.device)
        return _HeldOut(self.cases.only(chosen), self.runs[chosen], *(part[index] for part in self[2:]))

    def errors(self, outputs: OutputSpace) -> Tensor:
        """(T, D), with NaN where a run has no value."""
        return self.truth - self.mean @ outputs.basis

    def variances(self, outputs: OutputSpace) -> Tensor:
        """Those (T, D) predicted for the errors."""
        return ((self.latent + self.noise) @ outputs.squared_basis).add_(outputs.residual_at(self.noise_factor))


def assess(prepared: Prepared, choice: Choice, outputs: OutputSpace, projector: Tensor) -> Assessment:
    """Predict runs from the others, as the design says to hold them out, and correct the variances by the errors.

    Args:
        prepared: The ensemble.
        choice: The model.
        outputs: Its output space, not yet inflated.
        projector: From centred outputs to weights (R, D).
    """
    calibrates = prepared.options.intervals == "calibrated"
    model, held = _with_noise(prepared, choice, _predict(prepared, choice, outputs))
    shares = _shares_of_error(prepared, choice, model, held, outputs)
    held = _in_proportion(held, shares, prepared)
    if calibrates:
        model, held = _with_tilt(model, held, outputs, slopes=not prepared.design.by_level)
    errors, variances = held.errors(outputs), held.variances(outputs)

    # Noise that was measured cannot have been overfitted.
    latent_share = _total(held.latent, outputs) / max(float(variances.mean(0).sum()), _TINY)
    fitted_share = 1.0 if model.noise is None and prepared.noise is None else latent_share
    optimism = [math.sqrt(1 + fitted_share * (factor**2 - 1)) for factor in choice.optimism]
    widening = optimism[1] if model.noise is None else 1.0
    if calibrates:
        inflation, dof = intervals.calibrated(widening * errors, variances)
        coverage = _crossed_coverage(widening * errors, variances)
    else:
        dof = math.inf if model.amplitude is not None else max(3.0, float(model.neighbor_count()))
        inflation = torch.full_like(outputs.mean, 1 / (1 - 2 / dof))
        coverage = intervals.coverage(errors, variances, inflation, dof)
    if calibrates and model.noise is not None:
        model = _with_latent_times(model, choice.optimism.standardised**2)

    weight_variance = held.latent + held.noise
    correlation = error_correlation(
        widening * errors, weight_variance, outputs.basis, outputs.residual_variance, inflation, projector
    )
    outputs = dataclasses.replace(outputs, inflation=inflation, dof=dof, correlation=correlation)
    rmse = optimism[0] * math.sqrt(shares.squared_error)
    return Assessment(
        model,
        outputs,
        rmse,
        _in_units(held, outputs, rmse),
        [optimism[0] * math.sqrt(part) for part in shares.by_split],
        _noise_sd(prepared, choice._replace(model=model), held, outputs, rmse),
        coverage,
        _worst_share(errors),
    )


def _total(variance: Tensor, outputs: OutputSpace) -> float:
    """The mean over cases of the weights' variances (T, R), summed over the outputs."""
    return float(variance.mean(0) @ (outputs.squared_basis @ outputs.inflation))


def _predict(prepared: Prepared, choice: Choice, outputs: OutputSpace) -> _HeldOut:
    """Cases that had no say in the model, as far as any did not, each predicted by a mean that never trained on it."""
    options, design, site = prepared.options, prepared.design, as_numpy(prepared.runs.site)
    folds = choice.model.honest_folds()
    eligible = torch.cat([rows for rows, _ in folds])
    if choice.model.learnt_mean is None and choice.spared is not None and len(choice.spared):
        eligible = choice.spared
    runs = np.arange(len(site)) if len(eligible) == len(design.x) else np.flatnonzero(np.isin(site, as_numpy(eligible)))
    runs = generator(options.seed, 4).permutation(runs)
    most = _CASES_TO_CALIBRATE if options.intervals == "calibrated" else _CASES_TO_REPORT
    most = min(most, max(_LEAST_CASES, _MOST_VALUES // len(outputs.mean)))
    cases = holdout.draw_cases(design, site[runs[: 1000 * most]], most)
    cases = cases.only(np.argsort(runs[cases.place], kind="stable"))

    device = choice.model.x.device
    sites = torch.from_numpy(cases.rows).to(device)
    parts = choice.model.weights.new_empty(3, len(sites), len(outputs.basis))
    for rows, model in folds:
        own = np.isin(cases.rows, as_numpy(rows)) if len(folds) > 1 else np.ones(len(sites), bool)
        if own.any():
            mask = torch.from_numpy(own).to(device)
            parts[:, mask] = torch.stack(model.left_out(sites[mask], mates=cases.only(own).mates(design, device)))
    chosen, copy_of = np.unique(runs[cases.place], return_inverse=True)
    truth = (prepared.data.y.only(chosen).whole() - outputs.mean)[torch.from_numpy(copy_of).to(device)]
    truth = outputs.hide(truth)
    mean, latent, nugget = parts
    return _HeldOut(cases, runs[cases.place], sites, mean, latent, nugget, torch.ones_like(truth[:, :1]), truth)


def _with_noise(prepared: Prepared, choice: Choice, held: _HeldOut) -> tuple[WeightModel, _HeldOut]:
    """The model with a noise of its own in place of the nugget's, if that was measured or varies with the inputs."""
    model, measured, shape = choice.model, prepared.noise, choice.noise_shape
    if measured is not None and measured.precision is None:
        repeats = int((torch.bincount(prepared.runs.site)[measured.sites] - 1).sum())
        measured = measured if repeats >= _LEAST_REPEATS else None
    is_known = measured is not None and measured.precision is not None
    if (measured is None and shape is None) or (prepared.options.intervals == "model" and not is_known):
        return model, held
    factor = held.noise_factor if shape is None else shape.factor(model.x[held.sites])[:, None]
    if measured is None:  # the errors say how large the noise is, and the GP how much of them it makes up
        repeats_at = torch.bincount(prepared.runs.site)[held.sites, None]
        expected = (held.latent + held.noise * factor / repeats_at).clamp_min(_TINY)
        variance = held.noise.mean(0) * ((model.weights[held.sites] - held.mean).square() / expected).mean(0)
    else:
        variance = average_variance(measured, shape, model.x, choice.layout.mixing)
    if measured is not None and measured.precision is not None:
        factor = 1 / measured.precision[torch.from_numpy(held.runs).to(factor.device), None]
    noise = Noise(variance) if shape is None else Noise(variance, shape.bumps, shape.offset)
    return model.with_variances(noise=noise), held._replace(noise=factor * variance, noise_factor=factor)


class _Shares(NamedTuple):
    by_split: list[float]  # mean squared errors at new inputs
    squared_error: float  # their sum, with the noise counted once


def _shares_of_error(
    prepared: Prepared, choice: Choice, model: WeightModel, held: _HeldOut, outputs: OutputSpace
) -> _Shares:
    """A new input is new in every split at once, so their errors add up. A level's is first scaled to a new value's."""
    design = prepared.design
    squared = held.errors(outputs).square()
    if len(design.tested) == 1 and not design.by_level:
        return _Shares([], float(squared.nanmean()))
    new = choice.inputs.to_unit(model.x.new_tensor(holdout.between_levels(design, held.cases, prepared.options.seed)))
    by_split, floors = [], []
    for position, split in enumerate(design.tested):
        own = torch.from_numpy(held.cases.split == position).to(new.device)
        expected = float(held.variances(outputs)[own].mean(0).sum())
        ratio = float(squared[own].nanmean()) / max(expected, _TINY)
        latent = _total(held.latent[own], outputs)
        at_new = (
            _total(model.moments(new[own][:_CASES_TO_REPORT], noise=False)[1], outputs) if split.by_level else latent
        )
        by_split.append(ratio * at_new)
        floors.append(ratio * max(0.0, expected - latent))
    floor = float(np.average(floors, weights=np.add(by_split, _TINY)))
    return _Shares(by_split, sum(by_split) + floor)


def _in_proportion(held: _HeldOut, shares: _Shares, prepared: Prepared) -> _HeldOut:
    """The cases of each split, as many as it matters. New settings always do, since queries may keep to the levels."""
    if len(shares.by_split) < 2:
        return held
    weights = np.array(shares.by_split) / max(*shares.by_split, _TINY)
    weights = np.where([split.by_level for split in prepared.design.tested], weights, 1.0)
    draws = generator(prepared.options.seed, 9).random(len(held.sites))
    return held.only(np.flatnonzero(draws <= weights[held.cases.split])) if weights.max() else held


def _with_tilt(model: WeightModel, held: _HeldOut, outputs: OutputSpace, slopes: bool) -> tuple[WeightModel, _HeldOut]:
    """The GPs' own variances scaled to their errors. Repeats share the error of their average, and so count once."""
    once = held.only(np.unique(held.cases.rows + held.cases.split * len(model.x), return_index=True)[1])
    errors = model.weights[once.sites] - once.mean
    of_average = once.noise / once.noise_factor * model.looseness[once.sites, None]
    tilt = None
    if model.noise is not None:
        tilt = intervals.level_beside_noise(model, errors, once.latent, of_average)
    elif slopes:
        tilt = intervals.tilt(model, once.sites, errors, once.latent + of_average)
    model = model.with_variances(tilt=tilt)
    factor = model.tilted(model.x[held.sites])[:, model.group_of]
    noise = held.noise if model.noise is not None else held.noise * factor
    return model, held._replace(latent=held.latent * factor, noise=noise)


def _with_latent_times(model: WeightModel, factor: float) -> WeightModel:
    assert model.tilt is not None
    return model.with_variances(tilt=torch.cat([model.tilt[:1] + math.log(factor), model.tilt[1:]]))


def _crossed_coverage(errors: Tensor, variances: Tensor) -> float:
    """That of intervals which are calibrated on half of the cases and counted on the other half."""
    even, odd = slice(0, None, 2), slice(1, None, 2)
    return statistics.fmean(
        intervals.coverage(errors[counted], variances[counted], *intervals.calibrated(errors[seen], variances[seen]))
        for counted, seen in ((even, odd), (odd, even))
    )


def _worst_share(errors: Tensor) -> float:
    squared = errors.square().nansum(1)
    return float(squared.topk(-(-len(squared) // 100)).values.sum() / squared.sum().clamp_min(_TINY))


def _in_units(held: _HeldOut, outputs: OutputSpace, rmse: float) -> float:
    """The RMSE of the median in the user's units, given that on the transformed scale."""
    if outputs.transform is None:
        return rmse
    errors = held.errors(outputs)
    errors = errors * (rmse / max(float(errors.square().nanmean().sqrt()), _TINY))
    truth = held.truth + outputs.mean
    missed = outputs.transform.inverse(truth) - outputs.transform.inverse(truth - errors)
    return float(missed.square().nanmean().sqrt())


def _noise_sd(prepared: Prepared, choice: Choice, held: _HeldOut, outputs: OutputSpace, rmse: float) -> float:
    """The root mean variance of the simulator's noise; zero if it seems deterministic."""
    cells = len(outputs.mean) if outputs.mask is None else int((~outputs.mask).sum())
    if prepared.noise is not None:
        return math.sqrt(float(prepared.noise.variance @ prepared.standardised.scale.square()) / cells)
    everything = max(float(held.variances(outputs).mean(0) @ outputs.inflation), _TINY)
    from_nuggets = _total(held.noise, outputs) / everything
    share = from_nuggets + float(outputs.residual_variance @ outputs.inflation) / everything
    is_sizeable = rmse > _SIZEABLE * float(held.truth.square().nanmean().sqrt())
    seems_noisy = is_sizeable and share > _NOISY_SHARE and from_nuggets > _NUGGET_SHARE
    may_be_noisy = prepared.options.estimator is None and choice.seems_noisy is not False
    noisy = choice.model.noise is not None or (seems_noisy and may_be_noisy)
    return rmse * math.sqrt(min(1.0, share)) if noisy else 0.0
