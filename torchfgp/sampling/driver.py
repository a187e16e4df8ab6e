"""Runs any sampler: when to stop, checkpoints, Ctrl-C, and extending a finished run."""

import contextlib
import dataclasses
import hashlib
import importlib
import json
import time
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from torchfgp import _storage
from torchfgp._checks import generator, require_choice, require_count
from torchfgp._support import load_pyro, progress, sigterm_as_interrupt, warn
from torchfgp._types import ArrayLike, FilePath
from torchfgp.errors import FileError, InputError, TorchfgpWarning
from torchfgp.sampling.algorithm import Algorithm, State
from torchfgp.sampling.run import Run, read_start
from torchfgp.sampling.target import Evaluator, Target

# Name -> (module, class, default budget in evaluations). A gradient costs many plain evaluations.
_ALGORITHMS = {
    "auto": ("auto.sampler", "Auto", 1_000_000),
    "metropolis": ("metropolis", "Metropolis", 400_000),
    "tempered": ("metropolis", "Tempered", 1_000_000),
    "nuts": ("nuts", "NoUTurn", 200_000),
    "svi": ("variational", "Variational", 100_000),
}
SAMPLERS = tuple(_ALGORITHMS)
Sampler = Literal["auto", "metropolis", "tempered", "nuts", "svi"]
_CHECKPOINT_SECONDS = 30.0
_FIRST_CHECK = 200  # draws a chain before convergence is first tested; then after each further quarter


def sample(
    target: Target,
    *,
    sampler: Sampler = "auto",
    chains: int = 8,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    budget: int | None = None,
    checkpoint: FilePath | None = None,
    start: ArrayLike | Run | None = None,
) -> Run:
    """Draw from a posterior. This never warns about the draws: read `Run.problems`. Ctrl-C returns those made so far.

    Args:
        target: The log-density.
        sampler: "auto", "metropolis", "tempered", "nuts" or "svi".
        chains: How many chains run, as one batch.
        warmup: Steps a chain spends adapting (for SVI, optimiser steps). By default the sampler decides.
        draws: Draws a chain. By default sampling goes on until R-hat is at most 1.02, the bulk ESS at least 400 and
            the tail ESS at least 200, or until the budget is spent.
        seed: Decides every random step.
        budget: Likelihood evaluations that the sampler may plan on. It never cuts `warmup` or `draws` short.
        checkpoint: A file that is written twice a minute, at the end and on SIGTERM. If it exists, sampling resumes
            from it and gives the same draws as an unbroken run. A write that fails after the first only warns.
        start: `(..., P)` points near the posterior, such as the draws from before new measurements arrived.

    Returns:
        The draws, with counts of the work and all that `extend` needs.

    Example:
        >>> run = sample(problem.target(), draws=500, seed=1)
    """
    require_choice(sampler, "sampler", SAMPLERS)
    points = None if start is None else read_start(start, target.size)
    settings: dict[str, Any] = {
        "sampler": sampler,
        "chains": require_count(chains, "chains"),
        "warmup": None if warmup is None else require_count(warmup, "warmup", 0),
        "draws": None if draws is None else require_count(draws, "draws"),
        "seed": require_count(seed, "seed", 0),
        "budget": _ALGORITHMS[sampler][2] if budget is None else require_count(budget, "budget"),
        "start": None if points is None else hashlib.sha256(points.tobytes()).hexdigest(),
    }
    driver = _Driver(target, settings, checkpoint)
    if checkpoint is not None and Path(checkpoint).exists():
        driver.restore(_read_checkpoint(checkpoint, settings), f"the checkpoint {checkpoint}")
    else:
        driver.commit(driver.algorithm.begin(points) | {"warm": False}, 0)
    return driver.finish(settings["draws"], settings["budget"])


def extend(
    target: Target, run: Run, *, draws: int | None = None, budget: int | None = None, checkpoint: FilePath | None = None
) -> Run:
    """Carry on a finished or interrupted run exactly as if it had never stopped. `run` is left as it was.

    Args:
        target: The log-density that made `run`.
        run: What `sample` or `extend` returned.
        draws: Further draws a chain. By default an interrupted run is completed, and any other goes on until
            it may stop, as for `sample`.
        budget: Further evaluations allowed where `draws` is left out; by default the run's own budget again.
        checkpoint: A file that is written twice a minute and at the end. If it holds a later stage of `run`, sampling
            resumes from it.

    Returns:
        A new run, whose draws begin with those of `run`.

    Example:
        >>> longer = extend(problem.target(), run, draws=500)
    """
    made, limit = run.draws.shape[1], run.evaluations + run.settings["budget"]
    total = None if draws is None else made + require_count(draws, "draws")
    if draws is None and run.stopped in ("interrupted", "running"):
        total, limit = run.state["goal"]
    if budget is not None:
        limit = run.evaluations + require_count(budget, "budget")
    mark = {} if run.stopped in ("interrupted", "running") else {"extended": True}
    name = "the run"
    if checkpoint is not None and Path(checkpoint).exists():
        saved = _read_checkpoint(checkpoint, run.settings | {"draws": total})
        if _continues(saved, run):
            run, name = saved, f"the checkpoint {checkpoint}"
    driver = _Driver(target, run.settings, checkpoint)
    driver.restore(dataclasses.replace(run, state=run.state | mark), name)
    return driver.finish(total, limit)


def _read_checkpoint(path: FilePath, settings: dict[str, Any]) -> Run:
    run = _storage.load(path)
    if not isinstance(run, Run):
        raise FileError(f"{path} is not a sampler's checkpoint; give checkpoint another path")
    for name, value in settings.items():
        if name not in ("draws", "budget") and run.settings.get(name) != value:
            raise FileError(
                f"the checkpoint {path} was made with a different {name}; use the same arguments, delete the file or "
                "give checkpoint another path"
            )
    if settings["draws"] is not None and run.draws.shape[1] > settings["draws"]:
        raise FileError(
            f"the checkpoint {path} already holds {run.draws.shape[1]} draws a chain; ask for at least as many, or "
            "give checkpoint another path"
        )
    return run


def _continues(later: Run, run: Run) -> bool:
    """Whether `later` is a later stage of `run`."""
    same = later.settings == run.settings and np.array_equal(later.draws[:, : run.draws.shape[1]], run.draws)
    return same and later.evaluations > run.evaluations


def _is_due(made: int) -> bool:
    """Whether convergence is tested after this many draws."""
    due = _FIRST_CHECK
    while due < made:
        due += due // 4
    return due == made


class _Snapshot(NamedTuple):
    """The run after a whole step. One assignment replaces it, so Ctrl-C never sees half a step."""

    state: State
    made: int
    evaluations: int
    failures: int
    generator: Any


class _Driver:
    def __init__(self, target: Target, settings: dict[str, Any], checkpoint: FilePath | None) -> None:
        self.settings, self.checkpoint = settings, checkpoint
        self.evaluate, self.rng = Evaluator(target), generator(settings["seed"], 71)
        load_pyro()
        module, name, _ = _ALGORITHMS[settings["sampler"]]
        kind = getattr(importlib.import_module(f"torchfgp.sampling.{module}"), name)
        self.algorithm: Algorithm = kind(self.evaluate, self.rng, settings)
        self.positions: list[np.ndarray] = []
        self.densities: list[np.ndarray] = []
        self.stopped = "running"
        self.saved_at = time.monotonic()
        self.save_failed = False

    def commit(self, state: State, made: int) -> None:
        counts = self.evaluate.evaluations, self.evaluate.failures
        self.now = _Snapshot(state, made, *counts, self.rng.bit_generator.state)

    def restore(self, run: Run, name: str) -> None:
        position, density = run.state["position"], run.state["density"]
        if position.shape[1] != self.evaluate.size or not self.algorithm.recognises(position, density):
            raise InputError(
                f"{name} belongs to another posterior: the model, measurements or priors have changed; sample afresh, "
                "with the old draws as start"
            )
        self.evaluate.evaluations, self.evaluate.failures = run.evaluations, run.failures
        self.rng.bit_generator.state = json.loads(run.generator)
        self.positions, self.densities = list(run.draws.swapaxes(0, 1)), list(run.log_density.T)
        self.commit(run.state, run.draws.shape[1])

    def finish(self, draws: int | None, budget: int) -> Run:
        from torchfgp.sampling.kernel import BatchKernel

        self.draws = draws
        self.budget = budget
        self._save()  # a path that cannot be written fails before the work, not after it
        with contextlib.nullcontext() if self.checkpoint is None else sigterm_as_interrupt():
            try:
                with progress("Sampling (evaluations)") as self.bar:
                    BatchKernel(self.now.state["position"], self._advance).run()
            except KeyboardInterrupt:
                self.stopped = "interrupted"
            self._save_or_warn()
        return self._result()

    def _advance(self) -> np.ndarray | None:
        before = self.now.evaluations
        for _ in range(self.algorithm.stride):
            state, made = dict(self.now.state), self.now.made
            if not state["warm"]:
                state["warm"] = not self.algorithm.adapt(state)
            elif reason := self._reason_to_stop(made):
                self.stopped = reason
                return None
            elif self._may_restart(made) and self.algorithm.reconsider(state, self._result()):
                state["warm"], made = False, 0
            else:
                self.algorithm.step(state)
                del self.positions[made:], self.densities[made:]  # draws from before a return to warm-up
                self.positions.append(state["position"])
                self.densities.append(state["density"])
                made += 1
            self.commit(state, made)
        self.bar.update(self.now.evaluations - before)
        if time.monotonic() - self.saved_at > _CHECKPOINT_SECONDS:
            self._save_or_warn()
        return self.now.state["position"]

    def _reason_to_stop(self, made: int) -> str | None:
        if self.draws is not None:
            return "draws" if made >= self.draws else None
        spent = self.now.evaluations >= self.budget and made >= 8
        if (spent or _is_due(made)) and self._result()._mixing.sufficient:
            return "converged"
        return "budget" if spent else None

    def _may_restart(self, made: int) -> bool:
        """Draws may be dropped only where the sampler chooses both lengths, and never from a run being extended."""
        free = self.draws is None and self.settings["warmup"] is None
        return free and not self.now.state.get("extended") and _is_due(made)

    def _result(self) -> Run:
        state, made, evaluations, failures, random = self.now
        shape = state["position"].shape
        return Run(
            sampler=self.settings["sampler"],
            draws=np.ascontiguousarray(np.reshape(self.positions[:made], (made, *shape)).swapaxes(0, 1)),
            log_density=np.ascontiguousarray(np.reshape(self.densities[:made], (made, shape[0])).T),
            warmup=state["warmed"],
            evaluations=evaluations,
            failures=failures,
            stopped=self.stopped,
            settings=self.settings,
            state=state | {"goal": (self.draws, self.budget)},
            generator=json.dumps(random),
        )

    def _save(self) -> None:
        if self.checkpoint is not None:
            _storage.save(self._result(), self.checkpoint)
        self.saved_at = time.monotonic()

    def _save_or_warn(self) -> None:
        """The draws matter more than their copy: a failure is reported once, and the next write is tried as usual."""
        try:
            self._save()
        except FileError as error:
            self.saved_at = time.monotonic()
            if not self.save_failed:
                warn(f"the checkpoint is out of date, but no draws are lost: {error}", TorchfgpWarning)
            self.save_failed = True
        else:
            self.save_failed = False
