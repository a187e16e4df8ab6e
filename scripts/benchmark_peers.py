"""Time torchfgp beside GPBoost, dgpsi, MuyGPyS and its own torch path, on the same borehole data."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
from _bench import Row, best_of, expanded, fresh_process, make_parser, new_points, report, warm_up
from matplotlib.figure import Figure

import torchfgp as fgp

HERE = Path(__file__).resolve().parent
# Each package's first setting has its usual neighbour counts, and its second is more accurate. The nuggets are below
# the usual ones because borehole has no noise.
PEERS: list[tuple[str, dict[str, Any]]] = [
    ("GPBoost", {"kernel": "matern_ard", "fit_runs": 1000, "fit_m": 20, "m": 40}),
    ("GPBoost", {"kernel": "matern_ard", "fit_runs": 3000, "fit_m": 20, "m": 140}),
    ("dgpsi", {"kernel": "sexp", "nugget": 1e-8, "fit_runs": 3000, "fit_m": 25, "m": 50}),
    ("dgpsi", {"kernel": "sexp", "nugget": 1e-8, "fit_runs": 3000, "fit_m": 25, "m": 140}),
    ("MuyGPyS", {"kernel": "rbf", "nugget": 1e-8, "batch": 250, "rounds": 1, "fit_m": 30, "m": 30}),
    ("MuyGPyS", {"kernel": "rbf", "nugget": 1e-8, "batch": 250, "rounds": 2, "fit_m": 30, "m": 140}),
]
QUICKEST = {"neighbors": 40, "kernel": "matern52", "warp": False}  # a fixed model, as the peers have
NOTES = """`m` is the number of neighbours in prediction and `fit_m` in estimation. Like torchfgp, each peer estimates
its kernel on part of the runs (`fit_runs`, `batch`) and predicts from all of them, with neighbours in the scaled
space. Times are of one run after a warm-up, and include variances. The ratios are of fit plus prediction, to the first
two rows'. Coverage is that of the 95% intervals."""


def peers_python(folder: Path) -> Path:
    """The Python of an environment with the pinned peers, which is made on first use."""
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", HERE / "peers-requirements.txt"], check=True)
    return python


def describe(settings: dict[str, Any]) -> str:
    """Settings as they are written in the table."""
    return ", ".join(f"{name}={value}" for name, value in settings.items()) or "default"


def scored(mean: Any, interval: tuple[Any, Any], truth: np.ndarray) -> Row:
    """The same scores for every package."""
    return {
        "RMSE": float(fgp.scores.rmse(mean, truth)),
        "coverage": float(fgp.scores.coverage(interval, truth)),
        "interval score": float(fgp.scores.interval_score(interval, truth)),
    }


def run_own(options: dict[str, Any], data: dict[str, np.ndarray], share: float) -> Row:
    """Fit torchfgp and predict a share of the test points, scaling the time up to all of them."""
    count = max(1, round(share * len(data["new"])))
    emulator, fit = best_of(lambda: fgp.Emulator(**options).fit(data["x"], data["y"]))
    prediction, predict = best_of(lambda: expanded(emulator, data["new"][:count]))
    settings = f"{describe(options)} (m={emulator.model_.neighbor_count()})"
    settings += f"; scored on {count:,} test points, predict s scaled up" if share < 1 else ""
    row = {"package": "torchfgp", "settings": settings, "fit s": fit, "predict s": predict * len(data["new"]) / count}
    return row | scored(prediction.mean, prediction.interval(0.95), data["truth"][:count])


def run_peer(python: Path, package: str, settings: dict[str, Any], data: dict[str, np.ndarray], timeout: float) -> Row:
    """Run a peer in its own process. If it fails, the row says why."""
    row = {"package": package, "settings": describe(settings)}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), x=data["x"], y=data["y"], new=data["new"])
        row |= fresh_process(HERE / "_peers.py", folder, package, json.dumps(settings), python=python, timeout=timeout)
        if "failed" in row:
            return row
        with np.load(Path(folder, "prediction.npz")) as result:
            mean, variance = result["mean"], result["variance"]
    row["package"] += f" {row.pop('version')}"
    if not np.isfinite(mean + variance).all():
        return row | {"failed": "some predictions are not finite"}
    reach = NormalDist().inv_cdf(0.975) * np.sqrt(variance.clip(0))
    return row | scored(mean, (mean - reach, mean + reach), data["truth"])


def plot(rows: list[Row], title: str, path: Path) -> None:
    """Error against time, with a line through each package's settings."""
    series: dict[str, list[tuple[float, float]]] = {}
    for row in rows:
        name = row["package"] + (", torch path" if "backend=torch" in row["settings"] else "")
        series.setdefault(name, []).append((row["fit s"] + row["predict s"], row["RMSE"]))
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for (name, points), marker in zip(series.items(), "oDs^v", strict=False):
        axes.loglog(*zip(*points, strict=True), marker=marker, label=name)
    axes.set(xlabel="seconds to fit and predict", ylabel="test RMSE", title=title)
    axes.grid(which="both", alpha=0.2)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Write peers.md, peers.json and peers.png."""
    parser = make_parser(__doc__)
    parser.add_argument("--runs", type=int, default=100_000)
    parser.add_argument("--tests", type=int, default=20_000)
    parser.add_argument("--peers-python", type=Path, help="a Python that has the peers; by default .venv-peers is made")
    parser.add_argument("--torch-share", type=float, default=1.0, help="share of the test points for the torch path")
    parser.add_argument("--timeout", type=float, default=600, help="seconds that each peer's setting may take")
    arguments = parser.parse_args()
    if not 0 < arguments.torch_share <= 1:
        parser.error("--torch-share must be above 0 and at most 1")
    runs, tests = (25, 20) if arguments.quick else (arguments.runs, arguments.tests)
    x, y = fgp.simulators.borehole.ensemble(runs)
    new = new_points(tests, x.shape[1])
    data = {"x": x.numpy(), "y": y.numpy(), "new": new, "truth": fgp.simulators.borehole(new).numpy()}
    if not arguments.quick:
        python = arguments.peers_python or peers_python(HERE.parent / ".venv-peers")
        warm_up(fgp.Emulator())
        expanded(fgp.Emulator(backend="torch", neighbors=10).fit(x[:25], y[:25]), new[:10])
    rows = [run_own({}, data, 1), run_own(QUICKEST, data, 1)]
    rows.append(run_own({"backend": "torch"}, data, arguments.torch_share))
    print(*rows, sep="\n", file=sys.stderr)
    for package, settings in [] if arguments.quick else PEERS:
        rows.append(run_peer(python, package, settings, data, arguments.timeout))
        print(rows[-1], file=sys.stderr)
    finished = [row for row in rows if "failed" not in row]
    for row in finished:
        for name, own in (("ratio to default", rows[0]), ("ratio to fixed model", rows[1])):
            row[name] = (row["fit s"] + row["predict s"]) / (own["fit s"] + own["predict s"])
    title = f"Borehole: {runs:,} runs, {tests:,} test points"
    report(arguments.out, "peers", {title: rows}, NOTES)
    plot(finished, title, arguments.out / "peers.png")


if __name__ == "__main__":
    main()
