"""Finding the runs that would give each other away: those that share a level, a setting, or nearly all of their inputs.

A *split* cuts the runs into *blocks*. A run is held out together with the rest of its block, its *mates*. Points here
lie in the even cube of `spacing`.
"""

from typing import Literal, NamedTuple

import numpy as np
import torch

from torchfgp.ensemble.spacing import SAMPLE, some_rows
from torchfgp.neighbors import NeighborIndex

Kind = Literal["scattered", "grid", "sweep", "families", "twins", "crowd", "one at a time"]

_SAME_LEVEL = 2e-3  # values are one level if they differ by less than this share of the usual gap between levels
_SHARED = 0.3  # the share of runs with a mate, and with a mate as nearest run, that marks a design as having levels
_LARGEST_BLOCK = 0.7  # a level with more of the runs than this is a default value, and cannot be held out
_LEAST_FAMILIES = 4
_PROBES = 512
_CLOSE = 0.3  # runs are close within this share of the distance from a new input to the nearest run
_CLOSE_BY_CHANCE = 0.03  # or within less, so that no more than this share of a random design's runs are
_CROWDED = 0.25  # the share of runs that are close to an earlier one in a crowded design
_TWINNED = 0.03  # and the share that are far closer still, in one with twins
_TWINS_CLOSER = 20.0
_SIGNIFICANT = 3  # fewer close runs than this are chance


class Split(NamedTuple):
    """One way to hold runs out."""

    inputs: np.ndarray  # (d,), the inputs that a block's runs have in common
    block: np.ndarray  # (n,), each run's block, counted from zero
    tested: bool = True  # false for inputs that have no values between their levels

    @property
    def blocks(self) -> int:
        return int(self.block.max()) + 1

    @property
    def alone(self) -> bool:
        """Whether each run is a block of its own."""
        return self.blocks == len(self.block)

    @property
    def by_level(self) -> bool:
        """Whether the blocks are the levels of one input, which lie further apart than a new value from the nearest."""
        return self.inputs.sum() == 1 and not self.alone


def find_splits(even: np.ndarray, discrete: np.ndarray, whole: np.ndarray) -> tuple[Kind, list[Split]]:
    """The kind of design that distinct runs (n, d) make, and its splits, which share out the inputs that vary.

    Args:
        even: The runs.
        discrete: The inputs (d,) that are declared to have no values between their levels.
        whole: The inputs (d,) whose values are consecutive whole numbers.
    """
    varying = np.ptp(even, axis=0) > 0
    scattered = Split(varying, np.arange(len(even)))
    real = varying & ~discrete
    if not real.any() or len(even) < _LEAST_FAMILIES:
        return "scattered", [scattered]
    if _has_ties(even[:, varying]):
        levels = np.stack([_levels(column) for column in even.T], 1)
        if _one_at_a_time(levels[:, real]):
            return "one at a time", [scattered]
        splits = _level_splits(levels, varying, discrete, whole)
        if (family := _families(levels[:, varying], splits)) is not None:
            return "families", [Split(varying, family)]
        if _mates_are_nearest(even, splits):
            return _kind_of(splits), splits
    kind, block = _close_runs(even[:, real])
    return kind, [scattered._replace(block=block)]


def _has_ties(even: np.ndarray) -> bool:
    """A quick look at a large design, whose whole columns take long to sort."""
    return len(even) <= SAMPLE or bool((np.diff(np.sort(some_rows(even), 0), axis=0) == 0).any())


def _levels(values: np.ndarray) -> np.ndarray:
    """Each value's level (n,), from zero up. A value that shares its level with no other has one to itself."""
    order = np.argsort(values, kind="stable")
    gaps = np.diff(values[order])
    usual_gap = gaps @ gaps  # that around a random point of the unit interval
    level = np.empty(len(values), np.int64)
    level[order] = np.append(0, np.cumsum(gaps > _SAME_LEVEL * usual_gap))
    return level


def _in_order_of_appearance(labels: np.ndarray) -> np.ndarray:
    """Labels (n,) renumbered so that equal partitions are equal arrays."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _one_at_a_time(levels: np.ndarray) -> bool:
    """Whether nearly every run differs from one base run in a single input."""
    base = np.array([np.bincount(column).argmax() for column in levels.T])
    changed = (levels != base).sum(1)
    return levels.shape[1] > 1 and bool(np.mean(changed <= 1) > 0.95)


def _level_splits(levels: np.ndarray, varying: np.ndarray, discrete: np.ndarray, whole: np.ndarray) -> list[Split]:
    """A split for each set of inputs that change together."""
    runs, width = levels.shape
    splits: list[Split] = []
    for column in np.flatnonzero(varying):
        sizes = np.bincount(levels[:, column])
        has_levels = sizes[sizes > 1].sum() >= _SHARED * runs and sizes.max() <= _LARGEST_BLOCK * runs
        block = _in_order_of_appearance(levels[:, column]) if has_levels else np.arange(runs)
        same = next((split for split in splits if np.array_equal(split.block, block)), None)
        if same is None:
            splits.append(Split(np.arange(width) == column, block))
        else:
            same.inputs[column] = True
    # Beside inputs that take any value, whole numbers are counts or switches. On a grid they may be coded levels.
    on_grid = all(split.by_level for split in splits)
    stepped = discrete | (whole & (not on_grid))
    return [split._replace(tested=not stepped[split.inputs].all()) for split in splits]


def _mates_are_nearest(even: np.ndarray, splits: list[Split]) -> bool:
    """Whether leaving one run out would often leave a mate as its nearest run."""
    tested = [split for split in splits if split.tested]
    if all(split.alone for split in tested):
        return False
    points = even[:, np.any([split.inputs for split in tested], 0)]
    rows = some_rows(np.arange(len(points)), _PROBES)
    nearest = _search(_index(points), points[rows], exclude=rows)
    return any(np.mean(split.block[nearest] == split.block[rows]) > _SHARED for split in tested)


def _kind_of(splits: list[Split]) -> Kind:
    if len(splits) == 1:
        return "twins"
    return "grid" if all(split.by_level for split in splits) else "sweep"


def _families(levels: np.ndarray, splits: list[Split]) -> np.ndarray | None:
    """Many small blocks (n,) within which single inputs change, as in Saltelli's design; or None."""
    if len(splits) < 2 or any(split.alone for split in splits):
        return None
    family = _linked_by_one_change(levels)
    sizes = np.bincount(family)
    are_small = sizes.max() <= len(family) / _LEAST_FAMILIES
    are_common = sizes[sizes > 2].sum() > len(family) / 2
    are_settings = any(np.array_equal(split.block, family) for split in splits)
    has_few_levels = any(split.blocks < len(sizes) / 4 for split in splits)  # that is a partial grid
    return family if are_small and are_common and not (are_settings or has_few_levels) else None


def _linked_by_one_change(levels: np.ndarray) -> np.ndarray:
    """The connected sets (n,) of runs (n, d) that differ from one another in a single input."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    runs = len(levels)
    hashes = levels.astype(np.uint64) * np.random.default_rng(0).integers(2**63, size=levels.shape[1], dtype=np.uint64)
    total = hashes.sum(1)
    links = []
    for own in hashes.T:
        _, first, inverse = np.unique(total - own, return_index=True, return_inverse=True)
        links.append(first[inverse])
    ends = np.tile(np.arange(runs), len(links)), np.concatenate(links)
    graph = coo_array((np.ones(len(ends[0]), bool), ends), shape=(runs, runs))
    return _in_order_of_appearance(connected_components(graph, directed=False)[1])


def _close_runs(points: np.ndarray) -> tuple[Kind, np.ndarray]:
    """Blocks (n,) of runs that lie much closer together than a new input would lie to any of them."""
    runs = len(points)
    index = _index(points)
    probes, dimension = _probes(points)
    reach = np.median(np.linalg.norm(points[_search(index, probes)] - probes, axis=1))
    radius = reach * min(_CLOSE, _CLOSE_BY_CHANCE ** (1 / dimension))
    rows = some_rows(np.arange(runs), _PROBES)
    gaps = np.linalg.norm(points[_search(index, points[rows], limit=rows)] - points[rows], axis=1)[rows > 0]
    close = np.sum(gaps < radius)
    twinned = np.sum(gaps < radius / _TWINS_CLOSER)
    if close >= max(_SIGNIFICANT, _CROWDED * len(gaps)) and twinned < 0.7 * close:
        return "crowd", _gathered(index, points, radius)
    if twinned >= max(_SIGNIFICANT, _TWINNED * len(gaps)):
        return "twins", _gathered(index, points, radius / _TWINS_CLOSER)
    return "scattered", np.arange(runs)


def _probes(points: np.ndarray) -> tuple[np.ndarray, int]:
    """New inputs, uniform in the cube but for any linear constraint that the runs obey; and their dimension."""
    sample = some_rows(points)
    centre = sample.mean(0)
    _, spreads, axes = np.linalg.svd(sample - centre, full_matrices=False)
    axes = axes[spreads > 1e-2 * spreads[0]]
    uniform = np.random.default_rng(0).random((_PROBES, points.shape[1]))
    return centre + (uniform - centre) @ axes.T @ axes, len(axes)


def _gathered(index: NeighborIndex, points: np.ndarray, radius: float) -> np.ndarray:
    """Each run joins the block of the nearest earlier run, if that is within the radius."""
    rows = np.arange(len(points))
    earlier = _search(index, points, limit=rows)
    joins = (earlier >= 0) & (np.linalg.norm(points[earlier] - points, axis=1) < radius)
    first = np.where(joins, earlier, rows)
    while not np.array_equal(first, first[first]):
        first = first[first]
    return _in_order_of_appearance(first)


def _index(points: np.ndarray) -> NeighborIndex:
    tensor = torch.from_numpy(np.ascontiguousarray(points))
    return NeighborIndex(tensor, torch.ones_like(tensor[:1]))


def _search(index: NeighborIndex, queries: np.ndarray, **bars: np.ndarray) -> np.ndarray:
    return index.search_numpy(np.ascontiguousarray(queries), 1, **bars)[0, :, 0]
