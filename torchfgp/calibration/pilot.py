"""A rough first look at a posterior, which says where the emulator's error has to be known."""

import numpy as np
from scipy import special

from torchfgp._checks import generator
from torchfgp.sampling import Target

_FIRST_DRAWS = 512
_PARTICLES = 96
_SURVIVORS = 24  # the effective number of particles that each rise in the power leaves
_MOVES = 3  # Metropolis steps after each rise
_MOST_STAGES = 20
_LAST_POWER = 0.5  # on the likelihood, whose covariance is still a guess
_POWERS = np.geomspace(1e-16, 1, 160)


def pilot_draws(target: Target) -> np.ndarray:
    """(particles, size) coordinates near the posterior, by a small tempered population that never fails."""
    rng = generator(0, 47)
    points = target.sample_prior(_FIRST_DRAWS, rng)
    prior, likelihood = _evaluate(target, points)
    if not np.isfinite(likelihood).any():
        return points[:_PARTICLES]
    power = 0.0
    for _ in range(_MOST_STAGES):
        rise = _rise(likelihood, _LAST_POWER - power)
        power += rise
        chosen = rng.choice(len(points), _PARTICLES, p=special.softmax(rise * likelihood))
        points, prior, likelihood = points[chosen], prior[chosen], likelihood[chosen]
        for _ in range(_MOVES):
            proposals = points + _steps(points, rng)
            new_prior, new_likelihood = _evaluate(target, proposals)
            gain = new_prior - prior + power * (new_likelihood - likelihood)
            accepted = gain > -rng.exponential(size=_PARTICLES)
            points[accepted] = proposals[accepted]
            prior[accepted] = new_prior[accepted]
            likelihood[accepted] = new_likelihood[accepted]
        if power >= _LAST_POWER * (1 - 1e-9):
            break
    return points


def _evaluate(target: Target, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log prior and the log-likelihood, both minus infinity wherever either fails."""
    likelihood = np.full(len(points), -np.inf)
    with np.errstate(all="ignore"):
        prior = target.log_prior(points)
        if (inside := np.isfinite(prior)).any():
            likelihood[inside] = target.log_likelihood(points[inside])
    failed = ~np.isfinite(likelihood)
    return np.where(failed, -np.inf, prior), np.where(failed, -np.inf, likelihood)


def _rise(likelihood: np.ndarray, room: float) -> float:
    """The greatest rise in the power, up to `room`, that leaves enough particles."""
    weights = special.softmax(room * _POWERS[:, None] * likelihood, axis=1)
    enough = 1 / (weights**2).sum(1) >= min(_SURVIVORS, np.isfinite(likelihood).sum() / 2)
    return room * _POWERS[max(0, enough.sum() - 1)]


def _steps(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Differences between particles, which have the population's shape, at a mix of lengths."""
    count, size = points.shape
    differences = points[rng.permutation(count)] - points[rng.permutation(count)]
    jitter = 0.1 * (points.std(0) + 1e-6) * rng.standard_normal(points.shape)
    return (differences + jitter) * 2 ** rng.uniform(-3, 1, (count, 1)) / np.sqrt(size)
