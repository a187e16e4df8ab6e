"""The means of an exact GP without its variances: n operations a query in place of n^2."""

import numpy as np
import torch

from torchfgp._checks import as_numpy
from torchfgp._simd.vector import LANES
from torchfgp.calibration.arrays import Array, Constants, namespace
from torchfgp.gp import WeightModel, kernels
from torchfgp.gp.solvers.exact import as_columns, cross_correlations


class ExactMeans:
    """k' K^-1 W for each group of a model on the fast path, with K^-1 W solved once."""

    def __init__(self, model: WeightModel) -> None:
        self.groups, self.runs = model.groups, len(model.x)
        pairs = zip(model.factors.factors, model.factors.solved, strict=True)
        solved = torch.cat([torch.linalg.solve_triangular(factor.T, half, upper=True) for factor, half in pairs], 1)
        scales = as_numpy(torch.stack([group.scales for group in self.groups]))
        columns = np.stack([as_columns(as_numpy(model.x) * row) for row in scales])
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
        return cross_correlations(queries, columns, self.forms[index])[:, : self.runs]
