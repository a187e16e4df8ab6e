"""What to do, as checked settings. A command and a study file both become a `Plan`."""

import dataclasses
import difflib
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchfgp.cli._settings import COMMON, PAIRS, PATH, SHARED_WITH_CALIBRATE, STEPS, TEXT, Setting, Settings, check
from torchfgp.errors import FileError, InputError

MAX_STUDY_BYTES = 2**20
FILE_NAMES = {
    "design": "design.csv",
    "fit": "emulator.fgp",
    "predict": "predictions.csv",
    "self-test": "self-test.csv",
    "suggest": "next.csv",
}
_STUDY = COMMON | {
    "title": Setting(TEXT, "the report's title"),
    "data": Setting(PATH, "the folder that relative paths of data start from", "."),
    "out": Setting(PATH, "the folder for the results"),
    "model": Setting(PATH, "a saved emulator, in place of [fit]"),
    **{step: Setting(PAIRS._replace(wanted=f"a section, headed [{step}]"), "a step") for step in STEPS},
}


@dataclasses.dataclass(frozen=True)
class Plan:
    """The steps to take, with their settings. `out` is a file for the commands in FILE_NAMES, else a folder."""

    command: str
    steps: dict[str, Settings]
    out: Path
    model: Path | None = None
    study: Path | None = None
    title: str | None = None
    data: Path = dataclasses.field(default_factory=Path)
    seed: int = 0
    device: str = "cpu"
    scheduler: str | None = None
    quiet: bool = False
    line: str = ""  # the command, for the report

    @property
    def writes_one_file(self) -> bool:
        return self.command in FILE_NAMES

    def place(self, step: str) -> Path:
        """The file that a step writes."""
        return self.out if self.writes_one_file else self.out / FILE_NAMES[step]

    @property
    def manifest(self) -> Path:
        return Path(f"{self.out}.manifest.json") if self.writes_one_file else self.out / "manifest.json"


def _read_toml(path: Path) -> dict[str, Any]:
    from torchfgp.io._source import locate  # here, so that --help does not wait for NumPy
    from torchfgp.io._text import find_encoding

    if not locate(path)[0].is_file() or path.stat().st_size > MAX_STUDY_BYTES:
        raise FileError(f"{path} is not a study file, which is TOML text of at most {MAX_STUDY_BYTES:,} bytes")
    data = path.read_bytes()
    try:
        return tomllib.loads(
            data.decode(find_encoding(data)[0]).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        )
    except (ValueError, RecursionError) as error:
        advice = "put paths with backslashes in 'single quotes'" if b"\\" in data else "put text in straight quotes"
        raise FileError(f"{path} is not valid TOML: {error}; check that line, {advice}, and save as UTF-8") from error


def _change(content: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        content = content.setdefault(section, {})
        if not isinstance(content, dict):
            raise InputError(f"--set {key}: {section} is not a section or a table, so it has no keys")
    content[last] = value


def _checked(content: dict[str, Any], known: dict[str, Setting], section: str, path: Path) -> Settings:
    """As `check`, but a key that belongs in another section is sent there."""
    homes = {"the top of the file, above every section": _STUDY} | {f"[{step}]": keys for step, keys in STEPS.items()}
    label = f" in [{section}]" if section else ""
    for key in sorted(content.keys() - known.keys()):
        places = [home for home, keys in homes.items() if key in keys]
        if places and not difflib.get_close_matches(key, list(known), cutoff=0.8):
            raise InputError(f"{path}: {key!r} is not a setting{label}; it belongs in {' or '.join(places)}")
    return check(content, known, lambda key: f"{path}: {key!r}{label}")


def _read_steps(top: Settings, path: Path) -> dict[str, Settings]:
    """The checked sections. A study that runs its simulator needs no files of runs, and so no [fit]."""
    simulates = top["simulator"] is not None
    if simulates != (top["design"] is not None):
        raise InputError(f"{path}: [simulator] and [design] go together; for a design alone use torchfgp design")
    known = dict(STEPS)
    if simulates and not {"inputs", "outputs"} & set(top["fit"] or ()):
        known["fit"] = {key: setting._replace(required=False) for key, setting in STEPS["fit"].items()}
    if simulates and top["fit"] is None and top["model"] is None:
        top = top | {"fit": {}}
    steps = {step: _checked(top[step], keys, step, path) for step, keys in known.items() if top[step] is not None}
    if ("fit" in steps) == (top["model"] is not None):
        raise InputError(f"{path} needs either a [fit] section or model = 'a saved emulator', and not both")
    if "self-test" in steps and "calibrate" in steps:
        steps["self-test"] = _inherited(steps["self-test"], steps["calibrate"])
    return steps


def _inherited(own: Settings, calibrate: Settings) -> Settings:
    """A self-test takes what it does not set from [calibrate]; the measurements and their noise only as a whole."""
    measurements = set(SHARED_WITH_CALIBRATE) - {"parameters", "priors", "fixed"}
    has_its_own = any(own[key] is not None for key in measurements)
    taken = [key for key in SHARED_WITH_CALIBRATE if own[key] is None and not (has_its_own and key in measurements)]
    return own | {key: calibrate[key] for key in taken}


def read_study(path: Path, changes: Iterable[tuple[str, Any]] = ()) -> Plan:
    """The plan in a study file, after changes such as `("calibrate.draws", 100)`."""
    content = _read_toml(path)
    for key, value in changes:
        _change(content, key, value)
    top = _checked(content, _STUDY, "", path)
    steps = _read_steps(top, path)
    data = path.parent / Path(top["data"]).expanduser()
    if not data.is_dir():
        raise FileError(f"{data} is not a folder; give the folder that holds the study's data with --data")
    return Plan(
        "run",
        steps,
        out=Path("out", path.stem) if top["out"] is None else path.parent / Path(top["out"]).expanduser(),
        model=top["model"] and path.parent / Path(top["model"]).expanduser(),
        study=path,
        title=top["title"] or path.stem,
        data=data,
        **{key: top[key] for key in COMMON},
    )
