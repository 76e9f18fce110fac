"""Gauss's equations of motion for a temperature field, m dv/dt = f - m (a v + g), and three ways to integrate them."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.dynamics.fields.equations import Equations
from hpccg.dynamics.fields.particle_loops import COUNT, MOMENTUM, TWICE_KINETIC, add_power, evaluate_field
from hpccg.dynamics.fields.shapes import Shapes
from hpccg.dynamics.step.motion import Motion
from hpccg.dynamics.step.stage import Stage, Step
from hpccg.dynamics.step.verlet import kick_and_watch, update_forces
from hpccg.errors import SimulationError

TOLERANCE = 1e-13  # of a velocity in one step, as a fraction of it
MOST_PASSES = 50
VELOCITY, ACCELERATION, POWER = slice(0, 3), slice(3, 6), 6  # the rates in a row of the column `stages`


@kernel
def _note_rates(
    v: NDArray,
    f: NDArray,
    mass: NDArray,
    friction: NDArray,
    g: NDArray,
    energy_per_mv2: float,
    stages: NDArray,
    stage: int,
) -> None:
    for i in range(len(mass)):
        power, per_mass = 0.0, 1.0 / (energy_per_mv2 * mass[i])
        for d in range(3):
            drag = friction[i] * v[i, d] + g[d]
            stages[i, stage, d], stages[i, stage, 3 + d] = v[i, d], f[i, d] * per_mass - drag
            power -= drag * v[i, d]
        stages[i, stage, POWER] = power * mass[i] * energy_per_mv2


@kernel
def _follow_rates(stages: NDArray, times: NDArray, x: NDArray, v: NDArray, heat: NDArray) -> None:
    for i in range(len(heat)):
        for stage in range(len(times)):
            for d in range(3):
                x[i, d] += times[stage] * stages[i, stage, d]
                v[i, d] += times[stage] * stages[i, stage, 3 + d]
            heat[i] += times[stage] * stages[i, stage, POWER]


class _Gauss:
    """Takes the place of velocity Verlet. The rates are a column, so particles may migrate in the middle of a step.

    Args:
        equations: gives those of the field, once it has taken over.
        aims: gives the weights of the energy field that a step leads from and to. None for the first means from the
            field as it is, which is the drift correction.
    """

    def __init__(
        self,
        motion: Motion,
        shapes: Shapes,
        equations: Callable[[], Equations],
        mobility: NDArray,
        aims: Callable[[], tuple[NDArray | None, NDArray]],
    ) -> None:
        self._motion, self.system, self.dt = motion, motion.system, motion.dt
        self._shapes, self._equations, self._mobility, self._aims = shapes, equations, mobility, aims
        self._axes = np.array([*shapes.axes, 0])

    def add_stages(self, step: Step) -> None:
        step.core = lambda _: [Stage("Gauss's equations", self._step)]
        step.entering.append(self._add_column)
        step.leaving.append(self._drop_column)

    def _add_column(self, _: Motion) -> None:
        self.system.particles["stages"] = np.zeros((self.system.particles.count, 4, 7))

    def _drop_column(self, _: Motion) -> None:
        del self.system.particles["stages"]

    def _step(self, motion: Motion) -> None:
        raise NotImplementedError

    def _after_move(self, steps: int) -> None:
        """The empty kick only looks for blow-ups."""
        self._motion.has_unchecked_moves = True
        update_forces(self._motion, steps)
        kick_and_watch(self._motion, 0.0)

    def _find_rates(self, stage: int) -> None:
        """The right-hand side at the present positions and velocities. Stage 0 fixes the step's aim."""
        system, equations, on_line = self.system, self._equations(), self._shapes.on_line
        x, v, f, mass = (system.particles[name] for name in ("position", "velocity", "force", "mass"))
        scale, slopes, power = (
            system.units.energy_per_mv2,
            np.zeros((2, len(mass))),
            np.zeros((len(self._shapes.nodes), 4)),
        )
        places = self._shapes.locate(x, slopes)
        equations.take(places, v.reshape(-1), mass)
        energy = equations.fit(0.5 * equations.sums[TWICE_KINETIC], COUNT)
        if stage == 0:
            start, end = self._aims()
            self._heating = (end - (energy if start is None else start)) / self.dt
            self._braking = equations.share.group.sum(equations.sums[MOMENTUM:].sum(axis=1)) / self.dt * (start is None)
        add_power(*places, on_line, slopes, self._axes, equations.by_element(energy), v, f, mass, 1 / scale, power)
        # The forces add up to 0, so only the constraint changes the momentum.
        weights, _, g, _ = equations.solve(
            equations.spread(power), self._heating, self._braking, self._mobility, TOLERANCE / self.dt
        )
        friction = np.empty(len(mass))
        evaluate_field(*places, on_line, equations.by_element(weights), friction)
        _note_rates(v, f, mass, friction, g, scale, system.particles["stages"], stage)


class SelfConsistentVerlet(_Gauss):
    """Velocity Verlet, whose second half kick is repeated until the velocities and their friction agree."""

    def _step(self, motion: Motion) -> None:
        particles, half = self.system.particles, 0.5 * self.dt
        self._find_rates(0)
        particles["velocity"] += half * particles["stages"][:, 0, ACCELERATION]
        particles["position"] += self.dt * particles["velocity"]
        self._after_move(steps=1)
        v, stages = particles["velocity"], particles["stages"]
        half_way, speed = v.copy(), self.system.comm.max(float(np.abs(v).max(initial=0.0)))
        v += motion.half_kick * particles["force"] / particles["mass"][:, None]
        for _ in range(MOST_PASSES):
            self._find_rates(1)
            v[:] = half_way + half * stages[:, 1, ACCELERATION]
            if not self.system.comm.any(np.abs(v - stages[:, 1, VELOCITY]).max(initial=0.0) > 10 * TOLERANCE * speed):
                particles["heat"] += half * (stages[:, 0, POWER] + stages[:, 1, POWER])
                return
        motion.raise_any_fault(SimulationError)
        raise self._equations().failure()


class RungeKutta(_Gauss):
    """The classical rule of fourth order. The rows of the `tableau` lead to each later stage, and to the end."""

    tableau: ClassVar[list[list[float]]] = [
        [1 / 2, 0, 0, 0],
        [0, 1 / 2, 0, 0],
        [0, 0, 1, 0],
        [1 / 6, 1 / 3, 1 / 3, 1 / 6],
    ]

    def _step(self, motion: Motion) -> None:
        particles = self.system.particles
        for stage, times in enumerate(self.dt * np.diff(self.tableau, axis=0, prepend=0)):
            self._find_rates(stage)
            _follow_rates(
                particles["stages"], times[: stage + 1], *(particles[name] for name in ("position", "velocity", "heat"))
            )
            self._after_move(steps=stage // 3)


class ThreeEighths(RungeKutta):
    tableau: ClassVar[list[list[float]]] = [
        [1 / 3, 0, 0, 0],
        [-1 / 3, 1, 0, 0],
        [1, -1, 1, 0],
        [1 / 8, 3 / 8, 3 / 8, 1 / 8],
    ]


INTEGRATORS: dict[str, type[_Gauss]] = {
    "verlet": SelfConsistentVerlet,
    "rk4": RungeKutta,
    "three-eighths": ThreeEighths,
}
