"""The settings that name files: their paths and reading options, checked without reading anything."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torchfgp._support import did_you_mean
from torchfgp.cli._job import Job
from torchfgp.cli._settings import FILES, NUMBERS_OR_FILE, STEPS, Settings, is_number
from torchfgp.errors import FileError, InputError
from torchfgp.io._source import Options, locate

RUN_OPTIONS = ("pattern", "time", "value", "grid")  # of a folder of runs or a long table
_TABLE_OPTIONS = tuple(Options.__dataclass_fields__)
_OPTIONS = ("path", *_TABLE_OPTIONS, *RUN_OPTIONS, "scale", "names", "lazy")
_FIRST_BATCH = "batch-000000.safetensors"
_LISTS = ("columns", "categorical", "names")


class Entry(NamedTuple):
    """Some paths, and the options that they share."""

    paths: list[Path]
    options: Settings

    def only(self, keys: tuple[str, ...] = _TABLE_OPTIONS) -> Settings:
        """The options among `keys`; by default those of `read_table`."""
        return {key: value for key, value in self.options.items() if key in keys}


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _in_campaign(path: Path, name: str) -> Path:
    """The table of inputs or of outputs in a folder of runs that a program has made. Any other path stands."""
    for folder in (path, path / "runs") if name in ("inputs", "outputs") else ():
        if os.path.isfile(folder / _FIRST_BATCH):
            for table in (folder / f"{name}.npy", folder / f"{name}.csv"):
                if table.exists():
                    return table
            raise FileError(f"the campaign in {folder} has no {name}.csv yet; resume it with learn or its study")
    return path


def entries(job: Job, source: Any, name: str) -> list[Entry]:
    """The checked entries of a setting: a path, a table with a path and options, or a list of either."""
    found = []
    for item in _as_list(source):
        options = dict(item) if isinstance(item, dict) else {"path": item}
        for key in options.keys() - set(_OPTIONS):
            raise InputError(f"{name} has no reading option {key!r}; {did_you_mean(key, _OPTIONS)}")
        paths = _as_list(options.pop("path", None))
        if not paths or not all(isinstance(path, str) and path for path in paths):
            raise InputError(f"{name} needs a path: a file name, or a list of them")
        if not is_number(options.get("scale", 1)):
            raise InputError(f"scale of {name} must be a number, not {options['scale']!r}")
        options |= {key: _as_list(options[key]) for key in _LISTS if key in options}
        entry = Entry([_in_campaign(job.folder / Path(path).expanduser(), name) for path in paths], options)
        Options(**entry.only())
        found.append(entry)
    return found


def _named_files(job: Job, steps: dict[str, Settings]) -> Iterator[Path]:
    for step, settings in steps.items():
        for key, value in settings.items():
            if STEPS[step][key].kind in (FILES, NUMBERS_OR_FILE) and FILES.accepts(value):
                yield from (path for entry in entries(job, value, key) for path in entry.paths)


def require_sources(job: Job, steps: dict[str, Settings]) -> list[Path]:
    """The files and folders that the steps name. A missing one is refused now, and not after an hour's fitting."""
    return [locate(path)[0] for path in _named_files(job, steps)]
