"""Known forces as the LAMMPS styles that have the same formula."""

import copy
import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from hpccg.forces.base import Force
from hpccg.forces.coulomb import Coulomb
from hpccg.forces.pair import PairPotential
from hpccg.forces.styles.electrostatics import CutCoulomb
from hpccg.forces.styles.endings import Ending
from hpccg.forces.term import ParametrisedForce
from hpccg.model.files import Names
from hpccg.model.force_tables import has_table
from hpccg.system.system import System

Entry = dict[str, Any]
# What follows the type in each line of X_coeff: the style, and its numbers. None where LAMMPS cannot take the entry.
Lines = list[str] | None


def _words(entry: Entry, template: str) -> str:
    """The template, with the value of each coefficient that it names in braces. A list gives all its numbers."""
    texts = {name: " ".join(map(str, value)) if isinstance(value, list) else value for name, value in entry.items()}
    return template.format(**texts)


def _plain(*templates: str) -> Callable[[Entry], Lines]:
    return lambda entry: [_words(entry, template) for template in templates]


def _fourier(entry: Entry) -> Lines:
    # LAMMPS takes no negative n, but cos is even.
    terms = zip(entry["k"], entry["n"], entry["phase"], strict=True)
    numbers = [f"{k} {abs(int(n))} {phase if n >= 0 else -phase}" for k, n, phase in terms]
    return [f"fourier {len(numbers)} {' '.join(numbers)}"]


def _powers(coefficients: list[float]) -> Lines:
    return [f"nharmonic {len(coefficients)} {' '.join(map(str, coefficients))}"]


def _cosine(style: str, k: float, sign: float, n: float) -> Lines:
    """k [1 + sign cos(n phi)]."""
    if abs(sign) != 1 or n % 1 or (style == "cvff" and abs(n) > 6):
        return None
    return [f"{style} {k} {int(sign)} {abs(int(n))}"]


def _periodic_improper(entry: Entry) -> Lines:
    if len(entry["k"]) > 1 or entry["phase"][0] % 180:
        return None
    return _cosine("cvff", entry["k"][0], -1 if entry["phase"][0] % 360 else 1, entry["n"][0])


def _class2_dihedral(entry: Entry) -> Lines:
    torsion = " ".join(f"{k} {phase}" for k, phase in zip(entry["k"], entry["phase"], strict=True))
    return _plain(
        f"class2 {torsion}",
        "class2 mbt {mbt} {mbt_r2}",
        "class2 ebt {ebt1} {ebt3} {ebt_r1} {ebt_r3}",
        "class2 at {at1} {at2} {at_theta1} {at_theta2}",
        "class2 aat {aat} {aat_theta1} {aat_theta2}",
        "class2 bb13 {bb13} {bb13_r1} {bb13_r3}",
    )(entry)


BONDED: dict[str, Callable[[Entry], Lines]] = {
    **dict.fromkeys(["zero-bond", "zero-angle", "zero-dihedral", "zero-improper"], _plain("zero")),
    "harmonic-bond": _plain("harmonic {k} {r0}"),
    "fene": _plain("fene {k} {r0} {epsilon} {sigma}"),
    "g96-bond": _plain("gromos {k} {r0}"),
    "morse-bond": _plain("morse {depth} {alpha} {r0}"),
    "class2-bond": _plain("class2 {r0} {k2} {k3} {k4}"),
    "harmonic-angle": _plain("harmonic {k} {theta0}"),
    "cosine-angle": _plain("cosine {k}"),
    "cosine-squared-angle": _plain("cosine/squared {k} {theta0}"),
    "restricted-angle": _plain("cosine/squared/restricted {k} {theta0}"),
    "quartic-angle": lambda e: None if e["k0"] or e["k1"] else [_words(e, "quartic {theta0} {k2} {k3} {k4}")],
    "urey-bradley-angle": _plain("charmm {k} {theta0} {k_ub} {r_ub}"),
    "class2-angle": _plain(
        "class2 {theta0} {k2} {k3} {k4}", "class2 bb {bb} {bb_r1} {bb_r2}", "class2 ba {ba1} {ba2} {ba_r1} {ba_r2}"
    ),
    "opls-dihedral": _plain("opls {k1} {k2} {k3} {k4}"),
    "harmonic-dihedral": lambda e: _cosine("harmonic", e["k"], e["d"], e["n"]),
    "periodic-dihedral": _fourier,
    "multi-harmonic-dihedral": lambda e: _powers(e["a"]),
    "ryckaert-bellemans-dihedral": lambda e: _powers([(-1) ** n * c for n, c in enumerate(e["c"])]),
    "restricted-dihedral": _plain("cosine/squared/restricted {k} {phi0}"),
    "class2-dihedral": _class2_dihedral,
    "harmonic-improper": _plain("harmonic {k} {chi0}"),
    "signed-improper": lambda e: None if e["chi0"] % 180 else [f"harmonic {e['k']} {e['chi0'] % 360}"],
    "cvff-improper": lambda e: _cosine("cvff", e["k"], e["d"], e["n"]),
    "periodic-improper": _periodic_improper,
    "class2-improper": _plain("class2 {k} {chi0}", "class2 aa {aa} {aa_theta}"),
}
PAIRS = {
    "lj": ("lj/cut", "{epsilon} {sigma}"),
    "lj-c6-c12": ("lj/cut", "{epsilon} {sigma}"),
    "lj-9-6": ("lj/class2", "{epsilon} {sigma}"),
    "mie": ("mie/cut", "{epsilon} {sigma} {n} {m}"),
    "morse": ("morse", "{depth} {alpha} {r0}"),
    "buckingham": ("buck", "{a} {rho} {c}"),
    "yukawa": ("yukawa", "{a}"),
}


def _as_epsilon_and_sigma(entry: Entry) -> Entry | None:
    c6, c12 = entry["c6"], entry["c12"]
    if c6 == c12 == 0:
        return entry | {"epsilon": 0.0, "sigma": 1.0}
    if c6 <= 0 or c12 <= 0:
        return None
    return entry | {"epsilon": c6**2 / (4 * c12), "sigma": (c12 / c6) ** (1 / 6)}


@dataclass
class Overlay:
    """A sub-style of `pair_style hybrid/overlay` with its arguments, and the commands that go with it."""

    style: str
    commands: list[str]


@dataclass
class Styles:
    """The `forces` that LAMMPS runs by styles of its own.

    Attributes:
        overlays: by the name of the pair style.
        terms: for each family, the lines of each type number.
    """

    forces: list[Force] = field(default_factory=list)
    overlays: dict[str, Overlay] = field(default_factory=dict)
    terms: dict[str, dict[int, list[str]]] = field(default_factory=dict)
    dielectric: float | None = None
    has_tail: bool = False
    has_shift: bool = False

    def add_coulomb(self, force: Coulomb | CutCoulomb) -> bool:
        if self.dielectric is not None:
            return False  # LAMMPS has one dielectric constant
        if isinstance(force, Coulomb):
            if force.slab:
                return False
            name, arguments = "coul/long", f"{force.cutoff}"
            more = [f"kspace_style {'pppm' if force.kind == 'pme' else 'ewald'} {force.accuracy / 10:g}"]
        elif force.ending != Ending():
            return False
        elif force.kappa:
            name, arguments, more = "coul/debye", f"{force.kappa} {force.cutoff}", []
        else:
            name, arguments, more = "coul/cut", f"{force.cutoff}", []
        if force.dielectric != 1:
            more.append(f"dielectric {force.dielectric}")
        self.overlays[name] = Overlay(f"{name} {arguments}", [f"pair_coeff * * {name}", *more])
        self.dielectric = force.dielectric
        return True

    def add_pairs(self, force: PairPotential, sites: System, types: Names) -> bool:
        """For a bound force."""
        (name, template), ending = PAIRS[force.kind], force.ending
        arguments, template = f"{force.cutoff}", template + " {cutoff}"
        if ending.switch == "force" and name == "lj/cut" and ending.switch_from:
            name, arguments = "lj/gromacs", f"{ending.switch_from} {force.cutoff}"
            template = f"{{epsilon}} {{sigma}} {ending.switch_from} {{cutoff}}"
        elif ending.switch or ending.force_shift:
            return False
        # LAMMPS refuses a shift beside a tail even in another sub-style, and has no tail for these two.
        is_tail_lost = force.has_tail and (self.has_shift or name in ("morse", "yukawa"))
        if name in self.overlays or is_tail_lost or (ending.shift and self.has_tail):
            return False
        entries: dict[tuple[int, ...], Any] = {}
        for a, b in itertools.combinations_with_replacement(range(len(sites.types)), 2):
            if force.covered[a, b]:
                numbers = tuple(sorted(types.number[sites.types[k]] for k in (a, b)))
                entry = force.entry(a, b)
                entries[numbers] = _as_epsilon_and_sigma(entry) if force.kind == "lj-c6-c12" else entry
        if None in entries.values():
            return False
        if name == "yukawa":
            kappas = {entry["kappa"] for entry in entries.values()}
            if len(kappas) > 1:
                return False
            arguments = f"{kappas.pop()} {arguments}"
        commands = [f"pair_coeff {i} {j} {name} {_words(entry, template)}" for (i, j), entry in entries.items()]
        if ending.shift or force.has_tail:
            commands.append(f"pair_modify pair {name} {'shift' if ending.shift else 'tail'} yes")
        self.overlays[name] = Overlay(f"{name} {arguments}", commands)
        self.has_tail, self.has_shift = self.has_tail or force.has_tail, self.has_shift or ending.shift
        return True

    def add_terms(self, force: ParametrisedForce, sites: System, types: Names) -> bool:
        names, found = sites.term_types[force.family], {}
        for k, entry in force.entries(sites).items():
            number, lines = types.number[names[k]], BONDED[force.kind](entry)
            if lines is None or number in self.terms.get(force.family, {}):  # LAMMPS has one style for a type
                return False
            found[number] = lines
        self.terms.setdefault(force.family, {}).update(found)
        return True

    def term_commands(self, names: dict[str, Names]) -> list[str]:
        commands = []
        for family, given in self.terms.items():
            by_number = {k: given.get(k, ["zero"]) for k in range(1, max(names[family].number.values()) + 1)}
            styles = dict.fromkeys(lines[0].split()[0] for lines in by_number.values())
            commands.append(f"{family[:-1]}_style hybrid {' '.join(styles)}")
            commands += [f"{family[:-1]}_coeff {k} {line}" for k, lines in by_number.items() for line in lines]
        return commands


def styles_for(forces: Sequence[Force], sites: System, names: dict[str, Names], taken: Collection[str]) -> Styles:
    """Those of the forces that LAMMPS has. The families in `taken` have another style already. Collective."""
    styles = Styles()
    for force in sorted(forces, key=lambda each: not isinstance(each, Coulomb)):  # a mesh matters most
        is_added = False
        if isinstance(force, Coulomb | CutCoulomb):
            is_added = styles.add_coulomb(force)
        elif isinstance(force, PairPotential) and has_table(force) and force.kind in PAIRS:
            bound = copy.copy(force)
            bound.bind(sites)
            is_added = styles.add_pairs(bound, sites, names["atoms"])
        elif isinstance(force, ParametrisedForce) and has_table(force) and force.kind in BONDED:
            is_free = force.family in names and force.family not in taken
            is_added = is_free and styles.add_terms(force, sites, names[force.family])
        if is_added:
            styles.forces.append(force)
    return styles
