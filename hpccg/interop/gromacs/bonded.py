"""Gather the terms of molecules into the types, the forces and the constraints of a case."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from hpccg.interop.gromacs.functions import CONSTRAINT, TIE
from hpccg.interop.gromacs.molecule import Molecule, Pair, Term, pair_of
from hpccg.interop.gromacs.parameters import Numbers
from hpccg.interop.gromacs.styles import OPTIONS, STYLES, Style
from hpccg.interop.gromacs.units import ENERGY, LENGTH, STIFFNESS
from hpccg.interop.importing.notes import Notes
from hpccg.interop.importing.setup import ForceTable, Table
from hpccg.interop.importing.types import TypeNames

# The axes along which the distance of a flat-bottomed restraint is taken, by its geometry.
_RESTRAINED_AXES = {1: "xyz", 2: "xy", 3: "x", 4: "y", 5: "z", 6: "yz", 7: "xz", 8: "xy"}


@dataclass
class Template:
    """One molecule's share of a case. Its atoms count from 0.

    Attributes:
        rows: by family, the type and the atoms of each term.
        ties: the distances that are held and are no bonds.
        restraints: the atom, and its kx, ky, kz and radius.
    """

    rows: dict[str, list[tuple[int, ...]]] = field(default_factory=dict)
    ties: dict[Pair, float] = field(default_factory=dict)
    restraints: list[tuple[int, Numbers]] = field(default_factory=list)


def _restraint(term: Term, numbers: Numbers) -> Numbers:
    if term.function.name == "position restraint":
        return *(k / 2 * STIFFNESS for k in numbers), 0.0
    geometry, radius, k = numbers
    if geometry not in _RESTRAINED_AXES:
        raise term.place.error(f"the geometry of a flat-bottomed restraint is from 1 to 8, not {geometry:g}")
    return *(k / 2 * STIFFNESS if axis in _RESTRAINED_AXES[int(geometry)] else 0.0 for axis in "xyz"), radius * LENGTH


def _summed(terms: list[Term]) -> list[Term]:
    """The periodic dihedrals of the same atoms as one term, and no dihedral that is zero everywhere."""
    kept: dict[Hashable, Term] = {}
    for k, term in enumerate(terms):
        style = STYLES.get(term.function.name)
        if not (style and term.numbers and term.directive == "dihedrals"):
            kept[k] = term
        elif not style.kind.startswith("periodic"):
            if any(term.numbers):
                kept[k] = term
        elif term.numbers[2] % 1:
            raise term.place.error(f"the multiplicity of this dihedral must be a whole number, not {term.numbers[2]:g}")
        elif term.numbers[1]:
            earlier = kept.get((style.kind, term.atoms))
            kept[style.kind, term.atoms] = term._replace(numbers=(earlier and earlier.numbers or ()) + term.numbers)
    return list(kept.values())


class BondedTerms:
    """Terms with the same numbers share a type, which is named after the atom types of the first of them."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self.types: dict[str, TypeNames] = {}
        self.held: dict[str, dict[str, float]] = {}  # the keys `bonds` and `angles` of the constraints
        self.pair_charges: dict[str, Table] = {}  # of the types of pair whose Coulomb force is not the usual one
        self._forces: dict[str, ForceTable] = {}

    def forces(self) -> list[ForceTable]:
        order = [style.kind for style in STYLES.values()] + ["listed-c6-c12"]
        return sorted(self._forces.values(), key=lambda force: order.index(force.kind))

    def template(self, molecule: Molecule) -> Template:
        self._molecule, self._template = molecule, Template()
        for term in _summed(molecule.terms):
            if term.numbers is None:
                self._refuse_without_numbers(term)
            else:
                self._add(term, term.numbers)
        bonded = {atom for row in self._template.rows.get("bonds", []) for atom in row[1:]}
        for atom, site in molecule.sites.items():
            if atom not in bonded:  # so that a mapping finds it in its molecule
                self._add_style(STYLES["connection"], (site.atoms[1], atom), ())
        return self._template

    def _refuse_without_numbers(self, term: Term) -> None:
        names = self._molecule.bonded_names(term.atoms)
        if term.directive == "pairs":
            names = tuple(self._molecule.atoms[atom].kind.name for atom in term.atoms)
        what = f"the {term.function.name} {' '.join(min(names, names[::-1]))}"
        self._notes.refuse(term.place, what, "it has no parameters. Give them on its line, or among the types.")

    def _add(self, term: Term, numbers: Numbers) -> None:
        name = term.function.name
        if name in STYLES:
            self._add_style(STYLES[name], term.atoms, numbers)
        elif term.directive in ("pairs", "pairs_nb"):
            self._add_pair(term, numbers)
        elif term.directive == "position_restraints":
            self._template.restraints.append((term.atoms[0], _restraint(term, numbers)))
        elif term.directive in ("constraints", "settles"):
            self._add_constraint(term, numbers)
        else:
            self._notes.refuse(term.place, f"the {name}")

    def _add_row(self, family: str, identity: Hashable, atoms: tuple[int, ...], suffix: str = "") -> str:
        """Returns the name of its type."""
        types = self.types.setdefault(family, TypeNames())
        index = types.index(identity, "-".join(self._molecule.bonded_names(atoms)) + suffix)
        self._template.rows.setdefault(family, []).append((index, *atoms))
        return types.names[index]

    def _coefficients(self, kind: str) -> dict[str, Table]:
        return self._forces.setdefault(kind, ForceTable(kind, dict(OPTIONS.get(kind, {})))).coefficients

    def _add_style(self, style: Style, atoms: tuple[int, ...], numbers: Numbers) -> None:
        name = self._add_row(style.family, (style.kind, numbers), atoms)
        if name not in self._coefficients(style.kind):
            self._coefficients(style.kind)[name] = style.coefficients(*numbers)

    def _add_pair(self, term: Term, numbers: Numbers) -> None:
        scale, first, second, c6, c12 = numbers
        product = None if term.function.name == "pair" else scale * first * second
        name = self._add_row("listed_pairs", (c6, c12, product), term.atoms)
        self._coefficients("listed-c6-c12")[name] = dispersion_entry(c6, c12)
        if product is not None:
            self.pair_charges[name] = {"charge_product": product}

    def _hold(self, family: str, atoms: tuple[int, ...], value: float) -> None:
        self.held.setdefault(family, {})[self._add_row(family, value, atoms)] = value

    def _add_constraint(self, term: Term, numbers: Numbers) -> None:
        if min(numbers) <= 0 or (term.directive == "settles" and numbers[1] >= 2 * numbers[0]):
            raise term.place.error("no atoms can be held at these distances")
        if not self._molecule.sites.keys().isdisjoint(term.atoms):
            raise term.place.error("a virtual site cannot be in a constraint. Make this a bond of function 5.")
        if term.function == CONSTRAINT:
            self._hold("bonds", term.atoms, numbers[0] * LENGTH)
        elif term.function == TIE:
            self._template.ties[pair_of(*term.atoms)] = numbers[0] * LENGTH
        else:
            (oxygen, first, second), (side, base) = term.atoms, numbers
            self._hold("bonds", (oxygen, first), side * LENGTH)
            self._hold("bonds", (oxygen, second), side * LENGTH)
            self._hold("angles", (first, oxygen, second), 2 * math.degrees(math.asin(base / (2 * side))))


def dispersion_entry(c6: float, c12: float) -> Table:
    return {"c6": c6 * ENERGY * LENGTH**6, "c12": c12 * ENERGY * LENGTH**12}
