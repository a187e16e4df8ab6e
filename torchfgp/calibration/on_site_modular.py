"""The on-site paper's route to a posterior: optimise (equation 5), then sample with the discrepancy's settings held."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_choice, require_count
from torchfgp._support import progress
from torchfgp._types import FilePath
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.discrepancy import Discrepancy
from torchfgp.calibration.likelihood.on_site import OnSiteTerm, log_normal_density
from torchfgp.calibration.likelihood.term import MEMORY
from torchfgp.calibration.observations import Observations
from torchfgp.calibration.parameter_priors import Fixed, Priors
from torchfgp.calibration.posterior import Posterior, solve
from torchfgp.calibration.prediction import Mixture
from torchfgp.calibration.problem import Problem
from torchfgp.emulators.base import has_ability
from torchfgp.emulators.on_site.emulator import OnSiteEmulator
from torchfgp.errors import InputError, NumericalError
from torchfgp.gp import WeightModel, kernels
from torchfgp.gp.estimation.optimize import Minimum, minimize
from torchfgp.sampling import SAMPLERS, Mode
from torchfgp.sampling.driver import Sampler

_SCREENED = 32  # draws from the prior, of which each restart takes the best
_EVALUATIONS = 300  # the most for each restart
_REACH = 5.0  # of each unconstrained coordinate, in prior standard deviations
_WIDENINGS = 4  # that reach doubles this often at most
_PRESSURE = 0.1  # where the log density still rises so steeply
_ZOOM = 64.0  # the optimiser moves on a grid, which must be fine beside a narrow posterior
_STARTS = 64  # points for each parameter, from which chains start and learn their first proposal
_RIVAL = 5.0  # optima this close to the best, in log density, also start chains


def optimize_on_site(
    emulator: OnSiteEmulator,
    observations: Observations | Sequence[Observations],
    *,
    priors: Priors | None = None,
    fixed: Fixed | None = None,
    discrepancy: Literal["gp"] | Discrepancy | None = "gp",
    restarts: int = 32,
    seed: int = 0,
) -> Posterior:
    """The parameters whose residuals from the surrogates' means a discrepancy GP explains best.

    The parameters and the discrepancy's settings climb together by gradients, all restarts as one batch. The
    surrogates' variances are ignored, as in the paper. The other arguments are those of `calibrate`.

    Returns:
        A point estimate, as from `calibrate(..., sampler="map")`. `problem.constrain(run.restarts)` gives where each
        restart ended, best first, and `run.restart_density` their log-densities.

    Example:
        >>> optimum = optimize_on_site(emulator, Observations(y, x=sites))
    """
    if not has_ability(emulator, "sites"):
        raise InputError(f"emulator must be an OnSiteEmulator, not a {type(emulator).__name__}; use calibrate")
    restarts, rng = require_count(restarts, "restarts"), generator(seed, 53)
    problem = Problem(emulator, observations, priors=priors, fixed=fixed, discrepancy=discrepancy)
    with progress("Optimising") as bar:
        objective = _Objective(problem, bar)
        found, confined = objective.climb(objective.screen(restarts, rng))
        order = np.argsort(np.nan_to_num(found.value, nan=np.inf), kind="stable")
        points, densities = found.point[order] / _ZOOM, -found.value[order]
        if not np.isfinite(densities[0]):
            raise NumericalError("the likelihood is not finite at any start; check the measurements and their noise")
        problems = [] if objective.calls[order[0]] < _EVALUATIONS else ["the best restart was still climbing"]
        problems += ["the optimum lies too far out in a prior's tail to be reached"] * confined
        covariance = objective.covariance(points[0])
    mode = Mode(points[0], float(densities[0]), covariance, False, problems, points, densities, objective.evaluations)
    options = {"sampler": "map", "chains": restarts, "warmup": None, "draws": None, "budget": None, "seed": seed}
    return Posterior(problem, mode, options)._warned()


def sample_on_site(
    optimum: Posterior,
    *,
    sampler: Sampler = "metropolis",
    chains: int = 8,
    warmup: int | None = None,
    draws: int | None = None,
    budget: int | None = None,
    checkpoint: FilePath | None = None,
    seed: int = 0,
) -> Posterior:
    """The Kennedy-O'Hagan posterior of the parameters alone, with every nuisance held at its value in `optimum`.

    Chains start around the optimum, and around any other restart that ended nearly as high. The other arguments are
    those of `calibrate`.

    Args:
        optimum: The result of `optimize_on_site`.

    Returns:
        A posterior without nuisances; their values are in its `fixed`.

    Example:
        >>> posterior = sample_on_site(optimize_on_site(emulator, observed))
    """
    _term(optimum, "optimum")
    mode = optimum.run
    plan = optimum.problem._plan
    size = len(optimum.names)
    if not isinstance(mode, Mode):
        raise InputError("optimum holds draws, not a mode; pass the result of optimize_on_site")
    require_choice(sampler, "sampler", SAMPLERS)
    values = as_numpy(optimum.problem.constrain(mode.point))[size:].tolist()
    held = dict(zip(optimum.problem.nuisance_names, values, strict=True))
    priors = {key: prior for key, prior in plan.priors.items() if not held.keys() & set(key)}
    problem = Problem._of(dataclasses.replace(plan, fixed=plan.fixed | held, priors=priors))
    rng = generator(seed, 54)
    rivals = _off_the_edges(problem, mode.restarts[mode.restart_density > mode.log_density - _RIVAL, :size])
    spread = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(mode.covariance)[:size, :size]))
    count = _STARTS * size
    start = rivals[rng.integers(len(rivals), size=count)] + rng.standard_normal((count, size)) @ spread.T
    if warmup is None and sampler == "metropolis":  # the start and the proposal are good already
        warmup = max(300, 100 * size)
    options = {"sampler": sampler, "chains": chains, "warmup": warmup, "draws": draws, "budget": budget, "seed": seed}
    return solve(problem, options, checkpoint, None, start)


def leave_one_site_out(posterior: Posterior, *, draws: int = 256) -> Mixture:
    """Predict each measurement, noise included, from those at all other sites.

    As in the paper, the parameters and nuisances are not estimated again for each site.

    Args:
        posterior: A posterior or an optimum, for one `OnSiteEmulator`.
        draws: How many evenly spaced posterior draws are mixed.

    Returns:
        An object with `mean`, `variance`, `interval(level)` and `sample(count)`, for the measured values in order,
        without their gaps.

    Example:
        >>> low, high = leave_one_site_out(posterior).interval(0.95)
    """
    return _term(posterior, "posterior").leave_one_out(*posterior._arguments(0, draws))


def _off_the_edges(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Optima (n, P) with far coordinates drawn in where that raises the posterior, as at the edge of a prior."""
    target = problem.target()
    for column in np.flatnonzero((np.abs(points) > 3).any(0)):
        moved = points.copy()
        moved[:, column] = points[:, column].clip(-3, 3)
        before, after = (problem._prior.log_density(z) + target.log_likelihood(z) for z in (points, moved))
        points = np.where((before > after)[:, None], points, moved)
    return points


def _term(posterior: Any, name: str) -> OnSiteTerm:
    terms = posterior.problem._terms if isinstance(posterior, Posterior) else []
    if len(terms) != 1 or not isinstance(terms[0], OnSiteTerm):
        raise InputError(f"{name} must be the result of calibrating one OnSiteEmulator")
    return terms[0]


class _Objective:
    """Minus the log of equation 5's criterion, over a problem's unconstrained coordinates times `_ZOOM`."""

    problem: Problem
    term: OnSiteTerm
    bar: Any
    device: torch.device
    models: list[WeightModel]
    solved: list[Tensor]
    calls: np.ndarray  # evaluations of each restart
    evaluations: int

    def __init__(self, problem: Problem, bar: Any) -> None:
        term = problem._terms[0]
        assert isinstance(term, OnSiteTerm)
        self.problem, self.term, self.bar, self.device = problem, term, bar, term.emulator.sites_.device
        self.calls, self.evaluations = np.zeros(0, int), 0
        self.models = [term.emulator.models_[site] for site in term.sites]
        self.solved = [  # K^-1 y, with which a mean costs n operations where a variance costs n^2
            torch.linalg.solve_triangular(model.factors.factors[0].T, model.factors.solved[0], upper=True)
            for model in self.models
        ]

    def means(self, theta: Tensor) -> Tensor:
        """The surrogates' means (Q, S) at parameters (Q, P), with analytic first derivatives."""
        unit, means, slopes = self.term.to_unit(theta), [], []
        at = unit.detach()
        for model, solved in zip(self.models, self.solved, strict=True):
            scales, kernel = model.groups[0].scales, model.groups[0].kernel
            squared = kernels.squared_distances(at * scales, model.x * scales)
            assert model.trend is not None
            means.append(model.trend[0] + kernels.of_squared_distance(kernel, squared) @ solved)
            if unit.requires_grad:
                pull = kernels.slope(kernel, squared) * solved.T
                slopes.append(2 * scales.square() * (at * pull.sum(1, keepdim=True) - pull @ model.x))
        mean = torch.cat(means, 1)
        return mean + (torch.stack(slopes, 1) @ (unit - at)[..., None])[..., 0] if slopes else mean

    def residuals(self, theta: Tensor) -> Tensor:
        """(Q, N) the measurements less the surrogates' means."""
        c = self.term.constants.like(theta)
        return c.values - self.means(theta)[:, c.place]

    def screen(self, restarts: int, rng: np.random.Generator) -> np.ndarray:
        """Starts (restarts, P + K): each has nuisances near their prior medians, and the best of a few parameters."""
        prior, size = self.problem._prior, len(self.problem.names)
        z = prior.sample(restarts * _SCREENED, rng).reshape(restarts, _SCREENED, -1).clip(-_REACH, _REACH)
        z[..., size:] = 0.5 * z[:, :1, size:]
        theta, nuisance = self.problem._arguments(tensor(prior.constrain(z.reshape(-1, z.shape[2])), self.device))[0]
        residuals = torch.cat([self.residuals(part) for part in theta.split(256)]).unflatten(0, z.shape[:2])
        best = [
            int(log_normal_density(self.term.field_covariance(own[None]), rows[None]).nan_to_num(-np.inf).argmax())
            for own, rows in zip(nuisance[::_SCREENED], residuals, strict=True)
        ]
        self.calls, self.evaluations = np.zeros(restarts, int), restarts * _SCREENED
        return z[np.arange(restarts), best]

    def climb(self, start: np.ndarray) -> tuple[Minimum, bool]:
        """Where the restarts (restarts, P + K) end, and whether the search's bounds still hold the best one back."""
        points, limit = _ZOOM * start, np.full(start.shape[1], _ZOOM * _REACH)
        for _ in range(1 + _WIDENINGS):
            self.calls[:] = 0
            found = minimize(
                self, points, -limit, limit, evaluations=_EVALUATIONS, tolerance=1e-4, longest_step=_ZOOM / 2
            )
            best = found.point[np.nan_to_num(found.value, nan=np.inf).argmin()]
            if (pressed := np.abs(best) >= limit).any():
                pressed &= -np.sign(best) * self._with_gradient(best[None] / _ZOOM)[1][0] > _PRESSURE
            if not pressed.any():
                break
            points, limit = found.point, np.where(pressed, 2 * limit, limit)
        return found, bool(pressed.any())

    def log_density(self, z: Tensor) -> Tensor:
        """(Q,) at coordinates (Q, P + K). The parameters' prior is a density in the user's units, as in equation 5."""
        prior, size = self.problem._prior, len(self.problem.names)
        values = prior.constrain(z)
        rows = [torch.autograd.grad(values[:, k].sum(), z, create_graph=True)[0][:, :size] for k in range(size)]
        theta, nuisance = self.problem._arguments(values)[0]
        fit = log_normal_density(self.term.field_covariance(nuisance), self.residuals(theta)[:, None])[:, 0]
        return fit + prior.log_density(z) - torch.linalg.slogdet(torch.stack(rows, 1))[1]

    def _with_gradient(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = []
        for part in np.array_split(z, min(len(z), 1 + len(z) * self.term.size // MEMORY)):
            with torch.inference_mode(False), torch.enable_grad():
                leaf = tensor(part, self.device).requires_grad_()
                value = -self.log_density(leaf)
                results.append((as_numpy(value), as_numpy(torch.autograd.grad(value.sum(), leaf)[0])))
        self.evaluations += len(z)
        self.bar.update(len(z))
        return np.concatenate([value for value, _ in results]), np.concatenate([slope for _, slope in results])

    def __call__(self, points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.calls[which] += 1
        value, gradient = self._with_gradient(points / _ZOOM)
        return value, gradient / _ZOOM

    def covariance(self, point: np.ndarray) -> np.ndarray:
        """The inverse curvature (P + K, P + K) at a point, no wider in any direction than the prior."""
        steps = 1e-4 * np.eye(len(point))
        ahead, behind = self._with_gradient(np.concatenate([point + steps, point - steps]))[1].reshape(2, *steps.shape)
        curvature = np.nan_to_num(ahead - behind) / 2e-4
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return vectors / np.maximum(values, 1) @ vectors.T
