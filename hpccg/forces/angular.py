"""Angles, dihedrals and impropers, as in LAMMPS. Coefficients have angles in degrees, and stiffness per rad²."""

import math
from typing import Any

import numpy as np

from hpccg.compiled.formula import Formula, R
from hpccg.forces.term import TermPotential
from hpccg.system.system import System

RADIANS = math.pi / 180
LEAST_SINE = 1e-3


class AnglePotential(TermPotential):
    """An angle potential given by one formula of theta, in radians. Subclass it and write `energy`.

    Args:
        coefficients: the formula's parameters for each angle type. By default, the data file's Angle Coeffs.
    """

    family, _per_unit = "angles", RADIANS


class DihedralPotential(TermPotential):
    """Likewise of phi, which runs from 0 to 2 pi and is pi for trans."""

    family, _per_unit = "dihedrals", RADIANS


class HarmonicAngle(AnglePotential):
    """U = k (theta - theta0)^2, with no factor 1/2."""

    kind, _lammps_styles = "harmonic-angle", ("harmonic",)

    @staticmethod
    def energy(theta: Any, k: Any, theta0: Any) -> Any:
        return k * (theta - RADIANS * theta0) ** 2


class OplsDihedral(DihedralPotential):
    """U = [k1 (1 + cos phi) + k2 (1 - cos 2 phi) + k3 (1 + cos 3 phi) + k4 (1 - cos 4 phi)] / 2.

    Jorgensen, Maxwell and Tirado-Rives, J. Am. Chem. Soc. 118, 11225 (1996).
    """

    kind, _lammps_styles = "opls-dihedral", ("opls",)

    @staticmethod
    def energy(phi: Any, k1: Any, k2: Any, k3: Any, k4: Any) -> Any:
        c = np.cos(phi)
        return 0.5 * (k1 + k3) + k2 + c * (0.5 * k1 - 1.5 * k3 + c * (4 * k4 - k2 + c * (2 * k3 - 4 * k4 * c)))


class HarmonicDihedral(DihedralPotential):
    """U = k [1 + d cos(n phi)]."""

    kind, _lammps_styles = "harmonic-dihedral", ("harmonic",)

    @staticmethod
    def energy(phi: Any, k: Any, d: Any, n: Any) -> Any:
        return k * (1 + d * np.cos(n * phi))


class CvffImproper(HarmonicDihedral):
    """U = k [1 + d cos(n phi)], of the dihedral of an improper's four atoms. OPLS-AA uses this one."""

    kind, family, _lammps_styles = "cvff-improper", "impropers", ("cvff",)


class HarmonicImproper(DihedralPotential):
    """U = k (chi - chi0)^2, where chi is the size of that dihedral, from 0 to 180 degrees."""

    kind, family, _lammps_styles = "harmonic-improper", "impropers", ("harmonic",)

    @staticmethod
    def energy(phi: Any, k: Any, chi0: Any) -> Any:
        return k * (np.minimum(phi, 2 * math.pi - phi) - RADIANS * chi0) ** 2

    def _formulas(self, system: System) -> tuple[Formula, Formula]:
        """As in LAMMPS, the force fades within 0.06 degrees of a flat improper, where the energy may have a cusp."""
        energy, force = super()._formulas(system)
        return energy, force * np.minimum(np.abs(np.sin(RADIANS * R)) / LEAST_SINE, 1.0)
