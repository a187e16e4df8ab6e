"""The two-stage design of Katzfuss, Guinness and Lawrence: fill the space in which distance follows relevance."""

from typing import Any

from torch import Tensor

from torchfgp._checks import generator, require_count, require_memory
from torchfgp.designs import latin_hypercube
from torchfgp.emulators import Emulator
from torchfgp.neighbors import NeighborIndex
from torchfgp.neighbors.maximin import maximin_order


def two_stage_design(x: Any, y: Any, *, n: int, bounds: Any = None, oversample: int = 20, seed: int = 0) -> Tensor:
    """Choose the second stage of a design from the runs of its first, such as a Latin hypercube a tenth of the size.

    Scaled Vecchia estimates each input's relevance. The new runs are the first `n` of a large Latin hypercube in the
    maximin order of the scaled inputs, continuing from the first stage, failed runs included.

    Args:
        x: The first stage's inputs (runs, inputs).
        y: Its outputs (runs,) or (runs, *shape). Principal components count by their variance.
        n: How many runs to add.
        bounds: A `(low, high)` row for each input, in the order of `x`; by default the box that `x` spans.
        oversample: Candidates for each run of the whole design.
        seed: Fixes the estimate and the candidates.

    Returns:
        The new inputs (n, inputs). Any leading part of them is itself well spread.
    """
    n, oversample = require_count(n, "n"), require_count(oversample, "oversample")
    emulator = Emulator.scaled_vecchia(neighbors=30, correct_variance=False, seed=seed).fit(x, y)
    inputs, done = emulator.inputs_, emulator.inputs_.read(x).detach()
    count, d = oversample * (len(done) + n), done.shape[1]
    require_memory(6 * count * d, f"a pool of {count:,} candidates", "lower oversample")
    # A seed of its own, or the candidates would share their random numbers with a first stage drawn from `seed`.
    pool = latin_hypercube(count, d, bounds=bounds, seed=int(generator(seed, 33).integers(2**62))).to(done.device)
    pool = inputs.from_unit(pool) if bounds is None else pool
    unit, done = inputs.to_unit(pool), inputs.to_unit(done)
    scales = unit.new_tensor(list(emulator.summary().relevance.values())).sqrt()  # shares of the squared distance
    nearest = NeighborIndex(done, scales[None]).search(unit, 1)[0, :, 0]
    return pool[maximin_order(unit, scales, count=n, initial=((unit - done[nearest]) * scales).norm(dim=1))]
