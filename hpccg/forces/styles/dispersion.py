"""The energy and pressure that pair potentials lose by their cutoffs, shifts and switches, for a uniform fluid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.formula import Formula, Polynomial
from hpccg.errors import InputError, one_of
from hpccg.forces.base import Force
from hpccg.forces.pair import PairPotential
from hpccg.neighbours.lists import Lists
from hpccg.parallel.tables import Directory
from hpccg.system.system import System
from hpccg.system.topology import weights_by_distance


def _excluded_pairs(system: System) -> NDArray:
    """How many ordered pairs of each two types lack their full pair potential. Collective."""
    particles, count = system.particles, len(system.types)
    if "special" not in particles:
        return np.zeros((count, count))
    partners, apart = particles["special"][:, :, 0], particles["special"][:, :, 1]
    weights = np.array(weights_by_distance(system.special["lj"]))
    row, place = np.nonzero((apart > 0) & (weights[apart] != 1))
    others = Directory(system.comm, particles["id"], {"type": particles["type"]}).look_up(partners[row, place])[0]
    codes = particles["type"][row].astype(np.int64) * count + others["type"]
    return system.comm.sum(np.bincount(codes, minlength=count * count)).reshape(count, count)


class DispersionCorrection(Force):
    """Adds N^2 / (2 V) times the mean over pairs of ∫ (U - U_cut) dV, and its virial, for all the pair potentials.

    U_cut is the potential as it is run, with its shift or switch. The correction exerts no force.

    Args:
        method: whose mean it is. "lammps" counts N_a N_b pairs of two types. "openmm" counts each particle once more
            with itself. "gromacs" counts the distinct pairs that are not excluded, takes only the r^-6 term, and takes
            back the shift of each particle with itself.
        pressure: correct the virial too.
        repulsion: for "gromacs", take the r^-12 term too.
    """

    kind = "dispersion-correction"

    def __init__(self, *, method: str, pressure: bool = True, repulsion: bool = False) -> None:
        self.method = one_of("method", method, ("gromacs", "lammps", "openmm"))
        if repulsion and method != "gromacs":
            raise InputError(f'repulsion is always part of the method "{method}". Remove the key.')
        self._with_pressure, self._with_repulsion = pressure, repulsion

    def bind(self, system: System) -> None:
        """Nothing depends on the box. The potentials are met in `link`."""

    def _shares_of_pairs(self, system: System) -> NDArray:
        counts = system.type_counts().astype(float)
        pairs = np.outer(counts, counts)
        if self.method == "openmm":
            pairs += np.diag(counts)
        if self.method == "gromacs":
            pairs -= np.diag(counts) + _excluded_pairs(system)
        return pairs / max(pairs.sum(), 1.0)

    def _corrected_part(self, potential: PairPotential) -> Formula:
        energy = potential.plain_energy
        if self.method != "gromacs" or self._with_repulsion:
            return energy
        if not isinstance(energy, Polynomial) or -6 not in energy.terms:
            raise InputError(
                f'{self.kind}: the method "gromacs" needs a sum of powers with an r^-6 term, which '
                f'"{potential.label()}" is not. Use the method "lammps".'
            )
        return Polynomial({-6: energy.terms[-6]})

    def link(self, system: System, forces: Sequence[Force]) -> None:
        potentials = [force for force in forces if isinstance(force, PairPotential)]
        if not potentials:
            raise InputError(
                f'{self.kind}: there is no pair potential to correct. Add one, such as "lj", or remove it.'
            )
        if any(each.has_tail for each in potentials) or sum(isinstance(each, type(self)) for each in forces) > 1:
            raise InputError(f"{self.kind}: another one, or a `tail`, makes the same correction. Keep only one.")
        dimensions, shares = system.box.dimensions, self._shares_of_pairs(system)
        losses = sum(each.lost_to_cutoff(self._corrected_part(each), dimensions) for each in potentials)
        energy, virial, at_contact = (shares * losses).sum(axis=(1, 2))
        self._times_volume, self._constant = np.zeros(7), np.zeros(7)
        self._times_volume[0] = 0.5 * system.size**2 * energy
        if self._with_pressure:
            self._times_volume[1 : 1 + dimensions] = 0.5 * system.size**2 * virial / dimensions
        if self.method == "gromacs":
            self._constant[0] = -0.5 * system.size * at_contact

    def _total(self, system: System) -> NDArray:
        return self._times_volume / system.box.volume + self._constant

    def measure(self, lists: Lists) -> NDArray:
        return self._total(lists.system) if lists.system.comm.rank == 0 else np.zeros(7)

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        shares[: lists.system.particles.count] += self._total(lists.system) / lists.system.size

    def settings(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "method": self.method,
            "pressure": self._with_pressure,
            "repulsion": self._with_repulsion,
        }
