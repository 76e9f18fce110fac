"""The run that pushes a placed system off, and equilibrates it."""

import math
from collections.abc import Callable

import numpy as np

from hpccg.building.contents import Contents
from hpccg.building.modes import ModeHolder
from hpccg.compiled.random import stream_key, uniforms
from hpccg.dynamics.thermostats import Langevin
from hpccg.forces.base import Force
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.model.model import Model
from hpccg.parallel.comm import Comm
from hpccg.simulation import Simulation
from hpccg.system.system import System

PUSH_OFF_TAU, TAU = 20, 200  # of the friction, in steps
STAGES_PER_LOOK = 25  # so many stages of the push-off would take as long as the first look
POSITION_GRAIN, VELOCITY_GRAIN = 1 / 16, 1 / 256  # of a thermal step, and of the thermal speed
IDLE_CHARGE = "idle_charge"  # the column that holds the charges during the push-off, where no force acts on them


class Relaxation:
    """A `simulation` of the model's conservative forces under Langevin friction. Every method is collective.

    Sums are taken in another order on other ranks, and chaos would grow that rounding error into a different system.
    So the state is rounded now and then, to a grain that is far above the error and far below the thermal motion.

    Args:
        place: makes the system, unless the checkpoint has it.
        stages: the forces of the push-off.
        steps: those of the first look at the verdict, which also set the pace of the push-off.
    """

    steps_per_rounding = 125

    def __init__(
        self,
        model: Model,
        stages: list[list[Force]],
        place: Callable[[], System],
        steps: int,
        seed: int,
        checkpoint: Checkpoint,
        comm: Comm,
    ) -> None:
        assert model.temperature and model.dt
        self._model, self._stages, self._temperature, self._dt = model, stages, model.temperature, model.dt
        self._stage_steps, self._checkpoint = math.ceil(steps / STAGES_PER_LOOK), checkpoint

        def start() -> System:
            system = place()
            system.draw_velocities(self._temperature, seed)
            if "charge" in system.particles:
                system.particles[IDLE_CHARGE] = system.particles.pop("charge")
            return system

        self.simulation = Simulation(
            start, dt=model.dt, constraints=model.constraints(), seed=seed, checkpoint=checkpoint, comm=comm
        )
        checkpoint.require_facts(checkpoint.facts)

    @property
    def _is_caught_up(self) -> bool:
        """False while a restart skips the runs that its checkpoint has passed."""
        return self.simulation.planned_step == self.simulation.step

    def round_state(self) -> None:
        system = self.simulation.system
        particles, flat = system.particles, slice(system.box.dimensions)
        kt = system.units.boltzmann * self._temperature
        speed = math.sqrt(
            kt / (system.comm.max(float(particles["mass"].max(initial=0.0))) * system.units.energy_per_mv2)
        )
        grain = VELOCITY_GRAIN * speed
        particles["velocity"] = grain * np.rint(particles["velocity"] / grain) + 0.0  # adding 0 turns -0 into 0
        side = system.box.lengths[0]
        points = math.ceil(side / (POSITION_GRAIN * speed * self._dt))
        # Each site has a grid of its own, so that no two are ever rounded onto one point.
        offsets = uniforms(stream_key(0, "build grids"), particles["id"])[:, flat]
        turns, point = np.divmod(np.rint(particles["position"][:, flat] * (points / side) - offsets), points)
        particles["position"][:, flat] = (point + offsets) * (side / points)
        particles["image"][:, flat] += turns.astype(np.int32)

    def push_off(self, contents: Contents, label: str) -> None:
        """It leaves the simulation with the full forces."""
        simulation = self.simulation
        simulation.label, simulation.labelled_steps = label, (0, len(self._stages) * self._stage_steps)
        simulation.thermostat = Langevin(self._temperature, PUSH_OFF_TAU * self._dt)
        holder = ModeHolder(contents)
        powers = simulation.remember("powers of the modes", lambda: holder.powers(simulation.system))
        for forces in self._stages:
            if self._is_caught_up:
                holder.restore(simulation.system, powers)
            simulation.forces = forces
            self.run(self._stage_steps)
        if IDLE_CHARGE in simulation.system.particles and self._is_caught_up:
            simulation.system.particles["charge"] = simulation.system.particles.pop(IDLE_CHARGE)
        simulation.forces = [force for term in self._model.parts if not term.is_dynamics for force in term.forces()]
        simulation.thermostat = Langevin(self._temperature, TAU * self._dt)

    def run(self, steps: int, *, saves: bool = False) -> None:
        """With `saves`, a checkpoint is written at the end."""
        for done in range(0, steps, self.steps_per_rounding):
            self._checkpoint.at_end = saves and done + self.steps_per_rounding >= steps
            if self._is_caught_up:
                self.round_state()
            self.simulation.run(min(self.steps_per_rounding, steps - done))
