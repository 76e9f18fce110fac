"""Forces that are evaluated on the frames of an analysis, and not in a run."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.forces.base import Force
from hpccg.forces.field import ForceField
from hpccg.neighbours.lists import attach_special
from hpccg.parallel.tables import Directory
from hpccg.system.system import System

NO_SKIN = 1e-9


class KnownForces:
    """They are bound once, and again only if the box changes."""

    def __init__(self, forces: Sequence[Force]) -> None:
        self.forces = forces
        self._field: ForceField | None = None

    def on(self, copy: System) -> ForceField:
        """The field, with its lists built. The particles of the copy are dealt out anew. Collective."""
        field, particles = self._field, copy.particles
        if field is None or field.system.box.arguments() != copy.box.arguments():
            own = copy.with_columns(particles)
            own.is_charge_reported = copy.is_charge_reported or field is not None
            field = self._field = ForceField(own, self.forces, NO_SKIN)
        copy.require_finite("position")
        particles.setdefault("force", np.zeros((particles.count, 3)))
        particles.setdefault("image", np.zeros((particles.count, 3), np.int32))
        field.system.particles, field.system.step = particles, copy.step
        attach_special(field.system, any(force.with_charges for force in self.forces))
        field.lists.longest_span = 0.0  # the order of the sums must not depend on earlier frames
        field.lists.rebuild()
        return field

    def forces_in(self, copy: System) -> NDArray:
        """Its column `force` is overwritten. Collective."""
        self.on(copy).compute()
        return copy.particles["force"]

    def forces_on(self, frame: System) -> NDArray:
        """The forces in the order of the frame's rows. The frame is not changed. Collective."""
        copy = frame.copy(["charge", "molecule", *frame.term_types])
        copy.is_charge_reported = frame.is_charge_reported
        forces = self.forces_in(copy)
        return in_order_of(frame, copy, forces)

    def energy_of(self, frame: System) -> float:
        """The frame is not changed. Collective."""
        return sum(self.on(frame.copy(["charge", "molecule", *frame.term_types])).measure()[0].values())


def in_order_of(frame: System, other: System, values: NDArray) -> NDArray:
    """The `values` of the other system's particles, for the same particles of this frame. Collective."""
    directory = Directory(frame.comm, other.particles["id"], {"values": values})
    return directory.look_up(frame.particles["id"])[0]["values"]
