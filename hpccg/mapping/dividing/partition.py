"""A partition of a molecule that keeps its symmetry, rings and constraints whole.

After Chakraborty, Xu and White, J. Chem. Phys. 149, 134106 (2018).
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from hpccg.mapping.dividing.graph import (
    Bond,
    MoleculeGraph,
    Neighbours,
    breadth_first,
    neighbours_of,
    pieces_of,
    refined_colours,
    tree_centres,
)

HEAVIEST_HYDROGEN = 4.5  # in g/mol, which allows for deuterium and for repartitioned masses
LARGEST_RING = 8
MOST_CLASSES = 12  # of bonds in a molecule with a larger ring, up to which every choice of cuts is tried

Cost = tuple[int, int]  # the sum of (heavy atoms in a site - target)², and then the number of sites


class Units(NamedTuple):
    """The graph of the groups of atoms that are never cut. `weights` count their heavy atoms."""

    atoms: list[list[int]]
    weights: list[int]
    colours: list[int]
    neighbours: Neighbours


def partition(graph: MoleculeGraph, target: int, has_hydrogens: bool) -> list[list[int]]:
    """The atoms of each site. Bonds that are alike are all cut or all kept, and the `Cost` is the least."""
    units = _units(graph, has_hydrogens)
    kept: list[Bond] = []
    for piece in pieces_of(units.neighbours):
        links = [(one, other) for one in piece for other in units.neighbours[one] if one < other]
        is_tree = len(links) < len(piece)
        kept += _kept_in_tree(units, piece[0], target) if is_tree else _kept_in_ring(units, links, target)
    sites = pieces_of(neighbours_of(len(units.atoms), kept))
    return [sorted(atom for unit in site for atom in units.atoms[unit]) for site in sites]


def light_atoms(graph: MoleculeGraph, has_hydrogens: bool) -> list[bool]:
    """For each atom, whether it is a hydrogen or is massless."""
    return [
        graph.massless[atom] or (has_hydrogens and 0 < graph.masses[atom] < HEAVIEST_HYDROGEN)
        for atom in range(graph.size)
    ]


def _units(graph: MoleculeGraph, has_hydrogens: bool) -> Units:
    is_light = light_atoms(graph, has_hydrogens)
    bonds = graph.inner_bonds(range(graph.size))
    whole = [bond for bond in bonds if is_light[bond[0]] or is_light[bond[1]] or _is_in_ring(bond, graph.neighbours)]
    atoms = pieces_of(neighbours_of(graph.size, [*whole, *graph.rigid]))
    unit_of = {atom: unit for unit, members in enumerate(atoms) for atom in members}
    links = {(min(ends), max(ends)) for bond in bonds if len(ends := {unit_of[atom] for atom in bond}) == 2}
    neighbours = neighbours_of(len(atoms), sorted(links))
    colours = refined_colours([sum(graph.colours[atom] for atom in members) % 2**64 for members in atoms], neighbours)
    return Units(atoms, [sum(not is_light[atom] for atom in members) for members in atoms], colours, neighbours)


def _is_in_ring(bond: Bond, neighbours: Neighbours) -> bool:
    """Whether a path of fewer than `LARGEST_RING` other bonds joins its ends."""
    start, end = bond
    front = set(neighbours[start]) - {end}
    seen = front | {start}
    for _ in range(LARGEST_RING - 2):
        front = {other for atom in front for other in neighbours[atom]} - seen
        if end in front:
            return True
        seen |= front
    return False


class _Choice(NamedTuple):
    """The best cuts below a unit for one weight of its own site, which is not yet in the `cost`.

    `joined` gives, for each colour of child that stays in the site, the weight that such a child brings.
    """

    cost: Cost
    joined: dict[int, int]


def _plus(cost: Cost, other: Cost, times: int = 1) -> Cost:
    return cost[0] + times * other[0], cost[1] + times * other[1]


def _closed(choices: dict[int, _Choice], target: int) -> tuple[Cost, int]:
    """The least cost if the unit's site ends at it, and the weight of that site."""
    return min((_plus(choice.cost, ((weight - target) ** 2, 1)), weight) for weight, choice in choices.items())


def _choices(
    weight: int, children: Counter[int], below: dict[int, dict[int, _Choice]], target: int
) -> dict[int, _Choice]:
    """For a unit of this weight, whose children are counted by colour."""
    found = {weight: _Choice((0, 0), {})}
    for colour, count in sorted(children.items()):
        cost_of_cut = _closed(below[colour], target)[0]
        grown: dict[int, _Choice] = {}
        for total, choice in sorted(found.items()):
            options = [(total, _Choice(_plus(choice.cost, cost_of_cut, count), choice.joined))]
            for more, child in sorted(below[colour].items()):
                joined = _Choice(_plus(choice.cost, child.cost, count), choice.joined | {colour: more})
                options.append((total + count * more, joined))
            for new_total, option in options:
                if new_total not in grown or option.cost < grown[new_total].cost:
                    grown[new_total] = option
        found = {total: grown[total] for total in sorted(grown)[: 4 * target]}  # heavier sites are never the best
    return found


def _kept_in_tree(units: Units, unit: int, target: int) -> list[Bond]:
    """By dynamic programming from the leaves to the centre. Units of one colour make the same choice."""
    colours = units.colours
    centres = sorted(tree_centres(unit, units.neighbours), key=colours.__getitem__)
    are_twins = len(centres) == 2 and colours[centres[0]] == colours[centres[1]]
    roots = centres if are_twins else centres[:1]
    order, parent = breadth_first(roots[0], units.neighbours)
    children = {unit: [each for each in units.neighbours[unit] if each not in (parent[unit], *roots)] for unit in order}
    best: dict[int, dict[int, _Choice]] = {}
    for unit in reversed(order):
        if colours[unit] not in best:
            counted = Counter(colours[child] for child in children[unit])
            best[colours[unit]] = _choices(units.weights[unit], counted, best, target)
    kept: list[Bond] = []
    at_root = best[colours[roots[0]]]
    cost, weight = _closed(at_root, target)
    if are_twins:
        together = min((_plus(((2 * half - target) ** 2, 1), at_root[half].cost, 2), half) for half in at_root)
        if together[0] < _plus(cost, cost):
            kept, weight = [(roots[0], roots[1])], together[1]
    weights = dict.fromkeys(roots, weight)
    for unit in order:
        joined = best[colours[unit]][weights[unit]].joined
        for child in children[unit]:
            if colours[child] in joined:
                kept.append((unit, child))
            weights[child] = joined.get(colours[child], _closed(best[colours[child]], target)[1])
    return kept


def _kept_in_ring(units: Units, links: list[Bond], target: int) -> list[Bond]:
    """For a graph with a large ring. With many classes of bond, the best is sought one class at a time."""
    by_class: dict[tuple[int, ...], list[Bond]] = {}
    for link in links:
        by_class.setdefault(tuple(sorted(units.colours[unit] for unit in link)), []).append(link)
    classes = [by_class[key] for key in sorted(by_class)]

    def kept(choice: Iterable[bool]) -> list[Bond]:
        return [link for members in itertools.compress(classes, choice) for link in members]

    def cost(choice: tuple[bool, ...]) -> Cost:
        sites = pieces_of(neighbours_of(len(units.atoms), kept(choice)))
        return sum((sum(units.weights[unit] for unit in site) - target) ** 2 for site in sites), len(sites)

    if len(classes) <= MOST_CLASSES:
        return kept(min(itertools.product((False, True), repeat=len(classes)), key=cost))
    return kept(_descend(len(classes), cost))


def _descend(count: int, cost: Callable[[tuple[bool, ...]], Cost]) -> tuple[bool, ...]:
    """From every bond cut, change one class at a time for as long as that lowers the cost."""
    choice, before = (False,) * count, None
    while choice != before:
        before = choice
        for k in range(count):
            choice = min(choice, (*choice[:k], not choice[k], *choice[k + 1 :]), key=cost)
    return choice
