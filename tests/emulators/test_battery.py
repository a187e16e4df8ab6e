"""One battery of checks for every setting of the emulator."""

import copy
import random

import numpy as np
import pytest
import torch

import torchfgp as fgp
from torchfgp.errors import InputError, NotFittedError

COORDS = np.linspace(0, 1, 24)
SETTINGS = {
    "default": lambda: fgp.Emulator(),
    "local": lambda: fgp.Emulator(neighbors=25, groups="components", kernel="matern72"),
    "windows": lambda: fgp.Emulator(windows=3, kernel="gaussian", neighbors=30),
    "torch": lambda: fgp.Emulator(backend="torch", search="torch", neighbors=16, groups="shared", kernel="matern52"),
    "spline": lambda: fgp.Emulator(basis=fgp.bases.BSpline(12), kernel="matern52", search="faiss", neighbors=30),
    "flagp": lambda: fgp.Emulator.flagp(components=5, neighbors=30, subset=64),
    "vecchia": lambda: fgp.Emulator.scaled_vecchia(components=5, neighbors=30, fit_neighbors=15),
}


@pytest.fixture(scope="module", params=list(SETTINGS))
def fitted(request, curves):
    return SETTINGS[request.param]().fit(curves[1], curves[2], COORDS)


def moments(emulator, x):
    prediction = emulator.predict(x)
    return prediction.mean, prediction.variance


def test_it_predicts_well(fitted, curves):
    prediction, truth = fitted.predict(curves[3]), curves[4]
    assert prediction.mean.shape == prediction.variance.shape == truth.shape
    assert prediction.mean.dtype == torch.float64
    assert fgp.scores.rmse(prediction, truth) < 0.03 * truth.std()
    assert fgp.scores.coverage(prediction, truth) > 0.85


def test_predictions_do_not_depend_on_the_batch_or_its_order(fitted, curves):
    together = moments(fitted, curves[3])
    for rows in (np.arange(200)[::-1].copy(), [17], [3, 3, 5]):
        expected = tuple(part[rows] for part in together)
        torch.testing.assert_close(moments(fitted, curves[3][rows]), expected, rtol=1e-4, atol=1e-9)
    assert fitted.predict(np.empty((0, 3))).mean.shape == (0, 24)


def test_a_refit_forgets_repeats_itself_and_touches_nothing_else(fitted, curves):
    _, x, y, x_test, _ = curves
    x_copy, y_copy = x.copy(), y.copy()
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate(), torch.get_num_threads()
    again = copy.copy(fitted).update(x_test[:9], -y[:9])
    with torch.device("meta"):  # any tensor made without a device would fail here
        again.fit(x_copy, y_copy, COORDS)
        result = moments(again, x_test), again.predict(x_test[:2]).sample(2)
    np.testing.assert_array_equal(np.c_[x_copy, y_copy], np.c_[x, y])
    x_copy[:], y_copy[:] = 0, 0
    torch.testing.assert_close(result, (moments(fitted, x_test), fitted.predict(x_test[:2]).sample(2)), rtol=0, atol=0)
    assert torch.equal(again.runs_.y, torch.tensor(y)) and torch.equal(again.runs_.x, torch.tensor(x))
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()
    assert before[2:] == (random.getstate(), torch.get_num_threads()) and torch.get_default_dtype() == torch.float32


def test_units_of_x_and_y_do_not_matter(fitted, curves):
    _, x, y, x_test, truth = curves
    factor, offset = np.array([1e-6, 3.0, 1e5]), np.array([0.0, 1e6, -7.0])
    other = fitted.clone().fit(x * factor + offset, y * 1e-7 + 1e-5, COORDS)
    mean, variance = moments(other, x_test * factor + offset)
    expected = fitted.predict(x_test)
    assert fgp.scores.rmse((mean - 1e-5) * 1e7, expected.mean) < 0.05 * fgp.scores.rmse(expected, truth)
    assert 0.8 < (variance * 1e14 / expected.variance).median() < 1.25


def test_the_thread_count_does_not_matter(fitted, curves):
    _, x, y, x_test, truth = curves
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(2 if threads == 1 else 1)
        other = fitted.clone().fit(x, y, COORDS).predict(x_test)
    finally:
        torch.set_num_threads(threads)
    expected = fitted.predict(x_test)
    assert fgp.scores.rmse(other, expected.mean) < 0.01 * fgp.scores.rmse(expected, truth)


def test_saving_after_predicting_restores_identical_predictions(fitted, curves, tmp_path):
    expected = moments(fitted, curves[3])
    fitted.save(tmp_path / "model.fgp")
    loaded = fgp.load(tmp_path / "model.fgp")
    torch.testing.assert_close(moments(loaded, curves[3]), expected, rtol=0, atol=0)
    assert repr(loaded) == repr(fitted) and repr(loaded.summary()) == repr(fitted.summary())


def test_new_runs_shrink_the_error_there(fitted, curves):
    _, _, _, x_test, truth = curves
    grown = copy.copy(fitted).update(x_test, truth)
    assert grown.summary().runs == 290 and fitted.summary().runs == 90
    assert grown.predict(x_test).weight_variance.mean() < 0.5 * fitted.predict(x_test).weight_variance.mean()
    assert fgp.scores.rmse(grown.predict(x_test), truth) < fgp.scores.rmse(fitted.predict(x_test), truth)


def test_misuse_is_explained(fitted, curves, tmp_path):
    for use in (lambda e: e.predict(curves[3]), lambda e: e.summary(), lambda e: e.save(tmp_path / "never")):
        with pytest.raises(NotFittedError, match="call fit first"):
            use(fitted.clone())
    with pytest.raises(InputError, match=r"shape \(rows, 3\).*transpose"):
        fitted.predict(curves[3].T)
    with pytest.raises(InputError, match=r"x has NaN or infinite values in row\(s\) 1"):
        fitted.predict([[0.5, 0.5, 0.5], [0.5, np.nan, 0.5]])


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu(fitted, curves, tmp_path):
    fitted.save(tmp_path / "model.fgp")
    moved = moments(fgp.load(tmp_path / "model.fgp", device="cuda"), curves[3])
    torch.testing.assert_close(moved, moments(fitted, curves[3]), rtol=1e-3, atol=1e-7, check_device=False)
    prediction = fitted.clone(device="cuda").fit(curves[1], curves[2], COORDS).predict(curves[3])
    assert prediction.mean.is_cuda and fgp.scores.rmse(prediction, curves[4]) < 0.03 * curves[4].std()
