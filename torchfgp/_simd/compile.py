"""How the fast path is compiled: serial functions that release the GIL, cached on disk where that is possible.

numba's own thread pool is never started, because that resets torch's thread count and does not survive a fork.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# numba's cache watches only a function's own file, so the cache key also carries a digest of this package.
_DIGEST = hashlib.sha256(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py")))).hexdigest()[:8]
njit: Any = numba.njit  # its type hints lack the options used here
_INTERNAL = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entry point, called from Python. It may allocate, and may call its own file and this package."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, cache=True)(function)
    except RuntimeError:  # no writable cache folder
        return njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function for compiled callers only. It cannot allocate, and so pays for no reference counts."""
    dispatcher = njit(**_INTERNAL)(function)
    template = dispatcher.get_call_template  # numba would compile it again for each literal argument
    dispatcher.get_call_template = lambda types, named: template(tuple(map(numba.types.unliteral, types)), named)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `routine` that is always expanded in its caller, so that its values stay in registers."""
    return njit(forceinline=True, **_INTERNAL)(function)
