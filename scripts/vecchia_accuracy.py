"""Test errors and coverage of `Emulator.scaled_vecchia` on the three functions of its paper."""

import argparse

import numpy as np

import torchfgp as fgp


def main() -> None:
    """Print one line for each function."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use tiny ensembles")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    runs, tests = (300, 100) if arguments.quick else (100_000, 20_000)
    for simulator in (fgp.simulators.borehole, fgp.simulators.robot_arm, fgp.simulators.piston):
        x, y = simulator.ensemble(runs, seed=arguments.seed)
        new = np.random.default_rng([arguments.seed, 1]).random((tests, simulator.inputs))
        prediction, truth = fgp.Emulator.scaled_vecchia(seed=arguments.seed).fit(x, y).predict(new), simulator(new)
        error, coverage = fgp.scores.rmse(prediction, truth), fgp.scores.coverage(prediction, truth)
        print(f"{simulator.name:10} RMSE {float(error):.3g}  95% coverage {float(coverage):.3f}")


if __name__ == "__main__":
    main()
