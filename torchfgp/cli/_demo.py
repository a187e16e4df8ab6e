"""The demo: the working example of Hutchings et al. as files and a study, which a user can copy and change."""

from pathlib import Path

import numpy as np

from torchfgp._checks import as_numpy, generator
from torchfgp._support import atomic_path
from torchfgp.cli._job import Job
from torchfgp.io import write_table
from torchfgp.simulators import cosine

_RUNS, _NOISE_SD = 500, 0.1
_CONTROLS = np.linspace(0.1, 0.9, 5)[:, None]
_TRUTH = {"theta1": 0.35, "theta2": 0.6}
_STUDY = """\
# Repeat the demo with: torchfgp run study.toml
title = "Cosine example, with true {truth}"
seed = {seed}
out = "."

[fit]
inputs = "design.csv"
outputs = "curves.csv"

[validate]

[predict]
inputs = "queries.csv"
sd = true

[self-test]

[calibrate]
observed = "measurements.csv"
controls = "controls.csv"
sd = {sd}
"""


def write_study(job: Job, out: Path) -> Path:
    """Simulate an ensemble and five noisy experiments, and write them beside a study file that uses them."""
    assert cosine.coords is not None
    x, y = cosine.ensemble(_RUNS, seed=job.seed)
    random = generator(job.seed, 1)
    truth = as_numpy(cosine(np.c_[_CONTROLS, np.tile(list(_TRUTH.values()), (len(_CONTROLS), 1))]))
    times = [f"tau={tau!r}" for tau in cosine.coords[:, 0].tolist()]
    tables = {
        "design.csv": (x, cosine.names),
        "curves.csv": (y, times),
        "queries.csv": (random.random((10, cosine.inputs)), cosine.names),
        "measurements.csv": (truth + _NOISE_SD * random.standard_normal(truth.shape), times),
        "controls.csv": (_CONTROLS, cosine.names[: cosine.controls]),
    }
    for name, (values, names) in tables.items():
        write_table(out / name, values, names=names)
    told = " and ".join(f"{name} = {value}" for name, value in _TRUTH.items())
    with atomic_path(out / "study.toml") as scratch:
        scratch.write_text(_STUDY.format(truth=told, seed=job.seed, sd=_NOISE_SD), encoding="utf-8")
    job.say(f"{_RUNS} runs of a cosine simulator, and {len(truth)} noisy experiments with {told}")
    return out / "study.toml"
