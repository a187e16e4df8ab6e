"""The automatic sampler's picture of the posterior: a mixture, in coordinates that may be warped."""

from dataclasses import dataclass, replace

import numpy as np

from torchfgp._storage import stored
from torchfgp.sampling.auto.flow import Warp, fit_warp, orderings
from torchfgp.sampling.auto.mixture import Mixture, blend, divide, fit_mixture, partition

_MOST_COMPONENTS = 24
_MOST_POINTS = 5000
_COMPONENT_PRICE = 0.002  # in held-out log-density a point
_WARP_PRICE = 0.05
_RUNNER_UP = 0.3  # fits that score within this of the best are averaged with it


@stored("sampling.Cloud")
@dataclass(frozen=True, eq=False)
class Cloud:
    """Weighted points to learn from.

    Attributes:
        points: `(N, P)`.
        weights: `(N,)`.
        islands: `(N,)` labels. Points with different labels are close to independent.
        excess: `(N,)` how fast each point's log-weight grows with the annealing power.
    """

    points: np.ndarray
    weights: np.ndarray
    islands: np.ndarray
    excess: np.ndarray

    def joined(self, other: "Cloud", discount: float = 1.0) -> "Cloud":
        """Both clouds, with this one's weights multiplied by `discount`."""
        mine = (self.points, discount * self.weights, self.islands, self.excess)
        theirs = (other.points, other.weights, other.islands, other.excess)
        return Cloud(*map(np.concatenate, zip(mine, theirs, strict=True)))

    def thinned(self, count: int, rng: np.random.Generator) -> "Cloud":
        """About `count` points at most: copies are merged, and light points stand in for one another."""
        _, rows, copies = np.unique(self.points[:, 0], return_index=True, return_inverse=True)
        weights = np.bincount(copies, self.weights)
        least = weights.sum() / count
        kept = rng.random(len(rows)) * least < weights
        rows = rows[kept]
        return Cloud(self.points[rows], np.maximum(weights[kept], least), self.islands[rows], self.excess[rows])


@stored("sampling.Proposal")
@dataclass(frozen=True, eq=False)
class Proposal:
    """A normalised density with exact draws.

    Attributes:
        warp: The change of coordinates, if one helps.
        mixture: The density in those coordinates: the good fits averaged, and a broad component.
        best: The best single fit, which seeds the next.
    """

    warp: Warp | None
    mixture: Mixture
    best: Mixture

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """`(N,)` at `points (N, P)`."""
        straight, volume = _forward(self.warp, points)
        return self.mixture.log_density(straight) + volume

    def draw(
        self, points: np.ndarray, steps: np.ndarray, fresh: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A reversible move of each of `points (N, P)` by `steps (N,)`, followed by `fresh` independent draws.

        Returns those `(N + fresh, P)` points and their log-densities. Either kind of proposal is accepted by the
        ratio of importance weights, target over proposal.
        """
        straight = self.mixture.sample(fresh, rng)
        if len(points):
            straight = np.vstack([self.mixture.nudge(_forward(self.warp, points)[0], steps, rng), straight])
        moved, volume = (straight, 0.0) if self.warp is None else self.warp.inverse(straight)
        return moved, self.mixture.log_density(straight) + volume


def _forward(warp: Warp | None, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (points, np.zeros(len(points))) if warp is None else warp.forward(points)


def fit_proposal(
    cloud: Cloud,
    rng: np.random.Generator,
    prior_width: np.ndarray,
    previous: Proposal | None = None,
    caution: float = 0.0,
) -> Proposal:
    """Fit weighted points, choosing the warp and the mixture that best predict islands held out.

    Points within an island may be copies or close relatives. The components of `previous` seed the fit, and their
    number changes by at most a factor of two, so that modes are followed as they draw apart. `caution`, from 0
    to 1, widens the components: on a hard posterior a fit is too tight around the places seen so far.
    """
    points, weights, held = _split(cloud.thinned(_MOST_POINTS, rng), rng)
    train, mass = points[~held], weights[~held]
    most = min(_MOST_COMPONENTS, int(mass.sum()) // (3 * points.shape[1] + 8))
    inherited = np.ones((1, len(train)))
    if previous is not None:
        inherited = previous.best.assess(_forward(previous.warp, train)[0])[1]

    def trial(warp: Warp | None, shares: list[np.ndarray] | None = None) -> list[tuple[float, Mixture]]:
        straight, volume = _forward(warp, points)
        seeds = shares or _seeds(straight[~held], mass, inherited, most, rng)
        fits = [fit_mixture(straight[~held], mass, seed, 7) for seed in seeds]
        densities = np.array([fit.widened().log_density(straight[held]) for fit in fits])
        scores = np.average(densities + volume[held], axis=1, weights=weights[held])
        return [(score - _COMPONENT_PRICE * len(fit.weights), fit) for score, fit in zip(scores, fits, strict=True)]

    warps: list[Warp | None] = [None]
    if points.shape[1] > 1 and most > 1:
        warps += [fit_warp(train, mass, order) for order in orderings(train, mass, prior_width)]
    single = [trial(warp, [np.ones((1, len(train)))])[0][0] - _WARP_PRICE * (warp is not None) for warp in warps]
    trials = {warp: trial(warp) for warp in dict.fromkeys([None, warps[int(np.argmax(single))]])}
    warp = max(trials, key=lambda warp: max(score for score, _ in trials[warp]))
    ranked = sorted(trials[warp], key=lambda pair: -pair[0])
    seeds = [fit.assess(_forward(warp, points)[0])[1] for score, fit in ranked[:3] if score > ranked[0][0] - _RUNNER_UP]
    warp = None if warp is None else fit_warp(points, weights, warp.order)
    fits = [fit_mixture(_forward(warp, points)[0], weights, seed, 3) for seed in seeds]
    mixture = blend(fits)
    mixture = replace(mixture, factors=mixture.factors * (1 + 0.8 * caution / points.shape[1] ** 0.5))
    return Proposal(warp, mixture.widened(), fits[0])


def _split(cloud: Cloud, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, weights that add up to their effective number, and which are held out."""
    points, weights, held = cloud.points, cloud.weights, (cloud.islands + rng.integers(4)) % 4 == 0
    if held.all() or not held.any():
        points, weights, held = np.tile(points, (2, 1)), np.tile(weights, 2), np.repeat([True, False], len(points))
    weights = weights**0.75  # a little bias for much less noise
    return points, weights * weights.sum() / (weights @ weights), held


def _seeds(
    points: np.ndarray, weights: np.ndarray, inherited: np.ndarray, most: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Memberships `(K, N)` to start fits from: the inherited ones, half as many, and twice as many in two ways."""
    count, seeds = len(inherited), [inherited]
    if count > 1:
        seeds.append(partition(points, weights, count // 2, rng))
    if most > 1:
        seeds.append(partition(points, weights, min(2 * count + 1, most), rng))
    if most > count:
        seeds.append(divide(points, weights, inherited, most))
    return seeds
