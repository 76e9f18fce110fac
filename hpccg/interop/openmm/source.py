"""A System with what goes with it, from files or from Python. OpenMM's units are nm, ps and kJ/mol."""

import itertools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.interop.importing.notes import Place
from hpccg.io.text import open_bytes
from hpccg.system.units import STORED_UNITS

try:
    import openmm
    from openmm import app, unit
except ImportError:
    raise InputError("importing an OpenMM system needs OpenMM. Install it with `pip install openmm`.") from None

LENGTH, TIME, ENERGY = (STORED_UNITS["gromacs"][name] for name in ("position", "time", "energy"))
FORMS = "Give a serialised System and a structure (.pdb, .cif or .gro), and if you have them an Integrator and a State."
_WITH_BAR = (unit.bar, unit.bar * unit.nanometer)
SAME_BOX = 2e-3  # nm. A PDB file rounds its lengths and angles.


def plain(value: Any) -> Any:
    """The number or the array in a quantity, in OpenMM's own units. Those of a pressure and a tension hold bar."""
    if not unit.is_quantity(value):
        return value
    if value.unit in _WITH_BAR:
        return value.value_in_unit(value.unit)
    return value.value_in_unit_system(unit.md_unit_system)


def vectors(values: Any) -> NDArray:
    values = plain(values)
    return np.array([plain(row) for row in values] if isinstance(values, list | tuple) else values, float)


@dataclass
class Labels:
    """What a structure says of each particle, and its bonds."""

    atoms: list[str]
    residues: list[str]
    residue_numbers: list[int]
    bonds: set[tuple[int, int]] = field(default_factory=set)

    @classmethod
    def of_topology(cls, topology: Any) -> "Labels":
        atoms = list(topology.atoms())
        return cls(
            [atom.name for atom in atoms],
            [atom.residue.name for atom in atoms],
            [atom.residue.index + 1 for atom in atoms],
            {(min(a.index, b.index), max(a.index, b.index)) for a, b in topology.bonds()},
        )


@dataclass
class Source:
    """Attributes:
    box: its three vectors, if they are not the System's own.
    file, force_lines: where the System, and each of its forces, is written.
    """

    system: Any
    positions: NDArray
    labels: Labels | None = None
    velocities: NDArray | None = None
    box: NDArray | None = None
    integrator: Any = None
    steps: int | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    file: Path | str = "the System"
    force_lines: list[int] = field(default_factory=list)
    integrator_file: Path | str = "the Integrator"
    files: list[Path] = field(default_factory=list)

    def place_of(self, force: int) -> Place:
        return Place(self.file, self.force_lines[force] if self.force_lines else None)

    def cell(self) -> NDArray:
        return vectors(self.system.getDefaultPeriodicBoxVectors()) if self.box is None else self.box

    def take_box(self, box: Any) -> None:
        """That of a structure, unless it is the System's own with fewer digits."""
        if box is not None and np.abs(vectors(box) - self.cell()).max() > SAME_BOX:
            self.box = vectors(box)

    def take_state(self, state: Any) -> None:
        contents = state.getDataTypes()
        if not contents & openmm.State.Positions:
            raise InputError("the State has no positions. Get it with `positions=True`.")
        self.positions, self.box = vectors(state.getPositions(asNumpy=True)), vectors(state.getPeriodicBoxVectors())
        if contents & openmm.State.Velocities:
            self.velocities = vectors(state.getVelocities(asNumpy=True))
        if contents & openmm.State.Parameters:
            self.parameters = dict(state.getParameters())

    def check(self) -> None:
        count = self.system.getNumParticles()
        for name, values in (("positions", self.positions), ("velocities", self.velocities)):
            if values is not None and values.shape != (count, 3):
                raise Place(self.file).error(
                    f"it has {count} particles, but there are {len(values)} {name}. "
                    "Give the structure that it was made from, with any virtual sites."
                )
            if values is not None and not np.isfinite(values).all():
                raise InputError(f"some of the {name} are not finite numbers. Correct the structure.")
        if self.labels and len(self.labels.atoms) != count:
            raise Place(self.file).error(f"it has {count} particles, but the topology has {len(self.labels.atoms)}")
        if not count:
            raise Place(self.file).error("it has no particles")


def _deserialised(path: Path) -> tuple[str, Any, list[int]]:
    """The root's name, the object, and the line of each of its forces."""
    with open_bytes(path) as file:
        text = file.read().decode("utf-8-sig", errors="replace")
    parser = expat.ParserCreate()
    open_elements: list[str] = []
    roots, lines = [], []

    def start(name: str, _: object) -> None:
        if not open_elements:
            roots.append(name)
        elif open_elements[1:] == ["Forces"]:
            lines.append(parser.CurrentLineNumber)
        open_elements.append(name)

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: open_elements.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise Place(path, error.lineno).error(f"this is not valid XML ({expat.ErrorString(error.code)})") from None
    if roots[0] not in ("System", "Integrator", "State"):
        raise Place(path).error(f"it holds a <{roots[0]}>. {FORMS} `XmlSerializer.serialize(system)` writes one.")
    try:
        return roots[0], openmm.XmlSerializer.deserialize(text), lines
    except (openmm.OpenMMException, ValueError) as error:
        raise Place(path).error(f"OpenMM cannot read it ({error})") from None


def _take_structure(source: Source, path: Path) -> None:
    readers = {".pdb": app.PDBFile, ".cif": app.PDBxFile, ".pdbx": app.PDBxFile, ".gro": app.GromacsGroFile}
    if path.suffix.lower() not in readers:
        raise Place(path).error(f"this kind of file is not read. {FORMS}")
    try:
        structure = readers[path.suffix.lower()](str(path))
        source.positions = vectors(structure.getPositions(asNumpy=True))
    except Exception as error:  # OpenMM's readers raise whatever their parsing meets
        raise Place(path).error(f"OpenMM cannot read it ({type(error).__name__}: {error})") from None
    if isinstance(structure, app.GromacsGroFile):
        runs = itertools.groupby(zip(structure.residueIds, structure.residueNames, strict=True))
        numbers = [number for number, (_, run) in enumerate(runs, start=1) for _ in run]
        source.labels = Labels(structure.atomNames, structure.residueNames, numbers)
        source.take_box(structure.getPeriodicBoxVectors())
    else:
        source.labels = Labels.of_topology(structure.topology)
        source.take_box(structure.topology.getPeriodicBoxVectors())


def read_source(files: list[Path]) -> Source:
    found: dict[str, tuple[Path, Any, list[int]]] = {}
    for path in files:
        kind, content, lines = _deserialised(path) if path.suffix.lower() == ".xml" else ("structure", None, [])
        if kind in found:
            raise InputError(f"both {found[kind][0]} and {path} are a {kind}. {FORMS}")
        found[kind] = path, content, lines
    if "System" not in found or not found.keys() & {"structure", "State"}:
        lacking = "a structure" if "System" in found else "a System"
        raise InputError(f"none of {', '.join(map(str, files))} is {lacking}. {FORMS}")
    path, system, lines = found["System"]
    source = Source(system, np.empty((0, 3)), file=path, force_lines=lines, files=files)
    if "structure" in found:
        _take_structure(source, found["structure"][0])
    if "State" in found:
        source.take_state(found["State"][1])
    if "Integrator" in found:
        source.integrator_file, source.integrator, _ = found["Integrator"]
    return source


def source_of(system: Any, positions: Any, topology: Any, integrator: Any, steps: int | None) -> Source:
    """From the objects themselves. `positions` may be a State."""
    if not isinstance(system, openmm.System):
        raise InputError(f"system must be an openmm.System, not {type(system).__name__}")
    source = Source(system, np.empty((0, 3)), integrator=integrator, steps=steps)
    if topology is not None:
        source.labels = Labels.of_topology(topology)
        source.take_box(topology.getPeriodicBoxVectors())
    if isinstance(positions, openmm.State):
        source.take_state(positions)
    else:
        source.positions = vectors(positions)
    return source
