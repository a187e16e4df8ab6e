"""The result of calibration: draws, a verdict on them, predictions, and ways to carry on."""

import dataclasses
import os
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp import _storage, sampling
from torchfgp._checks import generator, require_count, require_fraction
from torchfgp._support import listing, optional_import, warn
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.observations import Observations
from torchfgp.calibration.plan import read_batches
from torchfgp.calibration.prediction import CalibratedPrediction
from torchfgp.calibration.problem import Problem
from torchfgp.calibration.summary import Summary
from torchfgp.errors import ConvergenceWarning, ExtrapolationWarning, InputError
from torchfgp.sampling import Mode, Run
from torchfgp.sampling.mode import judged_on

OPTIMISERS = ("map", "laplace")
_LAPLACE_DRAWS = 500
_EDGE = 0.02  # of the ensemble's range
FilePath = str | os.PathLike[str]


@_storage.stored("calibration.Posterior")
class Posterior:
    """What `calibrate` returns. It never changes: `extend` and `update` return a new one.

    Attributes:
        theta: (chains, draws, P) draws of the parameters, in the user's units.
        names: The P parameters.
        nuisance: (chains, draws) draws of each further unknown, such as "noise_sd", by name.
        problem: The density that was sampled, with its Pyro model.
        run: The sampler's `Run`, or the optimiser's `Mode`, in unconstrained coordinates.
    """

    def __init__(self, problem: Problem, run: Run | Mode, options: dict[str, Any]) -> None:
        self.problem, self.run, self._options, self.names = problem, run, options, list(problem.names)
        if isinstance(run, Run):
            self._coordinates = run.draws
        elif options["sampler"] == "map":
            self._coordinates = run.point[None, None]
        else:
            shape = (options["chains"], options["draws"] or _LAPLACE_DRAWS, -1)
            self._coordinates = run.sample(shape[0] * shape[1], seed=options["seed"]).reshape(shape)
        self._values = self._constrained(self._coordinates)
        values = tensor(self._values, problem._device)
        self.theta = values[..., : len(self.names)].contiguous()
        self.nuisance = dict(zip(problem.nuisance_names, values[..., len(self.names) :].unbind(-1), strict=True))

    def _constrained(self, z: np.ndarray) -> np.ndarray:
        return self.problem._prior.constrain(z.reshape(-1, z.shape[-1])).reshape(z.shape) if z.size else z

    def __repr__(self) -> str:
        chains, draws, _ = self.theta.shape
        return f"Posterior({listing(self.names)}; {chains} x {draws} draws; converged={self.converged})"

    @property
    def emulators(self) -> list[Any]:
        """The emulators, as they were when calibration began."""
        return list(self.problem._plan.emulators)

    @property
    def observations(self) -> list[Observations]:
        """Every batch of measurements, emulator by emulator."""
        return [batch for batches in self.problem._plan.observations for batch in batches]

    def _observations_of(self, inputs: Any) -> list[Observations]:
        """The batches of the emulator with this input space, else of those with its labels, else of all."""
        pairs = list(zip(self.emulators, self.problem._plan.observations, strict=True))
        own = [batches for emulator, batches in pairs if emulator.inputs_ is inputs]
        own = own or [batches for emulator, batches in pairs if emulator.inputs_.labels == inputs.labels]
        return [batch for batches in own for batch in batches] or self.observations

    @property
    def fixed(self) -> dict[str, float]:
        """The values that were held, by name."""
        return dict(self.problem._plan.fixed)

    @property
    def mode(self) -> Tensor:
        """(P,) the most probable parameters found: the optimiser's result, or the best draw."""
        if isinstance(self.run, Mode):
            point = self.run.point
        else:
            point = self._coordinates.reshape(len(self._pooled()), -1)[self.run.log_density.argmax()]
        return tensor(self._constrained(point[None])[0, : len(self.names)], self.theta.device)

    @cached_property
    def problems(self) -> list[str]:
        """A sentence for each known reason not to trust the result."""
        found = self.run.problems
        if self._options["sampler"] == "map":  # a point estimate does not rest on the curvature
            found = [problem for problem in found if "Laplace" not in problem]
        return list(found)

    @property
    def converged(self) -> bool:
        """Whether no reason is known to distrust the result; chains need R-hat <= 1.05 and ESS >= 100."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """`converged` in a sentence, with the reasons."""
        if self.problems:
            return f"Not converged: {'; and '.join(self.problems)}."
        if self._options["sampler"] == "map":
            return "The search for the mode settled. A point estimate says nothing of the parameters' uncertainty."
        if not isinstance(self.run, Run) or self.run.sampler == "svi":
            return "The approximation passed its checks. It is not a sample from the exact posterior."
        return f"Converged: the worst R-hat is {self.run.rhat.max():.3f} and the least ESS {self.run.ess.min():.0f}."

    def _pooled(self) -> np.ndarray:
        """(chains * draws, P + K) values."""
        if not self._values.size:
            raise InputError("the posterior has no draws, because its warm-up was interrupted; call extend() first")
        return self._values.reshape(-1, self._values.shape[-1])

    def summary(self, level: float = 0.95) -> Summary:
        """Means, standard deviations, equal-tailed intervals, R-hat and ESS of the parameters and nuisances."""
        values, tail = self._pooled(), (1 - require_fraction(level, "level")) / 2
        chains = isinstance(self.run, Run) and self.run.sampler != "svi"
        mixing = (self.run.rhat, self.run.ess) if chains and isinstance(self.run, Run) else 2 * [np.nan * values[0]]
        columns = [values.mean(0), values.std(0), *np.quantile(values, [tail, 0.5, 1 - tail], axis=0), *mixing]
        mean, sd, low, median, high, rhat, ess = (tensor(column, self.theta.device) for column in columns)
        return Summary(self.names + list(self.nuisance), mean, sd, low, median, high, rhat, ess, level, self.verdict)

    def prior_sample(self, count: int, *, seed: int = 0) -> Tensor:
        """(count, P) draws of the parameters from their prior."""
        prior = self.problem._parameter_prior
        z = prior.sample(require_count(count, "count"), generator(seed, 43))
        return tensor(prior.constrain(z), self.theta.device)

    def predict(
        self, x: Any = None, coords: Any = None, *, draws: int = 256, neighbors: int | None = None, emulator: int = 0
    ) -> CalibratedPrediction:
        """Predict the real system, with the simulator, the discrepancy and the noise as separate parts.

        Args:
            x: (queries, controls); by default each experiment's own.
            coords: Points of the output domain; by default the simulator's grid.
            draws: How many evenly spaced posterior draws are mixed.
            neighbors: The neighbour count; by default the emulator's own, whatever was used for sampling.
            emulator: Which one, where several were calibrated together.
        """
        terms, values = self.problem._terms, self._pooled()
        if require_count(emulator, "emulator", 0) >= len(terms):
            raise InputError(f"emulator={emulator}, but the posterior has {len(terms)}; count from 0")
        count = min(require_count(draws, "draws"), len(values))
        chosen = values[(2 * np.arange(count) + 1) * len(values) // (2 * count)]
        neighbors = None if neighbors is None else require_count(neighbors, "neighbors", 3)
        theta, nuisance = self.problem._arguments(chosen)[emulator]
        return terms[emulator].predict(theta, nuisance, x, coords, neighbors)

    def extend(
        self,
        draws: int | None = None,
        *,
        budget: int | None = None,
        checkpoint: FilePath | None = None,
        executor: Any = None,
    ) -> "Posterior":
        """Carry on sampling exactly as if it had never stopped.

        Args:
            draws: Further draws a chain. By default an interrupted run is completed, and any other goes on until
                R-hat and ESS are good or `budget` more likelihood evaluations are spent.
            budget: As for `calibrate`, as are `checkpoint` and `executor`.
        """
        if not isinstance(self.run, Run):
            raise InputError(f"sampler={self._options['sampler']!r} ran no chains to extend; use sampler='auto'")
        target = self.problem.target(executor=executor)
        run = sampling.extend(target, self.run, draws=draws, budget=budget, checkpoint=checkpoint)
        return Posterior(self.problem, run, self._options)._warned()

    def update(
        self, observations: Any, *, checkpoint: FilePath | None = None, executor: Any = None, **options: Any
    ) -> "Posterior":
        """The posterior given the old measurements and some new ones, sampled from the present draws onwards.

        Args:
            observations: The new measurements only. With several emulators, a list with an entry or None for each.
            checkpoint: As for `calibrate`, as is `executor`.
            options: New values of `sampler`, `chains`, `warmup`, `draws`, `budget` or `seed`.
        """
        for name in options.keys() - self._options.keys():
            raise InputError(f"update has no option {name!r}; it takes {listing(list(self._options))}")
        plan = self.problem._plan
        added = read_batches(observations, len(plan.emulators) if len(plan.emulators) > 1 else None, optional=True)
        if not any(added):
            raise InputError("observations holds no new measurements; use extend() to sample further")
        merged = [old + new for old, new in zip(plan.observations, added, strict=True)]
        problem = Problem._of(dataclasses.replace(plan, observations=merged))
        problem._warn_of_data()
        return solve(problem, self._options | options, checkpoint, executor, self._carried_to(problem))

    def _carried_to(self, problem: Problem) -> np.ndarray | None:
        """The draws in another problem's coordinates; a nuisance that is new there starts from its prior."""
        old, new = self.problem._prior, problem._prior
        if not self._values.size or self._options["sampler"] == "map":
            return None
        z = new.sample(len(self._pooled()), generator(self._options["seed"], 44))
        values = new.constrain(z).copy()
        shared = [name for name in new.names if name in old.names]
        values[:, [new.names.index(n) for n in shared]] = self._pooled()[:, [old.names.index(n) for n in shared]]
        return new.unconstrain(torch.from_numpy(values)).nan_to_num(0.0, 8.0, -8.0).numpy()

    def to_arviz(self) -> Any:
        """The draws as ArviZ data, with a variable for each parameter and nuisance."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # given on import, once a day
            arviz = optional_import("arviz", extra="arviz", purpose="to_arviz")
        self._pooled()
        groups = {
            "posterior": dict(zip(self.problem._prior.names, np.moveaxis(self._values.copy(), 2, 0), strict=True))
        }
        if isinstance(self.run, Run):
            groups["sample_stats"] = {"lp": self.run.log_density.copy()}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def save(self, path: FilePath) -> None:
        """Write the posterior, with its emulators and measurements, to one file that `torchfgp.load` restores."""
        _storage.save(self, path)

    def _state(self) -> dict[str, Any]:
        return {"plan": self.problem._plan, "run": self.run, "options": self._options}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Posterior":
        return cls(Problem._of(state["plan"]), state["run"], state["options"])

    def _warned(self) -> "Posterior":
        if self.problems:
            warn(f"the posterior cannot be trusted yet: {'; and '.join(self.problems)}", ConvergenceWarning)
        if self._values.size and (edges := self._edges()):
            warn(
                f"the posterior piles against the edge of the ensemble in {listing(edges)}: the best values may lie "
                "beyond it; add runs there, or allow for a discrepancy",
                ExtrapolationWarning,
            )
        if self._values.size and self._understates_error():
            warn(
                "the posterior lies where the emulator's error is far larger than over most of the prior, and the "
                "likelihood leaves that error out; narrow the priors to this region and calibrate again, or add runs",
                ExtrapolationWarning,
            )
        return self

    def _understates_error(self) -> bool:
        values = self._pooled()
        pairs = zip(self.problem._terms, self.problem._arguments(values[:: 1 + len(values) // 8]), strict=True)
        return any(hasattr(term, "understates_error") and term.understates_error(theta) for term, (theta, _) in pairs)

    def _edges(self) -> list[str]:
        """The parameters with much more of their posterior than of their prior at an end of the ensemble's range."""
        prior, found = self.prior_sample(2048).cpu().numpy(), []
        for column, name in enumerate(self.names):
            low, high = self.problem._plan.bounds(name)
            for side, bound, sign in (("lower", low, 1), ("upper", high, -1)):
                after, before = (sign * (draws[:, column] - bound) for draws in (self._pooled(), prior))
                # A narrow posterior that lies near the edge but falls off before it is not cut short.
                reach = min(_EDGE * (high - low), 0.5 * after.std()) or 1e-3 * (high - low)
                if np.mean(after < reach) > max(0.2, 3 * np.mean(before < reach)):
                    found.append(f"{name} ({side} end, {bound:.6g})")
        return found


def solve(
    problem: Problem, options: dict[str, Any], checkpoint: FilePath | None, executor: Any, start: Any = None
) -> Posterior:
    """Sample or optimise a problem, and warn of whatever is wrong with the result."""
    target = problem.target(executor=executor)
    if options["sampler"] not in OPTIMISERS:
        run = sampling.sample(target, **options, checkpoint=checkpoint, start=start)
        return Posterior(problem, run, options)._warned()
    for name, value in (("warmup", options["warmup"]), ("checkpoint", checkpoint)):
        if value is not None:
            raise InputError(f"{name} does not apply to sampler={options['sampler']!r}; leave it out")
    if options["draws"] is not None:
        require_count(options["draws"], "draws")
    limit = {} if options["budget"] is None else {"budget": options["budget"]}
    restarts = require_count(options["chains"], "chains")
    mode = sampling.find_mode(target, restarts=restarts, seed=options["seed"], start=start, **limit)
    if options["sampler"] == "laplace" and not mode.usable:
        mode = _without_jumps(problem, mode, options["seed"])
    return Posterior(problem, mode, options)._warned()


def _without_jumps(problem: Problem, mode: Mode, seed: int) -> Mode:
    """The mode and curvature with the emulator's neighbours held, unless they miss a rival mode."""
    smooth = problem._smoothed(mode.point)
    if smooth is None:
        return mode
    near = mode.point + 1e-3 * generator(seed, 46).standard_normal((256, len(mode.point)))
    again = sampling.find_mode(smooth.target(), restarts=1, seed=seed, start=near)
    # Any restart that ended high, the best included, must lie under the new approximation.
    gaps = mode.restarts[mode.restart_density > mode.log_density - 3] - again.point
    distances = np.sqrt((gaps * np.linalg.solve(again.covariance, gaps.T).T).sum(1))
    if distances.max() > 4 + len(mode.point) ** 0.5:
        return mode
    again = dataclasses.replace(again, evaluations=mode.evaluations + again.evaluations)
    return judged_on(problem.target(), again, mode.restarts, seed)
