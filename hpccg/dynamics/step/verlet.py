"""The stages of velocity Verlet, and the one kernel that stands for a kick and the drift after it."""

from collections.abc import Sequence
from functools import partial

from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.dynamics.step.motion import Motion
from hpccg.dynamics.step.projections import holding_positions
from hpccg.dynamics.step.stage import Stage, Step


@kernel
def _drift(x: NDArray, v: NDArray, dt: float) -> None:
    for k in range(len(x)):
        x[k] += dt * v[k]


@kernel
def _any_beyond(x: NDArray, listed_at: NDArray, limit2: float) -> bool:
    beyond = 0
    for i in range(len(x) // 3):
        moved2 = 0.0
        for d in range(3):
            moved2 += (x[3 * i + d] - listed_at[3 * i + d]) ** 2
        beyond += not moved2 < limit2
    return beyond > 0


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


def _first_kick(motion: Motion) -> None:
    _kick(motion.v, motion.f, motion.inertia, motion.half_kick, 0.0, 0.0)


def kick_and_watch(motion: Motion, half_steps: float = 1.0) -> None:
    """Kick, and look whether any particle would leap in the next step."""
    kick = half_steps * motion.half_kick
    if _kick(motion.v, motion.f, motion.inertia, kick, motion.half_kick, motion.fastest**2):
        motion.look_for_fault()


def _move(motion: Motion, duration: float) -> None:
    _drift(motion.x, motion.v, duration)
    motion.has_unchecked_moves = True


def drift(duration: float) -> Stage:
    return Stage("drift", partial(_move, duration=duration), moves=True, duration=duration)


def _kick_then_drift(motion: Motion) -> None:
    motion.is_stale |= _kick_and_drift(
        motion.x, motion.v, motion.f, motion.inertia, motion.listed_at, motion.half_kick, motion.dt, motion.limit2
    )


def update_forces(motion: Motion, steps: int = 1) -> None:
    """Find the forces after a move, which completes so many `steps`."""
    field = motion.field
    motion.is_stale |= field.place_sites(motion.limit2)
    if motion.has_unchecked_moves:
        motion.is_stale |= _any_beyond(motion.x, motion.listed_at, motion.limit2)
        motion.has_unchecked_moves = False
    if not motion.keep_lists(steps, field.lists.rebuild):
        field.lists.refresh()
    field.compute(in_step=True)


FIRST_KICK = Stage("kick", _first_kick, stirs=True)
FORCES = Stage("forces", update_forces)
LAST_KICK = Stage("kick", kick_and_watch, stirs=True)


def velocity_verlet(step: Step) -> list[Stage]:
    dt = step.motion.dt
    sliding = [make(dt) for make in step.sliding]
    flight = [*sliding, FIRST_KICK, step.drift(dt), *step.deforming, *step.bounding]
    return [*holding_positions(flight, step.constraints), FORCES, *step.midway, LAST_KICK]


def fused(stages: Sequence[Stage]) -> list[Stage]:
    """These stages, with one pass over the particles for the first kick, the drift and the check of the lists."""
    merged: list[Stage] = []
    for stage in stages:
        if stage.name == "drift" and merged and merged[-1] is FIRST_KICK:
            merged[-1] = Stage("kick and drift", _kick_then_drift, moves=True, stirs=True, duration=stage.duration)
        else:
            merged.append(stage)
    return merged
