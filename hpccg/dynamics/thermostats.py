"""Thermostats. Each adds stages that act on the velocities, before or after the rest of a step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.lanes import aligned_zeros, store
from hpccg.compiled.random import four_normals, shared_generator, stream_key
from hpccg.compiled.vector import W
from hpccg.dynamics.step.freedoms import Freedoms, remove_drift
from hpccg.dynamics.step.motion import Motion
from hpccg.dynamics.step.stage import Stage, Step
from hpccg.errors import InputError, SimulationError, not_negative, positive, suggest, whole
from hpccg.system.system import System

BLOCK = 16 * W


@kernel
def _thermalize(
    v: NDArray,
    mass: NDArray,
    ids: NDArray,
    key: int,
    step: int,
    types: NDArray,
    decays: NDArray,
    variances: NDArray,
    depth: float,
    fastest2: float,
    block_ids: NDArray,
    noise: NDArray,
) -> bool:
    """v <- decay v + sqrt(variance / m) xi, with xi scaled by `depth` along z. Returns whether any is too fast."""
    wild = 0
    for first in range(0, len(mass), BLOCK):
        count = min(BLOCK, len(mass) - first)
        for k in range(count):
            block_ids[k] = ids[np.uint64(first + k)]
        for k in range(0, count, W):
            normal = four_normals(key, block_ids, k, step)
            store(noise, k, normal[0])
            store(noise, BLOCK + k, normal[1])
            store(noise, 2 * BLOCK + k, normal[2] * depth)
        block, block_mass, block_types = v[3 * first :], mass[first:], types[first:]
        for k in range(count):
            kind = np.uint32(block_types[k])
            decay, spread = decays[kind], math.sqrt(variances[kind] / block_mass[k])
            speed2 = 0.0
            for d in range(3):
                block[3 * k + d] = decay * block[3 * k + d] + spread * noise[d * BLOCK + k]
                speed2 += block[3 * k + d] ** 2
            wild += not speed2 < fastest2
    return wild > 0


@kernel
def _sum_mv2(v: NDArray, mass: NDArray, types: NDArray, chosen: NDArray) -> float:
    total = 0.0
    for i in range(len(mass)):
        total += chosen[np.uint32(types[i])] * mass[i] * (v[3 * i] ** 2 + v[3 * i + 1] ** 2 + v[3 * i + 2] ** 2)
    return total


@kernel
def _scale(v: NDArray, types: NDArray, chosen: NDArray, factor: float, fastest2: float) -> bool:
    wild = 0
    for i in range(len(types)):
        own, speed2 = factor if chosen[np.uint32(types[i])] else 1.0, 0.0
        for d in range(3):
            v[3 * i + d] *= own
            speed2 += v[3 * i + d] ** 2
        wild += not speed2 < fastest2
    return wild > 0


class Thermostat:
    """Whatever holds the temperature of a run. `temperature` is its mean."""

    kind: ClassVar[str]
    leap_frog = False  # whether the temperature is that of the velocities between two steps
    keeps_momentum = True
    temperature: float

    def check(self, system: System) -> None:
        """Raise now what can be foreseen of a run of this system. Collective."""

    def bind(self, system: System, dt: float, seed: int, freedoms: Freedoms) -> None:
        self.check(system)
        self._system, self._dt, self._freedoms = system, dt, freedoms
        self._key = stream_key(seed, self.kind)
        self._kt = system.units.boltzmann * not_negative("temperature", self.temperature)

    def add_stages(self, step: Step) -> None:
        """After `bind`."""
        raise NotImplementedError

    def begin(self) -> None:
        """Called once when this thermostat takes over, and not again at a restart. Collective."""
        if self.keeps_momentum:  # a drifting centre of mass would count as heat
            remove_drift(self._system, self._freedoms.conserved)

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind, "temperature": self.temperature}

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        pass


class _Relaxing(Thermostat):
    """With `types`, it acts on the particles of those types alone.

    With `leap_frog`, it acts on the velocities between two steps, and those give the temperature and the pressure.
    """

    def __init__(self, temperature: float, tau: Any, types: Sequence[str] | None, leap_frog: bool = False) -> None:
        self.leap_frog = leap_frog
        self.temperature = not_negative("temperature", temperature)
        self.tau: Any = tau if isinstance(tau, dict) else positive("tau", tau)
        self.types = None if types is None else list(map(str, types))
        self.keeps_momentum &= types is None

    def check(self, system: System) -> None:
        self.chosen = chosen_types(system, "types", system.types if self.types is None else self.types)

    def bind(self, system: System, dt: float, seed: int, freedoms: Freedoms) -> None:
        super().bind(system, dt, seed, freedoms)
        self.chosen &= freedoms.by_type > 0
        self._freedom = freedoms.in_bath(self.chosen, self.keeps_momentum)
        if self._freedom < 1:
            raise InputError(
                f"the {self.kind} thermostat has no degrees of freedom to act on. It needs two particles that can move."
            )

    def add_stages(self, step: Step) -> None:
        if step.constraints:
            step.constraints.require_whole_clusters(self.chosen, "the thermostat")
        before, after = self._stages()
        if not self.leap_frog:
            step.add_bath(before, after)
        elif step.sliding or step.streaming or step.freedoms.thermal_share != 1:
            raise InputError("a thermostat with `leap_frog` cannot go with a flow. Remove that key.")
        else:  # scaling keeps the constraints, which these velocities are already on
            step.midway += [replace(stage, needs_held=False) for stage in before + after]

    def _stages(self) -> tuple[list[Stage], list[Stage]]:
        """Those before the rest of the step, and those after it."""
        raise NotImplementedError

    def _twice_kinetic(self, motion: Motion) -> float:
        system = self._system
        own = _sum_mv2(motion.v, motion.mass, system.particles["type"], self.chosen)
        return system.comm.sum(own) * system.units.energy_per_mv2

    def _scale(self, motion: Motion, factor: float) -> None:
        if _scale(motion.v, self._system.particles["type"], self.chosen, factor, motion.fastest**2):
            motion.look_for_fault()

    def settings(self) -> dict[str, Any]:
        optional = {"types": self.types, "leap_frog": self.leap_frog or None}
        return (
            super().settings() | {"tau": self.tau} | {key: each for key, each in optional.items() if each is not None}
        )


def chosen_types(system: System, key: str, names: Sequence[str]) -> NDArray:
    for name in set(names) - set(system.types):
        raise InputError(f"{key} names the type {name!r}, which the system lacks. {suggest(name, system.types)}")
    return np.array([name in names for name in system.types])


def for_each_type(system: System, key: str, given: Any) -> list[Any]:
    """From one value for all, or a table by type. Massless types, and unused ones, may be left out. Collective."""
    if not isinstance(given, Mapping):
        return [given] * len(system.types)
    chosen_types(system, key, list(given))
    for name, count in zip(system.types, system.type_counts(), strict=True):
        if count and name not in given and name not in system.massless_types:
            raise InputError(f"{key} has no entry for type {name}. Add one.")
    return [given.get(name, next(iter(given.values()))) for name in system.types]


class Langevin(_Relaxing):
    """Friction and noise on each particle: m dv = f dt - m v dt / tau + sqrt(2 m kT / tau) dW.

    After each Verlet step the velocities take the exact Ornstein-Uhlenbeck step, as in Bussi and Parrinello,
    Phys. Rev. E 75, 056707 (2007). `tau` is a time, and means what `damp` does in LAMMPS. It may be a
    table with one for each type.
    """

    kind = "langevin"
    keeps_momentum = False

    def __init__(
        self, temperature: float, tau: float | Mapping[str, float], types: Sequence[str] | None = None
    ) -> None:
        if isinstance(tau, Mapping):
            tau = {str(name): positive(f"tau.{name}", value) for name, value in tau.items()}
        super().__init__(temperature, tau, types)

    def check(self, system: System) -> None:
        super().check(system)
        self._taus = np.array(for_each_type(system, "tau", self.tau))

    def bind(self, system: System, dt: float, seed: int, freedoms: Freedoms) -> None:
        super().bind(system, dt, seed, freedoms)
        self._decay = np.exp(-dt * self.chosen / self._taus)
        self._variance = -np.expm1(-2 * dt * self.chosen / self._taus) * self._kt / system.units.energy_per_mv2
        self._scratch = np.zeros(BLOCK, np.int64), aligned_zeros(3 * BLOCK)

    def _stages(self) -> tuple[list[Stage], list[Stage]]:
        # One friction for all commutes with the projection onto constraints, so the one after it will do.
        return [], [Stage("friction and noise", self._thermalize, stirs=True, needs_held=isinstance(self.tau, dict))]

    def _thermalize(self, motion: Motion) -> None:
        system = self._system
        is_wild = _thermalize(
            motion.v,
            motion.inertia,
            system.particles["id"],
            self._key,
            system.step,
            system.particles["type"],
            self._decay,
            self._variance,
            float(system.box.dimensions == 3),
            motion.fastest**2,
            *self._scratch,
        )
        if is_wild:
            motion.look_for_fault()


class Bussi(_Relaxing):
    """Stochastic velocity rescaling: Bussi, Donadio and Parrinello, J. Chem. Phys. 126, 014101 (2007).

    The kinetic energy relaxes to its canonical distribution in the time `tau`.
    """

    kind = "bussi"

    def __init__(
        self, temperature: float, tau: float, types: Sequence[str] | None = None, leap_frog: bool = False
    ) -> None:
        super().__init__(temperature, tau, types, leap_frog)

    def _stages(self) -> tuple[list[Stage], list[Stage]]:
        return [], [Stage("rescale", self._rescale, needs_held=True)]

    def _rescale(self, motion: Motion) -> None:
        twice_kinetic = self._twice_kinetic(motion)
        if twice_kinetic == 0:
            return
        generator = shared_generator(self._key, self._system.step)
        decay = math.exp(-self._dt / self.tau)
        share = (1 - decay) * self._kt / twice_kinetic
        along = math.sqrt(decay) + math.sqrt(share) * generator.standard_normal()
        across = share * 2 * generator.standard_gamma(0.5 * (self._freedom - 1))
        self._scale(motion, math.copysign(math.sqrt(along * along + across), along))


class NoseHoover(_Relaxing):
    """A Nosé-Hoover chain of `chain` links: Martyna, Klein and Tuckerman, J. Chem. Phys. 97, 2635 (1992).

    The masses are those of `fix nvt` in LAMMPS, with `tau` as its Tdamp: about 100 time steps.
    """

    kind = "nose-hoover"

    def __init__(
        self,
        temperature: float,
        tau: float,
        chain: int = 3,
        types: Sequence[str] | None = None,
        leap_frog: bool = False,
    ) -> None:
        super().__init__(positive("temperature", temperature), tau, types, leap_frog)
        self.chain = whole("chain", chain)
        self._positions, self._rates = [0.0] * chain, [0.0] * (chain + 1)

    def bind(self, system: System, dt: float, seed: int, freedoms: Freedoms) -> None:
        super().bind(system, dt, seed, freedoms)
        self._masses = [self._kt * self.tau**2 * (1 if k else self._freedom) for k in range(self.chain)]

    def begin(self) -> None:
        super().begin()
        self._positions, self._rates = [0.0] * self.chain, [0.0] * (self.chain + 1)

    def _half_step(self, twice_kinetic: float) -> float:
        """Advance the chain by dt / 2, and return the factor for the velocities."""
        rates, masses, dt = self._rates, self._masses, self._dt

        def push(k: int, twice_kinetic: float) -> None:
            excess = (
                masses[k - 1] * rates[k - 1] * rates[k - 1] - self._kt
                if k
                else twice_kinetic - self._freedom * self._kt
            )
            damping = _bounded_exp(-0.125 * dt * rates[k + 1])
            rates[k] = (rates[k] * damping + 0.25 * dt * excess / masses[k]) * damping

        for k in reversed(range(self.chain)):
            push(k, twice_kinetic)
        factor = _bounded_exp(-0.5 * dt * rates[0])
        for k in range(self.chain):
            self._positions[k] += 0.5 * dt * rates[k]
        for k in range(self.chain):
            push(k, twice_kinetic * factor * factor)
        if not (0.1 < factor < 10 and math.isfinite(sum(rates))):
            raise SimulationError(
                f"step {self._system.step}: the Nosé-Hoover chain is unstable, at a temperature of "
                f"{twice_kinetic / self._freedom / self._system.units.boltzmann:.3g}. Make tau about 100 dt, and "
                "equilibrate a hot start with the langevin thermostat."
            )
        return factor

    def _stages(self) -> tuple[list[Stage], list[Stage]]:
        half_step = Stage("rescale", self._rescale, needs_held=True)
        return [half_step], [half_step]

    def _rescale(self, motion: Motion) -> None:
        self._scale(motion, self._half_step(self._twice_kinetic(motion)))

    @property
    def energy(self) -> float:
        """The chain's energy. Added to the total, it gives the conserved quantity."""
        kinetic = sum(0.5 * mass * rate**2 for mass, rate in zip(self._masses, self._rates, strict=False))
        return kinetic + self._kt * (self._freedom * self._positions[0] + sum(self._positions[1:]))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"chain": self.chain}

    def state(self) -> dict[str, Any]:
        return {"positions": list(self._positions), "rates": list(self._rates)}

    def restore(self, state: dict[str, Any]) -> None:
        self._positions, self._rates = list(state["positions"]), list(state["rates"])


def _bounded_exp(x: float) -> float:
    return math.exp(min(x, 100.0))
