"""Wood's thin-plate regression splines, with a second-derivative penalty, in one to three dimensions."""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_count, require_memory, require_shapes
from torchfgp._storage import stored
from torchfgp.bases.interpolation import read_points
from torchfgp.errors import InputError

_ALL_KNOTS, _SOME_KNOTS = 4096, 2048  # every point is a knot up to the first count; beyond it, the second count are
_BLOCK = 2**17  # radial values computed at a time, few enough to stay in cache


def radial(points: Tensor, knots: Tensor) -> Tensor:
    """The Green's function of the bending energy between points (N, q) and knots (K, q), as (N, K)."""
    dimension = points.shape[1]
    squares = (points[:, :1] - knots[:, 0]).square_()
    for axis in range(1, dimension):
        gap = points[:, axis, None] - knots[:, axis]
        squares.addcmul_(gap, gap)
    if dimension == 2:
        return squares.clamp_min(1e-300).log_().mul_(squares).div_(16 * math.pi)
    return squares.sqrt().mul_(squares).div_(12) if dimension == 1 else squares.sqrt_().div_(-8 * math.pi)


@stored("bases.ThinPlateFunctions")
@dataclass(frozen=True, eq=False)
class ThinPlateFunctions:
    """R splines, each a sum of radial functions about K knots and of a plane.

    Attributes:
        low: The origin of the scaled coordinates, (q,).
        extent: Their unit of length along each axis, (q,).
        knots: In scaled coordinates, (K, q).
        bending: Each spline's coefficients of the radial functions, (K, R).
        plane: Its coefficients of 1 and of the scaled coordinates, (q + 1, R).
    """

    low: Tensor
    extent: Tensor
    knots: Tensor
    bending: Tensor
    plane: Tensor

    def __post_init__(self) -> None:
        (count, dimension), rank = self.knots.shape, self.plane.shape[-1]
        require_shapes(
            "ThinPlateFunctions",
            low=(self.low, (dimension,)),
            extent=(self.extent, (dimension,)),
            bending=(self.bending, (count, rank)),
            plane=(self.plane, (dimension + 1, rank)),
        )

    def __call__(self, points: Tensor) -> Tensor:
        """The splines at points (N, q), as (R, N)."""
        points = read_points(points, "coords", len(self.low)).detach().to(self.low.device)
        require_memory(2 * len(points) * self.plane.shape[1], "the thin-plate basis", "lower its rank", points.device)
        unit = (points - self.low) / self.extent
        values = _monomials(unit) @ self.plane
        rows = max(64, _BLOCK // len(self.knots))
        for block, target in zip(unit.split(rows), values.split(rows), strict=True):
            target.addmm_(radial(block, self.knots), self.bending)
        return values.T.contiguous()


@stored("bases.ThinPlate")
@dataclass(frozen=True)
class ThinPlate:
    """A thin-plate regression spline basis: the smoothest `rank` shapes over any set of points, with no knots to place.

    Args:
        rank: The number of functions, counting the constant and the q linear ones.
        isotropic: Whether all axes share one unit, as on a map. By default each is scaled to its own extent, so that
            place and time can be mixed.
        knots: The most points that enter the eigenproblem; a well-spread subset stands in for more. By default all do
            up to 4,096, and beyond that 2,048 or four times the rank.
    """

    rank: int
    _: KW_ONLY
    isotropic: bool = False
    knots: int | None = None

    def __post_init__(self) -> None:
        require_count(self.rank, "rank", 2)
        if self.knots is not None:
            require_count(self.knots, "knots", self.rank)

    def build(self, coords: Tensor) -> ThinPlateFunctions:
        """The functions for outputs simulated at `coords` (D, q), orthonormal over the knots and smoothest first."""
        spectrum = Spectrum.of(self, coords)
        functions, values = spectrum.functions(self.rank)
        triangle = torch.linalg.qr(values, mode="r").R
        bending, plane = (
            torch.linalg.solve_triangular(triangle, part, upper=True, left=False)
            for part in (functions.bending, functions.plane)
        )
        return dataclasses.replace(functions, bending=bending, plane=plane)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The leading eigenpairs of the radial matrix E, from which the basis of any rank up to theirs follows cheaply.

    Attributes:
        low: The origin of the scaled coordinates, (q,).
        extent: Their unit of length along each axis, (q,).
        knots: In scaled coordinates, (K, q).
        values: Eigenvalues by falling magnitude, (rank,).
        vectors: Their eigenvectors, (K, rank).
    """

    low: Tensor
    extent: Tensor
    knots: Tensor
    values: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, basis: ThinPlate, coords: Tensor) -> "Spectrum":
        """Solve the eigenproblem of `basis` for outputs simulated at `coords` (D, q)."""
        points = read_points(coords, "coords").detach()
        points = points.new_tensor(np.unique(as_numpy(points), axis=0))
        low, extent = points.amin(0), points.amax(0) - points.amin(0)
        _check_domain(points, extent, basis.rank)
        extent = extent.max().expand_as(low).clone() if basis.isotropic else extent
        most = basis.knots or (_ALL_KNOTS if len(points) <= _ALL_KNOTS else max(_SOME_KNOTS, 4 * basis.rank))
        knots = _spread_subset((points - low) / extent, most)
        require_memory(3 * len(knots) ** 2, "the thin-plate eigenproblem", "lower rank or knots", knots.device)
        matrix = torch.cat([radial(block, knots) for block in knots.split(max(1, _BLOCK // len(knots)))])
        return cls(low, extent, knots, *_leading_eigenpairs(matrix, basis.rank))

    def parents(self) -> ThinPlateFunctions:
        """The plane T and then the eigenfunctions U D, whose span holds the basis of every rank."""
        flat = len(self.low) + 1
        bending = torch.cat([self.vectors.new_zeros(len(self.knots), flat), self.vectors], 1)
        plane = torch.eye(flat, bending.shape[1], dtype=torch.float64, device=bending.device)
        return ThinPlateFunctions(self.low, self.extent, self.knots, bending, plane)

    def functions(self, rank: int) -> tuple[ThinPlateFunctions, Tensor]:
        """Wood's basis as he scales it, the plane T and then U D Z, with its values at the knots, (K, rank)."""
        monomials, vectors = _monomials(self.knots), self.vectors[:, :rank]
        flat = monomials.shape[1]
        free = torch.linalg.qr(vectors.T @ monomials, mode="complete").Q[:, flat:]  # Z, so that T' U Z = 0
        bending = torch.cat([torch.zeros_like(monomials), vectors @ free], 1)
        plane = torch.eye(flat, rank, dtype=torch.float64, device=vectors.device)
        values = torch.cat([monomials, vectors * self.values[:rank] @ free], 1)
        return ThinPlateFunctions(self.low, self.extent, self.knots, bending, plane), values


def _monomials(unit: Tensor) -> Tensor:
    return torch.cat([unit.new_ones(len(unit), 1), unit], 1)


def _check_domain(points: Tensor, extent: Tensor, rank: int) -> None:
    count, dimension = points.shape
    if dimension > 3:
        raise InputError(f"coords has {dimension} columns, and thin-plate splines need 1 to 3; use the PCA basis")
    if not dimension < rank <= count:
        raise InputError(
            f"rank={rank} must be at least {dimension + 1}, for the constant and linear functions, and at most "
            f"{count}, the number of distinct points in coords"
        )
    if (extent == 0).any() or torch.linalg.matrix_rank((points - points.mean(0)) / extent, rtol=1e-9) < dimension:
        raise InputError(f"coords has {dimension} columns but its points lie on a line or a plane; drop a column")


def _spread_subset(points: Tensor, count: int) -> Tensor:
    """At most `count` of the points (D, q), each the farthest from those before it."""
    if len(points) <= count:
        return points
    pool = np.arange(len(points))
    if len(pool) > 10 * count:
        pool = np.sort(generator(0).choice(pool, 10 * count, replace=False))
    axes = np.ascontiguousarray(as_numpy(points)[pool].T)
    chosen, gaps = [0], np.full(len(pool), np.inf)
    for _ in range(count - 1):
        np.minimum(gaps, sum((axis - axis[chosen[-1]]) ** 2 for axis in axes), out=gaps)
        chosen.append(int(gaps.argmax()))
    return points[np.sort(pool[chosen]).tolist()]


def _leading_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` eigenvalues of largest magnitude of a symmetric matrix (K, K), and their vectors (K, count)."""
    width = 2 * count + 20
    if 5 * width >= len(matrix):
        values, vectors = torch.linalg.eigh(matrix)
        top = values.abs().argsort(descending=True, stable=True)[:count]
        return values[top], vectors[:, top]
    # Subspace iteration. The k-th eigenvalue falls as k^(-4/q), so each pass gains a factor of 2.5 or more.
    image = matrix @ matrix.new_tensor(generator(0).normal(size=(len(matrix), width)))
    for _ in range(30):
        space = torch.linalg.qr(image).Q
        image = matrix @ space
        values, rotation = torch.linalg.eigh(space.T @ image)
        top = values.abs().argsort(descending=True, stable=True)[:count]
        rounding = 1e-14 * values.abs().max()
        values, vectors = values[top], space @ rotation[:, top]
        if ((image @ rotation[:, top] - vectors * values).norm(dim=0) <= 1e-5 * values.abs() + rounding).all():
            break
    return values, vectors
