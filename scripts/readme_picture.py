"""Draw the README's picture: an ensemble, predictions of new runs, and a calibration."""

import argparse
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import torchfgp as fgp
from torchfgp import analysis
from torchfgp.simulators import cosine

TRUTH, CONTROL, NOISE = (0.4, 0.6), 0.3, 0.25
QUICK: dict[str, Any] = {"groups": "shared", "kernel": "matern52"}


def overview(quick: bool) -> Figure:
    """Three panels on the cosine example, whose first input is a control."""
    emulator = fgp.Emulator(**QUICK if quick else {}).fit(*cosine.ensemble(40 if quick else 110), cosine.coords)
    measured = cosine([[CONTROL, *TRUTH]]).numpy()[:, ::2] + NOISE * np.random.default_rng(0).normal(size=(1, 25))
    observed = fgp.Observations(measured, x=[[CONTROL]], coords=np.linspace(0, 1, 50)[::2], sd=NOISE)
    with warnings.catch_warnings():
        if quick:
            warnings.simplefilter("ignore", fgp.errors.TorchfgpWarning)
        posterior = fgp.calibrate(emulator, observed, parameters=[1, 2], sampler="laplace" if quick else "auto")

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    grid = figure.add_gridspec(1, 3, width_ratios=[1.1, 1.1, 1], wspace=0.04)
    runs, bands, calibration = (figure.add_subfigure(grid[column]) for column in range(3))
    new = cosine.ensemble(3, seed=1)
    left = analysis.plot_ensemble(emulator, observed, ax=runs)
    middle = analysis.plot_prediction(emulator, *new, ax=bands)
    for ax in (left, middle):
        low, high = ax.get_ylim()
        ax.set(xlabel="time", ylim=(low, high + 0.12 * (high - low)))
        ax.legend(loc="upper center", ncols=3, fontsize="small", frameon=False, columnspacing=1, handlelength=1.5)
    pairs = analysis.plot_pairs(posterior, truth=TRUTH, axes=calibration)
    pairs[1, 0].set(xlabel=r"$\theta_1$", ylabel=r"$\theta_2$")
    pairs[1, 1].set_xlabel(r"$\theta_2$")
    titles = ("Simulator runs and a measurement", "Emulate: three new runs", "Calibrate: the inputs behind it")
    for panel, title in zip((runs, bands, calibration), titles, strict=True):
        panel.suptitle(title)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/images"), help="the folder for overview.png")
    parser.add_argument("--quick", action="store_true", help="fewer runs and an approximate posterior")
    arguments = parser.parse_args()
    buffer, path = io.BytesIO(), arguments.out / "overview.png"
    overview(arguments.quick).savefig(buffer, format="png", dpi=150)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1000).save(path, optimize=True)
    print(f"wrote {path} ({path.stat().st_size / 1000:.0f} kB)")


if __name__ == "__main__":
    main()
