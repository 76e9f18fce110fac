"""Where constraints and still particles act in a list of stages.

Constraints follow every change of positions or velocities, as in g-BAOAB: Leimkuhler and Matthews, Proc. R. Soc. A 472,
20160138 (2016). A projection of the velocities is put off until a stage needs it, since it is linear.
"""

from collections.abc import Sequence
from itertools import groupby

from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.dynamics.step.motion import Motion
from hpccg.dynamics.step.stage import Projection, Stage


def hold_positions(motion: Motion, constraints: Projection, duration: float) -> None:
    """With the change of velocity that goes with it, after a drift of this `duration`."""
    if (culprit := constraints.hold_positions(duration)) is not None:
        message = f"the constraints around particle {culprit} cannot be met: remove overlaps, or reduce dt."
        motion.note_fault(culprit, message)
    motion.has_unchecked_moves = True


def _shake(constraints: Projection, drift: Stage) -> Stage:
    def act(motion: Motion) -> None:
        if drift.respond is None:
            hold_positions(motion, constraints, drift.duration)
            return
        before = motion.v.copy()
        hold_positions(motion, constraints, drift.duration)
        drift.respond(motion, (motion.v - before).reshape(-1, 3))

    return Stage("hold positions", act, moves=True, stirs=True)


def velocity_projection(constraints: Projection) -> Stage:
    return Stage("hold velocities", lambda _: constraints.hold_velocities())


def holding_positions(stages: Sequence[Stage], constraints: Projection | None) -> list[Stage]:
    """These stages, which have one drift, with the constraints held after it and the moves that follow it."""
    if constraints is None:
        return list(stages)
    held = [Stage("note directions", lambda _: constraints.note_directions())]
    adapted = [stage.when_constrained(constraints) if stage.when_constrained else stage for stage in stages]
    for moves, group in groupby(adapted, key=lambda stage: stage.moves):
        in_a_row = list(group)
        held += in_a_row
        if moves:
            held.append(_shake(constraints, next(stage for stage in in_a_row if stage.duration)))
    return held


def holding_velocities(stages: Sequence[Stage], projection: Stage | None) -> list[Stage]:
    """These stages, with the `projection` before each that needs it, and at the end."""
    if projection is None:
        return list(stages)
    held, is_loose = [], False
    for stage in stages:
        if is_loose and stage.needs_held:
            held.append(projection)
            is_loose = False
        held.append(stage)
        is_loose |= stage.stirs
    return [*held, projection] if is_loose else held


@kernel
def _stop(v: NDArray, f: NDArray, rows: NDArray) -> None:
    for i in rows:
        for d in range(3):
            v[3 * i + d] = f[3 * i + d] = 0.0


def stop_still_particles(motion: Motion) -> None:
    _stop(motion.v, motion.f, motion.still)


def keeping_still(stages: Sequence[Stage]) -> list[Stage]:
    """These stages, with frozen and massless particles stopped after each that may have given them a velocity or force.

    A kick cannot, since their inertia is infinite.
    """
    kept = []
    for stage in stages:
        kept.append(stage)
        if stage.name in ("forces", "hold velocities") or (stage.stirs and not stage.name.endswith("kick")):
            kept.append(Stage("keep still", stop_still_particles))
    return kept
