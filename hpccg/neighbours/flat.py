"""Cluster-pair lists as plain lists of rows, for work that is done a pair at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.cluster_lanes import C, load
from hpccg.compiled.lanes import lowest_bit
from hpccg.neighbours.clusters import Clusters
from hpccg.neighbours.pairs import PairList
from hpccg.neighbours.slots import at, dot, gaps, repeated


class Neighbours(NamedTuple):
    """Owned particle i has the partners[first[i] : last[i]], which are rows of the columns with ghosts."""

    first: NDArray
    last: NDArray
    partners: NDArray


@kernel
def _expand(
    particle: NDArray,
    slots: NDArray,
    starts: NDArray,
    entries: NDArray,
    first: NDArray,
    last: NDArray,
    partners: NDArray,
) -> None:
    count = 0
    for row in range(len(slots)):
        i = particle[slots[row]]
        if row == 0 or slots[row] != slots[row - 1]:
            first[i] = count
        for k in range(starts[row], starts[row + 1]):
            entry = np.int64(entries[np.uint64(k)])
            bits = entry & 0xFF
            while bits:
                partners[np.uint64(count)] = particle[np.uint64((entry >> 8) * C + lowest_bit(bits))]
                count += 1
                bits &= bits - 1
        last[i] = count


def flattened(pairs: PairList, clusters: Clusters, owned: int) -> Neighbours:
    first, last = np.zeros((2, owned), np.int64)
    found = Neighbours(first, last, np.empty(C * len(pairs.entries), np.uint32))
    _expand(clusters.particle, *pairs, *found)
    return found


class FlatPairs(NamedTuple):
    """Pair k joins the rows ends[:, k]. `d` is the first position less the second, and `r2` its square."""

    ends: NDArray
    d: NDArray
    r2: NDArray


@kernel
def _list_close(
    x: NDArray,
    particle: NDArray,
    labels: NDArray,
    cutoff2: float,
    slots: NDArray,
    starts: NDArray,
    entries: NDArray,
    ends: NDArray,
    d: NDArray,
    r2: NDArray,
) -> int:
    count = 0
    for row in range(len(slots)):
        i, label = at(slots[row]), labels[slots[row]]
        for k in range(starts[row], starts[row + 1] if label else 0):
            entry = np.int64(entries[np.uint64(k)])
            j, first = (entry >> 8) * (3 * C), (entry >> 8) * C
            apart = gaps(repeated(x, i), x, j)
            others = load(labels, first)
            bits = entry & (dot(apart, apart) < cutoff2) & ~(others == label) & ~(others == 0.0)
            while bits:
                lane, n = lowest_bit(bits), np.uint64(count)
                ends[0, n], ends[1, n] = particle[slots[row]], particle[np.uint64(first + lane)]
                for c in range(3):
                    d[n, c] = x[np.uint64(i + c * C)] - x[np.uint64(j + c * C + lane)]
                r2[n] = d[n, 0] ** 2 + d[n, 1] ** 2 + d[n, 2] ** 2
                count += 1
                bits &= bits - 1
    return count


def pairs_within(pairs: PairList, clusters: Clusters, cutoff: float, labels: NDArray | None) -> FlatPairs:
    slots, most = clusters.particle, C * len(pairs.entries)  # untouched pages cost nothing
    labels = np.arange(1.0, len(slots) + 1) if labels is None or not len(slots) else labels.take(slots).astype(float)
    found = np.empty((2, most), np.int64), np.empty((most, 3)), np.empty(most)
    count = _list_close(clusters.x, slots, labels, cutoff**2, *pairs, *found)
    return FlatPairs(found[0][:, :count], found[1][:count], found[2][:count])
