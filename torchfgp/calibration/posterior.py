"""The result of calibration: draws, verdicts on them, predictions, and ways to carry on."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchfgp import _storage, sampling
from torchfgp._checks import as_numpy, generator, require_count, require_fraction
from torchfgp._support import listing, warn
from torchfgp._types import ArrayLike, Executor, FilePath
from torchfgp.calibration import export, support
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.assumptions import describe
from torchfgp.calibration.discrepancy import read_discrepancy
from torchfgp.calibration.exploring import OPTIMISERS as OPTIMISERS
from torchfgp.calibration.exploring import explore
from torchfgp.calibration.limits import assess_limit, failed_self_tests
from torchfgp.calibration.misfit import Assessment, assess_fit
from torchfgp.calibration.observations import Observations
from torchfgp.calibration.parameter_priors import level_labels
from torchfgp.calibration.plan import read_batches
from torchfgp.calibration.prediction import CalibratedPrediction
from torchfgp.calibration.problem import Problem
from torchfgp.calibration.summary import Summary
from torchfgp.calibration.verdicts import Verdict, Verdicts, sentence
from torchfgp.ensemble.export import draws_to_pandas
from torchfgp.errors import ConvergenceWarning, DataWarning, ExtrapolationWarning, InputError
from torchfgp.sampling import Mode, Run

if TYPE_CHECKING:
    import gpytorch
    import pandas
    import xarray

_LAPLACE_DRAWS = 500
_JUDGED_DRAWS = 32  # at which the residuals and the error budget are taken


@_storage.stored("calibration.Posterior")
class Posterior:
    """What `calibrate` returns. It never changes: `extend` and `update` return a new one.

    Attributes:
        theta: (chains, draws, P) draws of the parameters, in the user's units; a text level is its code.
        names: The P parameters.
        nuisance: (chains, draws) draws of each further unknown, such as "noise_sd", by name.
        problem: The density that was sampled, with its Pyro model.
        run: The sampler's `Run`, or the optimiser's `Mode`, in unconstrained coordinates.
    """

    def __init__(self, problem: Problem, run: Run | Mode, options: dict[str, Any]) -> None:
        self.problem = problem
        self.run = run
        self.names = list(problem.names)
        self._options = options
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
    def levels(self) -> dict[str, dict[Any, float]]:
        """For each categorical or whole-number parameter, the probability of each level that its prior allows."""
        found = {}
        for name, labels in level_labels(self.problem._prior, self.emulators).items():
            draws = self._pooled()[:, self.names.index(name)]
            shares = dict(zip(*np.unique(draws, return_counts=True), strict=True))
            found[name] = {label: float(shares.get(value, 0) / len(draws)) for value, label in labels.items()}
        return found

    @cached_property
    def _sampling_problems(self) -> list[str]:
        if isinstance(self.run, Mode) and self._options["sampler"] == "map":
            # A point estimate does not rest on the curvature.
            return [problem for problem in self.run.problems if problem != self.run.flaw]
        return list(self.run.problems)

    @cached_property
    def _fit(self) -> Assessment:
        return assess_fit(self.problem, self._spaced(_JUDGED_DRAWS) if self._values.size else self._values[0])

    @property
    def problems(self) -> list[str]:
        """A clause for each known reason not to trust the result: in sampling, a gross misfit, a failed self-test."""
        return self._sampling_problems + self._fit.problems + failed_self_tests(self.problem)

    @cached_property
    def cautions(self) -> list[str]:
        """A clause for each way in which the posterior lies where the ensemble does not support it."""
        if not self._values.size:
            return []
        return support.cautions(self.problem, self._pooled(), as_numpy(self.prior_sample(2048)))

    @property
    def converged(self) -> bool:
        """Whether sampling went well; chains need R-hat <= 1.05 and ESS >= 100. See `verdicts` for the rest."""
        return not self._sampling_problems

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut the sampling short; `extend` completes it."""
        return self.run.stopped == "interrupted"

    @property
    def verdict(self) -> str:
        """`converged` in a sentence, with the reasons."""
        if not self.converged:
            return f"Not converged: {'; and '.join(self._sampling_problems)}."
        return f"Converged: {self._evidence}." if self._chains else sentence(self._evidence)

    @property
    def _chains(self) -> Run | None:
        """The run, if it is of Markov chains."""
        return self.run if isinstance(self.run, Run) and self.run.sampler != "svi" else None

    @property
    def _evidence(self) -> str:
        """What speaks for a result that converged."""
        if run := self._chains:
            return f"the worst R-hat is {run.rhat.max():.3f} and the least ESS {run.ess.min():.0f}"
        if self._options["sampler"] == "map":
            return "the search for the mode settled. A point estimate says nothing of the parameters' uncertainty"
        return "the approximation passed its checks. It is not a sample from the exact posterior"

    @cached_property
    def verdicts(self) -> Verdicts:
        """Did sampling converge? Does the calibrated model fit the measurements? What limits the answer?"""
        findings = [sentence(clause) for clause in self._sampling_problems or [self._evidence]]
        converged = Verdict("Did sampling converge?", self.converged, "Yes" if self.converged else "No", findings, [])
        if not self._values.size:
            return Verdicts(converged, self._fit.verdict, assess_limit(self.problem, self._values[0], np.zeros(0)))
        if isinstance(self.run, Mode):  # under the prior, every coordinate has a standard deviation of about one
            widths = np.sqrt(self.run.covariance.diagonal())
        else:
            widths = self._coordinates.std((0, 1))
        limit = assess_limit(self.problem, self._spaced(_JUDGED_DRAWS), widths[: len(self.names)])
        return Verdicts(converged, self._fit.verdict, limit)

    def assumptions(self) -> dict[str, str]:
        """What went into the posterior, in words: each prior, the held values, the noise, discrepancy and sampler.

        Example:
            >>> posterior.assumptions()["prior of decay"]
            'uniform from 0.5 to 2'
        """
        return describe(self.problem, self._options, self.theta.shape[:2])

    def _pooled(self) -> np.ndarray:
        """(chains * draws, P + K) values."""
        if not self._values.size:
            raise InputError("the posterior has no draws, because its warm-up was interrupted; call extend() first")
        return self._values.reshape(-1, self._values.shape[-1])

    def _spaced(self, count: int) -> np.ndarray:
        """(count, P + K) evenly spaced draws, or all if there are fewer."""
        values = self._pooled()
        count = min(require_count(count, "draws"), len(values))
        return values[(2 * np.arange(count) + 1) * len(values) // (2 * count)]

    def summary(self, level: float = 0.95) -> Summary:
        """Means, standard deviations, equal-tailed intervals, R-hat and ESS, with the verdicts.

        Args:
            level: The probability of each interval.

        Example:
            >>> posterior.summary(0.9)["decay"]["high"]
        """
        values = self._pooled()
        tail = (1 - require_fraction(level, "level")) / 2
        quantiles = np.quantile(values, [tail, 0.5, 1 - tail], axis=0)
        for column in map(self.names.index, self.problem._prior.discrete):  # there is nothing between two levels
            quantiles[:, column] = np.quantile(values[:, column], [tail, 0.5, 1 - tail], method="inverted_cdf")
        mixing = (run.rhat, run.ess) if (run := self._chains) else 2 * (np.nan * values[0],)
        columns = [values.mean(0), values.std(0), *quantiles, *mixing]
        mean, sd, low, median, high, rhat, ess = (tensor(column, self.theta.device) for column in columns)
        names = self.names + list(self.nuisance)
        return Summary(names, mean, sd, low, median, high, rhat, ess, level, self.verdict, self.verdicts, self.levels)

    def prior_sample(self, count: int, *, seed: int = 0) -> Tensor:
        """(count, P) draws of the parameters from their prior."""
        prior = self.problem._parameter_prior
        z = prior.sample(require_count(count, "count"), generator(seed, 43))
        return tensor(prior.constrain(z), self.theta.device)

    def predict(
        self,
        x: ArrayLike | None = None,
        coords: ArrayLike | None = None,
        *,
        draws: int = 256,
        neighbors: int | None = None,
        emulator: int = 0,
    ) -> CalibratedPrediction:
        """Predict the real system, with the simulator, the discrepancy and the noise as separate parts.

        Args:
            x: (queries, controls); by default each experiment's own.
            coords: Points of the output domain; by default the simulator's grid.
            draws: How many evenly spaced posterior draws are mixed.
            neighbors: The neighbour count; by default the emulator's own, whatever was used for sampling.
            emulator: Which one, where several were calibrated together.

        Returns:
            The simulator plus the discrepancy, (queries, *shape), with each part as an attribute.

        Example:
            >>> low, high = posterior.predict(x=[[1.5]]).measurement.interval(0.9)
        """
        neighbors = None if neighbors is None else require_count(neighbors, "neighbors", 3)
        theta, nuisance = self._arguments(emulator, draws)
        return self.problem._terms[emulator].predict(theta, nuisance, x, coords, neighbors)

    def discrepancy_model(self, *, draws: int = 256, emulator: int = 0) -> "gpytorch.models.GP":
        """The discrepancy as a GPyTorch model over the controls, conditioned on the measurements.

        Args:
            draws: As for `predict`, as is `emulator`.

        Returns:
            A model that maps controls (queries, controls) to the joint normal (queries, p) of the weights on its
            `basis` (p, outputs). Its `covar_module` is the prior's kernel, at the posterior medians of its parameters.

        Example:
            >>> model = posterior.discrepancy_model()
            >>> curves = model([[1.2], [1.5]]).sample() @ model.basis
        """
        theta, nuisance = self._arguments(emulator, draws)
        choice = read_discrepancy(self.problem._plan.discrepancies[emulator])
        if choice is None or choice.method != "integrated":
            raise InputError("the posterior has no discrepancy GP; calibrate with discrepancy='gp'")
        return self.problem._terms[emulator].discrepancy_model(theta, nuisance).to(self.theta.device)

    def _arguments(self, emulator: int, draws: int) -> list[np.ndarray]:
        """One emulator's inputs and nuisances at evenly spaced draws."""
        count = len(self.problem._terms)
        if require_count(emulator, "emulator", 0) >= count:
            raise InputError(f"emulator={emulator}, but the posterior has {count}; count from 0")
        return self.problem._arguments(self._spaced(draws))[emulator]

    def extend(
        self,
        draws: int | None = None,
        *,
        budget: int | None = None,
        checkpoint: FilePath | None = None,
        executor: Executor | None = None,
    ) -> "Posterior":
        """Carry on sampling exactly as if it had never stopped.

        Args:
            draws: Further draws a chain. By default an interrupted run is completed, and any other goes on until
                R-hat and ESS are good or `budget` more likelihood evaluations are spent.
            budget: As for `calibrate`, as are `checkpoint` and `executor`.

        Example:
            >>> longer = posterior.extend(1000)
        """
        if not isinstance(self.run, Run):
            raise InputError(f"sampler={self._options['sampler']!r} ran no chains to extend; use sampler='auto'")
        target = self.problem.target(executor=executor)
        run = sampling.extend(target, self.run, draws=draws, budget=budget, checkpoint=checkpoint)
        return Posterior(self.problem, run, self._options)._warned()

    def update(
        self,
        observations: Observations | Sequence[Observations | Sequence[Observations] | None],
        *,
        checkpoint: FilePath | None = None,
        executor: Executor | None = None,
        **options: str | int | None,
    ) -> "Posterior":
        """The posterior given the old measurements and some new ones, sampled from the present draws onwards.

        Args:
            observations: The new measurements only. With several emulators, a list with an entry or None for each.
            checkpoint: As for `calibrate`, as is `executor`.
            options: New values of `sampler`, `chains`, `warmup`, `draws`, `budget` or `seed`.

        Example:
            >>> posterior = posterior.update(Observations(y_today, x=x_today, sd=0.05))
        """
        for name in options.keys() - self._options.keys():
            raise InputError(f"update has no option {name!r}; it takes {listing(list(self._options))}")
        plan = self.problem._plan
        added = read_batches(observations, len(plan.emulators) if len(plan.emulators) > 1 else None, optional=True)
        if not any(added):
            raise InputError("observations holds no new measurements; use extend() to sample further")
        merged = [old + new for old, new in zip(plan.observations, added, strict=True)]
        problem = self.problem._with_observations(merged)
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
        start = new.unconstrain(torch.from_numpy(values)).nan_to_num(0.0, 8.0, -8.0).numpy()
        for column in map(self.names.index, new.discrete):  # a level does not say where in its stretch a draw was
            start[:, column] = self._coordinates[..., column].ravel()
        return start

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each draw, indexed by chain and draw, and a column for each parameter and nuisance."""
        return draws_to_pandas(self._variables(by_label=True))

    def to_xarray(self) -> "xarray.Dataset":
        """A variable (chain, draw) for each parameter and nuisance, with the inputs' units."""
        return export.to_xarray(self._variables(by_label=True), self.emulators)

    def to_arviz(self) -> Any:
        """The draws as ArviZ data, with a variable for each parameter and nuisance; a text level is its code.

        ArviZ 1 allows no "/" in a name, so there it becomes the division slash, U+2215, which looks the same.
        """
        density = self.run.log_density.copy() if isinstance(self.run, Run) else None
        return export.to_arviz(self._variables(by_label=False), density)

    def _variables(self, by_label: bool) -> dict[str, np.ndarray]:
        """(chains, draws) copies of each parameter's and nuisance's draws."""
        self._pooled()
        variables = dict(zip(self.problem._prior.names, np.moveaxis(self._values, 2, 0).copy(), strict=True))
        for name, labels in level_labels(self.problem._prior, self.emulators).items() if by_label else ():
            variables[name] = np.array(list(labels.values()))[np.searchsorted(list(labels), variables[name])]
        return variables

    def save(self, path: FilePath) -> None:
        """Write the posterior, with its emulators and measurements, to one file that `torchfgp.load` restores."""
        _storage.save(self, path)

    def _state(self) -> dict[str, Any]:
        return {"plan": self.problem._plan, "run": self.run, "options": self._options}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Posterior":
        return cls(Problem._of(state["plan"]), state["run"], state["options"])

    def _warned(self) -> "Posterior":
        if not self.converged:
            warn(f"the posterior cannot be trusted yet: {'; and '.join(self._sampling_problems)}", ConvergenceWarning)
        # Chains that are still on their way miss the measurements as a matter of course.
        for problem in (self._fit.problems if self.converged else []) + failed_self_tests(self.problem):
            warn(problem, DataWarning)
        for caution in self.cautions:
            warn(caution, ExtrapolationWarning)
        return self


def solve(
    problem: Problem,
    options: dict[str, Any],
    checkpoint: FilePath | None,
    executor: Executor | None,
    start: np.ndarray | None = None,
) -> Posterior:
    """Sample or optimise a problem, and warn of whatever is wrong with the result."""
    return Posterior(problem, explore(problem, options, checkpoint, executor, start), options)._warned()
