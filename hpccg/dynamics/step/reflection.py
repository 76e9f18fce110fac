"""Reflecting walls at the closed sides of the box."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.step.motion import Motion
from hpccg.dynamics.step.projections import hold_positions
from hpccg.dynamics.step.stage import Projection, Stage, Step
from hpccg.errors import InputError, one_of
from hpccg.system.box import Box

SIDES = ("xlo", "xhi", "ylo", "yhi", "zlo", "zhi")
TOLERANCE = 1e-11  # of the speeds after a collision, as a fraction of them
MOST_ITERATIONS = 100
LEAST_MOBILITY = 0.02  # of a constrained atom, over that of a free one, as the preconditioner takes it


class ReflectingWalls:
    """Elastic collisions with the `sides` of a box, such as "zlo"."""

    def __init__(self, sides: Sequence[str], box: Box) -> None:
        self._low, self._high = np.full(3, -np.inf), np.full(3, np.inf)
        for side in sides:
            axis = "xyz".index(one_of("reflect", side, SIDES)[0])
            box.require_axes(side[0])
            if box.periodic[axis]:
                closed = " ".join("f" if k == axis else letter for k, letter in enumerate(box.boundary.split()))
                raise InputError(
                    f"reflect names {side}, but the box is periodic along {side[0]}. "
                    f'Set boundary = "{closed}" under [system].'
                )
            if side.endswith("lo"):
                self._low[axis] = box.origin[axis]
            else:
                self._high[axis] = box.origin[axis] + box.lengths[axis]
        self._axes = sorted({"xyz".index(side[0]) for side in sides})

    def add_stages(self, step: Step) -> None:
        def when_constrained(constraints: Projection) -> Stage:
            return Stage("reflect", lambda motion: self._bounce(motion, constraints), stirs=True)

        step.bounding.append(Stage("reflect", self._mirror, moves=True, when_constrained=when_constrained))

    def _beyond(self, motion: Motion) -> tuple[NDArray, NDArray]:
        """The places in the flat arrays of the coordinates that are past a wall, and by how much."""
        found = []
        for axis in self._axes:
            along = motion.x[axis::3]
            rows = np.flatnonzero((along < self._low[axis]) | (along > self._high[axis]))
            found.append(3 * rows[motion.mass[rows] > 0] + axis)
        places = np.concatenate(found)
        x = motion.x[places]
        return places, x - np.clip(x, self._low[places % 3], self._high[places % 3])

    def _mirror(self, motion: Motion) -> None:
        places, excess = self._beyond(motion)
        if len(places):
            motion.x[places] -= 2 * excess
            motion.v[places] = -np.sign(excess) * np.abs(motion.v[places])
            motion.has_unchecked_moves = True

    def _bounce(self, motion: Motion, constraints: Projection) -> None:
        """An atom takes those that are tied to it along, so the impulse is not that of a mirror.

        It reverses the atom's speed toward the wall, which conserves the energy, and acts from the moment of contact.
        """
        comm = motion.system.comm
        places, excess = self._beyond(motion)
        if not comm.any(len(places)):
            return
        motion.field.lists.domain.halo.send_positions()
        constraints.hold_velocities()
        is_leaving = excess * motion.v[places] > 0
        places, excess = places[is_leaving], excess[is_leaving]
        speeds = motion.v[places]
        collision = _Collision(motion, constraints, places)
        impulses = collision.impulses_for(-2 * speeds)
        since_contact = np.minimum(excess / speeds, motion.dt)
        shift, change = collision.response(impulses * since_contact), collision.response(impulses)
        motion.x += shift
        motion.v += change
        hold_positions(motion, constraints, math.inf)


class _Collision:
    """How constrained atoms answer impulses at some `places` of the flat velocities. Every method is collective."""

    def __init__(self, motion: Motion, constraints: Projection, places: NDArray) -> None:
        self._motion, self._constraints, self._places = motion, constraints, places
        self._comm, self._held = motion.system.comm, motion.v.copy()
        self._mass = motion.inertia[places // 3]

    def response(self, impulses: NDArray) -> NDArray:
        """The change of all velocities. It is found at the scale of the fastest allowed, so no digits are lost."""
        motion, free = self._motion, impulses / self._mass
        scale = self._comm.max(float(np.abs(free).max(initial=0.0))) / motion.fastest
        if not scale:
            return np.zeros_like(self._held)
        motion.v[self._places] += free / scale
        self._constraints.hold_velocities()
        change = scale * (motion.v - self._held)
        motion.v[:] = self._held
        return change

    def impulses_for(self, changes: NDArray) -> NDArray:
        """By conjugate gradients, which take one iteration unless atoms that are tied together collide at once."""
        mobility = np.maximum(self.response(self._mass)[self._places], LEAST_MOBILITY) / self._mass
        impulses, residual = np.zeros_like(changes), changes.copy()
        direction = residual / mobility
        first = size = self._comm.sum(float(residual @ direction))
        for _ in range(MOST_ITERATIONS):
            if size <= TOLERANCE**2 * first:
                break
            answer = self.response(direction)[self._places]
            curvature = self._comm.sum(float(direction @ answer))
            if not curvature > TOLERANCE * size:  # the constraints tie the rest to the impulses that were found
                break
            impulses += size / curvature * direction
            residual -= size / curvature * answer
            size, before = self._comm.sum(float(residual @ (residual / mobility))), size
            direction = residual / mobility + size / before * direction
        return impulses
