"""The normal log-density of measurements about an emulator, in its cheapest form, for a batch of proposals.

A site is one setting of the controls with all N values measured there. With weight moments m and v its model is

    target ~ Normal(m @ basis, loadings' diag(v) loadings + diag(fixed + noise[block])).

Four things keep that cheap. Weights that share no point (an emulator's windows) make independent pieces. A piece is
solved among its points (dense, or diagonal for one point) or among its weights (Woodbury, which holds at any rank),
whichever are fewer. Points of equal noise variance share one precomputed Gram matrix. Weights whose error is negligible
beside the noise are moved to the diagonal.

Letters: S sites, P pieces a site, N points and R weights a piece, k of those weights kept, Q proposals, G noise levels,
B blocks of inferred noise, p discrepancy functions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from torchfgp.calibration.arrays import Array, Constants, namespace, whiten

TOLERANCE = 0.05  # on the Frobenius norm of the whitened covariance that is moved to the diagonal
_FEW_WEIGHTS, _FEW_POINTS = 16, 128  # up to these, a partial approximation saves nothing
_GRAM_NUMBERS = 2**21


@dataclass(frozen=True)
class Site:
    """The measurements at one setting of the controls. Sites with the same points should share the same arrays.

    Attributes:
        target: (N,) values less the emulator's mean output.
        basis: (R, N).
        loadings: (R, N) how each weight's error reaches each point.
        shapes: (p, N) discrepancy functions; p may be 0.
        fixed: (N,) positive variance that is known and independent between points.
        block: (N,) which inferred noise variance adds to it; -1 for none.
        log_jacobian: Added to the log-density, for any whitening of the values.
    """

    target: np.ndarray
    basis: np.ndarray
    loadings: np.ndarray
    shapes: np.ndarray
    fixed: np.ndarray
    block: np.ndarray
    log_jacobian: float = 0.0


class Solved(NamedTuple):
    """With C a site's covariance, r its residual and K its discrepancy functions; the last two are None if p is 0."""

    log_density: Array  # (Q,) of all sites, with no discrepancy
    information: Array  # (S, Q, p, p) K C^-1 K'
    score: Array  # (S, Q, p) K C^-1 r


class SiteLikelihood:
    """Solves sites of similar size together.

    Args:
        sites: S sites, in order of size.
        floors: (B,) lower estimates of the inferred noise variances, or zeros; used only to judge what is negligible.
        variances: (S, draws, R) typical variances of the weights. Without them nothing is approximated.
    """

    def __init__(self, sites: list[Site], floors: np.ndarray, variances: np.ndarray | None = None) -> None:
        edges = [0]
        for index, site in enumerate(sites):
            if len(site.target) > 2 * len(sites[edges[-1]].target) + 32:
                edges.append(index)
        self._spans = [slice(start, stop) for start, stop in zip(edges, [*edges[1:], len(sites)], strict=True)]
        self.batches = [_Batch(sites[at], floors, None if variances is None else variances[at]) for at in self._spans]
        self.size = sum(batch.size for batch in self.batches)
        self.needs_variance = any(batch.kept for batch in self.batches)

    def __call__(self, mean: Array, variance: Array, noise: Array) -> Solved:
        """Solve at (S, Q, R) moments of the weights and (Q, B) noise variances."""
        if len(self.batches) == 1:
            return self.batches[0](mean, variance, noise)
        parts = [batch(mean[at], variance[at], noise) for at, batch in zip(self._spans, self.batches, strict=True)]
        densities, informations, scores = zip(*parts, strict=True)
        if scores[0] is None:
            return Solved(sum(densities), None, None)
        join = namespace(mean).concatenate
        return Solved(sum(densities), join(informations), join(scores))

    def neglected(self, variances: np.ndarray) -> float:
        """The norm that `TOLERANCE` bounds, if the weights have the (S, R) `variances` in place of typical ones."""
        total = 0.0
        for at, batch in zip(self._spans, self.batches, strict=True):
            if batch.moved.any():
                total += _squared_errors(batch.sites, batch.floors, variances[at], batch.moved).sum()
        return math.sqrt(total)


class _Batch:
    """Sites padded to (S, P, N) points. A constant that all sites share is kept once, with S = 1."""

    def __init__(self, sites: list[Site], floors: np.ndarray, variances: np.ndarray | None) -> None:
        floors = np.append(floors, 0.0)  # block -1
        kept = _weights_that_matter(sites, floors, variances)
        self.sites, self.floors, self.moved = sites, floors, ~kept
        piece_of = _pieces(sites)
        pieces = int(piece_of.max()) + 1
        layout = _Padding(sites, piece_of)
        weights, errors = _by_piece(piece_of, pieces), _by_piece(np.where(kept, piece_of, -1), pieces)
        moved = np.zeros(len(kept)) if variances is None else np.where(kept, 0.0, variances.mean((0, 1)))
        fixed = layout.vectors(lambda site: site.fixed + moved @ site.loadings**2, 1.0)
        block = layout.vectors(lambda site: site.block, -1)
        level, level_fixed, level_block = _levels(
            fixed, block, floors * (variances is not None and fixed.size > _FEW_POINTS)
        )
        loadings = layout.matrices(lambda site: site.loadings, errors)
        shapes = layout.matrices(lambda site: site.shapes, np.tile(np.arange(len(sites[0].shapes)), (pieces, 1)))
        (self.kept, self.points), self.functions = loadings.shape[2:], shapes.shape[2]
        self.form = "dense" if self.kept >= self.points else "woodbury"
        self.inferred, self.whole = bool((block >= 0).any()), weights.shape == (1, len(kept))
        rows = np.concatenate([loadings, shapes], 2)
        self.constant = sum(site.log_jacobian - len(site.target) * math.log(2 * math.pi) / 2 for site in sites)
        self.constants = Constants(
            target=layout.vectors(lambda site: site.target, 0.0)[:, :, None],
            basis=layout.matrices(lambda site: site.basis, weights),
            weights=weights,
            errors=errors,
            rows=rows,
            columns=np.ascontiguousarray(rows.swapaxes(2, 3)),
            level=level,
            level_fixed=level_fixed[None],
            level_count=np.bincount(level.ravel()).astype(np.float64),
            level_blocks=1.0 * (np.arange(len(floors) - 1)[:, None] == level_block),
            grams=_grams(rows, level, level_fixed, self.inferred) if self.form == "woodbury" else None,
            identity=np.eye(min(self.kept, self.points)),
        )
        solve = min(self.kept, self.points) + self.functions + 1
        scaled = 0 if self.constants.numpy.grams is not None else rows.shape[2]
        self.size = len(sites) * pieces * (self.points * (5 + scaled) + 5 * solve**2) + 3 * len(level_fixed)

    def __call__(self, mean: Array, variance: Array, noise: Array) -> Solved:
        xp, c = namespace(mean), self.constants.like(mean)
        mean = mean[:, None] if self.whole else mean[:, :, c.weights].swapaxes(1, 2)
        variance = variance[:, :, c.errors].swapaxes(1, 2)  # (S, P, Q, k)
        residual = c.target - mean @ c.basis  # (S, P, Q, N)
        levels = c.level_fixed + noise @ c.level_blocks if self.inferred else c.level_fixed  # (Q or 1, G)
        solve = self._dense if self.form == "dense" else self._woodbury
        log_determinant, products = solve(residual, variance, levels)
        products = products.sum(1)  # (S, Q, p + 1, p + 1), of the discrepancy functions and then the residual
        log_density = self.constant - 0.5 * (log_determinant + xp.sum(products[:, :, -1, -1], 0))
        if not self.functions:
            return Solved(log_density, None, None)
        return Solved(log_density, products[..., :-1, :-1], products[..., -1, :-1])

    def _dense(self, residual: Array, variance: Array, levels: Array) -> tuple[Array, Array]:
        xp, c, k = namespace(residual), self.constants.like(residual), self.kept
        diagonal = levels.T[c.level].swapaxes(2, 3)  # (S, P, Q or 1, N)
        covariance = (c.columns[:, :, None, :, :k] * variance[..., None, :]) @ c.rows[:, :, None, :k]
        vectors = residual[..., None, :]
        if self.functions:
            shapes = xp.broadcast_to(c.rows[:, :, None, k:], (*residual.shape[:3], self.functions, self.points))
            vectors = xp.concatenate([shapes, vectors], -2)
        solved, log_determinant = whiten(covariance + diagonal[..., None] * c.identity, vectors)
        return log_determinant.sum((0, 1)), solved @ solved.swapaxes(-1, -2)

    def _woodbury(self, residual: Array, variance: Array, levels: Array) -> tuple[Array, Array]:
        xp, c, k = namespace(residual), self.constants.like(residual), self.kept
        inverse, log_determinant = 1 / levels, xp.log(levels) @ c.level_count
        precision = inverse.T[c.level].swapaxes(2, 3)  # (S, P, Q or 1, N)
        weighted = residual * precision
        square = weighted[..., None, :] @ residual[..., None]
        size = k + self.functions
        if not size:
            return log_determinant, square
        if c.grams is None:
            gram = (c.rows[:, :, None] * precision[..., None, :]) @ c.columns[:, :, None]
        else:
            gram = inverse @ c.grams if self.inferred else c.grams
            gram = gram.reshape(*gram.shape[:3], size, size)
        border = (weighted @ c.columns)[..., None, :]  # (S, P, Q, 1, k + p)
        if self.functions:
            top = xp.broadcast_to(gram[..., k:, :], (*residual.shape[:3], self.functions, size))
            last = xp.concatenate([border[..., k:], square], -1)
            border = xp.concatenate([top, border], -2)
            square = xp.concatenate([border[..., k:], last.swapaxes(-1, -2)], -1)
        if not k:
            return log_determinant, square
        sd = xp.sqrt(variance + 1e-200)[..., None, :]  # the shift keeps the gradient finite at zero
        solved, more = whiten(gram[..., :k, :k] * (sd * sd.swapaxes(-1, -2)) + c.identity, border[..., :k] * sd)
        return log_determinant + more.sum((0, 1)), square - solved @ solved.swapaxes(-1, -2)


class _Padding:
    """Lays each site's points out as (P, N), by piece."""

    def __init__(self, sites: list[Site], piece_of: np.ndarray) -> None:
        self.sites, self.shared = sites, all(site.basis is sites[0].basis for site in sites)
        distinct = sites[:1] if self.shared else sites
        tables = [_by_piece(_piece_of_points(site, piece_of), int(piece_of.max()) + 1) for site in distinct]
        width = max(table.shape[1] for table in tables)
        self.points = [np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=-1) for table in tables]

    def vectors(self, of: Callable[[Site], np.ndarray], fill: float) -> np.ndarray:
        """(S, P, N) from each site's (points,) values."""
        tables = self.points * len(self.sites) if self.shared else self.points
        return np.stack([np.append(of(site), fill)[at] for site, at in zip(self.sites, tables, strict=True)])

    def matrices(self, of: Callable[[Site], np.ndarray], rows: np.ndarray) -> np.ndarray:
        """(S or 1, P, r, N) from each site's (rows, points) values and the (P, r) rows of each piece."""
        pairs = zip(self.sites, self.points, strict=False)
        return np.stack([np.pad(of(site), (0, 1))[rows[:, :, None], at[:, None]] for site, at in pairs])


def _by_piece(piece_of: np.ndarray, pieces: int) -> np.ndarray:
    """(pieces, most) positions of each piece's members, padded with -1. Members of piece -1 are left out."""
    members = np.flatnonzero(piece_of >= 0)
    members = members[np.argsort(piece_of[members], kind="stable")]
    counts = np.bincount(piece_of[members], minlength=pieces)
    table = np.full((pieces, counts.max()), -1)
    table[np.arange(counts.max()) < counts[:, None]] = members
    return table


def _piece_of_points(site: Site, piece_of: np.ndarray) -> np.ndarray:
    """(N,) the piece of each point's weights. Points that no weight reaches are dealt out evenly."""
    reached = site.basis != 0
    spare = np.arange(len(site.target)) % (piece_of.max() + 1)
    return np.where(reached.any(0), piece_of[reached.argmax(0)], spare)


def _pieces(sites: list[Site]) -> np.ndarray:
    """(R,) the piece of each weight, or -1 if it reaches no point. Weights of two pieces share no point."""
    distinct = list({id(site.basis): site for site in sites}.values())
    reached = np.concatenate([(site.basis != 0) | (site.loadings != 0) for site in distinct], 1)
    used = np.asarray(reached.any(1))
    if not used.any():
        return np.zeros(len(used), dtype=np.int64)
    whole = np.where(used, 0, -1)
    if reached[used].all(0).any():
        return whole
    weight, point = reached.nonzero()
    links = sparse.coo_array((np.ones(len(weight)), (weight, reached.argmax(0)[point])), shape=(len(used),) * 2)
    piece_of = whole.copy()
    piece_of[used] = np.unique(csgraph.connected_components(links, directed=False)[1][used], return_inverse=True)[1]

    def cost(split: np.ndarray) -> float:
        points = max(np.bincount(_piece_of_points(site, split)).max() for site in distinct)
        weights = np.bincount(split[used])
        return float(len(weights)) * points * weights.max() * min(points, weights.max())

    return min(whole, piece_of, key=cost)


def _weights_that_matter(sites: list[Site], floors: np.ndarray, variances: np.ndarray | None) -> np.ndarray:
    """(R,) False for the most weights whose errors, even where they are large, stay within the tolerance together."""
    count = len(sites[0].basis)
    if variances is None or count**2 > 8 * _GRAM_NUMBERS:
        return np.ones(count, dtype=bool)
    # Each site counts by its own errors, or by the average that would go on its diagonal if that is more.
    large = np.maximum(np.quantile(variances, 0.95, axis=1), variances.mean((0, 1)))
    squares = _squared_errors(sites, floors, large, np.ones(count, dtype=bool))
    order = np.argsort(squares.diagonal(), kind="stable")
    norms = squares[np.ix_(order, order)].cumsum(0).cumsum(1).diagonal()
    kept = np.ones(count, dtype=bool)
    kept[order[norms <= TOLERANCE**2]] = False
    return kept | (count <= _FEW_WEIGHTS and kept.any())


def _squared_errors(sites: list[Site], floors: np.ndarray, variances: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(r, r) terms of the squared Frobenius norm of some weights' whitened covariance, given (S, R) variances."""
    alike: dict[tuple[int, bytes], list[int]] = {}
    noises = [site.fixed + floors[site.block] for site in sites]
    for index, (site, noise) in enumerate(zip(sites, noises, strict=True)):
        alike.setdefault((id(site.loadings), noise.tobytes()), []).append(index)
    squares = np.zeros((chosen.sum(), chosen.sum()))
    for members in alike.values():
        own = variances[members][:, chosen]
        most = own.max(0) + 1e-300  # taken out first, so that no square overflows
        whitened = np.sqrt(most)[:, None] * sites[members[0]].loadings[chosen] / np.sqrt(noises[members[0]])
        squares += ((own / most).T @ (own / most)) * (whitened @ whitened.T) ** 2
    return squares


def _levels(fixed: np.ndarray, block: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's level, and each level's (G,) fixed variance and block.

    Where the noise is inferred and has a floor, fixed variances are pooled that change the total by under 1%.
    """
    floor = floors[block]
    pooled = np.floor(100 * np.log1p(fixed / np.where(floor > 0, floor, 1.0)))
    keys = np.unique(np.where(floor > 0, pooled, fixed).ravel(), return_inverse=True)[1]
    _, first, level = np.unique(keys * len(floors) + block.ravel() + 1, return_index=True, return_inverse=True)
    return level.reshape(fixed.shape), np.bincount(level, fixed.ravel()) / np.bincount(level), block.ravel()[first]


def _grams(rows: np.ndarray, level: np.ndarray, level_fixed: np.ndarray, inferred: bool) -> np.ndarray | None:
    """(S or 1, P, G, m * m) Gram matrices of (S or 1, P, m, N) rows at each level, or None if they would not pay.

    Known noise needs only their weighted sum, so G is 1.
    """
    level = level[:1] if len(rows) == 1 and (level == level[0]).all() else level
    shape, count = (max(len(rows), len(level)), rows.shape[1]), len(level_fixed)
    if not inferred:
        return ((rows / level_fixed[level][:, :, None]) @ rows.swapaxes(2, 3)).reshape(*shape, 1, -1)
    if count > rows.shape[3] or math.prod(shape) * count * rows.shape[2] ** 2 > _GRAM_NUMBERS:
        return None
    grams = np.zeros((*shape, count, rows.shape[2] ** 2))
    for site, piece in np.ndindex(shape if grams.size else (0, 0)):
        mine, at = rows[site % len(rows), piece], level[site, piece]
        for value in np.unique(at):
            part = mine[:, at == value]
            grams[site, piece, value] = (part @ part.T).ravel()
    return grams
