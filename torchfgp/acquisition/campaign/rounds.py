"""The rounds of a loop: run, fit, judge, and choose the next batch."""

import contextlib
import dataclasses
from dataclasses import dataclass
from typing import Any

from torchfgp._checks import as_numpy
from torchfgp._support import progress
from torchfgp.acquisition.campaign.journal import Journal
from torchfgp.acquisition.campaign.learner import Learner, is_fitted
from torchfgp.acquisition.campaign.outages import outage
from torchfgp.acquisition.campaign.running import ExternalSimulator, Runner
from torchfgp.acquisition.campaign.waves import Waves
from torchfgp.acquisition.picking import Request, pick_runs


@dataclass(eq=False)
class Rounds:
    """The parts of a loop, and its arguments as `learn` describes them."""

    journal: Journal
    learner: Learner
    runner: Runner
    request: Request
    waves: Waves | None
    budget: int
    accuracy: float | None
    batch: int
    seed: int
    _accepted: int = 0  # failures before this row belong to no outage

    def resume(self, retry: bool | None) -> None:
        """Decide which of an earlier call's failed runs are made again."""
        ended = self.journal.outcomes
        failed = self.learner.failures()
        nothing_to_fit = len(ended) - len(failed) < 2 and not is_fitted(self.learner.emulator)
        if retry is False:
            self._accepted = max(ended, default=-1) + 1
            again = []
        else:
            again = list(failed if retry or nothing_to_fit else outage(ended, failed))
        self.learner.retry(again)

    def run(self) -> str:
        """Go on until there is a reason to stop, and return it."""
        with progress("running the simulator", self.budget) as bar:
            bar.update(len(self.journal.outcomes))
            while True:
                if lost := self._make_waiting(bar):
                    self.learner.excused = lost
                    self.learner.absorb()
                    return "outage"
                count = min(self.batch, self.budget - len(self.journal.outcomes))
                if reason := self._reason_to_stop(last=count <= 0):
                    return reason
                self._plan(count)

    def _make_waiting(self, bar: Any) -> range:
        """Make the planned runs that the budget allows, and return the rows of any outage that ended them."""
        ended = self.journal.outcomes
        rows = self.journal.waiting[: max(0, self.budget - len(ended))]
        failed = {row for row, outcome in ended.items() if outcome.failure}
        try:
            with contextlib.closing(self.runner.make(self.journal, rows)) as made:
                for row in made:
                    bar.update()
                    if row in ended and ended[row].failure:
                        failed.add(row)
                        if lost := outage(ended, failed, at_least=self.batch, since=self._accepted):
                            return lost
        finally:
            self._tabulate()
        # Only now can outputs of the wrong shape, as from a file that was cut short, be told from the right ones.
        return outage(ended, self.learner.failures(), at_least=self.batch, since=self._accepted) if rows else range(0)

    def _tabulate(self) -> None:
        simulator = self.runner.simulator
        if isinstance(simulator, ExternalSimulator) and self.journal.folder is not None and self.journal.outcomes:
            simulator._tabulate(self.journal.folder, self.learner.tables())

    def _reason_to_stop(self, last: bool) -> str | None:
        """Bring the emulator and the posterior up to date, and judge them."""
        learner = self.learner
        fitted = learner.absorb(last=last, eager=self.waves is not None)
        if self.waves is not None and self.waves.settled(learner.emulator):
            if fitted:
                return "posterior"
            fitted = learner.absorb(last=True)
            if self.waves.settled(learner.emulator):
                return "posterior"
        if fitted and self.accuracy is not None and learner.history[-1][1] <= self.accuracy:
            return "accuracy"
        return "budget" if last else None

    def _plan(self, count: int) -> None:
        request = self.request
        if self.waves is not None:
            request = dataclasses.replace(request, integration=self.waves.posterior)
        seed = self.seed + (len(self.journal.x) << 32)  # each batch has its own default candidates
        chosen = pick_runs(self.learner.emulator, count, request, seed).x
        if len(chosen) < count:
            raise KeyboardInterrupt
        self.journal.plan(as_numpy(chosen))
