"""The emulator of a plan: loaded or fitted, and checked against what the steps will ask of it."""

import contextlib
import dataclasses
import inspect
import operator
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp import bases, emulators
from torchfgp._checks import require_device
from torchfgp.cli import _data
from torchfgp.cli._ensemble import Ensemble, labelled_outputs
from torchfgp.cli._job import Job
from torchfgp.cli._methods import METHODS
from torchfgp.cli._preflight import method_options, parse_basis
from torchfgp.cli._settings import Settings
from torchfgp.emulators.base import BaseEmulator, has_ability, require_ability
from torchfgp.errors import FileError, InputError, NotFittedError, UnsupportedError
from torchfgp.io import Table, load
from torchfgp.io._runs import equal_rows
from torchfgp.io._table import find_columns, take_rows

_BASES = {"pca": bases.PCA, "thinplate": bases.ThinPlate, "bspline": bases.BSpline}
FROM_THE_JOB = ("seed", "device", "executor")


def _read_basis(text: Any) -> Any:
    name, size = parse_basis(text)
    return bases.PCA(variance=size) if name == "pca" and size < 1 else _BASES[name](size)


def keywords_of(method: str) -> dict[str, inspect.Parameter]:
    """What a method's class takes, and the constructor that it has for this method."""
    path = METHODS[method].maker
    makers = [operator.attrgetter(name)(emulators) for name in (path.partition(".")[0], path)]
    return {key: parameter for maker in makers for key, parameter in inspect.signature(maker).parameters.items()}


def make(job: Job, settings: Settings) -> Any:
    """An unfitted emulator, from the settings of the fit step."""
    require_device(job.device)
    method = METHODS[settings["method"]]
    options = method_options(settings)
    if "basis" in options:
        options["basis"] = _read_basis(options["basis"])
    for key in options.keys() & {"categorical", "integer"}:
        options[key] = _data.as_columns(options[key] if isinstance(options[key], list) else [options[key]], None)
    shared = {key: getattr(job, key) for key in FROM_THE_JOB if key in keywords_of(settings["method"])}
    return operator.attrgetter(method.maker)(emulators)(**method.preset, **options, **shared)


def load_emulator(job: Job, path: Path) -> tuple[Any, Any]:
    """The emulator in a saved file, and the posterior if that is what the file holds."""
    saved = load(path, device=job.device)
    job.reads(path)
    posterior = None
    if not isinstance(saved, BaseEmulator):
        from torchfgp.calibration import Posterior

        if not isinstance(saved, Posterior) or len(saved.emulators) != 1:
            raise FileError(f"{path} holds a {type(saved).__name__}, not one emulator; give a file that fit wrote")
        posterior = saved
        saved = posterior.emulators[0]
    if "executor" in saved.settings():
        vars(saved)["executor"] = job.executor
    return saved, posterior


def require_abilities(emulator: Any, steps: dict[str, Settings]) -> None:
    """Refuse, before any work, a step that this kind of emulator cannot take."""
    if "simulator" in steps:
        require_ability(emulator, "gaussian_process", "[simulator]")
    if "self-test" in steps:
        require_ability(emulator, "ensemble", "a self-test")
    if "suggest" in steps and steps["suggest"]["criterion"] != "maximin":
        require_ability(emulator, "gaussian_process", f"suggest with the criterion {steps['suggest']['criterion']}")
    for key in ("folds", "groups"):
        if "validate" in steps and steps["validate"][key]:
            require_ability(emulator, "ensemble", f"validate with {key}")
    if not has_ability(emulator, "sites"):
        return
    for step in ("predict", "calibrate"):
        if step in steps and steps[step]["coords"]:
            raise UnsupportedError(f"an on-site emulator works at its own sites only; leave coords out of {step}")


def _by_site(design: Table, outputs: Any, controls: list[Any]) -> tuple[Any, list[Any], list[np.ndarray]]:
    """The sites, and each one's parameters and outputs, from one row a run."""
    width = design.values.shape[1]
    chosen = find_columns(_data.as_columns(controls, design.names), design.names, width, design.source)
    rest = [column for column in range(width) if column not in chosen]
    y = np.asarray(outputs)
    if not rest or y.size != len(design):
        raise InputError("the on-site method needs one output column, and inputs with parameters besides the controls")
    sites = design.select(chosen)
    theta = design.select(rest)
    groups = equal_rows(sites.values)
    return (
        _data.as_frame(take_rows(sites, [rows[0] for rows in groups])),
        [_data.as_frame(take_rows(theta, rows)) for rows in groups],
        [y.reshape(-1)[rows] for rows in groups],
    )


def _arguments(ensemble: Ensemble, settings: Settings) -> tuple[Any, ...]:
    """The positional arguments of the emulator's `fit`."""
    design, y, coords, _ = ensemble
    if METHODS[settings["method"]].by_site:
        return _by_site(design, y, settings["controls"])
    if isinstance(y, Table) and coords is not None:
        y = dataclasses.replace(y, dims=None, axes={})
    y, own_coords = labelled_outputs(y, design) if isinstance(y, Table) else (y, None)
    return _data.as_frame(design), y, own_coords if coords is None else coords


def fit(job: Job, emulator: Any, ensemble: Ensemble, settings: Settings, out: Path) -> Any:
    """Fit an emulator and save it. After Ctrl-C the best one so far is saved, if there is one."""
    job.writes(out)
    noise = {} if ensemble.sd is None else {"sd": ensemble.sd}
    try:
        emulator.fit(*_arguments(ensemble, settings), **noise)
    except KeyboardInterrupt:
        with contextlib.suppress(NotFittedError):
            emulator.require_fitted().save(out)
            job.show_warning(f"the fit was cut short, and {out} holds the best emulator so far")
        raise
    emulator.save(out)
    job.say(emulator.summary())
    job.say(f"emulator in {out}")
    return emulator
