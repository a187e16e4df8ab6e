"""Putting a run's values into a command and its input files."""

import re
from collections.abc import Iterable, Mapping

from torchfgp._ranges import Level
from torchfgp.errors import InputError

# {name} or {name:12.4e}. A format's narrow form keeps it from matching YAML's {name: 1}; ${name} is a script's.
_PLACEHOLDER = re.compile(r"(?<!\$)\{(?P<name>[^{}:\n]+)(?::(?P<format>[-+<>^#0-9.]*[deEfFgGs]))?\}")


def placeholders(texts: Iterable[str]) -> set[str]:
    """Everything in the texts that has the form of a placeholder."""
    return {match["name"] for text in texts for match in _PLACEHOLDER.finditer(text)}


def fill(text: str, values: Mapping[str, Level]) -> str:
    """The text with each value in its place. Other braces stay, and no value is read as a placeholder in turn."""

    def written(match: re.Match[str]) -> str:
        if match["name"] not in values:
            return match[0]
        value = values[match["name"]]
        if isinstance(value, bool) and not match["format"]:
            return str(value).lower()
        try:
            return format(value, match["format"] or "")
        except ValueError:
            raise InputError(f"{match[0]} cannot show the value {value!r}; change or remove its format") from None

    return _PLACEHOLDER.sub(written, text)
