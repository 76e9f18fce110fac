"""Puts the parts of a run together on a force field: its step, and its totals."""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.combining import Parts
from hpccg.dynamics.path_integral import PathIntegral, Rings
from hpccg.dynamics.step.freedoms import kinetic_tensor
from hpccg.dynamics.step.integrator import Integrator
from hpccg.dynamics.step.motion import Motion
from hpccg.dynamics.step.projections import velocity_projection
from hpccg.dynamics.step.reflection import ReflectingWalls
from hpccg.dynamics.step.stage import Projection, Step
from hpccg.dynamics.step.verlet import drift, velocity_verlet
from hpccg.forces.field import ForceField
from hpccg.system.system import Thermo


class Assembly:
    """Every method is collective."""

    def __init__(
        self, parts: Parts, field: ForceField, constraints: Projection | None, rings: Rings | None, dt: float | None
    ) -> None:
        self._dt = dt
        self._parts, self._field, self._constraints, self._rings = parts, field, constraints, rings

    def integrator(self, dt: float, seed: int) -> Integrator:
        """Parts are added from the middle of the step outward. The thermostat must be bound."""
        parts, constraints = self._parts, self._constraints
        step = Step(Motion(self._field, dt), seed, parts.freedoms(), self._virial_for_barostat, velocity_verlet, drift)
        if constraints:
            step.constraints, step.hold_velocities = constraints, velocity_projection(constraints)
        if parts.reflect:
            ReflectingWalls(parts.reflect, parts.system.box).add_stages(step)
        if parts.flow:
            parts.flow.add_stages(step)
        if isinstance(parts.thermostat, PathIntegral) and self._rings:
            parts.thermostat.add_ring_stages(step, self._rings)
        elif parts.thermostat:
            parts.thermostat.add_stages(step)
        if parts.barostat:
            parts.barostat.add_stages(step, parts.temperature or 0.0)
        return Integrator(step)

    def thermo(self) -> Thermo:
        system, thermostat = self._parts.system, self._parts.thermostat
        terms, virial, about_centroids = self._measure()
        kinetic = 0.5 * float(np.trace(kinetic_tensor(system))) if "velocity" in system.particles else 0.0
        freedom = self._parts.freedoms().total(keeps_momentum=thermostat is None or thermostat.keeps_momentum)
        excess = float(np.trace(self._leap_frog_excess()))
        temperature = (2 * kinetic + excess) / (freedom * system.units.boltzmann) if freedom else 0.0
        kinetic -= 0.5 * float(np.trace(about_centroids))
        pressure = (2 * kinetic + excess + float(np.trace(virial))) / (system.box.dimensions * system.box.volume)
        pressure *= system.units.pressure_per_density
        return Thermo(temperature, kinetic, math.fsum(terms.values()), pressure, virial, terms)

    def _virial_for_barostat(self) -> NDArray:
        _, virial, about_centroids = self._measure()
        return virial - about_centroids + self._leap_frog_excess()

    def _leap_frog_excess(self) -> NDArray:
        """By how much Σ m v v is greater half a step before and after, on average, if the thermostat goes by that."""
        system, thermostat = self._parts.system, self._parts.thermostat
        particles = system.particles
        if not (thermostat and thermostat.leap_frog and self._dt and "velocity" in particles):
            return np.zeros((3, 3))
        kept = particles["velocity"].copy()
        half_kick = 0.5 * self._dt / system.units.energy_per_mv2
        particles["velocity"] = half_kick * particles["force"] / system.inertia()[:, None]
        if self._constraints:
            self._constraints.hold_velocities()
        excess = kinetic_tensor(system)
        particles["velocity"] = kept
        return excess

    def _measure(self) -> tuple[dict[str, float], NDArray, NDArray]:
        """The energies, the virial, and its part that comes from the offsets of the slices from their centroids."""
        if self._rings:
            return self._rings.measure(self._constraints)
        terms, virial = self._field.measure()
        if self._constraints:
            virial = virial + self._constraint_virial(self._constraints)
        return terms, virial, np.zeros((3, 3))

    def _constraint_virial(self, constraints: Projection) -> NDArray:
        """Frozen molecules are held against the forces on them too, which a step has set to 0."""
        if not self._parts.frozen:
            return constraints.virial()
        particles = self._parts.system.particles
        kept = particles["force"].copy()
        self._field.compute()
        virial = constraints.virial()
        particles["force"] = kept
        return virial
