"""The two ways to treat the weights of a discrepancy: integrate them out, or fit them as FlaGP's Algorithm 3 does.

Letters: S sites, C controls, p discrepancy functions, Q proposals or posterior draws, M new settings of the controls.
"""

import copy

import numpy as np
import torch
from scipy import special

from torchfgp._checks import CPU, as_numpy
from torchfgp.calibration.arrays import Array, Constants, cholesky, namespace, tensor, whiten
from torchfgp.calibration.likelihood.gaussian import Site, Solved
from torchfgp.calibration.priors import Builtin
from torchfgp.gp.kernels import Kernel, correlation

_NUGGET = 1e-6


def _given_correlation(kernel: Kernel, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    with torch.no_grad(), torch.device(CPU):
        return as_numpy(correlation(copy.deepcopy(kernel).to(CPU, torch.float64), tensor(a), tensor(b)))


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


class IntegratedBias:
    """Weights that are independent zero-mean GPs over the controls, with one inferred amplitude.

    Args:
        controls: (S, C) the sites, in the unit cube.
        labels: A name for each control.
        kernel: A GPyTorch kernel, or None for exp(-d^2 / (2 l^2)) with inferred lengthscales l.
        scale: The size of the outputs' variation, which the amplitude's prior is relative to.
        functions: p.
    """

    def __init__(self, controls: np.ndarray, labels: list[str], kernel: Kernel, scale: float, functions: int) -> None:
        self.controls, self.kernel = controls, kernel if labels else None
        self.nuisances = {"discrepancy_sd": Builtin.half_cauchy(0.25 * scale)}
        if kernel is None:
            self.nuisances |= {f"discrepancy_lengthscale[{label}]": Builtin.log_normal(0.5, 0.75) for label in labels}
        count = len(controls)
        self.size = 6 * (count * functions + 1) ** 2
        fixed = None if len(self.nuisances) > 1 else self._correlation(controls, np.ones((1, 1)))
        self.constants = Constants(
            squares=((controls[:, None] - controls) ** 2).reshape(count * count, len(labels)).T,
            nugget=_NUGGET * np.eye(count),
            root=None if fixed is None else np.linalg.cholesky(fixed + _NUGGET * np.eye(count)),
            identity=np.eye(count * functions),
        )

    def _correlation(self, new: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
        """(Q or 1, M, S)."""
        if self.kernel is not None:
            return _given_correlation(self.kernel, new, self.controls)[None]
        squares = (new[:, None] - self.controls) ** 2
        return np.exp(-0.5 * np.einsum("msc,qc->qms", squares, nuisance[:, 1:] ** -2.0))

    def _system(self, solved: Solved, nuisance: Array) -> tuple[Array, Array, Array]:
        """With weights = U z for standard normal z: U (Q, S, S), and z's precision (Q, Sp, Sp) and score (Q, 1, Sp)."""
        xp, c = namespace(nuisance), self.constants.like(nuisance)
        information, score = solved.information.swapaxes(0, 1), solved.score.swapaxes(0, 1)
        count, sites, functions = score.shape
        root = c.root
        if root is None:
            root = cholesky(xp.exp(-0.5 * nuisance[:, 1:] ** -2.0 @ c.squares).reshape(count, sites, sites) + c.nugget)
        root = nuisance[:, :1, None] * root
        right = (information[:, :, :, None, :] * root[:, :, None, :, None]).reshape(count, sites, -1)
        precision = (root.swapaxes(1, 2) @ right).reshape(count, sites * functions, -1) + c.identity
        return root, precision, (root.swapaxes(1, 2) @ score).reshape(count, 1, -1)

    def log_gain(self, solved: Solved, _mean: Array, nuisance: Array) -> Array:
        """(Q,) what the discrepancy adds to the log-density."""
        white, log_determinant = whiten(*self._system(solved, nuisance)[1:])
        return 0.5 * ((white * white).sum((1, 2)) - log_determinant)

    def predict(
        self, solved: Solved, _mean: np.ndarray, nuisance: np.ndarray, new: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means (Q, M, p) and covariance roots (Q, M, p, p) of the weights at (M, C) controls, given the data."""
        root, precision, score = self._system(solved, nuisance)
        (count, sites, _), functions = root.shape, solved.score.shape[2]
        variance = nuisance[:, :1, None] ** 2
        cross = variance * (self._correlation(new, nuisance) + _NUGGET * (new[:, None] == self.controls).all(2))
        reach = np.linalg.solve(root, cross.swapaxes(1, 2)).swapaxes(1, 2)  # (Q, M, S), from z to the new weights
        covariance = np.linalg.inv(precision)
        mean = reach @ (score @ covariance).reshape(count, sites, functions)
        half = (reach @ covariance.reshape(count, sites, -1)).reshape(count, len(new), functions, sites, functions)
        unexplained = variance * (1 + _NUGGET) - (reach**2).sum(2, keepdims=True)
        return mean, _root(np.einsum("qmisj,qms->qmij", half, reach) + unexplained[..., None] * np.eye(functions))


class FittedBias:
    """Algorithm 3: project each proposal's residuals on the basis, and fit a GP to each weight.

    Each GP takes the most probable of a grid of lengthscales, common to the controls, under the paper's Gamma prior.
    """

    def __init__(self, controls: np.ndarray, kernel: Kernel, sites: list[Site]) -> None:
        self.controls, self.kernel = controls, kernel if controls.shape[1] else None
        self.nuisances: dict[str, Builtin] = {}
        longest = ((controls[:, None] - controls) ** 2).sum(2).max() or 1.0
        self.lengths = longest * (np.geomspace(0.02, 2, 12) if self.kernel is None and len(sites) > 1 else np.ones(1))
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
        if self.kernel is not None:
            return _given_correlation(self.kernel, new, self.controls)[None]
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
