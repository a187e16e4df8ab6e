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
    laid_out,
    merit,
    scored,
    shorter_ranged,
    spread,
    with_kernel,
)
from torchfgp.emulators.grouped.trials import ALWAYS_EXACT, Trials
from torchfgp.gp import Group, kernels

Step = Callable[[Standing, Rules], Standing]

_FIRST_NEIGHBORS = 64  # of a large ensemble, until they are chosen
_FEW_RUNS = 700  # up to here, more groups cost little and are tried more readily
_LEFT_OUT = 1e-5  # the variance that a racing layout may drop, as a share of the squared error
_LEAST_GAIN_OF_BENDS = 0.03  # in the score, which is about a log RMSE
_LARGE_GAIN = 0.3  # after which the errors lie elsewhere, and behind which a kernel is out of the race
_CONFIRMING_NEIGHBORS = 52
_POOR = 0.2  # of the variance, left unexplained
_FAST_INPUTS = 6
_FAST = 8.0  # times the usual scale
_CLEARLY_LESS = 0.85  # of a squared error
_SMOOTH_NUGGET = 1e-7
_FINALISTS = 3
_CHARGE = 1.5  # in log RMSE, for as many parameters in a group as there are runs
_LEAST_WEIGHT = 0.2  # of the shared group, for it to be worth its work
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


def race_kernels(standing: Standing, rules: Rules) -> Standing:
    """Fit every kernel roughly, and the best few well."""
    trials = standing.trials
    (leader,) = standing.best.groups
    layout = rules.by_components("shared", _LEFT_OUT * standing.best.error)
    names = [rules.first.kernel] if rules.options.fixes_kernel else kernels.NAMES
    starts = [spread(with_kernel(leader, name), layout)[0] for name in names]
    starts += shorter_ranged(trials, starts[-1:], 3)
    rivals, scores = trials.fit(layout, starts, 9, trials.neighbors(layout, [leader], rough=True), rough=True)
    best_of_each: dict[str, Group] = {}
    for place in np.argsort(scores):
        best_of_each.setdefault(str(rivals[place].kernel), rivals[place])
    return _final(standing, layout, list(best_of_each.values())[:_FINALISTS], 12)


def _final(standing: Standing, layout: Layout, finalists: list[Group], evaluations: int) -> Standing:
    """The best of some shared groups, with those that come close to it."""
    finalists, scores = standing.trials.fit(layout, finalists, evaluations)
    winner, *others = np.argsort(scores)
    close = tuple(finalists[place] for place in others if scores[place] <= scores[winner] + _LARGE_GAIN)
    best = scored(standing.trials, layout, [finalists[winner]])
    return standing._replace(best=best, shared=finalists[winner], kernels=close)


def try_bends(standing: Standing, rules: Rules) -> Standing:
    """Warp the inputs, if that gains more than as many spare parameters would by chance.

    The last comparison has more neighbours than the race, since warping can spoil a near polynomial.
    """
    if not rules.may_bend:
        return standing
    unbent, (layout, groups, _) = standing.trials, standing.best
    (plain,), (plain_score,) = unbent.fit(layout, groups, 3)
    group, bent, bent_score = unbent.fit_bends(layout, plain, 14)
    if not plain_score - bent_score > _LEAST_GAIN_OF_BENDS:
        return standing
    rival = _final(standing._replace(trials=bent), layout, _adjacent_kernels(group, rules), 8)
    count = min(standing.neighbors, max(unbent.race_neighbors, _CONFIRMING_NEIGHBORS))
    group, bent, bent_score = bent.fit_bends(layout, rival.shared, 10, count)
    (plain,), (plain_score,) = unbent.fit(layout, [plain], 4, unbent.neighbors(layout, [plain], count))
    by_chance = np.count_nonzero(bent.bends != unbent.bends) / unbent.independent_targets
    if not plain_score - bent_score > max(_LEAST_GAIN_OF_BENDS, by_chance):
        return standing
    if plain_score - bent_score > _LARGE_GAIN:
        bent = bent.redrawn(layout, [group])
    rival = rival._replace(trials=bent, best=scored(bent, layout, [group]), shared=group)
    return standing if _predicts_better(standing, rival, rules) else rival


def _predicts_better(plain: Standing, bent: Standing, rules: Rules) -> bool:
    """The likelihood can favour bends that crowd the runs where errors are small, and starve the rest.

    That shows only with all runs as neighbours, and only in a simulator so smooth that they help.
    """
    is_exact = plain.trials.runs.ordered and plain.neighbors >= rules.runs
    if not is_exact or plain.shared.nugget > _SMOOTH_NUGGET:
        return False
    errors = [refining.exact_error(refining.refine(one._replace(kernels=()), rules), rules) for one in (plain, bent)]
    return errors[0] < _CLEARLY_LESS * errors[1]


def _adjacent_kernels(group: Group, rules: Rules) -> list[Group]:
    """A group with its own kernel and the two that are nearest in smoothness, unless the kernel is fixed."""
    if rules.options.fixes_kernel:
        return [group]
    middle = min(max(kernels.NAMES.index(str(group.kernel)), 1), len(kernels.NAMES) - 2)
    return [with_kernel(group, name) for name in kernels.NAMES[middle - 1 : middle + 2]]


def race_layouts(standing: Standing, rules: Rules) -> Standing:
    """Let groups of weights have their own scales, where that pays for their work."""
    trials, shared = standing.trials, standing.best
    near = trials.neighbors(shared.layout, shared.groups, trials.least_neighbors, rough=True)
    errors = {"shared": shared.error}
    leaders = [] if rules.options.grouping not in ("auto", "shared") else [shared]

    def charged(candidate: Candidate) -> float:
        return merit(candidate.error, len(candidate.groups) ** (0.5 if rules.runs <= _FEW_RUNS else 1))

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
    starts = zip(*(_adjacent_kernels(group, rules) for group in groups), strict=True)
    rounds = [trials.fit(layout, list(rivals), 6, near, rough=True) for rivals in starts]
    winners = np.argmin([scores for _, scores in rounds], 0)
    return standing.with_groups([rounds[winner][0][place] for place, winner in enumerate(winners)])


def use_all_runs(standing: Standing, rules: Rules) -> Standing:
    """Carry the winner of a race on part of a very large ensemble over to all of it."""
    trials, (layout, groups, _) = standing.trials.on_all_runs(), standing.best
    if trials is standing.trials:
        return standing
    groups = trials.fit(layout, groups, 6)[0]
    return standing._replace(trials=trials.redrawn(layout, groups)).with_groups(groups)


def charge_for_groups(standing: Standing, rules: Rules) -> Standing:
    """Average many groups with the shared one, by as much as their parameters could explain their lead.

    The runs that judged the groups also fitted them, which flatters each by about its parameters over the runs.
    """
    trials, best, options = standing.trials, standing.best, rules.options
    is_free = options.grouping == "auto" and options.intervals == "calibrated" and not options.fixes_size
    if len(best.groups) == 1 or not is_free or rules.runs > _FEW_RUNS or trials.runs.noise is not None:
        return standing
    shared = standing.beaten[0]
    lead = 0.5 * math.log(shared.error / best.error)
    charge = _CHARGE * trials.runs.free.sum() / trials.independent_targets
    weight = float(charge / (charge + lead))
    if weight < _LEAST_WEIGHT:
        return standing
    refined = refining.refine(standing._replace(best=shared), rules)
    groups = refining.suit_ranges(refined, rules).best.groups
    layout = best.layout.averaged_with(shared.layout, weight)
    return standing._replace(best=Candidate(layout, laid_out(best.groups + groups, layout), best.error))


SHARED_STEPS: tuple[Step, ...] = (pilot, second_look, race_kernels, try_bends)
STEPS: tuple[Step, ...] = (
    *SHARED_STEPS,
    race_layouts,
    race_kernels_by_group,
    use_all_runs,
    refining.choose_neighbors,
    refining.refine,
    refining.suit_ranges,
    charge_for_groups,
    refining.steady_clusters,
)
