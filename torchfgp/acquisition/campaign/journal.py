"""The record of a loop's runs: a batch is written before it starts, and each result as it arrives."""

import contextlib
import errno
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchfgp import _storage
from torchfgp._types import FilePath
from torchfgp.errors import FileError

_OTHER_BOUNDS = "restore its bounds, or use another folder and pass the old campaign's emulator to keep its runs"


class Outcome(NamedTuple):
    """What came of one run: whatever numbers the simulator returned, and why it failed if it did.

    A program's output file may also give the outputs' `names`, or their `coords`: the steps (D,) of a curve, or other
    points (D, q).
    """

    y: np.ndarray | None
    failure: str | None
    coords: np.ndarray | None = None
    names: list[str] | None = None

    @property
    def steps(self) -> np.ndarray | None:
        return self.coords if self.coords is not None and self.coords.ndim == 1 else None

    @property
    def points(self) -> np.ndarray | None:
        return self.coords if self.steps is None else None


class Journal:
    """Planned runs and their outcomes, in memory and, given a folder, in a file each.

    Args:
        folder: Where the files are.
        labels: The inputs' names.
        ranges: The bounds that the user set, by input, as plain lists. A folder that has others is refused.

    Attributes:
        x: Every planned run (N, d), in order.
        outcomes: What came of the runs that have ended, by row.
        unchecked: The rows of each batch whose file does not record its bounds, as those of format 1 do not.
    """

    def __init__(self, folder: Path | None, labels: list[str], ranges: dict[str, list[Any]]) -> None:
        self.folder = folder
        self._labels = labels
        self._ranges = ranges
        self.x = np.empty((0, len(labels)))
        self.outcomes: dict[int, Outcome] = {}
        self.unchecked: list[range] = []
        if folder is not None:
            self._read(folder)

    @property
    def waiting(self) -> list[int]:
        """The rows that are planned and have no outcome."""
        return [row for row in range(len(self.x)) if row not in self.outcomes]

    def plan(self, x: np.ndarray) -> None:
        """Add a batch of runs (B, d)."""
        self._write("batch", len(self.x), {"x": x, "inputs": self._labels, "ranges": self._ranges})
        self.x = np.concatenate([self.x, x])

    def record(self, row: int, outcome: Outcome) -> None:
        """Add the outcome of a planned run."""
        self._write("run", row, {"x": self.x[row], **outcome._asdict()})
        self.outcomes[row] = outcome

    def forget(self, rows: Iterable[int]) -> None:
        """Drop the outcomes of some runs, which are then waiting again."""
        for row in rows:
            if self.folder is not None:
                _path(self.folder, "run", row).unlink(missing_ok=True)
            del self.outcomes[row]

    def refuse_bounds(self, difference: str) -> FileError:
        """The error for a folder that was made with other bounds."""
        return FileError(f"{self.folder} was made with other bounds: {difference}; {_OTHER_BOUNDS}")

    def _write(self, kind: str, row: int, content: dict[str, Any]) -> None:
        if self.folder is not None:
            _storage.save(content, _path(self.folder, kind, row))

    def _read(self, folder: Path) -> None:
        for row, path, batch in _files(folder, "batch", {"x", "inputs"}):
            if batch["inputs"] != self._labels:
                raise FileError(f"{path} has the inputs {batch['inputs']}, not {self._labels}; use another folder")
            if row != len(self.x):
                raise FileError(f"{folder} lacks the batch that starts at run {len(self.x)}; restore its file")
            for label, then in batch.get("ranges", {}).items():
                if self._ranges.get(label, then) != then:
                    raise self.refuse_bounds(f"{label} had {then}, and now has {self._ranges[label]}")
            self.x = np.concatenate([self.x, batch["x"]])
            if "ranges" not in batch:
                self.unchecked.append(range(row, len(self.x)))
        for row, path, run in _files(folder, "run", {"x", "y", "failure"}):
            if row >= len(self.x) or not np.array_equal(run["x"], self.x[row]):
                raise FileError(f"{path} belongs to no batch in its folder; restore the batch's file, or remove it")
            self.outcomes[row] = Outcome(run["y"], run["failure"], run.get("coords"), run.get("names"))


def _path(folder: Path, kind: str, row: int) -> Path:
    return folder / f"{kind}-{row:06d}.safetensors"


def _files(folder: Path, kind: str, keys: set[str]) -> Iterator[tuple[int, Path, dict[str, Any]]]:
    """The first row, the path and the content of each file of one kind, in order."""
    matches = ((re.fullmatch(rf"{kind}-(\d+)\.safetensors", path.name), path) for path in folder.iterdir())
    for row, path in sorted((int(match[1]), path) for match, path in matches if match):
        content = _storage.load(path)
        if not isinstance(content, dict) or not keys <= content.keys():
            raise FileError(f"{path} was not written by learn; move it away, or use another folder")
        yield row, path, content


@contextlib.contextmanager
def open_journal(folder: FilePath | None, labels: list[str], ranges: dict[str, list[Any]]) -> Iterator[Journal]:
    """The journal in a folder, which is made if need be and locked against other processes."""
    if folder is None:
        yield Journal(None, labels, ranges)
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
        yield Journal(path, labels, ranges)
