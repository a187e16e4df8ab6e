"""Scales and nuggets of on-site surrogates: exact likelihoods, on ever larger random parts of each site's runs.

Each stage starts from the last one's optimum and curvature, so few evaluations are left to make at full size.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchfgp._checks import generator
from torchfgp._parallel import run_tasks
from torchfgp._support import progress, warn
from torchfgp.errors import ConvergenceWarning
from torchfgp.gp.estimation.marginal import Marginals

_SITES_AT_ONCE = 32
_FIRST_RUNS = 160  # the first stage has at most this many, or 20 for each parameter
_FIRST_SCALES, _FIRST_NUGGET = (1.0, 6.0), 1e-3
_LOG_SCALES, _LOG_NUGGETS = (-7.0, 7.0), (math.log(1e-8), math.log(100.0))
_PRIOR_SD = 3.0  # of a log scale; it only keeps a site with very few runs from the bounds
_TOLERANCE = 1e-3  # in log-likelihood for each run


class _Stage(NamedTuple):
    """A block of B sites at one stage, with the optimum of the stage before if there was one."""

    x: list[Tensor]
    y: list[Tensor]
    logs: np.ndarray | None  # (B, P + 1)
    curvature: np.ndarray | None  # (B, P + 1, P + 1), for each run


def estimate(
    x: list[Tensor], y: list[Tensor], kernel: str, nugget: float | None, seed: int, executor: Any
) -> tuple[np.ndarray, bool]:
    """Fit each site's unit-cube runs (n, P) and centred outputs (n,).

    Returns:
        Log scales and the log nugget (S, P + 1), and whether Ctrl-C cut the later stages short.
    """
    count, d, sizes = len(x), x[0].shape[1], [max(map(len, y))]
    while sizes[0] > max(_FIRST_RUNS, 20 * d):
        sizes.insert(0, -(-sizes[0] // 2))
    orders = [torch.from_numpy(generator(seed, 51).permutation(len(values))).to(values.device) for values in y]
    blocks = np.split(np.arange(count), range(_SITES_AT_ONCE, count, _SITES_AT_ONCE))
    logs, curvature, started = np.empty((count, d + 1)), np.empty((count, d + 1, d + 1)), False

    def stage(block: np.ndarray, size: int) -> _Stage:
        xs, ys = ([part[site][orders[site][:size]] for site in block] for part in (x, y))
        return _Stage(xs, ys, *((logs[block], curvature[block]) if started else (None, None)))

    with progress("Fitting on-site surrogates", len(sizes) * count) as bar:
        try:
            for size in sizes:
                results = run_tasks(executor, _improve, (kernel, nugget), [stage(block, size) for block in blocks])
                for block, result in zip(blocks, results, strict=True):
                    logs[block], curvature[block] = result
                    bar.update(len(block))
                started = True
        except KeyboardInterrupt:
            if not started:
                raise
            warn("the fit was interrupted, so some sites' scales come from a part of their runs", ConvergenceWarning)
            return logs, True
    return logs, False


def _improve(model: tuple[str, float | None], stage: _Stage) -> tuple[np.ndarray, np.ndarray]:
    """Maximise a block's likelihoods. The first stage tries a smooth and a rough start, and keeps the better."""
    (kernel, nugget), x, count = model, torch.cat(stage.x), len(stage.x)
    d, sizes = x.shape[1], np.array([len(values) for values in stage.y])
    rows = pad_sequence(list(torch.arange(len(x), device=x.device).split(sizes.tolist())), True, -1)
    values = pad_sequence([part / part.abs().max().clamp_min(1e-300) for part in stage.y], True)
    nuggets = _LOG_NUGGETS if nugget is None else (math.log(nugget),) * 2
    low, high = (np.array([_LOG_SCALES[end]] * d + [nuggets[end]]) for end in (0, 1))
    if stage.logs is None or stage.curvature is None:
        start = np.log([[scale] * d + [_FIRST_NUGGET] for scale in _FIRST_SCALES]).repeat(count, 0)
        curvature = np.tile(np.diag([1.0] * d + [0.05]), (len(start), 1, 1))
    else:
        start, curvature = stage.logs, stage.curvature
    tries, pull = len(start) // count, np.append(np.full(d, _PRIOR_SD**-2), 0)
    best = Marginals(x, rows.repeat(tries, 1), values.repeat(tries, 1), kernel).fit(
        start,
        low,
        high,
        lambda logs, _: (0.5 * logs**2 @ pull, logs * pull),
        tolerance=_TOLERANCE * sizes.max(),
        longest_step=np.array([1.0] * d + [3.0]),
        curvature=curvature * np.tile(sizes, tries)[:, None, None],
    )
    better = np.nan_to_num(best.value, nan=np.inf).reshape(tries, count).argmin(0) * count + np.arange(count)
    return best.point[better], best.curvature[better] / sizes[:, None, None]
