"""The two ways to treat the weights of a discrepancy: integrate them out, or fit them as FlaGP's Algorithm 3 does.

Letters: S sites, C controls, p discrepancy functions, Q proposals or posterior draws, M new settings of the controls.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from torchfgp._types import StationaryKernel
from torchfgp.calibration.arrays import Array, Constants, namespace, whiten
from torchfgp.calibration.discrepancy_gp import ControlProcess
from torchfgp.calibration.likelihood.gaussian import Site, Solved
from torchfgp.calibration.priors import Prior
from torchfgp.errors import InputError

_NUGGET = 1e-6  # white noise in the weights, as a share of their variance
_LENGTHS = np.geomspace(0.02, 2, 12)  # that Algorithm 3 tries, over the greatest squared distance between sites


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


class IntegratedBias:
    """Weights that are independent GPs over the controls, all with the prior of one `ControlProcess`.

    Its methods take the sites as `Solved` without the discrepancy. Where the sites' errors are independent the
    information is (S, Q, p, p) and the score (S, Q, p); where joint, (Q or 1, S p, S p) and (Q, S p), site by site.

    Args:
        controls: (S, C) the sites, in the unit cube.
        labels: The control that each column belongs to.
        kernel: A GPyTorch kernel, or None for a Gaussian one with inferred lengthscales.
        scale: The size of the outputs' variation, which the amplitude's prior is relative to.
        functions: p.
    """

    def __init__(
        self, controls: np.ndarray, labels: list[str], kernel: StationaryKernel | None, scale: float, functions: int
    ) -> None:
        self.process = ControlProcess(controls, labels, kernel, scale, _NUGGET)
        self.nuisances = self.process.nuisances
        self.functions = functions
        self.size = 6 * (len(controls) * functions + 1) ** 2
        self.constants = Constants(identity=np.eye(len(controls) * functions))

    def root(self, nuisance: Array) -> Array:
        """(Q, S, S) the lower factor of each weight's prior covariance between the sites."""
        return self.process.root(nuisance)

    def _system(self, solved: Solved, nuisance: Array) -> tuple[Array, Array, Array]:
        """With weights = U z for standard normal z: U (Q, S, S), and z's precision (Q, Sp, Sp) and score (Q, 1, Sp)."""
        root = self.root(nuisance)
        transposed = root.swapaxes(1, 2)
        count, sites, _ = root.shape
        size = sites * self.functions
        if solved.information.ndim == 3:
            score = solved.score.reshape(count, sites, -1)
            left = transposed @ solved.information.reshape(-1, sites, self.functions * size)
            right = left.reshape(count, size, size).swapaxes(1, 2)
        else:
            score = solved.score.swapaxes(0, 1)
            right = solved.information.swapaxes(0, 1)[:, :, :, None, :] * root[:, :, None, :, None]
        precision = (transposed @ right.reshape(count, sites, -1)).reshape(count, size, size)
        return root, precision + self.constants.like(nuisance).identity, (transposed @ score).reshape(count, 1, size)

    def log_gain(self, solved: Solved, _mean: Array, nuisance: Array) -> Array:
        """(Q,) what the discrepancy adds to the log-density."""
        _, precision, score = self._system(solved, nuisance)
        white, log_determinant = whiten(precision, score)
        return 0.5 * ((white * white).sum((1, 2)) - log_determinant)

    def at_sites(self, solved: Solved, nuisance: np.ndarray) -> np.ndarray:
        """(Q, S, p) the weights' means at the sites, given the data."""
        root, precision, score = self._system(solved, nuisance)
        return root @ np.linalg.solve(precision, score.swapaxes(1, 2)).reshape(*root.shape[:2], -1)

    def predict(
        self, solved: Solved, _mean: np.ndarray, nuisance: np.ndarray, new: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means (Q, M, p) and covariance roots (Q, M, p, p) of the weights at (M, C) controls, given the data."""
        root, precision, score = self._system(solved, nuisance)
        count, sites, _ = root.shape
        functions = self.functions
        cross = self.process.between(new, self.process.controls, nuisance)
        reach = np.linalg.solve(root, cross.swapaxes(1, 2)).swapaxes(1, 2)  # (Q, M, S), from z to the new weights
        covariance = np.linalg.inv(precision)
        mean = reach @ (score @ covariance).reshape(count, sites, functions)
        half = (reach @ covariance.reshape(count, sites, -1)).reshape(count, len(new), functions, sites, functions)
        unexplained = nuisance[:, :1, None] ** 2 * (1 + _NUGGET) - (reach**2).sum(2, keepdims=True)
        return mean, _root(np.einsum("qmisj,qms->qmij", half, reach) + unexplained[..., None] * np.eye(functions))

    def conditioned(
        self, solved: Solved, nuisance: np.ndarray, basis: np.ndarray, read: Callable[[Any], np.ndarray]
    ) -> Any:
        """The GPyTorch model given the data, pooled over the draws.

        Args:
            solved: The sites at Q draws.
            nuisance: (Q, K) the discrepancy's own.
            basis: (p, D) its functions on the simulator's grid.
            read: From a user's controls, or None for each experiment's own, to (M, C) in the unit cube.
        """
        root, precision, score = self._system(solved, nuisance)
        means = []
        covariance = np.zeros(precision.shape[1:])
        for draw in range(len(root)):
            each = np.kron(root[draw], np.eye(len(basis)))
            gain = np.linalg.solve(precision[draw], each.T)
            means.append(score[draw, 0] @ gain)
            covariance += each @ gain / len(root)
        return self.process.conditioned(np.array(means), covariance, nuisance, basis, read)


class FittedBias:
    """Algorithm 3: project each proposal's residuals on the basis, and fit a GP to each weight.

    Each GP takes the most probable of a grid of lengthscales, common to the controls, under the paper's Gamma prior.
    """

    def __init__(self, controls: np.ndarray, kernel: StationaryKernel | None, sites: list[Site]) -> None:
        self.controls = controls
        self.nuisances: dict[str, Prior] = {}
        self.given = None
        if kernel is not None and controls.shape[1]:
            columns = [str(column) for column in range(controls.shape[1])]
            self.given = ControlProcess(controls, columns, kernel, scale=1.0, jitter=_NUGGET)
            if len(self.given.nuisances) > 1:
                raise InputError("method='algorithm3' infers none of a kernel's parameters; leave out their priors")
        longest = ((controls[:, None] - controls) ** 2).sum(2).max() or 1.0
        self.lengths = longest * (_LENGTHS if self.given is None and len(sites) > 1 else np.ones(1))
        rate = special.gammaincinv(1.5, 0.95) / longest
        matrices = self._correlation(controls) + _NUGGET * np.eye(len(sites))
        inverses = np.linalg.inv(matrices)
        projections = [np.linalg.pinv(site.shapes, rcond=1e-8) for site in sites]
        functions = len(sites[0].shapes)
        self.size = len(sites) * functions * (4 * len(self.lengths) + 5 * functions)
        self.constants = Constants(
            target=np.stack([site.target @ to for site, to in zip(sites, projections, strict=True)])[:, None],
            basis=np.stack([site.basis @ to for site, to in zip(sites, projections, strict=True)]),
            inverses=inverses,
            merit=0.5 * np.log(self.lengths) - rate * self.lengths - 0.5 * np.linalg.slogdet(matrices)[1],
            shares=_NUGGET * (1 - _NUGGET * inverses.diagonal(0, 1, 2)),
            grid=np.arange(len(self.lengths))[:, None, None],
            identity=np.eye(functions),
        )

    def _correlation(self, new: np.ndarray) -> np.ndarray:
        """(lengthscales, M, S)."""
        if self.given is not None:
            return self.given.correlation(new, self.controls, np.zeros((1, 0)))
        return np.exp(-((new[:, None] - self.controls) ** 2).sum(2) / self.lengths[:, None, None])

    def _fit(self, mean: Array) -> tuple[Array, Array, Array]:
        """Weights (S, Q, p); for each lengthscale K^-1 weights and the amplitudes (L, Q, p), zero unless chosen."""
        xp, c = namespace(mean), self.constants.like(mean)
        weights = c.target - mean @ c.basis
        solved = (c.inverses @ weights.reshape(len(weights), -1)).reshape(-1, *weights.shape)
        amplitude = (solved * weights).sum(1) / len(weights) + 1e-200
        best = (c.merit[:, None, None] - len(weights) / 2 * xp.log(amplitude)).argmax(0)
        return weights, solved * (c.grid == best)[:, None], amplitude * (c.grid == best)

    def log_gain(self, solved: Solved, mean: Array, _nuisance: Array) -> Array:
        """(Q,) what the fitted discrepancy adds to the log-density: equation 10 less equation 6."""
        xp, c = namespace(mean), self.constants.like(mean)
        weights, chosen, amplitude = self._fit(mean)
        fitted = weights - _NUGGET * chosen.sum(0)
        sd = xp.sqrt((c.shares[:, :, None, None] * amplitude[:, None]).sum(0))[..., None, :]  # (S, Q, 1, p)
        left = solved.score - (solved.information @ fitted[..., None])[..., 0]
        inner = solved.information * (sd * sd.swapaxes(-1, -2)) + c.identity
        white, log_determinant = whiten(inner, left[..., None, :] * sd)
        explained = (fitted * (solved.score + left)).sum(2) + (white * white).sum((2, 3))
        return 0.5 * (explained - log_determinant).sum(0)

    def predict(
        self, _solved: Solved, mean: np.ndarray, _nuisance: np.ndarray, new: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and standard deviations (Q, M, p) of the weights at (M, C) controls."""
        _, chosen, amplitude = self._fit(mean)
        cross = self._correlation(new)
        share = np.maximum(1 - ((cross @ self.constants.numpy.inverses) * cross).sum(2), 0)
        mean = np.einsum("lms,lsqp->qmp", cross, chosen, optimize=True)
        return mean, np.sqrt(np.einsum("lm,lqp->qmp", share, amplitude))
