"""The suggest step."""

from pathlib import Path
from typing import Any

from torchfgp import acquisition
from torchfgp.cli import _data
from torchfgp.cli._job import Job
from torchfgp.cli._settings import Settings
from torchfgp.io import write_table


def suggest(job: Job, emulator: Any, posterior: Any, settings: Settings, out: Path) -> None:
    """Write the inputs of the next runs. Given a posterior, IMSPE is averaged over it."""
    keys = [key for key in ("candidates", "pending") if settings[key]]
    tables = {key: _data.read_inputs(job, settings[key], key, emulator.inputs_) for key in keys}
    job.writes(out)
    sharpen = posterior is not None and settings["criterion"] == "imspe"
    choice = acquisition.suggest(
        emulator,
        settings["n"],
        criterion=settings["criterion"],
        integration=posterior if sharpen else None,
        candidates=tables["candidates"].values if "candidates" in tables else None,
        pending=tables["pending"].values if "pending" in tables else None,
        bounds=settings["bounds"],
        seed=job.seed,
    )
    ids = tables["candidates"].ids if "candidates" in tables else None
    chosen = [ids[row] for row in choice.index.tolist()] if ids and choice.index is not None else None
    write_table(out, choice.to_pandas().reset_index(drop=True), ids=chosen)
    job.say(f"{len(choice.x)} run(s){' to sharpen the posterior' if sharpen else ''} in {out}")
