"""Reads what a user asks to calibrate into a checked description that can be saved."""

import copy
import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from torchfgp._checks import as_numpy, as_tensor, require_choice, require_count
from torchfgp._names import positions
from torchfgp._storage import stored
from torchfgp._support import did_you_mean, listing
from torchfgp._types import ArrayLike
from torchfgp.calibration.discrepancy import Discrepancy, read_discrepancy
from torchfgp.calibration.likelihood.error_model import ErrorModel
from torchfgp.calibration.likelihood.noise import Noise, NoiseModel, read_noise
from torchfgp.calibration.observations import Observations
from torchfgp.calibration.parameter_priors import read_prior
from torchfgp.calibration.priors import Prior
from torchfgp.emulators.adapter import EmulatorLike, as_emulator
from torchfgp.emulators.base import has_ability
from torchfgp.errors import InputError

Emulators: TypeAlias = EmulatorLike | Sequence[EmulatorLike]
Measured: TypeAlias = Observations | Sequence[Observations | Sequence[Observations]]
Parameters: TypeAlias = str | int | Sequence[str | int] | ArrayLike
_Basis: TypeAlias = Literal["gp", "constant", "linear", "bspline", "bumps", "independent", "algorithm3"]
Discrepancies: TypeAlias = _Basis | Discrepancy | np.ndarray | ArrayLike | None
Likelihood: TypeAlias = Literal["joint", "paper"]
ResponseKind: TypeAlias = Literal["run", "mean"]


@stored("calibration.Plan")
@dataclass(frozen=True, eq=False)
class Plan:
    """All that decides a posterior density.

    Attributes:
        emulators: The emulators, which share the inputs that have the same name.
        observations: For each emulator, its batches of measurements.
        discrepancies: For each emulator, its discrepancy or None.
        names: The P parameters.
        fixed: Values held, of inputs and of nuisances.
        priors: The priors that the user gave, by the names that each covers.
        neighbors: The neighbour count while sampling, or None for each emulator's own.
        defaults: The default priors as they were resolved, by name. None, in a file of format 1, means that release's.
        likelihood: "joint", or the FlaGP "paper"'s, which files of format 1 were drawn under.
        noise: The shape of the measurement noise, or None for normal.
        response: Whether a measurement is one "run" of a stochastic simulator, or its "mean".
        errors: For each emulator with a joint likelihood, its error's covariance; None until that is estimated.
    """

    emulators: list[Any]
    observations: list[list[Observations]]
    discrepancies: list[Any]
    names: list[str]
    fixed: dict[str, float]
    priors: dict[tuple[str, ...], Prior]
    neighbors: int | None
    defaults: dict[str, Prior] | None = None
    likelihood: str = "paper"
    noise: NoiseModel | None = None
    response: str = "run"
    errors: Sequence[ErrorModel | None] | None = None

    def bounds(self, name: str) -> tuple[float, float]:
        """The range of an input that every ensemble with that input covers."""
        spaces = [emulator.inputs_ for emulator in self.emulators if name in emulator.inputs_.labels]
        low = max(float(space.low[space.labels.index(name)]) for space in spaces)
        return low, min(float(space.high[space.labels.index(name)]) for space in spaces)


def read_plan(
    emulator: Any, observations: Any, parameters: Any, priors: Any, fixed: Any, discrepancy: Any, neighbors: int | None
) -> Plan:
    """Check the arguments of `calibrate`, and resolve positions and defaults to names."""
    several = isinstance(emulator, list | tuple)
    emulators = [_snapshot(item) for item in (emulator if several else [emulator])]
    if not emulators:
        raise InputError("emulator is an empty list; give at least one fitted emulator")
    batches = matched(emulators, read_batches(observations, len(emulators) if several else None))
    if not (several and isinstance(discrepancy, list | tuple)):
        discrepancy = [discrepancy] * len(emulators)
    if len(discrepancy) != len(emulators):
        raise InputError(f"discrepancy lists {len(discrepancy)} choices for {len(emulators)} emulators; give one each")
    choices = [
        d if has_ability(e, "sites") else read_discrepancy(d) for e, d in zip(emulators, discrepancy, strict=True)
    ]
    labels = list(dict.fromkeys(label for item in emulators for label in item.inputs_.labels))
    held = {_name(key, labels, "fixed"): value for key, value in _mapping(fixed, "fixed").items()}
    held = {name: _held_value(name, value, emulators) for name, value in held.items()}
    names = _parameters(parameters, labels, held, emulators, batches)
    if isinstance(priors, list | tuple) and len(priors) == len(names):
        priors = {name: prior for name, prior in zip(names, priors, strict=True) if prior is not None}
    given = {}
    for key, prior in _mapping(priors, "priors").items():
        covered = tuple(_name(item, labels, "priors") for item in (key if isinstance(key, tuple) else (key,)))
        given[covered] = read_prior(prior, covered, emulators)
    count = None if neighbors is None else require_count(neighbors, "neighbors", 3)
    return Plan(emulators, batches, choices, names, held, given, count, defaults={})


def with_likelihood(plan: Plan, likelihood: Likelihood, noise: Noise, response: ResponseKind) -> Plan:
    """A plan with the user's choice of likelihood."""
    require_choice(likelihood, "likelihood", ("joint", "paper"))
    require_choice(response, "response", ("run", "mean"))
    for emulator in plan.emulators if likelihood == "paper" else []:
        if not (has_ability(emulator, "weights") or has_ability(emulator, "sites")):
            raise InputError(f"likelihood='paper' needs a basis, which a {type(emulator).__name__} lacks")
    return dataclasses.replace(plan, likelihood=likelihood, noise=read_noise(noise), response=response)


def matched(emulators: list[Any], batches: list[list[Observations]]) -> list[list[Observations]]:
    """Each emulator's batches, with their headers, axes and levels read as that emulator names them."""
    return [[batch.matched_to(emulator) for batch in own] for emulator, own in zip(emulators, batches, strict=True)]


def _snapshot(emulator: Any) -> Any:
    """A shallow copy, which a later `fit` or `update` of the user's emulator leaves alone."""
    snapshot: Any = copy.copy(as_emulator(emulator))
    if getattr(snapshot, "executor", None) is not None:
        snapshot.executor = None  # it cannot be sent to its own workers
    return snapshot


def read_batches(observations: Any, emulators: int | None, optional: bool = False) -> list[list[Observations]]:
    """The batches of measurements of each emulator; `emulators` is None where one was given without a list."""
    if emulators is not None and not (isinstance(observations, list | tuple) and len(observations) == emulators):
        raise InputError(f"observations must be a list with an entry for each of {emulators} emulators")
    result = []
    for entry in [observations] if emulators is None else observations:
        batches = list(entry) if isinstance(entry, list | tuple) else [] if entry is None else [entry]
        if not (batches or optional) or not all(isinstance(batch, Observations) for batch in batches):
            raise InputError(f"observations is a {type(entry).__name__}; wrap the measurements in Observations(y)")
        result.append(batches)
    return result


def _mapping(value: Any, argument: str) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{argument} must be a dict whose keys are names or positions of inputs, not {value!r:.80}")
    return value or {}


def _name(key: Any, labels: list[str], argument: str) -> str:
    """An input's name, from its position or a user's spelling. Other names pass, since they may be nuisances."""
    if isinstance(key, str):
        found = positions([key], labels)[0]
        return key if found is None else labels[found]
    if isinstance(key, bool) or not isinstance(key, numbers.Integral) or not -len(labels) <= int(key) < len(labels):
        raise InputError(f"{argument} has {key!r}; give an input's name, or its position from 0 to {len(labels) - 1}")
    return labels[int(key)]


def _held_value(key: str, value: Any, emulators: list[Any]) -> float:
    for inputs in (emulator.inputs_ for emulator in emulators if key in emulator.inputs_.labels):
        if inputs.discrete[column := inputs.labels.index(key)]:
            return float(inputs.value_of(column, value, "fixed"))
    array = as_numpy(as_tensor(value, f"fixed[{key!r}]"))
    if array.size != 1 or not np.isfinite(array).all():
        raise InputError(f"fixed[{key!r}] must be one finite number, not {value!r}")
    return float(array.item())


def _parameters(
    parameters: Any, labels: list[str], held: dict[str, float], emulators: list[Any], batches: list[list[Observations]]
) -> list[str]:
    if parameters is None:
        pairs = list(zip(emulators, batches, strict=True))
        names = [name for e, own in pairs for name in _unmeasured(e, own[0], held)]
        # A parameter is shared, so it would override the values that any other batch gives for that input.
        controls = {name for e, own in pairs for batch in own for name in _measured(e, batch)}
        names = [name for name in dict.fromkeys(names) if name not in controls]
    else:
        keys = parameters.tolist() if hasattr(parameters, "tolist") else parameters
        keys = [keys] if isinstance(keys, str) or not hasattr(keys, "__iter__") else keys
        names = [_name(key, labels, "parameters") for key in keys]
    for name in names:
        if name not in labels:
            raise InputError(f"parameters has {name!r}, which is not an input; {did_you_mean(name, labels)}")
    if len(set(names)) < len(names):
        raise InputError(f"parameters repeats an input ({listing(names)}); name each once")
    names = [name for name in names if name not in held]
    if not names:
        raise InputError("no input is left to calibrate: all are controls or fixed; name at least one in parameters")
    return names


def _measured(emulator: Any, observations: Observations) -> list[str]:
    """The inputs that the columns of x name."""
    labels = [] if has_ability(emulator, "sites") else emulator.inputs_.labels
    found = positions(labels, observations.x_names or [])
    return [label for label, index in zip(labels, found, strict=True) if index is not None]


def _unmeasured(emulator: Any, observations: Observations, held: dict[str, float]) -> list[str]:
    """The inputs that are parameters by default. One that never varies in the ensemble is held at its value."""
    inputs = emulator.inputs_
    labels = inputs.labels
    if observations.x is not None and not has_ability(emulator, "sites"):
        controls = _measured(emulator, observations)
        labels = [label for label in labels if label not in controls]
        if len(labels) == len(inputs.labels):
            raise InputError(
                f"the columns of x do not name inputs of the emulator ({listing(labels)}), so say which inputs to "
                "calibrate with parameters=[...]; the others are read from x in order"
            )
    for label, low, high in zip(inputs.labels, inputs.low.tolist(), inputs.high.tolist(), strict=True):
        if label in labels and low == high:
            held.setdefault(label, low)
    return labels
