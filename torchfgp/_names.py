"""The one way to match names, to read headers and to read bounds. Nothing here imports torch or pandas."""

import collections
import numbers
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchfgp._support import did_you_mean, listing
from torchfgp.errors import InputError

_RUN = (
    "run|row|case|sample|sim|simulation|experiment|member|ens|ensemble|ensemble ?member|eval|evaluation"
    "|reali[sz]ation|trial|job|task|design ?point"
)
_ID = r"id|no\.?|nr\.?|num|number|names?|index|idx|label|#"
_ID_NAME = re.compile(rf"[%#]? ?(?:{_RUN})?[ .-]?(?:{_ID})?|unnamed: 0|index level 0")
_TIME_NAMES = ("t", "time", "times", "date", "datetime", "timestamp")
_WITH_UNIT = re.compile(r"(?P<name>.*?\S)\s*(?:\[(?P<square>[^\[\]]*)\]|\((?P<round>[^()]*[^()\d\s,][^()]*)\))\s*")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_POINT = re.compile(
    rf"(?:(?:.*@\s*)?(?P<axis>[^\W\d][^=@]*?)\s*=\s*|(?P<time>t|[tT]ime)[_ ]?)?"
    rf"(?P<number>{_NUMBER})\s*(?P<unit>[^\W\d_]*)"
)


def folded(name: object) -> str:
    """A name without the differences that people do not mean: case, padding, underscores and Unicode form."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return " ".join(text.replace("_", " ").split())


def matches(wanted: Sequence[str], known: Sequence[str]) -> list[list[int]]:
    """For each wanted name, the positions of the known names that it may mean.

    An exact match wins. Failing that, names are compared `folded`, among the known names that no other wanted name
    matches exactly, so "T" is not taken for a "t" that is wanted too.
    """
    taken = set(wanted)
    exact = collections.defaultdict(list)
    loose = collections.defaultdict(list)
    for index, name in enumerate(known):
        if name in taken:
            exact[name].append(index)
        else:
            loose[folded(name)].append(index)
    return [exact.get(name) or loose.get(folded(name), []) for name in wanted]


def positions(wanted: Sequence[str], known: Sequence[str]) -> list[int | None]:
    """Where each wanted name is among the known ones; None where it is absent, or could mean several."""
    return [found[0] if len(found) == 1 else None for found in matches(wanted, known)]


def require_positions(keys: Sequence[Any], known: Sequence[str], argument: str, kind: str = "an input") -> list[int]:
    """The positions among `known` of keys that a user chose, each a name or a position from 0.

    Args:
        keys: What the user gave.
        known: The names to choose from.
        argument: The argument that holds the keys, for messages.
        kind: What a key should be, for messages.

    Raises:
        InputError: A key is unknown or ambiguous, or two keys mean the same.
    """
    named = iter(matches([key for key in keys if isinstance(key, str)], known))
    chosen: list[int] = []
    for key in keys:
        found = next(named) if isinstance(key, str) else _counted(key, len(known))
        if not found:
            raise InputError(f"{argument} has {key!r}, which is not {kind}; {did_you_mean(key, known)}")
        if len(found) > 1:
            options = listing([repr(known[index]) for index in found])
            raise InputError(f"{argument} has {key!r}, which could mean any of {options}; spell it exactly")
        if found[0] in chosen:
            raise InputError(f"{argument} names {known[found[0]]!r} twice; give it once")
        chosen.append(found[0])
    return chosen


def _counted(key: object, count: int) -> list[int]:
    is_position = isinstance(key, numbers.Integral) and not isinstance(key, bool)
    return [index for index in range(count) if is_position and index == key]


def require_columns(wanted: Sequence[str], columns: Sequence[str], argument: str, why: str = "") -> list[int]:
    """The position of each wanted name among a user's columns, of which there may be more. `why` ends the complaint."""
    chosen = []
    for name, found in zip(wanted, matches(wanted, columns), strict=True):
        if len(found) != 1 or found[0] in chosen:
            problem = "several columns" if len(found) > 1 else "no column"
            raise InputError(f"{argument} has {problem} named {name!r}{why}; {did_you_mean(name, columns)}")
        chosen += found
    return chosen


def is_id_name(name: object) -> bool:
    """Whether a column or dimension of this name usually labels the runs; an empty name does."""
    return _ID_NAME.fullmatch(folded(name)) is not None


def is_axis_name(name: object) -> bool:
    """Whether a column of this name, such as "t" or "Time [s]", usually holds times. A capital T is a temperature."""
    bare = split_unit(str(name))[0]
    return bare != "T" and folded(bare) in _TIME_NAMES


def split_unit(name: str) -> tuple[str, str | None]:
    """A header such as "time [s]" or "speed (m/s)" as its name and its unit. "u[3]" and "u(3)" have no unit."""
    found = _WITH_UNIT.fullmatch(name)
    unit = found and (found["square"] or found["round"] or "").strip()
    if not found or not unit or unit.isdigit():
        return name.strip(), None
    return found["name"].strip(), unit


class HeaderPoints(NamedTuple):
    """The places (D,) along an axis that the headers of D columns give, with its name and unit if they say."""

    axis: str | None
    values: np.ndarray
    unit: str | None


def header_points(names: Sequence[str]) -> HeaderPoints | None:
    """Read headers such as "0.1", "0.1 s", "t=0.1" or "t_0.1". None unless they are distinct points on one axis.

    Whole numbers that count from 0 or 1, or that are in no order, only label their columns, unless they follow "=".
    """
    found = [match for name in names if (match := _POINT.fullmatch(name.strip()))]
    kinds = {(match["axis"], match["time"], match["unit"]) for match in found}
    if len(found) < max(2, len(names)) or len(kinds) > 1:
        return None
    axis, time, unit = kinds.pop()
    values = np.array([float(match["number"]) for match in found])
    if len(np.unique(values)) < len(values):
        return None
    if axis is None and not unit and all(match["number"].isdigit() for match in found):
        steps = np.diff(values)
        counts = values[0] in (0, 1) and (steps == 1).all()
        if counts or not ((steps > 0).all() or (steps < 0).all()):
            return None
    return HeaderPoints(axis or time, values, unit or None)


def numbered(count: int) -> list[str]:
    """The labels of inputs that have no names."""
    return [f"x{index}" for index in range(count)]


class Bounds(NamedTuple):
    """A (low, high) row for each input (d, 2), and the inputs' names if the bounds or the caller gave any."""

    box: np.ndarray
    names: list[str] | None


def read_bounds(
    bounds: Any,
    labels: Sequence[str] | None = None,
    *,
    default: Any = None,
    allow_equal: bool = True,
    argument: str = "bounds",
) -> Bounds:
    """Read the ranges of some inputs.

    Args:
        bounds: A (low, high) row for each input; or a mapping, or a data frame, from names or positions to such pairs.
            In a mapping one number holds an input at that value. None gives the default.
        labels: The inputs' names, if they are known already. Otherwise a mapping's keys become the names.
        default: The rows (d, 2) of the inputs that a mapping leaves out. Without it, none may be left out.
        allow_equal: Whether low may equal high.
        argument: The argument's name, for messages.
    """
    bounds = by_name(bounds)
    names = None if labels is None else list(labels)
    if isinstance(bounds, Mapping):
        if names is None and default is None and all(isinstance(key, str) for key in bounds):
            names = list(bounds)
        known = names or numbered(len(bounds if default is None else default))
        box = _box_from_mapping(bounds, known, default, argument)
    else:
        box = np.atleast_2d(_numbers(default if bounds is None else bounds, argument))
        known = names or numbered(len(box if default is None else default))
    if box.shape != (len(known), 2) or not known:
        raise InputError(
            f"{argument} has shape {box.shape}; pass a (low, high) row for each of {listing(known) or 'the inputs'}"
        )
    rule = "low <= high" if allow_equal else "low < high"
    for label, (low, high) in zip(known, box.tolist(), strict=True):
        in_order = low < high or (allow_equal and low == high)
        if not (np.isfinite([low, high]).all() and in_order):
            raise InputError(f"the {argument} of {label} are ({low}, {high}); pass finite (low, high) with {rule}")
    return Bounds(box, names)


def by_name(bounds: Any) -> Any:
    """A pandas series or frame of bounds as a mapping, if its rows or columns are named. All else passes unchanged."""
    if not hasattr(bounds, "iloc"):
        return bounds
    if bounds.ndim == 1:
        return bounds.to_dict() if _all_text(bounds.index) and not _are_ends(bounds.index) else bounds
    if _all_text(bounds.index) and not _are_ends(bounds.index):
        return bounds.T.to_dict("list")
    if _all_text(bounds.columns) and not _are_ends(bounds.columns) and len(bounds) == 2:
        return bounds.to_dict("list")
    return bounds


def _all_text(labels: Any) -> bool:
    return all(isinstance(label, str) for label in labels)


def _are_ends(labels: Any) -> bool:
    return len(labels) == 2 and folded(labels[0]).startswith(("lo", "min", "lb")) and _is_upper_end(labels[1])


def _is_upper_end(label: str) -> bool:
    return folded(label).startswith(("hi", "up", "max", "ub"))


def _box_from_mapping(bounds: Mapping[Any, Any], known: list[str], default: Any, argument: str) -> np.ndarray:
    rows = require_positions(list(bounds), known, argument)
    if default is None and len(rows) < len(known):
        absent = [label for row, label in enumerate(known) if row not in rows]
        raise InputError(f"{argument} lacks {listing(absent)}; give (low, high) for every input")
    box = np.zeros((len(known), 2)) if default is None else _numbers(default, argument)
    for row, (key, ends) in zip(rows, bounds.items(), strict=True):
        pair = _numbers(ends, f"{argument}[{key!r}]")
        if pair.shape not in ((), (2,)):
            raise InputError(
                f"{argument}[{key!r}] must be a pair (low, high), or one number to hold it, not {ends!r:.80}"
            )
        box[row] = pair
    return box


def _numbers(value: Any, argument: str) -> np.ndarray:
    """A new float64 array. Tensors go through lists, which works on any device and drops gradients."""
    if value is None:
        raise InputError(f"{argument} is None; pass (low, high) for each input")
    try:
        return np.array(_plain(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} must hold numbers, as (low, high) for each input, not {value!r:.80}") from error


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
