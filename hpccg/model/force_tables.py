"""A [[force]] table, of a case or of a saved model."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpccg.forces.angular import CvffImproper, HarmonicAngle, HarmonicDihedral, HarmonicImproper, OplsDihedral
from hpccg.forces.base import Force
from hpccg.forces.bond import Fene, HarmonicBond
from hpccg.forces.coulomb import Ewald
from hpccg.forces.density import LocalDensity
from hpccg.forces.friction import DPD, PairFriction
from hpccg.forces.lennard_jones import WCA, LennardJones
from hpccg.forces.memory_friction import PARTS, MemoryFriction
from hpccg.forces.pme import PME
from hpccg.forces.table import AngleTable, BondTable, DihedralTable, ImproperTable, PairTable
from hpccg.forces.three_body import ThreeBody
from hpccg.forces.walls import Wall
from hpccg.io.section import Section
from hpccg.io.tables.friction_file import read_friction
from hpccg.io.tables.kernel_file import read_kernel
from hpccg.io.tables.lammps_table import read_table
from hpccg.parallel.comm import Comm

TERM_TABLES = {kind.family: kind for kind in (BondTable, AngleTable, DihedralTable, ImproperTable)}
_TABLES = (PairTable, *TERM_TABLES.values())
_ANGULAR = (HarmonicAngle, OplsDihedral, HarmonicDihedral, CvffImproper, HarmonicImproper)
FORCES: dict[str, Callable[..., Force]] = {
    kind.kind: kind
    for kind in (
        LennardJones,
        WCA,
        DPD,
        PairFriction,
        MemoryFriction,
        LocalDensity,
        PME,
        Ewald,
        ThreeBody,
        Wall,
        Fene,
        HarmonicBond,
        *_ANGULAR,
        *_TABLES,
    )
}


def has_table(force: Force) -> bool:
    """Whether a [[force]] table can name it. It cannot name a class of the user's own."""
    return FORCES.get(force.kind) is type(force)


def _from_files(kind: Any, entry: Section, units: str, comm: Comm, inputs: list[Path]) -> Any:
    """The coefficients of one type, or pair of types."""
    entry.allow(*(PARTS if kind is MemoryFriction else ["file", *["keyword"] * (kind in _TABLES)]))
    found: dict[str, Any] = {}
    for key in entry.values if kind is MemoryFriction else ["file"]:
        inputs.append(entry.file(key))
        with entry.blamed(key):
            if kind in _TABLES:
                keyword, periodic = entry.get("keyword", str, None), issubclass(kind, DihedralTable)
                return read_table(inputs[-1], keyword, periodic=periodic, units=units, comm=comm)
            if kind is PairFriction:
                return read_friction(inputs[-1], comm=comm)
            found[key] = read_kernel(inputs[-1], comm=comm)
    return found


def read_force(table: Section, units: str, comm: Comm, inputs: list[Path]) -> Force:
    """The files that it reads are added to `inputs`. Collective."""
    kind = FORCES[table.choice("kind", FORCES)]
    if kind not in (*_TABLES, PairFriction, MemoryFriction):
        return table.build(kind, "kind")
    arguments, coefficients = table.arguments(kind, "kind", "coefficients"), table.section("coefficients")
    entries = {key: _from_files(kind, coefficients.section(key), units, comm, inputs) for key in coefficients.values}
    with table.blamed():
        return kind(entries, **arguments)
