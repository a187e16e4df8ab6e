"""What fits of many exact GPs share: stages on ever more runs, and the best of several starts."""

import numpy as np

from torchfgp.gp.estimation.optimize import Minimum


def stage_sizes(runs: int, least: int) -> list[int]:
    """Run counts that double up to `runs`. The first is at least `least`, unless it is `runs` itself.

    Each stage starts from the last one's optimum and curvature, so few evaluations are left to make at full size.
    """
    sizes = [runs]
    while sizes[0] >= 2 * least:
        sizes.insert(0, sizes[0] // 2)
    return sizes


def better_of(first: Minimum, rival: Minimum, tried: np.ndarray | None = None) -> Minimum:
    """Each of B problems' lower minimum. `rival` holds the problems `tried` (b,), by default all; NaN never wins."""
    tried = np.arange(len(first.value)) if tried is None else tried
    won = np.nan_to_num(rival.value, nan=np.inf) < np.nan_to_num(first.value[tried], nan=np.inf)
    best = Minimum(*(part.copy() for part in first))
    for kept, offered in zip(best, rival, strict=True):
        kept[tried[won]] = offered[won]
    return best
