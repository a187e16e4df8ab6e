"""Users' own models and functions behind the emulator contract."""

import numpy as np
import pytest
import torch

import torchfgp as fgp
from torchfgp.emulators import as_emulator
from torchfgp.errors import InputError, NotFittedError, UnsupportedError

TIMES = np.linspace(0, 2, 7)
BOUNDS = {"height": (1, 3), "rate": (0.5, 2)}
X = np.array([[1.5, 1.0], [2.0, 0.7], [2.5, 1.9]])
Y = X[:, :1] * np.exp(-X[:, 1:] * TIMES)


def curves(x):
    return x[:, :1] * np.exp(-x[:, 1:] * TIMES)


class Model:
    bounds = BOUNDS

    def __init__(self, answer):
        self.answer = answer

    def predict(self, x):
        return self.answer(curves(x))


class ScikitLike:
    def predict(self, x, return_std=False):
        return (curves(x), np.full(len(x), 0.1)) if return_std else curves(x)


@pytest.mark.parametrize(
    ("function", "vectorized"),
    [
        (lambda run: run[0] * np.exp(-run[1] * TIMES), False),
        (lambda rate, height: height * np.exp(-rate * TIMES), False),
        (curves, True),
        (lambda rate, height: height[:, None] * np.exp(-np.outer(rate, TIMES)), True),
    ],
)
def test_a_function_is_an_exact_emulator(function, vectorized):
    emulator = as_emulator(function, BOUNDS, coords=TIMES, vectorized=vectorized)
    prediction = emulator.predict(X)
    np.testing.assert_allclose(prediction.mean, Y)
    assert not prediction.variance.any() and not emulator.caveats()
    assert emulator.inputs_.labels == ["height", "rate"]
    assert float(emulator.output_sd()[0]) == pytest.approx(2 / 12**0.5, rel=0.02)
    between = emulator.predict(X, coords=TIMES[:2].mean(keepdims=True)).mean
    np.testing.assert_allclose(between[:, 0], Y[:, :2].mean(1), rtol=0.06)
    assert emulator.predict(X[:0]).mean.shape == (0, 7)


@pytest.mark.parametrize(
    "make",
    [
        lambda: as_emulator(Model(lambda y: (y, np.full_like(y, 0.1)))),
        lambda: as_emulator(Model(lambda y: torch.distributions.Normal(torch.tensor(y), 0.1))),
        lambda: as_emulator(Model(lambda y: y), error_sd=0.1),
        lambda: as_emulator(ScikitLike(), BOUNDS),
    ],
)
def test_a_models_stated_error_becomes_a_normal_prediction(make):
    emulator = make()
    prediction = emulator.predict(X)
    np.testing.assert_allclose(prediction.interval(0.95)[1], Y + 0.1959964, rtol=1e-6)
    np.testing.assert_allclose(prediction.covariance().dense(1), 0.01 * np.eye(7))
    assert float((prediction.sample(400) - prediction.mean).std()) == pytest.approx(0.1, rel=0.05)
    assert not emulator.caveats()


def test_a_model_that_states_no_error_has_a_caveat():
    assert "treated as exact" in as_emulator(Model(lambda y: y)).caveats()[0]


def test_a_built_in_simulator_keeps_its_unit_cube():
    x, y = fgp.simulators.spill.ensemble(3)
    torch.testing.assert_close(as_emulator(fgp.simulators.spill).predict(x).mean, y)


def test_misuse_is_explained(tmp_path):
    for arguments, message in [
        ((curves,), "inputs of this function are not known"),
        ((curves, BOUNDS), "vectorized=True"),
        ((Model(lambda y: y.T),), "one row for each run"),
        ((Model(lambda y: (y, -y)),), "negative sd"),
        ((Model(lambda y: y * np.nan),), "no finite output"),
        ((Y,), "not a ndarray"),
        ((fgp.Emulator,), "not a type"),
    ]:
        with pytest.raises(InputError, match=message):
            as_emulator(*arguments)
    with pytest.raises(NotFittedError):
        as_emulator(fgp.Emulator())
    with pytest.raises(UnsupportedError, match="is code"):
        as_emulator(ScikitLike(), BOUNDS).save(tmp_path / "never")
