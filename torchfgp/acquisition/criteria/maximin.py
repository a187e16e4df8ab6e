"""Distance criteria: how far each candidate is from the nearest run."""

import torch
from torch import Tensor

from torchfgp.gp.solvers.local import CHUNK
from torchfgp.neighbors import NeighborIndex

_WIDENING = 4  # how many times as many neighbours each further search takes


class Maximin:
    """Each candidate's least distance to runs (n, d), where a distance is a weighted sum of G scaled distances.

    Args:
        runs: The design so far (n, d).
        scales: The scales (G, d) of each distance, times its weight. The default is the plain distance.
    """

    def __init__(self, runs: Tensor, scales: Tensor | None = None) -> None:
        self._runs = runs
        self._scales = torch.ones_like(runs[:1]) if scales is None else scales
        self._index = NeighborIndex(runs, self._scales.sum(0, keepdim=True))

    def offer(self, candidates: Tensor) -> None:
        self._candidates = candidates
        self._distances = self._distance(candidates - self._runs[self._nearest(candidates.detach())])

    def scores(self) -> Tensor:
        return self._distances

    def add(self, pick: int) -> None:
        self._distances = torch.minimum(self._distances, self._distance(self._candidates - self._candidates[pick]))

    def _distance(self, gaps: Tensor) -> Tensor:
        """(..., d) to (...), with a finite gradient at zero."""
        return (gaps.square() @ self._scales.square().T).clamp_min(1e-300).sqrt().sum(-1)

    def _nearest(self, points: Tensor) -> Tensor:
        """Each point's nearest run (Q,).

        By the triangle inequality the distance under the summed scales is a lower bound, so a search in that one space
        is widened until no run outside it can be nearer.
        """
        if len(self._scales) == 1:
            return self._index.search(points, 1)[0, :, 0]
        nearest = torch.zeros(len(points), dtype=torch.int64, device=points.device)
        doubtful = torch.arange(len(points), dtype=torch.int64, device=points.device)
        count = _WIDENING
        while len(doubtful):
            count = min(_WIDENING * count, len(self._runs))
            left = []
            for part in doubtful.split(max(1, CHUNK // (count * max(self._scales.shape)))):
                rows = self._index.search(points[part], count)[0]
                gaps = points[part, None] - self._runs[rows]
                least, where = self._distance(gaps).min(1)
                nearest[part] = rows.gather(1, where[:, None])[:, 0]
                left.append(part[(gaps[:, -1] * self._scales.sum(0)).norm(dim=1) < least])
            doubtful = torch.cat(left) if count < len(self._runs) else doubtful[:0]
        return nearest
