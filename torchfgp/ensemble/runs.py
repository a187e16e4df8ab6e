"""Reading an ensemble: checking its outputs, setting failed runs aside and finding repeated ones."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, column_names, generator, require_shapes
from torchfgp._storage import stored
from torchfgp._support import listing, warn
from torchfgp._types import Device
from torchfgp.bases.rows import Rows
from torchfgp.ensemble.inputs import read_design
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import DataWarning, InputError

KEPT_VALUES = 2**24  # an emulator remembers this many output values, for validation, plots and refits


class Moments(NamedTuple):
    """Statistics (D,) of each output over the runs that have it."""

    runs: Tensor
    mean: Tensor
    variance: Tensor


class Ensemble(NamedTuple):
    """The runs that gave any output."""

    x: Tensor  # (N, d)
    y: Rows  # (N, D), transformed
    shape: tuple[int, ...]
    names: list[str] | None
    moments: Moments
    partial: np.ndarray  # (N,), which runs lack some outputs
    failed_rows: list[int]
    failed_x: Tensor  # (F, d)


@stored("emulators.Runs")
@dataclass(frozen=True, eq=False)
class Runs:
    """What an emulator remembers of its ensemble, in the user's units.

    Attributes:
        x: The runs that gave any output (N, d).
        site: Each one's row (N,) among the distinct runs of the weight model.
        kept: The runs (K,) whose outputs are remembered: all of them, unless the ensemble is very large.
        y: Those outputs (K, D), with NaN where they are missing.
        failed_x: The runs that gave nothing (F, d).
        failed_rows: Their rows in the arrays given to `fit`, with those of each `update` counted on from there.
    """

    x: Tensor
    site: Tensor
    kept: Tensor
    y: Tensor
    failed_x: Tensor
    failed_rows: list[int]

    def __post_init__(self) -> None:
        failed = len(self.failed_rows), self.x.shape[1]
        require_shapes("Runs", y=(self.y, (len(self.kept), self.y.shape[1])), failed_x=(self.failed_x, failed))

    @classmethod
    def of(cls, ensemble: Ensemble, site: Tensor, seed: int = 0, room: int = KEPT_VALUES) -> "Runs":
        """Remember an ensemble, or a random part of its outputs if they exceed `room` values."""
        (n, width), rows = ensemble.y.shape, ensemble.y
        kept = np.arange(n)
        if n * width > room:
            kept = np.sort(generator(seed, 2).choice(n, min(n, max(room // width, 64 if room else 0)), replace=False))
        y = dataclasses.replace(rows, transform=None).only(kept).whole()
        return cls(
            ensemble.x.clone(), site, torch.from_numpy(kept).to(y.device), y, ensemble.failed_x, ensemble.failed_rows
        )

    @property
    def sites(self) -> Tensor:
        """The distinct runs (n, d), as the weight model orders them."""
        rows = torch.from_numpy(np.unique(as_numpy(self.site), return_index=True)[1])
        return self.x[rows.to(self.x.device)]

    @property
    def whole(self) -> bool:
        """Whether every run's outputs are remembered."""
        return len(self.kept) == len(self.x)


def read_outputs(y: Any, runs: int) -> Any:
    """Check the shape of `y`. Arrays that can be read in blocks are not loaded."""
    lazy = hasattr(y, "shape") and hasattr(y, "dtype") and hasattr(y, "__getitem__") and not hasattr(y, "iloc")
    source = y if lazy else as_tensor(y, "y")
    shape = tuple(source.shape)
    if not shape or shape[0] != runs:
        remedy = "transpose y, so that each row is a run" if runs in shape[1:] else "give one row of each for every run"
        raise InputError(f"x has {runs} rows, but y has shape {shape}; {remedy}")
    if not math.prod(shape[1:]):
        raise InputError(f"y has shape {shape}, so its runs have no outputs; give at least one")
    return source


def read_ensemble(
    x: Any, y: Any, *, transform: Transform | None = None, device: Device = None, executor: Any = None
) -> Ensemble:
    """Check an ensemble in one pass over its outputs, and drop, with a warning, the runs that are all NaN."""
    device = device or next((value.device for value in (x, y) if isinstance(value, Tensor)), None)
    design = read_design(x, "x", device)
    if hasattr(y, "shape") and len(y.shape) and len(design) != y.shape[0] == design.shape[1]:
        raise InputError(f"x has shape {tuple(design.shape)}, but y has {y.shape[0]} rows; transpose x")
    rows = Rows(read_outputs(y, len(design)), design.device, executor=executor)
    blocks = rows.map(_describe, transform)
    moments, missing, bad = next(blocks)
    flags = [(missing, bad)]
    for more, missing, bad in blocks:
        moments = _pooled(moments, more)
        flags.append((missing, bad))
    missing, bad = (np.concatenate(part) for part in zip(*flags, strict=True))
    if bad.any() or not moments.variance.isfinite().all():
        cause = "are infinite or huge" if transform is None else "are infinite, or outside the transform's domain"
        where = listing(np.flatnonzero(bad).tolist())
        raise InputError(f"y has values that {cause}, in row(s) {where}; correct them, or mark failures with NaN")
    failed = missing == rows.shape[1]
    failed_rows = np.flatnonzero(failed).tolist()
    if failed_rows:
        warn(f"{len(failed_rows)} run(s) are all NaN in y and are left out: row(s) {listing(failed_rows)}", DataWarning)
    forward, mask = None if transform is None else transform.forward, torch.from_numpy(failed).to(design.device)
    rows = dataclasses.replace(rows, transform=forward, wanted=~failed if failed_rows else None)
    shape, partial = tuple(rows.source.shape[1:]), missing[~failed] > 0
    return Ensemble(design[~mask], rows, shape, column_names(y), moments, partial, failed_rows, design[mask])


def _describe(raw: Tensor, transform: Transform | None) -> tuple[Moments, np.ndarray, np.ndarray]:
    """A block's moments, each run's count of missing outputs, and whether it has unusable ones."""
    block = raw if transform is None else transform.forward(raw)
    shifted = block - block[0]  # so that a constant output has exactly its value as mean, and no variance
    shift = shifted.mean(0)
    if shift.isfinite().all():
        variance, count = shifted.sub_(shift).square_().mean(0), torch.full_like(shift, len(block))
        return Moments(count, block[0] + shift, variance), np.zeros(len(block), int), np.zeros(len(block), bool)
    seen = block.isfinite()
    origin = block.gather(0, seen.byte().argmax(0, keepdim=True))[0].nan_to_num(0, 0, 0)
    count, shifted = seen.sum(0).double(), torch.where(seen, block - origin, 0)
    shift = shifted.sum(0) / count.clamp_min(1)
    variance = ((shifted - shift) * seen).square().sum(0) / count.clamp_min(1)
    absent = raw.isnan()
    return Moments(count, origin + shift, variance), as_numpy(absent.sum(1)), as_numpy((~seen & ~absent).any(1))


def _pooled(a: Moments, b: Moments) -> Moments:
    share, gap = b.runs / (a.runs + b.runs).clamp_min(1), b.mean - a.mean
    variance = (1 - share) * a.variance + share * b.variance + share * (1 - share) * gap.square()
    return Moments(a.runs + b.runs, a.mean + share * gap, variance)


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
    return weights.new_zeros(sites, weights.shape[1]).index_add_(0, site, weights * counts[:, None]) / totals[
        :, None
    ], totals


def contrasts(
    weights: Tensor,
    averages: Tensor,
    counts: Tensor | None,
    site: Tensor,
    outcome: str = "their spread is taken as the simulator's noise",
) -> Tensor | None:
    """Draws (C, R) of the simulator's noise, from repeated runs; None, without a warning, where all repeats agree."""
    if counts is None:
        return None
    rows = (counts[site] > 1).nonzero()[:, 0]
    repeats = counts[site[rows], None]
    noise = (weights[rows] - averages[site[rows]]) * (repeats / (repeats - 1)).sqrt()
    differ = noise.norm(dim=1) > 1e-9 * averages.norm(dim=1).max().clamp_min(1e-300)
    if not differ.any():
        return None
    message = f"{int(differ.sum())} runs share their inputs with others but have different outputs; they are averaged"
    warn(f"{message}, and {outcome}", DataWarning)
    return noise[:: -(-len(noise) // 400)]
