"""Section 5.1 of Huang, Gramacy, Binois and Libraschi: calibrating a wavy simulator that sometimes fails.

Ten sites have 200 runs each. Their surrogates are compared with one global GP on 500 runs, and then calibrated by
optimisation, by the paper's sampler, and with the discrepancy's settings sampled too. The truth is u = (0.8, 0.2).
"""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchfgp as fgp
from torchfgp.simulators import on_site_toy

TRUTH, NOISE_SD = torch.tensor([0.8, 0.2], dtype=torch.float64), 0.02


def points(sites: Tensor, theta: Tensor) -> Tensor:
    """Sites (S, 1) beside their parameters (S, runs, 2), as (S runs, 3)."""
    return torch.cat([sites[:, None].expand(-1, theta.shape[1], -1), theta], 2).flatten(0, 1)


def unreliable(x: Tensor) -> Tensor:
    """The simulator at (runs, 3), which fails in bands where both parameters are large."""
    y = on_site_toy(x)
    return y.masked_fill((x[:, 1] * x[:, 2] > 0.5) & ((5 * y).round() % 2 == 0), math.nan)


def surrogates(sites: Tensor, runs: int, seed: int) -> fgp.OnSiteEmulator:
    """Design, run and fit at each site."""
    theta = fgp.OnSiteEmulator.design(len(sites), runs, 2, exchanges=runs, seed=seed)
    return fgp.OnSiteEmulator().fit(sites, theta, unreliable(points(sites, theta)).reshape(len(sites), runs))


def reality(sites: Tensor) -> Tensor:
    """The real system (S,), without noise."""
    return on_site_toy(points(sites, TRUTH.expand(len(sites), 1, 2))) + on_site_toy.discrepancy(sites)


def compare_with_global(emulator: fgp.OnSiteEmulator, runs: int, seed: int) -> None:
    """The paper's Figure 6: the RMSE at each site, on new runs that succeed."""
    sites, x = emulator.sites_, fgp.designs.maximin_latin_hypercube(runs, 3, seed=seed)
    whole = fgp.Emulator(kernel="gaussian", neighbors="all").fit(x, unreliable(x))
    theta = fgp.designs.latin_hypercube(200, 2, seed=seed + 1)
    tests = points(sites, theta.expand(len(sites), -1, -1))
    for name, mean in (("on-site", emulator.predict(theta).mean.T.flatten()), ("global", whole.predict(tests).mean)):
        rmse = (mean - unreliable(tests)).reshape(len(sites), -1).square().nanmean(1).sqrt()
        print(
            f"{name} surrogates: RMSE at a site from {rmse.min():.4f} to {rmse.max():.4f}, median {rmse.median():.4f}"
        )


def main() -> None:
    """Run the study and print its results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--restarts", type=int, default=100, help="of the optimiser; the paper has 500")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="fewer runs and restarts, and the paper's sampler only")
    parser.add_argument("--out", type=Path, help="a folder for posterior.fgp")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fgp.errors.DataWarning)  # the failed runs are deliberate
    seed, (runs, restarts) = options.seed, (100, 16) if options.quick else (200, options.restarts)
    sites = fgp.designs.maximin_latin_hypercube(10, 1, seed=seed)
    field = reality(sites) + torch.from_numpy(np.random.default_rng(seed).normal(0, NOISE_SD, len(sites)))
    emulator, observations = surrogates(sites, runs, seed), fgp.Observations(field, x=sites)
    print(emulator.summary(), end="\n\n")
    compare_with_global(emulator, 5 * runs // 2, seed)

    optimum = fgp.calibration.optimize_on_site(emulator, observations, restarts=restarts, seed=seed)
    reached = int((optimum.run.restart_density > optimum.run.log_density - 0.1).sum())
    print(f"\nOptimum: {optimum.mode.numpy().round(4)}, reached by {reached} of {restarts} restarts")
    posterior = fgp.calibration.sample_on_site(optimum, seed=seed)
    print(f"\nWith the discrepancy's settings held at the optimum:\n{posterior.summary()}")
    if not options.quick:
        posterior = fgp.calibrate(emulator, observations, discrepancy="gp", seed=seed)
        print(f"\nWith those settings sampled:\n{posterior.summary()}")

    new_sites = torch.linspace(0.1, 0.9, 5, dtype=torch.float64)[:, None]
    new = posterior.predict(surrogates(new_sites, runs, seed + 1))
    print(f"\nRMSE, leaving each site out: {fgp.scores.rmse(fgp.calibration.leave_one_site_out(posterior), field):.4f}")
    print(f"RMSE at five new sites, against the noise-free system: {fgp.scores.rmse(new, reality(new_sites)):.4f}")
    if options.out is not None:
        posterior.save(options.out / "posterior.fgp")


if __name__ == "__main__":
    main()
