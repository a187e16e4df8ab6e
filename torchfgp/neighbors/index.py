"""One interface to every neighbour search, and the rule that picks among them."""

import multiprocessing
import sys

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp._parallel import is_forked
from torchfgp.errors import InputError
from torchfgp.neighbors.flat import FaissSearch, exhaustive_search
from torchfgp.neighbors.tree import Forest, PendingSearch

SEARCHES = ("auto", "tree", "faiss", "approximate", "torch")
_MOST_ON_DEVICE = 4096  # points; measuring so few on an accelerator saves a trip to the host
_MOST_FOR_FLAT = 20_000  # points; beyond this, measuring every one is far more work than a tree's search
_FAISS_DIMENSION = 48  # effective dimensions, below which the tree prunes
_FAISS_NUMBERS = 4_000_000  # coordinates, below which the tree stays in cache


def choose_search(points: Tensor, scales: Tensor, backend: str = "auto") -> str:
    """The exact search that suits so many points (n, d), their scales (G, d) and the back end.

    The fast path takes the tree. The torch back end, which is also what an accelerator runs, takes FAISS until the
    points are so many that only the tree will do. Both take FAISS where the tree cannot prune.
    """
    if not points.is_cpu and len(points) <= _MOST_ON_DEVICE:
        return "torch"
    in_torch = backend == "torch" or not points.is_cpu
    suits_faiss = (in_torch and len(points) <= _MOST_FOR_FLAT) or _defeats_the_tree(points, scales)
    return "faiss" if suits_faiss and _faiss_is_safe() else "tree"


def _defeats_the_tree(points: Tensor, scales: Tensor) -> bool:
    """Whether the points are many, and spread over many dimensions in every scaled space."""
    if points.numel() < _FAISS_NUMBERS or points.shape[1] < _FAISS_DIMENSION:
        return False
    spread = points.var(0) * scales.square()  # (G, d)
    dimensions = spread.sum(1).square() / spread.square().sum(1).clamp_min(1e-300)
    return bool(dimensions.min() >= _FAISS_DIMENSION)


def _faiss_is_safe() -> bool:
    """FAISS brings a second OpenMP runtime, which can crash beside torch's on macOS and hang after a fork."""
    return not (sys.platform == "darwin" or is_forked() or multiprocessing.parent_process() is not None)


class NeighborIndex:
    """Nearest neighbours among points (n, d) in each of G scaled spaces (G, d).

    All searches but `"approximate"` are exact and return the same rows; ties go to the lower row.
    """

    def __init__(self, points: Tensor, scales: Tensor, search: str = "auto", backend: str = "auto") -> None:
        self.points = points.detach()
        self.scales = scales.detach()
        self.method = choose_search(self.points, self.scales, backend) if search == "auto" else search
        if self.method == "tree":
            self._forest = Forest(as_numpy(points), as_numpy(scales))
        elif self.method != "torch":
            approximate = self.method == "approximate"
            self._faiss = [FaissSearch(as_numpy(points * row), approximate=approximate) for row in scales]

    def search(
        self, queries: Tensor, count: int, *, exclude: Tensor | None = None, limit: Tensor | None = None
    ) -> Tensor:
        """Rows (G, Q, count) of each query's neighbours, nearest first, padded with -1 where there are too few.

        Args:
            queries: Unscaled points (Q, d).
            count: Neighbours for each query.
            exclude: A row (Q,) that each query must not get, or -1.
            limit: Each query gets only rows below its limit (Q,).
        """
        rows = torch.ones(len(queries), dtype=torch.int64, device=queries.device)
        exclude = -rows if exclude is None else exclude
        limit = len(self.points) * rows if limit is None else limit
        if self.method != "torch":
            found = self.search_numpy(as_numpy(queries), count, as_numpy(exclude.long()), as_numpy(limit.long()))
            return torch.from_numpy(found).to(queries.device, torch.int64)
        queries = queries.detach()
        self._check(bool(queries.isfinite().all()), queries.shape)
        return torch.stack(
            [exhaustive_search(self.points * s, queries * s, count, exclude, limit) for s in self.scales]
        )

    def search_numpy(
        self, queries: np.ndarray, count: int, exclude: np.ndarray | None = None, limit: np.ndarray | None = None
    ) -> np.ndarray:
        """`search` on C-ordered arrays, giving int32 rows."""
        return self.plan(queries, count, exclude, limit).run()

    def plan(
        self,
        queries: np.ndarray,
        count: int,
        exclude: np.ndarray | None = None,
        limit: np.ndarray | None = None,
        chains: bool = False,
    ) -> PendingSearch:
        """`search_numpy`, to be run later. Only the tree leaves anything to do.

        `chains` says that each query tends to be near the one in its place in the last call, as in MCMC. The tree then
        remembers the points around it, which gives the same rows sooner.
        """
        chains = chains and exclude is None and limit is None
        exclude = np.full(len(queries), -1) if exclude is None else exclude
        limit = np.full(len(queries), len(self.points)) if limit is None else limit
        self._check(bool(np.isfinite(queries).all()), queries.shape)
        if self.method == "tree":
            return self._forest.plan(queries, count, exclude, limit, chains)
        return PendingSearch(self._flat_search(queries, count, exclude, limit), lambda start, stop: None, 0.0)

    def _flat_search(self, queries: np.ndarray, count: int, exclude: np.ndarray, limit: np.ndarray) -> np.ndarray:
        if self.method == "torch":
            at, skip, below = (torch.from_numpy(array).to(self.points.device) for array in (queries, exclude, limit))
            return as_numpy(self.search(at, count, exclude=skip, limit=below).int())
        pairs = zip(self._faiss, as_numpy(self.scales), strict=True)
        return np.stack([index.search(queries * scales, count, exclude, limit) for index, scales in pairs])

    def _check(self, finite: bool, shape: tuple[int, ...]) -> None:
        if not finite or tuple(shape[1:]) != self.points.shape[1:]:
            raise InputError(f"queries must be finite and have shape (queries, {self.points.shape[1]})")
