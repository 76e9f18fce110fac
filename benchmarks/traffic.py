"""Count what this rank asks of MPI."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hpccg.parallel.comm import Channel, Comm
from hpccg.parallel.krylov import Gmres
from hpccg.parallel.sparse import SparseSolver, petsc

REDUCTIONS = ("Allreduce", "merge", "exscan", "broadcast", "Barrier")  # MPI does these along a tree


class Traffic:
    """Stands in for the communicator inside `comm`, and for its sender of objects.

    Attributes:
        counts: "messages" and "bytes" to single ranks, "reductions", and under "others" any other call.
    """

    def __init__(self, comm: Comm) -> None:
        self._mpi, comm.mpi, self.counts, self._sizes = comm.mpi, self, Counter(), {}
        self._objects, comm._objects = comm._objects, self
        start = Channel.start

        def counted_start(channel: Channel) -> None:
            sizes = [self._sizes[id(request)] for request in channel._requests if id(request) in self._sizes]
            self.counts.update(messages=len(sizes), bytes=sum(sizes))
            start(channel)

        Channel.start = counted_start
        for kind, name in ((SparseSolver, "__init__"), (Gmres, "_resize")):
            setattr(kind, name, self._stepping_aside(comm)(getattr(kind, name)))
        self._solves = None  # with no PETSc, its stand-ins speak through `comm`
        if library := petsc():
            library.Log.begin()
            self._solves = library.Log.Event("counted")

    @contextmanager
    def _stepping_aside(self, comm: Comm) -> Iterator[None]:
        """PETSc needs the real communicator."""
        comm.mpi = self._mpi
        yield
        comm.mpi = self

    def begin(self) -> None:
        self.counts.clear()
        if self._solves is not None:
            self._before = self._solves.getPerfInfo()
            self._solves.begin()

    def end(self) -> None:
        """PETSc counts for itself. It takes a message as half sent and half received."""
        if self._solves is None:
            return
        self._solves.end()
        info = {name: value - self._before[name] for name, value in self._solves.getPerfInfo().items()}
        self.counts.update(messages=info["numMessages"], bytes=info["messageLength"], reductions=info["numReductions"])

    def Isend(self, data: Any, rank: int, tag: int) -> Any:
        self.counts.update(messages=1, bytes=data.nbytes)
        return self._mpi.Isend(data, rank, tag)

    def Send_init(self, data: Any, rank: int, tag: int) -> Any:
        request = self._mpi.Send_init(data, rank, tag)
        self._sizes[id(request)] = data.nbytes
        return request

    def Recv_init(self, data: Any, rank: int, tag: int) -> Any:
        request = self._mpi.Recv_init(data, rank, tag)
        self._sizes.pop(id(request), None)  # a freed send may have had this address
        return request

    def __getattr__(self, name: str) -> Any:
        self.counts["reductions" if name in REDUCTIONS else "others"] += name != "Irecv"
        return getattr(self._objects if hasattr(self._objects, name) else self._mpi, name)
