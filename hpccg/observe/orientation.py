"""How neighbours are turned, and at what angles they stand."""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.errors import InputError
from hpccg.observe.base import add_to_blocks, jackknife
from hpccg.observe.structure import Histogram
from hpccg.observe.surroundings import Surroundings
from hpccg.system.system import System


@kernel
def _add_alignments(
    position: NDArray,
    types: NDArray,
    axes: NDArray,
    first: NDArray,
    last: NDArray,
    partners: NDArray,
    per_length: float,
    sums: NDArray,
) -> None:
    for i in range(len(first)):
        for k in range(first[i], last[i]):
            j, r2, cosine = partners[k], 0.0, 0.0
            for d in range(3):
                r2 += (position[i, d] - position[j, d]) ** 2
                cosine += axes[i, d] * axes[j, d]
            place = min(int(math.sqrt(r2) * per_length), sums.shape[3] - 1)
            sums[0, types[i], types[j], place] += abs(cosine)
            sums[1, types[i], types[j], place] += 1


@kernel
def _count_angles(
    position: NDArray, types: NDArray, first: NDArray, last: NDArray, partners: NDArray, counts: NDArray
) -> None:
    for i in range(len(first)):
        for k in range(first[i], last[i]):
            for n in range(first[i], k):
                ab = aa = bb = 0.0
                for d in range(3):
                    a, b = position[partners[k], d] - position[i, d], position[partners[n], d] - position[i, d]
                    ab, aa, bb = ab + a * b, aa + a * a, bb + b * b
                angle = math.acos(min(max(ab / math.sqrt(aa * bb + 1e-300), -1.0), 1.0))
                counts[types[i], min(int(angle / math.pi * counts.shape[1]), counts.shape[1] - 1)] += 1


class Orientations(Histogram):
    """The mean of |u_i · u_j| over the pairs at each distance `r`: 1 for parallel axes, and 1/2 for random ones.

    Observe it through a `MoleculeMapping` with an `axis`.
    """

    def __init__(self, cutoff: float, bins: int = 50) -> None:
        super().__init__(cutoff, bins)
        self._surroundings = Surroundings(self.cutoff)

    def observe(self, frame: System) -> None:
        if "axis" not in frame.particles:
            raise InputError("Orientations needs sites with an axis. Observe it with a MoleculeMapping(axis=[...]).")
        lists = self._surroundings.find(frame, "axis")
        particles, sums = lists.system.particles, np.zeros((2, len(frame.types), len(frame.types), self.bins))
        lists.domain.halo.forward(axes := particles.with_ghosts("axis"))
        _add_alignments(
            lists.position,
            particles.with_ghosts("type"),
            axes,
            *self._surroundings.pairs(),
            self.bins / self.cutoff,
            sums,
        )
        add_to_blocks(self.sums, frame.comm.sum(sums + sums.swapaxes(1, 2)))
        self.sums["types"] = frame.types

    def result(self, a: str | None = None, b: str | None = None) -> tuple[NDArray, NDArray]:
        """Between these types, with its standard error. It is NaN where there was no pair."""
        first, second = self._index(a), self._index(b or a)
        return jackknife(self.sums, lambda mean: mean[0, first, second] / mean[1, first, second])


class NeighbourAngles(Histogram):
    """The probability density, per degree, of the angle between any two neighbours within `cutoff`, at the `angles`."""

    def __init__(self, cutoff: float, bins: int = 60) -> None:
        super().__init__(cutoff, bins)
        self.angles = self.r * 180 / cutoff
        self._surroundings = Surroundings(self.cutoff, both_ways=True)

    def observe(self, frame: System) -> None:
        lists, counts = self._surroundings.find(frame), np.zeros((len(frame.types), self.bins), np.int64)
        _count_angles(lists.position, lists.system.particles["type"], *self._surroundings.pairs(), counts)
        add_to_blocks(self.sums, frame.comm.sum(counts))
        self.sums["types"] = frame.types

    def result(self, name: str | None = None) -> tuple[NDArray, NDArray]:
        """Around particles of this type, with its standard error."""
        index = self._index(name)
        return jackknife(self.sums, lambda mean: mean[index] / mean[index].sum() * self.bins / 180)
