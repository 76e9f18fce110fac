"""How a pair potential ends at its cutoff: cut, shifted or switched; and what is lost by that."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.formula import ZERO, Formula, Polynomial, R, derivative, value_at, where
from hpccg.errors import InputError, not_negative, one_of

NODES = 64  # of each quadrature


def _quintic(energy: Formula, start: float, end: NDArray) -> Formula:
    """The energy times 1 - 10 t³ + 15 t⁴ - 6 t⁵, where t runs from 0 to 1 across the switch."""
    t = where(start < R, (R - start) / (end - start), 0)
    return energy * (1 + t**3 * (-10 + t * (15 - 6 * t)))


def _cubic_force(energy: Formula, start: float, end: NDArray) -> Formula:
    """The force gains a x² + b x³, with x = r - start, so that it ends with no value and no slope."""
    width, slope = end - start, derivative(energy)
    force, stiffness = -value_at(slope, end), -value_at(derivative(slope), end)
    a = (stiffness * width - 3 * force) / width**2
    b = (2 * force - stiffness * width) / width**3
    x = where(start < R, R - start, 0)
    switched = energy - x**3 * (a / 3 + b / 4 * x)
    return switched - value_at(switched, end)


def _charmm(energy: Formula, start: float, end: NDArray) -> Formula:
    """The energy times a cubic in r². Brooks et al., J. Comput. Chem. 4, 187 (1983)."""
    t = where(start < R, (R**2 - start**2) / (end**2 - start**2), 0)
    return energy * (1 + t**2 * (2 * t - 3))


def _charmm_force(energy: Formula, start: float, end: NDArray) -> Formula:
    """Each inverse power by itself. Steinbach and Brooks, J. Comput. Chem. 15, 667 (1994)."""
    if not isinstance(energy, Polynomial) or any(power >= 0 or power % 2 for power in energy.terms) or not start:
        raise InputError(
            'the force switch of CHARMM is for sums of inverse even powers, such as "lj", and needs a switch_from '
            'above 0. Use switch = "force".'
        )
    inside, across = energy, ZERO
    for power, size in energy.terms.items():
        half = power // 2
        inside = inside - size * (start * end) ** half
        across = across + size / (1 - (end / start) ** half) * (R**half - end**half) ** 2
    return where(start < R, across, inside)


SWITCHES: dict[str, Callable[[Formula, float, NDArray], Formula]] = {
    "potential": _quintic,
    "force": _cubic_force,
    "charmm": _charmm,
    "charmm-force": _charmm_force,
    "charmm-both": _charmm,
    "charmmfsw": _charmm_force,
}
# coul/charmm and lj/charmmfsw multiply the plain force by the cubic, which is not the gradient of their energy.
AS_IN_LAMMPS = ("charmm-both", "charmmfsw")


@dataclass(frozen=True)
class Ending:
    """The keys of this name that `PairPotential` describes."""

    shift: bool = False
    force_shift: bool = False
    switch: str | None = None
    switch_from: float | None = None

    def __post_init__(self) -> None:
        if self.switch is None:
            if self.switch_from is not None:
                raise InputError(f"switch_from needs a `switch`. Choose from: {', '.join(SWITCHES)}.")
            return
        one_of("switch", self.switch, SWITCHES)
        if self.switch_from is None:
            raise InputError("switch needs `switch_from`, the distance at which it begins")
        not_negative("switch_from", self.switch_from)
        if self.shift or self.force_shift:
            raise InputError("switch brings the potential to 0 by itself, so it cannot go with a shift. Turn one off.")

    def applied(self, energy: Formula, cutoffs: NDArray) -> tuple[Formula, Formula]:
        """U and -U' within the cutoffs."""
        if self.switch and self.switch_from is not None:
            if self.switch_from >= cutoffs.min():
                raise InputError(
                    f"switch_from must be less than the cutoff, {cutoffs.min():g}, not {self.switch_from:g}"
                )
            switched = SWITCHES[self.switch](energy, self.switch_from, cutoffs)
            if self.switch in AS_IN_LAMMPS:
                return switched, _charmm(-derivative(energy), self.switch_from, cutoffs)
            return switched, -derivative(switched)
        force = -derivative(energy)
        if self.shift or self.force_shift:
            energy = energy - value_at(energy, cutoffs)
        if self.force_shift:
            edge = value_at(force, cutoffs)
            energy, force = energy + (R - cutoffs) * edge, force - edge
        return energy, force

    def losses(self, energy: Formula, cutoffs: NDArray, dimensions: int) -> NDArray:
        """With D = `energy` less what is left of it: ∫ D dV and -∫ r D' dV over all space, and D(0), by type pair."""
        if self.switch_from == 0:
            raise InputError("a dispersion correction needs a switch_from above 0. Raise it, or remove the correction.")
        nodes, weights = np.polynomial.legendre.leggauss(NODES)
        t, weights = 0.5 * (nodes + 1)[:, None, None], 0.5 * weights[:, None, None]
        force = -derivative(energy)

        def integrals(r: NDArray, steps: NDArray, lost_energy: NDArray, lost_force: NDArray) -> NDArray:
            shells = 2 * math.pi * (dimensions - 1) * r ** (dimensions - 1) * steps
            return np.array([(shells * lost_energy).sum(axis=0), (shells * r * lost_force).sum(axis=0)])

        r = cutoffs / t  # quadrature in 1 / r is exact for inverse powers
        sums = integrals(r, r / t * weights, value_at(energy, r), value_at(force, r))
        left_energy, left_force = self.applied(energy, cutoffs)

        def lost_at(r: NDArray) -> tuple[NDArray, NDArray]:
            return value_at(energy, r) - value_at(left_energy, r), value_at(force, r) - value_at(left_force, r)

        start = cutoffs
        if self.switch_from is not None:
            start = np.full_like(cutoffs, self.switch_from)
            r = start + t * (cutoffs - start)
            sums += integrals(r, (cutoffs - start) * weights, *lost_at(r))
        # Further in, D is a straight line. It is taken at its far end, since the difference loses its digits near 0.
        edge, pull = lost_at(start)
        r = start * t
        sums += integrals(r, start * weights, edge + (start - r) * pull, pull)
        return np.array([*sums, edge + start * pull])

    def settings(self) -> dict[str, Any]:
        return asdict(self)
