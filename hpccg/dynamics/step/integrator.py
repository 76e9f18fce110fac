"""Turns the plan of a step into a list of stages, and runs them."""

from typing import Any

from hpccg.dynamics.step.projections import holding_velocities, keeping_still, stop_still_particles
from hpccg.dynamics.step.stage import Step
from hpccg.dynamics.step.verlet import fused
from hpccg.errors import InputError, SimulationError


class Integrator:
    """Every method is collective."""

    def __init__(self, step: Step) -> None:
        self._step, self._motion, self.dt = step, step.motion, step.motion.dt
        stages = holding_velocities([*step.opening, *step.core(step), *step.closing], step.hold_velocities)
        if step.motion.system.comm.any(len(step.motion.still)):
            stages = keeping_still(stages)
        self.stages = fused(stages)
        stop_still_particles(self._motion)

    def check_start(self) -> None:
        """Refuse a state that would blow up in its first step."""
        self._motion.look_for_fault()
        self._motion.raise_any_fault(InputError if self._motion.system.step == 0 else SimulationError)

    def project_velocities(self) -> None:
        """Leave only the motion that is allowed, after something outside the step has set the velocities."""
        self._motion.take_views()
        stop_still_particles(self._motion)
        if self._step.hold_velocities:
            self._motion.field.lists.domain.halo.send_positions()
            self._step.hold_velocities.act(self._motion)
            stop_still_particles(self._motion)

    def advance(self, steps: int, stop_requested: Any = False) -> bool:
        """Take `steps` steps, or fewer if any rank's `stop_requested` turns true. Returns whether it did."""
        motion, actions = self._motion, [stage.act for stage in self.stages]
        motion.stop_requested, motion.is_stopping = stop_requested, False
        motion.take_views()
        for act in self._step.entering:
            act(motion)
        for _ in range(steps):
            for act in actions:
                act(motion)
            if motion.is_stopping:
                break
        motion.raise_any_fault(SimulationError)
        for act in self._step.leaving:
            act(motion)
        return motion.is_stopping
