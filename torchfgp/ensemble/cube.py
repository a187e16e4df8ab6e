"""How d inputs become the c columns of the model's unit cube.

A real or whole-number input has one column. So has an input with two levels. One with more has a 0/1 column for each
level, so that the kernel gives every level a scale of its own. If its levels have places on a line, one more column
holds those, and levels that are near on it can share what is learnt of them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp.ensemble.levels import Levels


class Cube(NamedTuple):
    """The constants (c,) of the map, all tensors or all arrays."""

    input_of: Any
    low: Any
    span: Any  # infinite for a constant input, which so becomes 0
    is_level: Any
    above: Any  # a level's column is 1 for values in (above, up_to], which are nearer to it than to any other
    up_to: Any
    placing: Any  # (c, c), the identity but for the columns that turn 0/1 columns into places
    has_levels: bool

    def unit(self, x: Any) -> Any:
        """Points (..., d) in the user's units as points (..., c) of the cube, before any warp."""
        if not self.has_levels:
            return (x - self.low) / self.span
        xp: Any = torch if isinstance(x, Tensor) else np
        spread = x[..., self.input_of]
        is_at_level = (spread > self.above) & (spread <= self.up_to)
        return xp.where(self.is_level, is_at_level, (spread - self.low) / self.span) @ self.placing


def level_columns(levels: Levels | None) -> range:
    """Which of an input's levels have a 0/1 column; none if it has fewer than two."""
    count = len(levels or ())
    return range(0 if count > 2 else 1, count)


def column_labels(label: str, levels: Levels | None) -> list[str]:
    """What one input's columns are called."""
    if levels is None or len(levels) < 2:
        return [label]
    marks = [f"{label}={levels.labels[level]}" for level in level_columns(levels)]
    return marks if levels.places is None else [*marks, label]


def cube_of(low: Tensor, high: Tensor, levels: Sequence[Levels | None]) -> Cube:
    """The map for inputs with these ranges (d,) and levels."""
    columns: list[tuple[int, bool, float, float]] = []
    places: dict[int, list[float]] = {}
    for position, own in enumerate(levels):
        values = np.array(own.values if own else [])
        edges = [-math.inf, *((values[1:] + values[:-1]) / 2).tolist(), math.inf]
        marked = [(position, True, edges[level], edges[level + 1]) for level in level_columns(own)]
        columns += marked or [(position, False, 0.0, 0.0)]
        if own is not None and own.places is not None:
            places[len(columns)] = own.places
            columns.append((position, True, 0.0, 0.0))
    placing = torch.eye(len(columns), dtype=low.dtype, device=low.device)
    for column, own_places in places.items():
        placing[column - len(own_places) : column, column] = low.new_tensor(own_places)
    inputs, is_level, above, up_to = zip(*columns, strict=True)
    input_of = torch.tensor(inputs, device=low.device)
    span = torch.where(high > low, high - low, torch.inf)
    return Cube(
        input_of,
        low[input_of],
        span[input_of],
        torch.tensor(is_level, device=low.device),
        low.new_tensor(above),
        low.new_tensor(up_to),
        placing,
        any(is_level),
    )
