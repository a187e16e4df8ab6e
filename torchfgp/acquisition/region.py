"""Where runs may be made. Everything here is in the user's units."""

import dataclasses
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, generator
from torchfgp._names import require_positions
from torchfgp._ranges import BoundsLike, Range, read_ranges, spread
from torchfgp._support import listing, warn
from torchfgp._types import ArrayLike
from torchfgp.acquisition.dependence import Switches, Ties
from torchfgp.emulators.base import BaseEmulator, has_ability
from torchfgp.ensemble.design import design_of
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.tables import Keys, as_keys
from torchfgp.errors import DataWarning, InputError

Feasible: TypeAlias = Callable[[np.ndarray], ArrayLike]
_MOST_DRAWS = 2**20
_MOST_TIED_DRAWS = 2**16
_FAR_BEYOND = 0.5  # of an input's range in the ensemble
_BLUR = 1e-3  # of an input's range, so that candidates around a single point differ


@dataclass(frozen=True, eq=False)
class Region:
    """The runs that can be made.

    Attributes:
        space: The d inputs, with the ranges and levels to keep to.
        log: The inputs (d,) over whose logarithm runs are spread.
        feasible: The user's own test of runs.
        switches: The 0/1 columns of an ensemble, and the patterns that they take.
        ties: The inputs of an ensemble that depend on each other.
    """

    space: InputSpace
    log: np.ndarray
    feasible: Feasible | None = None
    switches: Switches | None = None
    ties: Ties | None = None

    def __post_init__(self) -> None:
        if self.feasible is not None and not callable(self.feasible):
            raise InputError("feasible must be a function from inputs (runs, inputs) to one True or False for each run")

    @classmethod
    def declared(
        cls, bounds: BoundsLike, feasible: Feasible | None = None, *, categorical: Keys = None, integer: Keys = None
    ) -> "Region":
        """The region that bounds describe on their own, before there are any runs."""
        ranges = read_ranges(bounds)
        if ranges is None:
            space = InputSpace.from_bounds(bounds, categorical=categorical, integer=integer)
            return cls(space, np.zeros(len(space.low), bool), feasible)
        keys = [str(key) for key in ranges]
        with_levels = set(require_positions(as_keys(categorical), keys, "categorical"))
        with_levels |= {column for column, entry in enumerate(ranges.values()) if entry.categorical}
        whole = set(require_positions(as_keys(integer), keys, "integer"))
        whole |= {column for column, entry in enumerate(ranges.values()) if entry.integer}
        space = InputSpace.from_bounds(_without_words(ranges), categorical=sorted(with_levels), integer=sorted(whole))
        return cls(space, _marked(ranges, space, "log"), feasible)

    @classmethod
    def of(cls, emulator: BaseEmulator, bounds: BoundsLike | None = None, feasible: Feasible | None = None) -> "Region":
        """The region that an emulator's runs stand for, with other ranges where `bounds` gives them."""
        inputs = emulator.inputs_
        ranges = read_ranges(bounds) or {}
        whole = np.array(inputs.integer) | _marked(ranges, inputs, "integer")
        space = dataclasses.replace(inputs, integer=whole.tolist()).within(_without_words(ranges) or bounds)
        log = _marked(ranges, inputs, "log")
        if not has_ability(emulator, "ensemble"):
            return cls(space, log, feasible)

        design = design_of(inputs, emulator.runs_)
        log |= design.logarithmic & as_numpy(space.low.sign() * space.high.sign() > 0)
        switches = Switches.find(design.x, space)
        tied = design.dependent & ~switches.columns
        if tied.sum() < 2:
            return cls(space, log, feasible, switches)
        reach = _FAR_BEYOND * (inputs.high - inputs.low)
        if (beyond := tied & as_numpy((space.low < inputs.low - reach) | (space.high > inputs.high + reach))).any():
            warn(
                f"{design.named(tied)} depend on each other in the runs, so new runs stay among those although the "
                f"bounds of {design.named(beyond)} reach far beyond them; give candidates to go there",
                DataWarning,
            )
        return cls(space, log, feasible, switches, Ties.of(design, tied))

    def allowed(self, x: Tensor) -> Tensor:
        """Which of the runs (Q, d) are feasible."""
        if self.feasible is None or not len(x):
            return torch.ones(len(x), dtype=torch.bool, device=x.device)
        verdict = as_tensor(self.feasible(as_numpy(x).copy()), "the result of feasible", x.device)
        if verdict.shape not in ((len(x),), (len(x), 1)) or not ((verdict == 0) | (verdict == 1)).all():
            raise InputError(
                f"feasible was given {len(x)} runs, one in each row, and must return True or False for each; it "
                f"returned {tuple(verdict.shape)} values, such as {listing(verdict.flatten()[:3].tolist())}"
            )
        return verdict.reshape(-1) == 1

    def holds(self, x: Tensor) -> Tensor:
        """The rows of those runs (Q, d) that lie within the bounds, have allowed values, and are feasible."""
        space = self.space
        inside = (x >= space.low) & (x <= space.high) & torch.isclose(space.snap(x), x, rtol=1e-6, atol=0)
        rows = inside.all(1).nonzero()[:, 0]
        return rows[self.allowed(x[rows])]

    def open_ended(self, bounds: BoundsLike | None) -> "Region":
        """The region without an end to any range that `bounds`, from which it was made, leaves to the ensemble."""
        ranges = {} if bounds is None else read_ranges(bounds)
        if ranges is None:
            return self
        bounded = self.space.categorical.clone()
        bounded[require_positions(list(ranges), self.space.labels, "bounds")] = True
        low = self.space.low.where(bounded, -sys.float_info.max)
        high = self.space.high.where(bounded, sys.float_info.max)
        return dataclasses.replace(self, space=dataclasses.replace(self.space, low=low, high=high))

    def from_uniform(self, uniform: np.ndarray) -> Tensor:
        """Runs (Q, d) from numbers (Q, d) in [0, 1], with no regard to feasibility or to tied inputs."""
        x = self.space.from_uniform(uniform)
        for column in np.flatnonzero(self.log):
            ends = [float(self.space.low[column]), float(self.space.high[column])]
            sizes = spread(uniform[:, column], *sorted(map(abs, ends)), log=True, integer=self.space.integer[column])
            x[:, column] = np.copysign(sizes, ends[0])
        if self.switches is not None:
            self.switches.set(x, uniform)
        return self.space.low.new_tensor(x)

    def sample(self, count: int, seed: int, stream: int) -> Tensor:
        """Runs (count, d) from a scrambled Sobol sequence; fewer if very little of the box can be run."""
        from scipy.stats import qmc

        sequence = qmc.Sobol(len(self.log), seed=generator(seed, 60, stream))
        random = generator(seed, 63, stream)
        most = max(count, _MOST_DRAWS if self.ties is None else _MOST_TIED_DRAWS)
        found = self.space.low.new_zeros(0, len(self.log))
        size = 1 << (count - 1).bit_length()
        while len(found) < count and sequence.num_generated < most:
            x = self.from_uniform(sequence.random(size))
            if self.ties is not None:
                x = x.new_tensor(self.ties.impose(as_numpy(x), self.space, random))
            found = torch.cat([found, self.possible(x)])
            size = sequence.num_generated
        if not len(found):
            raise self._emptiness(size)
        return found[:count]

    def around(self, draws: Tensor, moving: Tensor, count: int, seed: int) -> Tensor:
        """At most `count` runs, spread a little wider than the draws (Q, d) along the `moving` inputs (d,)."""
        random = generator(seed, 61)
        space = self.space
        log = torch.from_numpy(self.log).to(draws.device)

        def evened(x: Tensor) -> Tensor:
            return torch.where(log, x.clamp(space.low, space.high).abs().log(), x)

        picked = draws[torch.from_numpy(random.integers(len(draws), size=(3, count))).to(draws.device)]
        centre, one, other = evened(picked)
        blur = _BLUR * (evened(space.high) - evened(space.low)) * draws.new_tensor(random.standard_normal(centre.shape))
        moved = centre + (one - other) / 2 + blur
        moved = torch.where(log, moved.exp() * space.low.sign(), moved)
        moved = torch.where(moving & ~space.categorical, moved, picked[0])
        x = as_numpy(space.snap(moved.clamp(space.low, space.high)))
        if self.switches is not None:
            self.switches.snap(x)
        if self.ties is not None:
            x = self.ties.project(x, space)
        return self.possible(draws.new_tensor(x))

    def possible(self, x: Tensor) -> Tensor:
        """Those of the runs (Q, d) that the region holds, ties included."""
        if self.ties is not None:
            x = x[torch.from_numpy(self.ties.hold(as_numpy(x))).to(x.device)]
        return x[self.holds(x)]

    def _emptiness(self, tried: int) -> InputError:
        if self.ties is None:
            return InputError(f"feasible refused all of {tried:,} points within the bounds; check it, or narrow them")
        return InputError(
            f"{self.ties.design.named(self.ties.columns)} depend on each other in the runs, and no run like those is "
            "feasible and within the bounds; widen them, or give your own candidates and integration points"
        )


def _without_words(ranges: dict[Any, Range]) -> dict[Any, Any]:
    return {key: entry.values for key, entry in ranges.items()}


def _marked(ranges: dict[Any, Range], inputs: InputSpace, word: str) -> np.ndarray:
    """The inputs (d,) whose range ends in a word."""
    marked = np.zeros(len(inputs.labels), bool)
    columns = require_positions(list(ranges), inputs.labels, "bounds")
    marked[columns] = [getattr(entry, word) for entry in ranges.values()]
    return marked
