"""Section 5 of Bowman and Woods: two spills in a channel, emulated over a 50 x 50 grid of place and time.

There are four scenarios, in which the first 1 to 4 inputs vary. Each has 80 maximin runs for training and 10 random
ones for validation. The paper compares the sTPRS-GP with an sGP that sees only a 10 x 10 grid; the table adds the sGP
on the whole grid, the default `SeparableEmulator`, and with --bayesian the PC-GP and the iTPRS-GP.
"""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchfgp as fgp
from torchfgp.simulators import channel


def simulate(x: Tensor, coords: Tensor) -> Tensor:
    """The fields (runs, points), with the inputs that `x` lacks held at the middle of their ranges."""
    return channel(torch.cat([x, x.new_full((len(x), channel.inputs - x.shape[1]), 0.5)], 1), coords=coords)


def subgrid(side: int, kept: int) -> Tensor:
    """The rows of a side x side grid that make an even kept x kept one with the same corners."""
    lines = torch.linspace(0, side - 1, kept).round().long()
    return (side * lines[:, None] + lines).flatten()


def scenario(inputs: int, options: argparse.Namespace) -> Iterator[tuple[str, int, float, float]]:
    """Each emulator's name, rank, test RMSE in units of concentration, and coverage of its 95% intervals."""
    side, runs, ranks = (16, 30, [10, 30]) if options.quick else (50, 80, [5, 10, 25, 50, 100, 200])
    assert channel.coords is not None
    coords, coarse = channel.coords[subgrid(50, side)], subgrid(side, 10)
    random = np.random.default_rng([options.seed, inputs])
    x = fgp.designs.maximin_latin_hypercube(runs, inputs, seed=options.seed)
    x_held, x_test = (torch.from_numpy(random.random((count, inputs))) for count in (10, options.tests))

    # As in the paper, every emulator sees outputs that are standardised at each point of the fine grid.
    y = simulate(x, coords)
    mean, sd = y.mean(0), y.std(0)
    z, z_held, z_test = ((simulate(points, coords) - mean) / sd for points in (x, x_held, x_test))
    held = x_held, z_held, coords
    paper = fgp.SeparableEmulator(rank=ranks, scale_matrix="spatial")
    tensor = fgp.SeparableEmulator(method="tensor")
    emulators: dict[str, fgp.SeparableEmulator | fgp.BayesianEmulator] = {
        "sTPRS-GP": paper.fit(x, z, coords, validation=held),
        "sGP, 10 x 10 grid": tensor.clone().fit(x, z[:, coarse], coords[coarse], validation=held),
        "sGP, whole grid": tensor.clone().fit(x, z, coords, validation=held),
        "default": fgp.SeparableEmulator(rank=ranks).fit(x, z, coords),
    }
    if options.bayesian:
        emulators["PC-GP"] = fgp.BayesianEmulator(basis=fgp.bases.PCA(variance=0.99)).fit(x, z, coords)
        emulators["iTPRS-GP"] = fgp.BayesianEmulator(basis=fgp.bases.ThinPlate(10)).fit(x, z, coords)
    for name, emulator in emulators.items():
        prediction = emulator.predict(x_test, coords)
        error = fgp.scores.rmse(prediction.mean * sd, z_test * sd)
        rank = getattr(emulator, "rank_", len(emulator.outputs_.basis))
        yield name, rank, float(error), float(fgp.scores.coverage(prediction, z_test))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one scenario, with fewer runs on a smaller grid")
    parser.add_argument("--bayesian", action="store_true", help="add the two emulators that use MCMC")
    parser.add_argument("--inputs", type=int, nargs="+", choices=range(1, 5), help="the scenarios to run")
    parser.add_argument("--tests", type=int, default=100, help="test runs; the paper has 10")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder for thin_plate.csv")
    options = parser.parse_args()
    rows = []
    print(f"{'inputs':<8}{'emulator':<20}{'rank':>6}{'RMSE':>12}{'coverage':>10}")
    for inputs in options.inputs or ([4] if options.quick else [1, 2, 3, 4]):
        for name, rank, error, coverage in scenario(inputs, options):
            print(f"{inputs:<8}{name:<20}{rank:>6}{error:>12.3g}{coverage:>10.1%}")
            rows.append((inputs, name, rank, error, coverage))
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
        with (options.out / "thin_plate.csv").open("w", newline="") as file:
            csv.writer(file).writerows([("inputs", "emulator", "rank", "rmse", "coverage"), *rows])


if __name__ == "__main__":
    main()
