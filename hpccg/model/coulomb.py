"""The Coulomb force between charged sites."""

import itertools
from typing import Any, Self

import numpy as np

from hpccg.forces.base import Force
from hpccg.forces.pme import PME
from hpccg.forces.table import PairTable, Table
from hpccg.io.section import Section
from hpccg.model.files import ModelReader, ModelWriter
from hpccg.model.term import Term
from hpccg.system.system import System
from hpccg.system.units import Units

POINTS = 2000
CORE = 0.05  # of the cutoff. No two sites come this close, so the table is a parabola there.
FIRST_FILE = 101  # the number in the names of its tables, which is beyond those of the known forces


class CoulombTerm(Term):
    """The part of the Coulomb force that a pair table cannot hold.

    It is an Ewald sum, less the shifted-force Coulomb potential within the cutoff of the tables. That difference is
    smooth and bounded. So the pair tables hold the whole force at short range, and their walls also keep opposite
    charges apart.
    """

    kind = "coulomb"

    def __init__(self, parts: list[Force]) -> None:
        self._parts = parts

    @classmethod
    def between(cls, sites: System, cutoff: float, dielectric: float, accuracy: float) -> Self:
        """Collective."""
        types, charges = sites.particles["type"], sites.particles["charge"]
        totals = sites.comm.sum(np.bincount(types, charges, len(sites.types)).astype(float))
        means = dict(zip(sites.types, (totals / np.maximum(sites.type_counts(), 1)).round(9), strict=True))
        tables = {
            (a, b): _shifted_force(-sites.units.coulomb * means[a] * means[b] / dielectric, cutoff)
            for a, b in itertools.combinations_with_replacement(sites.types, 2)
        }
        return cls([PME(cutoff=cutoff, accuracy=accuracy, dielectric=dielectric), PairTable(tables)])

    @property
    def dielectric(self) -> float:
        return next(force.dielectric for force in self._parts if isinstance(force, PME))

    def forces(self) -> list[Force]:
        return list(self._parts)

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        return {"force": [writer.force(force, known=k) for k, force in enumerate(self._parts, start=FIRST_FILE)]}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        forces = reader.forces(table)
        if not any(isinstance(force, PME) for force in forces):
            raise table.error(f"{table.name()} must have a force of the kind {PME.kind}. Restore the file.")
        return cls(forces)

    def summary(self) -> dict[str, Any]:
        return {"dielectric": self.dielectric}

    def rows(self, units: Units) -> dict[str, str]:
        return {"Charges": f"kept, with an Ewald sum over the dielectric constant {self.dielectric:g}"}


def _shifted_force(strength: float, cutoff: float) -> Table:
    """The potential `strength` / r, less its tangent at the cutoff."""
    r = np.linspace(0.0, cutoff, POINTS + 1)
    outer = np.maximum(r, CORE * cutoff)
    depth = outer - r
    energy = 1 / outer + depth / outer**2 + depth**2 / outer**3 - 1 / cutoff + (r - cutoff) / cutoff**2
    force = 1 / outer**2 + 2 * depth / outer**3 - 1 / cutoff**2
    return Table(r, strength * energy, strength * force, name="the short range of the Coulomb force")
