"""Ways in which similar tools have failed their users, where no other file is the place to test them."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgp as fgp
from torchfgp.errors import InputError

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


@pytest.mark.skipif(sys.platform != "linux", reason="forking a process with threads is usual only on Linux")
def test_a_forked_child_predicts_without_hanging():
    left_out = ("KMP_DUPLICATE_LIB_OK", "OMP_NUM_THREADS")
    environment = {name: value for name, value in os.environ.items() if name not in left_out}
    done = subprocess.run([sys.executable, "-c", FORKING], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("dtype", ["category", object])
@pytest.mark.parametrize("make", [fgp.Emulator, fgp.Emulator.scaled_vecchia, fgp.SeparableEmulator])
def test_categorical_inputs_are_refused_by_name(make, dtype):
    x = pd.DataFrame({"speed": np.arange(6.0), "alloy": pd.Series(list("ababab"), dtype=dtype)})
    with pytest.raises(InputError, match=r"'alloy' of x.*0/1 columns"):
        make().fit(x, np.arange(12.0).reshape(6, 2))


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
