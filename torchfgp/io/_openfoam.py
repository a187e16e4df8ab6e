"""The tables of OpenFOAM's function objects, where a vector is `(1 2 3)` and the header takes several forms."""

import re

_VECTOR = re.compile(r"\(\s*+((?:(?:[-+]?[\d.][\w.+-]*+|-?nan|-?inf)\s*+)++)\)")
_PROBE = re.compile(r"#\s*Probe\s+(\d+)\s+\(")
_TERM = re.compile(r"([^\s()]*)\(([^()]*)\)|(\S+)")
_COMPONENTS = {
    3: ("x", "y", "z"),
    6: ("xx", "xy", "xz", "yy", "yz", "zz"),
    9: ("xx", "xy", "xz", "yx", "yy", "yz", "zx", "zy", "zz"),
}


def _has_vectors(line: str) -> bool:
    return not re.search("[,;]", line) and any(len(found.split()) > 1 for found in _VECTOR.findall(line))


def wrote(remarks: list[str], first: str) -> bool:
    """Whether a file that opens with these comments, and has this first row, is such a table."""
    return _has_vectors(first) or any(map(_PROBE.match, remarks))


def flatten(line: str) -> str:
    """A row without its brackets."""
    return line if line.lstrip().startswith("#") else line.replace("(", " ").replace(")", " ")


def _sizes(row: str) -> list[int]:
    """How many numbers each scalar or vector of a row has."""
    marked = _VECTOR.sub(lambda found: f" \0{len(found[1].split())} ", row)
    return [int(word[1:]) if word.startswith("\0") else 1 for word in flatten(marked).split()]


def _terms(header: str) -> list[str]:
    """The names in a header, where `forces(pressure viscous)` is two and `areaAverage(U)` is one."""
    terms = []
    for found in _TERM.finditer(header.lstrip("# \t")):
        parts = (found[2] or "").split()
        terms += [f"{found[1]}_{part}".lstrip("_") for part in parts] if len(parts) > 1 else [found[0]]
    return terms


def column_names(above: list[str], first: str) -> list[str] | None:
    """A name for each number of the first row, such as `probe0_x`, if the lines above it give them."""
    sizes = _sizes(first)
    probes = [f"probe{found[1]}" for found in map(_PROBE.match, above) if found]
    headers = [line for line in above if line.strip("# \t")]
    terms = ["Time", *probes] if probes else _terms(headers[-1]) if headers else []
    if len(terms) == sum(sizes):
        return terms
    if terms == ["Time"]:
        terms += [f"value{count}" for count in range(len(sizes) - 1)]
    if len(terms) != len(sizes):
        return None
    names = []
    for term, size in zip(terms, sizes, strict=True):
        names += [term] if size == 1 else [f"{term}_{part}" for part in _COMPONENTS.get(size, range(size))]
    return names
