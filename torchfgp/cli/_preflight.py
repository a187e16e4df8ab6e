"""Every check of a plan that needs no torch, so that a typo is answered at once."""

import difflib
from pathlib import Path

from torchfgp._support import did_you_mean
from torchfgp.cli._job import Job, require_writable
from torchfgp.cli._methods import METHODS
from torchfgp.cli._plan import Plan
from torchfgp.cli._priors import parse_prior
from torchfgp.cli._settings import Settings, parse_call
from torchfgp.cli._sources import require_sources
from torchfgp.errors import InputError
from torchfgp.io._source import locate
from torchfgp.io._write import require_table_path

BASES = ("pca", "thinplate", "bspline")
_USUAL_DEVICES = ("cpu", "cuda")
_OTHER_DEVICES = ("xpu", "hpu", "npu", "ipu")  # close to "cpu" in spelling, and real
_OWN_SETTINGS = ("effort", "categorical", "integer")  # keywords of an emulator that are settings too


def parse_basis(text: object) -> tuple[str, float]:
    """The kind and the size in text such as `pca(8)`."""
    name, numbers = parse_call(text, "basis", "pca(8)", BASES)
    if len(numbers) != 1:
        raise InputError(f"basis takes one number, as in 'pca(8)', 'pca(0.99)' or 'thin-plate(60)', not {text!r}")
    return name, numbers[0]


def method_options(settings: Settings) -> Settings:
    """The checked keywords of the emulator that the fit step makes."""
    options = dict(settings["options"] or {})
    for key in _OWN_SETTINGS:
        if settings[key] is not None and options.setdefault(key, settings[key]) != settings[key]:
            raise InputError(f"{key} is given both by itself and among the options; give it once")
    method = METHODS[settings["method"]]
    for key, value in options.items():
        if key not in method.options:
            advice = did_you_mean(key, sorted(method.options))
            raise InputError(f"the {settings['method']} method has no option {key!r}; {advice}")
        if key in method.switches and not isinstance(value, bool):  # any text would count as true
            raise InputError(f"the option {key} must be true or false, in lower case and unquoted, not {value!r}")
    return options


def _check_fit(settings: Settings) -> None:
    options = method_options(settings)
    if "basis" in options:
        parse_basis(options["basis"])
    method = METHODS[settings["method"]]
    if method.by_site != (settings["controls"] is not None) or (method.by_site and settings["coords"]):
        raise InputError("the on-site method needs controls and takes no coords, and no other method takes controls")
    if settings["sd"] is not None and not method.takes_sd:
        raise InputError(f"the {settings['method']} method cannot use a known sd; use the default method")


def _check_validate(settings: Settings) -> None:
    is_test_set = settings["inputs"] or settings["outputs"]
    if is_test_set and (not (settings["inputs"] and settings["outputs"]) or settings["folds"] or settings["groups"]):
        raise InputError("to score test runs give both inputs and outputs, and neither folds nor groups")


def _check_measurements(settings: Settings) -> None:
    if settings["sd_power"] is not None and settings["sd"] is None:
        raise InputError("sd_power scales sd, so it needs sd as well")
    if settings["sd"] is not None and settings["covariance"] is not None:
        raise InputError("sd and covariance each describe the noise; give only one of them")
    for name, value in (settings["priors"] or {}).items():
        parse_prior(name, value)


def _check_calibrate(settings: Settings) -> None:
    _check_measurements(settings)
    if settings["noise_dof"] is not None and settings["noise"] != "student":
        raise InputError("noise_dof belongs to student noise; set noise to student as well")
    if settings["checkpoint"] is not None:
        require_writable(Path(settings["checkpoint"]))


def _check_self_test(settings: Settings) -> None:
    _check_measurements(settings)
    if settings["observed"] is None and (settings["sd"] is None or settings["sd_power"] is not None):
        raise InputError("a self-test needs observed, or else the sd of the planned measurements, without sd_power")


_CHECKS = {"fit": _check_fit, "validate": _check_validate, "calibrate": _check_calibrate, "self-test": _check_self_test}


def _check_device(device: str) -> None:
    kind = device.partition(":")[0]
    is_slip = kind == "gpu" or difflib.get_close_matches(kind.lower(), _USUAL_DEVICES)
    if is_slip and kind not in (*_USUAL_DEVICES, *_OTHER_DEVICES):
        raise InputError(f"device={device!r} is not known; use cpu, cuda, cuda:1 and so on")


def check(job: Job, plan: Plan) -> None:
    """Refuse a wrong option, a missing file, or a result that cannot or must not be written."""
    _check_device(plan.device)
    for step, check_step in _CHECKS.items():
        if step in plan.steps:
            check_step(plan.steps[step])
    inputs = require_sources(job, plan.steps)
    if plan.model is not None:
        inputs.append(locate(plan.model)[0])
    if plan.writes_one_file and plan.command != "fit":
        require_table_path(plan.out)
    require_writable(plan.out if plan.writes_one_file else plan.manifest, inputs)
