"""Numbers and tables as results print them."""

import math
from typing import SupportsFloat


def text_table(rows: list[list[str]]) -> str:
    """Rows as aligned text, the first column to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for label, *cells in rows:
        padded = [cell.rjust(width + 2) for cell, width in zip(cells, widths[1:], strict=True)]
        lines.append(label.ljust(widths[0]) + "".join(padded))
    return "\n".join(lines)


def json_number(value: SupportsFloat) -> float | None:
    """A float, or None for what JSON cannot hold."""
    return float(value) if math.isfinite(value) else None


def percent(share: float) -> str:
    """A share with enough digits to tell it from 100%."""
    if share > 0.99999:
        return "over 99.999%"
    return f"{share:.{max(1, math.ceil(-math.log10(1 - share)) - 1) if share > 0 else 1}%}"
