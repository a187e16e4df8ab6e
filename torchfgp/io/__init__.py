"""Read tables and arrays as people save them, write results, and load saved emulators and posteriors."""

from typing import Any

from torchfgp._types import Device, FilePath
from torchfgp.io._arrays import open_array
from torchfgp.io._folders import read_runs
from torchfgp.io._read import read_table
from torchfgp.io._runs import align_rows
from torchfgp.io._table import Table
from torchfgp.io._write import write_table

__all__ = ["Table", "align_rows", "load", "open_array", "read_runs", "read_table", "write_table"]


def load(path: FilePath, *, device: Device = "cpu") -> Any:
    """Restore a saved emulator or posterior. Loading never runs code from the file.

    Args:
        path: The file that `save` wrote.
        device: Where its tensors go, whichever device they were saved from.

    Returns:
        The object that was saved.

    Raises:
        FileError: The file is missing, truncated, corrupt, foreign, or from a newer format.

    Example:
        `load("model.fgp").predict(queries)`
    """
    from torchfgp import _checks, _storage

    return _storage.load(path, device=_checks.require_device(device) or _checks.CPU)
