"""The loop that drives a simulator: design, run, fit, suggest, and again."""

import inspect
import math
import numbers
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_choice, require_count
from torchfgp._parallel import require_executor
from torchfgp._support import did_you_mean, listing, progress, warn
from torchfgp.acquisition.campaign.journal import Journal, open_journal
from torchfgp.acquisition.campaign.learner import Campaign, Learner
from torchfgp.acquisition.campaign.running import Simulator, run_waiting
from torchfgp.acquisition.criteria.criterion import CRITERIA
from torchfgp.acquisition.region import Feasible, Region, is_posterior, read_bounds
from torchfgp.acquisition.suggestion import suggest
from torchfgp.designs import maximin_latin_hypercube
from torchfgp.emulators import Emulator
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.errors import ConvergenceWarning, DataWarning, InputError
from torchfgp.neighbors.maximin import maximin_order

_PASSED_ON = ("candidates", "integration", "components", "output_weights")


def learn(
    simulator: Simulator,
    bounds: Any = None,
    *,
    budget: int,
    accuracy: float | None = None,
    initial: Any = None,
    batch: int = 10,
    refit_every: int | None = None,
    emulator: Emulator | None = None,
    coords: Any = None,
    criterion: str = "imspe",
    feasible: Feasible | None = None,
    executor: Any = None,
    folder: str | os.PathLike[str] | None = None,
    seed: int = 0,
    **options: Any,
) -> Campaign:
    """Build an emulator by running a simulator where it helps most. After Ctrl-C it returns what it has.

    Args:
        simulator: A function from one run's inputs, a NumPy array (inputs,), to its outputs. A run fails if it raises
            or returns any NaN or infinity; that is recorded, and the loop goes on.
        bounds: A (low, high) row for each input, or a dict of them by name. A fitted `emulator` has its own default.
        budget: The most runs to make, counting the initial ones, the failed ones and those already in `folder`.
        accuracy: Stop at the first fit whose leave-one-out RMSE, `emulator.summary().rmse`, is at most this.
        initial: The size of the first design, a maximin Latin hypercube, or that design itself (runs, inputs). The
            default is ten runs for each input and at most half the budget, or none with a fitted `emulator`.
        batch: Runs that are chosen, and submitted, together.
        refit_every: Fit again after this many new runs; in between, runs are added with `update`. The default is
            whenever the ensemble has grown by a fifth. The last fit always has every run.
        emulator: An `Emulator` whose options to use. A fitted one brings its runs too. It is not changed.
        coords: Where the outputs lie, as in `Emulator.fit`.
        criterion: As in `suggest`.
        feasible: As in `suggest`; it applies to the Latin hypercube too.
        executor: A `concurrent.futures` executor or a Dask `Client`, which makes the runs of a batch side by side.
        folder: Where each result is written as it arrives. The same call resumes from what is there.
        seed: Seeds the first design, the candidates and the default emulator.
        options: `candidates`, `integration`, `components` or `output_weights`, for `suggest`.

    Example:
        >>> campaign = learn(torchfgp.simulators.cosine, [(0, 1)] * 3, budget=40)
    """
    if not callable(simulator):
        raise InputError(f"simulator must be a function of one run's inputs, not a {type(simulator).__name__}")
    if accuracy is not None and not (isinstance(accuracy, numbers.Real) and 0 < accuracy < math.inf):
        raise InputError(f"accuracy must be a positive RMSE in the outputs' units, not {accuracy!r}")
    budget, batch, executor = require_count(budget, "budget"), require_count(batch, "batch"), require_executor(executor)
    refit_every = None if refit_every is None else require_count(refit_every, "refit_every")
    learner = Learner(Emulator(seed=seed) if emulator is None else emulator, bounds, coords, refit_every)
    region = Region(read_bounds(bounds, learner.inputs), feasible)
    options = _read_options(options, learner.inputs)
    options |= {"criterion": require_choice(criterion, "criterion", CRITERIA), "feasible": feasible}
    options["bounds"] = region.box if bounds is not None or options.get("candidates") is None else None
    loop = _Loop(simulator, executor, budget, accuracy, batch, require_count(seed, "seed", 0), options)
    with open_journal(folder, learner.inputs.labels) as journal:
        learner.follow(journal)
        if not len(journal.x) and (initial is not None or learner.given is None):
            journal.plan(_first_design(initial, learner.inputs, region, budget, seed))
        try:
            campaign = learner.campaign(loop.run(journal, learner))
        except KeyboardInterrupt:
            learner.update()
            campaign = learner.campaign("interrupted")
            warn(f"the loop was interrupted after {len(campaign.x)} of {budget} runs", ConvergenceWarning)
        except Exception as error:  # runs are too dear to lose with it
            vars(error)["campaign"] = learner.campaign("error")
            error.add_note(f"The {len(journal.outcomes)} runs so far are in this error's `campaign` attribute.")
            raise
    if campaign.failures:
        rows, first = listing(list(campaign.failures)), next(iter(campaign.failures.values()))
        warn(f"{len(campaign.failures)} run(s) failed, in row(s) {rows}; the first: {first}", DataWarning)
    return campaign


@dataclass(frozen=True)
class _Loop:
    simulator: Simulator
    executor: Any
    budget: int
    accuracy: float | None
    batch: int
    seed: int
    options: dict[str, Any]

    def run(self, journal: Journal, learner: Learner) -> str:
        """Go on until there is a reason to stop, and return it."""
        with progress("running the simulator", self.budget) as bar:
            bar.update(len(journal.outcomes))
            while True:
                rows = journal.waiting[: max(0, self.budget - len(journal.outcomes))]
                run_waiting(self.simulator, journal, rows, self.executor, bar)
                count = min(self.batch, self.budget - len(journal.outcomes))
                if learner.absorb(last=count <= 0) and self.accuracy and learner.history[-1][1] <= self.accuracy:
                    return "accuracy"
                if count <= 0:
                    return "budget"
                fresh = self.seed + (len(journal.x) << 32)  # each batch has its own default candidates
                chosen = suggest(learner.emulator, count, seed=fresh, **self.options).x
                if len(chosen) < count:
                    raise KeyboardInterrupt
                journal.plan(as_numpy(chosen))


def _read_options(options: dict[str, Any], inputs: InputSpace) -> dict[str, Any]:
    """Check as much as can be checked before the first run is spent."""
    for name, value in options.items():
        if name not in _PASSED_ON:
            known = [*inspect.signature(learn).parameters, *_PASSED_ON]
            raise InputError(f"learn has no option {name!r}; {did_you_mean(name, known)}")
        if value is not None and name == "components":
            require_count(value, name)
        elif value is not None and name != "output_weights" and not is_posterior(value):
            inputs.read(value, name)
    return options


def _first_design(initial: Any, inputs: InputSpace, region: Region, budget: int, seed: int) -> np.ndarray:
    if initial is None or isinstance(initial, numbers.Number):
        d = len(region.box)
        count = max(2, min(10 * d, budget // 2)) if initial is None else require_count(initial, "initial", 2)
        x = None
    else:
        count = len(x := inputs.read(initial, "initial"))
        if not count:
            raise InputError("initial has no rows; give the first runs, or how many to make")
    if count > budget:
        raise InputError(f"the first design has {count} runs, but budget={budget}; raise budget or lower initial")
    return as_numpy(_feasible_hypercube(region, count, seed) if x is None else x)


def _feasible_hypercube(region: Region, count: int, seed: int) -> Tensor:
    """A maximin Latin hypercube (count, d), with each infeasible run replaced by a feasible one in the widest gap."""
    low, high = region.box.T
    unit = maximin_latin_hypercube(count, len(low), seed=seed).to(low.device)
    x = torch.minimum(low + unit * (high - low), high)
    x = x[region.allowed(x)]
    if len(x) == count:
        return x
    pool, scales = region.sample(20 * count, seed, 2), 1 / torch.where(high > low, high - low, 1.0)
    gaps = torch.cdist((pool - low) * scales, (x - low) * scales).amin(1) if len(x) else None
    return torch.cat([x, pool[maximin_order(pool, scales, count=count - len(x), initial=gaps)]])
