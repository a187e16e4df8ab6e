"""A study that drives its simulator: in waves that follow the posterior, if it has measurements."""

import concurrent.futures
import warnings
from pathlib import Path
from typing import Any

from torchfgp import acquisition
from torchfgp._names import positions, require_positions
from torchfgp._ranges import read_ranges
from torchfgp.cli import _calibrate, _data, _fit
from torchfgp.cli._job import Job
from torchfgp.cli._settings import Settings
from torchfgp.emulators import Emulator
from torchfgp.errors import InputError
from torchfgp.programs import Program, RunError

_PROGRAM_KEYS = ("output", "template", "stdin", "read", "timeout")
_LOOP_KEYS = ("budget", "batch", "accuracy", "retry")
_ENDINGS = {
    "budget": "the budget is spent; raise it and run the study again to go on",
    "accuracy": "the emulator has reached the accuracy that was asked for",
    "posterior": "the emulator no longer limits the posterior",
}


def run_waves(job: Job, start: Any, steps: dict[str, Settings], out: Path) -> tuple[Any, Any]:
    """Make the runs in `out`/runs, resuming from any that are there, and write the emulator and any posterior.

    Args:
        job: The invocation.
        start: A fitted emulator whose runs to add to, or None.
        steps: The study's sections.
        out: The folder for the results.

    Returns:
        The emulator, and the posterior or None.
    """
    settings = steps["simulator"]
    ranges = steps["design"]["ranges"]
    fit = steps.get("fit") or {}
    emulator = _fit.make(job, fit) if start is None else start
    if not isinstance(emulator, Emulator):
        raise InputError("[simulator] needs the default, flagp or scaled-vecchia method, since it chooses runs with it")
    program = Program(settings["command"], here=job.folder, **{key: settings[key] for key in _PROGRAM_KEYS})
    for path in program.files:
        job.reads(path)
    waves = _Calibration(job, steps["calibrate"], ranges) if "calibrate" in steps else None
    saved = job.writes(out / "emulator.fgp")

    campaign = acquisition.learn(
        program,
        ranges,
        initial=steps["design"]["n"],
        emulator=emulator,
        coords=_data.read_coords(job, fit["coords"]) if fit.get("coords") else None,
        executor=_executor(job, settings["workers"]),
        folder=out / "runs",
        seed=job.seed,
        calibrate=waves,
        **{key: settings[key] for key in _LOOP_KEYS},
    )
    if campaign.history:
        campaign.emulator.save(saved)
    if campaign.stopped == "interrupted":
        job.show_warning(f"the runs so far are in {out / 'runs'}; the same command resumes from them")
        raise KeyboardInterrupt
    if campaign.stopped == "outage":
        raise RunError("the simulator has stopped working; once it is mended, the same command retries and goes on")

    job.say(f"{len(campaign.x)} run(s) in {out / 'runs'}; {_ENDINGS[campaign.stopped]}")
    job.say(campaign.emulator.summary())
    if campaign.posterior is not None:
        _calibrate.write(job, campaign.posterior, out)
    return campaign.emulator, campaign.posterior


def _executor(job: Job, workers: int) -> Any:
    """The cluster, or threads that each wait for a process."""
    if job.executor is not None or workers == 1:
        return job.executor
    return job.cleanup.enter_context(concurrent.futures.ThreadPoolExecutor(workers))


class _Calibration:
    """The study's [calibrate] section as a function of an emulator, which reports each wave in a line."""

    def __init__(self, job: Job, settings: Settings, ranges: Settings) -> None:
        if settings["checkpoint"] is not None:
            raise InputError("checkpoint cannot be used with [simulator], since each wave has a new posterior")
        self._job = job
        self._settings = settings
        self._ranges = ranges
        self._priors: Settings | None = None

    def __call__(self, emulator: Emulator) -> Any:
        if self._priors is None:
            self._priors = self._priors_of_the_ranges(emulator) | (self._settings["priors"] or {})
        posterior = _calibrate.sample(self._job, emulator, self._settings | {"priors": self._priors})
        if not posterior.interrupted:
            narrowing = max(posterior.verdicts.limit.narrowing.values(), default=1.0)
            runs = emulator.summary().runs
            self._job.say(f"{runs} runs: a perfect emulator would narrow the posterior up to {narrowing:,.1f} times")
        return posterior

    def _priors_of_the_ranges(self, emulator: Emulator) -> Settings:
        """A prior over its whole range for each real parameter that has none. The runs never quite reach the ends."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # only the parameters' names are wanted of this quick search
            quick = {"sampler": "map", "chains": 1, "draws": None, "warmup": None, "budget": None}
            parameters = _calibrate.sample(self._job, emulator, self._settings | quick).names
        inputs = emulator.inputs_
        ranges = read_ranges(self._ranges) or {}
        given = list(self._settings["priors"] or {})
        has_prior = {*positions(given, inputs.labels), *(int(key) for key in given if key.isdecimal())}

        priors: Settings = {}
        for column, entry in zip(
            require_positions(list(ranges), inputs.labels, "ranges"), ranges.values(), strict=True
        ):
            label = inputs.labels[column]
            is_real_range = isinstance(entry.values, list) and not inputs.discrete[column]
            if label in parameters and is_real_range and column not in has_prior:
                low, high = entry.values
                priors[label] = f"loguniform({low}, {high})" if entry.log else [low, high]
        return priors
