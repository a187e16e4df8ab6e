"""Calibrate a saved emulator on a CPU or a GPU, and save the posterior. Copy this file and adapt it.

python scripts/calibrate.py out/train/emulator.fgp --observed shot.csv --sd 2.5 --device cuda --out out/calibrate
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import torchfgp as fgp


def built_in_problem(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """An emulator of the cosine simulator, and one noisy experiment whose true parameters are 0.35 and 0.6."""
    simulator = fgp.simulators.cosine
    x, y = simulator.ensemble(80 if arguments.quick else 10_000, seed=arguments.seed)
    emulator = fgp.Emulator(groups="shared", device=arguments.device, seed=arguments.seed)
    emulator.fit(fgp.io.Table(x.numpy(), simulator.names).to_frame(), y, simulator.coords)
    truth = simulator([[0.5, 0.35, 0.6]]).numpy()
    measured = truth + 0.1 * np.random.default_rng(arguments.seed).standard_normal(truth.shape)
    return emulator, fgp.Observations(measured, x=fgp.io.Table(np.array([[0.5]]), ("x",)).to_frame(), sd=0.1)


def read_problem(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """The saved emulator on the chosen device, and the measurements."""
    observed = fgp.io.read_table(arguments.observed)
    controls = arguments.controls and fgp.io.read_table(arguments.controls)
    observations = fgp.Observations(observed, x=controls, sd=arguments.sd)
    return fgp.load(arguments.model, device=arguments.device), observations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", nargs="?", help="a saved emulator; by default a built-in problem is solved")
    parser.add_argument("--observed", help="the measurements: one row an experiment, or time and value")
    parser.add_argument("--controls", help="their control inputs, with a header that names them")
    parser.add_argument("--sd", type=float, help="the noise's standard deviation; inferred if left out")
    parser.add_argument("--discrepancy", help="such as gp")
    parser.add_argument("--chains", type=int, default=8, help="they run as one batch, so a GPU can take many")
    parser.add_argument("--checkpoint", type=Path, help="a file that sampling is saved to, and resumed from")
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1 and so on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out/calibrate"), help="the folder for posterior.fgp")
    parser.add_argument("--quick", action="store_true", help="use a normal approximation, to check the set-up")
    arguments = parser.parse_args()
    if (arguments.model is None) != (arguments.observed is None):
        parser.error("give both a model and --observed, or neither")
    try:  # now, and not after sampling
        arguments.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=arguments.out).close()
    except OSError as error:
        parser.error(f"cannot write to {arguments.out} ({error.strerror}); choose another --out")

    try:
        emulator, observations = (read_problem if arguments.model else built_in_problem)(arguments)
        posterior = fgp.calibrate(
            emulator,
            observations,
            discrepancy=arguments.discrepancy,
            sampler="laplace" if arguments.quick else "auto",
            chains=arguments.chains,
            checkpoint=arguments.checkpoint,
            seed=arguments.seed,
        )
        posterior.save(arguments.out / "posterior.fgp")
        print(posterior.summary())
    except fgp.errors.TorchfgpError as error:
        parser.exit(2, f"error: {error}\n")
    print(f"posterior in {arguments.out / 'posterior.fgp'}")


if __name__ == "__main__":
    main()
