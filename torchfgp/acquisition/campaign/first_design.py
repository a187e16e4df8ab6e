"""The runs that a loop makes before it has an emulator."""

import numbers

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_count
from torchfgp._types import ArrayLike
from torchfgp.acquisition.region import Region
from torchfgp.designs import RUNS_AN_INPUT, maximin_latin_hypercube
from torchfgp.errors import InputError
from torchfgp.neighbors.maximin import maximin_order

_POOL = 20  # feasible points to choose among, for each run


def is_size(initial: object) -> bool:
    """Whether `initial=` leaves the runs themselves to the loop."""
    return initial is None or isinstance(initial, numbers.Number)


def first_design(initial: int | ArrayLike | None, region: Region, budget: int, seed: int) -> np.ndarray:
    """The user's own runs (n, d), or a design of the size that they ask for."""
    x = None
    if initial is None:
        count = max(2, min(RUNS_AN_INPUT * len(region.log), budget // 2))
    elif is_size(initial):
        count = require_count(initial, "initial", 2)
    else:
        x = region.space.read(initial, "initial")
        count = len(x)
        if not count:
            raise InputError("initial has no rows; give the first runs, or how many to make")
    if count > budget:
        raise InputError(f"the first design has {count} runs, but budget={budget}; raise budget or lower initial")
    return as_numpy(_feasible_hypercube(region, count, seed) if x is None else x)


def _feasible_hypercube(region: Region, count: int, seed: int) -> Tensor:
    """A maximin Latin hypercube (count, d), with each impossible run replaced by a possible one in the widest gap."""
    x = region.possible(region.from_uniform(as_numpy(maximin_latin_hypercube(count, len(region.log), seed=seed))))
    if len(x) == count:
        return x
    pool = region.sample(_POOL * count, seed, 2)
    unit = region.space.to_unit(pool)
    gaps = torch.cdist(unit, region.space.to_unit(x)).amin(1) if len(x) else None
    return torch.cat([x, pool[maximin_order(unit, torch.ones_like(unit[0]), count=count - len(x), initial=gaps)]])
