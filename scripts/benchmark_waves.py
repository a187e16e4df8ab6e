"""Compare waves with the same number of space-filling runs, on the spring of examples/external_simulator.toml.

Each trial draws a truth and a noisy measurement of it. The exact posterior comes from the simulator itself.
"""

import functools
import runpy
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pyro.distributions as dist
import torch
from _bench import Row, make_parser, report

import torchfgp as fgp

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
STUDY = tomllib.loads((EXAMPLES / "external_simulator.toml").read_text(encoding="utf-8"))
HISTORY = runpy.run_path(str(EXAMPLES / "external_simulator" / "spring.py"))["history"]
RANGES = STUDY["design"]["ranges"]
NOISE = STUDY["calibrate"]["sd"]
LEVEL = 0.9


def spring(x: np.ndarray) -> np.ndarray:
    """One run's positions."""
    return np.array(HISTORY(*x.tolist()))[:, 1]


def prior(low: float, high: float, scale: str = "linear") -> object:
    """Uniform over a range, on its own scale."""
    if scale != "log":
        return (low, high)
    ends = torch.tensor([low, high], dtype=torch.float64).log()
    return dist.TransformedDistribution(dist.Uniform(*ends), dist.transforms.ExpTransform())


def exact_sd(truth: np.ndarray) -> np.ndarray:
    """The posterior's sds with a perfect emulator, from the simulator's slopes at the truth."""
    slopes = np.array([spring(truth + step) - spring(truth - step) for step in 1e-5 * np.eye(len(truth))]) / 2e-5
    return NOISE * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))


def judged(posterior: fgp.Posterior, truth: np.ndarray) -> Row:
    """How wide a posterior is, and how many of its intervals hold the truth."""
    summary = posterior.summary(LEVEL)
    covered = (summary.low.numpy() <= truth) & (truth <= summary.high.numpy())
    return {"sd over exact": np.exp(np.log(summary.sd.numpy() / exact_sd(truth)).mean()), "coverage": covered.mean()}


def trial(truth: np.ndarray, seed: int, quick: bool) -> dict[str, Row]:
    """Both ways to spend the same number of runs."""
    measured = spring(truth) + np.random.default_rng(seed).normal(0, NOISE, spring(truth).shape)
    calibrate = functools.partial(
        fgp.calibrate,
        observations=fgp.Observations(measured[None], sd=NOISE),
        priors={name: prior(*entry) for name, entry in RANGES.items()},
        sampler="laplace" if quick else "auto",
        seed=seed,
    )
    sizes = {"initial": STUDY["design"]["n"], **{key: STUDY["simulator"][key] for key in ("budget", "batch")}}
    if quick:
        sizes["budget"] = sizes["initial"]
    waves = fgp.acquisition.learn(spring, RANGES, calibrate=calibrate, seed=seed, **sizes)
    runs = len(waves.x)
    x = fgp.designs.from_ranges(RANGES, runs, seed=seed)
    spread = calibrate(fgp.Emulator(seed=seed).fit(x, np.array([spring(run) for run in x.to_numpy()])))
    posteriors = {"waves": waves.posterior, "space-filling": spread}
    return {name: {"runs": runs, **judged(posterior, truth)} for name, posterior in posteriors.items()}


def main() -> None:
    """Run the comparison."""
    parser = make_parser(__doc__)
    parser.add_argument("--trials", type=int, default=12, help="how many truths")
    options = parser.parse_args()
    truths = fgp.designs.from_ranges(RANGES, 1 if options.quick else options.trials, seed=1000).to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fgp.errors.TorchfgpWarning)
        trials = [trial(truth, seed, options.quick) for seed, truth in enumerate(truths)]

    rows = {name: [each[name] for each in trials] for name in trials[0]}
    overall = [
        {
            "design": name,
            "median runs": np.median([row["runs"] for row in own]),
            "median sd over exact": np.median([row["sd over exact"] for row in own]),
            f"{LEVEL:.0%} coverage": np.mean([row["coverage"] for row in own]),
        }
        for name, own in rows.items()
    ]
    report(options.out, "waves", {"Overall": overall, **rows})


if __name__ == "__main__":
    main()
