"""Virtual sites: the numbers that grompp finds for them, the terms that it drops, and their lines in a case."""

import math
from collections.abc import Sequence

import numpy as np

from hpccg.interop.gromacs.functions import CONNECTION
from hpccg.interop.gromacs.molecule import Molecule, Pair, Term, pair_of
from hpccg.interop.gromacs.parameters import Numbers
from hpccg.interop.gromacs.units import LENGTH
from hpccg.interop.importing.notes import Notes

_AT_FIXED_DISTANCE = ("3fd", "3fad", "4fd", "4fdn")
_DROPPED_DIHEDRALS = ("proper dihedral", "multiple dihedral", "harmonic improper")


def _shape(site: Term) -> str:
    """Such as "3out"."""
    return site.function.name.split()[-1]


class _Geometry:
    """The equilibrium lengths and angles of a molecule, which put a site where its hydrogen would be."""

    def __init__(self, molecule: Molecule) -> None:
        self._molecule = molecule
        self._values: dict[tuple[int, ...], float] = {}
        for term in molecule.terms:
            if term.numbers and (term.function.may_be_held or term.directive == "constraints"):
                self._values.setdefault(min(term.atoms, term.atoms[::-1]), term.numbers[0])

    def _length(self, *atoms: int) -> float:
        return self._values[min(atoms, atoms[::-1])]

    def _angle(self, *atoms: int) -> float:
        return math.radians(self._length(*atoms))

    def numbers(self, site: Term) -> Numbers:
        """Raises KeyError if a length or an angle is missing, or if grompp has no rule for the site."""
        own, i, *others = site.atoms
        shape, names = _shape(site), [self._molecule.atoms[atom].kind.name.upper() for atom in others]
        sign = -1.0 if site.function.name.startswith("mirrored") else 1.0
        if shape in ("3", "3out") and all(name.startswith(("MNH", "MCH3")) for name in names):
            return self._in_rotor(site, sign)
        distance = self._length(own, i)
        if shape == "3fad":
            return sign * self._length(own, i, others[0]), distance
        lengths = np.array([self._length(i, other) for other in others])
        angles = np.array([self._angle(own, i, other) for other in others])
        if shape == "3fd":
            heights = lengths * np.sin(angles)
            return heights[0] / heights.sum(), -distance
        if shape == "4fdn":
            depths = lengths * np.cos(angles)
            return depths[0] / depths[1], depths[0] / depths[2], distance
        if shape != "3out":
            raise KeyError(shape)
        between = self._angle(others[0], i, others[1])
        overlaps = np.array([[1.0, math.cos(between)], [math.cos(between), 1.0]])
        along = np.linalg.solve(overlaps, distance * np.cos(angles))
        above = math.sqrt(distance**2 - along @ overlaps @ along)
        return *(along / lengths), -sign * above / (lengths.prod() * math.sin(between))

    def _in_rotor(self, site: Term, sign: float) -> Numbers:
        """For a group such as CH3 that is built from its anchor and two dummy masses. Its centre follows those."""
        own, anchor, first, second = site.atoms
        centre = max(first, second) + 1
        half = 0.5 * self._length(first, second)
        reach = math.sqrt(self._length(anchor, first) ** 2 - half**2)
        along, radius = self._length(anchor, centre), 0.0
        if own != centre:
            bond, angle = self._length(centre, own), self._angle(anchor, centre, own)
            along, radius = along - bond * math.cos(angle), bond * math.sin(angle)
        turn = 0.0 if _shape(site) == "3" else math.radians(120)
        across, above = radius * math.cos(turn), radius * math.sin(turn)
        a, b = 0.5 * (along / reach + across / half), 0.5 * (along / reach - across / half)
        return (a, b) if _shape(site) == "3" else (a, b, sign * above / (2 * reach * half))


def _is_constant(term: Term, sites: dict[int, Term], held: set[Pair]) -> bool:
    """Whether grompp takes the term for a constant: its sites have the same parents, and it has no other atoms."""
    own = [sites[atom] for atom in term.atoms if atom in sites and _shape(sites[atom]) != "n"]
    if not own:
        return False
    parents, real = own[0].atoms[1:], {atom for atom in term.atoms if atom not in sites}
    if term.directive == "dihedrals":
        alike = [site for site in own if len(site.atoms) == len(own[0].atoms)]
        is_within = all(set(site.atoms[1:]) == set(parents) for site in alike) and real <= set(parents)
        return is_within and term.function.name in _DROPPED_DIHEDRALS
    if not (term.function.may_be_held or term.directive == "constraints"):
        return False
    fixed = _AT_FIXED_DISTANCE if len(term.atoms) == 2 else ("3fad",)
    keeps_distance = _shape(own[0]) in fixed or (_shape(own[0]) == "3out" and term.directive == "constraints")
    if len(term.atoms) == 2 and real == {parents[0]} and keeps_distance:
        return True
    if any(set(site.atoms[1:]) != set(parents) for site in own) or not real <= set(parents):
        return False
    if all(_shape(site) in fixed for site in own) and real <= set(parents[:2]):
        return True
    return all(pair_of(a, b) in held for a, b in zip(parents, (*parents[1:], parents[0]), strict=True))


def complete_sites(molecule: Molecule, notes: Notes) -> None:
    """Find the numbers that sites lack, and drop the terms that they make constant, as grompp does."""
    if not molecule.sites:
        return
    geometry = _Geometry(molecule)
    for atom, site in molecule.sites.items():
        if _shape(site) == "4fd":
            notes.refuse(site.place, "function 1 of [ virtual_sites4 ]", "it is unstable. Use function 2.")
        elif site.numbers is None:
            try:
                with np.errstate(all="raise"):
                    molecule.sites[atom] = site._replace(numbers=tuple(map(float, geometry.numbers(site))))
            except (KeyError, ValueError, ArithmeticError):
                raise site.place.error(
                    "the bonds and angles do not say where this virtual site is. Give its numbers after the function."
                ) from None
    held = {pair_of(*term.atoms) for term in molecule.terms if term.directive == "constraints"}
    kept = []
    for term in molecule.terms:
        if not _is_constant(term, molecule.sites, held):
            kept.append(term)
        elif term.function.excludes:
            kept.append(Term(term.place, "bonds", CONNECTION, term.atoms, ()))
    molecule.terms = kept


def _in_case(site: Term) -> tuple[str, Sequence[float]]:
    """The kind and the numbers of a line of `system.massless`."""
    shape, numbers = _shape(site), site.numbers or ()
    if shape == "n":
        return "average", numbers
    if shape in ("1", "2", "3"):
        return "average", (1 - sum(numbers), *numbers)
    return shape, (*numbers[:-1], numbers[-1] / LENGTH if shape == "3out" else numbers[-1] * LENGTH)


def site_lines(molecule: Molecule, first_id: int) -> list[str]:
    lines = []
    for site in molecule.sites.values():
        kind, numbers = _in_case(site)
        ids = " ".join(str(first_id + atom) for atom in site.atoms)
        lines.append(f"{kind} {ids} : {' '.join(f'{number:.12g}' for number in numbers)}")
    return lines
