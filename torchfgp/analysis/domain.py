"""What kind of thing an emulator's outputs are, where they are drawn, and what they are called."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.emulators.base import BaseEmulator, has_ability
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.scaling import is_field

_SHORT = 24  # outputs without coords that are this few are separate quantities
_NARROW = 4  # a table of outputs with no more rows or columns than this is no map
_SAMPLE_RUNS = 256


@dataclass(frozen=True, eq=False)
class Domain:
    """How D outputs are laid out.

    Attributes:
        kind: "scalar", "vector" (separate quantities), "curve" or "field" (two-dimensional).
        places: Where each output is drawn, (D, 2) for a field and otherwise (D, 1).
        names: The outputs' names, if they have any.
        located: Whether `places` are the user's coords, and not indices.
        titles: The name and unit of each column of `places`, if they are known.
        quantity: What the outputs are, with their unit, if that is known.
        mask: The outputs (D,) that no run has.
    """

    kind: str
    places: np.ndarray
    names: list[str] | None = None
    located: bool = False
    titles: list[str] | None = None
    quantity: str | None = None
    mask: np.ndarray | None = None

    @classmethod
    def of(cls, outputs: OutputSpace, sample: Tensor | None) -> "Domain":
        """The layout of an output space; without coords, some runs (K, D) tell a curve from a vector."""
        size = len(outputs.mean)
        mask = None if outputs.mask is None else as_numpy(outputs.mask)
        indexed = cls("curve", np.arange(1.0 * size)[:, None], outputs.names, quantity=outputs.title, mask=mask)
        if size == 1:
            name = outputs.names[0] if outputs.names else None
            return dataclasses.replace(indexed, kind="scalar", quantity=outputs.title or name)
        if outputs.coords is not None:
            return indexed._placed(outputs)
        if size <= _SHORT or sample is None:
            return dataclasses.replace(indexed, kind="vector")
        is_table = len(outputs.shape) == 2 and min(outputs.shape) > _NARROW
        if not (is_table and mask is not None) and not is_field(sample[:_SAMPLE_RUNS], outputs.shape):
            return dataclasses.replace(indexed, kind="vector")
        labels = outputs.all_labels
        titles = list(labels.sizes) if labels.named else None
        if is_table:
            return dataclasses.replace(indexed, kind="field", places=_indices(outputs.shape), titles=titles)
        return dataclasses.replace(indexed, titles=titles if len(outputs.shape) == 1 else None)

    def _placed(self, outputs: OutputSpace) -> "Domain":
        """This domain at the outputs' coords, if they make a curve or a map. Otherwise it stays a row of indices."""
        assert outputs.coords is not None
        coords = as_numpy(outputs.coords)
        is_map = coords.shape[1] == 2 and np.ptp(coords, axis=0).all()
        if coords.shape[1] > 1 and (not is_map or any(axis.kind == "text" for axis in outputs.all_labels.domain)):
            return self
        titles = [title for title in outputs.coord_titles if title]
        return dataclasses.replace(
            self,
            kind="field" if is_map else "curve",
            places=coords,
            located=True,
            titles=titles if len(titles) == coords.shape[1] else None,
        )

    @classmethod
    def of_emulator(cls, emulator: BaseEmulator, outputs: OutputSpace | None = None) -> "Domain":
        """The layout of an emulator's outputs, or of the same at other points."""
        return cls.of(outputs or emulator.outputs_, None if has_ability(emulator, "sites") else emulator._examples())

    @property
    def axis_titles(self) -> list[str]:
        """`titles`, or plain words in their place."""
        if self.titles:
            return self.titles
        if self.kind == "field":
            return [f"{'coordinate' if self.located else 'index'} {column}" for column in range(2)]
        return ["coordinate" if self.located else "output index"]

    def label(self, output: int) -> str:
        """An output's name, or its position."""
        return self.names[output] if self.names else f"output {output}"

    def hide(self, values: np.ndarray) -> np.ndarray:
        """Values (..., D) with NaN at the masked outputs."""
        return values if self.mask is None else np.where(self.mask, np.nan, values)

    def pooling(self, variance: Tensor) -> Tensor:
        """Weights (D,) for sums of variances over outputs. A vector's may differ in units, so they count equally."""
        return torch.where(variance > 0, 1 / variance, 0.0) if self.kind == "vector" else torch.ones_like(variance)


def _indices(shape: tuple[int, ...]) -> np.ndarray:
    return np.indices(shape).reshape(len(shape), -1).T * 1.0
