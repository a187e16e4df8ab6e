"""The one way to hold runs out: so that they lie as far from the rest as a new query would.

A *case* is a run and a split. It is predicted from the runs outside its block of that split. In a scattered design
that is leave-one-out. Rows count the design's distinct runs.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchfgp._checks import generator
from torchfgp.ensemble.design import Design
from torchfgp.ensemble.spacing import some_rows
from torchfgp.gp.left_out import Mates

_SPACING_RUNS = 32  # at which the spacing of a split's blocks is measured
_SPACING_NEIGHBORS = 16


class Cases(NamedTuple):
    """T runs to predict."""

    rows: np.ndarray  # (T,)
    split: np.ndarray  # (T,), a position in `Design.tested`
    place: np.ndarray  # (T,), a position in the rows that they were drawn from

    def only(self, chosen: np.ndarray) -> "Cases":
        """Some of the cases."""
        return Cases(self.rows[chosen], self.split[chosen], self.place[chosen])

    def mates(self, design: Design, device: torch.device) -> Mates | None:
        """The runs that each case must not see, as `WeightModel.leave_one_out` takes them."""
        if not design.has_mates:
            return None
        blocks = np.stack([split.block for split in design.tested])
        return Mates(torch.from_numpy(blocks).to(device), torch.from_numpy(self.split).to(device))


class Fold(NamedTuple):
    """Runs to leave out of a fit together."""

    left_out: np.ndarray  # rows
    scored: np.ndarray  # those of them that stand for a new query
    split: int  # a position in `Design.tested`


def standing_for_blocks(design: Design) -> np.ndarray:
    """Which runs (n,) may be scored. A cluster counts once, or a crowded region would outweigh the rest."""
    if not design.has_clusters:
        return np.ones(len(design.x), bool)
    first = np.unique(design.splits[0].block, return_index=True)[1]
    return np.isin(np.arange(len(design.x)), first)


def draw_cases(design: Design, rows: np.ndarray, most: int) -> Cases:
    """At most so many cases, shared equally between the splits, from the first of some shuffled rows."""
    usable = np.flatnonzero(standing_for_blocks(design)[rows])
    splits = len(design.tested)
    each = min(len(usable), max(1, most // splits))
    numbers = np.arange(each * splits)
    place = usable[numbers % max(1, len(usable))]
    return Cases(rows[place], numbers // max(1, each), place)


def shuffled_blocks(design: Design, rng: np.random.Generator) -> np.ndarray:
    """All rows (n,) in a random order that keeps a setting, family or cluster together, so that any tail is apart."""
    order = rng.permutation(len(design.x))
    settings = [split for split in design.tested if not (split.alone or split.by_level)]
    if not settings:
        return order
    place = rng.permutation(settings[0].blocks)[settings[0].block]
    return order[np.argsort(place[order], kind="stable")]


def folds(design: Design, count: int, seed: int = 0) -> list[Fold]:
    """Folds of whole blocks: up to `count` for each split, which between them leave out every run once."""
    rng = generator(seed, 11)
    scorable = standing_for_blocks(design)
    found = []
    for position, split in enumerate(design.tested):
        place = rng.permutation(split.blocks)
        if split.by_level:  # in order, so that adjacent levels fall in different folds
            values = design.x[np.unique(split.block, return_index=True)[1], split.inputs.argmax()]
            place = np.argsort(np.argsort(values))
        fold_of = place[split.block] % count
        for fold in range(min(count, split.blocks)):
            rows = np.flatnonzero(fold_of == fold)
            found.append(Fold(rows, rows[scorable[rows]], position))
    return found


def between_levels(design: Design, cases: Cases, seed: int = 0) -> np.ndarray:
    """Each case's run (T, d), moved to where a new query would lie if its split is by level.

    A held-out level is a whole step from the rest, and a new value at most half of one. An emulator's variances at
    these points, over those of its held-out cases, say how much smaller the errors are at new inputs.
    """
    rng = generator(seed, 12)
    even = design.spacing.even(design.x[cases.rows])
    for position, split in enumerate(design.tested):
        if not split.by_level:
            continue
        column = int(split.inputs.argmax())
        first = np.unique(split.block, return_index=True)[1]
        levels = np.sort(design.spacing.even(design.x[first])[:, column])
        edges = np.concatenate([levels[:1], (levels[1:] + levels[:-1]) / 2, levels[-1:]])
        own = cases.split == position
        level = np.abs(even[own, column, None] - levels).argmin(1)
        even[own, column] = rng.uniform(edges[level], edges[level + 1])
    return design.spacing.uneven(even)


def block_steps(design: Design, unit: np.ndarray, input_of: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """How far apart the blocks of each split lie, in a model's cube (n, c) whose columns belong to `input_of` (c,).

    Returns:
        For each split: its columns (c,), and the squared steps (runs, neighbours, c) from some runs to nearby blocks.
    """
    others = [split.block for split in design.splits if not split.alone]
    steps = []
    for split in design.splits:
        columns = split.inputs[input_of]
        first = np.unique(split.block, return_index=True)[1]
        squares = []
        for row in some_rows(first, _SPACING_RUNS):
            rivals = first[first != row]
            if split.alone:  # such inputs vary within the blocks of the other splits
                mates = np.all([block[rivals] == block[row] for block in others], 0)
                rivals = rivals[mates] if mates.any() else rivals
            gaps = (unit[rivals] - unit[row]) ** 2 * columns
            nearest = np.argsort(gaps.sum(1), kind="stable")[:_SPACING_NEIGHBORS]
            squares.append(gaps[np.resize(nearest, _SPACING_NEIGHBORS)])
        steps.append((columns, np.stack(squares)))
    return steps
