"""The Kennedy-O'Hagan likelihood of on-site surrogates (Huang et al., section 4), and the predictions that follow.

Given the runs, the measurements are normal about the surrogates' means, with covariance C(u): the surrogates'
variances, plus the discrepancy's covariance, plus the noise. That is the Schur complement of the joint covariance of
runs and measurements, whose other blocks do not depend on the parameters.

Letters: N measurements at S sites, M sites predicted, Q proposals or posterior draws, B inferred noise levels.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from torch import Tensor

from torchfgp._checks import CPU, as_numpy
from torchfgp._support import listing
from torchfgp.calibration.arrays import Array, Constants, cholesky, namespace, tensor, whiten
from torchfgp.calibration.discrepancy import Discrepancy, read_discrepancy
from torchfgp.calibration.likelihood.measurements import Measurements, joined, match_controls, positions
from torchfgp.calibration.likelihood.term import Setup
from torchfgp.calibration.observations import read_controls
from torchfgp.calibration.prediction import BasisPart, CalibratedPrediction, Mixture, NoisePart, Normal
from torchfgp.calibration.priors import Builtin
from torchfgp.emulators.base import has_ability
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError
from torchfgp.gp.kernels import correlation

_JITTER = 1e-8  # white noise in the discrepancy, as a share of its variance
_SAME_SITE = 1e-6  # of each control's size, which allows for single precision
_SAME_SITE_SPAN = 1e-3  # and at most this much of its range, for a control with a large offset, such as a date
_NOISE_SHARE, _DISCREPANCY_SHARE = 0.05, 0.25  # prior medians, over the spread of the simulator's outputs
# A posterior draw -> a quantity's prior mean (M,) and covariance (M, M), and its covariance (M, N) with the data
Prior = Callable[[int], tuple[np.ndarray, np.ndarray, np.ndarray]]


class OnSiteTerm:
    """The likelihood of measurements at an `OnSiteEmulator`'s sites; see `term.Term`.

    Attributes:
        sites: The emulator's sites (S,) that have a measurement.
        constants: Among others the measured `values` (N,), and each one's `place` (N,) in `sites`.
    """

    def __init__(self, setup: Setup) -> None:
        self.emulator, self.neighbors = setup.emulator, setup.neighbors
        self.choice, self.concerns = _read_choice(setup.discrepancy), list[str]()
        low, high = self.emulator.sites_.cpu().aminmax(dim=0)
        self.space = InputSpace(low, high, self.emulator.site_names_)
        data = _measurements(setup, self.space)
        self._experiments = self._locate(np.stack([experiment.controls for experiment in data.experiments]))
        owner = self._experiments.repeat([len(experiment.values) for experiment in data.experiments])
        sites, place = np.unique(owner, return_inverse=True)
        self.sites, self._controls = sites.tolist(), self._unit(as_numpy(self.emulator.sites_)[owner])
        known = [np.diag(e.variance) if e.covariance is None else e.covariance for e in data.experiments]
        inputs, count, values = self.emulator.inputs_, len(owner), joined(data.experiments, "values")
        self._blocks, self.nuisances = len(data.blocks), self._default_priors(data.blocks, values)
        inferred = len(self.nuisances) > self._blocks + 1
        self.constants = Constants(
            values=values,
            place=place,
            same=(owner[:, None] == owner) * 1.0,
            known=block_diag(*known),
            share=(joined(data.experiments, "block") == np.arange(self._blocks)[:, None]) * 1.0,
            identity=np.eye(count),
            squares=((self._controls[:, None] - self._controls) ** 2).reshape(count**2, -1).T if inferred else None,
            fixed=None if inferred else self._correlation(self._controls, self._controls, np.ones(0)),
            low=as_numpy(inputs.low),
            stretch=as_numpy(inputs.to_unit(inputs.high) / (inputs.high - inputs.low).clamp_min(1e-300)),
        )
        self.size = 2 * count**2 + 2 * len(self.sites)

    def _default_priors(self, blocks: list[str], values: np.ndarray) -> dict[str, Builtin]:
        outputs = torch.cat([self.emulator.models_[site].weights for site in self.sites])
        scale = float(outputs.std()) or float(np.abs(values).max()) or 1.0
        names = [f"noise_sd[{block}]" if block else "noise_sd" for block in blocks]
        priors = dict.fromkeys(names, Builtin.half_cauchy(_NOISE_SHARE * scale))
        if self.choice is not None:
            priors["discrepancy_sd"] = Builtin.half_cauchy(_DISCREPANCY_SHARE * scale)
        if self.choice is not None and self.choice.kernel is None:
            labels = [label for label, varies in zip(self.space.labels, self.space.varying, strict=True) if varies]
            for label in labels:  # distances grow as the root of the number of controls
                priors[f"discrepancy_lengthscale[{label}]"] = Builtin.log_normal(0.5 * math.sqrt(len(labels)), 0.75)
        return priors

    def _unit(self, controls: np.ndarray) -> np.ndarray:
        """The controls that vary between the emulator's sites, scaled so that those span the unit cube."""
        return as_numpy(self.space.to_unit(tensor(controls))[:, self.space.varying])

    def _locate(self, controls: np.ndarray) -> np.ndarray:
        """The emulator's site (M,) at each row of controls (M, C)."""
        sites = as_numpy(self.emulator.sites_)
        span = np.where(as_numpy(self.space.varying), np.ptp(sites, axis=0), np.inf)
        slack = np.minimum(_SAME_SITE * np.abs(sites).max(0), _SAME_SITE_SPAN * span) + 1e-300
        gaps = cdist((controls - sites[0]) / slack, (sites - sites[0]) / slack, "chebyshev")
        if strays := np.flatnonzero(gaps.min(1) > 1).tolist():
            raise InputError(
                f"row(s) {listing(strays)} of x are not among the emulator's sites, and a surrogate serves only its "
                "own; fit one there (to predict at new sites, pass an OnSiteEmulator fitted at them as x)"
            )
        return gaps.argmin(1)

    def _correlation(self, a: np.ndarray, b: np.ndarray, lengthscales: np.ndarray) -> np.ndarray:
        """The discrepancy's correlations between two sets of unit controls; zero without one."""
        if self.choice is None or not a.shape[1]:
            return np.full((len(a), len(b)), float(self.choice is not None))
        if self.choice.kernel is None:
            return np.exp(-0.5 * cdist(a / lengthscales, b / lengthscales, "sqeuclidean"))
        with torch.no_grad(), torch.device(CPU):
            return as_numpy(correlation(copy.deepcopy(self.choice.kernel).to(CPU, torch.float64), tensor(a), tensor(b)))

    def to_unit(self, theta: Array) -> Array:
        """(Q, P) parameters in the emulator's unit cube."""
        c = self.constants.like(theta)
        return (theta - c.low) * c.stretch

    def field_covariance(self, nuisance: Array) -> Array:
        """The covariance (Q, N, N) of the discrepancy plus the noise; (1, N, N) if all Q nuisances are held."""
        if isinstance(nuisance, np.ndarray) and (nuisance == nuisance[:1]).all():
            nuisance = nuisance[:1]
        xp, c, blocks = namespace(nuisance), self.constants.like(nuisance), self._blocks
        covariance = c.known + (nuisance[:, :blocks] ** 2 @ c.share)[:, None] * c.identity
        if self.choice is None:
            return covariance
        shape = c.fixed
        if shape is None:
            shape = xp.exp((-0.5 * nuisance[:, blocks + 1 :] ** -2.0 @ c.squares).clip(-100)).reshape(covariance.shape)
        return covariance + nuisance[:, blocks, None, None] ** 2 * (shape + _JITTER * c.same)

    def _system(self, mean: Array, variance: Array, nuisance: Array) -> tuple[Array, Array]:
        """C(u) (Q, N, N) and the residuals (Q, 1, N), from the surrogates' moments (Q, S)."""
        c = self.constants.like(mean)
        return self.field_covariance(nuisance) + variance[:, c.place, None] * c.same, c.values - mean[:, None, c.place]

    def log_likelihood(self, theta: Array, nuisance: Array) -> Array:
        """(Q,) log-densities of the measurements given the runs: equation 8, less the runs' own density."""
        moments = self.emulator.moments(self.to_unit(theta), self.sites, self.neighbors)
        return log_normal_density(*self._system(moments[0], moments[1], nuisance))[:, 0]

    def _solver(self, theta: np.ndarray, nuisance: np.ndarray, neighbors: int | None) -> Callable[[int], Any]:
        """A draw's L^-1 (N, N), where C = L L', and its whitened residuals (N,)."""
        mean, variance = self.emulator.moments(self.to_unit(theta), self.sites, neighbors)

        def solve(draw: int) -> tuple[np.ndarray, np.ndarray]:
            matrix, residuals = self._system(mean[draw, None], variance[draw, None], nuisance[draw, None])
            identity = tensor(self.constants.numpy.identity)
            inverse = torch.linalg.solve_triangular(tensor(cholesky(matrix[0])), identity, upper=False).numpy()
            return inverse, inverse @ residuals[0, 0]

        return solve

    def predict(
        self, theta: np.ndarray, nuisance: np.ndarray, x: Any, coords: Any, neighbors: int | None
    ) -> CalibratedPrediction:
        """Equations 20 and 21, at the sites of an `OnSiteEmulator` `x`, or at this one's sites with controls `x`.

        At a site that was measured, the measurement also corrects that site's surrogate.
        """
        if coords is not None:
            raise InputError("coords does not apply to an OnSiteEmulator, whose output is a scalar; leave it out")
        source, sites, controls, measured = self._targets(x)
        draws, inputs = tensor(theta, source.sites_.device)[:, self._order(source)], source.inputs_
        checked = source is self.emulator  # whose range calibration has checked
        unit = as_numpy(inputs.to_unit(draws) if checked else inputs.queries(draws, "the posterior draws"))
        mean, variance = source.moments(unit, sites.tolist(), neighbors)
        same, new = sites[:, None] == sites, self._unit(controls)

        def simulator(draw: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return mean[draw], variance[draw] * same, variance[draw, :, None] * measured

        def discrepancy(draw: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            size, lengths = nuisance[draw, self._blocks] ** 2, nuisance[draw, self._blocks + 1 :]
            own = self._correlation(new, new, lengths) + _JITTER * same
            cross = self._correlation(new, self._controls, lengths) + _JITTER * measured
            return np.zeros(len(new)), size * own, size * cross

        def system(draw: int) -> Any:
            return tuple(a + b for a, b in zip(simulator(draw), discrepancy(draw), strict=True))

        priors: list[Prior] = [simulator] if self.choice is None else [simulator, discrepancy, system]
        parts = _conditioned(priors, self._solver(theta, nuisance, neighbors), len(theta), self.emulator.sites_.device)
        result = CalibratedPrediction(parts[-1], None, self._noise(nuisance, measured), ())
        if self.choice is not None:  # given the data the two are correlated, so their sum was conditioned as one
            result.emulator, result.discrepancy = (Mixture([part], part.mean, ()) for part in parts[:2])
        return result

    def _targets(self, x: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
        """The emulator, its sites (M,), their controls (M, C), and which measurements (M, N) share their surrogates."""
        owner = np.array(self.sites)[self.constants.numpy.place]
        if has_ability(x, "sites"):
            controls = match_controls(x.sites_, x.site_names_, self.space, self.space.labels, len(x.sites_))
            if not _same_runs(x, self.emulator):
                return x, np.arange(len(controls)), controls, np.zeros((len(controls), len(owner)))
            sites = np.arange(len(controls))
        elif x is None:
            sites = self._experiments
        else:
            given, names = read_controls(x, 1 if np.ndim(x) == 1 and len(self.space.labels) > 1 else None)
            sites = self._locate(match_controls(given, names, self.space, self.space.labels, 0))
        return self.emulator, sites, as_numpy(self.emulator.sites_)[sites], (sites[:, None] == owner) * 1.0

    def _order(self, source: Any) -> list[Any]:
        """Where each of another emulator's parameters is among this one's."""
        own, theirs = self.emulator.inputs_, source.inputs_
        order = positions(theirs.labels, own.labels) if own.names and theirs.names else list(range(len(theirs.labels)))
        if None in order or len(order) != len(own.labels):
            raise InputError(f"x has the parameters {listing(theirs.labels)}; fit it with {listing(own.labels)}")
        return order

    def _noise(self, nuisance: np.ndarray, measured: np.ndarray) -> NoisePart:
        """Each target's noise: the average of its own measurements', or of all where it has none."""
        c, weights = self.constants.numpy, np.where(measured.any(1, keepdims=True), measured, 1.0)
        weights = weights / weights.sum(1, keepdims=True)
        parts = (
            weights @ c.known.diagonal()[:, None],
            nuisance[:, : self._blocks] ** 2,
            (weights @ c.share.T)[..., None],
        )
        return NoisePart(*(tensor(part, self.emulator.sites_.device) for part in parts))

    def leave_one_out(self, theta: np.ndarray, nuisance: np.ndarray) -> Mixture:
        """Each measurement (N,) given those at all other sites, mixed over (Q, P) and (Q, K) posterior draws."""
        c, solve = self.constants.numpy, self._solver(theta, nuisance, None)
        moments, counts = np.empty((2, len(theta), len(c.values), 1)), np.bincount(c.place)
        alone, repeated = counts[c.place] == 1, [np.flatnonzero(c.place == s) for s in np.flatnonzero(counts > 1)]
        for draw, (mean, variance) in enumerate(moments[..., 0].swapaxes(0, 1)):
            inverse, white = solve(draw)
            solved = white @ inverse
            variance[alone] = 1 / (inverse[:, alone] ** 2).sum(0)
            mean[alone] = c.values[alone] - variance[alone] * solved[alone]
            for rows in repeated:
                covariance = np.linalg.inv(inverse[:, rows].T @ inverse[:, rows])
                mean[rows], variance[rows] = c.values[rows] - covariance @ solved[rows], covariance.diagonal()
        means, variances = tensor(moments, self.emulator.sites_.device)
        return Mixture([BasisPart(means, variances.sqrt(), means.new_ones(1, 1))], means, ())


def log_normal_density(covariance: Array, residuals: Array) -> Array:
    """(Q, c) log-densities of residuals (Q, c, N) under zero-mean normals with covariances (Q or 1, N, N)."""
    white, log_determinant = whiten(covariance, residuals)
    return -0.5 * ((white * white).sum(2) + log_determinant[:, None] + residuals.shape[2] * math.log(2 * math.pi))


@dataclass(frozen=True)
class _JointPart(BasisPart):
    """A scalar at M sites whose samples are correlated between sites, by a draw's `covariance` (M, M)."""

    covariance: Any = None

    def sample(self, draws: Tensor, normal: Normal) -> Tensor:
        samples = normal(len(draws), *self.mean.shape[1:])
        for draw in draws.unique().tolist():
            values, vectors = torch.linalg.eigh(tensor(self.covariance(draw), samples.device))
            samples[draws == draw] = (vectors * values.clamp_min(0).sqrt()) @ samples[draws == draw]
        return self.mean[draws] + samples


def _conditioned(
    priors: list[Prior], solve: Callable[[int], Any], draws: int, device: torch.device
) -> list[_JointPart]:
    """Each quantity given the measurements. Whole covariances are rebuilt when samples need them, and never kept."""

    def moments(prior: Prior, draw: int, inverse: np.ndarray, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, covariance, cross = prior(draw)
        reach = cross @ inverse.T
        return mean + reach @ white, covariance - reach @ reach.T

    marginals = []
    for draw in range(draws):
        solved = solve(draw)
        pairs = (moments(prior, draw, *solved) for prior in priors)
        marginals.append([(mean, np.sqrt(covariance.diagonal().clip(0))) for mean, covariance in pairs])
    stacked = tensor(np.array(marginals), device).permute(1, 2, 0, 3)[..., None]  # (priors, 2, Q, M, 1)
    return [
        _JointPart(mean, sd, mean.new_ones(1, 1), covariance=lambda d, p=prior: moments(p, d, *solve(d))[1])
        for prior, (mean, sd) in zip(priors, stacked, strict=True)
    ]


def _same_runs(first: Any, second: Any) -> bool:
    """Whether two on-site emulators hold the same runs at the same sites, as one and its saved copy do."""
    own, other = ([e.sites_, *(part for m in e.models_ for part in (m.x, m.weights))] for e in (first, second))
    return len(own) == len(other) and all(torch.equal(a, b.to(a.device)) for a, b in zip(own, other, strict=True))


def _read_choice(value: Any) -> Discrepancy | None:
    choice = read_discrepancy(value)
    if choice is not None and not (isinstance(choice.basis, str) and choice.basis in ("gp", "constant", "independent")):
        raise InputError("an OnSiteEmulator has a scalar output, so its discrepancy has no basis; give 'gp' or None")
    if choice is not None and choice.method != "integrated":
        raise InputError("discrepancy='algorithm3' does not apply to an OnSiteEmulator; give 'gp' or None")
    return choice


def _measurements(setup: Setup, controls: InputSpace) -> Measurements:
    """The measurements, read as those of a scalar simulator whose inputs are the controls."""
    for batch in setup.observations:
        if batch.x is None or batch.coords is not None:
            raise InputError(
                "an OnSiteEmulator's measurements need their sites, and have no coords; give Observations(y, x=sites)"
            )
    zero = controls.low.new_zeros(1)
    scalar = SimpleNamespace(inputs_=controls, outputs_=OutputSpace((), zero, zero[None], zero, zero + 1))
    return Measurements(scalar, setup.observations, controls.labels)
