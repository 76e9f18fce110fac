"""A force field on the slices of ring polymers, with contraction: Markland and Manolopoulos, J. Chem. Phys. 129,
024105 (2008).

A whole ring belongs to the rank that has its centroid, and the centroids' lists serve every slice. A ring is kept as
normal modes u, in order of frequency: slice j is at the centroid + Σ u_k φ_k(j / P). Contraction drops the last modes.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.vector import W
from hpccg.forces.base import Force
from hpccg.forces.coulomb import Coulomb
from hpccg.forces.field import ForceField, add_up
from hpccg.forces.pair import PairForce
from hpccg.neighbours.lists import Lists
from hpccg.neighbours.terms import TermList
from hpccg.system.topology import EXCLUDED

MODES, SPEEDS = "ring_modes", "ring_speeds"  # of shape (particles, 3, beads), whose first is 0
LEVELS = ("mesh", "pairs", "bonded")


def waves(slices: int, beads: int) -> NDArray:
    """φ by mode and slice, for a ring of `beads` that is contracted to so many `slices`."""
    k, turn = np.arange(slices)[:, None], 2 * np.pi * np.arange(slices) / slices
    shapes = np.where(k % 2, np.cos((k + 1) // 2 * turn), np.sin(k // 2 * turn)) * np.sqrt(2)
    shapes[0] = 1.0
    if slices == beads and beads % 2 == 0:
        shapes[-1] /= np.sqrt(2)
    return shapes


@kernel
def _place(centroid: NDArray, offsets: NDArray, out: NDArray) -> None:
    for i in range(len(centroid)):
        for a in range(offsets.shape[2]):
            for d in range(3):
                out[i, a, d] = centroid[i, d] + offsets[i, d, a]


@kernel
def _furthest2(centroid: NDArray, offsets: NDArray, origin: NDArray) -> float:
    furthest = 0.0
    for i in range(len(centroid)):
        x, y, z = centroid[i, 0] - origin[i, 0], centroid[i, 1] - origin[i, 1], centroid[i, 2] - origin[i, 2]
        for a in range(offsets.shape[2]):
            furthest = max(
                furthest, (x + offsets[i, 0, a]) ** 2 + (y + offsets[i, 1, a]) ** 2 + (z + offsets[i, 2, a]) ** 2
            )
    return furthest


class Level:
    """Forces that share a number of slices and a time step. `force` has their mean pull on each mode. Collective."""

    force: NDArray

    def __init__(self, lists: Lists, forces: Sequence[Force], slices: int, beads: int, span: int) -> None:
        self._lists, self.forces, self.slices, self.span = lists, forces, slices, span
        self._waves, self._listed = waves(slices, beads), -1
        self.site_virial = np.zeros(6)  # this rank's, from spreading the forces of massless sites
        self._means = np.ascontiguousarray(self._waves.T / slices)

    def offsets(self) -> NDArray:
        modes = self._lists.system.particles[MODES]
        return (modes.reshape(-1, modes.shape[2])[:, : self.slices] @ self._waves).reshape(-1, 3, self.slices)

    def compute(self, offsets: NDArray) -> None:
        raise NotImplementedError

    def measure(self) -> NDArray:
        """This rank's energy and virial of each force, as means over the slices."""
        raise NotImplementedError


class BondedLevel(Level):
    """All slices go through each loop at once, as one system with so many times the terms."""

    def _follow_lists(self) -> None:
        lists, count, slices = self._lists, self._lists.system.particles.count, self.slices
        used = np.arange(len(lists.position)) < count
        for terms in lists.terms.values():
            used[terms.members] = True
        self._halo, rows = lists.domain.halo.only(used[count:]), np.cumsum(used) - 1
        lists.refresh()
        self._halo.forward(owners := lists.position[used])
        box = lists.system.box
        self._turns = np.rint((lists.position[used] - owners)[count:] @ box.inverse)
        self._position, self._force = np.zeros((2, len(owners), slices, 3))
        self._view = view = copy.copy(lists)
        view.position, view.force, view.terms = self._position.reshape(-1, 3), self._force.reshape(-1, 3), {}
        if any(force.with_charges for force in self.forces):
            view.charges = lists.charges[used].repeat(slices)
        for family, (members, kinds, holders) in lists.terms.items():
            wide = (rows[members][:, None] * slices + np.arange(slices)[:, None]).reshape(-1, members.shape[1])
            view.terms[family] = TermList(
                wide.astype(np.uint32), np.pad(kinds[: len(members)].repeat(slices), (0, W)), holders
            )
        self._listed = lists.builds

    def _load(self, offsets: NDArray) -> None:
        if self._listed != self._lists.builds:
            self._follow_lists()
        _place(self._lists.system.particles["position"], offsets, self._position)
        self._halo.forward(self._position)
        self._position[len(offsets) :] += (self._turns @ self._lists.system.box.cell)[:, None]

    def compute(self, offsets: NDArray) -> None:
        self._load(offsets)
        self._force.fill(0.0)
        for force in self.forces:
            force.add_forces(self._view)
        self._halo.reverse(self._force)
        by_slice = self._force[: len(offsets)].transpose(0, 2, 1).reshape(-1, self.slices)
        self.force = (by_slice @ self._means).reshape(-1, 3, self.slices)

    def measure(self) -> NDArray:
        self._load(self.offsets())
        return np.array([force.measure(self._view) for force in self.forces]) / self.slices


class PairLevel(Level):
    """The slices take the centroids' place in turn. The correction for excluded pairs goes with the mesh."""

    def __init__(self, field: ForceField, parts: Sequence[str], slices: int, beads: int, span: int) -> None:
        self._with_pairs, self._with_mesh = "pairs" in parts, "mesh" in parts
        forces = [f for f in field.forces if (not f.family if self._with_pairs else isinstance(f, Coulomb))]
        super().__init__(field.lists, forces, slices, beads, span)
        self._in_pairs = [force for force in field.pair_forces if force in forces]
        self._in_rows = [force for force in forces if self._with_mesh or not isinstance(force, Coulomb)]

    def _own_lists(self) -> Lists:
        view, special = copy.copy(self._lists), self._lists.system.special
        excluded = [EXCLUDED, *(k + 1 for k in range(3) if not (special["lj"][k] or special["coulomb"][k]))]
        view.pairs = {
            k: pairs for k, pairs in view.pairs.items() if (self._with_mesh if k in excluded else self._with_pairs)
        }
        return view

    def _slices(self, offsets: NDArray) -> Iterator[int]:
        position = self._lists.system.particles["position"]
        centroid = position.copy()
        for a, offset in enumerate(offsets.transpose(2, 0, 1).copy()):
            np.add(centroid, offset, out=position)
            self._lists.refresh()
            yield a
        position[:] = centroid

    def compute(self, offsets: NDArray) -> None:
        view, found = self._own_lists(), np.empty((self.slices, len(offsets), 3))
        for a in self._slices(offsets):
            add_up(view, self._in_pairs, self._in_rows)
            found[a] = view.force[: len(offsets)]
        self.force = (found.reshape(self.slices, -1).T @ self._means).reshape(-1, 3, self.slices)

    def measure(self) -> NDArray:
        view, sums = self._own_lists(), np.zeros((len(self.forces), 7))
        for _ in self._slices(self.offsets()):
            sums += [f.measure(view) if f in self._in_rows else PairForce.measure(f, view) for f in self.forces]  # type: ignore[arg-type]
        return sums / self.slices


class RingField:
    """`slices` and `spans`, the inner steps between two evaluations, are by the names of the levels. Collective."""

    def __init__(self, field: ForceField, beads: int, slices: Mapping[str, int], spans: Mapping[str, int]) -> None:
        self.field, self._waves = field, waves(beads, beads)
        plans = {name: (slices[name], beads, spans[name]) for name in LEVELS}
        bonded = [force for force in field.forces if force.family]
        has_mesh = any(isinstance(force, Coulomb) for force in field.forces)
        groups = [["pairs"], ["mesh"]] if has_mesh and plans["mesh"] != plans["pairs"] else [["pairs", "mesh"]]
        self.levels: list[Level] = [BondedLevel(field.lists, bonded, *plans["bonded"])] if bonded else []
        if len(bonded) < len(field.forces):
            self.levels += [PairLevel(field, parts, *plans[parts[0]]) for parts in groups]

    def furthest(self, offsets: Mapping[Level, NDArray], origin: str) -> float:
        """How far this rank's centroids, and their slices that have pairs, are from a column."""
        particles = self.field.system.particles
        rings = [each for level, each in offsets.items() if isinstance(level, PairLevel)]
        rings = rings or [np.zeros((particles.count, 3, 1))]
        return max(_furthest2(particles["position"], each, particles[origin]) for each in rings) ** 0.5

    def rebuild(self, moved: float | None) -> None:
        """With a skin that holds the rings, and leaves them room to move."""
        lists = self.field.lists
        radius = lists.system.comm.max(self.furthest({level: level.offsets() for level in self.levels}, "position"))
        if 2 * radius + 0.25 * lists.first_skin > lists.skin:
            lists.set_skin(float(f"{2 * radius + 0.5 * lists.first_skin:.3g}"))
        lists.rebuild(moved)

    def to_slices(self, modes: NDArray) -> NDArray:
        """From the first modes, or all, of shape (particles, 3, modes)."""
        count, beads = modes.shape[2], len(self._waves)
        return (modes.reshape(-1, count) @ self._waves[:count]).reshape(-1, 3, beads)

    def to_modes(self, slices: NDArray) -> NDArray:
        beads = len(self._waves)
        return (slices.reshape(-1, beads) @ self._waves.T / beads).reshape(slices.shape)

    def each_slice(self) -> Iterator[int]:
        """Put each slice's positions in the centroids' place, with their ghosts, and at last the centroids again."""
        particles, halo = self.field.system.particles, self.field.lists.domain.halo
        centroid, offsets = particles["position"].copy(), self.to_slices(particles[MODES])
        for j in range(len(self._waves)):
            particles["position"] = centroid + offsets[:, :, j]
            halo.send_positions()
            yield j
        particles["position"] = centroid
        halo.send_positions()

    def moving_slices(
        self, changed: Sequence[str] = ("position", "velocity"), before_each: Callable[[], None] = lambda: None
    ) -> Iterator[int]:
        """Put each slice's positions and velocities in the centroids' place, and keep what is done to those `changed`.

        The other is left to the last bit, so that a restart finds the same forces from it.
        """
        particles, halo = self.field.system.particles, self.field.lists.domain.halo
        pairs = {"position": MODES, "velocity": SPEEDS}
        centroids = {name: particles[name].copy() for name in pairs}
        offsets = {name: self.to_slices(particles[modes]) for name, modes in pairs.items()}
        for j in range(len(self._waves)):
            before_each()
            for name in pairs:
                particles[name] = centroids[name] + offsets[name][:, :, j]
            halo.send_positions()
            yield j
            for name in changed:
                offsets[name][:, :, j] = particles[name] - centroids[name]
        particles.update(centroids)
        for name in changed:
            modes = self.to_modes(offsets[name])
            particles[name] += modes[:, :, 0]
            modes[:, :, 0] = 0.0
            particles[pairs[name]] = modes

    def place_sites(self) -> None:
        """Build each slice of the massless sites from that slice of their parents."""
        system, sites = self.field.system, self.field.sites
        if sites:
            for _ in self.moving_slices(["position"]):
                sites.place(math.inf)
            system.particles[SPEEDS][system.particles["mass"] == 0] = 0.0

    def compute(self, level: Level, offsets: NDArray) -> None:
        """Set the level's `force`. That on massless sites is spread on all the slices, since they were built there."""
        level.compute(offsets)
        particles, sites = self.field.system.particles, self.field.sites
        if sites:
            forces, level.site_virial = self.to_slices(level.force), np.zeros(6)
            for j in self.each_slice():
                particles["force"] = forces[:, :, j]
                sites.spread()
                forces[:, :, j] = particles["force"]
                level.site_virial += sites.virials()[1].sum(axis=0) / len(self._waves)
            level.force = self.to_modes(forces)

    def compute_all(self) -> None:
        """With new lists, if the rings have outgrown those that there are."""
        lists, offsets = self.field.lists, {level: level.offsets() for level in self.levels}
        if lists.system.comm.any(self.furthest(offsets, "listed_at") >= 0.5 * lists.skin):
            self.rebuild(None)
        for level in self.levels:
            self.compute(level, level.offsets())
        self.publish()

    def pull(self) -> NDArray:
        """The mean force of all levels on each mode."""
        pull = np.zeros_like(self.field.system.particles[MODES])
        for level in self.levels:
            pull[:, :, : level.force.shape[2]] += level.force
        return pull

    def publish(self) -> None:
        """Set the columns that observers read."""
        particles, pull = self.field.system.particles, self.pull()
        particles["force"] = pull[:, :, 0]
        for name, modes in (("ring", particles[MODES]), ("ring_force", pull)):
            particles[name] = self.to_slices(modes).transpose(0, 2, 1)

    def virial_about_centroids(self) -> NDArray:
        """Σ (r - centroid) f, as a mean over the slices."""
        system = self.field.system
        return system.comm.sum(np.einsum("iak,ibk->ab", system.particles[MODES], self.pull()))

    def measure(self) -> tuple[dict[str, float], NDArray]:
        """As for a `ForceField`, with means over the slices."""
        sums = {id(force): np.zeros(7) for force in self.field.forces}
        for level in self.levels:
            for force, values in zip(level.forces, level.measure(), strict=True):
                sums[id(force)] += values
            sums[id(level.forces[0])][1:] += level.site_virial
        return self.field.totals(list(sums.values()))
