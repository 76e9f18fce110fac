"""Flows that measure viscosity. Each runs along x and varies along y.

In a flow, a thermostat acts only across it, so that it takes the heat and leaves the momentum.
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, finite, whole
from hpccg.system.system import System

MOST_TILT = 0.5  # of lx; past it, the box takes the next image above as its own


def heights(system: System) -> NDArray:
    """Where along y each particle is, from 0 to 1."""
    return (system.particles["position"][:, 1] - system.box.origin[1]) / system.box.lengths[1] % 1.0


class Flow:
    """Every method is collective."""

    kind: ClassVar[str]
    rate = 0.0  # of the shear of the box

    def push(self, system: System, dt: float) -> None:
        """Act on the velocities for half a step of `dt`, before it and again after."""

    def after_step(self, system: System) -> None:
        pass

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind} | vars(self)


def _not_zero(name: str, value: float) -> float:
    if not finite(name, value):
        raise InputError(f"{name} must not be 0. For a fluid at rest, leave the flow out.")
    return float(value)


class Shear(Flow):
    """Sliding periodic images: Lees and Edwards, J. Phys. C 5, 1921 (1972). `rate` is dv_x / dy, in 1 / time.

    The particles are given the linear profile as it starts, and the box tilts. The logged temperature and pressure are
    those of the motion about that profile.
    """

    kind = "shear"

    def __init__(self, rate: float) -> None:
        self.rate = _not_zero("rate", rate)


class Poiseuille(Flow):
    """Periodic Poiseuille flow: Backer, Lowe, Hoefsloot and Iedema, J. Chem. Phys. 122, 154503 (2005).

    The lower half of the box has the `acceleration` along x, and the upper half the opposite.
    """

    kind = "poiseuille"

    def __init__(self, acceleration: float) -> None:
        self.acceleration = _not_zero("acceleration", acceleration)

    def push(self, system: System, dt: float) -> None:
        change = 0.5 * dt * self.acceleration
        system.particles["velocity"][:, 0] += np.where(heights(system) < 0.5, change, -change)


class MomentumSwap(Flow):
    """Reverse non-equilibrium shear: Müller-Plathe, Phys. Rev. E 59, 4894 (1999).

    `every` so many steps, the `count` particles that move most along +x in the first of the `slabs` collide, along x
    alone, with those that move most along -x in the slab half a box away.

    Args:
        every: steps between swaps.
        slabs: along y. An even number, 4 or greater.
        count: the pairs of particles in each swap.
    """

    kind = "momentum-swap"

    def __init__(self, every: int, slabs: int = 20, count: int = 1) -> None:
        self.every, self.slabs, self.count = whole("every", every), whole("slabs", slabs, 4), whole("count", count)
        if slabs % 2:
            raise InputError(f"slabs must be even, so that one is half a box from the first, not {slabs}")

    def after_step(self, system: System) -> None:
        if system.step % self.every:
            return
        particles, slab = system.particles, (heights(system) * self.slabs).astype(int)
        v, mass, ids = particles["velocity"][:, 0], particles["mass"], particles["id"]
        candidates = []
        for sign, rows in ((-1, np.flatnonzero(slab == 0)), (1, np.flatnonzero(slab == self.slabs // 2))):
            rows = rows[np.argsort(sign * v[rows])[: self.count]]
            own = sorted((sign * v[row], ids[row], v[row], mass[row]) for row in rows)
            candidates.append(system.comm.merge(own, lambda one, other: sorted(one + other)[: self.count]))
        for (_, one, v1, m1), (_, two, v2, m2) in zip(*candidates, strict=False):
            momentum = 2 * m1 * m2 / (m1 + m2) * (v1 - v2)
            v[ids == one] -= momentum / m1
            v[ids == two] += momentum / m2
            system.swapped += momentum


def set_shear(system: System, rate: float) -> bool:
    """Let the box slide at this rate, and the linear profile of the velocities with it. Returns whether it changed."""
    slide = rate * system.box.lengths[1]
    if slide == system.box.slide:
        return False
    velocity = system.thermal_velocity()
    system.box = system.box.sheared(system.box.tilt[0], slide)
    velocity[:, 0] += system.streaming()
    system.particles["velocity"] = velocity
    return True


def flip(system: System) -> bool:
    """Take the next image above as the box's own, if that tilts it less. Returns whether it did."""
    box = system.box
    turns = round(box.tilt[0] / box.lengths[0]) if abs(box.tilt[0]) > MOST_TILT * box.lengths[0] else 0
    if turns:
        system.box = box.sheared(box.tilt[0] - turns * box.lengths[0], box.slide)
        system.particles["image"][:, 0] += turns * system.particles["image"][:, 1]
    return bool(turns)
