"""Sites that the program chooses from the graph of each molecule."""

import operator
import string
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from hpccg.errors import InputError, whole
from hpccg.mapping.centres import CentreMapping
from hpccg.mapping.dividing.graph import Chemistry, MoleculeGraph, Species
from hpccg.mapping.dividing.layout import Layout, Site
from hpccg.mapping.dividing.partition import light_atoms, partition
from hpccg.mapping.table import MoleculeTable, molecules_in
from hpccg.parallel.comm import Columns
from hpccg.parallel.messages import log
from hpccg.system.system import System

Listing = tuple[tuple[str, tuple[int | str, ...]], ...]  # the name and the atoms of each site of a molecule


class _SiteKind(NamedTuple):
    """Sites that agree in all this share a type. Only a whole molecule has a `species`: its name, mass and charge."""

    outer_bonds: int
    inside: Chemistry
    species: Species | tuple[()]


class AutoMapping(CentreMapping):
    """Divides each molecule along its bonds, and keeps its symmetry, its rings and its constraints whole.

    Sites with the same atoms, inner bonds and number of outer bonds share a type: "A", "B", ...

    Args:
        size: about so many heavy atoms make a site. A hydrogen stays with its heavy atom.
        angles, dihedrals: also give the sites those that their bonds make, with no pair force across them.
        pairs_across_dihedrals: keep the pair force between the two ends of a dihedral.
    """

    kind = "auto"

    def __init__(
        self,
        size: int = 3,
        *,
        types: Sequence[str] | None = None,
        angles: bool = False,
        dihedrals: bool = False,
        pairs_across_dihedrals: bool = False,
    ) -> None:
        super().__init__(types=types)
        self._size, self._angles, self._dihedrals = whole("size", size), angles, dihedrals
        self._pairs_across_dihedrals = pairs_across_dihedrals
        self._rigid: Callable[[], NDArray] | None = None

    def keep_whole(self, rigid: Callable[[], NDArray]) -> None:
        self._rigid = rigid

    def _molecules(self, system: System, atoms: Columns) -> MoleculeTable:
        return molecules_in(system, atoms, self._rigid() if self._rigid else None)

    def _layouts(self, system: System, table: MoleculeTable) -> list[Layout]:
        comm, has_hydrogens = system.comm, system.units.name != "lj"
        with comm.together():
            groups = [self._groups(graph, has_hydrogens) for graph in table.graphs]
        if comm.any(any(_ties_heavy_atoms(graph, has_hydrogens) for graph in table.graphs)):
            log.warning(
                "mapping: constraints join heavy atoms, which then stay in one site whatever its `size`. To part them, "
                'list the sites with kind = "groups".'
            )
        kinds = [[_kind_of(graph, atoms) for atoms in own] for graph, own in zip(table.graphs, groups, strict=True)]
        distinct = sorted(comm.merge({kind for own in kinds for kind in own}, operator.or_))
        names = {kind: _letter(k) for k, kind in enumerate(distinct)}
        layouts = [
            Layout([Site(names[kind], atoms) for kind, atoms in zip(*own, strict=True)])
            for own in zip(kinds, groups, strict=True)
        ]
        self._list(system, table, layouts)
        return layouts

    def _groups(self, graph: MoleculeGraph, has_hydrogens: bool) -> list[list[int]]:
        if graph.size > 1 and not graph.bonds:
            raise InputError(
                f"mapping: {graph.title} has no bonds to be divided along. Give a `system.file` that lists them, such "
                'as a .tpr or a LAMMPS data file, or use kind = "molecule".'
            )
        return partition(graph, self._size, has_hydrogens)

    def _list(self, system: System, table: MoleculeTable, layouts: list[Layout]) -> None:
        """Keep the sites of each kind of molecule by its number; or None, if its molecules need different lists."""
        own: dict[tuple[str, str], Listing | None] = {}
        for graph, number, layout in zip(table.graphs, table.numbers, layouts, strict=True):
            own = _agreed(own, {(number, graph.name): _listing(graph, layout)})
        self._listings = system.comm.merge(own, _agreed)

    def explicit(self) -> dict[str, Any] | None:
        """The keys of a `groups` mapping that gives the same sites, once it has seen a frame.

        None if molecules of one kind number their atoms differently and have no names for them.
        """
        names = Counter(name for _, name in self._listings)
        molecules = {}
        for (number, name), listing in self._listings.items():
            if listing is None:
                return None
            sites = [{"name": kind, "atoms": list(atoms)} for kind, atoms in listing]
            molecules[name if name and names[name] == 1 else number] = {"sites": sites}
        return {"kind": "groups", "types": self._types} | self._term_settings() | {"molecules": molecules}

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"size": self._size} | self._term_settings()


def _ties_heavy_atoms(graph: MoleculeGraph, has_hydrogens: bool) -> bool:
    is_light = light_atoms(graph, has_hydrogens)
    return any(not is_light[one] and not is_light[other] for one, other in graph.rigid)


def _kind_of(graph: MoleculeGraph, atoms: list[int]) -> _SiteKind:
    outer = sum(len(graph.neighbours[atom]) for atom in atoms) - 2 * len(graph.inner_bonds(atoms))
    return _SiteKind(outer, graph.chemistry(atoms), () if outer else graph.species)


def _letter(index: int) -> str:
    """A to Z, then A1 to Z1, and so on."""
    turn, place = divmod(index, len(string.ascii_uppercase))
    return string.ascii_uppercase[place] + (str(turn) if turn else "")


def _listing(graph: MoleculeGraph, layout: Layout) -> Listing:
    """With the atoms by name where names tell them apart, and else by number."""
    atoms = range(graph.size)
    labels: Sequence[int | str] = range(1, graph.size + 1)
    for names in (graph.atom_names, [graph.full_name(atom) for atom in atoms]):
        if all(graph.atom_names) and len(set(names)) == graph.size:
            labels = names
            break
    return tuple((str(site.kind), tuple(labels[atom] for atom in site.atoms)) for site in layout.sites)


def _agreed(
    one: dict[tuple[str, str], Listing | None], other: dict[tuple[str, str], Listing | None]
) -> dict[tuple[str, str], Listing | None]:
    def unordered(listing: Listing | None) -> set[tuple[str, frozenset[int | str]]]:
        return {(name, frozenset(atoms)) for name, atoms in listing or ()}

    joined = dict(one)
    for key, listing in other.items():
        if unordered(joined.setdefault(key, listing)) != unordered(listing):
            joined[key] = None
    return joined
