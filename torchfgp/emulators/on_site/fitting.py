"""Scales and nuggets of on-site surrogates: exact likelihoods, on ever larger random parts of each site's runs."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchfgp._checks import generator
from torchfgp._parallel import run_tasks
from torchfgp._support import progress, warn
from torchfgp._types import Executor
from torchfgp.errors import ConvergenceWarning
from torchfgp.gp.estimation.marginal import Marginals
from torchfgp.gp.estimation.optimize import Minimum
from torchfgp.gp.estimation.staged import better_of, stage_sizes

_SITES_AT_ONCE = 32
_FIRST_RUNS = 80  # the first stage has at least this many
_FIRST_RUNS_A_PARAMETER = 10
_SMOOTH_SCALE, _ROUGH_SCALE, _FIRST_NUGGET = 1.0, 6.0, 1e-3  # where the first stage's two searches start
_LOG_SCALES = (-7.0, 7.0)
_LOG_NUGGETS = (math.log(1e-8), math.log(100.0))
_NUGGET_CURVATURE, _NUGGET_STEP = 0.05, 3.0  # beside 1 for a log scale
_PRIOR_SD = 3.0  # of a log scale; it only keeps a site with very few runs from the bounds
_TOLERANCE = 1e-3  # in log-likelihood for each run


class _Stage(NamedTuple):
    """A block of B sites at one stage, with the optimum of the stage before if there was one."""

    x: list[Tensor]
    y: list[Tensor]
    logs: np.ndarray | None  # (B, P + 1)
    curvature: np.ndarray | None  # (B, P + 1, P + 1), for each run


def estimate(
    x: list[Tensor], y: list[Tensor], kernel: str, nugget: float | None, seed: int, executor: Executor | None
) -> tuple[np.ndarray, bool]:
    """Fit each site's unit-cube runs (n, P) and centred outputs (n,).

    Returns:
        Log scales and the log nugget (S, P + 1), and whether Ctrl-C cut the later stages short.
    """
    count, parameters = len(x), x[0].shape[1]
    sizes = stage_sizes(max(map(len, y)), max(_FIRST_RUNS, _FIRST_RUNS_A_PARAMETER * parameters))
    orders = [torch.from_numpy(generator(seed, 51).permutation(len(values))).to(values.device) for values in y]
    blocks = np.split(np.arange(count), range(_SITES_AT_ONCE, count, _SITES_AT_ONCE))
    logs = np.empty((count, parameters + 1))
    curvature = np.empty((count, parameters + 1, parameters + 1))
    started = False

    def stage(block: np.ndarray, size: int) -> _Stage:
        designs = [x[site][orders[site][:size]] for site in block]
        values = [y[site][orders[site][:size]] for site in block]
        return (
            _Stage(designs, values, logs[block], curvature[block]) if started else _Stage(designs, values, None, None)
        )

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
    kernel, nugget = model
    x = torch.cat(stage.x)
    sizes = np.array([len(values) for values in stage.y])
    rows = pad_sequence(list(torch.arange(len(x), device=x.device).split(sizes.tolist())), True, -1)
    values = pad_sequence([part / part.abs().max().clamp_min(1e-300) for part in stage.y], True)
    problems = Marginals(x, rows, values, kernel)
    nuggets = _LOG_NUGGETS if nugget is None else (math.log(nugget),) * 2

    def vector(for_scales: float, for_nugget: float) -> np.ndarray:
        return np.array([for_scales] * x.shape[1] + [for_nugget])

    def descend(start: np.ndarray, curvature: np.ndarray) -> Minimum:
        pull = vector(_PRIOR_SD**-2, 0.0)
        return problems.fit(
            np.broadcast_to(start, (len(sizes), len(pull))).copy(),
            vector(_LOG_SCALES[0], nuggets[0]),
            vector(_LOG_SCALES[1], nuggets[1]),
            lambda logs, _: (0.5 * logs**2 @ pull, logs * pull),
            tolerance=_TOLERANCE * sizes.max(),
            longest_step=vector(1.0, _NUGGET_STEP),
            curvature=curvature * sizes[:, None, None],
        )

    if stage.logs is None or stage.curvature is None:
        guess = np.diag(vector(1.0, _NUGGET_CURVATURE))
        smooth = descend(np.log(vector(_SMOOTH_SCALE, _FIRST_NUGGET)), guess)
        best = better_of(smooth, descend(np.log(vector(_ROUGH_SCALE, _FIRST_NUGGET)), guess))
    else:
        best = descend(stage.logs, stage.curvature)
    return best.point, best.curvature / sizes[:, None, None]
