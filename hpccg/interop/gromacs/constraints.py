"""What an .mdp does to a molecule: it holds bonds and angles fixed, and moves mass to the hydrogens."""

import math
from collections.abc import Sequence

from hpccg.interop.gromacs.functions import CONSTRAINT, TIE
from hpccg.interop.gromacs.molecule import Molecule, Pair, Term, pair_of

CHOICES = ("none", "h-bonds", "all-bonds", "h-angles", "all-angles")


def _hydrogens(molecule: Molecule, term: Term) -> int:
    """GROMACS goes by the first letter of the atom's name."""
    return sum(molecule.atoms[atom].name[0] in "Hh" for atom in term.atoms)


def _holds_angle(molecule: Molecule, angle: Term, choice: str) -> bool:
    if choice != "h-angles":
        return choice == "all-angles"
    hydrogens = _hydrogens(molecule, angle)
    return hydrogens > 1 or (hydrogens == 1 and molecule.atoms[angle.atoms[1]].name[0] in "Oo")


def _held_angle(angle: Term, lengths: dict[Pair, float]) -> Term:
    """The distance between its ends; or the angle itself, if its sides have no known lengths."""
    i, j, k = angle.atoms
    a, b = lengths.get(pair_of(i, j)), lengths.get(pair_of(j, k))
    if not (a and b and angle.numbers):
        return angle
    across = math.sqrt(max(a * a + b * b - 2 * a * b * math.cos(math.radians(angle.numbers[0])), 0.0))
    return Term(angle.place, "constraints", TIE, (i, k), (across,))


def hold(molecule: Molecule, choice: str) -> None:
    """Turn the terms that `constraints` takes into constraints. The exclusions stay as they were."""
    if choice == "none":
        return
    lengths = {
        pair_of(*term.atoms): term.numbers[0] for term in molecule.terms if term.function.excludes and term.numbers
    }
    for k, term in enumerate(molecule.terms):
        if not term.function.may_be_held:
            continue
        if term.directive == "bonds" and (choice != "h-bonds" or _hydrogens(molecule, term)):
            length = term.numbers and term.numbers[:1]
            molecule.terms[k] = Term(term.place, "constraints", CONSTRAINT, term.atoms, length)
        elif term.directive == "angles" and _holds_angle(molecule, term, choice):
            molecule.terms[k] = _held_angle(term, lengths)


def repartition_masses(molecules: Sequence[Molecule], factor: float) -> None:
    """Raise the light atoms to `factor` times the lightest, at the cost of those that they are bound to."""
    least = factor * min((atom.mass for molecule in molecules for atom in molecule.atoms if atom.mass > 0), default=0.0)
    for molecule in molecules:
        bonds = [term.atoms for term in molecule.terms if term.function.excludes]
        bonds += [
            (term.atoms[0], term.atoms[k]) for term in molecule.terms if term.directive == "settles" for k in (1, 2)
        ]
        partners: dict[int, set[int]] = {}
        for a, b in bonds:
            partners.setdefault(a, set()).add(b)
            partners.setdefault(b, set()).add(a)
        atoms = molecule.atoms
        for light, atom in enumerate(atoms):
            if not 0 < atom.mass < least or light not in partners:
                continue
            heavy = min(partners[light])
            left = atoms[heavy].mass - (least - atom.mass)
            if len(partners[light]) > 1 or left < least:
                raise atom.place.error(
                    f"mass-repartition-factor cannot make {atom.name} heavier, since it has several bonds or its "
                    "partner is too light. Lower the factor."
                )
            atoms[light], atoms[heavy] = atom._replace(mass=least), atoms[heavy]._replace(mass=left)
