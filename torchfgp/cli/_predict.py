"""The predict step, which holds one block of predictions in memory at a time."""

import contextlib
import itertools
import warnings
from pathlib import Path
from typing import Any

from torchfgp._support import progress, quiet
from torchfgp.cli import _data
from torchfgp.cli._job import Job
from torchfgp.cli._settings import Settings
from torchfgp.emulators.base import has_ability
from torchfgp.errors import ExtrapolationWarning, InputError
from torchfgp.io._write import table_writer

_BLOCK_VALUES = 2**21


def _header(emulator: Any, coords: Any) -> list[str]:
    """The outputs' own names, or else their coordinates or positions."""
    if has_ability(emulator, "sites"):
        if coords is not None:
            raise InputError("an on-site emulator predicts at its own sites only; leave coords out")
        return ["site " + " ".join(map(repr, site)) for site in emulator.sites_.tolist()]
    outputs = emulator.outputs_.at(coords)
    if outputs.names:
        return list(outputs.names)
    if outputs.coords is not None:
        return ["at=" + " ".join(map(repr, point)) for point in outputs.coords.tolist()]
    return ["y" + "_".join(map(str, index)) for index in itertools.product(*map(range, outputs.shape))]


def _extras(settings: Settings) -> list[str]:
    """The attributes of a prediction that are wanted besides its mean."""
    return [name for name in ("median", "sd") if settings[name]]


def _paths(settings: Settings, out: Path) -> list[Path]:
    """The file of means, and those that the settings add to it."""
    endings = ["", *(f"_{name}" for name in _extras(settings)), *(["_low", "_high"] if settings["interval"] else [])]
    return [out.with_stem(out.stem + ending) for ending in endings]


def predict(job: Job, emulator: Any, settings: Settings, out: Path) -> None:
    """Write a header and then one row a query."""
    queries = _data.read_inputs(job, settings["inputs"], "inputs", emulator.inputs_)
    coords = settings["coords"] and _data.read_coords(job, settings["coords"])
    names = _header(emulator, coords)
    files = [job.writes(path) for path in _paths(settings, out)]
    emulator.inputs_.queries(queries.values, queries.source)  # one warning of extrapolation, with the file's own rows
    where = {} if coords is None else {"coords": coords}
    step = max(1, _BLOCK_VALUES // max(len(names), 64))
    with contextlib.ExitStack() as stack:
        writers = [stack.enter_context(table_writer(file, names, queries.ids)) for file in files]
        bar = stack.enter_context(progress("predicting", len(queries)))
        stack.enter_context(quiet())
        stack.enter_context(warnings.catch_warnings(action="ignore", category=ExtrapolationWarning))
        for start in range(0, len(queries), step):
            prediction = emulator.predict(queries.values[start : start + step], **where)
            blocks = [getattr(prediction, name) for name in ("mean", *_extras(settings))]
            blocks += prediction.interval(settings["interval"]) if settings["interval"] else ()
            for write, block in zip(writers, blocks, strict=True):
                write(block)
            bar.update(len(blocks[0]))
    job.say(f"{len(queries):,} prediction(s) in {', '.join(map(str, files))}")
