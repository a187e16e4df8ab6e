"""Whether networks go under the GP, which ones and with what weight: all decided on runs that they did not train on.

With a weight a on the networks' mean f, the model predicts a f + GP(w - a f). The GP is linear, so that is also the
average of the plain GP and of f + GP(w - f), with the weights 1 - a and a.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgp._checks import generator
from torchfgp.emulators.grouped.network.examples import Course, trust
from torchfgp.emulators.grouped.network.mean import NetworkMean
from torchfgp.emulators.grouped.network.plans import Plan, plan
from torchfgp.gp import Group, WeightModel

_LEAST_GAIN = 0.01  # of the RMSE
_LEAST_EVIDENCE = 1.5  # standard errors by which the runs' errors must fall on average
_NOISE_FLOOR = 1.3  # networks this close to the GP that add nothing to it have met the same noise
_WITHIN_REACH = 1.5  # networks with up to this multiple of the GP's error still improve it


@dataclass(frozen=True, eq=False)
class Contest:
    """The plain GP, and how the fit holds runs out.

    Attributes:
        model: The plain GP.
        scores: Its runs' principal component scores (n, K).
        mixing: Turns scores into its weights (K, R).
        gram: Inner products (R, R) of the weights' basis functions.
        folds: Given a count and a size, that many disjoint sets of the model's rows, of at most about that size.
        predict: A model's means and variances (T, R) at some of its rows, as if they had been held out.
        refit: Groups that suit other weights (n, R), such as residuals.
        noisy: Whether the simulator is known to be noisy.
    """

    model: WeightModel
    scores: Tensor
    mixing: Tensor
    gram: Tensor
    folds: Callable[[int, int], list[Tensor]]
    predict: Callable[[WeightModel, Tensor], tuple[Tensor, Tensor]]
    refit: Callable[[Tensor], list[Group]]
    noisy: bool = False


class Outcome(NamedTuple):
    """Where the search stands. Errors are RMSEs at held-out runs, over the plain GP's.

    Attributes:
        model: The best model so far, which is the plain one until networks have beaten it.
        weight: The networks' weight in it.
        error: Its error.
        alone: The error of the networks without any GP.
    """

    model: WeightModel
    weight: float
    error: float
    alone: float


class _Blend(NamedTuple):
    """Networks under a GP with given groups, and how they did."""

    mean: NetworkMean
    groups: list[Group]
    weight: float
    errors: Tensor  # (T, R)
    shares: Tensor  # (T, R): the GP's variances over its amplitudes
    alone: Tensor  # (T, R): the errors of the networks by themselves


def improve(contest: Contest, effort: str, seed: int) -> Iterator[Outcome]:
    """Try networks, and yield the outcome after each attempt, so that an interrupted fit has the best so far.

    Nothing is yielded if no network is worth trying.
    """
    budget = plan(effort, len(contest.model.x))
    if budget is None:
        return
    folds = contest.folds(budget.folds, budget.fold_size)
    judge = _Judge(contest, folds)
    if not judge.plain_rmse > budget.floor * judge.rmse(contest.model.weights[judge.rows]):
        return
    course = Course(contest.model, contest.scores, contest.mixing, generator(seed, 15))
    best = None
    for attempt in budget.attempts:
        blend = judge.blend(course.learn(folds, attempt.each, attempt.recipe), contest.model.groups)
        is_pilot = best is None
        outcome = judge.outcome(blend)
        if best is None or outcome.error < best.error or best.weight == 0:
            best = outcome
            leader = blend
        yield best
        if is_pilot and not _is_promising(outcome, budget):
            return
    if len(folds) == 1 or contest.noisy:
        outcome = judge.outcome(judge.blend(leader.mean, contest.refit(judge.residuals(leader))))
        if best is not None and outcome.error < best.error:
            yield outcome


def _is_promising(pilot: Outcome, budget: Plan) -> bool:
    """Whether longer training may pay, if the networks' error falls at best in proportion to it."""
    if pilot.weight:
        return True
    lengthening = budget.attempts[-1].recipe.steps / budget.attempts[0].recipe.steps
    return _NOISE_FLOOR < pilot.alone < _WITHIN_REACH * lengthening


class _Judge:
    """Scores models on the folds' rows, each with the networks that did not train on it."""

    def __init__(self, contest: Contest, folds: list[Tensor]) -> None:
        self.contest = contest
        self.rows = torch.cat(folds)
        self.fold_of = torch.cat([torch.full_like(rows, index) for index, rows in enumerate(folds)])
        self.trust = trust(contest.model)[self.rows]
        self.plain = contest.model.weights[self.rows] - contest.predict(contest.model, self.rows)[0]
        self.plain_rmse = self.rmse(self.plain)

    def products(self, a: Tensor, b: Tensor) -> Tensor:
        """Each run's inner product (T,) of two sets of errors (T, R) over the outputs, times its trust."""
        return ((a @ self.contest.gram) * b).sum(1) * self.trust

    def rmse(self, errors: Tensor) -> float:
        return float(self.products(errors, errors).mean().clamp_min(0).sqrt())

    def blend(self, mean: NetworkMean, groups: list[Group]) -> _Blend:
        """The best weight for some networks, by least squares."""
        model = self.contest.model
        means = [fold_mean(model.x) for _, fold_mean in mean.folds()]
        learnt, missed, shares = self._held_out(means, groups)
        plain = self.plain if groups is model.groups else self._held_out([model.weights], groups)[1]
        weight = float(self.products(plain, missed).sum() / self.products(missed, missed).sum())
        weight = min(1.0, weight) if weight > 0 else 0.0  # a NaN, from training that diverged, gives 0
        if len(means) > 1:  # the average of all folds' networks has about half of one network's own error variance
            weight = 2 * weight / (1 + weight)
        return _Blend(mean, groups, weight, plain - weight * missed, shares, model.weights[self.rows] - learnt)

    def _held_out(self, blocks: list[Tensor], groups: list[Group]) -> tuple[Tensor, Tensor, Tensor]:
        """Values (n, R) for each fold: at the fold's rows (T, R), what the GP misses of them there, and its shares.

        The blocks become further weights of each group, so that one factorisation serves them all.
        """
        model = self.contest.model
        count = len(blocks)
        values = blocks[0] if count == 1 else torch.stack(blocks, 2).flatten(1)
        widened = [dataclasses.replace(g, start=count * g.start, stop=count * g.stop) for g in groups]
        ones = torch.ones_like(values[0])
        stacked = dataclasses.replace(model, weights=values, groups=widened, amplitude=ones, tilt=None)
        if groups is model.groups and "index" in vars(model):
            vars(stacked)["index"] = model.index
        predicted, shares = self.contest.predict(stacked, self.rows)

        def own(wide: Tensor) -> Tensor:
            block = self.fold_of if count > 1 else torch.zeros_like(self.fold_of)
            return wide.unflatten(1, (-1, count))[torch.arange(len(wide), device=wide.device), :, block]

        return own(values[self.rows]), own(values[self.rows] - predicted), own(shares)

    def residuals(self, blend: _Blend) -> Tensor:
        """The weights (n, R) less the networks' means, from networks that did not train on a run if there are any."""
        model = self.contest.model
        residuals = model.weights - blend.mean(model.x)
        residuals[self.rows] = blend.alone
        return residuals

    def outcome(self, blend: _Blend) -> Outcome:
        """The blend's model if it clearly beats the plain GP, or else the plain GP."""
        model = self.contest.model
        error = self.rmse(blend.errors) / self.plain_rmse
        alone = self.rmse(blend.alone) / self.plain_rmse
        before, after = (self.products(errors, errors).clamp_min(0).sqrt() for errors in (self.plain, blend.errors))
        gains = before - after
        is_clear = gains.mean() > _LEAST_EVIDENCE * gains.std() / math.sqrt(len(gains))
        if not (error < 1 - _LEAST_GAIN and is_clear):
            return Outcome(model, 0.0, 1.0, alone)
        amplitude = None
        if len(blend.mean.unseen) > 1:  # networks fit few runs too well for their residuals to show the errors' size
            amplitude = (blend.errors.square() / blend.shares.clamp_min(1e-300)).mean(0)
        learnt_mean = blend.mean.scaled(blend.weight)
        model = dataclasses.replace(model, groups=blend.groups, learnt_mean=learnt_mean, amplitude=amplitude)
        return Outcome(model, blend.weight, error, alone)
