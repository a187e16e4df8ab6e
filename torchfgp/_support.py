"""Small services with no heavy imports: optional libraries, warnings, progress bars, signals and atomic files."""

import contextlib
import contextvars
import difflib
import hashlib
import importlib
import os
import re
import shutil
import signal
import socket
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

from torchfgp.errors import FileError, MissingExtraError

_PACKAGE = str(Path(__file__).parent) + os.sep
_quiet = contextvars.ContextVar("quiet", default=False)
_SCRATCH_NAME = re.compile(r"\.torchfgp-(?P<machine>[0-9a-f]{8})-(?P<process>[0-9]{1,9})-[0-9a-f]{8}")
_LONGEST_WRITE = 24 * 3600  # seconds without a change, after which a scratch folder counts as abandoned


def optional_import(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import a library from an extra. If it is absent, say which extra brings it; if it is broken, say why."""
    library = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except Exception as error:  # a library that does not match its own dependencies can raise anything
        if isinstance(error, ModuleNotFoundError) and _is_absent(library, error):
            raise MissingExtraError(
                f"{purpose} needs {module}, from torchfgp's '{extra}' extra: "
                f'run pip install ".[{extra}]" in a clone, or pip install {library}'
            ) from error
        raise MissingExtraError(
            f"{purpose} needs {module}, which is installed but does not import ({type(error).__name__}: {error}); "
            f"repair it with pip install --upgrade {library}, and see what pip check reports"
        ) from error


def _is_absent(library: str, error: ModuleNotFoundError) -> bool:
    """Whether the library itself was not found, rather than something that it imports."""
    blocked = library in sys.modules and sys.modules[library] is None
    return error.name == library or blocked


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
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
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
def sigterm_as_interrupt() -> Iterator[None]:
    """Raise `KeyboardInterrupt` inside the block on SIGTERM, so that code which survives Ctrl-C keeps its work.

    The request to stop still holds: however the block then ends, it raises `SystemExit(143)`. Repeats of the signal are
    ignored until then. The block does nothing outside the main thread, inside another such block, or where the program
    has a handler of its own.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    process = os.getpid()
    requested = False

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal requested
        if os.getpid() != process:  # a forked worker inherits the handler, and must die when it is told to
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        elif not requested:
            requested = True
            raise KeyboardInterrupt

    try:
        signal.signal(signal.SIGTERM, interrupt)
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if requested:
            raise SystemExit(128 + signal.SIGTERM)


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path that replaces `path` once the block has written it whole; `path` is untouched on failure.

    The scratch file has a hidden folder to itself, which also catches the temporary files of whatever library writes
    it. If the process is killed outright, the next write beside `path` removes that folder.
    """
    target = Path(path)
    folder = target.parent / f".torchfgp-{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    scratch = folder / target.name
    with sigterm_as_interrupt():
        try:
            _remove_abandoned(target.parent)
            folder.mkdir(parents=True)
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            os.replace(scratch, target)
        except OSError as error:
            raise FileError(f"cannot write {target}: {error.strerror or error}; choose a writable file path") from error
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _machine() -> str:
    """A tag that processes share if they see the same process numbers: one host, and one container on it."""
    namespace = 0
    with contextlib.suppress(OSError):
        namespace = os.stat("/proc/self/ns/pid").st_ino
    return hashlib.sha256(f"{socket.gethostname()} {namespace}".encode()).hexdigest()[:8]


def _remove_abandoned(parent: Path) -> None:
    """Delete the scratch folders in `parent` whose writers are gone."""
    names: list[str] = []
    with contextlib.suppress(OSError):
        names = os.listdir(parent)
    for match in filter(None, map(_SCRATCH_NAME.fullmatch, names)):
        folder = parent / match.string
        with contextlib.suppress(OSError):  # its writer may finish, or another process remove it, meanwhile
            if _has_ended(match["machine"], int(match["process"])) or _idle_seconds(folder) > _LONGEST_WRITE:
                shutil.rmtree(folder)


def _has_ended(machine: str, process: int) -> bool:
    """Whether a process is known to be gone, which only its own machine can tell."""
    import psutil

    return machine == _machine() and not psutil.pid_exists(process)


def _idle_seconds(folder: Path) -> float:
    return time.time() - max(path.stat().st_mtime for path in (folder, *folder.iterdir()))
