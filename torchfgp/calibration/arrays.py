"""What lets one formula run on NumPy arrays (least overhead, for samplers) and on torch tensors (for gradients)."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # a float64 NumPy array or torch tensor; a function returns the kind that it was given
_HUGE = 1e200


def namespace(array: Array) -> Any:
    """The module whose functions suit `array`."""
    return np if isinstance(array, np.ndarray) else torch


class Constants:
    """Named NumPy arrays, with torch copies made when first needed on a device."""

    def __init__(self, **arrays: np.ndarray | None) -> None:
        self.numpy = SimpleNamespace(**arrays)
        self._copies: dict[torch.device, SimpleNamespace] = {}

    def like(self, array: Array) -> SimpleNamespace:
        """The constants, of the same kind and on the same device as `array`."""
        if isinstance(array, np.ndarray):
            return self.numpy
        if array.device not in self._copies:
            copies = {k: v if v is None else tensor(v, array.device) for k, v in vars(self.numpy).items()}
            self._copies[array.device] = SimpleNamespace(**copies)
        return self._copies[array.device]


def tensor(array: np.ndarray, device: torch.device | str = "cpu") -> Tensor:
    """A copy of `array` as a tensor of the same dtype."""
    return torch.from_numpy(np.array(array, order="C")).to(device)


def lower_factor(matrix: Array) -> Array:
    """Lower factors of (..., n, n) matrices. One that is not positive definite gives NaN and spares the rest."""
    if isinstance(matrix, np.ndarray):
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return lower_factor(torch.from_numpy(matrix)).numpy()
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] > 0, torch.nan, factor)


def whiten(matrix: Array, rows: Array) -> tuple[Array, Array]:
    """With `matrix = L L'` (..., n, n), return `rows L'^-1` (..., c, n) and the log-determinants (...)."""
    size, count = matrix.shape[-1], rows.shape[-2]
    if size == 1:
        xp = namespace(matrix)
        return rows / xp.sqrt(matrix), xp.log(matrix[..., 0, 0])
    if isinstance(matrix, Tensor):
        factor = lower_factor(matrix)
        solved = torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)
        return solved, 2 * factor.diagonal(0, -2, -1).log().sum(-1)
    # NumPy has no batched triangular solve, but the factor of the matrix bordered by `rows` holds the solution.
    bordered = np.zeros((*rows.shape[:-2], size + count, size + count))
    bordered[..., :size, :size] = matrix
    bordered[..., size:, :size] = rows
    for corner in range(size, size + count):
        bordered[..., corner, corner] = _HUGE
    factor = lower_factor(bordered)
    return factor[..., size:, :size], 2 * np.log(factor.diagonal(0, -2, -1)[..., :size]).sum(-1)
