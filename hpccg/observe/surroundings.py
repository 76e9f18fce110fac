"""The neighbours of a frame's particles, as flat lists for analysis."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.lanes import lowest_bit
from hpccg.compiled.vector import W
from hpccg.errors import InputError
from hpccg.neighbours.lists import Lists, attach_special
from hpccg.parallel.tables import Directory, deliver
from hpccg.system.system import System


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
                partners[np.uint64(count)] = particle[np.uint64((entry >> 8) * W + lowest_bit(bits))]
                count += 1
                bits &= bits - 1
        last[i] = count


class Surroundings:
    """Finds neighbours frame after frame, in a copy, so that a live run is not disturbed. Collective.

    With `both_ways` each particle lists all its neighbours and bonds; without, each pair and bond is listed once.
    With `exclusions` the frame's 1-2, 1-3 and 1-4 weights apply.
    """

    def __init__(
        self, cutoff: float, *, both_ways: bool = False, bonds: bool = False, exclusions: bool = False
    ) -> None:
        self._cutoff, self._both_ways, self._bonds, self._exclusions = cutoff, both_ways, bonds, exclusions
        self._topology: Directory | None = None
        self._types: list[str] | None = None
        self.lists: Lists

    def _learn(self, frame: System) -> None:
        self._types = frame.types
        if (self._bonds or self._exclusions) and frame.count_terms("bonds"):
            copy = frame.copy(["bonds"])
            if self._exclusions:
                attach_special(copy)
            if self._both_ways:
                rows = copy.terms("bonds")
                copy.particles["bonds"] = deliver(
                    copy.comm, copy.particles["id"], rows[:, 1:].T.ravel(), np.tile(rows, (2, 1))
                )[0]
            columns = {name: copy.particles[name] for name in ("bonds", "special") if name in copy.particles}
            self._topology = Directory(copy.comm, copy.particles["id"], columns)

    def find(self, frame: System, *columns: str) -> Lists:
        """The lists of a copy of the frame, which has these columns too."""
        first = self._types is None
        if first:
            self._learn(frame)
        if frame.types != self._types:
            raise InputError(
                f"step {frame.step}: the frame has the types {frame.types}, but the first had {self._types}"
            )
        frame.require_finite("position", *columns)
        copy = frame.copy(columns)
        if self._topology:
            copy.particles.update(self._topology.look_up(copy.particles["id"])[0])
        if first or copy.box.arguments() != self.lists.system.box.arguments():
            self.lists = Lists(copy, self._cutoff, 0.0, self._bonds, self._both_ways)
        else:
            self.lists.system.particles = copy.particles
            self.lists.system.particles["image"] = np.zeros((copy.particles.count, 3), np.int32)
        if self._cutoff:  # the order of the pairs must not depend on earlier frames, or a restart would change it
            self.lists.longest_bond = 0.0
        self.lists.rebuild()
        return self.lists

    def pairs(self, distance: int = 0) -> Neighbours:
        """The ordinary pairs, or those so many bonds apart."""
        pairs = self.lists.pairs[distance]
        first, last = np.zeros((2, self.lists.system.particles.count), np.int64)
        found = Neighbours(first, last, np.empty(W * len(pairs.entries), np.uint32))
        _expand(self.lists.clusters.particle, *pairs, *found)
        return found

    def bonds(self) -> Neighbours:
        ends = self.lists.bonds.ends
        edges = np.searchsorted(ends[:, 0], np.arange(self.lists.system.particles.count + 1))
        return Neighbours(edges[:-1].copy(), edges[1:].copy(), ends[:, 1].copy())
