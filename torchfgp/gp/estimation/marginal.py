"""Many independent exact GPs, each with its own runs, scales and nugget, fitted side by side.

With the amplitude profiled or integrated out, m values v score `log|K| / 2 + m log(v'K^-1 v / m) / 2`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.gp import kernels
from torchfgp.gp.estimation import likelihood, marginal_fast
from torchfgp.gp.estimation.optimize import Minimum, minimize
from torchfgp.gp.solvers import local

_MOST_IN_LANES = 320  # runs; beyond this the lanes' matrices outgrow the cache, and LAPACK does better
# (log scales and log nugget (B, d + 1), which problems (B,)) -> minus the log prior (B,), and its gradient (B, d + 1)
Penalty = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Score(NamedTuple):
    value: np.ndarray  # (B,) minus the log-likelihood, up to a constant
    gradient: np.ndarray  # (B, d + 1) in the log scales and the log nugget
    amplitude: np.ndarray  # (B,) v'K^-1 v / m


@dataclass(frozen=True, eq=False)
class Marginals:
    """B zero-mean GPs.

    Attributes:
        x: The runs (n, d) of all problems.
        rows: Each problem's runs (B, m), padded at the end with -1.
        values: Their values (B, m).
        kernel: A name from `kernels.NAMES`.
        backend: "auto" takes the fast path where it can; "torch" never does.
    """

    x: Tensor
    rows: Tensor
    values: Tensor
    kernel: str = "gaussian"
    backend: str = "auto"

    def score(self, logs: np.ndarray, which: np.ndarray | None = None) -> Score:
        """Score problems `which` (all by default) at their log scales and log nuggets (B, d + 1)."""
        chosen = slice(None) if which is None else which
        rows = as_numpy(self.rows)[chosen]
        values = as_numpy(self.values)[chosen]
        if self.backend != "auto" or self.x.device.type != "cpu" or rows.shape[1] > _MOST_IN_LANES:
            return self._in_torch(rows, values, logs)
        form = kernels.forms([self.kernel])
        sizes = (rows >= 0).sum(1)
        terms = marginal_fast.marginals(as_numpy(self.x), rows, values, np.ascontiguousarray(logs), form)
        amplitude = terms[:, 1] / sizes
        return Score(0.5 * (terms[:, 0] + sizes * np.log(amplitude + 1e-300)), terms[:, 2:], amplitude)

    def fit(self, start: np.ndarray, low: np.ndarray, high: np.ndarray, penalty: Penalty, **options: object) -> Minimum:
        """The posterior modes of the logarithms (B, d + 1), within bounds. `options` are those of `minimize`."""

        def objective(logs: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            score = self.score(logs, which)
            value, gradient = penalty(logs, which)
            return score.value + value, score.gradient + gradient

        return minimize(objective, start, low, high, **options)  # type: ignore[arg-type]

    def _in_torch(self, rows: np.ndarray, values: np.ndarray, logs: np.ndarray) -> Score:
        """Problems of one size make a batch, so that no work goes on padding."""
        sizes = (rows >= 0).sum(1)
        device = self.x.device
        score = Score(np.empty(len(rows)), np.empty(logs.shape), np.empty(len(rows)))
        for size in np.unique(sizes).tolist():
            alike = np.flatnonzero(sizes == size)
            step = local.chunk_size(size, 3 * size, device)
            for batch in np.split(alike, range(step, len(alike), step)):
                parts = rows[batch, :size], values[batch, :size, None], logs[batch]
                near, weights, at = (torch.from_numpy(part).to(device) for part in parts)
                found = likelihood.analytic(self.kernel, self.x[near] - self.x[near[:, :1]], 1.0, weights, at)
                score.value[batch], score.gradient[batch], score.amplitude[batch, None] = map(as_numpy, found)
        return score
