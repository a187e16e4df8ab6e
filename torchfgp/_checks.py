"""Checks of arguments at the public boundary. Each message names the argument, what arrived and the remedy."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._frames import is_pandas, native
from torchfgp._memory import Room, host_room
from torchfgp._parallel import is_forked
from torchfgp._support import did_you_mean, listing
from torchfgp._types import Device
from torchfgp.errors import InputError, TooLargeError

CPU = torch.device("cpu")
_NO_FLOAT64 = "which lacks the float64 that Gaussian processes need; use device='cpu'"
_ALWAYS_FITS = 2**24  # numbers; a smaller request is not worth asking the system about


def as_tensor(value: Any, name: str, device: Device = None) -> Tensor:
    """An array, frame or nested list as a float64 tensor. It may share memory with `value`: never write to it.

    The device is `device` if given, else the tensor's own, else the CPU. Gradients flow through.
    """
    if is_forked() and torch.get_num_threads() > 1:
        torch.set_num_threads(1)  # torch would wait for ever for its parent's threads
    if isinstance(value, Tensor):
        if value.is_complex():
            raise InputError(f"{name} is complex; pass its real and imaginary parts as separate columns")
        return _in_float64(value, name, device or value.device)
    if value is None:
        raise InputError(f"{name} is None; pass an array of numbers")
    try:
        array = np.asarray(_unmasked(native(value), name))
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        array = np.asarray(array, dtype=np.float64, order="C")
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers ({error})") from error
    if not array.flags.writeable or min(array.strides, default=0) < 0:
        array = array.copy()
    return _in_float64(torch.from_numpy(array), name, device or CPU)


def _in_float64(tensor: Tensor, name: str, device: str | torch.device) -> Tensor:
    try:
        return tensor.to(device).to(torch.float64)  # in two steps, since the device that it leaves may lack float64
    except TypeError as error:
        raise InputError(
            f"{name} cannot be held on {device}, {_NO_FLOAT64}, or move {name} there with .cpu()"
        ) from error


def _unmasked(value: Any, name: str) -> Any:
    """`value` with NaN for whatever is masked or null in it, or in the arrays that it lists."""
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float64)), np.nan)
    if is_pandas(value):
        return _frame_values(value, name)
    if isinstance(value, list | tuple) and _may_hide_gaps(value):
        return [_unmasked(native(item), name) for item in value]
    return as_numpy(value) if isinstance(value, Tensor) else value


def _may_hide_gaps(items: list[Any] | tuple[Any, ...]) -> bool:
    return not set(map(type, items)) <= {float, int, bool, np.float64, np.ndarray}


def _frame_values(frame: Any, name: str) -> np.ndarray:
    table = frame.to_frame() if frame.ndim == 1 else frame
    for position, (column, dtype) in enumerate(table.dtypes.items()):
        try:
            if dtype.kind in "cmM":
                raise ValueError
            if dtype.kind not in "fiub":
                table.iloc[:, position].to_numpy(dtype=np.float64, na_value=np.nan)
        except (TypeError, ValueError):
            raise InputError(
                f"column {column!r} of {name} holds {dtype} values, not real numbers; drop it, or make it the index "
                "if it names the rows"
            ) from None
    return frame.to_numpy(dtype=np.float64, na_value=np.nan)


def as_numpy(tensor: Tensor) -> np.ndarray:
    """A tensor's values as a C-ordered array on the host, without a copy where possible."""
    return np.asarray(tensor.detach().cpu().numpy(), order="C")


def column_names(value: Any) -> list[str] | None:
    """The column names of a data frame, unless they only count the columns."""
    columns = getattr(native(value), "columns", None)
    if columns is None or list(columns) == list(range(len(columns))):
        return None
    return [str(column) for column in columns]


def require_finite(values: Tensor, name: str) -> None:
    """Refuse NaN and infinities, listing their rows."""
    if not math.isfinite(values.detach().sum()) and not torch.isfinite(values).all():
        bad = ~torch.isfinite(torch.atleast_1d(values))
        rows = bad.reshape(len(bad), -1).any(1).nonzero()[:, 0].tolist()
        raise InputError(f"{name} has NaN or infinite values in row(s) {listing(rows)}; remove or correct them")


def require_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def require_fraction(value: Any, name: str) -> float:
    """A number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as 0.95, not {value!r}")
    return float(value)


def require_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    """One of a few words."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name}={value!r} is not known; {did_you_mean(value, known)}")
    return value


def require_device(device: Device) -> torch.device | None:
    """A device that exists here, or None to follow the data."""
    if device is None:
        return None
    try:
        chosen = torch.device(device)
        torch.empty(0, dtype=torch.float32, device=chosen)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f"device={device!r} cannot be used here ({reason}); use device='cpu'") from error
    try:
        torch.empty(0, dtype=torch.float64, device=chosen)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"the data or device= ask for {chosen}, {_NO_FLOAT64}") from error
    return chosen


def require_shapes(owner: str, **fields: tuple[Tensor, tuple[int, ...]]) -> None:
    """Check that stored float64 tensors fit together, so that compiled code never reads past their ends."""
    for name, (tensor, shape) in fields.items():
        if not isinstance(tensor, Tensor) or tensor.dtype != torch.float64 or tuple(tensor.shape) != shape:
            raise InputError(f"{owner}.{name} must be a float64 tensor of shape {shape}")


def require_memory(count: float, what: str, remedy: str, device: Device = None) -> None:
    """Refuse, before any work, a request for `count` float64 numbers that cannot fit."""
    if count < _ALWAYS_FITS:
        return
    room = _cuda_room(device) if device is not None and torch.device(device).type == "cuda" else host_room()
    if 8 * count > room.free:
        raise TooLargeError(
            f"{what} needs {8 * count / 1e9:,.1f} GB and {room.free / 1e9:,.1f} GB is free{room.bound}; {remedy}"
        )


def _cuda_room(device: Device) -> Room:
    """What the driver has left, and what torch holds in its cache that no live tensor uses."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return Room(torch.cuda.mem_get_info(device)[0] + cached, f" on {device}")


def generator(seed: Any, *stream: int) -> np.random.Generator:
    """A private random generator; `stream` tells apart the independent uses of one seed."""
    return np.random.default_rng([require_count(seed, "seed", 0), *stream])
