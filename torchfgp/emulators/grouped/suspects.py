"""Runs that look corrupt: nothing in the other runs comes near to explaining them."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.emulators.grouped.preparation import Prepared
from torchfgp.ensemble.spacing import some_rows
from torchfgp.gp import Group, WeightModel

_LEAST_RUNS = 12
_SCREENED = 2000  # runs whose errors are looked at, besides the largest and the blank ones
_MOST = 20  # suspects, and at most a tenth of the runs
_SCORES = 24
_NEIGHBORS = 28
_STANDS_OUT = 6.0  # times the median error, for any run to be worth a second look
_GULF = 12.0  # a suspect's error over the largest of the innocent
_BLANK_GULF = 4.0  # a blank run's error over that of nineteen in twenty of the rest
_SIZEABLE = 0.2  # a suspect's error over the usual distance of a run from the median run


def find_suspects(prepared: Prepared, x: Tensor, shared: Group) -> np.ndarray:
    """The runs (S,), among all N, that a group's GP on the other distinct runs (n, c) misses by a gulf."""
    count = len(x)
    if count < _LEAST_RUNS or not prepared.source.variances.any():
        return np.zeros(0, int)
    scores = prepared.scores[:, :_SCORES]
    scores = scores - scores[torch.from_numpy(some_rows(np.arange(count))).to(x.device)].median(0).values
    sizes = as_numpy(scores.norm(dim=1))
    most = min(_MOST, count // 10)
    blank = _blank_sites(prepared)[:most]
    largest = np.argpartition(-sizes, most)[:most]
    screened = np.unique(np.concatenate([some_rows(np.arange(count), _SCREENED), largest, blank]))
    if count > 4 * _SCREENED:  # a search among all the runs would cost more than it could show
        among = np.union1d(some_rows(np.arange(count), 4 * _SCREENED), screened)
    else:
        among = np.arange(count)
    group = dataclasses.replace(shared, nugget=max(shared.nugget, 1e-10), start=0, stop=scores.shape[1])

    def errors_without(doubtful: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The screened runs' errors, given the others that are not doubtful, and how much larger they may be."""
        trusted = np.setdiff1d(among, doubtful)
        place = np.where(np.isin(screened, doubtful), -1, np.searchsorted(trusted, screened))
        rows, at, own = (torch.from_numpy(index).to(x.device) for index in (trusted, screened, place))
        neighbors = min(_NEIGHBORS, len(trusted) - 1)
        model = WeightModel(x[rows], scores[rows], [group], neighbors, backend=prepared.options.backend)
        mean, _, share = model.parts(x[at], exclude=own)
        loneliness = (share[:, 0] + group.nugget) / (share.median() + group.nugget)  # which excuses an error
        return as_numpy((mean - scores[at]).norm(dim=1)), as_numpy(loneliness.clamp_min(1).sqrt())

    errors = np.divide(*errors_without(blank[:0]))
    if errors.max() < _STANDS_OUT * np.median(errors) and not len(blank):
        return np.zeros(0, int)
    # A corrupt run spoils its neighbours' predictions too, so the worst are all set aside.
    missed, excuse = errors_without(np.union1d(screened[np.argsort(-errors)[:most]], blank))
    errors = missed / excuse
    ranked = np.sort(errors)[::-1][: most + 1]
    gulfs = np.flatnonzero(ranked[:-1] > _GULF * ranked[1:])
    beyond_gulf = errors >= ranked[gulfs[-1]] if len(gulfs) else np.zeros(len(errors), bool)
    is_blank = np.isin(screened, blank)
    wrongly_blank = is_blank & (errors > _BLANK_GULF * np.quantile(errors[~is_blank], 0.95))
    sites = screened[(beyond_gulf | wrongly_blank) & (missed > _SIZEABLE * np.median(sizes))]
    return np.flatnonzero(np.isin(as_numpy(prepared.runs.site), sites))


def _blank_sites(prepared: Prepared) -> np.ndarray:
    """The distinct runs whose outputs are all zero or all alike, unless that is usual for the simulator."""
    runs = prepared.runs
    values = as_numpy(runs.y)
    low = np.fmin.reduce(values, 1)  # of the values that are there
    blank = low == np.fmax.reduce(values, 1)
    blank[blank] = (low[blank] == 0) | (np.isfinite(values[blank]).sum(1) > 2)
    if blank.mean() > 0.1:
        return np.zeros(0, int)
    return np.unique(as_numpy(runs.site[runs.kept])[blank])
