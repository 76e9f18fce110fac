"""Pair potentials other than Lennard-Jones in epsilon and sigma. Their arguments are those of `PairPotential`."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpccg.errors import InputError, not_negative, positive
from hpccg.forces.lennard_jones import LennardJones
from hpccg.forces.pair import PairPotential
from hpccg.system.system import System


class C6C12(PairPotential):
    """U(r) = c12 / r^12 - c6 / r^6. Unlike pairs that are not given take the geometric means."""

    kind = "lj-c6-c12"

    @staticmethod
    def energy(r: Any, c6: Any, c12: Any) -> Any:
        return c12 / r**12 - c6 / r**6

    def bind(self, system: System) -> None:
        super().bind(system)
        self.acts_on = (((self._values["c6"] != 0) | (self._values["c12"] != 0)) & self.covered).any(axis=1)

    def _complete(self, system: System, pairs: dict[tuple[int, int], dict[str, float]]) -> None:
        for a, b in itertools.combinations(range(len(system.types)), 2):
            if (a, b) in pairs or (a, a) not in pairs or (b, b) not in pairs:
                continue
            like = [{"cutoff": self._default_cutoff} | pairs[k, k] for k in (a, b)]
            if all(value >= 0 for entry in like for value in entry.values()):
                pairs[a, b] = {name: math.sqrt(like[0][name] * like[1][name]) for name in like[0]}


class NineSix(LennardJones):
    """U(r) = epsilon [2 (sigma / r)^9 - 3 (sigma / r)^6], whose minimum is at sigma.

    `mixing` is "sixthpower" by default. Sun, J. Phys. Chem. B 102, 7338 (1998).
    """

    kind = "lj-9-6"
    _usual_mixing = "sixthpower"
    _lammps_styles = ("lj/class2", "lj/class2/coul/cut", "lj/class2/coul/long")

    @staticmethod
    def energy(r: Any, epsilon: Any, sigma: Any) -> Any:
        return epsilon * (2 * (sigma / r) ** 9 - 3 * (sigma / r) ** 6)


class Mie(PairPotential):
    """U(r) = C epsilon [(sigma / r)^n - (sigma / r)^m], where C = n / (n - m) (n / m)^(m / (n - m))."""

    kind = "mie"

    @staticmethod
    def energy(r: Any, epsilon: Any, sigma: Any, n: Any, m: Any) -> Any:
        size = epsilon * n / (n - m) * (n / m) ** (m / (n - m))
        return size * sigma**n * r**-n - size * sigma**m * r**-m

    def _checked(self, where: str, entry: Mapping[str, Any]) -> dict[str, float]:
        values = super()._checked(where, entry)
        not_negative(f"{where}.sigma", values["sigma"])
        if values["n"] <= positive(f"{where}.m", values["m"]):
            raise InputError(f"{where}.n is the exponent of the repulsion, so it must be greater than m")
        return values


class Morse(PairPotential):
    """U(r) = depth [exp(-2 alpha (r - r0)) - 2 exp(-alpha (r - r0))]."""

    kind = "morse"

    @staticmethod
    def energy(r: Any, depth: Any, alpha: Any, r0: Any) -> Any:
        decay = np.exp(-alpha * (r - r0))
        return depth * decay * (decay - 2)


class Buckingham(PairPotential):
    """U(r) = a exp(-r / rho) - c / r^6."""

    kind = "buckingham"

    @staticmethod
    def energy(r: Any, a: Any, rho: Any, c: Any) -> Any:
        return a * np.exp(-r / rho) - c / r**6

    def _checked(self, where: str, entry: Mapping[str, Any]) -> dict[str, float]:
        values = super()._checked(where, entry)
        positive(f"{where}.rho", values["rho"])
        return values


class Yukawa(PairPotential):
    """U(r) = a exp(-kappa r) / r."""

    kind = "yukawa"

    @staticmethod
    def energy(r: Any, a: Any, kappa: Any) -> Any:
        return a * np.exp(-kappa * r) / r
