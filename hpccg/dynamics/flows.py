"""Flows that measure viscosity. Each runs along x and varies along y.

In a flow, a thermostat acts only across it, so that it takes the heat and leaves the momentum.
"""

import math
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.step.motion import Motion, set_box
from hpccg.dynamics.step.stage import Stage, Step
from hpccg.errors import InputError, finite, whole
from hpccg.parallel.tables import smallest
from hpccg.system.box import Box
from hpccg.system.system import System

MOST_TILT = 0.5  # of lx; past it, the box takes the next image above as its own


def heights(system: System) -> NDArray:
    """Where along y each particle is, from 0 to 1."""
    return (system.particles["position"][:, 1] - system.box.origin[1]) / system.box.lengths[1] % 1.0


class Flow:
    """Every method is collective."""

    kind: ClassVar[str]
    rate = 0.0  # of the shear of the box
    needs_periodic = "xy"

    def check(self, box: Box) -> None:
        for name in self.needs_periodic:
            if not box.periodic["xyz".index(name)]:
                raise InputError(
                    f"a {self.kind} flow needs a box that is periodic along {name}. A flow runs along x, and between "
                    'walls it is driven by kind = "body-force".'
                )
        if "y" in self.needs_periodic:
            box.require_upright([1], f"a {self.kind} flow that varies")

    def add_stages(self, step: Step) -> None:
        raise NotImplementedError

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

    def add_stages(self, step: Step) -> None:
        step.sliding.append(lambda duration: Stage("slide the images", partial(_slide, duration=duration)))
        step.motion.most_tilt = MOST_TILT
        _require_untorn(step.motion, (step.freedoms.by_type == 0) & ~step.motion.system.site_types)


def _require_untorn(motion: Motion, is_frozen: NDArray) -> None:
    """Refuse a bonded term whose frozen members are on both sides of the plane where the images slide. Collective."""
    system, lists = motion.system, motion.field.lists
    if not is_frozen.any():
        return
    lists.domain.halo.send_positions()
    owners = lists.position[:, 1].copy()
    lists.domain.halo.forward(owners)
    images = np.rint((lists.position[:, 1] - owners) / system.box.lengths[1])
    frozen_rows, torn = is_frozen[system.particles.with_ghosts("type")], [np.empty(0, np.int64)]
    for terms in lists.terms.values():
        own, frozen = images[terms.members], frozen_rows[terms.members]
        is_torn = np.where(frozen, own, -np.inf).max(axis=1) > np.where(frozen, own, np.inf).min(axis=1)
        torn.append(system.particles["id"][terms.holders[is_torn]])
    if (culprit := smallest(system.comm, np.concatenate(torn))) is not None:
        raise InputError(
            f"the frozen molecule of particle {culprit} lies across the side of the box in y, where a shear flow "
            "would tear it. Shift the system along y, so that what is frozen lies inside."
        )


def _slide(motion: Motion, duration: float) -> None:
    """What the images have slid since the lists were built is lost from the skin."""
    lists, box = motion.field.lists, motion.system.box
    box = box.sheared(box.tilt[0] + box.slide * duration, box.slide)
    set_box(motion.field, box)
    slid = abs(box.tilt[0] - lists.listed_box.tilt[0]) * math.ceil(lists.width / box.lengths[1])
    motion.limit2 = (0.5 * max(lists.skin - slid, 0.0)) ** 2


class _Pushed(Flow):
    def __init__(self, acceleration: float) -> None:
        self.acceleration = _not_zero("acceleration", acceleration)

    def add_stages(self, step: Step) -> None:
        push = Stage("push", self._push, stirs=True)
        step.surround([push], [push])
        step.streaming.add(0)

    def _push(self, motion: Motion) -> None:
        """For half a step."""
        raise NotImplementedError


class BodyForce(_Pushed):
    """Flow through a channel or pores: all that moves has the `acceleration` along x, and frozen particles brake it."""

    kind = "body-force"
    needs_periodic = "x"

    def _push(self, motion: Motion) -> None:
        motion.v[::3] += 0.5 * motion.dt * self.acceleration


class Poiseuille(_Pushed):
    """Periodic Poiseuille flow: Backer, Lowe, Hoefsloot and Iedema, J. Chem. Phys. 122, 154503 (2005).

    The lower half of the box has the `acceleration` along x, and the upper half the opposite.
    """

    kind = "poiseuille"

    def _push(self, motion: Motion) -> None:
        change = 0.5 * motion.dt * self.acceleration
        motion.v[::3] += np.where(heights(motion.system) < 0.5, change, -change)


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

    def add_stages(self, step: Step) -> None:
        step.surround(after=[Stage("swap momentum", self._swap, stirs=True, needs_held=True)])
        step.streaming.add(0)

    def _swap(self, motion: Motion) -> None:
        system, particles = motion.system, motion.system.particles
        if system.step % self.every:
            return
        slab = (heights(system) * self.slabs).astype(int)
        slab[motion.still] = -1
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
    if math.isclose(slide, system.box.slide, rel_tol=1e-9):  # a barostat scales both, with its own rounding
        return False
    velocity = system.thermal_velocity()
    system.box = system.box.sheared(system.box.tilt[0], slide)
    velocity[:, 0] += system.streaming()
    system.particles["velocity"] = velocity
    return True


FLOWS: dict[str, type[Flow]] = {kind.kind: kind for kind in (Shear, Poiseuille, MomentumSwap, BodyForce)}
