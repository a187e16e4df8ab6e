"""Names for the kinds of value that public functions take. Nothing heavy is imported at run time."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, Union

if TYPE_CHECKING:
    import torch


class SupportsArray(Protocol):
    """Whatever NumPy can convert: arrays, tensors, data frames, and xarray, HDF5, Zarr and Dask arrays."""

    def __array__(self) -> Any: ...


class Executor(Protocol):
    """A Dask `Client` or a `concurrent.futures` executor."""

    @property
    def submit(self) -> Callable[..., Any]: ...


class StationaryKernel(Protocol):
    """A GPyTorch kernel that depends on the difference of its inputs alone."""

    @property
    def is_stationary(self) -> bool: ...

    def __call__(self, x1: Any, x2: Any, /) -> Any: ...

    def to(self, *args: Any, **kwargs: Any) -> Any: ...


ArrayLike: TypeAlias = SupportsArray | Sequence[Any] | float
Device: TypeAlias = Union[str, "torch.device", None]
FilePath: TypeAlias = str | os.PathLike[str]
KernelName: TypeAlias = Literal["gaussian", "matern12", "matern32", "matern52", "matern72"]
