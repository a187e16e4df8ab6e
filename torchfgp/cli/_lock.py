"""One job at a time for each place that results go to."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock

from torchfgp._support import warn
from torchfgp.errors import FileError, TorchfgpWarning

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as on some network file systems


def _acquire(lock: filelock.BaseFileLock, out: Path) -> None:
    try:
        lock.acquire(timeout=0)
        if not Path(lock.lock_file).exists():  # its last holder removed it just as we opened it
            lock.release()
            lock.acquire(timeout=0)
    except filelock.Timeout:
        raise FileError(f"another torchfgp job is writing to {out}; wait for it, or choose another --out") from None
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise FileError(f"cannot write to {out} ({error.strerror}); choose another place") from error
        warn(f"{out} is on a file system without locks, so make sure that no other job writes there", TorchfgpWarning)


@contextlib.contextmanager
def locked(out: Path, is_file: bool) -> Iterator[None]:
    """Hold a folder or a file for this job. The system frees the lock if the job is killed.

    Folders that were made only for the lock are removed again.
    """
    path = (out.with_name(f".{out.name}.lock") if is_file else out / ".torchfgp.lock").absolute()
    made = [folder for folder in path.parents if not folder.exists()]
    lock = filelock.FileLock(path)
    try:
        _acquire(lock, out)
        yield
    finally:
        if lock.is_locked:
            with contextlib.suppress(OSError):
                path.unlink()
            lock.release()
        with contextlib.suppress(OSError):
            for folder in made:
                folder.rmdir()
