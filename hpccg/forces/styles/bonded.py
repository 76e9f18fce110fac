"""Bonded potentials of one coordinate. Coefficients have angles in degrees, stiffness per rad², and no factor 1/2."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.formula import ZERO
from hpccg.errors import InputError
from hpccg.forces.angular import RADIANS, AnglePotential, DihedralPotential
from hpccg.forces.bond import BondPotential
from hpccg.forces.term import ParametrisedForce
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System


def power_series(x: Any, coefficients: Sequence[Any]) -> Any:
    """The sum of coefficients[n] x^n, by Horner's rule."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


class G96Bond(BondPotential):
    """U(r) = k (r^2 - r0^2)^2, of GROMOS."""

    kind, _lammps_styles = "g96-bond", ("gromos",)

    @staticmethod
    def energy(r: Any, k: Any, r0: Any) -> Any:
        return k * (r**2 - r0**2) ** 2


class MorseBond(BondPotential):
    """U(r) = depth [1 - exp(-alpha (r - r0))]^2."""

    kind, _lammps_styles = "morse-bond", ("morse",)

    @staticmethod
    def energy(r: Any, depth: Any, alpha: Any, r0: Any) -> Any:
        return depth * (1 - np.exp(-alpha * (r - r0))) ** 2


class Class2Bond(BondPotential):
    """U(r) = k2 (r - r0)^2 + k3 (r - r0)^3 + k4 (r - r0)^4."""

    kind, _lammps_styles = "class2-bond", ("class2",)

    @staticmethod
    def energy(r: Any, r0: Any, k2: Any, k3: Any = 0.0, k4: Any = 0.0) -> Any:
        return (r - r0) ** 2 * power_series(r - r0, [k2, k3, k4])


class CosineAngle(AnglePotential):
    """U = k (1 + cos theta)."""

    kind, _lammps_styles = "cosine-angle", ("cosine",)

    @staticmethod
    def energy(theta: Any, k: Any) -> Any:
        return k * (1 + np.cos(theta))


class CosineSquaredAngle(AnglePotential):
    """U = k (cos theta - cos theta0)^2, of GROMOS and Martini."""

    kind, _lammps_styles = "cosine-squared-angle", ("cosine/squared",)

    @staticmethod
    def energy(theta: Any, k: Any, theta0: Any) -> Any:
        return k * (np.cos(theta) - np.cos(RADIANS * theta0)) ** 2


class RestrictedAngle(AnglePotential):
    """U = k (cos theta - cos theta0)^2 / sin^2 theta. Bulacu et al., J. Chem. Theory Comput. 9, 3282 (2013)."""

    kind, _lammps_styles = "restricted-angle", ("cosine/squared/restricted",)

    @staticmethod
    def energy(theta: Any, k: Any, theta0: Any) -> Any:
        return k * (np.cos(theta) - np.cos(RADIANS * theta0)) ** 2 / np.sin(theta) ** 2


class QuarticAngle(AnglePotential):
    """U = the sum of kn (theta - theta0)^n, for n from 0 to 4."""

    kind = "quartic-angle"

    @staticmethod
    def energy(
        theta: Any, theta0: Any, k0: Any = 0.0, k1: Any = 0.0, k2: Any = 0.0, k3: Any = 0.0, k4: Any = 0.0
    ) -> Any:
        return power_series(theta - RADIANS * theta0, [k0, k1, k2, k3, k4])


class PeriodicDihedral(DihedralPotential):
    """U = the sum of k [1 + cos(n phi - phase)]. `k`, `n` and `phase` are numbers, or lists of one length."""

    kind = "periodic-dihedral"
    series: ClassVar = {"k": None, "n": None, "phase": None}

    @staticmethod
    def energy(phi: Any, k: Any, n: Any, phase: Any) -> Any:
        terms = zip(k, n, phase, strict=True)
        return sum((size * (1 + np.cos(turns * phi - RADIANS * angle)) for size, turns, angle in terms), ZERO)

    def _checked(self, where: str, entry: Mapping[str, Any]) -> dict[str, Any]:
        values = super()._checked(where, entry)
        if len({len(each) for each in values.values()}) > 1:
            raise InputError(f"{where} needs as many of `k` as of `n` and of `phase`")
        if any(n % 1 for n in values["n"]):
            raise InputError(f"{where}.n must be whole numbers, not {entry['n']!r}")
        return values


class PeriodicImproper(PeriodicDihedral):
    """As "periodic-dihedral", of the dihedral of an improper's four atoms. AMBER uses this one."""

    kind, family = "periodic-improper", "impropers"


class MultiHarmonicDihedral(DihedralPotential):
    """U = the sum of a[n] cos^n phi, for a list `a` from n = 0."""

    kind = "multi-harmonic-dihedral"
    series: ClassVar = {"a": None}

    @staticmethod
    def energy(phi: Any, a: Any) -> Any:
        return power_series(np.cos(phi), a)


class RyckaertBellemansDihedral(DihedralPotential):
    """U = the sum of c[n] cos^n (phi - 180 degrees), for a list `c` from n = 0.

    Ryckaert and Bellemans, Chem. Phys. Lett. 30, 123 (1975).
    """

    kind = "ryckaert-bellemans-dihedral"
    series: ClassVar = {"c": None}

    @staticmethod
    def energy(phi: Any, c: Any) -> Any:
        return power_series(np.cos(phi), [(-1) ** n * each for n, each in enumerate(c)])


class RestrictedDihedral(DihedralPotential):
    """U = k (cos phi - cos phi0)^2 / sin^2 phi."""

    kind, _lammps_styles = "restricted-dihedral", ("cosine/squared/restricted",)

    @staticmethod
    def energy(phi: Any, k: Any, phi0: Any) -> Any:
        return RestrictedAngle.energy(phi, k, phi0)


class SignedImproper(DihedralPotential):
    """U = k (phi - chi0)^2, with the difference taken between -180 and 180 degrees. It tells mirror images apart."""

    kind, family = "signed-improper", "impropers"

    @staticmethod
    def energy(phi: Any, k: Any, chi0: Any) -> Any:
        distance = np.abs(phi - RADIANS * (chi0 % 360))
        return k * np.minimum(distance, 2 * math.pi - distance) ** 2


class NoForce(ParametrisedForce):
    """Covers types of term that have no energy."""

    def _parameters(self) -> dict[str, float | None]:
        return {}

    def bind(self, system: System) -> None:
        super().bind(system)
        self._gather_values(system)

    def add_forces(self, lists: Lists) -> None:
        """There are none."""

    def measure(self, lists: Lists) -> NDArray:
        return np.zeros(7)

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        """There are none."""


class ZeroBond(NoForce):
    """No force on the bond types that have an empty table, as in `coefficients.1 = {}`. They still exclude pairs."""

    kind, family = "zero-bond", "bonds"


class ZeroAngle(NoForce):
    """No force on the angle types that have an empty table."""

    kind, family = "zero-angle", "angles"


class ZeroDihedral(NoForce):
    """No force on the dihedral types that have an empty table."""

    kind, family = "zero-dihedral", "dihedrals"


class ZeroImproper(NoForce):
    """No force on the improper types that have an empty table."""

    kind, family = "zero-improper", "impropers"
