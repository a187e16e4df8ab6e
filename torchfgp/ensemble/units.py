"""Units as files spell them: enough to tell whether two are the same, and to convert times and lengths."""

import re

_SPELLINGS = {
    "s": "sec second",
    "ms": "msec millisecond",
    "us": "μs usec microsecond",
    "ns": "nsec nanosecond",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
    "yr": "year",
    "m": "meter metre",
    "km": "kilometer kilometre",
    "cm": "centimeter centimetre",
    "mm": "millimeter millimetre",
    "um": "μm micron micrometer micrometre",
    "k": "kelvin degk",
    "degc": "c °c celsius degreec degreesc degreecelsius degreescelsius",
    "deg": "° °n °e degree degreenorth degreesnorth degreen degreesn degn degreeeast degreeseast degreee degreese dege",
    "pa": "pascal",
    "hpa": "mbar millibar",
    "%": "percent",
}
_SYMBOL = {
    form: symbol
    for symbol, words in _SPELLINGS.items()
    for word in words.split()
    for form in (word, word + "s" * (len(word) > 1))
}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_METRES = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3}
_UNSTATED = ("", "-", "1", "none", "unknown", "unitless", "dimensionless")
_FACTOR = re.compile(
    r"(?P<divides>/\s*)?(?P<word>(?:[^\W\d]|[°%])+|[\d.]+(?:e-?\d+)?)(?:(?:\^|\*\*)?(?P<power>-?\d+))?"
)


def _powers(unit: str) -> dict[str, int]:
    """A unit as the power of each symbol, so that "m/s" and "m s-1" are equal."""
    text = re.sub(
        r"\bM(?=Pa|W|J|N|V|eV|Hz)", "mega", unit
    ).casefold()  # the one prefix that only its case tells from another
    text = re.sub(r"(deg(?:rees?)?)[ _]", r"\1", text)
    text = re.sub(r"/\s*\(([^()]*)\)", lambda group: "/" + "/".join(re.split(r"[ ·]+|\*(?!\*)", group[1])), text)
    powers: dict[str, int] = {}
    for factor in _FACTOR.finditer(re.sub(r"\.(?!\d)", " ", text)):
        symbol = _SYMBOL.get(factor["word"], factor["word"])
        powers[symbol] = powers.get(symbol, 0) + int(factor["power"] or 1) * (-1 if factor["divides"] else 1)
    powers.pop("1", None)
    return powers


def conversion(given: str | None, wanted: str | None) -> float | None:
    """The factor from one unit to another: 1 if either is not stated, and None if they cannot be converted."""
    if given is None or wanted is None or any(unit.strip().casefold() in _UNSTATED for unit in (given, wanted)):
        return 1.0
    if " since " in given or " since " in wanted:
        return 1.0 if given.split() == wanted.split() else None
    source, target = _powers(given), _powers(wanted)
    if source == target:
        return 1.0
    for sizes in (_SECONDS, _METRES):
        found = [size for powers in (source, target) for symbol, size in sizes.items() if powers == {symbol: 1}]
        if len(found) == 2:
            return found[0] / found[1]
    return None


def titled(name: str, unit: str | None) -> str:
    """A name with its unit, for a plot."""
    return f"{name} ({unit})" if unit and unit.strip().casefold() not in _UNSTATED else name
