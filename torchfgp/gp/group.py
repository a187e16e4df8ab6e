"""A group: consecutive weights that share one input scaling, kernel and nugget, and so one factorisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_count
from torchfgp._storage import stored
from torchfgp.gp import kernels


@stored("gp.Group")
@dataclass(frozen=True, eq=False)
class Group:
    """The correlation model of weights `start` to `stop - 1`.

    Attributes:
        scales: Reciprocal ranges (d,) of the unit-cube inputs; zero drops an input.
        kernel: A name from `kernels.NAMES`, or a stationary GPyTorch kernel.
        nugget: Variance added to the diagonal of the correlation matrix.
    """

    scales: Tensor
    kernel: kernels.Kernel
    nugget: float
    start: int
    stop: int

    def __post_init__(self) -> None:
        kernels.require_kernel(self.kernel)
        require_count(self.stop, "Group.stop", require_count(self.start, "Group.start", 0) + 1)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def label(self) -> str:
        """Words that name the group in an error."""
        return f" of weight {self.start}" + (f" to {self.stop - 1}" if self.width > 1 else "")

    @property
    def width(self) -> int:
        return self.stop - self.start


def on_fast_path(x: Tensor, groups: Sequence[Group]) -> bool:
    """Whether the compiled kernels can serve these groups."""
    return x.device.type == "cpu" and all(isinstance(group.kernel, str) for group in groups)


class Settings(NamedTuple):
    """G groups with named kernels, as the fast path takes them."""

    scales: np.ndarray  # (G, d)
    forms: np.ndarray  # (G, 8), from `kernels.forms`
    nuggets: np.ndarray  # (G,)
    columns: np.ndarray  # (G, 2) the range of each group's weights


def settings(groups: Sequence[Group]) -> Settings:
    """The groups' settings as arrays."""
    return Settings(
        as_numpy(torch.stack([group.scales for group in groups])),
        kernels.forms([group.kernel for group in groups]),
        np.array([group.nugget for group in groups], dtype=np.float64),
        np.array([(group.start, group.stop) for group in groups], dtype=np.int64),
    )
