"""Several sites in each molecule."""

import collections.abc
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpccg.errors import InputError
from hpccg.mapping.centres import CentreMapping
from hpccg.mapping.contents import Contents, in_words
from hpccg.mapping.dividing.cutting import has_connected_blocks
from hpccg.mapping.dividing.graph import MoleculeGraph, is_connected
from hpccg.mapping.dividing.layout import Layout
from hpccg.mapping.dividing.listed import Selector, highest_number, require_found, spelling
from hpccg.mapping.dividing.rules import Numbering, Rule, read_rule
from hpccg.mapping.dividing.weights import Weights
from hpccg.mapping.table import MoleculeTable, bonded_molecules, molecules_in
from hpccg.parallel.comm import Columns
from hpccg.parallel.messages import log
from hpccg.parallel.tables import sort_rows
from hpccg.system.system import System

UNUSED = dict.fromkeys(("weights", "size", "sites"))


class GroupMapping(CentreMapping):
    """Several sites in each molecule. Sites whose atoms are bonded, or that share an atom, are bonded.

    Args:
        size: so many atoms that are joined by bonds make a site. The remainder is in the middle of the molecule.
        sites: or else, for each site of a molecule, its type `name`, its `atoms`, and optionally their `weights`. An
            atom is counted from 1 in order of id; or is the name of a type, an atom or a residue, which takes all such
            atoms. With `residue`, each residue of that name has such a site. Atoms that no site lists are left out.
        weights: with `size`, as for `MoleculeMapping`, but for the atoms of a site.
        repeat: `sites` is the pattern for a repeat unit of so many atoms, and serves chains of any length.
        first, last: with `repeat`, the sites of the atoms before the first unit, and after the last.
        ends: give the sites at the ends of chains and branches types of their own.
        molecules: for each kind of molecule, by name or number, a table of the keys above, or with `kind = "molecule"`.
            Other molecules take the keys above, or are left out if there are none.
        angles, dihedrals: also give the sites those that their bonds make, with no pair force across them.
        pairs_across_dihedrals: keep the pair force between the two ends of a dihedral.
    """

    kind = "groups"

    def __init__(
        self,
        size: int | None = None,
        *,
        sites: Sequence[collections.abc.Mapping[str, Any]] | None = None,
        weights: Weights = None,
        repeat: int | None = None,
        first: Sequence[collections.abc.Mapping[str, Any]] | None = None,
        last: Sequence[collections.abc.Mapping[str, Any]] | None = None,
        ends: bool = False,
        molecules: collections.abc.Mapping[str, Any] | None = None,
        types: Sequence[str] | None = None,
        angles: bool = False,
        dihedrals: bool = False,
        pairs_across_dihedrals: bool = False,
    ) -> None:
        super().__init__(types=types)
        self._angles, self._dihedrals = angles, dihedrals
        self._pairs_across_dihedrals = pairs_across_dihedrals
        self._by_molecule = {str(name): read_rule(str(name), entry) for name, entry in (molecules or {}).items()}
        self._usual: Rule | None = None
        if not molecules or size is not None or sites:
            self._usual = Rule(size, weights, sites, repeat, first, last, ends)
        elif weights is not None or repeat or first or last or ends:
            raise InputError(
                "molecules each take their own `weights`, `repeat`, `first`, `last` and `ends`. Move them."
            )

    def _molecules(self, system: System, atoms: Columns) -> MoleculeTable:
        comm, usual = system.comm, self._usual
        rules = [*self._by_molecule.values(), *filter(None, [usual])]
        follows_bonds = any(rule.size or rule.repeat for rule in rules) and not self._is_release_1
        has_molecules = comm.any(atoms["molecule"].any()) or (follows_bonds and system.count_terms("bonds"))
        if usual and not self._by_molecule and not has_molecules:
            return _consecutive_molecules(system, atoms, usual.size or usual.repeat or highest_number(usual.sites))
        table = molecules_in(system, atoms)
        if follows_bonds and table.is_crossed and comm.any(any(map(_is_in_pieces, table.graphs))):
            log.info(
                "mapping: the molecule ids do not follow the bonds, so the molecules are those that the bonds make"
            )
            return bonded_molecules(system, atoms)
        return table

    def _layouts(self, system: System, table: MoleculeTable) -> list[Layout]:
        comm, kinds = system.comm, list(zip(table.graphs, table.numbers, strict=True))
        known = comm.merge(
            dict.fromkeys(name for graph, number in kinds for name in (graph.name, number)), operator.or_
        )
        for name, rule in self._by_molecule.items():
            if name not in known:
                raise InputError(f"mapping: the system has no molecule {name!r}. {spelling(name, list(known))}")
            rule.weights.require_types(system.types)
        if self._usual:
            self._usual.weights.require_types(system.types)
        selector = Selector(system.types)
        self._numbering = self._numbering_of(system, table)
        with comm.together():
            layouts = [self._layout(graph, number, selector) for graph, number in kinds]
        if self._usual:
            names = [*system.types, *system.names.get("atom_name", []), *system.names.get("residue_name", [])]
            found = comm.merge(selector.found, set.union) | set(system.types)
            require_found(self._usual.listed, found, "the system", names)
        return layouts

    def _numbering_of(self, system: System, table: MoleculeTable) -> Numbering:
        """Tidy, if each kind of molecule is numbered in one way, in which `size` consecutive atoms are connected."""
        if self._is_release_1:
            return Numbering.RELEASE_1
        size = self._usual.size if self._usual else None
        if not size or system.comm.any(not all(has_connected_blocks(graph, size) for graph in table.graphs)):
            return Numbering.ANY
        numbered = system.comm.merge({(graph.shape, graph.types) for graph in table.graphs}, set.union)
        return Numbering.TIDY if len(numbered) == len({shape for shape, _ in numbered}) else Numbering.ANY

    def _layout(self, graph: MoleculeGraph, number: str, usual_selector: Selector) -> Layout:
        if graph.name != number and {graph.name, number} <= self._by_molecule.keys():
            raise InputError(f"mapping: the molecules {graph.name} and {number} are the same. Remove one.")
        if rule := self._by_molecule.get(graph.name) or self._by_molecule.get(number):
            selector = Selector()
            sites = rule.divide(graph, selector)
            names = [*map(graph.label, range(graph.size)), *graph.residue_names]
            require_found(rule.listed, selector.found, graph.title, names)
            return Layout(sites)
        return Layout(self._usual.divide(graph, usual_selector, self._numbering) if self._usual else [])

    def _require_sound(self, contents: Contents) -> None:
        """Numbers that were meant for one kind of molecule also pick atoms from every other."""
        for site in self._usual.listed if self._usual and not self._is_release_1 else ():
            makeups = list(contents.makeups.get(site.name, {}).values())
            if highest_number([site]) and len({makeup.molecule for makeup in makeups}) > 1:
                raise InputError(
                    f"mapping: the site {site.name} takes different atoms from different molecules: "
                    f"{'; '.join(map(in_words, makeups))}. List the sites of each kind of molecule under its name, as "
                    f"in [coarsen.mapping.molecules.{makeups[-1].molecule or 'NAME'}]."
                )

    def settings(self) -> dict[str, Any]:
        molecules = {name: rule.settings() for name, rule in self._by_molecule.items()}
        own = self._usual.settings() if self._usual else UNUSED
        return super().settings() | own | {"molecules": molecules or None} | self._term_settings()


def _is_in_pieces(graph: MoleculeGraph) -> bool:
    return not is_connected(range(graph.size), graph.neighbours)


def _consecutive_molecules(system: System, atoms: Columns, length: int) -> MoleculeTable:
    """With no molecule ids, so many consecutive atoms are a molecule."""
    if not length:
        return molecules_in(system, atoms)
    comm = system.comm
    count = comm.sum(len(atoms["id"]))
    if count % length:
        raise InputError(
            f"mapping: the system has no molecule ids, and its {count} atoms are no multiple of the {length} that "
            "`size` or `sites` takes. Give a `system.file` that has molecules, or choose the atoms with `types`."
        )
    atoms = sort_rows(comm, atoms, "id")
    places = comm.offset(len(atoms["id"])) + np.arange(len(atoms["id"]))
    return MoleculeTable(system, atoms | {"block": 1 + places // length})
