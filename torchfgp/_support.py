"""Small services with no heavy imports: optional libraries, warnings, progress bars and atomic files."""

import contextlib
import contextvars
import difflib
import importlib
import os
import sys
import uuid
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from torchfgp.errors import FileError, MissingExtraError

_PACKAGE = str(Path(__file__).parent) + os.sep
_quiet = contextvars.ContextVar("quiet", default=False)


def optional_import(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import a library from an extra, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, from torchfgp's '{extra}' extra: "
            f'run pip install ".[{extra}]" in a clone, or pip install {module.partition(".")[0]}'
        ) from error


def load_pyro() -> Any:
    """Import Pyro, which as it loads switches on the argument checks of every torch distribution, and undo that.

    GPyTorch imports Pyro, so this comes before it too.
    """
    from torch.distributions import Distribution

    checking = Distribution._validate_args
    try:
        return importlib.import_module("pyro")
    finally:
        Distribution.set_default_validate_args(checking)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside torchfgp."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Sequence[Any], most: int = 10) -> str:
    """The first few items, for a message."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def did_you_mean(word: object, known: Iterable[str]) -> str:
    """A clause that suggests the closest known word, or lists them all."""
    choices = list(known)
    close = difflib.get_close_matches(str(word), choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {listing([repr(c) for c in choices], 30)}"


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hide torchfgp's progress bars inside a `with` block."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


class _NoBar:
    def update(self, count: int = 1) -> None:
        """Count nothing."""


@contextlib.contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Any]:
    """A bar with `update(count)` that appears on a terminal once the work has lasted a second."""
    if _quiet.get() or not getattr(sys.stderr, "isatty", bool)():
        yield _NoBar()
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, delay=1.0, leave=False, dynamic_ncols=True) as bar:
        yield bar


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path that replaces `path` once the block has written it whole; `path` is untouched on failure."""
    target = Path(path)
    scratch = target.parent / f".{uuid.uuid4().hex[:8]}.{target.name}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise FileError(f"cannot write {target}: {error.strerror or error}; choose a writable file path") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
