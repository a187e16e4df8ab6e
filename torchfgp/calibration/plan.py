"""Reads what a user asks to calibrate into a checked description that can be saved."""

import copy
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfgp._checks import as_numpy, as_tensor, require_count
from torchfgp._storage import stored
from torchfgp._support import did_you_mean, listing
from torchfgp.calibration.discrepancy import read_discrepancy
from torchfgp.calibration.likelihood.measurements import positions
from torchfgp.calibration.observations import Observations
from torchfgp.calibration.priors import Builtin, UserPrior, read_prior
from torchfgp.emulators.base import BaseEmulator, has_ability
from torchfgp.errors import InputError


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
    """

    emulators: list[Any]
    observations: list[list[Observations]]
    discrepancies: list[Any]
    names: list[str]
    fixed: dict[str, float]
    priors: dict[tuple[str, ...], Builtin | UserPrior]
    neighbors: int | None
    defaults: dict[str, Builtin | UserPrior] | None = None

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
    batches = read_batches(observations, len(emulators) if several else None)
    if not (several and isinstance(discrepancy, list | tuple)):
        discrepancy = [discrepancy] * len(emulators)
    if len(discrepancy) != len(emulators):
        raise InputError(f"discrepancy lists {len(discrepancy)} choices for {len(emulators)} emulators; give one each")
    choices = [
        d if has_ability(e, "sites") else read_discrepancy(d) for e, d in zip(emulators, discrepancy, strict=True)
    ]
    labels = list(dict.fromkeys(label for item in emulators for label in item.inputs_.labels))
    held = {_name(key, labels, "fixed"): _number(key, value) for key, value in _mapping(fixed, "fixed").items()}
    names = _parameters(parameters, labels, held, emulators, batches)
    if isinstance(priors, list | tuple) and len(priors) == len(names):
        priors = {name: prior for name, prior in zip(names, priors, strict=True) if prior is not None}
    given = {}
    for key, prior in _mapping(priors, "priors").items():
        covered = tuple(_name(item, labels, "priors") for item in (key if isinstance(key, tuple) else (key,)))
        given[covered] = read_prior(prior, covered)
    count = None if neighbors is None else require_count(neighbors, "neighbors", 3)
    return Plan(emulators, batches, choices, names, held, given, count, defaults={})


def _snapshot(emulator: Any) -> Any:
    """A shallow copy, which a later `fit` or `update` of the user's emulator leaves alone."""
    if isinstance(emulator, BaseEmulator):
        _ = emulator.inputs_  # says so if it is not fitted
    if not hasattr(emulator, "inputs_") or not (has_ability(emulator, "sites") or hasattr(emulator, "model_")):
        if isinstance(emulator, BaseEmulator):
            raise InputError(
                f"a {type(emulator).__name__} has no basis common to all queries, so it cannot be calibrated; "
                "fit an Emulator to the same runs"
            )
        raise InputError(f"emulator must be a fitted Emulator or its like, not a {type(emulator).__name__}")
    snapshot = copy.copy(emulator)
    if getattr(snapshot, "executor", None) is not None:
        snapshot.executor = None  # it cannot be sent to its own workers
    return snapshot


def read_batches(observations: Any, emulators: int | None, optional: bool = False) -> list[list[Observations]]:
    """The batches of measurements of each emulator; `emulators` is None where one was given without a list."""
    if emulators is not None and not (isinstance(observations, list | tuple) and len(observations) == emulators):
        raise InputError(f"observations must be a list with an entry for each of the {emulators} emulators")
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
    """An input's name from its position. Other names pass, since they may be those of nuisances."""
    if isinstance(key, str):
        return key
    if isinstance(key, bool) or not isinstance(key, numbers.Integral) or not -len(labels) <= int(key) < len(labels):
        raise InputError(f"{argument} has {key!r}; give an input's name, or its position from 0 to {len(labels) - 1}")
    return labels[int(key)]


def _number(key: Any, value: Any) -> float:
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
