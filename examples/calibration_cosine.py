"""The FlaGP paper's working example of calibration, unbiased (section 5.1.1, Table 2) and biased (section 5.2.1).

Each trial draws a true theta, measures five curves with noise of standard deviation 0.1, calibrates with 20 neighbours,
and predicts 100 new noisy curves with 50. The emulator keeps five components, which leaves part of each curve out. The
biased trials add a linear discrepancy and model it with a linear basis.
"""

import argparse
import warnings

import numpy as np

import torchfgp as fgp

SIMULATOR, NOISE = fgp.simulators.cosine, 0.1
CASES = {
    "unbiased": None,
    "biased": fgp.Discrepancy("linear"),
    "algorithm3": fgp.Discrepancy("linear", method="algorithm3"),
}


def measure(controls: np.ndarray, theta: np.ndarray, biased: bool, rng: np.random.Generator) -> np.ndarray:
    """Noisy curves (experiments, 50) at controls (experiments, 1)."""
    curves = SIMULATOR(np.c_[controls, np.tile(theta, (len(controls), 1))])
    curves = curves + SIMULATOR.discrepancy(controls) if biased else curves
    return curves.numpy() + rng.normal(0, NOISE, tuple(curves.shape))


def trial(emulator: fgp.Emulator, case: str, seed: int, **options: object) -> list[float]:
    """Coverage of theta and of new curves by 95% intervals, the RMSE on those curves, and whether it converged."""
    rng, biased = np.random.default_rng(seed), case != "unbiased"
    theta, controls, new = rng.random(2), np.linspace(0.05, 0.95, 5)[:, None], rng.random((100, 1))
    observed = fgp.Observations(measure(controls, theta, biased, rng), x=controls)
    options |= {"parameters": [1, 2], "discrepancy": CASES[case], "seed": seed}
    with warnings.catch_warnings():  # convergence is tabulated, and a truth near the edge is to be expected
        warnings.simplefilter("ignore", fgp.errors.TorchfgpWarning)
        posterior = fgp.calibrate(emulator, observed, **options)
    summary, truth = posterior.summary(0.95), measure(new, theta, biased, rng)
    inside = (summary.low[:2].numpy() <= theta) & (theta <= summary.high[:2].numpy())
    prediction = posterior.predict(new, draws=32).measurement
    scores = fgp.scores.coverage(prediction, truth), fgp.scores.rmse(prediction, truth)
    return [inside.mean(), *map(float, scores), posterior.converged]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs="+", default=[100, 1000, 10_000], help="ensemble sizes")
    parser.add_argument("--trials", type=int, default=20, help="true parameters for each size")
    parser.add_argument("--sampler", default="auto", help="as for calibrate")
    parser.add_argument("--neighbors", type=int, default=20, help="while sampling")
    parser.add_argument("--likelihood", default="joint", help="as for calibrate")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--quick", action="store_true", help="one Laplace approximation on a small ensemble")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.runs, arguments.trials, arguments.sampler = [100], 1, "laplace"
    print(f"{'case':<11}{'runs':>7}{'theta covered':>15}{'curves covered':>16}{'RMSE':>8}{'converged':>11}")
    for runs in arguments.runs:
        emulator = fgp.Emulator.flagp(components=5, neighbors=50).fit(*SIMULATOR.ensemble(runs), SIMULATOR.coords)
        for case in arguments.cases:
            options = {name: getattr(arguments, name) for name in ("sampler", "neighbors", "likelihood")}
            results = [trial(emulator, case, seed, **options) for seed in range(arguments.trials)]
            theta, curves, rmse, converged = np.mean(results, axis=0)
            print(f"{case:<11}{runs:>7}{theta:>15.0%}{curves:>16.1%}{rmse:>8.3f}{converged:>11.0%}", flush=True)


if __name__ == "__main__":
    main()
