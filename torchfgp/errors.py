"""The errors and warnings that torchfgp raises; catch or filter them by class."""

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "ExtrapolationWarning",
    "FileError",
    "InputError",
    "MissingExtraError",
    "NotFittedError",
    "NumericalError",
    "NumericalWarning",
    "TooLargeError",
    "TorchfgpError",
    "TorchfgpWarning",
    "UnsupportedError",
]


class TorchfgpError(Exception):
    """Base of every error that torchfgp raises on purpose."""


class InputError(TorchfgpError, ValueError):
    """An argument cannot be used; the message names it and the remedy."""


class FileError(InputError):
    """A file is missing, malformed, ambiguous or too large; the message names the file and the cause."""


class UnsupportedError(InputError):
    """An emulator lacks an ability that was asked of it; the message names one that has it."""


class NotFittedError(TorchfgpError, AttributeError):
    """An emulator was used before `fit`."""


class NumericalError(TorchfgpError, ArithmeticError):
    """A factorisation or a fit failed beyond repair."""


class TooLargeError(TorchfgpError, MemoryError):
    """A request would not fit in memory; the message gives its size and the remedy."""


class MissingExtraError(TorchfgpError, ImportError):
    """An optional dependency is absent; the message names the extra that brings it."""


class TorchfgpWarning(UserWarning):
    """Base of every warning that torchfgp gives."""


class DataWarning(TorchfgpWarning):
    """Something in the data was dropped, merged, filled in or cannot be represented."""


class ExtrapolationWarning(TorchfgpWarning):
    """A query, a prior or a posterior reaches the edge of the ensemble or beyond it."""


class ConvergenceWarning(TorchfgpWarning):
    """A sampler or an optimiser stopped before its result could be trusted."""


class NumericalWarning(TorchfgpWarning):
    """A result needed a numerical repair, such as extra jitter."""
