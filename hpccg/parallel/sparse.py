"""Symmetric positive definite systems whose rows are spread over the ranks: in PETSc, or else in SciPy."""

import functools
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.comm import Comm

MOST_ITERATIONS = 2000


@functools.cache
def petsc() -> Any:
    """petsc4py's PETSc, or None."""
    try:
        import petsc4py

        petsc4py.init(["hpccg", "-no_signal_handler"])  # its own would turn a request to stop into an abort
        from petsc4py import PETSc
    except ImportError:
        return None
    return PETSc


class SparseSolver:
    """A matrix of a fixed pattern, whose rows the ranks hold in order. Every method is collective.

    Args:
        starts, columns: this rank's rows, in CSR form.
        wanted: the entries of a solution that this rank gets back.
    """

    def __init__(self, comm: Comm, starts: NDArray, columns: NDArray, wanted: NDArray) -> None:
        library, rows = petsc(), len(starts) - 1
        group = comm.mpi or library.COMM_SELF
        self._pattern = starts.astype(library.IntType), columns.astype(library.IntType)
        sizes = (rows, comm.sum(rows))
        self._matrix = library.Mat().createAIJ((sizes, sizes), csr=self._pattern, comm=group)
        self._matrix.setOption(library.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        self._solution, self._target = self._matrix.createVecs()
        self._found = library.Vec().createSeq(len(wanted), comm=library.COMM_SELF)
        chosen = library.IS().createGeneral(wanted.astype(library.IntType), comm=library.COMM_SELF)
        self._scatter = library.Scatter().create(self._solution, chosen, self._found, None)
        self._krylov = library.KSP().create(group)
        self._krylov.setOperators(self._matrix)
        self._krylov.setType("cg")
        self._krylov.getPC().setType("jacobi")

    def set_values(self, values: NDArray) -> None:
        self._matrix.setValuesCSR(*self._pattern, values)
        self._matrix.assemble()

    def solve(self, target: NDArray, tolerance: float) -> NDArray:
        """The `wanted` entries, to this relative tolerance. They are NaN if the matrix is singular."""
        self._target.array[:] = target
        self._krylov.setTolerances(rtol=tolerance, atol=1e-150, max_it=MOST_ITERATIONS)
        self._krylov.solve(self._target, self._solution)
        self._scatter.scatter(self._solution, self._found)
        return self._found.array_r * (1.0 if self._krylov.getConvergedReason() > 0 else np.nan)


class GatheredSolver:
    """The stand-in for `SparseSolver`: each rank factorises the whole matrix."""

    def __init__(self, comm: Comm, starts: NDArray, columns: NDArray, wanted: NDArray) -> None:
        self._comm, self._wanted = comm, wanted
        self._pattern = self._whole(columns), np.cumsum([0, *self._whole(np.diff(starts))])

    def _whole(self, part: NDArray) -> NDArray:
        return np.concatenate(self._comm.allgather(part))

    def set_values(self, values: NDArray) -> None:
        from scipy.sparse import csc_matrix, linalg

        try:
            self._solve = linalg.splu(csc_matrix((self._whole(values), *self._pattern))).solve
        except RuntimeError:
            self._solve = lambda target: target * np.nan

    def solve(self, target: NDArray, tolerance: float) -> NDArray:
        return self._solve(self._whole(target))[self._wanted]


def sparse_solver(comm: Comm, starts: NDArray, columns: NDArray, wanted: NDArray) -> SparseSolver | GatheredSolver:
    kind = SparseSolver if not os.environ.get("HPCCG_NO_PETSC") and petsc() else GatheredSolver
    return kind(comm, starts, columns, wanted)


def petsc_version(comm: Comm) -> str | None:
    """PETSc's version if it loads and solves a small system, or None. Collective."""
    if not petsc():
        return None
    solver = SparseSolver(comm, np.arange(2), np.array([comm.rank]), np.zeros(1))
    solver.set_values(np.array([2.0]))
    return ".".join(map(str, petsc().Sys.getVersion())) if solver.solve(np.ones(1), 1e-9)[0] == 0.5 else None
