"""RATTLE: Andersen, J. Comput. Phys. 52, 24 (1983), with all of a cluster's constraints solved together.

The rank that owns a cluster's lowest id solves it, on ghosts where need be, and sends the corrections back.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.dynamics.constraints import Templates
from hpccg.errors import InputError
from hpccg.neighbours.lists import Lists
from hpccg.parallel.tables import smallest

POSITIONS, VELOCITIES, FORCES = range(3)
TOLERANCE = 1e-11  # of a length, as a fraction of it
IMPLIED_TOLERANCE = 0.01  # for a constraint that the others imply, whose numbers seldom fit them exactly
SHARES = 720_720  # any cluster size divides it, so that sums of shares are exact on any ranks
MOST_ITERATIONS = 200
DEPENDENT = 1e-7  # a pivot this small marks such a constraint


@kernel
def _bond_vectors(
    position: NDArray, members: NDArray, kinds: NDArray, ends: NDArray, counts: NDArray, vectors: NDArray
) -> None:
    for c in range(len(members)):
        for k in range(counts[kinds[c]]):
            i, j = members[c, ends[kinds[c], k, 0]], members[c, ends[kinds[c], k, 1]]
            for d in range(3):
                vectors[c, k, d] = position[i, d] - position[j, d]


@inline
def _factorise(vectors: NDArray, c: int, rows: NDArray, count: int, lightness: NDArray, factor: NDArray) -> int:
    """Cholesky's factor of the constraints' couplings, with 1 / its diagonal, or 0 if dependent. Returns the rank."""
    rank = 0
    for k in range(count):
        i, j = rows[k, 0], rows[k, 1]
        for n in range(k + 1):
            shared = lightness[i] * ((i == rows[n, 0]) - (i == rows[n, 1])) - lightness[j] * (
                (j == rows[n, 0]) - (j == rows[n, 1])
            )
            value = whole = shared * (
                vectors[c, k, 0] * vectors[c, n, 0]
                + vectors[c, k, 1] * vectors[c, n, 1]
                + vectors[c, k, 2] * vectors[c, n, 2]
            )
            for m in range(n):
                value -= factor[k, m] * factor[n, m]
            if n < k:
                factor[k, n] = value * factor[n, n]
            else:
                factor[k, k] = 1 / math.sqrt(value) if value > DEPENDENT * whole else 0.0
                rank += factor[k, k] > 0
    return rank


@kernel
def _solve(
    task: int,
    members: NDArray,
    kinds: NDArray,
    ends: NDArray,
    lengths: NDArray,
    counts: NDArray,
    vectors: NDArray,
    lightness: NDArray,
    values: NDArray,
    velocity: NDArray,
    iterations: int,
    rows: NDArray,
    factor: NDArray,
    pulls: NDArray,
    changes: NDArray,
    ranks: NDArray,
    virial: NDArray,
) -> int:
    """The `changes` along the `vectors` that make `values` obey the constraints. Returns a failed cluster, or -1.

    The values are positions, velocities or accelerations, by the `task`. The last also adds up the `virial`.
    """
    failed = -1
    for c in range(len(members)):
        kind, count = kinds[c], counts[kinds[c]]
        for k in range(count):
            rows[k, 0], rows[k, 1] = members[c, ends[kind, k, 0]], members[c, ends[kind, k, 1]]
        ranks[c] = _factorise(vectors, c, rows, count, lightness, factor)
        for iteration in range(iterations + (task == POSITIONS)):
            settled = task == POSITIONS
            for k in range(count):
                i, j, excess = rows[k, 0], rows[k, 1], 0.0
                for d in range(3):
                    gap = values[i, d] - values[j, d] + changes[i, d] - changes[j, d]
                    excess += 0.5 * gap * gap if task == POSITIONS else gap * vectors[c, k, d]
                    if task == FORCES:
                        excess += (velocity[i, d] - velocity[j, d]) ** 2
                if task == POSITIONS:
                    excess -= 0.5 * lengths[kind, k] ** 2
                    settled &= abs(excess) < (TOLERANCE if factor[k, k] else IMPLIED_TOLERANCE) * lengths[kind, k] ** 2
                for n in range(k):
                    excess += factor[k, n] * pulls[n]
                pulls[k] = -excess * factor[k, k]
            if settled or iteration == iterations:
                failed = failed if settled else c
                break
            for k in range(count - 1, -1, -1):
                pull = pulls[k]
                for n in range(k + 1, count):
                    pull -= factor[n, k] * pulls[n]
                pulls[k] = pull = pull * factor[k, k]
                for d in range(3):
                    changes[rows[k, 0], d] += pull * lightness[rows[k, 0]] * vectors[c, k, d]
                    changes[rows[k, 1], d] -= pull * lightness[rows[k, 1]] * vectors[c, k, d]
                    for e in range(3 * (task == FORCES)):
                        virial[d, e] += pull * vectors[c, k, d] * vectors[c, k, e]
    return failed


class Rattle:
    """Acts on the system of some lists. Every method is collective."""

    def __init__(self, lists: Lists, templates: Templates) -> None:
        self._lists, self._templates = lists, templates
        self._halo: object = None
        depth = templates.ends.shape[1]
        self._scratch = np.zeros((depth, 2), np.uint32), np.zeros((depth, depth)), np.zeros(depth)

    def _with_ghosts(self, values: NDArray) -> NDArray:
        whole = np.empty((len(self._lists.position), *values.shape[1:]))
        whole[: len(values)] = values
        self._lists.domain.halo.forward(whole)
        return whole

    def note_directions(self) -> None:
        """Take the directions of the next correction from the positions, whose ghosts must be up to date."""
        lists, (ends, _, counts) = self._lists, self._templates
        self._clusters = lists.terms["clusters"]
        if self._halo is not lists.domain.halo:
            self._lightness = self._with_ghosts(1 / lists.system.particles["mass"])
        self._halo, self._vectors = lists.domain.halo, np.empty((len(self._clusters.members), ends.shape[1], 3))
        _bond_vectors(lists.position, *self._clusters[:2], ends, counts, self._vectors)

    def _changes(self, task: int, values: NDArray, iterations: int = 1, velocity: NDArray | None = None) -> NDArray:
        changes, self._ranks, self._virial = (
            np.zeros_like(values),
            np.zeros(len(self._vectors), np.int64),
            np.zeros((3, 3)),
        )
        self._failed = _solve(
            task,
            *self._clusters[:2],
            *self._templates,
            self._vectors,
            self._lightness,
            values,
            values if velocity is None else velocity,
            iterations,
            *self._scratch,
            changes,
            self._ranks,
            self._virial,
        )
        if self._failed >= 0 and iterations > 1:
            changes[:] = 0.0
        self._lists.domain.halo.reverse(changes)
        return changes[: self._lists.system.particles.count]

    def _culprits(self) -> NDArray:
        return self._lists.system.particles["id"][self._clusters.holders[self._failed :][: self._failed >= 0]]

    def hold_positions(self, dt: float) -> int | None:
        """After a drift. Returns the id of a cluster on this rank that could not be held."""
        particles = self._lists.system.particles
        self._lists.domain.halo.send_positions()
        changes = self._changes(POSITIONS, self._lists.position, MOST_ITERATIONS)
        particles["position"][:] += changes
        particles["velocity"][:] += changes / dt
        return int(self._culprits()[0]) if self._failed >= 0 else None

    def hold_velocities(self) -> None:
        velocity = self._lists.system.particles["velocity"]
        self.note_directions()
        velocity += self._changes(VELOCITIES, self._lists.with_ghost_velocities(velocity))

    def settle(self) -> None:
        """Move a starting state onto the constraints, by Newton's method, and build the lists anew."""
        lists, comm = self._lists, self._lists.system.comm
        for _ in range(50):
            self.note_directions()
            lists.system.particles["position"][:] += np.nan_to_num(self._changes(POSITIONS, lists.position)).clip(
                -lists.skin, lists.skin
            )
            lists.domain.halo.send_positions()
            if not comm.any(self._failed >= 0):
                lists.rebuild()
                self.hold_velocities()
                return
        raise InputError(
            f"the constraints around particle {smallest(comm, self._culprits())} cannot all be met. "
            "Check that their lengths and angles fit together to 1%, and are near those of the start. "
            "A flat molecule cannot be made rigid by distances."
        )

    def removed_by_type(self) -> NDArray:
        """The degrees of freedom that are taken away, shared equally by each cluster's atoms, so that all keep some."""
        system = self._lists.system
        self.note_directions()
        self._changes(VELOCITIES, np.zeros_like(self._lists.position))
        members = self._clusters.members
        real = (members != members[:, :1]) | (np.arange(members.shape[1]) == 0)  # short rows repeat their first atom
        shares = real * (self._ranks * SHARES // real.sum(axis=1))[:, None]
        kinds = system.particles.with_ghosts("type")[members]
        return system.comm.sum(np.bincount(kinds.ravel(), shares.ravel(), len(system.types)).astype(np.int64)) / SHARES

    def require_whole_clusters(self, chosen: NDArray, what: str) -> None:
        """Refuse a choice of types that takes only part of a cluster."""
        particles, clusters = self._lists.system.particles, self._lists.terms["clusters"]
        inside = chosen[particles.with_ghosts("type")[clusters.members]]
        culprit = smallest(
            self._lists.system.comm, particles["id"][clusters.holders[inside.any(axis=1) != inside.all(axis=1)]]
        )
        if culprit is not None:
            raise InputError(
                f"{what} takes only some of the atoms that constraints tie to particle {culprit}. List all their types."
            )

    def virial(self) -> NDArray:
        """Of the forces that keep the constraints at this instant, so it needs nothing from the step before."""
        system = self._lists.system
        particles, scale = system.particles, system.units.energy_per_mv2
        self.note_directions()
        acceleration = self._with_ghosts(particles["force"] / (scale * particles["mass"][:, None]))
        velocity = self._lists.with_ghost_velocities(particles.get("velocity", 0.0 * particles["force"]))
        self._changes(FORCES, acceleration, velocity=velocity)
        return scale * system.comm.sum(self._virial)
