"""The terms of a model that were given and not fitted: known forces, rigid bonds and ring polymers."""

from typing import Any, Self

from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.forces.base import Force
from hpccg.io.section import Section
from hpccg.model.files import ModelReader, ModelWriter
from hpccg.model.term import Term
from hpccg.system.units import Units

RING_RADIANS = 1.5  # in a step, at half the highest frequency of a ring


class KnownTerm(Term):
    """The forces that were subtracted before the fit."""

    kind = "known"

    def __init__(self, known: list[Force] | None = None) -> None:
        self.known = [] if known is None else known

    def is_empty(self) -> bool:
        return not self.known

    def forces(self) -> list[Force]:
        return list(self.known)

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        return {"force": [writer.force(force, known=k) for k, force in enumerate(self.known, start=1)]}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        return cls(reader.forces(table))

    def rows(self, units: Units) -> dict[str, str]:
        labels = ", ".join(force.label() for force in self.known)
        return {"Known forces": f"{labels}: taken off before the fit, and kept in the model"}


class RigidTerm(Term):
    """The `lengths` of the bonds between virtual sites, by bond type."""

    kind = "rigid"

    def __init__(self, lengths: dict[str, float] | None = None) -> None:
        self.lengths = {} if lengths is None else lengths

    def is_empty(self) -> bool:
        return not self.lengths

    def constraints(self) -> Constraints | None:
        return Constraints(self.lengths) if self.lengths else None

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        return {"constraints": {"bonds": {writer.key("bonds", name): length for name, length in self.lengths.items()}}}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        return cls(table.section("constraints").get("bonds", dict[str, float]))


class RingTerm(Term):
    """Each site is the ring polymer of a path integral, with so many `beads`. Only reduced units take an `hbar`."""

    kind = "path-integral"

    def __init__(self, beads: int, hbar: float | None = None) -> None:
        self.beads, self.hbar = beads, hbar

    def thermostat(self, temperature: float) -> PathIntegral:
        return PathIntegral(self.beads, temperature, hbar=self.hbar)

    def longest_step(self, temperature: float, units: Units) -> float:
        return RING_RADIANS * (self.hbar or units.hbar) / (self.beads * units.boltzmann * temperature)

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        return {"path_integral": {"beads": self.beads} | ({"hbar": self.hbar} if self.hbar else {})}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        rings = table.section("path_integral")
        return cls(rings.get("beads", int), rings.get("hbar", float, None))

    def summary(self) -> dict[str, Any]:
        return {"beads": self.beads}
