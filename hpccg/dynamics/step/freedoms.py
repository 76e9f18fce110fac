"""The degrees of freedom of a run, which are all that a thermostat knows of the other parts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpccg.system.system import System


@dataclass(frozen=True)
class Freedoms:
    """The last three are masks over x, y and z.

    Attributes:
        by_type: their number for all particles of each type. It is 0 for those that are frozen or massless.
        axes: those of the box.
        conserved: the axes along which nothing but a thermostat changes the total momentum.
        thermal: the axes along which a thermostat may act. The others carry a flow.
    """

    by_type: NDArray
    axes: NDArray
    conserved: NDArray
    thermal: NDArray

    @property
    def thermal_share(self) -> float:
        return float(self.thermal.sum() / self.axes.sum())

    def total(self, keeps_momentum: bool) -> int:
        """The centre of mass counts only where something heats it."""
        resting = int(self.conserved.sum()) if keeps_momentum else 0
        return round(self.by_type.sum()) - resting

    def in_bath(self, chosen: NDArray, keeps_momentum: bool) -> float:
        """The number that a thermostat on the `chosen` types acts on."""
        resting = int((self.conserved & self.thermal).sum()) if keeps_momentum else 0
        return round(self.by_type[chosen].sum()) * self.thermal_share - resting


def freedoms_by_type(system: System) -> NDArray:
    """Collective."""
    if system.freedoms is not None:
        return system.freedoms
    return np.where(system.site_types, 0, system.box.dimensions * system.type_counts())


def shares_of_freedom(system: System) -> NDArray:
    """By type, a particle's degrees of freedom over those of a free one. Collective."""
    return freedoms_by_type(system) / (system.box.dimensions * np.maximum(system.type_counts(), 1))


def moving_mass(system: System) -> NDArray:
    """The masses, with 0 for the particles that are frozen."""
    mass = system.particles["mass"]
    if system.freedoms is None or system.freedoms.all():
        return mass
    return np.where(system.freedoms[system.particles["type"]] > 0, mass, 0.0)


def kinetic_tensor(system: System) -> NDArray:
    """Σ m v v in units of energy, about the linear profile of a shear flow. Collective."""
    velocity = system.thermal_velocity() if system.box.slide else system.particles["velocity"]
    return system.units.energy_per_mv2 * system.comm.sum((moving_mass(system) * velocity.T) @ velocity)


def remove_drift(system: System, axes: NDArray) -> None:
    """Bring the centre of mass to rest along the axes of this mask. Collective."""
    mass, velocity = system.particles["mass"], system.particles["velocity"]
    drift = system.comm.sum(mass @ velocity) / system.comm.sum(float(mass.sum()))
    velocity[mass > 0] -= np.where(axes, drift, 0.0)
