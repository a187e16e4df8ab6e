"""The validate step and the report."""

from pathlib import Path
from typing import Any

from torchfgp import analysis
from torchfgp._version import VERSION
from torchfgp.cli import _data
from torchfgp.cli._job import Job
from torchfgp.cli._settings import Settings
from torchfgp.errors import FileError, InputError
from torchfgp.io import align_rows, write_table

_FILES_IN_REPORT = 20


def _on_test_runs(job: Job, emulator: Any, settings: Settings) -> Any:
    if not (settings["inputs"] and settings["outputs"]) or settings["folds"] or settings["groups"]:
        raise InputError("to score test runs give both inputs and outputs, and neither folds nor groups")
    design = _data.read_inputs(job, settings["inputs"], "inputs", emulator.inputs_)
    outputs = align_rows(_data.read(job, settings["outputs"], "outputs"), design)
    space = getattr(emulator, "outputs_", None)
    coords = outputs.coords if space is not None and space.coords is not None else None
    if coords is None and space is not None:
        outputs = _data.in_order_of(outputs, space.names)
    y = (
        outputs.values[:, 0]
        if space is not None and not space.shape and outputs.values[0].size == 1
        else outputs.values
    )
    return analysis.validate(emulator, design.values, y, coords=coords)


def validate(job: Job, emulator: Any, settings: Settings, out: Path) -> dict[str, Any]:
    """Score the emulator and write the scores; return the results as `report` takes them."""
    scores, runs = job.writes(out / "validation.json"), job.writes(out / "validation.csv")
    if settings["inputs"] or settings["outputs"]:
        validation = _on_test_runs(job, emulator, settings)
    else:
        groups = settings["groups"] and _data.require_complete(_data.read(job, settings["groups"], "groups"))
        if groups is not None and groups.values[0].size != 1:
            raise FileError(f"{groups.source} has several columns; pick the one of groups, as in {groups.source}:0")
        labels = None if groups is None else groups.values.reshape(-1)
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
        provenance=provenance,
        pictures=out / "pictures",
        seed=job.seed,
        **results,
    )
    for file in files:
        job.writes(Path(file))
    job.say(f"report in {out / 'report.html'}")
