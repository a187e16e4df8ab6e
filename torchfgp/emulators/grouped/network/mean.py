"""Trained networks as a function from the unit cube to the prior means of the weights."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_shapes
from torchfgp._parallel import run_ranges
from torchfgp._storage import stored
from torchfgp.emulators.grouped.network import fast, portable
from torchfgp.errors import InputError

Points = TypeVar("Points", Tensor, np.ndarray)
_PASSES_AT_ONCE = 4096


@stored("emulators.NetworkMean")
@dataclass(frozen=True, eq=False)
class NetworkMean:
    """The average of K networks of one shape, each with a record of the runs that it did not train on.

    Attributes:
        layers: Each layer's matrices (K, units in, units out). The last unit that enters a layer is the constant 1.
        mixing: Turns the networks' P outputs into the R weights (P, R).
        unseen: For each of F folds, the model's rows that were kept from its K / F consecutive networks.
        compiled: Whether to take the fast path where there is one.
        coords: If not None, each network has one output, and is run with each of these (P, q) as further inputs.
    """

    layers: list[Tensor]
    mixing: Tensor
    unseen: list[Tensor]
    compiled: bool = True
    coords: Tensor | None = None

    def __post_init__(self) -> None:
        units = self.layers[0].shape[1]
        for layer in self.layers:
            require_shapes("NetworkMean", layer=(layer, (self.members, units, layer.shape[-1])))
            units = layer.shape[-1]
        outputs = units if self.coords is None else units * len(self.coords)
        require_shapes("NetworkMean", mixing=(self.mixing, (outputs, self.mixing.shape[-1])))
        hidden_aligned = all(layer.shape[-1] and layer.shape[-1] % fast.ALIGNMENT == 0 for layer in self.layers[:-1])
        if not (hidden_aligned and self.members and self.unseen) or self.members % len(self.unseen):
            raise InputError(f"NetworkMean needs equal folds, and widths that are multiples of {fast.ALIGNMENT}")

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def members(self) -> int:
        """How many networks are averaged."""
        return len(self.layers[0])

    def __call__(self, unit: Points) -> Points:
        """Prior means (Q, R) at points (Q, d); differentiable where they require gradients."""
        inputs = self.layers[0].shape[1] - 1 - (0 if self.coords is None else self.coords.shape[1])
        if unit.shape[1:] != (inputs,):
            raise InputError(f"queries must have shape (queries, {inputs}), not {tuple(unit.shape)}")
        on_fast_path = self.compiled and self.mixing.device.type == "cpu"
        if isinstance(unit, np.ndarray):
            return self._fast(unit) if on_fast_path else as_numpy(self._portable(self.mixing.new_tensor(unit)))
        if on_fast_path and not (unit.requires_grad and torch.is_grad_enabled()):
            return torch.from_numpy(self._fast(as_numpy(unit)))
        return self._portable(unit)

    @property
    def _queries_at_once(self) -> int:
        return _PASSES_AT_ONCE if self.coords is None else max(1, _PASSES_AT_ONCE // len(self.coords))

    def _portable(self, unit: Tensor) -> Tensor:
        outputs = []
        for part in unit.split(self._queries_at_once):
            points = part if self.coords is None else at_every_point(part, self.coords)
            each = portable.forward(self.layers, torch.nn.functional.pad(points, (0, 1), value=1.0))
            outputs.append(each.mean(0).reshape(len(part), len(self.mixing)))
        return torch.cat(outputs) @ self.mixing

    def _fast(self, unit: np.ndarray) -> np.ndarray:
        unit = np.ascontiguousarray(unit, dtype=np.float64)
        if self.coords is None:
            return self._evaluate(unit, self.mixing.shape[1])
        outputs = np.empty((len(unit), len(self.coords)))
        for first in range(0, len(unit), self._queries_at_once):
            part = slice(first, first + self._queries_at_once)
            points = as_numpy(at_every_point(torch.tensor(unit[part]), self.coords))
            outputs[part] = self._evaluate(points, 1).reshape(-1, len(self.coords))
        return outputs @ as_numpy(self.mixing)

    def _evaluate(self, points: np.ndarray, width: int) -> np.ndarray:
        parameters, sizes, mixing = self._packed
        results = np.empty((len(points), width))
        run_ranges(
            lambda start, stop: fast.evaluate(parameters, sizes, mixing, points, results, start, stop),
            -(-len(points) // fast.BLOCK),
            2 * fast.BLOCK * parameters.size,
        )
        return results

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parameters, sizes and mixing matrix as `fast.evaluate` takes them."""
        layers = [*self.layers[:-1], _padded(self.layers[-1])]
        joined = as_numpy(torch.cat([layer.flatten(1) for layer in layers], 1))
        parameters = fast.aligned(joined.size, np.empty(0)).reshape(joined.shape)
        parameters[:] = joined
        sizes = np.array([layers[0].shape[1]] + [layer.shape[2] for layer in layers])
        mixing = self.mixing if self.coords is None else self.mixing.new_ones(1, 1)
        mixing = _padded(_padded(mixing.T).T / self.members)
        return parameters, sizes, np.ascontiguousarray(as_numpy(mixing), dtype=np.float64)

    def folds(self) -> list[tuple[Tensor, "NetworkMean"]]:
        """Each fold's rows, with the mean of the networks that did not train on them."""
        if len(self.unseen) == 1:
            return [(self.unseen[0], self)]
        by_fold = zip(*(layer.chunk(len(self.unseen)) for layer in self.layers), strict=True)
        return [
            (rows, dataclasses.replace(self, layers=list(layers), unseen=[rows]))
            for rows, layers in zip(self.unseen, by_fold, strict=True)
        ]

    def scaled(self, weight: float) -> "NetworkMean":
        """This mean times a number."""
        return dataclasses.replace(self, mixing=weight * self.mixing)


def at_every_point(x: Tensor, coords: Tensor) -> Tensor:
    """Each row of inputs (Q, d) beside each point of the output domain (P, q): (Q P, d + q)."""
    return torch.cat([x.repeat_interleave(len(coords), 0), coords.repeat(len(x), 1)], 1)


def _padded(matrix: Tensor) -> Tensor:
    """With columns of zeros up to the fast path's alignment."""
    return torch.nn.functional.pad(matrix, (0, -matrix.shape[-1] % fast.ALIGNMENT))
