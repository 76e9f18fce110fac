"""A force field: the directives of a topology that come before its molecules."""

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hpccg.errors import suggest
from hpccg.interop.gromacs.functions import ATOMS, Function, function_of, parameters_of
from hpccg.interop.gromacs.preprocessor import Line, number_at, whole_at
from hpccg.interop.importing.notes import Notes, Place

WILDCARD = "X"
Numbers = tuple[float, ...]


class Dispersion(NamedTuple):
    """U = c12 / r¹² - c6 / r⁶, in kJ/mol and nm."""

    c6: float
    c12: float


class AtomType(NamedTuple):
    """`lennard_jones` is c6 and c12 under combination rule 1, and else sigma and epsilon."""

    place: Place
    name: str
    bonded_name: str
    mass: float
    charge: float
    particle: str
    lennard_jones: Numbers


@dataclass
class Defaults:
    rule: int
    generates_pairs: bool = False
    pair_scale: float = 1.0
    coulomb_scale: float = 1.0


class Cmap(NamedTuple):
    """The energies on a square grid of phi and psi from -180 degrees, with psi running fastest."""

    names: tuple[str, ...]
    energies: Numbers


class _Entry(NamedTuple):
    order: int
    names: tuple[str, ...]
    terms: list[Numbers]


def _is_letter(words: Sequence[str], index: int) -> bool:
    return index < len(words) and len(words[index]) == 1 and words[index].isalpha()


def _either_way(names: Sequence[str]) -> tuple[str, ...]:
    return min(tuple(names), tuple(reversed(names)))


class ForceField:
    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self.defaults: Defaults | None = None
        self.atom_types: dict[str, AtomType] = {}
        self._overrides: dict[str, dict[tuple[str, ...], Numbers]] = {"nonbond_params": {}, "pairtypes": {}}
        self._tables: dict[str, dict[tuple[str, ...], _Entry]] = {}
        self._cmaps: list[Cmap] = []
        self._last_dihedral: tuple[str, ...] = ()
        self._found: dict[tuple[str, tuple[str, ...]], _Entry | None] = {}

    def read_defaults(self, line: Line) -> None:
        if self.defaults:
            raise line.error("[ defaults ] is given twice, as when two force fields are included. Remove one.")
        words = line.words(2, "the non-bonded function and the combination rule")
        function = {"lj": "1", "buckingham": "2"}.get(words[0].lower(), words[0])
        rule = {"geometric": "1", "arithmetic": "2", "geomsigeps": "3"}.get(words[1].lower(), words[1])
        if function != "1":
            self._notes.refuse(line.place, f"nbfunc {words[0]}", "only Lennard-Jones is supported, as in GROMACS 2020")
        if rule not in ("1", "2", "3"):
            raise line.error(f"the combination rule must be 1, 2 or 3, not {words[1]!r}")
        generates = "".join(words[2:3]).lower()[:1]
        if generates not in ("", "y", "n"):
            raise line.error(f"gen-pairs must be yes or no, not {words[2]!r}")
        numbers = [number_at(line.place, word, "each of fudgeLJ, fudgeQQ and N") for word in words[3:6]]
        if numbers[2:] not in ([], [12]):
            self._notes.refuse(line.place, f"the repulsion power {words[5]}", "only 12 is supported")
        self.defaults = Defaults(int(rule), generates == "y", *numbers[:2])

    def read_atom_type(self, line: Line) -> None:
        """The bonded type and the atomic number may be missing. The place of the particle's letter tells."""
        expected = "a name, a mass, a charge, a particle type such as A, and two Lennard-Jones parameters"
        words = line.words(6, expected)
        letter = next((k for k in (5, 3, 4) if _is_letter(words, k)), len(words))
        line.words(letter + 3, expected)
        has_bonded_name = letter == 5 or (letter == 4 and words[1][0].isalpha())
        mass, charge = (number_at(line.place, word, "a mass or a charge") for word in words[letter - 2 : letter])
        self.atom_types[words[0]] = AtomType(
            line.place,
            words[0],
            words[1] if has_bonded_name else words[0],
            mass,
            charge,
            words[letter].upper(),
            tuple(number_at(line.place, word, "a Lennard-Jones parameter") for word in words[letter + 1 : letter + 3]),
        )

    def atom_type(self, place: Place, name: str) -> AtomType:
        if name not in self.atom_types:
            hint = suggest(name[:80], self.atom_types)
            cure = hint if hint.startswith("Did") else "Add it there, or include the force field that has it."
            raise place.error(f"the atom type {name!r} is not in [ atomtypes ]. {cure}")
        return self.atom_types[name]

    def read_override(self, directive: str, line: Line) -> None:
        """A line of [ nonbond_params ] or [ pairtypes ]."""
        words = line.words(5, "two atom types, the function and two parameters")
        if whole_at(line.place, words[2], "the function") != 1:
            self._notes.refuse(line.place, f"function {words[2]} of [ {directive} ]", "only function 1 is supported")
        names = [self.atom_type(line.place, name).name for name in words[:2]]
        numbers = tuple(number_at(line.place, word, "a Lennard-Jones parameter") for word in words[3:5])
        self._overrides[directive][_either_way(names)] = numbers

    def read_term_type(self, directive: str, line: Line) -> None:
        """A line of the types of "bonds", "angles", "dihedrals" or "constraints"."""
        count, words = ATOMS[directive], line.text.split()
        if directive == "dihedrals" and len(words) > 2 and len(words[2]) == 1 and words[2].isdigit():
            a, b, *rest = words  # the outer two of a harmonic improper, and else the inner two
            words = [a, WILDCARD, WILDCARD, b, *rest] if rest[0] == "2" else [WILDCARD, a, b, WILDCARD, *rest]
        if len(words) <= count:
            raise line.error(f"expected {count} atom types, the function and its parameters")
        names, function = tuple(words[:count]), function_of(line, directive, words[count])
        numbers = parameters_of(line, function, words[count + 1 :])
        table = self._tables.setdefault(function.table or function.name, {})
        entry = table.setdefault(_either_way(names), _Entry(len(table), names, []))
        if function.name != "multiple dihedral":
            if function.name == "linear angle" and names != entry.names:
                numbers = (1 - numbers[0], numbers[1])
            entry.terms[:] = [numbers]
        elif numbers not in entry.terms:
            if entry.terms and names != self._last_dihedral:
                raise line.error(
                    f"the dihedral type {' '.join(names)} was given before, with other parameters. "
                    "The terms of function 9 must be on lines that follow each other."
                )
            entry.terms.append(numbers)
        if directive == "dihedrals":
            self._last_dihedral = names

    def read_cmap_type(self, line: Line) -> None:
        words = line.words(9, "five atom types, the function, the size of the grid twice, and its energies")
        function_of(line, "cmap", words[5])
        rows, columns = (whole_at(line.place, word, "the size of the grid") for word in words[6:8])
        if rows != columns or rows < 4 or len(words) - 8 != rows * columns:
            raise line.error(
                f"a grid of {rows} by {columns} must be square and have {rows * columns} energies, "
                f"but it has {len(words) - 8}. Each of its lines but the last must end in a backslash."
            )
        energies = tuple(number_at(line.place, word, "an energy") for word in words[8:])
        self._cmaps.append(Cmap(tuple(words[:5]), energies))

    def cmap(self, names: Sequence[str], residues: Sequence[str]) -> Cmap | None:
        """A map may be for one residue, as in N-GLY, or say that it is for all, as in N-*."""
        spellings = [(name, f"{name}-*", f"{name}-{residue}") for name, residue in zip(names, residues, strict=True)]
        return next((cmap for cmap in self._cmaps if all(map(operator.contains, spellings, cmap.names))), None)

    def _entry(self, function: Function, names: tuple[str, ...]) -> _Entry | None:
        """Of the dihedral types that fit, the first with the fewest wildcards."""
        key = (function.table or function.name, names)
        if key not in self._found:
            table = self._tables.get(key[0], {})
            patterns = itertools.product(*((name, WILDCARD) for name in names)) if len(names) == 4 else [names]
            fitting = filter(None, (table.get(_either_way(pattern)) for pattern in patterns))
            self._found[key] = min(fitting, key=lambda entry: (entry.names.count(WILDCARD), entry.order), default=None)
        return self._found[key]

    def terms(self, function: Function, names: tuple[str, ...]) -> list[Numbers]:
        """The parameters for these bonded types: of several terms for a multiple dihedral, and of none if unknown."""
        entry = self._entry(function, names)
        if entry and function.name == "linear angle" and names != entry.names:
            return [(1 - share, stiffness) for share, stiffness in entry.terms]
        return entry.terms if entry else []

    def fitting_names(self, function: Function, names: tuple[str, ...]) -> tuple[str, ...] | None:
        """The names of the dihedral type that fits, with its wildcards, in the direction of these."""
        entry = self._entry(function, names)
        if entry is None:
            return None
        is_forward = all(name in (given, WILDCARD) for name, given in zip(entry.names, names, strict=True))
        return entry.names if is_forward else entry.names[::-1]

    @property
    def rules(self) -> Defaults:
        assert self.defaults
        return self.defaults

    def dispersion(self, place: Place, numbers: Numbers) -> Dispersion:
        """From two numbers as the combination rule has them. A negative sigma means no attraction."""
        if self.rules.rule == 1:
            return Dispersion(*numbers)
        sigma, epsilon = numbers
        if abs(sigma) > 1e3:
            raise place.error(f"sigma is in nm under combination rule {self.rules.rule}, so it cannot be {sigma:g}")
        return Dispersion(0.0 if sigma < 0 else 4 * epsilon * sigma**6, 4 * epsilon * sigma**12)

    def is_overridden(self, a: AtomType, b: AtomType) -> bool:
        return _either_way([a.name, b.name]) in self._overrides["nonbond_params"]

    def between(self, a: AtomType, b: AtomType) -> Dispersion:
        """The Lennard-Jones force between two atoms that are not excluded."""
        return self.dispersion(a.place, self.numbers_between(a, b))

    def numbers_between(self, a: AtomType, b: AtomType) -> Numbers:
        """The two numbers of that force, as the combination rule has them."""
        if self.is_overridden(a, b):
            return self._overrides["nonbond_params"][_either_way([a.name, b.name])]
        (first_a, second_a), (first_b, second_b) = a.lennard_jones, b.lennard_jones
        for each in (a, b):
            if each.lennard_jones[1] < 0 or (self.rules.rule == 1 and each.lennard_jones[0] < 0):
                raise each.place.error(f"the type {each.name} has a negative parameter, which cannot be combined")
        first = math.sqrt(abs(first_a * first_b))
        if self.rules.rule == 2:
            first = 0.5 * (abs(first_a) + abs(first_b))
        if first_a < 0 or first_b < 0:
            first = -first
        return first, math.sqrt(second_a * second_b)

    def pair(self, a: AtomType, b: AtomType) -> Dispersion | None:
        """The Lennard-Jones force of an entry of [ pairs ] that gives none itself."""
        if given := self._overrides["pairtypes"].get(_either_way([a.name, b.name])):
            return self.dispersion(a.place, given)
        if not self.rules.generates_pairs:
            return None
        return Dispersion(*(self.rules.pair_scale * each for each in self.between(a, b)))
