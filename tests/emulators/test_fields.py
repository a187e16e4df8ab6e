"""What the separable and the Bayesian emulators have in common."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgp as fgp
from torchfgp.bases import rows
from torchfgp.errors import ConvergenceWarning, DataWarning, InputError, NotFittedError

MAKERS = {
    "splines": lambda **more: fgp.SeparableEmulator(rank=8, **more),
    "splines, model": lambda **more: fgp.SeparableEmulator(rank=8, intervals="model", **more),
    "tensor": lambda **more: fgp.SeparableEmulator(method="tensor", **more),
    "bayesian": lambda **more: fgp.BayesianEmulator(basis=fgp.bases.PCA(4), chains=2, warmup=25, draws=8, **more),
}


@pytest.fixture(params=list(MAKERS))
def make(request):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        yield MAKERS[request.param]


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


def test_the_summary_describes_the_fit_and_is_saved(make, curves, tmp_path):
    _, x, y, x_test, truth = curves
    x, y = pd.DataFrame(x[:41], columns=["a", "b", "inert"]), y[:41].copy()
    y[3] = np.nan
    with pytest.raises(NotFittedError):
        make().summary()
    with pytest.warns(DataWarning, match="all NaN"), torch.device("meta"):
        emulator = make().fit(x, y)
    summary = emulator.summary()
    assert (summary.runs, summary.failed_rows, summary.shape, summary.noise_sd) == (40, [3], (24,), 0)
    assert summary.output_sd == pytest.approx(np.nanvar(y, 0).mean() ** 0.5)
    assert 0.3 < summary.rmse / fgp.scores.rmse(emulator.predict(x_test), truth) < 3
    if isinstance(emulator, fgp.SeparableEmulator):
        held = fgp.analysis.cross_validate(emulator)
        assert summary.rmse == pytest.approx(float(fgp.scores.rmse(held.mean, held.truth)))
    assert summary.coverage > 0.85 and 0.99 < summary.explained <= 1
    assert sum(summary.relevance.values()) == pytest.approx(1) and summary.relevance["inert"] < 0.03
    emulator.save(tmp_path / "model.fgp")
    assert fgp.load(tmp_path / "model.fgp").summary().to_dict() == summary.to_dict()


def test_an_executor_gets_blocks_of_outputs_and_of_queries_and_changes_nothing(make, curves, monkeypatch, tmp_path):
    _, x, y, _, _ = curves
    monkeypatch.setattr(rows, "BLOCK", 24)
    queries = fgp.designs.latin_hypercube(8200, 3) * 0.8 + 0.1
    here = make().fit(x[:20], y[:20]).predict(queries)
    with Counting(1) as pool:
        emulator = make(executor=pool).fit(x[:20], y[:20])
        fitting, there = pool.tasks, emulator.predict(queries)
        assert fitting > 1 and pool.tasks > fitting + 1
        assert emulator.predict(queries[:300].clone().requires_grad_()).mean.requires_grad
    torch.testing.assert_close((there.mean, there.variance), (here.mean, here.variance))
    emulator.save(tmp_path / "model.fgp")
    assert fgp.load(tmp_path / "model.fgp").executor is None
    with pytest.raises(InputError, match="executor"):
        make(executor=4)


def test_intervals_from_repeated_runs_cover_a_single_new_run(make):
    random, times, sd = np.random.default_rng(0), np.linspace(0, 1, 24), 0.05

    def simulate(x):
        return np.sin(2 * x + times) + sd * random.normal(size=(len(x), 24))

    x, x_test = np.linspace(0, 1, 20).repeat(9)[:, None], random.random((300, 1))
    with pytest.warns(DataWarning, match="different outputs"):
        emulator = make(scaling="overall").fit(x, simulate(x))
    prediction = emulator.predict(x_test)
    assert 0.92 < fgp.scores.coverage(prediction, simulate(x_test)) < 0.995
    assert emulator.summary().noise_sd == pytest.approx(sd, rel=0.04)


def test_a_partial_repeat_of_a_deterministic_run_is_not_noise(curves):
    x, y = curves[1][:30], curves[2][:30]
    gappy = np.r_[y, y[:4]]
    gappy[30:, 10:] = np.nan
    with pytest.warns(DataWarning, match="filled in"):
        emulator = MAKERS["splines"]().fit(np.r_[x, x[:4]], gappy)
    assert (emulator.summary().noise_sd, emulator.summary().partial_runs) == (0, 4)
    whole = MAKERS["splines"]().fit(np.r_[x, x[:4]], np.r_[y, y[:4]])
    assert emulator.summary().rmse == pytest.approx(whole.summary().rmse, rel=0.2)


def test_repeats_reveal_noise_that_lies_within_the_basis(make):
    random, times = np.random.default_rng(0), np.linspace(0, 1, 12)

    def simulate(x):
        return np.sin(4 * x[:, :1] + 2 * times) + x[:, 1:] ** 2 * times + random.normal(0, 0.1, (len(x), 1))

    x = random.random((8, 2)).repeat(12, 0)
    with pytest.warns(DataWarning, match="different outputs"):
        emulator = make().fit(x, simulate(x))
    assert fgp.scores.coverage(emulator.predict(x.repeat(5, 0)), simulate(x.repeat(5, 0))) > 0.9
