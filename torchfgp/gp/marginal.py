"""Many independent exact GPs, each with its own runs, scales and nugget, fitted side by side.

With the amplitude profiled or integrated out, m values v score `log|K| / 2 + m log(v'K^-1 v) / 2`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.gp import kernels, local, marginal_fast
from torchfgp.gp.linalg import cholesky, solve_lower
from torchfgp.gp.optimize import Minimum, minimize

_MOST_IN_LANES = 320  # runs; beyond this eight matrices outgrow the cache, and LAPACK does better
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
        rows, values = as_numpy(self.rows)[chosen], as_numpy(self.values)[chosen]
        if self.backend == "auto" and self.x.device.type == "cpu" and rows.shape[1] <= _MOST_IN_LANES:
            form = kernels.forms([self.kernel])
            terms = marginal_fast.marginals(as_numpy(self.x), rows, values, np.ascontiguousarray(logs), form)
        else:
            step = local.chunk_size(rows.shape[1], 3 * rows.shape[1], self.x.device)
            parts = (torch.from_numpy(array).to(self.x.device).split(step) for array in (rows, values, logs))
            terms = np.concatenate([as_numpy(self._in_torch(*part)) for part in zip(*parts, strict=True)])
        sizes, squares = (rows >= 0).sum(1), terms[:, 1] + 1e-300
        return Score(0.5 * (terms[:, 0] + sizes * np.log(squares)), terms[:, 2:], squares / sizes)

    def fit(self, start: np.ndarray, low: np.ndarray, high: np.ndarray, penalty: Penalty, **options: object) -> Minimum:
        """The posterior modes of the logarithms (B, d + 1), within bounds. `options` are those of `minimize`."""

        def objective(logs: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            score, (value, gradient) = self.score(logs, which), penalty(logs, which)
            return score.value + value, score.gradient + gradient

        return minimize(objective, start, low, high, **options)  # type: ignore[arg-type]

    def _in_torch(self, rows: Tensor, values: Tensor, logs: Tensor) -> Tensor:
        """log |K|, v'K^-1 v and the gradient, as (B, d + 3). Gradients are analytic, which halves the work."""
        width = int((rows >= 0).sum(1).max())
        rows, values = rows[:, :width], values[:, :width]
        present, nuggets = (rows >= 0).to(values.dtype), logs[:, -1:].exp()
        points = (self.x[rows] - self.x[rows[:, :1]]) * logs[:, None, :-1].exp()
        squared = kernels.squared_distances(points, points)
        if self.kernel == "gaussian":  # far entries are floored, since subnormal numbers are slow
            matrix = squared.clamp_max_(100).neg_().exp_()
            slopes = -matrix
        else:
            matrix, slopes = kernels.of_squared_distance(self.kernel, squared), kernels.slope(self.kernel, squared)
        if not present.all():
            matrix.mul_(present[:, :, None]).mul_(present[:, None])
        matrix.diagonal(dim1=1, dim2=2).copy_(1 + nuggets * present)
        factor = cholesky(matrix)[0]
        whitened = solve_lower(factor, (values * present)[..., None])
        solved = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
        squares = whitened.square().sum((1, 2))
        scaled = solved * (present.sum(1) / (squares + 1e-300)).sqrt()[:, None, None]
        excess = torch.cholesky_inverse(factor).mT.addcmul_(scaled, scaled.mT, value=-1)  # K^-1 - a a' / amplitude
        in_nugget = 0.5 * nuggets * (excess.diagonal(dim1=1, dim2=2) * present).sum(1, keepdim=True)
        excess.mul_(slopes).diagonal(dim1=1, dim2=2).zero_()
        in_scales = 2 * (points * (excess.sum(2, keepdim=True) * points - excess @ points)).sum(1)
        log_determinant = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)
        return torch.cat([log_determinant[:, None], squares[:, None], in_scales, in_nugget], 1)
