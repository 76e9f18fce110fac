"""A [[force]] table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpccg.case.section import Section
from hpccg.fit.model import TERM_TABLES
from hpccg.forces.angular import CvffImproper, HarmonicAngle, HarmonicDihedral, HarmonicImproper, OplsDihedral
from hpccg.forces.base import Force
from hpccg.forces.bond import Fene, HarmonicBond
from hpccg.forces.coulomb import Ewald
from hpccg.forces.friction import DPD, PairFriction
from hpccg.forces.lennard_jones import WCA, LennardJones
from hpccg.forces.pme import PME
from hpccg.forces.table import DihedralTable, PairTable
from hpccg.forces.three_body import ThreeBody
from hpccg.io.friction_file import read_friction
from hpccg.io.lammps_table import read_table
from hpccg.parallel.comm import Comm

_TABLES = (PairTable, *TERM_TABLES.values())
_ANGULAR = (HarmonicAngle, OplsDihedral, HarmonicDihedral, CvffImproper, HarmonicImproper)
FORCES: dict[str, Callable[..., Force]] = {
    kind.kind: kind
    for kind in (LennardJones, WCA, DPD, PairFriction, PME, Ewald, ThreeBody, Fene, HarmonicBond, *_ANGULAR, *_TABLES)
}


def read_force(table: Section, comm: Comm, inputs: list[Path]) -> Force:
    """The files that it reads are added to `inputs`. Collective."""
    kind = FORCES[table.choice("kind", FORCES)]
    if kind not in (*_TABLES, PairFriction):
        return table.build(kind, "kind")
    arguments, periodic = table.arguments(kind, "kind", "coefficients"), issubclass(kind, DihedralTable)  # type: ignore[arg-type]
    coefficients, tables = table.section("coefficients"), dict[str, Any]()
    for key in coefficients.values:
        entry = coefficients.section(key)
        entry.allow("file", *["keyword"] * (kind in _TABLES))
        inputs.append(entry.file("file"))
        with entry.blamed("file"):
            tables[key] = (
                read_table(entry.file("file"), entry.get("keyword", str, None), periodic=periodic, comm=comm)
                if kind in _TABLES
                else read_friction(entry.file("file"), comm=comm)
            )
    with table.blamed():
        return kind(tables, **arguments)
