"""The parts that a run can be given, and the few pairs of them that are refused."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpccg.dynamics.barostat import Barostat
from hpccg.dynamics.fields.held import FlowField, TemperatureField
from hpccg.dynamics.flows import FLOWS, Flow
from hpccg.dynamics.gle import GLE
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.dynamics.step.freedoms import Freedoms, freedoms_by_type
from hpccg.dynamics.step.reflection import ReflectingWalls
from hpccg.dynamics.thermostats import Bussi, Langevin, NoseHoover, Thermostat, chosen_types
from hpccg.errors import InputError
from hpccg.forces.base import Force
from hpccg.system.system import System

THERMOSTATS: dict[str, type[Thermostat]] = {
    kind.kind: kind for kind in (Langevin, NoseHoover, Bussi, GLE, TemperatureField, FlowField, PathIntegral)
}
GAUSS = "Gauss's integrators"
BAROSTATS = ("barostat", "triclinic barostat")
CONSTRAINTS = ("constraints", "gyration")

# A run has at most one part from each slot.
SLOTS: tuple[tuple[str, ...], ...] = (
    (*THERMOSTATS, GAUSS),
    CONSTRAINTS,
    BAROSTATS,
    tuple(FLOWS),
    ("frozen",),
    ("reflect",),
    ("closed box",),
    ("massless sites",),
    ("pair friction",),
)


class Refusal(NamedTuple):
    """The `part` goes with none of the `others`."""

    part: str
    others: tuple[str, ...]
    reason: str


REFUSALS = (
    Refusal(
        GAUSS,
        (*CONSTRAINTS, *BAROSTATS, *FLOWS, "frozen", "reflect", "massless sites"),
        "they solve the equations of motion of free particles in a fixed box, and are not made of stages. "
        'Give the temperature field integrator = "projection".',
    ),
    Refusal(
        "pair friction",
        (PathIntegral.kind,),
        "it models a classical solvent in real time, and the time of the rings is not real. Remove one.",
    ),
    Refusal(
        "pair friction",
        ("massless sites",),
        "it needs the velocity of every particle, and a massless site has none. Use a thermostat in its place.",
    ),
    Refusal(
        "triclinic barostat",
        ("shear", "poiseuille", "momentum-swap"),
        "these flows set the shear stress that it would relax, and need layers across y that it would tilt. "
        'Use coupling = "anisotropic".',
    ),
)


def refusal_of(one: str, other: str) -> Refusal | None:
    pairs = ((one, other), (other, one))
    return next((each for each in REFUSALS if any(a == each.part and b in each.others for a, b in pairs)), None)


@dataclass(frozen=True)
class Parts:
    """What a run of a `system` is given. `constraints` is None, or the name of its kind."""

    system: System
    forces: Sequence[Force] = ()
    thermostat: Thermostat | None = None
    barostat: Barostat | None = None
    constraints: str | None = None
    flow: Flow | None = None
    frozen: Sequence[str] = ()
    reflect: Sequence[str] = ()

    def names(self) -> list[str]:
        """As in `SLOTS`."""
        thermostat, barostat = self.thermostat, self.barostat
        is_gauss = isinstance(thermostat, TemperatureField) and thermostat.integrator != "projection"
        present = {
            "frozen": self.frozen,
            "reflect": self.reflect,
            "closed box": self.system.box.closed_axes,
            "massless sites": self.system.massless_types,
            "pair friction": self._friction(),
        }
        names = [
            thermostat and (GAUSS if is_gauss else thermostat.kind),
            self.constraints,
            barostat and ("triclinic barostat" if barostat.tilts else "barostat"),
            self.flow and self.flow.kind,
            *(name for name, given in present.items() if given),
        ]
        return [name for name in names if isinstance(name, str)]

    def _friction(self) -> Force | None:
        return next((force for force in self.forces if force.with_velocities), None)

    @property
    def temperature(self) -> float | None:
        """That which the run is held at, if it is."""
        thermostat, friction = self.thermostat, self._friction()
        if thermostat and not (isinstance(thermostat, FlowField) and not thermostat.temperature):
            return thermostat.temperature
        return friction.temperature if friction else None

    def require_compatible(self) -> None:
        names = self.names()
        for refusal in REFUSALS:
            for other in (name for name in refusal.others if name in names and refusal.part in names):
                raise InputError(f"{refusal.part} cannot go with {other}: {refusal.reason}")

    def check(self, dt: float) -> None:
        """Raise what can be foreseen of these parts together. Collective."""
        names, box, thermostat = self.names(), self.system.box, self.thermostat
        self.require_compatible()
        chosen_types(self.system, "frozen", self.frozen)
        ReflectingWalls(self.reflect, box)
        if self.flow:
            self.flow.check(box)
        if self.barostat:
            self.barostat.check(self.system, dt, self.temperature)
        if isinstance(thermostat, TemperatureField | FlowField):
            self._check_field(thermostat)
        if isinstance(thermostat, PathIntegral) and thermostat.moving(self.system).sum() < box.dimensions:
            for name in (name for name in names if name in (*CONSTRAINTS, *BAROSTATS, *FLOWS)):
                raise InputError(f"a path integral with {name} must move along every axis. Remove its `axes`.")

    def _check_field(self, field: TemperatureField | FlowField) -> None:
        if self.flow and field.along == 0:
            raise InputError(f"a flow field along x and a {self.flow.kind} flow would both set v_x. Remove one.")
        if self.flow and self.flow.rate and 0 in field.axes:
            raise InputError("a shear flow tilts the box, so a held field cannot vary along x. Use y or z.")
        if self.barostat and self.barostat.tilts and field.axes != [2]:
            raise InputError("a triclinic barostat tilts the box, so a held field can vary along z alone. Use that.")

    def freedoms(self) -> Freedoms:
        """Collective."""
        system, box = self.system, self.system.box
        axes = np.arange(3) < box.dimensions
        is_frozen = chosen_types(system, "frozen", self.frozen) & ~system.site_types
        is_tied = bool(self.frozen and system.type_counts()[is_frozen].any())
        is_tied |= not all(getattr(force, "keeps_momentum", True) for force in self.forces)
        conserved = np.zeros(3, bool) if is_tied else box.wraps
        thermal = axes & (np.arange(3) > 0) if self.flow else axes
        return Freedoms(freedoms_by_type(system), axes, conserved, thermal)
