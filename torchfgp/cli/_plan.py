"""What to do, as checked settings. A command and a study file both become a `Plan`."""

import dataclasses
import functools
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchfgp._support import did_you_mean
from torchfgp.cli._settings import COMMON, PAIRS, PATH, STEPS, TEXT, Setting, Settings, check
from torchfgp.errors import FileError, InputError

MAX_STUDY_BYTES = 2**20
_STUDY = COMMON | {
    "title": Setting(TEXT, "the report's title"),
    "data": Setting(PATH, "the folder that relative paths of data start from", "."),
    "out": Setting(PATH, "the folder for the results"),
    "model": Setting(PATH, "a saved emulator, in place of [fit]"),
    **{step: Setting(PAIRS._replace(wanted=f"a section, headed [{step}]"), "a step") for step in STEPS},
}


@dataclasses.dataclass(frozen=True)
class Plan:
    """The steps to take, with their settings. `out` is a file for fit, predict and suggest, and else a folder."""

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
        if places and not did_you_mean(key, known).startswith("did"):
            raise InputError(f"{path}: {key!r} is not a setting{label}; it belongs in {' or '.join(places)}")
    return check(content, known, lambda key: f"{path}: {key!r}{label}")


def read_study(path: Path, changes: Iterable[tuple[str, Any]] = ()) -> Plan:
    """The plan in a study file, after changes such as `("calibrate.draws", 100)`."""
    content = _read_toml(path)
    for key, value in changes:
        _change(content, key, value)
    checked = functools.partial(_checked, path=path)
    top = checked(content, _STUDY, "")
    steps = {step: checked(top[step], known, step) for step, known in STEPS.items() if top[step] is not None}
    if ("fit" in steps) == (top["model"] is not None):
        raise InputError(f"{path} needs either a [fit] section or model = 'a saved emulator', and not both")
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
