"""Variance criteria for local GPs. A run changes only the neighbourhoods that it enters, so only those are solved.

A *problem* is one group at one point; problem `g Q + q` is point q in group g. Neighbours are sorted by distance, so
the factor without the farthest one is a leading block, and trying a candidate in its place is one triangular solve.
"""

import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_memory
from torchfgp.acquisition.criteria import fast
from torchfgp.acquisition.criteria.weighting import LEAST_NEW_NUGGET, Weighting
from torchfgp.gp import WeightModel
from torchfgp.gp.group import settings
from torchfgp.gp.kernels import correlation
from torchfgp.gp.linalg import add_diagonal, cholesky, solve_lower
from torchfgp.gp.solvers.local import CHUNK, chunk_size


def _squared(a: Tensor, b: Tensor, scales: Tensor) -> Tensor:
    """Squared scaled distances between matching points (..., d)."""
    return (a - b).mul_(scales).square_().sum(-1)


class _Neighborhoods:
    """The neighbours (G Q, m) of points (Q, d) in some of a model's groups, kept up to date as runs are added."""

    def __init__(self, model: WeightModel, groups: list[int], points: Tensor, room: int) -> None:
        self.model = model
        self.points = points
        self.size = len(model.x)
        self.groups = [model.groups[index] for index in groups]
        own_scales = torch.stack([group.scales for group in self.groups])
        self.scales = own_scales if model.search_scales is None else model.search_scales[groups]  # that find neighbours
        self.x = torch.cat([model.x, model.x.new_zeros(room, points.shape[1])])
        self.looseness = torch.cat([model.looseness, model.x.new_ones(room)])
        self._settings = settings(self.groups)[:3] if model.fast else None
        m = model.neighbors or self.size
        at = points.detach()
        require_memory(3 * m * len(model.groups) * len(at), "the neighbourhoods", "use fewer points", at.device)
        rows = model.index.search(at, min(m, self.size))[groups]
        self.rows = torch.nn.functional.pad(rows, (0, m - rows.shape[2]), value=-1).flatten(0, 1)
        by_group = zip(self.rows.split(len(at)), self.scales, strict=True)
        self.squared = torch.cat([_squared(self.x[near], at[:, None], scales) for near, scales in by_group])
        self.squared.masked_fill_(self.rows < 0, torch.inf)

    def add(self, run: Tensor) -> Tensor:
        """Add a run (d,), and return the problems (P,) whose neighbourhoods it entered."""
        squared = _squared(run.expand(len(self.scales), 1, -1), self.points, self.scales[:, None]).flatten()
        touched = (squared < self.squared[:, -1]).nonzero()[:, 0]
        distances = self.squared[touched]
        distances[:, -1] = squared[touched]
        rows = self.rows[touched]
        rows[:, -1] = self.size
        self.squared[touched], order = distances.sort(dim=1, stable=True)
        self.rows[touched] = rows.gather(1, order)
        self.x[self.size] = run
        self.looseness[self.size] = self.model.noise_factor(run[None])[0]
        self.size += 1
        return touched

    def solve(
        self, problems: Tensor, candidates: Tensor, looseness: Tensor, counts: Tensor, ids: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Shares (P,) of ascending problems, and their falls (E,) for the `counts` (P,) candidates `ids` of each.

        `looseness` (C,) is each candidate's multiple of the nugget.
        """
        groups = problems // len(self.points)
        centres = self.points[problems % len(self.points)]
        rows = self.rows[problems]
        offsets = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        if self._settings is not None and not (centres.requires_grad or candidates.requires_grad):
            scales, forms, nuggets = self._settings
            runs = as_numpy(self.x), as_numpy(self.looseness)
            each = as_numpy(groups), as_numpy(centres), as_numpy(rows)
            tried = as_numpy(candidates), as_numpy(looseness)
            found = fast.swap_gains(
                fast.Problems(*runs, scales, forms, nuggets, *each),
                fast.Trials(*tried, nuggets.clip(LEAST_NEW_NUGGET), as_numpy(offsets), as_numpy(ids)),
            )
            return torch.from_numpy(found[0]), torch.from_numpy(found[1])

        results = [(centres.new_zeros(0), candidates[:0, 0])]
        for index in groups.unique().tolist():
            own = (groups == index).nonzero()[:, 0]
            for part in own.split(chunk_size(rows.shape[1], int(counts[own].max()), rows.device)):
                slots = torch.arange(int(counts[part].max()), dtype=torch.int64, device=rows.device)
                used = slots < counts[part, None]
                which = ids[(offsets[part, None] + slots) * used]
                shares, gains = self._swap_gains(index, centres[part], rows[part], candidates[which], looseness[which])
                results.append((shares, gains[used]))
        return torch.cat([shares for shares, _ in results]), torch.cat([gains for _, gains in results])

    def _swap_gains(
        self, index: int, centres: Tensor, rows: Tensor, tried: Tensor, looseness: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`fast.swap_gains` in torch, for one group at centres (P, d) that each try W candidates (P, W, d)."""
        group = self.groups[index]
        present = (rows >= 0).to(centres.dtype)[..., None]
        near = self.x[rows] * group.scales
        targets = torch.cat([centres[:, None], tried], 1) * group.scales
        matrix = correlation(group.kernel, near, near) * present * present.mT
        factor = cholesky(add_diagonal(matrix, torch.where(rows >= 0, group.nugget * self.looseness[rows], 1.0)))[0]
        solved = solve_lower(factor, correlation(group.kernel, near, targets) * present)  # (P, m, 1 + W)
        shares = (1 - solved[..., 0].square().sum(1)).clamp_min(0)

        leading = solved[:, :-1]  # without the farthest neighbour
        covariance = (correlation(group.kernel, targets[:, :1], targets) - leading[..., :1].mT @ leading)[:, 0]
        variance = (1 - leading[..., 1:].square().sum(1)).clamp_min(0) + max(group.nugget, LEAST_NEW_NUGGET) * looseness
        return shares, shares[:, None] - (covariance[:, :1] - covariance[:, 1:].square() / variance).clamp_min(0)


class LocalVariance:
    """The predictive variance at each candidate."""

    def __init__(self, model: WeightModel, weighting: Weighting, room: int) -> None:
        self._model = model
        self._weighting = weighting
        self._room = room

    def offer(self, candidates: Tensor) -> None:
        self._near = _Neighborhoods(self._model, self._weighting.groups, candidates, self._room)
        self._weights = self._weighting.at(candidates)
        self._shares = self._solve(torch.arange(len(self._near.rows), dtype=torch.int64, device=candidates.device))

    def scores(self) -> Tensor:
        return (self._weights * self._shares.view_as(self._weights)).sum(0)

    def add(self, pick: int) -> None:
        touched = self._near.add(self._near.points[pick])
        self._shares[touched] = self._solve(touched)

    def _solve(self, problems: Tensor) -> Tensor:
        points = self._near.points
        none_tried = torch.zeros_like(problems), problems[:0].int()
        return self._near.solve(problems, points, points.new_ones(len(points)), *none_tried)[0]


class LocalIMSPE:
    """The fall in the mean predictive variance over integration points (I, d) that each candidate would bring.

    It holds an *entry* for each problem and each candidate inside that problem's neighbourhood. Neighbourhoods only
    shrink, so the entries are listed once.
    """

    def __init__(self, model: WeightModel, weighting: Weighting, points: Tensor, room: int) -> None:
        self._near = _Neighborhoods(model, weighting.groups, points, room)
        self._weights = weighting.at(points).flatten() / len(points)

    def offer(self, candidates: Tensor) -> None:
        near = self._near
        self._candidates = candidates
        self._looseness = near.model.noise_factor(candidates)
        entries = len(near.rows) * len(candidates) * min(1, near.rows.shape[1] / near.size)
        require_memory(5 * entries, "IMSPE", "use fewer candidates, integration points or components", near.x.device)
        step = max(1, CHUNK // 8 // len(candidates))
        listed = [
            _inside(points, radii, candidates.detach(), scales)
            for scales, own in zip(near.scales, near.squared[:, -1].split(len(near.points)), strict=True)
            for points, radii in zip(near.points.split(step), own.split(step), strict=True)
        ]
        self._counts, self._ids, self._squared = (torch.cat(column) for column in zip(*listed, strict=True))
        del listed
        self._starts = self._counts.cumsum(0) - self._counts
        self._gains = torch.zeros_like(self._squared)
        self._refresh(torch.arange(len(self._counts), dtype=torch.int64, device=near.x.device))

    def scores(self) -> Tensor:
        # Summed afresh, since a running total would keep the rounding of gains far larger than those that are left.
        totals = self._gains.new_zeros(len(self._candidates))
        return totals.index_add(0, self._ids, self._gains) + 0 * self._candidates[:, 0]  # a gradient even if untouched

    def add(self, pick: int) -> None:
        self._refresh(self._near.add(self._candidates[pick]))

    def _refresh(self, touched: Tensor) -> None:
        touched = touched[self._counts[touched] > 0]
        if not len(touched):
            return
        for problems in touched.split(max(1, CHUNK // int(self._counts[touched].max()))):
            counts = self._counts[problems]
            owner = torch.repeat_interleave(counts)
            entries = (self._starts[problems] - counts.cumsum(0) + counts)[owner]
            entries += torch.arange(len(owner), dtype=torch.int64, device=owner.device)
            self._gains[entries] = 0
            inside = (self._squared[entries] < self._near.squared[problems, -1][owner]).nonzero()[:, 0]
            owner = owner[inside]
            entries = entries[inside]
            counts = owner.bincount(minlength=len(problems))
            gains = self._near.solve(problems, self._candidates, self._looseness, counts, self._ids[entries])[1]
            self._gains[entries] = gains * self._weights[problems][owner]


def _inside(points: Tensor, squared_radii: Tensor, candidates: Tensor, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """How many candidates (P,) may lie within each point's radius, which ones (E,), and their squared distances (E,).

    A matrix product screens the pairs, with a margin for its rounding; the distances come from differences.
    """
    a = (points - 0.5) * scales
    b = (candidates - 0.5) * scales
    screen = torch.addmm(b.square().sum(1) * (1 - 1e-12), a, b.T, alpha=-2)
    owner, ids = (screen < (squared_radii - a.square().sum(1) * (1 - 1e-12))[:, None]).nonzero().unbind(1)
    squared = _squared(candidates.index_select(0, ids), points.index_select(0, owner), scales)
    return owner.bincount(minlength=len(points)), ids.int(), squared
