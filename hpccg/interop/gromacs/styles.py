"""The force of a case that each bonded function of GROMACS is, with its coefficients."""

from collections.abc import Callable
from typing import NamedTuple

from hpccg.interop.gromacs.units import ENERGY, LENGTH, STIFFNESS
from hpccg.interop.importing.setup import Table

FLAT_BOTTOM = (
    "k * where(r < r0, (r - r0)**2, where(r < r1, 0, where(r < r2, (r - r1)**2, (r2 - r1) * (2 * r - r2 - r1))))"
)


class Style(NamedTuple):
    """`coefficients` takes the numbers in the order of a topology."""

    family: str
    kind: str
    coefficients: Callable[..., Table]


def _harmonic_bond(length: float, k: float) -> Table:
    return {"k": k / 2 * STIFFNESS, "r0": length * LENGTH}


def _g96_bond(length: float, k: float) -> Table:
    return {"k": k / 4 * ENERGY / LENGTH**4, "r0": length * LENGTH}


def _morse_bond(length: float, depth: float, beta: float) -> Table:
    return {"depth": depth * ENERGY, "alpha": beta / LENGTH, "r0": length * LENGTH}


def _cubic_bond(length: float, k: float, cubic: float) -> Table:
    return {"r0": length * LENGTH, "k2": k * STIFFNESS, "k3": k * cubic * ENERGY / LENGTH**3}


def _fene_bond(longest: float, k: float) -> Table:
    return {"k": k * STIFFNESS, "r0": longest * LENGTH, "epsilon": 0.0, "sigma": 0.0}


def _restraint(low: float, high: float, linear_from: float, k: float) -> Table:
    return {"k": k / 2 * STIFFNESS, "r0": low * LENGTH, "r1": high * LENGTH, "r2": linear_from * LENGTH}


def _angle(theta: float, k: float) -> Table:
    return {"k": k / 2 * ENERGY, "theta0": theta}


def _bond_bond(first: float, second: float, k: float) -> Table:
    return {"theta0": 180.0, "k2": 0.0, "bb": k * STIFFNESS, "bb_r1": first * LENGTH, "bb_r2": second * LENGTH}


def _bond_angle(first: float, second: float, across: float, k: float) -> Table:
    return {"k": k * STIFFNESS, "r1": first * LENGTH, "r2": second * LENGTH, "r3": across * LENGTH}


def _urey_bradley(theta: float, k: float, across: float, k_across: float) -> Table:
    return _angle(theta, k) | {"k_ub": k_across / 2 * STIFFNESS, "r_ub": across * LENGTH}


def _quartic_angle(theta: float, *series: float) -> Table:
    return {"theta0": theta} | {f"k{power}": k * ENERGY for power, k in enumerate(series)}


def _periodic(*numbers: float) -> Table:
    """From the phase, the constant and the multiplicity of each term in turn."""
    lists = {"k": [k * ENERGY for k in numbers[1::3]], "n": list(map(round, numbers[2::3])), "phase": numbers[::3]}
    return lists if len(numbers) > 3 else {name: values[0] for name, values in lists.items()}  # type: ignore[index]


def _improper(angle: float, k: float) -> Table:
    return {"k": k / 2 * ENERGY, "chi0": angle}


def _ryckaert_bellemans(*series: float) -> Table:
    length = max((power + 1 for power, c in enumerate(series) if c), default=1)
    return {"c": [c * ENERGY for c in series[:length]]}


def _fourier(*series: float) -> Table:
    return {f"k{n}": k * ENERGY for n, k in enumerate(series, start=1)}


def _restricted_dihedral(angle: float, k: float) -> Table:
    return {"k": k / 2 * ENERGY, "phi0": angle}


def _bending_torsion(k: float, *series: float) -> Table:
    return {"a": [k * a * ENERGY for a in series]}


def _cmap(*energies: float) -> Table:
    return {"grid": [energy * ENERGY for energy in energies]}


STYLES = {
    "harmonic bond": Style("bonds", "harmonic-bond", _harmonic_bond),
    "harmonic potential": Style("bonds", "harmonic-bond", _harmonic_bond),
    "G96 bond": Style("bonds", "g96-bond", _g96_bond),
    "Morse bond": Style("bonds", "morse-bond", _morse_bond),
    "cubic bond": Style("bonds", "class2-bond", _cubic_bond),
    "connection": Style("bonds", "zero-bond", dict),
    "FENE bond": Style("bonds", "fene", _fene_bond),
    "restraint potential": Style("bonds", "formula-bond", _restraint),
    "harmonic angle": Style("angles", "harmonic-angle", _angle),
    "G96 angle": Style("angles", "cosine-squared-angle", _angle),
    "bond-bond cross term": Style("angles", "class2-angle", _bond_bond),
    "bond-angle cross term": Style("angles", "cross-bond-angle", _bond_angle),
    "Urey-Bradley angle": Style("angles", "urey-bradley-angle", _urey_bradley),
    "quartic angle": Style("angles", "quartic-angle", _quartic_angle),
    "restricted angle": Style("angles", "restricted-angle", _angle),
    "proper dihedral": Style("dihedrals", "periodic-dihedral", _periodic),
    "multiple dihedral": Style("dihedrals", "periodic-dihedral", _periodic),
    "Ryckaert-Bellemans dihedral": Style("dihedrals", "ryckaert-bellemans-dihedral", _ryckaert_bellemans),
    "Fourier dihedral": Style("dihedrals", "opls-dihedral", _fourier),
    "restricted dihedral": Style("dihedrals", "restricted-dihedral", _restricted_dihedral),
    "bending-torsion dihedral": Style("dihedrals", "bending-torsion-dihedral", _bending_torsion),
    "harmonic improper": Style("impropers", "signed-improper", _improper),
    "periodic improper": Style("impropers", "periodic-improper", _periodic),
    "cmap": Style("crossterms", "cmap", _cmap),
}
OPTIONS: dict[str, Table] = {"formula-bond": {"energy": FLAT_BOTTOM}}
