"""Calling the user's simulator, here or on an executor, so that no failure of a run stops the others."""

import abc
import contextlib
import queue
import sys
import traceback
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from torchfgp._checks import as_numpy, as_tensor
from torchfgp._ranges import Level
from torchfgp._types import ArrayLike, Executor
from torchfgp.acquisition.campaign.journal import Journal, Outcome
from torchfgp.ensemble.inputs import InputSpace


class RunTables(NamedTuple):
    """The N runs that have ended, by their numbers."""

    numbers: list[int]
    inputs: dict[str, np.ndarray]  # (N,) for each, with levels by name
    y: np.ndarray  # (N, *shape), NaN where a run failed
    steps: np.ndarray | None  # (D,), of a curve
    names: list[str] | None


class ExternalSimulator(abc.ABC):
    """A simulator that takes its inputs by name, and works in a folder for each run."""

    @abc.abstractmethod
    def _check(self, example: Mapping[str, Level]) -> None:
        """Refuse inputs like these if they cannot be passed on, before any run is spent."""

    @abc.abstractmethod
    def _run(self, values: Mapping[str, Level], number: int, folder: Path | None) -> Outcome:
        """Make one run, in a temporary folder if it is given none."""

    @abc.abstractmethod
    def _stop(self) -> None:
        """End the runs that are under way in this process."""

    @abc.abstractmethod
    def _tabulate(self, folder: Path, tables: RunTables) -> None:
        """Write the runs so far as tables, beside their folders."""


Simulator: TypeAlias = Callable[[Any], ArrayLike] | ExternalSimulator


class _Order(NamedTuple):
    """What an external simulator needs for one run."""

    values: dict[str, Level]
    number: int
    folder: Path | None


def read_result(result: Any) -> Outcome:
    """What a simulator returned. Leading axes of length one are dropped, so a function of batches serves too."""
    y = as_numpy(as_tensor(result, "the simulator's result")).copy()
    while y.shape[:1] == (1,):
        y = y.reshape(y.shape[1:])
    if not y.size:
        return Outcome(None, "it returned no outputs")
    bad = int((~np.isfinite(y)).sum())
    return Outcome(y, f"{bad} of its {y.size} output(s) are NaN or infinite" if bad else None)


def attempt(simulator: Simulator, argument: Any) -> Outcome:
    """Make one run."""
    try:
        if isinstance(simulator, ExternalSimulator):
            return simulator._run(*argument)
        return read_result(simulator(argument))
    except (Exception, SystemExit) as error:
        return Outcome(None, "".join(traceback.format_exception_only(error)).strip())


def by_name(inputs: InputSpace, x: np.ndarray) -> dict[str, Level]:
    """One run (d,) as plain Python values, with levels as the user wrote them."""
    columns = inputs.to_columns(as_tensor(x[None], "the run", inputs.low.device))
    return {name: column.tolist()[0] for name, column in columns.items()}


@dataclass(frozen=True, eq=False)
class Runner:
    """Makes a journal's planned runs."""

    simulator: Simulator
    inputs: InputSpace
    executor: Executor | None

    def make(self, journal: Journal, rows: list[int]) -> Generator[int, None, None]:
        """Record each of the runs `rows` as it ends, and yield its row. Closing the iterator gives up the rest.

        If the executor itself fails, the other results are recorded before its error is raised, and the runs that it
        lost stay planned.
        """
        if self.executor is None:
            for row in rows:
                journal.record(row, attempt(self.simulator, self._argument(journal, row)))
                yield row
            return

        ended: queue.SimpleQueue[int] = queue.SimpleQueue()
        futures: dict[int, Any] = {}
        errors: list[Exception] = []
        options = {"pure": False} if self._client is not None else {}  # or Dask would merge replicates
        try:
            for row in rows:
                futures[row] = self.executor.submit(attempt, self.simulator, self._argument(journal, row), **options)
                futures[row].add_done_callback(lambda _, row=row: ended.put(row))
            for _ in rows:
                row = ended.get()
                errors += _collect(journal, row, futures[row])
                yield row
        finally:
            self._abandon(journal, {row: future for row, future in futures.items() if row not in journal.outcomes})
        if errors:
            errors[0].add_note("The executor failed, not the simulator.")
            raise errors[0]

    @property
    def _client(self) -> Any:
        """The executor, if it is a Dask client."""
        return self.executor if _is_from_dask(self.executor, "Client") else None

    def _argument(self, journal: Journal, row: int) -> Any:
        x = journal.x[row].copy()
        if isinstance(self.simulator, ExternalSimulator):
            folder = None if journal.folder is None else journal.folder / f"run-{row:06d}"
            return _Order(by_name(self.inputs, x), row, folder)
        return by_name(self.inputs, x) if self.inputs.categorical.any() else x

    def _abandon(self, journal: Journal, futures: dict[int, Any]) -> None:
        """Start nothing more, and keep the runs that have succeeded. A failure may be due to the Ctrl-C itself."""
        done = {row: future for row, future in futures.items() if future.done()}
        unfinished = futures.keys() - done.keys()
        for row in unfinished:
            futures[row].cancel()
        if unfinished and isinstance(self.simulator, ExternalSimulator):
            self.simulator._stop()
            if self._client is not None:
                with contextlib.suppress(OSError):  # the cluster may be what failed
                    self._client.run(self.simulator._stop, on_error="ignore")
        for row, future in done.items():
            if not future.cancelled() and future.exception() is None and future.result().failure is None:
                journal.record(row, future.result())


def _collect(journal: Journal, row: int, future: Any) -> list[Exception]:
    """Record an ended future's outcome, or return the executor's error."""
    try:
        outcome = future.result()
    except Exception as error:
        if not _is_from_dask(error, "KilledWorker"):  # its verdict that this very run keeps crashing its worker
            return [error]
        outcome = Outcome(None, "it crashed every Dask worker that tried it")
    journal.record(row, outcome)
    return []


def _is_from_dask(value: object, name: str) -> bool:
    """Whether a value is of one of Dask's classes, without importing it."""
    return isinstance(value, getattr(sys.modules.get("distributed"), name, ()))
