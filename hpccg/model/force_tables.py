"""A [[force]] table, of a case or of a saved model."""

import inspect
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpccg.errors import InputError
from hpccg.forces.angular import CvffImproper, HarmonicAngle, HarmonicDihedral, HarmonicImproper, OplsDihedral
from hpccg.forces.base import Force
from hpccg.forces.bond import Fene, HarmonicBond
from hpccg.forces.coulomb import Ewald
from hpccg.forces.density import LocalDensity
from hpccg.forces.friction import DPD, PairFriction
from hpccg.forces.lennard_jones import WCA, LennardJones
from hpccg.forces.memory_friction import PARTS, MemoryFriction
from hpccg.forces.pme import PME
from hpccg.forces.styles.catalogue import STYLES
from hpccg.forces.styles.restraints import PositionRestraint
from hpccg.forces.table import AngleTable, BondTable, DihedralTable, ImproperTable, PairTable
from hpccg.forces.three_body import ThreeBody
from hpccg.forces.walls import Wall
from hpccg.io.section import CaseError, Section
from hpccg.io.tables.anchors_file import read_anchors
from hpccg.io.tables.friction_file import read_friction
from hpccg.io.tables.kernel_file import read_kernel
from hpccg.io.tables.lammps_table import read_table
from hpccg.io.text import Lines
from hpccg.io.toml import parse_toml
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
        *STYLES,
    )
}
SHARED_KEYS = ("kind", "name")  # of every [[force]] table, beside the arguments of its class


def has_table(force: Force) -> bool:
    """Whether a [[force]] table can name it. It cannot name a class of the user's own, or hold anchors."""
    return FORCES.get(force.kind) is type(force) and not isinstance(force, PositionRestraint)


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


def _coefficients_in_file(table: Section, comm: Comm, inputs: list[Path]) -> Section:
    """The top level of the file that `coefficients` names. Collective."""
    path = table.file("coefficients")
    inputs.append(path)

    def read_lines() -> list[str]:
        with Lines(path) as lines:
            return lines.take(sys.maxsize)

    with table.blamed("coefficients"):
        lines = comm.on_root(read_lines)
    try:
        values = parse_toml("".join(lines))
    except InputError as error:
        raise CaseError(f"{path} is not a valid TOML file of coefficients: {error}") from None
    if not values:
        raise CaseError(f"{path} has no coefficients. Is it cut short?")
    return Section(path, lines, ("coefficients",), values)


def _with_coefficients(kind: Any, table: Section, coefficients: Section, entries: dict[str, Any]) -> Force:
    """A fault of an entry is blamed on its line, in whichever file that is."""
    arguments = table.arguments(kind, *SHARED_KEYS, "coefficients")
    with table.blamed():
        try:
            return kind(coefficients=entries, **arguments)
        except InputError as error:
            key = re.match(r"coefficients\.([^. ]+)", str(error))
            if key and coefficients.path != table.path:
                raise coefficients.error(str(error), key[1]) from None
            raise


def _unnamed_force(table: Section, units: str, comm: Comm, inputs: list[Path]) -> Force:
    kind = FORCES[table.choice("kind", FORCES)]
    if kind is PositionRestraint:
        arguments = table.arguments(kind, *SHARED_KEYS, "file")
        inputs.append(table.file("file"))
        with table.blamed("file"):
            anchors = read_anchors(inputs[-1], comm=comm)
        with table.blamed():
            return kind(anchors, **arguments)
    is_in_file = (
        isinstance(table.values.get("coefficients"), str)
        and "coefficients" in inspect.signature(kind.__init__).parameters
    )  # type: ignore[misc]
    are_files = kind in (*_TABLES, PairFriction, MemoryFriction)
    if not (is_in_file or are_files):
        return table.build(kind, *SHARED_KEYS)
    coefficients = _coefficients_in_file(table, comm, inputs) if is_in_file else table.section("coefficients")
    entries = coefficients.values
    if are_files:
        entries = {key: _from_files(kind, coefficients.section(key), units, comm, inputs) for key in entries}
    return _with_coefficients(kind, table, coefficients, entries)


def read_force(table: Section, units: str, comm: Comm, inputs: list[Path]) -> Force:
    """The files that it reads are added to `inputs`. Collective."""
    force, name = _unnamed_force(table, units, comm, inputs), table.get("name", str, "")
    if not re.fullmatch(r"[\w.+-]*", name, re.ASCII):
        raise table.error(f"{table.name('name')} may have only letters, digits and _ . + -, but it is {name!r}", "name")
    force.name = name
    return force
