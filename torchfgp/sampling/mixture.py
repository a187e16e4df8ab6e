"""A Student-t mixture fitted to points, and moves that leave it invariant."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchfgp._storage import stored
from torchfgp.errors import InputError
from torchfgp.sampling.algorithm import cholesky, covariance

_MOST_COMPONENTS = 32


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
    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        size, freedom = self.means.shape[1], self.freedom
        constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
        heights = constant + np.log(self.weights) - np.log(np.einsum("kii->ki", self.factors)).sum(1)
        return np.ascontiguousarray(np.linalg.inv(self.factors).swapaxes(1, 2)), heights[:, None]

    def assess(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At `points (N, P)`: the log-density `(N,)`, each component's share and squared distance, both `(K, N)`."""
        inverses, heights = self._whitening
        white = (points - self.means[:, None]) @ inverses
        distances = np.einsum("knp,knp->kn", white, white)
        terms = heights - (self.freedom + points.shape[1]) / 2 * np.log1p(distances / self.freedom)
        top = terms.max(0)
        shares = np.exp(terms - top)
        total = shares.sum(0)
        return top + np.log(total), shares / total, distances

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """`(...)` at `points (..., P)`."""
        return self.assess(points.reshape(-1, points.shape[-1]))[0].reshape(points.shape[:-1])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`(count, P)` independent draws."""
        chosen = np.searchsorted(np.cumsum(self.weights[:-1]), rng.random(count))
        scale = np.sqrt(self.freedom / rng.chisquare(self.freedom, count))
        return self.means[chosen] + scale[:, None] * self._noise(chosen, rng)

    def propose(self, points: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Proposals `(N, P)` that are reversible for the mixture, and their log Hastings corrections `(N,)`.

        A point draws its component and its Student-t scale from their conditional distributions, then takes a
        Crank-Nicolson step of length `steps (N,)` within that Gaussian. A step of 1 is a fresh draw from the mixture.
        """
        count, size = points.shape
        before, shares, distances = self.assess(points)
        fresh = steps >= 1
        shares = np.where(fresh, self.weights[:, None], shares)
        chosen = (np.cumsum(shares[:-1], axis=0) < rng.random(count)).sum(0)
        distance = np.where(fresh, 0.0, distances[chosen, np.arange(count)])
        scale = steps * np.sqrt((self.freedom + distance) / rng.chisquare(self.freedom + size * ~fresh))
        centre = self.means[chosen]
        moved = centre + np.sqrt(1 - steps**2)[:, None] * (points - centre) + scale[:, None] * self._noise(chosen, rng)
        return moved, before - self.assess(moved)[0]

    def _noise(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (self.factors[chosen] @ rng.standard_normal((len(chosen), self.means.shape[1], 1)))[..., 0]

    def widened(self, share: float = 0.06, width: float = 1.8) -> "Mixture":
        """The mixture with a broad component added, which covers regions that the fitted points missed."""
        mean = self.weights @ self.means
        offsets = self.means - mean
        scales = self.factors @ self.factors.swapaxes(1, 2) + offsets[:, :, None] * offsets[:, None]
        broad = width * cholesky(np.tensordot(self.weights, scales, 1))
        weights = np.append((1 - share) * self.weights, share)
        return Mixture(weights, np.vstack([self.means, mean]), np.concatenate([self.factors, broad[None]]))


def fit_mixture(groups: np.ndarray, rng: np.random.Generator, previous: Mixture | None = None) -> Mixture:
    """Fit `groups (G, N, P)` of points, with the number of components that best predicts groups held out.

    Points within a group may be copies or close relatives. The number changes by at most a factor of two from
    `previous`, whose components also seed the fit, so that modes are followed as they draw apart.
    """
    points = groups.reshape(-1, groups.shape[-1])
    held = len(groups) // 3 * groups.shape[1] or len(points) // 3
    shift = rng.integers(len(groups)) * groups.shape[1]
    test, train = np.split(np.roll(points, shift, axis=0), [held])
    count = 1 if previous is None else len(previous.weights)
    most = min(_MOST_COMPONENTS, len(points) // (6 * points.shape[1] + 12))
    seeds = [_partition(train, max(count // 2, 1), rng)]
    if count > 1 and previous is not None:
        seeds.append(previous.assess(train)[1])
    if count < most:
        seeds.append(_partition(train, min(2 * count + (count == 1), most), rng))
        seeds.append(_divide(train, seeds[-2], most))
    fits = [_improve(train, shares, 8) for shares in seeds]
    scores = [fit.log_density(test).mean() - 0.002 * len(fit.weights) for fit in fits]
    return _improve(points, fits[int(np.argmax(scores))].assess(points)[1], 4)


def _partition(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`(count, N)` memberships, by nearness to centres that are drawn far apart (k-means++)."""
    scaled = points / np.maximum(points.std(0), 1e-300)
    distances = [((scaled - scaled[rng.integers(len(points))]) ** 2).sum(1)]
    for _ in range(count - 1):
        reach = np.cumsum(np.min(distances, axis=0))
        distances.append(((scaled - scaled[np.searchsorted(reach, rng.random() * reach[-1])]) ** 2).sum(1))
    return 1.0 * (np.argmin(distances, axis=0) == np.arange(count)[:, None])


def _divide(points: np.ndarray, shares: np.ndarray, most: int) -> np.ndarray:
    """Cut the heaviest components in two, each across the direction in which it looks least like one Gaussian."""
    parts = []
    for rank, share in enumerate(shares[np.argsort(-shares.sum(1))]):
        if rank >= most - len(shares) or share.sum() < 4 * points.shape[1]:
            parts.append(share)
            continue
        weight = share / share.sum()
        centred = points - weight @ points
        white = centred @ np.linalg.inv(cholesky((centred.T * weight) @ centred)).T
        radius = (white**2).sum(1)
        along = white @ np.linalg.eigh((white.T * (weight * radius)) @ white)[1]
        along = np.hstack([along, white, (white @ ((weight * radius) @ white))[:, None]])
        along /= np.sqrt(weight @ along**2 + 1e-300)
        cubes = along * along * along
        side = along[:, np.argmin(weight @ (cubes * along) - (weight @ cubes) ** 2)] > 0  # least for two clusters
        parts += [share * side, share * ~side]
    return np.array(parts)


def _improve(points: np.ndarray, shares: np.ndarray, rounds: int) -> Mixture:
    """Expectation-maximisation from memberships `shares (K, N)`. Components with too few points are dropped."""
    size = points.shape[1]
    pull: np.ndarray | float = 1.0
    floor = np.diag(1e-14 * np.diag(covariance(points)) + 1e-28 * (1 + points[0] ** 2))
    for _ in range(rounds if len(shares) > 1 else 2):
        mass = shares.sum(1)
        kept = mass >= min(size / 2 + 2, mass.max())
        mass, weight = mass[kept], (shares * pull)[kept]
        means = weight @ points / weight.sum(1)[:, None]
        centred = points - means[:, None]
        scatter = (centred * weight[..., None]).swapaxes(1, 2) @ centred
        # A few imagined points with the shape common to all components keep a small component from collapsing.
        common, imagined = scatter.sum(0) / mass.sum() + floor, size + 2.0
        scales = (scatter + imagined * _resized(common, scatter / mass[:, None, None])) / (mass + imagined)[
            :, None, None
        ]
        mixture = Mixture(mass / mass.sum(), means, cholesky(scales + floor))
        _, shares, distances = mixture.assess(points)
        pull = (mixture.freedom + size) / (mixture.freedom + distances)
    return mixture


def _resized(common: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """For each of `scales (K, P, P)`, a matrix between it and `common (P, P)` that keeps its thin directions thin."""
    root = cholesky(common)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ scales @ inverse.T)
    axes = root @ vectors
    return (axes * np.sqrt(np.maximum(values, 1e-4))[:, None]) @ axes.swapaxes(1, 2)
