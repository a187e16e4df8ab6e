"""Calling the user's simulator, here or on an executor, so that no failure of a run stops the others."""

import queue
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from torchfgp._checks import as_numpy, as_tensor
from torchfgp.acquisition.campaign.journal import Journal, Outcome

Simulator = Callable[[np.ndarray], Any]


def attempt(simulator: Simulator, x: np.ndarray) -> Outcome:
    """Make one run (d,). Leading axes of length one are dropped, so a function of batches serves too."""
    try:
        y = as_numpy(as_tensor(simulator(x.copy()), "the simulator's result")).copy()
    except (Exception, SystemExit) as error:
        return Outcome(None, "".join(traceback.format_exception_only(error)).strip())
    while y.shape[:1] == (1,):
        y = y.reshape(y.shape[1:])
    if not y.size:
        return Outcome(None, "it returned no outputs")
    bad = int((~np.isfinite(y)).sum())
    return Outcome(y, f"{bad} of its {y.size} output(s) are NaN or infinite" if bad else None)


def run_waiting(simulator: Simulator, journal: Journal, rows: list[int], executor: Any, bar: Any) -> None:
    """Make the journal's planned runs `rows`, recording each as it ends.

    If the executor itself fails, the other results are recorded before its error is raised, and the runs that it lost
    stay planned.
    """
    if executor is None:
        for row in rows:
            journal.record(row, attempt(simulator, journal.x[row]))
            bar.update()
        return
    ended: queue.SimpleQueue[int] = queue.SimpleQueue()
    futures: dict[int, Any] = {}
    errors: list[Exception] = []
    options = {"pure": False} if hasattr(executor, "scatter") else {}  # or Dask would merge replicates
    try:
        for row in rows:
            futures[row] = executor.submit(attempt, simulator, journal.x[row], **options)
            futures[row].add_done_callback(lambda _, row=row: ended.put(row))
        for _ in rows:
            row = ended.get()
            errors += _collect(journal, row, futures[row])
            bar.update()
    finally:
        _abandon(journal, {row: future for row, future in futures.items() if row not in journal.outcomes})
    if errors:
        errors[0].add_note("The executor failed, not the simulator.")
        raise errors[0]


def _collect(journal: Journal, row: int, future: Any) -> list[Exception]:
    """Record an ended future's outcome, or return the executor's error."""
    try:
        outcome = future.result()
    except Exception as error:
        if type(error).__name__ != "KilledWorker":  # Dask's verdict that this very run keeps crashing its worker
            return [error]
        outcome = Outcome(None, "it crashed every Dask worker that tried it")
    journal.record(row, outcome)
    return []


def _abandon(journal: Journal, futures: dict[int, Any]) -> None:
    """Start nothing more, and keep the runs that have succeeded. A failure may be due to the Ctrl-C itself."""
    done = {row: future for row, future in futures.items() if future.done()}
    for row in futures.keys() - done.keys():
        futures[row].cancel()
    for row, future in done.items():
        if not future.cancelled() and future.exception() is None and future.result().failure is None:
            journal.record(row, future.result())
