"""What a user asked of `Emulator`, checked and frozen, for the steps of a fit to read."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import require_choice, require_count, require_device
from torchfgp._parallel import require_executor
from torchfgp._types import Executor
from torchfgp.bases.pca import PCA
from torchfgp.ensemble.reading import require_code
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import InputError
from torchfgp.gp import WeightModel, kernels

Grouping: TypeAlias = Literal["auto", "shared", "components", "windows", "separate"]
Effort: TypeAlias = Literal["quick", "auto", "thorough"]
Intervals: TypeAlias = Literal["calibrated", "model"]
Scaling: TypeAlias = Literal["auto", "overall", "each"]
Search: TypeAlias = Literal["auto", "tree", "faiss", "approximate", "torch"]
Backend: TypeAlias = Literal["auto", "torch"]
OutputTransform: TypeAlias = Literal["log", "log1p", "asinh", "logit"] | Sequence[Callable[[Tensor], Tensor]]

_WORDS = {
    "groups": Grouping,
    "effort": Effort,
    "intervals": Intervals,
    "scaling": Scaling,
    "search": Search,
    "backend": Backend,
}


class Estimator(Protocol):
    """A paper's way to estimate the scales and nuggets of a model whose groups are given."""

    def fit(self, model: WeightModel, *, free: np.ndarray, seed: int) -> WeightModel: ...


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `Emulator`, which documents them."""

    basis: Any
    groups: str
    windows: int | None
    kernel: kernels.Kernel
    neighbors: int | str | None
    nugget: float | None
    ranges: Any
    warp: bool
    estimator: Estimator | None
    scaling: str
    transform: Any
    intervals: str
    search: str
    backend: str
    seed: int
    device: torch.device | None
    executor: Executor | None
    effort: str
    categorical: Sequence[str | int] | None
    integer: Sequence[str | int] | None
    missing: float | None

    @classmethod
    def read(cls, settings: dict[str, Any]) -> "Options":
        """Check the arguments, and put each in its plain form."""
        plain = dict(settings)
        for name, words in _WORDS.items():
            require_choice(plain[name], name, get_args(words))
        if plain["windows"] is not None:
            plain["windows"] = require_count(plain["windows"], "windows")
        if plain["kernel"] != "auto":
            kernels.require_kernel(plain["kernel"])
        if plain["neighbors"] not in (None, "all"):
            plain["neighbors"] = require_count(plain["neighbors"], "neighbors")
        for name in ("categorical", "integer"):
            plain[name] = _input_keys(plain[name], name)
        plain["missing"] = require_code(plain["missing"])
        plain["seed"] = require_count(plain["seed"], "seed", 0)
        plain["device"] = require_device(plain["device"])
        require_executor(plain["executor"])
        return cls(**plain)

    def __post_init__(self) -> None:
        if self.warp not in (True, False):
            raise InputError(f"warp must be True or False, not {self.warp!r}")
        if self.transform is not None:
            Transform(self.transform)
        is_variance = isinstance(self.nugget, numbers.Real) and 0 <= self.nugget < math.inf
        if self.nugget is not None and not is_variance:
            raise InputError(f"nugget must be a number of at least 0, or None to estimate it, not {self.nugget!r}")
        if self.estimator is not None and not hasattr(self.estimator, "fit"):
            raise InputError(f"estimator={self.estimator!r} is not an estimator; use Emulator.flagp or .scaled_vecchia")
        if isinstance(self.basis, str | numbers.Number):
            raise InputError(f"basis={self.basis!r} is not a basis; use bases.PCA(components=8), or an array")
        if self.windows and self.groups not in ("auto", "windows"):
            raise InputError(f"windows={self.windows} contradicts groups={self.groups!r}; leave one of them out")
        if self.grouping == "windows" and not self.has_pca:
            raise InputError("each window gets its own PCA, so windows cannot take another basis; use groups='shared'")

    @property
    def grouping(self) -> str:
        """The grouping that was asked for, by name or by a number of windows."""
        return "windows" if self.windows else self.groups

    @property
    def has_pca(self) -> bool:
        return isinstance(self.basis, PCA | None)

    @property
    def fixes_size(self) -> bool:
        """Whether every function of the basis must be kept."""
        if self.basis is None:
            return False
        return self.basis.sized if self.has_pca else self.groups == "separate"

    @property
    def may_warp(self) -> bool:
        return self.warp and self.ranges is None and self.estimator is None

    @property
    def fixes_kernel(self) -> bool:
        """Ranges mean something only for one kernel, so they fix it too."""
        return self.kernel != "auto" or self.ranges is not None


def _input_keys(keys: Any, name: str) -> list[str | int] | None:
    """Names or positions of inputs as a list, which a file can hold."""
    if keys is None:
        return None
    keys = [keys] if isinstance(keys, str | numbers.Integral) else keys
    if not isinstance(keys, Sequence | np.ndarray) and not hasattr(keys, "tolist"):
        raise InputError(f"{name} must list inputs by name or position, not {keys!r}")
    return [key.item() if isinstance(key, np.generic) else key for key in keys]
