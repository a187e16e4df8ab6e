"""Gathers experiments into sites, and studies how well the emulator's basis can represent them.

Experiments with the same controls form one site, because they share the emulator's error and the discrepancy.
"""

import numpy as np
from scipy import linalg, special

from torchfgp._support import listing
from torchfgp.calibration.likelihood.gaussian import Site
from torchfgp.calibration.likelihood.measurements import Experiment, Measurements, joined
from torchfgp.errors import InputError

LEAST_VARIANCE = 1e-14  # relative to the ensemble's; below it rounding would swamp the likelihood
_REACH = 3.0  # the weights of a representable measurement lie within about this many of the ensemble's deviations
_LEAST_FREEDOM = 10


def group_experiments(experiments: list[Experiment]) -> list[list[int]]:
    """The experiments of each site, smallest site first. Experiments with no values are left out."""
    groups: dict[tuple[float, ...], list[int]] = {}
    for index, experiment in enumerate(experiments):
        if len(experiment.values):
            groups.setdefault(tuple(experiment.controls.tolist()), []).append(index)
    return sorted(groups.values(), key=lambda members: sum(len(experiments[i].values) for i in members))


def undetermined(data: Measurements, groups: list[list[int]], shapes: np.ndarray) -> list[int]:
    """The experiments in which a least-squares fit of (p, U) functions magnifies the noise tenfold at some output."""
    found = []
    shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-200)
    for members in groups:
        measured = shapes[:, joined([data.experiments[index] for index in members], "points")]
        gram = measured @ measured.T + 1e-12 * np.eye(len(shapes))
        if (shapes * np.linalg.solve(gram, shapes)).sum(0).max() > 100:
            found += members
    return sorted(found)


def block_scales(data: Measurements, spread: np.ndarray) -> np.ndarray:
    """(B + 1,) the ensemble's typical standard deviation, from (U,) `spread`, in each noise block and then overall."""
    points, block, values = (joined(data.experiments, name) for name in ("points", "block", "values"))
    scales = []
    for chosen in [block == index for index in range(len(data.blocks))] + [block == block]:
        sizes = (spread[points[chosen]], values[chosen] - data.mean[points[chosen]], values[chosen], np.ones(1))
        scales.append(next(np.sqrt(np.mean(size**2)) for size in sizes if size.any()))
    return np.array(scales)


def build_sites(
    data: Measurements, groups: list[list[int]], shapes: np.ndarray, spread: np.ndarray, scales: np.ndarray
) -> list[Site]:
    """A site for each group of experiments, given (p, U) discrepancy functions."""
    shared: dict[bytes, tuple[np.ndarray, ...]] = {}
    sites = []
    for members in groups:
        experiments = [data.experiments[index] for index in members]
        points, block = joined(experiments, "points"), joined(experiments, "block")
        if points.tobytes() not in shared:
            basis = data.basis[:, points]
            shared[points.tobytes()] = basis, basis * np.sqrt(data.inflation[points]), shapes[:, points]
        basis, loadings, functions = shared[points.tobytes()]
        fixed = data.residual[points] + LEAST_VARIANCE * np.where(block < 0, spread[points], scales[block]) ** 2
        target = joined(experiments, "values") - data.mean[points]
        site = Site(target, basis, loadings, functions, fixed + joined(experiments, "variance"), block)
        correlated = any(experiment.covariance is not None for experiment in experiments)
        sites.append(_whitened(site, experiments, members) if correlated else site)
    return sites


def _whitened(site: Site, experiments: list[Experiment], members: list[int]) -> Site:
    """The same site with its correlated noise made independent, by one factorisation for each such experiment."""
    rows, fixed = np.vstack([site.target, site.basis, site.loadings, site.shapes]), site.fixed.copy()
    log_jacobian, stop = 0.0, 0
    for index, experiment in zip(members, experiments, strict=True):
        span = slice(stop, stop := stop + len(experiment.values))
        if experiment.covariance is None:
            continue
        matrix = experiment.covariance.copy()
        np.fill_diagonal(matrix, fixed[span] * (1 + 1e-10))
        try:
            factor = linalg.cholesky(matrix, lower=True, overwrite_a=True)
        except linalg.LinAlgError:
            raise InputError(
                f"the covariance of experiment {index} is not positive definite; add variance to its diagonal"
            ) from None
        rows[:, span], fixed[span] = linalg.solve_triangular(factor, rows[:, span].T, lower=True).T, 1.0
        log_jacobian -= np.log(factor.diagonal()).sum()
    target, basis, loadings, shapes = np.split(rows, 1 + len(site.basis) * np.arange(3))
    return Site(target[0], basis, loadings, shapes, fixed, site.block, log_jacobian)


class Survey:
    """What is left of the measurements once any weights that the ensemble could produce are allowed for.

    Args:
        sites: The measurements.
        weight_sd: (R,) the ensemble's standard deviation of each weight.
        scales: (B + 1,) from `block_scales`.

    Attributes:
        floors: (B,) a cautious lower estimate of each inferred noise variance; zero where there are too few points.
        misfits: The sites that the basis cannot represent.
    """

    def __init__(self, sites: list[Site], weight_sd: np.ndarray, scales: np.ndarray) -> None:
        self._weight_sd, self._scale = weight_sd, scales[-1]
        self._spectra: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]] = {}
        self._excess, self._freedom = np.zeros(len(scales) - 1), np.zeros(len(scales) - 1)
        self.misfits = []
        for index, site in enumerate(sites):
            blocks = np.unique(site.block).tolist()
            verdicts = [self._beyond_noise(site) if block < 0 else self._patterned(site, block) for block in blocks]
            self.misfits += [index] * any(verdicts)
        self.floors = np.maximum(self._excess, 0) / np.maximum(self._freedom, 1) / 2

    def _spectrum(self, site: Site, chosen: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standard deviations (r,) and directions (r, n) of what the model can produce, in units of (n,) `sd`."""
        key = (id(site.basis), chosen.tobytes() + sd.tobytes())
        if key not in self._spectra:
            rows = np.vstack([self._weight_sd[:, None] * site.basis[:, chosen], self._scale * site.shapes[:, chosen]])
            self._spectra[key] = np.linalg.svd(rows / sd, full_matrices=False)[1:]
        return self._spectra[key]

    def _beyond_noise(self, site: Site) -> bool:
        """Whether the values with known noise lie far further from the basis's reach than that noise explains."""
        chosen = site.block < 0
        sd = np.sqrt(site.fixed[chosen])
        (sizes, directions), target = self._spectrum(site, chosen, sd), site.target[chosen] / sd
        along = directions @ target
        distance = ((target - along @ directions) ** 2).sum() + (along**2 / (1 + (_REACH * sizes) ** 2)).sum()
        return bool(distance > 1.5 * special.chdtri(len(target), 1e-4))

    def _patterned(self, site: Site, block: int) -> bool:
        """Whether what the basis leaves of a block is smooth, and so is not the noise that it will be taken for."""
        chosen = site.block == block
        count = int(chosen.sum())
        if count < 2 * _LEAST_FREEDOM:
            return False
        sizes, directions = self._spectrum(site, chosen, np.ones(count))
        leading = directions[: count // 2]
        left = site.target[chosen] - (leading @ site.target[chosen]) @ leading
        expected = ((_REACH * sizes[len(leading) :]) ** 2).sum() + site.fixed[chosen].sum()
        self._excess[block] += left @ left - expected
        self._freedom[block] += count - len(leading)
        return bool(left @ left > 10 * expected and left[1:] @ left[:-1] > max(0.6, 4 / count**0.5) * (left @ left))


def misfit_message(experiments: list[int], has_discrepancy: bool) -> str:
    """The warning for experiments that the basis cannot represent."""
    remedy = "a richer discrepancy" if has_discrepancy else "discrepancy='gp'"
    return (
        f"the emulator's basis cannot represent experiment(s) {listing(sorted(experiments))}: no simulated output "
        f"comes within the noise of them, so the posterior may be confidently wrong; check the units and sd, or use "
        f"{remedy}"
    )
