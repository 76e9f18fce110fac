"""Read a .top file into its force field, its types of molecule and its list of molecules."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hpccg.errors import suggest
from hpccg.interop.gromacs.functions import ATOMS
from hpccg.interop.gromacs.parameters import ForceField
from hpccg.interop.gromacs.preprocessor import Line, Preprocessor, plain_name, whole_at
from hpccg.interop.importing.notes import Notes, Place
from hpccg.io.text import shown

LEAP_ORDER = "_FF_AMBER_LEAP_ATOM_REORDERING"
UNSUPPORTED = (
    "polarization",
    "water_polarization",
    "thole_polarization",
    "dihedral_restraints",
    "angle_restraints",
    "angle_restraints_z",
)
INACTIVE = ("distance_restraints", "orientation_restraints")  # unless the .mdp turns them on, which is refused
_OF_MOLECULES = ("atoms", "exclusions", "virtual_sitesn", *ATOMS, *UNSUPPORTED, *INACTIVE)
_OBSOLETE = ("implicit_genborn_params", "implicit_surface_params")
_OF_THE_SYSTEM = ("moleculetype", "system", "molecules", "intermolecular_interactions")
_BETWEEN_MOLECULES = ("bonds", "pairs", "pairs_nb", "angles", "dihedrals", *UNSUPPORTED, *INACTIVE)


@dataclass
class Block:
    """A directive of a molecule, with its lines. They are parsed only if the system has that molecule."""

    directive: str
    place: Place
    is_in_leap_order: bool
    lines: list[Line] = field(default_factory=list)


@dataclass
class MoleculeType:
    place: Place
    name: str
    excluded_bonds: int
    blocks: list[Block] = field(default_factory=list)


class Copies(NamedTuple):
    """A line of [ molecules ]."""

    place: Place
    kind: MoleculeType
    number: int


@dataclass
class Topology:
    """`between_molecules` has the blocks of [ intermolecular_interactions ]."""

    force_field: ForceField
    files: list[Path]
    kinds: dict[str, MoleculeType] = field(default_factory=dict)
    molecules: list[Copies] = field(default_factory=list)
    between_molecules: list[Block] = field(default_factory=list)


def _ignore(line: Line) -> None:
    pass


class _Reader:
    def __init__(self, preprocessor: Preprocessor, notes: Notes) -> None:
        self._preprocessor, self._notes = preprocessor, notes
        force_field = ForceField(notes)
        self.topology = Topology(force_field, preprocessor.files)
        self._of_the_force_field: dict[str, Callable[[Line], None]] = {
            "defaults": force_field.read_defaults,
            "atomtypes": force_field.read_atom_type,
            "nonbond_params": partial(force_field.read_override, "nonbond_params"),
            "pairtypes": partial(force_field.read_override, "pairtypes"),
            "bondtypes": partial(force_field.read_term_type, "bonds"),
            "constrainttypes": partial(force_field.read_term_type, "constraints"),
            "angletypes": partial(force_field.read_term_type, "angles"),
            "dihedraltypes": partial(force_field.read_term_type, "dihedrals"),
            "cmaptypes": force_field.read_cmap_type,
        }
        names = (*self._of_the_force_field, *_OF_MOLECULES, *_OF_THE_SYSTEM, *_OBSOLETE)
        self._directives = {plain_name(name): name for name in names}
        self._blocks: list[Block] | None = None  # of the molecule that is being read

    def read(self, path: Path) -> None:
        take: Callable[[Line], None] = self._before_directives
        for line in self._preprocessor.lines(path):
            if line.text.startswith("["):
                take = self._begin(line)
            else:
                take(line)

    def _before_directives(self, line: Line) -> None:
        if not line.text.startswith("*"):  # some force fields begin with a banner
            self._notes.leave_out(line.place, "text before the first directive", "GROMACS ignores it too")

    def _begin(self, line: Line) -> Callable[[Line], None]:
        """Returns what takes the lines of this directive."""
        match = re.match(r"\[([^\[\]]*)\]", line.text)
        if not match:
            raise line.error(f"expected a directive such as [ atoms ], but found {shown(line.text)}")
        given = match[1].strip()
        directive = self._directives.get(plain_name(given).replace("dummies", "virtualsites"))
        if directive is None:
            hint = suggest(given[:80], self._directives.values())
            cure = hint if hint.startswith("Did") else "Remove it."
            self._notes.refuse(line.place, f"[ {given} ]", f"the directive is not known. {cure}")
            return _ignore
        if directive in _OBSOLETE:
            self._notes.leave_out(line.place, f"[ {directive} ]", "there is no implicit solvent")
            return _ignore
        if directive != "defaults" and not self.topology.force_field.defaults:
            raise line.error(f"[ {directive} ] comes before [ defaults ]. Include the force field first.")
        if directive in self._of_the_force_field:
            if self.topology.kinds:
                raise line.error(f"[ {directive} ] must come before the first [ moleculetype ]. Move it there.")
            return self._of_the_force_field[directive]
        if directive in _OF_MOLECULES:
            return self._begin_block(line, directive)
        self._blocks = self.topology.between_molecules if directive == "intermolecular_interactions" else None
        takers = {"moleculetype": self._read_molecule_type, "molecules": self._read_copies, "system": _ignore}
        return takers.get(directive, self._read_stray_line)

    def _begin_block(self, line: Line, directive: str) -> Callable[[Line], None]:
        if self._blocks is None:
            raise line.error(
                f"[ {directive} ] belongs to no molecule. Put it after the [ moleculetype ] that it is of."
            )
        if self._blocks is self.topology.between_molecules and directive not in _BETWEEN_MOLECULES:
            raise line.error(f"[ {directive} ] cannot be among the [ intermolecular_interactions ]")
        self._blocks.append(Block(directive, line.place, LEAP_ORDER in self._preprocessor.macros))
        return self._blocks[-1].lines.append

    def _read_stray_line(self, line: Line) -> None:
        raise line.error(f"expected a directive such as [ bonds ], but found {shown(line.text)}")

    def _read_molecule_type(self, line: Line) -> None:
        if self._blocks is not None:
            raise line.error(f"expected [ atoms ] after the name of the molecule, but found {shown(line.text)}")
        name, depth = line.words(2, "the name of a molecule and its nrexcl")[:2]
        if name in self.topology.kinds:
            raise line.error(f"the molecule {name} was defined before, in {self.topology.kinds[name].place}")
        kind = self.topology.kinds[name] = MoleculeType(line.place, name, whole_at(line.place, depth, "nrexcl"))
        if kind.excluded_bonds < 0:
            raise line.error("nrexcl cannot be negative")
        self._blocks = kind.blocks

    def _read_copies(self, line: Line) -> None:
        name, word = line.words(2, "the name of a molecule and how many there are")[:2]
        kinds = self.topology.kinds
        fitting = [kinds[name]] if name in kinds else [kinds[each] for each in kinds if each.lower() == name.lower()]
        if len(fitting) != 1:
            cure = suggest(name[:80], kinds) if kinds else "Include the file that defines it."
            raise line.error(f"there is no [ moleculetype ] {name!r}. {cure}")
        count = whole_at(line.place, word, "the number of molecules")
        if count < 0:
            raise line.error("the number of molecules cannot be negative")
        if count:
            self.topology.molecules.append(Copies(line.place, fitting[0], count))


def read_topology(path: Path, macros: Mapping[str, str], folders: Sequence[Path], notes: Notes) -> Topology:
    """`macros` and `folders` are the .mdp's `define` and `include`."""
    reader = _Reader(Preprocessor(macros, folders), notes)
    reader.read(path)
    if not reader.topology.molecules:
        notes.raise_refusals()
        raise Place(path).error("the topology has no molecules. List them under [ molecules ].")
    return reader.topology
