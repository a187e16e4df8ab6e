"""How often 90% intervals hold the true parameters when the ensemble is small, under each likelihood.

Each trial draws the parameters from the prior and the controls at random, and measures through the real simulator.
Every other trial infers its noise. The interval score is the width plus 20 times any miss, in the unit cube: lower is
better, and the prior scores 0.95.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np

import torchfgp as fgp


class Case(NamedTuple):
    simulator: fgp.simulators.Simulator
    runs: int
    controls: list[int]
    experiments: int
    noise_sd: float


CASES = {
    "cosine": Case(fgp.simulators.cosine, 60, [0], 10, 0.1),
    "borehole": Case(fgp.simulators.borehole, 80, [0, 1, 2, 3, 4, 5], 20, 0.1),  # only a ratio is well determined
    "ishigami": Case(fgp.simulators.ishigami, 100, [0], 15, 0.02),
    "forrester": Case(fgp.simulators.forrester, 200, [0], 3, 1.0),
    "spill": Case(fgp.simulators.spill, 150, [4], 3, 0.1),
}


def trial(emulator: fgp.Emulator, case: Case, likelihood: str, seed: int, sampler: str) -> list[float]:
    """The share of parameters covered, their mean interval score, and the self-test's factor."""
    rng = np.random.default_rng(seed)
    parameters = [column for column in range(case.simulator.inputs) if column not in case.controls]
    x = rng.random((case.experiments, case.simulator.inputs))
    x[:, parameters] = truth = x[0, parameters]
    y = rng.normal(case.simulator(x).numpy(), case.noise_sd)
    observed = fgp.Observations(y, x=x[:, case.controls], sd=None if seed % 2 else case.noise_sd)
    options = {"parameters": parameters, "likelihood": likelihood, "sampler": sampler, "budget": 20_000, "seed": seed}
    with warnings.catch_warnings():  # every trial counts, whatever its verdict
        warnings.simplefilter("ignore", fgp.errors.TorchfgpWarning)
        posterior = fgp.calibrate(emulator, observed, **options)
    low, high = np.quantile(posterior.theta.numpy(), [0.05, 0.95], axis=(0, 1))
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    widening = posterior.problem.widenings[0]
    return [np.mean(miss == 0), np.mean(high - low + 20 * miss), widening.factor if widening else 1.0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--likelihoods", nargs="+", choices=["joint", "paper"], default=["joint", "paper"])
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--sampler", default="auto", help="as for calibrate")
    parser.add_argument("--quick", action="store_true", help="one Laplace approximation on one problem")
    arguments = parser.parse_args()
    if arguments.quick:
        vars(arguments).update(cases=["borehole"], trials=1, sampler="laplace")
    print(f"{'case':<11}{'likelihood':<12}{'covered':>8}{'score':>8}{'factor':>8}")
    for name in arguments.cases:
        case = CASES[name]
        emulator = fgp.Emulator().fit(*case.simulator.ensemble(case.runs), case.simulator.coords)
        for likelihood in arguments.likelihoods:
            seeds = range(arguments.trials)
            covered, score, factor = np.array(
                [trial(emulator, case, likelihood, s, arguments.sampler) for s in seeds]
            ).T
            print(
                f"{name:<11}{likelihood:<12}{covered.mean():>8.0%}{score.mean():>8.3f}{np.median(factor):>8.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
