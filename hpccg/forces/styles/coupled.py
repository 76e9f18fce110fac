"""Potentials of several coordinates of one term, as sums of products of formulas in one coordinate each."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.formula import R, as_formula, derivative
from hpccg.compiled.program import Program
from hpccg.forces.angular import RADIANS
from hpccg.forces.styles.bonded import power_series
from hpccg.forces.term import ListedForce, ParametrisedForce, values_of
from hpccg.neighbours.geometry import coordinates
from hpccg.neighbours.lists import Lists
from hpccg.neighbours.terms import TermList
from hpccg.system.system import System

# A coordinate is named by the places of its members in the term: two for a length, three for an angle, and four for
# a dihedral.
Places = tuple[int, ...]
Product = Mapping[Places, Any]

R12, R23, R34, R13 = (0, 1), (1, 2), (2, 3), (0, 2)
THETA1, THETA2, PHI = (0, 1, 2), (1, 2, 3), (0, 1, 2, 3)
ANGLE = RADIANS * R  # the variable of a factor in an angle or a dihedral


@kernel
def _add_gradients(strengths: NDArray, gradients: NDArray, places: NDArray, total: NDArray) -> None:
    for k in range(len(total)):
        for n in range(len(places)):
            for d in range(3):
                total[k, places[n], d] += strengths[k] * gradients[k, n, d]


class CoupledForce(ListedForce):
    """A force on terms whose energy depends on the coordinates `_coordinates`. Subclasses give `_energy_and_pulls`."""

    _coordinates: list[Places]

    def _follow(self, lists: Lists, terms: TermList) -> None:
        self._parts = {
            places: terms._replace(members=np.ascontiguousarray(terms.members[:, places]))
            for places in self._coordinates
        }

    def _measured(self, position: NDArray, places: Places) -> tuple[NDArray, NDArray]:
        return coordinates(position, self._parts[places])

    def _energy_and_pulls(
        self, values: dict[Places, NDArray], kinds: NDArray, with_energy: bool
    ) -> tuple[NDArray | None, dict[Places, Any]]:
        """U, if it is asked for, and minus its derivative by each coordinate, from their values."""
        raise NotImplementedError

    def _evaluated(self, lists: Lists, with_energy: bool) -> tuple[NDArray | None, NDArray, NDArray]:
        terms, values, gradients = self._terms(lists), {}, {}
        for places in self._coordinates:
            values[places], gradients[places] = self._measured(lists.position, places)
        energy, pulls = self._energy_and_pulls(values, terms.kinds, with_energy)
        forces = np.zeros((*terms.members.shape, 3))
        for places, pull in pulls.items():
            _add_gradients(pull, gradients[places], np.array(places), forces)
        return energy, np.ones(len(forces)), forces


class _Factor(NamedTuple):
    value: Program
    pull: Program  # minus the derivative


class CoupledPotential(ParametrisedForce, CoupledForce):
    """A `CoupledForce` from `products`, which takes the parameters and gives a formula for each factor's coordinate."""

    products: ClassVar[Any]

    def _parameters(self) -> dict[str, float | None]:
        parameters = inspect.signature(self.products).parameters.values()
        return {p.name: None if p.default is p.empty else p.default for p in parameters}

    def bind(self, system: System) -> None:
        super().bind(system)
        self._gather_values(system)
        shape = (1, len(self.covered))
        self._products = [
            {
                places: _Factor(Program(as_formula(factor), shape), Program(-derivative(as_formula(factor)), shape))
                for places, factor in product.items()
            }
            for product in self.products(**self._values)
        ]
        self._coordinates = list(dict.fromkeys(places for product in self._products for places in product))

    def _energy_and_pulls(
        self, values: dict[Places, NDArray], kinds: NDArray, with_energy: bool
    ) -> tuple[NDArray | None, dict[Places, Any]]:
        energy: Any = 0.0
        pulls: dict[Places, Any] = dict.fromkeys(values, 0.0)
        for product in self._products:
            factors = {}
            if with_energy or len(product) > 1:
                factors = {places: values_of(each.value, values[places], kinds) for places, each in product.items()}
            if with_energy:
                energy = energy + np.prod(list(factors.values()), axis=0)
            for places, factor in product.items():
                pull = values_of(factor.pull, values[places], kinds)
                for other in product:
                    if other != places:
                        pull *= factors[other]
                pulls[places] = pulls[places] + pull
        return energy if with_energy else None, pulls


class UreyBradleyAngle(CoupledPotential):
    """U = k (theta - theta0)^2 + k_ub (r13 - r_ub)^2, of CHARMM. r13 is the distance between the outer two atoms."""

    kind, family, _lammps_styles = "urey-bradley-angle", "angles", ("charmm",)

    @staticmethod
    def products(k: Any, theta0: Any, k_ub: Any, r_ub: Any) -> list[Product]:
        return [{THETA1: k * (ANGLE - RADIANS * theta0) ** 2}, {R13: k_ub * (R - r_ub) ** 2}]


class CrossBondAngle(CoupledPotential):
    """U = k (r13 - r3) (r12 - r1 + r23 - r2), in the three distances of an angle."""

    kind, family = "cross-bond-angle", "angles"

    @staticmethod
    def products(k: Any, r1: Any, r2: Any, r3: Any) -> list[Product]:
        return [{R13: k * (R - r3), R12: R - r1}, {R13: k * (R - r3), R23: R - r2}]


class BendingTorsionDihedral(CoupledPotential):
    """U = sin^3 theta1 sin^3 theta2 times the sum of a[n] cos^n phi, which stays smooth as an angle straightens.

    Bulacu et al., J. Chem. Theory Comput. 9, 3282 (2013).
    """

    kind, family = "bending-torsion-dihedral", "dihedrals"
    series: ClassVar = {"a": None}

    @staticmethod
    def products(a: Any) -> list[Product]:
        return [{THETA1: np.sin(ANGLE) ** 3, THETA2: np.sin(ANGLE) ** 3, PHI: power_series(np.cos(ANGLE), a)}]
