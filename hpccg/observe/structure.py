"""Radial distribution functions, and the distributions of bond lengths."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.errors import InputError, SimulationError, one_of, positive, suggest, whole
from hpccg.neighbours.geometry import coordinates
from hpccg.observe.base import Accumulator, add_to_blocks, block_mean
from hpccg.observe.surroundings import Surroundings
from hpccg.system.system import System


@kernel
def _count_pairs(
    position: NDArray,
    types: NDArray,
    first: NDArray,
    last: NDArray,
    partners: NDArray,
    per_length: float,
    counts: NDArray,
) -> None:
    for i in range(len(first)):
        x, y, z, own = position[i, 0], position[i, 1], position[i, 2], counts[types[i]]
        for k in range(first[i], last[i]):
            j = partners[np.uint64(k)]
            r = math.sqrt((x - position[j, 0]) ** 2 + (y - position[j, 1]) ** 2 + (z - position[j, 2]) ** 2)
            own[np.uint32(types[j]), np.uint32(min(int(r * per_length), counts.shape[2] - 1))] += 1


def ball_volume(r: Any, dimensions: int) -> Any:
    return math.pi * r**2 if dimensions == 2 else 4 / 3 * math.pi * r**3


class Histogram(Accumulator):
    by_slice = True

    def __init__(self, cutoff: float, bins: int) -> None:
        self.cutoff, self.bins = positive("cutoff", cutoff), whole("bins", bins)
        self.edges = np.linspace(0.0, cutoff, bins + 1)
        self.r = 0.5 * (self.edges[1:] + self.edges[:-1])

    def _index(self, name: str | None) -> int:
        if not self.sums:
            raise SimulationError(
                f"the {type(self).__name__} has seen no frames. Observe it in a run or a trajectory first."
            )
        names = self.sums["types"]
        if name is None and len(names) == 1:
            return 0
        if str(name) not in names:
            raise InputError(f"{type(self).__name__}: there is no type {name!r}. {suggest(name, names)}")
        return names.index(str(name))

    def settings(self) -> dict[str, Any]:
        return {"cutoff": self.cutoff, "bins": self.bins}


class RDF(Histogram):
    """g(r) for each pair of types, in `bins` bins up to `cutoff`, whose centres are `r`. Bonded pairs count too.

    It is normalised by N_A N_B pairs, or N (N - 1) / 2 within one type, so an ideal gas gives 1. The cutoff may not
    exceed half the box. With `exclusions`, bonded neighbours whose `special` weight is 0 are not counted.
    """

    def __init__(self, cutoff: float, bins: int = 100, *, exclusions: bool = False) -> None:
        super().__init__(cutoff, bins)
        self._surroundings, self._exclusions = Surroundings(self.cutoff, exclusions=exclusions), exclusions

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"exclusions": self._exclusions or None}

    def require_room(self, frame: System) -> None:
        frame.box.require_periodic("an RDF")
        if self.cutoff > frame.box.half_width * (1 + 1e-9):
            raise InputError(
                f"step {frame.step}: "
                f"the RDF's cutoff {self.cutoff:g} is more than half the box, {frame.box.half_width:g}. Shorten it."
            )

    def observe(self, frame: System) -> None:
        self.require_room(frame)
        lists = self._surroundings.find(frame)
        counts = np.zeros((len(frame.types), len(frame.types), self.bins), np.int64)
        types = lists.system.particles.with_ghosts("type")
        for distance in lists.pairs:
            _count_pairs(lists.position, types, *self._surroundings.pairs(distance), self.bins / self.cutoff, counts)
        counts = frame.comm.sum(counts)
        members = frame.type_counts().astype(float)
        ordered_pairs = np.outer(members, members) - np.diag(members)
        ideal = ordered_pairs[:, :, None] * np.diff(ball_volume(self.edges, frame.box.dimensions)) / frame.box.volume
        add_to_blocks(self.sums, (counts + counts.transpose(1, 0, 2)) / np.where(ideal > 0, ideal, 1.0))
        self.sums["types"] = frame.types
        self.sums["ideal"] = self.sums.get("ideal", 0.0) + ideal / (1 + np.eye(len(members)))[:, :, None]

    def result(self, a: str | None = None, b: str | None = None) -> tuple[NDArray, NDArray]:
        """g between these types, and its standard error from blocks of frames. With one type, leave them out."""
        pair = self._index(a), self._index(b or a)
        mean, error = block_mean(self.sums)
        return mean[pair], error[pair]

    def ideal_counts(self, a: str, b: str) -> NDArray:
        """How many pairs an ideal gas would have put in each bin."""
        return self.sums["ideal"][self._index(a), self._index(b)]


class TermHistogram(Histogram):
    def __init__(self, family: str, cutoff: float, bins: int) -> None:
        super().__init__(cutoff, bins)
        self._family, self._surroundings = family, Surroundings(0.0, [family])

    def observe(self, frame: System) -> None:
        if self._family not in frame.term_types:
            raise InputError(f"{type(self).__name__}: the frames have no {self._family}")
        lists = self._surroundings.find(frame)
        terms, names = lists.terms[self._family], frame.term_types[self._family]
        values = coordinates(lists.position, terms)[0][: len(terms.members)] * (1 - 1e-15)
        place = terms.kinds[: len(values)] * (self.bins + 1) + np.minimum(
            values * self.bins / self.cutoff, self.bins
        ).astype(int)
        counts = frame.comm.sum(np.bincount(place, minlength=len(names) * (self.bins + 1))).reshape(len(names), -1)
        add_to_blocks(
            self.sums, counts[:, :-1] / np.maximum(counts.sum(axis=1, keepdims=True), 1) * self.bins / self.cutoff
        )
        self.sums["types"] = names

    def result(self, name: str | None = None) -> tuple[NDArray, NDArray]:
        """For this type of term, with its standard error."""
        index = self._index(name)
        mean, error = block_mean(self.sums)
        return mean[index], error[index]


class BondLengths(TermHistogram):
    """The probability density of each bond type's length. Bonds past `cutoff` count in the norm alone."""

    def __init__(self, cutoff: float, bins: int = 100) -> None:
        super().__init__("bonds", cutoff, bins)


class TermAngles(TermHistogram):
    """The probability density of each type of the "angles", "dihedrals" or "impropers", at the degrees `angles`."""

    def __init__(self, family: str = "angles", bins: int = 90) -> None:
        one_of("family", family, ("angles", "dihedrals", "impropers"))
        super().__init__(family, 180.0 if family == "angles" else 360.0, bins)
        self.angles = self.r
