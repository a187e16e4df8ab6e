"""The calibrate step."""

from pathlib import Path
from typing import Any

import torch

from torchfgp import calibration
from torchfgp._checks import CPU
from torchfgp._support import load_pyro
from torchfgp.calibration.likelihood.noise import StudentT
from torchfgp.cli._data import as_columns
from torchfgp.cli._job import Job, require_writable
from torchfgp.cli._observations import read_observations
from torchfgp.cli._priors import PRIORS, Family, parse_prior
from torchfgp.cli._settings import Settings
from torchfgp.io import write_table
from torchfgp.io._write import table_writer

_FILES = ("posterior.fgp", "summary.csv", "draws.csv")
_PASSED_ON = (
    "fixed",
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


def sample(job: Job, emulator: Any, settings: Settings) -> Any:
    """The posterior."""
    priors = {name: read_prior(name, value) for name, value in (settings["priors"] or {}).items()}
    return calibration.calibrate(
        emulator,
        read_observations(job, emulator, settings),
        parameters=settings["parameters"] and as_columns(settings["parameters"], emulator.inputs_.labels),
        priors=priors or None,
        noise=settings["noise"] if settings["noise_dof"] is None else StudentT(settings["noise_dof"]),
        checkpoint=settings["checkpoint"],
        executor=job.executor,
        seed=job.seed,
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
    """Write a posterior with its summary and its draws."""
    saved, summary_file, draws_file = (job.writes(out / name) for name in _FILES)
    posterior.save(saved)
    if not posterior.theta.numel():  # stopped during warm-up
        raise KeyboardInterrupt
    summary = posterior.summary()
    rows = summary.to_dict()
    with table_writer(summary_file, list(rows[summary.names[0]]), list(rows), "name") as write_rows:
        write_rows([list(row.values()) for row in rows.values()])
    draws = torch.cat([posterior.theta, *(value[..., None] for value in posterior.nuisance.values())], -1)
    chain = torch.arange(len(draws), dtype=draws.dtype, device=draws.device).repeat_interleave(draws.shape[1])
    write_table(draws_file, torch.column_stack([chain, draws.flatten(0, 1)]), names=["chain", *summary.names])
    job.say(summary)
