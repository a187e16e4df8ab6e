"""What an emulator's errors look like at the measured points, learnt from runs that it has not seen.

A stationary GP is a poor model of its own errors: they sit where the output moves, and look like a shift of the
inputs. So the covariance at an input is mostly that of the held-out errors near it, each rescaled from the size that
the emulator stated there to the size that it states here. The rest is the emulator's own covariance.

Letters: H held-out runs, M places, U distinct points, R weights, K coordinates of a frame, c columns of the cube.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from torchfgp._checks import as_numpy
from torchfgp.calibration.likelihood.error_model import ErrorModel
from torchfgp.calibration.likelihood.response import Claim, Response

MOST_RUNS = 256
MOST_COORDINATES = 56  # of the error at one site; what they miss is white
PARTS = 4  # a run's error is judged by the runs of the other parts
_MOST_VALUES = 2**21  # of held-out errors, but see _FEWEST_RUNS
_FEWEST_RUNS = 32
_LEAST_RUNS = 8  # with fewer, only the emulator's own covariance is used
_MEASURED_SHARE = 0.7  # of the weights' error, that takes the shape of held-out errors; all of the rest does
_NEARBY_RUNS = 18  # the kernel that picks nearby runs falls to exp(-2) at this many
_NEARBY_SHARE = 0.8  # the rest is spread over all runs
_UNSHARED = 0.1  # of the error, taken as independent between sites whatever the GP says
_REFERENCE_DRAWS = 16
_TAIL = 0.99  # the quantile of held-out errors that is large, but not a freak
_TINY = 1e-300


class HeldOut(NamedTuple):
    """Runs, with the errors of an emulator that had not seen them."""

    x: np.ndarray  # (H, d)
    errors: np.ndarray  # (H, U)
    claim: Claim
    latent: Claim  # without the simulator's noise
    folds: list[tuple[Response, np.ndarray]]  # each such emulator, with its rows of x


def hold_out(response: Response) -> HeldOut | None:
    """Predict some runs from the others; None if the emulator cannot."""
    count = min(MOST_RUNS, max(_FEWEST_RUNS, _MOST_VALUES // len(response.outputs.mean)))
    candidates = response.folds(count)
    if not candidates:
        return None
    runs = response.emulator.runs_
    transform = response.outputs.transform
    inputs = as_numpy(runs.x[runs.kept])
    every = -(-sum(len(rows) for _, rows in candidates) // (2 * count))  # repeats can make them many
    parts = []
    folds = []
    stop = 0
    for fold, rows in candidates:
        rows = rows[::every]
        y = runs.y[rows.tolist()]
        errors = response.to_points(
            as_numpy(y if transform is None else transform.forward(y)) - fold.on_grid(inputs[rows])
        )
        usable = np.isfinite(errors).mean(1) > 0.5
        if usable.any():
            x = inputs[rows[usable]]
            claims = [fold.claim(x), fold.claim(x, noise=False)] if response.noise_share else 2 * [fold.claim(x)]
            whole = [np.broadcast_to(part, (len(x), part.shape[1])) for claim in claims for part in claim]
            parts.append((x, np.nan_to_num(errors[usable]) * response.optimism, *whole))
            folds.append((fold, np.arange(stop, stop := stop + len(x))))
    if stop < _LEAST_RUNS:
        return None
    x, errors, weights, white, latent_weights, latent_white = (np.concatenate(p) for p in zip(*parts, strict=True))
    return HeldOut(x, errors, Claim(weights, white), Claim(latent_weights, latent_white), folds)


class Covariances(NamedTuple):
    """The error at M places, in the K coordinates of a `frame` (K, U), and the white variance that is left."""

    frame: np.ndarray
    shared: np.ndarray  # (M, K, K) of the emulator
    white: np.ndarray  # (M, U)
    own: np.ndarray  # (M, K, K) of the simulator's noise
    own_white: np.ndarray  # (M, U)


class _Shapes(NamedTuple):
    """Errors of unit size, in units of `ErrorLibrary.scale`."""

    runs: np.ndarray  # (H,) which held-out runs they come from
    rows: np.ndarray  # (H, U) those runs' errors, or for a noisy simulator the leading components of them
    white: np.ndarray  # (U,) what such components leave out
    frame: np.ndarray  # (K, U) orthonormal axes for these and the emulator's own rows


class ErrorLibrary:
    """The shapes of an emulator's errors, and from them the covariance at any input.

    Args:
        response: The emulator at the measured points.
        probes: (draws, T) inputs from the prior.
        runs: Held-out runs, or None to take the emulator at its word.

    Attributes:
        scale: (U,) the unit of each point, in which errors are compared: its typical error and noise.
        importance: (R,) each weight's typical share of the error, in those units.
    """

    def __init__(self, response: Response, probes: np.ndarray, runs: HeldOut | None) -> None:
        self.response = response
        self.runs = runs
        x = response.inputs_at(probes[: max(2, 4 * _REFERENCE_DRAWS // len(response.sites))])
        claim = response.claim(x.reshape(-1, x.shape[2])) if runs is None else runs.claim
        self._typical = claim.weights.mean(0)
        variance = self._typical @ response.rows**2 + claim.white.mean(0)
        variance = variance if runs is None else (variance + (runs.errors**2).mean(0)) / 2
        self.scale = np.sqrt(variance + self._noise_guess(variance) + _TINY)
        self._rows = response.rows / self.scale
        self.importance = self._typical * (self._rows**2).sum(1)
        self._metric = response.relevance(self.importance)
        self._errors = np.zeros((0, len(self.scale)))
        self._places = np.zeros((0, len(self._metric)))
        self._typical_size = self._size(claim).mean()
        if runs is not None:
            sizes = (
                self._size(_less(runs.claim, response.doubt(runs.x)))
                + 1e-6 * ((runs.errors / self.scale) ** 2).sum(1)
                + _TINY
            )
            self._errors = runs.errors / self.scale / np.sqrt(sizes)[:, None]
            self._places = response.unit(runs.x) * self._metric
        self.part_of = np.arange(len(self._errors)) % PARTS
        for index, (_, rows) in enumerate(runs.folds if runs is not None and len(runs.folds) >= PARTS else []):
            self.part_of[rows] = index % PARTS  # runs that were held out together may share their error

    @property
    def tail(self) -> float:
        """The squared size of a large held-out error, over the mean one; at least 1."""
        if self.runs is None:
            return 1.0
        sizes = ((self.runs.errors / self.scale) ** 2).sum(1) + _TINY
        return max(1.0, float(np.quantile(sizes, _TAIL) / sizes.mean()))

    def _noise_guess(self, error_variance: np.ndarray) -> np.ndarray:
        """(U,) the known noise, or where it is inferred the typical error in that block, which shares its units."""
        response = self.response
        known = np.concatenate([one.variance for one in response.data.experiments])
        level = np.concatenate([one.block for one in response.data.experiments]) + 1
        typical = np.bincount(level, error_variance[response.place]) / np.bincount(level).clip(1)
        return np.bincount(response.place, np.where(level > 0, typical[level], known)) / np.bincount(response.place)

    def _size(self, claim: Claim) -> np.ndarray:
        """(M,) the total variance in a claim."""
        return claim.weights @ (self._rows**2).sum(1) + claim.white @ self.scale**-2.0

    def _shapes(self, runs: np.ndarray) -> _Shapes:
        rows = self._errors[runs]
        white = np.zeros(rows.shape[1])
        measured = rows / np.sqrt(max(1, len(rows)))
        if self.response.noisy and len(rows):
            rows, white = _above_white(measured)
            measured = rows
        both = np.vstack([measured * np.sqrt(self._typical_size), np.sqrt(self._typical)[:, None] * self._rows])
        _, values, axes = np.linalg.svd(both, full_matrices=False)
        count = min(MOST_COORDINATES, int((values > 1e-9 * values.max(initial=0)).sum()))
        return _Shapes(runs, rows, white, axes[:count])

    @cached_property
    def _whole(self) -> _Shapes:
        return self._shapes(np.arange(len(self._errors)))

    @cached_property
    def _without(self) -> list[_Shapes]:
        return [self._shapes(np.flatnonzero(self.part_of != part)) for part in range(PARTS)]

    @cached_property
    def _unforeseen(self) -> np.ndarray:
        """(H, U) the square of what each run's error has outside a frame that was made without it."""
        left = self._errors.copy()
        for part, shapes in enumerate(self._without if len(left) else []):
            mine = self.part_of == part
            left[mine] -= left[mine] @ shapes.frame.T @ shapes.frame
        return left**2

    def _nearby(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """(M, H) how much each run counts at (M, d) inputs; each row adds up to 1."""
        distances = cdist(self.response.unit(x) * self._metric, self._places[runs], "sqeuclidean")
        distances -= distances.min(1, keepdims=True)
        reach = np.sort(distances, 1)[:, min(_NEARBY_RUNS, len(runs) - 1), None]
        kernel = np.exp(-2 * distances / (reach + 1e-12))
        return _NEARBY_SHARE * kernel / kernel.sum(1, keepdims=True) + (1 - _NEARBY_SHARE) / len(runs)

    def covariances(self, x: np.ndarray, claim: Claim, latent: Claim, without: int | None = None) -> Covariances:
        """The error at each of M places, averaged over its draws.

        Args:
            x: (draws, M, d) inputs.
            claim: What the emulator states at those inputs, flattened.
            latent: The same without the simulator's noise.
            without: A part of the held-out runs that is to have no say.
        """
        shapes = self._whole if without is None else self._without[without]
        frame = shapes.frame

        def mean(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, (len(x) * x.shape[1], values.shape[1])).reshape(*x.shape[:2], -1).mean(0)

        def combined(masses: np.ndarray, rows: np.ndarray, left: np.ndarray | None = None) -> list[np.ndarray]:
            coordinates = rows @ frame.T
            left = (rows - coordinates @ frame) ** 2 if left is None else left
            return [(coordinates.T * masses[:, None]) @ coordinates, masses @ left * self.scale**2]

        inputs = x.reshape(-1, x.shape[2])
        doubt = self.response.doubt(inputs)
        claim = _less(claim, doubt)
        latent = _less(latent, doubt)
        size = self._size(latent)[:, None]
        if len(shapes.runs) and self.response.noisy:
            noise_size = mean(self._size(claim)[:, None] - size).clip(0)
            own, own_white = combined(noise_size.repeat(len(shapes.rows), 1), shapes.rows)
            own_white += noise_size * shapes.white * self.scale**2
        else:
            own, own_white = combined(mean(claim.weights - latent.weights).clip(0), self._rows)
            own_white += mean(claim.white - latent.white)
        if not len(shapes.runs) or self.response.noisy:
            shared, white = combined(mean(latent.weights + doubt), self._rows)
            white += mean(latent.white)
        else:
            stated = (1 - _MEASURED_SHARE) * latent.weights
            rest = size - self._size(Claim(stated, 0 * latent.white))[:, None]
            masses = mean(rest * self._nearby(inputs, shapes.runs))
            measured, measured_white = combined(masses, shapes.rows, self._unforeseen[shapes.runs])
            shared, white = combined(mean(stated + doubt), self._rows)
            shared += measured
            white += measured_white
        return Covariances(frame * self.scale, shared, white, own, own_white)

    def error_model(self, theta: np.ndarray, noise: np.ndarray, *, of_runs: bool, joint: bool = True) -> ErrorModel:
        """The error at the measured values, averaged over draws of the inputs.

        Args:
            theta: (draws, T).
            noise: (B,) the inferred noise variances there.
            of_runs: Whether each experiment has its own draw of a stochastic simulator's noise.
            joint: Whether different sites share errors.
        """
        response = self.response
        theta = theta[:: -(-len(theta) // _REFERENCE_DRAWS)]
        x = response.inputs_at(theta)
        claim = response.claim(x.reshape(-1, x.shape[2]))
        latent = response.claim(x.reshape(-1, x.shape[2]), noise=False) if response.noise_share else claim
        found = self.covariances(x, claim, latent)
        correlation = np.eye(len(response.sites))
        if joint and len(correlation) > 1:
            correlation = (1 - _UNSHARED) * response.site_correlation(theta, self.importance) + _UNSHARED * correlation
        own = of_runs and response.noise_share > 0
        level = response.noise_level(theta) if own and response.noisy else None
        return ErrorModel(
            shared=self._loadings(found.shared, found.frame),
            correlation=correlation[np.ix_(response.site_of, response.site_of)],
            white=found.white[response.site, response.place] + self._between_outputs[response.place],
            own=self._loadings(found.own, found.frame) if own else np.zeros((0, len(response.site))),
            own_white=found.own_white[response.site, response.place] * own,
            common=np.zeros((0, len(response.site))),
            claimed=response.variances(claim).mean(0),
            noise=noise,
            noise_level=None if level is None else float(level.mean()),
        )

    @cached_property
    def _between_outputs(self) -> np.ndarray:
        """(U,) the variance that an emulator adds off the simulator's grid, which held-out runs cannot show."""
        outputs = self.response.outputs
        on_grid = self.response.to_points(as_numpy(outputs.residual_variance * outputs.inflation))
        return (self.response.data.residual[self.response.points] - on_grid).clip(0) * (self.runs is not None)

    def _loadings(self, covariances: np.ndarray, frame: np.ndarray) -> np.ndarray:
        """(K, N) from each site's (K, K) covariance. Symmetric roots keep alike errors of two sites in one row."""
        response = self.response
        loadings = np.zeros((len(frame), len(response.site)))
        for site, root in enumerate(symmetric_root(covariances)):
            mine = response.site == site
            loadings[:, mine] = root @ frame[:, response.place[mine]]
        return loadings


def _less(claim: Claim, variances: np.ndarray) -> Claim:
    """A claim without (M, R) variances of its weights."""
    return Claim((claim.weights - variances).clip(0), claim.white)


def symmetric_root(matrices: np.ndarray) -> np.ndarray:
    """Of (M, K, K) covariances."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)


def _above_white(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal components (J, U) of errors (H, U) that white noise would not produce, and the (U,) rest."""
    count, size = errors.shape
    _, values, axes = np.linalg.svd(errors, full_matrices=False)
    ranks = np.arange(len(values))
    later = np.append((values**2)[::-1].cumsum()[::-1][1:], 0.0)
    # White noise in a matrix of a rows and b columns has no singular value much above sqrt(a) + sqrt(b).
    rows = (count - ranks - 1).clip(1)
    columns = (size - ranks - 1).clip(1)
    edge = later * (np.sqrt(rows) + np.sqrt(columns)) ** 2 / (rows * columns)
    kept = int(np.argmin(np.append((values**2 > edge)[:MOST_COORDINATES], False)))
    components = values[:, None] * axes
    return components[:kept], (components[kept:] ** 2).sum(0)
