"""Separable covariances, tau W x V_1 x V_2 ..., handled one factor at a time so that their product is never formed.

W correlates the n runs. The V factors correlate the outputs: one for each axis of a grid, or one for scattered points.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_memory, require_shapes
from torchfgp._storage import stored
from torchfgp.gp import kernels
from torchfgp.gp.linalg import cholesky, solve_lower

# The prior on tau is inverse-gamma(a / 2, b / 2).
PRIOR_DOF = 1.0  # a
PRIOR_SCATTER = 1.0  # b


def multiply(factors: Sequence[Tensor], values: Tensor) -> Tensor:
    """The Kronecker product of matrices (N_k, D_k) applied to each row of `values` (n, prod D_k), as (n, prod N_k)."""
    rows = len(values)
    for factor in factors:  # each pass moves the axis that it has transformed to the end
        values = values.reshape(rows, factor.shape[1], -1).mT @ factor.T
    return values.reshape(rows, -1)


class Evidence(NamedTuple):
    log_density: Tensor  # of the data, with tau integrated out
    amplitude: Tensor  # the posterior mean of tau
    dof: float  # of the Student-t predictions


def evidence(
    data: Tensor, runs: Tensor, outputs: Sequence[Tensor], noise: tuple[Tensor, Tensor] | None = None
) -> Evidence:
    """The marginal likelihood of `data` (n, R) with covariance tau times `runs` (n, n) x the product of `outputs`.

    With no `outputs`, the columns are independent. `noise` holds further rows (c, R) and their nugget: each is
    independent of all other rows, with the nugget in place of `runs`. The result is differentiable.
    """
    factor = cholesky(runs)[0]
    white = solve_lower(factor, data)
    log_determinant = 2 * data.shape[1] * factor.diagonal().log().sum()
    if noise is not None and len(noise[0]):
        white = torch.cat([white, noise[0] * noise[1].rsqrt()])
        log_determinant = log_determinant + noise[0].numel() * noise[1].log()
    white, count, dof = white.T, white.numel(), PRIOR_DOF + white.numel()
    for matrix in outputs:
        factor = cholesky(matrix)[0]
        white = solve_lower(factor, white.reshape(len(factor), -1)).T
        log_determinant = log_determinant + 2 * count / len(factor) * factor.diagonal().log().sum()
    scatter = PRIOR_SCATTER + white.square().sum()
    constant = math.lgamma(dof / 2) - math.lgamma(PRIOR_DOF / 2) - count / 2 * math.log(math.pi)
    constant += PRIOR_DOF / 2 * math.log(PRIOR_SCATTER)
    return Evidence(constant - (log_determinant + dof * scatter.log()) / 2, scatter / (dof - 2), dof)


@stored("gp.Lattice")
@dataclass(frozen=True, eq=False)
class Lattice:
    """Distinct points as a product of blocks, in row-major order: an axis (D_k, 1) each, or one block (D, q).

    The correlation of two points is the product over axes of a kernel of the scaled gap. Each block adds the nugget
    where the points agree in all its coordinates, which keeps the product form.
    """

    blocks: list[Tensor]

    @classmethod
    def of(cls, points: Tensor) -> tuple["Lattice", Tensor]:
        """The lattice of distinct points (D, q), and the rows (D,) that list them in its order."""
        order = torch.from_numpy(np.lexsort(as_numpy(points).T[::-1])).to(points.device)
        axes = [column.unique()[:, None] for column in points.T]
        return cls(axes if math.prod(map(len, axes)) == len(points) else [points[order]]), order

    @property
    def sizes(self) -> list[int]:
        return [len(block) for block in self.blocks]

    def thinned(self, most: int, random: np.random.Generator) -> tuple["Lattice", list[int]]:
        """A random sub-lattice with at most `most` points in each block, and their positions in this one."""
        kept = [np.sort(random.permutation(size)[:most]) for size in self.sizes]
        positions = np.ravel_multi_index(np.ix_(*kept), self.sizes).ravel().tolist()
        return Lattice([block[rows.tolist()] for block, rows in zip(self.blocks, kept, strict=True)]), positions

    def factors(
        self, kernel: str, scales: Tensor, nugget: Tensor | float, points: Tensor | None = None
    ) -> list[Tensor]:
        """Each block's correlations with itself, (D_k, D_k), or with `points` (N, q), as (N, D_k)."""
        widths = [block.shape[1] for block in self.blocks]
        others = self.blocks if points is None else points.split(widths, 1)
        factors = []
        for block, other, block_scales in zip(self.blocks, others, scales.split(widths), strict=True):
            gaps = [(a[:, None] - b).square() for a, b in zip(other.T, block.T, strict=True)]
            parts = (kernels.of_squared_distance(kernel, gap * s**2) for gap, s in zip(gaps, block_scales, strict=True))
            same = functools.reduce(torch.add, gaps) < 1e-24
            factors.append(functools.reduce(torch.mul, parts) + nugget * same.to(block.dtype))
        return factors


@stored("gp.KrigingFunctions")
@dataclass(frozen=True, eq=False)
class KrigingFunctions:
    """The leading R eigenfunctions of a correlation on a lattice, extended to any point by kriging.

    They are scaled so that independent weights of unit variance give that correlation.

    Attributes:
        low: The origin (q,) of the lattice's coordinates, in the user's units.
        extent: Their unit of length (q,).
        projections: Each block's eigenvectors over the roots of their eigenvalues, (D_k, D_k).
        kept: For each function, the eigenvector that it takes from each block, (blocks, R).
    """

    lattice: Lattice
    low: Tensor
    extent: Tensor
    kernel: str
    scales: Tensor
    nugget: float
    projections: list[Tensor]
    kept: Tensor

    def __post_init__(self) -> None:
        shape = (sum(block.shape[1] for block in self.lattice.blocks),)
        require_shapes(
            "KrigingFunctions", **{name: (getattr(self, name), shape) for name in ("low", "extent", "scales")}
        )

    @classmethod
    def of(
        cls, lattice: Lattice, low: Tensor, extent: Tensor, kernel: str, scales: Tensor, nugget: float, rank: int
    ) -> "KrigingFunctions":
        """The `rank` functions of most variance."""
        pairs = [torch.linalg.eigh(factor) for factor in lattice.factors(kernel, scales, nugget)]
        values = [pair.eigenvalues.clamp_min(nugget) for pair in pairs]
        top = functools.reduce(torch.kron, values).argsort(descending=True, stable=True)[:rank]
        kept = torch.from_numpy(np.stack(np.unravel_index(as_numpy(top), lattice.sizes))).to(top.device)
        projections = [pair.eigenvectors * value.rsqrt() for pair, value in zip(pairs, values, strict=True)]
        return cls(lattice, low, extent, kernel, scales, nugget, projections, kept)

    def __call__(self, points: Tensor) -> Tensor:
        """The functions at points (N, q), as (R, N)."""
        require_memory(3 * self.kept.shape[1] * len(points), "the kriging basis", "lower rank", points.device)
        crosses = self.lattice.factors(self.kernel, self.scales, self.nugget, (points - self.low) / self.extent)
        parts = zip(crosses, self.projections, self.kept, strict=True)
        return functools.reduce(
            torch.Tensor.mul_, ((projection.T @ cross.T)[rows] for cross, projection, rows in parts)
        )

    def weights(self, data: Tensor) -> Tensor:
        """The weights (n, R) of `data` (n, D) in the lattice's order."""
        every = multiply([projection.T for projection in self.projections], data)
        return every.reshape(len(data), *self.lattice.sizes)[:, *self.kept]

    def unexplained(self, values: Tensor) -> Tensor:
        """The variance (N,) that the functions leave out, where they take `values` (R, N)."""
        return ((1 + self.nugget) ** len(self.projections) - values.square().sum(0)).clamp_min(0)
