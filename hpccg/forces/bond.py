"""Bond forces. Like pair potentials, each is one formula."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.evaluation import evaluate
from hpccg.compiled.formula import Formula, R, as_formula, derivative, where
from hpccg.compiled.lanes import aligned_zeros, load, store
from hpccg.compiled.program import Program
from hpccg.compiled.vector import W
from hpccg.errors import InputError, positive, suggest
from hpccg.forces.base import (
    Coefficients,
    Force,
    checked_parameters,
    file_coefficients,
    numbers_named,
    parameter_defaults,
)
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
        for k in range(count):
            i, j = ends[np.uint64(first + k), 0], ends[np.uint64(first + k), 1]
            for d in range(3):
                pull = scratch[k] * scratch[(d + 1) * BLOCK + k]
                force[i, d] += pull
                force[j, d] -= pull


@kernel
def _evaluate_all(formula: Any, numbers: NDArray, r2: NDArray, kinds: NDArray, out: NDArray) -> None:
    for k in range(0, len(r2), W):
        store(out, k, evaluate(formula, numbers, load(r2, k), 0, kinds, k))


class BondForce(Force):
    """A force along the bonds of the types that it has coefficients for. Subclasses give the formulas."""

    uses_bonds = True
    covered: NDArray  # by bond type
    _shortest: NDArray  # the lengths between which it is defined, by bond type
    _longest: NDArray

    def _formulas(self, system: System) -> tuple[Formula, Formula]:
        """U(r) and -U'(r), with `covered`, `_shortest` and `_longest` set."""
        raise NotImplementedError

    def _by_bond_type(self, system: System, entries: Mapping[Any, Any]) -> dict[int, Any]:
        names = system.term_types["bonds"]
        for key in entries:
            if str(key) not in names:
                raise InputError(f"{self.label()}: coefficients.{key} names no bond type. {suggest(key, names)}")
        return {names.index(str(key)): entry for key, entry in entries.items()}

    def _for_every_type(self, system: System, entries: dict[int, Any], example: str) -> list[Any]:
        """An entry for each bond type. Those that are not `covered` get a stand-in, and no force."""
        names = system.term_types["bonds"]
        if not entries:
            raise InputError(
                f"{self.label()}: no coefficients for bond type {names[0]}. "
                f"Add `coefficients.{names[0]} = {{ {example} }}`."
            )
        self.covered = np.array([k in entries for k in range(len(names))])
        return [entries.get(k, next(iter(entries.values()))) for k in range(len(names))]

    def bind(self, system: System) -> None:
        if not system.term_types.get("bonds"):
            raise InputError(f"{self.label()}: the system has no bonds. Remove this force, or use a file with bonds.")
        energy, force = self._formulas(system)
        parts = [energy, force / R]
        if np.isfinite(self._longest).any():
            parts = [where(self._longest > R, part, np.nan) for part in parts]
        if not self.covered.all():
            parts = [where(self.covered, part, 0) for part in parts]
        self._energy, self._force = (Program(part, (1, len(self.covered))) for part in parts)
        self._scratch = aligned_zeros(4 * BLOCK)

    def add_forces(self, lists: Lists) -> None:
        _add_bond_forces(self._force, self._force.numbers, lists.position, *lists.bonds, self._scratch, lists.force)

    def _by_bond(self, lists: Lists) -> NDArray:
        """The energy and the virial of each bond, with shape (7, bonds)."""
        vectors = lists.bond_vectors()
        count = len(vectors)
        r2, energy, force = np.ones((3, count + -count % W))
        r2[:count] = np.einsum("kd,kd->k", vectors, vectors)
        for program, out in ((self._energy, energy), (self._force, force)):
            _evaluate_all(program, program.numbers, r2, lists.bonds.kinds, out)
        return np.vstack(
            [energy[:count], force[:count] * vectors.T[[0, 1, 2, 0, 0, 1]] * vectors.T[[0, 1, 2, 1, 2, 2]]]
        )

    def measure(self, lists: Lists) -> NDArray:
        return self._by_bond(lists).sum(axis=1)

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        for column, values in zip(shares.T, self._by_bond(lists), strict=True):
            column += np.bincount(lists.bonds.ends.ravel(), 0.5 * values.repeat(2), len(shares))

    def explain(self, lists: Lists, row: int) -> tuple[float, str] | None:
        lengths = np.linalg.norm(lists.bond_vectors(), axis=1)
        kinds = lists.bonds.kinds[: len(lengths)]
        near_limit = (lengths > 0.99 * self._longest[kinds]) | (lengths <= self._shortest[kinds])
        suspects = np.flatnonzero(near_limit & self.covered[kinds])
        if not len(suspects):
            return None
        k = suspects[np.argmax(lengths[suspects] / self._longest[kinds[suspects]])]
        first, second = sorted(lists.system.particles.with_ghosts("id")[lists.bonds.ends[k]])
        broken = not self._shortest[kinds[k]] < lengths[k] < self._longest[kinds[k]]
        return 1.0 if broken else 0.7, (
            f"the {self.describe()} between particles {first} and {second} is broken: it is {lengths[k]:.4g} long, and "
            f"must stay between {self._shortest[kinds[k]]:g} and {self._longest[kinds[k]]:g}. "
            "Check the positions and the coefficients, remove overlaps, or reduce dt."
        )

    def describe(self) -> str:
        return "bond"


class BondPotential(BondForce):
    """A bond potential given by one formula. Subclass it and write `energy`, as for `PairPotential`.

    Args:
        coefficients: the formula's parameters for each bond type. By default, the data file's Bond Coeffs.
    """

    energy: ClassVar[Any]
    _lammps_styles: ClassVar[tuple[str, ...]] = ()

    def __init__(self, coefficients: Coefficients | None = None) -> None:
        self._names = parameter_defaults(self.energy)
        self._given = {
            key: checked_parameters(f"coefficients.{key}", entry, self._names)
            for key, entry in (coefficients or {}).items()
        }

    def _limit(self) -> NDArray:
        return np.full(len(self.covered), np.inf)

    def _formulas(self, system: System) -> tuple[Formula, Formula]:
        entries = self._by_bond_type(system, self._given)
        for words in [] if entries else file_coefficients(system, "Bond Coeffs", self._lammps_styles, self.label()):
            entries[int(words[0]) - 1] = numbers_named(
                f"{self.label()}: Bond Coeffs {words[0]}", words[1:], list(self._names)
            )
        rows = self._for_every_type(system, entries, ", ".join(f"{name} = ..." for name in self._names))
        self._values = {name: np.array([row[name] for row in rows]) for name in self._names}
        self._shortest, self._longest = np.zeros(len(rows)), self._limit()
        energy = as_formula(self.energy(R, **self._values))
        return energy, -derivative(energy)

    def settings(self) -> dict[str, Any]:
        return {
            "kind": self.label(),
            "coefficients": self.covered.tolist(),
            **{f"coefficients.{name}": values.tolist() for name, values in self._values.items()},
        }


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
