"""How much memory a search may take: of the machine's, a container's or a batch job's, and under `ulimit`."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

_MEGABYTE = 1e6
_SHARE = 0.8
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class _Cgroup(NamedTuple):
    """What a version of Linux's control groups calls a group's limit, its usage, and its cached files."""

    limit: str
    usage: str
    cached: tuple[str, ...]


_VERSION_1 = _Cgroup(
    "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)
_VERSION_2 = _Cgroup("memory.max", "memory.current", ("active_file", "inactive_file"))


class MemoryLimit:
    """`megabytes` replaces the share of the machine's free memory, but lifts no limit that is enforced."""

    def __init__(self, megabytes: float | None) -> None:
        self._megabytes, self._baseline = megabytes, _usage().rss

    def is_reached(self) -> bool:
        return _usage().rss - self._baseline > self._growth or enforced_room() < self._reserve

    @functools.cached_property
    def _growth(self) -> float:
        if self._megabytes is not None:
            return self._megabytes * _MEGABYTE
        return _SHARE * _psutil().virtual_memory().available

    @functools.cached_property
    def _reserve(self) -> float:
        room = enforced_room()
        return (1 - _SHARE) * room if room < math.inf else 0.0


def enforced_room() -> float:
    """The bytes left until an allocation fails, or the process is killed."""
    return min(room_under_ulimit(), _room_in_cgroups())


def room_under_ulimit() -> float:
    """Both limits count memory that is only reserved, which can be many times what is resident."""
    if sys.platform != "linux":
        return math.inf
    import resource  # not on Windows

    room = math.inf
    for kind, counted in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, limit - getattr(_usage(), counted))
    return room


def _room_in_cgroups() -> float:
    """A group counts all its processes, and cached files, which give way."""
    room = math.inf
    for folder, names in _limited_cgroups(os.getpid()):
        with contextlib.suppress(OSError, ValueError):
            limit, used = (int((folder / name).read_text()) for name in (names.limit, names.usage))
            counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            room = min(room, limit - used + sum(int(counts.get(name, 0)) for name in names.cached))
    return room


@functools.lru_cache(1)
def _limited_cgroups(process: int) -> list[tuple[Path, _Cgroup]]:
    """A container sees its own group as the root. A batch job has its limit on a group above its own."""
    found, total = [], _psutil().virtual_memory().total
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root, names = (_CGROUPS / "memory", _VERSION_1) if controllers else (_CGROUPS, _VERSION_2)
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):  # no such group, or "max"
                    if int((root / group / names.limit).read_text()) < total:
                        found.append((root / group, names))
    return found


def _usage() -> Any:
    return _process(os.getpid()).memory_info()


@functools.lru_cache(1)
def _process(number: int) -> Any:
    return _psutil().Process(number)


def _psutil() -> Any:
    import psutil  # a wheel's kernels are compiled without it

    return psutil
