"""Pyro's own NUTS on a calibration problem, beside the default sampler.

`Problem.model` is an ordinary Pyro model, so any of Pyro's inference algorithms can take it.
"""

import argparse

import numpy as np
import pyro
import torch

import torchfgp as fgp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few short trajectories, to see that it runs")
    quick = parser.parse_args().quick

    simulator = fgp.simulators.cosine
    emulator = fgp.Emulator(groups="shared", kernel="gaussian").fit(*simulator.ensemble(40 if quick else 150))
    controls = np.array([[0.2], [0.7]])
    curves = simulator(np.c_[controls, [[0.3, 0.6]] * 2]).numpy()
    observed = fgp.Observations(curves + np.random.default_rng(0).normal(0, 0.5, curves.shape), x=controls, sd=0.5)
    posterior = fgp.calibrate(emulator, observed, parameters=[1, 2], draws=20 if quick else None)

    # NUTS climbs the nearest hill, so it starts where the default sampler's search ended.
    start = pyro.infer.autoguide.init_to_value(values=dict(zip(posterior.names, posterior.mode, strict=True)))
    kernel = pyro.infer.NUTS(posterior.problem.model, init_strategy=start, max_tree_depth=2 if quick else 8)
    steps = 5 if quick else 300
    chain = pyro.infer.MCMC(kernel, num_samples=steps, warmup_steps=steps, disable_progbar=True)
    with torch.random.fork_rng(devices=[]):  # Pyro draws from torch's global generator
        torch.manual_seed(0)
        chain.run()

    summary = posterior.summary()
    for name, draws in chain.get_samples().items():
        own = f"{summary[name]['mean']:.4f} +/- {summary[name]['sd']:.4f}"
        print(f"{name}: Pyro's NUTS {draws.mean():.4f} +/- {draws.std():.4f}, calibrate {own}")


if __name__ == "__main__":
    main()
