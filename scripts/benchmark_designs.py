"""Is the error that the default emulator reports the error at new inputs, whatever the design?

Each simulator is fitted on each kind of design, and tested at uniform points of its box.
"""

import argparse
import itertools
from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

import torchfgp as fgp
from torchfgp.scores import coverage, rmse

TIMES = np.linspace(0, 1, 20)
INPUTS = 4


def oscillator(x: np.ndarray) -> np.ndarray:
    amplitude, damping, frequency, phase = x.T[:, :, None]
    return (1 + amplitude) * np.exp(-(0.5 + 2 * damping) * TIMES) * np.cos((3 + 4 * frequency) * TIMES + 2 * phase)


def front(x: np.ndarray) -> np.ndarray:
    height, steepness, start, delay = x.T[:, :, None]
    return (1 + height) / (1 + np.exp(-(5 + 8 * steepness) * (TIMES - 0.2 - 0.3 * start - 0.3 * delay)))


def reaction(x: np.ndarray) -> np.ndarray:
    supply, rate, saturation, time = x.T
    return (0.5 + supply) / (0.7 + supply + saturation) * (1 - np.exp(-(1 + 3 * rate) * time))


def ridge(x: np.ndarray) -> np.ndarray:
    return np.hypot(x[:, 0] + 0.5 * x[:, 1] - 0.7, 0.1) + np.sqrt(x[:, 2] + 0.05) * np.sin(3 * x[:, 3])


def hypercube(runs: int, seed: int, inputs: int = INPUTS) -> np.ndarray:
    return qmc.LatinHypercube(inputs, seed=seed).random(runs)


def grid(seed: int) -> np.ndarray:
    levels = np.random.default_rng(seed).integers(3, 6, INPUTS)
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in levels))))


def sweep(seed: int) -> np.ndarray:
    return np.c_[np.repeat(hypercube(30, seed, INPUTS - 1), 8, 0), np.tile(np.linspace(0, 1, 8), 30)]


def saltelli(seed: int) -> np.ndarray:
    a, b = np.split(qmc.Sobol(2 * INPUTS, seed=seed).random(32), 2, axis=1)
    return np.vstack([a, b, *(np.where(np.arange(INPUTS) == column, b, a) for column in range(INPUTS))])


DESIGNS: dict[str, Callable[[int], np.ndarray]] = {
    "Latin hypercube, 60 runs": lambda seed: hypercube(60, seed),
    "The same, run again from rounded inputs": lambda seed: np.r_[hypercube(60, seed), hypercube(60, seed).round(5)],
    "The same, and 150 runs in a crowd": lambda seed: np.r_[hypercube(60, seed), 0.6 + 0.1 * hypercube(150, seed)],
    "Grid, 3 to 5 levels": grid,
    "30 settings swept over 8 levels": sweep,
    "Saltelli, 32 blocks": saltelli,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small fit")
    quick = parser.parse_args().quick
    simulators = [reaction] if quick else [oscillator, front, reaction, ridge]
    new = np.random.default_rng(0).random((1000, INPUTS))
    print("| Design | Real over reported RMSE: median (range) | 95% coverage: mean (least) |\n|---|---|---|")
    for name, design in list(DESIGNS.items())[: 1 if quick else None]:
        ratios, covered = [], []
        for simulator, seed in itertools.product(simulators, range(1 if quick else 3)):
            x = design(seed)
            emulator = fgp.Emulator().fit(x, simulator(x))
            prediction = emulator.predict(new)
            ratios.append(float(rmse(prediction, simulator(new))) / emulator.summary().rmse)
            covered.append(float(coverage(prediction, simulator(new))))
        spread = f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        print(f"| {name} | {spread} | {np.mean(covered):.2f} ({min(covered):.2f}) |", flush=True)


if __name__ == "__main__":
    main()
