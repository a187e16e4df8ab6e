"""Compare criteria for choosing runs, as in section 4.3 of Hutchings et al. (2025).

Starting from nine runs of the cosine problem, one near each corner and one in the centre, each criterion adds runs from
500 candidates until there are 100. The emulator is FlaGP with 20 neighbours, fitted again after every ten runs.
It keeps all six components: with the paper's five, the dropped one is most of the error whatever the design. It writes
active_learning.png, with the test error and the time spent choosing.
"""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import torchfgp as fgp

STRATEGIES: dict[str, dict[str, Any] | None] = {
    "IMSPE": {"criterion": "imspe"},
    "IMSPE, first component": {"criterion": "imspe", "components": 1},
    "scaled maximin": {"criterion": "scaled_maximin"},
    "scaled maximin, first component": {"criterion": "scaled_maximin", "components": 1},
    "maximin": {"criterion": "maximin"},
    "random": None,
}
REFIT_EVERY = 10


class Stage(NamedTuple):
    """The state of one strategy at a fit."""

    runs: int
    rmse: float
    seconds: float  # spent choosing so far


def grow(options: dict[str, Any] | None, total: int, components: int, points: dict[str, np.ndarray]) -> list[Stage]:
    """Add runs until there are `total`. Without options the candidates are taken in their own, random, order."""
    simulator, truth = fgp.simulators.cosine, fgp.simulators.cosine(points["test"])
    x = np.array([*itertools.product([0.02, 0.98], repeat=3), (0.5, 0.5, 0.5)])
    emulator, stages, seconds = fgp.Emulator.flagp(components=components, neighbors=20), [], 0.0
    while True:
        emulator.fit(x, simulator(x), warm_start=True)
        stages.append(Stage(len(x), float(fgp.scores.rmse(emulator.predict(points["test"]), truth)), seconds))
        count, start = min(REFIT_EVERY, total - len(x)), time.perf_counter()
        if not count:
            return stages
        if options is None:
            chosen = points["candidates"][len(x) : len(x) + count]
        else:
            given = {"candidates": points["candidates"], "integration": points["integration"]}
            chosen = fgp.suggest(emulator, n=count, **given, **options).x.numpy()
        x, seconds = np.r_[x, chosen], seconds + time.perf_counter() - start


def plot(results: dict[str, list[Stage]], path: Path) -> None:
    """Draw the test error and the time against the number of runs."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    error, cost = figure.subplots(1, 2)
    for name, stages in results.items():
        runs, rmse, seconds = np.array(stages).T
        (line,) = error.semilogy(runs, rmse, "--" if "first" in name else "-", marker=".", label=name)
        if STRATEGIES[name] is not None:
            cost.plot(runs, seconds, line.get_linestyle(), color=line.get_color(), marker=".")
    error.set(xlabel="runs", ylabel="test RMSE")
    cost.set(xlabel="runs", ylabel="seconds spent choosing, in all")
    error.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the plot")
    parser.add_argument("--quick", action="store_true", help="a small version")
    parser.add_argument("--components", type=int, default=6, help="components that the emulator keeps")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    total, sizes = (19, (50, 60, 100)) if arguments.quick else (100, (500, 1000, 1000))
    points = {
        name: fgp.designs.maximin_latin_hypercube(size, 3, seed=3 * arguments.seed + stream).numpy()
        for stream, (name, size) in enumerate(zip(("candidates", "integration", "test"), sizes, strict=True))
    }
    grow(STRATEGIES["IMSPE"], 11, 1, points)  # so that loading the compiled code is not timed
    results = {name: grow(options, total, arguments.components, points) for name, options in STRATEGIES.items()}
    plot(results, arguments.out / "active_learning.png")
    for name, stages in results.items():
        print(f"{name:<32} test RMSE {stages[-1].rmse:.3f} with {total} runs")


if __name__ == "__main__":
    main()
