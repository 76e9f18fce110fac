"""Velocity Verlet with any of constraints, a barostat, a flow and frozen particles."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpccg.dynamics.barostat import Barostat, rescale
from hpccg.dynamics.flows import Flow, flip
from hpccg.dynamics.gyration import Gyration
from hpccg.dynamics.rattle import Rattle
from hpccg.dynamics.thermostats import Langevin, Thermostat, chosen_types
from hpccg.dynamics.verlet import VelocityVerlet
from hpccg.errors import InputError
from hpccg.forces.field import ForceField


def require_compatible(
    thermostat: Thermostat | None, barostat: Barostat | None, constrained: bool, frozen: bool, flow: Flow | None
) -> None:
    if thermostat and not thermostat.is_plain and (barostat or constrained or frozen or flow):
        raise InputError(
            f"a {thermostat.kind} cannot go with constraints, a barostat, a flow or frozen particles. Use a langevin, "
            "bussi or nose-hoover thermostat."
        )
    if barostat and frozen:
        raise InputError("a barostat would move the frozen particles. Use one or the other.")
    if flow and (barostat or frozen):
        raise InputError("a flow cannot go with a barostat or frozen particles. Use one or the other.")


class RestrainedVerlet(VelocityVerlet):
    def __init__(
        self,
        field: ForceField,
        dt: float,
        thermostat: Thermostat | None,
        rattle: Rattle | Gyration | None,
        barostat: Barostat | None,
        frozen: Sequence[str],
        flow: Flow | None,
        seed: int,
    ) -> None:
        super().__init__(field, dt, thermostat)
        require_compatible(thermostat, barostat, bool(rattle), bool(frozen), flow)
        self._flow = flow
        if flow and flow.rate and any(force.with_charges for force in field.forces):
            raise InputError(
                "a shear flow tilts the box, and Ewald sums need an orthogonal one. Use a poiseuille flow."
            )
        if barostat:
            barostat.bind(self.system, dt, thermostat.temperature if thermostat else None, seed)
        if rattle and thermostat:
            rattle.require_whole_clusters(thermostat.chosen, "the thermostat")
        self._rattle, self._barostat, self._frozen = rattle, barostat, chosen_types(self.system, "frozen", frozen)
        self._take_views()
        self._zero_frozen("velocity", "force")

    def _take_views(self) -> None:
        super()._take_views()
        self._frozen_rows = np.flatnonzero(self._frozen[self.system.particles["type"]]) if self._frozen.any() else None

    def _zero_frozen(self, *names: str) -> None:
        for name in names if self._frozen_rows is not None else ():
            self.system.particles[name][self._frozen_rows] = 0.0

    def _across_flow(self, act: Callable[..., Any], *arguments: Any) -> Any:
        """Let the thermostat act, but not along a flow."""
        if not self._flow:
            return act(self._v, self._mass, *arguments)
        along, self._v[::3] = self._v[::3].copy(), 0.0
        answer = act(self._v, self._mass, *arguments)
        self._v[::3] = along
        return answer

    def _slide(self) -> None:
        """Move the images on by a step. What they have slid since the lists were built is lost from the skin."""
        lists, box = self.field.lists, self.system.box
        self.system.box = box = box.sheared(box.tilt[0] + box.slide * self.dt, box.slide)
        lists.domain.halo.set_cell(box.cell, box.slide)
        slid = abs(box.tilt[0] - lists.listed_box.tilt[0]) * math.ceil(lists.width / box.lengths[1])
        self._limit2 = (0.5 * max(lists.skin - slid, 0.0)) ** 2

    def _rebuild(self) -> None:
        lists, box = self.field.lists, self.system.box
        if not box.slide:
            return super()._rebuild()
        slid = abs(box.tilt[0] - lists.listed_box.tilt[0])
        lists.rebuild(moved=None if flip(self.system) else lists.skin + self.field.stride + slid)

    def _move(self) -> bool:
        """Returns whether the lists are now stale."""
        rattle, barostat, system = self._rattle, self._barostat, self.system
        strain = barostat.strain(system) if barostat and system.step % barostat.every == 0 else None
        if self.thermostat:
            self._across_flow(self.thermostat.before_step)
        if self._flow:
            self._flow.push(system, self.dt)
        if rattle:
            rattle.note_directions()
        if system.box.slide:
            self._slide()
        stale = self._drift(self._kick, self.dt)
        if strain is not None:
            rescale(self.field, strain)
        if rattle:
            if (culprit := rattle.hold_positions(self.dt)) is not None and not self._fault:
                message = f"the constraints around particle {culprit} cannot be met: remove overlaps, or reduce dt."
                self._fault = (system.step, 0.0, culprit, message)
            stale = self._drift(0.0, 0.0)
        return stale or strain is not None

    def _step(self) -> None:
        rattle, thermostat = self._rattle, self.thermostat
        self._update_forces(self._move(), steps=1)
        self._zero_frozen("force")
        self._finish_kick(self._kick)
        if self._flow:
            self._flow.push(self.system, self.dt)
            self._flow.after_step(self.system)
        # Noise breaks the constraints, and a scaling must see only the velocities that they allow.
        adds_noise = isinstance(thermostat, Langevin)
        if rattle and not adds_noise:
            rattle.hold_velocities()
        if thermostat and self._across_flow(thermostat.after_step, self._fastest**2):
            self._look_for_fault()
        if rattle and adds_noise:
            rattle.hold_velocities()
