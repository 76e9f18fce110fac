"""A type of molecule, with the parameters of all its terms looked up."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hpccg.interop.gromacs.functions import ATOMS, Function, function_of, parameters_of
from hpccg.interop.gromacs.parameters import WILDCARD, AtomType, ForceField, Numbers
from hpccg.interop.gromacs.preprocessor import Line, number_at, whole_at
from hpccg.interop.gromacs.topology import INACTIVE, UNSUPPORTED, Block, MoleculeType
from hpccg.interop.importing.notes import Notes, Place

AVERAGE = Function("site n", 0)
Pair = tuple[int, int]  # two atoms, the lower first


class Atom(NamedTuple):
    """`residue` counts from 0 within the molecule."""

    place: Place
    kind: AtomType
    residue: int
    residue_name: str
    name: str
    charge: float
    mass: float


class Term(NamedTuple):
    """Its atoms count from 0. `numbers` is None where the topology has none, which a virtual site may excuse.

    The numbers of a pair end in c6 and c12, those of a cmap are its grid, and those of an average are its weights.
    """

    place: Place
    directive: str
    function: Function
    atoms: tuple[int, ...]
    numbers: Numbers | None


@dataclass
class Molecule:
    name: str
    atoms: list[Atom] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    sites: dict[int, Term] = field(default_factory=dict)  # the virtual ones, by their atom
    exclusions: set[Pair] = field(default_factory=set)

    def bonded_names(self, atoms: Sequence[int]) -> tuple[str, ...]:
        return tuple(self.atoms[atom].kind.bonded_name for atom in atoms)


def pair_of(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)


def pairs_by_distance(bonds: Sequence[Sequence[int]], depth: int) -> list[set[Pair]]:
    """The pairs that are 1, 2, ... `depth` bonds apart by their shortest path. Empty sets at the end may be missing."""
    partners: dict[int, set[int]] = {}
    for a, b in bonds:
        partners.setdefault(a, set()).add(b)
        partners.setdefault(b, set()).add(a)
    found: list[set[Pair]] = []
    for atom in partners:
        reached, shell = {atom}, {atom}
        for distance in range(depth):
            shell = {other for each in shell for other in partners[each]} - reached
            if not shell:
                break
            reached |= shell
            if distance == len(found):
                found.append(set())
            found[distance].update((atom, other) for other in shell if atom < other)
    return found


class MoleculeReader:
    """Give it the types of molecule in the order of the topology, on which the order of LEaP depends."""

    def __init__(self, force_field: ForceField, notes: Notes) -> None:
        self._force_field, self._notes = force_field, notes
        self._impropers: set[tuple[Function, tuple[str, ...]]] = set()

    def read(self, kind: MoleculeType) -> Molecule:
        molecule = Molecule(kind.name)
        self._read_atoms(
            molecule, [line for block in kind.blocks if block.directive == "atoms" for line in block.lines]
        )
        if not molecule.atoms:
            raise kind.place.error(f"the molecule {kind.name} has no [ atoms ]")
        self.read_terms(molecule, kind.blocks)
        bonds = [term.atoms for term in molecule.terms if term.function.excludes]
        molecule.exclusions.update(*pairs_by_distance(bonds, kind.excluded_bonds))
        return molecule

    def _read_atoms(self, molecule: Molecule, lines: list[Line]) -> None:
        residue, last = -1, [""]
        for line in lines:
            words = line.words(6, "the number, type, residue number, residue, name and charge group of an atom")
            if whole_at(line.place, words[0], "the number of an atom") != len(molecule.atoms) + 1:
                raise line.error(f"the atoms must be numbered 1, 2, ..., so this one must be {len(molecule.atoms) + 1}")
            whole_at(line.place, words[5], "the charge group")
            kind = self._force_field.atom_type(line.place, words[1])
            if kind.particle not in "AVD":
                self._notes.refuse(
                    kind.place, f"the particle type {kind.particle} of {kind.name}", "there are no shells"
                )
            charge = number_at(line.place, words[6], "the charge") if len(words) > 6 else kind.charge
            mass = number_at(line.place, words[7], "the mass") if len(words) > 7 else kind.mass
            if words[2:4] != last:
                residue, last = residue + 1, words[2:4]
            molecule.atoms.append(Atom(line.place, kind, residue, words[3], words[4], charge, mass))

    def read_terms(self, molecule: Molecule, blocks: Sequence[Block]) -> None:
        for block in blocks:
            if block.directive == "atoms" or not block.lines:
                continue
            if block.directive in UNSUPPORTED:
                self._notes.refuse(block.place, f"[ {block.directive} ]")
            elif block.directive in INACTIVE:
                self._notes.leave_out(block.place, f"[ {block.directive} ]", "the .mdp does not turn them on")
            elif block.directive == "exclusions":
                for line in block.lines:
                    first, *others = _atoms(molecule, line, line.text.split())
                    molecule.exclusions.update(pair_of(first, other) for other in others if other != first)
            elif block.directive == "virtual_sitesn":
                for line in block.lines:
                    _add_site(molecule, _average(molecule, line))
            else:
                for line in block.lines:
                    self._read_term(molecule, block, line)

    def _read_term(self, molecule: Molecule, block: Block, line: Line) -> None:
        directive, count = block.directive, ATOMS[block.directive]
        words = line.words(count, f"{count} atoms and the function")
        atoms = _atoms(molecule, line, words[:count])
        if len(set(atoms)) < count:
            raise line.error("this line names an atom twice")
        function = function_of(line, directive, "".join(words[count : count + 1]) or "1")
        given = (
            parameters_of(line, function, words[count + 1 :]) if _has_numbers(function, words[count + 1 :]) else None
        )
        if directive.startswith("virtual_sites"):
            numbers = given if function.parameters else ()
            _add_site(molecule, Term(line.place, directive, function, atoms, numbers))
            return
        if directive == "settles":
            atoms = _atoms(molecule, line, [str(atoms[0] + k) for k in (1, 2, 3)])
        if directive in ("pairs", "pairs_nb"):
            found = self._pair_numbers(molecule, line, function, atoms, given)
        elif directive == "cmap":
            residues = [molecule.atoms[atom].residue_name for atom in atoms]
            cmap = self._force_field.cmap(molecule.bonded_names(atoms), residues)
            found = [cmap.energies] if cmap else []
        elif given is not None or not function.parameters:
            found = [given or ()]
        else:
            found = self._force_field.terms(function, molecule.bonded_names(atoms))
        if block.is_in_leap_order and function.name.endswith("improper"):
            atoms = self._in_leap_order(molecule, function, atoms)
        term = Term(line.place, directive, function, atoms, None)
        molecule.terms += [term._replace(numbers=numbers) for numbers in found] or [term]

    def _pair_numbers(
        self, molecule: Molecule, line: Line, function: Function, atoms: tuple[int, ...], given: Numbers | None
    ) -> list[Numbers]:
        """The factor of the Coulomb force, the two charges, c6 and c12."""
        first, second = (molecule.atoms[atom] for atom in atoms)
        usual = (self._force_field.rules.coulomb_scale, first.charge, second.charge)
        if given is None:
            dispersion = self._force_field.pair(first.kind, second.kind)
            return [(*usual, *dispersion)] if dispersion and function.name != "non-bonded pair" else []
        coulomb = {"pair": usual, "pair with charges": given[:3], "non-bonded pair": (1.0, *given[:2])}[function.name]
        return [(*coulomb, *self._force_field.dispersion(line.place, given[-2:]))]

    def _in_leap_order(self, molecule: Molecule, function: Function, atoms: tuple[int, ...]) -> tuple[int, ...]:
        """The atoms around the third are sorted by their types, but in the first improper of each type."""
        fitting = self._force_field.fitting_names(function, molecule.bonded_names(atoms))
        if fitting is None:
            return atoms
        names = tuple("" if name == WILDCARD else name for name in fitting)
        if names > names[::-1]:
            names, atoms = names[::-1], atoms[::-1]
        if (function, names) not in self._impropers:
            self._impropers.add((function, names))
            return atoms
        first, second, last = (atoms[k] for k in sorted((0, 1, 3), key=lambda k: (names[k], atoms[k])))
        return first, second, atoms[2], last


def _has_numbers(function: Function, words: Sequence[str]) -> bool:
    return bool(words) and function.parameters > 0


def _atoms(molecule: Molecule, line: Line, words: Sequence[str]) -> tuple[int, ...]:
    atoms = tuple(whole_at(line.place, word, "the number of an atom") - 1 for word in words)
    for atom in atoms:
        if not 0 <= atom < len(molecule.atoms):
            raise line.error(
                f"there is no atom {atom + 1}, since {molecule.name} has {len(molecule.atoms)}. "
                "Is this directive, or its #include, under the right [ moleculetype ]?"
            )
    return atoms


def _average(molecule: Molecule, line: Line) -> Term:
    """A line of [ virtual_sitesn ]: a centre of geometry, of mass or of given weights."""
    site, function, *rest = line.words(3, "the site, the function and the atoms that make it")
    if function not in ("1", "2", "3"):
        raise line.error(f"[ virtual_sitesn ] has no function {function}. Those of GROMACS are 1, 2, 3.")
    parents = _atoms(molecule, line, rest[::2] if function == "3" else rest)
    if function == "3":
        weights = [number_at(line.place, word, "a weight") for word in rest[1::2]]
    else:
        weights = [molecule.atoms[atom].mass if function == "2" else 1.0 for atom in parents]
    if len(weights) != len(parents) or not sum(weights):
        raise line.error("each atom of the site needs a weight, and they cannot add up to 0")
    return Term(line.place, "virtual_sitesn", AVERAGE, (*_atoms(molecule, line, [site]), *parents), tuple(weights))


def _add_site(molecule: Molecule, site: Term) -> None:
    if site.atoms[0] in molecule.sites or site.atoms[0] in site.atoms[1:]:
        raise site.place.error(f"the virtual site {site.atoms[0] + 1} is built twice, or from itself")
    molecule.sites[site.atoms[0]] = site
