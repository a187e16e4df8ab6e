"""The output side of a separable emulator: thin-plate splines with a scale matrix, or a GP over the outputs."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchfgp._checks import generator, require_memory
from torchfgp.bases.thin_plate import Spectrum, ThinPlate
from torchfgp.emulators.fields import Field
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError
from torchfgp.gp.linalg import cholesky, solve_lower
from torchfgp.gp.solvers import kronecker
from torchfgp.gp.solvers.kronecker import KrigingFunctions, Lattice

_RANKS = (6, 12, 25, 50, 100, 200)
_DENSE_KNOTS = 1024  # the most knots whose correlation matrix is formed whole at every step of the search
_BLOCK_POINTS, _LATTICE_POINTS = 400, 4096  # the most outputs, in a block and in all, that fit a GP over them
_BASIS_VALUES = 2**24


class Spatial(NamedTuple):
    """A correlation over the output domain, scaled to the unit cube."""

    kernel: str
    scales: Tensor  # (q,), or empty where there is no such correlation
    nugget: Tensor


class Fitted(NamedTuple):
    """Weights that are independent GPs with one correlation, and the space that turns them into outputs."""

    weights: Tensor  # (n, R)
    amplitude: Tensor  # (R,)
    space: OutputSpace


class OutputModel(Protocol):
    """Data (n, R) whose covariance is tau W x V, where W is the runs' correlation matrix (n, n)."""

    data: Tensor
    noise: Tensor  # (c, R) `Field.noise` in the same terms, each row with covariance tau times the nugget times V
    rank: int
    dimension: int  # of the correlation over the output domain

    def factors(self, spatial: Spatial) -> list[Tensor]:
        """The Kronecker factors of V; none for the identity."""

    def at(self, points: Tensor) -> None:
        """Fix the points (N, q) at which `expand` works."""

    def expand(self, shares: Tensor, spatial: Spatial) -> Tensor:
        """The standardised fields (Q, N) that combine the runs by `shares` (Q, n)."""

    def log_likelihood(self, runs: Tensor, spatial: Spatial) -> float:
        """The log-density of all the standardised outputs."""

    def finish(self, runs: Tensor, nugget: Tensor, spatial: Spatial) -> Fitted:
        """The fit for these correlations, of which `runs` holds `nugget` already."""


class SplineFamily:
    """The thin-plate bases of several ranks, which share one eigenproblem and one pass over the outputs.

    Every rank lies in the span of the plane and the leading eigenfunctions. `frame` (D, P) is an orthonormal basis of
    that span over the coords, and `triangle` (P, P) holds the coordinates of those parent functions in it.
    """

    def __init__(self, field: Field, coords: Tensor, ranks: list[int] | None, isotropic: bool) -> None:
        points = coords.unique(dim=0)
        self.field = field
        self.ranks = ranks or sorted({min(rank, len(points)) for rank in _RANKS})
        largest = max(self.ranks)
        whole = len(points) <= 4096 and max(Lattice.of(points)[0].sizes) <= _DENSE_KNOTS
        knots = None if whole else max(_DENSE_KNOTS, 4 * largest)
        self.spectrum = Spectrum.of(ThinPlate(largest, isotropic=isotropic, knots=knots), coords)
        self.lattice = Lattice.of(self.spectrum.knots)[0]  # the knots are sorted already
        self.parents = self.spectrum.parents()
        self.frame, self.triangle = torch.linalg.qr(self.parents(coords).T)
        self.scores = field.values @ self.frame  # (n, P)
        self.outside = torch.addmm(field.values, self.scores, self.frame.T, alpha=-1).square_().sum()


class SplineModel:
    """Least-squares coefficients on Wood's basis of one rank: the sTPRS-GP."""

    def __init__(self, family: SplineFamily, rank: int, scale_matrix: str) -> None:
        self.family = family
        self.rank = rank
        self.empirical = scale_matrix == "empirical"
        self.functions = family.spectrum.functions(rank)[0]
        self.flat = len(self.functions.plane)
        self.dimension = 0 if self.empirical else self.flat - 1
        self.mixing = torch.cat([self.functions.plane, family.spectrum.vectors.T @ self.functions.bending])  # (P, R)
        self.frame, self.triangle = torch.linalg.qr(family.triangle @ self.mixing)
        self.scores = family.scores @ self.frame  # (n, R), on an orthonormal basis of this rank's span
        self.missed = family.outside + (family.scores - self.scores @ self.frame.T).square().sum()
        self.noise_scores = family.field.noise @ family.frame @ self.frame
        self.data, self.noise = (
            part / math.sqrt(len(family.frame)) if self.empirical else self._coefficients(part)
            for part in (self.scores, self.noise_scores)
        )

    def _coefficients(self, scores: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.triangle, scores.T, upper=True).T

    def factors(self, spatial: Spatial) -> list[Tensor]:
        """The paper's scale matrix: the identity for the plane, and Z'U' Q U Z for the rest."""
        if self.empirical:
            return []
        bending = self.functions.bending[:, self.flat :].T
        spread = (
            kronecker.multiply(self.family.lattice.factors(*spatial), bending) @ bending.T if len(bending) else None
        )
        identity = torch.eye(self.flat, dtype=bending.dtype, device=bending.device)
        return [identity if spread is None else torch.block_diag(identity, spread)]

    def at(self, points: Tensor) -> None:
        self.fields = self._coefficients(self.scores) @ self.functions(points)

    def expand(self, shares: Tensor, spatial: Spatial) -> Tensor:
        return shares @ self.fields

    def log_likelihood(self, runs: Tensor, spatial: Spatial) -> float:
        """The density of all the standardised outputs, so that ranks compare. Errors off the basis are independent."""
        (count, rank) = self.scores.shape
        size = len(self.family.frame)
        if self.empirical:  # each score has its own variance, and pays Schwarz's price for it
            factor = cholesky(runs)[0]
            variances = solve_lower(factor, self.scores).square().mean(0).clamp_min(1e-24)
            inside = -count / 2 * (2 * math.pi * math.e * variances).log().sum()
            inside = inside - rank * (factor.diagonal().log().sum() + math.log(count) / 2)
        else:
            inside = kronecker.evidence(self.data, runs, self.factors(spatial)).log_density
            inside = inside - count * self.triangle.diagonal().abs().log().sum()
        left = count * (size - rank)
        return float(inside) - left / 2 * math.log(2 * math.pi * math.e * max(float(self.missed) / max(left, 1), 1e-24))

    def finish(self, runs: Tensor, nugget: Tensor, spatial: Spatial) -> Fitted:
        field = self.family.field
        coefficients = self._coefficients(self.scores)
        if self.empirical:
            white = torch.cat([solve_lower(cholesky(runs)[0], self.scores), self.noise_scores * nugget.rsqrt()])
            _, roots, axes = torch.linalg.svd(white, full_matrices=False)
            axes = axes[: max(1, int((roots > 1e-12 * roots[0]).sum()))]
            dof = float(len(white))
            weights = self.scores @ axes.T
            mixing = self._coefficients(axes)
            amplitude = roots[: len(axes)].square() / (dof - 2)
        else:
            (scale_matrix,) = self.factors(spatial)
            _, tau, dof = kronecker.evidence(self.data, runs, [scale_matrix], (self.noise, nugget))
            factor = cholesky(scale_matrix)[0]
            weights = solve_lower(factor, coefficients.T).T
            mixing = factor.T
            amplitude = tau.repeat(self.rank)
        frame = self.family.frame @ self.frame  # (D, R)
        values = (frame @ self.triangle).T
        residual = field.missed(frame.T)
        smooth = self._coefficients(field.profiles @ frame)
        space = field.everywhere(
            field.space(mixing @ values, residual, dof), self.functions, values, smooth, mixing=mixing
        )
        return Fitted(weights.contiguous(), amplitude, space)


class TensorModel:
    """The outputs themselves, as one GP over inputs and output locations: the sGP."""

    def __init__(self, field: Field, coords: Tensor, rank: int | None, isotropic: bool, seed: int) -> None:
        size, self.dimension = coords.shape
        if len(coords.unique(dim=0)) < size:
            raise InputError("coords repeats a point; average those outputs, or use method='thin_plate'")
        self.field, self.coords = field, coords
        self.rank = min(size, rank or max(256, _BASIS_VALUES // size))
        self.low = coords.amin(0)
        extent = coords.amax(0) - coords.amin(0)
        self.extent = torch.where(extent > 0, extent.max() if isotropic else extent, 1.0)
        self.lattice, self.order = Lattice.of((coords - self.low) / self.extent)
        largest = max(self.lattice.sizes)
        require_memory(8 * largest**2, f"a GP over {largest:,} points", "use method='thin_plate'", coords.device)
        most = min(_BLOCK_POINTS, round(_LATTICE_POINTS ** (1 / len(self.lattice.blocks))))
        self.sample, positions = self.lattice.thinned(most, generator(seed, 31))
        self.data, self.noise = (part[:, self.order[positions]] for part in (field.values, field.noise))

    def factors(self, spatial: Spatial) -> list[Tensor]:
        return self.sample.factors(*spatial)

    def at(self, points: Tensor) -> None:
        self.points = (points - self.low) / self.extent

    def expand(self, shares: Tensor, spatial: Spatial) -> Tensor:
        pairs = zip(self.lattice.factors(*spatial), self.lattice.factors(*spatial, self.points), strict=True)
        kriging = [torch.cholesky_solve(cross.T, cholesky(own)[0]) for own, cross in pairs]  # each (D_k, N)
        fields = (shares @ self.field.values)[:, self.order].reshape(len(shares), *self.lattice.sizes) @ kriging.pop()
        for matrix in reversed(kriging):
            fields = (fields * matrix).sum(-2)
        return fields

    def _evidence(self, runs: Tensor, spatial: Spatial, noise: tuple[Tensor, Tensor] | None) -> kronecker.Evidence:
        return kronecker.evidence(self.field.values[:, self.order], runs, self.lattice.factors(*spatial), noise)

    def log_likelihood(self, runs: Tensor, spatial: Spatial) -> float:
        return float(self._evidence(runs, spatial, None).log_density)

    def finish(self, runs: Tensor, nugget: Tensor, spatial: Spatial) -> Fitted:
        field = self.field
        settings = (spatial.kernel, spatial.scales, float(spatial.nugget))
        functions = KrigingFunctions.of(self.lattice, self.low, self.extent, *settings, self.rank)
        _, tau, dof = self._evidence(runs, spatial, (field.noise[:, self.order], nugget))
        values, total = functions(self.coords), float(tau * (1 + nugget))  # a single new run's variance
        space = field.space(values, total * functions.unexplained(values), dof)
        smooth = functions.weights(field.profiles[:, self.order])
        space = field.everywhere(space, functions, values, smooth, amplitude=total)
        return Fitted(functions.weights(field.values[:, self.order]), tau.repeat(self.rank), space)
