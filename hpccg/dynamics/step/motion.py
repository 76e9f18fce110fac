"""The state that the stages of a step act on, with the upkeep of the lists and the watch for blow-ups."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.step.freedoms import moving_mass
from hpccg.errors import HpccgError, SimulationError
from hpccg.forces.field import ForceField
from hpccg.system.box import Box
from hpccg.system.system import System

STALE, FAULT, STOP = 1, 2, 4


class Fault(NamedTuple):
    """The least of all ranks' faults is the one that is reported."""

    step: int
    doubt: float
    particle: int
    message: str


class Motion:
    """A system whose lists and forces are up to date. Methods are collective unless they only note something.

    A blow-up is seen before the particles move, while the positions still show its cause. The ranks learn of it in the
    one reduction of the next step, which also decides on a list build and on a stop.

    Attributes:
        x, v, f, listed_at: flat views of the columns, which last until the next list build.
        mass, inertia: the masses, with 0 in the first and infinity in the second for the `still` rows.
        still: the rows that no stage may give a velocity, since they are frozen or massless.
        half_kick: the velocity that a unit of force gives to a unit of mass in half a step.
        limit2: the square of how far a particle may be from where it was listed.
        most_tilt: if the box tilts during the run, the share of its length at which a tilt is taken back.
    """

    def __init__(self, field: ForceField, dt: float) -> None:
        self.field, self.system, self.dt = field, field.system, dt
        self.half_kick = 0.5 * dt / self.system.units.energy_per_mv2
        self.fastest = field.stride / dt
        self.most_tilt: float | None = None
        self.is_stale = False
        self.has_unchecked_moves = False  # since the positions were compared with those of the lists
        self.stop_requested: Any = False
        self.is_stopping = False
        self._fault: Fault | None = None
        self.take_views()

    def take_views(self) -> None:
        particles = self.system.particles
        names = "position", "velocity", "force", "listed_at"
        self.x, self.v, self.f, self.listed_at = (particles[name].reshape(-1) for name in names)
        self.mass = self.inertia = moving_mass(self.system)
        self.still = np.flatnonzero(self.mass == 0)
        if len(self.still):
            self.inertia = np.where(self.mass > 0, self.mass, np.inf)
        self.limit2 = (0.5 * self.field.lists.skin) ** 2

    def keep_lists(self, steps: int, rebuild: Callable[[float | None], None]) -> bool:
        """The reduction after a move, which completes so many `steps`. Returns whether the lists were built anew."""
        own = STALE if self.is_stale else 0
        if self._fault:
            own |= FAULT
        if self.stop_requested:
            own |= STOP
        flags = self.system.comm.union(own)
        if flags & FAULT:
            self.raise_any_fault(SimulationError)
        if flags & STOP:
            self.is_stopping = True
        self.system.step += steps
        self.is_stale = False
        if not flags & STALE:
            return False
        rebuild(self._furthest_move())
        self.take_views()
        return True

    def _furthest_move(self) -> float | None:
        """Since the last list build, relative to the domains; or None if the box takes other vectors now."""
        lists = self.field.lists
        moved = lists.skin + self.field.stride
        if self.most_tilt is None:
            return moved
        slid = abs(self.system.box.tilt[0] - lists.listed_box.tilt[0])
        return None if reduce_tilts(self.system, self.most_tilt) else moved + slid

    def note_fault(self, particle: int, message: str, certainty: float = 0.0) -> None:
        self._fault = self._fault or Fault(self.system.step, -certainty, particle, message)

    def look_for_fault(self) -> None:
        """Note this rank's worst particle, if it is about to leap or is not finite."""
        particles = self.system.particles
        with np.errstate(all="ignore"):
            push = self.half_kick * particles["force"] / self.inertia[:, None]
            speed = np.nan_to_num(np.linalg.norm(particles["velocity"] + push, axis=1), nan=np.inf, posinf=np.inf)
            wild = np.flatnonzero(speed >= self.fastest)
            if self._fault or not len(wild):
                return
            row = int(wild[np.lexsort((particles["id"][wild], -speed[wild]))[0]])
            pushed = not np.linalg.norm(push[row]) < 0.25 * min(speed[row], 4 * self.fastest)
            cause = self.field.explain(row) if pushed else None
        identity = int(particles["id"][row])
        if np.isfinite(speed[row]):
            effect = (
                f"particle {identity} would move {speed[row] * self.dt:.3g} in one step, past the reach of the "
                f"neighbour lists ({self.field.stride:.3g})"
            )
        else:
            effect = f"particle {identity} has a {'force' if pushed else 'velocity'} that is not finite (NaN)"
        certainty, reason = cause or (0.0, "check its velocity, the temperature and the units, or reduce dt.")
        self.note_fault(identity, f"{effect}: {reason}", certainty)
        # The run ends at the next reduction, and until then no NaN may reach a thermostat or another rank.
        particles["velocity"][wild] = particles["force"][wild] = 0.0

    def raise_any_fault(self, kind: type[HpccgError]) -> None:
        if self.system.comm.any(self._fault):
            fault = min(filter(None, self.system.comm.allgather(self._fault)))
            raise kind(f"step {fault.step}: {fault.message}")


def set_box(field: ForceField, box: Box) -> None:
    """The ghosts follow when their positions are next sent."""
    field.system.box = box
    field.lists.domain.halo.set_cell(box.cell, box.slide)


def tilts_of(cell: NDArray) -> NDArray:
    """xy, xz and yz."""
    return cell[[1, 2, 2], [0, 0, 1]]


def reduce_tilts(system: System, most: float) -> bool:
    """Take other images as the box's own where a tilt is past this share of its length. Returns whether any was."""
    box, image = system.box, system.particles["image"]
    cell = box.cell.copy()
    for vector, axis in ((2, 1), (2, 0), (1, 0)):
        share = cell[vector, axis] / cell[axis, axis]
        if abs(share) > most and box.wraps[vector] and box.wraps[axis]:
            cell[vector] -= round(share) * cell[axis]
            image[:, axis] += round(share) * image[:, vector]
    if (cell == box.cell).all():
        return False
    system.box = Box(box.lengths, box.origin, tilts_of(cell), box.periodic, box.dimensions, box.slide)
    return True
