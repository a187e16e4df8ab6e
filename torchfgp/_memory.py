"""How much more memory this process may take: the least that the host, its own limits and its cgroups leave it."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class Room(NamedTuple):
    """Free bytes, and what sets that bound, as words that end a sentence."""

    free: float
    bound: str = ""


class _CgroupFiles(NamedTuple):
    folder: str
    limit: str
    usage: str
    cache: tuple[str, ...]  # entries of memory.stat that count as used, but are given up on demand


_VERSION_2 = _CgroupFiles("", "memory.max", "memory.current", ("inactive_file", "active_file"))
_VERSION_1 = _CgroupFiles(
    "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")
)


def host_room() -> Room:
    """The tightest of all the bounds on main memory."""
    import psutil

    return min(Room(psutil.virtual_memory().available), *_process_rooms(), cgroup_room())


def _process_rooms() -> Iterator[Room]:
    import psutil

    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # only Linux and FreeBSD enforce these
        return
    used = process.memory_info()
    for kind, taken, words in (
        (psutil.RLIMIT_AS, used.vms, "address-space limit (ulimit -v)"),
        (psutil.RLIMIT_DATA, used.data, "data limit (ulimit -d)"),
    ):
        limit = process.rlimit(kind)[0]
        if limit != psutil.RLIM_INFINITY:
            yield Room(max(0, limit - taken), f" under this process's {words}")


def cgroup_room(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> Room:
    """What a container or a batch job has left. The limit may be set on any cgroup above the process's own."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        lines = []
    free = math.inf
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        files = _VERSION_1 if controllers else _VERSION_2
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            free = min(free, _left_in(root / files.folder / group, files))
    return Room(free, " under the memory limit of this container or job")


def _left_in(folder: Path, files: _CgroupFiles) -> float:
    try:
        limit = int((folder / files.limit).read_text())
        usage = int((folder / files.usage).read_text())
    except (OSError, ValueError):  # no such group is mounted here, or its limit is "max"
        return math.inf
    try:
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except (OSError, ValueError):
        stats = {}
    return max(0, limit - usage + sum(int(stats.get(entry, 0)) for entry in files.cache))
