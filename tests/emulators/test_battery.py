"""One battery of checks for every class of emulator, for several settings of the default, and for a subclass."""

import copy
import random

import numpy as np
import pytest
import torch

import torchfgp as fgp
from torchfgp.errors import InputError, NotFittedError

pytestmark = pytest.mark.filterwarnings("ignore::torchfgp.errors.ConvergenceWarning")  # of the short chains

COORDS = np.linspace(0, 1, 24)


@fgp.emulators.register("tests.Polynomial")
class Polynomial(fgp.emulators.BaseEmulator):
    """A user's emulator: least squares, with the error of leaving runs out."""

    def __init__(self, degree=7):
        self.degree = degree

    def _features(self, x):
        a, b = (2 * (x - self.low_) / self.span_ - 1).T[:2]
        return np.stack([a**i * b**j for i in range(self.degree + 1) for j in range(self.degree + 1 - i)], 1)

    def _fit(self, x, y):
        self.low_, self.span_ = x.min(0), np.ptp(x, axis=0)
        features = self._features(x)
        self.inverse_ = np.linalg.pinv(features)
        self.weights_ = self.inverse_ @ y
        self.variance_ = ((y - features @ self.weights_) ** 2).sum(0) / (len(x) - features.shape[1])

    def _predict(self, x):
        features = self._features(x)
        leverage = ((features @ self.inverse_) ** 2).sum(1, keepdims=True)
        return features @ self.weights_, np.sqrt((1 + leverage) * self.variance_)


SETTINGS = {
    "default": lambda: fgp.Emulator(),
    "local": lambda: fgp.Emulator(neighbors=25, groups="components", kernel="matern72"),
    "windows": lambda: fgp.Emulator(windows=3, kernel="gaussian", neighbors=30),
    "torch": lambda: fgp.Emulator(backend="torch", search="torch", neighbors=16, groups="shared", kernel="matern52"),
    "spline": lambda: fgp.Emulator(basis=fgp.bases.BSpline(12), kernel="matern52", search="faiss", neighbors=30),
    "flagp": lambda: fgp.Emulator.flagp(components=5, neighbors=30, subset=64),
    "vecchia": lambda: fgp.Emulator.scaled_vecchia(components=5, neighbors=30, fit_neighbors=15),
    "separable": lambda: fgp.SeparableEmulator(rank=24),
    "bayesian": lambda: fgp.BayesianEmulator(basis=fgp.bases.PCA(6), chains=2, warmup=10, draws=8),
    "local_svd": lambda: fgp.LocalSVDEmulator(neighbors=30, start=25, threshold=0.999, scaled=True),
    "on_site": lambda: fgp.OnSiteEmulator(intervals="calibrated"),
    "subclass": Polynomial,
}


def fit(emulator, x, y):
    """On site, each point of the curve is a site."""
    return emulator.fit(COORDS, x, y.T) if isinstance(emulator, fgp.OnSiteEmulator) else emulator.fit(x, y, COORDS)


def update(emulator, x, y):
    return copy.copy(emulator).update(x, y.T if isinstance(emulator, fgp.OnSiteEmulator) else y)


@pytest.fixture(scope="module", params=list(SETTINGS))
def fitted(request, curves):
    return fit(SETTINGS[request.param](), curves[1], curves[2])


def moments(emulator, x):
    prediction = emulator.predict(x)
    return prediction.mean, prediction.variance


def test_it_predicts_well(fitted, curves):
    prediction, truth = fitted.predict(curves[3]), curves[4]
    assert prediction.mean.shape == prediction.variance.shape == truth.shape
    assert prediction.mean.dtype == torch.float64
    assert fgp.scores.rmse(prediction, truth) < 0.03 * truth.std()


def test_intervals_are_neither_too_narrow_nor_too_wide(fitted, curves):
    prediction, truth = fitted.predict(curves[3]), curves[4]

    def holds(factor):
        def covered(level):
            ends = (prediction.mean + factor * (end - prediction.mean) for end in prediction.interval(level))
            return float(fgp.scores.coverage(tuple(ends), truth))

        return covered(0.95) > 0.85 and covered(0.5) < 0.85

    assert [holds(1), holds(3), holds(1 / 3)] == [True, False, False]


def test_the_summary_is_borne_out_by_new_runs(fitted, curves):
    summary = fitted.summary()
    assert isinstance(summary, fgp.emulators.Summary) and summary.to_dict()["shape"] == (24,)
    assert summary.runs == len(fitted.runs_.x) and summary.noise_sd == 0
    assert summary.output_sd == pytest.approx(curves[2].var(0).mean() ** 0.5, rel=0.01)
    actual = fgp.scores.rmse(fitted.predict(curves[3]), curves[4])
    assert (
        0.5 * actual < summary.rmse < 20 * actual
    )  # the new runs avoid the edges, where a few errors outweigh the rest
    assert summary.coverage > 0.8 and f"{summary.rmse:.3g}" in str(summary)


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
    again = update(fitted, x_test[:9], -y[:9])
    with torch.device("meta"):  # any tensor made without a device would fail here
        fit(again, x_copy, y_copy)
        result = moments(again, x_test), again.predict(x_test[:2]).sample(2)
    np.testing.assert_array_equal(np.c_[x_copy, y_copy], np.c_[x, y])
    x_copy[:], y_copy[:] = 0, 0
    torch.testing.assert_close(result, (moments(fitted, x_test), fitted.predict(x_test[:2]).sample(2)), rtol=0, atol=0)
    np.testing.assert_array_equal(again.runs_.y, y.T.reshape(-1, 1) if isinstance(again, fgp.OnSiteEmulator) else y)
    np.testing.assert_allclose(again.runs_.x[: len(x), -3:], x, rtol=0, atol=1e-15)
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()
    assert before[2:] == (random.getstate(), torch.get_num_threads()) and torch.get_default_dtype() == torch.float32


def test_units_of_x_and_y_do_not_matter(fitted, curves):
    _, x, y, x_test, truth = curves
    factor, offset = np.array([1e-6, 3.0, 1e5]), np.array([0.0, 1e6, -7.0])
    other = fit(fitted.clone(), x * factor + offset, y * 1e-7 + 1e-5)
    mean, variance = moments(other, x_test * factor + offset)
    expected = fitted.predict(x_test)
    assert fgp.scores.rmse((mean - 1e-5) * 1e7, expected.mean) < 0.05 * fgp.scores.rmse(expected, truth)
    assert 0.8 < (variance * 1e14 / expected.variance).median() < 1.25


def test_the_thread_count_does_not_matter(fitted, curves):
    _, x, y, x_test, truth = curves
    if isinstance(fitted, fgp.BayesianEmulator):
        pytest.skip("thousands of small factorisations on two threads crawl on a busy machine")
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(2 if threads == 1 else 1)
        other = fit(fitted.clone(), x, y).predict(x_test)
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
    x_new, truth = curves[3][:45], curves[4][:45]
    grown = update(fitted, x_new, truth)
    assert len(grown.runs_.x) == 1.5 * len(fitted.runs_.x) == grown.summary().runs
    before, after = fitted.predict(x_new), grown.predict(x_new)
    assert after.variance.mean() < before.variance.mean()
    assert fgp.scores.rmse(after, truth) < fgp.scores.rmse(before, truth)


def test_misuse_is_explained(fitted, curves, tmp_path):
    for use in (lambda e: e.predict(curves[3]), lambda e: e.summary(), lambda e: e.save(tmp_path / "never")):
        with pytest.raises(NotFittedError, match="call fit first"):
            use(fitted.clone())
    with pytest.raises(InputError, match=r"shape \(rows, 3\).*transpose"):
        fitted.predict(curves[3].T)
    with pytest.raises(InputError, match=r"has NaN or infinite values in row\(s\) 1"):
        fitted.predict([[0.5, 0.5, 0.5], [0.5, np.nan, 0.5]])


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu(fitted, curves, tmp_path):
    if "device" not in fitted.settings():
        pytest.skip("this class works on the host")
    fitted.save(tmp_path / "model.fgp")
    moved = moments(fgp.load(tmp_path / "model.fgp", device="cuda"), curves[3])
    torch.testing.assert_close(moved, moments(fitted, curves[3]), rtol=1e-3, atol=1e-7, check_device=False)
    prediction = fit(fitted.clone(device="cuda"), curves[1], curves[2]).predict(curves[3])
    assert prediction.mean.is_cuda and fgp.scores.rmse(prediction, curves[4]) < 0.03 * curves[4].std()
