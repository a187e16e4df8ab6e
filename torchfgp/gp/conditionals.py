"""Scales and nuggets from leave-one-out conditional densities.

A few hundred target runs are each predicted from their nearest other runs, drawn from the whole ensemble, so the cost
does not grow with it beyond the neighbour search.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.gp import conditionals_fast, kernels, local
from torchfgp.gp.group import Group, on_fast_path, settings
from torchfgp.gp.linalg import add_diagonal, cholesky, solve_lower
from torchfgp.gp.optimize import minimize
from torchfgp.neighbors import NeighborIndex

LOG_SCALES = (-10.0, 7.0)
LOG_NUGGETS = (float(np.log(1e-12)), float(np.log(100.0)))
_PRIOR_SD = 3.0  # of a log scale about its group's mean; it matters only for small ensembles
POWER = 1.0
MIX = 0.0


def parameters(groups: list[Group]) -> np.ndarray:
    """Log scales, then the log nugget: (G, d + 1)."""
    rows = [np.append(as_numpy(group.scales), group.nugget) for group in groups]
    return np.log(np.maximum(rows, 1e-300))


def with_parameters(groups: list[Group], logs: np.ndarray) -> list[Group]:
    """The inverse of `parameters`."""
    values = np.where(logs > -600, np.exp(logs), 0.0)
    return [
        dataclasses.replace(group, scales=group.scales.new_tensor(row[:-1]), nugget=float(row[-1]))
        for group, row in zip(groups, values, strict=True)
    ]


@dataclass(eq=False)
class Conditionals:
    """The estimation problem. Its groups may overlap, so that rival models are fitted side by side.

    Attributes:
        x: Runs in the unit cube (n, d).
        looseness: Each run's multiple (n,) of the nugget.
        weights: Weights (n, R), in units where their squared errors add up to the outputs'.
        targets: The runs (T,) that are scored.
        free: Which of the d scales and the nugget are estimated (d + 1,).
    """

    x: Tensor
    looseness: Tensor
    weights: Tensor
    targets: Tensor
    free: np.ndarray
    search: str = "auto"
    backend: str = "auto"

    def neighbors(self, groups: list[Group], count: int) -> Tensor:
        """Each target's nearest other runs (G, T, m) in each group's scaled space."""
        index = NeighborIndex(self.x, torch.stack([group.scales for group in groups]), self.search)
        return index.search(self.x[self.targets], min(count, len(self.x) - 1), exclude=self.targets).int()

    def evaluate(self, groups: list[Group], logs: np.ndarray, rows: Tensor) -> np.ndarray:
        """Each target's variance over the amplitude, and its squared error, with gradients: (2, G, T, d + 2)."""
        if self.backend == "auto" and on_fast_path(self.x, groups):
            _, forms, _, columns = settings(groups)
            data = as_numpy(self.x), as_numpy(self.looseness), as_numpy(self.weights)
            model = np.exp(logs[:, :-1]), forms, np.exp(logs[:, -1]), columns
            problems = *data, *model, as_numpy(self.x[self.targets]), as_numpy(rows)
            return conditionals_fast.conditionals(problems, as_numpy(self.targets))
        step = max(1, local.chunk_size(rows.shape[2], 8 * rows.shape[2], self.x.device))
        return np.stack(
            [
                np.concatenate(
                    [
                        self._by_autograd(group, row, *p)
                        for p in zip(self.targets.split(step), near.split(step), strict=True)
                    ],
                    1,
                )
                for group, row, near in zip(groups, logs, rows, strict=True)
            ],
            1,
        )

    def _by_autograd(self, group: Group, logs: np.ndarray, targets: Tensor, rows: Tensor) -> np.ndarray:
        with torch.enable_grad():
            own = self.x.new_tensor(logs).repeat(len(targets), 1).requires_grad_()  # a copy for each target's gradient
            rows = torch.cat([rows.long(), targets[:, None]], 1)  # the target comes last
            points = (self.x[rows] - self.x[targets, None]) * own[:, None, :-1].exp()
            matrix = kernels.correlation(group.kernel, points, points)
            factor = cholesky(add_diagonal(matrix, own[:, -1:].exp() * self.looseness[rows]))[0]
            variance = factor[:, -1, -1].square()
            squared = variance * solve_lower(factor, self.weights[:, group.columns][rows])[:, -1].square().sum(1)
            results = [(v, torch.autograd.grad(v.sum(), own, retain_graph=True)[0]) for v in (variance, squared)]
        return as_numpy(torch.stack([torch.cat([value[:, None], gradient], 1) for value, gradient in results]))

    def fit(
        self, groups: list[Group], rows: Tensor, evaluations: int, tolerance: float = 2e-3
    ) -> tuple[list[Group], np.ndarray]:
        """Improve each group with its neighbours (G, T, m) held fixed. Returns the groups and their scores (G,)."""
        start, d = parameters(groups), self.x.shape[1]
        low, high = (np.where(self.free, [LOG_SCALES[i]] * d + [LOG_NUGGETS[i]], start) for i in (0, 1))
        start = np.clip(start, low, high)
        pulled = np.append(self.free[:-1], False)
        prior = (np.diag(pulled) - np.outer(pulled, pulled) / max(1, pulled.sum())) / (_PRIOR_SD**2 * len(self.targets))
        first = _score(self.evaluate(groups, start, rows))
        pending = [first]

        def objective(logs: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            near = rows if len(which) == len(groups) else rows[torch.from_numpy(which)]
            value, each = pending.pop() if pending else _score(self.evaluate([groups[i] for i in which], logs, near))
            return value + 0.5 * (logs @ prior * logs).sum(1), each.mean(1) + logs @ prior

        # The spread of the targets' gradients estimates the curvature, as for any likelihood.
        curvature = first[1].swapaxes(1, 2) @ first[1] / len(self.targets) + prior + np.diag([3e-3] * d + [3e-4])
        steps = np.array([1.0] * d + [4.0])
        best = minimize(
            objective,
            start,
            low,
            high,
            evaluations=evaluations,
            tolerance=tolerance,
            longest_step=steps,
            curvature=curvature,
        )
        return with_parameters(groups, best.point), best.value


def _score(conditionals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean negative log-density (G,) with the amplitude profiled out, and each target's gradient (G, T, d + 1)."""
    (variance, squared), (d_variance, d_squared) = conditionals[..., 0], conditionals[..., 1:]
    variance, squared = variance + 1e-300, squared + 1e-60
    ratio = (squared / variance) ** POWER
    share = ratio / ratio.mean(1, keepdims=True)
    value = 0.5 * np.log(variance).mean(1) + 0.5 / POWER * np.log(ratio.mean(1))
    each = 0.5 * (((1 - share) / variance)[..., None] * d_variance + (share / squared)[..., None] * d_squared)
    if MIX:
        value = (1 - MIX) * value + MIX * 0.5 * np.log(squared.mean(1))
        each = (1 - MIX) * each + MIX * 0.5 * d_squared / squared.mean(1)[:, None, None]
    return value, each
