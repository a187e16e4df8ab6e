"""Calibrate drag and gravity to ragged drop times, with and without a discrepancy.

The data are the ball-drop example of lanl/SEPIA: 80 runs of the time to fall 0 to 100 m, and three or six timed drops
of each of four balls. Without a folder, data of the same form are made from the equation of motion.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import torchfgp as fgp

INPUTS = ["radius", "density", "drag", "gravity"]
FIELD = ["radius", "air", "density", "height", "time", "sd"]
Data = tuple[pd.DataFrame, np.ndarray, np.ndarray, pd.DataFrame]  # design, times, heights, drops


def read(folder: Path) -> Data:
    design = pd.DataFrame(np.loadtxt(folder / "desNative80x4Cg.txt"), columns=INPUTS)
    drops = pd.DataFrame(np.loadtxt(folder / "fieldDat15x6gparam.txt"), columns=FIELD)
    return design, np.loadtxt(folder / "sims101x80Cg.txt").T, np.loadtxt(folder / "simHeights101x1"), drops


def fall_time(inputs: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Seconds (runs, heights) to fall against quadratic drag."""
    radius, density, drag, gravity = inputs.T[:, :, None]
    resistance = 3 * drag * 1.184 / (8 * density * radius)
    return np.arccosh(np.exp(resistance * heights)) / np.sqrt(gravity * resistance)


def make_up() -> Data:
    rng, heights = np.random.default_rng(0), np.linspace(0, 100, 101)
    balls = np.array([[0.12, 84], [0.038, 626], [0.11, 1304], [0.0485, 380.9]])
    runs = np.c_[np.repeat(balls, 20, axis=0), rng.uniform([0.2, 8], [2, 12], (80, 2))]
    rows = []
    for ball, count in zip(balls, (3, 3, 6, 3), strict=True):
        at = np.linspace(0, 60, count + 1)[1:]
        times = fall_time(np.r_[ball, 0.5, 9.8][None], at)[0] + 0.002 * at + rng.normal(0, 0.1, count)
        rows += [[ball[0], 1.184, ball[1], height, time, 0.1] for height, time in zip(at, times, strict=True)]
    return pd.DataFrame(runs, columns=INPUTS), fall_time(runs, heights), heights, pd.DataFrame(rows, columns=FIELD)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder with the four ball-drop files")
    parser.add_argument("--out", type=Path, help="a folder in which to save the posterior with discrepancy")
    parser.add_argument("--quick", action="store_true", help="a Laplace approximation in place of sampling")
    arguments = parser.parse_args()
    design, times, heights, drops = make_up() if arguments.data is None else read(arguments.data)
    emulator = fgp.Emulator().fit(design, times, coords=heights)

    balls = [ball for _, ball in drops.groupby(["radius", "density"], sort=False)]
    observed = fgp.Observations(
        [ball["time"] for ball in balls],
        x=pd.concat([ball[["radius", "density"]].head(1) for ball in balls]),
        coords=[ball["height"] for ball in balls],
        sd=[ball["sd"] for ball in balls],
    )
    # An error in the physics has had no effect at the moment of release, and builds up from there.
    growing = np.stack([heights / 100, (heights / 100) ** 2])
    for title, discrepancy in (("no discrepancy", None), ("a discrepancy that grows with height", growing)):
        sampler = "laplace" if arguments.quick else "auto"
        posterior = fgp.calibrate(emulator, observed, discrepancy=discrepancy, sampler=sampler)
        print(f"\nWith {title}:\n{posterior.summary()}")

    prediction = posterior.predict(coords=[60.0])
    assert prediction.discrepancy is not None
    parts = {"simulator": prediction.emulator, "discrepancy": prediction.discrepancy, "total": prediction}
    table = {
        f"{name} {key}": getattr(part, key)[:, 0].numpy() for name, part in parts.items() for key in ("mean", "sd")
    }
    table["measured"] = [ball["time"].iloc[-1] for ball in balls]
    print(f"\nSeconds for each ball to fall 60 m:\n{pd.DataFrame(table).round(3).to_string()}")
    if arguments.out is not None:
        posterior.save(arguments.out / "ball_drop.fgp")


if __name__ == "__main__":
    main()
