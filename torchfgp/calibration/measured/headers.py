"""What the headers of a table of measurements usually mean."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from torchfgp._names import folded, is_id_name, positions, split_unit
from torchfgp._support import listing
from torchfgp.errors import InputError

_SD = (
    r"s\.?d\.?|std\.?|st(?:an)?d?(?:ard)?\.? ?(?:dev\.?|deviation|err\.?|error)|sig|sigma|\u03c3"
    r"|err|errors?|error ?bars?|unc\.?|uncert\.?|uncertainty|s\.?e\.?m?\.?|noise|noise (?:sd|std)|±|\+/?-"
)
_SPREAD = rf"(?:1[ -]?)?(?:{_SD})|(?P<variance>var|variance)"
_SPREAD_FORMS = [
    re.compile(form)
    for form in (
        rf"(?:{_SPREAD})(?P<stem>)",
        rf"(?P<stem>.+?)[ .-](?:{_SPREAD})",
        rf"(?:{_SPREAD})(?:[ .-]| of |(?=\d))(?P<stem>.+)",
    )
]
_VALUE_NAMES = ("value", "values", "y", "measured", "measurement", "observed", "observation", "obs", "data")
_REPLICATE = re.compile(r"(?P<stem>.*?)(?:[ .#-]*\d+|[ .-][a-zA-Z])?")
_EXPERIMENT = re.compile(
    r"(?:rep|repl|replicate|replica|repeat|shot|test|exp|expt|specimen|batch)[ .-]?(?:id|no\.?|#)?"
)


class Spread(NamedTuple):
    """A column of noise levels: what its header names beside that, and whether it holds variances."""

    stem: str
    is_variance: bool


def bare(header: str) -> str:
    """A header without its unit, `folded`."""
    return folded(split_unit(header)[0])


def find_headers(headers: Sequence[str], known: Sequence[str]) -> list[int | None]:
    """The position of the name that each header gives, with or without its unit."""
    found: list[int | None] = [None] * len(headers)
    for names in (headers, [split_unit(header)[0] for header in headers]):
        for column, (name, position) in enumerate(zip(names, positions(names, known), strict=True)):
            is_same = position is not None and {name, known[position]} != {"t", "T"}  # a time, and a temperature
            if found[column] is None and is_same:
                found[column] = position
    return found


def named_among(headers: Sequence[str], known: Sequence[str]) -> set[str]:
    """The headers that give one of the known names."""
    return {header for header, found in zip(headers, find_headers(headers, known), strict=True) if found is not None}


def is_experiment_name(header: str) -> bool:
    """Whether a column of this name usually tells experiments or replicates apart."""
    return is_id_name(header) or _EXPERIMENT.fullmatch(folded(header)) is not None


def is_value_name(header: str) -> bool:
    """Whether a header says only that its column was measured, and not what."""
    return bare(header) in _VALUE_NAMES


def read_spread(header: str, others: set[str]) -> Spread | None:
    """A header such as "sd", "T_err", "sigma T", or "dT" and "Terr" where "t" is among the `bare` others."""
    name = bare(header)
    for form in _SPREAD_FORMS:
        if found := form.fullmatch(name):
            return Spread(found["stem"], found["variance"] is not None)
    stems = [name.removeprefix(start) for start in ("d", "δ")]
    stems += [name.removesuffix(end) for end in ("err", "error", "sd", "std")]
    return next((Spread(stem, False) for stem in stems if stem != name and stem in others), None)


def pair_spreads(values: Sequence[str], spreads: dict[str, Spread]) -> list[str]:
    """The header of the noise of each column of values: the only one, the one that names it, or the next in order."""
    if len(spreads) == 1 and (len(values) == 1 or next(iter(spreads.values())).stem not in map(bare, values)):
        return list(spreads) * len(values)
    by_stem = {spread.stem: header for header, spread in spreads.items()}
    if all(bare(value) in by_stem for value in values):
        return [by_stem[bare(value)] for value in values]
    if len(spreads) == len(values) and not set(by_stem) & set(map(bare, values)):
        return list(spreads)
    raise InputError(
        f"y has the noise column(s) {listing(list(spreads))} for the values {listing(values)}; give one for all, or "
        f"one for each, named as in '{values[0]}_sd'"
    )


def are_replicates(headers: Sequence[str]) -> bool:
    """Whether headers differ only in a closing number or letter, as "rep1" and "rep2" or "shot A" and "shot B" do."""
    names = [split_unit(header)[0].replace("_", " ") for header in headers]
    return len({found["stem"] for name in names if (found := _REPLICATE.fullmatch(name))}) == 1
