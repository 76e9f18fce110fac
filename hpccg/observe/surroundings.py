"""The neighbours and terms of a frame's particles, for analysis."""

from collections.abc import Sequence

import numpy as np

from hpccg.errors import InputError
from hpccg.neighbours.flat import Neighbours, flattened
from hpccg.neighbours.lists import Lists, attach_special
from hpccg.parallel.tables import Directory, deliver
from hpccg.system.system import System


class Surroundings:
    """Finds neighbours frame after frame, in a copy, so that a live run is not disturbed. Collective.

    With `both_ways` each particle lists all its neighbours, and its terms of the `families`; without, each is listed
    once. With `exclusions` the frame's 1-2, 1-3 and 1-4 weights apply.
    """

    def __init__(
        self, cutoff: float, families: Sequence[str] = (), *, both_ways: bool = False, exclusions: bool = False
    ) -> None:
        self._cutoff, self._families, self._both_ways, self._exclusions = cutoff, families, both_ways, exclusions
        self._topology: Directory | None = None
        self._types: list[str] | None = None
        self.lists: Lists

    def _learn(self, frame: System) -> None:
        self._types, copy = frame.types, frame.copy(["bonds", "exclusions", *self._families])
        if self._exclusions:
            attach_special(copy)
        for family in [name for name in self._families if self._both_ways and name in copy.particles]:
            rows = copy.terms(family)
            copy.particles[family] = deliver(
                copy.comm, copy.particles["id"], rows[:, 1:].T.ravel(), np.tile(rows, (rows.shape[1] - 1, 1))
            )[0]
        columns = {name: copy.particles[name] for name in (*self._families, "special") if name in copy.particles}
        self._topology = Directory(copy.comm, copy.particles["id"], columns) if columns else None

    def find(self, frame: System, *columns: str) -> Lists:
        """The lists of a copy of the frame, which has those of these columns that the frame has."""
        first = self._types is None
        if first:
            self._learn(frame)
        if frame.types != self._types:
            raise InputError(
                f"step {frame.step}: the frame has the types {frame.types}, but the first had {self._types}"
            )
        frame.require_finite("position", *({"force"} & {*columns}))
        copy = frame.copy(columns)
        if self._topology:
            copy.particles.update(self._topology.look_up(copy.particles["id"])[0])
        if first or copy.box.arguments() != self.lists.system.box.arguments():
            self.lists = Lists(copy, self._cutoff, 0.0, self._families, both_ways=self._both_ways)
        else:
            self.lists.system.particles = copy.particles
            self.lists.system.particles["image"] = np.zeros((copy.particles.count, 3), np.int32)
        if self._cutoff:  # the order of the pairs must not depend on earlier frames, or a restart would change it
            self.lists.longest_span = 0.0
        self.lists.rebuild()
        return self.lists

    def pairs(self, distance: int = 0) -> Neighbours:
        """The ordinary pairs, or those so many bonds apart."""
        return flattened(self.lists.pairs[distance], self.lists.clusters, self.lists.system.particles.count)
