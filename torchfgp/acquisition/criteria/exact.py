"""Variance criteria for exact GPs. A pick adds one row to each group's Cholesky factor: a rank-one update."""

import torch
from torch import Tensor

from torchfgp._checks import require_memory
from torchfgp.acquisition.criteria.weighting import LEAST_NEW_NUGGET, Weighting
from torchfgp.gp import WeightModel, kernels
from torchfgp.gp.correlations import cross_correlations
from torchfgp.gp.linalg import solve_lower

KEPT_COVARIANCES = 2**27  # 1 GiB; groups beyond it evaluate their kernel again for each shortlist
_SHORTLIST = 16
_BLOCK = 2**19  # covariances formed at once
_CANCELLED = 1e-6  # a running sum that has fallen to this share of its last direct value is summed again


class _Solved:
    """Points (Q, d) of one group with L^-1 k (runs + picks, Q), which has room for the picks to come.

    With `emphasis` (Q,), every correlation with a point is multiplied by it, so that sums of squares are weighted.
    """

    def __init__(
        self, model: WeightModel, index: int, points: Tensor, room: int, emphasis: Tensor | None = None
    ) -> None:
        group = model.groups[index]
        self._emphasis = emphasis
        self._kernel = group.kernel
        self._correlate = cross_correlations if model.fast else kernels.correlation
        self.size = len(model.x)
        self.points = points * group.scales
        solved = solve_lower(model.factors.factors[index], self.correlation(model.x * group.scales))
        self._buffer = torch.cat([solved, solved.new_empty(room, len(points))])

    @property
    def rows(self) -> Tensor:
        return self._buffer[: self.size]

    def correlation(self, scaled: Tensor) -> Tensor:
        """Of other scaled points (A, d) with these, as (A, Q)."""
        matrix = self._correlate(self._kernel, scaled, self.points)
        if self._emphasis is None:
            return matrix
        return matrix * self._emphasis if matrix.requires_grad else matrix.mul_(self._emphasis)

    def covariance(self, other: "_Solved", which: slice | Tensor) -> Tensor:
        """Of some of another set's points with these, given the runs and picks, as (A, Q)."""
        prior = self.correlation(other.points[which])
        solved = other.rows[:, which].T
        return prior - solved @ self.rows if prior.requires_grad else prior.addmm_(solved, self.rows, alpha=-1)

    def append(self, row: Tensor) -> None:
        self._buffer[self.size] = row
        self.size += 1


class _Candidates(_Solved):
    """Solved points that can be picked, with their unexplained shares (C,) and the nuggets (C,) of runs there."""

    def __init__(self, model: WeightModel, index: int, points: Tensor, room: int) -> None:
        super().__init__(model, index, points, room)
        self.nuggets = max(model.groups[index].nugget, LEAST_NEW_NUGGET) * model.noise_factor(points)
        self.shares = (1 - self.rows.square().sum(0)).clamp_min(0)

    def pivot(self, pick: int) -> Tensor:
        """The diagonal entry that a pick adds to the factor."""
        return (self.shares[pick] + self.nuggets[pick]).sqrt()

    def add(self, pick: int, covariance: Tensor) -> Tensor:
        """Condition on a pick, given its covariance (C,) with the candidates, and return the new row (C,)."""
        limit = self.shares.sqrt()  # which only rounding can exceed
        row = (covariance / self.pivot(pick)).clamp(-limit, limit)
        self.shares = (self.shares - row.square()).clamp_min(0)
        self.append(row)
        return row


class _Coupling:
    """One group's covariances S (C, I) between candidates and integration points, and each row's sum of squares.

    A pick changes S by -t u', so the sums change by t^2 u'u - 2 t (S u): S is never rewritten. It is read once
    for a whole shortlist of likely picks, whose t, u and S u then follow each pick at little cost.
    """

    def __init__(self, candidates: _Candidates, points: _Solved, keep: bool) -> None:
        self.candidates = candidates
        self.points = points
        count = len(candidates.points)
        self._step = max(1, _BLOCK // len(points.points))
        self._blocks = [slice(start, start + self._step) for start in range(0, count, self._step)]
        self._kept: list[Tensor] = []  # S before any pick, in blocks
        self._known = points.size if keep else 0  # how many solved rows the blocks account for
        sums = []
        for block in self._blocks:
            covariance = points.covariance(candidates, block)
            sums.append(torch.linalg.vector_norm(covariance, dim=1).square())
            self._kept += [covariance] * keep
        self.sums = torch.cat(sums)
        self._direct = self.sums.clone()

    def gains(self) -> Tensor:
        """The fall (C,) in the weighted sum of the integration points' shares."""
        return self.sums / (self.candidates.shares + self.candidates.nuggets)

    def prepare(self, shortlist: Tensor) -> None:
        """Find t, u and S u, before their division by the pivot, for each of B candidates that may soon be picked."""
        candidates = self.candidates
        points = self.points
        since = slice(self._known, None)
        if self._kept:
            u = torch.stack([self._kept[row // self._step][row % self._step] for row in shortlist.tolist()])
            u.addmm_(candidates.rows[since, shortlist].T, points.rows[since], alpha=-1)
        else:
            u = points.covariance(candidates, shortlist)
        blocks = self._kept or (points.correlation(candidates.points[block]) for block in self._blocks)
        products = torch.cat([u @ block.T for block in blocks], 1)
        products.addmm_(u @ points.rows[since].T, candidates.rows[since], alpha=-1)
        self._shortlist = shortlist
        self._prepared = candidates.covariance(candidates, shortlist), u, products

    def add(self, pick: int, slot: int) -> bool:
        """Condition on the pick in that slot of the shortlist. Returns whether the shortlist is still accurate."""
        all_t, all_u, products = self._prepared
        pivot = self.candidates.pivot(pick)
        t = self.candidates.add(pick, all_t[slot])
        u = all_u[slot] / pivot
        product = products[slot] / pivot
        self.points.append(u)
        self.sums += t * (t * (u @ u) - 2 * product)

        own = t[self._shortlist]
        all_t.addr_(own, t, alpha=-1)
        all_u.addr_(own, u, alpha=-1)
        products.addr_(own, product, alpha=-1).addr_(all_u @ u, t, alpha=-1)

        if self.sums[pick] < _CANCELLED * self._direct[pick]:  # without noise, a repeat of it would teach nothing
            self.sums[pick] = self._direct[pick] = 0
        cancelled = ((self.sums < _CANCELLED * self._direct) & (self._direct > 0)).nonzero()[:, 0]
        for rows in cancelled.split(self._step) if len(cancelled) else ():
            self.sums[rows] = self._direct[rows] = self.points.covariance(self.candidates, rows).square().sum(1)
        return not len(cancelled)


def _require_room(model: WeightModel, weighting: Weighting, points: int, room: int) -> None:
    count = len(weighting.groups) * (len(model.x) + room) * points
    require_memory(count, f"scoring {points:,} points", "use fewer points, or set components=", model.x.device)


class ExactVariance:
    """The predictive variance at each candidate."""

    def __init__(self, model: WeightModel, weighting: Weighting, room: int) -> None:
        self._model = model
        self._weighting = weighting
        self._room = room

    def offer(self, candidates: Tensor) -> None:
        _require_room(self._model, self._weighting, len(candidates), self._room)
        self._groups = [_Candidates(self._model, index, candidates, self._room) for index in self._weighting.groups]
        self._weights = self._weighting.at(candidates)

    def scores(self) -> Tensor:
        return (self._weights * torch.stack([group.shares for group in self._groups])).sum(0)

    def add(self, pick: int) -> None:
        for group in self._groups:
            group.add(pick, group.covariance(group, slice(pick, pick + 1))[0])


class ExactIMSPE:
    """The fall in the mean predictive variance over integration points (I, d) that each candidate would bring."""

    def __init__(self, model: WeightModel, weighting: Weighting, points: Tensor, room: int) -> None:
        _require_room(model, weighting, len(points), room)
        self._model = model
        self._weighting = weighting
        self._room = room
        emphases = zip(weighting.groups, (weighting.at(points) / len(points)).sqrt(), strict=True)
        self._points = [_Solved(model, index, points, room, emphasis) for index, emphasis in emphases]
        self._picks: list[int] = []
        self._shortlist: list[int] = []

    def offer(self, candidates: Tensor) -> None:
        model = self._model
        size = len(candidates) * len(self._points[0].points)
        _require_room(model, self._weighting, len(candidates), self._room)
        kept = min(len(self._points), KEPT_COVARIANCES // size) if self._room else 0
        require_memory(kept * size, "IMSPE", "use fewer candidates or integration points", candidates.device)
        self._groups = [
            _Coupling(_Candidates(model, index, candidates, self._room), points, position < kept)
            for position, (index, points) in enumerate(zip(self._weighting.groups, self._points, strict=True))
        ]

    def scores(self) -> Tensor:
        return torch.stack([group.gains() for group in self._groups]).sum(0)

    def add(self, pick: int) -> None:
        if pick not in self._shortlist:
            scores = self.scores()
            scores[self._picks] = -torch.inf
            scores[pick] = torch.inf
            shortlist = scores.topk(min(_SHORTLIST, len(scores), 2 * (self._room - len(self._picks))))[1]
            for group in self._groups:
                group.prepare(shortlist)
            self._shortlist = shortlist.tolist()
        self._picks.append(pick)
        accurate = [group.add(pick, self._shortlist.index(pick)) for group in self._groups]
        self._shortlist = self._shortlist if all(accurate) else []
