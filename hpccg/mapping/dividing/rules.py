"""The ways in which a `groups` mapping divides one kind of molecule."""

import collections.abc
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any

from hpccg.errors import InputError, one_of, suggest, whole
from hpccg.mapping.dividing.cutting import consecutive, cut
from hpccg.mapping.dividing.graph import MoleculeGraph
from hpccg.mapping.dividing.layout import END, Likeness, Site, molecule_likeness, part_likeness, type_name
from hpccg.mapping.dividing.listed import Selector, Table, highest_number, read_sites
from hpccg.mapping.dividing.weights import AtomWeights, Weights

RULE_KEYS = ("kind", "size", "weights", "sites", "repeat", "first", "last", "ends")


class Numbering(Enum):
    """How far the order of a system's ids may decide the groups of one size, and their types."""

    ANY = auto()  # not at all
    TIDY = auto()  # consecutive atoms make a group, which is known by the sequence of their types
    RELEASE_1 = auto()  # likewise, even if they are not connected, or are a whole molecule


class Rule:
    """The keys are those of `GroupMapping`. With a `name`, the whole molecule is one site of that type."""

    def __init__(
        self,
        size: int | None = None,
        weights: Weights = None,
        sites: Sequence[Table] | None = None,
        repeat: int | None = None,
        first: Sequence[Table] | None = None,
        last: Sequence[Table] | None = None,
        ends: bool = False,
        name: str | None = None,
    ) -> None:
        if name is None and (size is None) == (not sites):
            raise InputError("size or sites must be given, and only one of them")
        if sites and weights is not None:
            raise InputError("weights goes inside each of the sites, when those are listed")
        if repeat is not None and not sites:
            raise InputError("repeat needs the `sites` of one repeat unit")
        if (first or last) and repeat is None:
            raise InputError("first and last are the sites before and after the repeat units, so they need `repeat`")
        if not isinstance(ends, bool):
            raise InputError(f"ends must be true or false, not {ends!r}")
        if weights is not None and not isinstance(weights, collections.abc.Collection):
            raise InputError(f"weights must be a list, or a table by type, not {weights!r}")
        self.size = None if size is None else whole("size", size)
        self.repeat = None if repeat is None else whole("repeat", repeat)
        self.weights, self._has_ends, self._name = AtomWeights(weights), ends, name
        self.sites, self._first, self._last = (
            read_sites(key, tables or []) for key, tables in (("sites", sites), ("first", first), ("last", last))
        )
        self.listed = [*self._first, *self.sites, *self._last]
        if self.repeat and highest_number(self.sites) > self.repeat:
            raise InputError(f"repeat is {self.repeat} atoms, but sites lists atom {highest_number(self.sites)}")
        for key, listed in (("first", self._first), ("last", self._last)):
            if listed and not highest_number(listed):
                raise InputError(f"{key} must give its atoms by number, since the highest says how many there are")

    def settings(self) -> dict[str, Any]:
        first, last = ([site.settings() for site in listed] or None for listed in (self._first, self._last))
        return {
            "weights": self.weights.values,
            "size": self.size,
            "sites": [site.settings() for site in self.sites],
            "repeat": self.repeat,
            "first": first,
            "last": last,
            "ends": self._has_ends or None,
        }

    def divide(self, graph: MoleculeGraph, selector: Selector, numbering: Numbering = Numbering.ANY) -> list[Site]:
        atoms = range(graph.size)
        if self._name:
            return [Site(self._name, atoms, self.weights.of(graph, atoms))]
        if self.size:
            groups = cut(graph, self.size) if numbering is Numbering.ANY else consecutive(graph, self.size)
            sites = [self._cut_site(graph, group, numbering) for group in groups]
        elif self.repeat:
            sites = self._repeated(graph, selector, self.repeat)
        else:
            sites = selector.sites(self.sites, graph, atoms)
        return _with_ends(graph, sites) if self._has_ends else sites

    def _cut_site(self, graph: MoleculeGraph, atoms: list[int], numbering: Numbering) -> Site:
        if len(atoms) == graph.size and numbering is not Numbering.RELEASE_1:
            kind = molecule_likeness(graph, by_sequence=self.weights.is_list)
        else:
            kind = part_likeness(graph, atoms, by_sequence=self.weights.is_list or numbering is not Numbering.ANY)
        if self.weights.is_list and atoms != sorted(atoms) and not graph.backbone:
            raise InputError(
                f"mapping: the atoms of a site of {graph.title} have no order for a list of weights to follow. Give "
                "`weights` as a table by type."
            )
        return Site(kind, atoms, self.weights.of(graph, atoms))

    def _repeated(self, graph: MoleculeGraph, selector: Selector, length: int) -> list[Site]:
        order = graph.backbone or range(graph.size)
        start, stop = highest_number(self._first), graph.size - highest_number(self._last)
        if stop < start or (stop - start) % length:
            raise InputError(
                f"mapping: {graph.title} has {graph.size} atoms. Without the {start} of `first` and the "
                f"{graph.size - stop} of `last`, that is no multiple of repeat = {length}. Change those, or use "
                "`size`, which takes any length."
            )
        sites = selector.sites(self._first, graph, order[:start])
        for unit in range(start, stop, length):
            sites += selector.sites(self.sites, graph, order[unit : unit + length])
        return sites + selector.sites(self._last, graph, order[stop:])


def _with_ends(graph: MoleculeGraph, sites: list[Site]) -> list[Site]:
    """A site that touches exactly one other gets a type of its own. With no bonds, the first and the last do."""
    sites_of: dict[int, set[int]] = {}
    for k, site in enumerate(sites):
        for atom in site.atoms:
            sites_of.setdefault(atom, set()).add(k)

    def is_end(k: int) -> bool:
        if not graph.bonds:
            return len(sites) > 1 and k in (0, len(sites) - 1)
        own = sites[k].atoms
        reached = [*own, *(other for atom in own if len(sites_of[atom]) == 1 for other in graph.neighbours[atom])]
        near = [sites_of.get(atom, set()) for atom in reached]
        return len(set().union(*near) - {k}) == 1

    def as_end(kind: str | Likeness) -> str | Likeness:
        return f"{kind}_end" if isinstance(kind, str) else kind._replace(variant=END)

    return [replace(site, kind=as_end(site.kind)) if is_end(k) else site for k, site in enumerate(sites)]


def read_rule(name: str, entry: Any) -> Rule:
    """The rule for the molecules of this name: a table of keys, or only the list of their sites."""
    keys = dict(entry) if isinstance(entry, collections.abc.Mapping) else {"sites": entry}
    for key in keys:
        if key not in RULE_KEYS:
            raise InputError(f"molecules.{name} has the unknown key {key!r}. {suggest(key, RULE_KEYS)}")
    try:
        if one_of("kind", keys.pop("kind", "groups"), ("groups", "molecule")) == "groups":
            return Rule(**keys)
        for key in sorted(keys.keys() - {"weights"}):
            raise InputError(f'{key} does not go with kind = "molecule". Remove one.')
        return Rule(**keys, name=type_name(name))
    except InputError as error:
        raise InputError(f"molecules.{name}.{error}") from None
