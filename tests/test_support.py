"""Optional libraries, SIGTERM, and files that are written whole or not at all."""

import concurrent.futures
import os
import signal
import subprocess
import sys
import time

import pytest

from torchfgp._support import atomic_path, optional_import, sigterm_as_interrupt
from torchfgp.errors import FileError, MissingExtraError

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

STOPPED_WHILE_WRITING = """
import signal, sys
from torchfgp._support import atomic_path

with atomic_path(sys.argv[1]) as scratch:
    scratch.write_text("half")
    scratch.with_name(".temporary").write_text("a library's own copy")
    signal.raise_signal(int(sys.argv[2]))
"""


def stop_while_writing(path, number):
    return subprocess.run([sys.executable, "-c", STOPPED_WHILE_WRITING, path, str(int(number))]).returncode


def write(path, text):
    with atomic_path(path) as scratch:
        scratch.write_text(text)


def test_an_absent_library_names_its_extra():
    with pytest.raises(MissingExtraError, match=r"plotting needs no_such_library.part, from torchfgp's 'files' extra"):
        optional_import("no_such_library.part", extra="files", purpose="plotting")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import no_such_dependency", "no_such_dependency"),
        ("from os import no_such_name", "no_such_name"),
        ("raise ValueError('dtype size changed')", "dtype size changed"),
    ],
)
def test_a_broken_library_is_not_called_absent(tmp_path, monkeypatch, source, cause):
    (tmp_path / "broken_library.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(MissingExtraError, match=f"is installed but does not import.*{cause}.*--upgrade"):
        optional_import("broken_library", extra="files", purpose="reading")


@posix_only
def test_sigterm_interrupts_once_and_the_outermost_block_then_exits():
    steps = []
    with pytest.raises(SystemExit) as stopped, sigterm_as_interrupt():
        with sigterm_as_interrupt():
            try:
                signal.raise_signal(signal.SIGTERM)
            except KeyboardInterrupt:
                signal.raise_signal(signal.SIGTERM)
                steps.append("checkpoint")
        steps.append("outputs")
    assert steps == ["checkpoint", "outputs"]
    assert stopped.value.code == 143
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@posix_only
def test_a_programs_own_handler_and_other_threads_are_left_alone():
    def handler_inside():
        with sigterm_as_interrupt():
            return signal.getsignal(signal.SIGTERM)

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert pool.submit(handler_inside).result() is signal.SIG_DFL
    before = signal.signal(signal.SIGTERM, print)
    try:
        assert handler_inside() is print
        assert signal.getsignal(signal.SIGTERM) is print
    finally:
        signal.signal(signal.SIGTERM, before)


@posix_only
def test_sigterm_during_a_write_leaves_only_the_old_file(tmp_path):
    write(tmp_path / "model.fgp", "old")
    assert stop_while_writing(tmp_path / "model.fgp", signal.SIGTERM) == 143
    assert os.listdir(tmp_path) == ["model.fgp"]
    assert (tmp_path / "model.fgp").read_text() == "old"


@posix_only
def test_the_next_write_removes_what_a_killed_one_left(tmp_path):
    assert stop_while_writing(tmp_path / "model.fgp", signal.SIGKILL) == -signal.SIGKILL
    assert len(list(tmp_path.glob("*/*"))) == 2
    write(tmp_path / "other.fgp", "new")
    assert os.listdir(tmp_path) == ["other.fgp"]


def test_writes_in_progress_are_spared_here_and_on_other_machines(tmp_path):
    recent = tmp_path / ".torchfgp-00000000-999999999-00000001"
    stale = tmp_path / ".torchfgp-00000000-999999999-00000002"
    foreign = tmp_path / ".torchfgp-notes"
    last_week = time.time() - 7 * 24 * 3600
    for folder in (recent, stale, foreign):
        folder.mkdir()
    for folder in (stale, foreign):
        os.utime(folder, (last_week, last_week))
    with atomic_path(tmp_path / "first") as scratch:
        scratch.write_text("1")
        write(tmp_path / "second", "2")
    assert set(os.listdir(tmp_path)) == {"first", "second", recent.name, foreign.name}


def test_a_failed_write_names_the_file_and_leaves_nothing(tmp_path):
    with pytest.raises(FileError, match=r"model\.fgp: No space"), atomic_path(tmp_path / "model.fgp") as scratch:
        scratch.write_text("half")
        raise OSError(28, "No space left on device")
    assert not os.listdir(tmp_path)
