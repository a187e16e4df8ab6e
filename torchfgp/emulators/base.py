"""The contract that every emulator keeps: settings, declared abilities, learned attributes, and saving."""

import dataclasses
import inspect
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from torchfgp import _storage
from torchfgp._support import did_you_mean
from torchfgp._types import ArrayLike, FilePath
from torchfgp.emulators.prediction import Prediction
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.errors import InputError, NotFittedError, UnsupportedError

Ability = Literal["ensemble", "weights", "gaussian_process", "sites"]

_MEANINGS: dict[Ability, str] = {
    "ensemble": "one table of runs for all outputs",
    "weights": "a basis that is common to all queries",
    "gaussian_process": "a single Gaussian process for each weight",
    "sites": "a surrogate at each measured site",
}
_NOT_SAVED = ("device", "executor")  # they belong to the machine, not to the model


class BaseEmulator:
    """A subclass keeps each keyword of its constructor as an attribute of the same name.

    Its `fit` sets the attributes listed in `_learned`, all at the end, so that a fit that fails changes nothing. One
    that is added after a release goes in `_learned_defaults` too, with the value that older files are to get.

    Attributes:
        abilities: What the class offers beyond `predict`. "ensemble": it remembers one table of runs. "weights":
            `model_.moments` gives weights on the basis of `outputs_`. "gaussian_process": that model is a
            `WeightModel`. "sites": it has one surrogate for each measured site.
    """

    abilities: ClassVar[frozenset[Ability]] = frozenset()
    _learned: ClassVar[tuple[str, ...]] = ()
    _learned_defaults: ClassVar[Mapping[str, Any]] = MappingProxyType({})
    inputs_: InputSpace
    outputs_: OutputSpace

    def require_fitted(self) -> Self:
        """This emulator, or a `NotFittedError`."""
        if "inputs_" not in vars(self):
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet; call fit first")
        return self

    def output_sd(self) -> Tensor:
        """Each output's standard deviation (D,) between runs, on the scale of any transform."""
        values = self.local_runs_.y if "local_runs_" in self._learned else self.runs_.y
        transform = self.outputs_.transform
        values = values if transform is None else transform.forward(values)
        return (values - values.nanmean(0)).square().nanmean(0).sqrt().nan_to_num()

    def caveats(self) -> list[str]:
        """Why results that rest on this emulator's intervals may not hold, as sentences for warnings."""
        return []

    def settings(self) -> dict[str, Any]:
        """The options that this emulator was made with."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def clone(self, **changes: Any) -> Self:
        """An unfitted emulator with the same options, but for `changes`."""
        settings = self.settings()
        for name in changes.keys() - settings.keys():
            raise InputError(f"{type(self).__name__} has no option {name!r}; {did_you_mean(name, settings)}")
        return type(self)(**settings | changes)

    def save(self, path: FilePath) -> None:
        """Write the fitted emulator to one file, from which `torchfgp.load` restores it."""
        _storage.save(self, path)

    def __getattr__(self, name: str) -> Any:
        if name in self._learned:
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet; call fit first")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        shown = [(name, repr(value)) for name, value in self.settings().items()]
        changed = [f"{name}={text:.80}" for name, text in shown if text != repr(defaults[name].default)]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _state(self) -> dict[str, Any]:
        settings = {name: value for name, value in self.settings().items() if name not in _NOT_SAVED}
        return settings | {name: getattr(self, name) for name in self._learned}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        emulator = cls(**{name: value for name, value in state.items() if name not in cls._learned})
        learned = {**cls._learned_defaults, **state}
        vars(emulator).update({name: learned[name] for name in cls._learned})
        return emulator


def has_ability(emulator: object, ability: Ability) -> bool:
    """Whether an emulator, or a class of them, declares an ability."""
    return ability in getattr(emulator, "abilities", ())


def require_ability(emulator: object, ability: Ability, purpose: str) -> None:
    """Refuse an emulator, or a class of them, that lacks what `purpose` needs."""
    if has_ability(emulator, ability):
        return
    kind = emulator if isinstance(emulator, type) else type(emulator)
    remedy = "fit an OnSiteEmulator" if ability == "sites" else "fit an Emulator to the runs"
    raise UnsupportedError(f"{purpose} needs {_MEANINGS[ability]}, which a {kind.__name__} lacks; {remedy}")


def space_without_basis(shape: tuple[int, ...], mean: Tensor, **labels: Any) -> OutputSpace:
    """The output space, centred on `mean` (D,), of an emulator whose predictions bring their own basis or none."""
    return OutputSpace(
        shape, mean, mean.new_zeros(0, len(mean)), torch.zeros_like(mean), torch.ones_like(mean), **labels
    )


def independent_prediction(
    outputs: OutputSpace, mean: Tensor, variance: Tensor, coords: ArrayLike | None = None
) -> Prediction:
    """Independent normal outputs with moments (Q, D), which are interpolated to any other `coords`."""
    if coords is not None:
        mean, variance = (
            dataclasses.replace(outputs, basis=torch.cat([mean, variance])).at(coords).basis.tensor_split(2)
        )
        outputs = outputs.at(coords)
    no_weights = mean.new_zeros(len(mean), 0)
    no_basis = mean.new_zeros(len(mean), 0, mean.shape[1])
    return Prediction(outputs, no_weights, no_weights, local=(mean, no_basis, variance))
