"""Predictions of held-out runs, expanded over the outputs so that those of several fits can be joined."""

import copy
import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgp.emulators.prediction import Prediction, student_quantile
from torchfgp.ensemble.transforms import Transform


class HeldOut(NamedTuple):
    """Predictions (T, D) of T runs, perhaps by several emulators, in the form that `scores` takes."""

    mean: Tensor  # in the user's units
    variance: Tensor
    centre: Tensor  # on the emulator's scale
    sd: Tensor
    dof: Tensor  # (T,)
    transform: Transform | None

    @classmethod
    def of(cls, prediction: Prediction) -> "HeldOut":
        """Expand an emulator's prediction."""
        outputs = prediction.outputs
        plain = prediction
        if outputs.transform is not None:
            plain = copy.copy(prediction)
            plain.outputs = dataclasses.replace(outputs, transform=None)
        parts = (prediction.mean, prediction.variance, plain.mean, plain.sd)
        mean, variance, centre, sd = (outputs.hide(part.detach().reshape(len(part), -1)) for part in parts)
        return cls(mean, variance, centre, sd, torch.full_like(mean[:, 0], outputs.dof), outputs.transform)

    @classmethod
    def joined(cls, parts: list["HeldOut"], order: Tensor | slice = slice(None)) -> "HeldOut":
        """Several, end to end and then reordered."""
        columns = zip(*(part[:-1] for part in parts), strict=True)
        mean, variance, centre, sd, dof = (torch.cat(column)[order] for column in columns)
        return cls(mean, variance, centre, sd, dof, parts[0].transform)

    def reach(self, level: float) -> Tensor:
        """How many standard deviations (T, 1) a central interval extends."""
        values, which = self.dof.unique(return_inverse=True)
        return self.dof.new_tensor([student_quantile(dof, 0.5 + level / 2) for dof in values.tolist()])[which, None]

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        """The ends (T, D) of the central intervals."""
        half = self.reach(level) * self.sd
        if self.transform is None:
            return self.centre - half, self.centre + half
        one = self.transform.inverse(self.centre - half)
        other = self.transform.inverse(self.centre + half)
        return torch.minimum(one, other), torch.maximum(one, other)
