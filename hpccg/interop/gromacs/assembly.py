"""Lay the copies of the molecules over a structure, to make the system of a case and the files beside it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.interop.gromacs.bonded import BondedTerms, Template
from hpccg.interop.gromacs.molecule import Molecule, pairs_by_distance
from hpccg.interop.gromacs.parameters import AtomType
from hpccg.interop.gromacs.sites import site_lines
from hpccg.interop.importing.types import TypeNames
from hpccg.io.formats.lammps_data import LEAST_MASS
from hpccg.io.formats.reading import FrameReader, read_frame
from hpccg.io.text import format_rows
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.messages import log
from hpccg.parallel.tables import concatenate
from hpccg.system.system import System

NAME_LETTERS = 4  # that the fixed columns of every structure file have room for


@dataclass
class Stretch:
    """Copies of a molecule that follow each other. `first` is the id of the first atom."""

    molecule: Molecule
    template: Template
    count: int
    first: int

    @property
    def firsts(self) -> NDArray:
        return self.first + len(self.molecule.atoms) * np.arange(self.count)

    def repeated(self, lines: list[str]) -> list[str]:
        """The lines of its first copy, as those of a file of massless sites or of distances."""
        return [f"repeat {self.count} every {len(self.molecule.atoms)}", *lines] if lines else []


def read_structure(path: Path, atoms: int) -> System:
    structure = read_frame(FrameReader(Comm(), path, "real"), 0)
    if structure.size != atoms:
        raise InputError(
            f"{path} has {structure.size} atoms, but the topology has {atoms}. Correct the counts under [ molecules ]."
        )
    return structure


def _check_masses(molecule: Molecule) -> None:
    for k, atom in enumerate(molecule.atoms):
        if k in molecule.sites and atom.mass:
            raise atom.place.error(f"{atom.name} is a virtual site, so its mass must be 0, not {atom.mass:g}")
        if k not in molecule.sites and (atom.mass < 1e-5 or atom.kind.particle != "A"):
            raise atom.place.error(
                f"{atom.name} has no mass, or has the type of a virtual site, but no [ virtual_sites ] line builds it"
            )


class Assembly:
    """`between` holds the terms between molecules, as one copy of a molecule that has all the atoms."""

    def __init__(self, stretches: list[Stretch], between: list[Stretch]) -> None:
        self._stretches, self._with_between = stretches, stretches + between
        self._kinds = {each.molecule.name: each for each in stretches}
        self._types = TypeNames()
        self.atom_types: dict[str, AtomType] = {}  # by their names in the case, which tell the masses apart
        self.special_depth = min(map(_excluded_depth, [*self._kinds.values(), *between]))

    def _columns(self, molecule: Molecule, names: dict[str, dict[str, int]]) -> Columns:
        _check_masses(molecule)
        kinds = []
        for atom in molecule.atoms:
            kinds.append(self._types.index((atom.kind.name, round(atom.mass, 9)), atom.kind.name))
            self.atom_types[self._types.names[kinds[-1]]] = atom.kind
        words = {
            "atom_name": [atom.name for atom in molecule.atoms],
            "residue_name": [atom.residue_name for atom in molecule.atoms],
            "molecule_name": [molecule.name] * len(kinds),
        }
        columns = {
            column: np.array([names[column].setdefault(word, len(names[column])) for word in words[column]])
            for column in names
        }
        return columns | {
            "type": np.array(kinds),
            "mass": np.array([atom.mass or LEAST_MASS for atom in molecule.atoms]),
            "charge": np.array([atom.charge for atom in molecule.atoms]),
            "residue": np.array([atom.residue for atom in molecule.atoms]),
        }

    def system(self, structure: System, bonded: BondedTerms) -> System:
        names: dict[str, dict[str, int]] = {"atom_name": {}, "residue_name": {}, "molecule_name": {}}
        single = {name: self._columns(each.molecule, names) for name, each in self._kinds.items()}
        parts, molecule, residue = [], 1, 1
        for stretch in self._stretches:
            one = single[stretch.molecule.name]
            copy, residues = np.repeat(np.arange(stretch.count), len(one["type"])), one["residue"][-1] + 1
            parts.append({column: np.tile(values, stretch.count) for column, values in one.items()})
            parts[-1]["molecule"] = molecule + copy
            parts[-1]["residue"] += residue + residues * copy
            molecule, residue = molecule + stretch.count, residue + residues * stretch.count
        columns = concatenate(parts) | {"id": np.arange(1, structure.size + 1)}
        columns |= {name: structure.particles[name] for name in ("position", "velocity") if name in structure.particles}
        system = System(Comm(), structure.box, structure.units, self._types.names, columns)
        system.names = {column: list(words) for column, words in names.items()}
        for family, types in bonded.types.items():
            rows = [(each, each.template.rows.get(family, [])) for each in self._with_between]
            system.set_terms(family, types.names, np.concatenate(list(_tiled(rows))))
        further = {name: self._further_exclusions(each) for name, each in self._kinds.items()}
        if any(further.values()):
            rows = [(each, further[each.molecule.name]) for each in self._stretches]
            system.set_terms("exclusions", ["1"], np.concatenate(list(_tiled(rows))))
        return system

    def _further_exclusions(self, stretch: Stretch) -> list[tuple[int, ...]]:
        listed = stretch.molecule.exclusions.difference(*_shells(stretch)[: self.special_depth])
        return [(0, *pair) for pair in sorted(listed)]

    def site_lines(self) -> list[str]:
        return [line for each in self._stretches for line in each.repeated(site_lines(each.molecule, each.first))]

    def tie_lines(self) -> list[str]:
        lines = []
        for each in self._with_between:
            ties = each.template.ties.items()
            lines += each.repeated([f"{each.first + a} {each.first + b} : {length:.12g}" for (a, b), length in ties])
        return lines

    def restraint_text(self, system: System) -> str:
        """Each atom is tied to where it is in the structure."""
        parts = []
        for each in self._stretches:
            if each.template.restraints:
                atoms, numbers = zip(*each.template.restraints, strict=True)
                ids = (each.firsts[:, None] + np.array(atoms)).ravel()
                values = np.column_stack([system.particles["position"][ids - 1], np.tile(numbers, (each.count, 1))])
                parts.append(format_rows(ids, values.round(10)))
        return "".join(parts)


def _shells(stretch: Stretch) -> list[set[tuple[int, int]]]:
    return pairs_by_distance([row[1:] for row in stretch.template.rows.get("bonds", [])], 3)


def _excluded_depth(stretch: Stretch) -> int:
    """Up to how many bonds apart, of at most 3, all the pairs of its molecule are excluded."""
    return next((k for k, shell in enumerate(_shells(stretch)) if not shell <= stretch.molecule.exclusions), 3)


def _tiled(rows: Sequence[tuple[Stretch, list[tuple[int, ...]]]]) -> Iterator[NDArray]:
    """The rows of a type and atoms of each molecule, for all its copies and with ids for the atoms."""
    for stretch, single in rows:
        if single:
            tiled = np.tile(np.array(single, np.int64), (stretch.count, 1, 1))
            tiled[:, :, 1:] += stretch.firsts[:, None, None]
            yield tiled.reshape(-1, tiled.shape[2])


def warn_of_other_names(path: Path, structure: System, system: System) -> None:
    """Names that differ usually mean that [ molecules ] is in another order than the structure."""
    if "atom_name" not in structure.names:
        return
    theirs, ours = (
        np.array([name[:NAME_LETTERS] for name in each.names["atom_name"]])[each.particles["atom_name"]]
        for each in (structure, system)
    )
    if len(differing := np.flatnonzero(theirs != ours)):
        first = differing[0]
        log.warning(
            "%d atoms have other names in %s than in the topology, the first being atom %d (%s and %s). Those of the "
            "topology are used. Check that [ molecules ] has the order of the structure.",
            *(len(differing), path, first + 1, theirs[first], ours[first]),
        )
