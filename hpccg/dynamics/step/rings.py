"""The stages of a path integral, which take the place of velocity Verlet.

Free rings move by the BCOCB step of Korol, Rosa-Raíces, Bou-Rabee and Miller, J. Chem. Phys. 152, 104102 (2020).
Constraints and walls act on slices and not on normal modes, so with them the springs become kicks of a shorter BAOAB
step, whose drifts are those of a classical system, taken slice by slice.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.random import normals, stream_key
from hpccg.dynamics.step.motion import Motion, set_box
from hpccg.dynamics.step.projections import holding_positions, velocity_projection
from hpccg.dynamics.step.stage import Projection, Stage, Step
from hpccg.forces.rings import MODES, SPEEDS, Level, RingField
from hpccg.system.system import System

MOST_BEADS = 1024
LONGEST_PHASE = 1.0  # of the fastest mode in a step that kicks with the springs. At 2 it is unstable.


@kernel
def _push(velocity: NDArray, speeds: NDArray, force: NDArray, mass: NDArray, kicks: NDArray) -> None:
    for i in range(len(mass)):
        for d in range(3):
            kick = kicks[d] / mass[i]
            velocity[i, d] += kick * force[i, d, 0]
            own, pull = speeds[i, d, 1:], force[i, d, 1:]
            for k in range(len(pull)):
                own[k] += kick * pull[k]


@kernel
def _swing(
    position: NDArray,
    velocity: NDArray,
    modes: NDArray,
    speeds: NDArray,
    mass: NDArray,
    factors: NDArray,
    moving: NDArray,
    noise: NDArray,
    fastest: float,
) -> int:
    """A linear map of each mode, with noise, by axis. Returns a row that was too fast to move, or -1."""
    wild = -1
    for i in range(len(mass)):
        if not velocity[i, 0] ** 2 + velocity[i, 1] ** 2 + velocity[i, 2] ** 2 < fastest * fastest:
            wild = i
            continue
        for d in range(3):
            uu, uv, un = factors[d, 0], factors[d, 1], factors[d, 2]
            vu, vv, vn = factors[d, 3], factors[d, 4], factors[d, 5]
            u, v, spread = modes[i, d], speeds[i, d], moving[d] / np.sqrt(mass[i])
            v[0] = velocity[i, d]
            for k in range(len(u)):
                kick = spread * noise[i, k, d]
                u[k], v[k] = uu[k] * u[k] + uv[k] * v[k] + un[k] * kick, vu[k] * u[k] + vv[k] * v[k] + vn[k] * kick
            position[i, d] += u[0]
            velocity[i, d], u[0], v[0] = v[0], 0.0, 0.0
    return wild


def noise_ids(system: System, beads: int) -> NDArray:
    return (system.particles["id"][:, None] * MOST_BEADS + np.arange(beads)).ravel()


@dataclass(frozen=True)
class RingBath:
    """What the stages need to know of a path integral.

    Attributes:
        frequencies: of the free ring's modes.
        variance: of the velocity of a mode of unit mass.
        tau: the time of the centroids' friction.
        moving: 1 for each axis that the particles move along, and else 0.
        inner: how many drifts there are in a step.
        list_span: and how many between two looks at the lists.
    """

    frequencies: NDArray
    variance: float
    tau: float
    moving: NDArray
    inner: int
    list_span: int


class RingStages:
    """Each level of forces kicks at both ends of its own step."""

    def __init__(self, rings: RingField, bath: RingBath, step: Step) -> None:
        self._rings, self._bath, self._step, self._system = rings, bath, step, step.motion.system
        self._h = step.motion.dt / bath.inner
        self._ids_at_build = -1

    def stages(self) -> list[Stage]:
        step, levels = self._step, self._rings.levels
        flight = self._flight_by_slices if step.constraints or step.bounding else self._free_flight
        stages = list(step.deforming)  # they scale the centroids, and leave the rings their size
        for inner in range(self._bath.inner):
            starting = [level for level in levels if inner % level.span == 0]
            ending = [level for level in levels if (inner + 1) % level.span == 0]
            keeps_lists = (inner + 1) % self._bath.list_span == 0
            stages += [
                self._kick(starting),
                *flight(inner),
                Stage("forces", partial(self._update_forces, levels=ending, keeps_lists=keeps_lists)),
                self._kick(ending),
            ]
        return [*stages, Stage("count the step", self._count)]

    def _count(self, _: Motion) -> None:
        self._system.step += 1

    def _kick(self, levels: Sequence[Level]) -> Stage:
        kick = self._bath.moving * self._step.motion.half_kick
        kicks = [(level, kick * level.span / self._bath.inner) for level in levels]

        def act(motion: Motion) -> None:
            particles = self._system.particles
            for level, size in kicks:
                _push(particles["velocity"], particles[SPEEDS], level.force, motion.inertia, size)

        return Stage("kick", act, stirs=True)

    def _decays(self, rates: NDArray, h: float) -> tuple[NDArray, NDArray]:
        """The factors of friction and noise by axis and mode. A centroid's velocity along a flow is left alone."""
        decay = np.tile(np.exp(-h * rates), (3, 1))
        decay[~self._step.freedoms.thermal, 0] = 1.0
        return decay, np.sqrt((1 - decay**2) * self._bath.variance)

    def _linear_stage(self, name: str, factors: Sequence[NDArray], purpose: str) -> Stage:
        table = np.ascontiguousarray(np.stack(factors, axis=1))
        key = stream_key(self._step.seed, f"path-integral {purpose}")
        return Stage(name, partial(self._map_modes, factors=table, key=key), stirs=True)

    def _map_modes(self, motion: Motion, factors: NDArray, key: int) -> None:
        system, beads, builds = self._system, factors.shape[2], motion.field.lists.builds
        if self._ids_at_build != builds:
            self._noise_ids, self._ids_at_build = noise_ids(system, beads), builds
        noise = normals(key, self._noise_ids, system.step).reshape(-1, beads, 4)
        columns = (system.particles[name] for name in ("position", "velocity", MODES, SPEEDS))
        if (row := _swing(*columns, motion.inertia, factors, self._bath.moving, noise, motion.fastest)) >= 0:
            self._note_fault(motion, row)

    def _free_flight(self, inner: int) -> list[Stage]:
        """Cayley's step of the free rings, with the thermostat in its middle."""
        h, omega = self._h, self._bath.frequencies
        decay, heat = self._decays(np.where(omega > 0, 2 * omega, 1 / self._bath.tau), h)
        same, forth, back = np.array([2 + 0 * omega, h + 0 * omega, -h * omega**2]) / np.hypot(2, h * omega)
        factors = [
            *(same * same + forth * decay * back, same * forth * (1 + decay), forth * heat),
            *(same * back * (1 + decay), back * forth + same * same * decay, same * heat),
        ]
        sliding = [make(h) for make in self._step.sliding]
        return [*sliding, self._linear_stage("swing the rings", factors, str(inner))]

    def _flight_by_slices(self, inner: int) -> list[Stage]:
        """All modes have one friction here, since only that commutes with the projection onto constraints."""
        step, omega = self._step, self._bath.frequencies
        parts = max(math.ceil(self._h * omega.max() / LONGEST_PHASE), 1)
        h = self._h / parts
        decay, heat = self._decays(np.full(len(omega), 1 / self._bath.tau), h)
        zero = np.zeros_like(decay)
        factors = [zero + 1, zero, zero, zero, decay, heat]
        flight = [*(make(h / 2) for make in step.sliding), step.drift(h / 2), *step.bounding]
        if step.constraints:
            flight = [velocity_projection(step.constraints), *holding_positions(flight, step.constraints)]
        drift = Stage("drift the slices", partial(_drift_slices, rings=self._rings, flight=flight), stirs=True)
        springs = Stage("spring kick", partial(self._pull_springs, kicks=0.5 * h * omega**2), stirs=True)
        stages = []
        for part in range(parts):
            noise = self._linear_stage("friction and noise", factors, f"{inner} {part}")
            stages += [springs, drift, noise, drift, springs]
        return stages

    def _pull_springs(self, _: Motion, kicks: NDArray) -> None:
        self._system.particles[SPEEDS][:] -= kicks * self._system.particles[MODES]

    def _note_fault(self, motion: Motion, row: int) -> None:
        identity = int(self._system.particles["id"][row])
        message = f"the ring of particle {identity} has blown up: look for overlaps, reduce dt, or contract less."
        motion.note_fault(identity, message)

    def _update_forces(self, motion: Motion, levels: Sequence[Level], keeps_lists: bool) -> None:
        rings = self._rings
        rings.place_sites()
        offsets = {level: level.offsets() for level in levels}
        if keeps_lists:
            furthest = rings.furthest(offsets, "listed_at")
            if not furthest < motion.field.lists.skin + motion.field.stride:
                self._note_fault(motion, int(np.abs(self._system.particles[MODES]).sum(axis=(1, 2)).argmax()))
            motion.is_stale |= furthest**2 >= motion.limit2
            if motion.keep_lists(0, rings.rebuild):
                offsets = {level: level.offsets() for level in levels}
        for level in levels:
            rings.compute(level, offsets[level])


def _drift_slices(motion: Motion, rings: RingField, flight: Sequence[Stage]) -> None:
    """The slices take the centroids' place in turn. In a shear flow, each starts from the same box."""
    box = motion.system.box
    for _ in rings.moving_slices(before_each=lambda: set_box(motion.field, box)):
        for stage in flight:
            stage.act(motion)


def sliced_velocity_projection(rings: RingField, constraints: Projection) -> Stage:
    def act(_: Motion) -> None:
        for _slice in rings.moving_slices(["velocity"]):
            constraints.hold_velocities()

    return Stage("hold velocities", act)
