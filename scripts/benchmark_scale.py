"""Time and peak memory on large problems, each in a fresh process."""

import argparse
import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from _bench import Row, best_of, expanded, fresh_process, make_parser, new_points, report, warm_up, watch_memory

import torchfgp as fgp
from torchfgp.io import open_array

INPUTS = 8
BLOCK = 250_000  # numbers generated at once, which is too few to set the peak
NOTES = """Peak memory is resident memory above that of the process after its imports and a warm-up on small problems.
It includes the data where they are held in memory. The simulator is a smooth pulse on a wave, with 8 inputs; the RMSE
is over 200 new points. Files are in the system's temporary folder (TMPDIR)."""


def simulate(x: np.ndarray, outputs: int) -> np.ndarray:
    """Curves (runs, outputs) that depend on all of the inputs (runs, 8)."""
    t, (a, b, c, d, e, f, g, h) = np.linspace(0, 1, outputs), x.T[:, :, None]
    pulse = (1 + a) * np.exp(-(((t - 0.3 - 0.4 * b) / (0.15 + 0.1 * c)) ** 2))
    return pulse + (0.2 + 0.3 * d) * np.sin((4 + 2 * e) * t + f) + 0.3 * g * t + 0.1 * h


def generate(y: Any) -> np.ndarray:
    """Fill an array or an HDF5 dataset (runs, outputs) in blocks, and return the inputs."""
    runs, outputs = y.shape
    x, step = np.random.default_rng(0).random((runs, INPUTS)), max(1, BLOCK // outputs)
    for start in range(0, runs, step):
        y[start : start + step] = simulate(x[start : start + step], outputs)
    return x


def fitted(runs: int, outputs: int) -> fgp.Emulator:
    """The default emulator of a fresh ensemble."""
    y = np.empty((runs, outputs))
    return fgp.Emulator().fit(generate(y), y)


def measure_fit(x: np.ndarray, y: Any, peak: Callable[[], float]) -> Row:
    """Fit the default emulator, and check that it predicts."""
    emulator, seconds = best_of(lambda: fgp.Emulator().fit(x, y))
    (runs, outputs), memory, new = y.shape, peak(), new_points(200, INPUTS)
    row = {"runs": runs, "outputs": outputs, "fit s": seconds, "peak MB": memory, "data MB": 8e-6 * runs * outputs}
    error = float(fgp.scores.rmse(emulator.predict(new), simulate(new, outputs)))
    return row | {"peak over data": memory / row["data MB"], "weights": emulator.summary().weights, "RMSE": error}


def fit_in_memory(runs: int, outputs: int) -> Row:
    """Fit to an array."""
    peak, y = watch_memory(), np.empty((runs, outputs))
    return measure_fit(generate(y), y, peak)


def fit_from_disk(runs: int, outputs: int) -> Row:
    """Fit to outputs that stay in an HDF5 file."""
    peak = watch_memory()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        with h5py.File(Path(folder, "y.h5"), "w") as file:
            x = generate(file.create_dataset("y", (runs, outputs), "f8"))
        return measure_fit(x, open_array(Path(folder, "y.h5")), peak)


def predict_to_disk(runs: int, queries: int, outputs: int = 100, step: int = 20_000) -> Row:
    """Write means and variances to an HDF5 file in blocks. The peak includes the fit's."""
    peak = watch_memory()
    emulator, new = fitted(runs, outputs), new_points(queries, INPUTS)

    def write(path: Path) -> float:
        with h5py.File(path, "w") as file:
            mean, variance = (file.create_dataset(name, (queries, outputs), "f8") for name in ("mean", "variance"))
            for start in range(0, queries, step):
                block = expanded(emulator, new[start : start + step])
                mean[start : start + step], variance[start : start + step] = block.mean.numpy(), block.variance.numpy()
        return path.stat().st_size / 1e6

    with tempfile.TemporaryDirectory() as folder:
        size, seconds = best_of(lambda: write(Path(folder, "predictions.h5")))
    return {"runs": runs, "queries": queries, "outputs": outputs, "s": seconds, "peak MB": peak(), "file MB": size}


def joint_path(runs: int, queries: int, draws: int = 100) -> Row:
    """Predict borehole jointly along a closed path through its inputs, and draw whole paths."""
    peak = watch_memory()
    emulator = fgp.Emulator().fit(*fgp.simulators.borehole.ensemble(runs))
    angle = np.linspace(0, 2 * np.pi, queries, endpoint=False)[:, None]
    path = 0.5 + 0.4 * np.sin(angle * np.arange(1, INPUTS + 1) + np.arange(INPUTS))
    emulator.predict(path[:10], joint=True).sample(1)  # compiles what the warm-up did not
    prediction, predict = best_of(lambda: emulator.predict(path, joint=True))
    sample = best_of(lambda: prediction.sample(draws))[1]
    row = {"runs": runs, "points": queries, "draws": draws, "predict s": predict, "sample s": sample, "peak MB": peak()}
    return row | {"RMSE": float(fgp.scores.rmse(prediction, fgp.simulators.borehole(path)))}


# Each case's table, function, sizes, and sizes for --quick.
CASES: dict[str, tuple[str, Callable[[int, int], Row], tuple[int, int], tuple[int, int]]] = {
    "100k-runs": ("Fitting", fit_in_memory, (100_000, 100), (30, 3)),
    "million-runs": ("Fitting", fit_in_memory, (1_000_000, 100), (60, 3)),
    "wide": ("Fitting", fit_in_memory, (2000, 100_000), (30, 200)),
    "hdf5": ("Fitting", fit_from_disk, (50_000, 10_000), (30, 3)),
    "predictions": ("Predictions streamed to disk", predict_to_disk, (20_000, 1_000_000), (30, 100)),
    "joint": ("Joint prediction along a path", joint_path, (100_000, 8641), (50, 30)),
}


def main() -> None:
    """Write scale.md and scale.json."""
    parser = make_parser(__doc__)
    parser.add_argument("--only", action="append", choices=CASES, help="run this case alone; may be repeated")
    parser.add_argument("--worker", choices=CASES, help=argparse.SUPPRESS)
    arguments = parser.parse_args()

    def run(name: str) -> Row:
        _, case, sizes, quick_sizes = CASES[name]
        return case(*(quick_sizes if arguments.quick else sizes))

    if arguments.worker:
        if not arguments.quick:
            warm_up(fgp.Emulator())
        print(json.dumps(run(arguments.worker)))
        return
    measure = run if arguments.quick else partial(fresh_process, __file__, "--worker")  # --quick imports only once
    rows = {name: measure(name) for name in arguments.only or CASES}
    tables: dict[str, list[Row]] = {}
    for name, row in rows.items():
        tables.setdefault(CASES[name][0], []).append({"case": name} | row)
    small, large = rows.get("100k-runs", {}), rows.get("million-runs", {})
    if "fit s" in small and "fit s" in large:
        growth = {"time": large["fit s"] / small["fit s"], "memory": large["peak MB"] / max(1, small["peak MB"])}
        tables[f"Growth from {small['runs']:,} to {large['runs']:,} runs"] = [growth]
    report(arguments.out, "-".join(["scale", *(arguments.only or [])]), tables, NOTES)


if __name__ == "__main__":
    main()
