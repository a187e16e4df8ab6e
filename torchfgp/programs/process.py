"""One process in its own folder, which takes all its descendants with it when it ends."""

import contextlib
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil

from torchfgp.errors import TorchfgpError

STDOUT = "stdout.txt"
STDERR = "stderr.txt"
_POLL_SECONDS = 0.05
_QUOTED_BYTES = 1000  # of the end of stderr
_QUOTED_LINES = 3

# Its input closes when this process dies, even by SIGKILL, and it then kills the run's group.
_WATCHDOG = "import os, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), 9)"


class RunError(TorchfgpError, RuntimeError):
    """A run of a program failed; the message gives the cause and the end of its standard error."""


def execute(
    words: Sequence[str], folder: Path, stdin: str | None, timeout: float | None, stop: threading.Event
) -> None:
    """Run a command in a folder, without a shell, and keep what it prints there.

    Args:
        words: The program and its arguments.
        folder: Its working directory.
        stdin: The file in that folder to feed to it, if any.
        timeout: Seconds after which it is killed.
        stop: Kills it once set.

    Raises:
        RunError: It did not start, was killed, or ended with a status other than zero.
    """
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    with _started(words, folder, stdin) as process:
        while process.returncode is None and time.monotonic() < deadline and not stop.is_set():
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_POLL_SECONDS)
        status = process.returncode

    if status == 0:
        return
    if status is None:
        cause = "it was stopped" if stop.is_set() else f"it was killed at the time limit of {timeout:g} s"
    elif status < 0:
        cause = f"it was ended by signal {-status} ({signal.strsignal(-status)})"
    else:
        cause = f"it ended with status {status}"
    raise RunError(cause + last_words(folder))


def last_words(folder: Path) -> str:
    """A clause with the end of a run's standard error, if it wrote any."""
    try:
        with (folder / STDERR).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _QUOTED_BYTES))
            text = file.read().decode(errors="replace")
    except OSError:
        return ""
    printable = ("".join(filter(str.isprintable, line)).strip() for line in text.splitlines())
    lines = [line for line in printable if line]
    return f"; its stderr ends: {' | '.join(lines[-_QUOTED_LINES:])}" if lines else ""


@contextlib.contextmanager
def _started(words: Sequence[str], folder: Path, stdin: str | None) -> Iterator[subprocess.Popen[bytes]]:
    """A process in a group of its own, of which nothing is left after the block."""
    with contextlib.ExitStack() as stack:
        try:
            process = subprocess.Popen(
                words,
                cwd=folder,
                stdin=subprocess.DEVNULL if stdin is None else stack.enter_context((folder / stdin).open("rb")),
                stdout=stack.enter_context((folder / STDOUT).open("wb")),
                stderr=stack.enter_context((folder / STDERR).open("wb")),
                start_new_session=True,
            )
        except OSError as error:
            raise RunError(f"{words[0]} could not be started ({error})") from error
        try:
            if sys.platform != "win32":
                stack.enter_context(_watched(process.pid))
            yield process
        finally:
            _kill(process)


@contextlib.contextmanager
def _watched(group: int) -> Iterator[None]:
    command = [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(group)]
    silent = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=silent, stderr=silent, start_new_session=True) as dog:
        try:
            yield
        finally:
            dog.kill()


def _kill(process: subprocess.Popen[bytes]) -> None:
    """Kill a process's group, and the descendants that have left it, as the ranks of some MPI launchers do."""
    descendants = []
    if process.returncode is None:
        with contextlib.suppress(psutil.Error):
            descendants = psutil.Process(process.pid).children(recursive=True)
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    for descendant in descendants:
        with contextlib.suppress(psutil.Error):
            descendant.kill()
    process.wait()
