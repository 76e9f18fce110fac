"""The limits on a rank's memory, and which other ranks draw on the same ones."""

import functools
import os
import resource
from contextlib import suppress
from pathlib import Path

import psutil

from hpccg.parallel.comm import Comm

OWN_CGROUPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_files() -> list[Path]:
    """Those that may hold a limit on this process. Slurm sets one on the job, some levels above the task."""
    files = []
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            if not controllers:  # version 2
                files += [CGROUPS / group / "memory.max" for group in (own, *own.parents)]
            elif "memory" in controllers.split(","):
                files += [CGROUPS / "memory" / group / "memory.limit_in_bytes" for group in (own, *own.parents)]
    return files


@functools.cache
def own_limits() -> dict[str, int]:
    """The bytes of each limit on this process. The ranks of a node that share a limit know it by the same name."""
    limits = {"node": psutil.virtual_memory().total}
    for file in _cgroup_files():
        with suppress(OSError, ValueError):  # with no limit, the file is absent or says "max"
            limits[f"cgroup {file.stat().st_ino}"] = int(file.read_text())  # in containers, paths are not unique
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits[f"process {os.getpid()}"] = address_space
    return limits


def memory_in_reach() -> int:
    """The bytes that this rank could have, if no other took any."""
    return min(own_limits().values())


def fullness(comm: Comm, size: float) -> float:
    """The share of this rank's tightest limit that is taken, if each rank allocates its `size` bytes. Collective."""
    limits = own_limits()
    wishes = comm.gather_on_node((set(limits), size))
    return max(sum(wish for names, wish in wishes if name in names) / limit for name, limit in limits.items())


@functools.cache
def total_memory(comm: Comm) -> float:
    """The bytes that these ranks can have in all. Collective."""
    return comm.sum(1.0 / fullness(comm, 1.0))
