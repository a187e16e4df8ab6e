"""Time the parts of a prediction: the local solve, the neighbour search, one query, and a process's start."""

import statistics
from functools import partial

import numpy as np
import torch
from _bench import Row, best_of, expanded, fresh_process, make_parser, new_points, report
from scipy.spatial import cKDTree

import torchfgp as fgp
from torchfgp.gp import Group, WeightModel
from torchfgp.gp.solvers import local_fast
from torchfgp.neighbors import NeighborIndex
from torchfgp.neighbors.index import choose_search

NEIGHBORS = 50  # in the search table
SEARCH_SIZES = (
    [(10_000, 3), (10_000, 8), (100_000, 8), (1_000_000, 8)] + [(20_000, d) for d in (16, 64)] + [(200_000, 64)]
)
NOTES = f"""A local solve is one query of a scalar output with 8 inputs and a Matérn 5/2 kernel, given its neighbours.
Its flops are m^3/3 for the factor, 2 m^2 for the two solves and 3 d m^2/2 for the distances; the kernel function's
square roots and exponentials are not counted. The difference is the largest in the means (of outputs with sd 1) and
the unexplained shares of variance. Searches find {NEIGHBORS} neighbours among uniform points with equal scales, which
is a tree's hardest case, and leave out building the index. Times are the best of three, but for one query (the
median)."""
START_UP = """
import json, sys, time
start = time.perf_counter()
import torch
torch_done = time.perf_counter()
from torchfgp import Emulator, simulators
imported = time.perf_counter()
x = torch.rand(int(sys.argv[1]), 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
y = simulators.borehole(x)
def seconds():
    start = time.perf_counter()
    Emulator().fit(x, y).predict(x[:10]).variance
    return time.perf_counter() - start
row = {"runs": len(x), "import torch s": torch_done - start, "import torchfgp s": imported - torch_done}
row |= {"first fit and predict s": seconds(), "second s": seconds()}
from numba.core.dispatcher import Dispatcher
modules = [module for name, module in list(sys.modules.items()) if name.startswith("torchfgp.")]
compiled = {item for module in modules for item in vars(module).values() if isinstance(item, Dispatcher)}
row["numba cache hits"] = sum(sum(item.stats.cache_hits.values()) for item in compiled)
row["numba cache misses"] = sum(sum(item.stats.cache_misses.values()) for item in compiled)
print(json.dumps(row))
"""


def multiply_rates(size: int) -> Row:
    """The float64 matrix-multiply rate of each library, in GFLOP/s."""
    matrix = np.random.default_rng(0).random((size, size))
    pairs: Row = {"torch": torch.from_numpy(matrix), "NumPy": matrix}
    return {name: 2e-9 * size**3 / best_of(partial(a.__matmul__, a + 1), 5)[1] for name, a in pairs.items()}


def local_solve(m: int, runs: int, queries: int, peak: float) -> Row:
    """The fast path against the torch path on the same neighbourhoods; `peak` is in GFLOP/s."""
    x, y = fgp.simulators.borehole.ensemble(runs)
    d, weights = x.shape[1], ((y - y.mean()) / y.std())[:, None]
    model = WeightModel(x, weights, [Group(x.new_ones(d), "matern52", 1e-6, 0, 1)], m)
    new = new_points(queries, d)
    rows = model.index.search_numpy(new, m)
    few = max(1, queries // 8)  # the torch path gets fewer queries, though enough to fill its batches
    fast, fast_s = best_of(lambda: local_fast.local_moments((*model.arrays, new, rows)), 3)
    slow, slow_s = best_of(partial(model.conditioned, torch.tensor(new[:few]), torch.tensor(rows[:, :few]).long()), 3)
    fast_s, slow_s = fast_s / queries, slow_s / few
    rate = 1e-9 * (m**3 / 3 + 2 * m**2 + 1.5 * d * m**2) / fast_s
    return {
        "neighbours": m,
        "fast µs": 1e6 * fast_s,
        "torch µs": 1e6 * slow_s,
        "ratio": slow_s / fast_s,
        "largest difference": max(float(np.abs(fast[i][:few] - slow[i].numpy()).max()) for i in (0, 2)),
        "GFLOP/s": rate,
        "% of matrix multiply": 100 * rate / peak,
    }


def searches(runs: int, d: int, queries: int) -> Row:
    """Microseconds a query for each index, and which one `search="auto"` takes."""
    points, new = torch.from_numpy(np.random.default_rng(0).random((runs, d))), new_points(queries, d)
    scales = points.new_ones(1, d)
    row: Row = {"runs": runs, "inputs": d, "auto takes": choose_search(points, scales)}
    found = {}
    for method, label in {"tree": "tree", "faiss": "FAISS flat", "approximate": "FAISS approximate"}.items():
        found[method], seconds = best_of(partial(NeighborIndex(points, scales, method).search_numpy, new, NEIGHBORS), 3)
        row[f"{label} µs"] = 1e6 * seconds / queries
    row["recall"] = float((found["tree"][..., None] == found["approximate"][..., None, :]).any(-1).mean())
    scipy_search = partial(cKDTree(points.numpy()).query, new, NEIGHBORS, workers=torch.get_num_threads())
    return row | {"cKDTree µs": 1e6 * best_of(scipy_search, 3)[1] / queries}


def prediction_split(emulator: fgp.Emulator, new: np.ndarray) -> list[Row]:
    """Where the time of a prediction goes. The rest is checks, and expanding weights to means and variances."""
    model, unit = emulator.model_, emulator.inputs_.queries(new).numpy()
    total = best_of(lambda: expanded(emulator, new), 3)[1]
    rows, search = best_of(lambda: model.index.search_numpy(unit, model.neighbor_count()), 3)
    kernel = best_of(lambda: local_fast.local_moments((*model.arrays, unit, rows)), 3)[1]
    parts = {"search": search, "kernel": kernel, "rest": total - search - kernel, "all": total}
    return [{"part": name, "µs a query": 1e6 * s / len(new), "%": 100 * s / total} for name, s in parts.items()]


def one_query(emulator: fgp.Emulator, new: np.ndarray) -> Row:
    """The time to predict one point, with its mean and variance."""
    times = [best_of(partial(expanded, emulator, point[None]))[1] for point in new]
    chosen = {"groups": len(emulator.model_.groups), "neighbours": emulator.model_.neighbor_count()}
    return chosen | {"weights": emulator.summary().weights, "median µs": 1e6 * statistics.median(times)}


def start_up(runs: int) -> Row:
    """The start of the second of two processes that do the same; the first fills numba's cache."""
    return [fresh_process("-c", START_UP, runs) for _ in range(2)][1]


def main() -> None:
    """Write kernel.md and kernel.json."""
    arguments = make_parser(__doc__).parse_args()
    quick = arguments.quick
    rates = multiply_rates(100 if quick else 2000)
    solve_sizes = (300, 16) if quick else (20_000, 8000)
    solves = [local_solve(m, *solve_sizes, max(rates.values())) for m in (20, 50, 100, 140)]
    search = [searches(2000, 4, 20)] if quick else [searches(runs, d, 1000) for runs, d in SEARCH_SIZES]
    runs, options = (40, {"neighbors": 10, "groups": "shared"}) if quick else (19_000, {})
    emulator = fgp.Emulator(**options).fit(*fgp.simulators.fronts.ensemble(runs), fgp.simulators.fronts.coords)
    new = new_points(20 if quick else 2000, fgp.simulators.fronts.inputs)
    tables = {
        "Matrix multiply in float64, GFLOP/s": [rates],
        "One local solve": solves,
        "One neighbour query": search,
        f"Predicting {len(new):,} points of fronts from {runs:,} runs": prediction_split(emulator, new),
        "One query of that emulator": [one_query(emulator, new[:500])],
        "A second process, on borehole": [] if quick else [start_up(5000)],
    }
    report(arguments.out, "kernel", tables, NOTES)


if __name__ == "__main__":
    main()
