"""SVD-based GPs (Zhang, Lin and Ranjan, section 2), one on each of Q sets of runs, fitted as one batch.

The sets keep different numbers of components, so their GPs are listed end to end, B in all.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.bases.singular_values import leading
from torchfgp.gp import kernels
from torchfgp.gp.estimation.marginal import Marginals
from torchfgp.gp.estimation.optimize import Minimum
from torchfgp.gp.estimation.staged import better_of
from torchfgp.gp.linalg import add_diagonal, cholesky, solve_lower
from torchfgp.gp.solvers.greedy import Criterion

FINE, ROUGH = 0.02, 0.3  # tolerances in log density: of a fit that predicts, and of one that only steers the search
SEARCH_NUGGET = 1e-4  # while neighbours are chosen, where the nugget is estimated afterwards
_NUGGETS = (1e-8, 100.0)  # the bounds of an estimate
_HELD_NUGGET = 1e-6
_NUGGET_STEP = 3.0  # the longest step in its logarithm
_LONGEST, _SHORTEST = 3, 7  # in log scale: how far a range may exceed the design's width, or fall short of the set's
_GAMMA_QUANTILE = 3.907363951625589  # the 95% quantile of a Gamma with shape 3/2 and unit scale
_NOISY = 0.01  # a fit is suspect if its nugget explains more than this share of a singular vector
_SHORTER = 1.0  # in log scale
_ROUNDING = 1e-14  # eigenvalues of a Gram matrix below this share of the largest are noise


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Each set's outputs as U D V', cut where the singular values reach a share of their sum.

    Attributes:
        outputs: The outputs (Q, m, D), less the mean of the whole ensemble.
        singular: Singular values (Q, R), where R is the most that any set keeps.
        vectors: Right singular vectors (Q, R, m).
        kept: Which components (Q, R) each set keeps; always the first.
        residual_variance: The mode (Q,) of the error variance's posterior, equation 5.
    """

    outputs: Tensor
    singular: Tensor
    vectors: Tensor
    kept: Tensor
    residual_variance: Tensor

    @classmethod
    def of(cls, outputs: Tensor, threshold: float) -> "Decomposition":
        """Decompose outputs (Q, m, D) through their Gram matrices, which costs the least for many outputs."""
        squares, vectors = (part.flip(-1) for part in torch.linalg.eigh(outputs @ outputs.mT))
        singular = torch.where(squares > _ROUNDING * squares[:, :1], squares, 0.0).sqrt()
        kept = leading(singular, threshold)
        left_out = (singular.square() * ~kept).sum(1)
        most = int(kept.sum(1).max())
        first = singular[:, :most], vectors.mT[:, :most], kept[:, :most]
        return cls(outputs, *first, left_out / (outputs[0].numel() + 2))

    def basis(self) -> Tensor:
        """The rows (Q, R, D) of U D, zero where they are not kept."""
        return (self.vectors * self.kept[..., None]) @ self.outputs


@dataclass(frozen=True, eq=False)
class SVDFit:
    """A decomposition, and a GP for each kept singular vector.

    Attributes:
        parts: The decomposition.
        problems: The B GPs.
        owner: The set (B,) of each.
        component: Its place (B,) among that set's singular vectors.
        logs: Its log scales and log nugget (B, d + 1).
        amplitude: Its v'K^-1 v / m (B,).
        curvature: The optimiser's Hessian (B, d + 1, d + 1), which speeds up the next fit.
    """

    parts: Decomposition
    problems: Marginals
    owner: Tensor
    component: Tensor
    logs: np.ndarray
    amplitude: np.ndarray
    curvature: np.ndarray

    @classmethod
    def of(
        cls,
        x: Tensor,
        rows: Tensor,
        parts: Decomposition,
        kernel: str,
        nugget: float | None,
        widest: float,
        *,
        previous: "SVDFit | None" = None,
        tolerance: float = FINE,
    ) -> "SVDFit":
        """Find the posterior mode (equation 8) of each GP on runs `x[rows]` (Q, m, d), starting from `previous`.

        A `nugget` of None is estimated for each GP. `widest`, the largest squared distance in the whole design, is the
        95% point of each squared range's prior.
        """
        owner, component = parts.kept.nonzero().unbind(1)
        size, inputs = rows.shape[1], x.shape[1]
        problems = Marginals(x, rows[owner], parts.vectors[owner, component], kernel)
        spread = as_numpy(x[rows].var(1).sum(1)[owner, None])
        smooth = np.full((len(owner), inputs + 1), math.log(nugget or SEARCH_NUGGET))
        smooth[:, :inputs] = -0.5 * np.log(16 * spread + 1e-24)  # a range about as wide as the set
        search = _Search(widest, tolerance, free_nugget=nugget is None)
        if previous is None:
            best = search.modes(problems, smooth, smooth)
        else:
            source = previous._closest(owner, component)
            best = search.modes(problems, previous.logs[source], smooth, previous.curvature[source])
        amplitude = problems.score(best.point).amplitude
        # With long ranges and a huge amplitude, even a tiny nugget can pass wavy values off as noise. That mode is
        # often not the best, so those GPs try again from short ranges.
        stuck = np.flatnonzero(amplitude * np.exp(best.point[:, -1]) * size > _NOISY)
        if len(stuck):
            again = dataclasses.replace(problems, rows=problems.rows[stuck], values=problems.values[stuck])
            rough = smooth[stuck]
            rough[:, :inputs] += _SHORTER + math.log(size) / (2 * inputs)
            if search.free_nugget:  # it is held small at first, or the search would slide back to that mode
                rough[:, -1] = smooth[stuck, -1] = math.log(_HELD_NUGGET)
                rough = _Search(widest, ROUGH, free_nugget=False).modes(again, rough, smooth[stuck]).point
            best = better_of(best, search.modes(again, rough, smooth[stuck]), stuck)
            amplitude[stuck] = again.score(best.point[stuck]).amplitude
        return cls(parts, problems, owner, component, best.point, amplitude, best.curvature)

    def _closest(self, owner: Tensor, component: Tensor) -> np.ndarray:
        """For each given set and component, this fit's GP for it, or else that set's last."""
        counts = self.parts.kept.sum(1)
        return as_numpy((counts.cumsum(0) - counts)[owner] + torch.minimum(component, counts[owner] - 1))

    @property
    def scales(self) -> Tensor:
        """Each GP's reciprocal ranges (B, d)."""
        return self.problems.x.new_tensor(np.exp(self.logs[:, :-1]))

    def criterion(self) -> Criterion:
        """The J-criterion of Proposition 1, less its constant, for a fit whose GPs have one nugget."""
        size = self.problems.rows.shape[1]
        amplitude = self.problems.x.new_tensor(self.amplitude)
        importance = self.parts.singular[self.owner, self.component].square() * amplitude * size / (size - 1)
        return Criterion(self.owner, self.scales, importance, self.problems.kernel, math.exp(self.logs[0, -1]))

    def moments(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients' means and variances (Q, R), each set at its own query (Q, d): equation 6."""
        problems = self.problems
        nuggets = queries.new_tensor(np.exp(self.logs[:, -1]))  # (B,)
        points = (problems.x[problems.rows] - queries[self.owner, None]) * self.scales[:, None]  # (B, m, d)
        correlations = kernels.correlation(problems.kernel, points, points)
        factor = cholesky(add_diagonal(correlations, nuggets[:, None]))[0]
        cross = kernels.of_squared_distance(problems.kernel, points.square().sum(2))
        cross, values = solve_lower(factor, torch.stack([cross, problems.values], 2)).unbind(2)
        share = (1 - cross.square().sum(1)).clamp_min(0) + nuggets
        mean, variance = queries.new_zeros(2, *self.parts.kept.shape)
        mean[self.owner, self.component] = (cross * values).sum(1)
        variance[self.owner, self.component] = values.square().mean(1) * share
        return mean, variance


@dataclass(frozen=True)
class _Search:
    """Maximises equation 3 over the log scales, and the log nugget if it is free."""

    widest: float
    tolerance: float
    free_nugget: bool

    def modes(
        self, problems: Marginals, start: np.ndarray, smooth: np.ndarray, curvature: np.ndarray | None = None
    ) -> Minimum:
        """The modes from `start` (B, d + 1), within bounds set about `smooth` (B, d + 1)."""
        low = smooth.copy()
        low[:, :-1] = -0.5 * math.log(self.widest) - _LONGEST
        high = smooth.copy()
        high[:, :-1] += _SHORTEST
        steps = np.ones(start.shape[1])
        if curvature is None:
            curvature = np.tile(np.eye(start.shape[1]) * problems.rows.shape[1], (len(start), 1, 1))
        if self.free_nugget:
            low[:, -1], high[:, -1] = np.log(_NUGGETS)
            steps[-1] = _NUGGET_STEP
            curvature = curvature.copy()
            curvature[:, -1, :] = curvature[:, :, -1] = 0  # what a fit with a fixed nugget left there means nothing
            curvature[:, -1, -1] = 1
        options = {"tolerance": self.tolerance, "longest_step": steps, "curvature": curvature}
        return problems.fit(start, low, high, self._penalty, **options)

    def _penalty(self, logs: np.ndarray, _which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the log of the Gamma(3/2) density of each squared range, exp(-2 log scale), and its gradient."""
        pull = _GAMMA_QUANTILE / self.widest * np.exp(-2 * logs[:, :-1])
        gradient = np.zeros_like(logs)
        gradient[:, :-1] = 1 - 2 * pull
        return (logs[:, :-1] + pull).sum(1), gradient
