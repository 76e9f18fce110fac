"""GMRES for a matrix that is spread over the ranks and given by its product: in PETSc, or else in SciPy."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.comm import Comm
from hpccg.parallel.sparse import petsc

RESTART = 300

Product = Callable[[NDArray, NDArray], None]  # collective: from this rank's part of a vector, into its part of another


class _Shell:
    product: Product

    def mult(self, _: Any, vector: Any, out: Any) -> None:
        self.product(vector.array_r, out.array_w)


class Gmres:
    """Every method is collective."""

    def __init__(self, comm: Comm) -> None:
        self._comm, self._rows, self._shell = comm, -1, _Shell()
        self._library = None if os.environ.get("HPCCG_NO_PETSC") else petsc()
        self._objects: list[Any] = []

    def solve(
        self, product: Product, target: NDArray, guess: NDArray, tolerance: float, most: int
    ) -> tuple[NDArray, int | None]:
        """The solution, to this share of the target's norm, and the iterations, or None if the `most` did not do."""
        return (self._in_petsc if self._library else self._in_scipy)(product, target, guess, tolerance, most)

    def _resize(self, rows: int) -> None:
        library: Any = self._library
        for each in self._objects:
            each.destroy()
        group, sizes = self._comm.mpi or library.COMM_SELF, (rows, self._comm.sum(rows))
        matrix, krylov = (
            library.Mat().createPython((sizes, sizes), self._shell, comm=group),
            library.KSP().create(group),
        )
        matrix.setUp()
        krylov.setOperators(matrix)
        krylov.setType("gmres")
        krylov.setGMRESRestart(RESTART)
        krylov.getPC().setType("none")
        krylov.setInitialGuessNonzero(True)
        self._rows, self._objects = rows, [krylov, *matrix.createVecs(), matrix]

    def _in_petsc(self, product: Product, target: NDArray, guess: NDArray, tolerance: float, most: int) -> Any:
        if self._comm.any(len(target) != self._rows):
            self._resize(len(target))
        krylov, solution, right, _ = self._objects
        self._shell.product, solution.array_w[:], right.array_w[:] = product, guess, target
        krylov.setTolerances(rtol=tolerance, atol=1e-150, divtol=1e150, max_it=most)
        krylov.solve(right, solution)
        return solution.array_r.copy(), krylov.getIterationNumber() if krylov.getConvergedReason() > 0 else None

    def _in_scipy(self, product: Product, target: NDArray, guess: NDArray, tolerance: float, most: int) -> Any:
        """Each rank holds the whole vectors, and they share the products."""
        import scipy
        from scipy.sparse.linalg import LinearOperator, gmres

        comm, calls = self._comm, [-1]
        own = slice(first := comm.offset(len(target)), first + len(target))

        def whole(part: NDArray) -> NDArray:
            return np.concatenate(comm.allgather(part))

        def times(vector: NDArray) -> NDArray:
            calls[0] += 1
            product(np.array(comm.broadcast(vector)[own], float), out := np.empty(len(target)))
            return whole(out)

        right = whole(target)
        name = "rtol" if tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 12) else "tol"
        limits = {name: tolerance, "atol": 0.0, "restart": min(RESTART, most), "maxiter": -(-most // RESTART)}
        solution, failed = gmres(LinearOperator((len(right),) * 2, times, dtype=float), right, whole(guess), **limits)
        return solution[own], None if failed else calls[0]
