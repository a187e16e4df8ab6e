"""The means of an exact GP without its variances: n operations a query in place of n^2."""

import numpy as np
import torch

from torchfgp._checks import as_numpy
from torchfgp._parallel import run_ranges
from torchfgp._simd.cholesky import correlate
from torchfgp._simd.compile import compiled
from torchfgp._simd.vector import LANES, fma, load, splat, store
from torchfgp.calibration.arrays import Array, Constants, namespace
from torchfgp.gp import WeightModel, kernels

_BLOCK = 32  # `correlate` works on whole blocks of this many numbers


class ExactMeans:
    """k' K^-1 W for each group of a model on the fast path, with K^-1 W solved once."""

    def __init__(self, model: WeightModel) -> None:
        self.groups, self.runs = model.groups, len(model.x)
        self.width = -(-self.runs // _BLOCK) * _BLOCK
        pairs = zip(model.factors.factors, model.factors.solved, strict=True)
        solved = torch.cat([torch.linalg.solve_triangular(factor.T, half, upper=True) for factor, half in pairs], 1)
        scales = as_numpy(torch.stack([group.scales for group in self.groups]))
        columns = np.zeros((*scales.shape, self.width))
        columns[:, :, : self.runs] = scales[:, :, None] * as_numpy(model.x).T
        self.forms = kernels.forms([group.kernel for group in self.groups]).repeat(LANES, axis=1)
        trend = None if model.trend is None else as_numpy(model.trend)
        self.constants = Constants(solved=as_numpy(solved), scales=scales, columns=columns, trend=trend)

    def __call__(self, unit: Array) -> Array:
        """(Q, R) means at (Q, d) points of the unit cube."""
        c = self.constants.like(unit)
        parts = [
            self._correlations(unit * c.scales[index], c.columns[index], index) @ c.solved[:, group.columns]
            for index, group in enumerate(self.groups)
        ]
        mean = namespace(unit).concatenate(parts, 1)
        return mean if c.trend is None else mean + c.trend[0] + unit @ c.trend[1:]

    def _correlations(self, queries: Array, columns: Array, index: int) -> Array:
        if not isinstance(queries, np.ndarray):
            return kernels.correlation(self.groups[index].kernel, queries, columns[:, : self.runs].T)
        matrix, form = np.empty((len(queries), self.width)), self.forms[index]
        run_ranges(lambda a, b: _cross(queries, columns, form, matrix, a, b), len(queries), 4 * self.width)
        return matrix[:, : self.runs]


@compiled
def _cross(
    queries: np.ndarray, columns: np.ndarray, form: np.ndarray, matrix: np.ndarray, start: int, stop: int
) -> None:
    """Fill rows of `matrix` with the correlations between scaled queries (Q, d) and scaled runs (d, width)."""
    vectors = columns.shape[1] // LANES
    for row in range(start, stop):
        for v in range(vectors):
            total = splat(0.0)
            for k in range(len(columns)):
                gap = load(columns, k * vectors + v) - splat(queries[row, k])
                total = fma(gap, gap, total)
            store(matrix[row], v, total)
        correlate(matrix[row], 0, vectors, form)
