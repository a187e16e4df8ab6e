"""How much to spend on networks, by effort and by the size of the ensemble. Budgets count steps, never seconds."""

import dataclasses
from typing import NamedTuple

from torchfgp.emulators.grouped.network.training import Recipe

LARGE = 2400  # runs, from which one fold is enough to judge by
_LEAST_RUNS = 250
_THOROUGH_LEAST_RUNS = 40
_FLOOR = 2e-3
_THOROUGH_FLOOR = 1e-4
_FOLDS = 8
_WIDE = 96
_WIDE_STEPS = 0.65  # with one layer fewer, about the same work as a narrow network's
_LARGEST_FOLD = 1500


class Attempt(NamedTuple):
    """Networks that are trained together and averaged: `each` of them for every fold.

    With `by_point` a network takes an output's coordinates as further inputs, and gives that one output.
    """

    each: int
    recipe: Recipe
    by_point: bool = False


class Plan(NamedTuple):
    """What is tried.

    Attributes:
        folds: How many folds are held out, each from networks of its own.
        fold_size: The most runs in each.
        attempts: A short pilot, and then the others.
        floor: The GP's RMSE, over the outputs' sd, below which such networks cannot help.
    """

    folds: int
    fold_size: int
    attempts: list[Attempt]
    floor: float


def suited(recipe: Recipe, components: int) -> Recipe:
    """A wider recipe, if the outputs need components for more than half of this one's units, which span them."""
    if not recipe.width < min(2 * components, _WIDE):
        return recipe
    return dataclasses.replace(recipe, steps=round(_WIDE_STEPS * recipe.steps), width=_WIDE, depth=recipe.depth - 1)


def plan(effort: str, runs: int) -> Plan | None:
    """The plan for an ensemble of so many distinct runs, or None to try no network."""
    thorough = effort == "thorough"
    if effort == "quick" or runs < (_THOROUGH_LEAST_RUNS if thorough else _LEAST_RUNS):
        return None
    floor = _THOROUGH_FLOOR if thorough else _FLOOR
    if runs >= LARGE:
        attempts = [Attempt(2, Recipe(400, 256)), Attempt(2, Recipe(4000, 256))]
        if thorough:
            attempts += [Attempt(4, Recipe(6000, 256, decay=0.01)), Attempt(4, Recipe(10_000, 1024, width=128))]
        return Plan(1, min(_LARGEST_FOLD, runs // _FOLDS), attempts, floor)
    attempts = [Attempt(1, Recipe(200, 128, decay=0.03)), Attempt(1, Recipe(2000, 128, decay=0.008))]
    if thorough:
        attempts += [
            Attempt(2, Recipe(1500, 128, decay=0.2)),
            Attempt(2, Recipe(5000, 128, decay=0.06)),
            Attempt(2, Recipe(8000, 128, decay=0.005)),
            Attempt(1, Recipe(10_000, 256, decay=0.03), by_point=True),
        ]
    return Plan(_FOLDS, runs, attempts, floor)
