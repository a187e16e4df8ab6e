"""An ensemble as networks learn it, and trained networks as a mean of the weights."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._checks import as_numpy
from torchfgp.emulators.grouped.layouts import needed
from torchfgp.emulators.grouped.network.mean import NetworkMean, at_every_point
from torchfgp.emulators.grouped.network.training import Examples, Recipe, train
from torchfgp.gp import WeightModel

_MOST_RUNS = 2**18
_MOST_OUTPUTS = 80
_COORDINATE_SPREAD = 2.0  # against an input's 1, since outputs change fastest along their own domain
_NEGLIGIBLE = 1e-8  # a share of the outputs' variance
# Training magnifies any difference, so its data are rounded to a grid that hides the last bits of earlier steps.
_GRID = 2.0**-14


class Field(NamedTuple):
    """Where the outputs of a curve or field lie (D, q), and their orthonormal principal components (K, D)."""

    coords: Tensor
    axes: Tensor


class Course:
    """Inputs as the GP warped and scaled them, and the leading principal components as targets.

    Args:
        model: The plain GP.
        scores: Its runs' scores (n, K), in order of variance.
        mixing: Turns scores into its weights (K, R).
        rng: Picks the runs of a very large ensemble, and seeds the training.
    """

    def __init__(self, model: WeightModel, scores: Tensor, mixing: Tensor, rng: np.random.Generator) -> None:
        self.model = model
        self.scores = scores
        self.mixing = mixing
        self.rng = rng
        self.rows = np.sort(rng.permutation(len(scores))[:_MOST_RUNS])
        rows = torch.from_numpy(self.rows).to(scores.device)
        x = model.x[rows]
        self.centre = x.mean(0)
        spread = x.std(0)
        self.stretch = torch.where(spread > _GRID, _emphasis(model) / spread, 0.0)

        y = scores[rows, :_MOST_OUTPUTS]
        variances = y.square().mean(0)
        size = variances.sum().sqrt()
        outputs = needed(variances, _NEGLIGIBLE * float(variances.sum()))
        self.to_weights = size * mixing[:outputs]
        self.examples = Examples(_rounded((x - self.centre) * self.stretch), _rounded(y[:, :outputs] / size))
        self.trust = _rounded(trust(model)[rows]).clip(_GRID)

    def learn(self, folds: list[Tensor], each: int, recipe: Recipe) -> NetworkMean:
        """Train `each` networks without each fold of the model's rows."""
        layers = self._train(self.examples, self._trust_without(folds, each), recipe)
        return NetworkMean(layers, self.to_weights, folds, self.model.backend == "auto")

    def learn_by_point(self, folds: list[Tensor], each: int, recipe: Recipe, field: Field) -> NetworkMean:
        """The same, for networks from the inputs and an output's coordinates to that output."""
        coords = field.coords - field.coords.mean(0)
        coords = _COORDINATE_SPREAD * coords / coords.std(0).clamp_min(1e-300)
        y = self.scores[torch.from_numpy(self.rows).to(coords.device)] @ field.axes
        size = y.square().mean().sqrt()
        x = at_every_point(coords.new_tensor(self.examples.x), coords)
        examples = Examples(_rounded(x), _rounded(y.reshape(-1, 1) / size))
        layers = self._train(examples, self._trust_without(folds, each).repeat(len(coords), 1), recipe)
        return NetworkMean(layers, size * field.axes.T @ self.mixing, folds, self.model.backend == "auto", coords)

    def _trust_without(self, folds: list[Tensor], each: int) -> np.ndarray:
        """Each network's trust (K, n) in each run."""
        return np.array([self.trust * ~np.isin(self.rows, as_numpy(fold)) for fold in folds]).repeat(each, 0)

    def _train(self, examples: Examples, trust: np.ndarray, recipe: Recipe) -> list[Tensor]:
        """Trained layers, of which the first takes over the inputs' scaling."""
        device = self.model.x.device
        on_fast_path = self.model.backend == "auto" and device.type == "cpu"
        trained = train(examples, trust, recipe, self.rng, None if on_fast_path else device)
        first, *others = (layer.to(device) for layer in trained)
        inputs = len(self.centre)
        slopes = self.stretch[:, None] * first[:, :inputs]
        intercepts = first[:, -1:] - self.centre[None] @ slopes
        return [torch.cat([slopes, first[:, inputs:-1], intercepts], 1), *others]


def trust(model: WeightModel) -> Tensor:
    """Each run's weight (n,) in a squared error: 1 for a typical run, near 0 for a noisy one, and never above 2."""
    typical = model.looseness.median().clamp_min(1e-300)
    return 2 * typical / (model.looseness + typical)


def _emphasis(model: WeightModel) -> Tensor:
    """A factor (d,) for each input: the square root of its relevance, in quarter octaves, with a mean square of 1."""
    shares = torch.stack([group.scales.square() for group in model.groups])
    shares = shares / shares.sum(1, keepdim=True).clamp_min(1e-300)
    relevance = model.weights[:10_000].square().mean(0) @ shares[model.group_of] + 1e-300
    factors = torch.exp2((2 * torch.log2(relevance / relevance.max())).round() / 4)
    return factors / factors.square().mean().sqrt()


def _rounded(values: Tensor) -> np.ndarray:
    return as_numpy((values / _GRID).round_().mul_(_GRID).float())
