"""A force field: forces bound to a system, with the lists that they share."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, positive
from hpccg.forces.base import Force
from hpccg.forces.bond import BondForce
from hpccg.neighbours.lists import Lists, attach_special
from hpccg.parallel.messages import log
from hpccg.parallel.tables import smallest
from hpccg.system.system import System


class ForceField:
    """Evaluates `forces` on `system`. Every method but `explain` is collective.

    `stride` is the furthest that a particle may go in one step: anything more is a blow-up.
    """

    def __init__(self, system: System, forces: Sequence[Force], skin: float | None = None) -> None:
        system.box.require_orthogonal()
        system.box.require_periodic()
        system.require_finite("position")
        if not system.size:
            raise InputError("the system has no particles")
        self.system, self.forces = (
            system,
            [copy.copy(force) for force in forces],
        )  # the originals may serve other systems
        for force in self.forces:
            force.bind(system)
        self._pair_forces = [force for force in self.forces if force.cutoff]
        self._other_forces = [force for force in self.forces if not force.cutoff]
        cutoff = max((force.cutoff or 0.0 for force in self.forces), default=0.0)
        if "force" not in system.particles:
            system.particles["force"] = np.zeros((system.particles.count, 3))
        attach_special(system)
        skin = default_skin(system, cutoff) if skin is None else positive("skin", skin)
        self.lists = Lists(system, cutoff, skin, any(force.uses_bonds for force in self.forces))
        self.stride = min(cutoff, system.box.half_width) if cutoff else system.box.half_width

    def check_topology(self) -> None:
        """Refuse a bond type that the bond forces skip, and warn of terms that no force acts on."""
        system = self.system
        covered = [force.covered for force in self.forces if isinstance(force, BondForce)]
        if covered:
            kinds = system.terms("bonds")[:, 0]
            bare = smallest(system.comm, kinds[~np.any(covered, axis=0)[kinds]])
            if bare is not None:
                name = system.term_types["bonds"][bare]
                raise InputError(f"no coefficients for bond type {name}. Add `coefficients.{name}` to a bond force.")
        for kind in system.term_types:
            if not (kind == "bonds" and covered) and (count := system.count_terms(kind)):
                log.warning("the system has %d %s, but no force acts on them", count, kind)

    def compute(self) -> None:
        """Set the `force` column. The lists must be up to date."""
        lists = self.lists
        if self._pair_forces:
            for force in self._pair_forces:
                force.add_pair_forces(lists)
            lists.clusters.move_forces(lists.force)
        else:
            lists.force.fill(0.0)
        for force in self._other_forces:
            force.add_forces(lists)
        lists.domain.halo.return_forces()

    def measure(self) -> tuple[dict[str, float], NDArray]:
        """The energy of each kind of force, and the virial tensor.

        This is a pass of its own, so how often a run is measured never changes its path.
        """
        sums = self.system.comm.sum(np.array([force.measure(self.lists) for force in self.forces]).reshape(-1, 7))
        terms: dict[str, float] = {}
        for force, energy in zip(self.forces, sums[:, 0].tolist(), strict=True):
            terms[force.label()] = terms.get(force.label(), 0.0) + energy
        return terms, sums.sum(axis=0)[[[1, 4, 5], [4, 2, 6], [5, 6, 3]]]

    def measure_each(self) -> NDArray:
        """Each owned particle's share of the energy, and of the virial's xx, yy, zz, xy, xz and yz."""
        shares = np.zeros((len(self.lists.position), 7))
        for force in self.forces:
            force.measure_each(self.lists, shares)
        self.lists.domain.halo.reverse(shares)
        return shares[: self.system.particles.count]

    def require_finite_forces(self) -> None:
        particles, comm = self.system.particles, self.system.comm
        rows = np.flatnonzero(~np.isfinite(particles["force"]).all(axis=1))
        if comm.any(len(rows)):
            fault = None
            if len(rows):
                row = int(rows[particles["id"][rows].argmin()])
                certainty, reason = self.explain(row) or (0.0, "check the coefficients.")
                fault = (-certainty, int(particles["id"][row]), reason)
            _, identity, reason = min(filter(None, comm.allgather(fault)))
            raise InputError(f"the force on particle {identity} is not finite: {reason}")

    def explain(self, row: int) -> tuple[float, str] | None:
        """The likeliest cause, known to this rank, of a huge force on the particle in `row`."""
        return max(filter(None, (force.explain(self.lists, row) for force in self.forces)), default=None)


def default_skin(system: System, cutoff: float) -> float:
    """Short-ranged forces are cheap beside a list build, so they get a wider skin."""
    if not cutoff:
        return 0.25 * system.box.half_width
    return (
        min(0.45 * system.spacing, 0.45 * cutoff)
        if system.units.name == "lj"
        else min(system.units.skin, 0.45 * cutoff)
    )
