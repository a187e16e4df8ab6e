"""The ensemble behind any emulator, what kind of thing its outputs are, and refits on part of it."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor
from torchfgp._support import listing
from torchfgp.emulators.base import has_ability
from torchfgp.ensemble.inputs import match_columns
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.scaling import is_field
from torchfgp.errors import DataWarning, ExtrapolationWarning, InputError

_SHORT = 24  # outputs without coords that are this few are separate quantities


class Ensemble(NamedTuple):
    """K runs that gave any output, in the user's units."""

    x: Tensor  # (K, d)
    y: Tensor  # (K, D), with NaN where missing
    rows: np.ndarray  # (K,) in the arrays that the user gave
    given: int  # how many rows those arrays had
    whole: bool = True

    def only(self, chosen: np.ndarray) -> "Ensemble":
        """The runs at some positions."""
        index = torch.from_numpy(chosen).to(self.x.device)
        return self._replace(x=self.x[index], y=self.y[index], rows=self.rows[chosen])


def require_emulator(emulator: Any) -> Any:
    """A fitted emulator."""
    if not hasattr(emulator, "clone") or isinstance(emulator, Tensor | type):
        raise InputError(f"emulator must be a fitted emulator, not a {type(emulator).__name__}")
    emulator.inputs_  # noqa: B018  (says so if it is not fitted)
    return emulator


def outputs_of(emulator: Any) -> OutputSpace:
    """An emulator's output space. On-site surrogates have one output for each site."""
    if not has_ability(require_emulator(emulator), "sites"):
        return emulator.outputs_
    zeros = emulator.sites_.new_zeros(len(emulator.sites_))
    names = [f"site {site}" for site in range(len(zeros))]
    return OutputSpace((len(zeros),), zeros, zeros[None][:0], zeros, zeros + 1, names=names)


def require_ensemble(emulator: Any) -> Any:
    """An emulator that was fitted to one table of runs."""
    if has_ability(require_emulator(emulator), "sites"):
        raise InputError(
            "this needs one ensemble for all outputs, but an OnSiteEmulator has separate runs at each site"
        )
    return emulator


def remembered(emulator: Any) -> Ensemble:
    """The runs that an emulator carries with it."""
    if hasattr(require_ensemble(emulator), "local_runs_"):
        local = emulator.local_runs_
        return Ensemble(emulator.inputs_.from_unit(local.x), local.y, as_numpy(local.rows), int(local.rows.max()) + 1)
    runs = emulator.runs_
    given = len(runs.x) + len(runs.failed_rows)
    rows = np.delete(np.arange(given), runs.failed_rows)[as_numpy(runs.kept)]
    return Ensemble(runs.x[runs.kept], runs.y, rows, given, runs.whole)


def read_runs(emulator: Any, x: Any, y: Any, outputs: OutputSpace) -> Ensemble:
    """The user's runs, matched to the emulator by name, without those that are all NaN."""
    if x is None or y is None:
        raise InputError(f"{'x' if x is None else 'y'} is missing; give both the inputs and the outputs of the runs")
    design = emulator.inputs_.read(x).detach()
    values = as_tensor(match_columns(y, outputs.names, "y"), "y", design.device).detach()
    shape, size = (len(design), *outputs.shape), math.prod(outputs.shape)
    if values.shape not in (shape, (len(design), size)) and not (len(design) == 1 and values.shape == outputs.shape):
        raise InputError(f"y must have shape {shape}, one row for each row of x, not {tuple(values.shape)}")
    values = values.reshape(len(design), size)
    scaled = values if outputs.transform is None else outputs.transform.forward(values)
    if bad := (~scaled.isfinite() & ~values.isnan()).any(1).nonzero()[:, 0].tolist():
        raise InputError(
            f"y has values that are infinite or outside the emulator's transform, in row(s) {listing(bad)}; correct "
            "them, or mark failures with NaN"
        )
    usable = np.flatnonzero(as_numpy(~values.isnan().all(1)))
    if not len(usable):
        raise InputError("y is empty or all NaN, so there is nothing to score")
    return Ensemble(design, values, np.arange(len(design)), len(design)).only(usable)


def whole_ensemble(emulator: Any, x: Any, y: Any) -> Ensemble:
    """Every run, for refits: those given, or else those remembered."""
    if x is not None or y is not None:
        return read_runs(emulator, x, y, require_ensemble(emulator).outputs_)
    runs = remembered(emulator)
    if not runs.whole:
        raise InputError("the emulator remembers only part of this large ensemble; give all of it as x and y")
    return runs


@contextlib.contextmanager
def refitting(what: str) -> Iterator[None]:
    """Hide the warnings that the first fit gave already or that holding runs out causes, and say which refit failed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", ExtrapolationWarning)
        try:
            yield
        except InputError as error:
            raise InputError(f"cannot refit {what}: {error}") from error


def refitted(emulator: Any, runs: Ensemble) -> Any:
    """A new emulator with the same options, fitted to these runs."""
    outputs = emulator.outputs_
    return emulator.clone().fit(runs.x, runs.y.reshape(-1, *outputs.shape), outputs.coords)


@dataclass(frozen=True, eq=False)
class Domain:
    """How D outputs are laid out.

    Attributes:
        kind: "scalar", "vector" (separate quantities), "curve" or "field" (two-dimensional).
        places: Where each output is drawn, (D, 2) for a field and otherwise (D, 1).
        names: The outputs' names, if they have any.
        located: Whether `places` are the user's coords, and not indices.
    """

    kind: str
    places: np.ndarray
    names: list[str] | None = None
    located: bool = False

    @classmethod
    def of(cls, outputs: OutputSpace, sample: Tensor | None) -> "Domain":
        """The layout of an output space; without coords, some runs (K, D) tell a curve from a vector."""
        size, index = len(outputs.mean), np.arange(1.0 * len(outputs.mean))[:, None]
        if size == 1:
            return cls("scalar", index, outputs.names)
        if outputs.coords is not None:
            coords = as_numpy(outputs.coords)
            if coords.shape[1] == 1 or (coords.shape[1] == 2 and np.ptp(coords, axis=0).all()):
                return cls("curve" if coords.shape[1] == 1 else "field", coords, outputs.names, True)
            return cls("curve", index, outputs.names)
        if size <= _SHORT or sample is None or not is_field(sample[:256], outputs.shape):
            return cls("vector", index, outputs.names)
        if len(outputs.shape) == 2 and min(outputs.shape) > 4:
            return cls("field", np.indices(outputs.shape).reshape(2, -1).T * 1.0)
        return cls("curve", index, outputs.names)

    @classmethod
    def of_emulator(cls, emulator: Any, outputs: OutputSpace | None = None) -> "Domain":
        """The layout of an emulator's outputs, or of the same at other points."""
        return cls.of(
            outputs or outputs_of(emulator), None if has_ability(emulator, "sites") else remembered(emulator).y
        )

    def label(self, output: int) -> str:
        """An output's name, or its position."""
        return self.names[output] if self.names else f"output {output}"

    def pooling(self, variance: Tensor) -> Tensor:
        """Weights (D,) for sums of variances over outputs. A vector's may differ in units, so they count equally."""
        return torch.where(variance > 0, 1 / variance, 0.0) if self.kind == "vector" else torch.ones_like(variance)


def nan_variance(values: Tensor) -> Tensor:
    """Each column's variance (D,) over the rows that have it; exactly zero for a constant or empty column."""
    shifted = values - values.nan_to_num(-math.inf).amax(0)
    return (shifted - shifted.nanmean(0)).square().nanmean(0).nan_to_num()


def text_table(rows: list[list[str]]) -> str:
    """Rows as aligned text, the first column to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        row[0].ljust(widths[0])
        + "".join(cell.rjust(width + 2) for cell, width in zip(row[1:], widths[1:], strict=True))
        for row in rows
    )


def json_number(value: Any) -> float | None:
    """A float, or None for what JSON cannot hold."""
    return float(value) if math.isfinite(value) else None
