"""The runs that an analysis works on: those that an emulator remembers, or those that the user gives."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._types import ArrayLike
from torchfgp.emulators.base import BaseEmulator, require_ability
from torchfgp.ensemble.design import Design, design_of
from torchfgp.ensemble.ids import name_rows
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.reading import read_test_runs
from torchfgp.ensemble.runs import distinct
from torchfgp.ensemble.tables import read_table
from torchfgp.errors import InputError


class RunTable(NamedTuple):
    """K runs that gave any output, in the user's units."""

    x: Tensor  # (K, d)
    y: Tensor  # (K, D), with NaN where missing
    rows: np.ndarray  # (K,) in the arrays that the user gave
    given: int  # how many rows those arrays had
    ids: list[str] | None = None  # for each of those rows
    sd: Tensor | None = None  # (K, 1 or D), known noise

    def only(self, chosen: np.ndarray) -> "RunTable":
        """The runs at some positions."""
        index = torch.from_numpy(chosen).to(self.x.device)
        sd = None if self.sd is None else self.sd[index]
        return self._replace(x=self.x[index], y=self.y[index], rows=self.rows[chosen], sd=sd)

    def named(self, chosen: np.ndarray) -> str:
        """Some of the runs, for a message."""
        return name_rows(self.rows[chosen].tolist(), self.ids)


def remembered(emulator: BaseEmulator, purpose: str) -> RunTable:
    """The runs whose outputs an emulator carries with it."""
    require_ability(emulator, "ensemble", purpose)
    runs = emulator.runs_
    given = len(runs.x) + len(runs.failed_rows)
    return RunTable(runs.x[runs.kept], runs.y, runs.given_rows[as_numpy(runs.kept)], given, runs.ids, runs.sd)


def read_runs(inputs: InputSpace, outputs: OutputSpace, x: ArrayLike | None, y: ArrayLike | None) -> RunTable:
    """The user's runs, matched to an emulator by name, axis and id, without those that are all NaN."""
    if x is None or y is None:
        raise InputError(f"{'x' if x is None else 'y'} is missing; give both the inputs and the outputs of the runs")
    design, values, ids = read_test_runs(inputs, outputs, x, y)
    runs = RunTable(design, values, np.arange(len(design)), len(design), ids)
    scaled = values if outputs.transform is None else outputs.transform.forward(values)
    bad = as_numpy((~scaled.isfinite() & ~values.isnan()).any(1))
    if bad.any():
        raise InputError(
            f"y has values that are infinite or outside the emulator's transform, in {runs.named(bad)}; correct "
            "them, or mark failures with NaN"
        )
    usable = np.flatnonzero(as_numpy(~values.isnan().all(1)))
    if not len(usable):
        raise InputError("y is empty or all NaN, so there is nothing to score")
    return runs.only(usable)


def whole_ensemble(emulator: BaseEmulator, x: ArrayLike | None, y: ArrayLike | None, purpose: str) -> RunTable:
    """Every run, for refits: those given, or else those remembered."""
    runs = remembered(emulator, purpose)
    if x is None and y is None:
        if not emulator.runs_.whole:
            raise InputError("the emulator remembers only part of this large ensemble; give all of it as x and y")
        return runs
    given = read_runs(emulator.inputs_, emulator.outputs_, x, y)
    return given._replace(sd=runs.sd) if torch.equal(given.x, runs.x) else given


def layout(emulator: BaseEmulator, runs: RunTable) -> tuple[Design, np.ndarray]:
    """The design of some runs, and each one's row (K,) in it."""
    inputs, own = emulator.inputs_, emulator.runs_
    if torch.equal(runs.x, own.x):
        return design_of(inputs, own), as_numpy(own.site)
    first, site = distinct(runs.x * inputs.varying)
    return Design.of(inputs, runs.x[first]), as_numpy(site)


def fitted_sites(emulator: BaseEmulator, x: Tensor) -> Tensor:
    """Which (T,) of the emulator's distinct runs has each of the inputs (T, d); -1 for none."""
    known = emulator.runs_.sites
    site = distinct(torch.cat([known, x]) * emulator.inputs_.varying)[1][len(known) :]
    return site.masked_fill(site >= len(known), -1)


def inputs_spanned_by(x: ArrayLike) -> tuple[InputSpace, Tensor]:
    """The inputs of a model that is known only by its test runs, and those runs (T, d)."""
    design = read_table(x, device="cpu")
    space = InputSpace(*design.values.aminmax(dim=0), design.names)
    return dataclasses.replace(space, levels=design.levels, units=design.units), design.values
