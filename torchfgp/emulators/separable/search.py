"""Choosing a separable emulator's correlation parameters, by marginal likelihood or by error on validation runs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, as_tensor, generator
from torchfgp.emulators.fields import Field
from torchfgp.emulators.separable.outputs import OutputModel, Spatial
from torchfgp.ensemble.outputs import read_coords
from torchfgp.ensemble.reading import read_test_runs
from torchfgp.errors import InputError, NumericalError
from torchfgp.gp import kernels
from torchfgp.gp.estimation.optimize import minimize
from torchfgp.gp.linalg import add_diagonal, cholesky
from torchfgp.gp.solvers import kronecker

_MOST_RUNS = 400  # that enter the likelihood while it is maximised
# The least, first and greatest value of each kind of parameter.
_INPUT_SCALE, _OUTPUT_SCALE, _NUGGET = (1e-2, 1.0, 1e2), (1e-1, 8.0, 1e3), (1e-10, 1e-4, 10.0)
_REACH = math.log(4)  # how far a few validation runs may move a scale from the likelihood's choice


class Validation(NamedTuple):
    """Runs held out of the fit, on the transformed scale."""

    unit: Tensor  # (Q, d)
    points: Tensor  # (N, q)
    centred: Tensor  # (Q, N), the outputs less the ensemble's mean; NaN where missing
    scale: Tensor  # (N,), what standardised fields are multiplied by

    @classmethod
    def read(cls, validation: Any, field: Field) -> "Validation":
        """Check `(x, y)` or `(x, y, coords)`."""
        if not isinstance(validation, tuple | list) or len(validation) not in (2, 3):
            raise InputError("validation must be (x, y), or (x, y, coords) if its outputs lie at other points")
        x, y, coords = (*validation, None)[:3]
        blank = field.blank
        space = dataclasses.replace(blank, basis=field.scale[None])
        if coords is not None:
            y = as_tensor(y, "the validation y")
            space = space.at(read_coords(coords, tuple(y.shape[1:]), blank.mean.device))
            y = y.flatten(1)
        try:
            points, values, _ = read_test_runs(field.inputs, space, x, y)
        except InputError as error:
            raise InputError(f"in validation, {error}") from error
        unit = field.inputs.place(points, "the validation x")
        moved = values if blank.transform is None else blank.transform.forward(values)
        if values.isnan().all() or not (moved.isfinite() | values.isnan()).all():
            raise InputError("the validation y is all NaN, infinite or outside the transform's domain; correct it")
        assert space.coords is not None
        return cls(unit, space.coords, moved - space.mean, space.basis[0])


class Search:
    """The logarithms of d input scales, the runs' nugget, q output scales and the outputs' nugget, as one vector."""

    def __init__(self, field: Field, kernel: str, dimension: int, fixed: dict[str, Any], seed: int) -> None:
        self.field = field
        self.kernel = kernel
        self.inputs = field.unit.shape[1]
        by_input = _limits(fixed["input_scales"], "input_scales", len(field.inputs.low), _INPUT_SCALE)
        rows = [
            by_input[as_numpy(field.inputs.input_of)],
            _limits(fixed["nugget"], "nugget", 1, _NUGGET),
            _limits(fixed["output_scales"], "output_scales", dimension, _OUTPUT_SCALE),
            _limits(None if dimension else 1.0, "", 1, _NUGGET),
        ]
        self.low, self.start, self.high = np.log(np.concatenate(rows)).T
        self.sample = np.sort(generator(seed, 30).permutation(len(field.unit))[:_MOST_RUNS]).tolist()

    def runs(self, logs: Tensor, rows: Any = slice(None)) -> Tensor:
        """The correlation matrix of some runs, nugget included."""
        scaled = self.field.unit[rows] * logs[: self.inputs].exp()
        nuggets = logs[self.inputs].exp() * self.field.looseness[rows]
        return add_diagonal(kernels.correlation(self.kernel, scaled, scaled), nuggets)

    def spatial(self, logs: Tensor) -> Spatial:
        return Spatial(self.kernel, logs[self.inputs + 1 : -1].exp(), logs[-1].exp())

    def by_likelihood(self, model: OutputModel, near: Tensor | None = None) -> Tensor:
        """The parameters of most marginal likelihood, searched from `near` or else from long and short ranges."""
        data = model.data[self.sample]
        noise = model.noise[:: max(1, -(-len(model.noise) // _MOST_RUNS))]

        def loss(logs: Tensor) -> Tensor:
            runs = self.runs(logs, self.sample)
            outputs = model.factors(self.spatial(logs))
            found = kronecker.evidence(data, runs, outputs, (noise, logs[self.inputs].exp()))
            return -found.log_density / (data.numel() + noise.numel())

        shorter = self.start + math.log(5) * (np.arange(len(self.start)) < self.inputs)
        starts = np.stack([self.start, shorter]) if near is None else as_numpy(near)[None]
        return self._minimize(loss, starts, self.low, self.high, 1e-5)

    def error(self, model: OutputModel, logs: Tensor, held: Validation) -> Tensor:
        """The mean squared error on the validation runs, after `model.at(held.points)`."""
        scales = logs[: self.inputs].exp()
        cross = kernels.correlation(self.kernel, self.field.unit * scales, held.unit * scales)
        shares = torch.cholesky_solve(cross, cholesky(self.runs(logs))[0]).T
        errors = model.expand(shares, self.spatial(logs)) * held.scale - held.centred.nan_to_num()
        return errors[~held.centred.isnan()].square().mean()

    def by_validation(self, model: OutputModel, near: Tensor, held: Validation) -> Tensor:
        """The scales of least validation error. The nuggets, and scales that do not move the mean, stay at `near`."""
        centre = as_numpy(near)
        reach = np.full(len(near), _REACH)
        reach[[self.inputs, -1]] = 0
        low = np.maximum(self.low, centre - reach)
        high = np.minimum(self.high, centre + reach)
        return self._minimize(
            lambda logs: (self.error(model, logs, held) + 1e-300).log(), centre[None], low, high, 1e-3
        )

    def _minimize(
        self, loss: Callable[[Tensor], Tensor], starts: np.ndarray, low: np.ndarray, high: np.ndarray, tolerance: float
    ) -> Tensor:
        def objective(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            with torch.enable_grad():
                logs = self.field.unit.new_tensor(points).requires_grad_()
                values = torch.stack([loss(row) for row in logs])
                return as_numpy(values), as_numpy(torch.autograd.grad(values.sum(), logs)[0])

        found = minimize(objective, starts, low, high, evaluations=80, tolerance=tolerance)
        if not np.isfinite(found.value).any():
            raise NumericalError("the separable likelihood is not finite; raise the nugget, or check y for huge values")
        return self.field.unit.new_tensor(found.point[np.nanargmin(found.value)])


def _limits(given: Any, name: str, count: int, default: tuple[float, float, float]) -> np.ndarray:
    """The least, first and greatest values (count, 3) of parameters, all equal if the user has fixed them."""
    if given is None:
        return np.tile(default, (count, 1))
    values = as_numpy(as_tensor(given, name))
    if values.shape not in ((), (count,)) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"{name} must be one positive number{f' or {count} of them' * (count > 1)}, not {given!r}")
    return np.broadcast_to(values.reshape(-1, 1), (count, 3))
