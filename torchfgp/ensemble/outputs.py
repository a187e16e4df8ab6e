"""The simulator's outputs: where they lie, and how weights on a basis rebuild them."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, require_finite, require_shapes
from torchfgp._storage import stored
from torchfgp._types import Device
from torchfgp.ensemble.transforms import Transform
from torchfgp.errors import InputError


def read_coords(coords: Any, shape: tuple[int, ...], device: Device = None) -> Tensor | None:
    """Output locations as (D, q), from (D,), (D, q), (*shape, q), or a tuple with one axis for each of `shape`."""
    if coords is None:
        return None
    size = math.prod(shape)
    if isinstance(coords, tuple | list) and len(coords) == len(shape) > 1:
        axes = [as_tensor(axis, "coords", device) for axis in coords]
        if [tuple(axis.shape) for axis in axes] == [(length,) for length in shape]:
            axes = list(torch.meshgrid(*axes, indexing="ij"))
        if all(axis.shape == shape for axis in axes):
            coords = torch.stack(axes, -1)
    points = as_tensor(coords, "coords", device).detach()
    if not shape or (tuple(points.shape[:-1]) not in ((size,), shape) and tuple(points.shape) not in ((size,), shape)):
        raise InputError(
            f"coords has shape {tuple(points.shape)}, but each run of y has shape {shape}; give one location for each "
            f"output, as ({size},) or ({size}, dimensions), or a tuple of axes"
        )
    require_finite(points, "coords")
    return points.reshape(size, -1).clone()


@stored("emulators.OutputSpace")
@dataclass(frozen=True, eq=False)
class OutputSpace:
    """Outputs, flattened to D, as `mean + weights @ basis`, on the transformed scale if there is a transform.

    Given the weights' variances v, the error covariance is S (basis' diag(v) basis + diag(residual_variance)) S, where
    S = diag(sqrt(inflation)).

    Attributes:
        shape: The shape of one run's outputs; () for a scalar.
        mean: The centre (D,).
        basis: One function in each row (R, D).
        residual_variance: What the basis leaves out (D,).
        inflation: The factor (D,) that makes the intervals cover.
        dof: Degrees of freedom of the Student-t errors; above 2.
        coords: Output locations (D, q).
        names: Output names (D,).
        functions: For a basis that is defined everywhere, its evaluator from points (N, q) to (F, N).
        mixing: The combinations (R, F) of those functions that make `basis`.
    """

    shape: tuple[int, ...]
    mean: Tensor
    basis: Tensor
    residual_variance: Tensor
    inflation: Tensor
    dof: float = math.inf
    coords: Tensor | None = None
    names: list[str] | None = None
    transform: Transform | None = None
    functions: Any = None
    mixing: Tensor | None = None

    def __post_init__(self) -> None:
        size = math.prod(self.shape)
        vectors = {name: (getattr(self, name), (size,)) for name in ("mean", "residual_variance", "inflation")}
        require_shapes("OutputSpace", basis=(self.basis, (len(self.basis), size)), **vectors)

    @cached_property
    def squared_basis(self) -> Tensor:
        """What turns the weights' variances into the outputs' (R, D)."""
        return self.basis.square()

    def at(self, coords: Any) -> "OutputSpace":
        """The same space at other points (N,) or (N, q) of the output domain; None changes nothing."""
        if coords is None:
            return self
        if self.coords is None:
            raise InputError("coords needs an emulator that knows where its outputs lie; pass coords= to fit")
        from torchfgp.bases.interpolation import interpolation_matrix

        points, dimension = as_tensor(coords, "coords", self.mean.device).detach(), self.coords.shape[1]
        if dimension == 1 and points.shape[1:] != (1,):
            points = torch.atleast_1d(points)[..., None]
        if points.shape[-1:] != (dimension,):
            raise InputError(f"coords must have shape (points, {dimension}), not {tuple(points.shape)}")
        shape, points = tuple(torch.atleast_2d(points).shape[:-1]), points.reshape(-1, dimension)
        matrix = interpolation_matrix(self.coords, points)
        fields = ("mean", "basis", "residual_variance", "inflation")
        moved: dict[str, Any] = {f: points.new_tensor((matrix @ as_numpy(getattr(self, f)).T).T.copy()) for f in fields}
        if self.functions is not None:
            moved["basis"] = self.mixing @ self.functions(points)
        return dataclasses.replace(self, shape=shape, coords=points, names=None, **moved)
