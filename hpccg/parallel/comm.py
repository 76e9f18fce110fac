"""The communicator: reductions, routed rows and errors that reach every rank. One rank makes no MPI call."""

import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import SimulationError
from hpccg.parallel.objects import Objects
from hpccg.parallel.pieces import byte_pieces, pieces_of

T = TypeVar("T")
Columns = dict[str, NDArray]
Ranks = Sequence[int] | None
FEW_RANKS = 8  # up to which all speak to all
WAY = " way"  # a column of relayed rows: how many ranks ahead of the source the target is


class Comm:
    """A group of ranks: an mpi4py communicator, or this process alone. Every method is collective."""

    def __init__(self, mpi_comm: Any = None) -> None:
        self.rank: int = mpi_comm.Get_rank() if mpi_comm else 0
        self.size: int = mpi_comm.Get_size() if mpi_comm else 1
        self.mpi: Any = None
        if self.size > 1:
            from mpi4py import MPI

            self._api: Any = MPI
            self.mpi = mpi_comm.Dup()  # our messages must not meet the user's
            self._roll_call = mpi_comm.Dup()
            self._objects = Objects(mpi_comm.Dup())
            self._node: Any = None
            self._flags = np.zeros(1, np.int32)
            self._flag_buffer = [self._flags, MPI.INT]

    def __deepcopy__(self, memo: Any) -> "Comm":
        return self

    def _reduce(self, value: Any, operation: str) -> Any:
        if self.size == 1 and type(value) is float:
            return value
        array = np.asarray(value)
        array = array.astype(array.dtype.type, order="C")  # h5py spells out the byte order, which mpi4py 3 refuses
        if self.size > 1:
            for piece in pieces_of(array):
                self.mpi.Allreduce(self._api.IN_PLACE, piece, getattr(self._api, operation))
        return array if array.ndim else array.item()

    def sum(self, value: Any) -> Any:
        """Reduce a number or an array, which must have the same type and shape on every rank."""
        return self._reduce(value, "SUM")

    def max(self, value: Any) -> Any:
        return self._reduce(value, "MAX")

    def min(self, value: Any) -> Any:
        return self._reduce(value, "MIN")

    def any(self, condition: Any) -> bool:
        return bool(self.union(int(bool(condition))))

    def union(self, flags: int) -> int:
        """The bitwise or over ranks. It runs every step, so it allocates nothing."""
        if self.size == 1:
            return flags
        self._flags[0] = flags
        self.mpi.Allreduce(self._api.IN_PLACE, self._flag_buffer, self._api.BOR)
        return self._flags.item()

    def offset(self, count: int) -> int:
        """The sum of `count` over the ranks before this one."""
        return (self.mpi.exscan(count) or 0) if self.size > 1 else 0

    def allgather(self, value: T) -> list[T]:
        return self._objects.allgather(value) if self.size > 1 else [value]

    def gather_on_node(self, value: T) -> list[T]:
        """The small values of the ranks that share this one's memory."""
        if self.size == 1:
            return [value]
        if self._node is None:
            self._node = self.mpi.Split_type(self._api.COMM_TYPE_SHARED)
        return self._node.allgather(value)

    def merge(self, value: T, join: Callable[[T, T], T]) -> T:
        """All ranks' values, joined two by two in order of rank. Unlike a gather, no rank holds them all."""
        return self._objects.merge(value, join) if self.size > 1 else value

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """The root's value. The root keeps its own object, and does not get a copy."""
        return self._objects.broadcast(value, root) if self.size > 1 else value

    def scatter(self, parts: Sequence[T]) -> T:
        """Rank 0 gives one of `parts` to each rank."""
        return self._objects.scatter(parts) if self.size > 1 else parts[0]

    def barrier(self) -> None:
        if self.size > 1:
            self.mpi.Barrier()

    def all_arrive(self, seconds: float) -> bool:
        """Whether every rank gets here in time. After an exception, the others may be anywhere."""
        if self.size == 1:
            return True
        everyone, deadline = self._roll_call.Ibarrier(), time.monotonic() + seconds
        while not everyone.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return True

    def in_turn(self, value: T) -> Iterator[T]:
        """On rank 0, each rank's value, one at a time. Elsewhere, nothing. It must be run to its end."""
        if self.rank:
            self._objects.send(value, 0)
            return
        yield value
        for source in range(1, self.size):
            yield self._objects.receive(source)

    def consume_on_root(self, value: T, consume: Callable[[T], object]) -> None:
        """Rank 0 calls `consume` on each rank's value in turn, and holds only one at a time."""
        values = self.in_turn(value)
        with self.together():
            try:
                for each in values:
                    consume(each)
            finally:
                for _ in values:  # the other ranks wait until theirs is taken
                    pass

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on any rank, raise on all. The block itself must not communicate."""
        error = None
        try:
            yield
        except Exception as caught:
            if self.size == 1:
                raise
            error = caught
        first = self.min(self.rank if error else self.size)
        if first < self.size:
            shared = self.broadcast(_portable(error) if self.rank == first else None, first)
            raise error if error and self.rank == first else shared

    def on_root(self, function: Callable[[], T]) -> T:
        """Run `function` on rank 0, and give every rank its result or its exception."""
        with self.together():
            result = function() if self.rank == 0 else None
        return self.broadcast(result)

    def route(self, columns: Mapping[str, NDArray], ranks: NDArray, peers: Ranks = None) -> Columns:
        """Send each row to its rank. Rows arrive in order of source, and from one source in their old order.

        With `peers`, a list of the other ranks that this one trades with, no other rank is spoken to.
        """
        if self.size == 1:
            return dict(columns)
        if peers is None and self.size > FEW_RANKS:
            return self._relay(columns, ranks)
        return self._send_rows(columns, ranks, peers, peers)

    def _relay(self, columns: Mapping[str, NDArray], ranks: NDArray) -> Columns:
        """One hop for each digit of the way, so that a rank speaks to a few others and not to all.

        Bruck, Ho, Kipnis, Upfal and Weathersby, IEEE Trans. Parallel Distrib. Syst. 8, 1143 (1997).
        """
        rank, size, stride = self.rank, self.size, 1
        rows = {**columns, WAY: ((ranks - rank) % size).astype(np.int32)}
        while stride < size:
            hops = range(stride, min(FEW_RANKS * stride, size), stride)
            ahead, behind = ([(rank + sign * hop) % size for hop in hops] for sign in (1, -1))
            rows = self._send_rows(rows, (rank + rows[WAY] // stride % FEW_RANKS * stride) % size, ahead, behind)
            stride *= FEW_RANKS
        order = np.argsort((rank - rows.pop(WAY)) % size, kind="stable")
        return {name: values.take(order, axis=0) for name, values in rows.items()}

    def _send_rows(self, columns: Mapping[str, NDArray], ranks: NDArray, targets: Ranks, sources: Ranks) -> Columns:
        order = np.argsort(ranks.astype(np.int16 if self.size < 2**15 else np.int32), kind="stable")
        counts = np.bincount(ranks, minlength=self.size)
        packed = np.empty(
            len(ranks), [(f"_{name}", values.dtype, values.shape[1:]) for name, values in columns.items()]
        )
        for name, values in columns.items():
            packed[f"_{name}"] = values.take(order, axis=0)
        arriving = self.swap_counts(counts, targets, sources)
        received = np.empty(arriving.sum(), packed.dtype)
        self.swap_rows(packed, counts, received, arriving)
        return {name: received[f"_{name}"].copy() for name in columns}

    def swap_counts(self, counts: NDArray, targets: Ranks, sources: Ranks) -> NDArray:
        """How many rows each rank has for this one, given how many this one has for each. None means all ranks."""
        arriving = np.zeros_like(counts)
        arriving[self.rank] = counts[self.rank]
        if targets is None or sources is None:
            self.mpi.Alltoall(counts, arriving)
        else:
            self.swap({p: counts[p : p + 1] for p in targets}, {p: arriving[p : p + 1] for p in sources})
        return arriving

    def swap_rows(self, rows: NDArray, counts: NDArray, received: NDArray, arriving: NDArray) -> None:
        """Both are grouped by rank, with these counts."""
        outgoing = {rank: rows[span] for rank, span in spans(counts).items()}
        incoming = {rank: received[span] for rank, span in spans(arriving).items()}
        if self.rank in outgoing:
            incoming.pop(self.rank)[:] = outgoing.pop(self.rank)
        self.swap(outgoing, incoming)

    def swap(self, outgoing: Mapping[int, NDArray], incoming: Mapping[int, NDArray]) -> None:
        """Send and receive contiguous arrays, keyed by rank. Both ends must know the size."""
        if outgoing or incoming:
            requests = _requests(self.mpi.Irecv, incoming) + _requests(self.mpi.Isend, outgoing)
            self._api.Request.Waitall(requests)


class Channel:
    """A `Comm.swap` that is set up once and repeated, on persistent requests."""

    def __init__(self, comm: Comm, outgoing: Mapping[int, NDArray], incoming: Mapping[int, NDArray]) -> None:
        self._requests = []
        if outgoing or incoming:
            self._requests = _requests(comm.mpi.Recv_init, incoming) + _requests(comm.mpi.Send_init, outgoing)
        self._api = comm._api if self._requests else None

    def start(self) -> None:
        if self._api:
            self._api.Prequest.Startall(self._requests)

    def wait(self) -> None:
        if self._api:
            self._api.Request.Waitall(self._requests)

    def __del__(self) -> None:
        if self._api and not self._api.Is_finalized():
            for request in self._requests:
                request.Free()


def spans(counts: NDArray) -> dict[int, slice]:
    """Where each rank that has some has its rows, if they are grouped by rank."""
    parts, start, ranks = {}, 0, counts.nonzero()[0]
    for rank, count in zip(ranks.tolist(), counts[ranks].tolist(), strict=True):
        parts[rank] = slice(start, start := start + count)
    return parts


def _requests(post: Callable[[NDArray, int, int], Any], arrays: Mapping[int, NDArray]) -> list[Any]:
    """One for each piece of each rank's array. Tags tell the pieces apart, since MPI may start them in any order."""
    return [post(piece, rank, tag) for rank, array in arrays.items() for tag, piece in enumerate(byte_pieces(array))]


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return SimulationError(f"{type(error).__name__}: {error}")
