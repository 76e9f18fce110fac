"""Particles packed into clusters of four or eight that lie close together.

Space is cut into columns, and a column's particles are stacked along the last axis. Each particle gets a *slot*, and
coordinates are stored by cluster as xxxx yyyy zzzz, so that one load fetches a coordinate of them all.
The owned particles fill the first clusters, and the ghosts the rest.
"""

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.cluster_lanes import C, splat
from hpccg.compiled.lanes import aligned_zeros, store
from hpccg.compiled.vector import W
from hpccg.neighbours.slots import at

FAR = 1e10  # where empty slots sit
BINS_PER_CLUSTER = 8


@kernel
def _bounds(position: NDArray, low: NDArray, high: NDArray) -> None:
    x0, y0, z0 = x1, y1, z1 = position[0, 0], position[0, 1], position[0, 2]
    for i in range(len(position)):
        x, y, z = position[i, 0], position[i, 1], position[i, 2]
        x0, y0, z0 = x if x < x0 else x0, y if y < y0 else y0, z if z < z0 else z0
        x1, y1, z1 = x if x > x1 else x1, y if y > y1 else y1, z if z > z1 else z1
    low[0], low[1], low[2], high[0], high[1], high[2] = x0, y0, z0, x1, y1, z1


@kernel
def _count(
    position: NDArray,
    owned: int,
    included: NDArray,
    axes: NDArray,
    origin: NDArray,
    density: NDArray,
    bins: NDArray,
    starts: NDArray,
) -> int:
    """Bin the particles, and set starts[group, a, b, c + 1] to the first slot of each bin. Returns the slot count."""
    _, rows, columns, height = starts.shape
    flat = starts.reshape(-1)
    a0, b0, c0, da, db, dc = origin[0], origin[1], origin[2], density[0], density[1], density[2]
    across, along, up = axes[0], axes[1], axes[2]
    for i in range(len(position)):
        a = min(max(int((position[i, across] - a0) * da), 0), rows - 1)
        b = min(max(int((position[i, along] - b0) * db), 0), columns - 1)
        c = min(max(int((position[i, up] - c0) * dc), 0), height - 2)
        place = (((i >= owned) * rows + a) * columns + b) * height + c + 1
        counted = i < owned or included[i - owned]
        bins[i] = place if counted else -1
        flat[np.uint64(place)] += counted
    slot = 0
    for first in range(0, len(flat), height):
        flat[first] = slot
        for place in range(first + 1, first + height):
            count = flat[np.uint64(place)]
            flat[np.uint64(place)] = slot
            slot += count
        slot = (slot + C - 1) & -C
    return slot


@kernel
def _place(
    position: NDArray,
    types: NDArray,
    bins: NDArray,
    starts: NDArray,
    particle: NDArray,
    slot_types: NDArray,
    members: NDArray,
    offsets: NDArray,
    x: NDArray,
) -> int:
    """Give each binned particle its slot. Afterwards starts[..., c] is the first slot of bin c."""
    for k in range(0, len(x), C):
        store(x, k, splat(FAR))
    count = 0
    for i in range(len(bins)):
        if bins[i] >= 0:
            slot = starts[np.uint32(bins[i])]
            starts[np.uint32(bins[i])] = slot + 1
            particle[np.uint32(slot)], slot_types[np.uint32(slot)] = i, types[i]
            members[count], offsets[count] = i, at(slot)
            count += 1
            for d in range(3):
                x[np.uint64(at(slot) + d * C)] = position[i, d]
    return count


@kernel
def _pack(position: NDArray, members: NDArray, offsets: NDArray, x: NDArray) -> None:
    for k in range(len(members)):
        i, place = members[k], offsets[k]
        for d in range(3):
            x[np.uint64(place + d * C)] = position[i, d]


@kernel
def _unpack(f: NDArray, members: NDArray, offsets: NDArray, owned: int, force: NDArray) -> None:
    if len(members) < len(force):
        for i in range(owned, len(force)):
            for d in range(3):
                force[i, d] = 0.0
    for k in range(len(members)):
        i, place = members[k], offsets[k]
        for d in range(3):
            force[i, d] = f[np.uint64(place + d * C)]
    for k in range(0, len(f), C):
        store(f, k, splat(0.0))


class Clusters:
    """The slots of one rank's particles, with their coordinates `x`, forces `f` and `types`.

    `particle[slot]` is a row of the particle columns, or -1. Bin c of column (a, b) of the owned (group 0) or ghost
    (group 1) particles starts at the slot `starts[group, a, b, c]`.
    """

    def __init__(self, dimensions: int) -> None:
        self.axes = np.array([0, 1, 2] if dimensions == 3 else [0, 2, 1])
        self._dimensions, self.charges = dimensions, np.zeros(0)  # by slot, for the forces that need them
        self._x = self._f = self._v = self.notes = aligned_zeros(0)  # `notes` is scratch for one row of a pair list

    def _lay_grid(self, position: NDArray, owned: int, reach: float) -> list[int]:
        """Columns as wide as a cluster is tall, that tile the owned particles and go on over the ghosts."""
        low, high = np.zeros(3), np.zeros(3)
        if owned:
            _bounds(position[:owned], low, high)
        used = [0, 1, 2] if self._dimensions == 3 else [0, 2]
        first = low[self.axes].tolist()
        extent = [max(length, reach) for length in (high - low)[self.axes].tolist()]
        side = (C * np.prod([extent[k] for k in used]) / max(owned, 1)) ** (1 / self._dimensions)
        origin, density, shape = [0.0] * 3, [0.0] * 3, [1] * 3
        for k in used:
            inner = max(round(extent[k] / side), 1) * (BINS_PER_CLUSTER if k == 2 else 1)
            width = extent[k] * (1 + 1e-9) / inner
            rim = int(reach / width) + 1
            origin[k], density[k], shape[k] = first[k] - rim * width, 1 / width, inner + 2 * rim
        self.origin, self.density = np.array(origin), np.array(density)
        return shape

    def build(self, position: NDArray, types: NDArray, owned: int, included: NDArray, reach: float) -> None:
        """Pack the first `owned` rows, and those of the following ghost rows that are `included`."""
        rows, columns, height = self._lay_grid(position, owned, reach)
        self.starts = np.zeros((2, rows, columns, height + 1), np.int32)
        bins = np.empty(len(position), np.int32)
        slots = _count(position, owned, included, self.axes, self.origin, self.density, bins, self.starts)
        if len(self._x) < 3 * slots:
            self._x, self._f, self.notes = (aligned_zeros(3 * (slots + slots // 16)) for _ in range(3))
        self.x, self.f = self._x[: 3 * slots], self._f[: 3 * slots]
        self.particle, self.types = np.full(slots, -1, np.int32), np.zeros(slots, np.int32)
        members, offsets = np.empty((2, len(position)), np.uint32)
        count = _place(
            position, types, bins, self.starts.reshape(-1), self.particle, self.types, members, offsets, self.x
        )
        self._members, self._offsets, self._owned = members[:count], offsets[:count], owned
        self.owned_slots = int(self.starts[1, 0, 0, 0])

    def spatial_order(self) -> NDArray:
        """The owned rows in order of slot."""
        rows = self.particle[: self.owned_slots]
        return rows[rows >= 0]

    def load_positions(self, position: NDArray) -> None:
        _pack(position, self._members, self._offsets, self.x)

    def make_room_for_velocities(self, ids: NDArray) -> None:
        """After a build. `v` is stored as `x` is, and `ids` and the `tokens` of the pair noise by slot."""
        if len(self._v) < len(self.x):
            self._v = aligned_zeros(len(self._x))
        self.v, self.ids = self._v, ids.take(self.particle) if len(ids) else ids
        self.ids = np.concatenate([self.ids, np.zeros(-len(self.ids) % W, ids.dtype)])  # tokens are drawn by eights
        self.tokens = np.empty_like(self.ids)

    def load_velocities(self, velocity: NDArray) -> None:
        _pack(velocity, self._members, self._offsets, self.v)

    def move_forces(self, force: NDArray) -> None:
        """Overwrite `force` with `f`, and clear `f`."""
        _unpack(self.f, self._members, self._offsets, self._owned, force)
