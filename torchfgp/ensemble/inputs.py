"""The simulator's inputs: their names, their ranges, and the map to the unit cube."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfgp._checks import as_tensor, column_names, require_finite, require_shapes
from torchfgp._storage import stored
from torchfgp._support import did_you_mean, listing, warn
from torchfgp._types import Device
from torchfgp.errors import DataWarning, ExtrapolationWarning, InputError
from torchfgp.gp.warping import unwarp, warp


def read_design(x: Any, name: str = "x", device: Device = None) -> Tensor:
    """Runs (n, d) or (n,) as a finite (n, d) tensor."""
    runs = as_tensor(x, name, device).detach()
    runs = runs[:, None] if runs.ndim == 1 else runs
    if runs.ndim != 2 or not runs.numel():
        raise InputError(f"{name} must have shape (runs, inputs), not {tuple(runs.shape)}; put one run in each row")
    require_finite(runs, name)
    return runs


def match_columns(table: Any, names: list[str] | None, argument: str) -> Any:
    """A data frame's columns in the order of `names`, ignoring case if need be. Anything else passes unchanged."""
    if names is None:
        return table
    if hasattr(table, "to_frame") and hasattr(table, "iloc") and set(map(str, table.index)) >= set(names):
        table = table.to_frame().T  # one row, as a Series
    given = column_names(table)
    if given is None or given == names or not hasattr(table, "iloc"):
        return table
    order = []
    for name in names:
        found = [i for i, column in enumerate(given) if column == name]
        found = found or [i for i, column in enumerate(given) if column.strip().casefold() == name.strip().casefold()]
        if len(found) != 1:
            problem = "several columns" if found else "no column"
            raise InputError(f"{argument} has {problem} named {name!r}, which the fit had; {did_you_mean(name, given)}")
        order += found
    return table.iloc[:, order]


@stored("emulators.InputSpace")
@dataclass(frozen=True, eq=False)
class InputSpace:
    """The box (d,) that an ensemble spans, in the user's units. A constant input has `low == high` and is ignored."""

    low: Tensor
    high: Tensor
    names: list[str] | None = None
    margin: float = 0.1  # how far outside the box, as a share of it, a query may lie without a warning
    bends: Tensor | None = None  # (d,) how each input is warped; see `gp.warping`

    def __post_init__(self) -> None:
        require_shapes("InputSpace", low=(self.low, (len(self.labels),)), high=(self.high, (len(self.low),)))
        if self.bends is not None:
            require_shapes("InputSpace", bends=(self.bends, (len(self.low),)))

    @classmethod
    def of(cls, runs: Tensor, names: list[str] | None = None) -> "InputSpace":
        """The box of runs (n, d), with a warning that names any constant input."""
        if names is not None and len(set(names)) < len(names):
            raise InputError(f"x repeats a column name ({listing(names)}); give each input its own")
        low, high = runs.aminmax(dim=0)
        constant = high - low <= 4e-16 * low.abs()
        space = cls(low, torch.where(constant, low, high), names, 0.1 + 5 / len(runs))
        if constant.all():
            raise InputError("every run in x has the same inputs; an emulator needs at least two different runs")
        if constant.any():
            warn(f"input(s) {space._named(constant)} never vary in x, and are ignored", DataWarning)
        return space

    @property
    def labels(self) -> list[str]:
        """The names, or x0, x1 and so on."""
        return self.names or [f"x{column}" for column in range(len(self.low))]

    @property
    def varying(self) -> Tensor:
        """Which inputs (d,) are not constant."""
        return self.high > self.low

    @cached_property
    def _span(self) -> Tensor:
        return torch.where(self.varying, self.high - self.low, torch.inf)

    @cached_property
    def _reach(self) -> tuple[Tensor, Tensor]:
        """The least and greatest queries (d,) that give no warning."""
        slack = torch.where(self.varying, self.margin * (self.high - self.low), 1e-6 * self.low.abs())
        return self.low - slack, self.high + slack

    def read(self, x: Any, name: str = "x") -> Tensor:
        """Queries as a finite (Q, d) tensor in the user's units, matched by name where both sides have names."""
        queries, d = as_tensor(match_columns(x, self.names, name), name, self.low.device), len(self.low)
        if queries.ndim < 2 and (d == 1 or queries.numel() == d):
            queries = queries.reshape(-1, d)
        if queries.ndim != 2 or queries.shape[1] != d:
            remedy = "transpose it" if queries.ndim == 2 and len(queries) == d else f"give {listing(self.labels)}"
            raise InputError(f"{name} must have shape (rows, {d}), not {tuple(queries.shape)}; {remedy}")
        require_finite(queries, name)
        return queries

    def to_unit(self, x: Tensor) -> Tensor:
        """(..., d) in the user's units to the unit cube, warped if there are bends; a constant input becomes 0."""
        unit = (x - self.low) / self._span
        return unit if self.bends is None else warp(unit, self.bends)

    def from_unit(self, unit: Tensor) -> Tensor:
        """The inverse of `to_unit`."""
        return self.low + (unit if self.bends is None else unwarp(unit, self.bends)) * (self.high - self.low)

    def queries(self, x: Any, name: str = "x") -> Tensor:
        """Read queries, warn of those well outside the design, and return them in the unit cube (Q, d)."""
        points = self.read(x, name)
        self.warn_outside(points, name, "check the units, since predictions there are extrapolations")
        return self.to_unit(points).clamp(-1e4, 1e4)

    def warn_outside(self, points: Tensor, name: str, remedy: str) -> None:
        """Warn of points (Q, d) that lie well outside the design."""
        outside = points != points.clamp(*self._reach)
        if outside.any():
            warn(
                f"row(s) {listing(outside.any(1).nonzero()[:, 0].tolist())} of {name} lie well outside the design in "
                f"{self._named(outside.any(0))}; {remedy}",
                ExtrapolationWarning,
            )

    def _named(self, chosen: Tensor) -> str:
        return listing([label for label, taken in zip(self.labels, chosen.tolist(), strict=True) if taken])
