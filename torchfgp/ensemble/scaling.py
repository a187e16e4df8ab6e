"""How much each output counts in the fit: all alike along a curve, but not across a change of units."""

import math

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy

SCALINGS = ("auto", "overall", "each")
_STEP = math.log(4)  # a larger jump in sd between neighbouring outputs may be a change of units
_SHORTEST_CURVE = 16


def is_field(sample: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether neighbouring outputs in a sample of runs (k, D) move together, as along a curve or across a field."""
    values = as_numpy(sample).reshape(len(sample), *shape)
    for axis in np.flatnonzero(np.array(shape) >= _SHORTEST_CURVE / len(shape or (1,))) + 1:
        centred = np.moveaxis(np.nan_to_num(values - np.nan_to_num(values).mean(0)), axis, -1)
        power = (centred**2).sum(0)
        both = np.sqrt(power[..., 1:] * power[..., :-1])
        if not both.any():
            continue
        agreement = (centred[..., 1:] * centred[..., :-1]).sum(0)[both > 0] / both[both > 0]
        steps = 0.5 * np.abs(np.log(power[..., 1:][both > 0] / power[..., :-1][both > 0]))
        if np.median(agreement) > 0.5 and np.median(steps) < 0.25:
            return True
    return False


def output_scale(variance: Tensor, shape: tuple[int, ...], scaling: str, field: bool) -> Tensor:
    """The positive divisor (D,) of each centred output.

    "auto" scales each output of a vector by its own sd. A field gets one scale, except that stretches or channels that
    are far smaller than their neighbours are raised to count as much.
    """
    if not variance.any():
        return torch.ones_like(variance)
    if scaling == "each" or (scaling == "auto" and not field):
        return torch.where(variance > 0, variance, 1.0).sqrt()
    relative = np.ones(shape)
    if scaling == "auto":
        for axis in range(len(shape)):
            others = tuple(other for other in range(len(shape)) if other != axis)
            profile = (as_numpy(variance).reshape(shape) / relative**2).mean(others)
            relative = relative * np.expand_dims(_stretch_scales(profile), others)
    scale = variance.new_tensor(relative.reshape(-1))
    return scale * (variance / scale.square()).mean().sqrt()


def _stretch_scales(variance: np.ndarray) -> np.ndarray:
    """Relative scales along one axis: 1, but for stretches that an abrupt step in sd sets apart."""
    size = len(variance)
    steps = np.abs(np.diff(0.5 * np.log(np.maximum(variance, 1e-30 * variance.max()))))
    edges = [0]
    for at in (np.flatnonzero(steps > _STEP) + 1).tolist():
        if size < _SHORTEST_CURVE:  # a few channels
            edges.append(at)
        elif min(at - edges[-1], size - at) >= max(6, size // 50):
            before, after = steps[max(0, at - 4) : at - 1], steps[at : at + 3]
            if steps[at - 1] > 4 * min(before.max(), after.max()):  # not merely a steep rise
                edges.append(at)
    sd = np.sqrt([part.mean() for part in np.split(variance, edges[1:])])
    relative = np.where((sd > 0) & (sd < sd.max() / 8), sd / sd.max(), 1.0)
    return np.repeat(relative, np.diff([*edges, size]))
