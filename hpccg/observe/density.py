"""The distribution of the local density."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import positive
from hpccg.forces.density import local_densities
from hpccg.observe.base import add_to_blocks, block_mean
from hpccg.observe.structure import Histogram
from hpccg.observe.surroundings import Surroundings
from hpccg.system.system import System


class LocalDensities(Histogram):
    """The probability density of the ρ of a `LocalDensity` with this `cutoff`, at the values `r` up to `highest`."""

    def __init__(self, cutoff: float, highest: float, bins: int = 60) -> None:
        super().__init__(positive("highest", highest), bins)
        self._reach = positive("cutoff", cutoff)
        self._surroundings = Surroundings(cutoff, exclusions=True)

    def settings(self) -> dict[str, Any]:
        return {"cutoff": self._reach, "highest": self.cutoff, "bins": self.bins}

    def observe(self, frame: System) -> None:
        lists, kinds = self._surroundings.find(frame), len(frame.types)
        types = lists.system.particles["type"]
        place = np.minimum(local_densities(lists, self._reach)[: len(types)] * self.bins / self.cutoff, self.bins)
        counts = np.bincount(types * (self.bins + 1) + place.astype(int), minlength=kinds * (self.bins + 1))
        counts = frame.comm.sum(counts).reshape(kinds, -1)
        add_to_blocks(self.sums, counts[:, :-1] / np.maximum(counts.sum(axis=1)[:, None], 1) * self.bins / self.cutoff)
        self.sums["types"] = frame.types

    def result(self, name: str | None = None) -> tuple[NDArray, NDArray]:
        """For this type, with its standard error."""
        index = self._index(name)
        mean, error = block_mean(self.sums)
        return mean[index], error[index]
