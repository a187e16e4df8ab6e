"""The simulator's outputs: where they lie, and how weights on a basis rebuild them."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from torchfgp._checks import as_numpy, require_shapes
from torchfgp._storage import stored
from torchfgp.bases.interpolation import interpolation_matrix, without_masked
from torchfgp.ensemble.coords import read_coords, wanted_points
from torchfgp.ensemble.correlation import ErrorCorrelation
from torchfgp.ensemble.labelled import LabelledRuns
from torchfgp.ensemble.labels import Labels
from torchfgp.ensemble.transforms import Transform
from torchfgp.ensemble.units import titled
from torchfgp.errors import InputError

__all__ = ["OutputSpace", "read_coords"]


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
        labels: The dimensions, coordinates, name and unit that the outputs came with.
        mask: The outputs (D,) that no run has. Their mean, basis and variance are 0 here, and `hide` makes them NaN.
        missing: The number that stands for NaN in the simulator's outputs.
        correlation: How the errors at different outputs go together.
        residual_noise: The part (D,) of `residual_variance` that is the simulator's noise, if that was measured.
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
    labels: Labels | None = None
    mask: Tensor | None = None
    missing: float | None = None
    correlation: ErrorCorrelation | None = None
    residual_noise: Tensor | None = None

    def __post_init__(self) -> None:
        size = math.prod(self.shape)
        vectors = {name: (getattr(self, name), (size,)) for name in ("mean", "residual_variance", "inflation")}
        require_shapes("OutputSpace", basis=(self.basis, (len(self.basis), size)), **vectors)
        if self.mask is not None and self.mask.shape != (size,):
            raise InputError(f"OutputSpace.mask must have shape {(size,)}")

    @cached_property
    def squared_basis(self) -> Tensor:
        """What turns the weights' variances into the outputs' (R, D)."""
        return self.basis.square()

    @cached_property
    def all_labels(self) -> Labels:
        """The labels, made up where the outputs came with none."""
        if self.labels is not None and self.labels.shape == self.shape:
            return self.labels
        return Labels.plain(self.shape, None if self.coords is None else as_numpy(self.coords), self.names)

    @property
    def title(self) -> str | None:
        """What the outputs are, with their unit, if that is known."""
        name, units = self.all_labels.name, self.all_labels.units
        return titled(name or "output", units) if name or units else None

    @property
    def coord_titles(self) -> list[str | None]:
        """For each column of `coords` its name and unit, if they are known."""
        domain = [] if self.coords is None else self.all_labels.domain
        return [titled(axis.name, axis.units) if axis.named else None for axis in domain]

    def residual_at(self, noise_factor: Tensor | float) -> Tensor:
        """What the basis leaves out, with its noise times a factor (Q, 1). Unmeasured noise is all of it."""
        noise = self.residual_variance if self.residual_noise is None else self.residual_noise
        return (self.residual_variance - noise) + noise_factor * noise

    def hide(self, values: Tensor) -> Tensor:
        """Values (..., D) with NaN at the outputs that no run has."""
        return values if self.mask is None else values.masked_fill(self.mask.to(values.device), math.nan)

    def labelled(self, values: Tensor) -> LabelledRuns:
        """Outputs (N, D) with this shape and these labels attached, for another emulator's `fit`."""
        return LabelledRuns(values.reshape(-1, *self.shape), None, self.names, self.labels, self.coords)

    def interpolation(self, points: Tensor) -> tuple[sparse.csr_array, Tensor | None]:
        """The weights (N, D) that take outputs to points (N, q), and which of those (N,) are masked, if any is."""
        assert self.coords is not None
        matrix = interpolation_matrix(self.coords, points)
        if self.mask is None:
            return matrix, None
        matrix, masked = without_masked(matrix, as_numpy(self.mask))
        return matrix, self.mask.new_tensor(masked) if masked.any() else None

    def at(self, coords: Any) -> "OutputSpace":
        """The same space at other points of the output domain; None changes nothing.

        `coords` holds points (N,) or (N, q), or coordinates by name. A point next to a masked output is masked.
        """
        if coords is None:
            return self
        if self.coords is None:
            raise InputError("coords needs an emulator that knows where its outputs lie; pass coords= to fit")
        points, labels = wanted_points(coords, self.all_labels, self.mean.device)
        matrix, mask = self.interpolation(points)
        moved: dict[str, Any] = {"mask": mask}
        for field in ("mean", "basis", "residual_variance", "inflation", "residual_noise"):
            if getattr(self, field) is not None:
                moved[field] = points.new_tensor((matrix @ as_numpy(getattr(self, field)).T).T.copy())
        if self.functions is not None:
            assert self.mixing is not None
            is_combination = self.mixing.any(1, keepdim=True)  # the functions that carry doubt in gaps are not
            moved["basis"] = torch.where(is_combination, self.mixing @ self.functions(points), moved["basis"])
        if self.correlation is not None:
            moved["correlation"] = self.correlation.moved(matrix)
        return dataclasses.replace(self, shape=labels.shape, coords=points, names=None, labels=labels, **moved)
