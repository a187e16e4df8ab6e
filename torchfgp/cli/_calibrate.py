"""The calibrate and self-test steps."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfgp import calibration
from torchfgp._checks import CPU
from torchfgp._support import load_pyro
from torchfgp.calibration import recovery
from torchfgp.cli import _data
from torchfgp.cli._job import Job, require_writable
from torchfgp.cli._observations import read_observations
from torchfgp.cli._priors import PRIORS, Family, parse_prior
from torchfgp.cli._settings import FILES, Settings
from torchfgp.io import write_table
from torchfgp.io._write import table_writer

_FILES = ("posterior.fgp", "summary.csv", "draws.csv", "verdicts.json")
_PASSED_ON = (
    "discrepancy",
    "sampler",
    "chains",
    "warmup",
    "draws",
    "budget",
    "neighbors",
    "likelihood",
    "response",
)


def read_prior(name: str, value: Any) -> Any:
    """A prior as `calibrate` takes it."""
    prior = parse_prior(name, value)
    if not isinstance(prior, Family):
        return prior
    distributions = load_pyro().distributions
    arguments = torch.tensor(prior.numbers, dtype=torch.float64, device=CPU)
    if prior.name == "loguniform":
        exponent = distributions.Uniform(*arguments.log())
        return distributions.TransformedDistribution(exponent, distributions.transforms.ExpTransform())
    return getattr(distributions, PRIORS[prior.name].class_name)(*arguments, validate_args=True)


def _unknowns(emulator: Any, settings: Settings) -> Settings:
    """The keywords that say which inputs are sought, and what is known of them."""
    priors = {name: read_prior(name, value) for name, value in (settings["priors"] or {}).items()}
    parameters = settings["parameters"] and _data.as_columns(settings["parameters"], emulator.inputs_.labels)
    return {"parameters": parameters, "priors": priors or None, "fixed": settings["fixed"]}


def sample(job: Job, emulator: Any, settings: Settings) -> Any:
    """The posterior."""
    return calibration.calibrate(
        emulator,
        read_observations(job, emulator, settings),
        noise=settings["noise"] if settings["noise_dof"] is None else calibration.StudentT(settings["noise_dof"]),
        checkpoint=settings["checkpoint"],
        executor=job.executor,
        seed=job.seed,
        **_unknowns(emulator, settings),
        **{key: settings[key] for key in _PASSED_ON},
    )


def calibrate(job: Job, emulator: Any, settings: Settings, out: Path) -> Any:
    """Sample the posterior and write it."""
    for name in _FILES:
        require_writable(out / name, job.inputs)
    posterior = sample(job, emulator, settings)
    write(job, posterior, out)
    return posterior


def write(job: Job, posterior: Any, out: Path) -> None:
    """Write a posterior with its summary, its draws and its verdicts."""
    saved, summary_file, draws_file, verdicts_file = (out / name for name in _FILES)
    posterior.save(job.writes(saved))
    if not posterior.theta.numel():  # stopped during warm-up
        raise KeyboardInterrupt
    summary = posterior.summary()
    rows = summary.to_dict()
    for name, levels in summary.levels.items():
        if any(isinstance(label, str) for label in levels):  # the mean of their codes would mean nothing
            rows[name] |= dict.fromkeys(("mean", "sd", "low", "median", "high"), np.nan)
    with table_writer(job.writes(summary_file), list(rows[summary.names[0]]), list(rows), "name") as write_rows:
        write_rows([list(row.values()) for row in rows.values()])
    write_table(job.writes(draws_file), posterior.to_pandas().droplevel("draw").reset_index())
    job.write_json(verdicts_file, posterior.verdicts.to_dict() | ({"levels": summary.levels} if summary.levels else {}))
    job.say(summary)


def _planned(job: Job, emulator: Any, settings: Settings) -> Settings:
    """The controls, points and noise of measurements that have not been made yet."""
    planned = {"sd": settings["sd"]}
    if FILES.accepts(settings["sd"]):
        planned["sd"] = np.asarray(_data.read(job, settings["sd"], "sd")).squeeze()
    if settings["controls"]:
        tables = _data.read_input_tables(job, settings["controls"], "controls", emulator.inputs_)
        planned["x"] = _data.as_frame(_data.require_complete(_data.join_inputs(tables)), ids=False)
    if settings["coords"]:
        planned["coords"] = _data.read_coords(job, settings["coords"])
    return planned


def self_test(job: Job, emulator: Any, settings: Settings, out: Path) -> recovery.SelfTest:
    """Write, for each parameter, how narrow a posterior to expect and how often its interval holds the truth."""
    measurements: Settings
    if settings["observed"]:
        measurements = {"observations": read_observations(job, emulator, settings)}
    else:
        measurements = _planned(job, emulator, settings)
    job.writes(out)
    unknowns = _unknowns(emulator, settings)
    result = recovery.self_test(emulator, level=settings["level"], seed=job.seed, **measurements, **unknowns)
    frame = result.to_pandas()
    with table_writer(out, list(frame.columns), list(frame.index), "name") as write_rows:
        write_rows(frame)
    job.say(result)
    return result
