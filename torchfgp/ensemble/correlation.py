"""How an emulator's errors are correlated across outputs, as held-out runs show it.

The weights' GPs take their errors to be independent, and what the basis leaves out to be white. Neither is so. The
correlations found here replace both, and leave the variance of every single output as it is.

Letters: T held-out runs, Q queries, R weights, D outputs, K and J modes.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, require_shapes
from torchfgp._storage import stored

_MOST_RUNS = 192
_LEAST_RUNS = 8
_TESTED_RUNS = 20  # each costs an eigendecomposition
_MOST_MODES = 40  # within the basis's span, and as many outside it
_WHITE_SHARES = np.geomspace(1e-7, 0.5, 40)
_NEGLIGIBLE = 1e-12
_TINY = 1e-300


class Factors(NamedTuple):
    """Query i's covariance: `rows' diag(variances[i]) rows + diag(diagonal[i])`."""

    rows: Tensor  # (K + J + R, D)
    variances: Tensor  # (Q, K + J + R)
    diagonal: Tensor  # (Q, D)


@stored("emulators.ErrorCorrelation")
@dataclass(frozen=True, eq=False)
class ErrorCorrelation:
    """Two correlation matrices, each `modes' modes` plus what brings its diagonal to 1.

    Attributes:
        modes: (K, D) of the errors within the basis's span, at a query whose weights have the `reference` variances.
        tail: (J, D) of what the basis leaves out.
        reference: (R,) typical variances of the weights.
        white_share: The share of every output's variance that is independent, for errors of shapes not yet seen.
    """

    modes: Tensor
    tail: Tensor
    reference: Tensor
    white_share: float

    def __post_init__(self) -> None:
        require_shapes("ErrorCorrelation", tail=(self.tail, (len(self.tail), self.modes.shape[1])))

    def moved(self, matrix: Any) -> "ErrorCorrelation":
        """The same at N other points, given the sparse (N, D) matrix that interpolates to them."""

        def move(rows: Tensor) -> Tensor:
            moved = rows.new_tensor((matrix @ as_numpy(rows).T).T.copy())
            return moved / moved.square().sum(0).clamp_min(1).sqrt()

        return dataclasses.replace(self, modes=move(self.modes), tail=move(self.tail))

    def factors(
        self, basis: Tensor, weight_variance: Tensor, residual: Tensor, tail_factor: Tensor | float = 1.0
    ) -> Factors:
        """Each query's covariance, whose diagonal is `weight_variance @ basis^2 + tail_factor * residual`.

        As much of a query's variances (Q, R) as is proportional to the reference takes the measured correlation. The
        excess keeps the correlation of the basis (R, D). The `residual` is (D,), and a `tail_factor` (Q, 1).
        """
        squares = basis.square()
        ratios = torch.where(self.reference > 0, weight_variance / self.reference.clamp_min(_TINY), torch.inf)
        common = ratios.amin(1, keepdim=True).nan_to_num(posinf=0.0)
        excess = (weight_variance - common * self.reference).clamp_min(0)
        rows = torch.cat([self.modes * (self.reference @ squares).sqrt(), self.tail * residual.sqrt(), basis])
        parts = [common.expand(-1, len(self.modes)), tail_factor * common.new_ones(len(common), len(self.tail)), excess]
        variances = (1 - self.white_share) * torch.cat(parts, 1)
        diagonal = weight_variance @ squares + tail_factor * residual - variances @ rows.square()
        return Factors(rows, variances, diagonal.clamp_min(0))


def error_correlation(
    errors: Tensor,
    weight_variance: Tensor,
    basis: Tensor,
    residual_variance: Tensor,
    inflation: Tensor,
    projector: Tensor | None = None,
) -> ErrorCorrelation | None:
    """Estimate the correlation from held-out runs; None for a scalar, or with too few runs.

    Args:
        errors: (T, D), with NaN where an output is missing.
        weight_variance: (T, R) the variances that were predicted for those runs' weights.
        basis: (R, D).
        residual_variance: (D,) what the basis leaves out.
        inflation: (D,) the factor on each output's variance.
        projector: (R, D) turns centred outputs into weights; by default by least squares.
    """
    if basis.shape[1] < 2 or len(errors) < _LEAST_RUNS or not len(basis):
        return None
    every = -(-len(errors) // _MOST_RUNS)
    errors = errors[::every].nan_to_num()
    weight_variance = weight_variance[::every]
    reference = weight_variance.mean(0)
    spanned = errors @ (torch.linalg.pinv(basis) if projector is None else projector.T) @ basis
    left_out = errors - spanned

    basis = basis * inflation.sqrt()
    residual = residual_variance * inflation
    sd = (reference @ basis.square() + residual).sqrt()
    per_sd = torch.where(sd > 0, 1 / sd, 0.0)

    def estimate(runs: Tensor | slice) -> ErrorCorrelation:
        return ErrorCorrelation(_modes(spanned[runs] * per_sd), _modes(left_out[runs] * per_sd), reference, 0.0)

    tested = torch.zeros(len(errors), dtype=torch.bool, device=errors.device)
    tested[:: max(3, len(errors) // _TESTED_RUNS)] = True
    factors = estimate(~tested).factors(basis, weight_variance[tested], residual)
    white_share = _white_share(factors, errors[tested])
    return dataclasses.replace(estimate(slice(None)), white_share=white_share)


def _modes(errors: Tensor) -> Tensor:
    """The leading rows (K, D) of a root of the correlation matrix of standardised errors (T, D)."""
    # Every run counts alike, or the few with the largest errors would decide everything.
    errors = errors / errors.norm(dim=1, keepdim=True).clamp_min(_NEGLIGIBLE)
    unit = errors / errors.norm(dim=0).clamp_min(_NEGLIGIBLE)
    values, vectors = torch.linalg.eigh(unit @ unit.T)
    count = min(_MOST_MODES, int((values > _NEGLIGIBLE * values[-1]).sum()))
    return vectors.flip(1)[:, :count].T @ unit


def _white_share(factors: Factors, errors: Tensor) -> float:
    """The least share of white variance that brings the median Mahalanobis distance of errors (T, D) to 1 an output."""
    rows, variances, diagonal = factors
    squares = rows.square()
    shares = errors.new_tensor(_WHITE_SHARES)
    distances = []
    for variance, white, error in zip(variances, diagonal, errors, strict=True):
        total = variance @ squares + white
        varies = total > 0
        per_sd = torch.where(varies, total**-0.5, 0.0)
        root = variance[: 3 * _MOST_MODES, None].sqrt() * rows[: 3 * _MOST_MODES] * per_sd
        standard = error * per_sd
        values, vectors = torch.linalg.eigh(root @ root.T)
        along = (root @ standard @ vectors).square()  # each times its eigenvalue
        typical_white = float(np.median(np.append(as_numpy((white / total)[varies]), 0)))
        floor = shares + (1 - shares) * typical_white
        gain = ((1 - shares) / floor)[:, None]
        distance = (standard @ standard - gain / (1 + gain * values.clamp_min(0)) @ along) / floor
        distances.append(as_numpy(distance) / max(1, int(varies.sum())))
    typical = np.median(distances, 0)
    return float(_WHITE_SHARES[np.argmax(typical <= max(1, typical.min()))])
