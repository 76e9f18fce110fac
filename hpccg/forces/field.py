"""A force field: forces bound to a system, with the lists that they share."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, positive
from hpccg.forces.base import Force
from hpccg.forces.massless import MasslessSites
from hpccg.forces.pair import PairForce, PairPotential
from hpccg.forces.styles.coverage import check_coverage
from hpccg.neighbours.lists import Lists, attach_special
from hpccg.parallel.messages import log
from hpccg.system.system import MASSLESS, System

BREATHING = 0.03


class ForceField:
    """Evaluates `forces` on `system`. Every method but `explain` is collective.

    `stride` is the furthest that a particle may go in one step: anything more is a blow-up.
    """

    def __init__(
        self, system: System, forces: Sequence[Force], skin: float | None = None, families: Sequence[str] = ()
    ) -> None:
        """`families` names columns of terms to list beside those of the forces."""
        system.require_finite("position")
        if not system.size:
            raise InputError("the system has no particles")
        self.system, self.forces = system, [copy.copy(force) for force in forces]  # the originals may serve others
        self.follow_box(always=True)
        self.pair_forces = _in_fewest_passes([force for force in self.forces if force.cutoff])
        cutoff, around = (
            max((getattr(force, name) or 0.0 for force in self.forces), default=0.0) for name in ("cutoff", "around")
        )
        if "force" not in system.particles:
            system.particles["force"] = np.zeros((system.particles.count, 3))
        with_charges, longest = any(force.with_charges for force in self.forces), max(cutoff, around)
        attach_special(system, with_charges)
        for force in self.forces:
            force.link(system, self.forces)
        skin = default_skin(system, longest) if skin is None else positive("skin", skin)
        families = [*dict.fromkeys(force.family for force in self.forces if force.family), *families, MASSLESS]
        self.has_friction, self.dt = any(force.with_velocities for force in self.forces), 0.0
        self.lists = Lists(
            system, cutoff, skin, families, with_charges=with_charges, with_velocities=self.has_friction, around=around
        )
        self.stride = min(longest or np.inf, system.box.half_width)
        self.sites = MasslessSites(self.lists) if system.massless_types else None
        if self.sites and self.has_friction:
            raise InputError(
                "pair friction needs the velocity of every particle, and massless sites have none. "
                "Use a thermostat in its place."
            )

    def follow_box(self, always: bool = False) -> None:
        """Bind the forces again if the box has outgrown what they were sized for."""
        system = self.system
        outgrown = not system.sized_for or np.abs(system.box.lengths / system.sized_for - 1).max() > BREATHING
        if outgrown:
            system.sized_for = system.box.lengths.tolist()
        for force in self.forces if outgrown or always else ():
            force.bind(system)

    def check_topology(self, held: Callable[[str], list[str]]) -> None:
        """Refuse a type of term that its family's forces skip, and warn of families with none. Some are `held`."""
        system = self.system
        check_coverage(system, self.forces, held)
        charged = "charge" in system.particles and system.comm.any(system.particles["charge"].any())
        if charged and not any(force.with_charges for force in self.forces):
            log.warning('the system has charges, but no force acts on them. The kind "pme" would.')

    def place_sites(self, limit2: float | None = None) -> bool:
        """Build the massless sites from their parents. Returns whether that made this rank's lists stale.

        They are stale once the square of a site's way passes `limit2`, which is by default that of half the skin.
        """
        if self.sites is None:
            return False
        return self.sites.place((0.5 * self.lists.skin) ** 2 if limit2 is None else limit2)

    def compute(self, in_step: bool = False) -> None:
        """Set the `force` column, with friction and noise only `in_step`. The lists must be up to date.

        A step has placed the massless sites already.
        """
        lists = self.lists
        if self.sites and not in_step:
            if self.system.comm.any(self.place_sites()):
                lists.rebuild()
            else:
                lists.refresh()
        self._add_up(in_step)

    def _add_up(self, in_step: bool) -> None:
        lists = self.lists
        lists.is_moving = in_step and self.has_friction
        if lists.is_moving:
            lists.load_velocities()
        add_up(lists, self.pair_forces, self.forces)
        if self.sites:
            self.sites.spread()

    def _site_virials(self, sites: MasslessSites) -> tuple[NDArray, NDArray]:
        if not sites.knows_virial:
            kept = self.lists.force.copy()
            self._add_up(in_step=False)
            self.lists.force[:] = kept
        return sites.virials()

    def measure(self) -> tuple[dict[str, float], NDArray]:
        """The energy of each kind of force, and the virial tensor.

        This is a pass of its own, so how often a run is measured never changes its path.
        """
        shares = np.array([force.measure(self.lists) for force in self.forces]).reshape(-1, 7)
        if self.sites:
            shares[:1, 1:] += self._site_virials(self.sites)[1].sum(axis=0)
        return self.totals(list(shares))

    def totals(self, shares: Sequence[NDArray]) -> tuple[dict[str, float], NDArray]:
        sums = self.system.comm.sum(np.array(shares).reshape(-1, 7))
        terms: dict[str, float] = {}
        for force, energy in zip(self.forces, sums[:, 0].tolist(), strict=True):
            name = force.name or force.label()
            terms[name] = terms.get(name, 0.0) + energy
        return terms, sums.sum(axis=0)[[[1, 4, 5], [4, 2, 6], [5, 6, 3]]]

    def prepare_run(self, dt: float, seed: int) -> None:
        self.dt = dt
        if self.has_friction:
            self.system.particles.with_ghosts("velocity")  # it may be newer than the lists
        for number, force in enumerate(force for force in self.forces if force.with_velocities):
            force.prepare_run(dt, seed, number)

    def drag(self, velocity: NDArray) -> NDArray:
        """The sum of `Force.drag` over forces and ranks."""
        whole = self.lists.with_ghost_velocities(velocity)
        return self.system.comm.sum(np.sum([force.drag(self.lists, whole) for force in self.forces], axis=0))

    def measure_each(self) -> NDArray:
        """Each owned particle's share of the energy, and of the virial's xx, yy, zz, xy, xz and yz."""
        shares = np.zeros((len(self.lists.position), 7))
        for force in self.forces:
            force.measure_each(self.lists, shares)
        if self.sites:
            rows, virials = self._site_virials(self.sites)
            shares[rows, 1:] += virials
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


def add_up(lists: Lists, in_pairs: Sequence[Force], in_rows: Sequence[Force]) -> None:
    """Set the `force` column from the pair loops of some forces and the other loops of some. Collective."""
    if in_pairs:
        for force in in_pairs:
            (force.add_moving_pair_forces if lists.is_moving else force.add_pair_forces)(lists)
        lists.clusters.move_forces(lists.force)
    else:
        lists.force.fill(0.0)
    for force in in_rows:
        force.add_forces(lists)
    lists.domain.halo.return_forces()


def _in_fewest_passes(forces: list[Force]) -> list[Force]:
    """A Coulomb force carries one formula along, which saves reading and writing each pair twice."""
    carrier = next((force for force in forces if isinstance(force, PairForce) and force.with_charges), None)
    rider = next((force for force in forces if isinstance(force, PairPotential) and not force.with_velocities), None)
    if carrier is None or rider is None:
        return forces
    carrier.rider = rider
    return [force for force in forces if force is not rider]


def default_skin(system: System, cutoff: float) -> float:
    """Short-ranged forces are cheap beside a list build, so they get a wider skin."""
    if not cutoff:
        return 0.25 * system.box.half_width
    return (
        min(0.45 * system.spacing, 0.45 * cutoff)
        if system.units.name == "lj"
        else min(system.units.skin, 0.45 * cutoff)
    )
