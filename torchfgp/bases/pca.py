"""Principal components by whichever factorisation suits the shape of the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfgp._checks import generator, require_choice, require_count, require_fraction, require_memory
from torchfgp._storage import stored
from torchfgp.bases.rows import Rows
from torchfgp.errors import InputError

METHODS = ("auto", "exact", "gram", "randomized")
MOST_COMPONENTS = 512
_GRAM_SIZE, _SKETCH = 1500, 200
_RESOLVED = 1e-14  # variances below this share of the largest are rounding error


@stored("bases.PCA")
@dataclass(frozen=True)
class PCA:
    """The principal components of the ensemble's outputs. With no size given, nothing of weight is dropped.

    Args:
        components: How many to keep.
        variance: Or keep the fewest that explain this share of the variance, such as 0.99.
        method: "exact" is the SVD; "gram" is the eigenproblem of the smaller Gram matrix; "randomized" sketches the
            leading components in three passes over the data; "auto" picks by shape.
    """

    components: int | None = None
    variance: float | None = None
    method: str = "auto"

    def __post_init__(self) -> None:
        require_choice(self.method, "method", METHODS)
        if self.components is not None and self.variance is not None:
            raise InputError("give components or variance, not both")
        if self.components is not None:
            require_count(self.components, "components")
        if self.variance is not None:
            require_fraction(self.variance, "variance")

    @property
    def sized(self) -> bool:
        """Whether the user fixed the size."""
        return self.components is not None or self.variance is not None

    def axes(self, rows: Rows, total: float, seed: int) -> Tensor:
        """Orthonormal axes (K, D) of centred rows whose squares sum to `total`; K is at least 1."""
        (n, width), method = rows.shape, self.method
        if method == "auto":
            method = "exact" if n * width * min(n, width) <= 2**24 else "gram"
            if width > _GRAM_SIZE and (n > _GRAM_SIZE or n * width > 2**25):
                method = "randomized"
        usual = _SKETCH if method == "randomized" else n if self.sized else MOST_COMPONENTS
        squares, axes = _factorise(rows, method, self.components or usual, seed)
        while (
            method == "randomized"
            and self.variance
            and squares.sum() < self.variance * total
            and len(axes) < min(n, width)
        ):
            squares, axes = _factorise(rows, method, 2 * len(axes), seed)
        count = min(int((squares > _RESOLVED * squares[0]).sum()), len(axes) if self.sized else MOST_COMPONENTS)
        if self.variance is not None:
            count = min(count, 1 + int((squares.cumsum(0) < self.variance * total).sum()))
        return signed(axes[: max(1, min(count, self.components or count))])


def signed(axes: Tensor) -> Tensor:
    """Rows (K, D) with signs that do not depend on the solver."""
    probe = torch.arange(1, axes.shape[1] + 1, dtype=axes.dtype, device=axes.device).sqrt()
    return axes * torch.where(axes @ probe < 0, -1.0, 1.0)[:, None]


def descending_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (k,) of a positive semi-definite matrix, largest first, and the eigenvectors as rows (k, k)."""
    values, vectors = torch.linalg.eigh(matrix)
    return values.flip(0).clamp_min(0), vectors.flip(1).T


def _factorise(rows: Rows, method: str, rank: int, seed: int) -> tuple[Tensor, Tensor]:
    """Squared singular values and right singular vectors (as rows)."""
    n, width = rows.shape
    if method == "randomized":
        sketch = torch.from_numpy(generator(seed, 1).standard_normal((width, min(rank + 16, n, width)))).to(rows.device)
        for _ in range(2):
            sketch = torch.linalg.qr(_total(rows, _there_and_back, sketch))[0]
        squares, rotation = descending_eigh(_total(rows, _gram, sketch))
        return squares, rotation @ sketch.T
    if method == "gram" and width <= max(n, 256):
        return descending_eigh(_total(rows, _gram, None))
    require_memory(4 * n * width, f"the {method} PCA", "use bases.PCA(method='randomized')", rows.device)
    matrix = rows.whole()
    if method == "exact":
        _, values, axes = torch.linalg.svd(matrix, full_matrices=False)
        return values.square(), axes
    squares, left = descending_eigh(matrix @ matrix.T)
    count = max(1, min(int((squares > _RESOLVED * squares[0]).sum()), rank))
    return squares[:count], torch.linalg.qr((left[:count] @ matrix).T)[0].T


def _total(rows: Rows, function: Callable[[Tensor, Any], Tensor], argument: Tensor | None) -> Tensor:
    parts = rows.map(function, argument)
    total = next(parts)
    for part in parts:
        total += part
    return total


def _gram(block: Tensor, sketch: Tensor | None) -> Tensor:
    block = block if sketch is None else block @ sketch
    return block.T @ block


def _there_and_back(block: Tensor, sketch: Tensor) -> Tensor:
    return block.T @ (block @ sketch)
