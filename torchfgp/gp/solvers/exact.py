"""The exact GP: every run is a neighbour of every query, so each group is factored once.

Means are those of the weights that the factors were given. A *share* is a posterior variance or covariance over the
prior variance, without the nugget.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_memory
from torchfgp.gp import correlations, kernels
from torchfgp.gp.group import Group, settings
from torchfgp.gp.linalg import cholesky, invert_lower, report_jitter, solve_lower
from torchfgp.gp.solvers import exact_fast
from torchfgp.gp.solvers.local import CHUNK

_WORKING_MATRICES = 4  # held besides the factors while one is made


class ExactFactors:
    """Each group's Cholesky factor and solved weights.

    Methods on tensors are differentiable and run on any device. Their `_numpy` twins are the fast path, for named
    kernels on the CPU.

    Attributes:
        factors: Each group's L (n, n).
        solved: Each group's L^-1 W (n, r).
        amplitude: Each weight's estimated variance w'K^-1 w / n (R,).
    """

    def __init__(self, x: Tensor, looseness: Tensor, weights: Tensor, groups: Sequence[Group]) -> None:
        n = len(x)
        matrices = 1.5 * len(groups) + _WORKING_MATRICES  # the fast path packs a copy of each triangle
        require_memory(matrices * n * n, f"an exact GP on {n:,} runs", "set neighbors=100 or so", x.device)
        self.x = x
        self.groups = groups
        self.weights = weights
        self.factors = [_factor(x, looseness, group) for group in groups]
        self.solved = [
            solve_lower(factor, weights[:, g.columns]) for factor, g in zip(self.factors, groups, strict=True)
        ]
        self.amplitude = torch.cat([solved.square().mean(0) for solved in self.solved])

    @cached_property
    def coefficients(self) -> list[Tensor]:
        """Each group's K^-1 W (n, r), whose product with a query's correlations is its mean."""
        pairs = zip(self.factors, self.solved, strict=True)
        return [torch.linalg.solve_triangular(factor.T, solved, upper=True) for factor, solved in pairs]

    def solved_cross(self, index: int, queries: Tensor) -> Tensor:
        """L^-1 k (n, Q) for one group."""
        return solve_lower(self.factors[index], self._cross(self.groups[index], queries))

    def solved_cross_numpy(self, index: int, queries: np.ndarray) -> np.ndarray:
        """The transpose (Q, n) of `solved_cross`."""
        return exact_fast.predict(exact_fast.one_group(self._packed, index), queries, len(self.x)).whitened[0]

    def means(self, queries: Tensor) -> Tensor:
        """Means (Q, R) alone, in n operations a query in place of n^2."""
        pairs = zip(self.groups, self.coefficients, strict=True)
        return torch.cat([self._cross(group, queries).T @ coefficients for group, coefficients in pairs], 1)

    def means_numpy(self, queries: np.ndarray) -> np.ndarray:
        return exact_fast.predict(self._packed_for_means, queries).mean

    def moments(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """Means (Q, R) and shares (Q, G) at queries (Q, d)."""
        parts = [self.joint(part[:, None]) for part in queries.split(max(1, CHUNK // len(self.x)))]
        mean, share = (torch.cat(column) for column in zip(*parts, strict=True))
        return mean[:, 0], share[:, :, 0, 0].clamp_min(0)

    def moments_numpy(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = exact_fast.predict(self._packed, queries)
        return results.mean, results.share

    def joint(self, sets: Tensor) -> tuple[Tensor, Tensor]:
        """Means (B, E, R), and the shares (B, G, E, E) within each of B sets of E queries (B, E, d).

        Rounding can leave eigenvalues of about -1e-15 n, so add to the diagonal before factoring.
        """
        means = []
        shares = []
        for index, group in enumerate(self.groups):
            whitened = self.solved_cross(index, sets.flatten(0, 1)).T.unflatten(0, sets.shape[:2])  # (B, E, n)
            scaled = sets * group.scales
            prior = 1.0 if sets.shape[1] == 1 else kernels.correlation(group.kernel, scaled, scaled)
            means.append(whitened @ self.solved[index])
            shares.append(prior - whitened @ whitened.mT)
        return torch.cat(means, 2), torch.stack(shares, 1)

    @cached_property
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each run's mean (n, R) given the others, and its variance (n, G) over the amplitude, nugget included."""
        means = []
        shares = []
        for factor, coefficients, group in zip(self.factors, self.coefficients, self.groups, strict=True):
            share = 1 / invert_lower(factor).square_().sum(0)
            shares.append(share)
            means.append(self.weights[:, group.columns] - share[:, None] * coefficients)
        return torch.cat(means, 1), torch.stack(shares, 1)

    def _cross(self, group: Group, queries: Tensor) -> Tensor:
        """The correlations (n, Q) of the runs with queries."""
        return kernels.correlation(group.kernel, self.x * group.scales, queries * group.scales)

    @cached_property
    def _packed(self) -> exact_fast.Packed:
        solved = [as_numpy(part) for part in self.solved]
        uppers = [as_numpy(factor.T) for factor in self.factors]  # LAPACK's layout, so these are views
        return exact_fast.pack(as_numpy(self.x), settings(self.groups), solved, uppers)

    @cached_property
    def _packed_for_means(self) -> exact_fast.Packed:
        coefficients = [as_numpy(part) for part in self.coefficients]
        return exact_fast.pack(as_numpy(self.x), settings(self.groups), coefficients)


def _factor(x: Tensor, looseness: Tensor, group: Group) -> Tensor:
    """The lower factor (n, n) of one group's correlations, nuggets included."""
    scaled = x * group.scales
    matrix = correlations.cross_correlations(group.kernel, scaled, scaled)
    matrix.diagonal().add_(group.nugget * looseness)
    factor, jitter = cholesky(matrix.T, group.label)  # symmetric, and LAPACK takes this layout as it is
    report_jitter(int(jitter > 0), float(jitter))
    return factor
