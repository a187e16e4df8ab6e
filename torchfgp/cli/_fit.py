"""The fit step."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np

from torchfgp import bases, emulators
from torchfgp._support import did_you_mean
from torchfgp.cli import _data
from torchfgp.cli._job import Job
from torchfgp.cli._settings import Settings, parse_call
from torchfgp.errors import FileError, InputError
from torchfgp.io import Table, align_rows
from torchfgp.io._table import find_columns

_BASES = {"pca": bases.PCA, "thinplate": bases.ThinPlate, "bspline": bases.BSpline}
_FROM_THE_JOB = ("seed", "device", "executor")


def _read_basis(text: Any) -> Any:
    name, numbers = parse_call(text, "basis", "pca(8)", _BASES)
    if len(numbers) != 1:
        raise InputError(f"basis takes one number, as in 'pca(8)', 'pca(0.99)' or 'thin-plate(60)', not {text!r}")
    return bases.PCA(variance=numbers[0]) if name == "pca" and numbers[0] < 1 else _BASES[name](numbers[0])


def _make(job: Job, method: str, options: Settings) -> Any:
    """An unfitted emulator."""
    makers: dict[str, tuple[Any, Settings]] = {
        "default": (emulators.Emulator, {}),
        "flagp": (emulators.Emulator.flagp, {}),
        "scaled-vecchia": (emulators.Emulator.scaled_vecchia, {}),
        "local-svd": (emulators.LocalSVDEmulator, {}),
        "thin-plate": (emulators.SeparableEmulator, {"method": "thin_plate"}),
        "tensor-product": (emulators.SeparableEmulator, {"method": "tensor"}),
        "bayesian": (emulators.BayesianEmulator, {}),
        "on-site": (emulators.OnSiteEmulator, {}),
    }
    maker, preset = makers[method]
    keywords = {
        **inspect.signature(getattr(maker, "__self__", maker)).parameters,
        **inspect.signature(maker).parameters,
    }
    known = sorted(keywords.keys() - {*_FROM_THE_JOB, *preset, "options", "estimator"})
    for key, value in options.items():
        if key not in known:
            raise InputError(f"the {method} method has no option {key!r}; {did_you_mean(key, known)}")
        if isinstance(keywords[key].default, bool) and not isinstance(value, bool):  # any text would count as true
            raise InputError(f"the option {key} must be true or false, in lower case and unquoted, not {value!r}")
    if "basis" in options:
        options = options | {"basis": _read_basis(options["basis"])}
    return maker(**preset, **options, **{key: getattr(job, key) for key in _FROM_THE_JOB if key in keywords})


def _by_site(design: Table, y: Any, controls: list[Any]) -> tuple[Any, list[Any], list[np.ndarray]]:
    """The sites, and each one's parameters and outputs, from one row a run."""
    width = design.values.shape[1]
    chosen = find_columns(_data.as_columns(controls, design.names), design.names, width, design.source)
    rest = [column for column in range(width) if column not in chosen]
    if not rest or np.ndim(y) != 1:
        raise InputError("the on-site method needs one output column, and inputs with parameters besides the controls")
    sites, theta = design.select(chosen), design.select(rest)
    groups = _data.equal_rows(sites.values)
    return (
        _data.as_data(Table(sites.values[[rows[0] for rows in groups]], sites.names)),
        [_data.as_data(Table(theta.values[rows], theta.names)) for rows in groups],
        [np.asarray(y)[rows] for rows in groups],
    )


def _read_ensemble(job: Job, settings: Settings) -> tuple[Any, ...]:
    """The arguments of the emulator's `fit`."""
    on_site = settings["method"] == "on-site"
    if on_site != (settings["controls"] is not None) or (on_site and settings["coords"]):
        raise InputError("the on-site method needs controls and takes no coords, and no other method takes controls")
    design = _data.require_complete(_data.read(job, settings["inputs"], "inputs"))
    if design.values.ndim != 2:
        raise FileError(f"{design.source} has shape {design.values.shape}; give one row a run and one column an input")
    y, coords = _data.open_lazily(job, settings["outputs"], "outputs"), None
    if y is None:
        outputs = align_rows(_data.read(job, settings["outputs"], "outputs"), design)
        y, coords = (_data.as_data(outputs) if outputs.coords is None else outputs.values), outputs.coords
        if outputs.values.shape[1:] == (1,) and (on_site or not outputs.names):
            y = outputs.values[:, 0]
    if on_site:
        return _by_site(design, y, settings["controls"])
    return _data.as_data(design), y, _data.read_coords(job, settings["coords"]) if settings["coords"] else coords


def fit(job: Job, settings: Settings, out: Path) -> Any:
    """Fit an emulator and save it. After Ctrl-C the best one so far is saved, if there is one."""
    emulator = _make(job, settings["method"], settings["options"] or {})
    ensemble = _read_ensemble(job, settings)
    job.writes(out)
    try:
        emulator.fit(*ensemble)
    except KeyboardInterrupt:
        if "inputs_" in vars(emulator):
            emulator.save(out)
            job.show_warning(f"the fit was cut short, and {out} holds the best emulator so far")
        raise
    emulator.save(out)
    job.say(emulator.summary() if hasattr(emulator, "summary") else emulator)
    job.say(f"emulator in {out}")
    return emulator
