"""The compile command: call every compiled kernel once on a tiny problem, so that numba's cache holds them all."""

import warnings

from torchfgp import acquisition, calibration, emulators, simulators
from torchfgp._support import quiet
from torchfgp.cli._job import Job
from torchfgp.errors import FileError, TorchfgpWarning
from torchfgp.neighbors import tree_search


def compile_kernels(job: Job) -> None:
    """Go through the public methods, so that the kernels get the argument types of real use."""
    if tree_search.search.stats.cache_path is None:  # type: ignore[attr-defined]
        raise FileError("there is nowhere to keep the compiled kernels; set NUMBA_CACHE_DIR to a writable folder")
    x, y = simulators.cosine.ensemble(48, seed=0)
    runs = x[:40]
    outputs = y[:40, ::16]
    queries = x[40:]
    observed = calibration.Observations(outputs[:1], sd=1e4)  # noise that drowns the emulator's has its own kernel
    with quiet(), warnings.catch_warnings(action="ignore", category=TorchfgpWarning):
        job.say("compiling the local and exact GPs")
        local = emulators.Emulator(neighbors=8, search="tree", groups="shared").fit(runs, outputs)
        exact = emulators.Emulator(neighbors="all", groups="shared").fit(runs, outputs)
        job.say("compiling joint prediction, acquisition and calibration")
        for emulator in (local, exact):
            emulator.predict(queries, joint=True).sample(2)
            acquisition.suggest(emulator, 2, candidates=queries, integration=queries)
            calibration.calibrate(emulator, observed, sampler="metropolis", chains=2, warmup=4, draws=4)
        job.say("compiling scaled Vecchia and local SVD")
        emulators.Emulator.scaled_vecchia(neighbors=8, components=1).fit(runs, outputs).predict(queries)
        emulators.LocalSVDEmulator(neighbors=8).fit(runs, outputs).predict(queries[:2])
    job.say("every kernel is compiled")
