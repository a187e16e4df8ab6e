"""How much each group of an emulator counts in a criterion."""

from typing import Any

import torch
from torch import Tensor

from torchfgp._checks import as_tensor, require_count
from torchfgp.ensemble.tables import match_columns
from torchfgp.errors import InputError
from torchfgp.gp import WeightModel

LEAST_NEW_NUGGET = 1e-12  # of a run that is yet to be made, so that no candidate divides by zero


class Weighting:
    """Turns the groups' unexplained shares into the predictive variance, averaged over the outputs.

    Args:
        emulator: A fitted emulator with a weight model.
        components: Count only this many weights: those that hold most of the outputs' variance.
        output_weights: Each output's weight in the average, in the shape of one run's outputs.

    Attributes:
        groups: The positions of the G groups that count.
    """

    def __init__(self, emulator: Any, components: int | None = None, output_weights: Any = None) -> None:
        outputs = emulator.outputs_
        self._model: WeightModel = emulator.model_
        emphasis = _read_output_weights(output_weights, outputs)
        squares = outputs.basis.square()
        held = self._model.weights.square().mean(0) * (squares @ emphasis)  # (R,), each weight's part of the variance
        counted = held > 0
        if components is not None:
            counted[held.argsort(descending=True, stable=True)[require_count(components, "components") :]] = False
        self.groups: list[int] = self._model.group_of[counted].unique().tolist() or [0]
        member = (self._model.group_of[:, None] == held.new_tensor(self.groups)) & counted[:, None]  # (R, G)
        self._loadings = (squares @ (emphasis * outputs.inflation))[:, None] * member
        self._singular_values = held.sqrt() @ member.to(held.dtype)

    def at(self, unit: Tensor) -> Tensor:
        """The variance (G, Q) for each unit of share at points (Q, d), with the amplitudes as they are now."""
        model = self._model
        amplitude = model.amplitude
        if amplitude is None:
            amplitude = model.parts(unit)[1] if model.neighbor_count() < len(model.x) else model.factors.amplitude
        return (amplitude @ self._loadings * model.tilted(unit)[:, self.groups]).T

    def distance_weights(self) -> Tensor:
        """Each group's share (G,) of the singular values."""
        values = self._singular_values + 1e-300
        return values / values.sum()


def _read_output_weights(given: Any, outputs: Any) -> Tensor:
    """Weights (D,) that sum to one."""
    if given is None:
        return torch.full_like(outputs.mean, 1 / len(outputs.mean))
    named = match_columns(given, outputs.names, "output_weights")
    weights = as_tensor(named, "output_weights", outputs.mean.device).detach()
    weights = weights if named is given else weights.reshape(-1)
    if weights.shape not in (outputs.shape, outputs.mean.shape):
        raise InputError(f"output_weights must have the outputs' shape {outputs.shape}, not {tuple(weights.shape)}")
    if not (weights.isfinite().all() and (weights >= 0).all() and weights.any()):
        raise InputError("output_weights must be finite, none negative and not all zero")
    return weights.reshape(-1) / weights.sum()
