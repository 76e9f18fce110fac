"""Non-Markovian DPD: Han, Jin and Voth, J. Chem. Phys. 154, 084122 (2021)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.random import stream_key
from hpccg.compiled.vector import W
from hpccg.errors import InputError, not_negative, positive
from hpccg.forces import memory_loop
from hpccg.forces.base import Force, by_type_pair, key_text
from hpccg.forces.density import lucy
from hpccg.forces.friction import FrictionTable, PairFriction
from hpccg.forces.memory import MemoryKernel
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System

PARTS = ("radial", "transverse")
PARTNERS, STATE = "pair partners", "pair memory"


def pair_masses(system: System) -> NDArray:
    """The harmonic mean for each two types, in energy / velocity². Collective."""
    system.require_masses()
    lightness = 1 / (system.type_masses() * system.units.energy_per_mv2)
    return 2 / np.add.outer(lightness, lightness)


class MemoryFriction(Force):
    """Friction with memory between pairs, and its coloured noise. It conserves momentum. Use it with no thermostat.

    Along a pair, and likewise across it, the force is -m √φ(t) ∫ K(t - s) √φ(s) v(s) ds + noise. v is the relative
    velocity, m the harmonic mean of the two types' masses, and φ = (1 + 3q)(1 - q)³ with q = r / cutoff.

    Args:
        coefficients: for each pair of types, a `MemoryKernel` as "radial", as "transverse", or as both.
    """

    kind = "memory-friction"
    with_velocities = True

    def __init__(
        self, coefficients: Mapping[Any, Mapping[str, MemoryKernel]], *, cutoff: float, temperature: float
    ) -> None:
        self.around, self.temperature = positive("cutoff", cutoff), not_negative("temperature", temperature)
        if not coefficients:
            raise InputError("coefficients is empty. Give a radial kernel for a pair of types.")
        for key, entry in coefficients.items():
            parts = entry.items() if isinstance(entry, Mapping) else ()
            if not parts or not all(part in PARTS and isinstance(kernel, MemoryKernel) for part, kernel in parts):
                raise InputError(
                    f"coefficients.{key_text(key)} must give a kernel as radial, as transverse, or as both"
                )
        self.kernels = {key: dict(entry) for key, entry in coefficients.items()}

    def _by_types(self, system: System) -> dict[tuple[int, int], dict[str, MemoryKernel]]:
        return {
            pair: {part: kernel.in_units(system.units.name) for part, kernel in entry.items()}
            for pair, entry in by_type_pair(self.kind, self.kernels, system.types).items()
        }

    def markovian(self, system: System) -> PairFriction:
        """The friction with the same integral and no memory. Collective."""
        r, masses, tables = np.linspace(0.0, self.around, 101), pair_masses(system), {}
        for (a, b), entry in self._by_types(system).items():
            sizes = [masses[a, b] * entry[part].friction if part in entry else 0.0 for part in PARTS]
            tables[system.types[a], system.types[b]] = FrictionTable(r, *np.outer(sizes, lucy(r / self.around)))
        return PairFriction(tables, temperature=self.temperature)

    def bind(self, system: System) -> None:
        if self.around > system.box.half_width * (1 + 1e-9):
            raise InputError(
                f"{self.kind}: the cutoff {self.around:g} is more than half the box, {system.box.half_width:g}. "
                "Shorten it, or make the box larger with `replicate`."
            )
        if system.comm.any((system.particles["id"] >> 31).any()):
            raise InputError(f"{self.kind} needs ids below 2³¹. Number the particles anew.")
        kernels, masses = self._by_types(system), pair_masses(system)
        count = max(len(kernel.terms) for entry in kernels.values() for kernel in entry.values())
        parts = ["radial"] + ["transverse"] * 3 * any("transverse" in entry for entry in kernels.values())
        self._terms = np.zeros((*masses.shape, count, len(parts), 4))
        for (a, b), entry in kernels.items():
            for c, part in enumerate(parts[: 1 + system.box.dimensions]):
                for k, term in enumerate(entry[part].terms if part in entry else ()):
                    self._terms[a, b, k, c] = self._terms[b, a, k, c] = term
        self._spread = np.sqrt(system.units.boltzmann * self.temperature / masses)[:, :, None, None]
        couplings = self._terms[..., 2:].swapaxes(3, 4).reshape(*masses.shape, 2 * count, len(parts))
        self._couplings = np.ascontiguousarray(masses[:, :, None, None] * couplings)
        self._listed: Any = None

    def prepare_run(self, dt: float, seed: int, number: int) -> None:
        a, omega, p, q = np.moveaxis(self._terms, 4, 0)
        decay, turning = 0.5 * dt * a, 0.5 * dt * np.hypot(omega, 0.5 * a)
        inverse = np.array([[np.ones_like(a), -turning], [turning, 1 + decay]]) / (1 + decay + turning**2)
        step = 2 * inverse - np.eye(2).reshape(2, 2, 1, 1, 1, 1)
        drive, noise = dt * (inverse[:, 0] * p + inverse[:, 1] * q), inverse[:, 0] * self._spread * np.sqrt(2 * a * dt)
        self._factors = np.stack([*step[0], *step[1], *drive, *noise, self._spread * (a > 0)], axis=4)
        self._streams = np.array(
            [[stream_key(seed, f"pair memory {number} {term} {use}") for use in range(3)] for term in range(a.shape[2])]
        )
        self._dt, self._noise = dt, np.zeros(4 * memory_loop.BLOCK * a.shape[2])

    def _follow(self, lists: Lists) -> None:
        """Lay the state out as the lists are. Collective."""
        if lists.neighbours is self._listed:
            return
        self._listed, particles = lists.neighbours, lists.system.particles
        ids, width = particles.with_ghosts("id"), 1 + self._couplings[0, 0].size
        shape = particles.count, max(lists.system.comm.max(memory_loop.most_held(ids, *self._listed)), 1)
        new = np.full(shape, -1), np.zeros((*shape, width))
        is_ours = STATE in particles and particles[STATE].shape[2] == width
        old = (particles[PARTNERS], particles[STATE]) if is_ours else (new[0][:, :0].copy(), new[1][:, :0].copy())
        self._rows, most = np.full(shape, -1), shape[0] * shape[1]
        memory_loop.relist(ids, *self._listed, *old, *new, self._rows)
        particles[PARTNERS], particles[STATE] = new
        self._moving = np.empty((most, 2), np.int64), np.zeros(most + W, np.int64), np.empty((most, 4))

    def _pull(self, lists: Lists, force: NDArray, shares: NDArray) -> None:
        system, types = lists.system, lists.system.particles.with_ghosts("type")
        facts = self._couplings, self.around, system.step, system.particles[STATE], np.zeros(4)
        memory_loop.pull(lists.position, self._rows, types, *facts, force, shares)

    def add_forces(self, lists: Lists) -> None:
        self._follow(lists)
        if lists.is_moving:
            particles, (places, keys, drives) = lists.system.particles, self._moving
            velocity, ids, types = map(particles.with_ghosts, ("velocity", "id", "type"))
            count = memory_loop.in_range(
                lists.position, velocity, ids, self._rows, self._dt / 2, self.around, *self._moving
            )
            noise = self._streams, lists.system.step, self._noise
            memory_loop.advance(
                places[:count], keys, drives, self._rows, types, self._factors, *noise, particles[STATE]
            )
        self._pull(lists, lists.force, np.empty((0, 7)))

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        self._follow(lists)
        self._pull(lists, np.empty((0, 3)), shares)

    def measure(self, lists: Lists) -> NDArray:
        shares = np.zeros((lists.system.particles.count, 7))
        self.measure_each(lists, shares)
        return shares.sum(axis=0)

    def explain(self, lists: Lists, row: int) -> tuple[float, str]:
        return 0.3, "the memory friction is too stiff for this time step. Reduce dt."

    def settings(self) -> dict[str, Any]:
        kernels = {
            key_text(key): {part: kernel.settings() for part, kernel in entry.items()}
            for key, entry in self.kernels.items()
        }
        return {"kind": self.kind, "cutoff": self.around, "temperature": self.temperature, "coefficients": kernels}
