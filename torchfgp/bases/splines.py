"""B-spline bases over the output domain."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_count, require_memory
from torchfgp._storage import stored
from torchfgp.bases.interpolation import outside_box, read_points, refuse_outside
from torchfgp.errors import InputError


@stored("bases.BSplineFunctions")
@dataclass(frozen=True, eq=False)
class BSplineFunctions:
    """Products of one B-spline from each axis, numbered in row-major order.

    Attributes:
        knots: For each axis, its sorted knots, with the two ends repeated `degree + 1` times.
        degrees: For each axis, the degree of its polynomial pieces.
    """

    knots: list[Tensor]
    degrees: list[int]

    def __post_init__(self) -> None:
        for knots, degree in zip(self.knots, self.degrees, strict=True):
            if knots.ndim != 1 or not 0 <= degree < len(knots) // 2 or not (knots.diff() >= 0).all():
                raise InputError("BSplineFunctions.knots must be sorted vectors of at least 2 (degree + 1) numbers")

    def __call__(self, points: Tensor) -> Tensor:
        """The R functions at points (N, q) within the knots' range, as (R, N)."""
        from scipy import interpolate

        points = read_points(points, "coords", len(self.knots))
        where, axes = as_numpy(points), [as_numpy(knots) for knots in self.knots]
        low, high = np.array([knots[[0, -1]] for knots in axes]).T
        refuse_outside(where, outside_box(where, low, high), low, high)
        sizes = [len(knots) - degree - 1 for knots, degree in zip(axes, self.degrees, strict=True)]
        require_memory(math.prod(sizes) * len(where), "the B-spline basis", "lower its size, which counts per axis")
        values = np.ones((1, len(where)))
        for knots, degree, size, column in zip(axes, self.degrees, sizes, np.clip(where, low, high).T, strict=True):
            if size > 1:
                factor = interpolate.BSpline(knots, np.eye(size), degree)(column).T
                values = (values[:, None] * factor).reshape(len(values) * size, len(where))
        return torch.from_numpy(values).to(points.device)


@stored("bases.BSpline")
@dataclass(frozen=True)
class BSpline:
    """B-splines on a line, and their tensor products in more dimensions. Knots follow the density of the coords.

    Args:
        size: The number of functions along each axis: one number for all, or one for each. The basis has their product.
        degree: The degree of the pieces, lowered to `size - 1` on an axis with too few functions for it, so that
            `BSpline(2)` spans the straight lines.
    """

    size: int | tuple[int, ...]
    _: KW_ONLY
    degree: int = 3

    def __post_init__(self) -> None:
        require_count(self.degree, "degree")
        if isinstance(self.size, list | tuple):
            object.__setattr__(self, "size", tuple(require_count(size, "size") for size in self.size))
        else:
            require_count(self.size, "size")

    def build(self, coords: Tensor) -> BSplineFunctions:
        """The functions for outputs simulated at `coords` (D, q)."""
        coords = read_points(coords, "coords")
        sizes = self.size if isinstance(self.size, tuple) else (self.size,) * coords.shape[1]
        if len(sizes) != coords.shape[1]:
            raise InputError(f"size={self.size} does not suit coords with {coords.shape[1]} axes; give one for each")
        degrees = [min(self.degree, size - 1) for size in sizes]
        knots = []
        for axis, (column, size, degree) in enumerate(zip(as_numpy(coords).T, sizes, degrees, strict=True)):
            values = np.unique(column)
            if size > len(values):
                raise InputError(
                    f"size={self.size} asks for {size} B-splines along axis {axis} of coords, which has only "
                    f"{len(values)} distinct value(s); lower it"
                )
            # Averaging neighbouring sites, as de Boor does, leaves data under every function.
            sites = np.quantile(values, np.linspace(0, 1, size))
            inner = [sites[start : start + degree].mean() for start in range(1, size - degree)]
            knots.append(coords.new_tensor([values[0]] * (degree + 1) + inner + [values[-1]] * (degree + 1)))
        return BSplineFunctions(knots, degrees)
