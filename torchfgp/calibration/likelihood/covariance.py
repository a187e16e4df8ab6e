"""The joint covariance of all measured values, factored once so that a proposal costs a few matrix products.

Values are first scaled, so that each has one of L white variances: level 0 is the known noise, and each block of
inferred noise has its own. The emulator's error then reaches only a few orthonormal coordinates of each piece, where a
piece is the values of one experiment at one level. With one level, a single eigendecomposition makes those coordinates
independent whatever the noise. With several, each proposal factors their matrix.

Letters: Q proposals, N values, L levels, M coordinates, H discrepancy weights.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from torchfgp.calibration.arrays import Array, Constants, namespace, whiten
from torchfgp.calibration.likelihood.error_model import ErrorModel
from torchfgp.calibration.likelihood.gaussian import Solved
from torchfgp.calibration.likelihood.measurements import Experiment, joined
from torchfgp.errors import InputError

MOST_JOINT = 768  # coordinates that are correlated between experiments, with one noise level
MOST_JOINT_BY_PROPOSAL = 192  # and with several
NEGLIGIBLE = 1e-3  # an error variance below this share of the noise's is left out
_LEADING = 0.05  # of the largest component of a simulator's noise; those above it follow the noise's level
_ROUNDING = 1e-10  # white variance, as a share of the error's, below which rounding would swamp the density


class _Scaling:
    """The linear map that gives every value the white variance of its level.

    Attributes:
        level: (N,) each value's level.
        floor: (L,) each level's variance without the noise that is inferred.
        typical: (N,) each value's variance with the noise that the pilot inferred.
        log_jacobian: What the map adds to a log-density.
    """

    def __init__(self, experiments: list[Experiment], white: np.ndarray, noise: np.ndarray) -> None:
        self.level = joined(experiments, "block") + 1
        variance = joined(experiments, "variance") + np.append(0.0, noise)[self.level] + white
        counts = np.bincount(self.level, minlength=len(noise) + 1).clip(1)
        self.floor = np.bincount(self.level, white, len(counts)) / counts
        self.floor[0] = 1.0
        self.typical = (self.floor + np.append(0.0, noise))[self.level]
        scale = np.sqrt(variance / self.typical)
        self.log_jacobian = -np.log(scale).sum()

        self._spans: list[slice] = []
        inverses = {}
        stop = 0
        for index, experiment in enumerate(experiments):
            span = slice(stop, stop := stop + len(experiment.values))
            if experiment.covariance is not None and len(experiment.values):
                inverse = _inverse_root(experiment.covariance / np.outer(scale[span], scale[span]), index)
                self.log_jacobian += np.log(inverse.diagonal()).sum()
                inverses[f"from_{span.start}"] = inverse.T
                self._spans.append(span)
        self._constants = Constants(gain=1 / scale, **inverses)

    def __call__(self, values: Array) -> Array:
        """Scale (rows, N) values."""
        c = self._constants.like(values)
        values = values * c.gain
        if not self._spans:
            return values
        parts = []
        stop = 0
        for span in self._spans:
            parts += [values[:, stop : span.start], values[:, span] @ getattr(c, f"from_{span.start}")]
            stop = span.stop
        return namespace(values).concatenate([*parts, values[:, stop:]], 1)


def _inverse_root(correlation: np.ndarray, experiment: int) -> np.ndarray:
    """L^-1 for a matrix L L' whose diagonal is taken to be 1."""
    np.fill_diagonal(correlation, 1 + 1e-10)
    try:
        factor = linalg.cholesky(correlation, lower=True, overwrite_a=True)
    except linalg.LinAlgError:
        raise InputError(
            f"the covariance of experiment {experiment} is not positive definite; add variance to its diagonal"
        ) from None
    return linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)


class _Frames(NamedTuple):
    """Orthonormal coordinates of the pieces, padded to n values and k coordinates each."""

    members: np.ndarray  # (pieces, n) positions of the values
    axes: np.ndarray  # (pieces, n, k), zero in the padding
    loadings: np.ndarray  # (pieces * k, rows) how each row of the error reaches each coordinate
    first: np.ndarray  # (pieces * k,) a value of each coordinate's piece


def _frames(rows: np.ndarray, piece: np.ndarray, least: np.ndarray) -> _Frames:
    """The frames of errors (rows, N), without coordinates whose variance is below (N,) `least`."""
    sizes = np.bincount(piece)
    present = np.arange(sizes.max()) < sizes[:, None]
    members = np.zeros(present.shape, dtype=np.int64)
    members[present] = np.argsort(piece, kind="stable")
    axes, values, mixing = np.linalg.svd(rows.T[members] * present[..., None], full_matrices=False)
    kept = values**2 > least[members[:, :1]]
    count = int(kept.sum(1).max(initial=0))
    loadings = ((values * kept)[..., None] * mixing)[:, :count].reshape(len(sizes) * count, len(rows))
    return _Frames(members, axes[..., :count] * present[..., None], loadings, members[:, 0].repeat(count))


class JointCovariance:
    """The covariance of noise, emulator error and simulator noise together.

    Beyond `MOST_JOINT` coordinates, the weakest are taken as independent, with a variance that bounds their covariance.

    Args:
        experiments: The measurements.
        errors: The emulator's error at their N values.
        least: (N,) a white variance that is always present.
        shapes: (H, N) how each weight of a discrepancy reaches the values, or None.

    Attributes:
        scaled: Maps (rows, N) residuals to the scale on which `at` works.
        strength: The sum over all coordinates of the error's variance over the noise's.
    """

    def __init__(
        self, experiments: list[Experiment], errors: ErrorModel, least: np.ndarray, shapes: np.ndarray | None = None
    ) -> None:
        white = errors.white + errors.own_white + least + _ROUNDING * errors.correlated_variance
        self.scaled = _Scaling(experiments, white, errors.noise)
        level = self.scaled.level
        floor = self.scaled.floor
        typical = self.scaled.typical
        experiment = np.repeat(np.arange(len(experiments)), [len(one.values) for one in experiments])
        piece = np.unique(experiment * len(floor) + level, return_inverse=True)[1]
        reinforcement = np.linalg.eigvalsh(errors.correlation)[-1]
        rows = self.scaled(np.vstack([errors.shared, errors.own, errors.common]))
        frames = _frames(rows, piece, NEGLIGIBLE * typical / reinforcement)

        shared, own, common = np.split(frames.loadings, np.cumsum([len(errors.shared), len(errors.own)]), axis=1)
        bound = reinforcement * ((shared**2).sum(1) + (common**2).sum(1)) + (own**2).sum(1)
        order = np.argsort(-bound / typical[frames.first], kind="stable")[: np.count_nonzero(bound)]
        self.one_level = bool((level == level[0]).all())
        joint, apart = np.split(order, [MOST_JOINT if self.one_level else MOST_JOINT_BY_PROPOSAL])
        owner = experiment[frames.first[joint]]
        matrix = (shared[joint] @ shared[joint].T) * errors.correlation[np.ix_(owner, owner)]
        matrix += (own[joint] @ own[joint].T) * (owner[:, None] == owner) + common[joint] @ common[joint].T
        self.strength = float(((frames.loadings**2).sum(1) / typical[frames.first]).sum())

        # Minor components of a simulator's noise need not follow its level, and being many they would decide it.
        noisiness = (own**2).sum(1)[order] / typical[frames.first[order]]
        follows = 1.0 * (noisiness >= _LEADING * noisiness.max(initial=0))
        rotation = None
        variances = bound[apart]
        if self.one_level:
            values, rotation = np.linalg.eigh(matrix)
            variances = np.append(values.clip(0), variances)
            follows[: len(joint)] = follows[: len(joint)] @ rotation**2
        self.count = len(order)
        self._joint = len(joint)
        self._in_order = np.array_equal(frames.members.ravel(), np.arange(len(level)))
        self.constant = self.scaled.log_jacobian - len(level) * math.log(2 * math.pi) / 2
        self.constants = Constants(
            members=frames.members,
            axes=frames.axes,
            order=order,
            rotation=rotation,
            matrix=None if self.one_level else matrix,
            identity=np.eye(0 if self.one_level else len(joint)),
            variances=variances,
            follows=follows[None],
            level=level,
            coordinate_level=level[frames.first[order]],
            in_level=1.0 * (level[:, None] == np.arange(len(floor))),
            level_count=1.0 * np.bincount(level, minlength=len(floor)),
            floor=floor[None],
            to_levels=np.eye(len(floor))[1:],
        )
        self.size = 4 * frames.members.size + 6 * self.count + (0 if self.one_level else 4 * len(joint) ** 2)
        self.shapes = None if shapes is None else self._prepared(self.scaled(shapes))
        self.size += 0 if shapes is None else 2 * len(shapes) * self.count

    def _prepared(self, shapes: np.ndarray) -> Constants:
        grams = np.stack([(shapes * member) @ shapes.T for member in self.constants.numpy.in_level.T])
        return Constants(values=shapes, coordinates=self.project(shapes), grams=grams.reshape(len(grams), -1))

    def project(self, values: Array) -> Array:
        """(Q, M) coordinates of (Q, N) scaled values."""
        c = self.constants.like(values)
        if not self.count:
            return values[:, :0]
        pieces = values.reshape(len(values), *c.members.shape) if self._in_order else values[:, c.members]
        coordinates = (pieces.swapaxes(0, 1) @ c.axes).swapaxes(0, 1).reshape(len(values), -1)[:, c.order]
        return self._rotated(coordinates, c.rotation)

    def expand(self, coordinates: Array) -> Array:
        """The transpose of `project`: (Q, N) from (Q, M)."""
        c = self.constants.like(coordinates)
        back = self._back.like(coordinates)
        coordinates = self._rotated(coordinates, None if c.rotation is None else c.rotation.T)
        padded = (coordinates[:, back.source] * back.used).reshape(len(coordinates), len(c.axes), -1)
        pieces = padded.swapaxes(0, 1) @ c.axes.swapaxes(1, 2)
        return pieces.swapaxes(0, 1).reshape(len(coordinates), -1)[:, back.place]

    @cached_property
    def _back(self) -> Constants:
        c = self.constants.numpy
        source = np.full(c.axes.shape[0] * c.axes.shape[2], -1)
        source[c.order] = np.arange(self.count)
        # Positions rise along a piece, and its padding is zero.
        real = (np.diff(c.members, axis=1, prepend=-1) > 0).ravel()
        place = np.empty(len(c.level), dtype=np.int64)
        place[c.members.ravel()[real]] = np.flatnonzero(real)
        return Constants(source=source, used=1.0 * (source >= 0), place=place)

    def _rotated(self, coordinates: Array, rotation: Array) -> Array:
        if rotation is None:
            return coordinates
        turned = coordinates[:, : self._joint] @ rotation
        if self._joint == self.count:
            return turned
        return namespace(turned).concatenate([turned, coordinates[:, self._joint :]], 1)

    def at(self, noise: Array, gain: Array | float = 1.0) -> "Factored":
        """The covariance with (Q, B) inferred noise variances, and a (Q, 1) `gain` on the simulator's noise."""
        return Factored(self, noise, gain)


class Factored:
    """A `JointCovariance` at Q proposals. Its methods take (Q, N) scaled values, or any number of rows if Q is 1.

    Attributes:
        levels: (Q or 1, L) the white variances.
    """

    def __init__(self, covariance: JointCovariance, noise: Array, gain: Array | float) -> None:
        self._covariance = covariance
        self._xp = namespace(noise)
        self._c = c = covariance.constants.like(noise)
        self.levels = c.floor + noise @ c.to_levels if noise.shape[1] else c.floor
        self._dense = len(c.identity)
        one_column = covariance.one_level and covariance.count
        self._white = self.levels[:, c.coordinate_level[:1] if one_column else c.coordinate_level]
        white = self._white if covariance.one_level else self._white[:, self._dense :]
        gain = 1 + (gain - 1) * c.follows
        self._ratio = gain[:, self._dense :] * c.variances / white
        self._shrink = self._ratio / (white * (1 + self._ratio))  # what the error takes off a coordinate's precision
        if self._dense:
            root = gain[:, : self._dense] ** 0.5
            errors = c.matrix * root[:, :, None] * root[:, None]
            self._matrix = errors + self._white[:, : self._dense, None] * c.identity

    @property
    def white_sd(self) -> Array:
        """(Q or 1, N) each scaled value's white standard deviation."""
        return self._xp.sqrt(self.levels)[:, self._c.level]

    @property
    def freedom(self) -> float:
        """In how many directions the errors outweigh the white noise, at the first proposal."""
        total = (self._ratio / (1 + self._ratio))[0].sum()
        if self._dense:
            total = total + self._dense_shrink[0].diagonal() @ self._white[0, : self._dense]
        return float(total)

    def log_density(self, values: Array) -> Array:
        """(Q,) normal log-densities, on the scale of the measurements."""
        xp = self._xp
        coordinates = self._covariance.project(values)
        apart = coordinates[:, self._dense :]
        total = (((values * values) @ self._c.in_level) / self.levels).sum(1) - (apart * apart * self._shrink).sum(1)
        total = total + xp.log(self.levels) @ self._c.level_count + xp.log1p(self._ratio).sum(1)
        if self._dense:
            joint = coordinates[:, : self._dense]
            white = self._white[:, : self._dense]
            solved, log_determinant = whiten(self._matrix, joint[:, None])
            total = total + (solved * solved).sum((1, 2)) + log_determinant
            total = total - (joint * joint / white + xp.log(white)).sum(1)
        return self._covariance.constant - total / 2

    @cached_property
    def _dense_shrink(self) -> Array:
        return self._c.identity / self._white[:, : self._dense, None] - self._xp.linalg.inv(self._matrix)

    def _shrunk(self, coordinates: Array) -> Array:
        """(Q, rows, M) coordinates times the white precision less the true one."""
        apart = coordinates[..., self._dense :] * self._shrink[:, None]
        if not self._dense:
            return apart
        return self._xp.concatenate([coordinates[..., : self._dense] @ self._dense_shrink, apart], -1)

    def solve(self, values: Array) -> Array:
        """(Q, N) values times the inverse of the covariance."""
        solved = values / self.levels[:, self._c.level]
        if not self._covariance.count:
            return solved
        return solved - self._covariance.expand(self._shrunk(self._covariance.project(values)[:, None])[:, 0])

    @cached_property
    def shapes(self) -> Array:
        """(H, N) the discrepancy's functions, scaled."""
        assert self._covariance.shapes is not None
        return self._covariance.shapes.like(self.levels).values

    @cached_property
    def information(self) -> Array:
        """(Q or 1, H, H) what the values say of the discrepancy's weights."""
        assert self._covariance.shapes is not None
        c = self._covariance.shapes.like(self.levels)
        white = ((1 / self.levels) @ c.grams).reshape(-1, len(c.values), len(c.values))
        return white - self._shrunk(c.coordinates[None]) @ c.coordinates.T

    def solved(self, values: Array) -> Solved:
        """The log-density without a discrepancy, and what is needed to add one."""
        return Solved(self.log_density(values), self.information, self.solve(values) @ self.shapes.T)
