"""A stage, and the plan of a step, in which the parts of a run put their stages."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.step.freedoms import Freedoms
from hpccg.dynamics.step.motion import Motion

Action = Callable[[Motion], None]


class Projection(Protocol):
    """Holds constraints on the columns of a system. Every method is collective."""

    def note_directions(self) -> None: ...
    def hold_positions(self, dt: float) -> int | None: ...
    def hold_velocities(self) -> None: ...
    def settle(self) -> None: ...
    def removed_by_type(self) -> NDArray: ...
    def require_whole_clusters(self, chosen: NDArray, what: str) -> None: ...
    def virial(self) -> NDArray: ...


@dataclass(frozen=True)
class Stage:
    """One operation on the particles. Its other fields tell constraints and frozen particles where they must act.

    Attributes:
        act: does it. Collective.
        moves: whether it changes positions.
        stirs: whether it may leave velocities that constraints or frozen particles do not allow.
        needs_held: whether it must be given velocities that the constraints allow.
        duration: of a drift.
        respond: for a drift that is not a straight line: takes the velocities that constraints have added to it.
        when_constrained: makes the stage that takes its place under constraints.
    """

    name: str
    act: Action
    moves: bool = False
    stirs: bool = False
    needs_held: bool = False
    duration: float = 0.0
    respond: Callable[[Motion, NDArray], None] | None = None
    when_constrained: "Callable[[Projection], Stage] | None" = None


@dataclass
class Step:
    """The plan of a step: the `opening` stages, those that `core` makes, and the `closing` ones.

    Attributes:
        core: makes the kicks, drifts and force evaluations, with the next four around each drift.
        drift: makes the drift for a length of time.
        sliding: each makes a stage that moves the images of the box on for a length of time.
        deforming: stages that change the box and the positions with it, once in a step.
        bounding: stages that keep the particles inside the box.
        midway: stages that act on the velocities between two steps, before the last kick.
        virial: measures the tensor that gives the pressure when the kinetic one is added. Collective.
        constraints: what holds the positions in each drift.
        hold_velocities: the stage that brings the velocities onto those constraints.
        streaming: the axes whose velocities include a flow of unknown profile.
        entering, leaving: what is done before and after each series of steps.
    """

    motion: Motion
    seed: int
    freedoms: Freedoms
    virial: Callable[[], NDArray]
    core: "Callable[[Step], list[Stage]]"
    drift: Callable[[float], Stage]
    constraints: Projection | None = None
    hold_velocities: Stage | None = None
    opening: list[Stage] = field(default_factory=list)
    closing: list[Stage] = field(default_factory=list)
    sliding: list[Callable[[float], Stage]] = field(default_factory=list)
    deforming: list[Stage] = field(default_factory=list)
    bounding: list[Stage] = field(default_factory=list)
    midway: list[Stage] = field(default_factory=list)
    streaming: set[int] = field(default_factory=set)
    entering: list[Action] = field(default_factory=list)
    leaving: list[Action] = field(default_factory=list)

    def surround(self, before: Sequence[Stage] = (), after: Sequence[Stage] = ()) -> None:
        """Put stages around all that there are so far."""
        self.opening[:0] = before
        self.closing += after

    def add_bath(self, before: Sequence[Stage] = (), after: Sequence[Stage] = ()) -> None:
        """Surround the step with a thermostat's stages, which are shown the velocities along thermal axes alone."""
        self.surround(list(map(self._across_flow, before)), list(map(self._across_flow, after)))

    def _across_flow(self, stage: Stage) -> Stage:
        if self.freedoms.thermal_share == 1:
            return stage

        def act(motion: Motion) -> None:
            with flow_hidden(motion.v.reshape(-1, 3), self.freedoms):
                stage.act(motion)

        return replace(stage, name=f"{stage.name} across the flow", act=act, stirs=True, needs_held=True)


@contextmanager
def flow_hidden(velocity: NDArray, freedoms: Freedoms) -> Iterator[None]:
    """In this block, the velocities along a flow are 0."""
    axes = np.flatnonzero(freedoms.axes & ~freedoms.thermal).tolist()
    kept = [velocity[:, axis].copy() for axis in axes]
    for axis in axes:
        velocity[:, axis] = 0.0
    yield
    for axis, values in zip(axes, kept, strict=True):
        velocity[:, axis] = values
