"""Path-integral MD with the PILE thermostat: Ceriotti, Parrinello, Markland and Manolopoulos, J. Chem. Phys. 133,
124104 (2010).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.random import normals, stream_key
from hpccg.dynamics.step.freedoms import moving_mass
from hpccg.dynamics.step.ring_constraints import ring_virials, settle_slices
from hpccg.dynamics.step.rings import MOST_BEADS, RingBath, RingStages, noise_ids, sliced_velocity_projection
from hpccg.dynamics.step.stage import Projection, Step
from hpccg.dynamics.thermostats import Thermostat
from hpccg.errors import InputError, positive, suggest, whole
from hpccg.forces.field import ForceField
from hpccg.forces.rings import LEVELS, MODES, SPEEDS, RingField
from hpccg.system.limits import require_memory
from hpccg.system.system import System

STEPS_PER_TAU, BYTES_PER_SLICE = 100, 300


class PathIntegral(Thermostat):
    """Makes each particle a ring of `beads`, which samples its quantum statistics. It takes a thermostat's place.

    The rings start as points, and grow within a few times ħ / kT. Histograms and fits see their slices, and other
    observers their centroids. `Thermo.potential` is the mean over the slices, and `kinetic` the centroid-virial one.

    Args:
        hbar: in reduced units only, where it defaults to 1.
        tau: the time of the centroids' friction, or with constraints or reflecting walls of all modes'. By default
            100 steps.
        contract: fewer slices for any of "mesh", "pairs" and "bonded". The first is the long-range Coulomb force.
        substeps: how many steps "pairs" take in a step `dt`, which is the mesh's, and "bonded" in one of theirs.
        axes: those along which the particles move, as "x" for models in one dimension.
    """

    kind = "path-integral"
    keeps_momentum = False

    def __init__(
        self,
        beads: int,
        temperature: float,
        *,
        hbar: float | None = None,
        tau: float | None = None,
        contract: Mapping[str, int] | None = None,
        substeps: Mapping[str, int] | None = None,
        axes: str = "xyz",
    ) -> None:
        self.beads, self.temperature = whole("beads", beads), positive("temperature", temperature)
        if beads > MOST_BEADS:
            raise InputError(f"beads may be at most {MOST_BEADS}, not {beads}")
        self.hbar, self.tau = (None if x is None else positive(name, x) for name, x in (("hbar", hbar), ("tau", tau)))
        self._slices = _by_level("contract", contract, dict.fromkeys(LEVELS, beads))
        for name in (name for name, count in self._slices.items() if count > beads):
            raise InputError(f"contract.{name} is more than the {beads} beads. Lower it.")
        self._substeps = _by_level("substeps", substeps, dict.fromkeys(LEVELS[1:], 1))
        if not axes or set(axes) - set("xyz"):
            raise InputError(f'axes must be one or more of the letters "xyz", not {axes!r}')
        self.axes = axes

    def check(self, system: System) -> None:
        if self.hbar is not None and system.units.name != "lj":
            raise InputError(f"hbar is known in {system.units.name} units. Remove it.")
        needed = BYTES_PER_SLICE * self.beads * system.size // system.comm.size
        require_memory(system.comm, needed, "Use fewer beads, or more nodes.")

    def settings(self) -> dict[str, Any]:
        given = {"beads": self.beads, "hbar": self.hbar, "tau": self.tau, "axes": self.axes}
        return super().settings() | given | {"contract": self._slices, "substeps": self._substeps}

    def moving(self, system: System) -> NDArray:
        return np.array([axis in self.axes and axis in "xyz"[: system.box.dimensions] for axis in "xyz"], float)

    def spans(self) -> dict[str, int]:
        """For each level of forces, the drifts between two of its evaluations."""
        bonded = self._substeps["bonded"]
        return {"mesh": bonded * self._substeps["pairs"], "pairs": bonded, "bonded": 1}

    def rings_for(self, field: ForceField, seed: int) -> "Rings":
        """Give the particles their rings, or as many more or fewer modes as they need. Collective."""
        system, particles = field.system, field.system.particles
        self.check(system)
        system.require_masses()
        system.hbar, old = self.hbar or system.units.hbar, particles.get(MODES, np.zeros((particles.count, 3, 1)))
        variance = system.units.boltzmann * self.temperature / system.units.energy_per_mv2
        if MODES not in particles or old.shape[2] != self.beads:
            spread = np.sqrt(variance / system.inertia())[:, None, None] * self.moving(system)[:, None]
            noise = normals(stream_key(seed, "rings"), noise_ids(system, self.beads), system.step)[:, :3]
            particles[SPEEDS] = (
                noise.reshape(-1, self.beads, 3).transpose(0, 2, 1) * spread * (np.arange(self.beads) > 0)
            )
            particles[MODES] = np.pad(old, ((0, 0), (0, 0), (0, self.beads)))[:, :, : self.beads]
        per_bead = self.beads * system.units.boltzmann * self.temperature / system.hbar
        frequencies = 2 * per_bead * np.sin(np.pi * ((np.arange(self.beads) + 1) // 2) / self.beads)
        forces = RingField(field, self.beads, self._slices, self.spans())
        forces.compute_all()
        return Rings(forces, frequencies, variance, stream_key(seed, "ring virial"))

    def begin(self) -> None:
        self._system.particles["velocity"] *= self.moving(self._system)

    def add_ring_stages(self, step: Step, rings: "Rings") -> None:
        constraints, spans = step.constraints, self.spans()
        tau = self.tau or STEPS_PER_TAU * self._dt
        bath = RingBath(
            rings.frequencies, rings.variance, tau, self.moving(self._system), spans["mesh"], spans["pairs"]
        )
        step.core = lambda step: RingStages(rings.forces, bath, step).stages()
        step.leaving.append(lambda _: rings.forces.publish())
        if constraints:
            step.hold_velocities = sliced_velocity_projection(rings.forces, constraints)


@dataclass(frozen=True)
class Rings:
    """The rings that a system has. Every method is collective.

    Attributes:
        frequencies: of the free ring's modes.
        variance: of the velocity of a mode of unit mass.
        key: of the noise in the virial of constraints.
    """

    forces: RingField
    frequencies: NDArray
    variance: float
    key: int

    def settle(self, constraints: Projection | None) -> None:
        """Make frozen rings points, put every slice on the constraints and build its sites, and find the forces."""
        system = self.forces.field.system
        for name in (MODES, SPEEDS):
            system.particles[name][moving_mass(system) == 0] = 0.0
        if constraints:
            settle_slices(self.forces, constraints)
        self.forces.place_sites()
        self.forces.compute_all()

    def measure(self, constraints: Projection | None) -> tuple[dict[str, float], NDArray, NDArray]:
        """The energies, the virial, and its part that comes from the offsets of the slices from their centroids."""
        terms, virial = self.forces.measure()
        about_centroids = self.forces.virial_about_centroids()
        if constraints is None:
            return terms, virial, about_centroids
        held = ring_virials(self.forces, constraints, self.frequencies, self.variance, self.key)
        return terms, virial + held.whole, about_centroids + held.about_centroids


def _by_level(key: str, given: Mapping[str, int] | None, defaults: dict[str, int]) -> dict[str, int]:
    for name in (given or {}).keys() - defaults.keys():
        raise InputError(f"{key} has the unknown key {name!r}. {suggest(name, defaults)}")
    return defaults | {name: whole(f"{key}.{name}", count) for name, count in (given or {}).items()}


def drop_rings(system: System) -> bool:
    """Leave the centroids. Returns whether there were rings."""
    found = [system.particles.pop(name, None) for name in (MODES, SPEEDS, "ring", "ring_force")]
    return any(each is not None for each in found)
