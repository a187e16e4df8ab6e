"""The record of a loop's runs: a batch is written before it starts, and each result as it arrives."""

import contextlib
import errno
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchfgp import _storage
from torchfgp.errors import FileError


class Outcome(NamedTuple):
    """What came of one run: whatever numbers the simulator returned, and why it failed if it did."""

    y: np.ndarray | None
    failure: str | None


class Journal:
    """Planned runs and their outcomes, in memory and, given a folder, in a file each.

    Attributes:
        x: Every planned run (N, d), in order.
        outcomes: What came of the runs that have ended, by row.
    """

    def __init__(self, folder: Path | None, labels: list[str]) -> None:
        self._folder, self._labels = folder, labels
        self.x = np.empty((0, len(labels)))
        self.outcomes: dict[int, Outcome] = {}
        if folder is not None:
            self._read(folder)

    @property
    def waiting(self) -> list[int]:
        """The rows that are planned and have no outcome."""
        return [row for row in range(len(self.x)) if row not in self.outcomes]

    def plan(self, x: np.ndarray) -> None:
        """Add a batch of runs (B, d)."""
        self._write("batch", len(self.x), {"x": x, "inputs": self._labels})
        self.x = np.concatenate([self.x, x])

    def record(self, row: int, outcome: Outcome) -> None:
        """Add the outcome of a planned run."""
        self._write("run", row, {"x": self.x[row], **outcome._asdict()})
        self.outcomes[row] = outcome

    def _write(self, kind: str, row: int, content: dict[str, Any]) -> None:
        if self._folder is not None:
            _storage.save(content, self._folder / f"{kind}-{row:06d}.safetensors")

    def _read(self, folder: Path) -> None:
        for row, path, batch in _files(folder, "batch", {"x", "inputs"}):
            if batch["inputs"] != self._labels:
                raise FileError(f"{path} has the inputs {batch['inputs']}, not {self._labels}; use another folder")
            if row != len(self.x):
                raise FileError(f"{folder} lacks the batch that starts at run {len(self.x)}; restore its file")
            self.x = np.concatenate([self.x, batch["x"]])
        for row, path, run in _files(folder, "run", {"x", "y", "failure"}):
            if row >= len(self.x) or not np.array_equal(run["x"], self.x[row]):
                raise FileError(f"{path} belongs to no batch in its folder; restore the batch's file, or remove it")
            self.outcomes[row] = Outcome(run["y"], run["failure"])


def _files(folder: Path, kind: str, keys: set[str]) -> Iterator[tuple[int, Path, dict[str, Any]]]:
    matches = ((re.fullmatch(rf"{kind}-(\d+)\.safetensors", path.name), path) for path in folder.iterdir())
    for row, path in sorted((int(match[1]), path) for match, path in matches if match):
        content = _storage.load(path)
        if not isinstance(content, dict) or not keys <= content.keys():
            raise FileError(f"{path} was not written by learn; move it away, or use another folder")
        yield row, path, content


@contextlib.contextmanager
def open_journal(folder: str | os.PathLike[str] | None, labels: list[str]) -> Iterator[Journal]:
    """The journal in a folder, which is made if need be and locked against other processes."""
    if folder is None:
        yield Journal(None, labels)
        return
    path = Path(folder).absolute()  # a simulator may change the working directory
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = (path / ".lock").open("a")
    except OSError as error:
        raise FileError(f"cannot write in {path}: {error.strerror}; choose a writable folder") from error
    with lock:
        if sys.platform != "win32":
            import fcntl

            try:  # unlike flock, this ends with the process even if its forked workers live on
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EAGAIN):  # anything else is a file system without locks
                    raise FileError(f"another loop is running in {path}; wait for it, or use another folder") from None
        yield Journal(path, labels)
