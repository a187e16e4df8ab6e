"""Emulators for the calibration tests: one in closed form, whose posteriors are known, and one that is fitted."""

import math

import numpy as np
import pytest
import torch

import torchfgp as fgp
from torchfgp.emulators.base import BaseEmulator
from torchfgp.ensemble.inputs import InputSpace
from torchfgp.ensemble.outputs import OutputSpace


class LinearModel:
    """Weights that are linear in the inputs, with variances `error * (1 + bend * u0^2)`."""

    def __init__(self, slopes, error, bend):
        self.slopes, self.error, self.bend = torch.from_numpy(slopes), torch.from_numpy(error), bend
        self.weights = torch.from_numpy((np.random.default_rng(0).random((200, len(slopes))) - 0.5) @ slopes)
        self.asked = []

    def moments(self, unit, neighbors=None):
        self.asked.append(neighbors)
        return (unit - 0.5) @ self.slopes, self.error * (1 + self.bend * unit[:, -1:] ** 2)

    def moments_numpy(self, unit, neighbors=None):
        return tuple(part.numpy() for part in self.moments(torch.from_numpy(unit), neighbors))


class LinearEmulator(BaseEmulator):
    abilities = frozenset({"weights"})

    def __init__(self, inputs_, outputs_, model_):
        self.inputs_, self.outputs_, self.model_ = inputs_, outputs_, model_


def make_linear(
    basis=(3, 12), inputs=2, error=1e-3, bend=1.0, residual=1e-3, names=None, scale=1.0, seed=0, shape=None, **outputs
):
    """An emulator on the unit cube. `basis` is an array or the shape of a random one; `scale` is the unit of y."""
    rng = np.random.default_rng(seed)
    basis = rng.normal(size=basis) if isinstance(basis, tuple) else basis
    count, size = basis.shape
    arrays = {
        "mean": scale * rng.normal(size=size),
        "basis": scale * basis,
        "residual_variance": scale**2 * residual * rng.random(size),
        "inflation": 1 + rng.random(size),
        "coords": np.linspace(0, 1, size)[:, None],
    }
    assert shape is None or math.prod(shape) == size
    zeros = torch.from_numpy(np.zeros(inputs))
    return LinearEmulator(
        inputs_=InputSpace(zeros, zeros + 1, names),
        outputs_=OutputSpace(
            (size,) if shape is None else shape, **{k: torch.from_numpy(v) for k, v in arrays.items()} | outputs
        ),
        model_=LinearModel(rng.normal(size=(inputs, count)), error * np.ones(count), bend),
    )


def normal_of(emulator, point, coords=None):
    """The mean and the dense error covariance of the outputs at one input."""
    outputs = emulator.outputs_.at(coords)
    mean, variance = (part[0] for part in emulator.model_.moments_numpy(np.array([point], dtype=float)))
    basis, spread = outputs.basis.numpy(), outputs.inflation.sqrt().numpy()
    covariance = (basis.T * variance) @ basis + np.diag(outputs.residual_variance.numpy())
    return outputs.mean.numpy() + mean @ basis, covariance * spread * spread[:, None]


@pytest.fixture(scope="session")
def linear():
    return make_linear


@pytest.fixture(scope="session")
def normal():
    return normal_of


@pytest.fixture(scope="session")
def fitted():
    """A real emulator of a small smooth simulator with one control and two parameters, and the simulator."""
    import pandas as pd

    times = np.linspace(0, 2, 15)

    def simulator(x, at=times):
        speed, decay, level = np.asarray(x, dtype=float).T[:, :, None]
        return level / 100 * np.exp(-decay * at) + np.sin(speed * at)

    unit = np.random.default_rng(0).random((80, 3))
    x = pd.DataFrame(np.array([1, 0.5, 100]) + unit * [1, 1.5, 200], columns=["speed", "decay", "level"])
    return fgp.Emulator().fit(x, simulator(x), coords=times), simulator
