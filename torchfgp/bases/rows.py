"""Outputs read a block of runs at a time, so that they need not fit in memory."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_tensor
from torchfgp._parallel import run_tasks

Result = TypeVar("Result")
BLOCK = 2**21  # numbers in a block, unless that makes it too few runs for efficient products


@dataclass(frozen=True, eq=False)
class Rows:
    """A matrix (runs, D) of `(transform(source) - centre) / scale`, without the runs that are left out.

    Attributes:
        source: Anything with a `shape` whose slices are arrays: NumPy, torch, memory maps, HDF5, Zarr or Dask.
        wanted: Which runs of the source count; None is all.
        executor: Where blocks are worked on; None is here.
        missing: A number that stands for NaN in the source.
        mask: The outputs (D,) that no run has. They read as 0 after the transform, so that sums stay finite.
    """

    source: Any
    device: torch.device
    transform: Callable[[Tensor], Tensor] | None = None
    wanted: np.ndarray | None = None
    centre: Tensor | None = None
    scale: Tensor | None = None
    executor: Any = None
    missing: float | None = None
    mask: Tensor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0] if self.wanted is None else int(self.wanted.sum()), math.prod(self.source.shape[1:])

    def map(self, function: Callable[[Tensor, Any], Result], argument: Any = None) -> Iterator[Result]:
        """Yield `function(block, argument)` for each block (b, D), in order."""
        recipe = dataclasses.replace(self, source=None, wanted=None, executor=None)
        return run_tasks(self.executor, _on_block, (recipe, function, argument), self._pieces())

    def only(self, runs: np.ndarray) -> "Rows":
        """Some of these runs, in their present order."""
        wanted = np.zeros(self.source.shape[0], bool)
        wanted[runs if self.wanted is None else np.flatnonzero(self.wanted)[runs]] = True
        return dataclasses.replace(self, wanted=wanted)

    def whole(self) -> Tensor:
        """The matrix itself."""
        return self.gather(lambda block, _: block, None, self.shape[1], local=True)

    def gather(
        self, function: Callable[[Tensor, Any], Tensor], argument: Any, width: int, local: bool = False
    ) -> Tensor:
        """The blocks' results (b, width), stacked without a second copy."""
        stacked, start = torch.empty(self.shape[0], width, dtype=torch.float64, device=self.device), 0
        for part in (dataclasses.replace(self, executor=None) if local else self).map(function, argument):
            stacked[start : start + len(part)], start = part, start + len(part)
        return stacked

    def _pieces(self) -> Iterator[tuple[Any, np.ndarray | None]]:
        width = max(1, self.shape[1])
        step = max(1, BLOCK // width, min(128, 8 * BLOCK // width))
        for start in range(0, self.source.shape[0], step):
            wanted = None if self.wanted is None else self.wanted[start : start + step]
            if wanted is None or wanted.any():
                yield self.source[start : start + step], None if wanted is None or wanted.all() else wanted


def without_code(values: Tensor, code: float) -> Tensor:
    """Values with NaN in place of a code such as -9999.9, which may have been stored in single precision."""
    with np.errstate(over="ignore"):
        single = float(np.float32(code))
    return values.masked_fill((values == code) | (values == single), math.nan)


def _on_block(shared: tuple[Rows, Callable[[Tensor, Any], Result], Any], piece: tuple[Any, Any]) -> Result:
    (recipe, function, argument), (values, wanted) = shared, piece
    block = as_tensor(values, "y", recipe.device).detach()
    block = block.reshape(len(block), -1)
    if wanted is not None:
        block = block[torch.tensor(wanted, device=block.device)]
    if recipe.missing is not None:
        block = without_code(block, recipe.missing)
    if recipe.transform is not None:
        block = recipe.transform(block)
    if recipe.mask is not None:
        block = block.masked_fill(recipe.mask, 0.0)
    if recipe.centre is not None and recipe.scale is not None:
        block = (block - recipe.centre).div_(recipe.scale)
    return function(block, argument)
