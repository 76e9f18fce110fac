"""Constraints on a path integral, which hold on every slice. The centroids do not obey them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.random import normals
from hpccg.dynamics.step.freedoms import moving_mass
from hpccg.dynamics.step.motion import set_box
from hpccg.dynamics.step.rings import noise_ids
from hpccg.dynamics.step.stage import Projection
from hpccg.errors import InputError
from hpccg.forces.rings import MODES, RingField

TRIAL_PHASE = 0.05  # of the fastest mode, in the trial move that finds the forces of the constraints


class RingVirials(NamedTuple):
    """Of the constraints' forces g, as means over the slices: Σ r g, and the same for the offsets from the centroid."""

    whole: NDArray
    about_centroids: NDArray


def settle_slices(rings: RingField, constraints: Projection) -> None:
    """Move every slice onto the constraints. Collective."""
    system, culprits = rings.field.system, []
    for _ in rings.moving_slices():
        constraints.hold_velocities()
        culprits.append(constraints.hold_positions(math.inf))
        rings.field.lists.domain.halo.send_positions()
        constraints.hold_velocities()
    if failed := [each for own in system.comm.allgather(culprits) for each in own if each is not None]:
        raise InputError(
            f"the ring of particle {min(failed)} cannot be moved onto the constraints. Start from a classical state."
        )


def ring_virials(rings: RingField, constraints: Projection, omega: NDArray, variance: float, key: int) -> RingVirials:
    """Collective, and changes nothing.

    The centrifugal part of g is large, and nearly cancels that of the springs. The slices' own velocities would spoil
    that with their error in the time step, so fresh ones are drawn from the exact distribution.
    """
    field, system = rings.field, rings.field.system
    particles, box, scale, beads = system.particles, system.box, system.units.energy_per_mv2, len(omega)
    kept = {name: particles[name].copy() for name in ("velocity", "force") if name in particles}
    particles.setdefault("velocity", np.zeros((particles.count, 3)))
    mass, inertia = particles["mass"][:, None], system.inertia()[:, None]
    spread = np.sqrt(beads * variance / inertia) * (moving_mass(system) > 0)[:, None] * (np.arange(3) < box.dimensions)
    noise = normals(key, noise_ids(system, beads), system.step).reshape(-1, beads, 4)
    forces = rings.to_slices(rings.pull() - scale * mass[:, :, None] * omega**2 * particles[MODES])
    offsets, trial = (
        rings.to_slices(particles[MODES]),
        TRIAL_PHASE / (omega.max() or math.sqrt(variance) / system.spacing),
    )
    whole, about_centroids = np.zeros((2, 3, 3))
    for j in rings.each_slice():
        particles["force"], particles["velocity"] = forces[:, :, j], spread * noise[:, j, :3]
        particles["velocity"][:, 0] += system.streaming()
        constraints.hold_velocities()
        whole += constraints.virial()
        free = particles["position"] + trial * (
            particles["velocity"] + 0.5 * trial * forces[:, :, j] / (scale * inertia)
        )
        particles["position"] = free
        set_box(field, box.sheared(box.tilt[0] + trial * box.slide, box.slide))
        constraints.hold_positions(math.inf)
        set_box(field, box)
        about_centroids += offsets[:, :, j].T @ (2 * scale * mass * (particles["position"] - free) / trial**2)
    particles.update(kept)
    if "velocity" not in kept:
        del particles["velocity"]
    return RingVirials(whole / beads, system.comm.sum(about_centroids) / beads)
