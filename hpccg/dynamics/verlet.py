"""Velocity Verlet on a distributed force field, with a watch for blow-ups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.dynamics.thermostats import Thermostat
from hpccg.errors import HpccgError, InputError, SimulationError
from hpccg.forces.field import ForceField

STALE, FAULT, STOP = 1, 2, 4


@kernel
def _kick_and_drift(
    x: NDArray, v: NDArray, f: NDArray, mass: NDArray, listed_at: NDArray, kick: float, dt: float, limit2: float
) -> bool:
    """v += kick f / m, then x += dt v. Returns whether any particle is now past the limit from where it was listed."""
    beyond = 0
    for i in range(len(mass)):
        scale = kick / mass[i]
        moved2 = 0.0
        for d in range(3):
            v[3 * i + d] += scale * f[3 * i + d]
            x[3 * i + d] += dt * v[3 * i + d]
            moved2 += (x[3 * i + d] - listed_at[3 * i + d]) ** 2
        beyond += not moved2 < limit2
    return beyond > 0


@kernel
def _kick(v: NDArray, f: NDArray, mass: NDArray, kick: float, next_kick: float, fastest2: float) -> bool:
    """v += kick f / m. Returns whether any particle would be too fast, or NaN, after the next kick."""
    wild = 0
    for i in range(len(mass)):
        per_mass = 1.0 / mass[i]
        speed2 = 0.0
        for d in range(3):
            v[3 * i + d] += kick * per_mass * f[3 * i + d]
            speed2 += (v[3 * i + d] + next_kick * per_mass * f[3 * i + d]) ** 2
        wild += not speed2 < fastest2
    return wild > 0


class VelocityVerlet:
    """Advances the system of a force field whose lists and forces are up to date. Every method is collective.

    A blow-up is seen before the particles move, while the positions still show its cause. The ranks learn of it in the
    one reduction of the next step, which also decides on a list build and on a stop.
    """

    def __init__(self, field: ForceField, dt: float, thermostat: Thermostat | None) -> None:
        self.field, self.system, self.dt, self.thermostat = field, field.system, dt, thermostat
        self._kick = 0.5 * dt / self.system.units.energy_per_mv2
        self._fastest, self._limit2 = field.stride / dt, (0.5 * field.lists.skin) ** 2
        self._fault: tuple[int, float, int, str] | None = None

    def _take_views(self) -> None:
        columns = (self.system.particles[name] for name in ("position", "velocity", "force", "listed_at", "mass"))
        self._x, self._v, self._f, self._listed_at, self._mass = (values.reshape(-1) for values in columns)

    def check_start(self) -> None:
        """Refuse a state that would blow up in its first step."""
        self._look_for_fault()
        self._raise_any_fault(InputError if self.system.step == 0 else SimulationError)

    def advance(self, steps: int, stop_requested: Any = False) -> bool:
        """Take `steps` steps, or fewer if any rank's `stop_requested` turns true. Returns whether it did."""
        self._stop_requested, self._stopping = stop_requested, False
        self._take_views()
        for _ in range(steps):
            self._step()
            if self._stopping:
                break
        self._raise_any_fault(SimulationError)
        return self._stopping

    def _step(self) -> None:
        thermostat = self.thermostat
        if thermostat:
            thermostat.before_step(self._v, self._mass)
        self._update_forces(self._drift(self._kick, self.dt), steps=1)
        self._finish_kick(self._kick)
        if thermostat and thermostat.after_step(self._v, self._mass, self._fastest**2):
            self._look_for_fault()

    def _drift(self, kick: float, dt: float) -> bool:
        """Returns whether the lists are now stale."""
        return _kick_and_drift(self._x, self._v, self._f, self._mass, self._listed_at, kick, dt, self._limit2)

    def _finish_kick(self, kick: float) -> None:
        if _kick(self._v, self._f, self._mass, kick, self._kick, self._fastest**2):
            self._look_for_fault()

    def _update_forces(self, stale: bool, steps: int) -> None:
        """Find the forces after a move, which completes so many `steps`."""
        field = self.field
        flags = self.system.comm.union(stale | (FAULT if self._fault else 0) | (STOP if self._stop_requested else 0))
        if flags & FAULT:
            self._raise_any_fault(SimulationError)
        self._stopping |= flags >= STOP
        self.system.step += steps
        if flags & STALE:
            self._rebuild()
            self._take_views()
        else:
            field.lists.refresh()
        field.compute(in_step=True)

    def _rebuild(self) -> None:
        self.field.lists.rebuild(moved=self.field.lists.skin + self.field.stride)

    def _look_for_fault(self) -> None:
        """Note this rank's worst particle, if it is about to leap or is not finite."""
        particles = self.system.particles
        with np.errstate(all="ignore"):
            push = self._kick * particles["force"] / particles["mass"][:, None]
            speed = np.nan_to_num(np.linalg.norm(particles["velocity"] + push, axis=1), nan=np.inf, posinf=np.inf)
            wild = np.flatnonzero(speed >= self._fastest)
            if self._fault or not len(wild):
                return
            row = int(wild[np.lexsort((particles["id"][wild], -speed[wild]))[0]])
            pushed = not np.linalg.norm(push[row]) < 0.25 * min(speed[row], 4 * self._fastest)
            cause = self.field.explain(row) if pushed else None
        identity = int(particles["id"][row])
        if np.isfinite(speed[row]):
            effect = (
                f"particle {identity} would move {speed[row] * self.dt:.3g} in one step, past the reach of the "
                f"neighbour lists ({self.field.stride:.3g})"
            )
        else:
            effect = f"particle {identity} has a {'force' if pushed else 'velocity'} that is not finite (NaN)"
        certainty, reason = cause or (0.0, "check its velocity, the temperature and the units, or reduce dt.")
        self._fault = (self.system.step, -certainty, identity, f"{effect}: {reason}")
        # The run ends at the next reduction, and until then no NaN may reach a thermostat or another rank.
        particles["velocity"][wild] = particles["force"][wild] = 0.0

    def _raise_any_fault(self, kind: type[HpccgError]) -> None:
        if self.system.comm.any(self._fault):
            step, _, _, message = min(filter(None, self.system.comm.allgather(self._fault)))
            raise kind(f"step {step}: {message}")
