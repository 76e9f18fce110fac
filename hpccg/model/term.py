"""The parts that a model is made of."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.thermostats import Thermostat
from hpccg.forces.base import Force
from hpccg.forces.facts import arguments_of
from hpccg.forces.known import KnownForces
from hpccg.forces.pair import PairPotential
from hpccg.io.checkpoint.facts import plain
from hpccg.io.section import Section
from hpccg.model.files import ModelReader, ModelWriter
from hpccg.model.plots import Figure, Line, Panel
from hpccg.system.system import System
from hpccg.system.units import Units

TERMS: dict[str, type["Term"]] = {}  # every subclass with a `kind`, so that a saved model can name it


class Term:
    """One part of a model: what it adds to a run, how it is fitted, and how it is saved and shown.

    A model has at most one term of each `kind`. Most new terms are simplest as a `LinearTerm`.
    """

    kind: ClassVar[str] = ""
    is_dynamics: ClassVar[bool] = False  # whether it changes how the sites move, and not where they are found
    is_fitted_first = False  # whether force matching fits it alone, and the other terms to what it leaves

    def __init_subclass__(cls) -> None:
        if vars(cls).get("kind"):
            TERMS[cls.kind] = cls

    def is_empty(self) -> bool:
        return False

    def forces(self) -> list[Force]:
        return []

    def constraints(self) -> Constraints | None:
        return None

    def thermostat(self, temperature: float) -> Thermostat | None:
        return None

    def longest_step(self, temperature: float, units: Units) -> float:
        """A bound on the time step, beside that which the stiffness of its forces sets."""
        return math.inf

    def unknowns(self, types: Sequence[str]) -> list[str]:
        """The names of the coefficients that force matching is to find, for sites of these types."""
        return []

    def columns(self, frame: System) -> NDArray:
        """The force on each site for a unit value of each unknown, with the shape (sites, 3, unknowns). Collective."""
        raise NotImplementedError

    def energies(self, frame: System) -> NDArray:
        """The energy of the frame for a unit value of each unknown. Collective."""
        raise NotImplementedError

    def values_in(self, fitted: "Term | None", types: Sequence[str]) -> NDArray:
        """The values that its unknowns have in a term which `fitted` gave. With none they are 0."""
        raise NotImplementedError

    def at(self, temperature: float) -> "Term":
        """Itself at another temperature."""
        return self

    def unused(self) -> Self:
        """A copy that has kept nothing of the frames that `columns` was given, for the frames of another system."""
        return copy.copy(self)

    def fitted(self, types: Sequence[str], values: NDArray, errors: NDArray) -> Self:
        """A copy whose unknowns have these values and standard errors."""
        raise NotImplementedError

    def warnings(self) -> list[str]:
        return []

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        """Its table in model.toml. Larger data go into files, through the writer."""
        raise NotImplementedError

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        raise NotImplementedError

    def summary(self) -> dict[str, Any]:
        """Its entries in report.json."""
        return {}

    def rows(self, units: Units) -> dict[str, str]:
        """Its lines in the report's table of how the model was made."""
        return {}

    def figures(self, units: Units) -> list[Figure]:
        return []


class LinearTerm(Term):
    """A term whose force is linear in a few coefficients. Subclass it, and write `kind`, `unknowns` and `force`.

    The arguments of the subclass must be plain values with type annotations, since they are saved with the model.

    Attributes:
        coefficients, errors: the fitted values and their standard errors, by the names that `unknowns` gives.
    """

    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    coefficients: dict[str, float]
    errors: dict[str, float]
    _unit_forces: dict[str, KnownForces]

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        term = super().__new__(cls)
        term.arguments, term.coefficients, term.errors, term._unit_forces = (positional, named), {}, {}, {}
        return term

    def force(self, coefficients: Mapping[str, float]) -> Force:
        """The force that has these coefficients."""
        raise NotImplementedError

    def forces(self) -> list[Force]:
        return [self.force(self.coefficients)] if self.coefficients else []

    def _units(self, types: Sequence[str]) -> list[KnownForces]:
        """The force with a unit value of each unknown."""
        names = self.unknowns(types)
        for name in names:
            if name not in self._unit_forces:
                self._unit_forces[name] = KnownForces([self.force(dict.fromkeys(names, 0.0) | {name: 1.0})])
        return [self._unit_forces[name] for name in names]

    def columns(self, frame: System) -> NDArray:
        return np.stack([each.forces_on(frame) for each in self._units(frame.types)], axis=2)

    def energies(self, frame: System) -> NDArray:
        return np.array([each.energy_of(frame) for each in self._units(frame.types)])

    def values_in(self, fitted: Term | None, types: Sequence[str]) -> NDArray:
        return np.array([getattr(fitted, "coefficients", {}).get(name, 0.0) for name in self.unknowns(types)])

    def unused(self) -> Self:
        term = copy.copy(self)
        term._unit_forces = {}
        return term

    def fitted(self, types: Sequence[str], values: NDArray, errors: NDArray) -> Self:
        term, names = self.unused(), self.unknowns(types)
        term.coefficients = dict(zip(names, values.tolist(), strict=True))
        term.errors = dict(zip(names, errors.tolist(), strict=True))
        return term

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        return {"settings": plain(arguments_of(self)), "coefficients": self.coefficients, "errors": self.errors}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        table.allow("kind", "settings", "coefficients", "errors")
        term = table.section("settings").build(cls)
        term.coefficients, term.errors = (table.get(key, dict[str, float]) for key in ("coefficients", "errors"))
        return term

    def summary(self) -> dict[str, Any]:
        return {"coefficients": {self.kind: {"values": self.coefficients, "errors": self.errors}}}

    def rows(self, units: Units) -> dict[str, str]:
        values = (f"{name} = {value:.4g} ± {self.errors[name]:.2g}" for name, value in self.coefficients.items())
        return {f"Term {self.kind}": ", ".join(values)}

    def figures(self, units: Units) -> list[Figure]:
        places, names = np.arange(len(self.coefficients)), list(self.coefficients)
        points = Line(places, list(self.coefficients.values()), "", list(self.errors.values()), "points")
        panels = [Panel("", "fitted coefficient", [points], x_names=names)]
        force = self.force(self.coefficients)
        if isinstance(force, PairPotential):
            r = np.linspace(0.2, 1.0, 200) * force.cutoff
            lines = [Line(r, energy, name, style="series") for name, energy in force.energies(r).items()]
            panels.append(Panel(f"r ({units.length})", f"potential ({units.energy})", lines))
        return [Figure(f"Term {self.kind}", panels)]
