"""The runs that a command's files hold, paired up and with their labels on. Nothing here imports torch."""

import dataclasses
import importlib.util
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchfgp import _names
from torchfgp._support import warn
from torchfgp.cli import _data
from torchfgp.cli._job import Job
from torchfgp.cli._settings import Settings, is_number
from torchfgp.cli._sources import entries
from torchfgp.errors import DataWarning, FileError, InputError
from torchfgp.io import Table, align_rows, open_array
from torchfgp.io._joins import end_to_end, have_equal_headers
from torchfgp.io._runs import by_run, collapse_sweep, runs_first
from torchfgp.io._source import locate
from torchfgp.io._table import flat, require_numbers


class Ensemble(NamedTuple):
    """A design and what `fit` takes with it. `outputs` is a table with the design's rows, or an unread array."""

    design: Table
    outputs: Any
    coords: np.ndarray | None = None
    sd: Any = None


def _repeats_ids(tables: Sequence[Table]) -> bool:
    ids = [label for table in tables for label in set(table.ids or ())]
    return len(set(ids)) < len(ids)


def _numbered_by_file(tables: Sequence[Table]) -> list[Table]:
    """Waves that each count their runs afresh, with ids such as 2:7 for run 7 of the second."""
    return [
        dataclasses.replace(table, ids=table.ids and tuple(f"{wave}:{label}" for label in table.ids))
        for wave, table in enumerate(tables, 1)
    ]


def _stack(design: Table, tables: list[Table]) -> list[Table]:
    """Tables of outputs, where those that have one header and only some of the runs each are laid end to end."""
    groups: list[list[Table]] = []
    for table in tables:
        for group in groups:
            both = [*group, table]
            fits = sum(map(len, both)) <= len(design) and not (design.ids and _repeats_ids(both))
            if fits and have_equal_headers([group[0], table]):
                group.append(table)
                break
        else:
            groups.append([table])
    return [end_to_end(group) if len(group) > 1 else group[0] for group in groups]


def join_outputs(design: Table, tables: Sequence[Table]) -> Table:
    """Tables of outputs as one, with a row for each run of the design."""
    shaped = [require_numbers(by_run(table, design)) for table in tables]
    if design.ids is None and _repeats_ids(shaped) and sum(map(len, shaped)) == len(design):
        shaped = [dataclasses.replace(table, ids=None) for table in shaped]
    stacked = _stack(design, shaped)
    if design.ids is None and len(stacked) > 1:
        return align_rows(_data.join_columns(stacked), design)
    return _data.join_columns([align_rows(table, design) for table in stacked])


def _pair_waves(designs: Sequence[Table], outputs: Sequence[Table]) -> tuple[list[Table], Sequence[Table]]:
    """Waves whose ids overlap: each design with its own file of outputs, or else all of them by position."""
    if len(outputs) != len(designs):
        return [dataclasses.replace(design, ids=None) for design in designs], outputs
    paired = [join_outputs(design, [own]) for design, own in zip(designs, outputs, strict=True)]
    numbered = _numbered_by_file(designs)
    return numbered, [dataclasses.replace(own, ids=design.ids) for design, own in zip(numbered, paired, strict=True)]


def _warn_of_bare_waves(designs: Sequence[Table], outputs: Sequence[Table]) -> None:
    are_bare = len(designs) == len(outputs) > 1 and all(design.names is None for design in designs)
    if are_bare and not _data.are_further_rows(designs) and have_equal_headers(designs) and have_equal_headers(outputs):
        warn(
            f"{designs[0].source} and {designs[1].source} have no headers, and are joined as further inputs; "
            "if they hold further runs, give them one header, or set names",
            DataWarning,
        )


def _without_repeated_ids(design: Table, outputs: Sequence[Table]) -> tuple[Table, Sequence[Table]]:
    """Ids that repeat are none. Words, as under `case`, are then an input's levels; numbers count replicates."""
    if design.ids is None or len(set(design.ids)) == len(design):
        return design, outputs
    if any(own.ids not in (None, design.ids) for own in outputs):
        return design, outputs  # which pairing then refuses
    outputs = [dataclasses.replace(own, ids=None) for own in outputs]
    if not any(character.isdigit() for label in design.ids for character in label):
        return _data.with_ids_as_column(design), outputs
    warn(
        f"{design.id_name or 'the first column'} repeats in {design.source}, so rows are paired by position and it "
        "is left out; if it is an input, name it in columns",
        DataWarning,
    )
    return dataclasses.replace(design, ids=None), outputs


def _apart(design: Table, outputs: Table) -> tuple[Table, Table]:
    """From one file, of which only the inputs or only the outputs were picked: the other is then the rest."""
    inputs = set(design.names or ())
    results = set(outputs.names or ())
    if design.source != outputs.source or not inputs or not results:
        return design, outputs
    if results < inputs:
        return design.select([name for name in design.names or () if name not in results]), outputs
    if inputs < results:
        return design, outputs.select([name for name in outputs.names or () if name not in inputs])
    return design, outputs


def pair(designs: Sequence[Table], outputs: Sequence[Table]) -> tuple[Table, Table]:
    """One design and one table of outputs, with the same runs in the same order."""
    _warn_of_bare_waves(designs, outputs)
    if _data.are_further_rows(designs) and _repeats_ids(designs):
        designs, outputs = _pair_waves(designs, outputs)
    design = _data.join_inputs(designs)
    if design.values.ndim != 2:
        raise FileError(f"{design.source} has shape {design.values.shape}; give one row a run and one column an input")
    if len(outputs) == 1:
        design, only = collapse_sweep(*_apart(design, outputs[0]))
        outputs = [only]
    design, outputs = _without_repeated_ids(design, outputs)
    joined = join_outputs(_data.require_complete(design), outputs)
    if design.ids is None and joined.ids and len(set(joined.ids)) == len(joined):
        design = dataclasses.replace(design, ids=tuple(joined.ids))
    return design, joined


def _open_lazily(job: Job, source: Any) -> Any:
    """The unread array that the outputs name with `lazy = true`, or None if they do not."""
    found = entries(job, source, "outputs")
    if not any(entry.options.get("lazy") for entry in found):
        return None
    if len(found) > 1 or len(found[0].paths) > 1 or len(found[0].options) > 1:
        raise InputError("with lazy=true, outputs must be one file with no other reading options")
    array = open_array(found[0].paths[0])
    job.reads(locate(found[0].paths[0])[0])
    return array


def _read_noise(job: Job, source: Any, design: Table, outputs: Any) -> Any:
    """The known noise: a number, one for each run (runs,), or one for each value (runs, *shape)."""
    if source is None or is_number(source):
        return source
    shape = outputs.values.shape if isinstance(outputs, Table) else outputs.shape
    if isinstance(source, list) and is_number(source[0]):
        if len(source) != np.prod(shape[1:]):
            raise InputError(f"sd lists {len(source)} numbers; give one, one for each output, or a file")
        return np.broadcast_to(np.reshape(source, shape[1:]), shape)
    table = join_outputs(design, _data.read_each(job, source, "sd"))
    if flat(table).shape[1] == 1:
        return flat(table)[:, 0]
    if isinstance(outputs, Table):
        table = _data.arranged_as(table, outputs)
    if table.values.size != np.prod(shape):
        raise FileError(
            f"{table.source} has {flat(table).shape[1]} columns and the outputs have {np.prod(shape[1:])}; give one "
            "sd for each run, or one for each value"
        )
    return table.values.reshape(shape)


def _declared_words(settings: Settings) -> list[str]:
    declared = settings["categorical"] or (settings["options"] or {}).get("categorical") or []
    return [name for name in (declared if isinstance(declared, list) else [declared]) if isinstance(name, str)]


def _require_repeated_levels(design: Table, declared: list[str]) -> None:
    """Refuse a column of text that differs in every run, such as file names."""
    for column, words in enumerate(design.levels or ()):
        name = design.names[column] if design.names else str(column)
        if words and len(words) == len(design) > 2 and _names.positions([name], declared) == [None]:
            raise FileError(
                f"{design.source}, column {name!r}: its text differs in every run, so it cannot be an input; leave it "
                "out with columns, or name it as id_column"
            )


def read_ensemble(job: Job, settings: Settings) -> Ensemble:
    """The files of the fit step."""
    declared = _declared_words(settings)
    designs = [runs_first(table) for table in _data.read_each(job, settings["inputs"], "inputs", declared)]
    outputs = _open_lazily(job, settings["outputs"])
    if outputs is None:
        design, outputs = pair(designs, _data.read_each(job, settings["outputs"], "outputs"))
    else:
        design = _data.require_complete(_data.join_inputs(designs))
    _require_repeated_levels(design, declared)
    coords = _data.read_coords(job, settings["coords"]) if settings["coords"] else None
    return Ensemble(design, outputs, coords, _read_noise(job, settings["sd"], design, outputs))


def labelled_outputs(outputs: Table, design: Table) -> tuple[Any, np.ndarray | None]:
    """The outputs under the design's ids, and the coordinates that their labels do not carry."""
    if outputs.dims is not None and importlib.util.find_spec("xarray") is not None:
        return dataclasses.replace(outputs, ids=design.ids).to_xarray(), None
    is_table = outputs.values.ndim == 2
    names = outputs.names if outputs.coords is None else None
    y = _data.as_frame(dataclasses.replace(outputs, names=names, ids=design.ids if is_table else None))
    if outputs.values.shape[1:] == (1,) and not outputs.names:
        y = outputs.values[:, 0] if design.ids is None else y[0].rename(None)
    return y, outputs.coords
