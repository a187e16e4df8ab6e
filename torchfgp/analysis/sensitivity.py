"""Sobol indices of an emulator's mean, worked out on the basis weights so that the outputs are never expanded."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator, require_count, require_memory
from torchfgp._support import progress, warn
from torchfgp.analysis.domain import Domain
from torchfgp.analysis.predictions import HeldOut
from torchfgp.analysis.text import json_number, text_table
from torchfgp.emulators.adapter import Bounds, EmulatorLike, as_emulator, needs_bounds
from torchfgp.emulators.base import BaseEmulator, has_ability
from torchfgp.ensemble.design import design_of
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.errors import ConvergenceWarning, ExtrapolationWarning, InputError

_REPLICATES = 16  # independent scramblings, whose scatter gives the Monte Carlo errors
_COLUMNS = ("first", "first_error", "total", "total_error")


@dataclass(frozen=True, eq=False)
class Indices:
    """Shares of variance, with the inputs along the first axis; NaN where an output does not vary.

    Attributes:
        first: What each input explains alone.
        total: What it explains alone and in interaction with others.
        first_error: The Monte Carlo standard error of `first`. It leaves out the emulator's own error.
        total_error: The same for `total`.
    """

    first: Tensor
    total: Tensor
    first_error: Tensor
    total_error: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Sobol(Indices):
    """Indices (d,) aggregated over the outputs. It prints as a table.

    Along a curve or a field each output counts by its variance. The outputs of a vector count equally.

    Attributes:
        names: The inputs.
        outputs: The indices (d, *shape) of each output.
        variance: Each output's variance (*shape) over the inputs' box.
        samples: Base points used; the emulator was evaluated `d + 2` times for each.
        transformed: Whether all of this is on the scale of the emulator's transform.
        caveat: Why the ensemble cannot vouch for these indices; empty if it can.
    """

    names: list[str]
    outputs: Indices
    variance: Tensor
    samples: int
    transformed: bool
    _domain: Domain
    caveat: str = ""

    def to_dict(self) -> dict[str, dict[str, float | None]]:
        """Each input's aggregated indices and their errors, as plain values that JSON can hold."""
        return {name: {c: json_number(getattr(self, c)[i]) for c in _COLUMNS} for i, name in enumerate(self.names)}

    def to_pandas(self) -> Any:
        """The aggregated indices as a data frame, indexed by input."""
        import pandas

        return pandas.DataFrame.from_dict(self.to_dict(), orient="index", dtype=float).rename_axis("input")

    def _table(self) -> list[list[str]]:
        order = self.total.argsort(descending=True, stable=True).tolist()
        rows = [[self.names[i], *(f"{float(getattr(self, c)[i]):z.3f}" for c in _COLUMNS)] for i in order]
        return [["input", "first-order", "+/-", "total", "+/-"], *rows]

    def __repr__(self) -> str:
        scale = "The indices are of the transformed outputs." if self.transformed else ""
        return "\n".join(filter(None, [text_table(self._table()), scale, self.caveat]))


def sobol(emulator: EmulatorLike, *, bounds: Bounds | None = None, samples: int = 4096, seed: int = 0) -> Sobol:
    """First-order and total Sobol indices of the emulator's mean, for independent uniform inputs.

    The estimators are Saltelli's for first-order and Jansen's for total indices, on scrambled Sobol points. An
    estimate can fall outside [0, 1] by about its error. With a transform the indices are of the transformed outputs.

    Each level of a categorical input, and each value of a whole-number one, is equally likely.

    Args:
        emulator: A fitted emulator, or a model or function as for `as_emulator`. One with no common basis, such as
            `LocalSVDEmulator`, predicts every point in full, so give it fewer samples.
        bounds: The box: (d, 2), or `{input: (low, high)}` for the inputs that differ from the ensemble's range. A
            single value holds an input fixed, and a categorical input may list some of its levels.
        samples: Base points, rounded up to a power of two and to at least 64.
        seed: Decides the scrambling.

    Returns:
        The indices, aggregated and for each output, with their Monte Carlo errors.

    Example:
        >>> sobol(lambda a, b: a + 2 * b, bounds={"a": (0, 1), "b": (0, 1)}).total
    """
    if needs_bounds(emulator):
        emulator, bounds = as_emulator(emulator, bounds), None
    emulator = as_emulator(emulator)
    outputs = emulator.outputs_
    space = emulator.inputs_.within(bounds)
    if not space.varying.any():
        raise InputError("bounds must leave at least one input free to vary")
    emulator.inputs_.queries(torch.stack([space.low, space.high]), "bounds")  # for its checks and its warning
    power = max(2, math.ceil(math.log2(require_count(samples, "samples") / _REPLICATES)))
    count, size = len(space.low), len(outputs.mean)
    width = len(outputs.basis) if has_ability(emulator, "weights") else size
    numbers = 4 * (count + 2) * 2**power * (width + count) + 3 * _REPLICATES * (2 * count + 1) * size
    require_memory(numbers, "Sobol indices", "use fewer samples or outputs", space.low.device)
    caveat = _dependence(emulator, space)
    if caveat:
        warn(caveat, ExtrapolationWarning)
    found = []
    try:
        with progress("Sobol indices", _REPLICATES) as bar, torch.no_grad():
            for replicate in range(_REPLICATES):
                found.append(_variances(emulator, _design(space, power, generator(seed, 62, replicate))))
                bar.update()
    except KeyboardInterrupt:
        if len(found) < 2:
            raise
        warn(f"the Sobol indices were interrupted after {len(found) * 2**power} samples", ConvergenceWarning)
    variances = torch.stack(found)
    variance = variances[:, 0].mean(0)
    domain = Domain.of_emulator(emulator)
    return Sobol(
        **vars(_indices(variances @ domain.pooling(variance))),
        names=space.labels,
        outputs=_indices(outputs.hide(variances).reshape(*variances.shape[:2], *outputs.shape)),
        variance=outputs.hide(variance).reshape(outputs.shape),
        samples=len(found) * 2**power,
        transformed=outputs.transform is not None,
        _domain=domain,
        caveat=caveat and f"{caveat[0].upper()}{caveat[1:]}.",
    )


def _dependence(emulator: BaseEmulator, space: InputSpace) -> str:
    """A warning, if independent draws of the inputs would land where the ensemble has no runs."""
    if not has_ability(emulator, "ensemble"):
        return ""
    design = design_of(emulator.inputs_, emulator.runs_)
    free = as_numpy(space.varying)
    combines_sweeps = design.kind == "one at a time" and free.sum() > 1
    if not (combines_sweeps or (design.dependent & free).any()):
        return ""
    return (
        f"the Sobol indices draw every input on its own, but {design.emptiness}, so they rest on predictions far from "
        "any run; refit on independent inputs, or add runs that fill the box"
    )


def _design(space: InputSpace, power: int, random: np.random.Generator) -> Tensor:
    """Points (d + 2, N, d) of the space: A, B, and for each input A with that column from B."""
    from scipy.stats import qmc

    count = len(space.low)
    a, b = space.low.new_tensor(qmc.Sobol(2 * count, seed=random).random_base2(power)).split(count, 1)
    swapped = torch.eye(count, dtype=torch.bool, device=a.device)[:, None]
    return space.from_uniform(torch.cat([a[None], b[None], torch.where(swapped, b, a)]))


def _means(emulator: BaseEmulator, points: Tensor) -> tuple[Tensor, Tensor | None]:
    """The mean weights (N, R) and their basis (R, D), or else the mean outputs (N, D) and None."""
    outputs = emulator.outputs_
    if has_ability(emulator, "weights"):
        return emulator.model_.moments(emulator.inputs_.to_unit(points))[0], outputs.basis
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):  # the bounds were checked
        values = HeldOut.of(emulator.predict(points)).centre
    values = values if outputs.mask is None else values.masked_fill(outputs.mask, 0.0)
    if not values.isfinite().all():
        where = points[~values.isfinite().all(1)][0].tolist()
        raise InputError(f"the outputs are not finite at the inputs {where}; narrow the bounds to where they are")
    return values, None


def _variances(emulator: BaseEmulator, design: Tensor) -> Tensor:
    """Each output's variance, then its first-order and its total variances (1 + 2 d, D), from one design."""
    values, basis = _means(emulator, design.flatten(0, 1))
    values = values.reshape(*design.shape[:2], -1)
    values = values - values[0, 0]  # so that a constant has exactly no variance
    values = values - values[:2].mean((0, 1))
    a, b = values[:2]
    both = values[:2].flatten(0, 1)
    steps = [mixed - a for mixed in values[2:]]
    pairs = [(both, both), *((b, step) for step in steps), *((step / 2, step) for step in steps)]
    return torch.stack([_mean_product(left, right, basis) for left, right in pairs])


def _mean_product(left: Tensor, right: Tensor, basis: Tensor | None) -> Tensor:
    """The mean over N rows of `(left @ basis) * (right @ basis)`, (D,), through one R x R matrix."""
    if basis is None:
        return (left * right).mean(0)
    return ((left.T @ right / len(left)) @ basis).mul_(basis).sum(0)


def _indices(variances: Tensor) -> Indices:
    """Ratios of the replicates' means, and their delta-method errors, from (replicates, 1 + 2 d, ...)."""
    whole, parts = variances[:, :1], variances[:, 1:]
    ratio = parts.mean(0) / whole.mean(0)
    error = (parts - ratio * whole).square().sum(0).div(len(parts) * (len(parts) - 1)).sqrt() / whole.mean(0)
    (first, total) = ratio.chunk(2)
    (first_error, total_error) = error.chunk(2)
    return Indices(first, total, first_error, total_error)
