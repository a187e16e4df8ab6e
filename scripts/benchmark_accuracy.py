"""Test errors, intervals and times of the default emulator, FlaGP and scaled Vecchia, on large and small problems."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from _bench import Row, best_of, expanded, make_parser, new_points, report, warm_up

import torchfgp as fgp
from torchfgp.errors import InputError, NumericalError

METHODS = {"default": fgp.Emulator, "FlaGP": fgp.Emulator.flagp, "scaled Vecchia": fgp.Emulator.scaled_vecchia}
LARGE = {"forrester": 10_000, "spill": 10_000, "fronts": 19_000}
LARGE |= dict.fromkeys(("borehole", "robot_arm", "piston"), 100_000)
# Simulator, runs, and the sd of added noise as a share of the outputs'.
SMALL = [
    ("borehole", 50, 0),
    ("cosine", 100, 0),
    ("channel", 100, 0),
    ("spill", 200, 0),
    ("piston", 300, 0.1),
    ("forrester", 500, 0),
]
HELD_OUT = 200
NOTES = f"""Every method has its default options; FlaGP's keep 99% of the variance. Coverage and interval score are
those of the 95% intervals, and lower scores are better. Simulators are tested at new uniform points, with fresh noise
where the runs have noise, and data sets on their last {HELD_OUT} runs, leaving out failed outputs. Times are of one
run after a warm-up, and include variances."""


class Problem(NamedTuple):
    """An ensemble and its test set."""

    x: np.ndarray
    y: np.ndarray
    coords: Any
    new: np.ndarray
    truth: np.ndarray


def simulated(name: str, runs: int, tests: int, noise: float = 0) -> Problem:
    """A Latin hypercube of a simulator, and uniform test points."""
    simulator, random = getattr(fgp.simulators, name), np.random.default_rng(2)
    x, y = (part.numpy() for part in simulator.ensemble(runs))
    new = new_points(tests, simulator.inputs)
    y, truth = (part + noise * y.std() * random.standard_normal(part.shape) for part in (y, simulator(new).numpy()))
    return Problem(x, y, simulator.coords, new, truth)


def from_files(folder: Path) -> Problem:
    """A public ensemble, with its last runs held out."""
    if folder.name == "al5083":  # the velocities of four features in each of three shots, in m/s
        x, coords = np.loadtxt(folder / "Al.trial5.design.txt", skiprows=1), None
        shots = [np.loadtxt(path, delimiter=",", skiprows=1) for path in sorted(folder.glob("features_cdf???S.csv"))]
        y = 1e4 * np.hstack([shot[:, [3, 5, 7, 9]] for shot in shots])
    else:
        with np.load(folder / "ensemble.npz") as data:
            x, y, coords = data["x"], data["y"], data.get("coords")
    return Problem(x[:-HELD_OUT], y[:-HELD_OUT], coords, x[-HELD_OUT:], y[-HELD_OUT:])


def choices(emulator: fgp.Emulator) -> str:
    """What a fit chose, in a few words."""
    summary = emulator.summary()
    kernels = ", ".join(f"{count} {name}" for name, count in Counter(summary.kernels).most_common())
    size = "exact" if summary.neighbors is None else f"m={summary.neighbors}"
    return f"{summary.weights} weight(s); {summary.grouping}: {kernels}; {size}" + "; noise" * bool(summary.noise_sd)


def evaluate(method: str, problem: Problem) -> Row:
    """One method's scores and times. Its warnings are counted, and a refusal goes in the table."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            emulator, fit = best_of(lambda: METHODS[method]().fit(problem.x, problem.y, problem.coords))
            prediction, predict = best_of(lambda: expanded(emulator, problem.new))
        except (InputError, NumericalError) as error:
            return {"failed": str(error)}
    for warning in caught:
        print(f"{method}: {warning.message}", file=sys.stderr)
    scores = {"RMSE": fgp.scores.rmse, "coverage": fgp.scores.coverage, "interval score": fgp.scores.interval_score}
    row: Row = {name: float(score(prediction, problem.truth)) for name, score in scores.items()}
    row |= {"fit s": fit, "predict s": predict, "chose": choices(emulator) if method == "default" else ""}
    return row | ({"warnings": len(caught)} if caught else {})


def catalogue(data: Path | None, quick: bool) -> list[tuple[str, str, Callable[[], Problem]]]:
    """Each problem's set, name and maker."""
    if quick:
        problems = [("small", "piston, noisy", partial(simulated, "piston", 60, 50, 0.1))]
    else:
        problems = [
            ("large", name, partial(simulated, name, runs, 20_000 if runs >= 100_000 else 1000))
            for name, runs in LARGE.items()
        ]
        problems += [
            ("small", name + ", noisy" * bool(noise), partial(simulated, name, runs, 1000, noise))
            for name, runs, noise in SMALL
        ]
    names = ("al5083", "cu_flyer", "fayans_edf") if data else ()
    return problems + [("data", name, partial(from_files, Path(data or "", name))) for name in names]


def main() -> None:
    """Write accuracy.md and accuracy.json."""
    parser = make_parser(__doc__)
    parser.add_argument("--data", type=Path, help="a folder that holds al5083, cu_flyer and fayans_edf")
    parser.add_argument("--only", action="append", help="large, small, data or a problem's name; may be repeated")
    parser.add_argument("--method", action="append", choices=METHODS, help="run this method alone; may be repeated")
    arguments = parser.parse_args()
    problems, methods = catalogue(arguments.data, arguments.quick), arguments.method or list(METHODS)
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"--data {arguments.data} is not a folder")
    for name in set(arguments.only or ()) - {label for problem in problems for label in problem[:2]}:
        parser.error(f"--only {name} matches no problem; the data sets need --data")
    if not arguments.quick:
        warm_up(*(METHODS[method]() for method in methods))
    titles = {"large": "Large ensembles", "small": "Small ensembles", "data": "Public ensembles"}
    tables: dict[str, list[Row]] = {title: [] for title in titles.values()}
    for kind, name, make in problems:
        if arguments.only and not {kind, name} & set(arguments.only):
            continue
        problem = make()
        sizes = {"runs": len(problem.x), "outputs": problem.y[0].size, "tests": len(problem.new)}
        for method in methods:
            tables[titles[kind]].append({"problem": name, **sizes, "method": method} | evaluate(method, problem))
            print(tables[titles[kind]][-1], file=sys.stderr)
    report(arguments.out, "accuracy", tables, NOTES)


if __name__ == "__main__":
    main()
