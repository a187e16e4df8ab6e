"""Examples 1 and 2 of Zhang, Lin and Ranjan: nearest against greedy neighbourhoods, on two simulators of curves.

The paper has 10,000 runs, 2,000 test points and 50 replications; --tests and --replications go up to those. The last
two rows for each simulator go beyond the paper, with globally scaled inputs and with a fuller basis.
"""

import argparse
import csv
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torchfgp as fgp
from torchfgp.simulators import Simulator, forrester, spill


def methods(sizes: tuple[int, ...]) -> Iterator[tuple[str, fgp.LocalSVDEmulator]]:
    """The paper's emulators for each neighbourhood size, then two variants at the largest."""
    for size in sizes:
        yield f"knnsvdGP, n = {size}", fgp.LocalSVDEmulator(neighbors=size, selection="nearest")
        for start in (math.ceil(size / 4), math.ceil(size / 2)):
            yield f"lasvdGP, n = {size}, n0 = {start}", fgp.LocalSVDEmulator(neighbors=size, start=start)
    yield f"lasvdGP, n = {sizes[-1]}, scaled", fgp.LocalSVDEmulator(neighbors=sizes[-1], scaled=True)
    yield f"lasvdGP, n = {sizes[-1]}, threshold 0.999", fgp.LocalSVDEmulator(neighbors=sizes[-1], threshold=0.999)


def scores(simulator: Simulator, emulator: fgp.LocalSVDEmulator, runs: int, tests: int, seed: int) -> list[float]:
    """The log of the mean NMSPE, the mean proper score and the coverage of 95% intervals, in one replication."""
    x, y = simulator.ensemble(runs, seed=2 * seed)
    x_test, truth = simulator.ensemble(tests, seed=2 * seed + 1)
    prediction = emulator.fit(x, y).predict(x_test)
    nmspe, *others = (
        float(score(prediction, truth)) for score in (fgp.scores.nmspe, fgp.scores.proper_score, fgp.scores.coverage)
    )
    return [math.log(nmspe), *others]


def main() -> None:
    """Print a table of scores, averaged over the replications."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, default=200, help="test points in each replication")
    parser.add_argument("--replications", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="1,000 runs, 10 test points and the smaller sizes only")
    parser.add_argument("--out", type=Path, help="a folder for local_svd.csv")
    options = parser.parse_args()
    runs, tests = (1000, 10) if options.quick else (10_000, options.tests)
    rows: list[list[object]] = [["simulator", "method", "log_nmspe", "proper_score", "coverage"]]
    print(f"{'':48}{'log NMSPE':>10}{'proper score':>14}{'coverage':>10}")
    for simulator, sizes in ((forrester, (20, 40)), (spill, (30, 50))):
        for name, emulator in methods(sizes[:1] if options.quick else sizes):
            mean = np.mean([scores(simulator, emulator, runs, tests, s) for s in range(options.replications)], 0)
            print(f"{simulator.name:11}{name:37}{mean[0]:10.2f}{mean[1]:14.2f}{mean[2]:10.3f}", flush=True)
            rows.append([simulator.name, name, *mean.tolist()])
    if options.out is not None:
        options.out.mkdir(parents=True, exist_ok=True)
        with (options.out / "local_svd.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)


if __name__ == "__main__":
    main()
