"""The search for networks to put under the GP: a short pilot, longer attempts, and a GP for what they miss."""

from collections.abc import Iterator

from torchfgp._checks import generator
from torchfgp.emulators.grouped.layouts import needed
from torchfgp.emulators.grouped.network.examples import Course
from torchfgp.emulators.grouped.network.judge import Contest, Judge, Outcome
from torchfgp.emulators.grouped.network.plans import Plan, plan, suited

_RUNS_FOR_VARIANCES = 10_000
_NOISE_FLOOR = 1.3  # networks this close to the GP that add nothing to it have met the same noise
_WITHIN_REACH = 1.5  # networks with up to this multiple of the GP's error still improve it
# Networks that are run at every point of the output domain make each prediction much slower.
_MOST_VALUES = 2**18
_BY_POINT_HANDICAP = 1.2


def improve(contest: Contest, effort: str, seed: int) -> Iterator[Outcome]:
    """Try networks, and yield the best outcome after each attempt, so that an interrupted fit has it.

    Nothing is yielded if no network is worth trying.
    """
    plain = contest.model
    budget = plan(effort, len(plain.x))
    if budget is None:
        return
    folds = contest.folds(budget.folds, budget.fold_size)
    judge = Judge(contest, folds)
    if not judge.rmse(judge.plain_errors) > budget.floor * judge.rmse(judge.weights):
        return
    course = Course(plain, contest.scores, contest.mixing, generator(seed, 15))
    pilot, *attempts = budget.attempts
    leader = course.learn(folds, pilot.each, pilot.recipe)
    best = judge.outcome(leader, plain.groups)
    yield best
    if not _is_promising(best, budget):
        return
    components = needed(contest.scores[:_RUNS_FOR_VARIANCES].square().mean(0), judge.rmse(judge.plain_errors) ** 2)
    for each, recipe, by_point in attempts:
        if not by_point:
            mean = course.learn(folds, each, suited(recipe, components) if len(folds) == 1 else recipe)
        elif contest.field is not None and len(plain.x) * len(contest.field.coords) <= _MOST_VALUES:
            mean = course.learn_by_point(folds, each, recipe, contest.field)
        else:
            continue
        outcome = judge.outcome(mean, plain.groups)
        handicap = _BY_POINT_HANDICAP if by_point else 1.0
        if (handicap * outcome.error, outcome.alone) < (best.error, best.alone):
            leader = mean
            best = outcome
            yield best
    # The residuals at a few runs that networks trained on say little, unless noise keeps them large.
    if len(folds) == 1 or contest.noisy:
        outcome = judge.outcome(leader, contest.refit(judge.residuals(leader)))
        if outcome.error < best.error:
            yield outcome


def _is_promising(pilot: Outcome, budget: Plan) -> bool:
    """Whether longer training may pay, if the networks' error falls at best in proportion to it."""
    lengthening = max(attempt.recipe.steps for attempt in budget.attempts) / budget.attempts[0].recipe.steps
    return pilot.weight > 0 or _NOISE_FLOOR < pilot.alone < _WITHIN_REACH * lengthening
