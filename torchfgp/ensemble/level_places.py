"""Placing the levels of a categorical input on a line, by how they change the outputs.

Levels often stand for a hidden quantity, as metals do for a stiffness. With 0/1 columns alone a GP must learn each
level's departure from the rest afresh; given that line, it learns the quantity's effect from the runs of all levels.
The line is only one more column with a scale of its own, so a fit that has no use for it can ignore it.
"""

import dataclasses
import math

import numpy as np
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.levels import Levels
from torchfgp.ensemble.runs import Ensemble

_RUNS_A_LEVEL = 8  # with fewer on average, a run has so much say in its level's place that holding it out proves little
_RUNS_A_TERM = 3  # of the regression
_MOST_RUNS = 2000
_MOST_OUTPUTS = 256
_RIDGE = 1e-6


def with_places(data: Ensemble) -> InputSpace:
    """The ensemble's inputs, with places for the levels of those that have three or more, and enough runs."""
    levels = [own and Levels(own.labels, own.values) for own in data.inputs.levels]
    inputs = dataclasses.replace(data.inputs, levels=levels)
    wanted = [at for at, own in enumerate(levels) if own and 2 < len(own) <= len(data.x) / _RUNS_A_LEVEL]
    if not wanted:
        return data.inputs if not any(levels) else inputs
    effects = _column_effects(data, inputs)
    placed = list(levels)
    for column, own in enumerate(levels):
        if own is not None and column in wanted:
            placed[column] = dataclasses.replace(own, places=_line(effects[as_numpy(inputs.input_of) == column]))
    return dataclasses.replace(inputs, levels=placed)


def _column_effects(data: Ensemble, inputs: InputSpace) -> np.ndarray:
    """The coefficients (c, K) of the cube's columns in a regression of some standardised outputs on some runs."""
    runs = np.sort(generator(0, 3).permutation(len(data.x))[:_MOST_RUNS])
    step = math.ceil(data.y.shape[1] / _MOST_OUTPUTS)
    mean = as_numpy(data.moments.mean[::step])
    sd = as_numpy(data.moments.variance[::step].sqrt())
    sample = as_numpy(data.y.only(runs).gather(_every, step, len(mean)))
    outputs = np.nan_to_num((sample - mean) / np.where(sd > 0, sd, np.inf))
    unit = inputs.to_unit(as_numpy(data.x)[runs])
    real = unit[:, as_numpy(inputs.warpable)] - 0.5
    first, second = np.triu_indices(real.shape[1])
    if _RUNS_A_TERM * (inputs.width + len(first)) > len(runs):  # squares, without the products
        first = second = np.arange(real.shape[1])
    terms = np.c_[unit, real[:, first] * real[:, second]]
    terms = terms - terms.mean(0)
    gram = terms.T @ terms + _RIDGE * len(runs) * np.eye(terms.shape[1])
    return np.linalg.solve(gram, terms.T @ outputs)[: inputs.width]


def _every(block: Tensor, step: int) -> Tensor:
    return block[:, ::step]


def _line(effects: np.ndarray) -> list[float]:
    """The levels' scores (L,) on the first principal component of their effects (L, K), from 0 to 1."""
    scores = np.linalg.svd(effects - effects.mean(0), full_matrices=False)[0][:, 0]
    scores = scores if scores.argmin() < scores.argmax() else -scores
    return ((scores - scores.min()) / (np.ptp(scores) or 1.0)).tolist()
