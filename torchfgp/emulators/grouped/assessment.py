"""Checking a fitted model against runs left out one at a time: its error, its coverage and the simulator's noise."""

import math
import statistics
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp.bases.rows import Rows
from torchfgp.emulators.intervals import LEVEL, calibrated, tilt
from torchfgp.emulators.prediction import student_quantile
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.runs import Runs, distinct
from torchfgp.gp import WeightModel

if TYPE_CHECKING:
    from torchfgp.emulators.grouped.emulator import Emulator

_MOST_VALUES = 2**23


class Assessment(NamedTuple):
    model: WeightModel  # with its tilt
    inflation: Tensor  # (D,)
    dof: float
    rmse: float
    noise_sd: float
    coverage: float


def assess(
    model: WeightModel,
    outputs: OutputSpace,
    runs: Runs,
    y: Rows,
    unscored: Tensor | None,
    optimism: tuple[float, float],
    options: "Emulator",
    repeats_differ: bool,
) -> Assessment:
    """Predict some runs from the others.

    Args:
        model: The weights' GPs.
        outputs: Their output space, not yet inflated.
        runs: The ensemble.
        y: Its transformed outputs.
        unscored: The model's rows that had no say in the hyperparameters; None or empty is to use any.
        optimism: The factors by which errors, and standardised errors, at scored runs understate new ones.
        options: The emulator's options.
        repeats_differ: Whether repeated runs showed the simulator to be noisy.
    """
    chosen = np.arange(len(runs.x))
    if unscored is not None and len(unscored):
        chosen = np.flatnonzero(np.isin(as_numpy(runs.site), as_numpy(unscored)))
    most = min(1500 if options.intervals == "calibrated" else 400, max(64, _MOST_VALUES // y.shape[1]))
    chosen = np.sort(generator(options.seed, 4).permutation(chosen)[:most])
    sites = runs.site[torch.from_numpy(chosen).to(runs.site.device)]
    mean, spread, nugget_part = model.leave_one_out_parts(sites)
    if options.intervals == "calibrated":
        once = distinct(sites[:, None].double())[0]
        expected = spread + nugget_part * model.looseness[sites, None]  # repeats share the error of their average
        model = model.with_tilt(tilt(model, sites[once], (model.weights[sites] - mean)[once], expected[once]))
        factor = model.tilted(model.x[sites])[:, model.group_of]
        spread, nugget_part = spread * factor, nugget_part * factor
    squares = outputs.basis.square()
    variances = ((spread + nugget_part) @ squares).add_(outputs.residual_variance)
    if repeats_differ:  # they measure the noise, so only the rest of the error can have been overfitted
        latent = float((spread.mean(0) @ squares).sum() / variances.mean(0).sum().clamp_min(1e-300))
        optimism = math.sqrt(1 + latent * (optimism[0] ** 2 - 1)), math.sqrt(1 + latent * (optimism[1] ** 2 - 1))
    errors = (y.only(chosen).whole() - outputs.mean).sub_(mean @ outputs.basis).mul_(optimism[1])
    if options.intervals == "calibrated":
        inflation, dof = calibrated(errors, variances)
        halves = (slice(0, None, 2), slice(1, None, 2))
        coverage = statistics.fmean(
            [
                _coverage(errors[a], variances[a], *calibrated(errors[b], variances[b]))
                for a, b in (halves, halves[::-1])
            ]
        )
    else:
        dof = math.inf if model.amplitude is not None else max(3.0, float(model.neighbor_count()))
        inflation = torch.full_like(outputs.mean, 1 / (1 - 2 / dof))
        coverage = _coverage(errors, variances, inflation, dof)
    rmse = float(errors.square().nanmean().sqrt()) * optimism[0] / optimism[1]
    noise = (nugget_part.mean(0) @ squares + outputs.residual_variance) * inflation
    share = float(noise.sum() / (variances.mean(0) * inflation).sum().clamp_min(1e-300))
    # Without repeats, noise is a nugget that is neither tiny nor outweighed by the distance between runs.
    from_nuggets = float((nugget_part.mean(0) @ squares).sum() / variances.mean(0).sum().clamp_min(1e-300))
    sizeable = rmse > 1e-4 * math.sqrt(float((model.weights[sites].square().mean(0) @ squares).mean()))
    noisy = repeats_differ or (sizeable and share > 0.6 and from_nuggets > 0.01 and options.estimator is None)
    return Assessment(model, inflation, dof, rmse, rmse * math.sqrt(share) if noisy else 0.0, float(coverage))


def _coverage(errors: Tensor, variances: Tensor, inflation: Tensor, dof: float) -> float:
    reach = student_quantile(dof, 0.5 + LEVEL / 2) * (variances * inflation).sqrt()
    counted = ~errors.isnan() & (variances > 0)
    return float((errors.abs() <= reach)[counted].double().mean()) if counted.any() else 1.0
