"""Python objects of any size between ranks. mpi4py's own methods send each pickle whole, and so fail at 2 GiB."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.pieces import byte_pieces, fits


class Objects:
    """A small pickle travels in one call. A large one is announced by its length, and follows in pieces.

    Args:
        mpi: an mpi4py communicator that nothing else uses, so that the pieces meet no other message.
    """

    def __init__(self, mpi: Any) -> None:
        self._mpi, self._rank, self._size = mpi, mpi.Get_rank(), mpi.Get_size()

    def send(self, value: Any, rank: int) -> None:
        """Returns once `rank` has begun to receive it, so that no messages pile up there."""
        data = _pickled(value)
        is_small = fits(len(data))
        self._mpi.ssend(data if is_small else len(data), rank)
        if not is_small:
            for piece in _pieces(data):
                self._mpi.Send(piece, rank)

    def receive(self, rank: int) -> Any:
        data = self._mpi.recv(source=rank)
        if isinstance(data, int):
            data = bytearray(data)
            for piece in _pieces(data):
                self._mpi.Recv(piece, rank)
        return pickle.loads(data)

    def broadcast(self, value: Any, root: int) -> Any:
        """The root's value. The root keeps its own object. Collective."""
        if self._rank == root:
            self._broadcast_bytes(_pickled(value), root)
            return value
        return pickle.loads(self._broadcast_bytes(b"", root))

    def _broadcast_bytes(self, data: bytes | bytearray, root: int) -> bytes | bytearray:
        announced = self._mpi.bcast(data if fits(len(data)) else len(data), root)
        if not isinstance(announced, int):
            return announced
        if self._rank != root:
            data = bytearray(announced)
        for piece in _pieces(data):
            self._mpi.Bcast(piece, root)
        return data

    def allgather(self, value: Any) -> list[Any]:
        """Collective."""
        data = _pickled(value)
        parts = self._mpi.allgather(self._if_small(data))
        return [pickle.loads(part or self._broadcast_bytes(data, rank)) for rank, part in enumerate(parts)]

    def scatter(self, parts: Sequence[Any]) -> Any:
        """Rank 0 gives one of its `parts` to each rank. Collective."""
        if self._rank:
            data = self._mpi.scatter(None)
            return pickle.loads(data) if data else self.receive(0)
        small = [self._if_small(_pickled(part)) for part in parts]
        self._mpi.scatter(small)
        for rank in range(1, self._size):
            if small[rank] is None:
                self.send(parts[rank], rank)
        return pickle.loads(small[0] or _pickled(parts[0]))  # a copy, since a view would keep all the parts alive

    def _if_small(self, data: bytes) -> bytes | None:
        """In a gather or a scatter, the limit is on all ranks' parts together."""
        return data if fits(len(data) * self._size) else None

    def merge(self, value: Any, join: Callable[[Any, Any], Any]) -> Any:
        """All ranks' values, joined in order of rank along a binomial tree. Collective."""
        merged = pickle.loads(_pickled(value))  # a copy, which `join` may change
        stride = 1
        while stride < self._size:
            if self._rank & stride:
                self.send(merged, self._rank - stride)
                break
            if self._rank + stride < self._size:
                merged = join(merged, self.receive(self._rank + stride))
            stride *= 2
        # Rank 0 unpickles it too, so that a set has the same order on every rank.
        return pickle.loads(self._broadcast_bytes(b"" if self._rank else _pickled(merged), 0))


def _pickled(value: Any) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def _pieces(data: bytes | bytearray) -> Sequence[NDArray]:
    return byte_pieces(np.frombuffer(data, np.uint8))
