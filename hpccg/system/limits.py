"""Refuse at once what could never fit in memory."""

import psutil

from hpccg.errors import InputError
from hpccg.parallel.comm import Comm

BYTES_PER_PARTICLE = 100  # the least that one takes


def most_particles(ranks: int) -> int:
    return psutil.virtual_memory().total // BYTES_PER_PARTICLE * ranks


def require_room(comm: Comm, particles: int, what: str) -> None:
    """Collective."""
    if comm.any(particles > most_particles(comm.size)):
        raise InputError(
            f"{what} asks for {particles:.3g} particles, which cannot fit in memory. Ask for fewer, or use more nodes."
        )


def require_memory(comm: Comm, size: int, cure: str) -> None:
    """Refuse to allocate so many bytes on a rank. Collective."""
    size = comm.max(float(size))
    if comm.any(size > psutil.virtual_memory().total / 2):
        raise InputError(f"this needs {size / 2**30:.3g} GiB on one rank, which cannot fit in memory. {cure}")
