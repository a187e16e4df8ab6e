import numpy as np
import pytest


def wave(x):
    """Curves (runs, 24) of three inputs, of which the last is inert."""
    t = np.linspace(0, 1, 24)
    return (1 + x[:, :1]) * np.sin(4 * t + 2 * x[:, 1:2]) + np.exp(-8 * (t - x[:, :1]) ** 2)


@pytest.fixture(scope="session")
def curves():
    """A simulator, 90 runs of it, and 200 test runs."""
    x, x_test = np.random.default_rng(0).random((90, 3)), np.random.default_rng(1).uniform(0.03, 0.97, (200, 3))
    x = np.round(x * 2**24) / 2**24  # so that a large offset loses no digits
    return wave, x, wave(x), x_test, wave(x_test)
