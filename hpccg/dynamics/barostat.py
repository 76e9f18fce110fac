"""Stochastic cell rescaling: Bernetti and Bussi, J. Chem. Phys. 153, 114107 (2020)."""

import math
from typing import Any

from hpccg.compiled.random import shared_generator, stream_key
from hpccg.errors import InputError, SimulationError, finite, positive, whole
from hpccg.forces.field import ForceField
from hpccg.system.box import Box
from hpccg.system.system import System

COMPRESSIBILITY = {"lj": 0.05, "real": 6e-5}  # of a typical liquid
LARGEST_STRAIN = 0.03  # in one move, so that a start far from the pressure does not tear the system


class Barostat:
    """Holds the pressure by scaling all axes alike. With a thermostat, the volume has its isobaric distribution.

    Args:
        pressure: in atm, in real units.
        tau: the time in which the volume relaxes, if the `compressibility` is right. That defaults to a liquid's, and
            changes only this rate.
        every: steps between moves. They must span a small part of `tau`, since the error is of first order in that.
    """

    def __init__(self, pressure: float, tau: float, compressibility: float | None = None, every: int = 20) -> None:
        self.pressure, self.tau, self.every = finite("pressure", pressure), positive("tau", tau), whole("every", every)
        self.compressibility = None if compressibility is None else positive("compressibility", compressibility)

    def bind(self, system: System, dt: float, temperature: float | None, seed: int) -> None:
        if temperature is None:
            raise InputError("a barostat needs a thermostat, whose temperature sets its noise. Add one.")
        if self.every * dt > 0.2 * self.tau:
            raise InputError(
                f"the barostat's tau must be at least {5 * self.every * dt:g}, five of its intervals. "
                "Raise it, or lower `every`."
            )
        self._rate = (self.compressibility or COMPRESSIBILITY[system.units.name]) * self.every * dt / self.tau
        self._kt, self._key = (
            system.units.boltzmann * temperature * system.units.pressure_per_density,
            stream_key(seed, "barostat"),
        )

    def strain(self, system: System) -> float:
        """The change of ln V that is due. Collective."""
        assert system.thermo
        noise = shared_generator(self._key, system.step).standard_normal() * math.sqrt(
            2 * self._kt * self._rate / system.box.volume
        )
        drift = self._rate * (system.thermo().pressure - self.pressure)
        if not math.isfinite(drift):
            raise SimulationError(f"step {system.step}: the pressure is not finite. Remove overlaps, or reduce dt.")
        return min(max(drift, -LARGEST_STRAIN), LARGEST_STRAIN) + noise

    def settings(self) -> dict[str, Any]:
        return {
            "pressure": self.pressure,
            "tau": self.tau,
            "compressibility": self.compressibility,
            "every": self.every,
        }


def rescale(field: ForceField, strain: float) -> None:
    """Scale the box and positions, and the velocities the other way. The lists must then be built anew."""
    system, box = field.system, field.system.box
    factors = 1 + box.wraps * math.expm1(strain / box.dimensions)
    system.particles["position"][:] *= factors
    system.particles["velocity"][:] /= factors
    system.box = Box(box.lengths * factors, box.origin * factors, box.tilt * factors[0], dimensions=box.dimensions)
    field.lists.domain.halo.set_cell(system.box.cell)
    field.follow_box()
