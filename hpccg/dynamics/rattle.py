"""RATTLE: Andersen, J. Comput. Phys. 52, 24 (1983), with all of a cluster's constraints solved together.

The rank that owns a cluster's lowest id solves it, on ghosts where need be, and sends the corrections back.
Larger networks of constraints are solved by all ranks together.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from hpccg.compiled.cache import inline, kernel
from hpccg.dynamics.constraints import IMPLIED_TOLERANCE, MOST_ATOMS, Templates
from hpccg.dynamics.networks.network import Network, Solution
from hpccg.errors import InputError, SimulationError
from hpccg.neighbours.lists import Lists
from hpccg.neighbours.terms import TermList
from hpccg.parallel.tables import smallest

POSITIONS, VELOCITIES, FORCES = range(3)
TOLERANCE = 1e-11  # of a length, as a fraction of it
ROUGH_TOLERANCE = 1e-5  # of a network's solution that another will improve, or that is only a trial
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
    """Acts on the system of some lists; in a minimisation, as if all had one mass. Every method is collective."""

    def __init__(self, lists: Lists, templates: Templates, with_masses: bool = True) -> None:
        self._lists, self._templates, self._with_masses = lists, templates, with_masses
        self._halo: object = None
        self._network: Network | None = None
        depth = templates.ends.shape[1]
        self._scratch = np.zeros((depth, 2), np.uint32), np.zeros((depth, depth)), np.zeros(depth)

    def _with_ghosts(self, values: NDArray) -> NDArray:
        whole = np.empty((len(self._lists.position), *values.shape[1:]))
        whole[: len(values)] = values
        self._lists.domain.halo.forward(whole)
        return whole

    def _follow_lists(self) -> None:
        lists, templates = self._lists, self._templates
        self._halo, self._clusters = lists.domain.halo, lists.terms["clusters"]
        if self._with_masses:
            self._lightness = self._with_ghosts(1 / lists.system.inertia())
        else:
            self._lightness = np.ones(len(lists.position))
        if templates.first_link < len(templates.counts):
            members, kinds, holders = self._clusters
            kinds = kinds[: len(members)]
            is_link = kinds >= templates.first_link
            self._clusters = TermList(members[~is_link], kinds[~is_link], holders[~is_link])
            ends = np.ascontiguousarray(members[is_link, :2])
            self._network = Network(lists, ends, templates.lengths[kinds[is_link], 0], self._lightness)
        is_compact = lists.longest_span + 2 * templates.lengths.max(initial=0.0) < lists.listed_box.half_width
        self._turns = None if is_compact else self._turns_to_join()

    def _turns_to_join(self) -> NDArray:
        """By row, the cells to move by so that each cluster is whole.

        The lists have the images that are nearest to a cluster's holder, which cuts one that is over half a box long.
        """
        lists, (members, kinds, holders) = self._lists, self._clusters
        ends = self._templates.ends[kinds[: len(members)]]
        pairs = members[np.arange(len(members))[:, None, None], ends].reshape(-1, 2)
        start, end = np.concatenate([pairs, pairs[:, ::-1]]).T
        box = lists.system.box
        steps = np.rint((lists.position[start] - lists.position[end]) @ box.inverse) * box.wraps
        turns, is_joined = np.zeros_like(lists.position), np.zeros(len(lists.position), bool)
        is_joined[holders] = True
        while (is_next := is_joined[start] & ~is_joined[end]).any():
            turns[end[is_next]] = turns[start[is_next]] + steps[is_next]
            is_joined[end[is_next]] = True
        return turns

    def _positions(self) -> NDArray:
        position = self._lists.position
        return position if self._turns is None else position + self._turns @ self._lists.system.box.cell

    def _velocities(self, velocity: NDArray) -> NDArray:
        whole = self._lists.with_ghost_velocities(velocity)
        if self._turns is not None:
            whole[:, 0] += self._turns[:, 1] * self._lists.system.box.slide
        return whole

    def note_directions(self) -> None:
        """Take the directions of the next correction from the positions, whose ghosts must be up to date."""
        lists, templates = self._lists, self._templates
        if self._halo is not lists.domain.halo:
            self._follow_lists()
        self._vectors = np.empty((len(self._clusters.members), templates.ends.shape[1], 3))
        _bond_vectors(self._positions(), *self._clusters[:2], templates.ends, templates.counts, self._vectors)
        if self._network:
            self._network.note_directions(lists.position)

    def _changes(self, task: int, values: NDArray, iterations: int = 1, velocity: NDArray | None = None) -> NDArray:
        """For the clusters."""
        changes, self._ranks, self._virial = (
            np.zeros_like(values),
            np.zeros(len(self._vectors), np.int64),
            np.zeros((3, 3)),
        )
        self._failed = _solve(
            task,
            *self._clusters[:2],
            *self._templates[:3],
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

    def _cancel(self, network: Network, excess: NDArray) -> Solution:
        solution = network.cancel(excess, TOLERANCE)
        if solution.culprit is not None:
            raise SimulationError(
                f"step {self._lists.system.step}: the network of constraints around particle {solution.culprit} does "
                "not converge. Remove overlaps, reduce dt, or hold fewer angles."
            )
        return solution

    def hold_positions(self, dt: float) -> int | None:
        """After a drift. Returns the id of a particle whose constraints could not be held, if this rank knows one.

        With an infinite `dt`, the velocities are left alone.
        """
        particles = self._lists.system.particles
        self._lists.domain.halo.send_positions()
        changes = self._changes(POSITIONS, self._positions(), MOST_ITERATIONS)
        culprit = None
        if self._network:
            _, more, culprit = self._network.hold(self._lists.position, TOLERANCE)
            changes += more
        particles["position"][:] += changes
        if dt != math.inf:
            particles["velocity"][:] += changes / dt
        return int(self._culprits()[0]) if self._failed >= 0 else culprit

    def hold_velocities(self) -> None:
        self.note_directions()
        self.project(self._lists.system.particles["velocity"])

    def project(self, velocity: NDArray) -> None:
        """Take from these vectors what would change the lengths, along the directions that were last noted."""
        whole = self._velocities(velocity)
        velocity += self._changes(VELOCITIES, whole)
        if network := self._network:
            velocity += self._cancel(network, _dots(network.differences(whole), network.vectors)).changes

    def settle(self) -> None:
        """Move a starting state onto the constraints, and build the lists anew."""
        self.settle_positions()
        self.hold_velocities()

    def settle_positions(self) -> None:
        """By Newton's method."""
        lists, comm = self._lists, self._lists.system.comm
        self.note_directions()
        if self._network:
            self._require_independent(self._network)
        for _ in range(50):
            self.note_directions()
            changes, unmet = self._changes(POSITIONS, self._positions()), 0
            if network := self._network:
                stretch = network.stretch(network.vectors)
                unmet = network.count_unmet(stretch, TOLERANCE)
                changes += network.cancel(stretch, ROUGH_TOLERANCE).changes
            lists.system.particles["position"][:] += np.nan_to_num(changes).clip(-lists.skin, lists.skin)
            lists.domain.halo.send_positions()
            if not comm.any(self._failed >= 0 or unmet):
                lists.rebuild()
                return
        culprit = smallest(comm, self._culprits())
        if network and culprit is None:
            culprit = network.worst(stretch)
        raise InputError(
            f"the constraints around particle {culprit} cannot all be met. "
            "Check that their lengths and angles fit together to 1%, and are near those of the start. "
            "A flat molecule cannot be made rigid by distances."
        )

    def _require_independent(self, network: Network) -> None:
        """Only then can the lengths be changed in any way at all, and does each take one degree of freedom."""
        ids = self._lists.system.particles.with_ghosts("id")[network.members]
        arbitrary = np.sin(ids[:, 0] * (ids[:, 1] % 1009 + math.e))
        if (culprit := network.cancel(arbitrary, ROUGH_TOLERANCE).culprit) is not None:
            raise InputError(
                f"some of the constraints around particle {culprit} are implied by the others, or nearly so, as all "
                f"the angles at one atom or in a flat ring are. That is allowed only among up to {MOST_ATOMS} atoms "
                "that are tied to no others. Hold fewer angles."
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
        removed = system.comm.sum(np.bincount(kinds.ravel(), shares.ravel(), len(system.types)).astype(np.int64))
        return removed / SHARES + (self._removed_by_links(self._network.members) if self._network else 0.0)

    def _removed_by_links(self, members: NDArray) -> NDArray:
        """They are shared equally by all the networks' atoms of the types that constraints join to each other."""
        system, count = self._lists.system, len(self._lists.system.types)
        pairs = system.particles.with_ghosts("type")[members].astype(np.int64) @ (count, 1)
        links = system.comm.sum(np.bincount(pairs, minlength=count**2)).reshape(count, count)
        ties = np.bincount(members.ravel(), minlength=len(self._lightness)).astype(float)
        self._lists.domain.halo.reverse(ties)
        is_tied = ties[: system.particles.count] > 0
        atoms = system.comm.sum(np.bincount(system.particles["type"][is_tied], minlength=count))
        groups = connected_components(links, directed=False)[1]
        per_atom = np.bincount(groups, links.sum(axis=1)) / np.maximum(np.bincount(groups, atoms), 1)
        return atoms * per_atom[groups]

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
        acceleration = self._with_ghosts(particles["force"] / (scale * system.inertia()[:, None]))
        velocity = self._velocities(particles.get("velocity", 0.0 * particles["force"]))
        self._changes(FORCES, acceleration, velocity=velocity)
        if network := self._network:
            speeds = network.differences(velocity)
            excess = _dots(network.differences(acceleration), network.vectors) + _dots(speeds, speeds)
            pulls = self._cancel(network, excess).pulls
            self._virial += np.einsum("k,kd,ke->de", pulls, network.vectors, network.vectors)
        return scale * system.comm.sum(self._virial)


def _dots(a: NDArray, b: NDArray) -> NDArray:
    return np.einsum("kd,kd->k", a, b)
