"""How much a small ensemble's held-out errors understate new ones, since the same runs chose the hyperparameters."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch

from torchfgp.emulators.grouped.standing import Rules, Standing
from torchfgp.gp.estimation.leave_one_out import parameters
from torchfgp.gp.warping import fit_bends

_FOLDS = 4
_MOST = 4.0
# Refits from the winner miss what it gained by luck among rival optima. A floor allows for that. Its size is
# empirical, from test functions with 4 to 25 runs for each input.
_LUCK_OF_A_SCALAR = 4
_LUCK_OF_A_CURVE = 2
_LUCK_OF_A_LEVEL = 3
_MOST_LUCK = 3.0


class Optimism(NamedTuple):
    """The factors by which new errors exceed the held-out ones."""

    errors: float = 1.0
    standardised: float = 1.0  # of errors over their predicted sd


def measure_optimism(standing: Standing, rules: Rules) -> Optimism:
    """By refitting the best shared group, which stands for the winner, without each of four folds of the targets."""
    trials = standing.trials
    if len(trials.spared) or not trials.runs.free.any():
        return Optimism()
    layout = rules.by_components("shared", 1e-3 * standing.best.error)
    problem = trials.problem(layout)
    start = dataclasses.replace(standing.shared, stop=problem.weights.shape[1])
    judged = dataclasses.replace(problem, targets=trials.judges.rows, importance=trials.judges.importance)
    judged = judged if trials.design.has_mates else problem
    sample = trials.judges if trials.design.has_mates else trials.targets
    mass = sample.importance
    near_judges = trials.neighbors_apart([start], sample, trials.race_neighbors)
    near_targets = None if problem.ordered else trials.neighbors(layout, [start])
    target_fold = trials.folds_of(trials.targets, _FOLDS)
    judge_fold = trials.folds_of(sample, _FOLDS)

    def sizes(fold: int) -> np.ndarray:
        """Squared errors (2, T) after a refit without a fold: plain, and standardised to a size of 1 outside it."""
        among = target_fold != fold
        taken = torch.from_numpy(among).to(problem.x.device)
        part = dataclasses.replace(
            problem, targets=problem.targets[taken], importance=trials.targets.importance[among], order=None
        )
        near = part.neighbors([start], trials.race_neighbors) if near_targets is None else near_targets[:, taken]
        if trials.bends.any():
            plain = dataclasses.replace(part, x=trials.runs.x)
            group, bends, _ = fit_bends(plain, start, near[0], trials.bends, trials.limits, 5)
            x = trials.bent(bends).x
        else:
            group, x = part.fit([start], near, 6, 2e-4)[0][0], trials.x
        terms = dataclasses.replace(judged, x=x).evaluate([group], parameters([group]), near_judges)
        variance, squared = terms[:, 0, :, 0] + 1e-300
        ratio = np.sqrt(squared / variance)
        fitted = judge_fold != fold
        return np.stack([squared, (ratio / np.average(ratio[fitted], weights=mass[fitted])) ** 2])

    inside = sizes(-1)
    outside = inside.copy()
    for fold in np.unique(judge_fold)[: len(mass) - 1]:
        if (judge_fold != fold).any() and (target_fold != fold).any():
            outside[:, judge_fold == fold] = sizes(fold)[:, judge_fold == fold]
    errors, standardised = np.sqrt((outside @ mass) / (inside @ mass)).clip(1, _MOST)
    return Optimism(float(errors), max(float(standardised), _luck(standing)))


def _luck(standing: Standing) -> float:
    """The least optimism, from how many parameters were fitted to how many independent runs or levels."""
    trials = standing.trials
    is_bent = trials.bends != trials.limits.even
    luck = _LUCK_OF_A_SCALAR if len(standing.best.layout.basis) == 1 else _LUCK_OF_A_CURVE
    of_runs = luck * (trials.runs.free.sum() + is_bent.sum()) / trials.independent_runs
    of_levels = 0.0
    if all(split.by_level for split in trials.design.tested):
        of_levels = _LUCK_OF_A_LEVEL * (1 + is_bent.mean()) / np.median([s.blocks for s in trials.design.tested])
    return float(min(_MOST_LUCK, 1 + max(of_runs, of_levels)))
