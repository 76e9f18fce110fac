"""One molecule as a graph of named atoms. Nothing here knows of MPI."""

import math
import zlib
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

LOCAL_ROUNDS = 100
MOST_WORDS = 12  # in a list that people read

Bond = tuple[int, int]
Chemistry = tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]
Species = tuple[str, str, float, float]
Neighbours = Sequence[Sequence[int]]


@dataclass(frozen=True)
class MoleculeGraph:
    """The atoms of a molecule are counted from 0 in order of id. A name that is not known is empty.

    Attributes:
        first_id: the lowest id of the first molecule that has this graph, for messages.
        residues: counted from 1 within the molecule.
        masses: 0 where none is known, and for the atoms that are `massless`.
        rigid: the pairs that a constraint holds.
    """

    name: str
    first_id: int
    types: tuple[str, ...]
    atom_names: tuple[str, ...]
    residue_names: tuple[str, ...]
    residues: tuple[int, ...]
    masses: tuple[float, ...]
    massless: tuple[bool, ...]
    charges: tuple[float, ...]
    bonds: tuple[Bond, ...]
    rigid: tuple[Bond, ...]

    @property
    def size(self) -> int:
        return len(self.types)

    @property
    def title(self) -> str:
        """What a message calls it."""
        return f"the molecule {self.name} that begins with atom {self.first_id}".replace("  ", " ")

    @property
    def species(self) -> Species:
        """What tells it from molecules of the same shape: its name, an ion's atom name, its mass and its charge."""
        ion = self.atom_names[0] if self.size == 1 else ""
        return self.name, ion, float(f"{math.fsum(self.masses):.5g}"), round(math.fsum(self.charges), 3)

    def label(self, atom: int) -> str:
        return self.atom_names[atom] or self.types[atom]

    def full_name(self, atom: int) -> str:
        """As VOTCA writes it: 2:CH2:H1."""
        return f"{self.residues[atom]}:{self.residue_names[atom]}:{self.atom_names[atom]}"

    @cached_property
    def neighbours(self) -> Neighbours:
        """Along the bonds. A massless atom that has none hangs on the atom before it."""
        found = neighbours_of(self.size, self.bonds)
        for atom in range(self.size):
            if self.massless[atom] and not found[atom] and self.size > 1:
                anchor = atom - 1 if atom else 1
                found[atom].append(anchor)
                found[anchor].append(atom)
        return found

    @cached_property
    def colours(self) -> list[int]:
        """A number for each atom that does not depend on the ids. Symmetric atoms have the same."""
        return refined_colours(self._type_colours(), self.neighbours)

    @cached_property
    def local_colours(self) -> list[int]:
        """Colours that look only so far along the bonds, since the full ones take time as a chain's length squared."""
        return refined_colours(self._type_colours(), self.neighbours, LOCAL_ROUNDS)

    def _type_colours(self) -> list[int]:
        return [zlib.crc32(name.encode()) for name in self.types]

    @cached_property
    def backbone(self) -> list[int] | None:
        """The atoms from end to end, if they are one unbranched chain. See `along_chain`."""
        atoms = range(self.size)
        return self.along_chain(atoms) if self.bonds and is_connected(atoms, self.neighbours) else None

    def along_chain(self, piece: Sequence[int]) -> list[int] | None:
        """Connected atoms from end to end, or None if they have a branch or a ring.

        A chain that is numbered along its bonds keeps that order. Any other starts at the end from which the names of
        its types sort first.
        """
        degrees = [len(self.neighbours[atom]) for atom in piece]
        if max(degrees) > 2 or min(degrees) > 1:
            return None
        end = min(atom for atom in piece if len(self.neighbours[atom]) < 2)
        chain = breadth_first(end, self.neighbours)[0]
        if chain == sorted(chain):
            return chain
        return min(chain, chain[::-1], key=lambda atoms: [self.types[atom] for atom in atoms])

    @cached_property
    def shape(self) -> Hashable:
        """Equal for molecules with the same types and bonds, however their atoms are numbered."""
        if not self.bonds:
            return self.types
        if self.backbone:
            sequence = tuple(self.types[atom] for atom in self.backbone)
            return min(sequence, sequence[::-1])
        return tuple(sorted(self.local_colours))

    def inner_bonds(self, atoms: Iterable[int]) -> list[Bond]:
        inside = set(atoms)
        return [(one, other) for one in inside for other in self.neighbours[one] if one < other and other in inside]

    def chemistry(self, atoms: Sequence[int]) -> Chemistry:
        """The types of these atoms, and of the ends of the bonds between them, in an order that no id decides."""
        bonds = (tuple(sorted(self.types[atom] for atom in bond)) for bond in self.inner_bonds(atoms))
        return tuple(sorted(self.types[atom] for atom in atoms)), tuple(sorted(bonds))

    def formula(self, atoms: Iterable[int]) -> str:
        """The atoms in words, as in "2 x C, 4 x H"."""
        counts = Counter(self.atom_names[atom] or f"type {self.types[atom]}" for atom in atoms)
        return first_few([name if count == 1 else f"{count} x {name}" for name, count in counts.items()])


def first_few(words: Sequence[str]) -> str:
    more = f" and {len(words) - MOST_WORDS} more" if len(words) > MOST_WORDS else ""
    return ", ".join(words[:MOST_WORDS]) + more


def neighbours_of(count: int, bonds: Iterable[Bond]) -> list[list[int]]:
    found: list[list[int]] = [[] for _ in range(count)]
    for one, other in bonds:
        found[one].append(other)
        found[other].append(one)
    return found


def breadth_first(root: int, neighbours: Neighbours) -> tuple[list[int], dict[int, int]]:
    """The nodes that the root reaches, the nearest first; and the one from which each was reached, or -1."""
    order, parent = [root], {root: -1}
    for node in order:
        for other in neighbours[node]:
            if other not in parent:
                parent[other] = node
                order.append(other)
    return order, parent


def pieces_of(neighbours: Neighbours) -> list[list[int]]:
    """The connected sets of nodes, each in ascending order."""
    pieces: list[list[int]] = []
    seen: set[int] = set()
    for node in range(len(neighbours)):
        if node not in seen:
            pieces.append(sorted(breadth_first(node, neighbours)[0]))
            seen.update(pieces[-1])
    return pieces


def is_connected(nodes: Iterable[int], neighbours: Neighbours) -> bool:
    """Whether these nodes are joined without the help of any other."""
    left = set(nodes)
    reached = [left.pop()]
    for node in reached:
        found = left.intersection(neighbours[node])
        left -= found
        reached += found
    return not left


def tree_centres(root: int, neighbours: Neighbours) -> list[int]:
    """The one or two nodes in the middle of the longest path through the tree that has this root."""
    end = breadth_first(root, neighbours)[0][-1]
    order, parent = breadth_first(end, neighbours)
    path = [order[-1]]
    while path[-1] != end:
        path.append(parent[path[-1]])
    return path[(len(path) - 1) // 2 : len(path) // 2 + 1]


def refined_colours(initial: Sequence[int], neighbours: Neighbours, rounds: int | None = None) -> list[int]:
    """Recolour each node by its colour and those of its neighbours, until no class splits or for so many `rounds`.

    Morgan, J. Chem. Doc. 5, 107 (1965). A colour is a hash, so the colours of different graphs can be compared.
    """
    ends = np.array([(node, other) for node, others in enumerate(neighbours) for other in others], np.int64)
    nodes, others = ends.reshape(-1, 2).T
    colours, classes = _scrambled(np.array(initial, np.uint64)), 0
    for _ in range(rounds or len(initial)):
        if (count := len(np.unique(colours))) == classes:
            break
        sums = _scrambled(colours)
        np.add.at(sums, nodes, colours[others])
        colours, classes = _scrambled(sums), count
    return colours.tolist()


def _scrambled(values: NDArray) -> NDArray:
    """The output function of SplitMix64."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
