"""Fields of temperature and of flow that are held at virtual points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.fields.equations import Equations
from hpccg.dynamics.fields.gauss import INTEGRATORS
from hpccg.dynamics.fields.particle_loops import COUNT, MASS, MOMENTUM, TWICE_KINETIC, damp, evaluate_field
from hpccg.dynamics.fields.shapes import Places, Shapes
from hpccg.dynamics.fields.targets import Targets, Values
from hpccg.dynamics.step.freedoms import Freedoms, moving_mass, remove_drift, shares_of_freedom
from hpccg.dynamics.step.stage import Stage, Step, flow_hidden
from hpccg.dynamics.thermostats import Thermostat
from hpccg.errors import InputError, finite, one_of, positive
from hpccg.system.box import Box
from hpccg.system.system import System

TOLERANCE = 1e-11
LONGEST_CHANGE = 0.25  # of a velocity, as a fraction of it, in one projection
MOST_PROJECTIONS = 100
MOST_FORCED_DENSE = 10_000

Points = Sequence[float | Sequence[float]]


class _HeldField(Thermostat):
    """Projects the velocities onto the targets after each step, and keeps the columns `heat` and `impulse`.

    The points are coordinates in the box as it is when the field takes over, and are scaled with it from then on.
    """

    keeps_momentum = False  # a field's temperature counts every component, so the log's does too
    _temperatures: Targets | None = None
    _flow: Targets | None = None
    along = -1  # the axis of the flow that is held

    def __init__(self, shape: str, points: Points, axis: str | None, solver: str, centre_of_mass: bool) -> None:
        self._shapes, self._centre_of_mass = Shapes(shape, axis, points), centre_of_mass
        self._solver = one_of("solver", solver, ("auto", "dense", "sparse"))
        if solver == "dense" and self._shapes.size > MOST_FORCED_DENSE:
            raise InputError(f'solver "dense" takes up to {MOST_FORCED_DENSE} points. Use "sparse".')
        self._attached: System | None = None
        self._first_box: Box | None = None
        self._clock = [0, 0.0, 0.0]  # a step, the time since this field took over, and dt

    @property
    def axes(self) -> list[int]:
        """Those along which the field varies."""
        return self._shapes.axes

    def check(self, system: System) -> None:
        box = system.box
        box.require_axes(self._shapes.axis + ("xyz"[self.along] if self._flow else ""))
        box.require_upright(self.axes, "a held field")
        if system.step == 0:  # later, a barostat may have scaled the box and the points
            self._attach(system, box)

    def _attach(self, system: System, box: Box) -> None:
        if self._attached is system and self._first_box and self._first_box.arguments() == box.arguments():
            return
        self._shapes.bind(box)
        self._equations = Equations(system, self._shapes, self._solver, self.along)
        self._energy_per_kelvin = 0.5 * box.dimensions * system.units.boltzmann / system.units.energy_per_mv2
        for targets, scale in ((self._temperatures, self._energy_per_kelvin), (self._flow, 1.0)):
            if targets:
                targets.bind(self._equations.share.known, scale)
        self._attached, self._first_box = system, box

    def bind(self, system: System, dt: float, seed: int, freedoms: Freedoms) -> None:
        super().bind(system, dt, seed, freedoms)
        particles = system.particles
        # Where walls take up momentum, holding it would be a force on the whole fluid.
        self._held_axes = freedoms.conserved & freedoms.thermal & (np.arange(3) != self.along) & self._centre_of_mass
        self._mobility = self._held_axes / system.comm.sum(float(particles["mass"].sum()))
        self._shares = freedoms.thermal_share * shares_of_freedom(system)
        for name, shape in {"heat": (), **({"impulse": (3,)} if self._flow else {})}.items():
            if name not in particles:
                particles[name] = np.zeros((particles.count, *shape))

    def add_stages(self, step: Step) -> None:
        hold = Stage("hold the field", lambda motion: self._hold(motion.v, motion.mass), stirs=True, needs_held=True)
        step.add_bath(after=[hold])

    def _hold(self, v: NDArray, mass: NDArray) -> None:
        """Act on the flat velocities."""
        raise NotImplementedError

    def _locate(self, system: System) -> Places:
        self._shapes.follow(system.box)
        return self._shapes.locate(system.particles["position"])

    def _take(self, system: System) -> None:
        """Sum the moments of the whole motion, for a measurement."""
        if self._attached is not system:
            self.check(system)
            self._attach(system, system.box)
        self._equations.shares = shares_of_freedom(system)
        self._equations.take(self._locate(system), system.particles["velocity"].reshape(-1), moving_mass(system))

    def begin(self) -> None:
        system, particles = self._system, self._system.particles
        self._attach(system, system.box)
        self._clock = [system.step, 0.0, self._dt]
        if self._centre_of_mass:
            remove_drift(system, self._freedoms.conserved)
        # The jump onto the targets is no part of the steady state that these columns measure.
        before = {name: particles[name].copy() for name in ("heat", "impulse") if name in particles}
        self._equations.starting = True
        with flow_hidden(particles["velocity"], self._freedoms):
            self._hold(particles["velocity"].reshape(-1), moving_mass(system))
        self._equations.starting = False
        particles.update(before)

    def _elapsed(self, steps_ahead: int = 0) -> float:
        return self._clock[1] + (self._system.step + steps_ahead - self._clock[0]) * self._clock[2]

    def _on_particles(self, places: Places, weights: NDArray) -> NDArray:
        values = np.empty(len(places.p))
        evaluate_field(*places, self._shapes.on_line, self._equations.by_element(weights), values)
        return values

    def _project(self, places: Places, v: NDArray, mass: NDArray, speed: float = 1.0) -> NDArray:
        """Bring the flat velocities to the temperatures. Returns the weights of the flow that is left to take off."""
        equations, system = self._equations, self._system
        equations.shares = self._shares
        target = self._temperatures.at(self._elapsed()) if self._temperatures else np.zeros(1)
        for _ in range(MOST_PROJECTIONS):
            equations.take(places, v, mass)
            momentum = equations.share.group.sum(equations.sums[MOMENTUM:].sum(axis=1))
            drive = 0.5 * equations.sums[TWICE_KINETIC] if self._temperatures else None
            friction, push, shift, arrived = equations.solve(
                drive, target, momentum, self._mobility, TOLERANCE, LONGEST_CHANGE, speed
            )
            field, heat = equations.by_element(friction), system.particles["heat"]
            damp(*places, self._shapes.on_line, field, shift, v, mass, system.units.energy_per_mv2, heat)
            if arrived:
                return push
        raise equations.failure()

    def _gathered(self, weights: NDArray) -> NDArray:
        share = self._equations.share
        return self._shapes.values_of(np.concatenate(share.group.allgather(weights[: share.owned])))

    def settings(self) -> dict[str, Any]:
        shapes = self._shapes
        targets = {
            name: each.settings()
            for name, each in (("temperatures", self._temperatures), ("velocities", self._flow))
            if each
        }
        return {
            "kind": self.kind,
            "shape": shapes.shape,
            "axis": shapes.axis,
            "points": shapes.points.tolist(),
            "centre_of_mass": self._centre_of_mass,
            **targets,
        }

    def state(self) -> dict[str, Any]:
        return {"clock": list(self._clock), "box": self._first_box and self._first_box.arguments()}

    def restore(self, state: dict[str, Any]) -> None:
        self._attach(self._system, Box(**state["box"]) if state.get("box") else self._system.box)
        self._equations.starting = False
        self._clock = list(state["clock"])
        if self._clock[2] != self._dt:
            self._clock = [self._system.step, self._elapsed(), self._dt]


class TemperatureField(_HeldField):
    """Holds the temperature at virtual points: Uranagase and Ogata, Phys. Rev. E 104, 065301 (2021).

    The field is the least-squares fit of the shape functions to 2 e / (f k), with e each particle's kinetic energy
    and f its degrees of freedom. Give it to a `Simulation` as its thermostat. It starts by scaling the velocities onto
    the targets.

    Args:
        shape: "linear", "cosine" or "cubic" along an axis; "triangles", "alternating-triangles", "bilinear" or
            "bicubic" in a plane.
        points: increasing coordinates along the axis; or in a plane, pairs that fill a grid, in any order.
        temperatures: one for each point; or a row of them for each of the `times`.
        axis: such as "x" or "xy", which are the defaults.
        times: since this field took over. The targets are linear in between, and constant outside.
        integrator: "projection"; or Gauss's equations of motion by "verlet", "rk4" or "three-eighths".
        solver: "dense" or "sparse". By default, "auto": sparse for more than 100 points.
        centre_of_mass: also hold the total momentum at 0.
        drift_correction: with Gauss's equations, aim each step at the targets, and not only along them.
    """

    kind = "temperature-field"
    _temperatures: Targets

    def __init__(
        self,
        shape: str,
        points: Points,
        temperatures: Values,
        *,
        axis: str | None = None,
        times: Sequence[float] | None = None,
        integrator: str = "projection",
        solver: str = "auto",
        centre_of_mass: bool = True,
        drift_correction: bool = True,
    ) -> None:
        super().__init__(shape, points, axis, solver, centre_of_mass)
        self._temperatures = Targets("temperatures", temperatures, times, self._shapes, positive)
        self.integrator, self._drift_correction = (
            one_of("integrator", integrator, ("projection", *INTEGRATORS)),
            drift_correction,
        )
        self.temperature = self._temperatures.final_mean()

    def add_stages(self, step: Step) -> None:
        if self.integrator == "projection":
            super().add_stages(step)
            return

        def equations() -> Equations:
            self._shapes.follow(self._system.box)
            return self._equations

        def aims() -> tuple[NDArray | None, NDArray]:
            start = None if self._drift_correction else self._temperatures.at(self._elapsed())
            return start, self._temperatures.at(self._elapsed(1))

        INTEGRATORS[self.integrator](step.motion, self._shapes, equations, self._mobility, aims).add_stages(step)

    def _hold(self, v: NDArray, mass: NDArray) -> None:
        self._project(self._locate(self._system), v, mass)

    def measure(self, system: System) -> NDArray:
        """The temperature that the system has at each point. Collective."""
        self._take(system)
        energy = self._equations.fit(0.5 * self._equations.sums[TWICE_KINETIC], COUNT)
        return self._gathered(energy) / self._energy_per_kelvin

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"integrator": self.integrator, "drift_correction": self._drift_correction}


class FlowField(_HeldField):
    """Holds one component of the flow velocity at virtual points, by projection. It is a `Simulation`'s thermostat.

    The field is the fit of the shape functions to the particles' velocities, weighted by their masses.

    Args:
        velocities: one for each point; or a row of them for each of the `times`.
        direction: the component, "x", "y" or "z".
        temperature: if given, the velocities relative to the field are held at it, at every point.

    The other arguments are those of `TemperatureField`.
    """

    kind = "flow-field"
    _flow: Targets

    def __init__(
        self,
        shape: str,
        points: Points,
        velocities: Values,
        *,
        direction: str,
        temperature: float | None = None,
        axis: str | None = None,
        times: Sequence[float] | None = None,
        solver: str = "auto",
    ) -> None:
        super().__init__(shape, points, axis, solver, centre_of_mass=True)
        self._flow = Targets("velocities", velocities, times, self._shapes, finite)
        self.along = "xyz".index(one_of("direction", direction, "xyz"))
        self.temperature = 0.0 if temperature is None else positive("temperature", temperature)
        if temperature is not None:
            self._temperatures = Targets("temperature", [temperature] * self._shapes.size, None, self._shapes, positive)

    def add_stages(self, step: Step) -> None:
        super().add_stages(step)
        step.streaming.add(self.along)

    def _hold(self, v: NDArray, mass: NDArray) -> None:
        places, along = self._locate(self._system), v[self.along :: 3]
        before, flow = along.copy(), np.empty(len(mass))
        evaluate_field(*places, self._shapes.on_line, self._flow.by_element(self._elapsed()), flow)
        along -= flow
        speed = np.sqrt(self._system.comm.max(float((v * v).max(initial=0.0)))) or 1.0
        excess = self._on_particles(places, self._project(places, v, mass, speed))
        along += flow - excess
        self._system.particles["impulse"][:, self.along] += self._system.units.energy_per_mv2 * mass * (along - before)

    def measure(self, system: System) -> NDArray:
        """The flow velocity that the system has at each point. Collective."""
        self._take(system)
        return self._gathered(self._equations.fit(self._equations.sums[MOMENTUM + self.along], MASS))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"direction": "xyz"[self.along]}
