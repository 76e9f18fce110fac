"""Refuse at once what could never fit in memory."""

from hpccg.errors import InputError
from hpccg.parallel.comm import Comm
from hpccg.parallel.memory import fullness, memory_in_reach, total_memory

BYTES_PER_PARTICLE = 100  # the least that one takes


def most_particles(comm: Comm) -> int:
    """That these ranks could hold between them. Collective."""
    return round(total_memory(comm)) // BYTES_PER_PARTICLE


def most_particles_on_one_rank() -> int:
    return memory_in_reach() // BYTES_PER_PARTICLE


def require_room(comm: Comm, particles: int, what: str) -> None:
    """Collective."""
    if comm.any(particles > most_particles(comm)):
        raise InputError(
            f"{what} asks for {particles:.3g} particles, which cannot fit in memory: the job has "
            f"{total_memory(comm) / 2**30:.3g} GiB. Ask for fewer, use more nodes, or raise the job's limit (--mem)."
        )


def require_memory(comm: Comm, size: int, cure: str) -> None:
    """Refuse to let each rank allocate its `size` bytes, if they would not fit side by side. Collective."""
    is_too_much = fullness(comm, float(size)) > 1 or size > memory_in_reach() / 2
    if comm.any(is_too_much):
        raise InputError(
            f"this needs {comm.max(float(size)) / 2**30:.3g} GiB on one rank, which cannot fit in memory: each has "
            f"{total_memory(comm) / comm.size / 2**30:.3g} GiB for all its work. {cure}"
        )
