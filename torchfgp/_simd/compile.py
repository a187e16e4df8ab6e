"""How the fast path is compiled: serial functions that release the GIL, cached on disk where that is possible.

numba's own thread pool is never started, because that resets torch's thread count and does not survive a fork.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.registry import cpu_target

from torchfgp._support import warn
from torchfgp.errors import TorchfgpWarning

# numba's cache watches only a function's own file, so the cache key also carries a digest of this package.
_DIGEST = hashlib.sha256(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py")))).hexdigest()[:8]
_INTERNAL = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
HAS_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]  # also a part of the cache key
njit: Any = numba.njit  # its type hints lack the options used here
cache_failures: list[str] = []  # why kernels that this process compiled were not kept


def _not_kept(reason: str) -> None:
    cache_failures.append(reason)
    if len(cache_failures) == 1:
        warn(
            f"compiled kernels cannot be kept ({reason}), so each run will compile them again; "
            "set NUMBA_CACHE_DIR to a writable folder with room",
            TorchfgpWarning,
        )


class _NoCache(NullCache):
    """Stands in where no folder is writable, and says so once something has been compiled."""

    def save_overload(self, sig: Any, cres: Any) -> None:
        _not_kept("no cache folder is writable")


class _ForgivingCache(FunctionCache):
    """A cache whose faults cost a compilation, and never the work that asked for it."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            self._forget()  # the index is written first, and could now point to an older version's code
            _not_kept(f"{self.cache_path}: {getattr(error, 'strerror', None) or error}")

    def _forget(self) -> None:
        with contextlib.suppress(OSError):
            os.remove(self._cache_file._index_path)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entry point, called from Python. It may allocate, and may call its own file and this package."""
    function.__qualname__ += f"_{_DIGEST}"
    dispatcher = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    try:
        dispatcher._cache = _ForgivingCache(function)
    except (RuntimeError, OSError):
        dispatcher._cache = _NoCache()
    return dispatcher


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function for compiled callers only. It cannot allocate, and so pays for no reference counts."""
    dispatcher = njit(**_INTERNAL)(function)
    template = dispatcher.get_call_template  # numba would compile it again for each literal argument
    dispatcher.get_call_template = lambda types, named: template(tuple(map(numba.types.unliteral, types)), named)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `routine` that is always expanded in its caller, so that its values stay in registers."""
    return njit(forceinline=True, **_INTERNAL)(function)
