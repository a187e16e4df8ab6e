"""Tasks on a Dask cluster: what they share reaches each worker once, and what a dead worker held is sent again."""

import concurrent.futures
from collections.abc import Callable
from typing import Any

_ATTEMPTS = 5


class _Parcel:
    """Keeps Dask from reading tuples and strings as tasks and keys."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _call(function: Callable[[Any, Any], Any], shared: _Parcel, item: _Parcel) -> _Parcel:
    return _Parcel(function(shared.content, item.content))


def _is_small(item: Any) -> bool:
    """Whether an item can travel with its task, through the scheduler."""
    from distributed.protocol import serialize_bytelist

    return sum(memoryview(frame).nbytes for frame in serialize_bytelist(_Parcel(item))) < 2**21


def _scatter(client: Any, content: Any) -> Any:
    """Send an object once a worker exists: `scatter` neither waits out a queue nor makes an adaptive cluster grow."""
    if not client.nthreads():
        client.submit(int, pure=False).result()
    return client.scatter(_Parcel(content), hash=False)


def _sent(client: Any, shared: Any) -> Any:
    """The cluster's copy of an object, which must not change afterwards. Workers fetch it when they first need it."""
    held, future = getattr(client, "_torchfgp_sent", (None, None))
    if future is None or held is not shared or future.status != "finished":
        future = _scatter(client, shared)
        client._torchfgp_sent = shared, future  # a future holds its client, so a weak table would keep both for ever
    return future


class ClusterTask:
    """`function(shared, item)` on a `distributed.Client`, with a future's `result` and `cancel`."""

    def __init__(self, client: Any, function: Callable[[Any, Any], Any], shared: Any, item: Any) -> None:
        self._client, self._work, self._future = client, (function, shared, item), None
        self._submit()

    def _submit(self) -> None:
        client, (function, shared, item) = self._client, self._work
        try:
            data = _sent(client, shared), _Parcel(item) if _is_small(item) else _scatter(client, item)
            self._future = client.submit(_call, function, *data, pure=False)
        except (OSError, concurrent.futures.CancelledError):  # the worker died as it was being sent to
            self._future = None

    def result(self) -> Any:
        """Wait for the result. Dask reruns a dead worker's tasks itself, but cancels those whose data died too."""
        from distributed import KilledWorker

        for _ in range(_ATTEMPTS):
            try:
                if self._future is not None:
                    return self._future.result().content
            except (concurrent.futures.CancelledError, KilledWorker):
                pass
            self._submit()
        raise ConnectionError(f"a task was lost {_ATTEMPTS} times; check the Dask workers' logs and memory limits")

    def cancel(self) -> None:
        """Give the task up."""
        if self._future is not None:
            self._future.cancel()
