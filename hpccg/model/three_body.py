"""The three-body term of a model."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpccg.forces.base import Force, checked_parameters
from hpccg.forces.facts import arguments_of
from hpccg.forces.known import KnownForces
from hpccg.forces.three_body import DEFAULTS, ThreeBody
from hpccg.io.section import Section
from hpccg.model.files import ModelReader, ModelWriter
from hpccg.model.term import Term
from hpccg.system.system import System
from hpccg.system.units import Units


class ThreeBodyTerm(Term):
    """A Stillinger-Weber angle term, whose strength is fitted for each type of site at the centre.

    Attributes:
        coefficients: those of a `ThreeBody`.
        errors: the standard errors of the strengths.
        shape: for a term that is yet to be fitted, the coefficients other than the strength.
    """

    kind = "three-body"

    def __init__(
        self, coefficients: dict[str, dict[str, float]] | None = None, errors: dict[str, float] | None = None
    ) -> None:
        self.coefficients = {} if coefficients is None else coefficients
        self.errors = {} if errors is None else errors
        self.shape: dict[str, float] = {}
        self._unit_forces: dict[str, KnownForces] = {}

    @classmethod
    def to_fit(cls, shape: Mapping[str, float]) -> Self:
        term = cls()
        defaults = {name: default for name, default in DEFAULTS.items() if name != "strength"}
        term.shape = checked_parameters("three_body", shape, defaults)
        return term

    def is_empty(self) -> bool:
        return not self.coefficients

    def forces(self) -> list[Force]:
        return [ThreeBody(self.coefficients)] if self.coefficients else []

    def unknowns(self, types: Sequence[str]) -> list[str]:
        return list(types)

    def _units(self, types: Sequence[str]) -> list[KnownForces]:
        for name in types:
            if name not in self._unit_forces:
                self._unit_forces[name] = KnownForces([ThreeBody({name: self.shape | {"strength": 1.0}})])
        return [self._unit_forces[name] for name in types]

    def columns(self, frame: System) -> NDArray:
        return np.stack([each.forces_on(frame) for each in self._units(frame.types)], axis=2)

    def energies(self, frame: System) -> NDArray:
        return np.array([each.energy_of(frame) for each in self._units(frame.types)])

    def values_in(self, fitted: Term | None, types: Sequence[str]) -> NDArray:
        entries = getattr(fitted, "coefficients", {})
        return np.array([entries[name]["strength"] if name in entries else 0.0 for name in types])

    def unused(self) -> Self:
        return self.to_fit(self.shape)

    def fitted(self, types: Sequence[str], values: NDArray, errors: NDArray) -> Self:
        coefficients = {
            name: self.shape | {"strength": value} for name, value in zip(types, values.tolist(), strict=True)
        }
        return type(self)(coefficients, dict(zip(types, errors.tolist(), strict=True)))

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        return {"errors": self.errors, "force": [writer.force(force) for force in self.forces()]}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        coefficients = arguments_of(reader.only_force(table, ThreeBody))["coefficients"]
        return cls(dict(coefficients), table.get("errors", dict[str, float], {}))

    def summary(self) -> dict[str, Any]:
        entries = self.coefficients.items()
        return {"three_body": {name: entry | {"strength_error": self.errors.get(name)} for name, entry in entries}}

    def rows(self, units: Units) -> dict[str, str]:
        rows = {}
        for name, entry in self.coefficients.items():
            error = f" ± {self.errors[name]:.2g}" if name in self.errors else ""
            rows[f"Three-body strength at {name}"] = f"{entry['strength']:.4g}{error} {units.energy}"
        return rows
