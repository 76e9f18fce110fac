"""What the methods that fit a model's conservative forces share."""

from typing import ClassVar

from hpccg.errors import positive
from hpccg.observe.base import Accumulator
from hpccg.parallel.messages import log
from hpccg.system.system import System


def fitted_terms(frame: System) -> dict[str, list[str]]:
    """The types of each family that the frame has. The bonds between virtual sites are rigid, and are not fitted."""
    if "half_bond" in frame.particles:
        return {}
    return {family: names for family, names in frame.term_types.items() if frame.count_terms(family)}


class ForceFit(Accumulator):
    """Takes frames of sites. Once it has one, `sums` holds the `frames` so far and the `term_types` that are fitted."""

    method: ClassVar[str]
    title: ClassVar[str]

    def __init__(self, cutoff: float | None, spacing: float | None) -> None:
        self.cutoff = None if cutoff is None else positive("cutoff", cutoff)
        self.spacing = None if spacing is None else positive("spacing", spacing)

    def _longest_cutoff(self, frame: System) -> float:
        return frame.box.half_width

    def choose_grid(self, frame: System) -> float:
        """Fill in the cutoff and spacing that were left out, raise what can be foreseen, and return the cutoff."""
        if self.cutoff is None:
            self.cutoff = min(float(f"{2.5 * frame.spacing:.2g}"), self._longest_cutoff(frame))
            log.info("chose the cutoff %g for %s", self.cutoff, self.title)
        if self.spacing is None:
            self.spacing = self.cutoff / 50
            log.info("chose the spacing %g for %s", self.spacing, self.title)
        return self.cutoff

    def longest_bond(self) -> float | None:
        """The end of the range of any bond type, once a frame has been seen."""
        return None
