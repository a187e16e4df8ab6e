"""How the error falls as runs are added."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_count
from torchfgp._support import progress, warn
from torchfgp._types import ArrayLike
from torchfgp.analysis.predictions import HeldOut
from torchfgp.analysis.runs import RunTable, layout, whole_ensemble
from torchfgp.analysis.text import json_number, text_table
from torchfgp.emulators.adapter import as_emulator
from torchfgp.emulators.base import BaseEmulator
from torchfgp.emulators.evidence import FOLDS, interval_coverage, nan_variance, refitting
from torchfgp.ensemble import holdout
from torchfgp.ensemble.design import Design
from torchfgp.errors import ConvergenceWarning, InputError

_SIZES = 5
_SMALLEST = 8  # runs in a fit
_MOST_HELD_OUT = 500
_FLAT = 0.95  # twice the runs have stopped helping if they multiply the error by more than this


class _Trial(NamedTuple):
    """Distinct runs to score, and the others in the order in which fits get them."""

    scored: np.ndarray
    pool: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class LearningCurve:
    """Scores on one held-out set, of emulators fitted to S nested subsets of the other runs. It prints as a table.

    Attributes:
        sizes: Distinct runs in each fit.
        rmse: (S,) root mean square errors, in the user's units.
        rmse_error: (S,) their standard errors, from the choice of held-out runs alone.
        coverage: (S,) the share of the truth inside the 95% intervals.
        output_sd: The held-out outputs' root mean variance, for comparison.
        held_out: How many runs were scored.
    """

    sizes: list[int]
    rmse: Tensor
    rmse_error: Tensor
    coverage: Tensor
    output_sd: float
    held_out: int

    @property
    def doubling(self) -> float:
        """The factor by which twice the runs multiplied the error, from a power law through the last three sizes."""
        sizes = self.sizes[-3:]
        errors = as_numpy(self.rmse)[-3:]
        if len(sizes) < 2 or not errors.all():
            return math.nan
        return float(2 ** np.polyfit(np.log(sizes), np.log(errors), 1)[0])

    @property
    def verdict(self) -> str:
        """Whether more runs have been helping, in a sentence."""
        if math.isnan(self.doubling):
            return "The curve shows no trend."
        if self.doubling > _FLAT:
            return "Doubling the runs has stopped reducing the error much; look to noise, jumps or the basis instead."
        return f"At the largest sizes, doubling the runs cut the error by about {1 - self.doubling:.0%}."

    def to_dict(self) -> dict[str, Any]:
        """The curve as plain values that JSON can hold."""
        curves = {name: [*map(json_number, getattr(self, name))] for name in ("rmse", "rmse_error", "coverage")}
        rest = {"output_sd": self.output_sd, "held_out": self.held_out, "verdict": self.verdict}
        return {"sizes": self.sizes, **curves, **rest}

    def __repr__(self) -> str:
        columns = zip(self.sizes, self.rmse.tolist(), self.rmse_error.tolist(), self.coverage.tolist(), strict=True)
        rows = [[f"{size:,}", f"{rmse:.3g}", f"{error:.2g}", f"{share:.1%}"] for size, rmse, error, share in columns]
        return f"{text_table([['runs', 'RMSE', '+/-', 'coverage'], *rows])}\n{self.verdict}"


def learning_curve(
    emulator: BaseEmulator,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    sizes: Sequence[int] | ArrayLike | None = None,
    seed: int = 0,
) -> LearningCurve:
    """Refit on growing random subsets of the ensemble, and score each fit on the same held-out fifth (500 at most).

    In a grid, a sweep or the like, what is held out is whole levels or settings, as in `cross_validate`. Each input
    whose levels are held out then has its own fits, and their errors are pooled.

    Args:
        emulator: A fitted emulator, whose options are used. It is left unchanged.
        x: The ensemble's inputs (N, d); by default those that the emulator remembers.
        y: The ensemble's outputs (N, *shape).
        sizes: How many distinct runs each fit gets; by default five, from a sixteenth of the runs to all of them.
        seed: Decides the subsets.

    Returns:
        The error and the coverage at each size.

    Example:
        >>> learning_curve(emulator, sizes=[20, 40, 80]).doubling
    """
    emulator = as_emulator(emulator)
    data = whole_ensemble(emulator, x, y, "a learning curve")
    design, site = layout(emulator, data)
    trials = _trials(design, seed)
    counts = _read_sizes(sizes, min(len(trial.pool) for trial in trials))
    tests = [data.only(np.flatnonzero(np.isin(site, trial.scored))) for trial in trials]
    truth = torch.cat([test.y for test in tests])
    found = []
    try:
        with progress("Learning curve (sizes)", len(counts)) as bar:
            for count in counts:
                subsets = [data.only(np.flatnonzero(np.isin(site, trial.pool[:count]))) for trial in trials]
                with refitting(f"on {count} runs"):
                    found.append(_point(_predicted(emulator, subsets, tests), truth))
                bar.update()
    except KeyboardInterrupt:
        if not found:
            raise
        warn(f"the learning curve was interrupted after {len(found)} of {len(counts)} sizes", ConvergenceWarning)
    rmse, error, coverage = torch.stack(found).T
    spread = float(emulator.outputs_.hide(nan_variance(truth)).nanmean().sqrt())
    return LearningCurve(counts[: len(found)], rmse, error, coverage, spread, len(truth))


def _trials(design: Design, seed: int) -> list[_Trial]:
    """One trial for each of the design's ways to hold runs out."""
    random = generator(seed, 61)
    order = holdout.shuffled_blocks(design, random)
    if not design.has_mates:
        held = min(_MOST_HELD_OUT, max(2, len(order) // FOLDS))
        return [_Trial(order[-held:], order[:-held])]
    folds = holdout.folds(design, FOLDS, seed)
    trials = []
    for split in range(len(design.tested)):
        own = [fold for fold in folds if fold.split == split]
        middle = own[len(own) // 2]  # of levels, one that is not at an end of the range
        scored = random.permutation(middle.scored)[: max(1, _MOST_HELD_OUT // len(design.tested))]
        trials.append(_Trial(scored, order[~np.isin(order, middle.left_out)]))
    return trials


def _predicted(emulator: BaseEmulator, subsets: list[RunTable], tests: list[RunTable]) -> HeldOut:
    """Each test set's predictions from a refit to its subset, end to end."""
    fits = (emulator._refitted(subset.x, subset.y, subset.sd) for subset in subsets)
    return HeldOut.joined([HeldOut.of(fit.predict(test.x)) for fit, test in zip(fits, tests, strict=True)])


def _read_sizes(sizes: Any, available: int) -> list[int]:
    if sizes is None:
        if available < _SMALLEST:
            raise InputError(f"a learning curve needs at least {_SMALLEST + 2} distinct runs; add runs")
        smallest = max(_SMALLEST, available / 2 ** (_SIZES - 1))
        return sorted({round(size) for size in np.geomspace(smallest, available, _SIZES).tolist()})
    chosen = sorted({require_count(size, "each of sizes", 2) for size in np.ravel(sizes).tolist()})
    if not chosen or chosen[-1] > available:
        raise InputError(f"sizes must list run counts up to {available}, since the other runs are held out")
    return chosen


def _point(predicted: HeldOut, truth: Tensor) -> Tensor:
    """The RMSE, its standard error and the coverage, of predictions of outputs (T, D)."""
    squares = (predicted.mean - truth).square()
    rmse = squares.nanmean().sqrt()
    error = squares.nanmean(1).std() / math.sqrt(len(squares)) / (2 * rmse).clamp_min(1e-300)
    return torch.stack([rmse, error, interval_coverage(predicted.interval(0.95), truth)])
