"""The design command."""

from pathlib import Path

from torchfgp import designs
from torchfgp.cli._job import Job
from torchfgp.cli._settings import Settings
from torchfgp.io import write_table


def design(job: Job, settings: Settings, out: Path) -> None:
    """Write a first design, one row a run."""
    runs = designs.from_ranges(settings["ranges"], settings["n"], seed=job.seed)
    write_table(job.writes(out), runs)
    job.say(f"{len(runs)} run(s) of {runs.shape[1]} input(s) in {out}")
