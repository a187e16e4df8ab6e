"""The winner of the race made final: its neighbour count, its hyperparameters for that count, and its weights."""

import dataclasses
from typing import NamedTuple

import numpy as np

from torchfgp.emulators.grouped.layouts import needed
from torchfgp.emulators.grouped.standing import Candidate, Rules, Standing, merit, shorter_ranged
from torchfgp.emulators.grouped.trials import ALWAYS_EXACT
from torchfgp.gp import Group
from torchfgp.gp.estimation.leave_one_out import for_exact

LARGEST_EXACT = 4096
_LADDER = (30, 44, 64, 100, 140, 200, 280, 400)
_QUERY_BUDGET = 1.5e7  # groups^0.8 x m^2 (m + 150)
_GENEROUS_BELOW = 8192  # runs; a smaller ensemble gets up to eight times that budget, and so comes near to exact
_REFINING_BUDGET = 1.3e10  # groups x targets x m^2 (m + 400)
_MOST_REFINING_NEIGHBORS = 160
_EXACT_BUDGET = 2.2e9  # groups x n^3, for the exact likelihood
_EXACT_ENTRIES = 2**25  # groups x n^2, for exact predictions
_NEGLIGIBLE = 3e-5  # an RMSE below this share of the outputs' sd is not worth more neighbours
_CLOSE_RIVAL = 10  # times the leader's squared error
_SLIGHTLY_MORE = 1.1  # of a squared error
_CLEARLY_LESS = 0.85
_INTERPOLATING = 1e-8  # a nugget below this
_SHORTENING = 1.4
_RESTARTS = (1.0, 2.0, 4.0)  # times the scales
_NUGGET_STEP = 100.0


class _Climb(NamedTuple):
    merit: float
    neighbors: int
    wants_more: bool


def choose_neighbors(standing: Standing, rules: Rules) -> Standing:
    """Add neighbours while they pay. If they still do at the budget, fewer groups with more of them may be better."""
    if rules.neighbors is not None or rules.runs <= ALWAYS_EXACT:
        return standing
    best = standing.best
    found = _climb(standing, best, rules)
    close = [rival for rival in standing.beaten if rival.error < _CLOSE_RIVAL * best.error]
    for rival in close if found.wants_more else []:
        climb = _climb(standing, rival, rules)
        if climb.merit < found.merit:
            best, found = rival, climb
    return standing._replace(best=best, neighbors=found.neighbors, wants_neighbors=found.wants_more)


def _climb(standing: Standing, candidate: Candidate, rules: Rules) -> _Climb:
    """The best neighbour count within the budget."""
    layout, groups, _ = candidate
    trials = standing.trials
    generosity = 8 if trials.steps else min(8, max(1, _GENEROUS_BELOW / rules.runs))
    budget = _QUERY_BUDGET * generosity * trials.share**2 / len(groups) ** 0.8
    model = trials.model(layout, groups)
    negligible = _NEGLIGIBLE**2 * rules.variance
    merits: dict[int, float] = {}
    best = _LADDER[0]
    for count in _LADDER:
        work = count * count * (count + 150)
        recent = list(merits)[-2 if count <= 64 or trials.steps else -1 :]
        if merits and (work > budget or best not in recent):
            break
        error = trials.error(layout, model, count)
        merits[count] = merit(error + negligible, len(groups) * (work + 1e6))
        best = min(merits, key=merits.__getitem__)
        if error < negligible:
            return _Climb(merits[best], best, False)
    return _Climb(merits[best], best, best in list(merits)[-2:])


def refine(standing: Standing, rules: Rules) -> Standing:
    """Fit with the final neighbour count, or as near to it as the budget allows."""
    trials, (layout, groups, _) = standing.trials, standing.best
    problems = 2 * len(groups) * len(trials.targets.rows)
    count = _affordable(problems, trials.race_neighbors, _REFINING_BUDGET * trials.share**2)
    exact = _has_exact_likelihood(standing, rules) and rules.runs > count
    count = trials.least_neighbors if exact else min(count, standing.neighbors)
    if layout.name == "shared" and standing.kernels:
        groups = [_best_kernel(standing, count, exact)]
    groups = trials.fit(layout, groups, 6 if exact else 8, trials.neighbors(layout, groups, count), exact=exact)[0]
    refined = standing.with_groups(groups)._replace(fitted_with=rules.runs if exact else count)
    if exact and exact_error(refined, rules) >= _SLIGHTLY_MORE * exact_error(standing, rules):
        return refined.with_groups(standing.best.groups)  # outliers can mislead the Gaussian likelihood
    return refined


def _best_kernel(standing: Standing, count: int, exact: bool) -> Group:
    """The shared group or one of its close rivals, since a smoother kernel may gain more from further neighbours."""
    trials, (layout, groups, _) = standing.trials, standing.best
    rivals = [*groups, *standing.kernels]
    rough = count >= 2 * trials.race_neighbors
    near = trials.neighbors(layout, groups, count, rough)
    if rough and groups[0].nugget < _INTERPOLATING and trials.runs.free.all():
        # Rounding hides the way from the race's long ranges to the shorter ones that many neighbours want.
        exacting = [dataclasses.replace(rival, nugget=0.0) for rival in rivals]
        starts = [start for factor in _RESTARTS for start in shorter_ranged(trials, exacting, factor)]
        starts, scores = trials.fit(layout, starts, 1, near, rough=True)
        rivals = [starts[place] for place in np.argsort(scores)[:2]]
    rivals, scores = trials.fit(layout, rivals, 3 if exact else 5, near, rough=rough, exact=exact)
    return rivals[int(scores.argmin())]


def _has_exact_likelihood(standing: Standing, rules: Rules) -> bool:
    """Whether the exact GP will predict, and its likelihood is both cheap and a fair score."""
    problem, groups = standing.trials.runs, standing.best.groups
    predicts_exactly = standing.neighbors >= rules.runs
    within_budget = len(groups) * rules.runs**3 <= _EXACT_BUDGET * standing.trials.share**3
    has_closed_form = problem.noise is None and isinstance(groups[0].kernel, str)
    is_fair = problem.ordered and not standing.trials.design.has_mates
    return predicts_exactly and within_budget and has_closed_form and is_fair


def exact_error(standing: Standing, rules: Rules) -> float:
    """That of the exact GP at the judges."""
    layout, groups, _ = standing.best
    return standing.trials.error(layout, standing.trials.model(layout, for_exact(groups, rules.runs)), rules.runs)


def _affordable(problems: int, least: int, budget: float) -> int:
    """The most neighbours with which so many problems can be scored."""
    counts = range(least + 4, _MOST_REFINING_NEIGHBORS + 1, 4)
    return max([m for m in counts if problems * m * m * (m + 400) <= budget], default=least)


def suit_ranges(standing: Standing, rules: Rules) -> Standing:
    """Suit the ranges to the final neighbour count, and take the exact GP where it is cheap and better."""
    count = min(standing.neighbors, rules.runs)
    on_levels = bool(standing.trials.steps) and rules.neighbors is None and count < rules.runs
    # A quick fit has a smaller budget, except on a grid, where the exact GP is always preferred.
    budget = _EXACT_ENTRIES * (1 if on_levels else standing.trials.share**2)
    is_cheap = rules.runs <= LARGEST_EXACT and len(standing.best.groups) * rules.runs**2 <= budget
    try_exact = is_cheap and (standing.wants_neighbors or on_levels)
    if not try_exact and count < 2 * standing.fitted_with:
        return standing
    groups, error = _shortened(standing, count, scores_all=try_exact)
    standing = standing.with_groups(groups)
    if try_exact:
        groups, with_all = _shortened(standing, rules.runs, scores_all=True)
        if with_all < error or on_levels:
            return standing.with_groups(groups)._replace(neighbors=rules.runs)
    return standing


def _shortened(standing: Standing, count: int, scores_all: bool) -> tuple[list[Group], float]:
    """The best groups for more neighbours than they were fitted with, and the error of all or of those that may gain.

    Few neighbours favour long ranges. With many, those leave a smooth kernel's detail below the nugget.
    """
    trials, (layout, groups, _) = standing.trials, standing.best
    groups = for_exact(groups, count) if trials.runs.free[-1] else list(groups)
    may_gain = np.array([group.nugget < _INTERPOLATING for group in groups]) & trials.runs.free[:-1].any()
    scored = np.flatnonzero(may_gain | scores_all)
    errors = np.zeros(len(groups))
    errors[scored] = trials.group_errors(layout, [groups[place] for place in scored], count)
    for _ in range(3 if count >= 2 * standing.fitted_with else 0):
        for place in np.flatnonzero(may_gain & (errors > 0.2 * errors.mean())):
            rival = shorter_ranged(trials, [groups[place]], _SHORTENING)
            (error,) = trials.group_errors(layout, rival, count)
            may_gain[place] = error < _CLEARLY_LESS * errors[place]
            if may_gain[place]:
                groups[place] = rival[0]
                errors[place] = error
    return groups, float(errors.sum())


def steady_clusters(standing: Standing, rules: Rules) -> Standing:
    """Raise nuggets that would let the small differences within a cluster, such as rounding, swing the fit."""
    trials, (layout, groups, _) = standing.trials, standing.best
    if not (trials.design.has_clusters and trials.runs.free[-1]):
        return standing
    count = min(standing.neighbors, rules.runs)
    rounds = [for_exact(groups, count)]
    for _ in range(4):
        rounds.append([dataclasses.replace(group, nugget=_NUGGET_STEP * group.nugget) for group in rounds[-1]])
    errors = np.stack([trials.group_errors(layout, rivals, count) for rivals in rounds])
    least = (_CLEARLY_LESS * errors <= errors.min(0)).argmax(0)
    return standing.with_groups([rounds[step][place] for place, step in enumerate(least)])


def useful_widths(standing: Standing, rules: Rules) -> list[int]:
    """How many weights each group should keep: all but those too small to matter beside the emulator's error."""
    trials, (layout, groups, _) = standing.trials, standing.best
    if max(layout.widths) == 1:
        return list(layout.widths)
    model = standing.model
    count = standing.neighbors if rules.runs <= ALWAYS_EXACT else min(standing.neighbors, 64)
    errors = trials.errors(model, count)
    mass = errors.new_tensor(trials.judges.importance / trials.judges.importance.sum())
    sizes = layout.gram.diagonal()
    if_kept = mass @ errors.square() * sizes
    if_dropped = rules.source.variances @ layout.mixing.square() * sizes
    # A smooth simulator gains more from its final neighbours than this estimate shows, and so do new inputs on a grid.
    is_final = count == standing.neighbors and not trials.steps
    tolerance = (1e-3 if is_final else 1e-4) * float(if_kept.sum()) / len(groups)
    typical = (mass @ errors.abs()).square() * sizes  # a few outliers must not condemn a weight
    excess = typical - (mass @ model.weights[trials.judges.rows].abs()).square() * sizes
    widths = []
    for group in groups:
        width = needed(if_dropped[group.columns], tolerance)
        # Weights that are predicted much worse than by their mean, such as noise among signal, are dropped too.
        loss = excess[group.columns][:width].cumsum(0)
        has_harmful_tail = loss[-1] - loss.min() > 0.02 * typical[group.columns].sum() and not trials.design.by_level
        widths.append(1 + int(loss.argmin()) if has_harmful_tail else width)
    return widths
