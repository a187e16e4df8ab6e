"""Noise that varies with the inputs: finding it, and fitting again with each run weighted by its precision."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.emulators.grouped.measured_noise import LEAST_FACTOR, MeasuredNoise, independent_outputs
from torchfgp.emulators.grouped.preparation import Prepared
from torchfgp.emulators.grouped.standing import Standing
from torchfgp.ensemble.spacing import some_rows
from torchfgp.gp.estimation.noise_shape import Shape, Sizes, fit_noise_shape
from torchfgp.gp.surfaces import Bumps, Noise

_MOST_SIZES = 6000
_NEIGHBORS = 64
_NOISY_SHARE = 0.75  # of a held-out run's variance that the nugget must make up, for the simulator to seem noisy
_LEAST_NUGGET = 1e-7
_OFTEN_REPEATED = 0.3  # the share of distinct runs from which repeats alone show the noise's shape


class NoiseShape(NamedTuple):
    """The log of the noise's variance over its average is `bumps(x) + offset`."""

    bumps: Bumps
    offset: float

    def factor(self, x: Tensor) -> Tensor:
        """That multiple (n,) at points (n, c)."""
        return Noise(x[0, :0], self.bumps, self.offset).factor(x).clamp_min(LEAST_FACTOR)


def find_shape(prepared: Prepared, standing: Standing, last: NoiseShape | None = None) -> NoiseShape | None:
    """How the noise varies, if it clearly does. With the `last` answer, only its heights are fitted again."""
    measured, x = prepared.noise, standing.trials.x
    if measured is not None and (measured.precision is not None or len(measured.sites) >= _OFTEN_REPEATED * len(x)):
        some = torch.from_numpy(some_rows(np.arange(len(measured.sites)), _MOST_SIZES)).to(x.device)
        squares = measured.sizes[some]
        sizes = Sizes(x[measured.sites[some]], squares, measured.dof[some], torch.zeros_like(squares))
    elif last is not None or measured is not None or seems_noisy(standing):
        sizes = _sizes_of_errors(prepared, standing)
    else:
        return None
    varying = as_numpy(prepared.data.inputs.varying_columns)
    shape = fit_noise_shape(sizes, varying, prepared.options.seed, None if last is None else last.bumps.scales)
    return None if shape is None else _averaging_one(shape, x[prepared.runs.site])


def _averaging_one(shape: Shape, x: Tensor) -> NoiseShape:
    some = torch.from_numpy(some_rows(np.arange(len(x)))).to(x.device)
    return NoiseShape(shape.bumps, -float(shape.bumps(x[some]).exp().mean().log()))


def seems_noisy(standing: Standing) -> bool:
    """Whether the nugget makes up most of the variance of a held-out run."""
    trials, (layout, groups, _) = standing.trials, standing.best
    if max(group.nugget for group in groups) < _LEAST_NUGGET or not trials.runs.free[-1]:
        return False
    rows, _, mates = trials.judges.thinned(100)
    _, latent, nugget = standing.model.left_out(rows, min(_NEIGHBORS, len(trials.x) - 2) or 1, mates)
    sizes = layout.gram.diagonal()
    return float(nugget.mean(0) @ sizes) > _NOISY_SHARE * float((latent + nugget).mean(0) @ sizes)


def _sizes_of_errors(prepared: Prepared, standing: Standing) -> Sizes:
    """Squared leave-one-out errors of all the scores, as they would be for single runs."""
    trials, layout = standing.trials, standing.best.layout
    rows = torch.from_numpy(some_rows(np.arange(len(trials.x)), _MOST_SIZES)).to(trials.x.device)
    mean, latent, _ = standing.model.left_out(rows, standing.neighbors)
    errors = prepared.scores[rows] - mean @ (layout.basis @ prepared.source.projector.T)
    repeats = torch.bincount(prepared.runs.site)[rows]
    squares = errors.square().sum(1)
    alike = errors / squares.sqrt().clamp_min(1e-300)[:, None]
    dof = torch.full_like(squares, independent_outputs(alike.T @ alike))
    return Sizes(trials.x[rows], squares * repeats, dof, latent @ layout.gram.diagonal() * repeats)


def reweighted(prepared: Prepared, shape: NoiseShape, x: Tensor) -> Prepared:
    """The ensemble with its distinct runs, which are (n, c) once warped, weighted by their precisions."""
    factor = shape.factor(x)
    counts = torch.bincount(prepared.runs.site) / factor
    noise = prepared.noise
    if noise is not None and noise.precision is None:  # the draws must be those of the average noise again
        noise = noise._replace(draws=noise.draws / factor[noise.drawn_at].sqrt()[:, None])
    return dataclasses.replace(prepared, counts=counts, noise=noise)


def average_variance(measured: MeasuredNoise, shape: NoiseShape | None, x: Tensor, mixing: Tensor) -> Tensor:
    """The noise variance (R,) of the weights `scores @ mixing` where the factor is 1, for distinct runs (n, c)."""
    variance = ((measured.covariance @ mixing) * mixing).sum(0)
    if shape is None or measured.precision is not None:
        return variance
    ratios = measured.sizes / shape.factor(x[measured.sites])
    return variance * (ratios * measured.dof).sum() / measured.dof.sum()
