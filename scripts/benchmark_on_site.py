"""Time an on-site calibration of the honeycomb study's size: 292 sites x 1,000 runs x 4 parameters, with 13 controls.

The simulator is synthetic. Its waviness changes between sites, it has numerical jitter, and at a fifth of the sites it
fails in a corner of the parameter space. Huang et al. report an hour for the optimum and a day for the posterior.
"""

import argparse
import contextlib
import json
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import torchfgp as fgp

TRUTH = np.array([0.7, 0.35, 0.55, 0.4])
CONTROLS, NOISE_SD = 13, 0.02


def simulate(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Outputs (sites, runs) at controls (sites, 13) and parameters (sites or 1, runs, 4)."""
    x, u = x.T[:, :, None], np.moveaxis(u, 2, 0)
    stator = (1 + x[0]) * u[0] * np.exp((0.5 + x[1]) * u[1])
    rotor = (1 + x[2]) * u[2] * np.exp((0.5 + x[3]) * u[3])
    ripple = np.sin((2 + 6 * x[4]) * (u[0] - x[5] * u[3]) + 6 * x[6]) * np.cos(3 * u[1] * x[7] + 4 * u[2] * x[8])
    jitter = 2e-3 * x[9] * np.sin(1e4 * u.sum(0))
    return stator / (1 + 0.5 * rotor) + 0.5 * ripple + x[10] * x[11] - x[12] + jitter


def measure(x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Noisy measurements (sites,) of the real system, which differs from the simulator."""
    bias = 0.3 * np.sin(3 * x[:, 0]) + 0.2 * x[:, 2] * x[:, 4]
    return simulate(x, TRUTH[None, None])[:, 0] + bias + random.normal(0, NOISE_SD, len(x))


@contextlib.contextmanager
def timed(report: dict[str, Any], stage: str) -> Iterator[None]:
    """Record a stage's seconds, and the process's peak memory so far."""
    done, process, start = threading.Event(), psutil.Process(), time.perf_counter()

    def watch() -> None:
        while True:
            report["peak_gb"] = max(report.get("peak_gb", 0), process.memory_info().rss / 1e9)
            if done.wait(0.1):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    report["seconds"][stage] = time.perf_counter() - start
    print(f"{stage:<16}{report['seconds'][stage]:8.1f} s", flush=True)


def run(sites: int, runs: int, restarts: int, draws: int | None, seed: int) -> dict[str, Any]:
    """Design, fit, optimise, sample and cross-validate."""
    random, report = np.random.default_rng(seed), dict[str, Any](sites=sites, runs=runs, seconds={})
    x = fgp.designs.latin_hypercube(sites, CONTROLS, seed=seed).numpy()
    field = measure(x, random)
    with timed(report, "design"):
        u = fgp.OnSiteEmulator.design(sites, runs, len(TRUTH), exchanges=runs // 8, seed=seed).numpy()
    y = np.where((x[:, :1] > 0.8) & (u[..., 0] * u[..., 2] > 0.6), np.nan, simulate(x, u))
    with timed(report, "fit"), warnings.catch_warnings(action="ignore", category=fgp.errors.DataWarning):
        emulator = fgp.OnSiteEmulator(seed=seed).fit(x, u, y)
    with timed(report, "optimum"):
        observations = fgp.Observations(field, x=x)
        optimum = fgp.calibration.optimize_on_site(emulator, observations, restarts=restarts, seed=seed)
    with timed(report, "posterior"):
        posterior = fgp.calibration.sample_on_site(optimum, draws=draws, seed=seed)
    with timed(report, "leave one out"):
        left_out = fgp.calibration.leave_one_site_out(posterior)
    tests, summary = random.random((32, len(TRUTH))), posterior.summary()
    return report | {
        "total_seconds": sum(report["seconds"].values()),
        "surrogate_rmse": float(fgp.scores.rmse(emulator.predict(tests), simulate(x, tests[None]).T)),
        "truth": TRUTH.tolist(),
        "optimum": optimum.mode.tolist(),
        "posterior_mean": summary.mean.tolist(),
        "posterior_sd": summary.sd.tolist(),
        "evaluations": {"optimum": optimum.run.evaluations, "posterior": posterior.run.evaluations},
        "verdict": posterior.verdict,
        "left_out_rmse": float(fgp.scores.rmse(left_out, field)),
        "left_out_coverage": float(fgp.scores.coverage(left_out, field)),
    }


def main() -> None:
    """Run the benchmark and print its report."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=292)
    parser.add_argument("--runs", type=int, default=1000, help="at each site")
    parser.add_argument("--restarts", type=int, default=32, help="of the optimiser")
    parser.add_argument("--draws", type=int, help="for each of 8 chains; by default until R-hat and ESS are good")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="16 sites of 60 runs, to check that the script works")
    parser.add_argument("--out", type=Path, help="a folder for on_site.json")
    options = parser.parse_args()
    sites, runs, restarts = (16, 60, 2) if options.quick else (options.sites, options.runs, options.restarts)
    report = run(sites, runs, restarts, options.draws, options.seed)
    print(json.dumps(report, indent=2))
    if options.out is not None:
        options.out.mkdir(parents=True, exist_ok=True)
        (options.out / "on_site.json").write_text(json.dumps(report, indent=2), encoding="utf-8")


if __name__ == "__main__":
    main()
