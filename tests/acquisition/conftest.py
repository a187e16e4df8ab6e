"""Small emulators that the acquisition tests share."""

import numpy as np
import pytest

import torchfgp as fgp


@pytest.fixture(scope="session")
def fitted():
    """Emulators of the cosine problem on 30 runs, by their options. Tests must not change them."""
    made = {}

    def fit(**options):
        key = repr(options)
        if key not in made:
            settings = {"groups": "separate", "basis": fgp.bases.PCA(3), "kernel": "matern52", "nugget": 1e-6}
            made[key] = fgp.Emulator(**settings | options).fit(*fgp.simulators.cosine.ensemble(30))
        return made[key]

    return fit


@pytest.fixture
def points():
    """Uniform points in the cosine problem's cube."""
    return lambda count, seed=0: np.random.default_rng(seed).random((count, 3))
