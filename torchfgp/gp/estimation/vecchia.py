"""Scaled Vecchia estimation (Katzfuss, Guinness and Lawrence): Fisher scoring, reordered as the scales change."""

import dataclasses
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_choice, require_count, require_memory
from torchfgp._storage import stored
from torchfgp._support import listing, progress, warn
from torchfgp.errors import ConvergenceWarning, InputError
from torchfgp.gp.estimation.leave_one_out import LOG_NUGGETS, LOG_SCALES, parameters
from torchfgp.gp.estimation.subsets import EstimationInterrupt, with_free_parameters
from torchfgp.gp.group import Group
from torchfgp.gp.model import WeightModel
from torchfgp.gp.solvers.vecchia import LEAST_NUGGET, Sets, as_sets
from torchfgp.neighbors.maximin import maximin_order, ordered_neighbors

TRENDS = ("zero", "constant", "linear")
_TOLERANCE = 0.05  # in log likelihood
_GRID = 2.0**-12  # steps lie on this grid, so that rounding in the likelihood does not reach the result
_NOTABLE = 2.0  # the least change in log likelihood that matters
_CHECKED_RUNS = 2000
_CLEARLY_LESS = 0.9  # the share of the squared error below which a fit without a nugget is preferred


class Score(NamedTuple):
    """The log likelihood of r weights with their means and amplitudes profiled out, in P log parameters."""

    value: float
    gradient: np.ndarray  # (P,)
    information: np.ndarray  # (P, P)
    coefficients: np.ndarray  # (F, r) of the mean's features
    amplitude: np.ndarray  # (r,)


@dataclass(frozen=True, eq=False)
class VecchiaLikelihood:
    """The Vecchia likelihood, on one ordering, of weights (n, r) whose means are linear in features (n, F)."""

    sets: Sets
    weights: Tensor
    features: Tensor

    def score(self, group: Group) -> Score:
        """The likelihood at the group's scales and nugget."""
        n, r = self.weights.shape
        terms = self.sets.terms(group, torch.cat([self.weights, self.features], 1))
        coefficients = np.linalg.lstsq(terms.innovations[:, r:], terms.innovations[:, :r], rcond=1e-12)[0]
        errors = terms.innovations[:, :r] - terms.innovations[:, r:] @ coefficients  # (n, r)
        amplitude = np.maximum(np.square(errors).mean(0), 1e-300)
        relative = errors / amplitude
        slopes = terms.variance_slopes
        pull = np.einsum("tpc,tc->p", terms.overlaps, np.hstack([relative, -relative @ coefficients.T]))
        value = r * np.log(terms.precision).sum() - n / 2 * (np.log(2 * np.pi * amplitude) + 1).sum()
        gradient = pull - 0.5 * (r + (errors * relative).sum(1)) @ slopes
        total = slopes.sum(0)  # its outer product is the information that goes to the amplitude
        information = r * (terms.products - 0.5 * slopes.T @ slopes - np.outer(total, total) / (2 * n))
        return Score(float(value), gradient, information, coefficients, amplitude)


@stored("gp.VecchiaEstimator")
@dataclass(frozen=True)
class VecchiaEstimator:
    """Estimates each group's scales, nugget, mean and amplitude by maximising the scaled Vecchia likelihood.

    Attributes:
        neighbors: Earlier runs that each run is conditioned on during estimation.
        subsample: Runs drawn at random for estimation; None uses them all.
        trend: The prior mean: "zero", "constant" or "linear" in the inputs.
        iterations: Most Fisher scoring steps. The runs are reordered before steps 2, 4, 8 and so on.
        inert_range: An input is dropped if its range exceeds this many widths of the design and the likelihood does not
            need it. None keeps every input.
        correct_variance: Rescale each amplitude to the best log score of leave-one-out predictions.
    """

    neighbors: int = 50
    subsample: int | None = 3000
    trend: str = "constant"
    iterations: int = 40
    inert_range: float | None = 1e3
    correct_variance: bool = True

    def __post_init__(self) -> None:
        require_count(self.neighbors, "neighbors")
        require_count(self.iterations, "iterations", 0)
        require_choice(self.trend, "trend", TRENDS)
        if self.subsample is not None:
            require_count(self.subsample, "subsample", 2)
        if self.inert_range is not None and not (isinstance(self.inert_range, numbers.Real) and self.inert_range > 0):
            raise InputError(f"inert_range must be a positive number, or None, not {self.inert_range!r}")
        if not isinstance(self.correct_variance, bool):
            raise InputError(f"correct_variance must be True or False, not {self.correct_variance!r}")

    def fit(self, model: WeightModel, *, free: np.ndarray, seed: int) -> WeightModel:
        """The model with fitted groups, trend and amplitudes.

        The paper's model has no nugget. A free one can also swallow the effect of a weak input, at no cost in
        likelihood, so each group is then fitted both ways and the leave-one-out error decides.

        Args:
            model: Its groups hold the kernels and the starting scales and nuggets. Nuggets are raised to 1e-12.
            free: Which of the d scales and the nugget (d + 1,) are estimated.
            seed: Chooses the subsample.

        Raises:
            EstimationInterrupt: After Ctrl-C.
        """
        shuffled = torch.tensor(generator(seed, 32).permutation(len(model.x)), device=model.x.device)
        sample = shuffled[: self.subsample]
        checked = shuffled[-_CHECKED_RUNS:]  # apart from the sample, if there are enough runs
        free = np.array(free, bool)
        checkable = len(model.x) > 2
        starts = [([dataclasses.replace(g, nugget=max(g.nugget, LEAST_NUGGET)) for g in model.groups], free)]
        if free[-1] and checkable:
            bare = [dataclasses.replace(g, nugget=LEAST_NUGGET) for g in model.groups]
            starts.append((bare, np.append(free[:-1], False)))
        fits = [_Fit(dataclasses.replace(model, groups=groups)) for groups, _ in starts]
        try:
            with progress("Fisher scoring", len(starts) * len(model.groups)) as bar:
                for fit, (_, moving) in zip(fits, starts, strict=True):
                    self._maximize(fit, sample, moving, bar)
            for fit in fits if checkable and (self.correct_variance or len(fits) > 1) else []:
                fit.check(checked, self.correct_variance)
        except KeyboardInterrupt:
            raise EstimationInterrupt(fits[0].model) from None
        best = fits[0]
        if len(fits) > 1:
            best.take_better(fits[1])
        if best.unfinished.any():
            late = listing(np.flatnonzero(best.unfinished).tolist())
            warn(f"Fisher scoring of group(s) {late} ended while still gaining; raise iterations", ConvergenceWarning)
        return dataclasses.replace(best.model, trend=None) if self.trend == "zero" else best.model

    def _maximize(self, fit: "_Fit", rows: Tensor, free: np.ndarray, bar: Any) -> None:
        """Fit every group to some runs by maximum likelihood. `fit.model` can predict after every step."""
        model = fit.model
        sample = model.restricted(rows)
        features, to_trend = _features(sample.x, self.trend)
        # Least squares takes out most of the mean, so that rounding in what is profiled stays small.
        coefficients = as_numpy(torch.linalg.pinv(features) @ sample.weights)
        rest = sample.weights - features @ features.new_tensor(coefficients)
        varying = as_numpy(rest.abs().amax(0) > 1e-13 * sample.weights.abs().amax(0))
        groups = list(model.groups)
        amplitude = as_numpy(rest.square().mean(0))
        for index, group in enumerate(model.groups):
            if columns := (group.start + np.flatnonzero(varying[group.columns])).tolist():
                for step in _Scoring(self, sample, rest[:, columns], features, free).steps(group):
                    groups[index], best, fit.unfinished[index] = step
                    fit.model = dataclasses.replace(model, groups=list(groups))
                coefficients[:, columns] += best.coefficients
                amplitude[columns] = best.amplitude
            bar.update()
        trend = model.x.new_tensor(to_trend @ coefficients)
        variances = model.x.new_tensor(amplitude)
        fit.model = dataclasses.replace(model, groups=groups, trend=trend, amplitude=variances)


class _Fit:
    """A model, which of its groups (G,) ran out of steps, and their squared leave-one-out errors (G,) once checked."""

    def __init__(self, model: WeightModel) -> None:
        self.model = model
        self.unfinished = np.zeros(len(model.groups), bool)
        self.errors = np.zeros(len(model.groups))

    def check(self, rows: Tensor, correct_variance: bool) -> None:
        """Leave some runs out in turn and, on request, give the amplitudes the best log score."""
        model = self.model
        unit_amplitude = dataclasses.replace(model, amplitude=torch.ones_like(model.weights[0]))
        mean, latent, nugget = unit_amplitude.leave_one_out_parts(rows)
        squared = (model.weights[rows] - mean).square()
        self.errors = np.array([squared[:, group.columns].sum().item() for group in model.groups])
        if correct_variance:  # the average of replicates has only a part of the nugget
            share = latent + nugget * model.looseness[rows, None]
            self.model = dataclasses.replace(model, amplitude=(squared / share).mean(0))

    def take_better(self, rival: "_Fit") -> None:
        """Take the rival's groups where its error is clearly less."""
        wins = rival.errors < _CLEARLY_LESS * self.errors
        first = self.model
        second = rival.model
        columns = torch.tensor(wins, device=first.x.device)[first.group_of]
        groups = [b if won else a for a, b, won in zip(first.groups, second.groups, wins, strict=True)]
        parts = {name: getattr(second, name).where(columns, getattr(first, name)) for name in ("trend", "amplitude")}
        self.model = dataclasses.replace(first, groups=groups, **parts)
        self.unfinished = np.where(wins, rival.unfinished, self.unfinished)


def _features(x: Tensor, trend: str) -> tuple[Tensor, np.ndarray]:
    """The mean's features (n, F), and the matrix (1 + d, F) from their coefficients to an intercept and slopes."""
    n, d = x.shape
    points = as_numpy(x)
    to_trend = np.eye(1 + d)
    to_trend[0, 1:] = -points.mean(0)
    used = np.append(trend != "zero", (np.ptp(points, axis=0) > 0) & (trend == "linear"))
    if trend == "linear" and n < used.sum() + 2:
        raise InputError(f"trend='linear' needs at least {used.sum() + 2} runs here, not {n}; use trend='constant'")
    return x.new_tensor(np.c_[np.ones(n), points] @ to_trend[:, used]), to_trend[:, used]


@dataclass(eq=False)
class _Scoring:
    """Fisher scoring for one group's weights (n, r) at the runs of `sample`."""

    options: VecchiaEstimator
    sample: WeightModel
    weights: Tensor
    features: Tensor
    free: np.ndarray

    def steps(self, group: Group) -> Iterator[tuple[Group, Score, bool]]:
        """After each step and at the end: the group, its score, and whether the steps ran out while they gained."""
        likelihood = self._ordered(group)
        radius = 1.0
        gain = 0.0
        best = likelihood.score(group)
        for iteration in range(1, self.options.iterations + 1):
            if iteration > 1 and iteration & (iteration - 1) == 0:
                likelihood = self._ordered(group)
                group, best = self._without_inert(likelihood, group, likelihood.score(group))
            group, score, radius = self._climb(likelihood, group, best, radius)
            best, gain = score, score.value - best.value
            if not gain:
                break
            yield group, best, False
        yield *self._without_inert(likelihood, group, best), gain > _NOTABLE * self.weights.shape[1]

    def _ordered(self, group: Group) -> VecchiaLikelihood:
        """The likelihood on the maximin ordering and nearest predecessors of the group's scaled space."""
        sample = self.sample
        n, d = self.sample.x.shape
        count = min(self.options.neighbors, n - 1)
        columns = self.weights.shape[1] + self.features.shape[1]
        require_memory(2 * n * (count + (d + 2) * (columns + d / 8)), f"scoring {n:,} runs", "lower subsample")
        order = maximin_order(sample.x, group.scales)
        x = sample.x[order]
        own = torch.arange(n, dtype=torch.int64, device=order.device)
        rows = as_sets(ordered_neighbors(x, group.scales, count, sample.search, sample.backend), own)
        sets = Sets(x, sample.looseness[order], rows, sample.fast)
        return VecchiaLikelihood(sets, self.weights[order], self.features[order])

    def _moving(self, group: Group) -> np.ndarray:
        return self.free & np.append(as_numpy(group.scales) > 0, True)

    def _climb(
        self, likelihood: VecchiaLikelihood, group: Group, best: Score, radius: float
    ) -> tuple[Group, Score, float]:
        """One step, shortened until it gains. Returns the group and score, unchanged at the top, and a radius."""
        logs = parameters([group])[0]
        moving = self._moving(group)
        while moving.any():
            step = _fisher_step(best, logs, moving, radius)
            if step @ best.gradient < _TOLERANCE:
                break
            trial = with_free_parameters([group], (logs + step)[None], moving)[0]
            score = likelihood.score(trial)
            if score.value > best.value:
                return trial, _flattened(score, step, best.gradient - score.gradient), min(1.0, 2 * radius)
            radius = np.abs(step / _longest_step(len(step))).max() / 3
        return group, best, radius

    def _without_inert(self, likelihood: VecchiaLikelihood, group: Group, best: Score) -> tuple[Group, Score]:
        """Zero the tiny scales that the likelihood can spare: beside a large amplitude, a tiny scale can be a trend."""
        if self.options.inert_range is None:
            return group, best
        tiny = self._moving(group)[:-1] & (as_numpy(group.scales) * self.options.inert_range < 1)
        for k in np.flatnonzero(tiny):
            scales = group.scales.clone()
            scales[k] = 0
            trial = dataclasses.replace(group, scales=scales)
            if scales.any() and (score := likelihood.score(trial)).value > best.value - _NOTABLE:
                group = trial
                best = score
        return group, best


def _flattened(score: Score, step: np.ndarray, change: np.ndarray) -> Score:
    """The score with its information along the last step lowered to the curvature seen, given the gradient's fall.

    No simulator is a draw from the GP, so the expected curvature can be several times too large.
    """
    pushed = score.information @ step
    expected = step @ pushed
    if expected < 1e-9:
        return score
    excess = 1 - np.clip(step @ change / expected, 0.1, 1)
    return score._replace(information=score.information - excess / expected * np.outer(pushed, pushed))


def _longest_step(size: int) -> np.ndarray:
    return np.append(np.ones(size - 1), 3.0)


def _fisher_step(score: Score, logs: np.ndarray, moving: np.ndarray, radius: float) -> np.ndarray:
    """The step (P,) that maximises the quadratic model within the radius and the bounds.

    A plain Newton step would be ruled by parameters with almost no information, such as an inert input's log scale.
    """
    from scipy.optimize import lsq_linear

    low, high = (np.append(np.full(len(logs) - 1, LOG_SCALES[i]), LOG_NUGGETS[i]) for i in (0, 1))
    longest = radius * _longest_step(len(logs))
    bounds = np.clip(low - logs, -longest, 0)[moving], np.clip(high - logs, 0, longest)[moving]
    values, vectors = np.linalg.eigh(score.information[np.ix_(moving, moving)])
    root = np.sqrt(np.maximum(values, 0) + 1e-3)
    step = np.zeros(len(logs))
    step[moving] = lsq_linear((vectors * root).T, score.gradient[moving] @ vectors / root, bounds, method="bvls").x
    return np.trunc(step / _GRID) * _GRID
