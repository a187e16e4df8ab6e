"""Read tables and arrays as people save them, write results, and load saved emulators and posteriors."""

import os
from typing import TYPE_CHECKING, Any

from torchfgp.io._arrays import open_array
from torchfgp.io._read import read_runs, read_table
from torchfgp.io._table import Table, align_rows
from torchfgp.io._write import write_table

if TYPE_CHECKING:
    import torch

__all__ = ["Table", "align_rows", "load", "open_array", "read_runs", "read_table", "write_table"]


def load(path: str | os.PathLike[str], *, device: "str | torch.device" = "cpu") -> Any:
    """Restore a saved emulator or posterior. Loading never runs code from the file.

    Args:
        path: The file that `save` wrote.
        device: Where its tensors go, whichever device they were saved from.

    Raises:
        FileError: The file is missing, truncated, corrupt, foreign, or from a newer format.
    """
    from torchfgp import _checks, _storage

    return _storage.load(path, device=_checks.require_device(device) or _checks.CPU)
