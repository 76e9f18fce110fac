"""Path-integral MD with the PILE thermostat: Ceriotti, Parrinello, Markland and Manolopoulos, J. Chem. Phys. 133,
124104 (2010). The step is the BCOCB of Korol, Rosa-Raíces, Bou-Rabee and Miller, J. Chem. Phys. 152, 104102 (2020).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.random import normals, stream_key
from hpccg.dynamics.thermostats import Thermostat
from hpccg.dynamics.verlet import FAULT, STALE, STOP, VelocityVerlet
from hpccg.errors import InputError, SimulationError, positive, suggest, whole
from hpccg.forces.field import ForceField
from hpccg.forces.rings import LEVELS, MODES, Level, RingField
from hpccg.system.limits import require_memory
from hpccg.system.system import System

SPEEDS, MOST_BEADS, STEPS_PER_TAU, BYTES_PER_SLICE = "ring_speeds", 1024, 100, 300


@kernel
def _push(velocity: NDArray, speeds: NDArray, force: NDArray, mass: NDArray, kicks: NDArray) -> None:
    for i in range(len(mass)):
        for d in range(3):
            kick = kicks[d] / mass[i]
            velocity[i, d] += kick * force[i, d, 0]
            own, pull = speeds[i, d, 1:], force[i, d, 1:]
            for k in range(len(pull)):
                own[k] += kick * pull[k]


@kernel
def _swing(
    position: NDArray,
    velocity: NDArray,
    modes: NDArray,
    speeds: NDArray,
    mass: NDArray,
    factors: NDArray,
    moving: NDArray,
    noise: NDArray,
    fastest: float,
) -> int:
    """A step of the free rings, with the thermostat in its middle. Returns a row that was too fast to move, or -1."""
    wild, (uu, uv, un, vu, vv, vn) = -1, (factors[0], factors[1], factors[2], factors[3], factors[4], factors[5])
    for i in range(len(mass)):
        if not velocity[i, 0] ** 2 + velocity[i, 1] ** 2 + velocity[i, 2] ** 2 < fastest * fastest:
            wild = i
            continue
        for d in range(3):
            u, v, spread = modes[i, d], speeds[i, d], moving[d] / np.sqrt(mass[i])
            v[0] = velocity[i, d]
            for k in range(len(u)):
                kick = spread * noise[i, k, d]
                u[k], v[k] = uu[k] * u[k] + uv[k] * v[k] + un[k] * kick, vu[k] * u[k] + vv[k] * v[k] + vn[k] * kick
            position[i, d] += u[0]
            velocity[i, d], u[0], v[0] = v[0], 0.0, 0.0
    return wild


class PathIntegral(Thermostat):
    """Makes each particle a ring of `beads`, which samples its quantum statistics. It takes a thermostat's place.

    The rings start as points, and grow within a few times ħ / kT. Histograms and fits see their slices, and other
    observers their centroids. `Thermo.potential` is the mean over the slices, and `kinetic` the centroid-virial one.

    Args:
        hbar: in reduced units only, where it defaults to 1.
        tau: the time of the centroids' friction. By default 100 steps.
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

    def noise_ids(self, system: System) -> NDArray:
        return (system.particles["id"][:, None] * MOST_BEADS + np.arange(self.beads)).ravel()

    def rings_for(self, field: ForceField, seed: int) -> RingField:
        """Give the particles their rings, or as many more or fewer modes as they need. Collective."""
        system, particles = field.system, field.system.particles
        self.check(system)
        if field.has_friction:
            raise InputError("a path integral cannot go with friction between pairs. Remove one.")
        system.hbar, old = self.hbar or system.units.hbar, particles.get(MODES, np.zeros((particles.count, 3, 1)))
        if MODES not in particles or old.shape[2] != self.beads:
            energy = system.units.boltzmann * self.temperature / system.units.energy_per_mv2
            spread = np.sqrt(energy / system.require_masses())[:, None, None] * self.moving(system)[:, None]
            noise = normals(stream_key(seed, "rings"), self.noise_ids(system), system.step)[:, :3]
            particles[SPEEDS] = (
                noise.reshape(-1, self.beads, 3).transpose(0, 2, 1) * spread * (np.arange(self.beads) > 0)
            )
            particles[MODES] = np.pad(old, ((0, 0), (0, 0), (0, self.beads)))[:, :, : self.beads]
        inner = self._substeps["bonded"]
        spans = {"mesh": inner * self._substeps["pairs"], "pairs": inner, "bonded": 1}
        rings = RingField(field, self.beads, self._slices, spans)
        offsets = {level: level.offsets() for level in rings.levels}
        if system.comm.any(rings.furthest(offsets, "listed_at") >= 0.5 * field.lists.skin):
            rings.rebuild(None)
        for level in rings.levels:
            level.compute(level.offsets())
        rings.publish()
        return rings

    def bind(self, system: System, dt: float, seed: int) -> None:
        super().bind(system, dt, seed)
        inner = self._substeps["pairs"] * self._substeps["bonded"]
        self.streams, h = [stream_key(seed, f"{self.kind} {k}") for k in range(inner)], dt / inner
        omega = (
            2 * self.beads * self._kt / system.hbar * np.sin(np.pi * ((np.arange(self.beads) + 1) // 2) / self.beads)
        )
        decay = np.exp(-h * np.where(omega > 0, 2 * omega, 1 / (self.tau or STEPS_PER_TAU * dt)))
        heat = np.sqrt((1 - decay**2) * self._kt / system.units.energy_per_mv2)
        same, forth, back = np.array([2 + 0 * omega, h + 0 * omega, -h * omega**2]) / np.hypot(2, h * omega)
        self.factors = np.array(
            [
                *(same * same + forth * decay * back, same * forth * (1 + decay), forth * heat),
                *(same * back * (1 + decay), back * forth + same * same * decay, same * heat),
            ]
        )

    def begin(self) -> None:
        self._system.particles["velocity"] *= self.moving(self._system)


def _by_level(key: str, given: Mapping[str, int] | None, defaults: dict[str, int]) -> dict[str, int]:
    for name in (given or {}).keys() - defaults.keys():
        raise InputError(f"{key} has the unknown key {name!r}. {suggest(name, defaults)}")
    return defaults | {name: whole(f"{key}.{name}", count) for name, count in (given or {}).items()}


def drop_rings(system: System) -> bool:
    """Leave the centroids. Returns whether there were rings."""
    found = [system.particles.pop(name, None) for name in (MODES, SPEEDS, "ring", "ring_force")]
    return any(each is not None for each in found)


class RingVerlet(VelocityVerlet):
    """Each level kicks at both ends of its own step."""

    def __init__(self, rings: RingField, dt: float, thermostat: PathIntegral) -> None:
        super().__init__(rings.field, dt, thermostat)
        self._rings, self._pile, self._moving = rings, thermostat, thermostat.moving(self.system)
        self._kicks = {
            level: self._moving * self._kick * level.span / len(thermostat.streams) for level in rings.levels
        }
        self._list_span = thermostat.settings()["substeps"]["bonded"]

    def _take_views(self) -> None:
        super()._take_views()
        self._columns = [self.system.particles[name] for name in ("position", "velocity", MODES, SPEEDS, "mass")]
        self._noise_ids = self._pile.noise_ids(self.system)

    def advance(self, steps: int, stop_requested: Any = False) -> bool:
        stopped = super().advance(steps, stop_requested)
        self._rings.publish()
        return stopped

    def _push(self, levels: list[Level]) -> None:
        _, velocity, _, speeds, mass = self._columns
        for level in levels:
            _push(velocity, speeds, level.force, mass, self._kicks[level])

    def _step(self) -> None:
        pile, levels = self._pile, self._rings.levels
        for inner, stream in enumerate(pile.streams):
            self._push([level for level in levels if inner % level.span == 0])
            noise = normals(stream, self._noise_ids, self.system.step).reshape(-1, pile.beads, 4)
            if (row := _swing(*self._columns, pile.factors, self._moving, noise, self._fastest)) >= 0:
                self._note_fault(row)
            due = [level for level in levels if (inner + 1) % level.span == 0]
            offsets = {level: level.offsets() for level in due}
            if (inner + 1) % self._list_span == 0 and self._keep_lists(offsets):
                offsets = {level: level.offsets() for level in due}
            for level in due:
                level.compute(offsets[level])
            self._push(due)
        self.system.step += 1

    def _note_fault(self, row: int) -> None:
        identity = int(self.system.particles["id"][row])
        message = f"the ring of particle {identity} has blown up: look for overlaps, reduce dt, or contract less."
        self._fault = self._fault or (self.system.step, 0.0, identity, message)

    def _keep_lists(self, offsets: dict[Level, NDArray]) -> bool:
        """Returns whether they were built anew."""
        lists, furthest = self.field.lists, self._rings.furthest(offsets, "listed_at")
        if not furthest < lists.skin + self.field.stride:
            self._note_fault(int(np.abs(self._columns[2]).sum(axis=(1, 2)).argmax()))
        own = STALE * (furthest >= 0.5 * lists.skin) | FAULT * bool(self._fault) | STOP * bool(self._stop_requested)
        flags = self.system.comm.union(own)
        if flags & FAULT:
            self._raise_any_fault(SimulationError)
        self._stopping |= flags >= STOP
        if flags & STALE:
            self._rings.rebuild(lists.skin + self.field.stride)
            self._take_views()
        return bool(flags & STALE)
