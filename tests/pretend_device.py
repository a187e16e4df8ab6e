"""A pretend accelerator: it computes on the host, but keeps CUDA's rules about which tensors may meet.

`install` adds the device "pretend" to torch for the rest of the process, so use it in a process of its own. A broken
rule is noted in `breaches`, with the place in torchfgp, and the work goes on, so that one run finds them all.
"""

import traceback
from pathlib import Path

import numpy as np
import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "pretend"
breaches: set[str] = set()

_PACKAGE = str(Path(__file__).parents[1] / "torchfgp")
_HOST = torch.device("cpu")
_COPIES = {"copy_", "_to_copy"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_FILLS = {"fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_", "floor_divide", "linspace"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm"}
_FACTORIES = (
    "empty.memory_format empty_strided zeros ones full scalar_tensor eye eye.m linspace logspace "
    "arange arange.start arange.start_step tril_indices triu_indices"
)


def _note(rule):
    frames = [frame for frame in traceback.extract_stack() if frame.filename.startswith(_PACKAGE)]
    places = [f"{frame.filename[len(_PACKAGE) + 1 :]}:{frame.lineno}" for frame in reversed(frames[-3:])]
    breaches.add(f"{rule} at {' from '.join(places) or 'the caller'}")


class OnDevice(torch.Tensor):
    """A tensor that claims to be on the device; `host` holds its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=f"{NAME}:0", **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, args, kwargs or {})

    def numpy(self, *, force=False):
        if not force:
            _note("a device tensor is read as a NumPy array")
        return self.host.numpy()

    def tolist(self):
        return self.host.tolist()

    def new_tensor(self, data, **options):
        return torch.tensor(data, **{"dtype": self.dtype, "device": self.device} | options)

    def __getitem__(self, index):
        return super().__getitem__(_as_host_index(index))

    def __setitem__(self, index, value):
        value = value if torch.is_tensor(value) else torch.tensor(value, dtype=self.dtype)
        super().__setitem__(_as_host_index(index), value)

    def __deepcopy__(self, memo):
        copied = OnDevice(self.host.clone()).requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copied, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copied

    def __format__(self, specification):
        return format(self.host, specification)

    def __repr__(self):
        return f"OnDevice({self.host!r})"


def _as_host_index(index):
    """Lists and arrays in an index as host tensors, since torch would try to build them in the device's memory."""
    if isinstance(index, tuple):
        return tuple(map(_as_host_index, index))
    if isinstance(index, list | range | np.ndarray):
        return torch.tensor(index, dtype=None if len(index) else torch.int64)
    return index


def _on_host(value, seen):
    """An argument with device tensors unwrapped. Every tensor in it is added to `seen`."""
    if isinstance(value, torch.Tensor):
        seen.append(value)
        return value.host if isinstance(value, OnDevice) else value
    if isinstance(value, list | tuple):
        return [_on_host(item, seen) for item in value]
    return _HOST if isinstance(value, torch.device) else value


def _check(operator, args, kwargs, tensors):
    """Note what CUDA would refuse."""
    name = operator.overloadpacket.__name__
    strays = [tensor for tensor in tensors if not isinstance(tensor, OnDevice)]
    if kwargs.get("generator") is not None:
        _note(f"{name} draws on the device with a host generator")
    if name in _PRODUCTS and not tensors[-1].is_floating_point():
        _note(f"{name} multiplies integer matrices")
    if name == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
        _note("lstsq uses a driver that only the host has")
    if not strays or name in _COPIES:
        return
    if name in _INDEXING:  # host indices may address a device tensor, but not the other way round
        stray_values = len(args) > 2 and not isinstance(args[2], OnDevice) and args[2].dim() > 0
        if stray_values or not isinstance(args[0], OnDevice):
            _note(f"{name} mixes devices")
        return
    takes_host_scalars = torch.Tag.pointwise in operator.tags or name in _FILLS
    writes_to_host = operator._schema.is_mutable and not isinstance(args[0], OnDevice)
    if writes_to_host or not takes_host_scalars or any(tensor.dim() for tensor in strays):
        _note(f"{name} mixes devices")


def _run(operator, args, kwargs):
    tensors = []
    host_args = _on_host(args, tensors)
    host_kwargs = {key: _on_host(value, tensors) for key, value in kwargs.items()}
    _check(operator, args, kwargs, tensors)
    result = operator(*host_args, **host_kwargs)
    if operator._schema.is_mutable:
        return _written(result, tensors)
    target = kwargs.get("device")
    return _on_device(result) if target is None or target.type == NAME else result


def _on_device(result):
    if isinstance(result, list | tuple):
        return [_on_device(item) for item in result]
    return OnDevice(result) if isinstance(result, torch.Tensor) else result


def _written(result, arguments):
    """The arguments that an in-place operator returned, with any new shape that it gave them."""
    if isinstance(result, list | tuple):
        return [_written(item, arguments) for item in result]
    tensor = next((tensor for tensor in arguments if getattr(tensor, "host", tensor) is result), None)
    if isinstance(tensor, OnDevice) and (tensor.shape, tensor.stride()) != (result.shape, result.stride()):
        with torch.no_grad():
            tensor.data = OnDevice(result)
    return tensor


def _built_on_host(constructor):
    """`torch.tensor` and `torch.as_tensor` write straight to a device's memory, so let them go by way of the host."""

    def construct(data, dtype=None, device=None, requires_grad=False):
        if isinstance(data, list | tuple):
            data = _on_host(data, [])
        if isinstance(data, OnDevice):
            made = data.to(device=device, dtype=dtype)
        else:
            made = constructor(data, dtype=dtype).to(device)
        return made.requires_grad_() if requires_grad else made

    return construct


def install():
    """Add the device to torch. Keep the result, which holds its operators."""
    _setup_privateuseone_for_python_backend(NAME)
    torch.autograd.set_multithreading_enabled(False)
    module = getattr(torch, NAME)
    module.get_rng_state = lambda device=None: torch.get_rng_state()
    module.set_rng_state = lambda state, device=None: None
    library = torch.library.Library("aten", "IMPL")
    for factory in _FACTORIES.split():
        name, _, overload = factory.partition(".")
        operator = getattr(getattr(torch.ops.aten, name), overload or "default")
        library.impl(factory, lambda *args, _made=operator, **kwargs: _run(_made, args, kwargs), "PrivateUse1")
    torch.tensor = _built_on_host(torch.tensor)
    torch.as_tensor = _built_on_host(torch.as_tensor)
    return library
