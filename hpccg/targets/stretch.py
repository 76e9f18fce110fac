"""A stretch of frames, of the fine system or of a model, and what is measured on it."""

from collections.abc import Mapping as Table
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpccg.mapping.base import Mapping
from hpccg.observe.base import Accumulator, Observer, add_to_blocks
from hpccg.simulation import Simulation
from hpccg.stream import Stream
from hpccg.system.system import System
from hpccg.system.units import Units
from hpccg.targets.given import Distribution, Key
from hpccg.targets.motion import MotionSampler

if TYPE_CHECKING:
    from hpccg.targets.target import Target

AMPLE_FRAMES = 3000  # for a target that does not need every one


def stride_for(frames: int) -> int:
    return max(frames // AMPLE_FRAMES, 1)


@dataclass
class Scope:
    """What the targets know of the job that they judge.

    Attributes:
        mapping: the settings of the mapping.
        reach: the range of the RDFs.
        given: distributions from files, which stand in for those of the fine system.
        pressure: a pressure that the model is to have, in place of the fine system's.
        families: those of the bonded terms that the sites have.
        kt, density: the thermal energy, and the number density of the sites.
        counts: the number of sites of each type.
    """

    units: Units
    dimensions: int
    mapping: dict[str, Any]
    reach: float = 0.0
    given: dict[Key, Distribution] = field(default_factory=dict)
    pressure: float | None = None
    families: list[str] = field(default_factory=list)
    kt: float = 0.0
    density: float = 0.0
    counts: dict[str, int] = field(default_factory=dict)


class Conditions(Accumulator):
    """The kinetic temperature of the sites, and the size of their box."""

    def observe(self, frame: System) -> None:
        add_to_blocks(self.sums, np.array([frame.box.volume, *frame.box.lengths]))
        if "velocity" in frame.particles and frame.has_masses() and (kinetic := frame.kinetic_energy()):
            total, count = self.sums.get("temperatures", (0.0, 0))
            temperature = 2 * kinetic / (frame.box.dimensions * frame.size * frame.units.boltzmann)
            self.sums["temperatures"] = [total + temperature, count + 1]

    @property
    def temperature(self) -> float | None:
        total, count = self.sums.get("temperatures", (0.0, 0))
        return total / count if count else None

    def box_sums(self) -> NDArray:
        """The number of frames, and over them the sum of the volume and of the three lengths."""
        return np.append(self.sums["frames"], self.sums["blocks"].sum(axis=0)) if "blocks" in self.sums else np.zeros(5)


class Stretch:
    """Each target that has a plan measures it. Every method is collective.

    Attributes:
        observers: by the name of their target.
        motion: the time correlations, where a friction is fitted.
        cost: the seconds that a unit of its time took to run.
    """

    def __init__(
        self, scope: Scope, targets: "list[Target]", plans: Table[str, Any], motion: MotionSampler | None = None
    ) -> None:
        self.scope, self.plans, self.motion, self.conditions = scope, plans, motion, Conditions()
        self._targets = [target for target in targets if plans[target.name] is not None]
        self.observers: dict[str, Observer] = {}
        self.cost: float | None = None

    def watch(self, source: Stream, every: int, mapping: Mapping | None = None, stride: int = 1) -> None:
        """Those that do not need every frame take one in every `stride`."""
        source.observe(self.conditions, every * stride, mapping=mapping)
        for target in self._targets:
            observer = target.observer(self.plans[target.name])
            if observer and (target.watches_sites or isinstance(source, Simulation)):
                self.observers[target.name] = observer
                source.observe(
                    observer,
                    every if target.needs_every_frame else every * stride,
                    mapping=mapping if target.watches_sites else None,
                )
        if self.motion:
            self.motion.watch(source, mapping)

    def end(self, source: Stream) -> None:
        for observer in (self.conditions, *self.observers.values()):
            source.unobserve(observer)
        if self.motion:
            self.motion.end(source)

    def sums(self, name: str) -> dict[str, Any]:
        """What a target's observer has learnt, which is nothing if it has none."""
        return getattr(self.observers.get(name), "sums", {})

    def has_missed(self, name: str) -> bool:
        """Whether this target was to measure the frames, but saw none of them."""
        return name in self.observers and not self.sums(name)

    @property
    def frames(self) -> int:
        return max((self.sums(name).get("frames", 0) for name in self.observers), default=0)
