"""Which rank works on which nodes: all on all of them, with a dense solve; or each on its own, with a sparse one."""

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.dynamics.fields.shapes import Shapes
from hpccg.parallel.comm import Comm
from hpccg.parallel.sparse import sparse_solver


class DenseSolver:
    def __init__(self, size: int) -> None:
        from scipy.linalg import lapack

        self._size, self._lapack = size, lapack

    def set_values(self, values: NDArray) -> None:
        self._factor, self._singular = self._lapack.dpotrf(values.reshape(self._size, self._size))

    def solve(self, target: NDArray, tolerance: float) -> NDArray:
        return target * np.nan if self._singular else self._lapack.dpotrs(self._factor, target)[0]


class WholeShare:
    """Every rank has every node and element. All methods are collective.

    Attributes:
        known: the nodes that this rank has values for. The first `owned` of them are its own.
        nodes, coefficients: those of its elements, with the nodes as places in `known`.
        entries: where each product of two shape functions goes among the `stored` values of a matrix.
        group: the ranks over which sums over owned nodes are added.
    """

    def __init__(self, comm: Comm, shapes: Shapes) -> None:
        self._comm, self.group = comm, Comm()
        self.known, self.owned = np.arange(shapes.size), shapes.size
        self.nodes, self.coefficients = shapes.nodes, shapes.coefficients
        self.entries, self.stored = self.nodes[:, :, None] * shapes.size + self.nodes[:, None, :], shapes.size**2

    def new_solver(self) -> DenseSolver:
        return DenseSolver(self.owned)

    def collect(self, table: NDArray, occupied: NDArray) -> NDArray:
        """The sum over ranks of a table by element, whose other rows than the `occupied` are 0, for our elements."""
        return self._comm.sum(table) if self._comm.size > 1 else table

    def publish(self, rows: NDArray) -> NDArray:
        """From rows for our elements, a table by element that is right where the last `collect` was occupied."""
        return rows


@kernel
def _add_rows(places: NDArray, rows: NDArray, total: NDArray) -> None:
    for k in range(len(places)):
        for column in range(rows.shape[1]):
            total[places[k], column] += rows[k, column]


class OwnShare:
    """Each rank has a run of nodes, and the elements that touch them, so it can make their rows alone.

    The rest is as for `WholeShare`. Sums arrive in order of rank, so a restart repeats them to the last bit.
    """

    def __init__(self, comm: Comm, shapes: Shapes) -> None:
        self.group, size = comm, shapes.size
        borders = np.arange(comm.size + 1) * size // comm.size
        first, last = borders[comm.rank : comm.rank + 2].tolist()
        self._owners = np.sort(np.searchsorted(borders, shapes.nodes, side="right") - 1, axis=1)
        self._owners[:, 1:][self._owners[:, 1:] == self._owners[:, :-1]] = -1
        self._elements = np.flatnonzero((self._owners == comm.rank).any(axis=1))
        nodes, self.coefficients = shapes.nodes[self._elements], shapes.coefficients[self._elements]
        self.known, self.owned = np.union1d((nodes - first) % size, np.arange(last - first)), last - first
        self.nodes = np.searchsorted(self.known, (nodes - first) % size)
        self.known = (self.known + first) % size
        codes = np.minimum(self.nodes, self.owned)[:, :, None] * size + nodes[:, None, :]
        distinct = np.unique(codes[codes < self.owned * size])
        self.entries, self.stored = np.searchsorted(distinct, codes), len(distinct)  # others' rows go one past the end
        self._pattern = np.searchsorted(distinct, np.arange(self.owned + 1) * size), distinct % size

    def new_solver(self) -> object:
        return sparse_solver(self.group, *self._pattern, self.known)

    def collect(self, table: NDArray, occupied: NDArray) -> NDArray:
        if self.group.size == 1:
            return table
        elements = np.flatnonzero(occupied)
        row, column = np.nonzero(self._owners[elements] >= 0)
        sent = {
            "element": elements[row],
            "rank": np.where(column == 0, self.group.rank, -1),
            "sums": table[elements[row]],
        }
        arrived = self.group.route(sent, self._owners[elements[row], column])
        places, total = (
            np.searchsorted(self._elements, arrived["element"]),
            np.zeros((len(self._elements), table.shape[1])),
        )
        _add_rows(places, arrived["sums"], total)
        self._asked = places[arrived["rank"] >= 0], arrived["rank"][arrived["rank"] >= 0]
        return total

    def publish(self, rows: NDArray) -> NDArray:
        if self.group.size == 1:
            return rows
        places, ranks = self._asked
        arrived = self.group.route({"element": self._elements[places], "rows": rows[places]}, ranks)
        table = np.zeros((len(self._owners), rows.shape[1]))
        table[arrived["element"]] = arrived["rows"]
        return table
