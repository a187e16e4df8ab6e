"""The loop that drives a simulator: design, run, fit, suggest, and again."""

import dataclasses
import inspect
import math
import numbers
from typing import Any

import numpy as np

from torchfgp._checks import require_count
from torchfgp._names import require_positions
from torchfgp._parallel import require_executor
from torchfgp._ranges import BoundsLike, read_ranges
from torchfgp._support import did_you_mean, listing, sigterm_as_interrupt, warn
from torchfgp._types import ArrayLike, Executor, FilePath
from torchfgp.acquisition.campaign.first_design import first_design, is_size
from torchfgp.acquisition.campaign.journal import Journal, open_journal
from torchfgp.acquisition.campaign.learner import Campaign, Learner, is_fitted
from torchfgp.acquisition.campaign.rounds import Rounds
from torchfgp.acquisition.campaign.running import ExternalSimulator, Runner, Simulator, by_name
from torchfgp.acquisition.campaign.waves import Calibrate, Waves
from torchfgp.acquisition.criteria.criterion import Criterion, CriterionName, read_criterion
from torchfgp.acquisition.picking import Request
from torchfgp.acquisition.posterior_points import is_posterior
from torchfgp.acquisition.region import Feasible, Region
from torchfgp.emulators import Emulator
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.errors import ConvergenceWarning, DataWarning, InputError

_PASSED_ON = ("candidates", "integration", "components", "output_weights", "repeats")


def learn(
    simulator: Simulator,
    bounds: BoundsLike | None = None,
    *,
    budget: int,
    accuracy: float | None = None,
    initial: int | ArrayLike | None = None,
    batch: int = 10,
    refit_every: int | None = None,
    emulator: Emulator | None = None,
    coords: ArrayLike | None = None,
    criterion: CriterionName | Criterion = "imspe",
    feasible: Feasible | None = None,
    executor: Executor | None = None,
    folder: FilePath | None = None,
    seed: int = 0,
    calibrate: Calibrate | None = None,
    retry: bool | None = None,
    **options: Any,
) -> Campaign:
    """Build an emulator by running a simulator where it helps most. After Ctrl-C it returns what it has.

    A run fails if it raises or returns any NaN or infinity. That is recorded, and the loop goes on and steers away from
    where runs fail. When a whole batch fails, and at least six runs in a row, it stops and saves the budget.

    Args:
        simulator: A `Program`, or a function from one run's inputs to its outputs. The function is given a NumPy array
            (inputs,), or a dict by name if any input has levels.
        bounds: A (low, high) row for each input, or a dict by name as in `designs.from_ranges`, with log scales, whole
            numbers and levels. A fitted `emulator` has its own default.
        budget: The most runs to make, counting the initial ones, the failed ones and those already in `folder`.
        accuracy: Stop at the first fit whose held-out RMSE, `emulator.summary().rmse`, is at most this.
        initial: The size of the first design, a maximin Latin hypercube, or that design itself (runs, inputs). The
            default is ten runs for each input and at most half the budget, or none with a fitted `emulator`.
        batch: Runs that are chosen, and submitted, together.
        refit_every: Fit again after this many new runs; in between, runs are added with `update`. The default is
            whenever the ensemble has grown by a fifth, or has doubled if the emulator uses a network. The last fit
            always has every run.
        emulator: An `Emulator` whose options to use. A fitted one brings its runs too. It is not changed.
        coords: Where the outputs lie, as in `Emulator.fit`. A program's curves are interpolated to them.
        criterion: As in `suggest`.
        feasible: As in `suggest`; it applies to the Latin hypercube too.
        executor: A `concurrent.futures` executor or a Dask `Client`, which makes the runs of a batch side by side.
        folder: Where each result is written as it arrives. The same call resumes from what is there.
        seed: Seeds the first design, the candidates and the default emulator.
        calibrate: A function from an emulator to a `Posterior`. Each batch then goes where that posterior lies, until
            the emulator no longer limits it.
        retry: Which of the failed runs in `folder` to make again, at no cost to the budget: True is all of them, False
            none, and the default those of an outage.
        options: `candidates`, `integration`, `components`, `output_weights` or `repeats`, for `suggest`.

    Returns:
        The emulator, the runs, the failures, the reason for stopping and any posterior.

    Example:
        >>> campaign = learn(torchfgp.simulators.cosine, [(0, 1)] * 3, budget=40)
    """
    if not callable(simulator):
        raise InputError(f"simulator must be a function of one run's inputs, not a {type(simulator).__name__}")
    if accuracy is not None and not (isinstance(accuracy, numbers.Real) and 0 < accuracy < math.inf):
        raise InputError(f"accuracy must be a positive RMSE in the outputs' units, not {accuracy!r}")
    if retry is not None and not isinstance(retry, bool):
        raise InputError(f"retry must be True, False or None, not {retry!r}")
    if calibrate is not None and options.get("integration") is not None:
        raise InputError("with calibrate, each wave's posterior is the integration; leave one of the two out")
    budget = require_count(budget, "budget")
    batch = require_count(batch, "batch")
    seed = require_count(seed, "seed", 0)
    refit_every = None if refit_every is None else require_count(refit_every, "refit_every")
    waves = None if calibrate is None else Waves(calibrate)
    emulator = Emulator(seed=seed) if emulator is None else emulator
    region = _read_region(emulator, bounds, feasible)
    inputs = emulator.inputs_ if is_fitted(emulator) else region.space
    request = Request(read_criterion(criterion), region, bounds, **_read_options(options, inputs))
    runner = Runner(simulator, inputs, require_executor(executor))
    if isinstance(simulator, ExternalSimulator):
        simulator._check(by_name(inputs, region.space.low.cpu().numpy()))

    ranges = _recorded_ranges(bounds, region.space)
    with sigterm_as_interrupt(), open_journal(folder, inputs.labels, ranges) as journal:
        _require_old_runs_inside(journal, ranges, region.space, own_first_design=not is_size(initial))
        if not len(journal.x) and (initial is not None or not is_fitted(emulator)):
            journal.plan(first_design(initial, region, budget, seed))
        learner = Learner(emulator, inputs, journal, coords, refit_every)
        if waves is not None:
            learner.keep_whole_basis()
        rounds = Rounds(journal, learner, runner, request, waves, budget, accuracy, batch, seed)
        try:
            rounds.resume(retry)
            stopped = rounds.run()
        except KeyboardInterrupt:
            learner.update()
            stopped = "interrupted"
        except Exception as error:  # runs are too dear to lose with it
            vars(error)["campaign"] = learner.campaign("error", waves and waves.posterior)
            error.add_note(f"The {len(journal.outcomes)} runs so far are in this error's `campaign` attribute.")
            raise
        campaign = learner.campaign(stopped, waves and waves.posterior)
    if waves is not None:
        waves.warn()
    _warn_of_trouble(campaign, budget, resumable=folder is not None)
    return campaign


def _read_region(emulator: Emulator, bounds: BoundsLike | None, feasible: Feasible | None) -> Region:
    """Where the loop may make runs. It is fixed at the start, so that the loop's own runs never narrow it."""
    if not isinstance(emulator, Emulator):
        raise InputError(f"emulator must be an Emulator, not a {type(emulator).__name__}")
    if is_fitted(emulator):
        if not emulator.runs_.whole:
            raise InputError("emulator does not remember all its outputs, so it cannot be refitted; use suggest")
        return Region.of(emulator, bounds, feasible)
    if bounds is None:
        raise InputError("bounds is missing; pass a (low, high) row for each input, or a fitted emulator")
    region = Region.declared(bounds, feasible, categorical=emulator.categorical, integer=emulator.integer)
    space = region.space
    if not space.varying.any():
        raise InputError("bounds leaves no input free to vary; pass (low, high) with low < high")
    space = dataclasses.replace(space, low=space.low.to(emulator.device), high=space.high.to(emulator.device))
    return dataclasses.replace(region, space=space)


def _read_options(options: dict[str, Any], inputs: InputSpace) -> dict[str, Any]:
    """Check as much as can be checked before the first run is spent."""
    for name in options.keys() - set(_PASSED_ON):
        known = [*inspect.signature(learn).parameters, *_PASSED_ON]
        raise InputError(f"learn has no option {name!r}; {did_you_mean(name, known)}")
    if options.get("components") is not None:
        require_count(options["components"], "components")
    for name in ("candidates", "integration"):
        if options.get(name) is not None and not is_posterior(options[name]):
            inputs.read(options[name], name)
    return options


def _recorded_ranges(bounds: BoundsLike | None, space: InputSpace) -> dict[str, list[Any]]:
    """The ends or levels of each input that `bounds` sets. A fitted emulator's own ranges grow from call to call."""
    if bounds is None:
        return {}
    named = read_ranges(bounds)
    columns = range(len(space.low)) if named is None else require_positions(list(named), space.labels, "bounds")
    ranges: dict[str, list[Any]] = {}
    for column in columns:
        levels = space.levels[column]
        ends = [space.label_of(column, float(end[column])) for end in (space.low, space.high)]
        ranges[space.labels[column]] = list(ends if levels is None else levels.labels)
    return ranges


def _require_old_runs_inside(
    journal: Journal, ranges: dict[str, list[Any]], space: InputSpace, own_first_design: bool
) -> None:
    """Where a folder does not record its bounds, the runs that the loop chose must at least lie within these."""
    rows = [row for batch in journal.unchecked if batch.start or not own_first_design for row in batch]
    for column, label in enumerate(space.labels):
        values = journal.x[rows, column]
        outside = values[values != np.clip(values, float(space.low[column]), float(space.high[column]))]
        if label in ranges and len(outside):
            raise journal.refuse_bounds(f"it has a run at {label} = {outside[0]:g}, outside {ranges[label]}")


def _warn_of_trouble(campaign: Campaign, budget: int, resumable: bool) -> None:
    reasons = list(campaign.failures.values())
    if campaign.stopped == "interrupted":
        warn(f"the loop was interrupted after {len(campaign.x)} of {budget} runs", ConvergenceWarning)
    if campaign.stopped == "outage":
        remedy = "go on with emulator=campaign.emulator"
        if resumable:
            remedy = "run the same again, which retries them; if their inputs are the cause, set retry to false"
        warn(
            f"the loop stopped after {len(campaign.x)} of {budget} runs, since the latest all failed; mend the cause "
            f"and {remedy}. The last failure: {reasons[-1]}",
            ConvergenceWarning,
        )
    elif reasons:
        rows = listing(list(campaign.failures))
        warn(f"{len(reasons)} run(s) failed, in row(s) {rows}; the first: {reasons[0]}", DataWarning)
