"""Rows of numbers that are summed and looked up by a key, such as a pair of ids."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.parallel.comm import Comm

ID_BITS = 31  # a pair's key is its lower id, and then its higher


def home_of(comm: Comm, keys: NDArray) -> NDArray:
    return (keys >> ID_BITS) % comm.size


@inline
def _place(key: int, table: NDArray, keys: NDArray) -> int:
    """Where the key is in the hash table, or would be."""
    place = ((key + (key >> ID_BITS) * 0x9E3779B1) * 0x2545F4914F6CDD1D) >> 32 & (len(table) - 1)
    while table[np.uint64(place)] >= 0 and keys[np.uint32(table[np.uint64(place)])] != key:
        place = (place + 1) & (len(table) - 1)
    return place


@inline
def row_for(key: int, table: NDArray, keys: NDArray, count: int) -> tuple[int, int]:
    """The key's row, which is new if need be, and how many there are then."""
    place = np.uint64(_place(key, table, keys))
    is_new = table[place] < 0
    if is_new:
        table[place], keys[count] = count, key
    return np.uint32(table[place]), count + is_new  # type: ignore[return-value]


@kernel
def _add(given: NDArray, values: NDArray, table: NDArray, keys: NDArray, sums: NDArray) -> int:
    count = 0
    for k in range(len(given)):
        row, count = row_for(given[k], table, keys, count)
        for d in range(values.shape[1]):
            sums[row, d] += values[k, d]
    return count


@kernel
def _look_up(wanted: NDArray, table: NDArray, keys: NDArray, values: NDArray, out: NDArray) -> None:
    for k in range(len(wanted)):
        row = table[np.uint64(_place(wanted[k], table, keys))]
        for d in range(out.shape[1] * (row >= 0)):
            out[k, d] += values[np.uint32(row), d]


class Keyed(NamedTuple):
    table: NDArray
    keys: NDArray
    values: NDArray

    @staticmethod
    def room(rows: int, width: int) -> "Keyed":
        return Keyed(np.full(2 << rows.bit_length(), -1, np.int32), np.empty(rows, np.int64), np.zeros((rows, width)))

    @classmethod
    def summed(cls, keys: NDArray, values: NDArray) -> "Keyed":
        table, distinct, sums = cls.room(*values.shape)
        count = _add(keys, np.ascontiguousarray(values), table, distinct, sums)
        return cls(table, distinct[:count], sums[:count])

    @classmethod
    def at_home(cls, comm: Comm, keys: NDArray, values: NDArray) -> "Keyed":
        """Summed over all ranks, each on the rank of its lower id. Collective."""
        return cls.summed(*comm.route({"keys": keys, "values": values}, home_of(comm, keys)).values())

    def at(self, keys: NDArray, out: NDArray | None = None) -> NDArray:
        """The rows of these keys, and 0 for those that are absent. With `out`, their first columns are added to it."""
        out = np.zeros((len(keys), self.values.shape[1])) if out is None else out
        _look_up(keys, *self, out)
        return out
