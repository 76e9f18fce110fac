"""RATTLE for the radius of gyration of each molecule: Lei, Caswell and Karniadakis, Phys. Rev. E 81, 026704 (2010).

With s the arm from the centre of mass, the constraint is Σ m s² = M Rg². Its force is along m s, and molecules share no
atoms, so each half of the step is one sum over the molecule, with no iteration.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.errors import InputError
from hpccg.forces.base import Force
from hpccg.neighbours.lists import Lists
from hpccg.parallel.tables import smallest
from hpccg.system.molecule_sums import MoleculeSums, make_molecules_whole
from hpccg.system.system import System

SHARES = 2**32  # a molecule's freedom is shared in whole numbers, so that the sum is exact on any ranks


@inline
def _unwrapped(position: NDArray, image: NDArray, cell: NDArray, i: int, d: int) -> float:
    return position[i, d] + image[i, 0] * cell[0, d] + image[i, 1] * cell[1, d] + image[i, 2] * cell[2, d]


@kernel
def _sum_motion(
    position: NDArray,
    image: NDArray,
    cell: NDArray,
    v: NDArray,
    slide: float,
    mass: NDArray,
    index: NDArray,
    sums: NDArray,
) -> None:
    """Σ m times 1, x (3), v (3) and x · v."""
    for i in range(len(mass)):
        row, m = sums[index[i]], mass[i]
        row[0] += m
        for d in range(3):
            x, speed = _unwrapped(position, image, cell, i, d), v[i, d] + (d == 0) * slide * image[i, 1]
            row[1 + d] += m * x
            row[4 + d] += m * speed
            row[7] += m * x * speed


@kernel
def _find_arms(
    position: NDArray, image: NDArray, cell: NDArray, index: NDArray, sums: NDArray, arms: NDArray, rates: NDArray
) -> None:
    """The arms, and each molecule's Σ m s · v / M."""
    for k in range(len(sums) - 1):
        row = sums[k]
        rates[k] = (row[7] - (row[1] * row[4] + row[2] * row[5] + row[3] * row[6]) / row[0]) / row[0]
        for d in range(3):
            row[1 + d] /= row[0]
    for i in range(len(index)):
        for d in range(3):
            arms[i, d] = (_unwrapped(position, image, cell, i, d) - sums[index[i], 1 + d]) * (index[i] < len(sums) - 1)


@kernel
def _sum_drifted(
    position: NDArray,
    image: NDArray,
    cell: NDArray,
    mass: NDArray,
    index: NDArray,
    arms: NDArray,
    before: NDArray,
    sums: NDArray,
) -> None:
    """With p the place from the old centre: Σ m times p (3), p², s · p and s²."""
    for i in range(len(mass)):
        row, m = sums[index[i]], mass[i]
        for d in range(3):
            p = _unwrapped(position, image, cell, i, d) - before[index[i], 1 + d]
            row[d] += m * p
            row[3] += m * p * p
            row[4] += m * p * arms[i, d]
            row[5] += m * arms[i, d] ** 2


@kernel
def _find_pulls(sums: NDArray, before: NDArray, radius2: float, pulls: NDArray) -> int:
    """The least λ with Σ m (s_new - λ s)² = M Rg². Returns a molecule that has none, or -1."""
    failed = -1
    for k in range(len(sums) - 1):
        row, mass = sums[k], before[k, 0]
        excess = row[3] - (row[0] ** 2 + row[1] ** 2 + row[2] ** 2) / mass - mass * radius2
        square = row[4] ** 2 - row[5] * excess
        if square >= 0 and row[4] > 0:
            pulls[k] = excess / (row[4] + math.sqrt(square))
        else:
            failed = k
    return failed


@kernel
def _pull(values: NDArray, index: NDArray, arms: NDArray, pulls: NDArray, scale: float) -> None:
    for i in range(len(index)):
        for d in range(3):
            values[i, d] -= scale * pulls[index[i]] * arms[i, d]


class Gyration:
    """Acts on the system of some lists, as `Rattle` does. Every method is collective."""

    def __init__(self, lists: Lists, radius: float) -> None:
        self._lists, self._system, self._radius = lists, lists.system, radius
        self._halo: object = None
        self._noted_at = -1
        system = lists.system
        if not system.comm.any("molecule" in system.particles and system.particles["molecule"].any()):
            raise InputError("constraints: gyration holds molecules, but the system has no molecule ids. Give it some.")
        make_molecules_whole(system)

    def _places(self) -> tuple[NDArray, NDArray, NDArray]:
        return self._system.particles["position"], self._system.particles["image"], self._system.box.cell

    def note_directions(self) -> None:
        if self._noted_at != self._system.step or self._halo is not self._lists.domain.halo:
            self._measure()

    def _measure(self) -> None:
        self._noted_at = self._system.step
        system, particles = self._system, self._system.particles
        if self._halo is not self._lists.domain.halo:
            self._halo, self._molecules = self._lists.domain.halo, MoleculeSums(system)
            self._arms, self._index = np.empty((particles.count, 3)), self._molecules.index
        sums = self._molecules.empty(8)
        velocity = particles["velocity"] if "velocity" in particles else np.zeros((particles.count, 3))
        _sum_motion(*self._places(), velocity, system.box.slide, particles["mass"], self._index, sums)
        self._centres, self._rates = self._molecules.complete(sums), np.zeros(len(sums))
        _find_arms(*self._places(), self._index, sums, self._arms, self._rates)
        if system.massless_types:
            self._arms[particles["mass"] == 0] = 0.0

    def hold_positions(self, dt: float) -> int | None:
        """After a drift. Returns the id of an atom on this rank whose molecule could not be held."""
        particles, sums = self._system.particles, self._molecules.empty(6)
        _sum_drifted(*self._places(), particles["mass"], self._index, self._arms, self._centres, sums)
        pulls, self._noted_at = np.zeros(len(sums)), -1
        failed = _find_pulls(self._molecules.complete(sums), self._centres, self._radius**2, pulls)
        _pull(particles["position"], self._index, self._arms, pulls, 1.0)
        _pull(particles["velocity"], self._index, self._arms, pulls, 1 / dt)
        return int(particles["id"][self._index == failed].min()) if failed >= 0 else None

    def hold_velocities(self) -> None:
        self._measure()
        _pull(self._system.particles["velocity"], self._index, self._arms, self._rates, self._radius**-2)

    def stretches(self) -> tuple[NDArray, NDArray]:
        """For each particle, its arm, and its molecule's radius over the one that is held."""
        self._measure()
        mass, held = self._system.particles["mass"], self._system.particles["molecule"] != 0
        total, moment = self._molecules.of(mass, mass * (self._arms**2).sum(axis=1)).T
        return self._arms, np.where(held, np.sqrt(moment / total) / self._radius, 1.0)

    def settle(self) -> None:
        """Scale each molecule to the radius, and build the lists anew."""
        system, (arms, stretch) = self._system, self.stretches()
        culprit = smallest(system.comm, system.particles["molecule"][~(np.abs(stretch - 1) < 0.25)])
        if culprit is not None:
            found = system.comm.max(float(stretch[system.particles["molecule"] == culprit].max(initial=0.0)))
            raise InputError(
                f"constraints: molecule {culprit} has a radius of gyration of {found * self._radius:.3g}, too far from "
                f"gyration = {self._radius:g} to be scaled to it. "
                "Check its image flags, or start from `build_clusters`."
            )
        system.particles["position"][:] += arms * (1 / stretch - 1)[:, None]
        self._lists.rebuild()
        self.hold_velocities()

    def _members(self, *columns: NDArray) -> NDArray:
        self._measure()
        has_mass = (self._system.particles["mass"] > 0).astype(float)
        return self._molecules.of(has_mass, *(has_mass * column for column in columns)).T

    def removed_by_type(self) -> NDArray:
        system, particles = self._system, self._system.particles
        shares = np.zeros(len(system.types), np.int64)
        each = np.rint(SHARES / np.maximum(self._members()[0], 1)).astype(np.int64)
        is_held = (particles["molecule"] != 0) & (particles["mass"] > 0)
        np.add.at(shares, particles["type"][is_held], each[is_held])
        return system.comm.sum(shares) / SHARES

    def require_whole_clusters(self, chosen: NDArray, what: str) -> None:
        particles = self._system.particles
        members, inside = self._members(chosen[particles["type"]])
        split = (inside > 0) & (inside < members) & (particles["molecule"] != 0)
        if (culprit := smallest(self._system.comm, particles["molecule"][split])) is not None:
            raise InputError(
                f"{what} takes only some of the atoms of molecule {culprit}, whose size is held. List all their types."
            )

    def virial(self) -> NDArray:
        """Of the forces that keep the radii at this instant."""
        system, particles, scale = self._system, self._system.particles, self._system.units.energy_per_mv2
        self._measure()
        mass, own = particles["mass"], self._centres[self._index]
        v = (
            particles["velocity"] + np.outer(particles["image"][:, 1], (system.box.slide, 0, 0))
            if "velocity" in particles
            else 0.0
        )
        inner = ((v - own[:, 4:7] / own[:, :1]) ** 2).sum(axis=1)
        load = self._molecules.of(scale * mass * inner + (self._arms * particles["force"]).sum(axis=1))[:, 0]
        return -system.comm.sum((load * mass / (own[:, 0] * self._radius**2) * self._arms.T) @ self._arms)


class GyrationSpring(Force):
    """Pulls each molecule toward a radius of gyration, for a push-off: U = k M (Rg - radius)²."""

    def __init__(self, radius: float, k: float) -> None:
        self._radius, self._k = radius, k

    def bind(self, system: System) -> None:
        system.require_masses()
        self._held: Gyration | None = None

    def add_forces(self, lists: Lists) -> None:
        self._held = self._held or Gyration(lists, self._radius)
        arms, stretch = self._held.stretches()
        lists.force[: len(arms)] -= (2 * self._k * lists.system.particles["mass"] * (1 - 1 / stretch))[:, None] * arms

    def settings(self) -> dict[str, Any]:
        return {"radius": self._radius, "k": self._k}
