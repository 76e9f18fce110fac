"""The angles, dihedrals and impropers of COMPASS and PCFF, with their cross terms, in LAMMPS's conventions.

Sun, J. Phys. Chem. B 102, 7338 (1998). Every coefficient is 0 unless it is given.
"""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.formula import ZERO, R
from hpccg.compiled.vector import W
from hpccg.forces.angular import RADIANS
from hpccg.forces.styles.bonded import power_series
from hpccg.forces.styles.coupled import ANGLE, PHI, R12, R23, R34, THETA1, THETA2, CoupledPotential, Places, Product
from hpccg.neighbours.geometry import DEGREES, TINY, between
from hpccg.neighbours.geometry import _cross as cross
from hpccg.neighbours.slots import dot

OUT_OF_PLANE = (0, 1, 2, 3)  # in an improper, these places stand for 90 degrees plus its mean Wilson angle


@kernel
def _wilson_angles(position: NDArray, members: NDArray, values: NDArray, gradients: NDArray) -> None:
    """Add the mean of the three angles between one bond of the second member and the plane of its other two."""
    outer = (0, 2, 3)
    for k in range(len(members)):
        for turn in range(3):
            first, second, third = outer[turn], outer[(turn + 1) % 3], outer[(turn + 2) % 3]
            a = between(position, members[k, 1], members[k, first])
            b = between(position, members[k, 1], members[k, second])
            c = between(position, members[k, 1], members[k, third])
            normal = cross(a, b)
            n2, c2, height = dot(normal, normal) + TINY, dot(c, c), dot(normal, c)
            lying = math.sqrt(max(n2 * c2 - height * height, TINY))
            values[k] += DEGREES / 3 * math.atan2(height, lying)
            scale = DEGREES / 3 / lying
            # The gradient by the normal is along this part of c, which lies in the plane.
            flat = (c[0] - height / n2 * normal[0], c[1] - height / n2 * normal[1], c[2] - height / n2 * normal[2])
            by_a, by_b = cross(b, flat), cross(flat, a)
            for d in range(3):
                by_c = normal[d] - height / c2 * c[d]
                gradients[k, first, d] += scale * by_a[d]
                gradients[k, second, d] += scale * by_b[d]
                gradients[k, third, d] += scale * by_c
                gradients[k, 1, d] -= scale * (by_a[d] + by_b[d] + by_c)


def _cosines(sizes: Any) -> Any:
    """sizes[0] cos phi + sizes[1] cos 2 phi + sizes[2] cos 3 phi, with one cosine to evaluate."""
    first, second, third = sizes
    return power_series(np.cos(ANGLE), [-second, first - 3 * third, 2 * second, 4 * third])


def _bend(theta0: Any) -> Any:
    return ANGLE - RADIANS * theta0


class Class2Angle(CoupledPotential):
    """With t = theta - theta0, U = k2 t^2 + k3 t^3 + k4 t^4 + bb (r12 - bb_r1) (r23 - bb_r2)
    + [ba1 (r12 - ba_r1) + ba2 (r23 - ba_r2)] t.
    """

    kind, family = "class2-angle", "angles"

    @staticmethod
    def products(
        theta0: Any = 0.0,
        k2: Any = 0.0,
        k3: Any = 0.0,
        k4: Any = 0.0,
        bb: Any = 0.0,
        bb_r1: Any = 0.0,
        bb_r2: Any = 0.0,
        ba1: Any = 0.0,
        ba2: Any = 0.0,
        ba_r1: Any = 0.0,
        ba_r2: Any = 0.0,
    ) -> list[Product]:
        bend = _bend(theta0)
        return [
            {THETA1: bend**2 * power_series(bend, [k2, k3, k4])},
            {R12: bb * (R - bb_r1), R23: R - bb_r2},
            {R12: ba1 * (R - ba_r1), THETA1: bend},
            {R23: ba2 * (R - ba_r2), THETA1: bend},
        ]


class Class2Dihedral(CoupledPotential):
    """U = the sum of k[n] [1 - cos(n phi - phase[n])] for n = 1, 2, 3, and five kinds of cross term.

    With F(x) = x[1] cos phi + x[2] cos 2 phi + x[3] cos 3 phi for a list x of three, these are: (r23 - mbt_r2) F(mbt);
    (r12 - ebt_r1) F(ebt1) + (r34 - ebt_r3) F(ebt3); (theta1 - at_theta1) F(at1) + (theta2 - at_theta2) F(at2);
    aat (theta1 - aat_theta1) (theta2 - aat_theta2) cos phi; and bb13 (r12 - bb13_r1) (r34 - bb13_r3).
    """

    kind, family = "class2-dihedral", "dihedrals"
    series: ClassVar = dict.fromkeys(["k", "phase", "mbt", "ebt1", "ebt3", "at1", "at2"], 3)

    @staticmethod
    def products(
        k: Any = 0.0,
        phase: Any = 0.0,
        mbt: Any = 0.0,
        mbt_r2: Any = 0.0,
        ebt1: Any = 0.0,
        ebt3: Any = 0.0,
        ebt_r1: Any = 0.0,
        ebt_r3: Any = 0.0,
        at1: Any = 0.0,
        at2: Any = 0.0,
        at_theta1: Any = 0.0,
        at_theta2: Any = 0.0,
        aat: Any = 0.0,
        aat_theta1: Any = 0.0,
        aat_theta2: Any = 0.0,
        bb13: Any = 0.0,
        bb13_r1: Any = 0.0,
        bb13_r3: Any = 0.0,
    ) -> list[Product]:
        return [
            {PHI: sum((k[n] * (1 - np.cos((n + 1) * ANGLE - RADIANS * phase[n])) for n in range(3)), ZERO)},
            {R23: R - mbt_r2, PHI: _cosines(mbt)},
            {R12: R - ebt_r1, PHI: _cosines(ebt1)},
            {R34: R - ebt_r3, PHI: _cosines(ebt3)},
            {THETA1: _bend(at_theta1), PHI: _cosines(at1)},
            {THETA2: _bend(at_theta2), PHI: _cosines(at2)},
            {THETA1: aat * _bend(aat_theta1), THETA2: _bend(aat_theta2), PHI: np.cos(ANGLE)},
            {R12: bb13 * (R - bb13_r1), R34: R - bb13_r3},
        ]


class Class2Improper(CoupledPotential):
    """U = k (chi - chi0)^2 + aa[1] a c + aa[2] a b + aa[3] b c, for the atoms i, j, k, l with j at the centre.

    chi is the mean of the three Wilson angles. a, b and c are the angles ijk, ijl and kjl, less the three `aa_theta`.
    """

    kind, family = "class2-improper", "impropers"
    series: ClassVar = {"aa": 3, "aa_theta": 3}

    @staticmethod
    def products(k: Any = 0.0, chi0: Any = 0.0, aa: Any = 0.0, aa_theta: Any = 0.0) -> list[Product]:
        ijk, ijl, kjl = (0, 1, 2), (0, 1, 3), (2, 1, 3)
        a, b, c = map(_bend, aa_theta)
        return [
            {OUT_OF_PLANE: k * _bend(90 + chi0) ** 2},
            {ijk: aa[0] * a, kjl: c},
            {ijk: aa[1] * a, ijl: b},
            {ijl: aa[2] * b, kjl: c},
        ]

    def _measured(self, position: NDArray, places: Places) -> tuple[NDArray, NDArray]:
        if places != OUT_OF_PLANE:
            return super()._measured(position, places)
        members = self._parts[places].members
        values, gradients = np.full(len(members) + -len(members) % W, 90.0), np.zeros((len(members), 4, 3))
        _wilson_angles(position, members, values, gradients)
        return values, gradients
