"""Forces on the system's `listed_pairs`, such as 1-4 pairs with their own parameters. They have no cutoff."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.formula import Formula, R
from hpccg.errors import InputError, finite, positive
from hpccg.forces.base import Coefficients, checked_parameters
from hpccg.forces.bond import BondForce, BondPotential
from hpccg.forces.lennard_jones import LennardJones
from hpccg.forces.styles.electrostatics import require_charges
from hpccg.forces.styles.pairs import C6C12
from hpccg.neighbours.lists import Lists
from hpccg.neighbours.terms import TermList
from hpccg.system.system import System


class ListedPairPotential(BondPotential):
    """A potential of listed pairs, given by one formula of r."""

    family = "listed_pairs"

    def describe(self) -> str:
        return "listed pair"


class ListedLennardJones(ListedPairPotential):
    """U(r) = 4 epsilon [(sigma / r)^12 - (sigma / r)^6], by type of listed pair."""

    kind = "listed-lj"
    energy = staticmethod(LennardJones.energy)


class ListedC6C12(ListedPairPotential):
    """U(r) = c12 / r^12 - c6 / r^6, by type of listed pair."""

    kind = "listed-c6-c12"
    energy = staticmethod(C6C12.energy)


class ListedCoulomb(BondForce):
    """U(r) = C weight q q' / (dielectric r) for every listed pair, where C is the Coulomb constant of the units.

    Args:
        coefficients: for some types of listed pair, a `weight` of their own, or else a `charge_product` that takes
            the place of weight q q'.
        weight: that of all other types.
        dielectric: the relative permittivity.
    """

    kind, family, with_charges = "listed-coulomb", "listed_pairs", True

    def __init__(
        self, coefficients: Coefficients | None = None, *, weight: float = 1.0, dielectric: float = 1.0
    ) -> None:
        self._weight, self._dielectric = finite("weight", weight), positive("dielectric", dielectric)
        self._given = {}
        for key, entry in (coefficients or {}).items():
            self._given[key] = checked_parameters(f"coefficients.{key}", entry, {}, ["weight", "charge_product"])
            if len(entry) != 1:
                raise InputError(f"coefficients.{key} must have either a `weight` or a `charge_product`")

    def _formulas(self, system: System) -> tuple[Formula, Formula]:
        require_charges(system, self.kind)
        count = len(system.term_types[self.family])
        self._scales, self._products = np.full(count, self._weight), np.zeros(count)
        for k, entry in self._by_type(system, self._given).items():
            self._scales[k], self._products[k] = entry.get("weight", 0.0), entry.get("charge_product", 0.0)
        self.covered, self._shortest, self._longest = np.ones(count, bool), np.zeros(count), np.full(count, np.inf)
        constant = system.units.coulomb / self._dielectric
        return constant / R, constant / R**2

    def _follow(self, lists: Lists, terms: TermList) -> None:
        assert len(lists.charges) == len(lists.position)
        kinds = terms.kinds[: len(terms.members)]
        first, second = lists.charges[terms.members.T]
        self._weights = self._scales[kinds] * first * second + self._products[kinds]

    def _evaluated(self, lists: Lists, with_energy: bool) -> tuple[NDArray | None, NDArray, NDArray]:
        energy, strength, gradients = super()._evaluated(lists, with_energy)
        for values in (strength,) if energy is None else (energy, strength):
            values[: len(gradients)] *= self._weights
        return energy, strength, gradients

    def describe(self) -> str:
        return "listed pair"

    def settings(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "dielectric": self._dielectric,
            "weight": self._scales.tolist(),
            "coefficients.charge_product": self._products.tolist(),
        }
