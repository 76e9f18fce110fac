"""Electrostatics with no mesh: Coulomb's law within a cutoff, screened or with a reaction field."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.formula import Formula, R, derivative, where
from hpccg.compiled.program import Program
from hpccg.errors import InputError, not_negative, positive
from hpccg.forces.pair import PairForce
from hpccg.forces.styles.endings import Ending
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System
from hpccg.system.topology import weights_by_distance


def require_charges(system: System, label: str) -> None:
    if "charge" not in system.particles:
        raise InputError(
            f"{label}: the system has no charges. Use a data file of the style full or charge, or remove this force."
        )


class ShortCoulomb(PairForce):
    """A force between charges that ends at the cutoff."""

    with_charges = True

    def __init__(self, cutoff: float, dielectric: float) -> None:
        self.cutoff, self.dielectric = positive("cutoff", cutoff), positive("dielectric", dielectric)

    def _weighted(self, weight: float) -> tuple[Formula, Formula] | None:
        """U and -U' of two charges with this `special` weight, without the constant. None if they feel nothing."""
        raise NotImplementedError

    def bind(self, system: System) -> None:
        require_charges(system, self.kind)
        self._types, self._cutoffs = system.types, np.full((len(system.types),) * 2, self.cutoff)
        self._constant = system.units.coulomb / self.dielectric
        self._programs = {}
        for distance, weight in enumerate(weights_by_distance(system.special["coulomb"])):
            if formulas := self._weighted(weight):
                parts = [where(self.cutoff > R, self._constant * part, 0) for part in (formulas[0], formulas[1] / R)]
                self._programs[distance] = [Program(part, self._cutoffs.shape, charged=True) for part in parts]

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind, "cutoff": self.cutoff, "dielectric": self.dielectric}


class CutCoulomb(ShortCoulomb):
    """U(r) = C q q' exp(-kappa r) / (dielectric r), where C is the Coulomb constant of the units.

    Args:
        cutoff: the range (length).
        dielectric: the relative permittivity.
        kappa: the inverse Debye length.
        shift, force_shift, switch, switch_from: as for a pair potential.
    """

    kind = "coulomb"

    def __init__(
        self,
        *,
        cutoff: float,
        dielectric: float = 1.0,
        kappa: float = 0.0,
        shift: bool = False,
        force_shift: bool = False,
        switch: str | None = None,
        switch_from: float | None = None,
    ) -> None:
        super().__init__(cutoff, dielectric)
        self.kappa, self.ending = not_negative("kappa", kappa), Ending(shift, force_shift, switch, switch_from)

    def _weighted(self, weight: float) -> tuple[Formula, Formula] | None:
        if not weight:
            return None
        energy = weight * np.exp(-self.kappa * R) / R if self.kappa else weight / R
        return self.ending.applied(energy, np.array(self.cutoff))

    def settings(self) -> dict[str, Any]:
        return super().settings() | self.ending.settings() | {"kappa": self.kappa}


class ReactionField(ShortCoulomb):
    """U(r) = C q q' (1 / r + k r^2 - c) / dielectric, for a uniform dielectric beyond the cutoff. It ends at 0.

    With e and e' for the two permittivities, k = (e' - e) / [(2 e' + e) cutoff^3]. Tironi, Sperb, Smith and van
    Gunsteren, J. Chem. Phys. 102, 5451 (1995).

    Args:
        cutoff: the range (length).
        dielectric: the relative permittivity within the cutoff.
        dielectric_beyond: that beyond it. By default it is infinite.
        excluded: as in GROMACS, excluded pairs keep k r^2 - c, and each charge has half of that with itself.
            Without it, as in OpenMM, the weight of a bonded pair multiplies its whole energy.
    """

    kind = "reaction-field"

    def __init__(
        self, *, cutoff: float, dielectric: float = 1.0, dielectric_beyond: float | None = None, excluded: bool = True
    ) -> None:
        super().__init__(cutoff, dielectric)
        ratio = 0.0 if dielectric_beyond is None else dielectric / positive("dielectric_beyond", dielectric_beyond)
        self._k = (1 - ratio) / (2 + ratio) / cutoff**3
        self._c = 1 / cutoff + self._k * cutoff**2
        self._beyond, self._with_excluded = dielectric_beyond, excluded

    def _weighted(self, weight: float) -> tuple[Formula, Formula] | None:
        field = self._k * R**2 - self._c
        if weight:
            energy = weight / R + (field if self._with_excluded else weight * field)
        elif self._with_excluded:
            energy = field
        else:
            return None
        return energy, -derivative(energy)

    def _self_energies(self, lists: Lists) -> NDArray:
        size = 0.5 * self._constant * self._c if self._with_excluded else 0.0
        return -size * lists.system.particles["charge"] ** 2

    def measure(self, lists: Lists) -> NDArray:
        sums = super().measure(lists)
        sums[0] += self._self_energies(lists).sum()
        return sums

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        super().measure_each(lists, shares)
        shares[: lists.system.particles.count, 0] += self._self_energies(lists)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"dielectric_beyond": self._beyond, "excluded": self._with_excluded}
