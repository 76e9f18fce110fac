"""The generalised Langevin equation, run with auxiliary variables in the column `memory`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel as compiled
from hpccg.compiled.lanes import aligned_zeros, store
from hpccg.compiled.random import four_normals, normals, stream_key
from hpccg.compiled.vector import W
from hpccg.dynamics.step.freedoms import Freedoms
from hpccg.dynamics.step.motion import Motion
from hpccg.dynamics.step.stage import Stage, Step
from hpccg.dynamics.thermostats import Thermostat, for_each_type
from hpccg.errors import InputError, not_negative, one_of
from hpccg.forces.memory import MemoryKernel
from hpccg.system.system import System


@compiled
def _draw(keys: NDArray, ids: NDArray, first: int, step: int, depth: float, block_ids: NDArray, noise: NDArray) -> None:
    """Three normals for each term of the eight particles from `first` on, at noise[(3 term + axis) 8 + particle]."""
    for k in range(min(W, len(ids) - first)):
        block_ids[k] = ids[np.uint64(first + k)]
    for term in range(len(keys)):
        normal = four_normals(keys[term], block_ids, 0, step)
        store(noise, 3 * W * term, normal[0])
        store(noise, 3 * W * term + W, normal[1])
        store(noise, 3 * W * term + 2 * W, normal[2] * depth)


@compiled
def _midpoint_step(
    x: NDArray,
    v: NDArray,
    z: NDArray,
    mass: NDArray,
    types: NDArray,
    factors: NDArray,
    damping: NDArray,
    spared: NDArray,
    dt: float,
    keys: NDArray,
    ids: NDArray,
    step: int,
    depth: float,
    block_ids: NDArray,
    noise: NDArray,
) -> None:
    """Solve (1 + dt A / 2) w = u + noise; then x += dt w[0], and u = 2 w - u. A is an arrow: two sweeps do it.

    Along the `spared` axes it is a plain drift.
    """
    for first in range(0, len(mass), W):
        _draw(keys, ids, first, step, depth, block_ids, noise)
        for k in range(min(W, len(mass) - first)):
            i = np.uint64(first + k)
            kind, spread = np.uint32(types[i]), 1.0 / math.sqrt(mass[i])
            for d in range(3):
                mean = v[i, d]
                if spared[d]:
                    x[i, d] += dt * mean
                    continue
                for n in range(len(keys)):
                    one = z[i, n, 0, d] + factors[kind, n, 8] * spread * noise[np.uint64((3 * n + d) * W + k)]
                    two = z[i, n, 1, d]
                    mean -= factors[kind, n, 4] * one + factors[kind, n, 5] * two
                    z[i, n, 0, d] = factors[kind, n, 0] * one + factors[kind, n, 1] * two - z[i, n, 0, d]
                    z[i, n, 1, d] = factors[kind, n, 2] * one + factors[kind, n, 3] * two - two
                mean *= damping[kind]
                for n in range(len(keys)):
                    z[i, n, 0, d] += factors[kind, n, 6] * mean
                    z[i, n, 1, d] += factors[kind, n, 7] * mean
                x[i, d] += dt * mean
                v[i, d] = 2 * mean - v[i, d]


@compiled
def _euler_half_step(
    v: NDArray,
    z: NDArray,
    mass: NDArray,
    types: NDArray,
    rates: NDArray,
    keys: NDArray,
    ids: NDArray,
    step: int,
    depth: float,
    block_ids: NDArray,
    noise: NDArray,
) -> None:
    """u += -dt A u / 2 + noise. The `rates` are a, Ω, p and q times dt / 2, and the size of the noise."""
    for first in range(0, len(mass), W):
        _draw(keys, ids, first, step, depth, block_ids, noise)
        for k in range(min(W, len(mass) - first)):
            i = np.uint64(first + k)
            row, spread = rates[np.uint32(types[i])], 1.0 / math.sqrt(mass[i])
            for d in range(3):
                before = v[i, d]
                for n in range(len(keys)):
                    one, two, kick = (
                        z[i, n, 0, d],
                        z[i, n, 1, d],
                        row[n, 4] * spread * noise[np.uint64((3 * n + d) * W + k)],
                    )
                    v[i, d] -= row[n, 2] * one + row[n, 3] * two
                    z[i, n, 0, d] += row[n, 2] * before - row[n, 0] * one - row[n, 1] * two + kick
                    z[i, n, 1, d] += row[n, 3] * before + row[n, 1] * one


class GLE(Thermostat):
    """Friction with memory, and its coloured noise: dv/dt = f / m - ∫ K(t - s) v(s) ds + noise.

    Wang, Li and Pan, Soft Matter 15, 7567 (2019).

    Args:
        kernel: a `MemoryKernel`, or a table with one for each type.
        integrator: "gjf", after Grønbech-Jensen and Farago, gives free particles their exact temperature and diffusion
            at any time step. The paper's "verlet" is for comparison, and needs a short step.
    """

    kind = "gle"
    keeps_momentum = False

    def __init__(
        self, temperature: float, kernel: MemoryKernel | Mapping[str, MemoryKernel], integrator: str = "gjf"
    ) -> None:
        self.temperature, self._integrator = (
            not_negative("temperature", temperature),
            one_of("integrator", integrator, ("gjf", "verlet")),
        )
        self.kernel = {str(name): each for name, each in kernel.items()} if isinstance(kernel, Mapping) else kernel
        given = list(self.kernel.values()) if isinstance(self.kernel, dict) else [kernel]
        if not given or not all(isinstance(each, MemoryKernel) for each in given):
            raise InputError(
                f"kernel must be a MemoryKernel, as from read_kernel, or a table of them by type, not {kernel!r}"
            )

    def check(self, system: System) -> None:
        self._kernels = [each.in_units(system.units.name) for each in for_each_type(system, "kernel", self.kernel)]

    def bind(self, system: System, dt: float, seed: int, freedoms: Freedoms) -> None:
        super().bind(system, dt, seed, freedoms)
        count = max(len(each.terms) for each in self._kernels)
        a, omega, p, q = np.array(
            [np.pad(each.terms, ((0, count - len(each.terms)), (0, 0))) for each in self._kernels]
        ).transpose(2, 0, 1)
        p[freedoms.by_type == 0] = q[freedoms.by_type == 0] = 0.0
        self._seed, self._variance = seed, self._kt / system.units.energy_per_mv2
        half_step = 0.5 * dt * np.array([a, np.hypot(omega, 0.5 * a), p, q])
        self._rates = np.stack([*half_step, np.sqrt(half_step[0] * self._variance)], axis=2)
        self._keys = np.array([stream_key(seed, f"gle {term}") for term in range(count)])
        self._scratch = float(system.box.dimensions == 3), np.zeros(W, np.int64), aligned_zeros(3 * W * count)
        if self._integrator == "verlet":
            rates = np.concatenate([np.linalg.eigvals(each.drift()) for each in self._kernels])
            limit = (4 * rates.real / np.abs(rates) ** 2).min()
            if dt >= limit:
                raise InputError(
                    f'the GLE\'s verlet integrator is unstable for this kernel unless dt < {limit:.4g}. Use "gjf".'
                )

    def begin(self) -> None:
        """Draw the auxiliary variables from their equilibrium."""
        system = self._system
        keys = [stream_key(self._seed, f"gle start {k}") for k in range(2 * len(self._keys))]
        drawn = np.stack([normals(key, system.particles["id"], system.step)[:, :3] for key in keys], axis=1)
        drawn *= np.sqrt(self._variance / system.inertia())[:, None, None] * (np.arange(3) < system.box.dimensions)
        system.particles["memory"] = drawn.reshape(len(drawn), len(self._keys), 2, 3)

    def _noise(self) -> tuple[Any, ...]:
        return self._keys, self._system.particles["id"], self._system.step, *self._scratch

    def add_stages(self, step: Step) -> None:
        if self._integrator == "gjf":
            step.drift = _Midpoint(self._rates, self._freedoms.axes & ~self._freedoms.thermal, self._noise).stage
        else:
            half_step = Stage("memory and noise", self._half_step, stirs=True, needs_held=True)
            step.add_bath([half_step], [half_step])

    def _half_step(self, motion: Motion) -> None:
        """The noise is counted by the step, so an opening half uses the numbers of the half before it, as it must."""
        particles = self._system.particles
        _euler_half_step(
            particles["velocity"], particles["memory"], motion.inertia, particles["type"], self._rates, *self._noise()
        )

    def settings(self) -> dict[str, Any]:
        kernel = self.kernel
        described = (
            {name: each.settings() for name, each in kernel.items()} if isinstance(kernel, dict) else kernel.settings()
        )
        return super().settings() | {"kernel": described, "integrator": self._integrator}


class _Midpoint:
    """The implicit midpoint rule for the drift, the memory and the noise, which takes the place of a step's drift."""

    def __init__(self, rates: NDArray, spared: NDArray, noise: Callable[[], tuple[Any, ...]]) -> None:
        a, turning, p, q, size = np.moveaxis(rates, 2, 0)
        inverse = np.array([[np.ones_like(a), -turning], [turning, 1 + a]]) / (1 + a + turning**2)
        back, forth = (np.einsum(form, np.array([p, q]), inverse) for form in ("i...,ij...->j...", "j...,ij...->i..."))
        self._factors = np.stack([*(2 * inverse.reshape(4, *a.shape)), *back, *(2 * forth), size], axis=2)
        self._damping = 1 / (1 + (p * forth[0] + q * forth[1]).sum(axis=1))
        self._spared, self._noise = spared, noise

    def stage(self, dt: float) -> Stage:
        return Stage("drift with memory", self._drift, moves=True, duration=dt, respond=self._respond)

    def _drift(self, motion: Motion) -> None:
        particles = motion.system.particles
        columns = particles["position"], particles["velocity"], particles["memory"], motion.inertia, particles["type"]
        _midpoint_step(*columns, self._factors, self._damping, self._spared, motion.dt, *self._noise())
        motion.has_unchecked_moves = True

    def _respond(self, motion: Motion, added: NDArray) -> None:
        """Make it as if the impulse that `added` to the mean velocity had come with the kick, and been damped too."""
        particles = motion.system.particles
        added = np.where(self._spared, 0.0, added)
        particles["velocity"] += (1 - 1 / self._damping)[particles["type"], None] * added
        particles["memory"] += self._factors[particles["type"], :, 6:8, None] * added[:, None, None, :]
