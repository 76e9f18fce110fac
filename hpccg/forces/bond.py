"""Bond forces. Like pair potentials, each is one formula."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.evaluation import evaluate
from hpccg.compiled.formula import R
from hpccg.compiled.lanes import aligned_zeros, load, store
from hpccg.compiled.vector import W
from hpccg.errors import positive
from hpccg.forces.term import TermForce, TermPotential
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System

BLOCK = 16 * W


@kernel
def _add_bond_forces(
    force_over_r: Any,
    numbers: NDArray,
    position: NDArray,
    ends: NDArray,
    kinds: NDArray,
    weights: NDArray | None,
    scratch: NDArray,
    force: NDArray,
) -> None:
    for first in range(0, len(ends), BLOCK):
        count = min(BLOCK, len(ends) - first)
        for k in range(count):
            i, j = ends[np.uint64(first + k), 0], ends[np.uint64(first + k), 1]
            for d in range(3):
                scratch[(d + 1) * BLOCK + k] = position[i, d] - position[j, d]
        for k in range(0, count, W):
            dx, dy, dz = load(scratch, BLOCK + k), load(scratch, 2 * BLOCK + k), load(scratch, 3 * BLOCK + k)
            store(scratch, k, evaluate(force_over_r, numbers, dx * dx + dy * dy + dz * dz, 0, kinds, first + k))
        if weights is not None:
            for k in range(count):
                scratch[k] *= weights[first + k]
        for k in range(count):
            i, j = ends[np.uint64(first + k), 0], ends[np.uint64(first + k), 1]
            for d in range(3):
                pull = scratch[k] * scratch[(d + 1) * BLOCK + k]
                force[i, d] += pull
                force[j, d] -= pull


class BondForce(TermForce):
    """Bonds are the commonest terms by far, so their forces have a loop of their own."""

    family = "bonds"
    _weights: NDArray | None = None  # by term, where the type alone does not give the force

    def bind(self, system: System) -> None:
        super().bind(system)
        self._force_over_r, self._scratch = self._compiled(self._force_formula / R), aligned_zeros(4 * BLOCK)

    def add_forces(self, lists: Lists) -> None:
        program, (ends, kinds, _) = self._force_over_r, self._terms(lists)
        _add_bond_forces(
            program, program.numbers, lists.position, ends, kinds, self._weights, self._scratch, lists.force
        )

    def explain(self, lists: Lists, row: int) -> tuple[float, str] | None:
        ends, kinds, _ = self._terms(lists)
        lengths = np.linalg.norm(lists.position[ends[:, 0]] - lists.position[ends[:, 1]], axis=1)
        kinds = kinds[: len(lengths)]
        near_limit = (lengths > 0.99 * self._longest[kinds]) | (lengths <= self._shortest[kinds])
        suspects = np.flatnonzero(near_limit)
        if not len(suspects):
            return None
        k = suspects[np.argmax(lengths[suspects] / self._longest[kinds[suspects]])]
        first, second = sorted(lists.system.particles.with_ghosts("id")[ends[k]])
        broken = not self._shortest[kinds[k]] < lengths[k] < self._longest[kinds[k]]
        return 1.0 if broken else 0.7, (
            f"the {self.describe()} between particles {first} and {second} is broken: it is {lengths[k]:.4g} long, and "
            f"must stay between {self._shortest[kinds[k]]:g} and {self._longest[kinds[k]]:g}. "
            "Check the positions and the coefficients, remove overlaps, or reduce dt."
        )

    def describe(self) -> str:
        return "bond"


class BondPotential(TermPotential, BondForce):
    """A bond potential given by one formula. Subclass it and write `energy`, as for `PairPotential`.

    Args:
        coefficients: the formula's parameters for each bond type. By default, the data file's Bond Coeffs.
    """


class HarmonicBond(BondPotential):
    """U(r) = k (r - r0)^2, with no factor 1/2, as in LAMMPS. `k` is an energy / length^2 and `r0` a length."""

    kind = "harmonic-bond"
    _lammps_styles = ("harmonic",)

    @staticmethod
    def energy(r: Any, k: Any, r0: Any) -> Any:
        return k * (r - r0) ** 2


class Fene(BondPotential):
    """U(r) = -k r0^2 ln[1 - (r / r0)^2] / 2, plus the WCA repulsion of `epsilon` and `sigma`, as in LAMMPS.

    Kremer and Grest, J. Chem. Phys. 92, 5057 (1990). `k` is an energy / length^2. The repulsion is part of the bond,
    so the 1-2 weight of the pair force should be 0. A bond that reaches the length `r0` ends the run.
    """

    kind = "fene"
    _lammps_styles = ("fene",)

    @staticmethod
    def energy(r: Any, k: Any, r0: Any, epsilon: Any, sigma: Any) -> Any:
        repulsion = 4 * epsilon * ((sigma / r) ** 12 - (sigma / r) ** 6) + epsilon
        return -0.5 * k * r0**2 * np.log(1 - (r / r0) ** 2) + np.where(r < 2 ** (1 / 6) * sigma, repulsion, 0)

    def _limit(self) -> NDArray:
        positive("fene: r0", self._values["r0"].min())
        return self._values["r0"]

    def describe(self) -> str:
        return "FENE bond"
