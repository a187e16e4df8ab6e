"""The validate step and the report."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp import analysis
from torchfgp._version import VERSION
from torchfgp.cli import _data
from torchfgp.cli._ensemble import labelled_outputs, pair
from torchfgp.cli._job import Job
from torchfgp.cli._settings import Settings
from torchfgp.emulators.base import has_ability
from torchfgp.errors import FileError
from torchfgp.io import Table, align_rows, write_table
from torchfgp.io._table import flat

_FILES_IN_REPORT = 20


def _on_test_runs(job: Job, emulator: Any, settings: Settings) -> Any:
    designs = _data.read_input_tables(job, settings["inputs"], "inputs", emulator.inputs_)
    design, outputs = pair(designs, _data.read_each(job, settings["outputs"], "outputs"))
    x = emulator.inputs_.to_frame(_data.as_inputs(design, emulator.inputs_).values)
    x = x if design.ids is None else x.set_axis(design.ids)
    if has_ability(emulator, "sites"):
        return analysis.validate(emulator, x, labelled_outputs(outputs, design)[0])
    space = emulator.outputs_
    if space.coords is None or outputs.coords is None:
        outputs = dataclasses.replace(_data.in_order_of(outputs, space.names), coords=None, dims=None, axes={})
    if not space.shape:
        outputs = dataclasses.replace(outputs, names=None)
    y, coords = labelled_outputs(outputs, design)
    is_elsewhere = outputs.coords is not None and not _same_places(outputs.coords, space.coords.cpu().numpy())
    if is_elsewhere:
        y, coords = labelled_outputs(Table(flat(outputs), coords=outputs.coords), design)
    return analysis.validate(emulator, x, y, coords=coords)


def _same_places(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two lists of points hold the same ones, along their axes in any order or direction."""
    ticks = [sorted(np.unique(column).tolist() for column in points.T) for points in (first, second)]
    return first.shape == second.shape and ticks[0] == ticks[1]


def _read_groups(job: Job, emulator: Any, source: Any) -> np.ndarray:
    """A label for each run that the fit was given, paired by id where the fit kept ids."""
    groups = _data.require_complete(_data.join_inputs(_data.read_each(job, source, "groups")))
    if groups.values[0].size != 1:
        raise FileError(f"{groups.source} has several columns; pick the one of groups, as in {groups.source}:0")
    ids = emulator.runs_.ids
    if ids is not None and groups.ids is not None:
        groups = align_rows(groups, Table(np.empty((len(ids), 1)), ids=tuple(ids), source="the emulator"))
    return groups.values.reshape(-1)


def validate(job: Job, emulator: Any, settings: Settings, out: Path) -> dict[str, Any]:
    """Score the emulator and write the scores; return the results as `report` takes them."""
    scores = job.writes(out / "validation.json")
    runs = job.writes(out / "validation.csv")
    if settings["inputs"] or settings["outputs"]:
        validation = _on_test_runs(job, emulator, settings)
    else:
        labels = _read_groups(job, emulator, settings["groups"]) if settings["groups"] else None
        validation = analysis.cross_validate(emulator, folds=settings["folds"], groups=labels, seed=job.seed)
    frame = validation.to_pandas()
    job.write_json(scores, validation.to_dict())
    write_table(runs, frame, ids=list(frame.index))
    job.say(validation)
    results = {"validation": validation}
    if settings["sobol"]:
        results["sobol"] = analysis.sobol(emulator, seed=job.seed)
        job.write_json(out / "sobol.json", results["sobol"].to_dict())
        job.say(results["sobol"])
    return results


def report(job: Job, emulator: Any, results: dict[str, Any], title: str | None, out: Path) -> None:
    """Write the HTML report, and its pictures as PNG files."""
    provenance = {"torchfgp": VERSION, "seed": str(job.seed), "device": job.device}
    provenance |= {str(file): f"sha256 {digest}" for file, digest in list(job.inputs.items())[:_FILES_IN_REPORT]}
    if len(job.inputs) > _FILES_IN_REPORT:
        provenance[f"{len(job.inputs) - _FILES_IN_REPORT} more files"] = "see manifest.json"
    files = analysis.report(
        job.writes(out / "report.html"),
        emulator,
        title=title or f"torchfgp {job.command}",
        notes=list(job.warnings),
        command=job.line or None,
        provenance=provenance,
        pictures=out / "pictures",
        seed=job.seed,
        **results,
    )
    for file in files:
        job.writes(Path(file))
    job.say(f"report in {out / 'report.html'}")
