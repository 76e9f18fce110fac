"""What the pair loops do to vectors in cluster storage. `i` is where a slot's x is stored, and `j` a cluster's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline
from hpccg.compiled.cluster_lanes import SHIFT, C, load, splat
from hpccg.compiled.lanes import store, total

Triple = tuple[Any, Any, Any]  # x, y and z, each with a lane for every slot of a cluster


@inline
def at(slot: int) -> int:
    """Where a slot's x is stored."""
    return (slot >> SHIFT) * (3 * C) + (slot & (C - 1))


@inline
def repeated(values: NDArray, i: int) -> Triple:
    """One slot's vector in every lane."""
    return splat(values[np.uint64(i)]), splat(values[np.uint64(i + C)]), splat(values[np.uint64(i + 2 * C)])


@inline
def gaps(own: Triple, values: NDArray, j: int) -> Triple:
    """A `repeated` vector less those of a cluster."""
    return own[0] - load(values, j), own[1] - load(values, j + C), own[2] - load(values, j + 2 * C)


@inline
def dot(a: Triple, b: Triple) -> Any:
    """It takes plain numbers too."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def push_apart(f: NDArray, j: int, own: Triple, x: Any, y: Any, z: Any) -> Triple:
    """Take these forces from a cluster, and return them added to a slot's `own`."""
    store(f, j, load(f, j) - x)
    store(f, j + C, load(f, j + C) - y)
    store(f, j + 2 * C, load(f, j + 2 * C) - z)
    return own[0] + x, own[1] + y, own[2] + z


@inline
def add_lanes(f: NDArray, i: int, own: Triple) -> None:
    """Add the sum over the lanes to one slot."""
    f[np.uint64(i)] += total(own[0])
    f[np.uint64(i + C)] += total(own[1])
    f[np.uint64(i + 2 * C)] += total(own[2])
