"""Analyses of users' own models, and of ensembles with patterned designs, levels, masks, noise or bad runs."""

import copy
import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from matplotlib.figure import Figure

import torchfgp as fgp
from torchfgp import analysis
from torchfgp.emulators import as_emulator
from torchfgp.errors import DataWarning, ExtrapolationWarning, InputError, UnsupportedError

RANDOM = np.random.default_rng(0).random((200, 2))


class Plane:
    def __init__(self, sd=None):
        self.sd = sd

    def predict(self, x):
        mean = x[:, 0] + 2 * x[:, 1]
        return mean if self.sd is None else (mean, self.sd)


def test_a_model_with_only_predict_is_validated_and_reported(tmp_path):
    y = Plane().predict(RANDOM) + np.random.default_rng(1).normal(0, 0.05, 200)
    honest, bold, silent = (analysis.validate(Plane(sd), RANDOM, y) for sd in (0.05, 0.01, None))
    assert honest.good and honest.scores["residual_rms"] == pytest.approx(1, abs=0.1)
    assert bold.headline == "The emulator is overconfident"
    assert silent.good and "no uncertainty" in silent.verdict and silent.to_dict()["coverage"] is None
    [path] = analysis.report(tmp_path / "report.html", Plane(), validation=silent, command="python <fit>.py")
    assert all(text in path.read_text() for text in ("treated as exact", "python &lt;fit&gt;.py", "Plane.predict"))
    with pytest.raises(UnsupportedError, match="one table of runs"):
        analysis.cross_validate(as_emulator(Plane(), [(0, 1)] * 2))


def test_sobol_indices_of_a_function_with_levels_and_whole_numbers():
    def cost(length, metal):
        return length + {"tin": 0.0, "lead": 1.0, "zinc": 0.5}[metal]

    bounds = {"length": (0, 1), "metal": ["tin", "lead", "zinc"]}
    np.testing.assert_allclose(analysis.sobol(cost, bounds=bounds, samples=4096).first, [1 / 3, 2 / 3], atol=0.03)
    fewer = analysis.sobol(as_emulator(cost, bounds), bounds={"metal": ["tin", "lead"]}, samples=512)
    np.testing.assert_allclose(fewer.total, [1 / 4, 3 / 4], atol=0.03)
    x = np.c_[RANDOM[:40, 0], np.arange(40) % 2]
    whole = analysis.sobol(fgp.Emulator(integer=[1], groups="shared").fit(x, x.sum(1)), samples=512)
    np.testing.assert_allclose(whole.total, [1 / 4, 3 / 4], atol=0.04)
    with pytest.raises(InputError, match="not finite at"):
        analysis.sobol(lambda run: run[0] if run[0] < 0.9 else np.nan, bounds=[(0, 1)], samples=64)


def test_sobol_warns_of_inputs_that_depend_on_each_other(quick):
    x = np.random.default_rng(0).dirichlet([1, 1, 1], 60)
    with pytest.warns(ExtrapolationWarning, match="depend on each other"):
        indices = analysis.sobol(fgp.Emulator(**quick).fit(x, np.sin(3 * x[:, 0]) + x[:, 1]), samples=64)
    assert "depend on each other" in repr(indices)


@pytest.mark.filterwarnings("ignore::torchfgp.errors.ExtrapolationWarning")
def test_no_analysis_is_flattered_by_a_sweep(quick):
    def simulate(x):
        return np.sin(6 * x[:, 0]) * np.cos(5 * x[:, 1]) + 0.1 * x[:, 2]

    x = np.c_[RANDOM[:15].repeat(6, 0), np.tile(np.linspace(0, 1, 6), 15)]
    emulator = fgp.Emulator(effort="quick", warp=False, **quick).fit(x, simulate(x))
    x_new = np.random.default_rng(2).uniform(x.min(0), x.max(0), (200, 3))
    actual = analysis.validate(emulator, x_new, simulate(x_new)).scores["rmse"]
    for found in (analysis.cross_validate(emulator), analysis.cross_validate(emulator, folds=2)):
        assert found.scores["rmse"] > 0.3 * actual and "setting" in found.method
        assert len(set(found.rows)) == len(found.rows)
    assert analysis.learning_curve(emulator, sizes=[60]).rmse[0] > 0.2 * actual


def test_a_transform_is_advised_only_if_a_trial_bears_it_out(quick):
    x = np.random.default_rng(0).random((140, 5))
    y = np.exp(3 * x.sum(1))
    found = analysis.validate(fgp.Emulator(**quick).fit(x[:20], y[:20]), x[20:], y[20:])
    assert not found.good and "Refit with transform='log'" in found.verdict
    y = np.sin(25 * x[:, 0] * x[:, 1]) + 1.01
    found = analysis.validate(fgp.Emulator(**quick).fit(x[:20], y[:20]), x[20:], y[20:])
    assert not found.good and "did not do clearly better" in found.verdict


def test_measured_noise_is_not_held_against_the_emulator(quick):
    x = RANDOM[:40].repeat(8, 0)
    y = x.sum(1) + np.random.default_rng(1).normal(0, 0.25, len(x))
    with pytest.warns(DataWarning, match="different outputs"):
        found = analysis.cross_validate(fgp.Emulator(**quick).fit(x, y))
    assert found.explained < 0.85 and found.good and "measured noise" in found.verdict
    assert analysis.plot_validation(found, axes=Figure())[0, 1].get_legend() is not None


def test_a_level_whose_intervals_fail_is_named():
    x = pd.DataFrame({"load": RANDOM[:, 0], "mesh": ["fine"] * 12 + ["coarse"] * 188})
    errors = np.random.default_rng(0).normal(0, 0.01, 200) * np.where(x["mesh"] == "fine", 8, 0.5)
    model = as_emulator(lambda load, mesh: load, {"load": (0, 1), "mesh": ["fine", "coarse"]}, error_sd=0.01)
    found = analysis.validate(model, x, x["load"] + errors)
    assert found.coverage()[0] > 0.93 and not found.good and "where mesh = fine" in found.verdict
    assert found.to_pandas()["mesh"].tolist() == x["mesh"].tolist()


@pytest.fixture(scope="module")
def islands(quick):
    """Maps over named axes, blank across a strait, from runs with ids of which one is corrupt."""
    ids = pd.Index([f"job-{run}" for run in range(40)], name="run")
    lat, lon = np.linspace(-20, 20, 5), np.linspace(0, 110, 12)
    y = 5 + RANDOM[:40, :1, None] * lat[:, None] / 20 + np.sin(RANDOM[:40, 1:, None] + lon / 50)
    y[7] = 0
    y[:, :, 4:8] = np.nan
    axes = {"run": ids, "lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    maps = xr.DataArray(y, axes, name="snow", attrs={"units": "m"})
    with pytest.warns(DataWarning, match="job-7"):
        return fgp.Emulator(**quick).fit(pd.DataFrame(RANDOM[:40], ids, ["a", "b"]), maps)


def test_a_map_keeps_its_mask_its_proportions_and_its_names(islands):
    indices = analysis.sobol(islands, samples=64)
    assert indices.outputs.total[:, :, 4:8].isnan().all() and indices.total.isfinite().all()
    for ax in (analysis.plot_ensemble(islands, ax=Figure()), analysis.plot_basis(islands, count=1, axes=Figure())[0]):
        cells = ax.collections[0].get_array()
        assert cells.shape == (5, 12) and (cells.mask == np.isin(np.arange(12), range(4, 8))).all()
        assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_aspect()) == ("lon (degrees_east)", "lat (degrees_north)", 1)


def test_points_that_leave_gaps_are_not_painted_over():
    grid = np.indices((12, 6)).reshape(2, -1).T * 1.0
    land = grid[(grid[:, 0] < 3) | (grid[:, 0] > 8)]
    assert analysis.plot_field(land[:, 0], land, ax=Figure()).collections[0].get_array().count() == len(land)
    scattered = np.r_[RANDOM[:100] * [0.2, 1], RANDOM[100:] * [0.2, 1] + [0.8, 0]]
    mesh = analysis.plot_field(scattered[:, 0], scattered, ax=Figure()).collections[0]._triangulation
    assert np.ptp(scattered[mesh.get_masked_triangles(), 0], axis=1).max() < 0.3


def test_the_report_names_runs_by_id(islands, tmp_path):
    found = analysis.cross_validate(islands)
    assert found.to_pandas().index[7] == found.ids[7] == "job-7"
    assert analysis.plot_held_out(found, axes=Figure())[0, 1].get_title("left") == "Worst error: run job-7"
    [path] = analysis.report(tmp_path / "report.html", islands, validation=found)
    assert "Run(s) job-7 may be corrupt" in path.read_text()


class Memory:
    """Stands in for a network: a prior mean that is zero, but exact at the runs that it trained on."""

    def __init__(self, model, trained):
        self.model, self.trained = model, trained

    def __call__(self, unit):
        points = torch.as_tensor(unit)
        distance, nearest = torch.cdist(points, self.model.x[self.trained]).min(1)
        mean = torch.where(distance[:, None] < 1e-6, self.model.weights[self.trained][nearest], 0.0)
        return mean if isinstance(unit, torch.Tensor) else mean.numpy()

    def folds(self):
        return [(self.trained[k::2], Memory(self.model, self.trained[1 - k :: 2])) for k in range(2)]


def test_a_learnt_mean_is_scored_only_on_runs_that_it_never_saw(scalar):
    emulator = copy.copy(scalar)
    emulator.model_ = scalar.model_.with_mean(Memory(scalar.model_, torch.arange(40)))
    found = analysis.cross_validate(emulator)
    assert "unseen by the network" in found.method and found.scores["rmse"] > 1e-3
    emulator.summary_ = dataclasses.replace(scalar.summary_, optimism=1.0)
    plain = analysis.cross_validate(emulator)
    emulator.summary_ = dataclasses.replace(scalar.summary_, optimism=0.5)  # the mean of the networks errs half as much
    torch.testing.assert_close(analysis.cross_validate(emulator).residuals, plain.residuals / 2)
