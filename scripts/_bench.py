"""What the benchmark scripts share: timing, tables, a description of the machine, and fresh processes."""

import argparse
import contextlib
import json
import math
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil
import torch

import torchfgp as fgp

Result = TypeVar("Result")
Row = dict[str, Any]


def make_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every benchmark takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"), help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="check that the script runs; the figures mean nothing")
    return parser


def best_of(work: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """What `work` returns, and the fewest seconds that it took."""
    seconds = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds = min(seconds, time.perf_counter() - start)
    return result, seconds


def expanded(emulator: fgp.Emulator, x: Any) -> Any:
    """A prediction with its mean and variance worked out, so that a timing includes them."""
    prediction = emulator.predict(x)
    _ = prediction.mean, prediction.variance
    return prediction


def warm_up(*emulators: fgp.Emulator) -> None:
    """Keep compilation and lazy imports out of the timings, for exact and local GPs, curves and scalars."""
    for emulator in emulators:
        for simulator, runs in ((fgp.simulators.spill, 100), (fgp.simulators.borehole, 3000)):
            x, y = simulator.ensemble(runs)
            expanded(emulator.clone().fit(x, y), x[:50])


def new_points(count: int, inputs: int) -> np.ndarray:
    """Uniform test points (count, inputs), independent of every ensemble."""
    return np.random.default_rng([0, 1]).random((count, inputs))


def machine() -> str:
    """One sentence on the hardware, the threads and the versions."""
    processor = _system_value("/proc/cpuinfo", "model name") or platform.processor() or platform.machine()
    return (
        f"{processor}, {os.cpu_count()} logical cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"{platform.system()}; {torch.get_num_threads()} thread(s); Python {platform.python_version()}, "
        f"torch {torch.__version__}, NumPy {np.__version__}."
    )


def table(rows: Sequence[Row]) -> str:
    """A Markdown table with a column for every key, and numbers to three significant figures."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(key, "")) for key in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report(out: Path, name: str, tables: dict[str, list[Row]], notes: str = "") -> None:
    """Print titled tables, and write them to `name`.md and, unrounded, to `name`.json."""
    parts = [f"## {title}\n\n{table(rows)}" for title, rows in tables.items() if rows]
    text = "\n\n".join(filter(None, [*parts, notes, f"Machine: {machine()}"])) + "\n"
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text(text, encoding="utf-8")
    (out / f"{name}.json").write_text(json.dumps({"machine": machine(), "tables": tables}, indent=1) + "\n")
    print(text)


def fresh_process(*arguments: object, python: object = sys.executable, timeout: float | None = None) -> Row:
    """Run Python with as many threads as torch has here, and return the JSON object that it prints last.

    If the process fails, the result is {"failed": the reason}.
    """
    pools = ("OMP", "MKL", "OPENBLAS", "NUMBA")
    environment = os.environ | {f"{pool}_NUM_THREADS": str(torch.get_num_threads()) for pool in pools}
    command = [str(part) for part in (python, *arguments)]
    try:
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=timeout)
    except (OSError, subprocess.TimeoutExpired) as error:
        return {"failed": str(error) if isinstance(error, OSError) else f"not finished after {timeout:g} s"}
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        return {"failed": f"exit code {done.returncode}: {done.stderr.strip().rpartition(chr(10))[2][:200]}"}
    return json.loads(done.stdout.splitlines()[-1])


def watch_memory() -> Callable[[], float]:
    """A function that gives this process's peak resident memory, in MB above what it holds now."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Linux forgets the peak so far; elsewhere it still counts
    baseline = psutil.Process().memory_info().rss
    return lambda: (_peak_bytes() - baseline) / 1e6


def _peak_bytes() -> int:
    if peak := _system_value("/proc/self/status", "VmHWM"):  # ru_maxrss would include the parent's peak on Linux
        return 1024 * int(peak.split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _system_value(path: str, key: str) -> str:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), "")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value.replace("|", "\\|")
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 999.5 else f"{value:#.3g}".rstrip(".")
