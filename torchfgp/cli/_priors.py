"""Priors as a command line or a study spells them, checked without importing torch."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchfgp.cli._settings import parse_call
from torchfgp.errors import InputError


class Spelling(NamedTuple):
    """A family's Pyro class, the names of its numbers, and the rule that they must keep."""

    class_name: str
    numbers: str
    are_valid: Callable[..., bool]


class Family(NamedTuple):
    """A prior such as `normal(300, 5)`."""

    name: str
    numbers: list[float]


def _positive(*numbers: float) -> bool:
    return min(numbers) > 0


PRIORS = {
    "uniform": Spelling("Uniform", "low, high", lambda low, high: low < high),
    "loguniform": Spelling("Uniform", "low, high", lambda low, high: 0 < low < high),
    "normal": Spelling("Normal", "mean, sd", lambda _, sd: sd > 0),
    "lognormal": Spelling("LogNormal", "log_mean, log_sd", lambda _, sd: sd > 0),
    "halfnormal": Spelling("HalfNormal", "scale", _positive),
    "halfcauchy": Spelling("HalfCauchy", "scale", _positive),
    "gamma": Spelling("Gamma", "shape, rate", _positive),
    "beta": Spelling("Beta", "a, b", _positive),
}


def parse_prior(name: str, value: Any) -> Any:
    """A `Family`, or what `calibrate` takes as it is: (low, high), a list of levels, or a probability for each."""
    if isinstance(value, dict):
        return value
    if isinstance(value, list):
        return value if any(isinstance(item, str | bool) for item in value) else tuple(value)
    family, numbers = parse_call(value, f"the prior of {name}", "normal(0, 1)", PRIORS)
    spelling = PRIORS[family]
    if len(numbers) != len(spelling.numbers.split(",")) or not spelling.are_valid(*numbers):
        raise InputError(f"the prior of {name} must be {family}({spelling.numbers}) with valid numbers, not {value!r}")
    return Family(family, numbers)
