"""What relative entropy needs of a frame: for each pair of types and each bonded term, the moments of its coordinate.

A grid cuts each coordinate into intervals. In each, the sums of 1, t, t² and t³ are kept, where t runs from 0 to 1
across the interval. The sum of any cubic spline with knots on that grid follows from them exactly, so the splines can
be chosen after the fine system has been sampled.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.model.term import Term
from hpccg.neighbours.geometry import coordinates
from hpccg.observe.base import Accumulator, Observer, add_to_blocks
from hpccg.observe.surroundings import Surroundings
from hpccg.system.system import System
from hpccg.targets.given import Key

POWERS = 4


@kernel
def _add_pairs(
    position: NDArray,
    types: NDArray,
    first: NDArray,
    last: NDArray,
    partners: NDArray,
    weight: float,
    per_length: float,
    moments: NDArray,
) -> None:
    for i in range(len(first)):
        x, y, z, own = position[i, 0], position[i, 1], position[i, 2], moments[types[i]]
        for k in range(first[i], last[i]):
            j = partners[np.uint64(k)]
            r = math.sqrt((x - position[j, 0]) ** 2 + (y - position[j, 1]) ** 2 + (z - position[j, 2]) ** 2)
            interval = int(r * per_length)
            if interval < moments.shape[2]:
                t, kind, at = r * per_length - interval, np.uint32(types[j]), np.uint32(interval)
                own[kind, at, 0] += weight
                own[kind, at, 1] += weight * t
                own[kind, at, 2] += weight * t * t
                own[kind, at, 3] += weight * t * t * t


@kernel
def _add_terms(values: NDArray, kinds: NDArray, per_length: float, moments: NDArray) -> None:
    """A bond past the end of the grid counts in the last interval, with t above 1."""
    for k in range(len(values)):
        interval = min(int(values[k] * per_length), moments.shape[1] - 1)
        t = values[k] * per_length - interval
        for power in range(POWERS):
            moments[kinds[k], interval, power] += t**power


@dataclass(frozen=True)
class Grid:
    """So many equal intervals from 0 to `end`."""

    end: float
    intervals: int

    @property
    def width(self) -> float:
        return self.end / self.intervals

    @property
    def edges(self) -> NDArray:
        return np.linspace(0.0, self.end, self.intervals + 1)

    @property
    def centres(self) -> NDArray:
        return (np.arange(self.intervals) + 0.5) * self.width


class Layout:
    """Where the moments of each pair and bonded term, and then the energies of the other terms, lie in one vector."""

    def __init__(
        self,
        grids: dict[str, Grid],
        types: list[str],
        term_types: dict[str, list[str]],
        others: int,
        pair_stride: int | None = None,
    ) -> None:
        """`pair_stride` has the intervals between the knots of a pair, if those are to be even."""
        self.pair_stride = pair_stride
        self.grids, self.types, self.term_types = grids, types, term_types
        keys: list[Key] = [("pairs", pair) for pair in itertools.combinations_with_replacement(types, 2)]
        keys += [(family, name) for family, names in term_types.items() for name in names]
        ends = np.cumsum([0, *(POWERS * grids[family].intervals for family, _ in keys)]).tolist()
        self.places = {key: slice(start, end) for key, start, end in zip(keys, ends, ends[1:], strict=False)}
        self.others, self.size = slice(ends[-1], ends[-1] + others), ends[-1] + others


class FrameMoments:
    """Gives that vector for the frames of one system. Collective."""

    def __init__(self, layout: Layout, others: Sequence[Term]) -> None:
        self._layout, self._others = layout, [term.unused() for term in others]
        self._surroundings = Surroundings(layout.grids["pairs"].end, list(layout.term_types), exclusions=True)

    def __call__(self, frame: System) -> NDArray:
        layout, lists = self._layout, self._surroundings.find(frame)
        grid, count, weights = layout.grids["pairs"], len(layout.types), [1.0, *frame.special["lj"]]
        ordered, types = np.zeros((count, count, grid.intervals, POWERS)), lists.system.particles.with_ghosts("type")
        for distance in lists.pairs:
            _add_pairs(
                lists.position, types, *self._surroundings.pairs(distance), weights[distance], 1 / grid.width, ordered
            )
        first, second = np.triu_indices(count)
        parts = [ordered[first, second] + ordered[second, first] * (first != second)[:, None, None]]
        for family, names in layout.term_types.items():
            grid, terms = layout.grids[family], lists.terms[family]
            parts.append(np.zeros((len(names), grid.intervals, POWERS)))
            _add_terms(
                coordinates(lists.position, terms)[0][: len(terms.members)], terms.kinds, 1 / grid.width, parts[-1]
            )
        moments = frame.comm.sum(np.concatenate([part.ravel() for part in parts]))
        return np.concatenate([moments, *(term.energies(frame) for term in self._others)])


class ReferenceMoments(Accumulator):
    """Their block means in the fine system."""

    by_slice = True

    def __init__(self, layout: Layout, others: Sequence[Term]) -> None:
        self._moments, self._size = FrameMoments(layout, others), layout.size

    def settings(self) -> dict[str, Any]:
        return {"size": self._size}

    def observe(self, frame: System) -> None:
        add_to_blocks(self.sums, self._moments(frame))


class ModelColumns(Observer):
    """The energy of a unit of each coefficient, in every frame of a model's run. `matrix` gives it from the moments."""

    def __init__(self, layout: Layout, others: Sequence[Term], matrix: Any) -> None:
        self._moments, self._matrix = FrameMoments(layout, others), matrix
        self.rows: list[NDArray] = []

    def observe(self, frame: System) -> None:
        self.rows.append(self._matrix @ self._moments(frame))

    def state(self) -> dict[str, Any]:
        return {"rows": np.array(self.rows)}

    def restore(self, state: dict[str, Any]) -> None:
        self.rows = list(state["rows"])
