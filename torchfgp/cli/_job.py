"""One invocation: its seed, device and cluster, what it read and wrote, and the manifest that records all that."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import platform
import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

from torchfgp._support import atomic_path, optional_import
from torchfgp._version import VERSION
from torchfgp.errors import FileError, InputError

_LIBRARIES = ("torch", "numpy", "scipy", "numba", "gpytorch", "pyro-ppl", "botorch", "faiss-cpu", "pandas")
_CONNECT_SECONDS = 10


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _versions() -> dict[str, str]:
    versions = {"torchfgp": VERSION, "python": platform.python_version()}
    for library in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions


def require_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a file that cannot be written, or that is one of the inputs."""
    if path.is_dir():
        raise FileError(f"{path} is a folder; give a file name to write to")
    if path.exists() and any(path.samefile(file) for file in inputs):
        raise FileError(f"{path} is one of this command's inputs; choose another name to write to")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise FileError(f"cannot write {path}, since {parent} is not a writable folder; choose another place")


@dataclasses.dataclass
class Job:
    """What the steps of one command or study share. Relative paths of data start from `folder`."""

    command: str
    seed: int = 0
    device: str = "cpu"
    scheduler: str | None = None
    quiet: bool = False
    folder: Path = dataclasses.field(default_factory=Path)
    line: str = ""  # the command, for the report
    warnings: list[str] = dataclasses.field(default_factory=list)
    inputs: dict[Path, str] = dataclasses.field(default_factory=dict)  # each file's hash
    outputs: list[Path] = dataclasses.field(default_factory=list)
    cleanup: contextlib.ExitStack = dataclasses.field(default_factory=contextlib.ExitStack)

    def say(self, text: object) -> None:
        """Tell the user, unless they asked for quiet."""
        if not self.quiet:
            encoding = sys.stdout.encoding or "utf-8"
            print(str(text).encode(encoding, "replace").decode(encoding), flush=True)

    def show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Print a warning once, as one line, and keep it for the manifest."""
        if str(message) not in self.warnings:
            self.warnings.append(str(message))
            print(f"torchfgp: warning: {message}", file=sys.stderr)

    @functools.cached_property
    def executor(self) -> Any:
        """A Dask client of the scheduler, or None."""
        if self.scheduler is None:
            return None
        distributed = optional_import("distributed", extra="dask", purpose="--scheduler")
        try:
            client = distributed.Client(self.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {self.scheduler} ({error}); give the address that it printed"
            ) from error
        self.cleanup.callback(client.close)
        return client

    def reads(self, path: Path) -> Path:
        """Record an input file, or all the files of a folder."""
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file() and file not in self.inputs:
                self.inputs[file] = _sha256(file)
        return path

    def writes(self, path: Path) -> Path:
        """Record an output file, and refuse now, before the work, one that cannot or must not be written."""
        require_writable(path, self.inputs)
        if path not in self.outputs:
            self.outputs.append(path)
        return path

    def write_json(self, path: Path, content: Any) -> None:
        """Write a result as JSON."""
        with atomic_path(self.writes(path)) as scratch:
            scratch.write_text(json.dumps(content, indent=2, default=str) + "\n", encoding="utf-8")

    def write_manifest(self, path: Path, settings: dict[str, Any]) -> None:
        """Record what is needed to repeat this job, and to tell whether the repeat agrees."""
        import torch

        manifest = {
            "command": self.command,
            "seed": self.seed,
            "device": self.device,
            "settings": settings,
            "versions": _versions(),
            "machine": {"platform": platform.platform(), "threads": torch.get_num_threads()},
            "inputs": {str(file): digest for file, digest in self.inputs.items()},
            "outputs": {os.path.relpath(file, path.parent): _sha256(file) for file in self.outputs if file != path},
            "warnings": self.warnings,
        }
        self.write_json(path, manifest)
