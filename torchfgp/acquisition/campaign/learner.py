"""Keeping an emulator in step with a journal of runs."""

import collections
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import CPU, as_numpy, as_tensor
from torchfgp.acquisition.campaign.journal import Journal
from torchfgp.acquisition.region import read_bounds
from torchfgp.emulators import Emulator
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Campaign:
    """What `learn` returns.

    Attributes:
        emulator: The emulator, with every run that succeeded. It is unfitted if Ctrl-C came before the first fit.
        x: The runs that ended (runs, inputs), in the order in which they were planned.
        y: Their outputs (runs, *shape), NaN where a run failed.
        failures: Why each failed run failed, by its row of `x`.
        history: For each fit in this call, how many runs had ended and the leave-one-out RMSE.
        stopped: "budget", "accuracy", "interrupted" or "error".
    """

    emulator: Emulator
    x: Tensor
    y: Tensor
    failures: dict[int, str]
    history: list[tuple[int, float]]
    stopped: str

    def __repr__(self) -> str:
        error = f", leave-one-out RMSE {self.history[-1][1]:.3g}" if self.history else ""
        return f"Campaign({len(self.x)} runs, {len(self.failures)} failed{error}, stopped: {self.stopped})"


class Learner:
    """A copy of the user's emulator, and which of a journal's runs it has seen.

    Attributes:
        given: The runs of a fitted emulator, or None.
        history: As in `Campaign`.
    """

    def __init__(self, emulator: Emulator, bounds: Any, coords: Any, refit_every: int | None) -> None:
        if not isinstance(emulator, Emulator):
            raise InputError(f"emulator must be an Emulator, not a {type(emulator).__name__}")
        self.emulator, self._coords, self._refit_every = emulator.clone(), coords, refit_every
        self.given = emulator.runs_ if hasattr(emulator, "runs_") else None
        self.history: list[tuple[int, float]] = []
        self._shape: tuple[int, ...] | None = None
        self._seen: set[int] = set()
        self._inherited: set[int] = set()  # rows that are among the given runs too
        self._fitted = 0  # how many of the journal's runs the last fit had
        if self.given is None:
            self.inputs = _input_space(bounds)
        elif self.given.whole:
            vars(self.emulator).update(vars(emulator))
            self.inputs, self._shape = emulator.inputs_, emulator.outputs_.shape
        else:
            raise InputError("emulator does not remember all its outputs, so it cannot be refitted; use suggest")

    def follow(self, journal: Journal) -> None:
        """Set the journal. A fitted emulator may already hold some of its runs, from an earlier call."""
        self._journal = journal
        if self.given is not None:
            known = {run.tobytes() for run in as_numpy(torch.cat([self.given.x, self.given.failed_x]))}
            self._inherited = {row for row in journal.outcomes if journal.x[row].tobytes() in known}
            self._seen = set(self._inherited)

    def absorb(self, last: bool) -> bool:
        """Give the emulator the runs that have ended. Returns whether it is now fitted to all of them."""
        new = len(self._journal.outcomes) - self._fitted
        if hasattr(self.emulator, "model_"):
            due = last or new >= (self._refit_every or (len(self.emulator.runs_.x) - new) / 5)
            if self.given is not None or not due:
                self.update()
            if new and not due:
                return False
        if self.given is None:  # the journal has every run, even where the emulator has room for only some
            self._fit()
        elif new:
            self.emulator.refit()
        self._fitted = len(self._journal.outcomes)
        self.history.append((self._fitted, self.emulator.summary().rmse))
        return True

    def update(self) -> None:
        """Add the unseen runs to a fitted emulator."""
        if hasattr(self.emulator, "model_"):
            if good := sorted(self._journal.outcomes.keys() - self._seen - self._failures().keys()):
                self.emulator.update(self._journal.x[good], self._outputs(good))
            self._mark_failures()

    def campaign(self, stopped: str) -> Campaign:
        """The result so far."""
        rows, why = sorted(self._journal.outcomes), self._failures()
        failures = {at: why[row] for at, row in enumerate(rows) if row in why}
        x, y = (as_tensor(part, "runs", self.emulator.device) for part in (self._journal.x[rows], self._outputs(rows)))
        return Campaign(self.emulator, x, y, failures, self.history, stopped)

    def _fit(self) -> None:
        failures = self._failures()
        good = sorted(self._journal.outcomes.keys() - failures.keys())
        if len(good) < 2:
            raise InputError(
                f"only {len(good)} of the first {len(self._journal.outcomes)} runs succeeded, and an emulator needs "
                "two; mend the simulator, the bounds or the first design, and start in a new folder. The first "
                f"failure: {next(iter(failures.values()), 'none')}"
            )
        x: Any = self._journal.x[good]
        if self.inputs.names is not None:
            import pandas as pd

            x = pd.DataFrame(x, columns=self.inputs.names)
        before = vars(self.emulator).get("runs_")
        try:
            self.emulator.fit(x, self._outputs(good), self._coords, warm_start=True)
        finally:  # an interrupted fit may keep a model too
            if vars(self.emulator).get("runs_") is not before:
                self._mark_failures()

    def _failures(self) -> dict[int, str]:
        """Why runs failed, by row. The right shape is the commonest among the first runs that return numbers."""
        outcomes = sorted(self._journal.outcomes.items())
        shapes = {row: y.shape for row, (y, failure) in outcomes if y is not None and failure is None}
        if self._shape is None and shapes:
            self._shape = collections.Counter(shapes.values()).most_common(1)[0][0]
        return {
            row: failure or f"its outputs have shape {shapes[row]}, not {self._shape}"
            for row, (_, failure) in outcomes
            if failure or _squeezed(shapes[row]) != _squeezed(self._shape or ())
        }

    def _outputs(self, rows: list[int]) -> np.ndarray:
        """(rows, *shape), with NaN for the failed runs."""
        failures = self._failures()
        y = np.full((len(rows), *(self._shape or ())), np.nan)
        for at, row in enumerate(rows):
            if row not in failures:
                y[at] = np.asarray(self._journal.outcomes[row].y).reshape(y.shape[1:])
        return y

    def _mark_failures(self) -> None:
        """Tell the emulator of the failed runs, so that no suggestion goes back to them."""
        runs, given, failures = self.emulator.runs_, self.given, self._failures()
        own = sorted(self._journal.outcomes.keys() - self._inherited)
        failed_x = runs.x.new_tensor(self._journal.x[[row for row in own if row in failures]])
        failed_rows = [at for at, row in enumerate(own) if row in failures]
        if given is not None:
            failed_x = torch.cat([given.failed_x, failed_x])
            failed_rows = given.failed_rows + [len(given.x) + len(given.failed_x) + at for at in failed_rows]
        self.emulator.runs_ = dataclasses.replace(runs, failed_x=failed_x, failed_rows=failed_rows)
        self.emulator.summary_ = dataclasses.replace(self.emulator.summary_, failed_rows=failed_rows)
        self._seen = set(self._journal.outcomes)


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _input_space(bounds: Any) -> InputSpace:
    """The inputs that `bounds` describes."""
    if bounds is None:
        raise InputError("bounds is missing; pass a (low, high) row for each input, or a fitted emulator")
    named = isinstance(bounds, Mapping) and all(isinstance(key, str) for key in bounds)
    count = len(bounds) if isinstance(bounds, Mapping) else len(torch.atleast_2d(as_tensor(bounds, "bounds")))
    zero = torch.zeros(count, dtype=torch.float64, device=CPU)
    low, high = read_bounds(bounds, InputSpace(zero, zero, list(bounds) if named else None)).T
    if not (high > low).any():
        raise InputError("bounds leaves no input free to vary; pass (low, high) with low < high")
    return InputSpace(low, high, list(bounds) if named else None)
