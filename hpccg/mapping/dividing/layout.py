"""How one molecule is divided into sites, and what type each site gets."""

import itertools
import operator
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hpccg.mapping.dividing.graph import MoleculeGraph
from hpccg.parallel.comm import Comm
from hpccg.system.system import index_names

END = "end"  # the variant of a site that touches only one other
MOST_VARIANTS = 32  # of one molecule. More are a spread of masses or charges, and not so many species.


class Likeness(NamedTuple):
    """Sites with no name share a type if they have the same `shape` and `variant`.

    `sequence` is that of the atoms' types, and decides the order in which the types are numbered.
    """

    sequence: tuple[str, ...]
    shape: Hashable
    variant: Hashable = None


@dataclass(frozen=True)
class Site:
    """`kind` is the name of its type, or else what it is like. `atoms` count from 0 within the molecule.

    `weights` default to the masses, and `force_weights`, the multipliers of the atoms' forces, to 1.
    """

    kind: str | Likeness
    atoms: Sequence[int]
    weights: Sequence[float] | None = None
    force_weights: Sequence[float] | None = None


class SiteTerm(NamedTuple):
    """A bond, angle or dihedral of a layout's sites, which count from 0. `name` is that of its type."""

    family: str
    name: str
    sites: tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """The sites of a molecule; and their terms, for a mapping that lists those."""

    sites: Sequence[Site]
    terms: Sequence[SiteTerm] = field(default_factory=list)


def molecule_likeness(graph: MoleculeGraph, by_sequence: bool = False) -> Likeness:
    """Of a whole molecule. With `by_sequence`, molecules that number their atoms differently are not alike."""
    return Likeness(graph.types, (graph.shape, graph.types) if by_sequence else graph.shape, graph.species)


def part_likeness(graph: MoleculeGraph, atoms: Sequence[int], by_sequence: bool = True) -> Likeness:
    """Of some of its atoms, which are known by the sequence of their types, or else by their types and bonds."""
    sequence = tuple(graph.types[atom] for atom in atoms)
    return Likeness(sequence, sequence if by_sequence or not graph.bonds else graph.chemistry(atoms))


def type_name(text: str) -> str:
    """The text as the name of a type, which must also serve in keys and in the names of files."""
    return re.sub(r"\W", "_", text, flags=re.ASCII)


def name_types(comm: Comm, kinds: Iterable[str | Likeness]) -> tuple[list[str], dict[str | Likeness, str]]:
    """All ranks' names of types, and the name of each kind. The kinds come in order of molecule. Collective.

    Those with no name are numbered in the order in which their sequences first appear. Further types that have one of
    those sequences come after them all.
    """
    distinct = comm.merge(dict.fromkeys(kinds), operator.or_)
    names: dict[str | Likeness, str] = {kind: kind for kind in distinct if isinstance(kind, str)}
    unnamed = [kind for kind in distinct if isinstance(kind, Likeness)]
    variants = Counter(shape for shape, _ in {(kind.shape, kind.variant) for kind in unnamed})

    def key(kind: Likeness) -> Hashable:
        return kind.shape, kind.variant if variants[kind.shape] <= MOST_VARIANTS else None

    leaders: dict[Hashable, Likeness] = {}
    for kind in unnamed:
        leaders.setdefault(kind.sequence, kind)
    keys = dict.fromkeys(map(key, [*leaders.values(), *unnamed]))
    free = (str(number) for number in itertools.count(1) if str(number) not in names)
    numbers = dict(zip(keys, free, strict=False))
    names |= {kind: numbers[key(kind)] for kind in unnamed}
    return index_names(names.values())[0], names
