"""Time incremental IMSPE against recomputing every variance for every candidate, on the fast path.

The baseline is timed on a sample of candidates for one pick, and scaled to all candidates and picks. Only its searches
and solves are timed, not building the index or the factors, and its quickest candidate counts. `suggest` is timed
whole. The two must agree on the first pick's score. The exit status is 1 if a ratio falls
below the target.
"""

import argparse
import dataclasses
import sys
import time

import torch
from torch import Tensor

import torchfgp as fgp
from torchfgp.acquisition.criteria.weighting import Weighting

TARGET = 20


def recompute(emulator: fgp.Emulator, candidates: Tensor, grid: Tensor) -> tuple[Tensor, float]:
    """The fall in IMSPE (C,) for candidates (C, d) over a grid (I, d), and the seconds that each took."""
    model, weighting, grid = emulator.model_, Weighting(emulator), emulator.inputs_.to_unit(grid)
    weights, before = weighting.at(grid), model.parts(grid)[2]
    padded = torch.cat([model.weights, torch.zeros_like(model.weights[:1])])
    gains, seconds = [], []
    for candidate in emulator.inputs_.to_unit(candidates):
        grown = dataclasses.replace(model, x=torch.cat([model.x, candidate[None]]), weights=padded)
        grown.parts(grid[:1])  # builds the index or the factors
        start = time.perf_counter()
        after = grown.parts(grid)[2]
        seconds.append(time.perf_counter() - start)
        gains.append((weights * (before - after)[:, weighting.groups].T).sum(0).mean())
    return torch.stack(gains), min(seconds)


def compare(emulator: fgp.Emulator, points: int, picks: int) -> dict[int, tuple[float, float]]:
    """For a single pick and for a batch, the seconds of `suggest` and of the baseline."""
    candidates, grid = (fgp.designs.latin_hypercube(points, len(emulator.inputs_.low), seed=s) for s in (1, 2))
    fgp.suggest(emulator, n=2, candidates=candidates[:16], integration=grid[:16])  # loads the compiled code
    seconds = {}
    for n in (1, picks):
        start = time.perf_counter()
        choice = fgp.suggest(emulator, n=n, candidates=candidates, integration=grid)
        seconds[n] = time.perf_counter() - start
    gains, each = recompute(emulator, torch.cat([choice.x[:1], candidates[:4]]), grid)
    if not torch.isclose(gains[0], choice.scores[0], rtol=1e-3, atol=0) or gains.max() > 1.001 * gains[0]:
        sys.exit(f"the methods disagree: {float(choice.scores[0])} against {gains.tolist()}")
    return {n: (spent, each * sum(points - pick for pick in range(n))) for n, spent in seconds.items()}


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, with no target")
    quick = parser.parse_args().quick
    points, picks = (48, 3) if quick else (2000, 50)
    cases = [(40, 12), (40, "all")] if quick else [(110, 50), (600, 50), (5000, 50), (110, "all"), (600, "all")]
    print(f"fronts, {points} candidates and integration points, {torch.get_num_threads()} thread(s)")
    print(" runs  neighbours  groups  picks  incremental (s)  recomputing (s)    ratio")
    ratios = []
    for runs, neighbors in cases:
        emulator = fgp.Emulator(groups="components", kernel="matern52", neighbors=neighbors)
        groups = len(emulator.fit(*fgp.simulators.fronts.ensemble(runs)).model_.groups)
        for n, (incremental, baseline) in compare(emulator, points, picks).items():
            ratios.append(baseline / incremental)
            times = f"{incremental:16.3f} {baseline:16.1f} {ratios[-1]:8.0f}"
            print(f"{runs:5} {neighbors:>11} {groups:7} {n:6} {times}")
    if not quick and min(ratios) < TARGET:
        sys.exit(f"the least ratio, {min(ratios):.1f}, is below {TARGET}")


if __name__ == "__main__":
    main()
