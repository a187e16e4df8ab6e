"""Ways in which similar tools have failed their users, where no other file is the place to test them."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgp as fgp
from torchfgp.gp.estimation.optimize import minimize
from torchfgp.sampling import Target, sample

FORKING = """
import os, signal, sys
import numpy as np, torch
import torchfgp as fgp

torch.set_num_threads(2)
random = np.random.default_rng(0)
x, queries = random.random((1500, 3)), random.random((3000, 3))
y = np.sin(3 * x[:, :1] + x[:, 1:2] * np.linspace(0, 1, 24))
emulator = fgp.Emulator(groups="shared", kernel="matern52", ranges=0.5, nugget=1e-6, neighbors=30).fit(x, y)
expected = emulator.predict(queries).mean.numpy()  # every pool of threads is now running
assert "faiss" not in sys.modules and "KMP_DUPLICATE_LIB_OK" not in os.environ
child = os.fork()
if child == 0:
    signal.alarm(20)  # a hang ends the child
    os._exit(0 if np.allclose(emulator.predict(queries).mean.numpy(), expected) else 1)
status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
assert status == 0, "the child hung" if status == -signal.SIGALRM else f"the child ended with {status}"
"""

FORKING_WITH_FAISS = """
import faiss  # before torch, so that it keeps an OpenMP runtime of its own
import os, signal
import numpy as np, torch
from torchfgp.neighbors.index import NeighborIndex

faiss.omp_set_num_threads(2)
points = torch.from_numpy(np.random.default_rng(0).random((2500, 3)))
build = lambda: [NeighborIndex(points, torch.ones_like(points[:1]), search) for search in ("faiss", "approximate")]
indexes = build()
expected = [index.search(points, 5) for index in indexes]
child = os.fork()
if child == 0:
    signal.alarm(20)
    same = all(index.search(points, 5).equal(rows) for index, rows in zip(indexes + build(), 2 * expected))
    os._exit(0 if same and faiss.omp_get_max_threads() == 2 else 1)
assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 0
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forking a process with threads is usual only on Linux")
@pytest.mark.parametrize("script", [FORKING, FORKING_WITH_FAISS], ids=["default", "faiss"])
def test_a_forked_child_predicts_without_hanging(script):
    left_out = ("KMP_DUPLICATE_LIB_OK", "OMP_NUM_THREADS")
    environment = {name: value for name, value in os.environ.items() if name not in left_out}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("dtype", ["category", object])
@pytest.mark.parametrize("make", [fgp.Emulator.flagp, fgp.Emulator.scaled_vecchia])
def test_the_papers_estimators_take_categorical_inputs(make, dtype):
    def simulator(x):
        return np.sin(3 * x["speed"].to_numpy()) + x["alloy"].map({"tin": 0, "lead": 2, "zinc": 1}).to_numpy(float)

    def table(speeds):
        return pd.DataFrame({"speed": speeds, "alloy": pd.Series(np.resize(["tin", "lead", "zinc"], len(speeds)))})

    x = table(np.linspace(0, 1, 30)).astype({"alloy": dtype})
    new = table(np.linspace(0.2, 0.8, 7))
    np.testing.assert_allclose(make().fit(x, simulator(x)).predict(new).mean, simulator(new), atol=0.02)


@pytest.mark.parametrize("neighbors", [12, "all"])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_variances_are_not_negative_at_runs_with_unequal_noise(neighbors, backend):
    sites = np.linspace(0, 1, 30)
    x = sites.repeat(np.arange(30) % 3 * 100 + 1)  # repeats divide a run's nugget
    options = {"kernel": "gaussian", "ranges": 0.2, "nugget": 1e-12, "intervals": "model"}
    emulator = fgp.Emulator(neighbors=neighbors, backend=backend, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchfgp.gp.linalg.warn", lambda *_: None)  # whether jitter is needed depends on rounding
        variance = emulator.fit(x, np.sin(5 * x)).predict(np.r_[sites, sites + 1e-9], noise=False).variance
    assert variance.isfinite().all() and (variance >= 0).all() and variance.max() < 1e-6


def test_chains_run_without_starting_a_process(monkeypatch):
    def refuse(*_):
        raise AssertionError("a process was started")

    x = np.linspace(0, 1, 12)
    emulator = fgp.Emulator(kernel="matern52").fit(x, 2 * x + x**2)
    monkeypatch.setattr("multiprocessing.process.BaseProcess.start", refuse)
    monkeypatch.setattr(os, "fork", refuse, raising=False)
    with pytest.warns(fgp.errors.ConvergenceWarning):
        observed = fgp.Observations([1.25], sd=0.05)
        posterior = fgp.calibrate(emulator, observed, sampler="metropolis", chains=3, warmup=10, draws=8)
    assert posterior.theta.shape == (3, 8, 1) and not torch.equal(posterior.theta[0], posterior.theta[1])


@pytest.mark.parametrize("neighbors", [12, "all"])
def test_predicting_wide_outputs_forms_no_array_of_queries_by_outputs(neighbors):
    class Largest(torch.overrides.TorchFunctionMode):
        size = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    x, queries = np.linspace(0, 1, 20), np.linspace(0, 1, 7200)
    options = {"basis": fgp.bases.PCA(3), "groups": "shared", "kernel": "matern52", "neighbors": neighbors}
    emulator = fgp.Emulator(backend="torch", **options).fit(x, np.sin(x[:, None] + np.linspace(0, 3, 1000)))
    with Largest() as largest:
        prediction = emulator.predict(queries)
    assert largest.size < 7200 * 1000 / 4
    with Largest() as largest:
        assert prediction.variance.shape == (7200, 1000)
        assert prediction.covariance().dense(7).shape == (1000, 1000)
    assert largest.size == 7200 * 1000


def test_an_objective_that_is_not_finite_spoils_only_its_own_fit():
    def objective(points, which):  # the second never works; the third fails where its first step lands
        broken = (which == 1) | ((which == 2) & (points[:, 0] > 1.2))
        return np.where(broken, np.nan, 5 * (points[:, 0] - 1) ** 2), 10 * (points - 1)

    best = minimize(objective, np.full((3, 1), 0.5), np.array([-9.0]), np.array([9.0]))
    np.testing.assert_allclose(best.point[:, 0], [1, 0.5, 1], atol=1e-3)


def test_nuts_counts_a_failed_likelihood_as_a_rejection():
    def normal(u):
        return -0.5 * (u**2).sum(1)

    def failing(u):
        return 0 * u[:, 0] ** 0.5  # NaN below zero

    target = Target(1, normal, failing, lambda n, rng: rng.normal(size=(n, 1)), lambda u: normal(u) + failing(u))
    run = sample(target, sampler="nuts", chains=4, warmup=30, draws=150)
    assert run.draws.min() > 0 and run.failures > 0 and "diverged" in " ".join(run.problems)
    assert run.draws.mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.2)


@pytest.mark.parametrize(("constant", "nugget"), [(True, None), (False, None), (False, 1e-12)])
def test_scaled_vecchia_needs_no_help_with_one_input_a_constant_or_a_tiny_nugget(constant, nugget):
    def simulator(x):
        return np.full_like(x, 3.0) if constant else np.sin(9 * x)

    x, new = np.random.default_rng(0).random(200), np.linspace(0.05, 0.95, 30)
    prediction = fgp.Emulator.scaled_vecchia(nugget=nugget).fit(x, simulator(x)).predict(new)
    np.testing.assert_allclose(prediction.mean, simulator(new), atol=1e-3)
    assert prediction.variance.isfinite().all()
