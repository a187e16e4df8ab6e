"""Whether a Gaussian approximation has the posterior's marginals, judged from well beyond its own reach."""

import numpy as np
from scipy.special import ndtr, softmax

from torchfgp.sampling.algorithm import scale_factor, spread
from torchfgp.sampling.auto.mixture import Mixture
from torchfgp.sampling.target import Evaluator

_BATCHES, _BATCH = 8, 512
_MARKS = np.array([-1.96, -1.0, 0.0, 1.0, 1.96])  # in standard deviations
_LEAST_COVERED = 0.88  # by a 95% interval
_LARGEST_GAP = 0.25  # between distribution functions, as a shift of two thirds of a standard deviation makes
_WIDEST = 2.0  # the posterior's standard deviation over the Gaussian's


def mismatch(
    evaluate: Evaluator, rng: np.random.Generator, mean: np.ndarray, factor: np.ndarray, others: np.ndarray
) -> str | None:
    """A clause that says how the marginals of a Gaussian, `mean (P,)` and `factor (P, P)`, are wrong, if they are.

    Its own draws cannot show mass that it leaves out, so this weighs draws from a wider mixture, which also visits
    `others (N, P)`.
    """
    wide = _wide_mixture(evaluate.draw(1024, rng), mean, factor, others)
    batches = [wide.sample(_BATCH, rng) for _ in range(_BATCHES)]
    points = np.concatenate(batches)
    log_weights = evaluate.density(points) - np.concatenate([wide.log_density(batch) for batch in batches])
    if not np.isfinite(log_weights.max()):
        return "the density is zero nearly everywhere around it"
    weights = softmax(log_weights)
    scores = (points - mean) / np.linalg.norm(factor, axis=1)
    below = np.stack([weights @ (scores < mark) for mark in _MARKS])
    covered, gap = (below[-1] - below[0]).min(), np.abs(below - ndtr(_MARKS)[:, None]).max()
    if covered < _LEAST_COVERED:
        return f"one of its 95% intervals holds only about {covered:.0%} of the posterior"
    if gap > _LARGEST_GAP:
        return f"one of its quantiles is about {100 * gap:.0f} percentiles from the posterior's"
    if (width := np.sqrt(weights @ (scores - weights @ scores) ** 2).max()) > _WIDEST:
        return f"the posterior has distant mass that makes it about {width:.2g} times as wide"
    return None


def _wide_mixture(prior: np.ndarray, mean: np.ndarray, factor: np.ndarray, others: np.ndarray) -> Mixture:
    """The Gaussian as it is, widened, stretched along each axis and moved to `others`; and one as wide as the prior."""
    scale, (axes, lengths, _) = factor @ factor.T, np.linalg.svd(factor)
    parts = [(0.4, mean, scale), (0.25, np.median(prior, axis=0), np.diag(spread(prior) ** 2))]
    parts += [(0.05, mean, width**2 * scale) for width in (2, 4, 10)]
    parts += [(0.1 / len(mean), mean, scale + 24 * np.outer(axis, axis)) for axis in (axes * lengths).T]
    parts += [(0.1 / len(others), point, 2 * scale) for point in others]
    weights, means, scales = map(np.array, zip(*parts, strict=True))
    return Mixture(weights, means, scale_factor(scales))
