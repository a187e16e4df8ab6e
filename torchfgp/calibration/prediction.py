"""Calibrated predictions: a mixture over posterior draws of normal distributions, kept in factored form."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import generator, require_count, require_fraction, require_memory
from torchfgp.calibration.arrays import tensor
from torchfgp.emulators.prediction import Labelled, Queries, mapped_moments
from torchfgp.ensemble.outputs import OutputSpace
from torchfgp.ensemble.transforms import Transform

_CHUNK = 2**21  # numbers in one (draws, queries, outputs) working array
Normal = Callable[..., Tensor]


@dataclass(frozen=True)
class BasisPart:
    """Normal weights on a basis for each of S posterior draws and Q queries: the emulator or the discrepancy.

    Attributes:
        mean: (S, Q, R) means of the weights.
        root: (S, Q, R) standard deviations of independent weights, or (S, Q, R, R) with `root @ root.mT` their
            covariance.
        basis: (R, D).
        offset: (D,) added to the mean, if given.
        spread: (D,) multiplies the error of the weights at each output, if given.
        residual: (D,) further variance, independent between outputs, if given.
    """

    mean: Tensor
    root: Tensor
    basis: Tensor
    offset: Tensor | None = None
    spread: Tensor | None = None
    residual: Tensor | None = None

    def moments(self, queries: slice, outputs: slice) -> tuple[Tensor, Tensor]:
        """(S, queries, outputs) means and variances."""
        basis, root = self.basis[:, outputs], self.root[:, queries]
        mean = self.mean[:, queries] @ basis
        variance = root.square() @ basis.square() if root.ndim == 3 else (root.mT @ basis).square().sum(-2)
        mean = mean if self.offset is None else mean + self.offset[outputs]
        variance = variance if self.spread is None else variance * self.spread[outputs].square()
        return mean, variance if self.residual is None else variance + self.residual[outputs]

    def sample(self, draws: Tensor, normal: Normal) -> Tensor:
        """(count, Q, D) samples, one for each of the (count,) posterior draws named."""
        root, z = self.root[draws], normal(len(draws), *self.mean.shape[1:])
        error = (root * z if root.ndim == 3 else (root @ z[..., None])[..., 0]) @ self.basis
        values = self.mean[draws] @ self.basis + (error if self.spread is None else error * self.spread)
        values = values if self.offset is None else values + self.offset
        return values if self.residual is None else values + self.residual.sqrt() * normal(*values.shape)


@dataclass(frozen=True)
class NoisePart:
    """Measurement noise, with variance `known + inferred @ share`.

    Attributes:
        known: (Q, D) known variance.
        inferred: (S, B) variance of each block of outputs in each posterior draw; B may be 0.
        share: (Q, B, D) how much of each block's variance each output has.
    """

    known: Tensor
    inferred: Tensor
    share: Tensor

    def moments(self, queries: slice, outputs: slice) -> tuple[Tensor, Tensor]:
        """(S, queries, outputs) means and variances."""
        variance = self.known[queries, outputs] + (self.inferred @ self.share[queries, :, outputs]).transpose(0, 1)
        return torch.zeros_like(variance), variance

    def sample(self, draws: Tensor, normal: Normal) -> Tensor:
        """(count, Q, D) samples, one for each of the (count,) posterior draws named."""
        variance = self.known + (self.inferred[draws] @ self.share).transpose(0, 1)
        return variance.sqrt() * normal(*variance.shape)


@dataclass(frozen=True)
class PointPart:
    """Independent normal outputs, with (S, Q, D) moments: an emulator that has no basis."""

    mean: Tensor
    variance: Tensor

    def moments(self, queries: slice, outputs: slice) -> tuple[Tensor, Tensor]:
        """(S, queries, outputs) means and variances."""
        return self.mean[:, queries, outputs], self.variance[:, queries, outputs]

    def sample(self, draws: Tensor, normal: Normal) -> Tensor:
        """(count, Q, D) samples, one for each of the (count,) posterior draws named."""
        return self.mean[draws] + self.variance[draws].sqrt() * normal(len(draws), *self.mean.shape[1:])


Part: TypeAlias = BasisPart | PointPart


class Mixture(Labelled):
    """The distribution of a sum of parts, averaged over posterior draws. Results have shape (queries, *shape)."""

    def __init__(
        self,
        parts: Sequence[Part | NoisePart],
        like: Tensor,
        shape: tuple[int, ...],
        transform: Transform | None = None,
        queries: Queries | None = None,
    ) -> None:
        self._parts = parts
        self._shape = tuple(shape)
        self._transform = transform
        self._draws, self._queries = like.shape[:2]
        self._device = like.device
        if queries is None:
            zero = like.new_zeros(math.prod(shape))
            queries = Queries(OutputSpace(self._shape, zero, zero[None], zero, zero + 1))
        self._asked = queries._replace(dimension="experiment")

    def _map(self, work: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Turn (S, queries, outputs) means and variances into (2, queries, outputs) results, a chunk at a time."""
        size = math.prod(self._shape)
        width = min(size, max(1, _CHUNK // self._draws))
        height = max(1, _CHUNK // (self._draws * width))
        result = torch.empty(2, self._queries, size, dtype=torch.float64, device=self._device)
        for top in range(0, self._queries, height):
            for left in range(0, size, width):
                where = slice(top, top + height), slice(left, left + width)
                means, variances = zip(*(part.moments(*where) for part in self._parts), strict=True)
                result[:, where[0], where[1]] = work(sum(means[1:], means[0]), sum(variances[1:], variances[0]))
        return self._asked.outputs.hide(result).reshape(2, self._queries, *self._shape)

    def _untransformed(self, values: Tensor) -> Tensor:
        return values if self._transform is None else self._transform.inverse(values)

    def _pool(self, mean: Tensor, variance: Tensor) -> Tensor:
        if self._transform is not None:
            mean, variance = mapped_moments(self._transform, mean, variance)
        overall = mean.mean(0)
        return torch.stack([overall, (variance + (mean - overall).square()).mean(0)])

    @functools.cached_property
    def _moments(self) -> Tensor:
        return self._map(self._pool)

    @property
    def mean(self) -> Tensor:
        """(queries, *shape) posterior mean."""
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        """(queries, *shape) posterior variance."""
        return self._moments[1]

    @property
    def median(self) -> Tensor:
        """(queries, *shape) posterior median, which is steadier than the mean under a transform."""
        return self._untransformed(self._map(lambda mean, variance: _quantile(mean, variance, 0.5))[0])

    @property
    def sd(self) -> Tensor:
        """(queries, *shape) posterior standard deviation."""
        return self.variance.sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Lower and upper (queries, *shape) bounds of the pointwise equal-tailed interval: the mixture's quantiles."""
        tail = (1 - require_fraction(level, "level")) / 2
        bounds = self._map(lambda m, v: torch.stack([_quantile(m, v, tail), -_quantile(-m, v, tail)]))
        low, high = self._untransformed(bounds).aminmax(dim=0)  # a transform may be decreasing
        return low, high

    def sample(self, count: int, *, seed: int = 0) -> Tensor:
        """(count, queries, *shape) samples. Each takes one posterior draw; given that, queries are independent."""
        count, rng = require_count(count, "count"), generator(seed)
        size = count * self._queries * math.prod(self._shape)
        require_memory(4 * size, f"{count} samples", "ask for fewer samples or queries", self._device)
        draws = tensor(np.resize(rng.permutation(self._draws), count), self._device)
        samples = [part.sample(draws, lambda *s: tensor(rng.standard_normal(s), self._device)) for part in self._parts]
        values = self._asked.outputs.hide(self._untransformed(sum(samples[1:], samples[0])))
        return values.reshape(count, self._queries, *self._shape)


def _quantile(mean: Tensor, variance: Tensor, tail: float) -> Tensor:
    """The `tail` quantile of equal mixtures of normals along axis 0, by Newton steps kept inside a bracket."""
    shape, mean, variance = mean.shape[1:], mean.flatten(1), variance.flatten(1)
    centre, total = mean.mean(0), (variance.mean(0) + mean.var(0, correction=0)).sqrt()
    z = float(torch.special.ndtri(torch.tensor(tail, dtype=torch.float64, device="cpu")))
    # A floor on each component's width keeps the distribution function smooth where only the parameters vary.
    sd = torch.maximum(variance.sqrt(), 1e-3 * total).clamp_min(1e-300)
    low, high = (mean + z * sd).aminmax(dim=0)
    value = (centre + z * total).clamp(low, high)
    open_ = (high - low > 1e-5 * total).nonzero()[:, 0]
    for _ in range(40):
        if not len(open_):
            break
        here, width = value[open_], sd[:, open_]
        score = (here - mean[:, open_]) / width
        excess = torch.special.ndtr(score).mean(0) - tail
        density = ((-0.5 * score.square()).exp() / width).mean(0) / math.sqrt(2 * math.pi)
        below = low[open_] = torch.where(excess < 0, here, low[open_])
        above = high[open_] = torch.where(excess < 0, high[open_], here)
        newton = here - excess / density
        value[open_] = torch.where((newton >= below) & (newton <= above), newton, (below + above) / 2)
        open_ = open_[(value[open_] - here).abs() > 1e-4 * total[open_]]
    return value.reshape(shape)


class CalibratedPrediction(Mixture):
    """The calibrated simulator plus the discrepancy: what the real system does, without measurement noise.

    It has `mean`, `median`, `variance`, `sd`, `interval(level)`, `sample(count, seed=)`, `to_xarray()` and
    `to_pandas()`, and so has each attribute.

    Attributes:
        emulator: The calibrated simulator alone, with the uncertainty of the parameters and of the emulator.
        discrepancy: The discrepancy alone, or None without one.
        noise: The measurement noise alone.
        measurement: The sum of all three: what a new measurement will show.

    Where the emulator transforms its outputs, the parts add on the transformed scale, and `discrepancy` and `noise`
    stay on that scale.
    """

    def __init__(
        self,
        emulator: Part,
        discrepancy: BasisPart | None,
        noise: NoisePart,
        shape: tuple[int, ...],
        transform: Transform | None = None,
        queries: Queries | None = None,
    ) -> None:
        system = [emulator] if discrepancy is None else [emulator, discrepancy]
        like = emulator.mean
        super().__init__(system, like, shape, transform, queries)
        self.emulator = Mixture([emulator], like, shape, transform, queries)
        self.discrepancy = None if discrepancy is None else Mixture([discrepancy], like, shape, None, queries)
        self.noise = Mixture([noise], like, shape, None, queries)
        self.measurement = Mixture([*system, noise], like, shape, transform, queries)
