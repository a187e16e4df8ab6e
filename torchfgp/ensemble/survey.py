"""One pass over an ensemble's outputs, for their moments, their gaps and any values that cannot be meant."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._support import warn
from torchfgp.bases.rows import Rows
from torchfgp.ensemble.ids import name_rows
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import DataWarning, InputError

_LARGE_FILL_VALUES = (1e20, 1e30, 1e35, 1e36, 9.969209968386869e36)
_FILL_VALUES = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, *_LARGE_FILL_VALUES, *(-big for big in _LARGE_FILL_VALUES))


class Moments(NamedTuple):
    """Statistics (D,) of each output over the runs that have it."""

    runs: Tensor
    mean: Tensor
    variance: Tensor


class _Block(NamedTuple):
    """What some runs (b, D) hold."""

    moments: Moments
    lacking: np.ndarray  # (b,), how many outputs each run lacks
    unusable: np.ndarray  # (b,), whether it has any that are infinite or that the transform cannot take
    ends: tuple[float, float]  # the least and the greatest value


def survey(rows: Rows, transform: Transform | None, ids: list[str] | None) -> tuple[Moments, np.ndarray]:
    """Check outputs. Returns their moments once transformed, and how many (N,) each run lacks."""
    blocks = rows.map(_describe, transform)
    seen = [next(blocks)]
    moments = seen[0].moments
    for block in blocks:
        moments = _pooled(moments, block.moments)
        seen.append(block._replace(moments=seen[0].moments))  # so that memory does not grow with the blocks
    _warn_of_fill_values(min(block.ends[0] for block in seen), max(block.ends[1] for block in seen))
    unusable = np.concatenate([block.unusable for block in seen])
    if unusable.any() or not moments.variance.isfinite().all():
        cause = "are infinite or huge" if transform is None else "are infinite, or outside the transform's domain"
        where = name_rows(np.flatnonzero(unusable).tolist(), ids)
        raise InputError(f"y has values that {cause}, in {where}; correct them, or mark failures with NaN")
    return moments, np.concatenate([block.lacking for block in seen])


def warn_of_failures(rows: list[int], ids: list[str] | None) -> None:
    """Name the runs that gave no output, if there are any."""
    if rows:
        warn(f"{len(rows)} run(s) are all NaN in y and are left out: {name_rows(rows, ids)}", DataWarning)


def _warn_of_fill_values(least: float, greatest: float) -> None:
    for code in _FILL_VALUES:
        if {least, greatest} & {code, float(np.float32(code))}:
            warn(f"y holds {code:g}, which is taken as a value; if it marks gaps, set missing={code!r}", DataWarning)


def _describe(raw: Tensor, transform: Transform | None) -> _Block:
    block = raw if transform is None else transform.forward(raw)
    shifted = block - block[0]  # so that a constant output has exactly its value as mean, and no variance
    shift = shifted.mean(0)
    if shift.isfinite().all():
        variance = shifted.sub_(shift).square_().mean(0)
        moments = Moments(torch.full_like(shift, len(block)), block[0] + shift, variance)
        return _Block(moments, np.zeros(len(block), int), np.zeros(len(block), bool), _ends(raw))
    seen = block.isfinite()
    first_seen = block.gather(0, seen.byte().argmax(0, keepdim=True))[0].nan_to_num(0, 0, 0)
    count = seen.sum(0).double()
    shifted = torch.where(seen, block - first_seen, 0)
    shift = shifted.sum(0) / count.clamp_min(1)
    variance = ((shifted - shift) * seen).square().sum(0) / count.clamp_min(1)
    absent = raw.isnan()
    unusable = as_numpy((~seen & ~absent).any(1))
    return _Block(
        Moments(count, first_seen + shift, variance), as_numpy(absent.sum(1)), unusable, _ends(raw.nan_to_num())
    )


def _ends(values: Tensor) -> tuple[float, float]:
    least, greatest = values.aminmax()
    return float(least), float(greatest)


def _pooled(a: Moments, b: Moments) -> Moments:
    share = b.runs / (a.runs + b.runs).clamp_min(1)
    gap = b.mean - a.mean
    variance = (1 - share) * a.variance + share * b.variance + share * (1 - share) * gap.square()
    return Moments(a.runs + b.runs, a.mean + share * gap, variance)
