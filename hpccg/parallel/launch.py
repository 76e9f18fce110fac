"""Join the job that the launcher started, and end it when any rank fails."""

import functools
import logging
import os
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from hpccg.errors import InputError
from hpccg.parallel.comm import Comm

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE", "SLURM_PROCID")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
GRACE_SECONDS = 3.0  # how long a failed rank waits for the others to fail too

_failures: Comm | None = None  # a communicator that only failing ranks use
_wrapped: list[tuple[Any, Comm]] = []


def _from_environment(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def _launched_size() -> int | None:
    """How many ranks the launcher started, if it is sure that this process is one of them.

    Every descendant of a Slurm task inherits the size of its step, so that counts only in the task itself.
    """
    size, tasks = _from_environment(SIZE_VARIABLES), _from_environment(("SLURM_STEP_NUM_TASKS",))
    if size is None and (tasks == 1 or _from_environment(("SLURM_TASK_PID",)) == os.getpid()):
        return tasks
    return size


def _may_be_wrapped_task() -> bool:
    """Whether srun may have started this process on several ranks, through a script or a container."""
    is_in_task = "SLURM_PROCID" in os.environ and "SLURM_PTY_PORT" not in os.environ  # the latter marks a shell
    return is_in_task and (_from_environment(("SLURM_STEP_NUM_TASKS",)) or 1) > 1


def _wants_mpi(launched: int | None) -> bool:
    if "mpi4py.MPI" in sys.modules:
        return True
    if launched is not None:
        return launched > 1
    if _from_environment(RANK_VARIABLES[:-1]) is not None:  # a launcher that does not tell the size
        return True
    return _may_be_wrapped_task() and mpi_library() is not None


def launched_rank() -> int:
    """This process's rank as the launcher gave it, which is known even if MPI cannot start."""
    if _failures is not None:
        return _failures.rank
    return 0 if _launched_size() in (None, 1) else _from_environment(RANK_VARIABLES) or 0


@functools.cache
def world() -> Comm:
    """All the ranks of this job. MPI starts only if a launcher, or the user's script, asked for it."""
    global _failures
    _pin_threads()
    launched = _launched_size()
    comm = _start_mpi(launched) if _wants_mpi(launched) else Comm()
    if comm.size > 1:
        _failures = Comm(comm.mpi)
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # Debian's h5py does not know every launcher
        sys.excepthook = _end_on_uncaught
    elif launched is None and _may_be_wrapped_task() and _from_environment(("SLURM_PROCID",)):
        logging.getLogger("hpccg").warning(
            "task %s of this Slurm step runs alone. If the tasks are to share one job, give srun the right --mpi.",
            os.environ["SLURM_PROCID"],
        )
    return comm


def _start_mpi(launched: int | None) -> Comm:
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
