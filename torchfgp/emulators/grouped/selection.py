"""How the default emulator chooses its input warping, kernel and grouping.

Rivals race on a few hundred held-out predictions with few neighbours, each starting from the last winner. Only the
final model is refined with as many neighbours as it will use; see `refining`. Budgets count operations, never seconds.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from torchfgp._checks import as_numpy
from torchfgp.emulators.grouped import refining
from torchfgp.emulators.grouped.layouts import Layout, by_windows
from torchfgp.emulators.grouped.standing import (
    Candidate,
    Rules,
    Standing,
    merit,
    scored,
    shorter_ranged,
    spread,
    with_kernel,
)
from torchfgp.emulators.grouped.trials import ALWAYS_EXACT, Trials
from torchfgp.gp import kernels

Step = Callable[[Standing, Rules], Standing]

_FIRST_NEIGHBORS = 64  # of a large ensemble, until they are chosen
_FEW_RUNS = 700  # up to here, more groups cost little and are tried more readily
_LEFT_OUT = 1e-5  # the variance that a racing layout may drop, as a share of the squared error
_LEAST_GAIN_OF_BENDS = 0.03  # in the score, which is about a log RMSE
_GAIN_FOR_A_BEND = 1.5  # in the summed score of all targets, as chance alone would give
_LARGE_GAIN = 0.3  # after which the errors lie elsewhere, and behind which a kernel is out of the race
_CONFIRMING_NEIGHBORS = 52
_CLEARLY_LESS = 0.85  # of a squared error
_POOR = 0.2  # of the variance, left unexplained
_FAST_INPUTS = 6
_FAST = 8.0  # times the usual scale
_FINALISTS = 3
_OUTPUTS_APART = 16  # a vector this short gets a window for each output
_WINDOWS = (4, 16, 36)


def first_standing(trials: Trials, rules: Rules) -> Standing:
    """The model before any fitting."""
    layout = rules.by_components("shared", 1e-9 * rules.variance)
    neighbors = rules.neighbors or (rules.runs if rules.runs <= ALWAYS_EXACT else _FIRST_NEIGHBORS)
    best = Candidate(layout, spread(rules.first, layout), math.inf)
    return Standing(trials, best, neighbors, rules.first, fitted_with=trials.race_neighbors)


def pilot(standing: Standing, rules: Rules) -> Standing:
    """A rough shared fit, which shows where the errors are."""
    trials = standing.trials
    layout, groups, _ = standing.best
    if not rules.warm:  # a second, short-ranged start keeps a wiggly simulator from passing for noise
        near = trials.neighbors(layout, groups, rough=True)
        starts, scores = trials.fit(layout, groups + shorter_ranged(trials, groups, 6), 8, near, rough=True)
        groups = [starts[int(scores.argmin())]]
    groups = trials.fit(layout, groups, 10)[0]
    trials = trials.redrawn(layout, groups)
    return standing._replace(trials=trials, best=scored(trials, layout, groups), shared=groups[0])


def second_look(standing: Standing, rules: Rules) -> Standing:
    """Where the pilot explains little, start again with each input in turn as the one that acts fast.

    An oscillation along one input passes for noise as long as neighbours are sought in all directions alike.
    """
    trials, (layout, (leader,), error) = standing.trials, standing.best
    inputs = np.flatnonzero(trials.runs.free[:-1])
    if error < _POOR * rules.variance or not len(inputs):
        return standing
    kernel = rules.first.kernel if rules.options.fixes_kernel else "gaussian"
    first = spread(with_kernel(rules.first, kernel), layout)[0]
    usual = kernels.usual_scale(kernel) * first.scales.new_tensor(trials.runs.free[:-1])
    starts = []
    for fast in inputs[np.argsort(-as_numpy(leader.scales)[inputs])[:_FAST_INPUTS]]:
        scales = usual.clone()
        scales[fast] *= _FAST
        starts.append(dataclasses.replace(first, scales=scales))
    rivals, scores = trials.fit(layout, starts, 8, rough=True)
    (rival, leader), scores = trials.fit(layout, [rivals[int(scores.argmin())], leader], 10)
    if scores[0] >= scores[1]:
        return standing
    return standing._replace(best=scored(trials, layout, [rival]), shared=rival)


def try_bends(standing: Standing, rules: Rules) -> Standing:
    """Warp the inputs, if that gains more than as many spare parameters would by chance."""
    if not rules.may_bend:
        return standing
    unbent, layout = standing.trials, standing.best.layout
    (plain,), (plain_score,) = unbent.fit(layout, standing.best.groups, 6)
    group, bent, bent_score = unbent.fit_bends(layout, plain, 12)
    by_chance = _GAIN_FOR_A_BEND * np.count_nonzero(bent.bends) / unbent.independent_targets
    if not plain_score - bent_score > max(_LEAST_GAIN_OF_BENDS, by_chance):
        return standing.with_groups([plain])
    group, bent, _ = bent.fit_bends(layout, group, 10)
    if plain_score - bent_score > _LARGE_GAIN:
        bent = bent.redrawn(layout, [group])
    return standing._replace(trials=bent, best=scored(bent, layout, [group]), unbent=(plain, unbent.bends))


def race_kernels(standing: Standing, rules: Rules) -> Standing:
    """Fit every kernel roughly, and the best few well."""
    trials = standing.trials
    (leader,) = standing.best.groups
    layout = rules.by_components("shared", _LEFT_OUT * standing.best.error)
    names = [rules.first.kernel] if rules.options.fixes_kernel else kernels.NAMES
    starts = [spread(with_kernel(leader, name), layout)[0] for name in names]
    starts += shorter_ranged(trials, starts[-1:], 3)
    rivals, scores = trials.fit(layout, starts, 9, trials.neighbors(layout, [leader], rough=True), rough=True)
    best_of_each = {}
    for place in np.argsort(scores):
        best_of_each.setdefault(str(rivals[place].kernel), rivals[place])
    finalists, scores = trials.fit(layout, list(best_of_each.values())[:_FINALISTS], 12)
    winner, *others = np.argsort(scores)
    close = tuple(finalists[place] for place in others if scores[place] <= scores[winner] + _LARGE_GAIN)
    return standing._replace(best=scored(trials, layout, [finalists[winner]]), shared=finalists[winner], kernels=close)


def confirm_bends(standing: Standing, rules: Rules) -> Standing:
    """Compare again with the winning kernel and more neighbours: warping can spoil a near polynomial."""
    if standing.unbent is None:
        return standing
    layout, (plain, first_bends) = standing.best.layout, standing.unbent
    count = max(standing.trials.race_neighbors, _CONFIRMING_NEIGHBORS)
    count = min(standing.neighbors, count)
    group, bent, bent_score = standing.trials.fit_bends(layout, standing.best.groups[0], 6, count)
    unbent = bent.bent(first_bends)
    rivals = spread(with_kernel(plain, group.kernel), layout)
    rivals, (plain_score,) = unbent.fit(layout, rivals, 4, unbent.neighbors(layout, rivals, count))
    with_bends = standing._replace(trials=bent, shared=group).with_groups([group])
    without = standing._replace(trials=unbent).with_groups(rivals)
    if plain_score < bent_score or _predicts_better(without, with_bends, rules):
        return race_kernels(without, rules)
    return with_bends._replace(best=scored(bent, layout, [group]))


def _predicts_better(rival: Standing, leader: Standing, rules: Rules) -> bool:
    """The likelihood can favour bends that crowd the runs where errors are small, and starve the rest."""
    if not (leader.trials.runs.ordered and leader.neighbors >= rules.runs):
        return False
    return refining.shortened(rival, rules.runs)[1] < _CLEARLY_LESS * refining.shortened(leader, rules.runs)[1]


CHARGE = [0.0]


def race_layouts(standing: Standing, rules: Rules) -> Standing:
    """Let groups of weights have their own scales, where that pays for their work and their parameters."""
    trials, shared = standing.trials, standing.best
    near = trials.neighbors(shared.layout, shared.groups, trials.least_neighbors, rough=True)
    errors = {"shared": shared.error}
    leaders = [] if rules.options.grouping not in ("auto", "shared") else [shared]

    def charged(candidate: Candidate) -> float:
        groups = len(candidate.groups)
        overfitting = CHARGE[0] * (groups > 1) * trials.runs.free.sum() / trials.independent_targets
        return merit(candidate.error, groups ** (0.5 if rules.runs <= _FEW_RUNS else 1)) + overfitting

    for label, layout in _layouts(shared, rules, errors):
        groups = trials.fit(layout, spread(standing.shared, layout), 6, near, rough=True)[0]
        rival = scored(trials, layout, trials.fit(layout, groups, 7, rough=True)[0])
        errors[label] = rival.error
        if not leaders or charged(rival) < charged(leaders[-1]):
            leaders.append(rival)
    *beaten, best = leaders or [shared]
    return standing._replace(best=best, beaten=tuple(beaten), tried=tuple(errors.items()))


def _layouts(shared: Candidate, rules: Rules, errors: dict[str, float]) -> Iterator[tuple[str, Layout]]:
    """Layouts worth trying; more windows only while the `errors` of those so far keep falling."""
    wanted = rules.options.grouping
    tolerance = _LEFT_OUT * shared.error
    free_to_choose = wanted == "auto" and len(shared.layout.basis) > 1
    if free_to_choose or wanted in ("components", "separate"):
        name = "components" if free_to_choose else wanted
        yield name, rules.by_components(name, tolerance)
    if rules.domain is None or not (free_to_choose or wanted == "windows"):
        return
    size = len(rules.domain)
    counts = (size,) if size <= _OUTPUTS_APART else _WINDOWS
    counts = (rules.options.windows,) if rules.options.windows else counts
    gains_to_go_on = (1.05 if rules.runs <= _FEW_RUNS else 1.25, 6.0, math.inf)
    last = shared.error
    for count, gain in zip(counts, gains_to_go_on, strict=False):
        layout = by_windows(rules.source, rules.domain, min(count, size), rules.blend and count < size, tolerance)
        label = f"{len(layout.widths)} windows"
        yield label, layout
        if last < gain * errors[label] or count >= size:
            return
        last = errors[label]


def race_kernels_by_group(standing: Standing, rules: Rules) -> Standing:
    """Let each group try the next smoother and the next rougher kernel."""
    trials, (layout, groups, error) = standing.trials, standing.best
    groups_differ = error < 0.5 * dict(standing.tried)["shared"]
    worth_trying = rules.runs <= _FEW_RUNS or rules.options.grouping != "auto" or groups_differ
    if len(groups) == 1 or rules.options.fixes_kernel or not worth_trying:
        return standing
    near = trials.neighbors(layout, groups, rough=True)
    middle = min(max(kernels.NAMES.index(groups[0].kernel), 1), len(kernels.NAMES) - 2)
    rounds = [
        trials.fit(layout, [with_kernel(group, name) for group in groups], 6, near, rough=True)
        for name in kernels.NAMES[middle - 1 : middle + 2]
    ]
    winners = np.argmin([scores for _, scores in rounds], 0)
    return standing.with_groups([rounds[winner][0][place] for place, winner in enumerate(winners)])


def use_all_runs(standing: Standing, rules: Rules) -> Standing:
    """Carry the winner of a race on part of a very large ensemble over to all of it."""
    trials, (layout, groups, _) = standing.trials.on_all_runs(), standing.best
    if trials is standing.trials:
        return standing
    groups = trials.fit(layout, groups, 6)[0]
    return standing._replace(trials=trials.redrawn(layout, groups)).with_groups(groups)


STEPS: tuple[Step, ...] = (
    pilot,
    second_look,
    try_bends,
    race_kernels,
    confirm_bends,
    race_layouts,
    race_kernels_by_group,
    use_all_runs,
    refining.choose_neighbors,
    refining.refine,
    refining.suit_ranges,
    refining.steady_clusters,
)
