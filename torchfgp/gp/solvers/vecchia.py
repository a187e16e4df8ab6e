"""The terms of a Vecchia approximation: one small Gaussian for each point and the points it is conditioned on.

A *set* lists the conditioning rows, -1 for none, and then the point itself. With L the Cholesky factor of a set's
correlations K, the last row u of L^-1 is the point's row of the sparse inverse Cholesky factor, and z_j = L^-1 dK_j u
carries all that the likelihood's gradient and Fisher information need about parameter j (Guinness 2019).
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._simd.problems import Problems
from torchfgp.gp import kernels
from torchfgp.gp.group import Group, settings
from torchfgp.gp.linalg import add_diagonal, cholesky, solve_lower
from torchfgp.gp.solvers import local, vecchia_fast

LEAST_NUGGET = 1e-12  # below this, rounding decides the conditional variances


class Terms(NamedTuple):
    """For T sets, C columns w of data, and P parameters: the log scales, then the log nugget."""

    precision: np.ndarray  # (T,) the last entry of u: one over the conditional deviation
    innovations: np.ndarray  # (T, C) u'w
    variance_slopes: np.ndarray  # (T, P) the last entry of z_j: the derivative of the log conditional variance
    overlaps: np.ndarray  # (T, P, C) z_j'L^-1 w
    products: np.ndarray  # (P, P) z_j'z_l, summed over the sets


def as_sets(neighbors: Tensor, own: Tensor) -> Tensor:
    """Sets (T, s) from neighbours (T, m) and the points' own rows (T,), padded to a multiple of four."""
    padding = neighbors.new_full((len(own), -(neighbors.shape[1] + 1) % 4), -1)
    return torch.cat([neighbors, padding, own[:, None]], 1).int()


def _last_rows(factor: Tensor) -> Tensor:
    """The last rows (T, s) of the inverses of lower factors (T, s, s)."""
    unit = factor.new_zeros(*factor.shape[:2], 1)
    unit[:, -1] = 1
    return torch.linalg.solve_triangular(factor.mT, unit, upper=True)[..., 0]


def _factor_present(matrix: Tensor, nuggets: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """`linalg.cholesky` of matrices (T, s, s) plus nuggets (T, s), with rows that are not present made independent."""
    matrix = matrix * (present[:, :, None] & present[:, None])
    return cholesky(add_diagonal(matrix, torch.where(present, nuggets, 1.0)))


@dataclass(frozen=True, eq=False)
class Sets:
    """Conditioning sets (T, s), from `as_sets`, of points (n, d) with their multiples (n,) of the nugget."""

    x: Tensor
    looseness: Tensor
    rows: Tensor
    fast: bool

    def factor_rows(self, group: Group, explained: Tensor | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each set's u (T, s), and the jitter (T,) that it needed. `explained` (T, s, s) is taken off each K first."""
        if self.fast:
            less = np.empty((0, 0, 0)) if explained is None else as_numpy(explained)
            return vecchia_fast.factor_rows(self._problems(group, self.x), less)
        parts = []
        done = 0
        for rows, points, nuggets in self._chunks(group, 1):
            matrix = kernels.correlation(group.kernel, points, points)
            matrix = matrix if explained is None else matrix - explained[done : done + len(rows)]
            factor, jitter = _factor_present(matrix, nuggets, rows >= 0)
            parts.append((_last_rows(factor), jitter))
            done += len(rows)
        found, jitter = (torch.cat(column) for column in zip(*parts, strict=True))
        return as_numpy(found), as_numpy(jitter)

    def terms(self, group: Group, data: Tensor) -> Terms:
        """The terms for columns (n, C) that share the group's correlation."""
        if self.fast:
            return Terms(*vecchia_fast.scoring_terms(self._problems(group, data)))
        parts = []
        for rows, points, nuggets in self._chunks(group, 2 * self.x.shape[1]):
            present = rows >= 0
            matrix, slopes = _with_slopes(group.kernel, points)
            factor = _factor_present(matrix, nuggets, present)[0]
            u = _last_rows(factor)
            changes = torch.cat([torch.einsum("tabk,tb->tak", slopes, u), (nuggets * u)[..., None]], 2)
            z, whitened = (solve_lower(factor, right * present[..., None]) for right in (changes, data[rows]))
            parts.append((u[:, -1], whitened[:, -1], z[:, -1], z.mT @ whitened, (z.mT @ z).sum(0, keepdim=True)))
        precision, innovations, changes, overlaps, products = (torch.cat(part) for part in zip(*parts, strict=True))
        return Terms(*(as_numpy(part) for part in (precision, innovations, changes, overlaps, products.sum(0))))

    def _problems(self, group: Group, data: Tensor) -> Problems:
        model = settings([dataclasses.replace(group, start=0, stop=data.shape[1])])
        arrays = (as_numpy(part) for part in (self.x, self.looseness, data))
        return Problems._make([*arrays, *model, as_numpy(self.x[self.rows[:, -1]]), as_numpy(self.rows[None])])

    def _chunks(self, group: Group, matrices: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Rows (t, s), scaled points (t, s, d) centred on the last, and nuggets (t, s)."""
        size = self.rows.shape[1]
        for rows in self.rows.split(local.chunk_size(size, matrices * size, self.x.device)):
            yield rows, (self.x[rows] - self.x[rows[:, -1:]]) * group.scales, group.nugget * self.looseness[rows]


def _with_slopes(kernel: kernels.Kernel, points: Tensor) -> tuple[Tensor, Tensor]:
    """Correlations (T, s, s) of scaled points (T, s, d), and their derivatives (T, s, s, d) in the log scales."""
    with torch.enable_grad():
        gaps = (points[:, :, None] - points[:, None]).requires_grad_()
        origin = points.new_zeros(len(points), 1, points.shape[2])
        matrix = kernels.correlation(kernel, gaps.flatten(1, 2), origin).reshape(gaps.shape[:3])
        return matrix.detach(), torch.autograd.grad(matrix.sum(), gaps)[0] * gaps.detach()
