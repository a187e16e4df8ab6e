"""Scoring networks under a GP on held-out runs, each run with the networks that did not train on it.

With a weight a on the networks' mean f, the model predicts a f + GP(w - a f). The GP is linear, so that is also the
average of the plain GP and of f + GP(w - f), with the weights 1 - a and a.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgp.emulators.grouped.network import disagreement
from torchfgp.emulators.grouped.network.examples import Field, trust
from torchfgp.emulators.grouped.network.mean import NetworkMean
from torchfgp.gp import Group, WeightModel

_LEAST_GAIN = 0.01  # of the RMSE
_LEAST_EVIDENCE = 1.5  # standard errors by which the runs' errors must fall on average
_POINTS_FOR_INTERVALS = 600
_POINTS_FOR_RARE_ERRORS = 20_000
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Contest:
    """The plain GP, and how the fit holds runs out.

    Attributes:
        model: The plain GP.
        scores: Its runs' principal component scores (n, K).
        mixing: Turns scores into its weights (K, R).
        gram: Inner products (R, R) of the weights' functions.
        folds: Given a count and a size, that many disjoint sets of the model's rows, of at most about that size.
        predict: A model's means and variances (T, R) at some of its rows, as if they had been held out.
        refit: Groups that suit other weights (n, R), such as residuals.
        noisy: Whether the simulator is known to be noisy.
        basis: The weights' functions (R, D).
        new_points: Up to so many points (Q, d) that are spread like the runs, and are not runs.
        field: The outputs' domain, if they are a curve or a field.
    """

    model: WeightModel
    scores: Tensor
    mixing: Tensor
    gram: Tensor
    folds: Callable[[int, int], list[Tensor]]
    predict: Callable[[WeightModel, Tensor], tuple[Tensor, Tensor]]
    refit: Callable[[Tensor], list[Group]]
    noisy: bool
    basis: Tensor
    new_points: Callable[[int], Tensor]
    field: Field | None = None


class Outcome(NamedTuple):
    """A model and how it did. Errors are RMSEs at held-out runs, over the plain GP's.

    Attributes:
        model: The plain GP, unless networks have clearly beaten it.
        weight: The networks' weight in it.
        error: Its error.
        alone: The error of the networks without any GP.
        error_factor: How much larger its RMSE is at new inputs than at the held-out runs.
        interval_factor: The same for its errors over their predicted sd.
    """

    model: WeightModel
    weight: float
    error: float
    alone: float
    error_factor: float = 1.0
    interval_factor: float = 1.0


class Judge:
    """Sets networks against the plain GP on the rows of some folds."""

    def __init__(self, contest: Contest, folds: list[Tensor]) -> None:
        model = contest.model
        self.contest = contest
        self.rows = torch.cat(folds)
        self.fold_of = torch.cat([torch.full_like(rows, index) for index, rows in enumerate(folds)])
        self.trust = trust(model)[self.rows]
        self.weights = model.weights[self.rows]
        self.plain_errors = self.weights - contest.predict(model, self.rows)[0]

    def _products(self, a: Tensor, b: Tensor) -> Tensor:
        """Each run's inner product (T,) of two sets of errors (T, R) over the outputs, times its trust."""
        return ((a @ self.contest.gram) * b).sum(1) * self.trust

    def _sizes(self, errors: Tensor) -> Tensor:
        return self._products(errors, errors).clamp_min(0).sqrt()

    def rmse(self, errors: Tensor) -> float:
        """Of errors (T, R), summed over the outputs."""
        return float(self._sizes(errors).square().mean().sqrt())

    def residuals(self, mean: NetworkMean) -> Tensor:
        """The weights (n, R) less the networks' mean; at a held-out run, that of the networks that never saw it."""
        model = self.contest.model
        residuals = model.weights - mean(model.x)
        for rows, unseen in mean.folds():
            residuals[rows] = model.weights[rows] - unseen(model.x[rows])
        return residuals

    def outcome(self, mean: NetworkMean, groups: list[Group]) -> Outcome:
        """Networks under a GP with these groups, at their best weight."""
        plain = self.contest.model
        folds = len(mean.unseen)
        of_means = self._gp_on([unseen(plain.x) for _, unseen in mean.folds()], groups)
        predicted, shares = (_own(wide, self.fold_of, folds) for wide in self.contest.predict(of_means, self.rows))
        learnt = _own(of_means.weights[self.rows], self.fold_of, folds)
        without = self.plain_errors
        if groups is not plain.groups:
            regrouped = _sharing_index(dataclasses.replace(plain, groups=groups), of_means)
            without = self.weights - self.contest.predict(regrouped, self.rows)[0]
        weight = self._best_weight(without, learnt - predicted, folds)
        errors = without - weight * (learnt - predicted)

        plain_rmse = self.rmse(self.plain_errors)
        alone = self.rmse(self.weights - learnt)
        error = self.rmse(errors) / plain_rmse
        if not (weight and error < 1 - _LEAST_GAIN and self._is_clear_gain(errors)):
            return Outcome(plain, 0.0, 1.0, alone / plain_rmse)
        model = dataclasses.replace(plain, groups=groups, learnt_mean=mean.scaled(weight))
        outcome = Outcome(model, weight, error, alone / plain_rmse)
        if folds == 1:
            return outcome._replace(error_factor=self._error_factor(mean, alone))
        # Networks fit a few runs too well for their residuals to show the size of new errors.
        amplitude = (errors.square() / shares.clamp_min(_TINY)).mean(0).clamp_min(_TINY)
        narrowing = self._interval_factor(outcome, of_means, errors, shares, amplitude)
        return outcome._replace(model=model.with_variances(amplitude=amplitude), interval_factor=narrowing)

    def _gp_on(self, blocks: list[Tensor], groups: list[Group]) -> WeightModel:
        """A GP of amplitude 1 whose weights (n, R B) interleave B blocks (n, R), so that they share factorisations."""
        plain = self.contest.model
        count = len(blocks)
        values = blocks[0] if count == 1 else torch.stack(blocks, 2).flatten(1)
        widened = [dataclasses.replace(group, start=count * group.start, stop=count * group.stop) for group in groups]
        model = dataclasses.replace(plain, weights=values, groups=widened, amplitude=torch.ones_like(values[0]))
        return _sharing_index(model, plain) if groups is plain.groups else model

    def _best_weight(self, errors: Tensor, change: Tensor, folds: int) -> float:
        """The multiple of a change (T, R) in the predictions that best removes their errors (T, R), from 0 to 1."""
        weight = float(self._products(errors, change).sum() / self._products(change, change).sum())
        weight = min(1.0, weight) if weight > 0 else 0.0  # a NaN, from training that diverged, gives 0
        # The mean of all folds' networks has about half of the error variance that is one network's own.
        return weight if folds == 1 else 2 * weight / (1 + weight)

    def _is_clear_gain(self, errors: Tensor) -> bool:
        gains = self._sizes(self.plain_errors) - self._sizes(errors)
        return bool(gains.mean() > _LEAST_EVIDENCE * gains.std() / math.sqrt(len(gains)))

    def _error_factor(self, mean: NetworkMean, alone: float) -> float:
        new = self.contest.new_points(_POINTS_FOR_RARE_ERRORS)
        if not len(new):
            return 1.0
        unmet = disagreement.unmet_error(mean, self.contest.model.x[self.rows], new, self.contest.gram)
        return math.sqrt(1 + unmet / max(alone**2, _TINY))

    def _interval_factor(
        self, outcome: Outcome, of_means: WeightModel, errors: Tensor, shares: Tensor, amplitude: Tensor
    ) -> float:
        new = self.contest.new_points(_POINTS_FOR_INTERVALS)
        if not len(new):
            return 1.0
        assert outcome.model.learnt_mean is not None
        learnt = torch.stack([unseen(new) for _, unseen in outcome.model.learnt_mean.folds()], 2)  # (Q, R, F)
        predicted, new_shares = (wide.view_as(learnt) for wide in of_means.moments(new))
        changes = learnt - outcome.weight * predicted
        folds = learnt.shape[2]
        in_turn = torch.arange(len(new), device=new.device) % folds
        gaps = _own(changes.flatten(1), in_turn, folds) - changes.mean(2)
        new_variances = amplitude * new_shares[:, :, 0]
        return disagreement.narrowing(errors, amplitude * shares, gaps, new_variances, self.contest.basis)


def _own(wide: Tensor, block: Tensor, count: int) -> Tensor:
    """Each row's own block (T, R) among `count` that are interleaved (T, R count)."""
    return wide.unflatten(1, (-1, count))[torch.arange(len(wide), device=wide.device), :, block]


def _sharing_index(model: WeightModel, other: WeightModel) -> WeightModel:
    """The model with the neighbour index of another that has the same runs and scales, if that has built one."""
    if "index" in vars(other):
        vars(model)["index"] = other.index
    return model
