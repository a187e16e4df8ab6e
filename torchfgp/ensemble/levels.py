"""The levels of a categorical input: what users call them, and the numbers that stand for them in a tensor."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from torchfgp._names import positions
from torchfgp._storage import stored
from torchfgp._support import listing
from torchfgp.ensemble.ids import as_text
from torchfgp.errors import InputError

Label: TypeAlias = str | bool | int | float
_ROUNDING = 1e-6  # relative; wide enough for a level that passed through single precision


@stored("emulators.Levels")
@dataclass(frozen=True)
class Levels:
    """The L levels of one input.

    Attributes:
        labels: What users write: text, booleans or numbers.
        values: What tensors hold, in rising order. A number stands for itself, and text has a code from 0.
        places: Where three or more levels lie on a line from 0 to 1, if a fit placed them; see `level_places`.
    """

    labels: list[Label]
    values: list[float]
    places: list[float] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not self.values or len(self.labels) != len(self.values) or (np.diff(self.values) <= 0).any():
            raise InputError("a categorical input needs one or more levels, each with a value of its own")
        if self.places is not None and not 2 < len(self.places) == len(self.values):
            raise InputError("Levels.places must have one entry for each of three or more levels")

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def of(cls, labels: Iterable[Any]) -> "Levels":
        """Levels with these labels. Text is coded in the order given, and numbers are sorted."""
        distinct = list(dict.fromkeys(map(plain_label, labels)))
        own = [value for label in distinct if (value := as_number(label)) is not None]
        if len(set(own)) < len(distinct):
            return cls(distinct, [float(code) for code in range(len(distinct))])
        return cls([distinct[index] for index in np.argsort(own)], sorted(own))

    @property
    def coded(self) -> bool:
        """Whether the values are codes, and not the labels themselves."""
        return [as_number(label) for label in self.labels] != self.values

    def only(self, values: Any) -> "Levels":
        """The levels that are among some values. They keep their codes."""
        kept = np.flatnonzero(np.isin(self.values, values)).tolist()
        return Levels([self.labels[index] for index in kept], [self.values[index] for index in kept])

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The position of the level that is closest to each value."""
        own = np.array(self.values)
        return np.searchsorted((own[1:] + own[:-1]) / 2, values)

    def value_of(self, label: Any, name: str = "the input") -> float:
        """The number that stands for a label, in any case. `name` says where the label came from, for messages."""
        label = plain_label(label)
        index = positions([str(label)], [str(own) for own in self.labels])[0]
        number = as_number(label)
        if index is None and number is not None:
            own = np.array([as_number(own) for own in self.labels], dtype=np.float64)
            close = np.flatnonzero(np.abs(own - number) <= _ROUNDING * abs(number))
            index = int(close[np.abs(own[close] - number).argmin()]) if len(close) else None
        if index is None:
            raise self._unknown(label, name, "")
        return self.values[index]

    def require_values(self, values: np.ndarray, name: str) -> None:
        """Refuse numbers that stand for no level."""
        closest = np.array(self.values)[self.nearest(values)]
        unknown = np.abs(values - closest) > _ROUNDING * np.abs(closest)
        if unknown.any():
            codes = f" (in an array of numbers: {listing([f'{value:g}' for value in self.values], 30)})"
            raise self._unknown(plain_label(values[unknown][0]), name, codes if self.coded else "")

    def _unknown(self, label: Label, name: str, note: str) -> InputError:
        known = listing([repr(own) for own in self.labels], 30)
        return InputError(f"{name} has the unknown level {label!r}; choose from {known}{note}, or fit to runs with it")


def plain_label(label: Any) -> Label:
    """A label as a Python boolean, number or stripped string."""
    if isinstance(label, np.generic) or getattr(label, "ndim", None) == 0:
        label = label.item()
    if isinstance(label, bool | int):
        return label
    if isinstance(label, numbers.Real):
        return int(float(label)) if float(label).is_integer() else float(label)
    return as_text(label).strip()


def as_number(label: Any) -> float | None:
    """The finite number that a label is or spells."""
    try:
        number = float(label)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None
