"""The priors of calibration parameters: the default that follows the design, and what a user gives instead."""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch.distributions import Distribution

from torchfgp._checks import as_numpy
from torchfgp._support import listing, warn
from torchfgp.calibration.arrays import tensor
from torchfgp.calibration.priors import Builtin, Discrete, JointPrior, Prior
from torchfgp.calibration.user_priors import UserPrior
from torchfgp.emulators.base import has_ability
from torchfgp.ensemble.design import Design, design_of
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.errors import ExtrapolationWarning, InputError

PriorLike: TypeAlias = Distribution | Sequence[Hashable] | Mapping[Any, float]
Priors: TypeAlias = Mapping[Any, PriorLike] | Sequence[PriorLike | None]
Fixed: TypeAlias = Mapping[Any, float | str]

_MOST_WHOLE_NUMBERS = 10_000  # an input with more is calibrated as a real one


class _Input(NamedTuple):
    """An input of one emulator."""

    emulator: Any
    space: InputSpace
    column: int

    @property
    def categorical(self) -> bool:
        return self.space.levels[self.column] is not None

    @property
    def whole(self) -> bool:
        return self.space.integer[self.column]

    @property
    def design(self) -> Design | None:
        return design_of(self.space, self.emulator.runs_) if has_ability(self.emulator, "ensemble") else None

    @property
    def logarithmic(self) -> bool:
        return self.design is not None and bool(self.design.logarithmic[self.column])


def _inputs(name: str, emulators: Sequence[Any]) -> list[_Input]:
    """The input of that name in each emulator that has one. A value must mean the same in all of them."""
    having = [emulator for emulator in emulators if name in emulator.inputs_.labels]
    found = [_Input(emulator, emulator.inputs_, emulator.inputs_.labels.index(name)) for emulator in having]
    if any(_labels(other) != _labels(found[0]) for other in found[1:]):
        raise InputError(f"the emulators differ in the levels of {name!r}; fit each with the same ones, or rename one")
    return found


def _labels(found: _Input) -> dict[float, Any] | None:
    """A categorical input's levels as users wrote them, by the value that tensors hold."""
    levels = found.space.levels[found.column]
    return None if levels is None else dict(zip(map(float, levels.values), levels.labels, strict=True))


def _range(found: list[_Input]) -> tuple[float, float]:
    """What every ensemble covers."""
    return max(float(f.space.low[f.column]) for f in found), min(float(f.space.high[f.column]) for f in found)


def _whole_numbers(low: float, high: float) -> np.ndarray | None:
    return None if high - low >= _MOST_WHOLE_NUMBERS else np.arange(math.ceil(low), math.floor(high) + 1.0)


def default_prior(name: str, emulators: Sequence[Any]) -> Prior:
    """Even over what the ensembles cover: over the levels, or over the range on the scale of the design."""
    found = _inputs(name, emulators)
    low, high = _range(found)
    if not low < high:
        raise InputError(
            f"the parameter {name!r} has no range to calibrate over: it never varies in the ensemble, or the "
            "ensembles' ranges do not overlap; hold it with fixed="
        )
    if labels := _labels(found[0]):
        return Discrete.of(np.array(list(labels)), np.ones(len(labels)))
    logarithmic = low > 0 and any(one.logarithmic for one in found)
    if any(one.whole for one in found) and (values := _whole_numbers(low, high)) is not None:
        return Discrete.of(values, 1 / values if logarithmic else np.ones(len(values)))
    return Builtin.log_uniform(low, high) if logarithmic else Builtin.uniform(low, high)


def warn_of_dependence(names: list[str], emulators: Sequence[Any]) -> None:
    """Warn if any of the parameters that have default priors cannot take its values freely in an ensemble."""
    causes: dict[str, list[str]] = {}
    for name in names:
        for one in _inputs(name, emulators):
            if (design := one.design) is not None and design.dependent[one.column]:
                causes.setdefault(design.emptiness, []).append(name)
    for cause, affected in causes.items():
        warn(
            f"{cause}, but the default prior lets {listing(affected)} vary freely, also where there are no runs; give "
            "a joint prior that keeps to the runs, or fit to inputs that vary independently",
            ExtrapolationWarning,
        )


def read_prior(value: Any, names: tuple[str, ...], emulators: Sequence[Any] = ()) -> Prior:
    """A user's prior for the named parameters or nuisances."""
    name = ", ".join(names)
    if isinstance(value, Builtin | Discrete | UserPrior):
        return value
    for part in names:
        found = _inputs(part, emulators)
        if any(one.categorical or (one.whole and _whole_numbers(*_range(found)) is not None) for one in found):
            if len(names) > 1:
                raise InputError(f"the prior of {name} joins {part}, which is discrete, with others; give it its own")
            return _read_discrete(value, name, found)
    if isinstance(value, torch.distributions.Uniform) and value.low.numel() == len(names) == 1:
        value = (float(value.low), float(value.high))
    if isinstance(value, Distribution):
        return UserPrior(value, len(names), name)
    bounds = _read_pair(value)
    if bounds is not None and len(names) == 1:
        return Builtin.uniform(*bounds)
    raise InputError(
        f"the prior of {name} must be a Pyro distribution or finite bounds (low, high) with low < high, "
        f"not {value!r}; hold a known value with fixed="
    )


def _read_pair(value: Any) -> tuple[float, float] | None:
    """Finite ascending bounds, if that is what the value is."""
    if isinstance(value, str | Mapping):
        return None
    try:
        low, high = (float(bound) for bound in value)
    except (TypeError, ValueError):
        return None
    return (low, high) if -math.inf < low < high < math.inf else None


def _read_discrete(value: Any, name: str, found: list[_Input]) -> Discrete:
    """Odds by level, a distribution, a list of levels, or bounds on a whole number."""
    first = found[0]
    if isinstance(value, Distribution):
        values, weights = _tabulated(value, name, found)
    elif not first.categorical and (bounds := _read_pair(value)) is not None:
        if (allowed := _whole_numbers(*bounds)) is None:
            raise InputError(f"the prior of {name} spans more than {_MOST_WHOLE_NUMBERS:,} whole numbers; narrow it")
        values = allowed
        weights = np.ones(len(values))
    elif isinstance(value, Mapping | list | tuple | set | range):
        odds = value if isinstance(value, Mapping) else dict.fromkeys(value, 1.0)
        if not all(isinstance(weight, numbers.Real) and 0 <= float(weight) < math.inf for weight in odds.values()):
            raise InputError(f"the prior of {name} must give each level a finite probability that is not negative")
        values = np.array([first.space.value_of(first.column, label, "priors") for label in odds])
        weights = np.array(list(odds.values()), dtype=np.float64)
    else:
        raise InputError(f"the prior of {name} must be a dict from its levels to their probabilities, not {value!r}")
    if len(np.unique(values)) < len(values):
        raise InputError(f"the prior of {name} names a level twice; name each once")
    if np.count_nonzero(weights) < 2:
        raise InputError(f"the prior of {name} allows fewer than two of its values; hold a known one with fixed=")
    return Discrete.of(values, weights)


def _tabulated(distribution: Any, name: str, found: list[_Input]) -> tuple[np.ndarray, np.ndarray]:
    """The (L,) values that the ensembles cover, and a distribution's probability or density at each."""
    if distribution.batch_shape + distribution.event_shape:
        raise InputError(f"the prior of {name} must describe one number")
    if labels := _labels(found[0]):
        if not isinstance(distribution, torch.distributions.Categorical) or len(distribution.probs) != len(labels):
            raise InputError(
                f"the prior of {name} must be a dict from its levels to their probabilities, or a Categorical over "
                f"{listing(list(labels.values()))}"
            )
        return np.array(list(labels)), as_numpy(distribution.probs.double())
    values = _whole_numbers(*_range(found))
    assert values is not None
    inside = as_numpy(distribution.support.check(tensor(values)))
    weights = np.zeros(len(values))
    weights[inside] = as_numpy(distribution.log_prob(tensor(values[inside])).double().exp())
    if not np.isfinite(weights).all():
        raise InputError(f"the prior of {name} has no finite density at some whole number; give a dict of their odds")
    return values, weights


def level_labels(prior: JointPrior, emulators: Sequence[Any]) -> dict[str, dict[float, Any]]:
    """For each discrete parameter, the values that its prior allows, ascending, and what users call each."""
    found = {}
    for name in prior.discrete:
        own = prior.priors[name,]
        assert isinstance(own, Discrete)
        labels = _labels(_inputs(name, emulators)[0])
        found[name] = {value: int(value) if labels is None else labels[value] for value in own.values.tolist()}
    return found


def parameter_space(names: list[str], emulators: Sequence[Any]) -> InputSpace:
    """The named inputs of one or more emulators as one space, which reads and labels their values."""
    found = [_inputs(name, emulators) for name in names]
    low, high = tensor(np.array([_range(own) for own in found]).T)
    named = any(emulator.inputs_.names for emulator in emulators)
    levels = [own[0].space.levels[own[0].column] for own in found]
    return InputSpace(low, high, names if named else None, levels=levels, integer=[own[0].whole for own in found])


def held_labels(fixed: Mapping[str, float], emulators: Sequence[Any]) -> dict[str, Any]:
    """Held values as a user would write them, with levels by their labels."""
    found = {name: _inputs(name, emulators) for name in fixed}  # none for a nuisance
    return {
        name: own[0].space.label_of(own[0].column, fixed[name]) if own else fixed[name] for name, own in found.items()
    }
