"""The functions of a topology's terms: their numbers, their parameters and how grompp treats them."""

from collections.abc import Sequence
from typing import NamedTuple

from hpccg.interop.gromacs.preprocessor import Line, is_number, number_at, whole_at
from hpccg.io.text import shown


class Function(NamedTuple):
    """`table` names the parameter types that it takes its defaults from, where that is not its own name."""

    name: str
    parameters: int
    excludes: bool = False  # whether it is one of the bonds that nrexcl counts
    may_be_held: bool = False  # whether `constraints` in the .mdp takes it, at its first parameter
    table: str = ""


ATOMS = {
    "bonds": 2,
    "pairs": 2,
    "pairs_nb": 2,
    "angles": 3,
    "dihedrals": 4,
    "constraints": 2,
    "settles": 1,
    "cmap": 5,
    "position_restraints": 1,
    "virtual_sites1": 2,
    "virtual_sites2": 3,
    "virtual_sites3": 4,
    "virtual_sites4": 5,
}
CONNECTION = Function("connection", 0, excludes=True)
CONSTRAINT = Function("constraint", 1, excludes=True)
TIE = Function("constraint without exclusions", 1)
FUNCTIONS = {
    ("bonds", 1): Function("harmonic bond", 2, excludes=True, may_be_held=True),
    ("bonds", 2): Function("G96 bond", 2, excludes=True, may_be_held=True),
    ("bonds", 3): Function("Morse bond", 3, excludes=True, may_be_held=True),
    ("bonds", 4): Function("cubic bond", 3, excludes=True, may_be_held=True),
    ("bonds", 5): CONNECTION,
    ("bonds", 6): Function("harmonic potential", 2),
    ("bonds", 7): Function("FENE bond", 2, excludes=True),
    ("bonds", 8): Function("tabulated bond", 2, excludes=True),
    ("bonds", 9): Function("tabulated bond without exclusions", 2),
    ("bonds", 10): Function("restraint potential", 4),
    ("pairs", 1): Function("pair", 2),
    ("pairs", 2): Function("pair with charges", 5),
    ("pairs_nb", 1): Function("non-bonded pair", 4),
    ("angles", 1): Function("harmonic angle", 2, may_be_held=True),
    ("angles", 2): Function("G96 angle", 2, may_be_held=True),
    ("angles", 3): Function("bond-bond cross term", 3),
    ("angles", 4): Function("bond-angle cross term", 4),
    ("angles", 5): Function("Urey-Bradley angle", 4, may_be_held=True),
    ("angles", 6): Function("quartic angle", 6, may_be_held=True),
    ("angles", 8): Function("tabulated angle", 2, may_be_held=True),
    ("angles", 9): Function("linear angle", 2, may_be_held=True),
    ("angles", 10): Function("restricted angle", 2, may_be_held=True),
    ("dihedrals", 1): Function("proper dihedral", 3),
    ("dihedrals", 2): Function("harmonic improper", 2),
    ("dihedrals", 3): Function("Ryckaert-Bellemans dihedral", 6),
    ("dihedrals", 4): Function("periodic improper", 3),
    ("dihedrals", 5): Function("Fourier dihedral", 4),
    ("dihedrals", 8): Function("tabulated dihedral", 2),
    ("dihedrals", 9): Function("multiple dihedral", 3, table="proper dihedral"),
    ("dihedrals", 10): Function("restricted dihedral", 2),
    ("dihedrals", 11): Function("bending-torsion dihedral", 6),
    ("constraints", 1): CONSTRAINT,
    ("constraints", 2): TIE,
    ("settles", 1): Function("settle", 2),
    ("cmap", 1): Function("cmap", 0),
    ("position_restraints", 1): Function("position restraint", 3),
    ("position_restraints", 2): Function("flat-bottomed restraint", 3),
    ("virtual_sites1", 1): Function("site 1", 0),
    ("virtual_sites2", 1): Function("site 2", 1),
    ("virtual_sites2", 2): Function("site 2fd", 1),
    ("virtual_sites3", 1): Function("site 3", 2),
    ("virtual_sites3", 2): Function("site 3fd", 2),
    ("virtual_sites3", 3): Function("site 3fad", 2),
    ("virtual_sites3", -3): Function("mirrored site 3fad", 2),
    ("virtual_sites3", 4): Function("site 3out", 3),
    ("virtual_sites3", -4): Function("mirrored site 3out", 3),
    ("virtual_sites4", 1): Function("site 4fd", 3),
    ("virtual_sites4", 2): Function("site 4fdn", 3),
}


def function_of(line: Line, directive: str, word: str) -> Function:
    number = whole_at(line.place, word, "the function")
    if (directive, number) not in FUNCTIONS:
        known = ", ".join(str(each) for name, each in FUNCTIONS if name == directive and each > 0)
        raise line.error(f"[ {directive} ] has no function {number}. Those of GROMACS are {known}.")
    return FUNCTIONS[directive, number]


def parameters_of(line: Line, function: Function, words: Sequence[str]) -> tuple[float, ...]:
    """Those of state A. As in GROMACS, they may be followed by those of state B, and then by any words."""
    count = next((k for k, word in enumerate(words) if not is_number(word)), len(words))
    if count < len(words) and (count < function.parameters or words[count][0] in "0123456789+-."):
        raise line.error(f"{shown(words[count])} is neither a number nor a macro that has been defined")
    needed = function.parameters
    is_periodic = function.name in ("proper dihedral", "multiple dihedral", "periodic improper")
    if needed and count not in (needed, 2 * needed) and not (is_periodic and count == 5):
        raise line.error(f"a {function.name} takes {needed} numbers after its function, but this line has {count}")
    return tuple(number_at(line.place, word, "a parameter") for word in words[:needed])
