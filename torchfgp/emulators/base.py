"""The contract that every emulator keeps: settings, declared abilities, remembered runs, updates and saving."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfgp import _storage
from torchfgp._checks import as_numpy
from torchfgp._support import did_you_mean
from torchfgp._types import ArrayLike, FilePath
from torchfgp.emulators.answers import independent_prediction, read_answer
from torchfgp.emulators.evidence import FOLDS, describe, folds_in_words, nan_variance, refitting, score_by_refits
from torchfgp.emulators.prediction import Prediction
from torchfgp.emulators.summary import Summary
from torchfgp.ensemble.design import design_of
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reading import read_ensemble, read_new_runs, read_remembered
from torchfgp.ensemble.runs import Ensemble, Runs, distinct
from torchfgp.errors import InputError, NotFittedError, UnsupportedError

Ability = Literal["ensemble", "weights", "gaussian_process", "sites"]
Subclass = TypeVar("Subclass", bound=type["BaseEmulator"])

_MEANINGS: dict[Ability, str] = {
    "ensemble": "one table of runs for all outputs",
    "weights": "a basis that is common to all queries",
    "gaussian_process": "a single Gaussian process for each weight",
    "sites": "a surrogate at each measured site",
}
_NOT_SAVED = ("device", "executor")  # they belong to the machine, not to the model
_READING = (*_NOT_SAVED, "categorical", "integer", "missing", "transform")


class BaseEmulator:
    """What every emulator offers, and the class to derive your own from.

    A subclass keeps each argument of its constructor as an attribute of the same name, and defines two methods:

    - `_fit(x, y)` learns from arrays (runs, inputs) and (runs, D), the outputs flattened and NaN where missing. It
      keeps what it learns in attributes whose names end in an underscore.
    - `_predict(x)` returns the means (queries, D) and their standard deviations.

    It inherits the reading of labelled data, `summary`, `update` and, with `register`, `save`. Arguments named
    `categorical`, `integer`, `missing` and `transform` act as they do in `Emulator`.

    Attributes:
        abilities: What the class offers beyond `predict`. "ensemble": it was fitted to one table of runs. "weights":
            `model_.moments` gives weights on the basis of `outputs_`. "gaussian_process": that model is a
            `WeightModel`. "sites": it has one surrogate for each measured site.
        inputs_: The inputs' names, ranges and levels.
        outputs_: The outputs' shape, names and coords.
        runs_: The runs that it remembers: `x`, `y`, and the `failed_x` that gave nothing.

    Example:
        >>> class Mean(BaseEmulator):
        ...     def _fit(self, x, y):
        ...         self.mean_, self.sd_ = y.mean(0), y.std(0)
        ...     def _predict(self, x):
        ...         return numpy.tile(self.mean_, (len(x), 1)), numpy.tile(self.sd_, (len(x), 1))
    """

    abilities: ClassVar[frozenset[Ability]] = frozenset({"ensemble"})
    # A fit sets these all at its end, so that one that fails changes nothing. One that is added after a release
    # goes in `_learned_defaults` too, with the value that older files are to get.
    _learned: ClassVar[tuple[str, ...]] = ("inputs_", "outputs_", "runs_")
    _learned_defaults: ClassVar[Mapping[str, Any]] = MappingProxyType({})
    _foreign: ClassVar[bool] = False  # whether a user registered it, and so it learns more than `_learned` lists
    inputs_: InputSpace
    outputs_: OutputSpace
    runs_: Runs
    model_: Any  # with the ability "weights"

    def fit(self, x: ArrayLike, y: ArrayLike, coords: ArrayLike | None = None) -> Self:
        """Learn from an ensemble, forgetting any earlier fit.

        Args:
            x: Inputs (runs, inputs). A data frame's names, levels and run ids are kept.
            y: Outputs (runs, *shape), with NaN where they are missing.
            coords: Where the outputs lie: (outputs,), (outputs, dimensions), or a tuple of axes.
        """
        return self._learn_from(read_ensemble(x, y, coords=coords, **self._reading()))

    def predict(self, x: ArrayLike, coords: ArrayLike | None = None) -> Prediction:
        """Predict at inputs (queries, inputs), on the fitted grid or at other `coords`."""
        labels = self._queries(x)[1]
        points = labels["x"].detach()
        size = len(self.outputs_.mean)
        mean = variance = np.zeros((0, size))
        if len(points):
            title = f"{type(self).__name__}._predict"
            mean, stated = read_answer(self._predict(as_numpy(points).copy()), len(points), title)
            if stated is None or mean[0].size != size:
                raise InputError(f"{title} must return means ({len(points)}, {size}) and their standard deviations")
            variance = stated
        mean, variance = (points.new_tensor(part).reshape(len(points), size) for part in (mean, variance))
        return independent_prediction(self.outputs_, mean, variance, coords, **labels)

    def update(self, x: ArrayLike, y: ArrayLike) -> Self:
        """Add runs (runs, inputs) and their outputs, by fitting again to all the runs so far."""
        require_ability(self, "ensemble", "update")
        if not self.runs_.whole:
            raise InputError("this ensemble is too large to be remembered; call fit with all the runs")
        new = read_new_runs(self.inputs_, self.outputs_, x, y)
        every = self.runs_.joined(remember(new))
        return self._learn_from(read_remembered(self.inputs_, self.outputs_, every, **self._reading(_NOT_SAVED)))

    def refitted(self, rows: ArrayLike) -> Self:
        """A clone that is fitted to some rows of `runs_.y`, with this emulator's names, levels and axes."""
        require_ability(self, "ensemble", "a refit")
        runs = self.runs_
        chosen = torch.as_tensor(rows, device=runs.y.device)
        with refitting(f"on {len(runs.y[chosen])} runs"):
            return self._refitted(
                runs.x[runs.kept[chosen]], runs.y[chosen], None if runs.sd is None else runs.sd[chosen]
            )

    def require_fitted(self) -> Self:
        """This emulator, or a `NotFittedError`."""
        _ = self.inputs_
        return self

    def summary(self) -> Summary:
        """The ensemble's size, and the error and coverage on runs that were held out of refits."""
        require_ability(self, "ensemble", "a summary")
        return self.require_fitted()._refitted_summary

    def output_sd(self) -> Tensor:
        """Each output's standard deviation (D,) between runs, on the scale of any transform."""
        transform = self.outputs_.transform
        return nan_variance(self._examples() if transform is None else transform.forward(self._examples())).sqrt()

    def caveats(self) -> list[str]:
        """Why results that rest on this emulator's intervals may not hold, as clauses for warnings."""
        return []

    def settings(self) -> dict[str, Any]:
        """The options that this emulator was made with."""
        return {name: getattr(self, name) for name in _options(type(self))}

    def clone(self, **changes: Any) -> Self:
        """An unfitted emulator with the same options, but for `changes`."""
        settings = self.settings()
        for name in changes.keys() - settings.keys():
            raise InputError(f"{type(self).__name__} has no option {name!r}; {did_you_mean(name, settings)}")
        return type(self)(**settings | changes)

    def save(self, path: FilePath) -> None:
        """Write the fitted emulator to one file, from which `torchfgp.load` restores it."""
        _storage.save(self, path)

    def _fit(self, x: np.ndarray, y: np.ndarray) -> None:
        raise UnsupportedError(f"a {type(self).__name__} cannot be fitted; a subclass must define _fit(x, y)")

    def _predict(self, x: np.ndarray) -> tuple[ArrayLike, ArrayLike]:
        raise UnsupportedError(f"a {type(self).__name__} cannot predict; a subclass must define _predict(x)")

    def _reading(self, names: tuple[str, ...] = _READING) -> dict[str, Any]:
        """Those of this emulator's options that say how its runs are read."""
        return {name: value for name, value in self.settings().items() if name in names}

    def _learn_from(self, data: Ensemble) -> Self:
        """Fit to an ensemble that has been read."""
        fresh = self.clone()
        fresh.inputs_ = data.inputs
        fresh.outputs_ = space_without_basis(data)
        fresh.runs_ = remember(data)
        fresh._fit(as_numpy(data.x).copy(), as_numpy(data.y.whole()).copy())
        vars(self).clear()
        vars(self).update(vars(fresh))
        return self

    def _queries(self, x: ArrayLike) -> tuple[Tensor, dict[str, Any]]:
        """Queries in the model's cube (Q, c), with a warning of any that no run is near, and `Prediction`'s labels."""
        points, ids = self.inputs_.read_with_ids(x)
        unit = self.inputs_.place(points)
        design_of(self.inputs_, self.runs_).warn_far(points, "x")
        return unit, {"inputs": self.inputs_, "x": points, "ids": ids}

    def _examples(self) -> Tensor:
        """Some outputs (K, D) of the simulator, in the user's units."""
        return self.runs_.y

    def _refitted(self, x: Tensor, y: Tensor, sd: Tensor | None = None, **changes: Any) -> Self:
        """A clone fitted to runs (K, d) and (K, D), with this one's labels. Only a class that takes `sd` has any."""
        outputs = self.outputs_
        noise = {} if sd is None else {"sd": sd[:, 0] if sd.shape[1] == 1 else sd.reshape(-1, *outputs.shape)}
        return self.clone(**changes).fit(self.inputs_.labelled(x), outputs.labelled(y), **noise)

    @cached_property
    def _refitted_summary(self) -> Summary:
        def predict(x: Tensor, y: Tensor, queries: Tensor) -> Prediction:
            return self._refitted(x, y).predict(queries)

        design = design_of(self.inputs_, self.runs_)
        scores = score_by_refits(self.inputs_, self.runs_, self.outputs_.transform, predict)
        return describe(design, self.outputs_, self.runs_, scores, held_out=folds_in_words(design, FOLDS))

    def _missing(self, name: str) -> Any:
        if name in self._learned or (_is_learned(name) and "inputs_" not in vars(self)):
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet; call fit first")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    if not TYPE_CHECKING:  # so that type checkers still notice a misspelt attribute
        __getattr__ = _missing

    def __repr__(self) -> str:
        options = _options(type(self))
        shown = [(name, repr(value)) for name, value in self.settings().items()]
        changed = [f"{name}={text:.80}" for name, text in shown if text != repr(options[name].default)]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _state(self) -> dict[str, Any]:
        settings = {name: value for name, value in self.settings().items() if name not in _NOT_SAVED}
        learned = list(self._learned)
        if self._foreign:
            derived = {name for name, member in inspect.getmembers_static(type(self)) if _is_cache(member)}
            learned += [name for name in vars(self) if _is_learned(name) and name not in derived]
        return settings | {name: getattr(self, name) for name in learned}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        options = _options(cls)
        emulator = cls(**{name: value for name, value in state.items() if name in options})
        learned = {**cls._learned_defaults, **{name: value for name, value in state.items() if name not in options}}
        expected = {*cls._learned, *(filter(_is_learned, learned) if cls._foreign else ())}
        if learned.keys() != expected:
            raise InputError(f"{cls.__name__} lacks or does not know {sorted(learned.keys() ^ expected)}")
        vars(emulator).update(learned)
        return emulator


def register(name: str) -> Callable[[Subclass], Subclass]:
    """A class decorator that lets a subclass of `BaseEmulator` be saved and loaded.

    The file holds the constructor's arguments and the attributes whose names end in an underscore: arrays, tensors,
    numbers, text, and lists, tuples and dicts of them. Loading finds the class by `name` among those that the program
    has registered, and imports nothing. An attribute that older files lack takes the class's value for it.

    Args:
        name: The class's permanent name in files, such as "mylab.Linear".

    Example:
        >>> @register("mylab.Tuned")
        ... class Tuned(torchfgp.Emulator):
        ...     pass
    """
    if not isinstance(name, str):
        raise InputError("register takes the name to save under, as in @register('mylab.Linear')")

    def decorate(cls: Subclass) -> Subclass:
        if not (isinstance(cls, type) and issubclass(cls, BaseEmulator)):
            raise InputError(f"only a subclass of BaseEmulator can be registered, not {cls!r}")
        _storage.store_foreign(cls, name)
        cls._foreign = True
        return cls

    return decorate


def has_ability(emulator: object, ability: Ability) -> bool:
    """Whether an emulator, or a class of them, declares an ability."""
    kind = emulator if isinstance(emulator, type) else type(emulator)
    return issubclass(kind, BaseEmulator) and ability in kind.abilities


def require_ability(emulator: object, ability: Ability, purpose: str) -> None:
    """Refuse an emulator, or a class of them, that lacks what `purpose` needs."""
    if has_ability(emulator, ability):
        return
    kind = emulator if isinstance(emulator, type) else type(emulator)
    remedy = "fit an OnSiteEmulator" if ability == "sites" else "fit an Emulator to the runs"
    raise UnsupportedError(f"{purpose} needs {_MEANINGS[ability]}, which {kind.__name__} lacks; {remedy}")


def remember(data: Ensemble) -> Runs:
    """All of an ensemble's runs and outputs."""
    return Runs.of(data, distinct(data.x * data.inputs.varying)[1], room=data.y.shape[0] * data.y.shape[1])


def space_without_basis(data: Ensemble) -> OutputSpace:
    """The output space of an emulator whose predictions bring their own basis, or none."""
    mean = data.moments.mean
    return data.output_space(mean, mean.new_zeros(0, len(mean)), torch.zeros_like(mean), torch.ones_like(mean))


def _options(cls: type) -> dict[str, inspect.Parameter]:
    """A constructor's parameters by name. One that takes `**options` has those of its parent too."""
    parameters = dict(inspect.signature(cls).parameters)
    for name, parameter in parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            del parameters[name]
            return _options(cls.__mro__[1]) | parameters
    return parameters


def _is_learned(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _is_cache(member: object) -> bool:
    return isinstance(member, cached_property)
