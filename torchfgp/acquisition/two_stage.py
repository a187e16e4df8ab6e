"""The two-stage design of Katzfuss, Guinness and Lawrence: fill the space in which distance follows relevance."""

import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_count, require_memory
from torchfgp._ranges import BoundsLike
from torchfgp._types import ArrayLike
from torchfgp.acquisition.known_runs import KnownRuns
from torchfgp.acquisition.region import Region
from torchfgp.designs import latin_hypercube
from torchfgp.emulators import Emulator
from torchfgp.neighbors import NeighborIndex
from torchfgp.neighbors.maximin import maximin_order

_NEIGHBORS = 30  # only the lengthscales are wanted, and they do not depend on this


def two_stage_design(
    x: ArrayLike, y: ArrayLike, *, n: int, bounds: BoundsLike | None = None, oversample: int = 20, seed: int = 0
) -> Tensor:
    """Choose the second stage of a design from the runs of its first, such as a Latin hypercube a tenth of the size.

    Scaled Vecchia estimates each input's relevance. The new runs are the first `n` of a large Latin hypercube in the
    maximin order of the scaled inputs, continuing from the first stage, failed runs included.

    Args:
        x: The first stage's inputs (runs, inputs).
        y: Its outputs (runs,) or (runs, *shape). Principal components count by their variance.
        n: How many runs to add.
        bounds: As in `suggest`; by default the box that `x` spans.
        oversample: Candidates for each run of the whole design.
        seed: Fixes the estimate and the candidates.

    Returns:
        The new inputs (n, inputs). Any leading part of them is itself well spread.

    Example:
        >>> x_next = two_stage_design(*torchfgp.simulators.cosine.ensemble(20), n=30)
    """
    n = require_count(n, "n")
    oversample = require_count(oversample, "oversample")
    emulator = Emulator.scaled_vecchia(neighbors=_NEIGHBORS, correct_variance=False, seed=seed).fit(x, y)
    inputs = emulator.inputs_
    region = Region.of(emulator, bounds)
    done = KnownRuns.of(emulator).all
    count = oversample * (len(done) + n)
    require_memory(6 * count * inputs.width, f"a pool of {count:,} candidates", "lower oversample")

    # A seed of its own, or the candidates would share their random numbers with a first stage drawn from `seed`.
    own_seed = int(generator(seed, 33).integers(2**62))
    if region.ties is None:
        pool = region.from_uniform(as_numpy(latin_hypercube(count, len(inputs.low), seed=own_seed)))
    else:
        pool = region.sample(count, own_seed, 0)
    unit = inputs.to_unit(pool)

    relevance = unit.new_tensor(list(emulator.summary().relevance.values()))  # shares of the squared distance
    scales = (relevance / inputs.per_input(torch.ones_like(unit[0]))).sqrt()[inputs.input_of]
    nearest = NeighborIndex(done, scales[None]).search(unit, 1)[0, :, 0]
    gaps = ((unit - done[nearest]) * scales).norm(dim=1)
    return pool[maximin_order(unit, scales, count=n, initial=gaps)]
