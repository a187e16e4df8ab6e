"""Fit an emulator on a CPU or a GPU, score it on runs that it has not seen, and save it. Copy this file and adapt it.

python scripts/train.py --inputs design.csv --outputs curves.npy --device cuda --out out/train
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import torchfgp as fgp


def read_ensemble(arguments: argparse.Namespace) -> tuple[Any, Any, Any]:
    """Inputs, outputs and coordinates from the files, or from the cosine simulator if none are named."""
    if arguments.inputs is None:
        simulator = fgp.simulators.cosine
        x, y = simulator.ensemble(80 if arguments.quick else 10_000, seed=arguments.seed)
        return fgp.io.Table(x.numpy(), simulator.names).to_frame(), y.numpy(), simulator.coords
    design = fgp.io.read_table(arguments.inputs)
    outputs = fgp.io.align_rows(fgp.io.read_table(arguments.outputs), design)
    x = design.to_frame()
    if arguments.coords is not None:
        return x, outputs.values, fgp.io.read_table(arguments.coords).values
    return x, outputs.labelled(), None if outputs.dims else outputs.coords


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--inputs", help="the design, one row a run; by default a built-in simulator is run")
    parser.add_argument("--outputs", help="the outputs, one row a run")
    parser.add_argument("--coords", help="where the outputs lie, one row an output")
    parser.add_argument("--neighbors", type=int, help="runs that each query is conditioned on")
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1 and so on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out/train"), help="the folder for emulator.fgp")
    parser.add_argument("--quick", action="store_true", help="use a tiny built-in ensemble, to check the set-up")
    arguments = parser.parse_args()
    if (arguments.inputs is None) != (arguments.outputs is None):
        parser.error("give both --inputs and --outputs, or neither")
    saved = arguments.out / "emulator.fgp"
    if saved.is_dir():
        parser.error(f"{saved} is a folder; choose another --out")
    try:  # now, and not after the fit
        arguments.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=arguments.out).close()
    except OSError as error:
        parser.error(f"cannot write {saved} ({error.strerror}); choose another --out")

    try:
        x, y, coords = read_ensemble(arguments)
        emulator = fgp.Emulator(neighbors=arguments.neighbors, device=arguments.device, seed=arguments.seed)
        held_out = np.random.default_rng(arguments.seed).permutation(len(x)) < np.clip(len(x) // 10, 2, 1000)
        emulator.fit(x[~held_out], y[~held_out], coords)
        print(emulator.summary(), fgp.analysis.validate(emulator, x[held_out], y[held_out]), sep="\n\n")
        emulator.update(x[held_out], y[held_out])  # once scored, those runs need not go to waste
        emulator.save(saved)
    except fgp.errors.TorchfgpError as error:
        parser.exit(2, f"error: {error}\n")
    print(f"emulator in {saved}")


if __name__ == "__main__":
    main()
