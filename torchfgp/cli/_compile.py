"""The compile command: call every compiled kernel once on a tiny problem, so that numba's cache holds them all."""

import warnings

import numpy as np
import torch

from torchfgp import acquisition, calibration, emulators, simulators
from torchfgp._checks import generator
from torchfgp._simd.compile import cache_failures
from torchfgp._support import quiet
from torchfgp.cli._job import Job
from torchfgp.emulators.grouped.network import fast, training
from torchfgp.emulators.grouped.network.mean import NetworkMean
from torchfgp.errors import FileError, TorchfgpWarning
from torchfgp.neighbors import tree_search


def _compile_networks(x: np.ndarray, y: np.ndarray) -> None:
    """Train one for a step and evaluate it, since a fit tries networks only on hundreds of runs."""
    recipe = training.Recipe(steps=1, batch=fast.BLOCK)
    layers = training.train(training.Examples(x, y), np.ones((1, len(x))), recipe, generator(0), None)
    NetworkMean(layers, torch.eye(y.shape[1], dtype=torch.float64), [torch.arange(1)])(x)


def compile_kernels(job: Job) -> None:
    """Go through the public methods, so that the kernels get the argument types of real use."""
    if tree_search.search.stats.cache_path is None:  # type: ignore[attr-defined]
        raise FileError("there is nowhere to keep the compiled kernels; set NUMBA_CACHE_DIR to a writable folder")
    x, y = simulators.cosine.ensemble(48, seed=0)
    runs = x[:40]
    outputs = y[:40, ::16]
    queries = x[40:]
    drowned = calibration.Observations(outputs[:1], sd=1e4)  # noise that drowns the emulator's has its own kernel
    several = calibration.Observations(outputs[:2], runs[:2, :1], sd=0.01)  # and so have errors that experiments share
    with quiet(), warnings.catch_warnings(action="ignore", category=TorchfgpWarning):
        job.say("compiling the local and exact GPs")
        local = emulators.Emulator(neighbors=8, search="tree", groups="shared").fit(runs, outputs)
        exact = emulators.Emulator(neighbors="all", groups="shared").fit(runs, outputs)
        job.say("compiling joint prediction, acquisition and calibration")
        for emulator in (local, exact):
            emulator.predict(queries, joint=True).sample(2)
            acquisition.suggest(emulator, 2, candidates=queries, integration=queries)
            for observed, parameters in ((drowned, None), (several, [1, 2])):
                calibration.calibrate(
                    emulator, observed, parameters=parameters, sampler="metropolis", chains=2, warmup=4, draws=4
                )
        job.say("compiling scaled Vecchia and local SVD")
        emulators.Emulator.scaled_vecchia(neighbors=8, components=1).fit(runs, outputs).predict(queries)
        emulators.LocalSVDEmulator(neighbors=8).fit(runs, outputs).predict(queries[:2])
    job.say("compiling the networks")
    _compile_networks(runs.numpy(), outputs.numpy())
    if cache_failures:
        raise FileError(
            f"the compiled kernels could not be kept ({cache_failures[0]}); set NUMBA_CACHE_DIR to a writable folder "
            "with room"
        )
    job.say("every kernel is compiled")
