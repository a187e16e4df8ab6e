"""One file format for everything that torchfgp saves: safetensors arrays, and JSON that says how they nest.

Only classes marked with `stored` are rebuilt, by name, so loading a file never runs code from it.
"""

import dataclasses
import hashlib
import importlib
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
import torch

from torchfgp._support import atomic_path
from torchfgp._version import VERSION
from torchfgp.errors import FileError, InputError

FORMAT_VERSION = 2
_PACKAGES = ("gp", "bases", "sampling", "emulators", "calibration", "acquisition")
_classes: dict[str, type] = {}
_names: dict[type, str] = {}
_stand_ins: list[tuple[Callable[[Any], bool], Callable[[Any], Any]]] = []
Class = TypeVar("Class", bound=type)


@runtime_checkable
class _OwnState(Protocol):
    """A stored class that says for itself what its state is; any other is a dataclass."""

    def _state(self) -> dict[str, Any]: ...

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any: ...


class _UnknownClassError(Exception):
    """A file names a class that nothing has registered."""


def stored(name: str) -> Callable[[Class], Class]:
    """Let a class be saved under the permanent name `"package.Name"`; importing that package must register it.

    A dataclass is saved as its `init` fields and rebuilt by calling it, so `__post_init__` can check shapes. Any other
    class defines `_state() -> dict` and the class method `_from_state(state)`.
    """

    def register(cls: Class) -> Class:
        _classes[name] = cls
        _names[cls] = name
        return cls

    return register


def stored_as(applies: Callable[[Any], bool], record: Callable[[Any], Any]) -> None:
    """Save another library's objects, those for which `applies` holds, as the `stored` objects that `record` makes."""
    _stand_ins.append((applies, record))


def store_foreign(cls: type, name: str) -> None:
    """`stored` for a user's class. Defining that class again, as a notebook does, replaces it."""
    package, _, rest = name.partition(".")
    if not (package and rest) or package in _PACKAGES:
        raise InputError(f"register needs a name of your own such as 'mylab.{cls.__name__}', not {name!r}")
    taken = _classes.get(name, cls)
    if taken.__qualname__ != cls.__qualname__:
        raise InputError(f"{name!r} is registered already, for {taken.__qualname__}; choose another name")
    stored(name)(cls)


def _encode(value: Any, arrays: dict[str, torch.Tensor], where: str) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, torch.Tensor | np.ndarray):
        is_tensor = isinstance(value, torch.Tensor)
        tensor = value.detach().cpu() if isinstance(value, torch.Tensor) else torch.from_numpy(np.array(value))
        key = str(len(arrays))
        arrays[key] = tensor.clone(memory_format=torch.contiguous_format)
        return {"tensor" if is_tensor else "numpy": key}
    if type(value) in _names:
        if isinstance(value, _OwnState):
            state = value._state()
        else:
            state = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return {"object": _names[type(value)], "state": {k: _encode(v, arrays, k) for k, v in state.items()}}
    if isinstance(value, _OwnState):
        kind = type(value).__name__
        raise InputError(f"cannot save a {kind} by name; decorate its class with @emulators.register('mylab.{kind}')")
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_encode(item, arrays, where) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[_encode(k, arrays, where), _encode(v, arrays, str(k))] for k, v in value.items()]}
    for applies, record in _stand_ins:
        if applies(value):
            return _encode(record(value), arrays, where)
    raise InputError(
        f"cannot save {where}: a {type(value).__name__} is code, and files hold only numbers and text; "
        "use a built-in choice for it"
    )


def _decode(node: Any, arrays: dict[str, torch.Tensor], device: torch.device) -> Any:
    if not isinstance(node, dict):
        return node
    if "object" in node:
        package = node["object"].partition(".")[0]
        if package in _PACKAGES:
            importlib.import_module(f"torchfgp.{package}")
        if node["object"] not in _classes:
            raise _UnknownClassError(node["object"])
        cls = _classes[node["object"]]
        state = {key: _decode(item, arrays, device) for key, item in node["state"].items()}
        return cls._from_state(state) if issubclass(cls, _OwnState) else cls(**state)
    ((kind, content),) = node.items()
    if kind == "float":
        return float(content)
    if kind == "tensor":
        return arrays[content].to(device)
    if kind == "numpy":
        return arrays[content].numpy()
    if kind == "dict":
        return {_decode(key, arrays, device): _decode(item, arrays, device) for key, item in content}
    return {"list": list, "tuple": tuple}[kind](_decode(item, arrays, device) for item in content)


def _checksum(structure: str, arrays: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(structure.encode())
    for key in sorted(arrays):
        digest.update(f"{key}{arrays[key].dtype}{tuple(arrays[key].shape)}".encode())
        digest.update(arrays[key].reshape(-1).numpy().data)
    return digest.hexdigest()


def save(value: Any, path: str | os.PathLike[str]) -> None:
    """Write an object to one file, atomically."""
    from safetensors import SafetensorError
    from safetensors.torch import save_file

    arrays: dict[str, torch.Tensor] = {}
    structure = json.dumps(_encode(value, arrays, "the object"))
    metadata = {
        "torchfgp_format": str(FORMAT_VERSION),
        "torchfgp_version": VERSION,
        "structure": structure,
        "sha256": _checksum(structure, arrays),
    }
    with atomic_path(path) as scratch:
        scratch.touch()
        mode = scratch.stat().st_mode
        try:
            save_file(arrays, scratch, metadata)
        except SafetensorError as error:
            raise OSError(str(error)) from error
        scratch.chmod(mode)  # safetensors makes its files private, whatever the umask
        _sort_metadata(scratch)


def _sort_metadata(path: Path) -> None:
    """Make equal objects give equal bytes; safetensors writes its metadata in a random order."""
    with path.open("rb+") as file:
        size = int.from_bytes(file.read(8), "little")
        header = json.loads(file.read(size))
        header["__metadata__"] = dict(sorted(header["__metadata__"].items()))
        text = json.dumps(header, separators=(",", ":"), ensure_ascii=False).encode()
        if len(text) <= size:
            file.seek(8)
            file.write(text.ljust(size))


def load(path: str | os.PathLike[str], *, device: str | torch.device = "cpu") -> Any:
    """Restore whatever `save` wrote, with its tensors on `device`."""
    from safetensors import SafetensorError, safe_open

    if not Path(path).is_file():
        raise FileError(f"{path} is not a file; give the path that was passed to save()")
    try:
        with safe_open(path, framework="pt", device="cpu") as file:
            metadata = file.metadata() or {}
            _check_version(metadata, path)
            arrays = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        intact = metadata.get("sha256") == _checksum(metadata.get("structure", ""), arrays)
    except (SafetensorError, OSError, TypeError, RuntimeError) as error:
        raise FileError(f"{path} is truncated, corrupt or not a torchfgp file ({error}); save it again") from error
    if not intact:
        raise FileError(f"{path} is corrupt: its checksum does not match; copy it or save it again")
    try:
        return _decode(json.loads(metadata["structure"]), arrays, torch.device(device))
    except _UnknownClassError as error:
        raise FileError(
            f"{path} holds a {str(error)[:80]!r}, which is not registered; first import the module that defines it, "
            "since loading runs no code"
        ) from None
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError) as error:
        raise FileError(f"{path} does not hold a valid torchfgp object ({error!r}); save it again") from error


def _check_version(metadata: dict[str, str], path: str | os.PathLike[str]) -> None:
    version = metadata.get("torchfgp_format", "")
    if not (version.isascii() and version.isdigit() and len(version) < 10):
        raise FileError(f"{path} is a safetensors file, but torchfgp did not write it; give a file from save()")
    if int(version) > FORMAT_VERSION:
        raise FileError(
            f"{path} has format {version}, from torchfgp {metadata.get('torchfgp_version')}, and this release reads "
            f"up to format {FORMAT_VERSION}; upgrade torchfgp"
        )
