"""A simulator's noise as the data give it, without any emulator: reported with each run, or shown by repeats."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy, generator
from torchfgp.bases.rows import Rows
from torchfgp.emulators.grouped.layouts import Decomposition, Layout
from torchfgp.ensemble.reading import Ensemble
from torchfgp.ensemble.runs import deviations, merge

LEAST_FACTOR = 1e-8  # of a run's noise over the average; below it a factorisation could not tell
_DRAWS = 400
_VALUES = 2**22  # of the outputs, read at once
_KNOWN_DOF = 200.0  # how many draws a reported sd is taken to be worth


class MeasuredNoise(NamedTuple):
    """Noise in the K scores, measured at T of the distinct runs.

    Attributes:
        covariance: That of one run's scores (K, K), on average over the runs.
        variance: That of each standardised output (D,), likewise.
        beyond: The part (D,) of that which the scores miss.
        draws: Draws (C, K) of that average noise, which inform the nugget.
        drawn_at: The distinct runs (C,) that gave them.
        sites: Where it was measured (T,).
        sizes: Its variance there (T,), over the average.
        dof: The degrees of freedom (T,) of each of those.
        precision: The reciprocal (N,) of each run's own factor, if it is known.
    """

    covariance: Tensor
    variance: Tensor
    beyond: Tensor
    draws: Tensor
    drawn_at: Tensor
    sites: Tensor
    sizes: Tensor
    dof: Tensor
    precision: Tensor | None = None

    def left_out_by(self, layout: Layout) -> Tensor:
        """The variance (D,) of the noise that a layout's weights miss."""
        return _of_outputs(self.covariance, layout.source.basis - layout.mixing @ layout.basis) + self.beyond


def _of_outputs(covariance: Tensor, basis: Tensor) -> Tensor:
    """The variances (D,) of weights with a covariance (K, K) on a basis (K, D)."""
    return ((covariance @ basis) * basis).sum(0).clamp_min(0)


def independent_outputs(covariance: Tensor) -> float:
    """How many independent numbers a draw from a covariance (K, K) is worth, for the estimation of its size."""
    return float(covariance.trace().square() / covariance.square().sum().clamp_min(1e-300))


def noise_of_repeats(outputs: Rows, source: Decomposition, site: Tensor, complete: np.ndarray) -> MeasuredNoise | None:
    """From the standardised outputs of repeats that are `complete` (N,), since filled gaps differ without any noise."""
    if int(site.max()) + 1 == len(site) or not complete.any():
        return None
    usable = torch.from_numpy(complete).to(site.device)
    found = deviations(source.scores[usable], site[usable])
    if found is None:
        return None
    draws, rows = found
    sites, place, repeats = site[usable][rows].unique(return_inverse=True, return_counts=True)
    mass = 1 - 1 / repeats[place].double()  # a site's draws share out its degrees of freedom
    covariance = (draws.T * mass) @ draws / mass.sum()
    sizes = draws.new_zeros(len(sites)).index_add_(0, place, draws.square().sum(1)) / repeats / covariance.trace()
    beyond = _beyond_scores(outputs, source, site, usable & torch.isin(site, sites))
    variance = _of_outputs(covariance, source.basis) + beyond
    dof = (repeats - 1).double() * independent_outputs(covariance)
    some = slice(None, None, -(-len(draws) // _DRAWS))
    return MeasuredNoise(covariance, variance, beyond, draws[some], sites[place[some]], sites, sizes, dof)


def _beyond_scores(outputs: Rows, source: Decomposition, site: Tensor, repeated: Tensor) -> Tensor:
    """The variance (D,) between some of the `repeated` runs (N,) in what the scores miss."""
    rows = repeated.nonzero()[:, 0]
    rows = rows[site[rows].argsort(stable=True)[: max(_DRAWS, _VALUES // outputs.shape[1])]].sort().values
    missed = outputs.only(as_numpy(rows)).whole() - source.scores[rows] @ source.basis
    found = deviations(missed, site[rows])
    return torch.zeros_like(source.residual) if found is None else found[0].square().mean(0)


def known_variances(data: Ensemble) -> Tensor:
    """The variances (N, 1 or D) that the user gave, carried through any transform by its slope."""
    assert data.sd is not None
    if data.transform is None:
        return data.sd.square().nan_to_num()
    values = data.transform.inverse(data.y.whole())
    step = 1e-6 * data.sd
    slope = (data.transform.forward(values + step) - data.transform.forward(values)) / step
    variances = (slope * data.sd).square().where(data.sd > 0, 0.0)
    return variances.where(~variances.isnan(), variances.nanmean(0)).nan_to_num()  # a gap is no more precise


def known_noise(variances: Tensor, source: Decomposition, site: Tensor, seed: int) -> MeasuredNoise | None:
    """From the variances (N, D) of the standardised outputs, whose errors are taken to be independent."""
    variances = variances * (source.basis != 0).any(0)
    variance = variances.mean(0)
    if not variance.any():
        return None
    factors = (variances.sum(1) / variance.sum()).clamp_min(LEAST_FACTOR)
    spread = source.projector * variance.sqrt()
    covariance = spread @ spread.T
    normals = variance.new_tensor(generator(seed, 7).standard_normal((_DRAWS, len(covariance))))
    draws = normals / normals.square().mean(0).sqrt() * covariance.diagonal().sqrt()
    sizes = merge(factors[:, None], site)[0][:, 0]
    sites = torch.arange(len(sizes), device=site.device)
    dof = torch.full_like(sizes, _KNOWN_DOF)
    beyond = (variance - _of_outputs(covariance, source.basis)).clamp_min(0)
    return MeasuredNoise(covariance, variance, beyond, draws, sites[:0], sites, sizes, dof, 1 / factors)
