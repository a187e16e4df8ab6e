"""A change of coordinates that straightens curved ridges: a small autoregressive flow, fitted by least squares."""

from dataclasses import dataclass

import numpy as np

from torchfgp._storage import stored
from torchfgp.errors import InputError

_MOST_CROSSED = 20  # only the first coordinates enter products, which keeps the features few in high dimensions
_SCALE_LIMIT = 3.0


def _edges(size: int) -> np.ndarray:
    """`(P + 1,)`: coordinate j may depend on the first `edges[j]` features, which come from those before it."""
    return np.cumsum([1] + [4 + (j if j < _MOST_CROSSED else 0) for j in range(size)])


def _add_features(features: np.ndarray, squashed: np.ndarray, j: int, first: int, column: np.ndarray) -> None:
    """Write the rows that coordinate j, `column (N,)`, adds to `squashed (P, N)` and `features (F, N)`."""
    squashed[j] = features[first + 1] = 2 * np.tanh(column / 2)
    features[first], features[first + 2] = column, squashed[j] ** 2
    features[first + 3] = np.minimum(column**2, 64.0)  # unbounded, squares of squares would overflow in the far tails
    if j < _MOST_CROSSED:
        np.multiply(squashed[:j], squashed[j], out=features[first + 4 : first + 4 + j])


def _features(columns: np.ndarray, edges: np.ndarray) -> np.ndarray:
    features, squashed = np.ones((edges[-1], columns.shape[1])), np.empty(columns.shape)
    for j, column in enumerate(columns):
        _add_features(features, squashed, j, edges[j], column)
    return features


@stored("sampling.Warp")
@dataclass(frozen=True, eq=False)
class Warp:
    """Shifts and scales each standardised coordinate by functions of the coordinates before it.

    Attributes:
        order: `(P,)` the order of the coordinates.
        centre: `(P,)` their means.
        width: `(P,)` their standard deviations.
        coefficients: `(P, 2, F)` each coordinate's shift and log-scale, as multiples of the features.
    """

    order: np.ndarray
    centre: np.ndarray
    width: np.ndarray
    coefficients: np.ndarray

    def __post_init__(self) -> None:
        size = len(self.order)
        if {self.centre.shape, self.width.shape} != {(size,)} or self.coefficients.shape != (size, 2, _edges(size)[-1]):
            raise InputError("Warp needs order, centre and width (P,), and coefficients (P, 2, features)")

    def forward(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The straightened `(N, P)` points, and the log-determinant `(N,)` of this map's Jacobian."""
        columns = ((points - self.centre) / self.width).T[self.order]
        shift, log_scale = self.coefficients.swapaxes(0, 1) @ _features(columns, _edges(len(columns)))
        log_scale = log_scale.clip(-_SCALE_LIMIT, _SCALE_LIMIT)
        straight = np.ascontiguousarray(((columns - shift) * np.exp(-log_scale)).T)
        return straight, -log_scale.sum(0) - np.log(self.width).sum()

    def inverse(self, straight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `(N, P)` points that `forward` maps to `straight`, and its log-determinant `(N,)` there."""
        edges = _edges(len(self.order))
        features = np.ones((edges[-1], len(straight)))
        points, squashed, log_scales = np.empty((3, *straight.T.shape))
        for j, (place, first) in enumerate(zip(self.order, edges, strict=False)):
            shift, log_scale = self.coefficients[j, :, :first] @ features[:first]
            log_scales[j] = np.minimum(np.maximum(log_scale, -_SCALE_LIMIT), _SCALE_LIMIT)
            points[place] = shift + straight[:, j] * np.exp(log_scales[j])
            _add_features(features, squashed, j, first, points[place])
        return self.centre + self.width * points.T, -log_scales.sum(0) - np.log(self.width).sum()


def orderings(points: np.ndarray, weights: np.ndarray, prior_width: np.ndarray) -> list[np.ndarray]:
    """Two promising orders. Both put last the coordinates that the others pin down: linearly, or through curves."""
    size = points.shape[1]
    _, width, columns = _standardise(points, weights)
    linear = np.diag(np.linalg.inv((columns * weights) @ columns.T / weights.sum() + 1e-12 * np.eye(size)))
    features = _features(columns, edges := _edges(size))
    gram, left = (features * weights) @ features.T, np.empty(size)
    for j in range(size):
        crossed = [edges[k] + 4 + j for k in range(j + 1, min(size, _MOST_CROSSED))]
        others = np.delete(np.arange(len(gram)), [*range(edges[j], edges[j + 1]), *crossed])
        fitted = _ridge(gram[np.ix_(others, others)], gram[others, edges[j]], 1e-3) @ features[others]
        left[j] = weights @ (columns[j] - fitted) ** 2
    return [np.argsort(linear + (prior_width / width) ** 2), np.argsort(-left)]


def fit_warp(points: np.ndarray, weights: np.ndarray, order: np.ndarray) -> Warp:
    """Fit `points (N, P)`, whose `weights (N,)` add up to their effective number."""
    centre, width, columns = _standardise(points, weights)
    edges = _edges(len(order))
    features = _features(columns[order], edges)
    weighted, coefficients = features * weights, np.zeros((len(order), 2, len(features)))
    gram = weighted @ features.T
    for j, (first, column) in enumerate(zip(edges, columns[order], strict=False)):
        variance = 1e-3
        for _ in range(2):  # the thinner the ridge, the less its shape is shrunk
            shift = _ridge(gram[:first, :first], gram[:first, first], 9 * variance)
            residual = np.abs(column - shift @ features[:first]) + 1e-300
            variance = weights @ residual**2 / weights.sum()
        bounded = np.concatenate([[0], edges[:j] + 1, edges[:j] + 2])
        rows, inner, log_scale = features[bounded], gram[np.ix_(bounded, bounded)], np.zeros(len(bounded))
        for _ in range(4):  # Fisher scoring for the log of the mean absolute residual
            ratio = residual * np.exp(-(log_scale @ rows).clip(-_SCALE_LIMIT, _SCALE_LIMIT))
            surplus = np.minimum(ratio * weights.sum() / (weights @ ratio), 8.0) - 1
            log_scale = _ridge(inner, inner @ log_scale + rows @ (weights * surplus), 10.0)
            log_scale[0] -= inner[0] @ log_scale / weights.sum()
        coefficients[j, 0, :first], coefficients[j, 1, bounded] = shift, log_scale
    return Warp(order, centre, width, coefficients)


def _standardise(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    centre = weights @ points / weights.sum()
    width = np.sqrt(weights @ (points - centre) ** 2 / weights.sum()) + 1e-150
    return centre, width, np.ascontiguousarray(((points - centre) / width).T)


def _ridge(gram: np.ndarray, moments: np.ndarray, penalty: float) -> np.ndarray:
    """Least squares from the normal equations, shrinking all but the first coefficient."""
    penalties = penalty * (np.arange(len(gram)) > 0) + 1e-12 * np.diag(gram)
    return np.linalg.solve(gram + np.diag(penalties + 1e-200), moments)
