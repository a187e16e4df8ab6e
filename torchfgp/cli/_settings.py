"""Every setting, once. The commands' options and the keys of a study file are both made from these tables."""

import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from torchfgp._support import did_you_mean
from torchfgp.cli._methods import METHODS
from torchfgp.errors import InputError

Settings = dict[str, Any]


class Kind(NamedTuple):
    """What a setting holds: its description, its test, and how the command line spells it."""

    wanted: str
    accepts: Callable[[Any], bool]
    metavar: str
    parse: Callable[[str], Any] = str
    many: bool = False


class Setting(NamedTuple):
    """One option of a command, and one key of its section in a study file."""

    kind: Kind
    help: str
    default: Any = None
    required: bool = False
    choices: tuple[str, ...] = ()


def parse_value(text: str) -> Any:
    """A TOML value, a comma-separated list of them, or else the text as it stands."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    if "," in text.strip(",") and not text.startswith(("[", "{")) and "(" not in text:
        return [parse_value(word) for word in text.split(",")]
    try:
        return float(text) if "." in text else text  # TOML has no .5
    except ValueError:
        return text


def parse_pair(text: str) -> tuple[str, Any]:
    """`NAME=VALUE` from the command line."""
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise InputError(f"{text!r} must have the form NAME=VALUE")
    return name, parse_value(value)


def parse_call(text: Any, what: str, example: str, names: Collection[str]) -> tuple[str, list[Any]]:
    """The name, which is one of `names` but for case and hyphens, and the numbers in text such as `normal(0, 1)`."""
    match = re.fullmatch(r"\s*([\w-]+)\s*\((.*)\)\s*", str(text))
    numbers = [parse_value(word.strip()) for word in match[2].split(",")] if match else []
    if match is None or not all(map(is_number, numbers)):
        raise InputError(f"{what} must be text such as {example!r}, not {text!r}")
    name = re.sub("[-_]", "", match[1].lower())
    if name not in names:
        raise InputError(f"{what} cannot be {match[1]!r}; {did_you_mean(name, names)}")
    return name, numbers


def is_number(value: Any) -> bool:
    """Whether a value is a finite number, and not true or false."""
    return type(value) in (int, float) and abs(value) < 1e300


def _list_of(test: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and len(value) > 0 and all(map(test, value))


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and value != "" and "\0" not in value


def _is_source(value: Any) -> bool:
    return _is_text(value) or isinstance(value, dict)


def _number_or_file(text: str) -> Any:
    value = parse_value(text)
    return value if is_number(value) or _list_of(is_number)(value) else text


TEXT = Kind("text", _is_text, "NAME")
PATH = Kind("a path", _is_text, "PATH")
FLAG = Kind("true or false", lambda value: isinstance(value, bool), "")
WHOLE = Kind("a whole number of at least 0", lambda value: type(value) is int and 0 <= value < 2**63, "N", parse_value)
COUNT = WHOLE._replace(wanted="a whole number of at least 1", accepts=lambda value: WHOLE.accepts(value) and value > 0)
NUMBER = Kind("a number", is_number, "X", parse_value)
LEVEL = NUMBER._replace(wanted="a number between 0 and 1", accepts=lambda value: is_number(value) and 0 < value < 1)
NAMES = Kind("a list of names or positions", _list_of(lambda value: type(value) in (str, int)), "NAME", many=True)
PAIRS = Kind("a table of names and values", lambda value: isinstance(value, dict), "NAME=VALUE", parse_pair, many=True)
FILES = Kind(
    "a path, a table with a path and reading options, or a list of them",
    lambda value: _is_source(value) or _list_of(_is_source)(value),
    "FILE",
    many=True,
)
WORDS = Kind(
    "a list of words, or one line of text",
    lambda value: _is_text(value) or _list_of(lambda word: type(word) in (str, int, float))(value),
    "WORD",
    many=True,
)
TEMPLATES = Kind("a path, or a table of file names and paths", _is_source, "FILE")
NUMBERS_OR_FILE = Kind(
    "a number, a list of numbers or a file",
    lambda value: is_number(value) or _list_of(is_number)(value) or FILES.accepts(value),
    "X|FILE",
    _number_or_file,
    many=True,
)


# The library's own lists need torch, so a test holds these to them.
SAMPLERS = ("auto", "metropolis", "tempered", "nuts", "svi", "map", "laplace")
DISCREPANCIES = ("gp", "constant", "linear", "bspline", "bumps", "independent", "algorithm3")
LIKELIHOODS = ("joint", "paper")
NOISES = ("normal", "student")
RESPONSES = ("run", "mean")
CRITERIA = ("imspe", "variance", "maximin", "scaled_maximin")

COMMON = {
    "seed": Setting(WHOLE, "seed of every random step", 0),
    "device": Setting(TEXT, "cpu, cuda, cuda:1 and so on", "cpu"),
    "scheduler": Setting(TEXT._replace(metavar="ADDRESS"), "a Dask scheduler to spread the work over"),
}
STEPS = {
    "design": {
        "ranges": Setting(
            PAIRS, "such as speed=200,400 rate=1e-4,1,log layers=1,5,integer metal=steel,lead", required=True
        ),
        "n": Setting(COUNT, "how many runs; by default ten for each input"),
    },
    "simulator": {
        "command": Setting(WORDS, "the program and its arguments, with {name} for an input's value", required=True),
        "template": Setting(TEMPLATES, "an input file with {name} for each input's value"),
        "stdin": Setting(TEXT, "a file in the run's folder to feed to the program"),
        "output": Setting(
            TEXT, "the file that a run writes in its folder; stdout.txt is what it prints", required=True
        ),
        "read": Setting(PAIRS, "how to read that file, such as time, value, grid or skip"),
        "timeout": Setting(NUMBER, "seconds after which a run is killed"),
        "workers": Setting(COUNT, "runs at a time on this machine", 1),
        "budget": Setting(COUNT, "the most runs to make", required=True),
        "batch": Setting(COUNT, "runs in each wave", 10),
        "accuracy": Setting(NUMBER, "stop once the held-out RMSE is at most this"),
        "retry": Setting(FLAG, "true makes every failed run again, and false none; by default those of an outage"),
    },
    "fit": {
        "inputs": Setting(FILES, "the design, one row a run", required=True),
        "outputs": Setting(FILES, "one row a run, a long table, or a folder with a file a run", required=True),
        "coords": Setting(FILES, "where the outputs lie, one row an output"),
        "method": Setting(TEXT, "the kind of emulator", "default", choices=tuple(METHODS)),
        "effort": Setting(TEXT, "how long the default method searches", choices=("quick", "auto", "thorough")),
        "categorical": Setting(NAMES, "inputs whose numbers are levels; those that hold text need no naming"),
        "integer": Setting(NAMES, "inputs that take whole numbers only"),
        "sd": Setting(NUMBERS_OR_FILE, "the simulator's known noise: one sd, or one for each run or each value"),
        "options": Setting(PAIRS, "keywords of that emulator in Python, such as neighbors=80 transform=log warp=false"),
        "controls": Setting(NAMES, "for on-site: the inputs that say which site a run belongs to"),
    },
    "validate": {
        "folds": Setting(COUNT, "refit on this many folds, in place of leaving one run out"),
        "groups": Setting(FILES, "a number for each run; runs with the same one are left out together"),
        "inputs": Setting(FILES, "the design of test runs to score, in place of the ensemble's own"),
        "outputs": Setting(FILES, "their outputs"),
        "sobol": Setting(FLAG, "add Sobol indices", False),
    },
    "calibrate": {
        "observed": Setting(FILES, "the measurements, one row an experiment", required=True),
        "controls": Setting(FILES, "the control inputs, one row for each row of the measurements"),
        "coords": Setting(FILES, "where the measurements lie, if not on the simulator's grid"),
        "sd": Setting(NUMBERS_OR_FILE, "the noise's standard deviation; inferred if left out"),
        "sd_power": Setting(NUMBER, "multiply sd by |measurement| to this power; 1 makes sd relative"),
        "covariance": Setting(FILES, "the noise's covariance within an experiment, in place of sd"),
        "parameters": Setting(NAMES, "the inputs to calibrate; by default all but the controls"),
        "priors": Setting(PAIRS, "such as mass=1,2 or 'speed=normal(300,5)'; by default uniform over the design"),
        "fixed": Setting(PAIRS, "inputs to hold at a value, such as gravity=9.81"),
        "discrepancy": Setting(TEXT, "the simulator's systematic error, by default none", choices=DISCREPANCIES),
        "likelihood": Setting(
            TEXT, "paper is FlaGP's, without the emulator's shared error", "joint", choices=LIKELIHOODS
        ),
        "noise": Setting(TEXT, "the noise's law; student withstands outliers", "normal", choices=NOISES),
        "noise_dof": Setting(NUMBER, "the degrees of freedom of student noise"),
        "response": Setting(TEXT, "whether a measurement is one run of a noisy simulator", "run", choices=RESPONSES),
        "sampler": Setting(TEXT, "how to sample", "auto", choices=SAMPLERS),
        "chains": Setting(COUNT, "how many chains", 8),
        "warmup": Setting(WHOLE, "warm-up steps of each chain"),
        "draws": Setting(COUNT, "draws of each chain; by default until the chains converge"),
        "budget": Setting(COUNT, "the most likelihood evaluations to plan on"),
        "neighbors": Setting(COUNT, "the emulator's neighbour count while sampling"),
        "checkpoint": Setting(PATH, "a file that sampling is saved to as it goes, and resumed from"),
    },
    "predict": {
        "inputs": Setting(FILES, "the queries, one row each", required=True),
        "coords": Setting(FILES, "predict at these points of the output domain"),
        "median": Setting(
            FLAG, "also write medians, steadier under a transform, to a file that ends in _median", False
        ),
        "sd": Setting(FLAG, "also write standard deviations, to a file that ends in _sd", False),
        "interval": Setting(LEVEL, "also write intervals of this level, to files that end in _low and _high"),
    },
    "suggest": {
        "n": Setting(COUNT, "how many runs", 10),
        "criterion": Setting(TEXT, "what makes a run worth making", "imspe", choices=CRITERIA),
        "candidates": Setting(FILES, "choose among these runs"),
        "pending": Setting(FILES, "runs that are under way"),
        "bounds": Setting(PAIRS, "ranges to stay in, such as speed=200,400"),
    },
}
SHARED_WITH_CALIBRATE = (
    "observed",
    "controls",
    "coords",
    "sd",
    "sd_power",
    "covariance",
    "parameters",
    "priors",
    "fixed",
)
STEPS["self-test"] = {key: STEPS["calibrate"][key]._replace(required=False) for key in SHARED_WITH_CALIBRATE} | {
    "sd": Setting(NUMBERS_OR_FILE, "the noise's standard deviation, which is all that is needed before measuring"),
    "level": Setting(LEVEL, "the level of the intervals to test", 0.9),
}


def check(given: Mapping[str, Any], known: Mapping[str, Setting], spell: Callable[[str], str]) -> Settings:
    """The given settings with the defaults filled in; `spell` gives a key as the user would write it."""
    for key in given:
        if key not in known:
            raise InputError(f"{spell(key)} is not a setting; {did_you_mean(key, known)}")
    for key, setting in known.items():
        value = given.get(key)
        if value is None and setting.required:
            raise InputError(f"{spell(key)} is missing; it gives {setting.help}")
        if value is not None and not setting.kind.accepts(value):
            raise InputError(f"{spell(key)} must be {setting.kind.wanted}, not {value!r:.80}")
        if value is not None and setting.choices and value not in setting.choices:
            raise InputError(f"{spell(key)} cannot be {value!r}; {did_you_mean(value, setting.choices)}")
    return {key: setting.default if given.get(key) is None else given[key] for key, setting in known.items()}
