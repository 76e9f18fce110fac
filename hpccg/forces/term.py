"""What bonds, angles and dihedrals share: an energy that depends on one coordinate, with coefficients by type."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.evaluation import evaluate
from hpccg.compiled.formula import Formula, R, as_formula, derivative, where
from hpccg.compiled.lanes import load, store
from hpccg.compiled.program import Program
from hpccg.compiled.vector import W
from hpccg.errors import InputError, suggest
from hpccg.forces.base import (
    Coefficients,
    Force,
    checked_parameters,
    file_coefficients,
    numbers_named,
    parameter_defaults,
)
from hpccg.neighbours.geometry import coordinates
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System


@kernel
def _evaluate_all(formula: Any, numbers: NDArray, values: NDArray, kinds: NDArray, out: NDArray) -> None:
    for k in range(0, len(values), W):
        store(out, k, evaluate(formula, numbers, load(values, k) * load(values, k), 0, kinds, k))


@kernel
def _spread(members: NDArray, strengths: NDArray, gradients: NDArray, force: NDArray) -> None:
    for k in range(len(members)):
        for place in range(members.shape[1]):
            for d in range(3):
                force[members[k, place], d] += strengths[k] * gradients[k, place, d]


class TermForce(Force):
    """A force on the terms of one `family` whose types it has coefficients for. Subclasses give the formulas."""

    covered: NDArray  # by type of term
    _shortest: NDArray  # the values between which it is defined, by type
    _longest: NDArray

    @property
    def _term(self) -> str:
        return self.family[:-1]

    def _formulas(self, system: System) -> tuple[Formula, Formula]:
        """U and -U', of a length or of degrees, with `covered`, `_shortest` and `_longest` set."""
        raise NotImplementedError

    def _by_type(self, system: System, entries: Mapping[Any, Any]) -> dict[int, Any]:
        names = system.term_types[self.family]
        for key in entries:
            if str(key) not in names:
                raise InputError(
                    f"{self.label()}: coefficients.{key} names no {self._term} type. {suggest(key, names)}"
                )
        return {names.index(str(key)): entry for key, entry in entries.items()}

    def _for_every_type(self, system: System, entries: dict[int, Any], example: str) -> list[Any]:
        """An entry for each type. Those that are not `covered` get a stand-in, and no force."""
        names = system.term_types[self.family]
        if not entries:
            raise InputError(
                f"{self.label()}: no coefficients for {self._term} type {names[0]}. "
                f"Add `coefficients.{names[0]} = {{ {example} }}`."
            )
        self.covered = np.array([k in entries for k in range(len(names))])
        return [entries.get(k, next(iter(entries.values()))) for k in range(len(names))]

    def _compiled(self, formula: Formula) -> Program:
        if np.isfinite(self._longest).any():
            formula = where(self._longest > R, formula, np.nan)
        return Program(formula if self.covered.all() else where(self.covered, formula, 0), (1, len(self.covered)))

    def bind(self, system: System) -> None:
        if not system.term_types.get(self.family):
            raise InputError(
                f"{self.label()}: the system has no {self.family}. Remove this force, or use a file with {self.family}."
            )
        self._energy_formula, self._force_formula = self._formulas(system)
        self._energy, self._force = self._compiled(self._energy_formula), self._compiled(self._force_formula)

    def _at(self, program: Program, values: NDArray, lists: Lists) -> NDArray:
        out = np.empty_like(values)
        _evaluate_all(program, program.numbers, values, lists.terms[self.family].kinds, out)
        return out

    def _evaluated(self, lists: Lists, with_energy: bool) -> tuple[NDArray | None, NDArray, NDArray]:
        """The energy of each term; and a strength and gradients, whose product is its force on each member."""
        values, gradients = coordinates(lists.position, lists.terms[self.family])
        energy = self._at(self._energy, values, lists) if with_energy else None
        return energy, self._at(self._force, values, lists), gradients

    def add_forces(self, lists: Lists) -> None:
        _, strength, gradients = self._evaluated(lists, with_energy=False)
        _spread(lists.terms[self.family].members, strength, gradients, lists.force)

    def _by_term(self, lists: Lists) -> NDArray:
        """The energy and the virial of each term, with shape (7, terms)."""
        members = lists.terms[self.family].members
        energy, strength, gradients = self._evaluated(lists, with_energy=True)
        assert energy is not None
        arms = lists.position[members[:, 1:]] - lists.position[members[:, :1]]
        virial = np.einsum("kma,kmb->abk", arms, gradients[:, 1:])[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
        return np.vstack([energy[: len(members)], strength[: len(members)] * virial])

    def measure(self, lists: Lists) -> NDArray:
        return self._by_term(lists).sum(axis=1)

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        members = lists.terms[self.family].members
        for column, values in zip(shares.T, self._by_term(lists) / members.shape[1], strict=True):
            column += np.bincount(members.ravel(), values.repeat(members.shape[1]), len(shares))


class TermPotential(TermForce):
    """A `TermForce` from one formula, `energy`."""

    energy: ClassVar[Any]
    _lammps_styles: ClassVar[tuple[str, ...]] = ()
    _per_unit: ClassVar[float] = 1.0  # of the formula's variable, in a unit of the coordinate

    def __init__(self, coefficients: Coefficients | None = None) -> None:
        self._names = parameter_defaults(self.energy)
        self._given = {
            key: checked_parameters(f"coefficients.{key}", entry, self._names)
            for key, entry in (coefficients or {}).items()
        }

    def _limit(self) -> NDArray:
        return np.full(len(self.covered), np.inf)

    def _formulas(self, system: System) -> tuple[Formula, Formula]:
        entries, section = self._by_type(system, self._given), f"{self._term.title()} Coeffs"
        for words in [] if entries else file_coefficients(system, section, self._lammps_styles, self.label()):
            entries[int(words[0]) - 1] = numbers_named(
                f"{self.label()}: {section} {words[0]}", words[1:], list(self._names)
            )
        rows = self._for_every_type(system, entries, ", ".join(f"{name} = ..." for name in self._names))
        self._values = {name: np.array([row[name] for row in rows]) for name in self._names}
        self._shortest, self._longest = np.zeros(len(rows)), self._limit()
        energy = as_formula(self.energy(R if self._per_unit == 1 else self._per_unit * R, **self._values))
        return energy, -derivative(energy)

    def settings(self) -> dict[str, Any]:
        values = {f"coefficients.{name}": values.tolist() for name, values in self._values.items()}
        return {"kind": self.label(), "coefficients": self.covered.tolist(), **values}
