"""Find the blueprint of each molecule of a frame of sites."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.atoms.blueprint import Blueprint, blueprint_of
from hpccg.backmapping.atoms.chains import Chain, along_its_chain, chain_order
from hpccg.backmapping.library.library import Library
from hpccg.backmapping.library.molecules import SiteMolecules
from hpccg.errors import InputError

MOST_SHOWN = 8  # sites of a molecule, in a message


@dataclass
class Match:
    """Site k of the blueprint is the site `order[k]` of each of these `molecules` of this rank.

    `template` is the index of the blueprint's template in the library.
    """

    template: int
    blueprint: Blueprint
    order: NDArray
    molecules: NDArray


def _formula(blueprint: Blueprint) -> tuple[object, ...]:
    """Equal for molecules that differ only in how their atoms are numbered or named."""
    charges = blueprint.atoms.get("charge", np.zeros(blueprint.size)).round(6)
    atoms = zip(blueprint.atoms["type"].tolist(), charges.tolist(), strict=True)
    terms = [Counter(blueprint.terms[family][:, 0].tolist()) for family in blueprint.template.terms]
    return Counter(atoms), terms


class Matcher:
    """It needs no other rank."""

    def __init__(self, library: Library) -> None:
        self._library = library
        self.blueprints = [blueprint_of(along_its_chain(each), library) for each in library.templates]

    @cached_property
    def _chains(self) -> dict[int, Chain]:
        """Those that may be resized, the longest first."""
        numbers = sorted(range(len(self.blueprints)), key=lambda k: -len(self.blueprints[k].sources))
        return {
            k: Chain(self.blueprints[k])
            for k in numbers
            if self._order_of(k) is not None and not self.blueprints[k].template.shares_atoms
        }

    def _order_of(self, number: int) -> NDArray | None:
        blueprint = self.blueprints[number]
        return chain_order(len(blueprint.sources), blueprint.site_bonds)

    def _candidates(self, types: NDArray, bonds: NDArray) -> list[tuple[int, Blueprint, NDArray]]:
        """A linear chain may be numbered in any way. Other molecules must be numbered as in the fine run."""
        along = chain_order(len(types), bonds)
        found = []
        for k, blueprint in enumerate(self.blueprints):
            if along is None:
                orders = [np.arange(len(types))] if np.array_equal(blueprint.site_bonds, bonds) else []
            else:
                is_alike = len(blueprint.sources) == len(types) and self._order_of(k) is not None
                orders = [along, along[::-1]] if is_alike else []
            found += [(k, blueprint, each) for each in orders if np.array_equal(types[each], blueprint.site_types)][:1]
        if found or along is None:
            return found
        for k, chain in self._chains.items():
            for order in (along, along[::-1]):
                if resized := chain.resized(types[order]):
                    found.append((k, resized, order))
                    break
        return found

    def _match(self, types: NDArray, bonds: NDArray, name: str, first_id: int) -> tuple[int, Blueprint, NDArray]:
        found = self._candidates(types, bonds)
        found = [each for each in found if each[1].name(self._library) == name] or found
        molecule = f"the molecule that begins with site {first_id} ({self._in_words(types, bonds)})"
        if not found:
            known = sorted({self._in_words(each.site_types, each.site_bonds) for each in self.blueprints})
            raise InputError(
                f"{molecule} is none that the fine run had: {'; '.join(known[:MOST_SHOWN])}. Give sites with the "
                "model's bonds, and number those of a branched molecule as the model does. A linear chain of another "
                "length needs a fine chain whose middle repeats at least twice, with no atom in two sites."
            )
        if any(_formula(each[1]) != _formula(found[0][1]) for each in found[1:]):
            raise InputError(
                f"{molecule} could be any of {len(found)} different molecules of the fine run. Give their sites types "
                "of their own in the mapping, and run `hpccg coarsen` again."
            )
        return max(found, key=lambda each: each[1].template.count)

    def _in_words(self, types: NDArray, bonds: NDArray) -> str:
        names = " ".join(self._library.system.site_types[kind] for kind in types[:MOST_SHOWN])
        return f"sites {names}{' ...' if len(types) > MOST_SHOWN else ''}, {len(types)} in all, with {len(bonds)} bonds"

    def matches(self, molecules: SiteMolecules, names: list[str]) -> list[Match]:
        """For this rank's molecules. `names` are those that their column `molecule_name` stands for."""
        assert molecules.bonds is not None
        rows, alike = molecules.rows, dict[tuple[bytes, bytes, str], list[int]]()
        for k, start in enumerate(molecules.starts.tolist()):
            name = names[rows["molecule_name"][start]] if names else ""
            alike.setdefault(
                (rows["type"][molecules.span(k)].tobytes(), molecules.bonds[k].tobytes(), name), []
            ).append(k)
        matches = []
        for (_, _, name), members in alike.items():
            span = molecules.span(members[0])
            found = self._match(rows["type"][span], molecules.bonds[members[0]], name, rows["id"][span][0])
            matches.append(Match(*found, np.array(members)))
        return matches
