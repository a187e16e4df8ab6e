"""What every emulator has in common: settings, learned attributes that end in an underscore, and saving."""

import inspect
import os
from typing import Any, Self

from torchfgp import _storage
from torchfgp._support import did_you_mean
from torchfgp.errors import InputError, NotFittedError

_NOT_SAVED = ("device", "executor")  # they belong to the machine, not to the model


class BaseEmulator:
    """A subclass keeps each keyword of its constructor as an attribute of the same name.

    Its `fit` sets the attributes listed in `_learned`, all at the end, so that a fit that fails changes nothing.
    """

    _learned: tuple[str, ...] = ()

    def settings(self) -> dict[str, Any]:
        """The options that this emulator was made with."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def clone(self, **changes: Any) -> Self:
        """An unfitted emulator with the same options, but for `changes`."""
        settings = self.settings()
        for name in changes.keys() - settings.keys():
            raise InputError(f"{type(self).__name__} has no option {name!r}; {did_you_mean(name, settings)}")
        return type(self)(**settings | changes)

    def save(self, path: str | os.PathLike[str]) -> None:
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
        learned = {name: getattr(self, name) for name in self._learned}
        return {name: value for name, value in self.settings().items() if name not in _NOT_SAVED} | learned

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        emulator = cls(**{name: value for name, value in state.items() if name not in cls._learned})
        vars(emulator).update({name: state[name] for name in cls._learned})
        return emulator
