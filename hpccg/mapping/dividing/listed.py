"""Sites whose atoms the user lists: by number, by name, by type or by residue."""

import collections.abc
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from hpccg.errors import InputError, not_negative, suggest, whole
from hpccg.mapping.dividing.graph import MoleculeGraph
from hpccg.mapping.dividing.layout import Site

Table = collections.abc.Mapping[str, Any]
SITE_KEYS = ("name", "atoms", "weights", "residue")


@dataclass(frozen=True)
class ListedSite:
    """With a `residue`, there is one such site in each residue of that name, and its atoms are counted within that."""

    name: str
    atoms: list[int | str]
    weights: list[float] | None
    residue: str | int | None

    def settings(self) -> dict[str, Any]:
        own = {"name": self.name, "atoms": self.atoms, "weights": self.weights}
        return own if self.residue is None else own | {"residue": self.residue}

    def stretches(self, graph: MoleculeGraph, atoms: Sequence[int]) -> list[Sequence[int]]:
        """The parts of these atoms that each get one such site."""
        if self.residue is None:
            return [atoms]
        found: dict[int, list[int]] = {}
        for atom in atoms:
            if _is_in_residue(graph, atom, str(self.residue)):
                found.setdefault(graph.residues[atom], []).append(atom)
        return list(found.values())


def read_sites(key: str, tables: Any) -> list[ListedSite]:
    if not _is_list(tables) or not all(isinstance(table, collections.abc.Mapping) for table in tables):
        raise InputError(f'{key} must be a list of tables, as in [{{ name = "A", atoms = [1, 2] }}]')
    return [_read_site(f"{key}[{k}]", table) for k, table in enumerate(tables, start=1)]


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _read_site(where: str, table: Table) -> ListedSite:
    for key in table:
        if key not in SITE_KEYS:
            raise InputError(f"{where} has the unknown key {key!r}. {suggest(key, SITE_KEYS)}")
    name, weights, residue = str(table.get("name", "")), table.get("weights"), table.get("residue")
    atoms = table.get("atoms", None if residue is None else ["*"])
    if not re.fullmatch(r"\w+", name, re.ASCII):
        raise InputError(f"{where}.name must be made of letters, digits and _, not {name!r}")
    if not atoms or not _is_list(atoms):
        raise InputError(f"{where}.atoms must list the site's atoms, counted from 1 within the molecule or by name")
    if weights is not None and (not _is_list(weights) or len(weights) != len(atoms)):
        raise InputError(f"{where}.weights must list a number for each of the {len(atoms)} atoms")
    return ListedSite(
        name,
        [atom if isinstance(atom, str) else whole(f"{where}.atoms", atom) for atom in atoms],
        None if weights is None else [not_negative(f"{where}.weights", weight) for weight in weights],
        residue if residue is None or isinstance(residue, str) else whole(f"{where}.residue", residue),
    )


def highest_number(sites: Sequence[ListedSite]) -> int:
    """Of the atoms that are counted within the whole molecule."""
    numbers = [atom for site in sites if site.residue is None for atom in site.atoms if isinstance(atom, int)]
    return max(numbers, default=0)


def _is_in_residue(graph: MoleculeGraph, atom: int, residue: str) -> bool:
    return residue in (graph.residue_names[atom], str(graph.residues[atom])) or fnmatchcase(
        graph.residue_names[atom], residue
    )


class Selector:
    """Finds the atoms of listed sites, and remembers which names it has found.

    Args:
        types: the names that mean a type even where an atom has that name too.
    """

    def __init__(self, types: Sequence[str] = ()) -> None:
        self._types = set(types)
        self.found: set[str] = set()

    def sites(self, listed: Sequence[ListedSite], graph: MoleculeGraph, atoms: Sequence[int]) -> list[Site]:
        """The sites in these atoms. A site is left out if none of its names is found."""
        sites = []
        for each in listed:
            for stretch in each.stretches(graph, atoms):
                self.found.add(f"residue {each.residue}")
                if site := self._site(each, graph, stretch):
                    sites.append(site)
        if any(each.residue is not None for each in listed):
            sites.sort(key=lambda site: graph.residues[site.atoms[0]])
        return sites

    def _site(self, listed: ListedSite, graph: MoleculeGraph, atoms: Sequence[int]) -> Site | None:
        entry_of: dict[int, int] = {}
        for k, entry in enumerate(listed.atoms):
            if isinstance(entry, int) and entry > len(atoms):
                part = "" if len(atoms) == graph.size else "a residue or repeat unit of "
                raise InputError(
                    f"mapping: {part}{graph.title} has {len(atoms)} atoms, which is fewer than the {entry} that the "
                    f"site {listed.name} lists. Give each kind of molecule its own sites under "
                    "`coarsen.mapping.molecules`; or for chains of several lengths, use `size` or `repeat`."
                )
            for atom in [atoms[entry - 1]] if isinstance(entry, int) else self._named(entry, graph, atoms):
                if entry_of.setdefault(atom, k) != k:
                    raise InputError(
                        f"mapping: the site {listed.name} lists atom {atom + 1} of {graph.title} twice. Remove one."
                    )
        members = sorted(entry_of)
        weights = listed.weights and [listed.weights[entry_of[atom]] for atom in members]
        return Site(listed.name, members, weights) if members else None

    def _named(self, name: str, graph: MoleculeGraph, atoms: Sequence[int]) -> list[int]:
        """An atom's name, a type or a residue's name; or "residue:atom". An exact name comes before a pattern."""
        *residue, last = [name] if name in self._types else name.split(":")
        for part in residue:
            atoms = [atom for atom in atoms if _is_in_residue(graph, atom, part)]
        columns = [graph.types] if name in self._types else [graph.atom_names, graph.types, graph.residue_names]
        for matches in (str.__eq__, fnmatchcase):
            for column in columns:
                if chosen := [atom for atom in atoms if column[atom] and matches(column[atom], last)]:
                    self.found.add(name)
                    return chosen
        return []


def require_found(listed: Sequence[ListedSite], found: set[str], where: str, known: Sequence[str]) -> None:
    """Every name must stand for some atom. `known` has the names that could be meant."""
    for site in listed:
        if site.residue is not None and f"residue {site.residue}" not in found:
            raise InputError(
                f"mapping: {where} has no residue {site.residue!r} for the site {site.name}. "
                f"{spelling(str(site.residue), known)}"
            )
        for name in site.atoms:
            if isinstance(name, str) and name not in found:
                raise InputError(
                    f"mapping: {where} has no type {name!r}, nor such an atom or residue, for the site {site.name}. "
                    f"{spelling(name, known)}"
                )


def spelling(name: str, known: Sequence[str]) -> str:
    """As `suggest`, for names that are mostly in capitals."""
    choices = [each for each in dict.fromkeys(known) if each]
    same = [each for each in choices if each.lower() == name.lower()]
    return f"Did you mean {same[0]!r}?" if same else suggest(name, choices)
