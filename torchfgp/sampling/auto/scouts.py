"""Short climbs from the prior's local peaks, which find the narrow modes that annealing loses.

A needle's slopes can lie far below a broad false mode, as they do where the emulator's error is large. Annealing then
resamples the particles on those slopes away before any reaches the top.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from torchfgp.sampling.climbing import Evolution
from torchfgp.sampling.target import Evaluator

MOST_DIMENSIONS = 8  # beyond it, climbs that are worth making cost as much as annealing does
_SCOUTS = 100
_NEIGHBOURS = 8  # a peak is the highest of this many draws more than there are dimensions
_WAYPOINTS = np.array([0.1, 0.25, 0.5, 0.75])  # at which the path to a higher peak is tested
_FIRST_STEP = 0.3  # of the distance to those draws
_ARRIVED = 1.0  # the relief, in log-density, of a generation that fits inside its mode
_HOPELESS = 25.0  # a scout gives up when it trails the best by this many times its relief


def scout(
    evaluate: Evaluator, rng: np.random.Generator, points: np.ndarray, density: np.ndarray, width: np.ndarray, cost: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Climb from those of some points `(N, P)` that are higher than their neighbours.

    Args:
        evaluate: The density.
        rng: The source of all random steps.
        points: Draws from the prior, or particles, and `density` `(N,)` their log-density.
        width: `(P,)` their standard deviations.
        cost: The evaluations that may be spent.

    Returns:
        Where the R climbs ended `(R, P)`, the log-density there `(R,)`, and factors `(R, P, P)` of their last steps.
    """
    size = evaluate.size
    limit = evaluate.evaluations + cost
    scaled = points / width
    distances, near = KDTree(scaled).query(scaled, range(1, min(size + _NEIGHBOURS, len(points)) + 1))
    peaks = np.flatnonzero(density >= density[near].max(1))
    peaks = peaks[np.argsort(-density[peaks])[: 4 * _SCOUTS]]
    peaks = peaks[_on_own_hills(evaluate, points[peaks], density[peaks], width)][:_SCOUTS]
    steps = _FIRST_STEP * distances[peaks].mean(1) / size**0.5
    factor = steps[:, None, None] * np.diag(width)
    search = Evolution(evaluate, rng, points[peaks], density[peaks], factor, population=4 + 2 * size)
    while search.active.any() and evaluate.evaluations < limit:
        before = search.relief.copy()
        search.advance()
        relief = np.maximum(before, search.relief)  # one flat generation may be luck
        behind = search.best_density.max() - search.best_density
        search.active &= (relief > _ARRIVED) & (behind / _HOPELESS < relief)
    return search.best, search.best_density, search.factor


def _on_own_hills(evaluate: Evaluator, peaks: np.ndarray, heights: np.ndarray, width: np.ndarray) -> np.ndarray:
    """`(R,)` whether a valley parts each of `peaks (R, P)`, which fall in height, from the nearest higher one."""
    if len(peaks) == 1:
        return np.ones(1, dtype=bool)
    gaps = cdist(peaks / width, peaks / width)
    gaps[np.triu_indices(len(peaks))] = np.inf
    lower = peaks[1:]
    higher = peaks[gaps[1:].argmin(1)]
    path = evaluate.density(lower + _WAYPOINTS[:, None, None] * (higher - lower))
    return np.append(True, (path < heights[1:]).any(0))
