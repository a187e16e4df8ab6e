"""Training networks with SOAP (Vyas et al., 2024): their first weights, their batches and the schedule of steps."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgp._parallel import run_ranges
from torchfgp._support import progress
from torchfgp.emulators.grouped.network import fast, portable

_RATE = 0.03
_WARM_UP = 50  # steps
_MOMENT_MEMORY = 0.95
_GRAM_MEMORY = 0.9
_GRAM_INTERVAL = 2  # steps between updates of the Gram matrices
_TURN_INTERVAL = 16  # steps between updates of their eigenvectors
_STEPS_AT_ONCE = 50
_FOCUS = 0.5  # the share of a batch that is drawn in proportion to the runs' last errors


@dataclass(frozen=True)
class Recipe:
    """The size of a network and the length of its training.

    Attributes:
        steps: Steps of the optimiser.
        batch: Runs in each; a multiple of `fast.BLOCK`.
        decay: Weight decay, as a share of the learning rate.
        width: Units in each hidden layer; a multiple of `fast.ALIGNMENT`.
        depth: Hidden layers.
    """

    steps: int
    batch: int
    decay: float = 0.0
    width: int = 64
    depth: int = 5


class Examples(NamedTuple):
    """What networks learn from: inputs (n, d) and targets (n, P) of about unit size."""

    x: np.ndarray
    y: np.ndarray


def train(
    examples: Examples, trust: np.ndarray, recipe: Recipe, rng: np.random.Generator, device: torch.device | None
) -> list[Tensor]:
    """Train K networks.

    Args:
        examples: The runs.
        trust: Each run's weight (K, n) in each network's loss; a network never sees a run of weight zero.
        recipe: Their size and training.
        rng: Draws their first weights and their batches.
        device: Where to train in torch; None takes the fast path.

    Returns:
        Their layers in float64 on the CPU, as `NetworkMean` holds them.
    """
    runs, inputs = examples.x.shape
    outputs = examples.y.shape[1]
    layers = first_layers(len(trust), inputs, outputs, recipe, rng)
    x = np.zeros((runs, layers[0].shape[1]), np.float32)
    x[:, :inputs] = examples.x
    x[:, inputs] = 1
    y = np.ascontiguousarray(examples.y, np.float32)
    networks = FastNetworks(layers, x, y) if device is None else portable.Networks(layers, x, y, device)
    errors = np.ones(trust.shape, np.float32)
    steps = schedule(recipe)
    with progress("training networks", recipe.steps) as bar:
        for first in range(0, recipe.steps, _STEPS_AT_ONCE):
            settings = steps[first : first + _STEPS_AT_ONCE]
            networks.advance(*draw_batches(trust, errors, (len(settings), recipe.batch), rng), settings, errors)
            bar.update(len(settings))
    trained = [torch.from_numpy(layer.astype(np.float64)) for layer in networks.layers()]
    trained[0] = trained[0][:, : inputs + 1].contiguous()
    trained[-1] = trained[-1][:, :, :outputs].contiguous()
    return trained


def first_layers(members: int, inputs: int, outputs: int, recipe: Recipe, rng: np.random.Generator) -> list[np.ndarray]:
    """Random layers (K, units in, units out) that keep the signal's size, padded with zeros for the fast path."""
    layers = []
    for fan_in, fan_out in itertools.pairwise([inputs + 1, *[recipe.width] * recipe.depth, outputs]):
        layer = rng.standard_normal((members, fan_in, fan_out), np.float32) / np.float32(fan_in**0.5)
        layers.append(np.pad(layer, [(0, 0), (0, -fan_in % fast.ALIGNMENT), (0, -fan_out % fast.ALIGNMENT)]))
    return layers


def schedule(recipe: Recipe) -> np.ndarray:
    """Each step's settings (S, 5).

    They are the learning rate; the new gradient's share in Adam's moments; the share of the weights that decay
    leaves; the Gram matrices' memory, or zero to leave them alone; and whether to turn the axes.
    """
    count = np.arange(1, recipe.steps + 1)
    rate = _RATE * np.minimum(count / _WARM_UP, 1) * (1 - (count - 1) / recipe.steps)
    share = (1 - _MOMENT_MEMORY) / (1 - _MOMENT_MEMORY**count)
    turning = (count % _TURN_INTERVAL == 0) | (_TURN_INTERVAL % count == 0)  # more often at first
    memory = _GRAM_MEMORY * (turning | (count % _GRAM_INTERVAL == 0))
    return np.column_stack([rate, share, 1 - recipe.decay * rate, memory, turning]).astype(np.float32)


def draw_batches(
    trust: np.ndarray, errors: np.ndarray, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rows (K, S, B) and the factors on their losses, given the runs' trust and last squared errors (K, n).

    Runs with large errors are drawn more often and weighted back, which leaves the gradient unbiased and steadier.
    """
    count = shape[0] * shape[1]
    rows = np.empty((len(trust), count), np.int64)
    importance = np.empty(rows.shape, np.float32)
    for member, (weights, squared) in enumerate(zip(trust, errors, strict=True)):
        sizes = np.sqrt(np.nan_to_num(squared) + fast.TINY, dtype=np.float64)
        favour = 1 - _FOCUS + _FOCUS * sizes / np.average(sizes, weights=weights)
        cumulative = np.cumsum(weights * favour)
        evenly_spaced = (np.arange(count) + rng.uniform(0.001, 0.999)) * (cumulative[-1] / count)
        rows[member] = rng.permutation(np.searchsorted(cumulative, evenly_spaced))
        importance[member] = 1 / favour[rows[member]]
    return rows.reshape(-1, *shape), importance.reshape(-1, *shape)


class FastNetworks:
    """`portable.Networks` on the fast path."""

    def __init__(self, layers: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> None:
        self.x = x
        self.y = y
        self.sizes = np.array([x.shape[1]] + [layer.shape[2] for layer in layers])
        shape = (len(layers[0]), len(layers), fast.SLOTS, self.sizes.max() ** 2)
        self.state = fast.aligned(int(np.prod(shape)), np.empty(0, np.float32)).reshape(shape)
        for index, layer in enumerate(layers):
            _, fan_in, fan_out = layer.shape
            self.state[:, index, fast.WEIGHT, : fan_in * fan_out] = layer.reshape(len(layer), -1)
            for slot, size in ((fast.LEFT, fan_in), (fast.RIGHT, fan_out), (fast.RIGHT_T, fan_out)):
                self.state[:, index, slot, : size * size] = np.eye(size).ravel()

    def layers(self) -> list[np.ndarray]:
        """The present weights."""
        return [
            self.state[:, index, fast.WEIGHT, : fan_in * fan_out].reshape(-1, fan_in, fan_out)
            for index, (fan_in, fan_out) in enumerate(itertools.pairwise(self.sizes))
        ]

    def advance(self, batches: np.ndarray, importance: np.ndarray, schedule: np.ndarray, errors: np.ndarray) -> None:
        """As `portable.Networks.advance`, with the networks shared among threads."""

        def work(start: int, stop: int) -> None:
            for k in range(start, stop):
                fast.train(self.state[k], self.sizes, self.x, self.y, batches[k], importance[k], schedule, errors[k])

        parameters = int(self.sizes[:-1] @ self.sizes[1:])
        run_ranges(work, len(self.state), 6 * parameters * batches[0].size)
