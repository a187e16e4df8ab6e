"""Compare the samplers by R-hat, ESS and likelihood evaluations on calibrations that mix badly.

"fronts" has 19,000 runs, 11 inputs and a local GP. Al-5083, with the exact GP and with 50 neighbours, runs if --data
names the folder that holds its files. The exit status is 1 if the automatic sampler fails to mix on any problem.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torchfgp as fgp
from torchfgp.sampling import SAMPLERS, Run

Case = tuple[str, fgp.Emulator, fgp.Observations]


def fronts(runs: int, neighbors: int) -> Iterator[Case]:
    """One noisy curve from the simulator, with the noise level left to be inferred."""
    x, y = fgp.simulators.fronts.ensemble(runs, seed=0)
    low, high = x.amin(0), x.amax(0)
    curve = fgp.simulators.fronts((low + 0.45 * (high - low))[None]).numpy()
    observed = fgp.Observations(curve + np.random.default_rng(0).normal(0, 3, curve.shape))
    yield "fronts", fgp.Emulator.flagp(components=8, neighbors=neighbors, subset=min(256, runs)).fit(x, y), observed


def al5083(folder: Path) -> Iterator[Case]:
    """The 12 velocities of the published analysis, each with a variance of 1% of its value."""

    def velocities(prefix: str) -> np.ndarray:
        files = [folder / f"{prefix}{shot}S.csv" for shot in (104, 105, 106)]
        return np.hstack([np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2)[:, 3:10:2] for file in files])

    x, y = np.loadtxt(folder / "Al.trial5.design.txt", skiprows=1), 1e4 * velocities("features_cdf")
    measured = velocities("features_cdf_obs")
    observed = fgp.Observations(measured, sd=np.sqrt(0.01 * measured))
    yield "al5083-exact", fgp.Emulator().fit(x, y), observed
    yield "al5083-local", fgp.Emulator.flagp(components=11, neighbors=50, subset=256).fit(x, y), observed


def measure(case: Case, sampler: str, budget: int | None, seed: int) -> Run:
    """Calibrate and print one row."""
    name, emulator, observed = case
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fgp.errors.TorchfgpWarning)  # the row shows how the chains mixed
        run = fgp.calibrate(emulator, observed, sampler=sampler, budget=budget, seed=seed).run
    assert isinstance(run, Run)
    print(
        f"{name:14}{sampler:12}{run.evaluations:12,}{run.rhat.max():8.3f}{run.ess.min():7.0f}"
        f"{run.evaluations / run.ess.min():11,.0f}{time.perf_counter() - start:9.1f}  {run.stopped}",
        flush=True,
    )
    return run


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the Al-5083 files")
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=["auto", "metropolis", "tempered"])
    parser.add_argument("--budget", type=int, help="evaluations for each run; by default each sampler's own")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, with no target")
    arguments = parser.parse_args()
    cases = list(fronts(100, 10) if arguments.quick else fronts(19_000, 50))
    cases += al5083(arguments.data) if arguments.data else []
    budget, failed = arguments.budget or (4000 if arguments.quick else None), False
    print(
        f"{'problem':14}{'sampler':12}{'evaluations':>12}{'R-hat':>8}{'ESS':>7}{'per ESS':>11}{'seconds':>9}  stopped"
    )
    for case in cases:
        for sampler in arguments.samplers:
            run = measure(case, sampler, budget, arguments.seed)
            failed |= sampler == "auto" and bool(run.problems)
    if failed and not arguments.quick:
        sys.exit(1)


if __name__ == "__main__":
    main()
