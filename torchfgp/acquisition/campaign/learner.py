"""Keeping an emulator in step with a journal of runs."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor
from torchfgp.acquisition.campaign.journal import Journal
from torchfgp.acquisition.campaign.results import Layout, arranged, misfit, usual_layout
from torchfgp.acquisition.campaign.running import RunTables
from torchfgp.bases import PCA
from torchfgp.emulators import Emulator
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.errors import InputError

_REFIT_GROWTH = 0.2  # the share by which the ensemble grows between fits
_NETWORK_GROWTH = 1.0  # and between the fits that may train a network
# The default basis drops what is small beside the error everywhere, which is not small beside that among crowded runs.
_WHOLE_BASIS = PCA(variance=1 - 1e-10)


@dataclass(frozen=True, eq=False, repr=False)
class Campaign:
    """What `learn` returns.

    Attributes:
        emulator: The emulator, with every run that succeeded. It is unfitted if Ctrl-C came before the first fit.
        x: The runs that ended (runs, inputs), in the order in which they were planned.
        y: Their outputs (runs, *shape), NaN where a run failed.
        failures: Why each failed run failed, by its row of `x`.
        history: For each fit in this call, how many runs had ended and the held-out RMSE.
        stopped: "budget", "accuracy", "posterior" (the emulator no longer limits it), "outage", "interrupted" or
            "error".
        posterior: With `calibrate`, the last posterior that was sampled to its end.
    """

    emulator: Emulator
    x: Tensor
    y: Tensor
    failures: dict[int, str]
    history: list[tuple[int, float]]
    stopped: str
    posterior: Any = None

    def __repr__(self) -> str:
        error = f", held-out RMSE {self.history[-1][1]:.3g}" if self.history else ""
        return f"Campaign({len(self.x)} runs, {len(self.failures)} failed{error}, stopped: {self.stopped})"


class Learner:
    """A copy of the user's emulator, and which of a journal's runs it has seen.

    Attributes:
        emulator: The copy.
        history: As in `Campaign`.
        excused: The rows of an outage. They say nothing of their inputs, so the emulator is not told of them.
    """

    def __init__(
        self, emulator: Emulator, inputs: InputSpace, journal: Journal, coords: Any, refit_every: int | None
    ) -> None:
        self.emulator = emulator.clone()
        self.history: list[tuple[int, float]] = []
        self.excused = range(0)
        self._inputs = inputs
        self._journal = journal
        self._coords = coords
        self._refit_every = refit_every
        self._given = emulator.runs_ if is_fitted(emulator) else None
        self._layout: Layout | None = None
        self._inherited: set[int] = set()  # rows that are among the given runs too
        self._at_last_fit = 0  # how many of the journal's runs had ended
        self._at_last_full_fit = 0  # how many runs the emulator had when it last could train a network
        if self._given is not None:
            vars(self.emulator).update(vars(emulator))
            outputs = emulator.outputs_
            self._layout = Layout(outputs.shape, _steps(outputs.coords), outputs.names)
            self._at_last_full_fit = len(self._given.x)
            known = {run.tobytes() for run in as_numpy(self._given.x)}
            known_failures = {run.tobytes() for run in as_numpy(self._given.failed_x)}
            for row, outcome in journal.outcomes.items():
                if journal.x[row].tobytes() in (known_failures if outcome.failure else known | known_failures):
                    self._inherited.add(row)
        self._seen = set(self._inherited)

    @property
    def has_network(self) -> bool:
        return is_fitted(self.emulator) and self.emulator.model_.learnt_mean is not None

    def keep_whole_basis(self) -> None:
        """Have later fits keep every component, unless the user chose a basis or the simulator proves noisy."""
        if self.emulator.basis is None:
            self.emulator.basis = _WHOLE_BASIS

    def absorb(self, *, last: bool = False, eager: bool = False) -> bool:
        """Give the emulator the runs that have ended. Returns whether it is now fitted to all of them.

        Args:
            last: Fit now, with all the effort that the emulator's options ask for.
            eager: Fit now, unless that would train a network again before its time.
        """
        new = len(self._journal.outcomes) - self._at_last_fit
        if not is_fitted(self.emulator):
            self._fit(full=True)
            return True
        if self._given is not None:
            self.update()
        size = len(self.emulator.runs_.x) + len(self._journal.outcomes) - len(self._seen)
        network_is_due = last or size >= (1 + _NETWORK_GROWTH) * self._at_last_full_fit
        if self._refit_every is not None:
            fit_is_due = last or new >= self._refit_every
        elif self.has_network:
            fit_is_due = network_is_due
        else:
            fit_is_due = last or eager or new >= _REFIT_GROWTH * (size - new)

        if not new:
            self.history = self.history or [(self._at_last_fit, self.emulator.summary().rmse)]
        elif fit_is_due:
            self._fit(full=network_is_due or self.has_network)
        else:
            self.update()
        return fit_is_due or not new

    def update(self) -> None:
        """Add the unseen runs to a fitted emulator."""
        if not is_fitted(self.emulator):
            return
        good = sorted(self._journal.outcomes.keys() - self._seen - self.failures().keys())
        if good:
            self.emulator.update(self._journal.x[good], self._outputs(good))
        self._mark_failures()

    def failures(self) -> dict[int, str]:
        """Why runs failed, by row. The right layout is that of most of the first runs that return numbers."""
        outcomes = dict(sorted(self._journal.outcomes.items()))
        layout = self._layout = self._layout or usual_layout(list(outcomes.values()), _steps(self._coords))
        reasons = {row: outcome.failure or misfit(outcome, layout or Layout(())) for row, outcome in outcomes.items()}
        return {row: reason for row, reason in reasons.items() if reason}

    def retry(self, rows: list[int]) -> None:
        """Have failed runs made again."""
        self._journal.forget(rows)
        self._inherited -= set(rows)
        self._seen -= set(rows)
        if self._given is None:
            self._layout = None

    def campaign(self, stopped: str, posterior: Any) -> Campaign:
        """The result so far."""
        rows = sorted(self._journal.outcomes)
        reasons = self.failures()
        failures = {at: reasons[row] for at, row in enumerate(rows) if row in reasons}
        x = as_tensor(self._journal.x[rows], "runs", self.emulator.device)
        y = as_tensor(self._outputs(rows), "runs", self.emulator.device)
        return Campaign(self.emulator, x, y, failures, self.history, stopped, posterior)

    def tables(self) -> RunTables:
        """The runs so far, by name."""
        rows = sorted(self._journal.outcomes)
        y = self._outputs(rows)
        layout = self._layout or Layout(())
        return RunTables(rows, self._inputs.to_columns(self._journal.x[rows]), y, layout.steps, layout.names)

    def _fit(self, full: bool) -> None:
        """Fit to every run. Only a `full` fit may train a network."""
        emulator = self.emulator
        effort = emulator.effort
        before = vars(emulator).get("runs_")
        try:
            emulator.effort = effort if full else "quick"
            if self._given is None:  # the journal has every run, even where the emulator has room for only some
                emulator.fit(*self._ensemble(), warm_start=True)
            else:
                emulator.refit()
        finally:  # an interrupted fit may keep a model too
            emulator.effort = effort
            if vars(emulator).get("runs_") is not before:
                self._mark_failures()
        if emulator.basis is _WHOLE_BASIS and emulator.summary().noise_sd:
            emulator.basis = None  # its last components are only noise
        self._at_last_fit = len(self._journal.outcomes)
        if full:
            self._at_last_full_fit = len(emulator.runs_.x)
        self.history.append((self._at_last_fit, emulator.summary().rmse))

    def _ensemble(self) -> tuple[Any, Any, Any]:
        """The inputs, outputs and coordinates of the runs that succeeded, as `fit` takes them."""
        failures = self.failures()
        good = sorted(self._journal.outcomes.keys() - failures.keys())
        if len(good) < 2 or self._layout is None:
            raise InputError(
                f"only {len(good)} of the first {len(self._journal.outcomes)} runs succeeded, and an emulator needs "
                "two; mend the simulator and call again, which retries them, or go on past them with retry=False. "
                f"The first failure: {next(iter(failures.values()), 'none')}"
            )
        x = self._inputs.labelled(self._inputs.low.new_tensor(self._journal.x[good]))
        y: Any = self._outputs(good)
        if self._layout.names is not None and self._coords is None:
            import pandas as pd

            y = pd.DataFrame(y.reshape(len(y), -1), columns=self._layout.names)
        own_coords = self._layout.points if self._layout.steps is None else self._layout.steps
        return x, y, own_coords if self._coords is None else self._coords

    def _outputs(self, rows: list[int]) -> np.ndarray:
        """(rows, *shape), with NaN for the failed runs."""
        failures = self.failures()
        layout = self._layout or Layout(())
        y = np.full((len(rows), *layout.shape), np.nan)
        for at, row in enumerate(rows):
            if row not in failures:
                y[at] = arranged(self._journal.outcomes[row], layout)
        return y

    def _mark_failures(self) -> None:
        """Tell the emulator of the failed runs, so that no suggestion goes back to them."""
        runs = self.emulator.runs_
        failures = self.failures()
        own = sorted(self._journal.outcomes.keys() - self._inherited - set(self.excused))
        failed_x = runs.x.new_tensor(self._journal.x[[row for row in own if row in failures]])
        failed_rows = [at for at, row in enumerate(own) if row in failures]
        ids = None
        if self._given is not None:
            earlier = len(self._given.x) + len(self._given.failed_x)
            failed_x = torch.cat([self._given.failed_x, failed_x])
            failed_rows = self._given.failed_rows + [earlier + at for at in failed_rows]
            if self._given.ids is not None:
                ids = self._given.ids + [f"row {row}" for row in range(earlier, len(runs.x) + len(failed_rows))]
        self.emulator.runs_ = dataclasses.replace(runs, failed_x=failed_x, failed_rows=failed_rows, ids=ids)
        self.emulator.summary_ = dataclasses.replace(self.emulator.summary_, failed_rows=failed_rows)
        self._seen = set(self._journal.outcomes)


def is_fitted(emulator: Emulator) -> bool:
    """Whether an emulator has a model."""
    return "model_" in vars(emulator)


def _steps(coords: Any) -> np.ndarray | None:
    """Coordinates as the steps (D,) of a curve, if that is what they are."""
    if coords is None or isinstance(coords, tuple | dict):
        return None
    points = as_numpy(as_tensor(coords, "coords"))
    return points.reshape(-1) if points.shape[1:] in ((), (1,)) else None
