"""How the error falls as runs are added."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_count
from torchfgp._support import progress, warn
from torchfgp.analysis._ensemble import json_number, nan_variance, refitted, refitting, text_table, whole_ensemble
from torchfgp.analysis.holdout import validate
from torchfgp.analysis.validation import Validation
from torchfgp.ensemble.runs import distinct
from torchfgp.errors import ConvergenceWarning, InputError

_SIZES, _SMALLEST, _MOST_HELD_OUT = 5, 8, 500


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
        sizes, errors = self.sizes[-3:], as_numpy(self.rmse)[-3:]
        if len(sizes) < 2 or not errors.all():
            return math.nan
        return float(2 ** np.polyfit(np.log(sizes), np.log(errors), 1)[0])

    @property
    def verdict(self) -> str:
        """Whether more runs have been helping, in a sentence."""
        if math.isnan(self.doubling):
            return "The curve shows no trend."
        if self.doubling > 0.95:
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


def learning_curve(emulator: Any, x: Any = None, y: Any = None, *, sizes: Any = None, seed: int = 0) -> LearningCurve:
    """Refit on growing random subsets of the ensemble, and score each fit on the same held-out fifth (500 at most).

    Args:
        emulator: A fitted emulator, whose options are used. It is left unchanged.
        x: The ensemble's inputs (N, d); by default those that the emulator remembers.
        y: The ensemble's outputs (N, *shape).
        sizes: How many distinct runs each fit gets; by default five, from a sixteenth of the runs to all of them.
        seed: Decides the subsets.
    """
    data = whole_ensemble(emulator, x, y)
    first, site = distinct(data.x)
    rank = generator(seed, 61).permutation(len(first))[as_numpy(site)]
    available = len(first) - min(_MOST_HELD_OUT, max(2, len(first) // 5))
    sizes, test, found = _read_sizes(sizes, available), data.only(np.flatnonzero(rank >= available)), []
    try:
        with progress("Learning curve (fits)", len(sizes)) as bar:
            for size in sizes:
                with refitting(f"on {size} runs"):
                    model = refitted(emulator, data.only(np.flatnonzero(rank < size)))
                    found.append(_point(validate(model, test.x, test.y)))
                bar.update()
    except KeyboardInterrupt:
        if not found:
            raise
        warn(f"the learning curve was interrupted after {len(found)} of {len(sizes)} sizes", ConvergenceWarning)
    rmse, error, coverage = torch.stack(found).T
    spread = float(nan_variance(test.y).mean().sqrt())
    return LearningCurve(sizes[: len(found)], rmse, error, coverage, spread, len(test.x))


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


def _point(validation: Validation) -> Tensor:
    """The RMSE, its standard error and the coverage."""
    squares = (validation.mean - validation.truth).reshape(len(validation.x), -1).square()
    rmse = squares.nanmean().sqrt()
    error = squares.nanmean(1).std() / math.sqrt(len(squares)) / (2 * rmse).clamp_min(1e-300)
    return torch.stack([rmse, error, rmse.new_tensor(validation.coverage()[0])])
