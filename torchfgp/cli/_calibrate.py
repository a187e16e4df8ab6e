"""The calibrate step."""

from pathlib import Path
from typing import Any

import torch

from torchfgp import calibration
from torchfgp._checks import CPU
from torchfgp._support import load_pyro
from torchfgp.cli._data import as_columns
from torchfgp.cli._job import Job
from torchfgp.cli._observations import read_observations
from torchfgp.cli._settings import Settings, parse_call
from torchfgp.errors import InputError
from torchfgp.io import write_table
from torchfgp.io._write import table_writer

# name -> the Pyro distribution, and its arguments
_PRIORS = {
    "uniform": ("Uniform", "low, high"),
    "normal": ("Normal", "mean, sd"),
    "lognormal": ("LogNormal", "log_mean, log_sd"),
    "halfnormal": ("HalfNormal", "scale"),
    "halfcauchy": ("HalfCauchy", "scale"),
    "gamma": ("Gamma", "shape, rate"),
    "beta": ("Beta", "a, b"),
}
_PASSED_ON = ("fixed", "discrepancy", "sampler", "chains", "warmup", "draws", "budget", "neighbors")


def read_prior(name: str, value: Any) -> Any:
    """`[low, high]`, or text such as `normal(300, 5)`, as `calibrate` takes it."""
    if isinstance(value, list) and not any(isinstance(item, str) for item in value):
        return tuple(value)
    family, numbers = parse_call(value, f"the prior of {name}", "normal(0, 1)", _PRIORS)
    class_name, wanted = _PRIORS[family]
    try:
        if len(numbers) != len(wanted.split(",")):
            raise ValueError
        arguments = torch.tensor(numbers, dtype=torch.float64, device=CPU)
        return getattr(load_pyro().distributions, class_name)(*arguments, validate_args=True)
    except ValueError:
        raise InputError(f"the prior of {name} must be {family}({wanted}) with valid numbers, not {value!r}") from None


def calibrate(job: Job, emulator: Any, settings: Settings, out: Path) -> Any:
    """Sample the posterior, and write it with its summary and its draws."""
    observations = read_observations(job, emulator, settings)
    priors = {name: read_prior(name, value) for name, value in (settings["priors"] or {}).items()}
    saved, summary_file, draws_file = (job.writes(out / name) for name in ("posterior.fgp", "summary.csv", "draws.csv"))
    posterior = calibration.calibrate(
        emulator,
        observations,
        parameters=settings["parameters"] and as_columns(settings["parameters"], emulator.inputs_.labels),
        priors=priors or None,
        checkpoint=settings["checkpoint"],
        executor=job.executor,
        seed=job.seed,
        **{key: settings[key] for key in _PASSED_ON},
    )
    posterior.save(saved)
    if not posterior.theta.numel():  # stopped during warm-up
        raise KeyboardInterrupt
    summary = posterior.summary()
    rows = summary.to_dict()
    with table_writer(summary_file, list(rows[summary.names[0]]), list(rows), "name") as write:
        write([list(row.values()) for row in rows.values()])
    draws = torch.cat([posterior.theta, *(value[..., None] for value in posterior.nuisance.values())], -1)
    chain = torch.arange(len(draws), dtype=draws.dtype, device=draws.device).repeat_interleave(draws.shape[1])
    write_table(draws_file, torch.column_stack([chain, draws.flatten(0, 1)]), names=["chain", *summary.names])
    job.say(summary)
    return posterior
