"""An external program as a simulator."""

import contextlib
import difflib
import itertools
import math
import numbers
import os
import shlex
import shutil
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from torchfgp._ranges import Level
from torchfgp._support import did_you_mean, listing, warn
from torchfgp._types import ArrayLike, FilePath
from torchfgp.acquisition.campaign.journal import Outcome
from torchfgp.acquisition.campaign.running import ExternalSimulator, RunTables, read_result
from torchfgp.errors import DataWarning, FileError, InputError
from torchfgp.io import write_table
from torchfgp.programs import process, reading, templates
from torchfgp.programs.process import RunError

_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
_SCRIPT_SUFFIXES = (".py", ".r", ".jl", ".m", ".sh", ".pl", ".js", ".jar")
_SHELL_OPERATORS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1")
_NEAR_MISS = 0.8  # how alike an unknown placeholder and an input's name must be for a warning

_under_way: dict[threading.Event, str] = {}  # what stops each run in this process, and its program's token


class Program(ExternalSimulator):
    """A simulator that is a program of its own, for `acquisition.learn`.

    Each run gets a folder, with the filled templates and what it prints, in stdout.txt and stderr.txt. In the command
    and the templates, `{name}` or `{name:12.6e}` becomes an input's value, `{run}` the run's number, `{here}` the
    folder `here`, and `{python}` this Python. Other braces stay as they are. Nothing passes through a shell.

    Args:
        command: The program and its arguments, as a list, or as a line that is split at spaces outside quotes.
        output: The file that a run leaves in its folder, which is read as `io.read_runs` reads each of its files.
        template: An input file with placeholders, which keeps its name less any ".template". Or a dict from names in
            the run's folder to such files.
        stdin: A file in the run's folder to feed to the program.
        read: Options of `io.read_runs`, such as "time" and "value". Or a function from its path to the outputs.
        timeout: Seconds after which a run is killed, with every process that it started.
        here: The folder in which the program, its script and the templates are found; by default the current one.

    Example:
        >>> program = Program(["{python}", "-c", "print({speed} ** 2)"], output="stdout.txt", timeout=60)
        >>> y = program({"speed": 3.0})
    """

    def __init__(
        self,
        command: str | Sequence[FilePath | float],
        *,
        output: str,
        template: FilePath | Mapping[str, FilePath] | None = None,
        stdin: str | None = None,
        read: Mapping[str, Any] | Callable[[Path], ArrayLike] | None = None,
        timeout: float | None = None,
        here: FilePath = ".",
    ) -> None:
        if timeout is not None and not (isinstance(timeout, numbers.Real) and 0 < timeout < math.inf):
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}")
        if isinstance(read, Mapping):
            reading.require_options(read)
        elif read is not None and not callable(read):
            raise InputError(f"read must be a dict of reading options or a function of a path, not {read!r:.80}")
        self._here = Path(here).expanduser().absolute()
        self._output = _inside_the_run(output, "output")
        self._stdin = None if stdin is None else _inside_the_run(stdin, "stdin")
        self._read = read or {}
        self._timeout = timeout
        self._paths = _template_paths(template, self._here)
        self._templates = {name: _read_template(path) for name, path in self._paths.items()}
        self._words = [self._located(word, first=not at) for at, word in enumerate(_split(command))]
        self._token = uuid.uuid4().hex
        if self._stdin is not None and self._stdin not in self._templates:
            raise InputError(f"stdin={stdin!r} is not a filled template; {did_you_mean(stdin, self._templates)}")

    @property
    def files(self) -> list[Path]:
        """The templates, and the program and its script where they were found in `here`."""
        found = [Path(word) for word in self._words if word.startswith(str(self._here)) and os.path.isfile(word)]
        return [*self._paths.values(), *found]

    def __repr__(self) -> str:
        return f"Program({shlex.join(self._words)!r}, output={self._output!r})"

    def __call__(self, values: Mapping[str, Level], folder: FilePath | None = None) -> np.ndarray:
        """Make one run, and return its outputs.

        Args:
            values: Each input's value, by name.
            folder: A new folder to run in; by default a temporary one, which is removed.

        Raises:
            RunError: The run failed.
        """
        if not hasattr(values, "keys"):
            raise InputError(f"values must be a dict from each input's name to its value, not {values!r:.80}")
        if folder is not None and Path(folder).exists():
            raise FileError(f"{folder} exists; give a new folder, so that no old output is taken for this run's")
        self._check(dict(values))
        outcome = self._run(dict(values), 0, None if folder is None else Path(folder).absolute())
        if outcome.y is None or outcome.failure is not None:
            raise RunError(outcome.failure)
        return outcome.y

    def _check(self, example: Mapping[str, Level]) -> None:
        texts = [*self._words, *self._templates.values()]
        found = templates.placeholders(texts)
        known = self._values(example, 0)
        for name in example:
            if name not in found:
                others = listing([f"{{{other}}}" for other in sorted(found - known.keys())], 5)
                advice = f"write {{{name}}} where its value belongs" + (f" (they have {others})" if others else "")
                raise InputError(f"neither the command nor a template uses the input {name!r}; {advice}")
        for other in sorted(found - known.keys()):
            for name in difflib.get_close_matches(other, list(example), n=1, cutoff=_NEAR_MISS):
                warn(f"{{{other}}} is no input, and is left as it stands; did you mean {{{name}}}?", DataWarning)
        for text in texts:
            templates.fill(text, known)

    def _run(self, values: Mapping[str, Level], number: int, folder: Path | None) -> Outcome:
        filling = self._values(values, number)
        stop = threading.Event()
        _under_way[stop] = self._token
        try:
            with _fresh(folder) as place:
                for name, text in self._templates.items():
                    (place / name).parent.mkdir(parents=True, exist_ok=True)
                    (place / name).write_bytes(templates.fill(text, filling).encode(errors="surrogateescape"))
                words = [templates.fill(word, filling) for word in self._words]
                process.execute(words, place, self._stdin, self._timeout, stop)
                return self._outcome(place)
        except (RunError, OSError) as error:
            return Outcome(None, str(error) if folder is None else f"{error} (in {folder})")
        finally:
            del _under_way[stop]

    def _stop(self) -> None:
        for stop, token in _under_way.copy().items():
            if token == self._token:
                stop.set()

    def _tabulate(self, folder: Path, tables: RunTables) -> None:
        import pandas as pd

        ids = [str(number) for number in tables.numbers]
        write_table(folder / "inputs.csv", pd.DataFrame(tables.inputs), ids=ids)
        if tables.y.ndim > 2:
            write_table(folder / "outputs.npy", tables.y)
            return
        names = tables.names
        if tables.steps is not None:
            names = [f"t={point!r}" for point in tables.steps.tolist()]
        write_table(folder / "outputs.csv", tables.y.reshape(len(ids), -1), names=names, ids=ids)

    def _values(self, values: Mapping[str, Level], number: int) -> dict[str, Level]:
        return {"run": number, "here": str(self._here), "python": sys.executable, **values}

    def _outcome(self, folder: Path) -> Outcome:
        """What a run that ended well has left in its folder."""
        path = folder / self._output
        if not path.exists():
            raise RunError(f"it wrote no {self._output}{process.last_words(folder)}")
        try:
            if callable(self._read):
                return read_result(self._read(path))
            found = reading.read_output(path, self._read)
            return read_result(found.y)._replace(coords=found.coords, names=found.names)
        except Exception as error:  # a user's own reader may raise anything
            raise RunError(f"its output could not be read: {error}") from error

    def _located(self, word: str, first: bool) -> str:
        """The program and its script with their full paths, since a run starts in another folder."""
        if first and PurePath(word).suffix.lower() in (".bat", ".cmd"):
            raise InputError(f"command starts with {word}, which Windows runs through a shell; call the program itself")
        is_program = first and (os.sep in word or "/" in word or shutil.which(word) is None)
        is_script = not first and PurePath(word).suffix.lower() in _SCRIPT_SUFFIXES
        is_written_by_the_run = os.path.normpath(word) in map(os.path.normpath, [*self._templates, self._output])
        path = self._here / os.path.expanduser(word)
        return str(path) if (is_program or is_script) and not is_written_by_the_run and os.path.isfile(path) else word


def _split(command: str | Sequence[FilePath | float]) -> list[str]:
    if isinstance(command, str):
        lexer = shlex.shlex(command, posix=True)
        lexer.whitespace_split = True
        lexer.commenters = lexer.escape = ""  # a backslash belongs to a Windows path
        try:
            words = list(lexer)
        except ValueError as error:
            raise InputError(f"command cannot be split into words ({error}); give it as a list") from None
    elif isinstance(command, Sequence):
        words = [str(word) for word in command]
    else:
        raise InputError(f"command must be a list of words or a line of text, not {command!r:.80}")
    if not words:
        raise InputError("command is empty; give the program and its arguments")
    for word in words:
        if word in _SHELL_OPERATORS:
            raise InputError(
                f"command has {word!r}, but no shell runs it; use stdin for input, read what it prints from "
                f"{process.STDOUT}, or put several steps in a script"
            )
    return words


def _inside_the_run(name: str, argument: str) -> str:
    is_path = isinstance(name, str | PurePath) and bool(PurePath(name).parts)
    if not is_path or PurePath(name).is_absolute() or ".." in PurePath(name).parts:
        raise InputError(f"{argument} must name a file inside the run's own folder, such as 'out.csv', not {name!r}")
    return str(name)


def _template_paths(template: FilePath | Mapping[str, FilePath] | None, here: Path) -> dict[str, Path]:
    """Each template's path, by its name in a run's folder."""
    if template is None:
        return {}
    if isinstance(template, str | os.PathLike):
        path = Path(template)
        template = {path.stem if path.suffix.lower() in _TEMPLATE_SUFFIXES else path.name: path}
    if not isinstance(template, Mapping) or not all(isinstance(path, str | os.PathLike) for path in template.values()):
        raise InputError(f"template must be a path, or a dict from file names to paths, not {template!r:.80}")
    return {_inside_the_run(name, "template"): here / Path(path).expanduser() for name, path in template.items()}


def _read_template(path: Path) -> str:
    """Text that encodes back to the file's own bytes, whatever its encoding and line ends."""
    try:
        return path.read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        raise FileError(f"the template {path} cannot be read ({error.strerror}); check its path") from error


@contextlib.contextmanager
def _fresh(folder: Path | None) -> Iterator[Path]:
    """An empty folder. An earlier attempt is moved aside, so that its output is never taken for this one's."""
    if folder is None:
        with tempfile.TemporaryDirectory(prefix="torchfgp-", ignore_cleanup_errors=True) as temporary:
            yield Path(temporary)
        return
    if folder.exists():
        places = (folder.parent / "earlier" / f"{folder.name}.{attempt}" for attempt in itertools.count(1))
        aside = next(place for place in places if not place.exists())
        aside.parent.mkdir(exist_ok=True)
        folder.rename(aside)
    folder.mkdir(parents=True)
    yield folder
