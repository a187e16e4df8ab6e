"""Monotone transforms of the outputs. The emulator works on the transformed scale and maps its answers back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfgp._checks import as_tensor, require_choice
from torchfgp._storage import stored
from torchfgp.errors import InputError

_BUILT_IN: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]] = {
    "log": (torch.log, torch.exp),
    "log1p": (torch.log1p, torch.expm1),
    "asinh": (torch.asinh, torch.sinh),
    "logit": (torch.logit, torch.sigmoid),
}


@stored("emulators.Transform")
@dataclass(frozen=True)
class Transform:
    """A built-in transform's name, or a pair of elementwise functions of tensors: forward and inverse."""

    choice: Any

    def __post_init__(self) -> None:
        if isinstance(self.choice, str):
            require_choice(self.choice, "transform", _BUILT_IN)
        elif not (isinstance(self.choice, tuple | list) and len(self.choice) == 2 and all(map(callable, self.choice))):
            raise InputError(f"transform must be {', '.join(_BUILT_IN)} or a pair (forward, inverse) of functions")

    def forward(self, y: Tensor) -> Tensor:
        """From the user's scale to the emulator's."""
        return self._apply(0, y)

    def inverse(self, z: Tensor) -> Tensor:
        """From the emulator's scale to the user's."""
        return self._apply(1, z)

    def _apply(self, direction: int, values: Tensor) -> Tensor:
        if isinstance(self.choice, str):
            return _BUILT_IN[self.choice][direction](values)
        return as_tensor(self.choice[direction](values.clone()), "the transform's result", values.device)
