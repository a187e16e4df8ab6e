"""The `torchfgp` command. Nothing heavy is imported until the arguments have been checked."""

import os
import sys
import warnings
from collections.abc import Sequence

from torchfgp._support import quiet, sigterm_as_interrupt
from torchfgp.cli._job import Job
from torchfgp.cli._parser import parse
from torchfgp.errors import InputError, TorchfgpError, TorchfgpWarning

__all__ = ["main"]


def _run(arguments: Sequence[str] | None) -> None:
    plan = parse(arguments)
    job = Job(plan.command, plan.seed, plan.device, plan.scheduler, plan.quiet, plan.data, plan.line)
    with job.cleanup, warnings.catch_warnings():
        warnings.simplefilter("always", TorchfgpWarning)
        warnings.showwarning = job.show_warning
        if plan.quiet:
            job.cleanup.enter_context(quiet())
        from torchfgp.cli._execute import execute

        execute(job, plan)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 0, 2 for bad input, 1 for another failure, 130 after Ctrl-C.

    SIGTERM saves what Ctrl-C would, and gives 143. An error is one line on standard error; set TORCHFGP_TRACEBACK=1
    to see where it came from.

    Args:
        arguments: The words after `torchfgp`; by default those of the command line.

    Example:
        `main(["fit", "--inputs", "design.csv", "--outputs", "curves.csv", "--out", "model.fgp"])`
    """
    try:
        with sigterm_as_interrupt():
            return _report_errors(arguments)
    except SystemExit as finished:  # --help, --version and SIGTERM
        return int(finished.code or 0)


def _report_errors(arguments: Sequence[str] | None) -> int:
    try:
        _run(arguments)
    except KeyboardInterrupt:
        print("torchfgp: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("TORCHFGP_TRACEBACK"):
            raise
        message = " ".join(str(error).split())
        if not isinstance(error, TorchfgpError | OSError):
            message = f"unexpected {type(error).__name__}: {message}; set TORCHFGP_TRACEBACK=1 for the details"
        print(f"torchfgp: error: {message}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0
