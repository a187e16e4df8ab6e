"""Simulation-based calibration of the whole chain: emulator, likelihood and sampler.

A truth is drawn from the prior and measured, off the grid, through the real simulator. If the posterior is right, the
truth's rank among its draws is uniform.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import torchfgp as fgp

NOISE = (0.2, 0.6)  # the uniform prior of the noise's standard deviation


def ranks(emulator: fgp.Emulator, seed: int) -> np.ndarray:
    """The share of draws below the truth, for the two parameters and the noise."""
    rng = np.random.default_rng(seed)
    theta, noise, controls, coords = rng.random(2), rng.uniform(*NOISE), rng.random((2, 1)), rng.random(15)
    curves = fgp.simulators.cosine(np.c_[controls, np.tile(theta, (2, 1))], coords=coords).numpy()
    observed = fgp.Observations(curves + rng.normal(0, noise, curves.shape), x=controls, coords=coords)
    priors = {1: (0, 1), 2: (0, 1), "noise_sd": NOISE}
    with warnings.catch_warnings():  # every trial counts, whatever its verdict
        warnings.simplefilter("ignore", fgp.errors.TorchfgpWarning)
        posterior = fgp.calibrate(emulator, observed, parameters=[1, 2], priors=priors, draws=100, seed=seed)
    draws = np.dstack([posterior.theta.numpy(), posterior.nuisance["noise_sd"].numpy()])
    return (draws < np.r_[theta, noise]).mean((0, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--quick", action="store_true", help="two trials")
    arguments = parser.parse_args()
    simulator = fgp.simulators.cosine
    emulator = fgp.Emulator(groups="shared", kernel="gaussian").fit(*simulator.ensemble(150), simulator.coords)
    table = np.array([ranks(emulator, seed) for seed in range(2 if arguments.quick else arguments.trials)])
    for name, column in zip(("theta 1", "theta 2", "noise sd"), table.T, strict=True):
        fifths, p_value = np.histogram(column, 5, (0, 1))[0], stats.kstest(column, "uniform").pvalue
        inside = np.mean(np.abs(column - 0.5) < 0.45)
        print(f"{name:<9} ranks by fifth {fifths}  in the 90% interval {inside:.0%}  uniformity p = {p_value:.2f}")


if __name__ == "__main__":
    main()
