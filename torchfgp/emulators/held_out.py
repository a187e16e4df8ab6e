"""Copies of a fitted emulator that have not seen some of its runs, for tests of what is built on it."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp.emulators.base import require_ability
from torchfgp.ensemble import holdout
from torchfgp.ensemble.design import design_of

_FOLDS = 10
_MOST_FOLDS = 12  # in all, since an exact GP is factored anew for each


class HeldOut(NamedTuple):
    """K runs, and an emulator without them or their mates. It keeps the basis and the hyperparameters.

    Those saw the runs, so errors at new inputs are about `summary().optimism` times as large as at these.
    """

    emulator: Any
    rows: np.ndarray  # (K,) in `runs_.y`
    x: Tensor  # (K, d), in the user's units
    y: Tensor  # (K, D), in the user's units, with NaN in gaps


def held_out(emulator: Any, count: int, seed: int = 0) -> list[HeldOut]:
    """Up to `count` remembered runs, in as few folds as hold a tenth of the ensemble each; see `ensemble.holdout`."""
    require_ability(emulator, "gaussian_process", "holding runs out")
    runs, model = emulator.runs_, emulator.model_
    design = design_of(emulator.inputs_, runs)
    rng = generator(seed, 13)
    site = as_numpy(runs.site[runs.kept])
    plans = [(fold.left_out, fold.scored, model) for fold in holdout.folds(design, _FOLDS, seed)]
    if model.learnt_mean is not None:
        plans = [
            (left_out, np.intersect1d(scored, as_numpy(unseen)), honest)
            for (unseen, honest) in model.honest_folds()
            for left_out, scored in _within(design, as_numpy(unseen), seed)
        ]
    plans = [plans[place] for place in rng.permutation(len(plans))[:_MOST_FOLDS]]
    each = math.ceil(count / min(len(plans), len(design.tested) * 2 if design.by_level else 1))
    found: list[HeldOut] = []
    for left_out, scored, honest in plans:
        wanted = min(each, count - sum(len(fold.rows) for fold in found))
        rows = rng.permutation(np.flatnonzero(np.isin(site, scored)))[:wanted]
        if not len(rows) or len(left_out) > len(model.x) - 2:
            continue
        if not design.has_mates:
            left_out = np.unique(site[rows])
        without = copy.copy(emulator)
        without.model_ = honest.without(torch.from_numpy(left_out).to(model.x.device))
        index = torch.from_numpy(rows).to(model.x.device)
        found.append(HeldOut(without, rows, runs.x[runs.kept[index]], runs.y[index]))
    return found


def _within(design: Any, unseen: np.ndarray, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Folds that score only some rows, each about a tenth of the design."""
    count = max(1, round(_FOLDS * len(unseen) / len(design.x)))
    if not design.has_mates:
        return [(part, part) for part in np.array_split(generator(seed, 14).permutation(unseen), count)]
    folds = [(fold.left_out, np.intersect1d(fold.scored, unseen)) for fold in holdout.folds(design, _FOLDS, seed)]
    return sorted(folds, key=lambda fold: -len(fold[1]))[: count * len(design.tested)]
