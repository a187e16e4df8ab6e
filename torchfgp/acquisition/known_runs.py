"""The runs that new ones must not crowd: those that have finished, have failed or are under way."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfgp.emulators.base import BaseEmulator, has_ability
from torchfgp.neighbors import NeighborIndex

SAME_RUN = 1e-6  # runs this close in the unit cube are one run, perhaps after a trip through a text file


class KnownRuns(NamedTuple):
    """Points of the unit cube, (n, c), (F, c) and (P, c). A run that also succeeded does not count as failed."""

    finished: Tensor
    failed: Tensor
    pending: Tensor

    @classmethod
    def of(cls, emulator: BaseEmulator, pending: Tensor | None = None) -> "KnownRuns":
        """An emulator's runs, and pending ones (P, d) in the user's units."""
        inputs = emulator.inputs_
        finished = failed = none = inputs.low.new_zeros(0, len(inputs.low))
        if has_ability(emulator, "ensemble"):
            finished = emulator.runs_.x
            failed = emulator.runs_.failed_x
            has_known_levels = (inputs.snap(failed) == failed) | ~inputs.categorical
            failed = failed[has_known_levels.all(1)]
        finished, failed, pending = map(inputs.to_unit, (finished, failed, none if pending is None else pending))
        return cls(finished, failed[is_new(failed, finished)], pending.detach())

    @property
    def all(self) -> Tensor:
        return torch.cat(self)

    def unfinished(self, repeats: bool = False) -> Tensor:
        """The failed and pending runs (U, c). Only with `repeats` does a pending run count if it repeats another."""
        both = torch.cat([self.failed, self.pending])
        return both if repeats or not len(self.pending) else both[is_new(both, self.finished)]


def is_new(points: Tensor, runs: Tensor) -> Tensor:
    """Which points (Q, c) repeat neither one of the runs (n, c) nor an earlier point."""
    own = torch.arange(len(points), dtype=torch.int64, device=points.device)
    if not len(points):
        return own > 0
    both = torch.cat([runs, points])
    nearest = NeighborIndex(both, torch.ones_like(both[:1])).search(points, 1, limit=len(runs) + own)[0, :, 0]
    return ((points - both[nearest]).norm(dim=1) > SAME_RUN) | (nearest < 0)
