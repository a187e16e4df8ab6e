"""Named ranges with scales and levels: the words that may follow the numbers in `bounds`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from torchfgp._names import by_name
from torchfgp._support import did_you_mean
from torchfgp._types import ArrayLike
from torchfgp.errors import InputError

Level: TypeAlias = str | bool | int | float
BoundsLike: TypeAlias = ArrayLike | Mapping[str, Any] | Mapping[int, Any]

_WORDS = ("log", "integer", "levels")


class Range(NamedTuple):
    """What a user wrote for one input.

    Attributes:
        values: Its ends, one value that holds it, or its levels.
        log: Whether runs are spread evenly over its logarithm.
        integer: Whether it takes whole numbers only.
        categorical: Whether `values` are levels.
    """

    values: Any
    log: bool = False
    integer: bool = False
    categorical: bool = False


def read_ranges(bounds: Any, argument: str = "bounds") -> dict[Any, Range] | None:
    """The range under each key of a mapping; None for bounds in any other form."""
    bounds = by_name(bounds)
    if not isinstance(bounds, Mapping):
        return None
    return {key: _read_range(entry, f"{argument}[{key!r}]") for key, entry in bounds.items()}


def _read_range(entry: Any, where: str) -> Range:
    items = [entry] if isinstance(entry, str | bool) else entry
    if not isinstance(items, list | tuple) or not items:
        return Range(entry)
    if all(isinstance(item, str | bool) for item in items):
        return _levels(items, where)

    values = list(items)
    words = []
    while isinstance(values[-1], str):
        words.append(values.pop())
    for word in words:
        if word not in _WORDS:
            raise InputError(f"{where} has {word!r} after its numbers; {did_you_mean(word, _WORDS)}")
    if words == ["levels"]:
        return _levels(values, where)
    if "levels" in words:
        raise InputError(f"{where} lists its levels, so it takes no other word")
    if len(values) > 2:
        raise InputError(f"{where} has {len(values)} values; give (low, high), or end a list of levels with 'levels'")
    if not words:
        return Range(entry)

    if len(values) != 2 or any(isinstance(end, str) for end in values):
        raise InputError(f"{where} must be (low, high) and then {words[0]!r}, not {entry!r:.80}")
    if "log" in words and not values[0] > 0:
        raise InputError(f"{where} is on a log scale, so its lower end must be above 0, not {values[0]}")
    if "integer" in words and any(end % 1 for end in values):
        raise InputError(f"{where} takes whole numbers, so its ends must be whole too, not {values}")
    return Range(values, log="log" in words, integer="integer" in words)


def _levels(levels: Sequence[Level], where: str) -> Range:
    if len(set(levels)) < len(levels):
        raise InputError(f"{where} repeats a level; give each once")
    return Range(list(levels), categorical=True)


def spread(uniform: np.ndarray, low: float, high: float, *, log: bool = False, integer: bool = False) -> np.ndarray:
    """Numbers in [0, 1] as values from `low` to `high`. A whole number takes all that would round to it."""
    margin = 0.5 if integer else 0.0
    start = low - margin
    stop = high + margin
    values = start * np.exp(uniform * math.log(stop / start)) if log else start + uniform * (stop - start)
    return np.clip(np.round(values) + 0.0 if integer else values, low, high)  # adding zero turns -0.0 into 0.0
