"""A Student-t mixture fitted to points, and moves that leave it invariant."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchfgp._storage import stored
from torchfgp.errors import InputError
from torchfgp.sampling.algorithm import scale_factor

_CACHED = 2**15  # numbers in a working array that stays in the processor's cache


@stored("sampling.Mixture")
@dataclass(frozen=True, eq=False)
class Mixture:
    """K multivariate Student-t components.

    Attributes:
        weights: `(K,)`, summing to one.
        means: `(K, P)`.
        factors: `(K, P, P)` lower Cholesky factors of the scale matrices.
    """

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray

    def __post_init__(self) -> None:
        if self.weights.shape != self.means.shape[:1] or self.factors.shape != self.means.shape + self.means.shape[1:]:
            raise InputError("Mixture needs weights (K,), means (K, P) and factors (K, P, P)")

    @property
    def freedom(self) -> float:
        """Degrees of freedom. They grow with P, which keeps the cost of heavy tails the same in any dimension."""
        return 6.0 + self.means.shape[1]

    @cached_property
    def _heights(self) -> np.ndarray:
        """`(K, 1)` each component's weighted log-density at its mean."""
        size = self.means.shape[1]
        freedom = self.freedom
        constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
        return (constant + np.log(self.weights) - np.log(np.einsum("kii->ki", self.factors)).sum(1))[:, None]

    @cached_property
    def _whitening(self) -> np.ndarray:
        """`(K P, P + 1)`: one product whitens for all components a point less the first mean, with a one appended."""
        inverses = np.linalg.inv(self.factors)
        offsets = inverses @ (self.means[0] - self.means)[..., None]
        return np.concatenate([inverses, offsets], 2).reshape(self.means.size, -1)

    def _distances(self, points: np.ndarray) -> np.ndarray:
        """`(K, N)` squared distances of `points (N, P)`, each by its component's scale."""
        columns = np.ones((points.shape[1] + 1, len(points)))
        columns[:-1] = (points - self.means[0]).T
        distances = np.empty((len(self.means), len(points)))
        step = max(64, _CACHED // self.means.size)
        for start in range(0, len(points), step):
            white = (self._whitening @ columns[:, start : start + step]).reshape(*self.means.shape, -1)
            distances[:, start : start + step] = np.einsum("kpn,kpn->kn", white, white)
        return distances

    def assess(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At `points (N, P)`: the log-density `(N,)`, each component's share and squared distance, both `(K, N)`."""
        distances = self._distances(points)
        shares = np.log(distances + self.freedom)
        power = (self.freedom + points.shape[1]) / 2
        shares *= -power
        shares += self._heights + power * math.log(self.freedom)
        top = shares.max(0)
        shares -= top
        total = np.exp(shares, out=shares).sum(0)
        shares /= total
        return top + np.log(total), shares, distances

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """`(...)` at `points (..., P)`."""
        return self.assess(points.reshape(-1, points.shape[-1]))[0].reshape(points.shape[:-1])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`(count, P)` independent draws."""
        chosen = np.searchsorted(np.cumsum(self.weights[:-1]), rng.random(count))
        scale = np.sqrt(self.freedom / rng.chisquare(self.freedom, count))
        return self.means[chosen] + scale[:, None] * self._noise(chosen, rng)

    def nudge(self, points: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Move `points (N, P)` in a way that is reversible for the mixture.

        A point draws its component and its Student-t scale from their conditional distributions, then takes a
        Crank-Nicolson step within that Gaussian, of a length `steps (N,)` between 0 and 1.
        """
        count, size = points.shape
        _, shares, distances = self.assess(points)
        chosen = (np.cumsum(shares[:-1], axis=0) < rng.random(count)).sum(0)
        variance = (self.freedom + distances[chosen, np.arange(count)]) / rng.chisquare(self.freedom + size, count)
        centre, jump = self.means[chosen], (steps * np.sqrt(variance))[:, None] * self._noise(chosen, rng)
        return centre + np.sqrt(1 - steps**2)[:, None] * (points - centre) + jump

    def _noise(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (self.factors[chosen] @ rng.standard_normal((len(chosen), self.means.shape[1], 1)))[..., 0]

    def widened(self, share: float = 0.06, width: float = 1.8) -> "Mixture":
        """The mixture with a broad component added, which covers regions that the fitted points missed."""
        mean = self.weights @ self.means
        offsets = self.means - mean
        scales = self.factors @ self.factors.swapaxes(1, 2) + offsets[:, :, None] * offsets[:, None]
        broad = width * scale_factor(np.tensordot(self.weights, scales, 1))
        weights = np.append((1 - share) * self.weights, share)
        return Mixture(weights, np.vstack([self.means, mean]), np.concatenate([self.factors, broad[None]]))


def blend(mixtures: list[Mixture]) -> Mixture:
    """The average of several mixtures, each of which fills gaps that the others leave."""
    parts = ((part.weights / len(mixtures), part.means, part.factors) for part in mixtures)
    return Mixture(*map(np.concatenate, zip(*parts, strict=True)))


def partition(points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`(count, N)` memberships, by nearness to centres that are drawn far apart (k-means++)."""
    scaled = points / np.maximum(points.std(0), 1e-300)
    distances, nearest = [], np.full(len(points), 4.0 * points.size)
    for _ in range(count):
        reach = np.cumsum(weights * nearest)
        distances.append(((scaled - scaled[np.searchsorted(reach, rng.random() * reach[-1])]) ** 2).sum(1))
        nearest = np.minimum(nearest, distances[-1])
    return 1.0 * (np.argmin(distances, axis=0) == np.arange(count)[:, None])


def divide(points: np.ndarray, weights: np.ndarray, shares: np.ndarray, most: int) -> np.ndarray:
    """Cut the heaviest components in two, each across the direction in which it looks least like one Gaussian."""
    parts = []
    for rank, share in enumerate(shares[np.argsort(-(shares @ weights))]):
        if rank >= most - len(shares) or share @ weights < 3 * points.shape[1]:
            parts.append(share)
            continue
        weight = share * weights / (share @ weights)
        centred = points - weight @ points
        white = centred @ np.linalg.inv(scale_factor((centred.T * weight) @ centred)).T
        radius = (white**2).sum(1)
        along = white @ np.linalg.eigh((white.T * (weight * radius)) @ white)[1]
        along = np.hstack([along, white, (white @ ((weight * radius) @ white))[:, None]])
        along /= np.sqrt(weight @ along**2 + 1e-300)
        cubes = along * along * along
        side = along[:, np.argmin(weight @ (cubes * along) - (weight @ cubes) ** 2)] > 0  # least for two clusters
        parts += [share * side, share * ~side]
    return np.array(parts)


def fit_mixture(points: np.ndarray, weights: np.ndarray, shares: np.ndarray, rounds: int) -> Mixture:
    """Expectation-maximisation from memberships `shares (K, N)`. Components with too few points are dropped.

    The `weights (N,)` of the `points (N, P)` add up to their effective number.
    """
    size = points.shape[1]
    columns = np.ascontiguousarray(points.T)
    pull = np.ones_like(shares)
    floor = np.diag(1e-15 * points.var(0) + 1e-28 * (1 + points[0] ** 2))
    for left in reversed(range(rounds if len(shares) > 1 else 2)):
        mass = shares @ weights
        kept = mass >= min(size / 2 + 2, mass.max())
        mass, weight = mass[kept], (shares * pull * weights)[kept]
        means = weight @ points / weight.sum(1)[:, None]
        scales = np.array([_scatter(columns, *own) for own in zip(means, weight, strict=True)])
        scales = scales / mass[:, None, None] + floor
        mixture = Mixture(mass / mass.sum(), means, scale_factor(_steadied(scales, mass)))
        if left:
            _, shares, distances = mixture.assess(points)
            pull = (mixture.freedom + size) / (mixture.freedom + distances)
    return mixture


def _scatter(columns: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`(P, P)` the weighted sum of squares of `columns (P, N)` about a mean."""
    centred = columns - mean[:, None]
    centred *= np.sqrt(weights)
    return centred @ centred.T


def _steadied(scales: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Draw `scales (K, P, P)` that rest on few points towards their average, but keep thin directions thin."""
    root = scale_factor(np.tensordot(mass / mass.sum(), scales, 1))
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ scales @ inverse.T)
    doubt = ((len(root) + 2) / (mass + len(root) + 2))[:, None]
    values = (1 - doubt) * np.maximum(values, 0) + doubt * np.sqrt(np.maximum(values, 1e-4))
    axes = root @ vectors
    return (axes * values[:, None]) @ axes.swapaxes(1, 2)
