"""The command line, built from the tables of settings."""

import argparse
import dataclasses
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torchfgp._support import did_you_mean
from torchfgp._version import VERSION
from torchfgp.cli._plan import Plan, read_study
from torchfgp.cli._settings import COMMON, FILES, FLAG, NUMBERS_OR_FILE, PAIRS, STEPS, Setting, check, parse_pair
from torchfgp.errors import InputError

# command -> what it does, and the placeholder and meaning of --out
_COMMANDS = {
    "demo": ("fit, predict and calibrate a small example, and write a report", "DIR", "the folder for all of it"),
    "design": ("write a first design from named ranges", "DESIGN.csv", "the file for the runs' inputs"),
    "fit": ("fit an emulator to an ensemble of runs", "MODEL", "the file to save the emulator to"),
    "predict": ("predict the outputs at new inputs", "MEAN.csv", "the file for the means: .csv, .tsv or .npy"),
    "validate": ("score an emulator on runs that it has not seen", "DIR", "the folder for the scores and the report"),
    "calibrate": ("find the inputs that explain measurements", "DIR", "the folder for the posterior and the report"),
    "self-test": ("find what measurements could determine, from held-out runs", "TEST.csv", "the file for the result"),
    "suggest": ("choose the runs to do next", "NEXT.csv", "the file for their inputs"),
    "run": ("carry out the steps in a study file", "DIR", "the folder for the results, in place of the study's own"),
}
_QUIET: dict[str, Any] = {"action": "store_true", "help": "print only warnings and errors"}
_READ_HELP = "how to read a file option, such as outputs.transpose=true, outputs.scale=1e4 or inputs.decimal=,"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _flag(key: str) -> str:
    return f"-{key}" if len(key) == 1 else f"--{key.replace('_', '-')}"


def _pair(text: str) -> tuple[str, Any]:
    try:
        return parse_pair(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _add_settings(parser: argparse.ArgumentParser, settings: dict[str, Setting]) -> None:
    for key, (kind, text, default, required, choices) in settings.items():
        text += f": {', '.join(choices)}" if choices else ""
        text += "" if default is None or kind is FLAG else f" (default: {default})"
        how: dict[str, Any] = {"type": _pair if kind is PAIRS else kind.parse, "metavar": kind.metavar}
        if kind is FLAG:
            how = {"action": "store_true"}
        elif kind.many:
            how |= {"nargs": "+", "action": "extend"}
        parser.add_argument(_flag(key), help=text, required=required, **how)


def _build() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="torchfgp",
        description="Emulate a slow simulator, calibrate it against measurements, and choose the runs to do next.",
        epilog="To see it all work, run: torchfgp demo --out demo",
    )
    parser.add_argument("--version", action="version", version=f"torchfgp {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (text, placeholder, meaning) in _COMMANDS.items():
        command = commands.add_parser(name, help=text, description=f"{text.capitalize()}.", allow_abbrev=False)
        pairs: dict[str, Any] = {"type": _pair, "nargs": "+", "action": "extend", "default": []}
        if name == "run":
            command.add_argument("study", type=Path, metavar="STUDY.toml", help="the study file")
            command.add_argument("--data", metavar="DIR", help="the folder that holds the study's data")
            command.add_argument(
                "--set", metavar="KEY=VALUE", help="change a key, such as calibrate.draws=500", **pairs
            )
        elif name not in ("demo", "design", "fit"):
            command.add_argument("model", type=Path, metavar="MODEL", help="an emulator that fit saved")
        command.add_argument("--out", type=Path, metavar=placeholder, required=name != "run", help=meaning)
        if name in STEPS:
            _add_settings(command, STEPS[name])
        if name in STEPS and name != "design":
            command.add_argument("--read", metavar="OPTION.KEY=VALUE", help=_READ_HELP, **pairs)
        _add_settings(command, COMMON)
        command.add_argument("--quiet", **_QUIET)
    text = "compile the CPU kernels now, so that no later command waits for them"
    commands.add_parser("compile", help=text, description=f"C{text[1:]}.").add_argument("--quiet", **_QUIET)
    return parser, commands.choices


def _step_settings(given: dict[str, Any], known: dict[str, Setting]) -> dict[str, Any]:
    """A command's options as a study file would hold them."""
    values = {key: given[key] for key in known}
    values |= {key: dict(value) for key, value in values.items() if value and known[key].kind is PAIRS}
    for key, value in values.items():
        if known[key].kind is NUMBERS_OR_FILE and value is not None and len(value) == 1:
            values[key] = value[0]
    files = [key for key in known if known[key].kind in (FILES, NUMBERS_OR_FILE) and values[key] is not None]
    for name, value in given.get("read", ()):
        key, _, option = name.partition(".")
        if key not in files or not option:
            advice = did_you_mean(key, files) if files and option else "write it as in outputs.transpose=true"
            raise InputError(f"--read {name} does not name one of the file options given and a key; {advice}")
        values[key] = (values[key] if isinstance(values[key], dict) else {"path": values[key]}) | {option: value}
    return check(values, known, _flag)


def parse(arguments: Sequence[str] | None) -> Plan:
    """The plan that a command line asks for."""
    words = sys.argv[1:] if arguments is None else list(arguments)
    return dataclasses.replace(_plan_of(words), line=_as_recorded(words))


def _as_recorded(words: list[str]) -> str:
    """The command for the report, which must be the same wherever it is written to and however quietly."""
    kept = ["torchfgp"]
    for word in words:
        if word.startswith("--out="):
            kept += ["--out", "DIR"]
        elif word != "--quiet":
            kept.append("DIR" if kept[-1] == "--out" else word)
    return shlex.join(kept)


def _plan_of(arguments: list[str]) -> Plan:
    parser, commands = _build()
    namespace, extra = parser.parse_known_args(arguments)
    given = vars(namespace)
    name = namespace.command
    if extra:
        advice = did_you_mean(extra[0].partition("=")[0], commands[name]._option_string_actions)
        raise InputError(f"{name} does not take {extra[0]!r}; {advice}")
    if name == "compile":
        return Plan(name, {}, Path(), quiet=given["quiet"])
    common = check({key: given[key] for key in COMMON}, COMMON, _flag)
    if name != "run":
        steps = {name: _step_settings(given, STEPS[name])} if name in STEPS else {}
        return Plan(name, steps, given["out"], given.get("model"), quiet=given["quiet"], **common)
    changes = [*given["set"], *((key, given[key]) for key in COMMON if given[key] is not None)]
    if given["data"] is not None:
        changes.append(("data", str(Path(given["data"]).expanduser().absolute())))
    plan = read_study(given["study"], changes)
    return dataclasses.replace(plan, out=given["out"] or plan.out, quiet=given["quiet"])
