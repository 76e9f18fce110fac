"""The sites that VOTCA's mapping files describe."""

import itertools
import operator
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hpccg.errors import InputError
from hpccg.interop.votca.molecule import Bead, VotcaMolecule, read_molecule
from hpccg.io.files import PathLike
from hpccg.mapping.centres import CentreMapping
from hpccg.mapping.dividing.graph import MoleculeGraph, neighbours_of
from hpccg.mapping.dividing.layout import Layout, Site, SiteTerm
from hpccg.mapping.dividing.listed import spelling
from hpccg.mapping.table import MoleculeTable, molecules_in
from hpccg.parallel.comm import Columns
from hpccg.parallel.launch import as_comm
from hpccg.system.system import System


class VotcaMapping(CentreMapping):
    """The beads, weights and bonded terms of VOTCA's XML files. Making one is collective.

    Args:
        files: one for each kind of molecule, whose name is the file's `<ident>`. Other molecules are left out.
        angles, dihedrals: give a molecule whose file lists none those that its bonds make.
        comm: an mpi4py communicator. By default, all ranks.
    """

    kind = "votca"
    _lists_terms = True

    def __init__(
        self,
        files: Sequence[PathLike],
        *,
        types: Sequence[str] | None = None,
        angles: bool = False,
        dihedrals: bool = False,
        comm: Any = None,
    ) -> None:
        super().__init__(types=types)
        self._angles, self._dihedrals = angles, dihedrals
        paths = [Path(files)] if isinstance(files, str | Path) else list(map(Path, files))
        if not paths:
            raise InputError("files must name an XML file for each kind of molecule")
        self._described: dict[str, VotcaMolecule] = {}
        for molecule in as_comm(comm).on_root(lambda: list(map(read_molecule, paths))):
            if other := self._described.get(molecule.ident):
                raise InputError(f"{molecule.where}: {other.where} also maps the molecule {other.ident}. Remove one.")
            self._described[molecule.ident] = molecule

    def _molecules(self, system: System, atoms: Columns) -> MoleculeTable:
        if "atom_name" not in atoms or "residue_name" not in atoms:
            raise InputError(
                "mapping: VOTCA's files pick atoms by name, but the system has no names of atoms and residues. Give a "
                '`system.file` that has them, such as a .tpr, or list the atoms by number with kind = "groups".'
            )
        return molecules_in(system, atoms)

    def _layouts(self, system: System, table: MoleculeTable) -> list[Layout]:
        known = system.comm.merge(dict.fromkeys(graph.name for graph in table.graphs), operator.or_)
        for molecule in self._described.values():
            if molecule.ident not in known:
                cure = spelling(molecule.ident, list(known)) if any(known) else ""
                if "molecule_name" not in system.particles:
                    cure += (
                        " Its molecules are named after their residues: a .tpr as `system.file` has their own names."
                    )
                raise InputError(f"{molecule.where}: the system has no molecule {molecule.ident}. {cure.strip()}")
        with system.comm.together():
            return list(map(self._layout, table.graphs))

    def _layout(self, graph: MoleculeGraph) -> Layout:
        molecule = self._described.get(graph.name)
        if molecule is None:
            return Layout([])
        places: dict[str, list[int]] = {}
        for atom in range(graph.size):
            places.setdefault(graph.full_name(atom), []).append(atom)
        terms = list(molecule.terms)
        for family, is_wanted in (("angles", self._angles), ("dihedrals", self._dihedrals)):
            if is_wanted and not any(term.family == family for term in molecule.terms):
                terms += _implied(molecule, family)
        return Layout([_site(bead, graph, places) for bead in molecule.beads], terms)

    def settings(self) -> dict[str, Any]:
        """The files may move, so each is known by what it says."""
        checksums = {ident: _checksum(molecule) for ident, molecule in self._described.items()}
        return super().settings() | {"files": checksums} | self._term_settings()


def _checksum(molecule: VotcaMolecule) -> str:
    beads = [(bead.type, bead.atoms, bead.weights, bead.force_weights) for bead in molecule.beads]
    return f"{zlib.crc32(repr((beads, list(map(tuple, molecule.terms)))).encode()):08x}"


def _site(bead: Bead, graph: MoleculeGraph, places: dict[str, list[int]]) -> Site:
    for name in bead.atoms:
        if name not in places:
            raise InputError(f"{bead.where}: {graph.title} has no atom {name}. {spelling(name, list(places))}")
        if len(places[name]) > 1:
            raise InputError(f"{bead.where}: {graph.title} has several atoms {name}. Give each a name of its own.")
    order = sorted(range(len(bead.atoms)), key=lambda k: places[bead.atoms[k]])
    return Site(
        bead.type,
        [places[bead.atoms[k]][0] for k in order],
        [bead.weights[k] for k in order],
        bead.force_weights and [bead.force_weights[k] for k in order],
    )


def _implied(molecule: VotcaMolecule, family: str) -> Iterator[SiteTerm]:
    """The angles or dihedrals that the bonds make. Each is named after the types of its beads."""
    bonds = [(term.sites[0], term.sites[1]) for term in molecule.terms if term.family == "bonds"]
    neighbours = neighbours_of(len(molecule.beads), bonds)
    paths: list[tuple[int, ...]]
    if family == "angles":
        paths = [(a, b, c) for b, others in enumerate(neighbours) for a, c in itertools.combinations(others, 2)]
    else:
        paths = [(a, b, c, d) for b, c in bonds for a in neighbours[b] for d in neighbours[c] if len({a, b, c, d}) == 4]
    for sites in paths:
        types = [molecule.beads[site].type for site in sites]
        yield SiteTerm(family, "_".join(min(types, types[::-1])), sites)
