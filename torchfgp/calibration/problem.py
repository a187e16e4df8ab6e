"""A posterior density: priors and likelihood terms over named parameters, for samplers, Pyro and users."""

import dataclasses
import pickle
import uuid
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import CPU, as_numpy, as_tensor, generator, require_finite
from torchfgp._parallel import run_tasks
from torchfgp._support import did_you_mean, listing, load_pyro, warn
from torchfgp.calibration.arrays import Array, Constants, namespace, tensor
from torchfgp.calibration.likelihood.basis import EmulatedTerm
from torchfgp.calibration.likelihood.on_site import OnSiteTerm
from torchfgp.calibration.likelihood.term import MEMORY, Setup
from torchfgp.calibration.plan import Plan, read_plan
from torchfgp.calibration.priors import Builtin, JointPrior, UserPrior, selector
from torchfgp.calibration.released import released_priors
from torchfgp.emulators.base import has_ability
from torchfgp.errors import DataWarning, ExtrapolationWarning, InputError
from torchfgp.sampling import Target

_PROBES = 128
_LARGEST_CHUNK = 256  # proposals; fixed, so that results do not depend on the executor
_MASS_OUTSIDE = 0.02


class Problem:
    """The posterior density that `calibrate` samples, for use with your own sampler or inside a larger Pyro model.

    It takes the arguments of `calibrate` that have the same names.

    Attributes:
        names: The P calibration parameters.
        nuisance_names: The K further unknowns, such as "noise_sd". Values of all P + K go in this order.
    """

    def __init__(
        self,
        emulator: Any,
        observations: Any,
        *,
        parameters: Any = None,
        priors: Any = None,
        fixed: Any = None,
        discrepancy: Any = None,
        neighbors: int | None = None,
    ) -> None:
        self._build(read_plan(emulator, observations, parameters, priors, fixed, discrepancy, neighbors))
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

    def _build(self, plan: Plan) -> None:
        self._plan, self.names, self._identity = plan, plan.names, uuid.uuid4().hex
        labels = {label for emulator in plan.emulators for label in emulator.inputs_.labels}
        for key in plan.priors:
            if set(key) & set(plan.names) and set(key) - set(plan.names):
                raise InputError(f"the prior of {listing(key)} joins parameters with other names; give those their own")
        own = {key: prior for key, prior in plan.priors.items() if set(key) <= set(plan.names)}
        self._parameter_prior = _joint(plan.names, own, self._default_prior)
        probes = self._parameter_prior.constrain(self._parameter_prior.sample(_PROBES, generator(0, 41)))
        columns = dict(zip(plan.names, probes.T, strict=True)) | {k: np.full(_PROBES, v) for k, v in plan.fixed.items()}
        self._terms, wiring, defaults = [], [], dict[str, Builtin]()
        for index, emulator in enumerate(plan.emulators):
            used = [label for label in emulator.inputs_.labels if label in columns]
            build_term = OnSiteTerm if has_ability(emulator, "sites") else EmulatedTerm
            setup = self._setup(index, used, np.array([columns[label] for label in used]).T)
            self._terms.append(build_term(setup))
            suffix = f"@{index}" if len(plan.emulators) > 1 else ""
            term = self._terms[-1]
            own_priors = released_priors(setup, term) if plan.defaults is None else term.nuisances
            nuisances = {name + suffix: prior for name, prior in own_priors.items()}
            if clash := labels & nuisances.keys():
                raise InputError(f"the input name {listing(sorted(clash))} is taken by a nuisance; rename that input")
            defaults |= nuisances
            wiring.append((used, list(nuisances)))
        self.nuisance_names = [name for name in defaults if name not in plan.fixed]
        names = self.names + self.nuisance_names
        _check_keys(plan, names, [*labels, *defaults], list(defaults))
        defaults |= {
            name: self._parameter_prior.priors[name,] for name in self.names if not any(name in k for k in own)
        }
        defaults |= plan.defaults or {}
        self._plan = dataclasses.replace(plan, defaults=defaults)
        self._prior = _joint(names, plan.priors | self._parameter_prior.priors, defaults.__getitem__)
        _require_positive(self._prior, self.nuisance_names)
        order = names + list(plan.fixed)
        self._wiring = [[selector([order.index(name) for name in part]) for part in pair] for pair in wiring]
        self._fixed = Constants(values=np.array([list(plan.fixed.values())], dtype=np.float64))
        self._chunk = min(_LARGEST_CHUNK, max(1, MEMORY // max(term.size for term in self._terms)))
        self._device = plan.emulators[0].inputs_.low.device

    def _setup(self, index: int, used: list[str], probes: np.ndarray) -> Setup:
        plan, labels = self._plan, self._plan.emulators[index].inputs_.labels
        if not used or (has_ability(plan.emulators[index], "sites") and used != labels):
            missing = listing([label for label in labels if label not in used])
            raise InputError(
                f"input(s) {missing} of emulator {index} are not calibrated; add them to parameters or fixed"
            )
        columns = [labels.index(label) for label in used]
        return Setup(
            plan.emulators[index], plan.observations[index], columns, probes, plan.discrepancies[index], plan.neighbors
        )

    def _default_prior(self, name: str) -> Builtin:
        if self._plan.defaults and name in self._plan.defaults:
            return self._plan.defaults[name]
        low, high = self._plan.bounds(name)
        if not low < high:
            raise InputError(
                f"the parameter {name!r} has no range to calibrate over: it never varies in the ensemble, or the "
                "ensembles' ranges do not overlap; hold it with fixed="
            )
        return Builtin.uniform(low, high)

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
        if len(values) > self._chunk:
            chunks = [values[start : start + self._chunk] for start in range(0, len(values), self._chunk)]
            return namespace(values).concatenate(list(run_tasks(executor, Problem._likelihood, self, chunks)))
        pairs = zip(self._terms, self._arguments(values), strict=True)
        first, *others = (term.log_likelihood(*arguments) for term, arguments in pairs)
        return sum(others, first)

    def _smoothed(self, point: np.ndarray) -> "Problem | None":
        """A copy whose local GPs do not jump near (P + K,) coordinates, or None if nothing would change."""
        pairs = zip(self._terms, self._arguments(self._prior.constrain(point[None])), strict=True)
        terms = [term.smoothed(theta) if hasattr(term, "smoothed") else None for term, (theta, _) in pairs]
        if not any(terms):
            return None
        problem = Problem.__new__(Problem)
        vars(problem).update(vars(self), _terms=[new or old for new, old in zip(terms, self._terms, strict=True)])
        return problem

    def _read(self, values: Any) -> Tensor:
        names = self._prior.names
        if isinstance(values, dict):
            if set(values) != set(names):
                raise InputError(f"values has the keys {listing(list(values))}; give exactly {listing(names, 50)}")
            columns = [as_tensor(values[name], name, self._device) for name in names]
            values = torch.stack(torch.broadcast_tensors(*columns), -1)
        points = as_tensor(values, "values", self._device)
        if points.shape[-1:] != (len(names),) or not points.numel():
            raise InputError(f"values has shape {tuple(points.shape)}; its last axis must hold {listing(names, 50)}")
        require_finite(points, "values")
        return points

    def log_likelihood(self, values: Any) -> Tensor:
        """The differentiable log-likelihood (...) of (..., P + K) values in the user's units, or of a dict by name."""
        points = self._read(values)
        flat = points.reshape(-1, points.shape[-1])
        if flat.requires_grad:
            return self._likelihood(flat).reshape(points.shape[:-1])
        with np.errstate(all="ignore"):
            return tensor(self._likelihood(as_numpy(flat)), self._device).reshape(points.shape[:-1])

    def log_density(self, values: Any) -> Tensor:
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

    def target(self, *, executor: Any = None) -> Target:
        """The density over unconstrained coordinates, as `torchfgp.sampling` takes it; `constrain` maps them back."""
        prior = self._prior

        def log_likelihood(z: np.ndarray) -> np.ndarray:
            return self._likelihood(prior.constrain(z), executor)

        def log_density(z: Tensor) -> Tensor:
            here = z.to(self._device).nan_to_num()
            return (prior.log_density(here) + self._likelihood(prior.constrain(here))).to(CPU)

        return Target(len(prior.names), prior.log_density, log_likelihood, prior.sample, log_density)

    def constrain(self, coordinates: Any) -> Tensor:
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


def _joint(names: list[str], given: dict[tuple[str, ...], Builtin | UserPrior], default: Any) -> JointPrior:
    covered = [name for key in given for name in key]
    if len(set(covered)) < len(covered):
        raise InputError(f"priors covers a parameter twice ({listing(covered)}); give each one prior")
    return JointPrior(names, {(name,): default(name) for name in names if name not in covered} | given)


def _check_keys(plan: Plan, free: list[str], known: list[str], nuisances: list[str]) -> None:
    for name, value in plan.fixed.items():
        if name not in known:
            raise InputError(f"fixed has {name!r}, which is not an input or a nuisance; {did_you_mean(name, known)}")
        if name in nuisances and value <= 0:
            raise InputError(f"fixed[{name!r}] must be positive, not {value}")
    for name in (name for key in plan.priors for name in key if name not in free):
        raise InputError(f"priors has {name!r}, which is not being calibrated; {did_you_mean(name, free)}")


def _require_positive(prior: JointPrior, nuisances: list[str]) -> None:
    lowest = prior.constrain(np.full((1, len(prior.names)), -8.0))[0]
    for name in nuisances:
        if lowest[prior.names.index(name)] < 0:
            raise InputError(f"the prior of {name} allows negative values; use a positive one, such as LogNormal")
