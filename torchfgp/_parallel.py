"""Spreading work: over threads for compiled code that releases the GIL, and over the user's executor for tasks."""

import collections
import concurrent.futures
import os
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch

from torchfgp._cluster import ClusterTask
from torchfgp._types import Executor
from torchfgp.errors import InputError

Result = TypeVar("Result")
_pools: dict[int, concurrent.futures.ThreadPoolExecutor] = {}  # by process, since threads do not survive a fork
_FIRST_PROCESS = os.getpid()
_WORTH_A_THREAD = 3_000_000  # floating-point operations


def is_forked() -> bool:
    """Whether this process was forked from one that had imported torchfgp."""
    return os.getpid() != _FIRST_PROCESS


def run_ranges(work: Callable[[int, int], object], count: int, cost: float) -> None:
    """Call `work(start, stop)` on pieces of `range(count)`, in as many threads as torch uses.

    `cost` is the rough number of operations per item. Pieces must not depend on how the range is cut, and must not
    compute with torch: each thread would keep its own OpenMP team, which slows torch for the rest of the process.
    """
    threads = min(torch.get_num_threads(), count, int(count * cost / _WORTH_A_THREAD))
    if threads <= 1:
        if count:
            work(0, count)
        return
    pieces = min(count, max(4 * threads, int(count * cost / (4 * _WORTH_A_THREAD))))
    edges = [count * piece // pieces for piece in range(pieces + 1)]
    queue = iter(range(pieces))
    stop = threading.Event()

    def drain() -> None:
        for piece in queue:
            if stop.is_set():
                return
            work(edges[piece], edges[piece + 1])

    if os.getpid() not in _pools:
        _pools[os.getpid()] = concurrent.futures.ThreadPoolExecutor(os.cpu_count(), "torchfgp")
    others = [_pools[os.getpid()].submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        stop.set()
        for future in others:
            if not future.cancel():
                future.result()


def run_tasks(
    executor: Executor | None, function: Callable[[Any, Any], Result], shared: Any, items: Iterable[Any]
) -> Iterator[Result]:
    """Yield `function(shared, item)` for each item, in order. Only a few items are taken ahead of their results.

    `executor` is None, a `concurrent.futures.Executor` or a Dask `Client`, which sends `shared` to each worker once.
    """
    if executor is None:
        yield from (function(shared, item) for item in items)
        return
    submit, ahead = _submitter(require_executor(executor), function, shared)
    waiting: collections.deque[Any] = collections.deque()
    try:
        for item in items:
            waiting.append(submit(item))
            if len(waiting) > ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def require_executor(executor: Executor | None) -> Executor | None:
    """Check a user's `executor=`."""
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a Dask Client or a concurrent.futures executor, not {executor!r}")
    if getattr(executor, "status", None) in ("closing", "closed"):
        raise InputError("executor is a Dask Client that has been closed; give an open one, or None to work here")
    return executor


def _submitter(executor: Any, function: Callable[[Any, Any], Any], shared: Any) -> tuple[Callable[[Any], Any], int]:
    """How to start an item's task, and how many tasks keep every worker busy."""
    if hasattr(executor, "scatter"):
        return lambda item: ClusterTask(executor, function, shared, item), 2 * max(2, sum(executor.nthreads().values()))
    ahead = 2 * (os.cpu_count() or 1)
    if isinstance(executor, concurrent.futures.ProcessPoolExecutor):
        packed = _ByValue(shared)
        return lambda item: executor.submit(function, packed, _ByValue(item)), ahead
    return lambda item: executor.submit(function, shared, item), ahead


class _ByValue:
    """Arrives as a copy. A process pool would move tensors to shared memory, and free what their NumPy views see."""

    def __init__(self, content: Any) -> None:
        self._packed = pickle.dumps(content)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._packed,)
