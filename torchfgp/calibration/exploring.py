"""Hands a problem to the sampler or the optimiser that its options name."""

import dataclasses
from typing import Any

import numpy as np

from torchfgp import sampling
from torchfgp._checks import generator, require_count
from torchfgp._support import listing
from torchfgp._types import Executor, FilePath
from torchfgp.calibration.problem import Problem
from torchfgp.errors import InputError
from torchfgp.sampling import Mode, Run
from torchfgp.sampling.mode import judged_on

OPTIMISERS = ("map", "laplace")
_NEED_SMOOTHNESS = ("nuts", "svi", "laplace")


def explore(
    problem: Problem,
    options: dict[str, Any],
    checkpoint: FilePath | None,
    executor: Executor | None,
    start: np.ndarray | None,
) -> Run | Mode:
    """Draws, or the mode, in the problem's unconstrained coordinates."""
    if options["sampler"] in _NEED_SMOOTHNESS and (discrete := problem._prior.discrete):
        raise InputError(
            f"sampler={options['sampler']!r} cannot move between the levels of {listing(discrete)}; use sampler='auto'"
        )
    target = problem.target(executor=executor)
    if options["sampler"] not in OPTIMISERS:
        return sampling.sample(target, **options, checkpoint=checkpoint, start=start)
    for name, value in (("warmup", options["warmup"]), ("checkpoint", checkpoint)):
        if value is not None:
            raise InputError(f"{name} does not apply to sampler={options['sampler']!r}; leave it out")
    if options["draws"] is not None:
        require_count(options["draws"], "draws")
    limit = {} if options["budget"] is None else {"budget": options["budget"]}
    restarts = require_count(options["chains"], "chains")
    mode = sampling.find_mode(target, restarts=restarts, seed=options["seed"], start=start, **limit)
    if options["sampler"] == "laplace" and not mode.usable:
        mode = _without_jumps(problem, mode, options["seed"])
    return mode


def _without_jumps(problem: Problem, mode: Mode, seed: int) -> Mode:
    """The mode and curvature with the emulator's neighbours held, unless they miss a rival mode."""
    smooth = problem._smoothed(mode.point)
    if smooth is None:
        return mode
    near = mode.point + 1e-3 * generator(seed, 46).standard_normal((256, len(mode.point)))
    again = sampling.find_mode(smooth.target(), restarts=1, seed=seed, start=near)
    # Any restart that ended high, the best included, must lie under the new approximation.
    gaps = mode.restarts[mode.restart_density > mode.log_density - 3] - again.point
    distances = np.sqrt((gaps * np.linalg.solve(again.covariance, gaps.T).T).sum(1))
    if distances.max() > 4 + len(mode.point) ** 0.5:
        return mode
    again = dataclasses.replace(again, evaluations=mode.evaluations + again.evaluations)
    return judged_on(problem.target(), again, mode.restarts, seed)
