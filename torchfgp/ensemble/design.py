"""What an ensemble's inputs say before any output is read: how its runs are laid out, and where there are none."""

import math
import weakref
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._support import listing, warn
from torchfgp.ensemble.blocks import Kind, Split, find_splits
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.runs import Runs
from torchfgp.ensemble.spacing import Spacing, some_rows
from torchfgp.ensemble.support import Flat, Holes, Sweeps, cut_corners
from torchfgp.errors import ExtrapolationWarning

_known: "weakref.WeakKeyDictionary[Runs, Design]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Design:
    """The layout of n distinct runs. It is derived from them, and is never saved.

    Attributes:
        inputs: Their names and kinds.
        x: The runs (n, d), in the user's units.
        spacing: The map to the even cube.
        kind: What was found.
        splits: The ways to hold runs out; see `holdout`.
    """

    inputs: InputSpace
    x: np.ndarray
    spacing: Spacing
    kind: Kind
    splits: list[Split]

    @classmethod
    def of(cls, inputs: InputSpace, sites: Tensor) -> "Design":
        """The design of distinct runs (n, d) in the user's units."""
        x = np.where(as_numpy(inputs.varying), as_numpy(sites), as_numpy(inputs.low))
        discrete = as_numpy(inputs.discrete)
        spacing = Spacing.of(x, as_numpy(inputs.varying & ~inputs.categorical))
        whole = np.array([_counts_up(column) for column in some_rows(x).T])
        return cls(inputs, x, spacing, *find_splits(spacing.even(x), discrete, whole))

    @property
    def tested(self) -> list[Split]:
        """The splits whose blocks are held out."""
        return [split for split in self.splits if split.tested]

    @property
    def has_mates(self) -> bool:
        """Whether leaving out one run at a time would flatter an emulator."""
        return not all(split.alone for split in self.tested)

    @property
    def by_level(self) -> bool:
        """Whether whole levels are held out, which are harder to predict than new inputs."""
        return any(split.by_level for split in self.tested)

    @property
    def gaps(self) -> np.ndarray:
        """The mean gap (d,) between the levels of each input that has few, as a share of its range; else zero."""
        gaps = np.zeros(self.x.shape[1])
        for split in self.tested:
            if split.by_level:
                gaps[split.inputs] = 1 / (split.blocks - 1)
        return gaps

    @property
    def has_clusters(self) -> bool:
        """Whether mates are all but copies, so that the first run of a block stands for it."""
        return self.kind in ("twins", "crowd")

    @property
    def logarithmic(self) -> np.ndarray:
        """The inputs (d,) that were sampled on a log scale."""
        return self.spacing.logarithmic

    @property
    def dependent(self) -> np.ndarray:
        """The inputs (d,) that cannot take their values independently. Sweeps and crowds do not count."""
        found = [rule.inputs for rule in (self._flat, self._holes) if rule is not None]
        return np.any(found, 0) if found else np.zeros(self.x.shape[1], bool)

    def far(self, x: np.ndarray) -> np.ndarray:
        """Which points (Q, d), in the user's units, lie in a part of the box that the design leaves empty."""
        far = np.zeros(len(x), bool)
        if self._flat is not None:
            far |= self._flat.far((x - self.spacing.low) / self.spacing.span)
        for rule in (self._sweeps, self._holes):
            if rule is not None:
                far |= rule.far(self.spacing.even(x))
        return far

    @property
    def emptiness(self) -> str:
        """Why part of the box has no runs, as a clause; empty if the design fills it."""
        if self.kind == "one at a time":
            return "the runs change one input at a time"
        return f"inputs {self.named(self.dependent)} depend on each other in the runs" if self.dependent.any() else ""

    def warn_far(self, points: Tensor, name: str) -> None:
        """Warn of points (Q, d) that the box holds, or nearly, although no run is near them."""
        if not (self.emptiness or self.logarithmic.any()):
            return
        x = as_numpy(points)
        beyond = self._decades_beyond(x)
        causes = ((self.far(x), self.emptiness), (beyond.any(1), f"{self.named(beyond.sum(0) > 0)} is on a log scale"))
        for rows, cause in causes:
            if rows.any():
                warn(
                    f"row(s) {listing(np.flatnonzero(rows).tolist())} of {name} lie far from every run, since {cause}; "
                    "no held-out run vouches for predictions there, so add runs or keep to where they are",
                    ExtrapolationWarning,
                )

    def _decades_beyond(self, x: np.ndarray) -> np.ndarray:
        """Values (Q, d) that are near the small end of a logarithmic input's range only on a linear scale."""
        spacing = self.spacing
        end = np.where(spacing.bends > 0, spacing.low, spacing.low + np.where(self.logarithmic, spacing.span, 0))
        least = np.exp(-self.inputs.margin * np.abs(spacing.bends))
        ratio = x / np.where(self.logarithmic, end, 1)
        near_on_a_linear_scale = np.abs(x - end) <= self.inputs.margin * spacing.span
        return self.logarithmic & (ratio < least) & near_on_a_linear_scale

    @property
    def found(self) -> str:
        """The layout, in words."""
        first = self.splits[0]
        layouts: dict[Kind, str] = {
            "scattered": "scattered runs",
            "one at a time": "one input changed at a time; nothing tests inputs that change together",
            "grid": f"a {'full' if self._is_full else 'partial'} grid of "
            + " x ".join(str(split.blocks) for split in self.splits),
            "sweep": " by ".join(self._blocks_named(split) for split in self.splits if not split.alone),
            "families": f"{first.blocks:,} families of runs that differ in one input",
            "twins": f"{len(self.x) - first.blocks:,} runs that all but repeat another",
            "crowd": f"runs that crowd together, in {first.blocks:,} clusters",
        }
        parts = [layouts[self.kind]]
        if self.logarithmic.any():
            parts.append(f"{self.named(self.logarithmic)} on a log scale")
        if self.dependent.any():
            parts.append(f"{self.named(self.dependent)} depend on each other")
        return "; ".join(parts)

    @property
    def held_out(self) -> str:
        """How runs are held out, in words."""
        ways: dict[Kind, str] = {
            "grid": "a whole level of one input at a time",
            "sweep": ", and ".join(self._way(split) for split in self.tested),
            "families": "a whole family at a time",
            "twins": "each run with its near copies",
            "crowd": "a whole cluster at a time, each counted once",
        }
        return ways.get(self.kind, "one run at a time")

    def named(self, chosen: np.ndarray) -> str:
        """The names of some inputs (d,), for a message."""
        return listing([label for label, taken in zip(self.inputs.labels, chosen, strict=True) if taken])

    def _blocks_named(self, split: Split) -> str:
        return f"{split.blocks:,} {'levels' if split.by_level else 'settings'} of {self.named(split.inputs)}"

    def _way(self, split: Split) -> str:
        if split.alone:
            return "one run at a time"
        return f"a whole {'level' if split.by_level else 'setting'} of {self.named(split.inputs)} at a time"

    @property
    def _is_full(self) -> bool:
        return len(self.x) >= math.prod(split.blocks for split in self.splits)

    @cached_property
    def _sweeps(self) -> Sweeps | None:
        if self.kind != "one at a time":
            return None
        return Sweeps(np.median(self.spacing.even(self.x), 0), ~as_numpy(self.inputs.discrete))

    @cached_property
    def _one_of_each(self) -> np.ndarray:
        """The runs, less those that only add to a cluster."""
        return self.x[np.unique(self.splits[0].block, return_index=True)[1]] if self.has_clusters else self.x

    @cached_property
    def _flat(self) -> Flat | None:
        if self.kind == "one at a time":
            return None
        settings = min((split.blocks for split in self.splits if split.inputs.sum() > 1), default=len(self.x))
        ordered = ~as_numpy(self.inputs.categorical)
        unit = (self._one_of_each - self.spacing.low) / self.spacing.span
        flat = Flat.of(unit * ordered, settings)
        if flat is not None or self.kind != "scattered":
            return flat
        real = as_numpy(self.inputs.varying & ~self.inputs.discrete)
        may_be_share = real & (self.spacing.low >= 0) & (as_numpy(self.inputs.high) <= 1)
        return cut_corners(unit, real, np.where(may_be_share, self.spacing.span, 0))

    @cached_property
    def _holes(self) -> Holes | None:
        if self.kind == "one at a time" or self._flat is not None:
            return None
        return Holes.of(self.spacing.even(self._one_of_each), self.splits)


def design_of(inputs: InputSpace, runs: Runs) -> Design:
    """The design of an emulator's runs, which is worked out once."""
    if runs not in _known:
        _known[runs] = Design.of(inputs, runs.sites)
    return _known[runs]


def _counts_up(values: np.ndarray) -> bool:
    """Whether the values are consecutive whole numbers."""
    return bool((values == np.rint(values)).all() and (np.diff(np.unique(values)) == 1).all())
