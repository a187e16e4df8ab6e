"""Sobol indices of an emulator's mean, worked out on the basis weights so that the outputs are never expanded."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_tensor, generator, require_count, require_memory
from torchfgp._support import did_you_mean, progress, warn
from torchfgp.analysis._ensemble import Domain, json_number, outputs_of, text_table
from torchfgp.errors import ConvergenceWarning, InputError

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
    """

    names: list[str]
    outputs: Indices
    variance: Tensor
    samples: int
    transformed: bool
    _domain: Domain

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
        return text_table(self._table()) + "\nThe indices are of the transformed outputs." * self.transformed


def sobol(emulator: Any, *, bounds: Any = None, samples: int = 4096, seed: int = 0) -> Sobol:
    """First-order and total Sobol indices of the emulator's mean, for independent uniform inputs.

    The estimators are Saltelli's for first-order and Jansen's for total indices, on scrambled Sobol points. An
    estimate can fall outside [0, 1] by about its error. With a transform the indices are of the transformed outputs.

    Args:
        emulator: A fitted emulator. One with no common basis, such as `LocalSVDEmulator`, predicts every point in
            full, so give it fewer samples.
        bounds: The box: (d, 2), or `{input: (low, high)}` for the inputs that differ from the ensemble's range. A
            single number holds an input fixed.
        samples: Base points, rounded up to a power of two and to at least 64.
        seed: Decides the scrambling.
    """
    outputs, inputs = outputs_of(emulator), emulator.inputs_
    box, d = _read_bounds(bounds, inputs), len(inputs.low)
    inputs.queries(box, "bounds")  # for its checks and its warning
    power = max(2, math.ceil(math.log2(require_count(samples, "samples") / _REPLICATES)))
    width = len(outputs.basis) if hasattr(emulator, "model_") else len(outputs.mean)
    numbers = 4 * (d + 2) * 2**power * (width + d) + 3 * _REPLICATES * (2 * d + 1) * len(outputs.mean)
    require_memory(numbers, "Sobol indices", "use fewer samples or outputs", box.device)
    found = []
    try:
        with progress("Sobol indices", _REPLICATES) as bar, torch.no_grad():
            for replicate in range(_REPLICATES):
                found.append(_variances(emulator, _design(box, power, generator(seed, 62, replicate))))
                bar.update()
    except KeyboardInterrupt:
        if len(found) < 2:
            raise
        warn(f"the Sobol indices were interrupted after {len(found) * 2**power} samples", ConvergenceWarning)
    variances, domain = torch.stack(found), Domain.of_emulator(emulator)
    variance = variances[:, 0].mean(0)
    pooled = _indices(variances @ domain.pooling(variance))
    along = _indices(variances.reshape(*variances.shape[:2], *outputs.shape))
    return Sobol(
        **vars(pooled),
        names=inputs.labels,
        outputs=along,
        variance=variance.reshape(outputs.shape),
        samples=len(found) * 2**power,
        transformed=outputs.transform is not None,
        _domain=domain,
    )


def _read_bounds(bounds: Any, inputs: Any) -> Tensor:
    """The box's two corners (2, d), in the user's units."""
    box = torch.stack([inputs.low, inputs.high])
    if isinstance(bounds, Mapping):
        for name, ends in bounds.items():
            if name not in inputs.labels:
                raise InputError(f"bounds has {name!r}, which is not an input; {did_you_mean(name, inputs.labels)}")
            pair = as_tensor(ends, f"bounds[{name!r}]", box.device)
            if pair.shape not in ((), (2,)):
                raise InputError(f"bounds[{name!r}] must be (low, high), or one number to hold it, not {ends!r}")
            box[:, inputs.labels.index(name)] = pair
    elif bounds is not None:
        given = as_tensor(bounds, "bounds", box.device)
        if given.shape != box.T.shape:
            raise InputError(f"bounds has shape {tuple(given.shape)}; give (low, high) for each of {len(box.T)} inputs")
        box = given.T
    if not (box[0] <= box[1]).all() or not (box[0] < box[1]).any():
        raise InputError("bounds must have low <= high for every input, and leave at least one input free to vary")
    return box


def _design(box: Tensor, power: int, random: np.random.Generator) -> Tensor:
    """Points (d + 2, N, d) in the box: A, B, and for each input A with that column from B."""
    from scipy.stats import qmc

    d = box.shape[1]
    a, b = box.new_tensor(qmc.Sobol(2 * d, seed=random).random_base2(power)).split(d, 1)
    swapped = torch.eye(d, dtype=torch.bool, device=box.device)[:, None]
    return box[0] + torch.cat([a[None], b[None], torch.where(swapped, b, a)]) * (box[1] - box[0])


def _variances(emulator: Any, design: Tensor) -> Tensor:
    """Each output's variance, then its first-order and its total variances (1 + 2 d, D), from one design."""
    points, basis = design.flatten(0, 1), emulator.outputs_.basis if hasattr(emulator, "model_") else None
    if basis is None:
        values = emulator.predict(points).mean
    else:
        values = emulator.model_.moments(emulator.inputs_.to_unit(points))[0]
    values = values.reshape(*design.shape[:2], -1)
    values = values - values[0, 0]  # so that a constant has exactly no variance
    values = values - values[:2].mean((0, 1))
    a, b, both = values[0], values[1], values[:2].flatten(0, 1)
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
    (first, total), (first_error, total_error) = ratio.chunk(2), error.chunk(2)
    return Indices(first, total, first_error, total_error)
