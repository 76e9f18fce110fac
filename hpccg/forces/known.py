"""Forces that are evaluated on the frames of an analysis, and not in a run."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.forces.base import Force
from hpccg.forces.field import ForceField
from hpccg.neighbours.lists import attach_special
from hpccg.system.system import System

NO_SKIN = 1e-9


class KnownForces:
    """They are bound once, and again only if the box changes."""

    def __init__(self, forces: Sequence[Force]) -> None:
        self._forces = forces
        self._field: ForceField | None = None

    def on(self, copy: System) -> ForceField:
        """The field, with its lists built. The particles of the copy are dealt out anew. Collective."""
        field, particles = self._field, copy.particles
        if field is None or field.system.box.arguments() != copy.box.arguments():
            own = copy.with_columns(particles)
            own.is_charge_reported = copy.is_charge_reported or field is not None
            field = self._field = ForceField(own, self._forces, NO_SKIN)
        copy.require_finite("position")
        particles.setdefault("force", np.zeros((particles.count, 3)))
        particles.setdefault("image", np.zeros((particles.count, 3), np.int32))
        field.system.particles, field.system.step = particles, copy.step
        attach_special(field.system, any(force.with_charges for force in self._forces))
        field.lists.longest_span = 0.0  # the order of the sums must not depend on earlier frames
        field.lists.rebuild()
        return field

    def forces_in(self, copy: System) -> NDArray:
        """Its column `force` is overwritten. Collective."""
        self.on(copy).compute()
        return copy.particles["force"]
