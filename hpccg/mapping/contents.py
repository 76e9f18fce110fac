"""What the sites of a mapping are made of, for people to read."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from hpccg.mapping.dividing.graph import MoleculeGraph, first_few, is_connected
from hpccg.mapping.dividing.layout import END, Layout, Likeness
from hpccg.mapping.table import MoleculeTable
from hpccg.parallel.comm import Comm

K = TypeVar("K")
V = TypeVar("V")
MOST_MAKEUPS, MOST_EXAMPLES = 4, 12


class Makeup(NamedTuple):
    """The atoms of a site in words, and the name of its molecule, which may be empty."""

    atoms: str
    molecule: str


class Example(NamedTuple):
    """One molecule of a kind, with the atoms and the type of each site."""

    name: str
    graph: MoleculeGraph
    sites: list[Sequence[int]]
    types: list[str]


@dataclass
class Contents:
    """The same on every rank.

    Attributes:
        makeups: for each type of site, the first few different groups of atoms that it stands for.
        examples: of the first few kinds of molecule.
        unlisted: by kind of molecule, the number of atoms that were to be mapped but are in no site.
        unconnected: by type, the number of sites whose atoms are not joined by bonds, though their molecule's are.
        shares_atoms: whether any atom is in several sites.
    """

    makeups: dict[str, dict[Hashable, Makeup]] = field(default_factory=dict)
    examples: dict[str, Example] = field(default_factory=dict)
    unlisted: Counter[str] = field(default_factory=Counter)
    unconnected: Counter[str] = field(default_factory=Counter)
    shares_atoms: bool = False

    def joined(self, other: "Contents") -> "Contents":
        makeups = {
            name: _first(self.makeups.get(name, {}), other.makeups.get(name, {}), MOST_MAKEUPS)
            for name in self.makeups | other.makeups
        }
        examples = _first(self.examples, other.examples, MOST_EXAMPLES)
        return Contents(makeups, examples, self.unlisted + other.unlisted, self.unconnected + other.unconnected)

    def warnings(self) -> list[str]:
        found = [
            f"the site type {name} stands for different groups of atoms: {'; '.join(map(in_words, makeups.values()))}. "
            "If that is not meant, give each kind of molecule its own sites under `coarsen.mapping.molecules`."
            for name, makeups in self.makeups.items()
            if len(makeups) > 1
        ]
        found += [
            f"{count} sites of type {name} are made of atoms that are not bonded to each other. If the ids do not "
            "follow the bonds, give the atoms by name, or use `size` or `repeat`, which count along the bonds."
            for name, count in self.unconnected.items()
        ]
        if self.unlisted:
            parts = [f"{count} of molecule {name}" for name, count in self.unlisted.items()]
            found.append(f"{sum(self.unlisted.values())} atoms are in no site, and are left out: {first_few(parts)}.")
        return found


def in_words(makeup: Makeup) -> str:
    return f"{makeup.atoms} of {makeup.molecule}" if makeup.molecule else makeup.atoms


def _first(one: dict[K, V], other: dict[K, V], most: int) -> dict[K, V]:
    entries = [*one.items(), *((key, value) for key, value in other.items() if key not in one)]
    return dict(entries[:most])


def contents_of(comm: Comm, table: MoleculeTable, layouts: Sequence[Layout], types: list[list[str]]) -> Contents:
    """`types` has the names of the site types for each of the table's graphs. Collective."""
    own = Contents()
    counts = np.bincount(table.graph_of).tolist()
    for graph, number, layout, names, count in zip(table.graphs, table.numbers, layouts, types, counts, strict=True):
        has_bonds = table.is_crossed or is_connected(range(graph.size), graph.neighbours)
        for site, name in zip(layout.sites, names, strict=True):
            if has_bonds and len(site.atoms) < graph.size and not is_connected(site.atoms, graph.neighbours):
                own.unconnected[name] += count
            key: Hashable = None  # sites that were sorted into types by their likeness are alike
            if not isinstance(site.kind, Likeness):
                key = tuple(sorted(graph.types[atom] for atom in site.atoms)), len(graph.inner_bonds(site.atoms))
            makeups = own.makeups.setdefault(name, {})
            if key not in makeups and len(makeups) < MOST_MAKEUPS:
                is_end = isinstance(site.kind, Likeness) and site.kind.variant == END
                makeups[key] = Makeup(graph.formula(site.atoms) + (" at an end" if is_end else ""), graph.name)
        if number not in own.examples and len(own.examples) < MOST_EXAMPLES:
            own.examples[number] = Example(graph.name or number, graph, [site.atoms for site in layout.sites], names)
        if unlisted := graph.size - len({atom for site in layout.sites for atom in site.atoms}):
            own.unlisted[graph.name or number] += unlisted * count
    return comm.merge(own, Contents.joined)
