"""VOTCA's mapping file, which describes one kind of molecule."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from hpccg.interop.votca.elements import Element, read_xml
from hpccg.mapping.dividing.layout import SiteTerm, type_name
from hpccg.mapping.dividing.listed import spelling
from hpccg.system.topology import ATOMS_IN_TERM


@dataclass(frozen=True)
class Bead:
    """`atoms` are named as in 2:CH2:H1. `force_weights` are VOTCA's d / w, or None where all are 1."""

    type: str
    atoms: list[str]
    weights: list[float]
    force_weights: list[float] | None
    where: str = field(compare=False)


@dataclass(frozen=True)
class VotcaMolecule:
    """`ident` is the name of the fine molecule."""

    ident: str
    beads: list[Bead]
    terms: list[SiteTerm]
    where: str = field(compare=False)


def read_molecule(path: Path) -> VotcaMolecule:
    root = read_xml(path)
    if root.tag != "cg_molecule":
        raise root.error(
            f"a mapping begins with <cg_molecule>, not <{root.tag}>. Give the file that csg_map takes as --cg."
        )
    root.allow("name", "ident", "topology", "maps")
    topology, ident = root.child("topology"), root.child("ident")
    topology.allow("cg_beads", "cg_bonded")
    maps, beads = _by_name(root.child("maps"), "map"), _by_name(topology.child("cg_beads"), "cg_bead")
    _require_distinct([bead.child("type") for bead in beads.values()])
    bonded = topology.optional("cg_bonded")
    return VotcaMolecule(
        ident.name(),
        [_bead(bead, maps) for bead in beads.values()],
        _terms(bonded, list(beads)) if bonded else [],
        f"{path}, line {ident.line}",
    )


def _by_name(parent: Element, tag: str) -> dict[str, Element]:
    parent.allow(tag)
    found: dict[str, Element] = {}
    for element in parent.children:
        name = element.child("name").name()
        if found.setdefault(name, element) is not element:
            raise element.error(f"a second <{tag}> has the name {name}. Rename one.")
    if not found:
        raise parent.error(f"<{parent.tag}> has no <{tag}>. Add one.")
    return found


def _require_distinct(names: list[Element]) -> None:
    """Names that differ must still differ as names of types."""
    seen: dict[str, str] = {}
    for element in names:
        name = element.name()
        if (other := seen.setdefault(type_name(name), name)) != name:
            raise element.error(f"{name} and {other} differ only in signs that a type's name cannot have. Rename one.")


def _shares(element: Element, count: int, bead: str) -> list[float]:
    """One number for each atom of the bead."""
    try:
        numbers = [float(word) for word in element.words()]
    except ValueError:
        numbers = [math.nan]
    if not all(0 <= number < math.inf for number in numbers) or not sum(numbers):
        raise element.error(
            f"<{element.tag}> must list numbers of 0 or more, with spaces between them and one of them positive, but "
            f"it has {element.name()!r}"
        )
    if len(numbers) != count:
        raise element.error(
            f"<{element.tag}> lists {len(numbers)} numbers, but the bead {bead} has {count} atoms. List one for each."
        )
    return numbers


def _bead(element: Element, maps: dict[str, Element]) -> Bead:
    element.allow("name", "type", "mapping", "beads", "symmetry")
    name, listed, mapping = element.child("name").name(), element.child("beads"), element.child("mapping")
    if (symmetry := element.optional("symmetry")) and symmetry.name() != "1":
        raise symmetry.error("only spherical beads can be mapped. Set <symmetry> to 1, or remove it.")
    atoms = listed.words()
    for atom in atoms:
        if atoms.count(atom) > 1:
            raise listed.error(f"the bead {name} lists the atom {atom} twice. Remove one.")
    if mapping.name() not in maps:
        raise mapping.error(f"there is no <map> named {mapping.name()}. {spelling(mapping.name(), list(maps))}")
    table = maps[mapping.name()]
    table.allow("name", "weights", "d")
    weights = _shares(table.child("weights"), len(atoms), name)
    forces = _force_weights(table.optional("d"), weights, name)
    return Bead(type_name(element.child("type").name()), atoms, weights, forces, f"{listed.path}, line {listed.line}")


def _force_weights(element: Element | None, weights: list[float], bead: str) -> list[float] | None:
    """F = sum (d / w) f, where d and w each add up to 1 and d defaults to w. An atom of weight 0 gives no force."""
    if element is None:
        return None if all(weights) else [float(weight > 0) for weight in weights]
    shares = _shares(element, len(weights), bead)
    if any(share and not weight for share, weight in zip(shares, weights, strict=True)):
        raise element.error("<d> is not 0 for an atom whose weight is 0. Make it 0.")
    scale = sum(weights) / sum(shares)
    return [scale * share / weight if weight else 0.0 for share, weight in zip(shares, weights, strict=True)]


def _terms(bonded: Element, beads: list[str]) -> list[SiteTerm]:
    bonded.allow("bond", "angle", "dihedral")
    _require_distinct([group.child("name") for group in bonded.children])
    terms: dict[tuple[int, ...], SiteTerm] = {}
    for group in bonded.children:
        group.allow("name", "beads")
        family, listed = f"{group.tag}s", group.child("beads")
        width, names = ATOMS_IN_TERM[family], listed.words()
        for name in names:
            if name not in beads:
                raise listed.error(f"there is no <cg_bead> named {name}. {spelling(name, beads)}")
        if len(names) % width:
            raise listed.error(f"each {group.tag} takes {width} beads, but {len(names)} are listed. Complete the last.")
        for start in range(0, len(names), width):
            members = names[start : start + width]
            sites = tuple(map(beads.index, members))
            if len(set(sites)) < width or min(sites, sites[::-1]) in terms:
                raise listed.error(
                    f"the {group.tag} {' '.join(members)} repeats a bead, or is listed twice. Remove it."
                )
            terms[min(sites, sites[::-1])] = SiteTerm(family, type_name(group.child("name").name()), sites)
    return list(terms.values())
