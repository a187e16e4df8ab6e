"""Time torchfgp at each effort beside GPBoost, dgpsi, MuyGPyS and a plain network, on the same data."""

import argparse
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
# the usual ones because the simulators have no noise.
PEERS: list[tuple[str, dict[str, Any]]] = [
    ("GPBoost", {"kernel": "matern_ard", "fit_runs": 1000, "fit_m": 20, "m": 40}),
    ("GPBoost", {"kernel": "matern_ard", "fit_runs": 3000, "fit_m": 20, "m": 140}),
    ("dgpsi", {"kernel": "sexp", "nugget": 1e-8, "fit_runs": 3000, "fit_m": 25, "m": 50}),
    ("dgpsi", {"kernel": "sexp", "nugget": 1e-8, "fit_runs": 3000, "fit_m": 25, "m": 140}),
    ("MuyGPyS", {"kernel": "rbf", "nugget": 1e-8, "batch": 250, "rounds": 1, "fit_m": 30, "m": 30}),
    ("MuyGPyS", {"kernel": "rbf", "nugget": 1e-8, "batch": 250, "rounds": 2, "fit_m": 30, "m": 140}),
]
NETWORK = {"width": 64, "depth": 4, "batch": 512}
NETWORK_STEPS = (2500, 10_000, 40_000)
SIMULATORS = ("borehole", "robot_arm")  # one suits a GP, and the other a network
EFFORTS = ("quick", "auto", "thorough")
QUICKEST = {"neighbors": 40, "kernel": "matern52", "warp": False, "effort": "quick"}  # a fixed model, as the peers have
TORCH_PATH = {"backend": "torch", "effort": "quick"}
MARKERS = "oDs^vPX"
NOTES = """`m` is the number of neighbours in prediction and `fit_m` in estimation. Like torchfgp, each GP package
estimates its kernel on part of the runs (`fit_runs`, `batch`) and predicts from all of them, with neighbours in the
scaled space. The plain network is trained by Adam, and its variance is its error at held-out runs. Times are of one run
after a warm-up, and include variances. The ratios are of fit plus prediction. Coverage is that of the 95% intervals."""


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


def run_own(name: str, options: dict[str, Any], data: dict[str, np.ndarray], share: float) -> Row:
    """Fit torchfgp and predict a share of the test points, scaling the time up to all of them."""
    count = max(1, round(share * len(data["new"])))
    emulator, fit = best_of(lambda: fgp.Emulator(**options).fit(data["x"], data["y"]))
    prediction, predict = best_of(lambda: expanded(emulator, data["new"][:count]))
    settings = f"{describe(options)} (m={emulator.model_.neighbor_count()})"
    settings += f"; scored on {count:,} test points, predict s scaled up" if share < 1 else ""
    row = {"package": name, "settings": settings, "fit s": fit, "predict s": predict * len(data["new"]) / count}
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


def finished(rows: list[Row]) -> list[Row]:
    """The rows of the methods that did not fail."""
    return [row for row in rows if "failed" not in row]


def seconds(row: Row) -> float:
    """The time to fit and predict."""
    return row["fit s"] + row["predict s"]


def plot(tables: dict[str, list[Row]], path: Path) -> None:
    """Error against time for each simulator, with a line through each package's settings."""
    figure = Figure(figsize=(3 + 4.2 * len(tables), 4), layout="constrained")
    packages = list(dict.fromkeys(row["package"] for rows in tables.values() for row in finished(rows)))
    lines = {}
    for axes, (title, rows) in zip(figure.subplots(1, len(tables), squeeze=False)[0], tables.items(), strict=True):
        for index, package in enumerate(packages):
            own = [row for row in finished(rows) if row["package"] == package]
            style = {"color": f"C{index}", "marker": MARKERS[index]}
            (lines[package],) = axes.loglog([seconds(row) for row in own], [row["RMSE"] for row in own], **style)
        for place, (effort, row) in enumerate(zip(EFFORTS, rows, strict=False)):
            offset = (4, -10 if place % 2 else 4)  # efforts can tie
            axes.annotate(effort, (seconds(row), row["RMSE"]), offset, textcoords="offset points", fontsize=8)
        axes.set(xlabel="seconds to fit and predict", ylabel="test RMSE")
        axes.set_title(title, fontsize=10)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(which="both", alpha=0.2)
    figure.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def compare(simulator: str, arguments: argparse.Namespace, python: Path | None) -> list[Row]:
    """Every method's row for one simulator; `python` has the GP packages, and None leaves them out."""
    runs, tests = (25, 20) if arguments.quick else (arguments.runs, arguments.tests)
    function = getattr(fgp.simulators, simulator)
    x, y = function.ensemble(runs)
    new = new_points(tests, x.shape[1])
    data = {"x": x.numpy(), "y": y.numpy(), "new": new, "truth": function(new).numpy()}
    own = {effort: run_own("torchfgp", {"effort": effort}, data, 1) for effort in EFFORTS}
    fixed = run_own("torchfgp, fixed model", QUICKEST, data, 1)
    rows = [*own.values(), fixed, run_own("torchfgp, torch path", TORCH_PATH, data, arguments.torch_share)]
    print(*rows, sep="\n", file=sys.stderr)
    for steps in (20,) if arguments.quick else NETWORK_STEPS:
        rows.append(run_peer(Path(sys.executable), "torch", NETWORK | {"steps": steps}, data, arguments.timeout))
        rows[-1]["package"] = f"plain network, {rows[-1]['package']}"
        print(rows[-1], file=sys.stderr)
    if python is not None:
        for package, settings in PEERS:
            rows.append(run_peer(python, package, settings, data, arguments.timeout))
            print(rows[-1], file=sys.stderr)
    for row in finished(rows):
        row["ratio to default"] = seconds(row) / seconds(own["auto"])
        row["ratio to fixed model"] = seconds(row) / seconds(fixed)
    return rows


def main() -> None:
    """Write peers.md, peers.json and peers.png."""
    parser = make_parser(__doc__)
    parser.add_argument("--simulators", nargs="+", choices=SIMULATORS, default=SIMULATORS)
    parser.add_argument("--runs", type=int, default=100_000)
    parser.add_argument("--tests", type=int, default=20_000)
    parser.add_argument("--peers-python", type=Path, help="a Python that has the peers; by default .venv-peers is made")
    parser.add_argument("--torch-share", type=float, default=1.0, help="share of the test points for the torch path")
    parser.add_argument("--timeout", type=float, default=600, help="seconds that each peer's setting may take")
    arguments = parser.parse_args()
    if not 0 < arguments.torch_share <= 1:
        parser.error("--torch-share must be above 0 and at most 1")
    python = None
    if not arguments.quick:
        python = arguments.peers_python or peers_python(HERE.parent / ".venv-peers")
        warm_up(fgp.Emulator())
        x, y = fgp.simulators.robot_arm.ensemble(500)
        expanded(fgp.Emulator().fit(x, y), x[:10])  # this one trains networks
        expanded(fgp.Emulator(backend="torch", neighbors=10).fit(x[:25], y[:25]), x[:10])
    size = "a quick trial" if arguments.quick else f"{arguments.runs:,} runs, {arguments.tests:,} test points"
    simulators = arguments.simulators[:1] if arguments.quick else arguments.simulators
    tables = {f"{simulator}: {size}": compare(simulator, arguments, python) for simulator in simulators}
    report(arguments.out, "peers", tables, NOTES)
    plot(tables, arguments.out / "peers.png")


if __name__ == "__main__":
    main()
