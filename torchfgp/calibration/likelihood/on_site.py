"""The Kennedy-O'Hagan likelihood of on-site surrogates (Huang et al., section 4), and the predictions that follow.

Given the runs, the measurements are normal about the surrogates' means, with covariance C(u): the surrogates'
variances, plus the discrepancy's covariance, plus the noise. That is the Schur complement of the joint covariance of
runs and measurements, whose other blocks do not depend on the parameters.

Letters: N measurements at S sites, M sites predicted, Q proposals or posterior draws, B inferred noise levels.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag, solve_triangular
from scipy.spatial.distance import cdist

from torchfgp._checks import as_numpy
from torchfgp._names import positions
from torchfgp._support import listing
from torchfgp.calibration.arrays import Array, Constants, lower_factor, tensor, whiten
from torchfgp.calibration.discrepancy import Discrepancy, read_discrepancy
from torchfgp.calibration.discrepancy_gp import ControlProcess, noise_priors
from torchfgp.calibration.likelihood.measurements import Measurements, joined, match_controls
from torchfgp.calibration.likelihood.term import Residuals, Setup
from torchfgp.calibration.observations import read_controls
from torchfgp.calibration.on_site_parts import Belief, Whitened, condition
from torchfgp.calibration.prediction import BasisPart, CalibratedPrediction, Mixture, NoisePart
from torchfgp.emulators.base import has_ability
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError

_JITTER = 1e-8  # white noise in the discrepancy, as a share of its variance
_SAME_SITE = 1e-6  # of each control's size, which allows for single precision
_SAME_SITE_SPAN = 1e-3  # and at most this much of its range, for a control with a large offset, such as a date


class _Targets(NamedTuple):
    """Where to predict: an emulator, its sites (M,), their controls (M, C), and which measurements (M, N) lie there."""

    emulator: Any
    sites: np.ndarray
    controls: np.ndarray
    measured: np.ndarray


class OnSiteTerm:
    """The likelihood of measurements at an `OnSiteEmulator`'s sites; see `term.Term`.

    Attributes:
        sites: The emulator's sites (S,) that have a measurement.
        process: The discrepancy's GP over those sites, or None.
        constants: Among others the measured `values` (N,), and each one's `place` (N,) in `sites`.
    """

    def __init__(self, setup: Setup) -> None:
        self.emulator = setup.emulator
        self.neighbors = setup.neighbors
        self.concerns: list[str | Warning] = []
        choice = _read_choice(setup.discrepancy)
        low, high = self.emulator.sites_.cpu().aminmax(dim=0)
        self.space = InputSpace(low, high, self.emulator.site_names_)
        self.data = _measurements(setup, self.space)
        experiments = self.data.experiments
        self._experiments = self._locate(np.stack([experiment.controls for experiment in experiments]))
        self._counts = [len(experiment.values) for experiment in experiments]
        sites, place = np.unique(self._experiments.repeat(self._counts), return_inverse=True)
        self.sites = sites.tolist()
        values = joined(experiments, "values")

        runs = torch.cat([self.emulator.models_[site].weights for site in self.sites])
        scale = float(runs.std()) or float(np.abs(values).max()) or 1.0
        self.spread = np.full(len(values), float(runs.std()))
        self._blocks = len(self.data.blocks)
        self.nuisances = noise_priors(self.data.blocks, np.full(self._blocks, scale))
        self.process = None
        if choice is not None:
            labels = [label for label, varies in zip(self.space.labels, self.space.varying, strict=True) if varies]
            controls = self._unit(as_numpy(self.emulator.sites_)[sites])
            self.process = ControlProcess(controls, labels, choice.kernel, scale, _JITTER)
            self.nuisances |= self.process.nuisances

        self._one_a_site = np.array_equal(place, np.arange(len(place)))
        self.constants = Constants(
            values=values,
            place=place,
            same=1.0 * (place[:, None] == place),
            known=block_diag(*(np.diag(e.variance) if e.covariance is None else e.covariance for e in experiments)),
            share=1.0 * (joined(experiments, "block") == np.arange(self._blocks)[:, None]),
            identity=np.eye(len(values)),
        )
        self.size = 2 * len(values) ** 2 + 2 * len(self.sites)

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

    def to_unit(self, theta: Array) -> Array:
        """(Q, P) parameters in the emulator's unit cube."""
        return self.emulator.inputs_.to_unit(theta)

    def field_covariance(self, nuisance: Array) -> Array:
        """The covariance (Q, N, N) of the discrepancy plus the noise; (1, N, N) if all Q nuisances are held."""
        if isinstance(nuisance, np.ndarray) and (nuisance == nuisance[:1]).all():
            nuisance = nuisance[:1]
        c = self.constants.like(nuisance)
        noise = c.known + (nuisance[:, : self._blocks] ** 2 @ c.share)[:, None] * c.identity
        if self.process is None:
            return noise
        between_sites = self.process.covariance(nuisance[:, self._blocks :])
        return noise + (between_sites if self._one_a_site else between_sites[:, c.place[:, None], c.place])

    def _moments(self, theta: Array, neighbors: int | None) -> tuple[Array, Array]:
        """The surrogates' means and variances (Q, N) at each measurement."""
        place = self.constants.like(theta).place
        mean, variance = self.emulator.moments(self.to_unit(theta), self.sites, neighbors)
        return mean[:, place], variance[:, place]

    def _covariance(self, variance: Array, nuisance: Array) -> Array:
        """C(u) (Q, N, N), from the surrogates' variances (Q, N)."""
        return self.field_covariance(nuisance) + variance[:, :, None] * self.constants.like(variance).same

    def log_likelihood(self, theta: Array, nuisance: Array) -> Array:
        """(Q,) log-densities of the measurements given the runs: equation 8, less the runs' own density."""
        mean, variance = self._moments(theta, self.neighbors)
        residuals = self.constants.like(theta).values - mean
        return log_normal_density(self._covariance(variance, nuisance), residuals[:, None])[:, 0]

    def _solver(self, theta: np.ndarray, nuisance: np.ndarray, neighbors: int | None) -> Callable[[int], Whitened]:
        """The measurements of one draw at a time, since all of their factors would not fit in memory."""
        c = self.constants.numpy
        mean, variance = self._moments(theta, neighbors)

        def solve(draw: int) -> Whitened:
            factor = lower_factor(self._covariance(variance[draw, None], nuisance[draw, None])[0])
            inverse = solve_triangular(factor, c.identity, lower=True, check_finite=False)
            return Whitened(inverse, inverse @ (c.values - mean[draw]))

        return solve

    def residuals(self, theta: np.ndarray, nuisance: np.ndarray) -> Residuals:
        """The measurements beside the model, at (Q, P) and (Q, K) draws."""
        c = self.constants.numpy
        mean, variance = self._moments(theta, self.neighbors)
        residual = c.values - mean
        noise = c.known.diagonal() + nuisance[:, : self._blocks] ** 2 @ c.share
        amplitude = nuisance[:, self._blocks : self._blocks + 1].sum(1, keepdims=True)  # zero without a discrepancy
        chi_square = np.empty(len(theta))
        discrepancy = np.zeros_like(residual)
        for draw, own in enumerate(nuisance[:, None]):
            solved = np.linalg.solve(self._covariance(variance[draw, None], own)[0], residual[draw])
            chi_square[draw] = residual[draw] @ solved
            if self.process is not None:
                at_sites = self.process.covariance(own[:, self._blocks :])[0][:, c.place] @ solved
                discrepancy[draw] = at_sites[c.place]
        return Residuals(
            experiment=np.arange(len(self._counts)).repeat(self._counts),
            point=joined(self.data.experiments, "points"),
            measured=c.values,
            residual=residual,
            sd=np.sqrt(noise + variance + amplitude**2),
            noise_sd=np.sqrt(noise),
            emulator_sd=np.sqrt(variance),
            chi_square=chi_square,
            discrepancy=discrepancy,
        )

    def information(self, theta: np.ndarray, nuisance: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(2, P, P) what the measurements tell of the parameters, with and then without the surrogates' error."""
        count, size = theta.shape
        moved = theta[:, None, None] + np.stack([np.diag(steps), -np.diag(steps)])
        means = self._moments(moved.reshape(-1, size), self.neighbors)[0].reshape(count, 2, size, -1)
        slopes = (means[:, 0] - means[:, 1]) / np.where(steps > 0, 2 * steps, 1.0)[:, None]  # (Q, P, N)
        variance = self._moments(theta, self.neighbors)[1]
        total = np.zeros((2, size, size))
        for draw, own in enumerate(nuisance[:, None]):
            covariances = np.concatenate([self._covariance(variance[draw, None], own), self.field_covariance(own)])
            white = whiten(covariances, slopes[[draw, draw]])[0]
            total += white @ white.swapaxes(1, 2)
        return total / count

    def predict(
        self, theta: np.ndarray, nuisance: np.ndarray, x: Any, coords: Any, neighbors: int | None
    ) -> CalibratedPrediction:
        """Equations 20 and 21, at the sites of an `OnSiteEmulator` `x`, or at this one's sites with controls `x`.

        At a site that was measured, the measurement also corrects that site's surrogate.
        """
        if coords is not None:
            raise InputError("coords does not apply to an OnSiteEmulator, whose output is a scalar; leave it out")
        targets = self._targets(x)
        beliefs = [self._simulator(theta, targets, neighbors)]
        if self.process is not None:
            beliefs.append(self._discrepancy(self.process, nuisance, self._unit(targets.controls)))
        solve = self._solver(theta, nuisance, neighbors)
        *parts, whole = condition(beliefs, solve, len(theta), self.emulator.sites_.device)
        result = CalibratedPrediction(whole, None, self._noise(nuisance, targets.measured), ())
        if self.process is not None:
            result.emulator, result.discrepancy = (Mixture([part], part.mean, ()) for part in parts)
        return result

    def _simulator(self, theta: np.ndarray, targets: _Targets, neighbors: int | None) -> Callable[[int], Belief]:
        """The simulator at the targets in each draw, before the measurements are seen."""
        source = targets.emulator
        draws = tensor(theta, source.sites_.device)[:, self._order(source)]
        checked = source is self.emulator  # whose range calibration has checked
        unit = source.inputs_.to_unit(draws) if checked else source.inputs_.queries(draws, "the posterior draws")
        mean, variance = source.moments(as_numpy(unit), targets.sites.tolist(), neighbors)
        same = targets.sites[:, None] == targets.sites
        return lambda draw: Belief(mean[draw], variance[draw] * same, variance[draw, :, None] * targets.measured)

    def _discrepancy(self, process: ControlProcess, nuisance: np.ndarray, new: np.ndarray) -> Callable[[int], Belief]:
        """The discrepancy at (M, C) unit controls in each draw, before the measurements are seen."""
        everywhere = np.vstack([new, process.controls[self.constants.numpy.place]])

        def belief(draw: int) -> Belief:
            covariance = process.between(new, everywhere, nuisance[draw, None, self._blocks :])[0]
            return Belief(np.zeros(len(new)), covariance[:, : len(new)], covariance[:, len(new) :])

        return belief

    def discrepancy_model(self, theta: np.ndarray, nuisance: np.ndarray) -> Any:
        """The discrepancy as a GPyTorch model given the measurements, pooled over the draws."""
        assert self.process is not None
        own = nuisance[:, self._blocks :]
        solve = self._solver(theta, nuisance, None)
        means = []
        covariance = np.zeros((len(self.sites), len(self.sites)))
        for draw in range(len(theta)):
            prior = self.process.covariance(own[draw, None])[0]
            given = Belief(np.zeros(len(prior)), prior, prior[:, self.constants.numpy.place]).given(solve(draw))
            means.append(given[0])
            covariance += given[1] / len(theta)

        def read(x: Any) -> np.ndarray:
            return self._unit(as_numpy(self.emulator.sites_)[self._experiments] if x is None else self._read(x))

        return self.process.conditioned(np.array(means), covariance, own, np.ones((1, 1)), read)

    def _read(self, x: Any) -> np.ndarray:
        """(M, C) controls in the user's units."""
        given, names = read_controls(x, 1 if np.ndim(x) == 1 and len(self.space.labels) > 1 else None)
        return match_controls(given, names, self.space, self.space.labels, 0)

    def _targets(self, x: Any) -> _Targets:
        owner = np.array(self.sites)[self.constants.numpy.place]
        if has_ability(x, "sites"):
            controls = match_controls(x.sites_, x.site_names_, self.space, self.space.labels, len(x.sites_))
            sites = np.arange(len(controls))
            if not _same_runs(x, self.emulator):
                return _Targets(x, sites, controls, np.zeros((len(controls), len(owner))))
        else:
            sites = self._experiments if x is None else self._locate(self._read(x))
        return _Targets(self.emulator, sites, as_numpy(self.emulator.sites_)[sites], 1.0 * (sites[:, None] == owner))

    def _order(self, source: Any) -> list[Any]:
        """Where each of another emulator's parameters is among this one's."""
        own, theirs = self.emulator.inputs_, source.inputs_
        order = positions(theirs.labels, own.labels) if own.names and theirs.names else list(range(len(theirs.labels)))
        if None in order or len(order) != len(own.labels):
            raise InputError(f"x has the parameters {listing(theirs.labels)}; fit it with {listing(own.labels)}")
        return order

    def _noise(self, nuisance: np.ndarray, measured: np.ndarray) -> NoisePart:
        """Each target's noise: the average of its own measurements', or of all where it has none."""
        c = self.constants.numpy
        weights = np.where(measured.any(1, keepdims=True), measured, 1.0)
        weights = weights / weights.sum(1, keepdims=True)
        known = weights @ c.known.diagonal()[:, None]
        parts = (known, nuisance[:, : self._blocks] ** 2, (weights @ c.share.T)[..., None])
        return NoisePart(*(tensor(part, self.emulator.sites_.device) for part in parts))

    def leave_one_out(self, theta: np.ndarray, nuisance: np.ndarray) -> Mixture:
        """Each measurement (N,) given those at all other sites, mixed over (Q, P) and (Q, K) posterior draws."""
        c = self.constants.numpy
        solve = self._solver(theta, nuisance, None)
        pairs = [solve(draw).left_out(c.values, c.place) for draw in range(len(theta))]
        means, variances = tensor(np.array(pairs)[..., None], self.emulator.sites_.device).unbind(1)
        return Mixture([BasisPart(means, variances.sqrt(), means.new_ones(1, 1))], means, ())


def log_normal_density(covariance: Array, residuals: Array) -> Array:
    """(Q, c) log-densities of residuals (Q, c, N) under zero-mean normals with covariances (Q or 1, N, N)."""
    white, log_determinant = whiten(covariance, residuals)
    return -0.5 * ((white * white).sum(2) + log_determinant[:, None] + residuals.shape[2] * math.log(2 * math.pi))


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
