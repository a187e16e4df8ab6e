"""An ensemble once it is read, what an emulator remembers of it, and its repeats."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_shapes
from torchfgp._storage import stored
from torchfgp._support import warn
from torchfgp.bases.rows import Rows
from torchfgp.ensemble.ids import name_rows
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.labels import Labels
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.survey import Moments
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import DataWarning

KEPT_VALUES = 2**24  # an emulator remembers this many output values, for validation, plots and refits
_FEWEST_KEPT = 64  # runs, however wide they are
_ROUNDING = 1e-9  # repeats that differ by less than this share of the largest run agree


class Ensemble(NamedTuple):
    """The N runs that gave any output, and the F that failed."""

    x: Tensor  # (N, d)
    y: Rows  # (N, D), transformed, with 0 at masked outputs
    shape: tuple[int, ...]
    names: list[str] | None
    moments: Moments
    partial: np.ndarray  # (N,), which runs lack some outputs that others have
    failed_rows: list[int]
    failed_x: Tensor  # (F, d)
    inputs: InputSpace
    coords: Tensor | None = None  # (D, q)
    ids: list[str] | None = None  # (N + F,), for the rows as they were given
    sd: Tensor | None = None  # (N, 1) or (N, D), known noise on the user's scale
    mask: Tensor | None = None  # (D,), the outputs that no run has
    labels: Labels | None = None
    transform: Transform | None = None

    def stamp(self, space: OutputSpace) -> OutputSpace:
        """An output space with this ensemble's coordinates, names, labels, mask and transform."""
        return dataclasses.replace(
            space,
            coords=self.coords,
            names=self.names,
            transform=self.transform,
            labels=self.labels,
            mask=self.mask,
            missing=self.y.missing,
        )

    def output_space(
        self, mean: Tensor, basis: Tensor, residual_variance: Tensor, inflation: Tensor, **more: Any
    ) -> OutputSpace:
        """A stamped output space of this ensemble's shape. `more` sets its other fields."""
        return self.stamp(OutputSpace(self.shape, mean, basis, residual_variance, inflation, **more))


@stored("emulators.Runs")
@dataclass(frozen=True, eq=False)
class Runs:
    """What an emulator remembers of its ensemble, in the user's units.

    Attributes:
        x: The runs that gave any output (N, d).
        site: Each one's row (N,) among the distinct runs of the weight model.
        kept: The runs (K,) whose outputs are remembered: all of them, unless the ensemble is very large.
        y: Those outputs (K, D), with NaN where they are missing or masked.
        failed_x: The runs that gave nothing (F, d).
        failed_rows: Their rows in the arrays given to `fit`, with those of each `update` counted on from there.
        ids: The run ids (N + F,) of all those rows.
        sd: The known noise of the remembered outputs, (K, 1) or (K, D).
    """

    x: Tensor
    site: Tensor
    kept: Tensor
    y: Tensor
    failed_x: Tensor
    failed_rows: list[int]
    ids: list[str] | None = None
    sd: Tensor | None = None

    def __post_init__(self) -> None:
        failed = len(self.failed_rows), self.x.shape[1]
        require_shapes("Runs", y=(self.y, (len(self.kept), self.y.shape[1])), failed_x=(self.failed_x, failed))

    @classmethod
    def of(cls, ensemble: Ensemble, site: Tensor, seed: int = 0, room: int = KEPT_VALUES) -> "Runs":
        """Remember an ensemble, or a random part of its outputs if they exceed `room` values."""
        count, width = ensemble.y.shape
        kept = np.arange(count)
        if count * width > room:
            most = max(room // width, _FEWEST_KEPT if room else 0)
            kept = np.sort(generator(seed, 2).choice(count, min(count, most), replace=False))
        y = dataclasses.replace(ensemble.y, transform=None, mask=None).only(kept).whole()
        if ensemble.mask is not None:
            y.masked_fill_(ensemble.mask, math.nan)
        rows = torch.from_numpy(kept).to(y.device)
        sd = None if ensemble.sd is None else ensemble.sd[rows]
        return cls(ensemble.x.clone(), site, rows, y, ensemble.failed_x, ensemble.failed_rows, ensemble.ids, sd)

    def joined(self, more: "Runs") -> "Runs":
        """These runs and then some more, whose `site` counts among the distinct runs of both."""
        given = len(self.x) + len(self.failed_rows)
        ids = None
        if self.ids is not None or more.ids is not None:
            added = range(given, given + len(more.x) + len(more.failed_rows))
            ids = (self.ids or [f"row {row}" for row in range(given)]) + (more.ids or [f"row {row}" for row in added])
        sd = None
        if self.sd is not None or more.sd is not None:
            parts = [runs.y.new_zeros(len(runs.y), 1) if runs.sd is None else runs.sd for runs in (self, more)]
            sd = torch.cat([part.expand(-1, max(parts[0].shape[1], parts[1].shape[1])) for part in parts])
        return Runs(
            torch.cat([self.x, more.x]),
            torch.cat([self.site, more.site]),
            torch.cat([self.kept, more.kept + len(self.x)]),
            torch.cat([self.y, more.y]),
            torch.cat([self.failed_x, more.failed_x]),
            self.failed_rows + [given + row for row in more.failed_rows],
            ids,
            sd,
        )

    @property
    def given_rows(self) -> np.ndarray:
        """The row (N,) that each of `x` had in the user's arrays, where failed runs count too."""
        return np.delete(np.arange(len(self.x) + len(self.failed_rows)), self.failed_rows)

    def name_rows(self, rows: list[int]) -> str:
        """Some of the user's rows for a message, by their ids if they have any."""
        return name_rows(rows, self.ids)

    @property
    def sites(self) -> Tensor:
        """The distinct runs (n, d), as the weight model orders them."""
        rows = torch.from_numpy(np.unique(as_numpy(self.site), return_index=True)[1])
        return self.x[rows.to(self.x.device)]

    @property
    def whole(self) -> bool:
        """Whether every run's outputs are remembered."""
        return len(self.kept) == len(self.x)


def distinct(unit: Tensor) -> tuple[Tensor, Tensor]:
    """The first row (n,) of each distinct run among (N, d), in order, and which of those each run is (N,)."""
    points = as_numpy(unit) + 0.0  # adding zero removes the sign of -0.0
    first = site = np.arange(len(points))
    if not any(np.diff(np.sort(column)).all() for column in points.T[:2]):
        keys = points.view(np.dtype((np.void, 8 * points.shape[1])))[:, 0]
        _, first, site = np.unique(keys, return_index=True, return_inverse=True)
        first, site = np.sort(first), np.argsort(np.argsort(first))[site]
    return torch.from_numpy(first).to(unit.device), torch.from_numpy(site).to(unit.device)


def merge(weights: Tensor, site: Tensor, counts: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """Average the weights (N, R) of runs at the same site, some of which may be averages of `counts` (N,) already.

    Returns:
        The averages (n, R), and how many runs each holds (n,), or None if nothing is repeated.
    """
    sites = int(site.max()) + 1
    if sites == len(weights):
        return weights, counts
    counts = weights.new_ones(len(weights)) if counts is None else counts
    totals = weights.new_zeros(sites).index_add_(0, site, counts)
    sums = weights.new_zeros(sites, weights.shape[1]).index_add_(0, site, weights * counts[:, None])
    return sums / totals[:, None], totals


def deviations(weights: Tensor, site: Tensor) -> tuple[Tensor, Tensor] | None:
    """Draws (C, R) of the noise in the weights (N, R) of repeated runs, and their rows; None if all repeats agree."""
    place = site.unique(return_inverse=True)[1]
    averages, counts = merge(weights, place)
    if counts is None:
        return None
    rows = (counts[place] > 1).nonzero()[:, 0]
    repeats = counts[place[rows], None]
    draws = (weights[rows] - averages[place[rows]]) * (repeats / (repeats - 1)).sqrt()
    differ = draws.norm(dim=1) > _ROUNDING * averages.norm(dim=1).max().clamp_min(1e-300)
    return (draws, rows) if differ.any() else None


def warn_of_repeats(count: int, outcome: str = "their spread is taken as the simulator's noise") -> None:
    """Say that a simulator which may have been thought deterministic is not."""
    message = f"{count} runs share their inputs with others but have different outputs; they are averaged"
    warn(f"{message}, and {outcome}", DataWarning)


def repeats_differ(values: Tensor, site: Tensor) -> bool:
    """Whether runs (N, R) at the same site have different values, with a warning if so."""
    found = deviations(values, site)
    if found is not None:
        warn_of_repeats(len(found[1]))
    return found is not None
