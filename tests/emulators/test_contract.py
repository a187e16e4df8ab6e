"""Subclasses, saving, labels and summaries: what the contract gives to every emulator."""

import copy
import importlib
import json
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import torchfgp as fgp
from torchfgp import _storage
from torchfgp.emulators import BaseEmulator, Summary, register
from torchfgp.emulators.evidence import repeat_variance
from torchfgp.errors import DataWarning, FileError, InputError, NotFittedError, UnsupportedError

pytestmark = pytest.mark.filterwarnings("ignore::torchfgp.errors.ConvergenceWarning")  # of the short chains

X = np.random.default_rng(0).random((30, 2))
Y = np.sin(3 * X[:, :1] + np.linspace(0, 1, 8)) + X[:, 1:]


class Nearest(BaseEmulator):
    def __init__(self, sd=0.1, transform=None):
        self.sd = sd
        self.transform = transform

    def _fit(self, x, y):
        self.x_, self.y_ = x, y

    def _predict(self, x):
        return self.y_[((x[:, None] - self.x_) ** 2).sum(2).argmin(1)], self.sd


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    for package in _storage._PACKAGES:
        importlib.import_module(f"torchfgp.{package}")
    monkeypatch.setattr(_storage, "_classes", dict(_storage._classes))
    monkeypatch.setattr(_storage, "_names", dict(_storage._names))


def test_a_subclass_is_saved_only_once_it_is_registered(tmp_path):
    class Own(Nearest):
        pass

    emulator = Own(sd=0.2).fit(X, Y)
    with pytest.raises(InputError, match=r"register\('mylab.Own'\)"):
        emulator.save(tmp_path / "own.fgp")
    register("mylab.Own")(Own)
    emulator.save(tmp_path / "own.fgp")
    loaded = fgp.load(tmp_path / "own.fgp")
    assert repr(loaded) == "Own(sd=0.2)"
    np.testing.assert_array_equal(loaded.predict(X).mean, Y)


def test_loading_imports_nothing_that_a_file_names(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)
    register("planted.Own")(type("Own", (Nearest,), {}))().fit(X, Y).save(tmp_path / "own.fgp")
    del _storage._classes["planted.Own"]
    with pytest.raises(FileError, match=r"'planted.Own', which is not registered"):
        fgp.load(tmp_path / "own.fgp")
    assert "planted" not in sys.modules


def test_names_cannot_be_taken_from_other_classes():
    register("mylab.Own")(type("Own", (Nearest,), {}))
    register("mylab.Own")(type("Own", (Nearest,), {}))  # as a notebook defines it again
    for name, message in (("mylab.Own", "already"), ("emulators.Emulator", "of your own"), ("Own", "of your own")):
        with pytest.raises(InputError, match=message):
            register(name)(type("Other", (Nearest,), {}))


def test_a_subclass_of_the_default_keeps_its_parents_options_and_its_own_attributes(tmp_path):
    @register("mylab.Noted")
    class Noted(fgp.Emulator):
        def __init__(self, note="", **options):
            super().__init__(**options)
            self.note = note

    emulator = Noted("first", groups="shared", kernel="matern52").fit(X, Y)
    emulator.checked_ = True
    emulator.save(tmp_path / "noted.fgp")
    loaded = fgp.load(tmp_path / "noted.fgp")
    assert (loaded.note, loaded.kernel, loaded.checked_, loaded.clone().groups) == ("first", "matern52", True, "shared")
    assert torch.equal(loaded.predict(X).mean, emulator.predict(X).mean)


def test_a_learned_attribute_that_is_added_with_a_default_leaves_old_files_opening(tmp_path, monkeypatch):
    kind = fgp.LocalSVDEmulator
    kind().fit(X, Y).save(tmp_path / "old.fgp")
    monkeypatch.setattr(kind, "_learned", (*kind._learned, "offset_"))
    with pytest.raises(FileError, match="offset_"):
        fgp.load(tmp_path / "old.fgp")
    monkeypatch.setattr(kind, "_learned_defaults", {"offset_": 2.0})
    assert fgp.load(tmp_path / "old.fgp").offset_ == 2.0


def test_a_local_emulator_from_before_it_had_runs_remembers_them():
    with pytest.warns(DataWarning):
        state = fgp.LocalSVDEmulator().fit(X, np.where(np.arange(30)[:, None] == 1, np.nan, Y))._state()
    del state["runs_"]
    runs = fgp.LocalSVDEmulator._from_state(state).runs_
    np.testing.assert_allclose(runs.x, np.delete(X, 1, 0))
    assert runs.ids[:2] == ["0", "2"]


def test_a_subclass_works_on_the_scale_of_its_transform_and_a_failed_fit_changes_nothing():
    emulator = Nearest(transform="log").fit(X, np.exp(Y))
    np.testing.assert_allclose(emulator.predict(X).interval(0.95)[1], np.exp(Y + 0.1959964), rtol=1e-6)
    assert emulator.summary().rmse == pytest.approx(Nearest().fit(X, Y).summary().rmse)
    with pytest.raises(InputError):
        emulator.fit(X, -np.exp(Y))
    np.testing.assert_allclose(emulator.y_, Y)


def test_what_is_missing_is_named():
    with pytest.raises(NotFittedError):
        _ = Nearest().y_
    with pytest.raises(UnsupportedError, match=r"define _fit\(x, y\)"):
        BaseEmulator().fit(X, Y)
    with pytest.raises(InputError, match="standard deviations"):
        type("Bare", (Nearest,), {"_predict": lambda self, x: self.y_[: len(x)]})().fit(X, Y).predict(X)
    function = fgp.emulators.as_emulator(np.sin, [(0, 1)])
    for use in (function.summary, function.clone, lambda: function.update(X, Y), lambda: function.fit(X, Y)):
        with pytest.raises(UnsupportedError):
            use()


def test_summaries_that_were_strings_still_are():
    summary = fgp.LocalSVDEmulator(neighbors=8).fit(X, Y).summary()
    assert isinstance(summary, Summary) and summary.runs == 30 and json.dumps(summary.to_dict())
    assert ("> " + summary).startswith("> LocalSVDEmulator: 30 runs") and "Neighbourhood" in summary.splitlines()[1]
    for twin in (copy.deepcopy(summary), pickle.loads(pickle.dumps(summary))):
        assert twin == summary and twin.rmse == summary.rmse and len({twin, summary}) == 1
    assert "too few" in fgp.LocalSVDEmulator().fit(X[:2], Y[:2]).summary()


MAKERS = {
    "splines": lambda **more: fgp.SeparableEmulator(rank=20, **more),
    "tensor": lambda **more: fgp.SeparableEmulator(method="tensor", **more),
    "bayesian": lambda **more: fgp.BayesianEmulator(basis=fgp.bases.PCA(3), chains=2, warmup=5, draws=8, **more),
    "local_svd": lambda **more: fgp.LocalSVDEmulator(neighbors=30, threshold=0.9999, **more),
}


def metals(count, seed):
    """Inputs with a level, and maps with a corner that no run has."""
    random = np.random.default_rng(seed)
    ids = pd.Index([f"r{seed}-{run}" for run in range(count)], name="run")
    x = pd.DataFrame({"load": random.random(count), "metal": np.resize(["tin", "lead", "zinc"], count)}, ids)
    lat, lon = np.linspace(-1, 1, 6)[:, None], np.linspace(0, 2, 7)
    strength = x["metal"].map({"tin": 1.0, "lead": 3.0, "zinc": 1.5}).to_numpy()
    y = strength[:, None, None] * (2 + lat) + x["load"].to_numpy()[:, None, None] * lon
    y[:, :2, :3] = np.nan
    return x, xr.DataArray(y, {"run": ids, "lat": lat[:, 0], "lon": lon}, name="heat")


@pytest.mark.parametrize("name", list(MAKERS))
def test_levels_ids_axes_and_masks_hold_through_fit_update_and_saving(name, tmp_path):
    (x, y), (x_more, y_more) = metals(24, 0), metals(9, 1)
    emulator = MAKERS[name](missing=-9999).fit(x, y[::-1].fillna(-9999))
    emulator.update(x_more[["metal", "load"]], y_more.transpose("lon", "run", "lat"))
    emulator.save(tmp_path / "model.fgp")
    loaded = fgp.load(tmp_path / "model.fgp")
    assert loaded.runs_.ids == [*x.index, *x_more.index] and loaded.summary().partial_runs == 0
    x_new, truth = metals(6, 2)
    mean = loaded.predict(x_new).to_xarray()["mean"]
    assert mean.dims[1:] == ("lat", "lon")
    np.testing.assert_allclose(mean, truth, atol=0.1)  # NaN in the same places too
    with pytest.raises(InputError, match="gold"):
        loaded.predict(pd.DataFrame({"load": [0.5], "metal": ["gold"]}))


def test_on_site_surrogates_refuse_levels_and_update_only_the_sites_that_get_runs():
    with pytest.raises(InputError, match="metal"):
        fgp.OnSiteEmulator().fit([0.0, 1.0], metals(9, 0)[0], np.ones((2, 9)))
    emulator = fgp.OnSiteEmulator(missing=-1).fit([0.0, 1.0], X[:20], Y[:20, :2].T)
    with pytest.warns(DataWarning, match="1 at site 1"):
        emulator.update([X[:0], X[20:]], [Y[:0, 0], np.r_[Y[20:29, 1], -1]])
    assert [len(model.x) for model in emulator.models_] == [20, 29] and emulator.failed_ == [[], [29]]


@pytest.mark.parametrize("name", ["splines", "bayesian", "local_svd"])
def test_a_summary_is_not_flattered_by_a_sweep(name):
    def simulate(x):
        return np.sin(5 * x[:, :1] + np.linspace(0, 1, 20)) * np.cos(4 * x[:, 1:2]) + 0.1 * x[:, 2:]

    random = np.random.default_rng(1)
    x = np.c_[random.random((12, 2)).repeat(5, 0), np.tile(np.linspace(0, 1, 5), 12)]
    x_new = random.uniform(x.min(0), x.max(0), (100, 3))
    emulator = MAKERS[name]().fit(x, simulate(x))
    with warnings.catch_warnings(action="ignore", category=fgp.errors.ExtrapolationWarning):
        actual = fgp.scores.rmse(emulator.predict(x_new), simulate(x_new))
    assert emulator.summary().rmse > 0.3 * actual and "setting" in emulator.summary().held_out


def test_on_site_surrogates_say_when_their_runs_lie_on_a_grid():
    theta = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 5)]), -1).reshape(-1, 2)
    assert "site(s) 0 lie on a grid" in fgp.OnSiteEmulator().fit([0.0], theta, theta.sum(1)[None]).summary()
    assert not fgp.OnSiteEmulator().fit([0.0], X, Y[:, :1].T).caveats()


def test_an_estimated_local_nugget_covers_a_noisy_simulator():
    random = np.random.default_rng(0)
    x = random.random((500, 2))
    y = np.sin(3 * x[:, 0]) + x[:, 1] + random.normal(0, 0.1, 500)
    estimated, fixed = (
        fgp.scores.coverage(
            fgp.LocalSVDEmulator(neighbors=30, nugget=nugget).fit(x[:400], y[:400]).predict(x[400:]), y[400:]
        )
        for nugget in (None, 1e-6)
    )
    assert estimated > 0.85 and estimated > fixed


@given(st.lists(st.integers(0, 5), min_size=2, max_size=20), st.integers(0, 99))
def test_the_variance_of_repeats_is_the_pooled_one(site, seed):
    values = pd.DataFrame(np.random.default_rng(seed).normal(size=(len(site), 2)))
    values.iloc[0, 0] = np.nan
    groups = values.groupby(np.array(site))
    freedom = (groups.count() - 1).clip(lower=0)
    variance, repeats = repeat_variance(torch.tensor(values.to_numpy()), torch.tensor(site))
    np.testing.assert_allclose(variance, (groups.var() * freedom).sum() / freedom.sum().clip(lower=1), atol=1e-12)
    assert repeats == len(site) - len(set(site))
