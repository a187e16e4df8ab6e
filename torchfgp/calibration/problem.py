"""A posterior density: priors and likelihood terms over named parameters, for samplers, Pyro and users."""

import dataclasses
import math
import pickle
import uuid
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import CPU, as_numpy, as_tensor, generator, require_finite
from torchfgp._parallel import run_tasks
from torchfgp._support import listing, load_pyro, warn
from torchfgp._types import ArrayLike, Executor
from torchfgp.calibration.arrays import Array, Constants, namespace, tensor
from torchfgp.calibration.assembly import assemble
from torchfgp.calibration.likelihood.joint import JointTerm
from torchfgp.calibration.likelihood.measured import MeasuredTerm
from torchfgp.calibration.likelihood.noise import Noise, StudentT
from torchfgp.calibration.likelihood.term import MEMORY, ErrorBudget, Residuals, Widening
from torchfgp.calibration.likelihood.widening import precision_of
from torchfgp.calibration.observations import Observations
from torchfgp.calibration.parameter_priors import Fixed, Priors, warn_of_dependence
from torchfgp.calibration.pilot import pilot_draws
from torchfgp.calibration.plan import (
    Discrepancies,
    Emulators,
    Likelihood,
    Measured,
    Parameters,
    Plan,
    ResponseKind,
    matched,
    read_plan,
    with_likelihood,
)
from torchfgp.calibration.priors import selector
from torchfgp.errors import DataWarning, ExtrapolationWarning, InputError
from torchfgp.sampling import Target

_LARGEST_CHUNK = 256  # proposals; fixed, so that results do not depend on the executor
_MOST_PILOTS = 4
_MASS_OUTSIDE = 0.02
_SLOPE_STEP = 0.01  # of a parameter's range; wide enough to span a local GP's jumps


class Problem:
    """The posterior density that `calibrate` samples, for use with your own sampler or inside a larger Pyro model.

    It takes the arguments of `calibrate` that have the same names. Making it runs the self-test, after which the
    density never changes.

    Attributes:
        names: The P calibration parameters.
        nuisance_names: The K further unknowns, such as "noise_sd". Values of all P + K go in this order.

    Example:
        >>> problem = Problem(emulator, observed)
        >>> problem.log_density({"decay": 1.1, "level": 2.2, "noise_sd": 0.05})
    """

    def __init__(
        self,
        emulator: Emulators,
        observations: Measured,
        *,
        parameters: Parameters | None = None,
        priors: Priors | None = None,
        fixed: Fixed | None = None,
        discrepancy: Discrepancies = None,
        neighbors: int | None = None,
        likelihood: Likelihood = "joint",
        noise: Noise = "normal",
        response: ResponseKind = "run",
    ) -> None:
        plan = read_plan(emulator, observations, parameters, priors, fixed, discrepancy, neighbors)
        self._build(with_likelihood(plan, likelihood, noise, response))
        self._warn_of_priors()
        self._warn_of_data()

    @classmethod
    def _of(cls, plan: Plan) -> "Problem":
        problem = cls.__new__(cls)
        problem._build(plan)
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._packed, self._identity)

    @cached_property
    def _packed(self) -> bytes:
        """The plan as it travels to workers; never written to a file.

        Given tensors, a process pool moves them to shared memory, which frees what their NumPy views here point to.
        """
        return pickle.dumps(self._plan)

    def _with_observations(self, observations: list[list[Observations]]) -> "Problem":
        """The same problem with other measurements, and the emulators' errors estimated again for them."""
        batches = matched(self._plan.emulators, observations)
        return Problem._of(dataclasses.replace(self._plan, observations=batches, errors=None))

    def _build(self, plan: Plan) -> None:
        self._plan, self._parameter_prior, self._prior, self._terms, self._wired = assemble(plan)
        self._identity = uuid.uuid4().hex
        self.names = plan.names
        self.nuisance_names = self._prior.names[len(plan.names) :]
        order = self._prior.names + list(plan.fixed)
        self._wiring = [[selector([order.index(name) for name in names]) for names in pair] for pair in self._wired]
        self._fixed = Constants(values=np.array([list(plan.fixed.values())], dtype=np.float64))
        self._device = plan.emulators[0].inputs_.low.device
        if plan.errors is not None:
            pairs = zip(self._terms, plan.errors, strict=True)
            self._terms = [term if errors is None else term.with_errors(errors) for term, errors in pairs]
        elif plan.likelihood == "joint":
            self._estimate_errors()

    def _estimate_errors(self) -> None:
        """Give each joint term its emulator's error, as it is where a pilot finds the posterior to lie."""
        terms = self._terms
        joint = [index for index, term in enumerate(terms) if isinstance(term, JointTerm)]
        if not joint:
            return
        for index in joint:
            terms[index] = terms[index].over_prior()
        arguments = self._arguments(self._prior.constrain(np.zeros((1, len(self._prior.names)))))
        pilots = 0 if all(terms[index].is_exact for index in joint) else _MOST_PILOTS
        for _ in range(pilots):  # where runs crowd the posterior, each pilot finds a smaller error
            arguments = self._arguments(self._prior.constrain(pilot_draws(self.target())))
            before = list(terms)
            for index in joint:
                terms[index] = terms[index].near(*arguments[index])
            if not any(terms[index].differs_from(before[index]) for index in joint):
                break
        for index in joint:
            theta, nuisance = arguments[index]
            terms[index] = terms[index].tested(theta).stretched(theta, nuisance)
        errors = [term.errors if index in joint else None for index, term in enumerate(terms)]
        self._plan = dataclasses.replace(self._plan, errors=errors)

    @property
    def widenings(self) -> list[Widening | None]:
        """For each emulator, what the self-test found and did; None where there can be no such test."""
        errors = self._plan.errors or [None] * len(self._terms)
        return [None if own is None else own.widening for own in errors]

    @property
    def _noise_freedom(self) -> float:
        """The noise's degrees of freedom. A user's own noise is judged as the default Student-t would be."""
        noise = self._plan.noise
        return math.inf if noise is None else (noise if isinstance(noise, StudentT) else StudentT()).dof

    @property
    def _chunk(self) -> int:
        return min(_LARGEST_CHUNK, max(1, MEMORY // max(term.size for term in self._terms)))

    def _residuals(self, values: np.ndarray) -> list[Residuals]:
        """Each emulator's measured values against it, at (Q, P + K) draws."""
        return [term.residuals(*own) for term, own in zip(self._terms, self._arguments(values), strict=True)]

    def _error_budget(self, values: np.ndarray) -> ErrorBudget:
        """How much the emulators' errors matter at (Q, P + K) draws, by linearising them there."""
        shares = [(found.emulator_sd / found.sd).mean(0) ** 2 for found in self._residuals(values)]
        now, perfect = self._linearised_sd(values)
        return ErrorBudget(float(np.concatenate(shares).mean()), (perfect / now).clip(max=1))

    def _linearised_sd(self, values: np.ndarray) -> np.ndarray:
        """(2, P) the parameters' posterior sd about (Q, P + K) draws, with and then without the emulators' errors."""
        low, high = np.array([self._plan.bounds(name) for name in self.names]).T
        steps = _SLOPE_STEP * (high - low) * [name not in self._prior.discrete for name in self.names]
        prior = self._parameter_prior
        draws = prior.constrain(prior.sample(1024, generator(0, 42)))
        precision = precision_of(draws.clip(*np.quantile(draws, [0.005, 0.995], axis=0)))
        for term, wired, own in zip(self._terms, self._wired, self._arguments(values), strict=True):
            chosen = 1.0 * (np.array(wired.inputs)[:, None] == np.array(self.names))  # (T, P)
            precision = precision + chosen.T @ term.information(*own, chosen @ steps) @ chosen
        return np.sqrt(np.linalg.inv(precision).diagonal(0, 1, 2).clip(1e-300))

    def _warn_of_priors(self) -> None:
        plan, prior = self._plan, self._parameter_prior
        inputs = {label: emulator.inputs_ for emulator in plan.emulators for label in emulator.inputs_.labels}
        draws = dict(zip(self.names, prior.constrain(prior.sample(4096, generator(0, 42))).T, strict=True))
        outside = []
        for name, values in (draws | {k: np.array([v]) for k, v in plan.fixed.items() if k in inputs}).items():
            low, high = plan.bounds(name)
            slack = (inputs[name].margin - 0.09) * (high - low)  # a design stops short of the box it was drawn in
            share = np.mean((values < low - slack) | (values > high + slack))
            if share > _MASS_OUTSIDE:
                what = f"the fixed value of {name}" if name in plan.fixed else f"{share:.0%} of the prior of {name}"
                outside.append(f"{what} lies outside [{low:.6g}, {high:.6g}]")
        if outside:
            warn(
                f"{listing(outside)}, the ensemble's range, where the emulator extrapolates; narrow it or add runs",
                ExtrapolationWarning,
            )
        warn_of_dependence([name for name in self.names if not any(name in key for key in plan.priors)], plan.emulators)

    def _warn_of_data(self, misfits: bool = True) -> None:
        for index, term in enumerate(self._terms):
            for concern in term.concerns:
                prefix = f"for emulator {index}, " if len(self._terms) > 1 else ""
                if misfits or not isinstance(concern, str):
                    warn(prefix + str(concern), DataWarning if isinstance(concern, str) else type(concern))

    def _arguments(self, values: Array) -> list[list[Array]]:
        """Each term's inputs and nuisances, from (Q, P + K) values."""
        if self._plan.fixed:
            xp, held = namespace(values), self._fixed.like(values).values
            values = xp.concatenate([values, xp.broadcast_to(held, (len(values), held.shape[1]))], 1)
        return [[values[:, columns] for columns in pair] for pair in self._wiring]

    def _likelihood(self, values: Array, executor: Any = None) -> Array:
        """(Q,) log-likelihoods of (Q, P + K) values, a chunk at a time."""
        step = self._chunk
        if len(values) > step:
            chunks = [values[start : start + step] for start in range(0, len(values), step)]
            return namespace(values).concatenate(list(run_tasks(executor, Problem._likelihood, self, chunks)))
        if isinstance(values, np.ndarray) and self._device != CPU:  # only proposals and densities cross over
            return as_numpy(self._likelihood(tensor(values, self._device)))
        pairs = zip(self._terms, self._arguments(values), strict=True)
        first, *others = (term.log_likelihood(*arguments) for term, arguments in pairs)
        return sum(others, first)

    def _smoothed(self, point: np.ndarray) -> "Problem | None":
        """A copy whose local GPs do not jump near (P + K,) coordinates, or None if nothing would change."""
        pairs = zip(self._terms, self._arguments(self._prior.constrain(point[None])), strict=True)
        terms = [term.smoothed(theta) if isinstance(term, MeasuredTerm) else None for term, (theta, _) in pairs]
        if not any(terms):
            return None
        problem = Problem.__new__(Problem)
        vars(problem).update(vars(self))
        problem._terms = [new or old for new, old in zip(terms, self._terms, strict=True)]
        return problem

    def _read(self, values: Any) -> Tensor:
        names = self._prior.names
        if isinstance(values, Mapping):
            if set(values) != set(names):
                raise InputError(f"values has the keys {listing(list(values))}; give exactly {listing(names, 50)}")
            columns = [as_tensor(values[name], name, self._device) for name in names]
            values = torch.stack(torch.broadcast_tensors(*columns), -1)
        points = as_tensor(values, "values", self._device)
        if points.shape[-1:] != (len(names),) or not points.numel():
            raise InputError(f"values has shape {tuple(points.shape)}; its last axis must hold {listing(names, 50)}")
        require_finite(points, "values")
        return points

    def log_likelihood(self, values: ArrayLike | Mapping[str, ArrayLike]) -> Tensor:
        """The differentiable log-likelihood (...) of (..., P + K) values in the user's units, or of a dict by name."""
        points = self._read(values)
        flat = points.reshape(-1, points.shape[-1])
        if flat.requires_grad or self._device != CPU:
            return self._likelihood(flat).reshape(points.shape[:-1])
        with np.errstate(all="ignore"):
            return tensor(self._likelihood(as_numpy(flat)), self._device).reshape(points.shape[:-1])

    def log_density(self, values: ArrayLike | Mapping[str, ArrayLike]) -> Tensor:
        """The log-likelihood plus the log prior density in the user's units; minus infinity outside the prior."""
        points = self._read(values)
        flat = points.reshape(-1, points.shape[-1])
        inside = ~self._prior.unconstrain(flat.detach()).isnan().any(1)
        safe = torch.where(inside[:, None], flat, self._prior.constrain(flat.new_zeros(1, flat.shape[1])))
        total = self.log_likelihood(safe)
        for key, prior in self._prior.priors.items():
            distribution = prior.distribution(self._device)
            own = safe[:, [self._prior.names.index(name) for name in key]]
            own = own.reshape(-1, *distribution.batch_shape, *distribution.event_shape)
            total = total + distribution.log_prob(own).reshape(len(flat), -1).sum(1)
        return torch.where(inside, total, -torch.inf).reshape(points.shape[:-1])

    def model(self) -> Tensor:
        """The Pyro model: a sample site named after each prior's parameters, and the factor "likelihood".

        Returns:
            The (..., P + K) values drawn.
        """
        pyro = load_pyro()
        values: dict[str, Tensor] = {}
        for key, prior in self._prior.priors.items():
            distribution = prior.distribution(self._device)
            shape = distribution.batch_shape + distribution.event_shape
            drawn = pyro.sample(",".join(key), distribution.to_event() if distribution.batch_shape else distribution)
            values.update(zip(key, drawn.unbind(-1) if shape else [drawn], strict=True))
        points = self._read(values)
        pyro.factor("likelihood", self.log_likelihood(points))
        return points

    def target(self, *, executor: Executor | None = None) -> Target:
        """The density over unconstrained coordinates, as `torchfgp.sampling` takes it; `constrain` maps them back."""
        prior = self._prior

        def log_likelihood(z: np.ndarray) -> np.ndarray:
            return self._likelihood(prior.constrain(z), executor)

        def log_density(z: Tensor) -> Tensor:
            here = z.to(self._device).nan_to_num()
            return (prior.log_density(here) + self._likelihood(prior.constrain(here))).to(CPU)

        smooth = all(term.response.differentiable for term in self._terms if isinstance(term, MeasuredTerm))
        return Target(
            len(prior.names), prior.log_density, log_likelihood, prior.sample, log_density if smooth else None
        )

    def constrain(self, coordinates: ArrayLike) -> Tensor:
        """(..., P + K) values in the user's units, from the unconstrained coordinates of `target`."""
        z = self._read(coordinates)
        return self._prior.constrain(z.reshape(-1, z.shape[-1])).reshape(z.shape)


_restored: dict[str, Problem] = {}


def _restore(packed: bytes, identity: str) -> Problem:
    """A problem on a worker, which keeps the last one so that it prepares the likelihood once."""
    problem = _restored.get(identity)
    if problem is None:
        problem = Problem._of(pickle.loads(packed))
        _restored.clear()
        _restored[identity] = problem
    return problem
