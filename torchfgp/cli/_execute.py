"""Carry out a plan. A command is a plan of one step; a study has several, and ends in a report."""

import dataclasses
import importlib
from pathlib import Path
from typing import Any

from torchfgp._checks import require_device
from torchfgp.cli import _data
from torchfgp.cli._job import Job
from torchfgp.cli._plan import Plan, read_study
from torchfgp.emulators.base import BaseEmulator
from torchfgp.errors import FileError
from torchfgp.io import load
from torchfgp.io._write import require_table_path

_FILE_NAMES = {"fit": "emulator.fgp", "predict": "predictions.csv", "suggest": "next.csv"}


def _step(name: str) -> Any:
    """A step's module, imported only when needed, since calibration and plots are slow to import."""
    return importlib.import_module(f"torchfgp.cli._{name}")


def _load(job: Job, path: Path) -> tuple[Any, Any]:
    """The emulator in a saved file, and the posterior if that is what the file holds."""
    saved, posterior = load(path, device=job.device), None
    job.reads(path)
    if len(getattr(saved, "emulators", ())) == 1:
        saved, posterior = saved.emulators[0], saved
    if not isinstance(saved, BaseEmulator):
        raise FileError(f"{path} holds a {type(saved).__name__}, not one emulator; give a file that fit wrote")
    if "executor" in saved.settings():
        vars(saved)["executor"] = job.executor
    return saved, posterior


def execute(job: Job, plan: Plan) -> None:
    """Take the plan's steps in order, and write the manifest."""
    if plan.command == "compile":
        _step("compile").compile_kernels(job)
        return
    require_device(job.device)
    if plan.command == "demo":
        plan = dataclasses.replace(read_study(_step("demo").write_study(job, plan.out)), out=plan.out)
        job.folder = plan.data
    steps, one_file = plan.steps, plan.command in _FILE_NAMES
    places = {step: plan.out if one_file else plan.out / name for step, name in _FILE_NAMES.items()}
    manifest = Path(f"{plan.out}.manifest.json") if one_file else plan.out / "manifest.json"
    if plan.command in ("predict", "suggest"):
        require_table_path(plan.out)
    job.writes(plan.out if one_file else manifest)
    if plan.study is not None:
        job.reads(plan.study)
    _data.require_sources(job, steps)
    if plan.model is None:
        emulator, posterior = _step("fit").fit(job, steps["fit"], places["fit"]), None
    else:
        emulator, posterior = _load(job, plan.model)
    results = _step("assess").validate(job, emulator, steps["validate"], plan.out) if "validate" in steps else {}
    if "predict" in steps:
        _step("predict").predict(job, emulator, steps["predict"], places["predict"])
    if "calibrate" in steps:
        posterior = _step("calibrate").calibrate(job, emulator, steps["calibrate"], plan.out)
    if "suggest" in steps:
        _step("suggest").suggest(job, emulator, posterior, steps["suggest"], places["suggest"])
    if not one_file:
        _step("assess").report(job, emulator, results | {"posterior": posterior}, plan.title, plan.out)
    job.write_manifest(manifest, {"model": plan.model, "data": job.folder, **steps})
