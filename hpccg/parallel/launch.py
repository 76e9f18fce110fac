"""Join the job that the launcher started, and end it when any rank fails."""

import functools
import os
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from hpccg.errors import InputError
from hpccg.parallel.comm import Comm

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE", "SLURM_PROCID")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
GRACE_SECONDS = 3.0  # how long a failed rank waits for the others to fail too

_failures: Comm | None = None  # a communicator that only failing ranks use
_wrapped: list[tuple[Any, Comm]] = []


def _from_environment(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def launched_rank() -> int:
    """This process's rank as the launcher gave it, which is known even if MPI cannot start."""
    if _failures is not None:
        return _failures.rank
    return 0 if _from_environment(SIZE_VARIABLES) in (None, 1) else _from_environment(RANK_VARIABLES) or 0


@functools.cache
def world() -> Comm:
    """All the ranks of this job. MPI starts only if a launcher, or the user's script, asked for it."""
    global _failures
    _pin_threads()
    launched = _from_environment(SIZE_VARIABLES)
    unknown_launcher = launched is None and _from_environment(RANK_VARIABLES[:-1]) is not None
    if (launched or 1) == 1 and not unknown_launcher and "mpi4py.MPI" not in sys.modules:
        return Comm()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"this job was started on several ranks, but mpi4py cannot load an MPI library ({error}). "
            "Install one (the `mpich` extra brings its own), or run without mpiexec."
        ) from None
    if launched and launched > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"the launcher started {launched} copies, but each believes that it is alone: the launcher does not match "
            f"mpi4py's MPI library ({mpi_library()}). Use that library's own mpiexec, or srun with the right --mpi."
        )
    if MPI.COMM_WORLD.Get_size() > 1:
        _failures = Comm(MPI.COMM_WORLD)
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # Debian's h5py does not know every launcher
        sys.excepthook = _end_on_uncaught
    return Comm(MPI.COMM_WORLD)


def as_comm(comm: Any) -> Comm:
    """The user's `comm` argument: None for the whole job, or an mpi4py communicator."""
    if comm is None or isinstance(comm, Comm):
        return comm or world()
    world()
    for known, wrapped in _wrapped:
        if known is comm:
            return wrapped
    _wrapped.append((comm, Comm(comm)))
    return _wrapped[-1][1]


def _pin_threads() -> None:
    """One BLAS thread for each rank, unless the user chose a number."""
    if not any(name in os.environ for name in THREAD_VARIABLES):
        from threadpoolctl import threadpool_limits

        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
        threadpool_limits(1, user_api="blas")


def fail(report: Callable[[], object], status: int) -> None:
    """Report a failure once for the whole job. Returns if every rank failed; otherwise aborts the job."""
    rank = launched_rank()
    # Staggered, so that the first of several failed ranks speaks and its abort silences the rest.
    if _failures is not None and not _failures.all_arrive(GRACE_SECONDS + 0.5 * min(rank, 10)):
        print(f"rank {rank} failed:", file=sys.stderr)
        report()
        sys.stderr.flush()
        _failures.mpi.Abort(status)
    if rank == 0:
        report()
        sys.stderr.flush()
    if _failures is not None:
        _failures.barrier()
    elif rank:
        time.sleep(GRACE_SECONDS)  # a launcher kills rank 0, and its message, as soon as another exits


def _end_on_uncaught(kind: type[BaseException], error: BaseException, trace: Any) -> None:
    fail(lambda: traceback.print_exception(kind, error, trace), 2 if isinstance(error, InputError) else 1)


def mpi_library() -> str | None:
    """The MPI library's name and version, or None."""
    with suppress(ImportError, RuntimeError):
        from mpi4py import MPI

        name, version = MPI.get_vendor()
        return f"{name} {'.'.join(map(str, version))}"
    return None
