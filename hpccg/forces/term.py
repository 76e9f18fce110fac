"""What bonds, angles and dihedrals share: an energy of a few listed particles, with coefficients by type."""

import itertools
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
from hpccg.neighbours.geometry import between, coordinates
from hpccg.neighbours.lists import Lists
from hpccg.neighbours.terms import TermList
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


@kernel
def _add_energy_and_virial(
    position: NDArray,
    members: NDArray,
    energy: NDArray,
    strengths: NDArray,
    gradients: NDArray,
    stride: int,
    sums: NDArray,
) -> None:
    """Add those of term k to the row `k * stride` of `sums`."""
    for k in range(len(members)):
        xx = yy = zz = xy = xz = yz = 0.0
        for place in range(1, members.shape[1]):
            x, y, z = between(position, members[k, 0], members[k, place])
            gx, gy, gz = gradients[k, place, 0], gradients[k, place, 1], gradients[k, place, 2]
            xx, yy, zz = xx + x * gx, yy + y * gy, zz + z * gz
            xy, xz, yz = xy + x * gy, xz + x * gz, yz + y * gz
        sums[k * stride, 0] += energy[k]
        for n, value in enumerate((xx, yy, zz, xy, xz, yz)):
            sums[k * stride, n + 1] += strengths[k] * value


def values_of(program: Program, values: NDArray, kinds: NDArray) -> NDArray:
    """A formula at each term's coordinate, which must not be negative. Both arrays are padded to whole vectors."""
    out = np.empty_like(values)
    _evaluate_all(program, program.numbers, values, kinds, out)
    return out


class ListedForce(Force):
    """A force on the terms of one `family` whose types it has coefficients for. Subclasses give `_evaluated`."""

    covered: NDArray  # by type of term
    _listed: TermList | None = None  # all the terms, as of the last choice among them

    @property
    def _term(self) -> str:
        return self.family[:-1].replace("_", " ")

    def bind(self, system: System) -> None:
        if not system.term_types.get(self.family):
            raise InputError(
                f"{self.label()}: the system has no {self.family}. Remove this force, or use a file with {self.family}."
            )
        self._listed = None

    def _terms(self, lists: Lists) -> TermList:
        """Those of the `covered` types."""
        listed = lists.terms[self.family]
        if listed is not self._listed:
            self._listed = self._chosen = listed
            if not self.covered.all():
                rows = np.flatnonzero(self.covered[listed.kinds[: len(listed.members)]])
                self._chosen = TermList(listed.members[rows], np.pad(listed.kinds[rows], (0, W)), listed.holders[:0])
            self._follow(lists, self._chosen)
        return self._chosen

    def _follow(self, lists: Lists, terms: TermList) -> None:
        """Prepare whatever holds until the terms are listed anew."""

    def _evaluated(self, lists: Lists, with_energy: bool) -> tuple[NDArray | None, NDArray, NDArray]:
        """The energy of each term; and a strength and gradients, whose product is its force on each member."""
        raise NotImplementedError

    def _by_type(self, system: System, entries: Mapping[Any, Any]) -> dict[int, Any]:
        index = {name: k for k, name in enumerate(system.term_types[self.family])}
        for key in entries:
            if str(key) not in index:
                raise InputError(
                    f"{self.label()}: coefficients.{key} names no {self._term} type. {suggest(key, index)}"
                )
        return {index[str(key)]: entry for key, entry in entries.items()}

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

    def add_forces(self, lists: Lists) -> None:
        _, strength, gradients = self._evaluated(lists, with_energy=False)
        _spread(self._terms(lists).members, strength, gradients, lists.force)

    def _measured_terms(self, lists: Lists, *, by_term: bool) -> NDArray:
        """The energy and the virial, in a row of seven for each term or in one for all."""
        members = self._terms(lists).members
        energy, strength, gradients = self._evaluated(lists, with_energy=True)
        sums = np.zeros((len(members) if by_term else 1, 7))
        _add_energy_and_virial(lists.position, members, energy, strength, gradients, int(by_term), sums)
        return sums

    def measure(self, lists: Lists) -> NDArray:
        return self._measured_terms(lists, by_term=False)[0]

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        members = self._terms(lists).members
        each = self._measured_terms(lists, by_term=True).T / members.shape[1]
        for column, values in zip(shares.T, each, strict=True):
            column += np.bincount(members.ravel(), values.repeat(members.shape[1]), len(shares))


class TermForce(ListedForce):
    """A `ListedForce` that depends on one coordinate. Subclasses give the formulas."""

    _shortest: NDArray  # the values between which it is defined, by type
    _longest: NDArray

    def _formulas(self, system: System) -> tuple[Formula, Formula]:
        """U and -U', of a length or of degrees, with `covered`, `_shortest` and `_longest` set."""
        raise NotImplementedError

    def _compiled(self, formula: Formula) -> Program:
        if np.isfinite(self._longest).any():
            formula = where(self._longest > R, formula, np.nan)
        return Program(formula, (1, len(self.covered)))

    def bind(self, system: System) -> None:
        super().bind(system)
        self._energy_formula, self._force_formula = self._formulas(system)
        self._energy, self._force = self._compiled(self._energy_formula), self._compiled(self._force_formula)

    def _evaluated(self, lists: Lists, with_energy: bool) -> tuple[NDArray | None, NDArray, NDArray]:
        terms = self._terms(lists)
        values, gradients = coordinates(lists.position, terms)
        energy = values_of(self._energy, values, terms.kinds) if with_energy else None
        return energy, values_of(self._force, values, terms.kinds), gradients


class ParametrisedForce(ListedForce):
    """A `ListedForce` whose coefficients are the parameters of a formula."""

    energy: Any
    series: ClassVar[dict[str, int | None]] = {}  # the length of each parameter that is a list, or None for any
    _lammps_styles: ClassVar[tuple[str, ...]] = ()

    def __init__(self, coefficients: Coefficients | None = None) -> None:
        self._names = self._parameters()
        self._given = {key: self._checked(f"coefficients.{key}", entry) for key, entry in (coefficients or {}).items()}

    def _parameters(self) -> dict[str, float | None]:
        return parameter_defaults(self.energy)

    def _checked(self, where: str, entry: Mapping[str, Any]) -> dict[str, Any]:
        return checked_parameters(where, entry, self._names, series=self.series)

    def entries(self, system: System) -> dict[int, dict[str, Any]]:
        """The coefficients of each type that it covers, by the type's index."""
        entries, section = self._by_type(system, self._given), f"{self._term.title()} Coeffs"
        for words in [] if entries else file_coefficients(system, section, self._lammps_styles, self.label()):
            entries[int(words[0]) - 1] = numbers_named(
                f"{self.label()}: {section} {words[0]}", words[1:], list(self._names)
            )
        return entries

    def _gather_values(self, system: System) -> None:
        """Set `covered`, and `_values`: each parameter by type. A series has a row for each place, padded with 0."""
        example = ", ".join(f"{name} = ..." for name in self._names)
        rows = self._for_every_type(system, self.entries(system), example)
        self._values = {}
        for name in self._names:
            by_type: Any = [row[name] for row in rows]
            if name in self.series:
                by_type = list(itertools.zip_longest(*by_type, fillvalue=0.0))
            self._values[name] = np.array(by_type)

    def settings(self) -> dict[str, Any]:
        values = {f"coefficients.{name}": values.tolist() for name, values in self._values.items()}
        return {"kind": self.label(), "coefficients": self.covered.tolist(), **values}


class TermPotential(ParametrisedForce, TermForce):
    """A `TermForce` from one formula, `energy`."""

    _per_unit: ClassVar[float] = 1.0  # of the formula's variable, in a unit of the coordinate

    def _limit(self) -> NDArray:
        return np.full(len(self.covered), np.inf)

    def _formulas(self, system: System) -> tuple[Formula, Formula]:
        self._gather_values(system)
        self._shortest, self._longest = np.zeros(len(self.covered)), self._limit()
        energy = as_formula(self.energy(R if self._per_unit == 1 else self._per_unit * R, **self._values))
        return energy, -derivative(energy)
