"""Scales and nuggets from leave-one-out conditional densities.

A few hundred target runs are each predicted from their nearest other runs, drawn from the whole ensemble, so the cost
does not grow with it beyond the neighbour search.

With each target's error e and variance v, the score is the mean of two terms: the negative log of a Laplace density
with its amplitude profiled out, mean(log v) / 2 + log mean(|e| / sqrt(v)), and the log of the RMSE. The density alone
gives up accuracy where the simulator is not stationary, and the RMSE alone leaves the variances undetermined.

A small ensemble is too little to fit that score without overfitting it. There each run is conditioned on the earlier
ones only, and the densities make a likelihood that outliers do not rule.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._parallel import run_tasks
from torchfgp._simd.problems import Problems
from torchfgp.gp import kernels
from torchfgp.gp.estimation import leave_one_out_fast, likelihood
from torchfgp.gp.estimation.optimize import minimize
from torchfgp.gp.group import Group, on_fast_path, settings
from torchfgp.gp.linalg import add_diagonal, cholesky, solve_lower
from torchfgp.gp.solvers import local
from torchfgp.neighbors import NeighborIndex

LOG_SCALES = (-10.0, 7.0)
LOG_NUGGETS = (float(np.log(1e-12)), float(np.log(100.0)))
_PRIOR_SD = 3.0  # of a log scale about its group's mean; it matters only for small ensembles
_FLATNESS = 0.02  # weight of the penalty on ranges that are all far longer than the design
_RESOLVED = 2e-15  # the least nugget, for each run in a factorisation
# The scaled distance at which each kernel falls to a half.
_HALF_CORRELATED = {"matern12": 0.69, "matern32": 1.68, "matern52": 2.33, "matern72": 2.85, "gaussian": 0.83}
WIDEST = 24  # a group is scored on this many of its leading weights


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


def for_exact(groups: list[Group], runs: int) -> list[Group]:
    """Raise nuggets to what a factorisation of this size can resolve."""
    return [dataclasses.replace(group, nugget=max(group.nugget, _RESOLVED * runs)) for group in groups]


@dataclass(eq=False)
class Conditionals:
    """The estimation problem. Its groups may overlap, so that rival models are fitted side by side.

    Attributes:
        x: Runs in the unit cube (n, d).
        looseness: Each run's multiple (n,) of the nugget.
        weights: Weights (n, R), in units where their squared errors add up to the outputs'.
        targets: The runs (T,) that are scored.
        free: Which of the d scales and the nugget are estimated (d + 1,).
        importance: How many runs each target stands for (T,); None is equally many.
        noise: Draws (C, R) of the simulator's noise, from repeated runs, which inform the nugget.
        executor: Where the groups are fitted; None is here.
        ordered: Condition each target only on those before it, and score the density alone, as a likelihood.
        order: The runs in that order, where the targets are only some of them.
        gaps: The gaps (d,) between the levels of a grid. No data support a range far shorter than those.
    """

    x: Tensor
    looseness: Tensor
    weights: Tensor
    targets: Tensor
    free: np.ndarray
    importance: np.ndarray | None = None
    noise: Tensor | None = None
    search: str = "auto"
    backend: str = "auto"
    executor: Any = None
    ordered: bool = False
    order: Tensor | None = None
    gaps: np.ndarray | None = None

    def neighbors(self, groups: list[Group], count: int, index: NeighborIndex | None = None) -> Tensor:
        """Each target's nearest other runs (G, T, m) in each group's scaled space, whose `index` may be at hand."""
        scales, points = torch.stack([group.scales for group in groups]), self.x[self.targets]
        count = min(count, len(self.x) - 1)
        if not self.ordered:
            index = index or NeighborIndex(self.x, scales, self.search, self.backend)
            return index.search(points, count, exclude=self.targets).int()
        order = self.targets if self.order is None else self.order
        places = (order == self.targets[:, None]).byte().argmax(1)
        earlier = NeighborIndex(self.x[order], scales, self.search, self.backend).search(points, count, limit=places)
        return torch.where(earlier < 0, -1, order[earlier]).int()

    def thinned(self, most: int) -> "Conditionals":
        """The same problem with at most so many of its targets."""
        step = -(-len(self.targets) // most)
        importance = None if self.importance is None else self.importance[::step]
        return dataclasses.replace(
            self, targets=self.targets[::step].clone(), importance=importance, order=self.targets
        )

    def evaluate(self, groups: list[Group], logs: np.ndarray, rows: Tensor) -> np.ndarray:
        """Each target's variance over the amplitude, and its squared error, with gradients: (2, G, T, d + 2)."""
        if self.backend == "auto" and on_fast_path(self.x, groups):
            _, forms, _, columns = settings(groups)
            data = as_numpy(self.x), as_numpy(self.looseness), as_numpy(self.weights)
            model = np.exp(logs[:, :-1]), forms, np.exp(logs[:, -1]), columns
            problems = Problems._make([*data, *model, as_numpy(self.x[self.targets]), as_numpy(rows)])
            return leave_one_out_fast.conditionals(problems, as_numpy(self.targets))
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
            matrix = kernels.correlation(group.kernel, points, points) * (
                (rows[:, :, None] >= 0) & (rows[:, None] >= 0)
            )
            nuggets = torch.where(rows < 0, 1, own[:, -1:].exp() * self.looseness[rows])
            factor = cholesky(add_diagonal(matrix, nuggets), group.label)[0]
            variance = factor[:, -1, -1].square()
            squared = variance * solve_lower(factor, self.weights[:, group.columns][rows])[:, -1].square().sum(1)
            results = [(v, torch.autograd.grad(v.sum(), own, retain_graph=True)[0]) for v in (variance, squared)]
        return as_numpy(torch.stack([torch.cat([value[:, None], gradient], 1) for value, gradient in results]))

    def fit(
        self, groups: list[Group], rows: Tensor, evaluations: int, tolerance: float = 1e-3, exact: bool = False
    ) -> tuple[list[Group], np.ndarray]:
        """Improve each group with its neighbours (G, T, m) held fixed. Returns the groups and their scores (G,).

        With `exact`, the score is the Gaussian likelihood of all runs, and `rows` only guide the first step.
        """
        if self.executor is not None and len(groups) > 1:
            items = (self.alone(group, near) for group, near in zip(groups, rows, strict=True))
            results = list(run_tasks(self.executor, _fit_task, (evaluations, tolerance, exact), items))
            fitted = [
                dataclasses.replace(old, scales=new.scales, nugget=new.nugget)
                for old, (new, _) in zip(groups, results, strict=True)
            ]
            return fitted, np.array([score for _, score in results])
        scored = [dataclasses.replace(group, stop=min(group.stop, group.start + WIDEST)) for group in groups]
        low, high = self.bounds(groups)
        start = np.clip(parameters(groups), low, high)
        *first, each = self.score(scored, start, rows)
        pending = [] if exact else [first]

        def objective(logs: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            active = [scored[i] for i in which]
            if pending:
                value, gradient = pending.pop()
            elif exact:
                value, gradient = self._exact_score(active, logs)
            else:
                near = rows if len(which) == len(groups) else rows[torch.from_numpy(which).to(rows.device)]
                value, gradient, _ = self.score(active, logs, near)
            penalty, slope = self.penalty(active, logs)
            return value + penalty, gradient + slope

        # The spread of the targets' gradients estimates the curvature, as for any likelihood.
        curvature, steps = each.swapaxes(1, 2) @ each + self.least_curvature, np.append(np.ones(self.x.shape[1]), 4.0)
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

    def bounds(self, groups: list[Group]) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest log parameters (G, d + 1); those that are not free stay as they are."""
        logs, d = parameters(groups), self.x.shape[1]
        low, high = (np.where(self.free, [LOG_SCALES[i]] * d + [LOG_NUGGETS[i]], logs) for i in (0, 1))
        if self.gaps is not None:
            reach = np.array([_HALF_CORRELATED.get(str(group.kernel), 1.0) for group in groups])
            shortest = np.log(reach[:, None] / np.maximum(self.gaps, 1e-300))
            high[:, :-1] = np.where(self.free[:-1], np.minimum(high[:, :-1], shortest), high[:, :-1])
        return low, high

    def penalty(self, groups: list[Group], logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A weak prior's share (G,) of the score, and its gradient (G, d + 1).

        The score is level as all scales shrink together, until rounding takes over, so this keeps out of that limit.
        """
        pulled = np.append(self.free[:-1], False)
        squares, usual = np.exp(2 * logs) * pulled + 1e-300, [kernels.usual_scale(group.kernel) for group in groups]
        short = np.minimum(0, np.log(np.sqrt(squares.sum(1)) / usual)) * pulled.any()
        gradient = logs @ self._prior + _FLATNESS * short[:, None] * squares / squares.sum(1, keepdims=True)
        return 0.5 * (_FLATNESS * short**2 + (logs @ self._prior * logs).sum(1)), gradient

    @cached_property
    def _prior(self) -> np.ndarray:
        pulled = np.append(self.free[:-1], False)
        return (np.diag(pulled) - np.outer(pulled, pulled) / max(1, pulled.sum())) / (_PRIOR_SD**2 * len(self.targets))

    @property
    def least_curvature(self) -> np.ndarray:
        """A floor (d + 1, d + 1) for the optimiser's first guess. It lets the nugget move before all scales do."""
        share = np.append(self.free[:-1], False) / max(1, self.free[:-1].sum())
        return self._prior + np.diag([3e-3] * self.x.shape[1] + [3e-4]) + 0.05 * np.outer(share, share)

    def alone(self, group: Group, rows: Tensor) -> tuple["Conditionals", Group, Tensor]:
        """One group's problem with only the runs and weights that it reads, which is little to send to a worker."""
        used = torch.cat([rows[rows >= 0].long(), self.targets]).unique()
        problem = dataclasses.replace(
            self,
            x=self.x[used],
            looseness=self.looseness[used],
            weights=self.weights[used, group.columns].contiguous(),
            targets=torch.searchsorted(used, self.targets.contiguous()),
            noise=None if self.noise is None else self.noise[:, group.columns].clone(),
            executor=None,
            order=None,
        )
        near = torch.where(rows < 0, -1, torch.searchsorted(used, rows.long())).int()
        return problem, dataclasses.replace(group, start=0, stop=group.width), near[None]

    def score(self, groups: list[Group], logs: np.ndarray, rows: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scores (G,), their gradients (G, d + 1), and each target's (G, T, d + 1) times the root of its mass."""
        terms = self.evaluate(groups, logs, rows)
        mass = np.ones(terms.shape[2]) if self.importance is None else self.importance
        mass = mass / mass.sum()
        if self.noise is not None:  # each draw of the noise is one more error, whose variance is the nugget
            extra = np.zeros((2, len(groups), len(self.noise), terms.shape[3]))
            extra[0, :, :, 0] = extra[0, :, :, -1] = np.exp(logs[:, -1:])
            extra[1, :, :, 0] = [as_numpy(self.noise[:, group.columns].square().sum(1)) for group in groups]
            mass = np.append(mass, np.full(len(self.noise), 1 / max(len(mass), len(self.noise))))
            terms, mass = np.concatenate([terms, extra], 2), mass / mass.sum()
        value, by_variance, by_squared = self._loss(terms[0, ..., 0], terms[1, ..., 0], mass)
        each = by_variance[..., None] * terms[0, ..., 1:] + by_squared[..., None] * terms[1, ..., 1:]
        return value, (each * mass[:, None]).sum(1), each * np.sqrt(mass)[:, None]

    def _exact_score(self, groups: list[Group], logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian likelihood of all runs, on the scale of `score`."""
        n, floored = len(self.x), logs.copy()
        floored[:, -1] = np.maximum(logs[:, -1], np.log(_RESOLVED * n))
        results = [
            likelihood.closed_form(
                g, self.x[None] - 0.5, self.looseness[None], self.weights[None, :, g.columns], row, True
            )
            for g, row in zip(groups, self.x.new_tensor(floored)[:, None], strict=True)
        ]
        value, gradient = (as_numpy(torch.cat(part)) / n for part in zip(*results, strict=True))
        return value, gradient * (floored == logs)

    def _loss(self, variance: np.ndarray, squared: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, ...]:
        """The scores (G,), and their derivatives (G, T) in each variance and squared error, for each unit of mass."""
        variance, squared = variance + 1e-300, squared + 1e-60
        size, accuracy = np.sqrt(squared / variance), 0.0 if self.ordered else 0.5  # the RMSE's share of the score
        typical, error = (size * mass).sum(1, keepdims=True), (squared * mass).sum(1, keepdims=True)
        density = (np.log(variance) * mass).sum(1) + 2 * np.log(typical[:, 0])
        by_variance = (1 - accuracy) * (1 - size / typical) / variance
        by_squared = (1 - accuracy) * size / typical / squared + accuracy / error
        return ((1 - accuracy) * density + accuracy * np.log(error[:, 0])) / 2, by_variance / 2, by_squared / 2


def _fit_task(options: tuple[int, float, bool], task: tuple[Conditionals, Group, Tensor]) -> tuple[Group, float]:
    groups, scores = task[0].fit([task[1]], task[2], *options)
    return groups[0], scores[0]
