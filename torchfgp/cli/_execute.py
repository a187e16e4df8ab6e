"""Carry out a plan. A command is a plan of one step; a study has several, and ends in a report.

Options and paths are checked, and the runs are read, before torch is imported.
"""

import dataclasses
import importlib
from typing import Any

from torchfgp.cli import _data, _preflight
from torchfgp.cli._ensemble import read_ensemble
from torchfgp.cli._job import Job
from torchfgp.cli._lock import locked
from torchfgp.cli._plan import Plan, read_study


def _step(name: str) -> Any:
    """A step's module, imported only when needed, since torch, calibration and plots are slow to import."""
    return importlib.import_module(f"torchfgp.cli._{name}")


def _start(job: Job, plan: Plan) -> tuple[Any, Any]:
    """The emulator that is saved or can be fitted from files, if any, and a posterior that was saved with it."""
    steps = plan.steps
    has_runs = "fit" in steps and steps["fit"]["inputs"] is not None
    ensemble = read_ensemble(job, steps["fit"]) if has_runs else None
    if "fit" in steps and "calibrate" in steps:  # a fault in the measurements must not wait for the fit
        _data.read_each(job, steps["calibrate"]["observed"], "observed")
    fit = _step("fit")
    if plan.model is not None:
        emulator, posterior = fit.load_emulator(job, plan.model)
        fit.require_abilities(emulator, steps)
        return emulator, posterior
    emulator = fit.make(job, steps["fit"])
    fit.require_abilities(emulator, steps)
    return (None if ensemble is None else fit.fit(job, emulator, ensemble, steps["fit"], plan.place("fit"))), None


def _take_steps(job: Job, plan: Plan) -> None:
    steps = plan.steps
    emulator, posterior = _start(job, plan)
    if "simulator" in steps:
        emulator, posterior = _step("waves").run_waves(job, emulator, steps, plan.out)
    results = _step("assess").validate(job, emulator, steps["validate"], plan.out) if "validate" in steps else {}
    if "predict" in steps:
        _step("predict").predict(job, emulator, steps["predict"], plan.place("predict"))
    if "self-test" in steps:
        results["self_test"] = _step("calibrate").self_test(job, emulator, steps["self-test"], plan.place("self-test"))
    if "calibrate" in steps and "simulator" not in steps:
        posterior = _step("calibrate").calibrate(job, emulator, steps["calibrate"], plan.out)
    if "suggest" in steps:
        _step("suggest").suggest(job, emulator, posterior, steps["suggest"], plan.place("suggest"))
    if not plan.writes_one_file:
        _step("assess").report(job, emulator, results | {"posterior": posterior}, plan.title, plan.out)


def execute(job: Job, plan: Plan) -> None:
    """Take the plan's steps in order, and write the manifest."""
    if plan.command == "compile":
        _step("compile").compile_kernels(job)
        return
    _preflight.check(job, plan)
    with locked(plan.out, plan.writes_one_file):
        if plan.command == "demo":
            plan = dataclasses.replace(read_study(_step("demo").write_study(job, plan.out)), out=plan.out)
            job.folder = plan.data
        job.writes(plan.out if plan.writes_one_file else plan.manifest)
        if plan.study is not None:
            job.reads(plan.study)
        if plan.command == "design":
            _step("design").design(job, plan.steps["design"], plan.out)
        else:
            _take_steps(job, plan)
        job.write_manifest(plan.manifest, {"model": plan.model, "data": job.folder, **plan.steps})
