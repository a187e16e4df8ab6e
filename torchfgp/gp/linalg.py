"""Direct factorisations in torch, with the same recovery from failure as the fast path."""

import torch
from torch import Tensor

from torchfgp._support import warn
from torchfgp.errors import NumericalError, NumericalWarning

_JITTERS = [10.0**power for power in range(-10, -1)]
_LEAST_PIVOT = 1 / 3e7
_INVERTED_WHOLE = 128  # rows up to which a factor is inverted in one solve


def cholesky(matrix: Tensor, owner: str = "") -> tuple[Tensor, Tensor]:
    """Factor correlation matrices (..., m, m), adding jitter only to those that fail. `owner` is for the error.

    Returns:
        The lower factors (..., m, m) and the jitter (...) that each needed.
    """
    jitter = matrix.new_zeros(matrix.shape[:-2])
    factor, info = torch.linalg.cholesky_ex(matrix)
    for level in [*_JITTERS, None]:
        failed = (info != 0) | ~(factor.diagonal(dim1=-2, dim2=-1) >= _LEAST_PIVOT).all(-1)
        if not failed.any():
            break
        if level is None:
            raise NumericalError(f"a correlation matrix{owner} cannot be factored; check the kernel and the nugget")
        jitter = jitter.masked_fill(failed, level)
        factor, info = torch.linalg.cholesky_ex(add_diagonal(matrix, jitter[..., None]))
    return factor, jitter


def add_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """(..., m, m) plus a diagonal that broadcasts to (..., m)."""
    return matrix.diagonal_scatter(matrix.diagonal(dim1=-2, dim2=-1) + diagonal, dim1=-2, dim2=-1)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """L^-1 B for lower factors (..., m, m) and B (..., m, k)."""
    return torch.linalg.solve_triangular(factor, right, upper=False)


def invert_lower(factor: Tensor) -> Tensor:
    """L^-1 for lower factors (..., m, m). Halving skips the zeros, which a solve with the identity works through."""
    size = factor.shape[-1]
    if size <= _INVERTED_WHOLE:
        return solve_lower(factor, torch.eye(size, dtype=factor.dtype, device=factor.device))
    half = size // 2
    first = invert_lower(factor[..., :half, :half])
    last = factor[..., half:, half:]
    inverse = torch.zeros_like(factor)
    inverse[..., :half, :half] = first
    inverse[..., half:, half:] = invert_lower(last)
    inverse[..., half:, :half] = -solve_lower(last, factor[..., half:, :half] @ first)
    return inverse


def report_jitter(count: int, largest: float) -> None:
    """Tell the user that some matrices needed repair."""
    if count:
        warn(
            f"{count} correlation matrices needed extra jitter, up to {largest:.0e}, because runs nearly coincide; "
            "raise the nugget to avoid this",
            NumericalWarning,
        )
